"""The expression compiler, against Python's own arithmetic and against arbitrary text."""

import math
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaximp import Doubt, ModelError
from jaximp.model.expressions import check, constant, evaluate
from jaximp.model.parser import parse

SCOPE = {"x": np.float64(1.5), "lambda": np.float64(0.5), "e": np.float64(4), "τ": np.float64(2)}
quick = settings(max_examples=400, derandomize=True, database=None, deadline=None)


def value(text, truth=False):
    with np.errstate(all="ignore"):
        return evaluate(check(parse(text), SCOPE, truth=truth), SCOPE, np)


@pytest.mark.parametrize(
    "text, expected",
    [
        ("-x^2", -2.25),
        ("2^3**2", 512),
        ("2^-1", 0.5),
        ("1 + 2*x^2", 5.5),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("e*lambda*τ", 4),
        ("ln(exp(2)) + log10(100)", 4),
        ("min(x, 1) + max(-x, 0)", 1),
        ("1e-1 + .5 + 2.", 2.6),
        ("2·x² − 3×x⁻¹", 2.5),
        ("cos(pi)", -1),
        ("(-2)^3", -8),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


def test_conditions():
    assert value("1 < x ≤ 2 and (e > 5 or τ == 2)", truth=True) and not value(
        "1 < x < 1.2", truth=True
    )


formulas = st.recursive(
    st.sampled_from(["x", "2.0", "0.25", "3.0"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", "-", "*", " / ", "**"]), inner).map("".join),
        st.tuples(st.sampled_from(["(", "-(", "sin(", "abs("]), inner).map(
            lambda p: "".join(p) + ")"
        ),
        inner.map(lambda text: "-" + text),
    ),
    max_leaves=8,
)


@quick
@given(formulas)
def test_precedence_is_pythons(text):
    with np.errstate(all="ignore"):
        typed = text.replace("2.0", "two").replace("0.25", "quarter").replace("3.0", "three")
        numbers = dict(zip(("x", "two", "quarter", "three"), np.array([1.5, 2, 0.25, 3])))
        expected = eval(typed, {"sin": np.sin}, numbers)
    np.testing.assert_allclose(value(text.replace("**", "^")), expected, rtol=1e-9)


WATCH = []
sys.addaudithook(lambda event, _: WATCH[-1].append(event) if WATCH else None)
fragments = [
    "__import__",
    "eval",
    "exec",
    "open",
    "os",
    ".",
    "system",
    "(",
    ")",
    "[",
    "]",
    "'",
    '"',
    "x",
    "lambda",
    ":",
    ",",
    "1",
    "^",
    "**",
    "-",
    "<",
    "and",
    ";",
    "\\",
    "\n",
    "@",
    "=",
    "²",
    "exp",
]


@quick
@given(
    st.one_of(st.text(max_size=40), st.lists(st.sampled_from(fragments), max_size=14).map("".join))
)
def test_any_text_gives_a_number_or_a_model_error_and_runs_nothing(text):
    WATCH.append([])
    try:
        assert np.asarray(value(text)).dtype == float
    except ModelError as error:
        assert str(error)
    finally:
        events = WATCH.pop()
    assert not [
        event
        for event in events
        if event.split(".")[0] in ("exec", "compile", "open", "os", "subprocess")
    ]


@pytest.mark.parametrize(
    "text", ["(" * 5000 + "x" + ")" * 5000, "-" * 5000 + "x", "x^" * 5000 + "x", "x+" * 20000 + "x"]
)
def test_limits_are_refusals(text):
    with pytest.raises(ModelError, match="Split it up"):
        parse(text)


def test_long_sums_and_deep_nests_within_the_limits_work():
    assert value("+".join(["x"] * 5000)) == 7500 and value("(" * 55 + "x" + ")" * 55) == 1.5


def test_constants():
    assert (constant("1/3"), constant(2), constant("−2·pi")) == (1 / 3, 2.0, -2 * math.pi)
    for bad in ("1/0", "9^9^9", math.inf, "nan", 10**400):
        with pytest.raises(ModelError, match="not finite"):
            constant(bad)


def test_a_raised_decimal_point_is_doubted():
    with pytest.warns(Doubt, match="'1·5' is read as a product"):
        assert constant("1·5") == 5
    assert [constant(text) for text in ("2·10³", "2·10^3", "2 · 3", "2^2·3")] == [2e3, 2e3, 6, 12]
