"""Every analysis gives the same answer in other units, in another order, and from a rare start.

The model is Xiao-Dai's with its units as parameters, so that one compilation serves for all. Its
answers are in tests/data/reference.json.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import close, reference

FLOW = reference("xiao-dai/holling1")[3]
CYCLE = reference("xiao-dai/holling1/p=0.6")[3]


@functools.cache
def system(order):
    """With an `order` of -1 the states are swapped."""
    units = lambda a: jnp.array([a["x"], a["y"]])
    natural = lambda y, a: y[::order] / units(a)

    def field(t, y, a):
        x, y = natural(y, a)
        return (units(a) * jnp.array([x * ((1 - x) * (x - 0.2) - y), y * (x - 0.8)]) / a["t"])[
            ::order
        ]

    harvest = lambda t, y, a: y * jnp.array([1 - a["P"] / a["p"], 0.4])[::order]
    return ji.System(field, ji.Impulse(lambda t, y, a: y[::order][1] - 0.1 * a["y"], harvest))


class Change(NamedTuple):
    x: float = 1.0
    y: float = 1.0
    t: float = 1.0
    p: float = 1.0
    order: int = 1
    rarity: float = 1.0

    @property
    def problem(self):
        random = np.random.default_rng(0)
        start = random.uniform([0.5, 0.02], [0.7, 0.05]) * [self.x, self.y * self.rarity]
        args = {"x": self.x, "y": self.y, "t": self.t, "p": self.p, "P": 0.6 * self.p}
        return system(self.order), start[:: self.order], args

    def natural(self, y):
        return np.asarray(y)[..., :: self.order] / [self.x, self.y]


CHANGES = [Change(**{key: factor}) for key in "xytp" for factor in (1e6, 1e-6)]
CHANGES += [Change(rarity=1e-4), pytest.param(Change(order=-1), marks=pytest.mark.slow)]
pytestmark = pytest.mark.parametrize("change", CHANGES, ids=lambda c: str([*c]))


def test_the_cycle(change):
    (scanned,) = [c for c in ji.find_all_cycles(*change.problem) if c.stable]
    for cycle in (ji.find_cycle(*change.problem), ji.search_cycle(*change.problem), scanned):
        close(change.natural(cycle.y)[:, 0], CYCLE["post"], atol=1e-8)
        close(cycle.period / change.t, CYCLE["period"], rtol=1e-7)
        close(cycle.multipliers.real, CYCLE["multiplier"], rtol=1e-6)


def test_the_equilibria(change):
    found = {
        tuple(change.natural(e.y).round(9)): e.kind for e in ji.find_equilibria(*change.problem)
    }
    assert found == {tuple(FLOW[key]): FLOW[f"{key}.type"] for key in ("S0", "S1", "S2", "S+")}


def test_the_threshold(change):
    found = ji.find_threshold(*change.problem, "P")
    close(found.value / change.p, FLOW["p_star"], atol=1e-8)
    assert found.kind == "heteroclinic" and found.side == -1 and found.stable and found.confirmed


def test_the_attractor(change):
    fate = ji.find_attractor(*change.problem, impulses=200)
    assert (fate.kind, fate.order, fate.stable) == ("cycle", 1, True)
    close(fate.lyapunov_per_impulse, np.log(abs(CYCLE["multiplier"])), rtol=1e-6)


@pytest.mark.slow
def test_the_end_of_the_branch(change):
    diagram = ji.continue_cycles(*change.problem, "P", (0.55 * change.p, 0.8 * change.p))
    (end,) = diagram.bifurcations
    assert end.kind == "heteroclinic"
    close(end.value / change.p, FLOW["p_star"], atol=1e-8)


@functools.cache
def profit(order):
    return lambda cycle, a: (cycle.removed(int(order < 0)) / a["x"] - 0.05) / cycle.period


@pytest.mark.slow
def test_the_optimum(change):
    best = ji.optimize(*change.problem, profit(change.order), {"P": (0, change.p)}, collapse=False)
    expected = reference("xiao-dai/harvest/prey,cost=0.05")[3]
    close(best.parameters["P"] / change.p, expected["argmax_p"], atol=1e-6)
    close(best.value * change.t, expected["max_yield"], rtol=1e-8)
