"""What a fit refuses or doubts, and hard first guesses. The answers come from SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, least_squares, minimize_scalar
from scipy.signal import lfilter
from scipy.stats import t as student

import jaximp as ji
from jaximp.analysis.fit import settle
from jaximp.analysis.fit.checks import is_autocorrelated
from jaximp.analysis.fit.descent import Effort
from jaximp.analysis.fit.intervals import profile, refit
from jaximp.errors import collected_doubts
from tests.helpers import DATA, close, name

LINE = ji.System(lambda t, y, a: a["b"] + 0 * y)
TIMES = np.arange(1.0, 9)
WOBBLE = 0.01 * (-1) ** TIMES


def line(times, values, start=0.0, slope=1.0, vary=("b",), **how):
    data = ji.Series(times, {"y0": values})
    return ji.fit(LINE, jnp.array([start]), {"b": slope}, data, vary, **how)


def best_slope(times, values, start, bounds):
    """With log errors; and its residual sum."""
    misfit = lambda b: np.sum(np.log((start + b * times) / values) ** 2)
    found = minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-12})
    return found.x, found.fun


def test_an_observation_that_the_model_cannot_make_positive_is_named():
    with pytest.raises(ValueError, match="y0 at time 0 is observed as 0.74"):
        line([0, 1, 2], [0.74, 1, 2], errors="log")
    with pytest.raises(ValueError, match="y0 at time 2 is observed"):
        line([0.5, 2, 3], [1, 1, 1], 1.0, -1.0, {"b": (-5, -0.6)}, errors="log")


def test_a_guess_that_is_negative_everywhere_is_no_reason_to_refuse():
    values = 2 * TIMES - 1 + WOBBLE
    found = line(TIMES, values, -1.0, -1.0, errors="log")
    close(found.parameters["b"], best_slope(TIMES, values, -1, (1.5, 3))[0], rtol=1e-7)


def test_a_best_fit_with_no_logarithm_is_not_ok():
    found = line([0, 1, 2], [0.74, 1, 2], 1e-14, errors="log", throw=False)
    assert name(found) == "no_convergence" and "y0 at time 0 " in found.message
    assert found.starts[0] <= found.starts[1]


def test_a_prediction_far_below_its_observation_keeps_its_true_logarithm():
    with pytest.warns(ji.Doubt, match="far from the fit, such as y0 at time 0"):
        found = line([0, 1, 2], [0.74, 1, 2], 1e-6, errors="log", intervals=False)
    close(found.residual_sum, np.log(0.74e6) ** 2, rtol=1e-9)


def test_many_counts_do_not_draw_a_prediction_below_zero():
    times = np.append(np.linspace(4, 9, 120), 12)
    values = np.append(10 - times[:-1], 0.5)
    with collected_doubts():
        found = line(times, values, 10.0, -1.2, errors="log", starts=1, intervals=False)
    slope, least = best_slope(times, values, 10, (-10 / 12, -0.5))
    close([found.parameters["b"], found.residual_sum], [slope, least], rtol=1e-6)


@pytest.mark.parametrize(("correlation", "low", "high"), [(0, 0.03, 0.06), (0.6, 0.65, 1)])
def test_how_often_25_residuals_of_three_unknowns_are_said_to_run_in_streaks(
    correlation, low, high
):
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, 25), 3))[0]
    shocks = np.random.default_rng(0).normal(size=(1000, 75))
    errors = lfilter([1], [1, -correlation], shocks)[:, 50:]
    residuals = errors - errors @ basis @ basis.T
    assert low < np.mean([is_autocorrelated([each], basis) for each in residuals]) < high


def test_eight_above_and_then_nine_below_are_a_streak_whatever_their_sizes():
    times, sizes = np.arange(17.0), np.array([1, 1, 1, 30, 1, 1, 1, 1, 1, 1, 1, 1, 29, 1, 1, 1, 1])
    values = 5 + 0.01 * sizes * np.repeat([1, -1], [8, 9])
    with pytest.warns(ji.Doubt, match="run in streaks"):
        line(times, values, 4.0, 0.0, ["y0"], intervals=False)


def test_a_coarse_tolerance_does_not_pass_noise_off_as_rounding():
    with pytest.warns(ji.Doubt, match="tolerance is too coarse"):
        line(TIMES, 2 * TIMES + WOBBLE, rtol=1e-3)


def test_an_interval_whose_profile_runs_out_of_trials_is_not_called_open(monkeypatch):
    monkeypatch.setattr(profile, "_TRIALS", 0)
    with pytest.warns(ji.Doubt, match="end of the interval of b is not confirmed"):
        line(TIMES, 2 * TIMES + WOBBLE)


def test_a_refit_that_runs_out_of_steps_confirms_no_end(monkeypatch):
    monkeypatch.setattr(refit, "_REFIT", Effort(1e-6, 1, 1e-4))
    values = 2 * TIMES * np.exp(10 * WOBBLE)
    with pytest.warns(ji.Doubt, match="is not confirmed"):
        line(TIMES, values, 1.0, vary=["b", "y0"], errors="log")


def test_variances_that_have_not_settled_are_doubted(monkeypatch):
    monkeypatch.setattr(settle, "_REWEIGHTINGS", 0)
    with pytest.warns(ji.Doubt, match="ran out of steps while the fit still changed"):
        line(TIMES, 2 * TIMES + WOBBLE, intervals=False)


@pytest.mark.slow
def test_an_interval_that_ends_where_the_path_fails_is_doubted():
    system = ji.System(lambda t, y, a: jnp.sqrt(a["b"]) + 0 * y)
    values = 0.05 * TIMES + 50 * WOBBLE
    with pytest.warns(ji.Doubt, match="lower end of the interval of b is not confirmed"):
        found = ji.fit(system, jnp.zeros(1), {"b": 1.0}, ji.Series(TIMES, {"y0": values}), ["b"])
    misfit = lambda b: np.sum((np.sqrt(b) * TIMES - values) ** 2)
    best = (TIMES @ values / (TIMES @ TIMES)) ** 2
    allowed = misfit(best) * (1 + student.ppf(0.975, 7) ** 2 / 7)
    close(found.intervals["b"], [0, brentq(lambda b: misfit(b) - allowed, best, 1)], atol=1e-4)


fished = lambda t, y, a: a["r"] * y * (1 - y / a["K"]) - 20
FISHED = ji.System(fished)
CPUE = {"CPUE": lambda t, y, a: a["q"] * y[0]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("r", "K"), [(0.3, 250.0), (0.2, 150.0)], ids=["at the capacity", "falls through zero"]
)
def test_a_stock_is_fitted_from_a_guess_that_shows_little(r, K):
    years, seen = np.loadtxt(DATA / "albacore-cpue.csv", delimiter=",", skiprows=1).T
    times = years - 1967
    data = ji.Series(times, {"CPUE": seen}, observe=CPUE)
    guess = {"r": r, "K": K, "q": 0.25}
    found = ji.fit(FISHED, jnp.array([250.0]), guess, data, [*guess], errors="log")

    def residuals(v):
        how = {"args": (dict(zip(guess, v)),), "rtol": 1e-12, "atol": 1e-12}
        return np.log(v[2] * solve_ivp(fished, (0, 22), [250], "DOP853", times, **how).y[0] / seen)

    best = least_squares(residuals, [0.3, 250, 0.25], x_scale="jac", ftol=1e-13, xtol=1e-13)
    close(found.residual_sum, 2 * best.cost, rtol=1e-8)
    close(list(found.parameters.values()), best.x, rtol=1e-4)
