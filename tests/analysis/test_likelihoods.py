"""Counts, known errors and reports, against SciPy's distributions on a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaximp as ji
from jaximp.errors import collected_doubts
from tests.helpers import close

DECAY = ji.System(lambda t, y, a: -a["k"] * y)
TIMES = np.linspace(0, 8, 17)
OBSERVE = {"u": lambda t, y, a: a["c"] * y[0], "v": lambda t, y, a: a["c"] * y[0] ** 2}
NORMAL = stats.norm.ppf(0.975)


def mean(k, c, power=1):
    return c * np.exp(-power * k * TIMES)


def fit(values, measured=None, vary=("k", "c"), **how):
    values = {"v": np.nan * TIMES} | values
    series = ji.Series(TIMES, values, observe=OBSERVE, measured=measured or {})
    with collected_doubts() as doubts:
        args = {"k": 0.5, "c": 30.0, "idle": 1.0}
        return ji.fit(DECAY, jnp.ones(1), args, series, vary, starts=2, **how), " ".join(doubts)


def most_likely(log_likelihood, guess):
    how = {"method": "Nelder-Mead", "options": {"xatol": 1e-10, "fatol": 1e-13, "maxfev": 9999}}
    found = optimize.minimize(lambda z: -log_likelihood(*np.exp(z)), np.log(guess), **how)
    return np.exp(found.x), -found.fun


def interval(log_likelihood, best):
    """The profile interval of the first argument."""
    root = lambda x: np.sqrt(2 * abs(log_likelihood(*best) - held(x)))
    held = lambda x: most_likely(lambda *others: log_likelihood(x, *others), best[1:])[1]
    return [optimize.brentq(lambda x: root(x) - NORMAL, best[0], best[0] * f) for f in (0.3, 3)]


def poisson(counts):
    return lambda k, c: stats.poisson.logpmf(counts, mean(k, c)).sum()


def test_poisson_counts_with_zeros():
    counts = np.random.default_rng(0).poisson(mean(0.6, 20))
    assert (counts == 0).sum() > 2
    found, _ = fit({"u": counts}, errors="poisson", report={"total": lambda a: a["c"] / a["k"]})
    best, greatest = most_likely(poisson(counts), [0.6, 20])
    close(list(found.parameters.values()), best, 1e-6)
    close([found.log_likelihood, found.aic], [greatest, 4 - 2 * greatest], 1e-9)
    close(found.intervals["k"], interval(poisson(counts), best), 1e-4)
    slopes = np.stack([-TIMES, 0 * TIMES + 1 / best[1]])
    errors = np.diag(np.linalg.inv(slopes * mean(*best) @ slopes.T)) ** 0.5
    close(list(found.standard_errors.values()), errors, 1e-5)
    by_total = lambda total, k: poisson(counts)(k, total * k)
    close(found.reports["total"].interval, interval(by_total, [best[1] / best[0], best[0]]), 1e-4)


def test_a_negative_binomials_size_is_estimated_anew_along_a_profile():
    counts = np.random.default_rng(1).negative_binomial(3, 3 / (3 + mean(0.4, 200)))
    exact = lambda k, c, n: stats.nbinom.logpmf(counts, n, n / (n + mean(k, c))).sum()
    found, _ = fit({"u": counts}, errors="negative-binomial")
    best, greatest = most_likely(exact, [0.4, 200, 3])
    close([*found.parameters.values(), found.dispersion["u"]], best, 1e-5)
    close([found.log_likelihood, found.aic], [greatest, 6 - 2 * greatest], 1e-9)
    close(found.intervals["k"], interval(exact, best), 1e-4)
    assert "times the variance of Poisson counts" in fit({"u": counts}, errors="poisson")[1]


def test_counts_that_scatter_little_have_an_infinite_size():
    counts = np.round(mean(0.4, 200))
    found, doubts = fit({"u": counts}, errors="negative-binomial")
    assert found.dispersion == {"u": np.inf} and "size is infinite" in doubts
    close(list(found.parameters.values()), most_likely(poisson(counts), [0.4, 200])[0], 1e-6)


@pytest.mark.parametrize("errors", ["additive", "log"])
def test_known_errors_are_not_rescaled(errors):
    random = np.random.default_rng(2)
    known = random.uniform(0.05, 0.3, len(TIMES))
    values = mean(0.3, 30) * np.exp(0.01 * random.normal(size=len(TIMES)))
    density = {
        "additive": lambda m: stats.norm.logpdf(values, m, known),
        "log": lambda m: stats.lognorm.logpdf(values, known, scale=m),
    }[errors]
    exact = lambda k, c: density(mean(k, c)).sum()
    found, _ = fit({"u": values}, {"u": ji.Measurement(errors, known)}, errors="poisson")
    best, greatest = most_likely(exact, [0.3, 30])
    close([*found.parameters.values(), found.log_likelihood], [*best, greatest], 1e-6)
    close(found.intervals["k"], interval(exact, best), 1e-5)
    assert not found.noise


def test_counts_beside_a_column_whose_noise_is_estimated():
    random = np.random.default_rng(3)
    counts, index = random.poisson(mean(0.3, 40)), mean(0.3, 40, 2) * random.lognormal(0, 0.4, 17)
    other = lambda k, c, noise: stats.lognorm.logpdf(index, noise, scale=mean(k, c, 2)).sum()
    exact = lambda k, c, noise: poisson(counts)(k, c) + other(k, c, noise)
    found, _ = fit({"u": counts, "v": index}, {"u": ji.Measurement("poisson")}, errors="log")
    best, greatest = most_likely(exact, [0.3, 40, 0.4])
    close([*found.parameters.values(), found.noise["v"]], best, 1e-5)
    close([found.log_likelihood, found.aic], [greatest, 6 - 2 * greatest], 1e-8)


NOISY = mean(0.3, 30) + 3 * np.random.default_rng(4).normal(size=17)


def test_the_interval_of_a_monotone_report_is_the_image_of_its_parameters():
    shapes = {
        "steep": lambda k: k**-12,
        "bounded": lambda k: jnp.tanh(20 * (k - 0.3)),
    }
    report = {name: lambda a, f=f: f(a["k"]) for name, f in shapes.items()}
    found, _ = fit({"u": NOISY}, report=report | {"vast": lambda a: jnp.exp(600 * a["k"])})
    close(np.log(found.reports["vast"].interval) / 600, found.intervals["k"], 1e-4)
    for name, shape in shapes.items():
        close(found.reports[name].interval, sorted(map(shape, found.intervals["k"])), 2e-3)


def test_a_report_with_a_pole_or_a_plateau_inside_the_interval():
    plain = fit({"u": NOISY})[0]
    best, (low, high) = plain.parameters["k"], plain.intervals["k"]
    inner = (low + best) / 2
    shapes = {
        "pole": lambda k: 1 / (k - inner),
        "logarithm": lambda k: jnp.log(k - inner),
        "plateau": lambda k: jnp.minimum(k, inner),
    }
    found, doubts = fit(
        {"u": NOISY}, report={n: lambda a, f=f: f(a["k"]) for n, f in shapes.items()}
    )
    close(found.reports["logarithm"].interval, [-np.inf, np.log(high - inner)], 1e-3)
    assert found.reports["pole"].interval[1] == np.inf
    close(found.reports["plateau"].interval, [low, inner], 1e-3)
    assert "lower end of the interval of plateau is not confirmed" in doubts


def test_bounds_limit_a_report_that_the_data_leave_open():
    vary, report = {"k": None, "c": None, "idle": (0.5, 2)}, {"g": lambda a: a["k"] * a["idle"]}
    found, _ = fit({"u": NOISY}, vary=vary, report=report)
    close(found.reports["g"].interval, np.multiply(found.intervals["k"], [0.5, 2]), 1e-3)


def test_a_report_ends_where_its_parameter_meets_a_bound():
    found, _ = fit(
        {"u": NOISY}, vary={"k": (0.29, 1), "c": None}, report={"g": lambda a: 1 / a["k"]}
    )
    assert found.intervals["k"][0] == 0.29
    close(found.reports["g"].interval[1], 1 / 0.29, 1e-6)


def test_a_report_of_what_is_not_determined_says_so():
    report = {"open": lambda a: a["k"] * a["idle"], "set": lambda a: 2 * a["k"]}
    found, doubts = fit({"u": NOISY}, vary=("k", "c", "idle"), report=report)
    assert found.reports["open"][1:] == (np.inf, (-np.inf, np.inf)) and "report open" in doubts
    close(found.reports["set"].interval, 2 * np.array(found.intervals["k"]), 1e-4)


def test_a_count_that_is_not_whole_is_refused():
    with pytest.raises(ValueError, match="u at time 0 is not a whole number"):
        fit({"u": NOISY}, errors="poisson")
