"""Bifurcation points on a branch of cycles: their test functions, and solving for them."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from ...core.status import Status
from .arclength import Point, correct, differenced
from .fixed_points import Family, Legs


@dataclasses.dataclass(frozen=True)
class Bifurcation:
    """A special point of a branch.

    Attributes:
        kind: `"fold"`, `"flip"`, `"transcritical"`, `"pitchfork"`, `"neimark-sacker"`,
            `"grazing"`, `"homoclinic"` or `"heteroclinic"`.
        value: that of the parameter.
        order: that of the branch on which it lies.
        y: the states after the cycle's jumps.
        bracket: the values of the parameter between which it was detected.
        status: `ok` if it was solved for; otherwise `value` is only an estimate in the bracket.
        criticality: for a flip `"supercritical"`, `"subcritical"` or `"degenerate"`.
        coefficient: for a flip, the cubic coefficient of its normal form.
    """

    kind: str
    value: float
    order: int
    y: Float[np.ndarray, "order n"]
    bracket: tuple[float, float]
    status: Status
    criticality: str | None = None
    coefficient: float | None = None


class SpecialPoint(NamedTuple):
    """A bifurcation, with the point of the branch at which it lies."""

    bifurcation: Bifurcation
    point: Point


def _pairs(legs: Legs) -> list[tuple[complex, complex]]:
    return list(itertools.combinations(legs.multipliers, 2))


def _bounded(factors: Any) -> float:
    """A product with the sign and zeros of that of the factors, which cannot overflow."""
    factors = np.asarray(factors, complex)
    return float(np.prod(factors / np.sqrt(1 + np.abs(factors) ** 2)).real)


TESTS = {
    "fold": lambda legs: _bounded(1 - legs.multipliers),
    "flip": lambda legs: _bounded(1 + legs.multipliers),
    "neimark-sacker": lambda legs: _bounded([a * b - 1 for a, b in _pairs(legs)]),
}


def on_unit_circle(legs: Legs) -> bool:
    """A complex pair, and not two real multipliers whose product happens to be 1."""
    return any(abs(a * b - 1) < 1e-4 and abs(a.imag) > 1e-6 for a, b in _pairs(legs))


def defining(family: Family, kind: str, order: int) -> Any:
    """The function that vanishes at this kind of bifurcation.

    At a branch point the cycle's own equations are singular. Moore's system is not: it has
    further unknowns, a left null vector and an unfolding, between the states and the parameters.
    """
    successor, n, count = family.equations(order), family.n, len(family.names)

    def function(x: np.ndarray) -> Any:
        if (point := successor(np.concatenate([x[:n], x[-count:]]))) is None:
            return None
        if kind in TESTS:
            return np.append(point.residual, TESTS[kind](point.info)), point
        null, unfolding = x[n : 2 * n], x[2 * n]
        parts = (
            point.residual + unfolding * null,
            null @ point.jacobian[:, : n + 1],
            null @ null - 1,
        )
        return np.hstack(parts), point

    return function


def unknowns(family: Family, kind: str, point: Point) -> np.ndarray:
    """A point of a branch, as a start for `defining`."""
    if kind in TESTS:
        return point.x
    null = np.linalg.svd(point.jacobian[:, : family.n + 1])[0][:, -1]
    return np.concatenate([point.x[: family.n], null, [0], point.x[family.n :]])


def solve_near(family: Family, kind: str, order: int, near: Point) -> Point | None:
    equations = differenced(defining(family, kind, order))
    found = correct(equations, unknowns(family, kind, near), None, family.tolerance, 12)
    return found and found.info


def _solve_between(family: Family, kind: str, old: Point, new: Point) -> Point | None:
    """The zero of a test function along the branch, by Brent's method."""
    equations, chord = family.equations(len(old.info.y)), new.x - old.x

    def at(fraction: float) -> Point:
        if (point := correct(equations, old.x + fraction * chord, chord, family.tolerance)) is None:
            raise ValueError("The branch was lost inside the bracket.")
        return point

    try:
        return at(brentq(lambda fraction: TESTS[kind](at(fraction).info), 0, 1, xtol=1e-11))  # pyright: ignore
    except (ValueError, RuntimeError):
        return None


