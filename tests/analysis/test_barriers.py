"""Noisy paths among several barriers, and where their noise vanishes. Answers are closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import gammaincc
from scipy.stats import norm

import jaximp as ji
from jaximp.analysis.risk import optimum, sample
from jaximp.analysis.risk.ensemble import pose, run
from jaximp.analysis.risk.survey import surveyed
from tests.helpers import DATA, answer, close, hitting, name, within_errors

CASES = DATA / "cases"
ONE = jnp.array([1.0])
GROWTH = ji.System(lambda t, y, a: a["r"] * y, noise=lambda t, y, a: a["s"] * y)


def halved(t, y, args):
    return y[0] <= 0.5


@pytest.mark.parametrize(
    "collapse", ["x <= 0.499", pytest.param("log(x) <= log(0.4999)", marks=pytest.mark.slow)]
)
def test_a_stock_that_is_refilled_never_falls_below_that_level(collapse):
    line = "risk", CASES / "restock.toml", "--until=2", f"--collapse={collapse}"
    found = answer(*line, "--report=impulses", "--paths=40000")
    assert found["probability"] == 0
    # The nth refill comes when the logarithm has fallen by n halvings in all.
    refills = sum(hitting(n * np.log(2), 0.32, 0.6, 2) for n in range(1, 20))
    within_errors(
        found["reports"]["impulses"]["mean"], refills, found["reports"]["impulses"]["error"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.0, 1.0])
def test_barriers_are_touched_as_their_noises_are_tied(correlation):
    diffusion = lambda t, y, a: jnp.array([[1, 0], [a, jnp.sqrt(1 - a**2)]])
    pair = ji.System(lambda t, y, a: 0 * y, noise=diffusion)
    either = lambda t, y, a: (y[0] <= 0) | (y[1] <= 0)
    # One step, so that the touches within it decide.
    found = ji.risk(pair, jnp.ones(2), correlation, 1, either, paths=40_000, step=1)
    alone = 2 * norm.cdf(-1)
    exact = alone if correlation else 1 - (1 - alone) ** 2
    within_errors(found.probability, exact, found.probability_error)


def test_the_mean_time_until_an_allele_is_lost_or_fixed():
    found = answer("risk", CASES / "drift.toml", "--until=30", "--collapse=x <= 0 or x >= 1")
    time = found["time_to_collapse"]
    within_errors(time["mean"], -2 * (0.3 * np.log(0.3) + 0.7 * np.log(0.7)), time["error"])


@pytest.mark.parametrize("inflow", [0, 0.1, 0.5, 0.6])
def test_demographic_noise_empties_a_stock_only_if_feller_says_so(inflow):
    line = "risk", CASES / "feller.toml", "--until=5", "--collapse=x <= 0", f"--set=a={inflow}"
    found = answer(*line, "--report=impulses")
    if inflow >= 0.5:
        assert found["probability"] == 0
    else:
        # On another clock it is a squared Bessel process, whose time at zero is an inverse gamma.
        exact = gammaincc(1 - 2 * inflow, 2 / np.expm1(5))
        within_errors(found["probability"], exact, found["probability_error"])


@pytest.mark.parametrize("s", [0.3, 3.0])
def test_a_population_too_rare_for_a_number_is_not_extinct(s):
    gone = lambda t, y, a: y[0] <= 0
    found = ji.risk(GROWTH, ONE, {"r": -1.0, "s": s}, 800, gone, paths=200, step=0.05)
    assert found.probability == 0


def test_a_barrier_that_no_step_resolves_is_not_ok():
    line = "risk", CASES / "feller.toml", "--until=5", "--collapse=x <= 0", "--set=a=0.45"
    found = answer(*line, "--report=impulses", "--paths=500", code=1)
    assert found["status"] == "no_convergence"
    assert abs(found["probability"] - gammaincc(0.1, 2 / np.expm1(5))) < found["bias"]


def test_longer_steps_follow_the_same_brownian_motion():
    problem = GROWTH, ONE, {"r": 0.5, "s": 0.6}, [2.0], None, [], 0, None, {}
    ensemble = surveyed(pose(*problem))[0]
    ends = [run(sample.with_step(ensemble, 1 / 16, m), 500).y[:, -1, 0] for m in (1, 4, 16)]
    # In logarithms each step is exact.
    close(ends[1:], [ends[0]] * 2, rtol=1e-5)
    assert ends[0].std() > 1


@pytest.mark.parametrize("order", [0.2, 0.5, 1])
@pytest.mark.parametrize("factor", [2, 4])
def test_the_bias_is_extrapolated_at_the_order_that_the_steps_show(order, factor):
    level = lambda substeps: np.full((10, 1), 3 + 0.1 * substeps**order)
    close(sample._extrapolated(level, factor), [0.1], rtol=1e-9)


@pytest.mark.slow
def test_a_season_far_shorter_than_a_step():
    found = answer("risk", CASES / "narrow-season.toml", "--until=10", "--collapse=x <= 0.5")
    # Each season takes this much off the logarithm, and ends soon after a quarter of its year.
    loss = 20 * np.arccos(0.9999) / np.pi
    ends = np.arange(10) + 0.25 + loss / 40
    fallen = (loss * np.arange(1, 11) + 0.0002 * ends - np.log(2)) / (0.02 * np.sqrt(ends))
    assert norm.cdf(fallen[6]) < 0.25 and norm.cdf(fallen[7]) > 0.6
    close(found["time_to_collapse"]["quantiles"]["0.5"], 7.25, atol=loss / 40)
    within_errors(found["probability"], norm.cdf(fallen[9]), found["probability_error"])


def least_rate(path, args):
    return args["r"]


def least_growth(**how):
    goal = least_rate, {"r": (0, 3)}, 2, halved, 0.02
    problem = GROWTH, ONE, {"r": 1.0, "s": 0.6}
    return ji.optimize_risk(*problem, *goal, minimize=True, paths=1000, throw=False, **how)


@pytest.mark.slow
def test_a_policy_that_fresh_paths_refute_is_not_ok(monkeypatch):
    chance = lambda r: hitting(np.log(2), r - 0.18, 0.6, 2)
    found = least_growth()
    assert name(found) == "ok"
    exact = brentq(lambda r: chance(r) - 0.02, 0, 3)
    within_errors(found.parameters["r"], exact, found.parameter_errors["r"])

    # A search that ends three and a half standard errors beyond the bound.
    place, search = brentq(lambda r: chance(r) - 0.036, 0, 3) / 3, optimum.response_surface_search
    astray = lambda *args: search(*args)._replace(place=np.array([place]))
    monkeypatch.setattr(optimum, "response_surface_search", astray)
    assert name(least_growth(seed=1)) == "no_convergence"


@pytest.mark.slow
def test_a_risk_that_hardly_depends_on_the_policy_is_met():
    # Across these bounds the chance changes by ten standard errors, so a narrow box shows no slope.
    exact = brentq(lambda r: hitting(np.log(2), r - 0.18, 0.6, 2) - 0.3, 0, 1)
    problem = GROWTH, ONE, {"r": 1.0, "s": 0.6}, least_rate, {"r": (0.25, 0.45)}, 2, halved, 0.3
    for seed in range(8):
        found = ji.optimize_risk(*problem, minimize=True, paths=1000, seed=seed)
        assert found.active == ["risk"]
        within_errors(found.parameters["r"], exact, found.parameter_errors["r"])


def sunk(t, y, args):
    return y[0] <= -0.5


@pytest.mark.slow
def test_a_state_whose_noise_vanishes_at_zero_may_be_driven_through_it():
    # With so little noise, x is the cosine of the time.
    faint = lambda t, y, a: jnp.array([1e-4 * y[0], 0.0])
    spring = ji.System(lambda t, y, a: jnp.array([y[1], -y[0]]), noise=faint)
    found = ji.risk(spring, jnp.array([1.0, 0.0]), None, 5, sunk, paths=200)
    assert found.probability == 1
    close(found.time_to_collapse.mean, 2 * np.pi / 3, rtol=1e-3)


@pytest.mark.slow
def test_a_supply_and_a_demand_that_cancel_on_average_may_take_a_stock_below_zero():
    store = ji.System(lambda t, y, a: a["in"] - a["out"] - y, noise=lambda t, y, a: 1e-4 * y)
    args = {"in": 1.0, "out": 1.0}
    uncertain = dict.fromkeys(args, ("normal", 1, 0.5))
    found = ji.risk(store, ONE, args, 3, sunk, uncertain=uncertain)
    # The stock goes from 1 towards the difference d, and ends at d + (1 - d) exp(-3).
    most = (0.5 + np.exp(-3)) / np.expm1(-3)
    within_errors(found.probability, norm.cdf(most / np.sqrt(0.5)), found.probability_error)


def test_the_mean_over_a_path_that_collapses_at_once_is_its_start():
    report = {"mean": lambda path, a: path.mean(0)}
    found = ji.risk(GROWTH, 0.4 * ONE, {"r": 0.5, "s": 0.6}, 2, halved, report=report, paths=100)
    close(found.reports["mean"].mean, 0.4, rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_comparison_that_always_holds_does_not_move_a_touch_whatever_its_units(unit):
    """A Brownian motion is put back to 0 whenever it reaches 1, and `y <= 2 unit` always holds.
    The third state keeps the time of the first jump, or else 1."""
    both = lambda t, y, a: jnp.minimum(y[0] - 1, 2 * a - y[1])
    jump = lambda t, y, a: jnp.array([0, y[1], jnp.minimum(y[2], t)])
    noise = lambda t, y, a: jnp.array([1, 0.01 * a, 0])
    walk = ji.System(lambda t, y, a: 0 * y, ji.Impulse(both, jump), noise=noise)
    start, never = jnp.array([0, unit, 1]), lambda t, y, a: y[0] <= -100
    report = {"first": lambda path, a: path.y[2]}
    found = ji.risk(walk, start, unit, 1, never, report=report, paths=20_000, step=0.5)
    exact = quad(lambda t: 1 - 2 * norm.cdf(-(t**-0.5)), 0, 1)[0]
    within_errors(found.reports["first"].mean, exact, found.reports["first"].error)
