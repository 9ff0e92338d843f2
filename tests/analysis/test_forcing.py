"""Cycles under forcing, staggered and monitored clocks, switches, counters and relays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import jaximp as ji
from tests.helpers import DATA, answer, close

CASES = DATA / "cases"


def written(folder, text):
    (folder / "model.toml").write_text(text, "utf-8")
    return folder / "model.toml"


def logistic(x, rate, time):
    """The solution of x' = x*(rate - x)."""
    return rate / (1 + (rate / x - 1) * np.exp(-rate * time))


def opening_stock(s):
    """With a season of length s and no threshold. In 1/x the year's map is linear."""
    gain, length = np.exp(0.2 * s), np.exp(s - 1)
    return (1 - gain * length) / (1 - length + length * (gain - 1) / 0.2)


@pytest.mark.slow
def test_a_closed_season_has_a_cycle_with_no_impulse():
    found = answer("cycle", CASES / "closed-season.toml")
    assert (found["order"], found["impulses"], found["stable"]) == (1, [-1], True)
    close([found["after"]["x"][0], opening_stock(0.4)], 0.596527603914, rtol=1e-10)
    close(found["multipliers"][0], [np.exp(1.2 * 0.4 - 1), 0], rtol=1e-9)


@pytest.mark.slow
def test_that_cycle_has_its_derivative_in_the_season_and_runs_in_a_batch():
    field = lambda t, y, s: y * (1 - y - ji.switch(s - jnp.mod(t, 1), 1.2, 0.0))
    system = ji.System(field, period=1)
    stock = lambda s: ji.find_cycle(system, jnp.array([0.5]), s, throw=False).y[0, 0]
    seasons = np.linspace(0.2, 0.6, 9)
    values, slopes = ji.batch(lambda s: jax.jvp(stock, (s,), (1.0,)), unroll=False)(seasons)
    close(values, opening_stock(seasons), rtol=1e-9)
    close(slopes[4], -1.29024855733, rtol=1e-9)


@pytest.mark.slow
def test_continuation_finds_where_sliding_starts():
    found = answer("continue", CASES / "closed-season.toml", "--vary=h=0.1:0.6")
    (point,) = found["bifurcations"]
    assert (point["kind"], point["status"]) == ("sliding", "ok")
    # The threshold first matters when it reaches the stock at the end of the season.
    close(point["value"], logistic(opening_stock(0.4), -0.2, 0.4), rtol=1e-8)
    assert sorted(each["ends"] for each in found["branches"]) == [
        ["range", "sliding"],
        ["sliding", "range"],
    ]


def test_a_sweep_of_cycles_that_slide():
    model = ji.load(CASES / "closed-season.toml")
    table = ji.sweep_cycles(model.system, model.start, model.parameters, {"h": [0.45, 0.5, 0.55]})
    close(table.y0, logistic(table.h.values, 1, 0.6), rtol=1e-9)
    close(table.multiplier, 0, atol=1e-9)


@pytest.mark.slow
def test_the_best_threshold_counts_the_catch_while_sliding():
    def catch(h):
        start = logistic(h, 1, 0.3)
        fishing = brentq(lambda t: logistic(start, -0.2, t) - h, 0, 0.7, xtol=1e-15)
        return 1.2 * (np.log(start / h) - 0.2 * fishing) + (0.7 - fishing) * h * (1 - h)

    best = minimize_scalar(lambda h: -catch(h), bounds=(0.35, 0.6), options={"xatol": 1e-10})
    line = "--maximize=mean(E*x)", "--vary=h=0.2:0.8", "--set=s=0.7"
    found = answer("optimize", CASES / "closed-season.toml", *line)
    close(found["value"], -best.fun, rtol=1e-9)
    close(found["parameters"]["h"], best.x, rtol=1e-6)


@pytest.mark.slow
def test_staggered_dates_make_a_cycle_of_order_two_which_a_running_total_does_not_spoil():
    found = answer("cycle", CASES / "staggered.toml", "--order=2")
    enemies = 1.5 / (1 - 0.9 * np.exp(-1.2))
    eaten = enemies * (1 - np.exp(-0.48) + 0.9 * (np.exp(-0.48) - np.exp(-1.2))) / 0.4
    close([found["multipliers"][0][0], np.exp(3 - eaten) / 2], 0.324714057387, rtol=1e-9)
    close([*found["times"], found["after"]["released"][0]], [0, 1.2, 1.5], rtol=1e-12)
    assert found["stable"] and "warnings" not in found
    assert "--order 2" in answer("cycle", CASES / "staggered.toml", code=1)["message"]


