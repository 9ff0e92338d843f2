"""Fits with process noise, against the exact Kalman filter of linear models."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import nbinom, norm

import jaximp as ji
from jaximp.analysis.kalman.moments import Gaussian
from jaximp.analysis.kalman.passage import Barrier, untouched
from jaximp.errors import collected_doubts
from tests.helpers import ROOT, answer, close

RIVER = """
state = { x = 1000 }
parameters = { sigma = 10 }
define = { flow = "x" }
equations = { x = "0" }
noise = { x = "sigma" }
"""
FLOWS = np.loadtxt(ROOT / "configs" / "nile.csv", delimiter=",", skiprows=1)[:, 1]


def kalman(start, steps, observations, error):
    """The log-likelihood of one state, and its last mean and variance. Before each observation a
    step multiplies it by a, adds b, and adds the variance q."""
    mean, variance, total = start, 0.0, 0.0
    for (a, b, q), seen in zip(steps, observations):
        mean, variance = a * mean + b, a * a * variance + q
        total = total + norm.logpdf(seen, mean, np.sqrt(variance + error**2))
        gain = variance / (variance + error**2)
        mean, variance = mean + gain * (seen - mean), (1 - gain) * variance
    return total, mean, variance


def maximum(function, guess):
    tight = {"xatol": 1e-8, "fatol": 1e-11}
    found = minimize(lambda x: -function(*x), guess, method="Nelder-Mead", options=tight)
    return abs(found.x), -found.fun


def nile(start, sigma, error):
    return kalman(start, [(1, 0, 0)] + [(1, 0, sigma**2)] * 99, FLOWS, error)


@pytest.fixture
def river(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(RIVER)
    records = ROOT / "configs" / "nile.csv"
    return "fit", "m.toml", records, "--origin=1871", "--vary=x", "--vary=sigma", "--process-noise"


def test_the_nile(river):
    found = answer(*river)
    estimates = [*map(found["parameters"].get, ("x", "sigma")), found["noise"]["flow"]]
    close(estimates, [1110.976, 35.7719, 123.610], rtol=5e-6)
    close(found["log_likelihood"], -637.602932, atol=1e-6)
    for end in found["intervals"]["sigma"]:
        profile = maximum(lambda x, error, end=end: nile(x, end, error)[0], [1100, 120])[1]
        close(found["log_likelihood"] - profile, norm.ppf(0.975) ** 2 / 2, rtol=1e-3)


@pytest.mark.slow
def test_a_forecast_of_the_nile_starts_from_the_filter_and_carries_its_noise(river, tmp_path):
    priors = 'x = "uniform(500, 1700)"\nsigma = "loguniform(2, 200)"'
    (tmp_path / "m.toml").write_text(
        f'{RIVER}[prior]\n{priors}\nnoise_flow = "loguniform(30, 300)"'
    )
    answer(*river, "--save=fit.toml")
    grid = np.ix_(np.linspace(500, 1700, 40), np.geomspace(2, 200, 60), np.geomspace(30, 300, 60))
    total, mean, variance = nile(*grid)
    # The chance of reaching 650 within ten years, from the normal state there.
    starts = mean + np.sqrt(variance) * norm.ppf((np.arange(50) + 0.5) / 50)[:, None, None, None]
    chances = np.minimum(1, 2 * norm.cdf((650 - starts) / (grid[1] * np.sqrt(10)))).mean(axis=0)
    found = answer("risk", "fit.toml", "--ahead=10", "--collapse=x <= 650")
    exact = np.average(chances, weights=np.exp(total - total.max()))
    assert abs(found["probability"] - exact) < 3 * found["probability_error"] < 0.03


@pytest.mark.slow
def test_the_filter_is_exact_through_timed_jumps():
    """The state decays, and at each whole time it is halved and raised by 3."""
    times, random = np.arange(1, 61) / 2 + 0.25, np.random.default_rng(0)

    def steps(k, sigma):
        a, q = lambda t: np.exp(-k * t), lambda t: sigma**2 * -np.expm1(-2 * k * t) / (2 * k)
        dosed = a(0.5) / 2, 3 * a(0.25), q(0.25) * (1 + a(0.5) / 4)
        return [(a(0.75), 0, q(0.75)), *[dosed, (a(0.5), 0, q(0.5))] * 30][:60]

    path = [4.0]
    for a, b, q in steps(0.4, 0.5):
        path.append(a * path[-1] + b + np.sqrt(q) * random.normal())
    seen = path[1:] + 0.3 * random.normal(size=60)
    dose = ji.TimedImpulse(1.0, lambda t, y, a: y / 2 + 3)
    system = ji.System(lambda t, y, a: -a["k"] * y, dose, noise=lambda t, y, a: a["s"] + 0 * y)
    problem = system, jnp.array([4.0]), {"k": 0.3, "s": 0.3}, ji.Series(times, {"y0": seen})
    found = ji.fit(*problem, ["k", "s"], process_noise=True, intervals=False)
    best, height = maximum(lambda k, s, e: kalman(4, steps(k, s), seen, e)[0], [0.4, 0.5, 0.3])
    close([*found.parameters.values(), found.noise["y0"]], best, rtol=1e-4)
    close(found.log_likelihood, height, atol=1e-6)


@pytest.mark.slow
def test_the_filter_passes_a_threshold_and_says_when_the_noise_sets_its_time():
    """A drifting state falls back by 1 whenever it reaches 1. If it is seen only well away from
    there, the whole numbers can be put back, and that leaves a linear model."""
    reset = ji.Impulse(lambda t, y, a: y[0] - 1, lambda t, y, a: y - 1)
    system = ji.System(lambda t, y, a: a["v"] + 0 * y, reset, noise=lambda t, y, a: a["s"] + 0 * y)

    def fitted(sigma):
        random = np.random.default_rng(1)
        path = np.cumsum(0.0025 + sigma * np.sqrt(0.0025) * random.normal(size=8000))
        resets = np.floor(np.maximum.accumulate(path).clip(0))[79::80]
        times, seen = np.arange(1, 101) / 5, path[79::80] + 0.02 * random.normal(size=100)
        kept = abs(path[79::80] - resets - 0.5) < 0.35
        data = ji.Series(times[kept], {"y0": (seen - resets)[kept]})
        problem = system, jnp.zeros(1), {"v": 1.0, "s": sigma}, data, ["v", "s"]
        with collected_doubts() as doubts:
            found = ji.fit(*problem, process_noise=True, intervals=False, throw=False)
        return found, times[kept], seen[kept], "\n".join(doubts)

    found, times, seen, doubts = fitted(0.05)
    steps = lambda v, s: [(1, v * gap, s**2 * gap) for gap in np.diff(times, prepend=0)]
    best, height = maximum(lambda v, s, e: kalman(0, steps(v, s), seen, e)[0], [1, 0.05, 0.02])
    close([*found.parameters.values(), found.noise["y0"]], best, rtol=2e-3)
    close(found.log_likelihood, height, atol=0.01)
    assert "poor" not in doubts and "poor" in fitted(0.7)[3]


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["poisson", "negative-binomial"])
def test_counts_of_a_population_with_proportional_noise(errors):
    """Against the filter on a grid of the logarithm. One linearised update would overshoot."""
    random = np.random.default_rng(3)
    means = 3000 * np.exp(np.cumsum(np.append(0.3 * random.normal(size=39), 0.7)))
    counts = random.poisson(means * (1 if errors == "poisson" else random.gamma(8, 1 / 8, 40)))
    system = ji.System(lambda t, y, a: 0 * y, noise=lambda t, y, a: a["s"] * y)
    problem = system, jnp.array([3000.0]), {"s": 0.2}, ji.Series(range(1, 41), {"y0": counts})
    with collected_doubts():
        found = ji.fit(*problem, ["s"], errors=errors, process_noise=True, intervals=False)
    s, size = found.parameters["s"], found.dispersion.get("y0", 1e9)
    logs = np.arange(-2500, 2501) / 500
    step, density, total = norm.pdf(logs, -(s**2) / 2, s) / 500, (logs == 0) + 0.0, 0
    for count in counts:
        seen = nbinom.pmf(count, size, size / (size + 3000 * np.exp(logs)))
        density = np.convolve(density, step, "same") * seen
        density, total = density / density.sum(), total + np.log(density.sum())
    # The state is the mode, and large Poisson counts leave it far less skewed.
    is_sharp = errors == "poisson"
    close(found.log_likelihood, total, atol=0.01 if is_sharp else 0.5)
    close(found.end_state(), 3000 * np.exp(density @ logs), rtol=1e-3 if is_sharp else 0.05)


def test_process_noise_needs_noise_in_the_model(river, tmp_path):
    (tmp_path / "m.toml").write_text(RIVER.replace('noise = { x = "sigma" }', ""))
    assert "[noise]" in answer(*river, code=2)["message"]


@pytest.mark.parametrize(
    ("mean", "deviation", "decay"),
    [(-1, 1, 2), (0.5, 1, 0.3), (12, 1, 0.5), (-3, 1, 40), (-1e-2, 1e-4, 50), (-1e-5, 1e-5, 1)],
)
def test_paths_that_touched_a_threshold_are_taken_out(mean, deviation, decay):
    ends = min(mean, 0) - 12 * deviation, min(mean + 12 * deviation, 0)
    score = lambda x: (x - mean) / deviation
    peak = norm.logpdf(score(min(mean, 0)))
    density = lambda x: np.exp(norm.logpdf(score(x)) - peak) * -np.expm1(decay * x) / deviation
    moment = lambda k: quad(lambda x: score(x) ** k * density(x), *ends, epsabs=0, epsrel=1e-9)[0]
    mass, first, second = map(moment, range(3))
    state = Gaussian(jnp.array([mean], float), jnp.array([[deviation**2]], float))
    found, log_chance = untouched(state, Barrier(0.0, jnp.ones(1), float(decay)))
    close(log_chance, np.log(mass) + peak, atol=1e-7)
    close(score(found.mean[0]), first / mass, atol=1e-6)
    close(found.covariance[0, 0] / deviation**2, second / mass - (first / mass) ** 2, rtol=1e-4)


def on_a_grid(seen, gap, h, sigma, error):
    """The log-likelihood of x' = 1.6 - x with noise, which falls to 0 at h. Within each short step
    a Brownian bridge gives the chance of a touch."""
    x, dt = h - (np.arange(300) + 0.5) * 0.005, gap / 8

    def step(start, dt):
        spread = sigma * np.sqrt(-np.expm1(-2 * dt) / 2)
        free = norm.pdf(x[:, None], 1.6 + (start - 1.6) * np.exp(-dt), spread) * 0.005
        return free * -np.expm1(-2 * (h - x[:, None]) * (h - start) / (sigma**2 * dt))

    short = step(x, dt)
    short += step(np.zeros(1), dt / 2) * (1 - short.sum(axis=0)) * (x > h / 2)
    density, total = np.linalg.matrix_power(short, 7) @ step(np.zeros(1), dt)[:, 0], 0
    whole = np.linalg.matrix_power(short, 8)
    for value in seen:
        density = density * norm.pdf(value, x, error)
        density, total = whole @ density / density.sum(), total + np.log(density.sum())
    return total


@pytest.mark.slow
def test_a_fitted_threshold_is_that_of_the_exact_filter_and_sparse_records_are_doubted():
    """A filter that overlooks the paths which touch and come back puts h too low."""
    random, x, path = np.random.default_rng(0), 0.0, []
    for shock in 0.2 * np.sqrt(2e-4) * random.normal(size=300_000):
        x = 0.0 if x >= 1 else x + (1.6 - x) * 2e-4 + shock
        path.append(x)
    times, seen = np.arange(1, 301) / 5, path[999::1000] + 0.03 * random.normal(size=300)
    reset = ji.Impulse(lambda t, y, a: y[0] - a["h"], lambda t, y, a: 0 * y)
    system = ji.System(lambda t, y, a: 1.6 - y, reset, noise=lambda t, y, a: a["s"] + 0 * y)

    def fitted(rows):
        problem = (
            system,
            jnp.zeros(1),
            {"h": 1.0, "s": 0.2},
            ji.Series(times[rows], {"y0": seen[rows]}),
        )
        with collected_doubts() as doubts:
            found = ji.fit(*problem, ["h"], process_noise=True, intervals=False, starts=2)
        return found, "\n".join(doubts)

    found, doubts = fitted(slice(None))
    exact = lambda h: -on_a_grid(seen, 0.2, h, 0.2, found.noise["y0"])
    best = minimize_scalar(exact, bounds=(0.9, 1.1), options={"xatol": 1e-4}).x
    assert abs(found.parameters["h"] - best) < 0.5 * found.standard_errors["h"] < 0.006
    assert "two thresholds" not in doubts and "two thresholds" in fitted(slice(7, None, 8))[1]