def detect(family: Family, old: Point, new: Point, turned: bool) -> list[SpecialPoint]:
    """The bifurcations between two neighbours, in order. `turned`: the parameter has reversed."""
    found, order, chord = [], len(old.info.y), new.x - old.x
    for kind, test in TESTS.items():
        before, after = test(old.info), test(new.info)
        if (before < 0) == (after < 0) or max(abs(before), abs(after)) < 1e3 * family.tolerance:
            continue
        rough = family.equations(order)(old.x + before / (before - after) * chord) or old
        if kind == "fold" and not turned:
            kind, point = "transcritical", solve_near(family, "transcritical", order, rough)
            if point and np.linalg.norm(point.x - rough.x) > np.linalg.norm(chord):
                point = None
            if point and any(abs(t[-1]) < 1e-4 for t in crossing_tangents(family, point)):
                kind = "pitchfork"
        else:
            point = _solve_between(family, kind, old, new)
        if kind != "neimark-sacker" or on_unit_circle((point or rough).info):
            found.append(describe(family, kind, point or rough, (old.x, new.x), point is not None))
    return sorted(found, key=lambda special: special.point.x @ chord)


def describe(family: Family, kind: str, point: Point, between: Any, solved: bool) -> SpecialPoint:
    value, ends = family.value(point.x), [family.value(x) for x in (*between, point.x)]
    outcome = Status.ok if solved else Status.no_convergence
    y = np.roll(point.info.y, 1, axis=0)
    flip: Any = criticality(family, point) if kind == "flip" and solved else ()
    return SpecialPoint(
        Bifurcation(kind, value, len(y), y, (min(ends), max(ends)), outcome, *flip), point
    )


def _jacobians_beside(family: Family, point: Point, direction: np.ndarray) -> Any:
    sides = [family.equations(len(point.info.y))(point.x + sign * direction) for sign in (1, -1)]
    return [np.full_like(point.jacobian, np.nan) if s is None else s.jacobian for s in sides]


def crossing_tangents(family: Family, point: Point) -> list[np.ndarray]:
    """The tangents of the two branches through a branch point: the null directions along which
    the second derivative vanishes too."""
    left, _, right = np.linalg.svd(point.jacobian)
    plane, delta = right[-2:], 1e-5
    slopes = (
        np.subtract(*_jacobians_beside(family, point, delta * v)) / (2 * delta) for v in plane
    )
    form = np.array([left[:, -1] @ slope @ plane.T for slope in slopes])
    if not np.isfinite(form).all():
        return []
    (low, high), axes = np.linalg.eigh((form + form.T) / 2)
    if not low < 0 < high:
        return []
    return [
        axes @ [high**0.5, sign * (-low) ** 0.5] @ plane / (high - low) ** 0.5 for sign in (1, -1)
    ]


def flip_vectors(point: Point) -> tuple[np.ndarray, np.ndarray]:
    """The right and left eigenvectors of the multiplier -1, with inner product 1."""
    n = len(point.residual)
    left, _, right = np.linalg.svd(point.jacobian[:, :n] + 2 * np.eye(n))
    return right[-1], left[:, -1] / (left[:, -1] @ right[-1])


def criticality(family: Family, point: Point) -> tuple[str, float]:
    """From the coefficient c of the normal form u -> -u + c u^3, which is positive if the doubled
    cycle is born stable. Higher derivatives are differences of the map's exact Jacobian."""
    n, (right, left) = family.n, flip_vectors(point)
    shifted = point.jacobian[:, :n]

    def coefficient(delta: float) -> float:
        sides = _jacobians_beside(family, point, delta * np.append(right, 0))
        ahead, behind = (side[:, :n] for side in sides)
        second, third = (ahead - behind) / (2 * delta), (ahead - 2 * shifted + behind) / delta**2
        inner = np.linalg.pinv(shifted) @ second @ right
        cubic = left @ third @ right / 6 - left @ second @ inner / 2
        return float(cubic / np.sum((right * family.size) ** 2))

    fine, coarse = coefficient(1e-4), coefficient(3e-4)
    if (
        not abs(fine - coarse) < 0.3 * abs(fine)
        or abs(fine) * np.sum((right * family.size) ** 2) < 1e-5
    ):
        return "degenerate", fine
    return "supercritical" if fine > 0 else "subcritical", fine
