"""Why a branch of cycles cannot be followed further: a saddle connection, or grazing."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...core.compile.jit import compiled
from ...core.jacobian import is_planar
from ...core.options import options_of
from ...core.simulate import simulate
from ...core.status import Status, status_name
from ...core.system import Impulse, System, allowed, level
from ..equilibria.find import field_of, nearest_root, spectrum
from ..saddles.threshold import find_threshold
from .arclength import Point, correct, differenced
from .bifurcations import SpecialPoint, describe
from .fixed_points import Family

_SAMPLES = 4000


def diagnose(family: Family, point: Point) -> SpecialPoint | None:
    """The bifurcation that ends a branch at its last point, if one is recognised."""
    args, legs = family.args_at(point.x), point.info
    # Stopping just short of the last jump spares deciding a crossing that nearly grazes.
    options = options_of(family.settings)
    path = simulate(
        family.system,
        legs.y[-1],
        args,
        legs.times[-1] * (1 - 1e-9),
        samples=_SAMPLES,
        throw=False,
        **options,
    )
    y = np.concatenate([np.asarray(path.y), legs.y_before[-1:]])
    return _connection(family, point, y) or _grazing(family, point, y)


@compiled
def _saddles_beside(system: System, args: Any, y: Any, size: Any) -> tuple[Array, Array]:
    field = field_of(system, args)
    roots, found = jax.vmap(lambda y: nearest_root(field, y, size))(y)
    rates = jax.vmap(lambda y: spectrum(field, y).real)(roots)
    close = jnp.max(jnp.abs(roots - y) / size, axis=1) < 2e-3
    return roots, found & close & (rates[:, 0] < 0) & (rates[:, -1] > 0)


def _connection(family: Family, point: Point, y: np.ndarray) -> SpecialPoint | None:
    """A cycle that hugs saddles. In the plane, with one jump, the connection is then solved for."""
    args, name = family.args_at(point.x), family.names[0]
    spaced = y[np.linspace(0, len(y) - 1, 256).astype(int)]
    roots, hugged = map(np.asarray, _saddles_beside(family.system, args, spaced, family.size))
    if not hugged.any():
        return None
    one = np.ptp(roots[hugged] / family.size, axis=0).max() < 1e-6
    margin = np.eye(len(point.x))[-1] * 1e-4
    special = describe(
        family,
        "homoclinic" if one else "heteroclinic",
        point,
        (point.x - margin, point.x + margin),
        False,
    )
    if not is_planar(family.system, y) or len(point.info.y) > 1:
        return special
    bracket, options = special.bifurcation.bracket, options_of(family.settings)
    found = find_threshold(
        family.system, family.size, args, name, bounds=bracket, throw=False, **options
    )
    if status_name(found.status) != "ok":
        return special
    solved = {
        "kind": found.kind,
        "value": float(found.value),
        "y": np.asarray(found.y)[None],
        "status": Status.ok,
    }
    return special._replace(bifurcation=dataclasses.replace(special.bifurcation, **solved))


def _rate(system: System, impulse: Impulse) -> Any:
    guard = lambda t, args: lambda y: level(impulse, t, y, args)
    return lambda t, y, args: jax.jvp(guard(t, args), (y,), (system.velocity(t, y, args),))[1]


def _grazing(family: Family, point: Point, y: np.ndarray) -> SpecialPoint | None:
    args, legs, system = family.args_at(point.x), point.info, family.system
    for index, impulse in enumerate(system.impulses):
        if not isinstance(impulse, Impulse):
            continue
        along = lambda f, states: np.asarray(jax.vmap(lambda y: f(0.0, y, args))(states))
        values, rate = along(lambda *at, i=impulse: level(i, *at), y), _rate(system, impulse)
        rates, arrivals = along(rate, y), np.abs(along(rate, legs.y_before))
        slow = legs.fired[:, index] & (arrivals < 1e-2 * np.abs(rates).max())
        if slow.any():
            limits = 2e-2 * np.abs(rates).max(), 1e-3 * np.ptp(values)
            return _tangent_arrival(family, point, index, int(np.argmax(slow)), *limits)
        # A turn inside a flight that has come to touch the guard. The cycle is smooth up to it.
        turns = (rates[:-1] * rates[1:] <= 0) & (np.abs(values[1:]) < 1e-4 * np.ptp(values))
        if turns.any():
            margin = np.eye(len(point.x))[-1] * 1e3 * family.settings.rtol
            return describe(family, "grazing", point, (point.x - margin, point.x + margin), True)
    return None


def _tangent_arrival(
    family: Family, point: Point, index: int, leg: int, slow: float, near: float
) -> SpecialPoint:
    """Solve for the cycle whose crossing is a tangency.

    The map has a square-root singularity there. A system that fires at the guard's turning point
    in place of its slow crossing has none, and grazing is where that turning point is on the guard.
    """
    system, impulse = family.system, family.system.impulses[index]
    assert isinstance(impulse, Impulse)
    rate = _rate(system, impulse)
    brisk = lambda *at: allowed(impulse, *at) & (jnp.abs(rate(*at)) > slow)
    close = lambda *at: allowed(impulse, *at) & (jnp.abs(level(impulse, *at)) < near)
    impulses = [
        dataclasses.replace(i, only_if=brisk) if i is impulse else i for i in system.impulses
    ]
    turning = System(
        system.field, *impulses, Impulse(rate, impulse.jump, -impulse.direction, close)
    )
    successor = dataclasses.replace(family, system=turning).equations(len(point.info.y))

    def function(x: np.ndarray) -> Any:
        if (found := successor(x)) is None:
            return None
        height = level(impulse, 0.0, jnp.asarray(found.info.y_before[leg]), family.args_at(x))
        return np.append(found.residual, 1e-3 * float(height) / near), found

    solved = correct(differenced(function), point.x, None, family.tolerance)
    margin = np.eye(len(point.x))[-1] * 1e-3
    ends = (point.x,) if solved else (point.x - margin, point.x + margin)
    return describe(family, "grazing", solved.info if solved else point, ends, solved is not None)
