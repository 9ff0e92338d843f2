"""Why a branch of cycles cannot be followed further: a saddle connection, or grazing."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.compile.jit import compiled
from ...core.jacobian import is_planar
from ...core.options import options_of
from ...core.simulate import simulate
from ...core.status import Status, is_ok
from ...core.system import Impulse, System, allowed, along_flow, field_of, level
from ..equilibria.roots import nearest_root, spectrum
from ..saddles.threshold import find_threshold
from .arclength import Point, correct, differenced, last_axis
from .bifurcations import SpecialPoint, describe
from .fixed_points import Family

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


def diagnose(family: Family, point: Point) -> SpecialPoint | None:
    """The bifurcation that ends a branch at its last point, if one is recognised."""
    legs = point.info
    args = family.args_at(point.x)
    options = options_of(family.settings)
    # Stopping just short of the last jump spares deciding a crossing that nearly grazes.
    until = legs.times[-1] * (1 - 1e-9)
    path = simulate(
        family.system, legs.y[-1], args, until, samples=_SAMPLES, throw=False, **options
    )
    y = np.concatenate([np.asarray(path.y), legs.y_before[-1:]])
    return _connection(family, point, y) or _grazing(family, point, y)


def _around(point: Point, margin: float) -> tuple[np.ndarray, np.ndarray]:
    return point.x - margin * last_axis(point.x), point.x + margin * last_axis(point.x)


@compiled
def _saddles_beside(system: System, args: PyTree, y: PyTree, size: PyTree) -> tuple[Array, Array]:
    field = field_of(system, args)
    roots, found = jax.vmap(lambda y: nearest_root(field, y, size))(y)
    rates = jax.vmap(lambda y: spectrum(field, y).real)(roots)
    close = jnp.max(jnp.abs(roots - y) / size, axis=1) < _HUGS
    return roots, found & close & (rates[:, 0] < 0) & (rates[:, -1] > 0)


def _connection(family: Family, point: Point, y: np.ndarray) -> SpecialPoint | None:
    """A cycle that hugs saddles. In the plane, with one jump, the connection is then solved for."""
    system, size = family.system, family.size
    args = family.args_at(point.x)
    spaced = y[np.linspace(0, len(y) - 1, _SADDLE_SEEDS).astype(int)]
    roots, hugged = map(np.asarray, _saddles_beside(system, args, spaced, size))
    if not hugged.any():
        return None
    one_saddle = np.ptp(roots[hugged] / size, axis=0).max() < 1e-6
    kind = "homoclinic" if one_saddle else "heteroclinic"
    estimate = describe(family, kind, point, _around(point, _CONNECTION_BRACKET), False)
    if not is_planar(system, y) or len(point.info.y) > 1:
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


def _grazing(family: Family, point: Point, y: np.ndarray) -> SpecialPoint | None:
    args = family.args_at(point.x)
    along = lambda f, states: np.asarray(jax.vmap(lambda y: f(0.0, y, args))(states))
    for index, impulse in enumerate(family.system.impulses):
        if not isinstance(impulse, Impulse):
            continue
        guard = functools.partial(level, impulse)
        rate = along_flow(family.system, guard)
        values, rates = along(guard, y), along(rate, y)
        slow = _SLOW * np.abs(rates).max()
        grazes = point.info.fired[:, index] & (np.abs(along(rate, point.info.y_before)) < slow)
        if grazes.any():
            leg = int(np.argmax(grazes))
            near = 10 * _TOUCHES * np.ptp(values)
            return _tangent_arrival(family, point, impulse, leg, 2 * slow, near)
        # A turn inside a flight that has come to touch the guard. The cycle is smooth up to it.
        turns = rates[:-1] * rates[1:] <= 0
        if np.any(turns & (np.abs(values[1:]) < _TOUCHES * np.ptp(values))):
            bracket = _around(point, 1e3 * family.settings.rtol)
            return describe(family, "grazing", point, bracket, True)
    return None


def _firing_at_the_turn(system: System, impulse: Impulse, slow: float, near: float) -> System:
    """The system that fires at the guard's turning point in place of a slow crossing."""
    rate = along_flow(system, functools.partial(level, impulse))
    brisk = lambda *at: allowed(impulse, *at) & (jnp.abs(rate(*at)) > slow)
    close = lambda *at: allowed(impulse, *at) & (jnp.abs(level(impulse, *at)) < near)
    crossing = dataclasses.replace(impulse, only_if=brisk)
    others = [crossing if each is impulse else each for each in system.impulses]
    return System(system.field, *others, Impulse(rate, impulse.jump, -impulse.direction, close))


def _tangent_arrival(
    family: Family, point: Point, impulse: Impulse, leg: int, slow: float, near: float
) -> SpecialPoint:
    """Solve for the cycle whose crossing is a tangency.

    The map has a square-root singularity there. A system that fires at the guard's turning point
    has none, and grazing is where that turning point is on the guard.
    """
    turning = _firing_at_the_turn(family.system, impulse, slow, near)
    successor = dataclasses.replace(family, system=turning).equations(len(point.info.y))

    def residual(x: np.ndarray) -> tuple[np.ndarray, Point] | None:
        if (found := successor(x)) is None:
            return None
        height = level(impulse, 0.0, jnp.asarray(found.info.y_before[leg]), family.args_at(x))
        return np.append(found.residual, 1e-3 * float(height) / near), found

    if solved := correct(differenced(residual), point.x, None, family.tolerance):
        return describe(family, "grazing", solved.info, (point.x,), True)
    return describe(family, "grazing", point, _around(point, _GRAZING_BRACKET), False)
