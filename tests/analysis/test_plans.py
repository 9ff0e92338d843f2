"""The best plan over a finite horizon, against closed forms and SciPy."""

import csv

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import expit, logit

import jaximp as ji
from tests.helpers import DATA, HARVESTED, answer, close

DOSES = [DATA / "cases" / "doses.toml", "--minimize=u1^2 + u2^2 + u3^2", "--until=10"]
DOSES += [f"--vary={name}{i}=0:{top}" for name, top in (("t", 10), ("u", 3)) for i in (1, 2, 3)]
YEARLY = """
state = { x = 0.1 }
parameters = { u = 0.2 }
equations = { x = "0.5*x*(1 - x)" }
impulse = [{ every = 1, jump = { x = "(1 - u)*x" } }]
"""
grown = lambda x, growth: expit(logit(x) + growth)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "m.toml").write_text(text)
        return tmp_path / "m.toml"

    return save


def equal_doses(ceiling):
    """Each dose comes as the stock reaches the ceiling, which it does for a fourth time at 10."""
    wait = (10 - 2 * logit(ceiling)) / 3
    return 2 * logit(ceiling) + wait * np.arange(3), np.log(ceiling / grown(ceiling, -wait / 2))


def test_the_least_doses_that_keep_a_pest_below_a_ceiling():
    found = answer("optimize", *DOSES, "--require=highest(x) <= 0.7")
    dates, dose = equal_doses(0.7)
    close([found["value"], 3 * dose**2], 1.2309249325, rtol=1e-9)
    close(list(found["parameters"].values()), [*dates, dose, dose, dose], rtol=1e-6)
    price = 3 * (equal_doses(0.7 - 1e-6)[1] ** 2 - equal_doses(0.7 + 1e-6)[1] ** 2) / 2e-6
    close(found["shadow_prices"]["highest(x) <= 0.7"], price, rtol=1e-5)
    assert found["residual"] < 1e-5 and found["kind"] == "boundary"


@pytest.mark.slow
def test_a_bound_on_the_total_puts_every_dose_at_the_start():
    found = answer("optimize", *DOSES, "--require=total(x) <= 3")
    start = np.expm1(1.5) / np.expm1(5)
    close([found["value"], np.log(0.5 / start) ** 2 / 3], 3.1060704, rtol=2e-8)
    close([found["parameters"][f"t{i}"] for i in (1, 2, 3)], 0, atol=1e-9)


@pytest.mark.slow
def test_a_risk_with_no_source_of_chance_asks_for_a_plan():
    found = answer("optimize", *DOSES, "--risk=0.05", "--collapse=x > 0.7")
    close(found["value"], 1.2309249325, rtol=1e-7)
    assert (found["probability"], found["active"]) == (0, ["risk"]) and found["residual"] < 1e-5


def test_a_harvest_for_each_of_200_years(saved, tmp_path):
    line = saved(YEARLY), "--maximize=removed(x)", "--vary=u=0:1", "--each=u", "--until=200"
    found = answer("optimize", *line, "--discount=0.02", "--out", tmp_path / "plan.csv")
    close(found["value"], 5.5986655636, rtol=1e-9)
    x, left = 0.1, []
    for share in found["parameters"]["u"]:
        left.append(x := (1 - share) * grown(x, 0.5))
    close(left, [*grown(0.1, 0.5 * np.arange(1, 4)), *[0.41812896] * 196, 0], atol=2e-5)
    rows = list(csv.reader((tmp_path / "plan.csv").read_text().splitlines()))
    close(np.array(rows[1:], float).T, [np.arange(1, 201), found["parameters"]["u"]], rtol=1e-12)


@pytest.mark.slow
def test_a_floor_along_the_whole_path_binds_at_every_harvest(saved):
    line = saved(YEARLY), "--maximize=removed(x)", "--vary=u=0:1", "--each=u", "--until=30"
    found = answer("optimize", *line, "--set=x=0.6", "--require=lowest(x) >= 0.55")
    close(found["value"], grown(0.6, 0.5) + 29 * grown(0.55, 0.5) - 30 * 0.55, rtol=1e-8)


@pytest.mark.slow
def test_the_number_of_harvests_is_chosen_and_the_last_falls_at_the_end():
    """With its level and its size free, a harvest can come at any time."""

    def best_of(count):
        def loss(z):
            waits, x, total = 8 * np.exp(z[:count]) / np.exp(z[:count]).sum(), 0.3, 0
            for wait, left in zip(waits, [*expit(z[count:]), 0.01]):
                before = grown(x, wait)
                x = left * before
                total += before - x - 0.05
            return -total

        return -minimize(loss, np.zeros(2 * count - 1), tol=1e-9).fun

    profit = lambda path, args: path.removed(0) - 0.05 * path.impulses
    problem = HARVESTED, [0.3], {"h": 0.6, "p": 0.4}, profit, {"h": (0.35, 0.99), "p": (0.05, 0.99)}
    found = ji.optimize_path(*problem, 8, each=["h", "p"])
    values = [best_of(count) for count in range(2, 7)]
    close([found.value, found.simulated], max(values), rtol=1e-7)
    assert len(found.parameters["p"]) == 2 + np.argmax(values) == len(found.parameters["h"]) - 1
    assert "very end" in found.message


@pytest.mark.slow
def test_a_peak_inside_a_flight_and_one_at_a_switch_are_lowered_together(saved):
    """The growth rate is 1 before s, then -1 for a unit of time, and then cos(t)."""
    rate = "if(t < s, 1, if(t < s + 1, -1, cos(t)))"
    model = f'state = {{ x = 0 }}\nparameters = {{ s = 0.1 }}\nequations = {{ x = "{rate}" }}'
    line = "optimize", saved(model), "--until=9", "--vary=s=0:0.5"
    found = answer(*line, "--maximize=s", "--require=highest(x) <= 0.2")
    close(found["value"], 0.2, rtol=1e-8)
    found = answer(*line[:3], "--vary=s=1:3", "--maximize=s", "--require=highest(x) <= 2.5")
    close(found["value"], brentq(lambda s: s - np.sin(s + 1) - 2.5, 1, 3), rtol=1e-8)


