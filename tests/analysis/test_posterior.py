"""Draws from a posterior, against closed forms and quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaximp as ji
from jaximp.analysis.posterior.laplace import Peak
from jaximp.analysis.posterior.mixture import single
from jaximp.analysis.posterior.priors import Known, prior_of
from jaximp.analysis.posterior.tempering import Sampler
from jaximp.errors import collected_doubts
from jaximp.parallel import rows
from tests.helpers import SAWTOOTH, close, sawtooth

SHARES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
TIMES = np.arange(1.0, 13)
HEIGHTS = 2 + 0.5 * TIMES + np.random.default_rng(3).normal(size=12)
RISING = ji.System(lambda t, y, a: 0 * y + a["v"])
LINE = RISING, jnp.ones(1), {"v": 1.0}, ji.Series(TIMES, {"y0": HEIGHTS})
FLAT = {"y0": ("uniform", -20, 20), "v": ("uniform", -5, 5), "noise_y0": ("loguniform", 0.01, 100)}


def follows(draws, cdf, effective=1500):
    """The share of the distribution below each quantile of the draws is right, to four errors."""
    errors = np.sqrt(SHARES * (1 - SHARES) / effective)
    close((cdf(np.quantile(draws, SHARES)) - SHARES) / errors, 0, atol=4)


def cdf_on(grid, weights):
    return lambda x: np.interp(x, grid, (np.cumsum(weights) - weights / 2) / weights.sum())


def regression(time):
    """Student's t for the height of the line at that time, and the residual sum."""
    design, at = np.c_[np.ones(12), TIMES], np.array([1, time])
    estimate, (total,) = np.linalg.lstsq(design, HEIGHTS)[:2]
    variance = total / 10 * at @ np.linalg.solve(design.T @ design, at)
    return stats.t(10, at @ estimate, np.sqrt(variance)), total


@pytest.fixture(scope="module")
def line():
    return ji.posterior(*LINE, ["y0", "v"], prior=FLAT, report={"twice": lambda a: 2 * a["v"]})


def test_a_line_with_unknown_noise_has_the_posterior_of_a_regression(line):
    start, total = regression(0)
    follows(line.draws["y0"], start.cdf)
    follows(line.draws["noise_y0"], lambda x: stats.chi2(10).sf(total / x**2))
    close(line.draws["twice"], 2 * line.draws["v"])
    assert line.count == 4000 and line.effective > 1500
    assert line.priors["v"] == "uniform(-5, 5)"


def test_each_draw_has_its_own_state_at_the_end_and_its_band(line):
    ahead = line.ahead()
    close([line.end().time, ahead["t0"]], 12, rtol=1e-9)
    close(ahead["draws"]["y0"], line.draws["y0"] + 12 * line.draws["v"], rtol=1e-8)
    follows(ahead["draws"]["y0"], regression(12)[0].cdf)
    times, quantiles = line.bands()["y0"]
    close(regression(6)[0].cdf(np.interp(6, times, quantiles[0.05])), 0.05, atol=0.025)


def test_the_same_seed_gives_the_same_draws_on_one_core(line, monkeypatch):
    monkeypatch.setattr(rows, "core_count", lambda: 1)
    close(ji.posterior(*LINE, ["y0", "v"], prior=FLAT).draws["v"], line.draws["v"])
    assert ji.posterior(*LINE, ["y0", "v"], prior=FLAT, seed=1).draws["v"][0] != line.draws["v"][0]


def test_a_normal_prior_is_cut_to_the_bounds_and_its_end_is_doubted():
    prior, bounds = FLAT | {"v": ("normal", 0.4, 0.1)}, {"y0": None, "v": (0.1, 0.45)}
    with collected_doubts() as doubts:
        found = ji.posterior(*LINE, bounds, prior=prior)
    slopes = np.linspace(0.1, 0.45, 2001)
    misfit = np.var(HEIGHTS - slopes[:, None] * TIMES, axis=1)
    follows(found.draws["v"], cdf_on(slopes, misfit**-5.5 * stats.norm.pdf(slopes, 0.4, 0.1)))
    assert found.draws["v"].max() <= 0.45 and "cut to 0.1:0.45" in found.priors["v"]
    assert any("v reach the upper end of its prior, 0.45" in each for each in doubts)


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ({"prior": {"w": ("uniform", 0, 1)}}, "no parameter or state"),
        ({"prior": {"v": ("uniform", 3, 4)}}, "no room"),
        ({"draws": -1}, "whole number"),
        ({"seed": 0.5}, "whole number"),
    ],
)
def test_draws_that_cannot_be_taken(how, cause):
    with pytest.raises(ValueError, match=cause):
        ji.posterior(*LINE, {"v": (0, 2)}, **how)


