"""Derivatives, integrals, roots and maxima, each close to the precision of a double."""

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq, minimize

COMPLEX_STEP = 1e-30


def jacobian(field, x, y):
    """Of a planar field, by the complex step, which subtracts nothing and so loses no digits."""
    columns = field(x + COMPLEX_STEP * 1j, y), field(x, y + COMPLEX_STEP * 1j)
    return np.imag(columns).T / COMPLEX_STEP


def derivative(f, x, step):
    """By the five-point central difference."""
    return (8 * (f(x + step) - f(x - step)) - (f(x + 2 * step) - f(x - 2 * step))) / (12 * step)


def gradient(f, x, step):
    return np.array([derivative(lambda s, e=e: f(x + s * e), 0, step) for e in np.eye(len(x))])


def integral(f, low, high):
    return quad(f, low, high, epsabs=1e-13, epsrel=1e-13)[0]


def root(f, low, high):
    return brentq(f, low, high, xtol=1e-13)


def argmax(f, guess, step=1e-3):
    """An interior maximum of a smooth function of a vector."""
    search = minimize(lambda x: -f(x), guess, method="Nelder-Mead", options={"xatol": 1e-4})
    # Values alone place a maximum to half their digits. Newton's method on the gradient does more.
    x = search.x
    hessian = gradient(lambda x: gradient(f, x, step), x, step)
    for _ in range(3):
        x = x - np.linalg.solve(hessian, gradient(f, x, step))
    return x
