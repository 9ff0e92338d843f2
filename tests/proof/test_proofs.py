"""Theorems against closed forms in 60 decimal digits, and against SciPy's stored values."""

import decimal
import importlib.util
from decimal import Decimal as D

import numpy as np
import pytest

import jaximp as ji
from tests.helpers import DATA, REFERENCE, answer, close, command, quick

CATALOG = """xiao-dai/holling1/p=0.6 xiao-dai/holling2/p=0.6 xiao-dai/holling3/p=0.05
xiao-dai/ivlev/p=0.6 ma/fig3 zhang/q1=0.25,u0=0.465 huang-song/set1/beta=0.5
huang-song/set2/beta=0.6 pei-wang/fig4-caption pei-wang/fig5-caption pei-wang/fig6-q=36,tau=0.1
pei-wang/below-q*"""
PI = D("3.14159265358979323846264338327950288419716939937510582097494")
# Once in each unit of time, x goes to x^2 + c. The fold is at c = 1/4, and the flip at -3/4.
QUADRATIC = """state = { x = 0.1 }
parameters = { c = 0.1 }
equations = { x = "0" }
impulse = [{ every = 1, jump = { x = "x^2 + c" } }]"""
# x = sin(t) from each reset. The second impulse would fire near its peak.
SWING = """state = { x = 0, v = 1 }
parameters = { h = 2 }
equations = { x = "v", v = "-x" }
impulse = [
  { when = "x <= -0.5", jump = { x = "0", v = "1" } },
  { when = "x >= h", jump = { v = "v/2" } },
]"""


@pytest.fixture(autouse=True)
def _many_digits():
    with decimal.localcontext(prec=60):
        yield


@pytest.fixture
def model(tmp_path):
    def load(text, **values):
        (tmp_path / "m.toml").write_text(text)
        return ji.load(tmp_path / "m.toml").with_values(values)

    return load


def guess(before, after, period, time=0.0, impulse=0, stable=True):
    """A cycle of one's own making, so that the proof is tried where the search would refuse."""
    before, after = np.atleast_2d(before) * 1.0, np.atleast_2d(after) * 1.0
    times, impulses = np.full(len(after), time), np.full(len(after), impulse)
    rest = np.float64(period), np.zeros(0, complex), np.bool_(stable), ji.Status.ok
    return ji.Cycle(after, before, times, impulses, *rest)


def holds(enclosure, exact, width=1e-10):
    """The bounds hold both as floats and as printed."""
    low, high = enclosure
    assert max(D(low), D(repr(low))) <= exact <= min(D(high), D(repr(high)))
    assert high - low <= width * max(1, abs(float(exact)))


def refused(proof, reason):
    assert not proof.proved and reason in proof.reason, proof
    assert (proof.stable, proof.period, proof.multiplier, proof.theorem) == (None,) * 4


@pytest.mark.parametrize("name", quick(CATALOG.split(), "pei-wang"))
def test_the_cycles_of_the_catalog(name):
    case = REFERENCE[name]
    known, given = case["values"], ji.load(case["model"])
    values = case["parameters"] | dict(zip(given.states, case.get("start", ())))
    proof = ji.prove_cycle(given.with_values(values), order=len(known["post"]))
    assert proof.proved and proof.stable and f"of order {len(known['post'])} " in proof.theorem
    close(proof.period, [known["period"]] * 2, rtol=1e-9)
    close(proof.multiplier, [abs(known["multiplier"])] * 2, atol=2e-9)


def test_an_unstable_cycle_and_the_command(tmp_path):
    found = answer("cycle", "pei-wang", "--set", "q=17", "--all", "--prove")["cycles"]
    proofs = [each["proof"] for each in found]
    assert proofs and all(each["proved"] and each["stable"] is False for each in proofs)
    # With no enemy the pest is logistic, and rises from 0.36 to 0.6.
    (free,) = (each for each in proofs if each["after"]["y"][0] <= 0)
    holds(free["period"], (D(8) / 3).ln())
    assert "it is unstable" in free["theorem"] and "other parameter values" in free["theorem"]


def test_a_harvest_at_a_threshold():
    proof = answer("cycle", DATA / "logistic.toml", "--prove")["proof"]
    assert proof["proved"] and proof["stable"] and proof["reason"] is None
    holds(proof["period"], (D(8) / 3).ln())
    holds(proof["after"]["x"], D("0.36"))
    holds(proof["multiplier"], D(0))
    assert D(proof["box"]["x"][0]) < D("0.36") < D(proof["box"]["x"][1])


