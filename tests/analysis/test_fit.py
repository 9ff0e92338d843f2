"""Fits. The data come from closed forms and SciPy, and the certified values from NIST."""

import contextlib

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, least_squares
from scipy.stats import linregress
from scipy.stats import t as student

import jaximp as ji
from jaximp.errors import collected_doubts
from tests.helpers import DATA, HARVESTED, SAWTOOTH, answer, close, compilations, name, sawtooth

PASTURE = DATA / "cases" / "pasture.toml", DATA / "pasture.csv"
GROWTH = ji.System(lambda t, y, a: a["r"] * y * (1 - y / a["K"]))


def logistic(t, x, r=1.0, K=1.0):
    return K / (1 + (K / x - 1) * np.exp(-r * t))


def harvested(t, x, h, p):
    """The stock, and the dates of its first harvests."""
    wait = lambda x: np.log(h * (1 - x) / (x * (1 - h)))
    first, period = wait(x), wait((1 - p) * h)
    later = logistic((t - first) % period, (1 - p) * h)
    return np.where(t < first, logistic(t, x), later), first + period * np.arange(8)


def ten_harvests(count):
    """Times and states of Xiao-Dai's Holling I model."""
    field = lambda t, u: [u[0] * ((1 - u[0]) * (u[0] - 0.2) - u[1]), u[1] * (u[0] - 0.8)]
    event = lambda t, u: u[1] - 0.1
    event.terminal, event.direction = True, 1
    t, u, legs = 0.0, np.asarray(ji.load("xiao-dai-holling1").start), []
    for _ in range(10):
        leg = solve_ivp(
            field,
            (t, t + 500),
            u,
            "DOP853",
            rtol=1e-13,
            atol=1e-15,
            events=event,
            dense_output=True,
        )
        t, u = leg.t[-1], leg.y[:, -1] * [0.4, 0.4]
        legs.append(leg)
    times = (np.arange(count) + 0.5) * t / count
    return times, np.array([next(x for x in legs if x.t[-1] > s).sol(s) for s in times])


def test_the_certified_fit_of_pasture_growth_and_its_profile():
    found = answer("fit", *PASTURE, "--vary=K", "--vary=r", "--vary=x")
    values, errors = found["parameters"], found["standard_errors"]
    close([values["K"], values["r"]], [72.462237576, 0.067359200066], rtol=1e-8)
    close([errors["K"], errors["r"]], [1.7340283401, 0.0034465663377], rtol=1e-7)
    close(found["residual_sum"], 8.0565229338, rtol=1e-8)

    t, x = np.loadtxt(PASTURE[1], delimiter=",", skiprows=1).T
    least = lambda K: 2 * least_squares(lambda v: logistic(t, *v, K) - x, [5, 0.07]).cost
    allowed = 8.0565229338 * (1 + student.ppf(0.975, 6) ** 2 / 6)
    ends = [brentq(lambda K: least(K) - allowed, *side) for side in ((60, 72), (73, 90))]
    close(found["intervals"]["K"], ends, atol=0.02)


def test_ten_harvests_are_fitted_from_values_a_fifth_off_and_more_rows_compile_nothing():
    model = ji.load("xiao-dai-holling1")
    truth = {"m": 0.2, "d": 0.8, "p": 0.6, "tau": 0.1}

    def fit(count, factors, noise=0.0):
        times, states = ten_harvests(count)
        states *= np.exp(noise * np.random.default_rng(1).normal(size=states.shape))
        data = ji.Series(times, dict(zip(model.states, states.T)))
        guess = model.parameters | dict(zip(truth, np.multiply(list(truth.values()), factors)))
        how = {"states": model.states, "errors": "log"}
        return ji.fit(model.system, model.start, guess, data, list(truth), **how)

    close(list(fit(100, [1.2, 0.8, 1.2, 0.8]).parameters.values()), list(truth.values()), 1e-6)
    with compilations() as compiled:
        other = fit(300, [0.8, 1.2, 0.8, 1.2])
        noisy = fit(100, [0.8, 0.8, 1.2, 1.2], 0.05)
    assert not compiled
    close(list(other.parameters.values()), list(truth.values()), 1e-6)
    close(list(noisy.noise.values()), 0.05, rtol=0.2)
    for key, value in truth.items():
        assert abs(noisy.parameters[key] - value) < 4 * noisy.standard_errors[key] < 0.3 * value


