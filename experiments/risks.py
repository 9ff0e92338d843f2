"""Random paths of two stocks, against their exact risks.

    python experiments/risks.py [PATHS]

The first has a closed form. The second's values solve its backward Kolmogorov equation. The exit
code is 1 if an estimate is more than four of its own standard errors off. The benchmark's `risks`
section uses the second, and its peers are here too.
"""

import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaximp as ji

jax.config.update("jax_enable_x64", True)

CHANCE, YIELD = 0.096684, 7.06944
growth = lambda x: x * (1 - x) * (x - 0.2)
FALLING = ji.System(lambda t, y, a: 0.5 * y, noise=lambda t, y, a: 0.6 * y)
HARVESTED = ji.System(
    lambda t, y, a: growth(y),
    ji.Impulse(lambda t, y, a: y[0] - 0.8, lambda t, y, a: y / 2),
    noise=lambda t, y, a: 0.15 * y,
)
lost = lambda t, y, a: y[0] <= 0.05


def harvested(paths, **how):
    return ji.risk(HARVESTED, jnp.array([0.6]), None, 100, lost, paths=paths, **how)


def by_numpy(paths, step):
    """Euler and Maruyama's rule, with the thresholds looked at after each step."""
    random, x = np.random.default_rng(0), np.full(paths, 0.6)
    for _ in range(round(100 / step)):
        x += step * growth(x) + 0.15 * np.sqrt(step) * x * random.standard_normal(paths)
        x[x >= 0.8] /= 2
        x[x <= 0.05] = 0
    return np.mean(x == 0)


def by_diffrax(paths, step):
    """The same rule, from one event to the next."""
    event = diffrax.Event(lambda t, y, args, **_: (y >= 0.8) | (y <= 0.05))

    def leg(state):
        t, x, key = state
        key, own = jax.random.split(key)
        noise = diffrax.ControlTerm(lambda t, x, a: 0.15 * x, diffrax.UnsafeBrownianPath((), own))
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, a: growth(x)), noise)
        how = {"event": event, "max_steps": None, "adjoint": diffrax.ForwardMode()}
        end = diffrax.diffeqsolve(terms, diffrax.Euler(), t, 100.0, step, x, **how)
        return end.ts[0], jnp.where(end.ys[0] >= 0.8, end.ys[0] / 2, end.ys[0]), key

    def path(key):
        going = lambda state: (state[0] < 100) & (state[1] > 0.05)
        return jax.lax.while_loop(going, leg, (jnp.array(0.0), jnp.array(0.6), key))[1] <= 0.05

    run = jax.jit(jax.vmap(path))
    return lambda: run(jax.random.split(jax.random.key(0), paths)).mean()


def main(paths=100_000):
    falling = ji.risk(FALLING, jnp.array([1.0]), None, 2, lambda t, y, a: y[0] <= 0.5, paths=paths)
    second = harvested(paths, report={"yield": lambda path, a: path.removed(0)})
    chance = lambda found: (found.probability, found.probability_error, found.bias)
    rows = [
        ("falling stock, risk", 0.196610, *chance(falling)),
        ("harvested stock, risk", CHANCE, *chance(second)),
        ("harvested stock, yield", YIELD, *second.reports["yield"][:3]),
    ]
    print("| | exact | estimate | standard error | bias |\n|---|---|---|---|---|")
    for label, exact, value, error, bias in rows:
        print(f"| {label} | {exact} | {value:.5f} | {error:.5f} | {bias:.5f} |")
    return int(any(abs(value - exact) > 4 * error for _, exact, value, error, _ in rows))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
