"""The verdicts of `cycle`, `threshold`, `attractor` and `limits` on planar models, by SciPy.

    python experiments/planar_audit.py [COUNT]

Each model is one of four planar families, with seeded random parameters, start and units. A verdict
is right, wrong, unanswered (a failure or "unresolved" where SciPy finds an answer), or beyond what
brute force can check. Where neither finds anything, it counts as "none". The exit code is 1 if
any is wrong.
"""

import collections
import contextlib
import multiprocessing
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaximp as ji
from jaximp.parallel.progress import progress

jax.config.update("jax_enable_x64", True)
VERDICTS = ("right", "wrong", "unanswered", "none", "unchecked")


class Family(NamedTuple):
    """The impulse fires when the state `watched` rises to h, or with None every T."""

    field: Callable
    watched: int | None
    ranges: dict[str, tuple[float, float]]


def eaten(x, a):
    return a["a"] * x / (1 + a["w"] * x)


def allee(x, y, a):
    return x * (1 - x) * (x - a["m"]) - eaten(x, a) * y, y * (eaten(x, a) - a["d"])


def leslie(x, y, a):
    return x * (1 - x) * (x - a["m"]) - eaten(x, a) * y, a["s"] * y * (1 - y / (x + a["c"]))


def logistic(x, y, a):
    return x * (1 - x) - eaten(x, a) * y, 2 * y * (eaten(x, a) - a["d"] - a["c"] * y)


COMMON = {"w": (0, 0.6), "p": (0.1, 0.7), "q": (0.1, 0.7), "tau": (0, 0)}
FAMILIES = {
    "Allee effect, threshold on the predator": Family(
        allee, 1, COMMON | {"m": (0.05, 0.3), "a": (1, 1.4), "d": (0.55, 0.75), "h": (0.03, 0.1)}
    ),
    "Allee effect, threshold on the prey": Family(
        leslie,
        0,
        COMMON
        | {"m": (0.05, 0.2), "a": (0.1, 0.35), "s": (0.04, 0.2), "c": (0.01, 0.1), "h": (0.4, 0.6)},
    ),
    "releases at a threshold": Family(
        logistic,
        0,
        COMMON | {"a": (1.5, 2.5), "d": (0.8, 1.3), "c": (0, 0.3), "h": (0.4, 0.65), "q": (-35, 0)},
    ),
    "Allee effect, on a clock": Family(
        allee,
        None,
        COMMON
        | {
            "m": (0.02, 0.2),
            "a": (1, 1.4),
            "d": (0.5, 0.9),
            "T": (3, 15),
            "p": (0.05, 0.5),
            "tau": (0, 0.03),
        },
    ),
}


def jump(x, y, a):
    return (1 - a["p"]) * x, (1 - a["q"]) * y + a["tau"]


def in_units(family):
    """The system that jaximp sees, whose states and time are in the units ux, uy and ut."""
    units = lambda a: jnp.array([a["ux"], a["uy"]])
    scaled = lambda f: lambda t, y, a: units(a) * jnp.array(f(*(y / units(a)), a))
    field = lambda t, y, a: scaled(family.field)(t, y, a) / a["ut"]
    if (i := family.watched) is None:
        return ji.System(field, ji.TimedImpulse(lambda a: a["T"] * a["ut"], scaled(jump)))
    return ji.System(field, ji.Impulse(lambda t, y, a: y[i] - a["h"] * units(a)[i], scaled(jump)))


SYSTEMS = {name: in_units(family) for name, family in FAMILIES.items()}


class Brute(NamedTuple):
    """A model for SciPy, in its natural units. It integrates the logarithms of the populations."""

    family: Family
    a: dict[str, float]

    def flow(self, y, until, events=()):
        def rates(t, z):
            y = np.exp(np.clip(z, -600, 50))
            return np.array(self.family.field(*y.tolist(), self.a)) / y

        start = np.log(np.maximum(y, 1e-250))
        return solve_ivp(rates, (0, until), start, "DOP853", rtol=1e-12, atol=1e-12, events=events)

    def step(self, y, until=3000):
        """The time, and the states before and after the jump. With no impulse, the last is None."""
        if (i := self.family.watched) is None:
            path = self.flow(y, self.a["T"])
        else:
            event = lambda t, z: z[i] - np.log(self.a["h"])
            event.terminal, event.direction = True, 1
            path = self.flow(y, until, event)
        end = np.exp(path.y[:, -1])
        fired = i is None or path.status == 1
        return path.t[-1], end, np.array(jump(*end, self.a)) if fired else None

    def run(self, y, most):
        """The states after each jump, until they repeat; and the state at rest, if they stop."""
        states = []
        while len(states) < most and not least_order(states, 1e-9):
            _, end, y = self.step(y)
            if y is None:
                return states, end
            states.append(y)
        return states, None


def least_order(states, within):
    same = lambda k: np.allclose(states[-2:], states[-2 - k : -k], 0, within)
    return next((k for k in range(1, min(33, len(states) - 1)) if same(k)), 0)


