"""Grazing bifurcations: cycles that touch a guard, where they arrive to fire or in mid-flight.

The Poincaré map is singular at a grazing. So the cycle is solved for in another system, which fires
where the guard has its turning point, and whose map is regular. The cycle grazes where the guard is
zero at that turning point.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.pointwise import guard_motions, guard_slopes
from ...core.system import Function, Impulse, System, allowed, along_flow, jumped, level
from .arclength import Point, Residual, correct, with_difference_jacobian
from .bifurcations import SpecialPoint, around, describe
from .fixed_points import Family, Legs
from .gradients import implied_slopes, unknown_slopes

# A crossing grazes if its rate is below this fraction of the guard's largest.
_SLOW = 1e-2
# The cycle touches a guard if the guard turns this near zero, as a fraction of the guard's range.
_TOUCHES = 1e-4
# Half the width of the bracket around an estimate, as a fraction of the parameter's range.
_BRACKET = 1e-3


class Tangency(NamedTuple):
    """A tangency with the guard of the impulse whose index is `place`. If `arrives`, the impulse
    fires at the tangency; otherwise the cycle touches the guard in mid-flight.

    A crossing at a rate below `slow`, or a turn of the guard within `near` of zero, counts as this
    tangency.
    """

    place: int
    slow: float
    near: float
    arrives: bool


def grazing_at(family: Family, last: Point, t: PyTree, y: PyTree) -> SpecialPoint | None:
    """The grazing that ends a branch whose `last` cycle has these times and states."""
    system = family.system
    args = family.args_at(last.x)
    places = [i for i, impulse in enumerate(system.impulses) if isinstance(impulse, Impulse)]
    if not places:
        return None
    arrivals = np.abs(guard_motions(system, last.info.times, last.info.y_before, args)[1])
    columns = map(np.transpose, (*guard_motions(system, t, y, args), arrivals))
    for index, values, rates, arrival in zip(places, *columns):
        slow = _SLOW * np.abs(rates).max()
        near = 10 * _TOUCHES * np.ptp(values)
        if np.any(last.info.fired[:, index] & (arrival < slow)):
            return _solve(family, last, Tangency(index, 2 * slow, near, arrives=True))
        # A turn inside a flight that has come to touch the guard. The cycle is smooth up to it.
        turns = (rates[:-1] * rates[1:] <= 0) & (np.diff(t) > 0)
        if np.any(turns & (np.abs(values[1:]) < _TOUCHES * np.ptp(values))):
            return _solve(family, last, Tangency(index, 2 * slow, near, arrives=False))
    return None


class _Rate(eqx.Module):
    """How fast the guard of the impulse with this `index` changes."""

    system: System
    index: int = eqx.field(static=True)

    def __call__(self, t: Array, y: Array, args: PyTree) -> Array:
        guard = functools.partial(level, self.system.impulses[self.index])  # pyright: ignore[reportArgumentType]
        return along_flow(self.system, guard)(t, y, args)


class _Within(eqx.Module):
    """An impulse's `only_if`, and the condition that `abs(function)` lies between two `sizes`."""

    impulse: Impulse
    function: Function
    sizes: np.ndarray

    def __call__(self, t: Array, y: Array, args: PyTree) -> Array:
        size = jnp.abs(self.function(t, y, args)).reshape(())
        return allowed(self.impulse, t, y, args) & (size > self.sizes[0]) & (size < self.sizes[1])


class _JumpIf(eqx.Module):
    """An impulse's jump, which can be turned off without compiling again."""

    impulse: Impulse
    on: Any

    def __call__(self, t: Array, y: Array, args: PyTree) -> Array:
        return jnp.where(self.on, jumped(self.impulse, t, y, args), y)


def _firing_at_the_turn(family: Family, tangency: Tangency, jumps: bool) -> Family:
    """The family with one more impulse, which fires where the guard turns, in place of a slow
    crossing. It changes the state only if `jumps`."""
    system, index = family.system, tangency.place
    impulses = list(system.impulses)
    impulse = impulses[index]
    assert isinstance(impulse, Impulse)
    rate = _Rate(system, index)
    brisk = _Within(impulse, rate, np.array([tangency.slow, np.inf]))
    close = _Within(impulse, impulse.guard, np.array([-1, tangency.near]))
    impulses[index] = dataclasses.replace(impulse, only_if=brisk)
    turn = Impulse(rate, _JumpIf(impulse, np.bool_(jumps)), -impulse.direction, close)
    return dataclasses.replace(
        family, system=dataclasses.replace(system, impulses=(*impulses, turn))
    )


def _among_thresholds(system: System, index: int) -> int:
    return sum(isinstance(each, Impulse) for each in system.impulses[:index])


def touching(family: Family, tangency: Tangency, order: int) -> Residual:
    """The function that vanishes where a cycle of this order touches the guard."""
    turning = _firing_at_the_turn(family, tangency, tangency.arrives)
    successor = turning.equations(order + (not tangency.arrives))
    own = _among_thresholds(family.system, tangency.place)

    def residual(x: np.ndarray) -> tuple[np.ndarray, Point] | None:
        if (found := successor(x)) is None or not found.info.fired[:, -1].any():
            return None
        i = np.argmax(found.info.fired[:, -1])
        turn = found.info.times[i], found.info.y_before[i]
        height = guard_motions(family.system, *turn, family.args_at(x))[0][own]
        return np.append(found.residual, 1e-3 * float(height) / tangency.near), found

    return residual


def _solve(family: Family, last: Point, tangency: Tangency) -> SpecialPoint:
    equations = with_difference_jacobian(touching(family, tangency, len(last.info.y)))
    if not (solved := correct(equations, last.x, None, family.tolerance)):
        return describe(family, "grazing", last, around(last, _BRACKET), False)
    point, legs = solved.info, solved.info.info
    slopes = functools.partial(_slopes, family, tangency, point)
    if not tangency.arrives:
        jumps = ~legs.fired[:, -1]
        kept = {name: getattr(legs, name)[jumps] for name in Legs._fields[:5]}
        point = point._replace(info=legs._replace(**kept))
    found = describe(family, "grazing", point, (last.x,), True).bifurcation
    return SpecialPoint(dataclasses.replace(found, _defining_data=tangency), point, slopes)


def _slopes(family: Family, tangency: Tangency, point: Point) -> np.ndarray:
    n = family.n
    wide, x = family.widened(point.x)
    cycle = _firing_at_the_turn(wide, tangency, tangency.arrives).equations(len(point.info.y))(x)
    count = 1 + int(np.argmax(point.info.fired[:, -1]))
    turn: Any = _firing_at_the_turn(wide, tangency, False).legs(x, count, closed=False)
    if cycle is None or turn is None:
        return unknown_slopes(family)
    normals = guard_slopes(wide.system, turn.times[-1], turn.y[-1], wide.args_at(x), wide.varied)
    normal = np.asarray(normals)[_among_thresholds(family.system, tangency.place)]
    height = normal[: n + 1] @ turn.jacobian + np.append(np.zeros(n), normal[n + 1 :])
    height *= 1e-3 * np.append(wide.size, wide.span) / tangency.near
    return implied_slopes(family, np.vstack([cycle.jacobian, height]))
