"""The enclosures that a proof is made of, against NumPy, python-flint's own series, and
fractions."""

from fractions import Fraction

import numpy as np
import pytest
from flint import arb, arb_mat, arb_series, ctx

from jaximp.model.expressions import FUNCTIONS, evaluate
from jaximp.model.parser import parse
from jaximp.proof.arithmetic.balls import ball, bounds, rounded_outwards
from jaximp.proof.arithmetic.expressions import ONE, derivative, variable
from jaximp.proof.arithmetic.multipliers import _largest_root, spectral_radius
from jaximp.proof.arithmetic.taylor import Field, Formulas
from jaximp.proof.result import Undecided
from jaximp.proof.steps import Integrator
from jaximp.proof.translate import exact
from tests.helpers import close

X = variable(0)
FORMULAS = [f"{name}(x/2)" for name in FUNCTIONS if name not in ("atan2", "min", "max")]
FORMULAS += ["atan2(x, -0.3)", "atan2(-x, x^2)", "min(x, 0.6)", "max(x, 0.6)", "mod(7*x, 2)"]
FORMULAS += ["x^-3", "x^0", "x^1.5", "2^x", "x^x", "(-x)^5", "sign(-x)*heaviside(x)*floor(9*x)"]
FORMULAS += ["if(0 < x <= 0.5 or x == 3, x, 1/x)", "if(x != 1 and x >= 0.5, x^2, 3)"]


@pytest.fixture(autouse=True)
def _precision():
    with ctx.workprec(128):
        yield


@pytest.mark.parametrize("text", FORMULAS)
def test_a_formula_and_its_derivative_mean_what_they_do_in_the_solver(text):
    formula, plain = exact(parse(text), {"x": X}), lambda x: evaluate(parse(text), {"x": x}, np)
    for x in np.array([0.37, 0.83]):
        value, slope = Formulas([formula, derivative(formula, 0)]).smooth_at([arb(float(x))])
        close(float(value), plain(x), rtol=1e-13)
        close(float(slope), (plain(x + 1e-6) - plain(x - 1e-6)) / 2e-6, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    "text, series",
    [
        ("exp(u)/(2 + u)", lambda u: u.exp() / (2 + u)),
        ("log(u)*sqrt(u)", lambda u: u.log() * u.sqrt()),
        ("sin(u) - 3*cos(u) + tan(u)", lambda u: u.sin() - 3 * u.cos() + u.tan()),
        ("asin(u) + atan(u)*erf(u)", lambda u: u.asin() + u.atan() * u.erf()),
        ("sinh(u) + cosh(u) + tanh(u)", lambda u: u.exp() + 1 - 2 / ((2 * u).exp() + 1)),
        ("1/u^3 - abs(u - 2)*u/7", lambda u: 1 / (u * u * u) - (2 - u) * u / 7),
    ],
)
def test_the_taylor_coefficients_of_each_function(text, series):
    rate = exact(parse(text), {"u": X * X + X})
    path = Field([ONE, rate], False).path([arb(0.25), arb(0)], 9)
    x = arb_series([0.25, 1], prec=9)
    for ours, theirs in zip(path[1:], series(x * x + x).integral().coeffs()[1:], strict=True):
        assert ours[1, 0].overlaps(theirs) and ours[1, 0].rel_accuracy_bits() > 90


def test_a_step_holds_every_solution_even_at_a_low_order():
    """With four digits the remainder matters. The solution is x / (1 - x t)."""
    random = np.random.default_rng(0)
    for centre, radius in zip(random.uniform(-2, 2, 30), 10 ** random.uniform(-12, -1, 30)):
        box = arb(float(centre), float(radius))
        step = Integrator([X * X], [arb(1)], 4).step([box], arb(10), arb(1e-6))
        for x in map(ball, bounds(box)):
            for s in step.length, step.length / 4:
                assert x * s < 1 and step.state(s)[0].contains(x / (1 - x * s))
                assert step.jacobian(s)[0, 0].contains(1 / (1 - x * s) ** 2)


SINGULAR = ["1/x", "x/x", "log(x)", "sqrt(x)", "x^1.5", "sin(1/x)", "abs(x)", "x + sign(x)"]
SINGULAR += ["heaviside(x)", "floor(x) - (floor(x) + 1)^2", "if(x > 0, 2, 1) - if(x > 0, 0.5, 0)"]


@pytest.mark.parametrize("text", SINGULAR)
def test_no_formula_is_smooth_across_its_singularity(text):
    formula = exact(parse(text), {"x": X})
    with pytest.raises(Undecided):
        Formulas([formula, derivative(formula, 0)]).smooth_at([arb(0.1, 0.2)])


def test_the_largest_multiplier_by_both_routes():
    random = np.random.default_rng(1)
    for n in (1, 2, 2, 3, 3, 4, 6):
        matrix = random.normal(size=(n, n))
        balls, expected = arb_mat(matrix.tolist()), abs(np.linalg.eigvals(matrix)).max()
        for found in spectral_radius(balls), _largest_root(balls.charpoly().coeffs()):
            close(rounded_outwards(found), [expected] * 2, rtol=1e-12)
    error = arb(0, 1e-20)
    jordan = spectral_radius(arb_mat([[0.5 + error, 1], [error, 0.5]]))
    assert jordan.contains(0.5 + arb(1e-20).sqrt()) and jordan.contains(0.5) and jordan.rad() < 1e-4


def test_bounds_are_rounded_outwards_as_floats_and_as_text():
    random = np.random.default_rng(2)
    for x in random.normal(size=300) * 10.0 ** random.integers(-320, 300, 300):
        for value in Fraction(x), Fraction(repr(float(x))):
            low, high = rounded_outwards(ball(value))
            assert max(Fraction(low), Fraction(repr(low))) <= value
            assert min(Fraction(high), Fraction(repr(high))) >= value
            assert high - low <= 4 * np.spacing(abs(x))
