"""How a bifurcation moves with the other parameters, by the implicit function theorem.

A multiplier's gradient needs second derivatives of the map. Since mixed derivatives commute, all
that is needed is the derivative of the exact Jacobian along one eigenvector, which is taken by
finite differences.
"""

import dataclasses

import numpy as np

from ...core.status import is_ok
from ..differences import finite_difference
from .arclength import Equations, Point
from .bifurcations import OF_A_COMPLEX_PAIR, Bifurcation, SpecialPoint
from .fixed_points import Family

# Steps in typical sizes, tried in turn until the central differences over one and two steps agree
# to `_AGREE`. Failing that the best is used, unless even it is off by `_USELESS`.
_STEPS = (1e-3, 2e-4, 4e-5, 8e-6)
_AGREE = 1e-4
_USELESS = 0.03
# A parameter breaks a crossing of branches (an imperfect bifurcation) if this part of its column of
# the Jacobian lies along the left null vector. The derivative in it is then NaN.
_UNFOLDS = 1e-5
# Multipliers this near count as one repeated multiplier, whose eigenvectors are not determined.
_REPEATED = 1e-6


def with_gradient(family: Family, special: SpecialPoint) -> Bifurcation:
    found = special.bifurcation
    if not is_ok(found.status):
        return found
    with np.errstate(all="ignore"):
        slopes = special.slopes() if special.slopes else _local(family, found.kind, special.point)
    return dataclasses.replace(found, gradient=dict(zip(family.others, slopes.tolist())))


def unknown_slopes(family: Family) -> np.ndarray:
    return np.full(len(family.others), np.nan)


def implied_slopes(family: Family, rows: np.ndarray) -> np.ndarray:
    """The varied parameter's derivatives in the others. `rows` is the Jacobian of equations that
    determine that parameter and the states."""
    if not np.isfinite(rows[:, : family.n + 1]).all():
        return unknown_slopes(family)
    rows = rows / np.maximum(np.abs(rows[:, : family.n + 1]).max(axis=1, keepdims=True), 1e-4)
    last = np.linalg.pinv(rows[:, : family.n + 1], 1e-13)[-1]
    return -family.span[0] * (last @ rows[:, family.n + 1 :])


def _jacobian_derivative(
    equations: Equations, at: Point, direction: np.ndarray, scaled: int
) -> np.ndarray:
    """The Jacobian's derivative along `direction`, or NaN if no step resolves it. Only the first
    `scaled` columns are of order one, so the error is judged by those."""
    direction = np.pad(direction, (0, len(at.x) - len(direction)))
    best, least = np.nan * at.jacobian, _USELESS
    for step in _STEPS if direction.any() else ():
        sides = {k * step: equations(at.x + k * step * direction) for k in (1, -1, 2, -2)}
        jacobians = {
            offset: side.jacobian
            for offset, side in sides.items()
            if side and np.array_equal(side.info.fired, at.info.fired)
        }
        if len(jacobians) < len(sides):
            continue
        near, far = (
            finite_difference({h: jacobians[h], -h: jacobians[-h]}) for h in (step, 2 * step)
        )
        error = np.abs(near - far)[:, :scaled].max() / (np.abs(near[:, :scaled]).max() + 1e-3)
        if error < least:
            best, least = finite_difference(jacobians), error
        if error < _AGREE:
            break
    return best if direction.any() else 0 * at.jacobian


def _local(family: Family, kind: str, point: Point) -> np.ndarray:
    """The gradient of a fold, flip, complex pair or branch point, from its defining
    equations. The Jacobian in `at` is that of `P(x) - x`, in the states and then the parameters."""
    n = family.n
    wide, x = family.widened(point.x)
    equations = wide.equations(len(point.info.y))
    if (at := equations(x)) is None:
        return unknown_slopes(family)
    along = lambda direction: _jacobian_derivative(equations, at, direction, n + 1)
    if kind == "fold":
        # The left null vector eliminates the states' change from the linearised equations.
        row = np.linalg.svd(at.jacobian[:, :n])[0][:, -1] @ at.jacobian
        return -family.span[0] * row[n + 1 :] / row[n]

    values, right = np.linalg.eig(at.jacobian[:, :n] + np.eye(n))
    is_complex = kind in OF_A_COMPLEX_PAIR
    goal = np.exp(1j * abs(np.angle(values))) if is_complex else -1 if kind == "flip" else 1
    complex_only = is_complex & (np.imag(values) <= 0)
    critical = np.argmin(np.where(complex_only, np.inf, abs(values - goal)))
    if np.sum(abs(values - values[critical]) < _REPEATED) > 1:
        return unknown_slopes(family)
    if is_complex or kind == "flip":
        value, v = values[critical], right[:, critical]
        shifted = at.jacobian[:, :n] + (1 - value) * np.eye(n)
        w = np.linalg.svd(shifted)[0][:, -1].conj()
        # To first order an eigenvalue changes by `w dJ v / (w v)`. Its modulus must stay 1.
        multiplier_gradient = w @ (along(np.real(v)) + 1j * along(np.imag(v))) / (w @ v)
        modulus_gradient = np.real(multiplier_gradient * np.conj(value))
        return implied_slopes(family, np.vstack([at.jacobian, modulus_gradient]))

    # Two branches cross for as long as the left null vector stays normal to both tangents.
    u, _, vt = np.linalg.svd(at.jacobian[:, : n + 1])
    regular, w = u[:, :-1].T @ at.jacobian, u[:, -1]
    slopes = implied_slopes(family, np.vstack([regular, *(w @ along(way) for way in vt[-2:])]))
    in_others = at.jacobian[:, n + 1 :]
    sizes = np.where(wide.low[1:] == 0, 1, abs(wide.low[1:]))
    noise = _UNFOLDS * np.linalg.norm(in_others, axis=0) + 100 * family.settings.rtol / sizes
    return np.where(abs(w @ in_others) > noise, np.nan, slopes)
