"""Whether the start reaches an answer. Expected values come from closed forms and SciPy."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaximp as ji
from jaximp.analysis.attractors.replay import replay
from jaximp.analysis.cycles.search import with_reached
from jaximp.analysis.problem import examine
from jaximp.analysis.sections.section import on_section
from tests.helpers import DATA, HARVESTED, LOGISTIC_MAP, QUADRATIC, answer, clock, close

STERILE = DATA / "cases" / "sterile.toml"
LEAST_RELEASE = "--minimize=b", "--vary=b=0.001:1", "--require=mean(w) <= 0.01"


def wild_left(release, impulses):
    """The wild insects after so many releases. The sterile ones decay in closed form."""
    w, g = 0.9, 0.1
    for _ in range(impulses):
        rate = lambda t, w, g=g: 0.1 * w * (w / (w + g * np.exp(-0.1 * t)) - 0.2 - w)
        w = solve_ivp(rate, (0, 1), [w], rtol=1e-8, atol=1e-14, first_step=1).y[0, -1]
        g = g * np.exp(-0.1) + release
    return w


def replayed(system, start, seed, args, order=1):
    """Whether `start` reaches the cycle that Newton's method finds from `seed`."""
    cycle = ji.find_cycle(system, jnp.array(seed), args, order)
    return with_reached(system, jnp.array(start), args, [cycle], {})[0].reached


@pytest.mark.slow
def test_the_least_release_that_keeps_a_pest_out_is_not_said_to_remove_it():
    found = answer("optimize", STERILE, *LEAST_RELEASE, warns="does not lead to the cycle")
    assert wild_left(found["parameters"]["b"], 300) > 0.7
    assert found["reached"] is False and found["cycle"]["reached"] is False


@pytest.mark.parametrize("release", [0.0299, 0.0305, 0.031, 0.04])
def test_a_slow_passage_is_followed_to_its_end(release):
    model = ji.load(STERILE)
    args = model.parameters | {"b": release}
    dies_out = bool(wild_left(release, 3000) < 1e-3)
    assert dies_out is (release > 0.0306)
    assert replayed(model.system, model.start, [0, 10 * release], args) is dies_out
    found = answer("cycle", STERILE, f"--set=b={release}")
    assert found["reached"] is True and (found["after"]["w"][0] < 1e-9) is dies_out


@pytest.mark.parametrize("side", [-1, 1])
def test_a_start_very_near_a_cycle_may_lie_outside_its_basin(side):
    # x -> x^2 + c has fixed points at 1/2 -+ 1/1000, and the upper one bounds the other's basin.
    start = [0, 0.501 + side * 2e-4]
    assert replayed(QUADRATIC, start, [0, 0.499], {"c": 0.25 - 1e-6}) is (side < 0)


def test_a_path_that_closes_in_at_the_cycles_own_rate_may_stop_at_another():
    # Far from the three fixed points, the map is nearly linear about the one at 1.
    both = lambda w: (w - 0.99) * (w - 0.995)
    system = clock(lambda y, a: [y[0] + 0.002 * (1 - y[0]) * both(y[0]) / (both(y[0]) + 9e-6)])
    assert replayed(system, [0, 0.96], [0, 1.0], None) is False


@pytest.mark.slow
def test_limits_of_a_given_order_are_those_of_the_cycle_that_a_slow_start_reaches():
    # The start ends on the fixed point k, which trades its stability with that at 0.995.
    both = lambda w, k: (w - k) * (w - 0.995)
    pull = lambda w, k: 0.02 * (1 - w) * both(w, k) / (both(w, k) + 9e-6)
    system = clock(lambda y, a: [y[0] + pull(y[0], a["k"])])
    how = {"bounds": (0.9895, 0.998), "order": 1, "beyond": False}
    above = ji.find_limits(system, jnp.array([0, -200.0]), {"k": 0.99}, "k", **how).above
    assert above.kind == "transcritical"
    close(above.value, 0.995, rtol=1e-7)


@pytest.mark.slow
def test_a_slow_transient_may_carry_the_path_over_a_threshold():
    # x - 1 = 0.03 s exp(-s) with s = t/1000, which peaks at 0.03/e = 0.011.
    model = DATA / "cases" / "transient.toml"
    # That is at t = 619. The state then creeps on for longer than a flight's steps last.
    assert answer("cycle", model, warns="stops after 620 impulses")["reached"] is None
    assert answer("cycle", model, "--set=L=1.012")["reached"] is True


def test_an_attractor_that_was_not_yet_reached_is_doubted():
    # The multiplier of the fixed point is 2 - r, and 0.998^2000 is 0.02.
    with pytest.warns(ji.Doubt, match="had not arrived"):
        ji.find_attractor(LOGISTIC_MAP, jnp.array([0, 0.00205]), {"r": 1.002}, impulses=2000)


