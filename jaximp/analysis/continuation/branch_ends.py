"""Why a branch of cycles cannot be followed further: sliding, a saddle connection, or grazing."""

import dataclasses
import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.autonomy import is_autonomous
from ...core.legs import is_smooth_planar
from ...core.options import options_of
from ...core.paths.simulate import simulate
from ...core.pointwise import guard_motions, linearised_field
from ...core.status import Status, is_ok
from ...core.system import Function, Impulse, System, allowed, along_flow, level
from ...errors import collected_doubts
from ..equilibria.roots import nearest_root
from ..saddles.threshold import find_threshold
from ..sections.section import unchanged
from .arclength import Point, correct, differenced, last_axis
from .bifurcations import SpecialPoint, describe
from .fixed_points import Family, Legs

# Points along the last cycle, and how many of them are tested for a saddle close by.
_SAMPLES = 4000
_SADDLE_SEEDS = 256
# A cycle hugs a saddle within this many typical sizes.
_HUGS = 2e-3
# A crossing grazes if its rate is below this fraction of the guard's largest.
_SLOW = 1e-2
# A turn of the guard touches it within this fraction of the guard's range.
_TOUCHES = 1e-4
# Half the width of the bracket around an estimate, as a fraction of the parameter's range.
_CONNECTION_BRACKET = 1e-4
_GRAZING_BRACKET = 1e-3
# How far past a branch's last point to look for a change, in its own coordinates.
_JUST_BEYOND = (1e-9, 1e-8, 1e-7)


def diagnose(family: Family, point: Point, direction: np.ndarray) -> SpecialPoint | None:
    """The bifurcation that ends a branch at its last point, if one is recognised."""
    if sliding := _sliding(family, point, direction):
        return sliding
    legs = point.info
    args = family.args_at(point.x)
    options = options_of(family.settings)
    # Stopping just short of the last jump spares deciding a crossing that nearly grazes.
    until = legs.times[-1] * (1 - 1e-9)
    with collected_doubts():
        path = simulate(
            family.system, legs.y[-1], args, until, samples=_SAMPLES, throw=False, **options
        )
    t = np.append(path.t, legs.times[-1])
    y = np.concatenate([np.asarray(path.y), legs.y_before[-1:]])
    return _connection(family, point, y) or _grazing(family, point, t, y)


def _sliding(family: Family, point: Point, direction: np.ndarray) -> SpecialPoint | None:
    """Steps have shrunk onto the point, so if sliding differs just beyond, it is solved for."""
    legs = point.info
    for distance in _JUST_BEYOND:
        x = point.x + distance * direction
        beyond = family.legs(x, len(legs.y))
        if beyond is None or not np.array_equal(beyond.fired, legs.fired):
            return None
        if not np.array_equal(beyond.slides, legs.slides):
            return describe(family, "sliding", point, (x,), True)
    return None


def _around(point: Point, margin: float) -> tuple[np.ndarray, np.ndarray]:
    return point.x - margin * last_axis(point.x), point.x + margin * last_axis(point.x)


def _saddles_beside(system: System, args: PyTree, y: PyTree, size: PyTree) -> np.ndarray:
    """The saddle that each of `y` hugs, if it hugs one."""
    roots, found = nearest_root(system, y, args, size)
    roots = roots[found & (abs((roots - y) / size).max(axis=1) < _HUGS)]
    if not len(roots):
        return np.asarray(roots)
    rates = np.real(np.linalg.eigvals(linearised_field(system, roots, args)[1]))
    return np.asarray(roots)[(rates.min(axis=1) < 0) & (rates.max(axis=1) > 0)]


def _connection(family: Family, point: Point, y: np.ndarray) -> SpecialPoint | None:
    """A cycle that hugs saddles. In the plane, with one jump, the connection is then solved for."""
    system, size = family.system, family.size
    args = family.args_at(point.x)
    if not is_autonomous(System(system.field), point.info.y[-1], args):
        return None
    spaced = y[np.linspace(0, len(y) - 1, _SADDLE_SEEDS).astype(int)]
    hugged = _saddles_beside(system, args, spaced, size)
    if not len(hugged):
        return None
    one_saddle = np.ptp(hugged / size, axis=0).max() < 1e-6
    kind = "homoclinic" if one_saddle else "heteroclinic"
    estimate = describe(family, kind, point, _around(point, _CONNECTION_BRACKET), False)
    if not is_smooth_planar(system, point.info.y[-1], args) or len(point.info.y) > 1:
        return estimate
    bracket = estimate.bifurcation.bracket
    options = options_of(family.settings)
    found = find_threshold(
        system, size, args, family.names[0], bounds=bracket, throw=False, **options
    )
    if not is_ok(found.status):
        return estimate
    solved = dataclasses.replace(
        estimate.bifurcation,
        kind=found.kind,
        value=float(found.value),
        y=np.asarray(found.y)[None],
        status=Status.ok,
    )
    return estimate._replace(bifurcation=solved)


