"""Finite differences, against the derivatives of polynomials and of the exponential."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaximp.analysis.continuation.arclength import Point
from jaximp.analysis.continuation.gradients import _jacobian_derivative
from jaximp.analysis.differences import finite_difference
from tests.helpers import close


@pytest.mark.parametrize("points", [2, 3, 4, 5])
def test_a_stencil_is_exact_for_a_polynomial_of_lower_degree(points):
    random = np.random.default_rng(points)
    polynomial = np.polynomial.Polynomial(random.normal(size=points))
    samples = {offset: polynomial(offset) for offset in random.uniform(-1, 1, points)}
    for order in range(1, points):
        close(finite_difference(samples, order), polynomial.deriv(order)(0), rtol=1e-9)


def test_a_lost_side_leaves_a_one_sided_difference_and_two_leave_none():
    h = 1e-3
    close(finite_difference({0: 1.0, h: np.exp(h), -h: np.exp(-h)}), np.sinh(h) / h, rtol=1e-12)
    close(finite_difference({0: 1.0, h: np.exp(h), -h: None}), np.expm1(h) / h, rtol=1e-12)
    assert np.isnan(finite_difference({0: [1.0, 2.0], h: None, -h: None})).tolist() == [True, True]


def test_what_does_not_change_has_a_slope_of_exactly_zero():
    assert finite_difference(dict.fromkeys([1e-6, -1e-6, 2e-6, -2e-6], 1e9 / 3)) == 0


def test_a_jacobian_that_no_step_resolves_has_no_derivative():
    info = SimpleNamespace(fired=[True])

    def derivative(entry):
        equations = lambda x: Point(x, x, np.array([[entry(x[0])]]), info)
        return _jacobian_derivative(equations, equations(np.zeros(1)), np.ones(1), 1)

    close(derivative(np.exp), [[1]], rtol=1e-10)
    assert np.isnan(derivative(np.cbrt)).all()