def test_only_a_product_is_determined():
    system = ji.System(lambda t, y, a: a["a"] * a["b"] * y * (1 - y))
    t = np.linspace(0.5, 6, 12)
    data = ji.Series(t, {"y0": logistic(t, 0.1, 1.5) + 0.001 * (-1) ** np.arange(12)})
    with pytest.warns(ji.Doubt, match=r"only the product a\*b is determined"):
        found = ji.fit(system, jnp.array([0.1]), {"a": 1.0, "b": 1.0}, data, ["a", "b"])
    close(found.parameters["a"] * found.parameters["b"], 1.5, rtol=1e-3)
    assert list(found.standard_errors.values()) == [np.inf, np.inf]


def test_dates_alone_and_with_counts():
    t = np.linspace(0.3, 12, 25)
    stock, dates = harvested(t, 0.2, 0.7, 0.55)
    problem = HARVESTED, jnp.array([0.2]), {"h": 0.8, "p": 0.4}
    for data in (ji.Series(impulses=dates), ji.Series(t, {"y0": stock}, dates)):
        found = ji.fit(*problem, data, ["h", "p"])
        close(list(found.parameters.values()), [0.7, 0.55], rtol=1e-7)


def test_several_series_with_gaps_and_their_own_starts_in_large_units():
    t = np.array([0, 40, 55, 130, 300, 420, 700.0])
    counts = lambda x: logistic(t, x, 0.01, 4e7)
    data = [
        ji.Series(t[::-1], {"N": np.where(t == 55, np.nan, counts(1e6))[::-1]}, name="east"),
        ji.Series(t, {"half": counts(6e7) / 2}, (), {"half": lambda t, y, a: y[0] / 2}, "west"),
    ]
    guess = {"r": 0.02, "K": 3e7}
    found = ji.fit(GROWTH, jnp.array([5e6]), guess, data, ["r", "K", "N"], states=("N",))
    assert list(found.parameters) == ["r", "K", "N[east]", "N[west]"]
    close(list(found.parameters.values()), [0.01, 4e7, 1e6, 6e7], rtol=1e-7)


def test_a_bound_a_wrong_model_and_a_hopeless_one_are_named():
    t = np.linspace(0.2, 8, 40)
    noise = 0.01 * np.random.default_rng(0).normal(size=40)
    problem = GROWTH, jnp.array([0.1]), {"r": 0.8, "K": 0.9}
    data = ji.Series(t, {"y0": logistic(t, 0.1) + noise})
    # The bound keeps the path below the late counts.
    with pytest.warns(ji.Doubt, match="in streaks"), pytest.warns(match="K rests on a bound"):
        found = ji.fit(*problem, data, {"r": None, "K": (0.5, 0.995)})
    assert found.on_bound == ["K"] and found.intervals["K"][1] == 0.995
    with pytest.warns(ji.Doubt, match="run in streaks"):
        ji.fit(*problem, ji.Series(t, {"y0": logistic(t, 0.1) + 0.1 * np.sin(2 * t)}), ["r", "K"])
    never = HARVESTED, jnp.array([0.2]), {"h": 1.5, "p": 0.4}, ji.Series(impulses=[1, 2, 3])
    assert name(ji.fit(*never, {"h": (1.2, 2), "p": None}, throw=False)) == "no_convergence"
    with pytest.raises(ValueError, match="2 observations for 2 unknowns"):
        ji.fit(*problem, ji.Series([1, 2], {"y0": [1, 2]}), ["r", "K"])