@pytest.mark.slow
def test_the_cycle_is_that_on_which_the_start_ends_if_newtons_method_leaps_to_another():
    field = lambda t, y: [0.02 - 0.02 * y[0] - 1800 * y[0] * y[1], (1800 * y[0] - 100.02) * y[1]]
    y = np.array([0.06, 1e-3])
    for _ in range(300):
        y = solve_ivp(field, (0, 2), y, "DOP853", rtol=1e-9, atol=1e-30).y[:, -1] * [0.5, 1]
    found = answer("cycle", DATA / "cases" / "two-cycles.toml")
    assert found["stable"] and found["reached"]
    close([found["after"]["S"][0], found["after"]["I"][0]], y, rtol=1e-5)


def test_a_safe_region_warns_if_the_start_is_outside_the_basin():
    # The start lies below the Allee threshold, and dies out.
    system = ji.System(lambda t, y, a: y * (y - 0.2) * (1 - y), HARVESTED.impulses)
    box = {"h": (0.7, 0.9), "p": (0.2, 0.4)}
    with pytest.warns(ji.Doubt, match="from elsewhere"):
        ji.safe_region(system, jnp.array([0.1]), {"h": 0.8, "p": 0.3}, box)


def test_only_a_start_on_its_invariant_set_reaches_an_unstable_cycle():
    field = lambda t, y, a: jnp.array([0.02 * (1 - y[0]), 0.01 * y[1] * (1 - y[1])])
    system = ji.System(field, ji.TimedImpulse(1.0, lambda t, y, a: y * jnp.array([0.99, 1])))
    reached = lambda rare: replayed(system, [1, rare], [0.67, 0], None)
    assert (reached(0), reached(1e-30)) == (True, False)


def test_a_long_replay_counts_the_impulses_before_its_failure():
    # Above 1 the map counts down, and from 1/2 it leads to infinity. Its fixed point is -1.
    step = lambda w: jnp.where(w < 0, (w - 1) / 2, jnp.where(w < 1, jnp.inf, w - 1))
    system = clock(lambda y, a: [step(y[0])])
    cycle = ji.find_cycle(system, jnp.array([0, -1.0]))
    for impulses in (1024, 2048, 2500):
        problem = examine(system, jnp.array([0, impulses + 0.5]), None, {})
        found = replay(on_section(problem), cycle)
        assert found.reached is False and f"after {impulses:,} impulses" in found.fate


@pytest.mark.slow
def test_a_long_run_needs_no_adjoint_though_one_is_given():
    # The multiplier is 2 - r, so the start takes thousands of impulses to arrive.
    problem = LOGISTIC_MAP, jnp.array([0, 0.5]), {"r": 1.005}
    adjoint = diffrax.RecursiveCheckpointAdjoint()
    assert ji.search_cycle(*problem, adjoint=adjoint).reached
    close(ji.find_attractor(*problem, adjoint=adjoint).y[-1, 1], 1 - 1 / 1.005, rtol=1e-9)


def test_a_replay_that_runs_out_is_neither_yes_nor_no():
    # The multiplier of the fixed point 1 - 1/r is 2 - r.
    args, seed = {"r": 1.0001}, jnp.array([0, 1e-4])
    cycle = ji.find_cycle(LOGISTIC_MAP, seed, args)
    found = replay(on_section(examine(LOGISTIC_MAP, jnp.array([0, 0.5]), args, {})), cycle, 500)
    assert found.reached is None and "after 500 impulses" in found.fate
    assert cycle.reached is None


@pytest.mark.slow
def test_a_sweep_of_optima_says_where_the_start_gets_there():
    model = ji.load(STERILE)
    goal = lambda cycle, args: args["b"], {"b": (0.001, 1)}
    how = {"minimize": True, "require": [lambda cycle, args: 0.01 - cycle.mean(0)]}
    problem = model.system, model.start, model.parameters, {"w": [1e-4, 0.9]}
    with pytest.warns(ji.Doubt, match="at 1 of 2 points"):
        table = ji.sweep_optima(*problem, *goal, states=model.states, **how)
    assert table.reached.values.tolist() == [1, 0]


def test_two_populations_that_vanish_together_are_extinct():
    # Each release leaves g >= 10 w, so w falls by a factor of at least exp(0.3) between two.
    found = answer("attractor", DATA / "cases" / "vanishing.toml")
    assert (found["kind"], found["state"]) == ("equilibrium", {"w": 0, "g": 0})


@pytest.mark.slow
def test_one_side_that_cannot_be_followed_costs_no_other_its_limit():
    model, flags = DATA / "cases" / "sterile-threshold.toml", ["--vary=b", "--vary=h=0.7:7"]
    found = answer("limits", model, *flags, warns="could not be followed past h")["limits"]
    assert found["h"]["below"]["status"] != "ok"
    assert (found["h"]["above"]["kind"], found["h"]["above"]["status"]) == ("range", "ok")
    close(found["h"]["above"]["value"], 7, rtol=1e-12)
    assert found["b"]["below"]["kind"] == "vanishes"
