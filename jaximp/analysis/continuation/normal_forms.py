"""Normal form coefficients: the tangents at a branch point, and the criticality of a flip.

The tangents solve the algebraic branching equation. The flip's coefficient is that of the centre
manifold reduction in Kuznetsov, Elements of Applied Bifurcation Theory. Higher derivatives are
central differences of the exact Jacobian.
"""

import numpy as np

from .arclength import Point
from .fixed_points import Family

# The step for a second derivative, and two steps for a third, which must roughly agree.
_DELTA = 1e-5
_FINE = 1e-4
_COARSE = 3e-4
# A smaller cubic coefficient, in scaled coordinates, is noise.
_DEGENERATE = 1e-5


def _jacobians_beside(family: Family, point: Point, direction: np.ndarray) -> list[np.ndarray]:
    sides = [family.equations(len(point.info.y))(point.x + sign * direction) for sign in (1, -1)]
    return [np.full_like(point.jacobian, np.nan) if s is None else s.jacobian for s in sides]


def crossing_tangents(family: Family, point: Point) -> list[np.ndarray]:
    """The tangents of the two branches through a branch point: the null directions along which
    the second derivative vanishes too."""
    left, _, right = np.linalg.svd(point.jacobian)
    plane = right[-2:]
    changes = (np.subtract(*_jacobians_beside(family, point, _DELTA * v)) for v in plane)
    form = np.array([left[:, -1] @ change @ plane.T / (2 * _DELTA) for change in changes])
    if not np.isfinite(form).all():
        return []
    (low, high), axes = np.linalg.eigh((form + form.T) / 2)
    if not low < 0 < high:
        return []
    weights = np.sqrt(np.array([high, -low]) / (high - low))
    return [axes @ (weights * [1, sign]) @ plane for sign in (1, -1)]


def flip_vectors(point: Point) -> tuple[np.ndarray, np.ndarray]:
    """The right and left eigenvectors of the multiplier -1, with inner product 1."""
    n = len(point.residual)
    left, _, right = np.linalg.svd(point.jacobian[:, :n] + 2 * np.eye(n))
    return right[-1], left[:, -1] / (left[:, -1] @ right[-1])


def flip_criticality(family: Family, point: Point) -> tuple[str, float]:
    """From the coefficient c of the normal form u -> -u + c u^3, which is positive if the doubled
    cycle is born stable."""
    right, left = flip_vectors(point)
    shifted = point.jacobian[:, : family.n]

    def cubic(delta: float) -> float:
        sides = _jacobians_beside(family, point, delta * np.append(right, 0))
        ahead, behind = (side[:, : family.n] for side in sides)
        second = (ahead - behind) / (2 * delta)
        third = (ahead - 2 * shifted + behind) / delta**2
        inner = np.linalg.pinv(shifted) @ second @ right
        return float(left @ third @ right / 6 - left @ second @ inner / 2)

    fine = cubic(_FINE)
    coefficient = float(fine / np.sum((right * family.size) ** 2))
    resolved = abs(fine - cubic(_COARSE)) < 0.3 * abs(fine)
    if not resolved or abs(fine) < _DEGENERATE:
        return "degenerate", coefficient
    return "supercritical" if fine > 0 else "subcritical", coefficient