@pytest.mark.slow
def test_a_saved_fit_gives_a_limit_its_standard_error(tmp_path):
    # Of x' = x (x/A - 1)(1 - x/K) r, harvested at h, the limit of p is 1 - A/h.
    model = ji.load(DATA / "cases" / "allee.toml")
    t = np.linspace(0.1, 12, 60)
    path = ji.simulate(model.system, model.start, model.parameters, 12, times=t)
    counts = np.asarray(path.at_times)[:, 0] + 0.3 * np.random.default_rng(0).normal(size=60)
    data, saved = tmp_path / "counts.csv", tmp_path / "fitted.toml"
    np.savetxt(data, np.c_[t, counts], delimiter=",", header="t,x", comments="")
    source = DATA / "cases" / "allee.toml"
    line = "fit", source, data, "--vary=A", "--vary=h", f"--save={saved}", "--draws=0"
    # By chance, this noise has an autocorrelation of 0.26.
    found = answer(*line, warns=["lopsided", "streaks"])
    (A, h), errors = found["parameters"].values(), list(found["standard_errors"].values())
    a, b = np.array([-1 / h, A / h**2]) * errors
    expected = np.sqrt(a**2 + b**2 + 2 * a * b * found["correlation"]["A"]["h"])
    limit = answer("limits", saved, "--vary=p", warns="plain values")["limits"]["p"]["above"]
    close([limit["value"], limit["standard_error"]], [1 - A / h, expected], rtol=1e-6)
    threshold = answer("threshold", saved, "--vary=p", warns="plain values")
    close(threshold["standard_error"], expected, rtol=1e-6)
    refused = answer("fit", saved, data, "--vary=A", f"--save={saved}", code=2)
    assert "the model itself" in refused["message"]


def test_a_fit_in_a_study_hands_its_model_on(tmp_path):
    config = tmp_path / "study.toml"
    config.write_text(
        f"extends = '{PASTURE[0]}'\n"
        f"[[analysis]]\ncommand = 'fit'\ndata = '{PASTURE[1]}'\nvary = ['K', 'r', 'x']\n"
        "save = 'fitted.toml'\ndraws = 0\n"
        "[[analysis]]\ncommand = 'equilibria'\nmodel = 'fitted.toml'\n"
    )
    answer("run", config, f"--out={tmp_path / 'results'}")
    assert "72.46223" in next(tmp_path.glob("results/*equilibria.json")).read_text()


def test_the_interval_of_a_clock_from_one_of_three_states(tmp_path):
    field = lambda t, u: [
        0.1 - 0.1 * u[0] - 3 * u[0] * u[1],
        (3 * u[0] - 1.1) * u[1],
        u[1] - 0.1 * u[2],
    ]
    times, u, seen = np.linspace(0.2, 23.9, 70), np.array([0.9, 0.01, 0.09]), []
    for start in 4 * np.arange(6):
        leg = solve_ivp(
            field, (start, start + 4), u, "DOP853", rtol=1e-12, atol=1e-15, dense_output=True
        )
        seen += [leg.sol(t)[2] for t in times if start <= t < start + 4]
        u = leg.y[:, -1] + 0.2 * leg.y[0, -1] * np.array([-1, 0, 1])
    model, data = tmp_path / "sir.toml", tmp_path / "immune.csv"
    model.write_text("""
        state = { S = 0.9, I = 0.01, R = 0.09 }
        parameters = { b = 2.5, p = 0.3, T = 4.6 }
        equations = { S = "0.1 - 0.1*S - b*S*I", I = "(b*S - 1.1)*I", R = "I - 0.1*R" }
        impulse = [{ every = "T", jump = { S = "(1 - p)*S", R = "R + p*S" } }]
    """)
    np.savetxt(data, np.c_[times, seen], delimiter=",", header="t,R", comments="")
    found = answer("fit", model, data, "--vary=b", "--vary=p=0:1", "--vary=T=1:10")
    close(list(found["parameters"].values()), [3, 0.2, 4], rtol=1e-6)


