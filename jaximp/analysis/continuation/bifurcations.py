"""Bifurcations on a branch of cycles: their test functions, and solving for them.

The test functions for a fold, a flip and a Neimark-Sacker point are products over the Floquet
multipliers, as in Kuznetsov, Elements of Applied Bifurcation Theory. Brent's method finds their
zeros, and Moore's extended system finds a branch point.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...core.display import shown
from ...core.jacobian import with_counters_reset
from ...core.status import Status
from ...core.system import System
from .arclength import Point, Residual, correct, last_axis, with_difference_jacobian
from .fixed_points import Family, Legs
from .normal_forms import crossing_tangents, flip_criticality

# A branch point is a pitchfork if either branch's unit tangent moves the parameter less than this.
_VERTICAL = 1e-4
# A multiplier may be wrong by this many times the tolerance of the branch.
_NOISE = 1e3


@shown("status", "kind", "value", "order", "criticality", "gradient")
@dataclasses.dataclass(frozen=True)
class Bifurcation:
    """A special point of a branch.

    Attributes:
        kind: `"fold"`, `"flip"`, `"transcritical"`, `"pitchfork"`, `"neimark-sacker"`,
            `"hopf"`, `"grazing"`, `"homoclinic"`, `"heteroclinic"`, `"repeller"`,
            `"saddle-node"`, `"sliding"` or `"border"`; see docs/limits.md.
        value: that of the parameter.
        order: that of the branch on which it lies.
        y: the states after the cycle's jumps.
        bracket: the values of the parameter between which it was detected.
        status: `ok` if it was solved for; otherwise `value` is only an estimate in the bracket.
        criticality: for a flip or a Hopf point, `"supercritical"` or `"subcritical"`; or
            `"degenerate"` if that cannot be told.
        coefficient: for a flip, the cubic coefficient of its normal form.
        gradient: if it was solved for, the derivative of `value` in each other parameter. It is
            NaN in one that would unfold the bifurcation.
    """

    kind: str
    value: float
    order: int
    y: Float[np.ndarray, "order n"]
    bracket: tuple[float, float]
    status: Status
    criticality: str | None = None
    coefficient: float | None = None
    gradient: dict[str, float] | None = None
    # As in `Cycle`.
    _phase: float | None = None
    # For the end of a branch, the `Tangency` or `Link` with which to solve for it again.
    _defining_data: Any = None
    # With no impulse, the marked system in which it was found, and the legs in one turn there.
    _marked: tuple[System, int] | None = None


class SpecialPoint(NamedTuple):
    """A bifurcation, with the point of the branch at which it lies.

    At a branch's end, `slopes()` gives its derivatives in the family's other parameters.
    """

    bifurcation: Bifurcation
    point: Point
    slopes: Callable[[], np.ndarray] | None = None


def _pairs(legs: Legs) -> list[tuple[complex, complex]]:
    return list(itertools.combinations(legs.multipliers, 2))


def _bounded(factors: Sequence[complex] | np.ndarray) -> float:
    """A product with the sign and zeros of that of the factors, which cannot overflow."""
    factors = np.asarray(factors, complex)
    return float(np.prod(factors / np.hypot(1, np.abs(factors))).real)


# Each changes sign at its kind of bifurcation.
TESTS: dict[str, Callable[[Legs], float]] = {
    "fold": lambda legs: _bounded(1 - legs.multipliers),
    "flip": lambda legs: _bounded(1 + legs.multipliers),
    "neimark-sacker": lambda legs: _bounded([a * b - 1 for a, b in _pairs(legs)]),
}
# The flow over a set time turns an equilibrium's eigenvalues into multipliers.
TESTS["hopf"] = TESTS["neimark-sacker"]
OF_A_COMPLEX_PAIR = ("neimark-sacker", "hopf")


def local_kinds(family: Family) -> tuple[str, ...]:
    """The keys of `TESTS` that apply. The last is that of a complex pair."""
    return ("fold", "hopf") if family.at_rest else ("fold", "flip", "neimark-sacker")


def on_unit_circle(legs: Legs) -> bool:
    """Whether a complex pair of multipliers lies on the unit circle. The Neimark-Sacker test also
    vanishes at a neutral saddle, where two real multipliers have the product 1."""
    return any(abs(a * b - 1) < 1e-4 and abs(a.imag) > 1e-6 for a, b in _pairs(legs))


def defining(family: Family, kind: str, order: int) -> Residual:
    """The function that vanishes at this kind of bifurcation.

    At a branch point the cycle's own equations are singular, but Moore's system is not. Its further
    unknowns are a left null vector and an unfolding parameter. In `x` they stand between the states
    and the parameters.
    """
    successor = family.equations(order)
    n, count = family.n, len(family.names)

    def function(x: np.ndarray) -> tuple[np.ndarray, Point] | None:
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
    equations = with_difference_jacobian(defining(family, kind, order))
    found = correct(equations, unknowns(family, kind, near), None, family.tolerance, 12)
    return found and found.info


def solve_between(
    family: Family, test: Callable[[Legs], float], old: Point, new: Point
) -> Point | None:
    """The zero of a test function along the branch, by Brent's method."""
    from scipy.optimize import brentq  # Slow to import, and not every branch gets here.

    equations = family.equations(len(old.info.y))
    chord = new.x - old.x

    def at(fraction: float) -> Point:
        if (point := correct(equations, old.x + fraction * chord, chord, family.tolerance)) is None:
            raise ValueError("The branch was lost inside the bracket.")
        return point

    try:
        return at(brentq(lambda fraction: test(at(fraction).info), 0, 1, xtol=1e-11))  # pyright: ignore
    except (ValueError, RuntimeError):
        return None