@pytest.mark.slow
def test_dates_that_meet_are_an_optimum_at_a_kink(saved):
    """Pulses of 1 decay at the rate 1, and each is rewarded for the level to which it leads."""
    pulse = 'jump = { x = "x + 1", gain = "gain + x - (t - 2)^2" }'
    model = "state = { x = 0, gain = 0 }\nparameters = { a = 1, b = 3 }\n"
    model += 'equations = { x = "-x", gain = "0" }\n'
    path = saved(model + f'impulse = [{{ at = ["a", "b"], {pulse} }}]')
    found = answer("optimize", path, "--maximize=gain", "--vary=a=0:4", "--vary=b=0:4", "--until=5")
    close([found["value"], *found["parameters"].values()], [1, 2, 2], atol=1e-5)


def test_a_start_at_a_minimum_is_not_taken_for_the_maximum():
    cull = ji.TimedImpulse(1.0, lambda t, y, a: y + a["u"] ** 2 - a["u"] ** 4)
    problem = ji.System(lambda t, y, a: 0 * y, cull), [1.0], {"u": 0.0}, lambda path, a: path.y[0]
    found = ji.optimize_path(*problem, {"u": (-2, 2)}, 3, each="u", starts=1)
    close([found.value, *abs(found.parameters["u"])], [1.75, *[0.5**0.5] * 3], rtol=1e-6)
    needs = [lambda path, a: path.y[0] - 2]
    found = ji.optimize_path(*problem, {"u": (-2, 2)}, 3, require=needs, throw=False)
    assert found.status == ji.Status.infeasible and "there may be one" in found.message


@pytest.mark.slow
def test_a_plan_follows_the_records_and_a_start_that_it_varies(saved, tmp_path):
    """The drug decays at the rate in the table, and each recorded dose is scaled by its own u."""
    (tmp_path / "d.csv").write_text("t,dose,k\n0,1,1\n1,2,0.5\n2,4,0.25\n")
    model = """
    data = "d.csv"
    state = { x = "x0" }
    parameters = { k = 1, u = 1, x0 = 0 }
    input = { k = "hold" }
    equations = { x = "-k*x" }
    impulse = [{ rows = "dose", jump = { x = "x + u*dose" } }]
    """
    line = saved(model), "--maximize=total(x) + x0/10", "--require=highest(x) <= 3", "--until=3"
    found = answer("optimize", *line, "--vary=u=0:5", "--vary=x0=0:1", "--each=u")
    lost = -np.expm1(-np.array([1, 0.5, 0.25]))
    close(found["value"], 3 * lost @ [1, 2, 4] + 0.1, rtol=1e-8)
    close(found["parameters"]["u"], [2, 3 * lost[0] / 2, 3 * lost[1] / 4], rtol=1e-6)


@pytest.mark.slow
def test_optax_trains_a_network_that_sets_the_harvest():
    """The best of all policies leaves the same stock each time, which the network can come near."""
    network = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, jax.nn.sigmoid, key=jax.random.key(0))
    cull = ji.TimedImpulse(1.0, lambda t, y, a: (1 - a["net"](y)) * y)
    problem = ji.System(lambda t, y, a: y * (1 - y), cull), [0.5], {"net": network}
    gain = lambda path, args: path.removed(0) + path.y[0] - 10 * (path.y[0] - expit(-0.5)) ** 2
    with jax.numpy_dtype_promotion("standard"):
        found = ji.optimize_path(
            *problem, gain, {"net": None}, 10, optimizer=optax.adam(0.05), steps=200
        )
    growth = -minimize_scalar(lambda x: x - grown(x, 1), bounds=(0, 1)).fun
    close(found.value, grown(0.5, 1) + 9 * growth, rtol=1e-6)
    close(1 - found.parameters["net"](jnp.array([expit(0.5)])), np.exp(-0.5), rtol=2e-3)


@pytest.mark.parametrize(
    "flags, words",
    [
        (["--each=u"], "--each is for a plan"),
        (["--each=u", "--until=3", "--require=u <= 0.5"], "Add it up in a state"),
        (["--until=3", "--require=period >= 1"], "a plan has none"),
        (["--until=-1"], "positive, finite time"),
    ],
)
def test_what_cannot_be_planned_is_refused(saved, flags, words):
    line = "optimize", saved(YEARLY), "--maximize=removed(x)", "--vary=u=0:1", *flags
    assert words in answer(*line, code=2)["message"]


def test_a_date_cannot_have_a_value_for_each_firing():
    assert (
        "list one parameter for each" in answer("optimize", *DOSES, "--each=t1", code=2)["message"]
    )


@pytest.mark.slow
def test_a_bound_on_the_number_of_firings_is_met_at_the_edge_and_has_no_price():
    """A pest doubles in each unit of time, and is halved at h. It fires at log2(h), and then
    yearly."""
    spray = ji.Impulse(lambda t, y, a: y[0] - a["h"], lambda t, y, a: y / 2)
    problem = ji.System(lambda t, y, a: np.log(2) * y, spray), [1.0], {"h": 2.0}
    few = {"few": lambda path, a: 4 - path.impulses}
    found = ji.optimize_path(
        *problem, lambda path, a: a["h"], {"h": (1.1, 64.2)}, 10, require=few, minimize=True
    )
    close(found.value, 64, rtol=1e-7)
    assert np.isnan(found.active["few"])
