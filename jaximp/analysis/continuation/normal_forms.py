"""Normal form coefficients: the tangents at a branch point, and the criticality of a flip.

The tangents solve the algebraic branching equation. The flip's coefficient is that of the centre
manifold reduction in Kuznetsov, Elements of Applied Bifurcation Theory. Higher derivatives are
central differences of the exact Jacobian.
"""

import numpy as np

from ..differences import finite_difference
from .arclength import Point
from .fixed_points import Family

# The step for a second derivative, and two steps for a third, which must roughly agree.
_DELTA = 1e-5
_FINE = 1e-4
_COARSE = 3e-4
# A smaller cubic coefficient, in scaled coordinates, is noise.
_DEGENERATE = 1e-5


def _jacobians_along(
    family: Family, point: Point, direction: np.ndarray, step: float
) -> dict[float, np.ndarray]:
    """The Jacobian at the point and a step to either side. It is NaN where there is no return."""
    equations = family.equations(len(point.info.y))
    sides = {h: equations(point.x + h * direction) for h in (step, -step)}
    jacobians = {h: side.jacobian if side else np.nan * point.jacobian for h, side in sides.items()}
    return {0: point.jacobian} | jacobians


def crossing_tangents(family: Family, point: Point) -> list[np.ndarray]:
    """The tangents of the two branches through a branch point: the null directions along which
    the second derivative vanishes too."""
    left, _, right = np.linalg.svd(point.jacobian)
    plane = right[-2:]
    changes = (finite_difference(_jacobians_along(family, point, v, _DELTA)) for v in plane)
    form = np.array([left[:, -1] @ change @ plane.T for change in changes])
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
    """A flip's criticality, and the coefficient c of its normal form u -> -u + c u^3. The flip is
    supercritical, and the doubled cycle is born stable, if c is positive."""
    right, left = flip_vectors(point)
    shifted = point.jacobian[:, : family.n]

    def cubic(delta: float) -> float:
        jacobians = _jacobians_along(family, point, np.append(right, 0), delta)
        second, third = (finite_difference(jacobians, order)[:, : family.n] for order in (1, 2))
        inner = np.linalg.pinv(shifted) @ second @ right
        return float(left @ third @ right / 6 - left @ second @ inner / 2)

    fine = cubic(_FINE)
    coefficient = float(fine / np.sum((right * family.size) ** 2))
    resolved = abs(fine - cubic(_COARSE)) < 0.3 * abs(fine)
    if not resolved or abs(fine) < _DEGENERATE:
        return "degenerate", coefficient
    return "supercritical" if fine > 0 else "subcritical", coefficient
