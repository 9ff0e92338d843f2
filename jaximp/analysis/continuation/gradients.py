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
from .bifurcations import Bifurcation, SpecialPoint
from .fixed_points import Family

# Steps in typical sizes, tried in turn until the central differences over one and two steps agree.
_STEPS = (1e-3, 2e-4, 4e-5, 8e-6)
_AGREE = 1e-4
# A parameter unfolds a branch point if this much of its effect lies along the left null vector.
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


def _change(equations: Equations, at: Point, direction: np.ndarray, own: int) -> np.ndarray:
    """The Jacobian's derivative along `direction`. Only the first `own` columns are scaled to order
    one, so the error is judged by those."""
    direction = np.pad(direction, (0, len(at.x) - len(direction)))
    best, least = np.nan * at.jacobian, np.inf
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
        error = np.abs(near - far)[:, :own].max() / (np.abs(near[:, :own]).max() + 1e-3)
        if error < least:
            best, least = finite_difference(jacobians), error
        if error < _AGREE:
            break
    return best if direction.any() else 0 * at.jacobian


def _local(family: Family, kind: str, point: Point) -> np.ndarray:
    n = family.n
    wide, x = family.widened(point.x)
    equations = wide.equations(len(point.info.y))
    if (at := equations(x)) is None:
        return unknown_slopes(family)
    change = lambda direction: _change(equations, at, direction, n + 1)
    if kind == "fold":
        row = np.linalg.svd(at.jacobian[:, :n])[0][:, -1] @ at.jacobian
        return -family.span[0] * row[n + 1 :] / row[n]

    values, right = np.linalg.eig(at.jacobian[:, :n] + np.eye(n))
    goal = {"flip": -1, "neimark-sacker": np.exp(1j * abs(np.angle(values)))}.get(kind, 1)
    complex_only = (kind == "neimark-sacker") & (np.imag(values) <= 0)
    critical = np.argmin(np.where(complex_only, np.inf, abs(values - goal)))
    if np.sum(abs(values - values[critical]) < _REPEATED) > 1:
        return unknown_slopes(family)
    if kind in ("flip", "neimark-sacker"):
        value, v = values[critical], right[:, critical]
        shifted = at.jacobian[:, :n] + (1 - value) * np.eye(n)
        w = np.linalg.svd(shifted)[0][:, -1].conj()
        drift = w @ (change(np.real(v)) + 1j * change(np.imag(v))) / (w @ v)
        return implied_slopes(family, np.vstack([at.jacobian, np.real(drift * np.conj(value))]))

    # Two branches cross for as long as the left null vector stays normal to both tangents.
    left, _, rows = np.linalg.svd(at.jacobian[:, : n + 1])
    regular, w = left[:, :-1].T @ at.jacobian, left[:, -1]
    slopes = implied_slopes(family, np.vstack([regular, *(w @ change(way) for way in rows[-2:])]))
    forcing = at.jacobian[:, n + 1 :]
    sizes = np.where(wide.low[1:] == 0, 1, abs(wide.low[1:]))
    noise = _UNFOLDS * np.linalg.norm(forcing, axis=0) + 100 * family.settings.rtol / sizes
    return np.where(abs(w @ forcing) > noise, np.nan, slopes)
