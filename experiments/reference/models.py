"""The catalog's models, written out again, with their equilibria in closed form.

Each is a planar flow that jumps when the coordinate `axis` crosses `threshold` in `direction`.
The jump is affine and diagonal: state -> factor * state + shift.
"""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Model:
    cost: float = 0.0  # of one impulse, in the harvest problems

    direction = 1
    shift = (0.0, 0.0)

    @property
    def free(self):
        """The coordinate that the threshold does not fix."""
        return 1 - self.axis

    @property
    def landing(self):
        """Where a jump puts the coordinate `axis`: the position of the phase line."""
        return self.factor[self.axis] * self.threshold + self.shift[self.axis]

    def jump(self, state):
        return np.multiply(self.factor, state) + self.shift

    def on_phase_line(self, s):
        """The state just after a jump whose free coordinate is s."""
        return np.array([self.landing, s] if self.axis == 0 else [s, self.landing])

    def having(self, **parameters):
        return replace(self, **parameters)


# Each functional response g, and its inverse.
RESPONSES = {
    "holling1": (lambda x: x, lambda g: g),
    "holling2": (lambda x: 2 * x / (1 + x), lambda g: g / (2 - g)),
    "holling3": (lambda x: 2 * x**2 / (1 + x**2), lambda g: np.sqrt(g / (2 - g))),
    "ivlev": (lambda x: 1 - np.exp(-2 * x), lambda g: -np.log(1 - g) / 2),
}


@dataclass(frozen=True)
class XiaoDai(Model):
    response: str
    m: float = 0.2
    d: float = 0.8
    delta: float = 0.0
    tau: float = 0.1
    p: float = 0.6
    q: float = 0.6

    start = (0.6, 0.04)
    axis = 1
    threshold = property(lambda self: self.tau)
    factor = property(lambda self: (1 - self.p, 1 - self.q))

    def growth(self, x):
        return x * (1 - x) * (x - self.m)

    def field(self, x, y):
        response, _ = RESPONSES[self.response]
        g = response(x)
        return self.growth(x) - g * y + self.delta * y * (g - self.d), y * (g - self.d)

    def equilibria(self):
        _, inverse = RESPONSES[self.response]
        x = inverse(self.d)
        return {"S0": (0, 0), "S1": (self.m, 0), "S2": (1, 0), "S+": (x, self.growth(x) / self.d)}


@dataclass(frozen=True)
class Ma(Model):
    m: float = 2.0
    e: float = 0.844
    d: float = 0.7
    h: float = 0.82
    alpha: float = 0.1
    beta: float = 0.11
    tau: float = 0.001

    start = (0.6, 0.01)
    axis = 0
    threshold = property(lambda self: self.h)
    factor = property(lambda self: (1 - self.alpha, 1 + self.beta))
    shift = property(lambda self: (0.0, self.tau))

    def prey_nullcline(self, x):
        return (1 - x) * (self.m * x - 1)

    def field(self, x, y):
        return x * (self.prey_nullcline(x) - y), y * (self.e * x - self.d)

    def equilibria(self):
        x = self.d / self.e
        interior = x, self.prey_nullcline(x)
        return {"E0": (0, 0), "E1": (1 / self.m, 0), "E2": (1, 0), "E*": interior}


@dataclass(frozen=True)
class Zhang(Model):
    p: float = 0.4
    r: float = 0.3
    m: float = 3.24
    n: float = 15.0
    h: float = 0.08
    q1: float = 0.25
    q2: float = 0.25

    start = (0.465, 0.0329)
    axis = 1
    threshold = property(lambda self: self.h)
    factor = property(lambda self: (1 - self.q1, 1 - self.q2))

    def predator_nullcline(self, v):
        return (1 + self.n * v) / self.m

    def field(self, u, v):
        return u * (u - self.p) * (1 - u) - u * v, -self.r * v * (1 - self.m * u + self.n * v)

    def equilibria(self):
        # The nullclines meet where n (u - p)(1 - u) = m u - 1.
        roots = np.roots([self.n, self.m - self.n * (1 + self.p), self.n * self.p - 1])
        low, high = ((u, (self.m * u - 1) / self.n) for u in np.sort(roots))
        return {"O": (0, 0), "P": (self.p, 0), "Q": (1, 0), "E0": low, "E1": high}


@dataclass(frozen=True)
class PeiWang(Model):
    theta: float = 2.0
    lambda_: float = 0.1
    h: float = 0.6
    p: float = 0.4
    q: float = 4.0
    tau: float = 0.0

    start = (0.03, 0.04)
    axis = 0
    threshold = property(lambda self: self.h)
    factor = property(lambda self: (1 - self.p, 1 + self.q))
    shift = property(lambda self: (0.0, self.tau))

    def field(self, x, y):
        f = 2 * x / (1 + 0.6 * x)
        return x * (1 - x) - f * y, self.theta * y * (f - 1 - self.lambda_ * y)

    def equilibria(self):
        # On the prey's nullcline, f = 1 + lambda y is a cubic with one root between 0 and 1.
        x = np.polynomial.Polynomial([0, 1])
        y = (1 - x) * (1 + 0.6 * x) / 2
        roots = (2 * x - (1 + 0.6 * x) * (1 + self.lambda_ * y)).roots()
        (prey,) = [z.real for z in roots if z.imag == 0 and 0 < z.real < 1]
        return {"A": (prey, y(prey))}


@dataclass(frozen=True)
class HuangSong(Model):
    r: float = 0.5
    K: float = 15.0
    a: float = 100.0
    mu: float = 0.5
    D: float = 0.01
    delta: float = 0.0
    h: float = 6.0
    tau: float = 4.0
    beta: float = 0.5

    start = (12.0, 20.0)
    axis = 0
    direction = -1
    threshold = property(lambda self: self.h)
    factor = property(lambda self: (1.0, 1 - self.beta))
    shift = property(lambda self: (self.tau, 0.0))

    def prey_nullcline(self, x):
        return self.r * (1 - x / self.K) * (self.a + x**2)

    def predator_nullclines(self):
        """The two densities of prey at which the predator breaks even."""
        return np.sort(np.roots([self.D, -self.mu, self.a * self.D]))

    def field(self, x, y):
        R = self.r * (1 - x / self.K) - y / (self.a + x**2)
        return x * R, y * (self.mu * x / (self.a + x**2) - self.D) + self.delta * R**2

    def equilibria(self):
        """With delta other than 0, the origin is no longer one."""
        crossings = zip(("E1", "E2"), self.predator_nullclines())
        interior = {label: (x, self.prey_nullcline(x)) for label, x in crossings if x < self.K}
        origin = {} if self.delta else {"origin": (0, 0)}
        return origin | {"(K,0)": (self.K, 0)} | interior


CATALOG = {f"xiao-dai-{response}": XiaoDai(response) for response in RESPONSES} | {
    "ma": Ma(),
    "zhang": Zhang(),
    "pei-wang": PeiWang(),
    "huang-song-1": HuangSong(),
    "huang-song-2": HuangSong(mu=0.8, D=0.038, h=9.0, tau=2.0, beta=0.6),
}


def model_of(case):
    """The model of a case in reference.json, with the case's parameters."""
    spelling = {"lambda": "lambda_"}
    given = {spelling.get(key, key): value for key, value in case["parameters"].items()}
    return CATALOG[case["model"]].having(**given)
