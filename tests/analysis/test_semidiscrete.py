"""Stocks with a yearly clock, unlike the catalog's. Expected values are closed forms or SciPy's."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaximp as ji
from jaximp.errors import Doubt, collected_doubts
from tests.helpers import close, name

pytestmark = pytest.mark.slow

PATCHES = ji.System(
    lambda t, y, a: 0.05 * (y[::-1] - y),
    ji.TimedImpulse(1.0, lambda t, y, a: y * jnp.exp(a["r"] * (1 - y / 1e6))),
)
UNEVEN = jnp.array([1e6, 0.9e6])


def test_cycles_branch_off_a_state_of_rest():
    with pytest.warns(Doubt, match="state of rest"):
        diagram = ji.continue_cycles(PATCHES, UNEVEN, {"r": 1.5}, "r", (1, 2.6))
    flips = [each.value for each in diagram.bifurcations if np.min(each.y) > 0]
    # The multipliers are 1 - r, and that times exp(-0.1).
    close(flips, [2, 1 + np.exp(0.1)], rtol=1e-8)


def test_a_state_of_rest_is_the_cycle_and_not_an_unstable_one_beside_it():
    found = ji.search_cycle(PATCHES, UNEVEN, {"r": 1.5})
    assert found.stable and found.reached
    close(found.y[0], 1e6, 1e-9)
    close(found.multipliers, [-0.5, -0.5 * np.exp(-0.1)], 1e-8)


def test_a_weak_season_does_not_end_a_branch():
    effort = lambda t, a: a["E"] * (1 + 1e-3 * jnp.cos(2 * jnp.pi * t))
    stock = ji.System(lambda t, y, a: y * (1 - y / 1e6 - effort(t, a)), period=1)
    diagram = ji.continue_cycles(stock, jnp.array([5e5]), {"E": 0.3}, "E", (0, 2))
    (branch,), (extinction,) = diagram.branches, diagram.bifurcations
    assert branch.ends == ("range", "transcritical")
    close([branch.values[0], extinction.value], [0, 1], atol=1e-8)


def test_a_locked_branch_closes_after_a_whole_turn_of_its_phase():
    neuron = ji.System(
        lambda t, y, a: a["I"] - y + 0.5 * jnp.sin(2 * jnp.pi * t),
        ji.Impulse(lambda t, y, a: y[0] - 1, lambda t, y, a: 0 * y),
        period=1,
    )
    diagram = ji.continue_cycles(neuron, jnp.zeros(1), {"I": 1.58}, "I", (1.3, 1.9))
    assert [branch.ends for branch in diagram.branches] == [("closed", "closed")]
    edges = 1 / (1 - np.exp(-1)) + np.array([-0.5, 0.5]) / np.hypot(1, 2 * np.pi)
    close([each.value for each in diagram.bifurcations], edges, rtol=1e-8)


def test_a_population_that_is_lost_to_underflow_leaves_no_cycle():
    rivals = lambda y: y + 0.8 * jnp.roll(y, -1) + 1.3 * jnp.roll(y, 1)
    cull = ji.TimedImpulse(5.0, lambda t, y, a: 0.95 * y)
    system = ji.System(lambda t, y, a: y * (1 - rivals(y)), cull)
    fate = ji.find_attractor(system, jnp.array([0.3, 0.2, 0.1]))
    assert fate.kind == "unresolved" and np.isnan(fate.lyapunov_spectrum).all()
    alone = ji.find_attractor(system, jnp.array([0.3, 0.0, 0.0]))
    assert alone.kind == "cycle" and not alone.stable


def test_an_optimum_that_the_start_cannot_reach_is_doubted():
    growth = lambda y: 0.1 * y * (y / 2e5 - 1) * (1 - y / 2e6)
    cull = ji.TimedImpulse(1.0, lambda t, y, a: (1 - a["p"]) * y)
    stock = ji.System(lambda t, y, a: growth(y), cull)
    best = lambda start: ji.optimize(
        stock, jnp.array([start]), {"p": 0.1}, lambda c, a: c.removed(0), {"p": (0, 0.5)}
    )
    with pytest.warns(Doubt, match="at the optimum, this start"):
        share = best(5e5).parameters["p"]
    assert (1 - share) * solve_ivp(lambda t, y: growth(y), (0, 1), [5e5]).y[0, -1] < 5e5
    with collected_doubts() as doubts:
        best(2e6)
    assert not doubts


def test_a_chaotic_present_value_has_no_false_optimum():
    births = ji.TimedImpulse(1.0, lambda t, y, a: 31 * y * jnp.exp(-y / 1e6))
    stock = ji.System(lambda t, y, a: -(0.5 + a["E"]) * y, births)
    catch = lambda c, a: a["E"] * c.total(0)
    how = {"discount": 0.02, "stable": False, "throw": False}
    best = ji.optimize(stock, jnp.array([1e6]), {"E": 0.1}, catch, {"E": (0, 0.3)}, **how)
    # By summing the exact map, it is greatest at the upper bound.
    assert name(best) == "no_convergence" or best.value > 5.998e7


def test_an_interval_that_leaves_the_seasons_is_no_collapse():
    cull = ji.TimedImpulse(lambda a: a["T"], lambda t, y, a: 0.7 * y)
    field = lambda t, y, a: y * (1 + 0.8 * jnp.sin(2 * jnp.pi * t) - y)
    stock, rate = ji.System(field, cull, period=1), lambda c, a: c.removed(0) / c.period
    best = ji.optimize(stock, jnp.ones(1), {"T": 1.0}, rate, {"T": (0.5, 2)}, throw=False)
    assert name(best) == "no_convergence" and "out of step" in best.message
