"""Equilibria close to a cycle, and two bifurcations in which an equilibrium ends a branch.

These are a saddle-node on the cycle, and an equilibrium that comes to lie on a threshold.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from ...core.jacobian import unknowns_of
from ...core.pointwise import field_forcing, guard_slopes, guards, linearised_field
from ...core.system import Impulse
from .arclength import Point, correct, with_difference_jacobian
from .bifurcations import SpecialPoint, solved_end
from .fixed_points import Family

_ITERATIONS = 40
# Newton's method has converged once its step, in typical sizes, is below this.
_SOLVED = 1e-13
# A cycle lingers by an equilibrium if it comes within this many typical sizes.
NEARBY = 0.05
# An end that is solved for must lie this near the branch's last point, as a part of the range.
JUST_BEYOND = 1e-4
# A parameter has no effect at an equilibrium if its effect is below this fraction of that nearby.
_NO_PUSH = 1e-6


class RestPoint(NamedTuple):
    """An equilibrium, and its Jacobian in typical sizes, without counters and modes."""

    y: np.ndarray
    jacobian: np.ndarray


def moving(family: Family) -> np.ndarray:
    return unknowns_of(family.system, family.n)


def scaled_field(family: Family, y: Any, args: PyTree) -> tuple[np.ndarray, np.ndarray]:
    """The field and its Jacobian at one point, in typical sizes of the states that move."""
    rate, jacobian = map(np.asarray, linearised_field(family.system, y, args))
    size, kept = family.size, moving(family)
    return (rate / size)[kept], (jacobian * size / size[:, None])[kept][:, kept]


def scaled_forcing(family: Family, y: Any, args: PyTree) -> np.ndarray:
    """The field's Jacobian in the varied parameters, scaled as in `scaled_field`."""
    forcing = np.asarray(field_forcing(family.system, y, args, family.varied))
    return (forcing / family.size[:, None])[moving(family)]


def unscaled(family: Family, change: np.ndarray) -> np.ndarray:
    """A scaled change in the moving states, as a change in all states in their own units. Each
    column of a matrix is one change."""
    return (np.eye(family.n) * family.size)[:, moving(family)] @ change


def equilibrium_near(family: Family, y: np.ndarray, args: PyTree) -> RestPoint | None:
    """The equilibrium that Newton's method finds close to `y`."""
    start = y
    for _ in range(_ITERATIONS):
        rate, jacobian = scaled_field(family, y, args)
        if not np.isfinite(jacobian).all() or np.linalg.matrix_rank(jacobian) < len(rate):
            return None
        step = np.linalg.solve(jacobian, -rate)
        y = y + unscaled(family, step)
        if not np.abs((y - start) / family.size).max() < 2 * NEARBY:
            return None
        if np.abs(step).max() < _SOLVED:
            # Rounding must not move it off an invariant plane.
            return RestPoint(np.where(abs(y) < _SOLVED * family.size, 0, y), jacobian)
    return None


def equilibrium_sensitivity(family: Family, rest: RestPoint, args: PyTree) -> np.ndarray:
    """The equilibrium's Jacobian in the varied parameters."""
    return unscaled(family, -np.linalg.solve(rest.jacobian, scaled_forcing(family, rest.y, args)))


def rest_on_guard(family: Family, last: Point) -> SpecialPoint | None:
    """An equilibrium that comes to lie on a threshold, which the flow then no longer reaches."""
    places = [i for i, each in enumerate(family.system.impulses) if isinstance(each, Impulse)]
    for y, fired in zip(last.info.y_before, last.info.fired[:, places]):
        if fired.any() and (found := _onto_guard(family, last, y, int(np.argmax(fired)))):
            return found
    return None


def _onto_guard(family: Family, last: Point, y: np.ndarray, index: int) -> SpecialPoint | None:
    n = family.n
    wide, x = family.widened(last.x)
    for _ in range(_ITERATIONS):
        args = wide.args_at(x)
        if (rest := equilibrium_near(wide, y, args)) is None:
            return None
        point: Any = rest.y
        normal = np.asarray(guard_slopes(wide.system, 0 * point[0], point, args, wide.varied))[
            index
        ]
        slopes = normal[:n] @ equilibrium_sensitivity(wide, rest, args) + normal[n + 1 :]
        step = -float(guards(wide.system, point, args).level[index]) / slopes[0] / wide.span[0]
        x[n] += step
        if not abs(x[n] - last.x[n]) < JUST_BEYOND:
            return None
        if abs(step) < _SOLVED:
            return solved_end(
                family, "grazing", last, wide.value(x), (-slopes[1:] / slopes[0]).copy
            )
    return None


def _least_eigenvalue(jacobian: np.ndarray) -> complex:
    values = np.linalg.eigvals(np.nan_to_num(jacobian))
    return complex(values[np.argmin(abs(values))])


def saddle_node(
    family: Family, last: Point, slowest: np.ndarray, top_speed: float
) -> SpecialPoint | None:
    """The saddle-node at which a pair of equilibria is born at the cycle's `slowest` point."""
    state = lambda z: slowest + unscaled(family, z[:-1])

    def residual(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate, jacobian = scaled_field(family, state(z), family.args_at(z))
        return np.append(rate, _least_eigenvalue(jacobian).real) / top_speed, jacobian

    start = np.append(np.zeros(moving(family).sum()), last.x[-1])
    found = correct(with_difference_jacobian(residual), start, None, family.tolerance, 12)
    if (
        found is None
        or abs(found.x[-1] - start[-1]) > JUST_BEYOND
        or abs(found.x - start).max() > NEARBY
        # At a Hopf point too the least eigenvalue has no real part.
        or _least_eigenvalue(found.info).imag != 0
    ):
        return None
    wide, x = family.widened(found.x)
    left_null = np.linalg.svd(found.info)[0][:, -1]
    push = lambda y: left_null @ scaled_forcing(wide, y, wide.args_at(x))
    rest = state(found.x)
    around = rest + unscaled(family, NEARBY * np.eye(len(left_null))).T
    row = push(rest)
    if abs(row[0]) <= _NO_PUSH * np.nan_to_num([abs(push(y)[0]) for y in around]).max():
        # This is no saddle-node: the equilibria exist at every value, as on a line of equilibria.
        return None
    slopes = -row[1:] / row[0]
    return solved_end(family, "saddle-node", last, family.value(found.x), lambda: slopes)