@pytest.mark.parametrize(
    "counts, doubt",
    [
        ([46, 76, 130, 173, 238, 380, 494, 774, 730], None),
        ([52, 80, 112, 139, 251, 343, 435, 666, 865], "no upper limit on K"),
        ([56, 76, 103, 140, 190, 328, 423, 576, 816], "K has no effect"),
    ],
    ids=["far off", "good again beyond zero", "best at infinity"],
)
def test_the_interval_of_a_capacity_that_early_counts_barely_show(counts, doubt):
    is_open = doubt is not None
    times, values = np.arange(9.0), {"r": 0.4, "K": 2000.0}
    data = ji.Series(times, {"y0": counts})
    with pytest.warns(ji.Doubt, match=doubt) if is_open else contextlib.nullcontext():
        found = ji.fit(GROWTH, jnp.array([50.0]), values, data, ["r", "K", "y0"], errors="log")

    def misfit(K):
        residuals = lambda v: np.log(logistic(times, v[0], v[1], K) / counts)
        return least_squares(residuals, [50, 0.4], x_scale="jac", xtol=1e-13, ftol=1e-13).cost

    best = found.parameters["K"]
    freedom = len(counts) - 3
    excess = lambda K: misfit(K) / misfit(best) - 1 - student.ppf(0.975, freedom) ** 2 / freedom
    assert (excess(1e15) < 0) == is_open
    high = np.inf if is_open else brentq(excess, best, 1e6)
    close(found.intervals["K"], [brentq(excess, 500, best), high], rtol=1e-3)
    assert found.is_lopsided("K")
    # The fastest growth that the data allow comes with a low capacity, wherever the best one is.
    fastest = lambda v: np.log(logistic(times, v[0], found.intervals["r"][1], v[1]) / counts)
    rise = least_squares(fastest, [50, 2000], x_scale="jac").cost / misfit(best) - 1
    close(rise, student.ppf(0.975, freedom) ** 2 / freedom, rtol=5e-3)


@pytest.mark.parametrize("seen", [[0, 16, 32], [0, 12, 24, 36]])
def test_a_column_with_few_counts_has_few_degrees_of_freedom(seen):
    decay = ji.System(lambda t, y, a: -jnp.array([a["a"], a["b"]]) * y)
    times, noise = np.arange(40) / 4, np.random.default_rng(0).normal(size=(2, 40))
    often, seldom = np.exp(-0.1 * times + 0.02 * noise[0]), np.full(40, np.nan)
    seldom[seen] = np.exp(-0.2 * times + 0.2 * noise[1])[seen]
    data = ji.Series(times, {"y0": often, "y1": seldom})
    unknowns = ["a", "b", "y0", "y1"]
    found = ji.fit(decay, jnp.ones(2), {"a": 0.1, "b": 0.2}, data, unknowns, errors="log")
    line = linregress(times[seen], -np.log(seldom[seen]))
    reach = student.ppf(0.975, len(seen) - 2) * line.stderr
    close(found.intervals["b"], [line.slope - reach, line.slope + reach], atol=1e-4)


def test_a_threshold_that_the_counts_never_reach_lies_above_them():
    times = np.arange(1, 11) / 10
    counts = logistic(times, 0.1) + 0.001 * np.random.default_rng(0).normal(size=10)
    data = ji.Series(times, {"y0": counts})
    with pytest.warns(ji.Doubt, match="h has no effect"):
        found = ji.fit(HARVESTED, jnp.array([0.1]), {"h": 0.6, "p": 0.5}, data, ["h", "y0"])
    assert [group.names for group in found.undetermined] == [("h",)]
    close(found.intervals["h"], [logistic(1.0, 0.1), np.inf], rtol=0.02)


DOSED = ji.System(
    lambda t, y, a: -a["k"] * y, ji.TimedImpulse(lambda a: a["T"], lambda t, y, a: y + a["D"])
)
DOSES = {"k": 0.3, "D": 0.5, "T": 3.1}


def dosed(t, k, D, T):
    return 5 * np.exp(-k * t) + D * sum((t >= n * T) * np.exp(-k * (t - n * T)) for n in (1, 2, 3))