def test_a_pulsed_harvest(model):
    text = """state = { x = 0.3 }
    equations = { x = "x*(1 - x)/2" }
    impulse = [{ every = 3, first = 0.7, jump = { x = "0.6*x" } }]"""
    proof, decay = ji.prove_cycle(model(text)), D("-1.5").exp()
    holds(proof.after["x"], (D("0.6") - decay) / (1 - decay))
    holds(proof.multiplier, decay / D("0.6"))
    holds(proof.period, D(3))


def test_three_states_with_complex_multipliers(model):
    text = """state = { s = 1, u = 0, v = 0 }
    equations = { s = "s", u = "-u - pi/log(2)/2*v", v = "pi/log(2)/2*u - v" }
    impulse = [{ when = "s >= 2", jump = { s = "s/2", u = "u + 1" } }]"""
    # A quarter turn and a halving: u + iv = 1/(1 - i/2).
    proof = ji.prove_cycle(model(text), guess([2, -0.2, 0.4], [1, 0.8, 0.4], np.log(2)))
    for name, exact in {"s": 1, "u": "0.8", "v": "0.4"}.items():
        holds(proof.after[name], D(exact))
    holds(proof.multiplier, D("0.5"))


def test_a_threshold_that_locks_to_the_forcing(model):
    text = """period = 1
    state = { x = 0 }
    equations = { x = "1" }
    impulse = [{ when = "x >= 1 + sin(2*pi*t)/20", jump = { x = "0" } }]"""
    proof = ji.prove_cycle(model(text), guess([1], [0], 1, time=0.5))
    assert proof.box["t"][0] < D("0.5") < proof.box["t"][1]
    holds(proof.multiplier, 1 / (1 + PI / 10))
    other = ji.prove_cycle(model(text), guess([1], [0], 1, stable=False))
    assert other.stable is False
    holds(other.multiplier, 1 / (1 - PI / 10))


@pytest.mark.parametrize(
    "forcing, is_periodic",
    [
        ("cos(w*t)", True),
        ("1 - 2*sin(w*t/2)^2", True),
        ("cos(w*t) + 1e-30*sin(w*t/2)", False),
        ("cos(w*t) + 1e-30*t", False),
        ("cos(1.41421356237309504880168872*t)", False),
    ],
)
def test_forcing_must_repeat_exactly(model, forcing, is_periodic):
    text = f"""period = "2*pi/w"
    state = {{ x = 0 }}
    parameters = {{ w = "sqrt(2)" }}
    equations = {{ x = "{forcing} - x" }}"""
    proof = ji.prove_cycle(model(text), guess([1 / 3], [1 / 3], np.pi * 2**0.5, impulse=-1))
    if is_periodic:
        holds(proof.after["x"], D(1) / 3)
        holds(proof.multiplier, (-PI * D(2).sqrt()).exp())
    else:
        refused(proof, "not seen to repeat")


@pytest.mark.slow
def test_an_oscillation_with_no_impulse(model):
    text = """state = { x = 0.5, y = 0 }
    define = { g = "(1 - x^2 - y^2)/10" }
    equations = { x = "g*x - y", y = "g*y + x" }"""
    proof = ji.prove_cycle(model(text))
    holds(proof.period, 2 * PI)
    holds(proof.multiplier, (-2 * PI / 5).exp())


def test_a_relay_that_lands_on_its_threshold_and_a_counter(model):
    text = """state = { T = 20, on = 1, used = 0 }
    equations = { T = "(10 - T)/2 + 8*on", on = "0", used = "on" }
    impulse = [
      { when = "T >= 21", only_if = "on == 1", jump = { on = "1 - on" } },
      { when = "T <= 19", jump = { on = "1" } },
    ]"""
    heating, cooling = 2 * (D(7) / 5).ln(), 2 * (D(11) / 9).ln()
    states = [[21, 0, float(heating)], [19, 1, 0]]
    cycle = guess([[21, 1, float(heating)], [19, 0, 0]], states, float(heating + cooling))
    proof = ji.prove_cycle(model(text), cycle)
    holds(proof.period, heating + cooling)
    holds(proof.after["used"], heating)
    assert proof.stable and list(proof.box) == ["T"] and "on = 0" in proof.theorem


