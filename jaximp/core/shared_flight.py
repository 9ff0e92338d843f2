"""The one compiled flight of a model, which every search on the host shares.

It carries tangents in the start and in the `shared_parameters`. What differs from one search to the
next, such as the direction of time, is an argument at run time. Under a JAX transformation the same
functions give the cheapest flight that will do.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from . import status
from .arguments import as_real
from .compile.closures import Selection
from .compile.host import transforming
from .compile.jit import compiled
from .legs import (
    Route,
    ScaledJacobian,
    is_planar,
    is_scalar_map,
    is_smooth_planar,
    plain_leg,
    planar_leg,
    traced_leg,
)
from .options import Settings, is_explicit
from .poincare import Leg
from .system import System, clocks

# With more parameters than this, only those that are asked for get a tangent.
_MOST_SHARED = 24


class _Start(NamedTuple):
    system: System
    y: Array
    args: PyTree
    t0: Array
    settings: Settings
    active: ArrayLike
    route: Route | None


@compiled
def _flight(
    start: _Start, varied: Selection, forced: ArrayLike | None
) -> tuple[Leg, ScaledJacobian, Array]:
    system, y, args, t0, settings, active, route = start
    n = y.size
    timed = bool(clocks(system))
    liouville = is_smooth_planar(system, y, args)

    def ends(z: Array) -> tuple[Array, tuple[Leg, ScaledJacobian | None]]:
        # Without a clock a later start only makes the end later.
        t, delay = (z[n], 0) if timed else (t0, z[n] - t0)
        given = system, z[:n], varied.put(args, z[n + 1 :]), t, settings, active
        if liouville:
            leg, slope = planar_leg(*given, smooth=False, route=route, forced=forced)
        else:
            leg, slope = plain_leg(*given, route=route, forced=forced)
        return jnp.append(leg.y, leg.time + delay), (leg, slope)

    z = jnp.concatenate([y, t0[None], varied.take(args).astype(y.dtype)])
    jacobian, (leg, slope) = jax.jacfwd(ends, has_aux=True)(z)
    if slope is None:
        slope = ScaledJacobian(jacobian[: n + timed, : n + timed], jnp.zeros_like(t0))
    return leg, slope, jacobian


_scalar_leg = compiled(traced_leg)


def _standard(start: _Start) -> _Start:
    """The one form of the arguments that the flight is compiled for."""
    system, y, args, t0, settings, active, route = start
    if route or is_planar(system, y):
        route = route or Route(as_real([0, 0]))
        route = Route(
            weights=as_real(route.weights),
            sign=as_real(route.sign),
            goal=as_real(0 * y if route.goal is None else route.goal),
            nearest=np.bool_(route.nearest),
            origin=as_real(y if route.origin is None else route.origin),
            # Nothing comes within a negative radius.
            radius=as_real(-1 if route.goal is None else route.radius),
        )
    if settings.adjoint is not None:
        settings = dataclasses.replace(settings, adjoint=None)
    return _Start(system, as_real(y), args, as_real(t0), settings, np.bool_(active), route)


def shared_parameters(args: PyTree, settings: Settings) -> Selection:
    """The parameters in which the shared flight has tangents: all of them, or none if they are many
    or the solver is implicit. An implicit solver's cost grows as the cube of their number."""
    every = Selection.of_all(args)
    cheap = every.size <= _MOST_SHARED and is_explicit(settings.solver)
    return every if cheap else Selection((), ())


def _unforced(start: _Start) -> tuple[Leg, ScaledJacobian]:
    return _flight(_standard(start), shared_parameters(start.args, start.settings), np.False_)[:2]


def _of_impulses(system: System, leg: Leg) -> Leg:
    return leg._replace(fired=leg.fired[: len(system.impulses)])


def linearised_leg(
    system: System, y: Array, args: PyTree, t0: Array, settings: Settings, active: ArrayLike = True
) -> tuple[Leg, ScaledJacobian]:
    """One leg of a system that is autonomous, or driven by a clock."""
    start = _Start(system, y, args, t0, settings, active, None)
    if transforming():
        return traced_leg(system, y, args, t0, settings, active)
    if is_scalar_map(system, y):
        # It needs no tangent, which a field such as a square root may not have.
        return _scalar_leg(*_standard(start)[:-1])
    leg, slope = _unforced(start)
    return _of_impulses(system, leg), slope


def routed_leg(
    system: System, y: Array, args: PyTree, route: Route, settings: Settings, active: ArrayLike
) -> Leg:
    """One leg of a planar system along a route, from time 0."""
    start = _Start(system, y, args, as_real(0), settings, active, route)
    return plain_leg(*start)[0] if transforming() else _unforced(start)[0]


def sensitive_leg(
    system: System,
    y: Array,
    args: PyTree,
    t0: Array,
    settings: Settings,
    varied: Selection,
    active: ArrayLike = True,
    route: Route | None = None,
) -> tuple[Leg, ScaledJacobian, Array]:
    """One leg, and the Jacobian of its final (state, time) with respect to its initial (state,
    time) and the parameters `varied`."""
    start = _Start(system, y, args, t0, settings, active, route)
    if transforming():
        leg, slope, jacobian = _flight(start, varied, None)
    else:
        leg, slope, jacobian = _on_host(_standard(start), varied)
    return leg if route else _of_impulses(system, leg), slope, jacobian


def _on_host(start: _Start, varied: Selection) -> tuple[Leg, ScaledJacobian, Array]:
    shared = shared_parameters(start.args, start.settings)
    if set(varied.leaves) <= set(shared.leaves):
        leg, slope, jacobian = _flight(start, shared, np.True_)
        # A parameter that was not asked for may have no derivative, and fail the flight.
        if leg.code != status.BLOW_UP or _unforced(start)[0].code == status.BLOW_UP:
            own = start.y.size + 1
            return leg, slope, jacobian[:, [*range(own), *(own + shared.places_of(varied))]]
    return _flight(start, varied, np.True_)


def compile_ahead(system: System, y: Array, args: PyTree, settings: Settings) -> None:
    """Start compiling the flight, while the caller does something else."""
    if transforming() or is_scalar_map(system, y) or system._section.free:
        return
    start = _standard(_Start(system, y, args, as_real(0), settings, True, None))
    _flight.ahead(start, shared_parameters(args, settings), np.False_)