@pytest.mark.slow
def test_the_intervals_where_the_best_period_puts_a_dose_against_an_observation():
    times, counts = np.loadtxt(DATA / "doses.csv", delimiter=",", skiprows=1).T
    found = ji.fit(DOSED, jnp.array([5.0]), DOSES, ji.Series(times, {"y0": counts}), [*DOSES])

    k, D, T = np.ix_(*(np.linspace(*x, 81) for x in [(0.26, 0.36), (0.8, 1.5), (3.0203, 3.1957)]))
    misfit = sum((dosed(t, k, D, T) - x) ** 2 for t, x in zip(times, counts))
    inside = misfit <= misfit.min() * (1 + student.ppf(0.975, 17) ** 2 / 17)
    allowed = D.ravel()[inside.any(axis=(0, 2))]
    close(found.intervals["D"], allowed[[0, -1]], atol=0.015)


def least_on_grid(path, times, counts, ranges, points):
    grid = np.ix_(*(np.linspace(*each, points) for each in ranges))
    return sum((path(t, *grid) - x) ** 2 for t, x in zip(times, counts)).min()


def noisy_harvests(seed, **how):
    """The fit to counts with errors of a seventh of the jump, the least misfit on a grid, and the
    doubts about the search."""
    random = np.random.default_rng(seed)
    times = np.sort(random.uniform(0, 15, 24))
    counts = sawtooth(times, 0.2, 1000, 0.5) + 70 * random.normal(size=24)
    values = {"r": 0.23, "h": 900.0, "p": 0.45}
    problem = SAWTOOTH, jnp.array([600.0]), values, ji.Series(times, {"y0": counts}), [*values]
    with collected_doubts() as doubts:
        found = ji.fit(*problem, intervals=False, **how)
    # Between harvests the path is 600 exp(r t) (1 - p)^n, whatever the threshold.
    assert "h has no effect" in doubts[0]
    ranges = (0.14, 0.28), (850, 1150), (0.38, 0.62)
    least = least_on_grid(sawtooth, times, counts, ranges, 60)
    return found, least, [each for each in doubts if "many minima" in each]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 6, 13])
def test_noisy_counts_among_harvests_reach_the_least_of_their_many_minima(seed):
    found, least, _ = noisy_harvests(seed)
    assert found.residual_sum <= least


@pytest.mark.slow
def test_a_minimum_that_few_starts_reach_is_doubted():
    assert "too few starts reached this fit: 1 of 1" in noisy_harvests(7, starts=1)[2][0]


@pytest.mark.slow
def test_a_poor_minimum_is_doubted_even_if_it_has_lost_its_harvests():
    found, least, doubts = noisy_harvests(0)
    assert doubts or found.residual_sum <= least


@pytest.mark.slow
def test_a_dose_is_not_held_against_an_observation_from_which_the_misfit_falls_away():
    random = np.random.default_rng(33)
    times = np.sort(random.uniform(0, 10, 20))
    counts = dosed(times, 0.3, 1, 3) + 0.25 * random.normal(size=20)
    problem = DOSED, jnp.array([5.0]), DOSES, ji.Series(times, {"y0": counts}), [*DOSES]
    with pytest.warns(ji.Doubt, match="too few starts"):
        found = ji.fit(*problem, intervals=False)
    ranges = (0.26, 0.36), (0.8, 1.5), (2.8, 3.2)
    assert found.residual_sum <= least_on_grid(dosed, times, counts, ranges, 81)


@pytest.mark.slow
def test_a_fit_with_idle_unknowns_does_not_beat_a_closer_one():
    # No harvest happens, but by chance a small one fits better.
    times = np.linspace(0.25, 3, 12)
    counts = 600 * np.exp(0.2 * times) + 10 * np.random.default_rng(23).normal(size=12)
    values, vary = {"r": 0.2, "h": 1050.0, "p": 0.1}, {"r": None, "h": (900, 3e3), "p": (0.01, 0.9)}
    with pytest.warns(ji.Doubt, match="h has no effect"), pytest.warns(match="p rests on a bound"):
        found = ji.fit(SAWTOOTH, jnp.array([600.0]), values, ji.Series(times, {"y0": counts}), vary)
    ranges = (0.19, 0.22), (900, 1150), (0.01, 0.1)
    assert found.residual_sum <= least_on_grid(sawtooth, times, counts, ranges, 60)