def test_a_seasonal_epidemic_is_continued_once_its_period_is_declared(tmp_path):
    assert (
        "declare its period"
        in answer("continue", CASES / "seasons.toml", "--vary=p=0.3:0.7", code=2)["message"]
    )
    model = written(tmp_path, f"extends = '{CASES / 'seasons.toml'}'\nperiod = 1")
    points = answer("continue", model, "--vary=p=0.3:0.7")["bifurcations"]
    (value,) = [each["value"] for each in points if each["kind"] == "transcritical"]
    close(value, 0.508235128556, rtol=1e-9)
    assert "out of step" in answer("continue", model, "--vary=T=1:3", code=2)["message"]
    assert "--order 2" in answer("cycle", model, "--set=T=1.5", code=1)["message"]


@pytest.mark.slow
def test_a_neuron_locks_to_its_forcing_at_the_phase_and_over_the_range_that_it_should():
    w, period = 5.5, 2 * np.pi / 5.5
    middle, reach = 20 / (1 - np.exp(-period)), 16 / np.hypot(1, w)
    phase = (np.arctan(w) + np.arcsin((middle - 30) / reach)) / w
    drive = 30 + 16 * np.sin(w * phase)
    multiplier = np.exp(-period) * drive / (drive - 20)

    found = answer("cycle", CASES / "driven.toml")
    close([found["period"], found["times"][0]], [period / 100, phase / 100], rtol=1e-8)
    close(found["multipliers"], [[multiplier, 0]], rtol=1e-8)
    fate = answer("attractor", CASES / "driven.toml", "--impulses=400")
    assert (fate["kind"], fate["order"]) == ("cycle", 1)
    close(fate["lyapunov_per_impulse"], np.log(multiplier), rtol=1e-8)
    silent = answer("attractor", CASES / "driven.toml", "--impulses=400", "--set=I=5")
    assert (silent["kind"], silent["order"]) == ("cycle", 0)

    points = answer("continue", CASES / "driven.toml", "--vary=I=26:34")["bifurcations"]
    folds = [each["value"] for each in points if each["kind"] == "fold"]
    close(folds, [middle - reach, middle + reach], rtol=1e-9)


@pytest.mark.slow
def test_a_monitored_stock_with_a_late_first_date(tmp_path):
    model = written(
        tmp_path,
        """state = { x = 0.3 }
        equations = { x = "x*(1 - x)" }
        impulse = [{ every = 0.5, first = 3.2, only_if = "x > 0.62", jump = { x = "x/2" } }]""",
    )
    # It is cut on every third date. In 1/x the map is linear.
    before = (1 - 2 * np.exp(-1.5)) / (1 - np.exp(-1.5))
    found = answer("cycle", model)
    close([found["period"], *found["before"]["x"], *found["times"]], [1.5, before, 0.2], rtol=1e-9)
    close(found["multipliers"], [[2 * np.exp(-1.5), 0]], rtol=1e-8)


def test_a_relay_that_toggles_and_a_total_that_grows_leave_the_cycle_stable():
    jump = lambda t, y, a: jnp.array([y[0] / 2, y[1], 1 - y[2]])
    field = lambda t, y, a: jnp.array([y[0] * (1 - y[0]) * (1 + y[2]), y[0], 0])
    system = ji.System(field, ji.Impulse(lambda t, y, a: y[0] - 0.6, jump))
    start = jnp.array([0.3, 5, 1])
    cycle = ji.find_cycle(system, start, None, 2)
    assert cycle.stable and not cycle.multipliers.any()
    close([cycle.period, cycle.y[0, 1]], 1.5 * np.log([3.5, 0.7 / 0.4]), rtol=1e-9)
    # Halfway between its two values the relay would have a cycle of order 1.
    assert ji.status_name(ji.find_cycle(system, start, None, throw=False).status) != "ok"