def _grazing(family: Family, point: Point, t: PyTree, y: PyTree) -> SpecialPoint | None:
    system = family.system
    args = family.args_at(point.x)
    places = [i for i, impulse in enumerate(system.impulses) if isinstance(impulse, Impulse)]
    if not places:
        return None
    arrivals = np.abs(guard_motions(system, point.info.times, point.info.y_before, args)[1])
    columns = map(np.transpose, (*guard_motions(system, t, y, args), arrivals))
    for index, values, rates, arrival in zip(places, *columns):
        slow = _SLOW * np.abs(rates).max()
        near = 10 * _TOUCHES * np.ptp(values)
        grazes = point.info.fired[:, index] & (arrival < slow)
        if grazes.any():
            return _tangency(family, point, index, 2 * slow, near, arrives=True)
        # A turn inside a flight that has come to touch the guard. The cycle is smooth up to it.
        turns = rates[:-1] * rates[1:] <= 0
        if np.any(turns & (np.abs(values[1:]) < _TOUCHES * np.ptp(values))):
            return _tangency(family, point, index, 2 * slow, near, arrives=False)
    return None


class _Rate(eqx.Module):
    """How fast the guard of the impulse with this `index` changes."""

    system: System
    index: int = eqx.field(static=True)

    def __call__(self, t: Array, y: Array, args: PyTree) -> Array:
        guard = functools.partial(level, self.system.impulses[self.index])  # pyright: ignore[reportArgumentType]
        return along_flow(self.system, guard)(t, y, args)


class _Within(eqx.Module):
    """An impulse's `only_if`, and further that `function` is between two sizes."""

    impulse: Impulse
    function: Function
    sizes: np.ndarray

    def __call__(self, t: Array, y: Array, args: PyTree) -> Array:
        size = jnp.abs(self.function(t, y, args)).reshape(())
        return allowed(self.impulse, t, y, args) & (size > self.sizes[0]) & (size < self.sizes[1])


def _firing_at_the_turn(
    system: System, index: int, slow: float, near: float, jump: Function | None
) -> System:
    """The system that fires at the guard's turning point in place of a slow crossing, with the
    impulse's own jump unless another is given."""
    impulses = list(system.impulses)
    impulse = impulses[index]
    assert isinstance(impulse, Impulse)
    rate = _Rate(system, index)
    brisk = _Within(impulse, rate, np.array([slow, np.inf]))
    close = _Within(impulse, impulse.guard, np.array([-1, near]))
    impulses[index] = dataclasses.replace(impulse, only_if=brisk)
    turn = Impulse(rate, jump or impulse.jump, -impulse.direction, close)
    return dataclasses.replace(system, impulses=(*impulses, turn))


def _tangency(
    family: Family, point: Point, index: int, slow: float, near: float, arrives: bool
) -> SpecialPoint:
    """Solve for the cycle that touches a guard: where it `arrives` to fire, or in mid-flight.

    The map is singular there. A system that fires at the guard's turning point is not, and grazing
    is where that turning point is on the guard.
    """
    turning = _firing_at_the_turn(family.system, index, slow, near, None if arrives else unchanged)
    own = sum(isinstance(each, Impulse) for each in family.system.impulses[:index])
    order = len(point.info.y)
    successor = dataclasses.replace(family, system=turning).equations(order + (not arrives))

    def residual(x: np.ndarray) -> tuple[np.ndarray, Point] | None:
        if (found := successor(x)) is None or not found.info.fired[:, -1].any():
            return None
        i = np.argmax(found.info.fired[:, -1])
        turn = found.info.times[i], found.info.y_before[i]
        height = guard_motions(family.system, *turn, family.args_at(x))[0][own]
        return np.append(found.residual, 1e-3 * float(height) / near), found

    if not (solved := correct(differenced(residual), point.x, None, family.tolerance)):
        return describe(family, "grazing", point, _around(point, _GRAZING_BRACKET), False)
    touching, legs = solved.info, solved.info.info
    if not arrives:
        jumps = ~legs.fired[:, -1]
        kept = {name: getattr(legs, name)[jumps] for name in Legs._fields[:5]}
        touching = touching._replace(info=legs._replace(**kept))
    return describe(family, "grazing", touching, (point.x,), True)
