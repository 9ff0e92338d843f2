"""Verdicts that are easy to get wrong, and searches that must say what they tried."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaximp as ji
from tests.helpers import DATA, HARVESTED, answer, close, name, reference, scipy_return

CASES = DATA / "cases"


@pytest.mark.slow
def test_two_neurons_in_step_are_unstable():
    """SciPy lets one lead by a little, and measures how the lag grows."""
    field = lambda y: [
        1.4 - y[0] + 0.3 * y[4],
        1.4 - y[1] + 0.3 * y[2],
        y[3] - 2 * y[2],
        -2 * y[3],
        y[5] - 2 * y[4],
        -2 * y[5],
    ]
    found = answer("cycle", CASES / "pair.toml")
    y = np.ravel(list(found["after"].values())) - [0, 1e-7, 0, 0, 0, 0]
    lags = []
    for _ in range(25):
        for i in (0, 1):
            wait, y = scipy_return(field, lambda y, i=i: y[i] - 1, y)
            y[i], y[3 + 2 * i] = 0, y[3 + 2 * i] + 4
        lags.append(wait)
    close(found["multipliers"][0], [lags[-1] / lags[-2], 0], atol=1e-5)
    assert found["stable"] is False and lags[-1] > lags[-2]


def test_a_saddle_in_resonance_is_judged_by_the_cycle_beside_it():
    """The flow conserves H, so the return map is known without integrating."""
    level = lambda x, y: (x - np.log(x)) / 2 - (y - np.log(y))
    arrival = lambda value: brentq(lambda y: level(3, y) - value, 1, 9, xtol=1e-15)
    top = arrival(level(1, 1))
    exact = brentq(lambda p: level(3 * (1 - p), 0.7 * top) - level(1, 1), 0.7, 0.95, xtol=1e-15)
    multiplier = (0.7 - 1 / top) / (1 - 1 / top)
    found = answer("threshold", CASES / "mutualism.toml", "--vary", "p")
    close(found["value"], exact, atol=1e-9)
    assert 0 < multiplier < 1 and (found["side"], found["stable"]) == ("below", True)
    assert found["confirmed"] and "warnings" not in found


def test_pulses_out_of_step_with_the_seasons_have_no_cycle():
    found = answer("cycle", CASES / "seasons.toml", "--set", "T=1.96", code=1)
    assert "out of step" in found["message"]
    model = ji.load(CASES / "seasons.toml")
    free = lambda T: ji.find_cycle(
        model.system, jnp.array([0.04, 0]), model.parameters | {"T": T}, throw=False
    )
    assert (name(free(1.96)), name(free(2.0))) == ("no_convergence", "ok")


def test_a_threshold_from_a_rare_start_or_a_parameter_near_zero():
    expected = reference("xiao-dai/holling1")[3]["p_star"]
    rare = answer("threshold", "xiao-dai-holling1", "--vary", "p", "--set", "x=0.001")
    close(rare["value"], expected, atol=1e-8)
    turned = reference("xiao-dai/holling1/delta=0.022")[3]["p_star"]
    for delta, warns in ((0, []), (1e-9, ["hardly moves the gap"])):
        settings = f"--set=delta={delta}", f"--set=p={turned}"
        found = answer("threshold", "xiao-dai-holling1", "--vary=delta", *settings, warns=warns)
        close(found["value"], 0.022, atol=1e-7)


@pytest.mark.slow
def test_a_rare_predator_hides_nothing():
    model, rare = CASES / "leslie.toml", "--set=y=0.001"
    found = [each["state"]["x"] for each in answer("equilibria", model, rare)["equilibria"]]
    # With y = x, (1 - x)(x - m) = a x.
    close(found, [0.1, *sorted(np.roots([1, -0.8, 0.1])), 1], atol=1e-9)

    field = lambda y: np.array(
        [y[0] * ((1 - y[0]) * (y[0] - 0.1) - 0.3 * y[1]), 0.08 * y[1] * (1 - y[1] / y[0])]
    )
    saddle = np.full(2, min(np.roots([1, -0.8, 0.1])))
    top = scipy_return(field, lambda y: y[0] - 0.55, saddle + [1e-9, 0])[1][1]
    back = scipy_return(lambda y: -field(y), lambda y: y[1] - 0.8 * top, saddle + [0, 1e-9])[1]
    close(answer("threshold", model, "--vary", "p", rare)["value"], 1 - back[0] / 0.55, atol=1e-7)

    flags = "--all", rare, "--set=q=0.6", "--set=p=0.7465"
    cycles = answer("cycle", model, *flags, warns="period may be off")["cycles"]
    assert [each["stable"] for each in cycles] == [False, True, False]
    for each in cycles[1:]:
        after = np.ravel(list(each["after"].values()))
        close(0.4 * scipy_return(field, lambda y: y[0] - 0.55, after)[1][1], after[1], rtol=1e-6)


def test_a_jump_onto_the_saddle_itself():
    """The line S + 2x = 20 is invariant, and holds the saddle, at which growth equals dilution."""
    substrate = max(np.roots([0.02, -0.3, 0.2]))
    found = answer("threshold", CASES / "chemostat.toml", "--vary", "b")
    close(found["value"], 1 - (20 - substrate) / 16, atol=1e-9)
    assert (found["side"], found["stable"], found["confirmed"]) == ("below", True, True)


def test_a_start_that_dies_out_is_not_passed_over():
    found = answer("cycle", "xiao-dai-holling1", "--set", "x=0.1", warns="dies out")
    close(found["period"], reference("xiao-dai/holling1/p=0.6")[3]["period"], rtol=1e-7)
    assert "dies out" in found["warnings"][0]
    assert "warnings" not in answer("cycle", "xiao-dai-holling1")


def test_a_thermostat_with_no_dead_band_does_not_slip_through():
    line = "simulate", CASES / "thermostat.toml", "--until=10", "--set=lo=21"
    found = answer(*line, code=1, warns="beyond the threshold of impulse 2")
    assert found["status"] == "grazing" and found["final"]["T"] is None
    assert "if(x < h, on, off)" in found["message"]


@pytest.mark.slow
def test_a_cycle_of_another_order_is_named():
    found = answer("cycle", CASES / "thermostat.toml", code=1)
    period = 2 * np.log(7 / 5) + 2 * np.log(11 / 9)
    assert "--order 2" in found["message"] and f"{period:.9g}" in found["message"]


@pytest.mark.slow
def test_a_branch_goes_on_however_large_its_multiplier():
    model = ji.load(CASES / "measles.toml")
    with pytest.warns(ji.Doubt, match="could not be followed past T"):
        diagram = ji.continue_cycles(model.system, model.start, model.parameters, "T", (1, 4))
    (free,) = (each for each in diagram.branches if abs(each.y[..., 1]).max() < 1e-12)
    assert free.ends == ("range", "range") and free.values[-1] == pytest.approx(4)
    # Without disease S relaxes to 1, and the multiplier is exp of the integral of beta S - m - g.
    decay = np.exp(-0.02 * 4)
    after = 0.5 * (1 - decay) / (1 - 0.5 * decay)
    growth = 1800 * (4 - (1 - after) * (1 - decay) / 0.02) - 100.02 * 4
    close(np.log(np.abs(free.multipliers[-1, 0])), growth, rtol=1e-7)
    assert sum(len(branch.values) for branch in diagram.branches) < 2000


def volterra_arrival(y):
    """From (1.5, y) to x = 3, by the first integral."""
    level = lambda x, y: 0.3 * x - 0.6 * np.log(x) + y - np.log(y)
    return brentq(lambda end: level(3, end) - level(1.5, y), 1e-9, 1, xtol=1e-15)


def test_a_closed_orbit_ends_early():
    model = ji.load(CASES / "volterra.toml")
    fly = lambda y: ji.poincare_map(model.system, y, model.parameters, throw=False, max_steps=1000)
    assert name(fly(jnp.array([1.5, 1.1]))) == "no_impulse"
    close(fly(jnp.array([1.5, 1.5])).y_before[1], volterra_arrival(1.5), rtol=1e-8)


def test_what_only_seems_to_circle_still_fires():
    """A slow spiral, and a rare invader among residents that do circle."""
    field = lambda t, y, a: jnp.array([a[0] * y[0] - y[1], y[0] + a[0] * y[1], a[1] * y[2]])
    system = ji.System(field, ji.Impulse(lambda t, y, a: y @ y - 1.21, lambda t, y, a: y))
    time = lambda rare, *rates: (
        ji.poincare_map(system, jnp.array([1, 0, rare]), jnp.array(rates)).time
    )
    close(time(0, 5e-5, 0), np.log(1.1) / 5e-5, rtol=1e-4)
    close(time(1e-30, 0, 0.05), np.log(np.sqrt(0.21) * 1e30) / 0.05, rtol=1e-6)


@pytest.mark.slow
def test_grazing_among_closed_orbits():
    flags = "--vary=tau=0.05:2", "--max-order=2"
    found = answer("continue", CASES / "volterra.toml", *flags)["bifurcations"]
    assert [(b["kind"], b["status"]) for b in found] == [
        (k, "ok") for k in ("grazing", "flip", "grazing")
    ]
    # The orbit that grazes x = 3 at y = 1 meets x = 1.5 at this height.
    height = lambda y: y - np.log(y) - 1 - (0.45 - 0.6 * np.log(2))
    high = brentq(height, 1, 3, xtol=1e-15)
    # At the flip, the map's slope (1 - 1/(y + tau))/(1 - 1/y) is -1.
    fixed = lambda tau: brentq(lambda y: volterra_arrival(y + tau) - y, high - tau + 1e-9, 1 - 1e-9)
    flip = brentq(lambda tau: 2 - 1 / (fixed(tau) + tau) - 1 / fixed(tau), 0.5, 0.8)
    doubled = brentq(lambda tau: volterra_arrival(1 + tau) + tau - high, 0.63, 0.9)
    close([b["value"] for b in found], [high - 1, flip, doubled], atol=1e-7)


def test_a_search_for_a_threshold_says_what_it_tried():
    found = answer("threshold", "xiao-dai-holling1", "--vary", "p=0:0.5", code=1)
    tried = found["tried"]
    close(sorted(saddle["x"] for saddle in tried["saddles"]), [0.2, 1], atol=1e-9)
    assert "the gap did not close" in [each["reason"] for each in tried["candidates"]]
    assert "not to say that there is none" in found["message"]
    boxed = answer("threshold", "xiao-dai-holling1", "--vary=p", "--box=x=0.3:0.9", code=1)
    assert boxed["tried"]["box"]["x"] == [0.3, 0.9] and not boxed["tried"]["saddles"]


def test_the_scale_can_be_given(tmp_path):
    (tmp_path / "m.toml").write_text('extends = "xiao-dai-holling1"\nscale = { y = 7 }')
    assert answer("equilibria", tmp_path / "m.toml")["box"]["y"] == [0, 700]
    (tmp_path / "m.toml").write_text('extends = "xiao-dai-holling1"\nscale = { y = 0 }')
    assert "[scale] y" in answer("equilibria", tmp_path / "m.toml", code=2)["message"]


def test_no_threshold_found_is_not_shown_as_safe():
    goal = "--maximize=(removed(x) - 0.05)/period", "--vary=h=0.1:0.9"
    found = answer("optimize", DATA / "logistic.toml", *goal)
    assert (
        not found["collapse"] and "No saddle connection was found" in found["collapse_unknown"]["h"]
    )
    assert found["limits"]["h"]["above"]["kind"] == "grazing"


def test_lost_digits_are_warned_of_in_python(recwarn):
    model, start, args, expected = reference("xiao-dai/holling1", shared=False)
    ji.find_cycle(model.system, start, args)
    ji.find_cycle(HARVESTED, jnp.array([0.3]), {"h": 0.6, "p": 0.4})
    assert not recwarn
    with pytest.warns(ji.Doubt, match="period may be off"):
        ji.search_cycle(model.system, start, args | {"p": expected["p_star"] - 1e-6})
    with pytest.warns(ji.Doubt, match="period may be off"):
        ji.find_cycle(HARVESTED, jnp.array([0.3]), {"h": 1 - 1e-6, "p": 0.4})


def test_a_fault_of_the_program_is_not_blamed_on_the_input(monkeypatch):
    monkeypatch.setattr(ji, "search_cycle", lambda *_, **__: np.zeros(2) + np.zeros(3))
    monkeypatch.delenv("JAXIMP_DEBUG", raising=False)
    assert answer("cycle", "pei-wang", code=1)["status"] == "error"


def test_a_name_that_would_replace_a_result_is_refused(tmp_path):
    model = tmp_path / "m.toml"
    text = (DATA / "logistic.toml").read_text().replace("[parameters]", "[parameters]\nperiod = 3")
    model.write_text(text)
    found = answer("optimize", model, "--maximize=removed(x)/period", "--vary=p=0.1:0.9", code=2)
    assert "period is both" in found["message"]
    problem = HARVESTED, jnp.array([0.3]), {"h": 0.6, "p": 0.4}
    with pytest.raises(ValueError, match="'period'"):
        ji.sweep_cycles(*problem, {"p": [0.2]}, states=("period",))
    with pytest.raises(ValueError, match="'a_b'"):
        ji.sweep(lambda row: {"a": {"b": row["x"]}, "a_b": -row["x"]}, {"x": [1.0]})
    renamed = ji.System(
        HARVESTED.field, ji.Impulse(HARVESTED.impulses[0].guard, lambda t, y, a: a["value"] * y)
    )
    goal = lambda cycle, a: (cycle.removed(0) - 0.05) / cycle.period, {"value": (0.1, 0.9)}
    with pytest.raises(ValueError, match="'value'"):
        ji.sweep_optima(renamed, problem[1], {"h": 0.6, "value": 0.5}, {"h": [0.6]}, *goal)


def test_a_rare_population_in_a_total_still_gets_a_fair_box():
    field = lambda t, y, a: y * jnp.array([1 - y[0], 0.5 - y[1]])
    system = ji.System(field, ji.Impulse(lambda t, y, a: y.sum() - 0.9, lambda t, y, a: y / 2))
    found = ji.find_equilibria(system, jnp.array([0.5, 1e-9]))
    close([each.y for each in found], [[0, 0], [0, 0.5], [1, 0], [1, 0.5]], atol=1e-12)
