"""Limits and optima where the return map itself jumps. Expected values are closed forms.

A logistic stock is culled once a year, and is restocked if that takes it below a level.
"""

import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import close, name

RESTOCKED = ji.System(
    lambda t, y, a: a["r"] * y * (1 - y),
    ji.TimedImpulse(1.0, lambda t, y, a: (1 - a["p"]) * y),
    ji.Impulse(
        lambda t, y, a: y[0] - a["l"], lambda t, y, a: a["l"] + a["R"] + 0 * y, -1, after_jump=True
    ),
)


def cull_that_leaves(x, r):
    """The fraction whose cycle has the state x just after each cull."""
    return 1 - (1 + x * np.expm1(r)) / np.exp(r)


def taken(cycle, args):
    return cycle.removed(0)


@pytest.mark.slow
def test_a_cycle_that_gives_way_to_another_of_the_same_period_is_lost():
    # The cycle lies below the level. Once it peaks there, each cull sets off the restocking.
    args = {"r": 0.84, "p": 0.5, "l": 0.26, "R": 0.03}
    found = ji.find_limits(RESTOCKED, jnp.array([0.1]), args, "p", beyond=False).below
    after = 0.26 / (0.26 + 0.74 * np.exp(0.84))
    assert (found.kind, name(found)) == ("border", "ok")
    close(found.value, cull_that_leaves(after, 0.84), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.36, 0.4, 0.44])
def test_a_yield_that_rises_until_the_map_jumps_has_no_interior_optimum(level):
    # Without restocking the best cull would leave 1/(1 + exp(r/2)) = 0.32, below the level.
    args = {"r": 1.5, "p": 0.3, "l": level, "R": 0.25}
    how = {"starts": 1, "collapse": False, "throw": False}
    best = ji.optimize(RESTOCKED, jnp.array([0.7]), args, taken, {"p": (0.05, 0.9)}, **how)
    assert name(best) == "not_attained"
    close(best.parameters["p"], cull_that_leaves(level, 1.5), rtol=1e-6)


@pytest.mark.slow
def test_a_plateau_beyond_the_edge_of_a_better_cycle_is_no_optimum():
    # The cull is skipped unless the stock has recovered, so no cycle leaves less than 0.4 unaided.
    peak = 0.4 / (0.4 + 0.6 * np.exp(-1.5))
    cull, restock = RESTOCKED.impulses
    cull = ji.TimedImpulse(1.0, cull.jump, only_if=lambda t, y, a: y[0] > peak)
    system = ji.System(RESTOCKED.field, cull, restock)
    args = {"r": 1.5, "p": 0.3, "l": 0.39, "R": 0.06}
    how = {"collapse": False, "throw": False}
    best = ji.optimize(system, jnp.array([0.7]), args, taken, {"p": (0.05, 0.9)}, **how)
    assert name(best) == "not_attained"
    close(best.value, peak - 0.4, rtol=1e-6)