def sampled(log_likelihood, peak, seed=0):
    """Draws of two unknowns that are uniform on [-10, 10], from a fit at `peak`."""
    known = [Known(x, (x, x), (-np.inf, np.inf), 1) for x in peak]
    prior = prior_of("ab", known, dict.fromkeys("ab", ("uniform", -10, 10)))
    point, of_rows = np.array(peak, float), lambda x: log_likelihood(*x.T)
    near = Peak(point, np.eye(2)), single(point, np.eye(2))
    chains = Sampler(prior, of_rows, *near, seed).run(4000)
    assert chains.has_mixed
    return chains.draws.points.T


def test_the_sampler_follows_a_curved_ridge():
    a, b = sampled(lambda a, b: -(a**2) / 2 - ((b - a**2 / 2) / 0.05) ** 2 / 2, (0, 0))
    follows(a, stats.norm.cdf, 800)
    follows((b - a**2 / 2) / 0.05, stats.norm.cdf, 800)


def test_the_sampler_keeps_a_thin_tail_that_turns_away_from_the_ridge():
    """The tail a < -3 holds 2%, as when the records allow a rate to be next to 0."""
    grid = np.linspace(-10, 10, 4001)
    density = lambda a: stats.norm.pdf(a, 0, 0.5) + 0.003 * (a < 0)
    ridge = lambda a, b: np.log(density(a)) - ((b - np.logaddexp(a, -1)) / 0.02) ** 2 / 2
    shares = [np.mean(sampled(ridge, (0, 0.313), seed)[0] < -3) for seed in range(4)]
    close(shares, cdf_on(grid, density(grid))(-3), atol=0.009)


def test_the_sampler_weighs_a_mode_that_the_fit_has_missed():
    mode = lambda a, b, centre, width: stats.norm.logpdf([a, b], centre, width).sum(axis=0)
    both = lambda a, b: np.logaddexp(mode(a, b, -5, 0.1), np.log(3) + mode(a, b, 4, 0.3))
    close(np.mean(sampled(both, (-5, -5))[0] > 0), 0.75, atol=0.04)


def test_the_sampler_crosses_a_jump_of_the_likelihood():
    a, _ = sampled(lambda a, b: -(a**2 + b**2) / 2 + np.log(4) * (a > 0), (0, 0))
    close(np.mean(a > 0), 0.8, atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("records", "seed"), [(0, 0), (0, 2), (0, 3), (6, 0)])
def test_draws_among_harvests_find_the_mode_that_one_round_of_starts_may_miss(records, seed):
    random = np.random.default_rng(records)
    times = np.sort(random.uniform(0, 15, 24))
    counts = sawtooth(times, 0.2, 1000, 0.5) + 70 * random.normal(size=24)
    ranges = {"r": (0.02, 0.5), "h": (700, 1500), "p": (0.1, 0.9)}
    prior = {k: ("uniform", *x) for k, x in ranges.items()} | {"noise_y0": ("loguniform", 1, 1e4)}
    guess, data = {"r": 0.23, "h": 900.0, "p": 0.45}, ji.Series(times, {"y0": counts})
    problem = SAWTOOTH, jnp.array([600.0]), guess, data, [*ranges]
    with collected_doubts():
        found = ji.fit(*problem, intervals=False, draws=2000, prior=prior, seed=seed)
    # Random points, since a grid would alias the thin cells between the observations.
    points = random.uniform((0.12, 800, 0.3), (0.3, 1250, 0.7), (2_000_000, 3)).T
    misfit = sum((sawtooth(t, *points) - x) ** 2 for t, x in zip(times, counts))
    assert found.residual_sum <= misfit.min()
    for name, values in zip(ranges, points):
        order = np.argsort(values)
        exact = cdf_on(values[order], (misfit[order] / misfit.min()) ** -12)
        follows(found.posterior.draws[name], exact, 500)