def test_dates_that_coincide_a_date_that_is_passed_and_a_cascade(model):
    text = """state = { x = 1 }
    parameters = { T = "0.1*pi" }
    equations = { x = "-x/T" }
    impulse = [
      { every = "3*T", jump = { x = "x + 1" } },
      { every = "T", only_if = "x < 0.1", jump = { x = "2*x" } },
      { when = "x >= 2", after_jump = true, jump = { x = "x - 1.2" } },
    ]"""
    # x goes to 2 (x e^-3 + 1) - 1.2, and is above 0.1 on the two dates between.
    exact = D("0.8") / (1 - 2 * D(-3).exp())
    cycle = guess([float(exact) * np.exp(-3)], [float(exact)], 0.3 * np.pi)
    proof = ji.prove_cycle(model(text), cycle)
    holds(proof.after["x"], exact)
    holds(proof.multiplier, 2 * D(-3).exp())
    assert "just after the impulses 1, 2, 3 have fired" in proof.theorem


@pytest.mark.parametrize("how", ["bare", "quoted", "set", "extended", "formula"])
def test_a_number_is_the_decimal_that_was_typed(model, tmp_path, how):
    """No float tells these two apart, and only the first has a cycle, at 1/2 - 1e-9."""
    for c, exists in ("0.249999999999999999", True), ("0.250000000000000001", False):
        (tmp_path / "base.toml").write_text(QUADRATIC.replace("c = 0.1", f"c = {c}"))
        texts = {
            "bare": QUADRATIC.replace("c = 0.1", f"c = {c}"),
            "quoted": QUADRATIC.replace("c = 0.1", f'c = "{c}*3/3"'),
            "extended": 'extends = "base.toml"',
            "formula": QUADRATIC.replace("parameters = { c = 0.1", f"define = {{ c = {c}"),
        }
        given = model(QUADRATIC, c=c) if how == "set" else model(texts[how])
        proof = ji.prove_cycle(given, guess([0.5 - 1e-9], [0.5 - 1e-9], 1))
        assert proof.proved == exists
        if exists:
            holds(proof.after["x"], D("0.499999999"))
            holds(proof.multiplier, D("0.999999998"))


@pytest.mark.parametrize("c", ["0.25", "0.25 + 1e-12", "0.25 + 1e-40"])
def test_a_cycle_at_its_fold_or_just_past_it_is_not_proved(model, c):
    assert not ji.prove_cycle(model(QUADRATIC, c=c), guess([0.499999], [0.499999], 1)).proved


def test_a_multiplier_on_the_unit_circle_is_not_proved(model):
    refused(ji.prove_cycle(model(QUADRATIC, c=-0.75), guess([-0.5], [-0.5], 1)), "unit circle")
    family = model(QUADRATIC.replace("x^2 + c", "x + 0*c"))
    refused(ji.prove_cycle(family, guess([0.3], [0.3], 1)), "multiplier is 1")


def test_a_cycle_gone_round_twice_is_not_of_order_two(model):
    swinging = QUADRATIC.replace('x = "0"', 'x = "0", s = "1"').replace("x = 0.1", "x = 0.1, s = 0")
    swinging = swinging.replace("every = 1, jump = {", 'when = "s >= 1", jump = { s = "0",')
    twice = guess([[0.25, 1]] * 2, [[0.25, 0]] * 2, 2)
    refused(ji.prove_cycle(model(swinging, c=0.1875), twice), "of order 1")


def test_a_box_must_hold_the_cycle_and_no_other(model):
    given, cycle = model(QUADRATIC, c=0.1875), guess([0.25], [0.25], 1)
    proof = ji.prove_cycle(given, cycle, box={"x": (0.1, 0.4)})
    assert proof.box == {"x": (D("0.1"), D("0.4"))}
    holds(proof.after["x"], D("0.25"))
    # The other fixed point is 0.75.
    for side in (0.2500001, 0.3), (0.25, 0.3), (0.2, 0.8):
        refused(ji.prove_cycle(given, cycle, box={"x": side}), "given box")
    missed = answer("cycle", DATA / "logistic.toml", "--prove", "--box", "x=0.37:0.38")
    assert missed["status"] == "ok" and missed["proof"]["proved"] is False


@pytest.mark.parametrize("h", ["1", "1 - 1e-6", "1 - 1e-14", "1 - 1e-40"])
def test_a_path_that_touches_a_guard_between_steps_is_not_proved(model, h):
    cycle = guess([-0.5, -(0.75**0.5)], [0, 1], 7 * np.pi / 6)
    assert not ji.prove_cycle(model(SWING, h=h), cycle).proved


def test_a_path_that_just_misses_a_guard_is_proved(model):
    cycle = guess([-0.5, -(0.75**0.5)], [0, 1], 7 * np.pi / 6)
    holds(ji.prove_cycle(model(SWING, h="1 + 1e-12"), cycle).period, 7 * PI / 6)