def check_cycle(brute, found, units, run):
    if ji.status_name(found.status) != "ok":
        states, rest = run
        alive = rest is None and np.max(states[-1]) > 1e-6
        return "unanswered" if alive and least_order(states, 1e-7) == 1 else "none"
    y = np.asarray(found.y[0]) / units
    time, _, image = brute.step(y)
    if image is None or not np.allclose(image, y, 1e-5, 1e-7):
        return "wrong"
    if not np.isclose(time * brute.a["ut"], found.period, 1e-5, 0):
        return "wrong"
    steps = 1e-6 * np.maximum(y, 1e-3)
    images = [brute.step(y + step)[2] for step in np.diag(steps)]
    if any(each is None for each in images):
        return "unchecked"
    largest = np.abs(np.linalg.eigvals((np.array(images) - image).T / steps)).max()
    if abs(largest - 1) < 1e-3:
        return "unchecked"
    return "right" if (largest < 1) == bool(found.stable) else "wrong"


def check_attractor(brute, found, units, run):
    states, rest = run
    if ji.status_name(found.status) != "ok" or found.kind == "unresolved":
        answer = least_order(states, 1e-7) if rest is None else at_rest(brute, rest)
        return "unanswered" if answer else "none"
    last = np.asarray(found.y) / units
    if rest is not None:
        return (
            "right"
            if found.kind == "equilibrium" and np.allclose(rest, last[-1], 0, 1e-2)
            else "wrong"
        )
    order = least_order(states, 1e-6)
    if found.kind == "chaos":
        return "wrong" if order else "right"
    if not order:
        return "unchecked"
    on_it = np.abs(last - states[-1]).max(axis=1).min() < 1e-3
    # A doubled cycle that is still closing up may pass for one of twice the order.
    same_order = least_order(states, 1e-3) == max(1, found.order) or order == found.order
    return "right" if on_it and same_order else "wrong"


def at_rest(brute, y):
    return np.abs(brute.family.field(*y, brute.a)).max() < 1e-9


def check_threshold(brute, found, units):
    """The claim is about the limit, and the cycle may bifurcate very near it. So one that fails
    at the first offset is tried nearer."""
    if ji.status_name(found.status) != "ok":
        return "none"
    verdict = check_beside(brute, found, units, 1e-5)
    return verdict if verdict == "right" else check_beside(brute, found, units, 1e-7)


def check_beside(brute, found, units, offset):
    """Just on the side claimed, the domain of the return map must end beside the loop's own jump,
    and the first cycle in from that edge must be as stable as is claimed."""
    beside = brute._replace(a=brute.a | {"p": float(found.value) + offset * int(found.side)})
    before = np.asarray(found.y_before) / units
    free = 1 - brute.family.watched

    def shift(u):
        landing = np.array(jump(*np.where(np.arange(2) == free, u, before), beside.a))
        _, end, after = beside.step(landing, until=1500)
        return np.nan if after is None or abs(end[free] - before[free]) > 0.2 else end[free] - u

    inside, outside = before[free] + np.array([300, -300]) * offset
    if np.isnan(shift(inside)):
        inside, outside = outside, inside
    if np.isnan(shift(inside)) or not np.isnan(shift(outside)):
        return "unchecked"
    inward = np.sign(inside - outside)
    while abs(inside - outside) > 1e-11:
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if np.isnan(shift(middle)) else (middle, outside)
    places = inside + inward * np.geomspace(1e-10, 3e-2, 18)
    shifts = np.array([shift(u) for u in places])
    crossings = np.flatnonzero(shifts[:-1] * shifts[1:] < 0)
    if not len(crossings):
        # An unstable cycle may lie closer to the edge than can be resolved.
        return "wrong" if found.stable else "unchecked"
    root = brentq(shift, *places[crossings[0] + np.arange(2)], xtol=1e-14)
    step = (root - inside) / 20
    multiplier = 1 + (shift(root + step) - shift(root - step)) / (2 * step)
    return "right" if (abs(multiplier) < 1) == bool(found.stable) else "wrong"


def brute_cycle(brute, y, order):
    """By Newton's method from `y`: the state, the period and the leading multiplier; or None."""

    def image(y):
        period = 0
        for _ in range(order):
            time, _, y = brute.step(y)
            if y is None:
                raise LookupError
            period += time
        return y, period

    with contextlib.suppress(LookupError, np.linalg.LinAlgError):
        for _ in range(8):
            end, period = image(y)
            steps = 1e-7 * np.maximum(y, 1e-2)
            jacobian = np.array([image(y + step)[0] - end for step in np.diag(steps)]).T / steps
            move = np.linalg.solve(np.eye(2) - jacobian, end - y)
            if abs(move).max() < 1e-9:
                return y, period, max(np.linalg.eigvals(jacobian), key=abs)
            y = np.maximum(y + move, 0)
    return None


