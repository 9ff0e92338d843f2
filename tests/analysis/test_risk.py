"""Random paths. Expected values are closed forms, or solve the backward Kolmogorov equation."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from jax.extend.random import threefry_2x32
from scipy.stats import norm

import jaximp as ji
from jaximp.analysis.risk.ensemble import outcome_of, pose
from jaximp.analysis.risk.sample import with_step
from jaximp.analysis.risk.survey import surveyed
from jaximp.core.chance.streams import threefry
from jaximp.parallel import rows
from tests.helpers import DATA, answer, close, command, hitting, name, within_errors

STOCK = DATA / "cases" / "noisy.toml"
LOST = "--collapse=x <= 0.05"
YIELD = "--report=removed(x)"
GROWTH = ji.System(lambda t, y, a: a["r"] * y, noise=lambda t, y, a: a["s"] * y)
ONE = jnp.array([1.0])


def halved(t, y, args):
    return y[0] <= 0.5


def never(t, y, args):
    return y[0] <= -1e300


def stock_with(tmp_path, text):
    path = tmp_path / "stock.toml"
    path.write_text(f"extends = '{STOCK}'\n{text}")
    return path


def test_the_generator_is_threefry():
    key, count = np.uint32([7, 2**31 + 5]), np.uint32([3, 2**32 - 1])
    assert list(threefry(jnp.asarray(key), jnp.asarray(count))) == list(threefry_2x32(key, count))


@pytest.mark.parametrize(("size", "time"), [(1, 1), (1e7, 365)])
def test_a_falling_stock_and_its_time_to_collapse_in_any_units(size, time):
    close(hitting(np.log(2), 0.32, 0.6, 2), 0.196610, atol=1e-6)
    args = {"r": 0.5 / time, "s": 0.6 / np.sqrt(time), "low": size / 2}
    found = ji.risk(GROWTH, size * ONE, args, 2 * time, is_low, paths=200_000)
    within_errors(found.probability, 0.196610, found.probability_error)
    early = 1 - found.survival(np.array([0.3 * time]))[0]
    within_errors(early, hitting(np.log(2), 0.32, 0.6, 0.3), found.probability_error)


def is_low(t, y, args):
    return y[0] <= args["low"]


@pytest.mark.slow
def test_a_harvested_stock_on_any_number_of_cores(monkeypatch):
    line = "risk", STOCK, "--until=100", LOST, YIELD
    found = answer(*line, "--paths=50000")
    within_errors(found["probability"], 0.096684, found["probability_error"])
    taken = found["reports"]["removed(x)"]
    within_errors(taken["mean"], 7.06944, taken["error"])
    assert found["bias"] <= found["probability_error"]
    # Each harvest is made on the threshold itself.
    close(taken["quantiles"]["0.5"] / 0.4, round(taken["quantiles"]["0.5"] / 0.4), atol=1e-9)
    same = answer(*line, "--seed=5")
    monkeypatch.setattr(rows, "core_count", lambda: 1)
    assert answer(*line, "--seed=5") == same != answer(*line, "--seed=6")


@pytest.mark.slow
def test_an_uncertain_threshold(tmp_path):
    model = stock_with(
        tmp_path, "parameters = { p = 0.6, sigma = 0 }\nuncertain.m = 'normal(0.25, 0.05)'"
    )
    found = answer("risk", model, "--until=2000", LOST)
    within_errors(found["probability"], norm.sf(1.4), found["probability_error"])
    assert found["step"] is None
    answer("equilibria", model, warns=r"no draws from \[noise\] and \[uncertain\]")


def test_a_random_harvest(tmp_path):
    model = stock_with(tmp_path, "parameters.sigma = 0\nrandom.p = 'uniform(0.5, 0.8)'")
    count = answer("risk", model, "--until=5000", LOST, "--report=impulses")["reports"]["impulses"]
    within_errors(count["mean"], 6, count["error"])


def test_with_no_noise_the_path_is_the_deterministic_one_and_the_risk_has_a_bound():
    # The time from 0.6 to 0.8, and from 0.4, by partial fractions.
    primitive = lambda x: -np.log(x) / 0.2 - np.log(1 - x) / 0.8 + np.log(x - 0.2) / 0.16
    dates = primitive(0.8) - primitive(0.6) + (primitive(0.8) - primitive(0.4)) * np.arange(40)
    line = "risk", STOCK, "--until=100", LOST, YIELD, "--set=sigma=0", "--discount=0.05"
    found = answer(*line)
    taken = found["reports"]["removed(x)"]["mean"]
    close(taken, 0.4 * np.exp(-0.05 * dates[dates < 100]).sum(), rtol=1e-9)
    assert found["probability"] == 0 < found["probability_error"]
    close(found["interval"][1], 1 - 0.025**1e-4, rtol=1e-9)
    assert "The chance is below 0.00037" in command(*line)[1]


@pytest.mark.slow
def test_the_best_harvest_at_a_risk_and_one_that_cannot_be_had():
    goal = "--maximize=removed(x) - 0.2*impulses", "--until=100", LOST, "--risk=0.02"
    found = answer("optimize", STOCK, *goal, "--vary=p=0.05:0.9")
    within_errors(found["parameters"]["p"], 0.40959, found["parameter_errors"]["p"])
    within_errors(found["value"], 3.30991, found["value_error"])
    within_errors(found["probability"], 0.02, 1.3 * found["probability_error"])
    assert found["active"] == ["risk"] and found["parameter_errors"]["p"] < 0.005
    too_high = "--vary=p=0.6:0.9", "--order=2"
    found = answer("optimize", STOCK, *goal, *too_high, code=1, warns="no effect with --risk")
    assert found["status"] == "infeasible"


def test_a_start_drawn_beyond_a_numeric_collapse_has_collapsed():
    still, level = ji.System(lambda t, y, a: 0 * y), lambda t, y, a: y[0] - 0.5
    start = {"y0": ji.Distribution("normal", 1.0, 0.5)}
    found = ji.risk(still, ONE, None, 1.0, level, uncertain=start, paths=4000)
    within_errors(found.probability, norm.cdf(-1), found.probability_error)


@pytest.mark.slow
def test_a_season_a_clock_and_an_integral_with_demographic_noise(tmp_path):
    # Both means follow linear equations.
    model = tmp_path / "seasons.toml"
    model.write_text("""
        state = { N = 4e6, P = 50 }
        parameters = { c = 0.3 }
        equations = { N = "if(mod(t, 365) < 100, -0.003, 0.002)*N", P = "0.2 - 0.01*P" }
        noise = { N = "0.01*N", P = "0.7*sqrt(P)" }
        random = { c = "uniform(0.1, 0.3)" }
        impulse = [{ every = 365, first = 200, jump = { N = "(1 - c)*N" } }]
    """)
    asked = "--report=N", "--report=total(P)", "--report=P", "--report=impulses"
    found = answer("risk", model, "--until=730", "--collapse=P < -1e-9", *asked)
    exact = [4e6 * 0.64 * np.exp(0.46), 20 * 730 - 3000 * np.expm1(-7.3), 20 + 30 * np.exp(-7.3)]
    for report, value in zip(found["reports"].values(), exact):
        within_errors(report["mean"], value, report["error"])
    assert (found["probability"], found["reports"]["impulses"]["mean"]) == (0, 2)


def test_a_control_term_with_shared_noise_and_a_threshold_on_two_states():
    path = diffrax.UnsafeBrownianPath((2,), jax.random.key(0))
    noise = diffrax.ControlTerm(lambda t, y, a: jnp.array([[0.5, 0], [0.3, 0.4]]), path)
    drift = diffrax.ODETerm(lambda t, y, a: jnp.array([0.3, 0.1]))
    system, sunk = ji.System(diffrax.MultiTerm(drift, noise)), lambda t, y, a: y.sum() <= 1
    gap = {"gap": lambda path, a: (path.y[0] - path.y[1] - 0.2 * path.time) ** 2 - 0.2 * path.time}
    found = ji.risk(system, jnp.ones(2), None, 3, sunk, report=gap, paths=50_000)
    within_errors(found.probability, hitting(1, 0.4, np.sqrt(0.8), 3), found.probability_error)
    # A martingale, stopped.
    within_errors(found.reports["gap"].mean, 0, found.reports["gap"].error)


def test_correlated_uncertain_values_with_a_start_among_them():
    uncertain = {"r": ji.Distribution("normal", 0.1, 0.2), "y0": ("lognormal", 1, 0.3)}
    last = {"log": lambda path, a: jnp.log(path.y[0])}
    how = {"uncertain": uncertain, "correlation": {"r": {"y0": -0.5}}, "report": last}
    logs = ji.risk(GROWTH, ONE, {"r": 0.0, "s": 0.0}, 2, never, **how).reports["log"]
    within_errors(logs.mean, 0.2, logs.error)
    close(logs.values.var(), 0.16 + 0.09 - 0.12, rtol=4 * np.sqrt(2e-4))


@pytest.mark.slow
def test_paths_that_fail_are_counted_and_widen_the_interval():
    # x' = r x^2 from 1 blows up by time 1 if r > 1.
    system = ji.System(lambda t, y, a: a["r"] * y**2)
    problem = system, ONE, {"r": 0.5}, 1, halved
    how = {"uncertain": {"r": ("uniform", 0, 1.25)}, "paths": 1000}
    with pytest.warns(ji.Doubt, match="paths ended early"):
        found = ji.risk(*problem, **how, throw=False)
    within_errors(sum(found.failures.values()), 200, np.sqrt(160))
    assert name(found) != "ok" and found.interval[1] > 0.15


def test_a_fan_has_the_quantiles_of_its_distribution():
    found = ji.simulate_paths(GROWTH, ONE, {"r": 0.5, "s": 0.6}, 2, samples=4)
    for share in (0.05, 0.5, 0.95):
        exact = 0.32 * found.t + 0.6 * np.sqrt(found.t) * norm.ppf(share)
        close(np.log(found.quantiles[share][:, 0]), exact, atol=0.07)


def test_a_sweep_shares_its_random_numbers_whatever_its_chunks(tmp_path):
    line = "sweep", STOCK, "--of=risk", "--over=p=0.5,0.5001,0.6", "--until=100", LOST, YIELD
    tables = []
    for chunk in (1, 3):
        answer(*line, f"--chunk={chunk}", "--paths=4000", f"--out={tmp_path / f'{chunk}.nc'}")
        tables.append(xarray.load_dataset(tmp_path / f"{chunk}.nc"))
    xarray.testing.assert_equal(*tables)
    chance, error = tables[0].probability.values, tables[0].probability_error.values
    within_errors(chance[0], 0.096684, error[0])
    assert chance[2] > 0.3 and abs(chance[1] - chance[0]) < error[0]
    assert answer(*line, "--paths=4000", "--seed=1", f"--out={tmp_path / '1.nc'}", code=2)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("noise.z = '1'", (), "unknown state 'z'"),
        ("uncertain.m = 'gamma(1, 2)'", (), "expected one of normal"),
        ("uncertain.m = 'normal(1, -2)'", (), "no negative spread"),
        ("random.x = 'uniform(0, 1)'", (), "unknown parameter 'x'"),
        ("random.p = 'uniform(1, 2)'\nimpulse = [{ every = 'p', jump.x = 1 }]", (), "random waits"),
        ("", ("--report=lowest(x)",), "belongs to a cycle"),
        ("", ("--step=0",), "A step of 0"),
    ],
)
def test_mistakes_are_named(tmp_path, text, flags, message):
    line = "risk", stock_with(tmp_path, text), "--until=1", LOST, *flags
    assert message in answer(*line, code=2)["message"]


@pytest.mark.parametrize("spread", [0.6, 0.0])
def test_paths_lower_for_cuda_with_no_call_to_the_host(spread):
    how = {"uncertain": {"r": ("normal", 0.5, 0.1)}}
    ensemble = pose(GROWTH, ONE, {"r": 0.5, "s": spread}, [2.0], halved, [], 0, None, how)
    ensemble = with_step(surveyed(ensemble)[0], 0.1)
    paths = jax.jit(jax.vmap(lambda number: outcome_of(ensemble, (number, {}))))
    text = (
        paths.trace(np.arange(512, dtype=np.uint32)).lower(lowering_platforms=("cuda",)).as_text()
    )
    assert "while" in text and "callback" not in text


@pytest.mark.slow
def test_a_relay_with_conditions_on_its_thresholds_and_a_jump_that_goes_nowhere(tmp_path):
    # Either way across takes 0.5 on average, with a variance of 1/32.
    model = tmp_path / "relay.toml"
    model.write_text("""
        state = { x = 0.5, way = 1 }
        parameters = { turn = -1 }
        equations = { x = "2*way", way = 0 }
        noise = { x = 0.5 }
        impulse = [
            { when = "x >= 1", only_if = "way > 0", jump = { way = "turn" } },
            { when = "x <= 0", only_if = "way < 0", jump = { way = 1 } },
        ]
    """)
    line = "risk", model, "--until=20", "--collapse=x <= -9", "--report=impulses"
    count = answer(*line)["reports"]["impulses"]
    # A renewal process: its mean is (t - first wait)/wait + (1 + variance/wait^2)/2.
    within_errors(count["mean"], (20 - 0.25) / 0.5 + (1 + 0.125) / 2, count["error"])
    stuck = answer(*line, "--set=turn=1", "--paths=100", code=1, warns="100 of 100 paths ended")
    assert stuck["status"] == "zeno"


@pytest.mark.slow
def test_a_sweep_of_risks_is_the_same_on_a_dask_cluster():
    from distributed import Client

    problem = GROWTH, ONE, {"r": 0.5, "s": 0.6}, {"s": [0.0, 0.4, 0.6]}, 2, halved
    with Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        there = ji.sweep_risk(*problem, executor=client.get_executor(), chunk=1)
    xarray.testing.assert_equal(there, ji.sweep_risk(*problem))
    within_errors(there.probability[2], 0.196610, there.probability_error[2])


@pytest.mark.slow
def test_a_short_storm_in_the_noise_is_not_stepped_over():
    storm = lambda t, y, a: jnp.where((t > 20) & (t < 20.25), 2.0, 0.0) * y
    found = ji.risk(ji.System(lambda t, y, a: 0 * y, noise=storm), ONE, None, 50, halved)
    within_errors(found.probability, hitting(np.log(2), -2, 2, 0.25), found.probability_error)


@pytest.mark.slow
def test_a_short_storm_of_additive_noise_can_take_a_stock_below_zero():
    storm = lambda t, y, a: jnp.where((t > 20) & (t < 20.01), 10.0, 0.0) + 0 * y
    calm = ji.System(lambda t, y, a: 0 * y, noise=storm)
    found = ji.risk(calm, ONE, None, 50, lambda t, y, a: y[0] <= -0.5, paths=4000)
    within_errors(found.probability, hitting(1.5, 0, 10, 0.01), found.probability_error)


@pytest.mark.slow
def test_the_time_to_a_certain_collapse_sets_the_step():
    # With so little noise, the mean time is that of the plain decay to within 1e-5.
    decay = ji.System(lambda t, y, a: -0.5 * y, noise=lambda t, y, a: 1e-4 + 0 * y)
    time = ji.risk(decay, ONE, None, 50, lambda t, y, a: y[0] <= 0.1, paths=2000).time_to_collapse
    close(time.mean, 2 * np.log(10), rtol=2e-4)
    assert time.bias < 1e-4 * time.mean


@pytest.mark.slow
@pytest.mark.parametrize(
    "strength",
    [
        lambda t: jnp.where((t % 1 > 0.3) & (t % 1 < 0.4), 1.0, 0.0),
        lambda t: jnp.exp(-(((t - 3.73) / 0.01) ** 2) / 2) / (0.01 * np.pi**0.5) ** 0.5,
    ],
    ids=["seasons", "a smooth pulse"],
)
def test_noise_that_comes_in_bursts_with_a_total_variance_of_one(strength):
    system = ji.System(lambda t, y, a: 0 * y, noise=lambda t, y, a: strength(t) * y)
    found = ji.risk(system, ONE, None, 10, halved, paths=4000)
    within_errors(found.probability, hitting(np.log(2), -0.5, 1, 1), found.probability_error)


@pytest.mark.parametrize(
    "is_open", [lambda t: t < 1e-3, lambda t: t > 9.999], ids=["first", "last"]
)
def test_a_burst_at_either_end_of_the_time_sets_the_pace(is_open):
    noise = lambda t, y, a: jnp.where(is_open(t), 30.0, 0.0) * y
    system = ji.System(lambda t, y, a: 0 * y, noise=noise)
    _, pace = surveyed(pose(system, ONE, None, [10.0], halved, [], 0, None, {}))
    close(pace, 1 / 1e-3, rtol=1e-6)


def test_the_longest_step_holds_for_noisy_paths():
    args = {"r": 0.5, "s": 0.6}
    assert ji.risk(GROWTH, ONE, args, 2, halved, paths=100, max_step_size=0.002).step <= 0.002