@pytest.mark.slow
def test_a_food_chain_in_large_units_with_a_season_and_a_threshold_agrees_with_scipy(tmp_path):
    model = written(
        tmp_path,
        """period = 365
        state = { R = 4e6, N = 2e3, P = 1e-3 }
        [equations]
        R = "(0.02*R*(1 - R/1e7) - 4e-6*R*N)"
        N = "N*(2e-9*R - 0.004 - 2*P - if(mod(t - 100, 365) < 90, 0.006, 0))"
        P = "1e-9*N - 0.01*P"
        [[impulse]]
        every = "365/2"
        first = 30
        jump = { N = "N + 100" }""",
    )
    found = answer("cycle", model, "--order=2")

    def year(y):
        for start, end in zip([30, 100, 190, 212.5], [100, 190, 212.5, 395]):
            harvest = 0.006 * (start == 100)
            field = lambda t, y, harvest=harvest: [
                0.02 * y[0] * (1 - y[0] / 1e7) - 4e-6 * y[0] * y[1],
                y[1] * (2e-9 * y[0] - 0.004 - 2 * y[2] - harvest),
                1e-9 * y[1] - 0.01 * y[2],
            ]
            y = solve_ivp(field, (start, end), y, "DOP853", rtol=1e-13, atol=1e-20).y[:, -1]
            y = y + [0, 100 * (end > 200), 0]
        return y

    y = np.array([values[0] for values in found["after"].values()])
    close(found["times"], [30, 212.5], rtol=1e-12)
    close(year(y), y, rtol=1e-9)
    jacobian = [(year(y + step) - year(y - step)) / (2e-5 * y) for step in 1e-5 * np.diag(y)]
    close(np.hypot(*found["multipliers"][0]), abs(np.linalg.eigvals(jacobian)).max(), rtol=1e-6)


@pytest.mark.slow
def test_sliding_comes_to_rest_at_a_pseudo_equilibrium_which_the_portrait_shows():
    harvest = lambda y: ji.switch(y[0] - 0.5, 0.8 * y[0], 0.0)
    field = lambda t, y, a: jnp.array([y[0] * (1 - y[0] - y[1]) - harvest(y), y[0] / 2 - 2 * y[1]])
    system, start = ji.System(field), jnp.array([0.3, 0.1])
    (rest,) = [each for each in ji.find_equilibria(system, start) if "pseudo" in each.kind]
    assert rest.kind == "stable pseudo-equilibrium"
    close([*rest.y, *rest.eigenvalues.real], [0.5, 0.125, -np.inf, -2], rtol=1e-9)

    ax = ji.plot.phase_portrait(system, start, box=[(0, 1), (-0.5, 1)])
    drawn = {line.get_label(): line.get_xydata() for line in ax.lines}
    close(np.nanmax(abs(drawn["switching line"][:, 0] - 0.5)), 0, atol=1e-12)
    heights = drawn["sliding segment"][:, 1]
    close([np.nanmin(heights), np.nanmax(heights)], [-0.3, 0.5], atol=0.005)


# The clock fires in every sixth period of the forcing, and takes u one step of the logistic map.
SELDOM = """
period = 1
parameters = { r = 2.5 }
state = { x = 0.6666666666666666, u = 0.3 }
equations = { x = "1 + cos(2*pi*t)", u = "-0.1*u" }
[[impulse]]
every = 1
only_if = "x > 6.5"
jump = { x = "0.1*x", u = "r*u*exp(0.6)*(1 - u*exp(0.6))" }
"""


def test_jumps_that_are_few_are_not_mixed_with_the_periods_between_them(tmp_path):
    path, table = written(tmp_path, SELDOM), tmp_path / "states.csv"
    found = answer("attractor", path, "--impulses", "2000", "--out", table)
    assert (found["kind"], found["order"]) == ("cycle", 1)
    close([found["period"], found["lyapunov_per_impulse"]], [6, np.log(0.5)], rtol=1e-8)
    close(list(found["state"].values()), [2 / 3, 0.6], rtol=1e-8)
    close(np.loadtxt(table, delimiter=",", skiprows=1), np.tile([2 / 3, 0.6], (250, 1)), rtol=1e-8)


@pytest.mark.parametrize("keep", [64, 500])
def test_the_exponent_per_impulse_does_not_depend_on_how_many_states_are_kept(tmp_path, keep):
    model = ji.load(written(tmp_path, SELDOM))
    fate = ji.find_attractor(model.system, model.start, {"r": 3.9}, impulses=2000, keep=keep)
    u = [0.3]
    for _ in range(100_000):
        u.append(3.9 * u[-1] * (1 - u[-1]))
    exponent = np.log(abs(3.9 * (1 - 2 * np.array(u)))).mean()
    assert fate.kind == "chaos"
    assert abs(fate.lyapunov_per_impulse - exponent) < 3 * fate.uncertainty_per_impulse < 0.3
    seen = np.asarray(fate.y)[-250:]
    close(seen[1:, 1], 3.9 * seen[:-1, 1] * (1 - seen[:-1, 1]), rtol=1e-7)
    assert np.isnan(fate.y[:-250]).all()