@pytest.mark.parametrize(
    "old, new, reason",
    [
        ('v = "-x"', 'v = "-x + 1e-30*abs(x - 0.9)"', "switch"),
        ('v = "-x"', 'v = "-x + 1e-30*if(x > 0.999999, 1, 0)"', "switch"),
        ('v = "-x"', 'v = "-x + 1e-60/(x - 0.9)"', "not smooth"),
        ('v = "1" }', 'v = "1 + 1e-30*floor(2*x)" }', "switch"),
        ('-0.5", ', '-0.5", only_if = "v < -sqrt(3)/2 + 1e-200", ', "only_if"),
    ],
)
def test_what_is_not_smooth_is_not_proved_however_small(model, old, new, reason):
    cycle = guess([-0.5, -(0.75**0.5) - 1e-13], [0, 1], 7 * np.pi / 6)
    refused(ji.prove_cycle(model(SWING.replace(old, new)), cycle), reason)


def test_a_switch_that_the_cycle_never_meets_does_no_harm(model):
    text = SWING.replace('v = "-x"', 'v = "if(x > 2, log(x - 2), -max(x, -3))"')
    cycle = guess([-0.5, -(0.75**0.5)], [0, 1], 7 * np.pi / 6)
    holds(ji.prove_cycle(model(text), cycle).period, 7 * PI / 6)


def test_two_switches_whose_slopes_cancel_are_still_seen(model):
    net = "if(x > 0.26, 0.0202, 0.0001) - if(x > 0.26, 0.0102, 0.0001)"
    # There are fixed points at 0.25 and near 0.27.
    text, cycle = QUADRATIC.replace("+ c", f"+ c + ({net})"), guess([0.25], [0.25], 1)
    refused(ji.prove_cycle(model(text, c=0.1875), cycle, box={"x": (0.24, 0.29)}), "switch")
    text = SWING.replace("x >= h", "x >= if(v > 0.1, 5, 0.6) - if(v > 0.1, 0, 0.1)")
    assert not ji.prove_cycle(
        model(text), guess([-0.5, -(0.75**0.5)], [0, 1], 7 * np.pi / 6)
    ).proved


@pytest.mark.slow
def test_an_impulse_at_the_very_peak_is_not_overlooked(model):
    text = """state = { x = 2, y = 0.1 }
    equations = { x = "y", y = "(1 - x^2)*y - x" }
    [[impulse]]
    when = "y <= 0"
    only_if = "0.3000000000000000001 > 0.3"
    jump = { x = "x + 1e-7" }"""
    refused(ji.prove_cycle(model(text), order=0), "should have none")


def test_xppaut_and_underflow_round_no_number(model, tmp_path):
    a = "0.3000000000000000001"
    lines = f"par a={a}", f"number b={a}", "init x=1", "x'=-x"
    jump = "global -1 x-0.5 {x=1+1e10*(a-0.3)+1e10*(b-0.3)}"
    (tmp_path / "m.ode").write_text("\n".join([*lines, jump, "done"]))
    proof = ji.prove_cycle(ji.load(tmp_path / "m.ode"), guess([0.5], [1], np.log(2)))
    holds(proof.after["x"], D("1.000000002"))
    text = QUADRATIC.replace("c = 0.1", "c = 1e-400").replace("+ c", "+ if(c > 0, 0.1875, 0)")
    holds(ji.prove_cycle(model(text), guess([0.25], [0.25], 1)).after["x"], D("0.25"))


def test_a_computed_cycle_that_disagrees_gets_a_warning(model):
    with pytest.warns(ji.Doubt, match="wrong digits"):
        proof = ji.prove_cycle(model(QUADRATIC, c=0.1875), guess([0.2500004], [0.2500004], 1))
    holds(proof.after["x"], D("0.25"))


def test_with_no_cycle_the_command_says_not_proved():
    found = answer("cycle", DATA / "logistic.toml", "--prove", "--set", "h=1.5", code=1)
    assert found["status"] != "ok" and found["proof"]["proved"] is False


def test_bad_input_and_a_missing_library(monkeypatch):
    given = ji.load(DATA / "logistic.toml")
    with pytest.raises(TypeError, match="model file"):
        ji.prove_cycle(given.system)
    with pytest.raises(ValueError, match="unknown state"):
        ji.prove_cycle(given, box={"p": (0, 1)})
    with pytest.raises(ValueError, match="of this model"):
        ji.prove_cycle(given, guess([1, 1], [1, 1], 1))
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda x, *a: x != "flint" and find(x, *a) or None
    )
    code, _, err = command("cycle", DATA / "logistic.toml", "--prove")
    assert code == 2 and "python-flint" in err