def solve_branch_point(family: Family, rough: Point, within: float) -> tuple[str, Point | None]:
    point = solve_near(family, "transcritical", len(rough.info.y), rough)
    if point is None or np.linalg.norm(point.x - rough.x) > within:
        return "transcritical", None
    vertical = any(abs(way[-1]) < _VERTICAL for way in crossing_tangents(family, point))
    return "pitchfork" if vertical else "transcritical", point


def detect(family: Family, old: Point, new: Point, turned: bool) -> list[SpecialPoint]:
    """The bifurcations between two neighbouring points, in order. `turned` says that the branch has
    turned back in the parameter between them."""
    chord = new.x - old.x
    found = []
    for kind in local_kinds(family):
        test = TESTS[kind]
        before, after = test(old.info), test(new.info)
        in_noise = max(abs(before), abs(after)) < _NOISE * family.tolerance
        if (before < 0) == (after < 0) or in_noise:
            continue
        rough = family.equations(len(old.info.y))(old.x + before / (before - after) * chord) or old
        if kind == "fold" and not turned:
            kind, point = solve_branch_point(family, rough, float(np.linalg.norm(chord)))
        else:
            point = solve_between(family, test, old, new)
        if kind not in OF_A_COMPLEX_PAIR or on_unit_circle((point or rough).info):
            found.append(describe(family, kind, point or rough, (old.x, new.x), point is not None))
    return sorted(found, key=lambda special: special.point.x @ chord)


def count_unstable(family: Family, point: Point) -> int:
    """The number of multipliers that lie outside the unit circle by more than their error."""
    return int(np.sum(abs(point.info.multipliers) - 1 > _NOISE * family.tolerance))


def is_critical(family: Family, point: Point) -> bool:
    """Whether a multiplier lies on the unit circle, to within its error."""
    return bool(np.any(abs(abs(point.info.multipliers) - 1) <= _NOISE * family.tolerance))


def crossing(family: Family, old: Point, new: Point) -> SpecialPoint:
    """Where the number of unstable multipliers changes between these points. In a symmetric model
    two may cross together, and then no test function changes sign."""
    rank = min(count_unstable(family, old), count_unstable(family, new))
    point = solve_between(family, lambda legs: abs(legs.multipliers[rank]) - 1, old, new)
    critical = (point or new).info.multipliers[rank]
    kind = "flip" if critical.real < 0 else "pitchfork"
    kind = local_kinds(family)[-1] if abs(critical.imag) > 1e-4 else kind
    return describe(family, kind, point or new, (old.x, new.x), point is not None)


def merging(family: Family, old: Point, new: Point) -> SpecialPoint | None:
    """The flip at which a doubled cycle has closed up into its parent between these points."""
    half, odd = divmod(len(old.info.y), 2)
    split = lambda point: with_counters_reset(
        family.system, point.info.y[half - 1] - point.info.y[-1]
    )
    if odd or split(old) @ (split(new) / family.size**2) > 0:
        return None
    rough = family.equations(half)((old.x + new.x) / 2)
    flip = rough and solve_near(family, "flip", half, rough)
    if not flip or np.linalg.norm(flip.x - old.x) > 2 * np.linalg.norm(new.x - old.x):
        return None
    return describe(family, "flip", flip, (old.x, new.x), True)


def around(point: Point, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """A bracket for an estimate, `margin` of the range to either side."""
    return point.x - margin * last_axis(point.x), point.x + margin * last_axis(point.x)


def solved_end(
    family: Family,
    kind: str,
    last: Point,
    value: float,
    slopes: Callable[[], np.ndarray],
    defining_data: Any = None,
) -> SpecialPoint:
    """The end of a branch at `value`, just beyond its `last` point."""
    x = np.append(last.x[:-1], (value - family.low[0]) / family.span[0])
    found = describe(family, kind, last._replace(x=x), (last.x,), True).bifurcation
    return SpecialPoint(dataclasses.replace(found, _defining_data=defining_data), last, slopes)


def describe(
    family: Family, kind: str, point: Point, between: Sequence[np.ndarray], solved: bool
) -> SpecialPoint:
    ends = [family.value(x) for x in (*between, point.x)]
    criticality = coefficient = None
    if kind == "flip" and solved:
        criticality, coefficient = flip_criticality(family, point)
    bifurcation = Bifurcation(
        kind=kind,
        value=family.value(point.x),
        order=0 if family.is_free else len(point.info.y),
        y=family.shown(point.info.y),
        bracket=(min(ends), max(ends)),
        status=Status.ok if solved else Status.no_convergence,
        criticality=criticality,
        coefficient=coefficient,
        _phase=float(point.info.y[-1, -1]) if family.system._section.phase else None,
        _marked=(family.system, len(point.info.y)) if family.is_free else None,
    )
    return SpecialPoint(bifurcation, point)