def check_limit(brute, problem, fate, limit, units):
    """The cycle must be stable on the way to the limit, and just beyond it change as is claimed.
    One that fails at the first offset is tried nearer."""
    if ji.status_name(limit.status) != "ok":
        return "unanswered"
    verdict = check_around(brute, problem, fate, limit, units, 1e-4)
    return verdict if verdict == "right" else check_around(brute, problem, fate, limit, units, 3e-6)


def check_around(brute, problem, fate, limit, units, offset):
    system, _, a = problem
    way, order = np.sign(float(limit.value) - a["p"]), int(fate.order)
    at = lambda p: brute._replace(a=a | {"p": p})
    distance = abs(float(limit.value) - a["p"])
    gaps = np.union1d(np.linspace(offset, distance, 40), np.geomspace(offset, distance, 40))[::-1]
    y = fate.y[-1]
    for i, p in enumerate(float(limit.value) - way * gaps):
        # jaximp only supplies SciPy's first guess.
        y = ji.find_cycle(system, y, a | {"p": p}, order, throw=False).y[0]
        if i % 20 == 19 or i == len(gaps) - 1:
            if not np.isfinite(y).all() or not (cycle := brute_cycle(at(p), y / units, order)):
                return "unchecked"
            if abs(cycle[2]) > 1 + 1e-5:
                return "wrong"
    if not limit.found:
        return "right"
    state, period, _ = cycle
    beyond = brute_cycle(at(float(limit.value) + way * offset), state, order)
    if limit.kind == "flip" and order % 2 == 0 and cycle[2].real > 0:
        # A doubled cycle closes up, where its parent gains stability.
        sides = float(limit.value) + way * np.array([-offset, offset])
        inside, outside = (brute_cycle(at(p), state, order // 2) for p in sides)
        if not (inside and outside):
            return "unchecked"
        return "right" if inside[2].real < -1 < outside[2].real else "wrong"
    if limit.kind not in ("flip", "neimark-sacker", "transcritical"):
        gone = (
            not beyond or abs(beyond[0] - state).max() > 0.03 or abs(beyond[1] / period - 1) > 0.1
        )
        return "right" if gone else "wrong"
    if limit.kind == "transcritical" and (not beyond or np.any(beyond[0] < 1e-3 * state)):
        return "right" if beyond or state.min() < 1e-2 else "unchecked"
    if not beyond or abs(abs(beyond[2]) - 1) < 1e-5:
        return "unchecked"
    seen = "neimark-sacker" if beyond[2].imag else "flip" if beyond[2].real < 0 else "transcritical"
    return "right" if abs(beyond[2]) > 1 and seen == limit.kind else "wrong"


def check_limits(brute, problem, fate, units):
    """The verdict on either side in p, for a start that ends on a stable cycle."""
    if fate.kind != "cycle" or not fate.stable:
        return {}
    found = ji.find_limits(*problem, "p", bounds=(0.02, 0.98), beyond=False, throw=False)
    sides = {"limits, below": found.below, "limits, above": found.above}
    return {side: check_limit(brute, problem, fate, limit, units) for side, limit in sides.items()}


def audit(seed):
    """The verdict on each analysis of one model."""
    random = np.random.default_rng(seed)
    name = list(FAMILIES)[seed % len(FAMILIES)]
    family = FAMILIES[name]
    a = {key: random.uniform(*bounds) for key, bounds in family.ranges.items()}
    a |= {key: 10.0 ** random.integers(-4, 5) for key in ("ux", "uy", "ut")}
    start = random.uniform([0.25, 0.005], [0.39, 0.029])
    start[0] += 0.3 * (family.watched != 0)
    units = np.array([a["ux"], a["uy"]])
    brute = Brute(family, a)
    problem = SYSTEMS[name], start * units, a
    run = brute.run(start, 400)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ji.Doubt)
        fate = ji.find_attractor(*problem, throw=False)
        verdicts = {
            "cycle": check_cycle(brute, ji.search_cycle(*problem, throw=False), units, run),
            "attractor": check_attractor(brute, fate, units, run),
            **check_limits(brute, problem, fate, units),
        }
        if family.watched is not None:
            found = ji.find_threshold(*problem, "p", bounds=(0, 1), throw=False)
            verdicts["threshold"] = check_threshold(brute, found, units)
    return verdicts


def main(count=200):
    tally = collections.defaultdict(collections.Counter)
    pool = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
    with pool, progress("Auditing", count) as advance:
        for seed, verdicts in enumerate(pool.map(audit, range(count))):
            advance(1)
            for command, verdict in verdicts.items():
                tally[command][verdict] += 1
                if verdict not in ("right", "none"):
                    print(f"Seed {seed}: {command} is {verdict}.", flush=True)
    print("\n| command | " + " | ".join(VERDICTS) + " |\n|" + "---|" * (1 + len(VERDICTS)))
    for command, counts in tally.items():
        print(f"| `{command}` | " + " | ".join(str(counts[key]) for key in VERDICTS) + " |")
    return int(any(counts["wrong"] for counts in tally.values()))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
