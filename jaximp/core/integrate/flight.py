"""The flight: from a state, along a flow, to the first guard that fires."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..compile.closures import frozen, hoist
from ..options import Settings
from .adjoint import solve_with_adjoint
from .problem import Problem, Values
from .sensitivity import solve

# A function of the time since the start of the flight and of the state.
Closure = Callable[[Array, Array], Array]


class Guard(NamedTuple):
    value: Closure
    direction: int
    only_if: Closure = lambda t, y: jnp.asarray(True)


class Flight(NamedTuple):
    """After a failure, `time` and `y` are where the flight stopped, and have no derivative."""

    time: Array
    y: Array
    integral: Array
    fired: Array
    code: Array


def after(duration: Array) -> Guard:
    """The guard that ends a flight at a given time."""
    return Guard(lambda t, y: t - duration, +1)


def fly(
    field: Closure,
    guards: Sequence[Guard],
    y: Array,
    settings: Settings,
    *,
    integrand: Closure | None = None,
    active: ArrayLike = True,
    t0: ArrayLike = 0.0,
    limits: ArrayLike = np.inf,
    forced: Array | None = None,
) -> Flight:
    """Fly from `y`, differentiably in it and in all that the functions close over.

    `integrand` is a scalar to integrate along the way. `t0` is the time that the functions add to
    their own, which limits its resolution. A state that outgrows its `limits` has blown up.
    Where `forced` is false, the field's own derivative in parameters is taken as zero, and so can
    neither shorten the steps nor fail the flight.
    """
    n = y.size
    blocks = (y,) if integrand is None else (y, jnp.zeros(1, y.dtype))

    def extended(t: Array, z: Array) -> Array:
        if integrand is None:
            return field(t, z)
        return jnp.append(field(t, z[:n]), jnp.asarray(integrand(t, z[:n]), y.dtype))

    z = jnp.concatenate(blocks)
    size = z.size
    flow = hoist(extended, z)
    levels = hoist(lambda t, y: tuple(guard.value(t, y) for guard in guards), y)
    conditions = hoist(lambda t, y: tuple(guard.only_if(t, y) for guard in guards), y)
    switch = () if forced is None else (forced,)
    parameters = [i for i, value in enumerate(flow.values) if value is not t0]
    problem = Problem(
        flow.call,
        lambda t, y, values: flow.call(t, jnp.pad(y, (0, size - n)), values)[:n],
        levels.call,
        conditions.call,
        directions=tuple(guard.direction for guard in guards),
        n=n,
        size=size,
        copies=1,
        autonomous=not (flow.uses_time or levels.uses_time),
        settings=dataclasses.replace(settings, atol=None),
        optional=tuple(parameters) if switch else (),
    )
    epoch, atol, limits = (jnp.abs(jnp.asarray(x, y.dtype)) for x in (t0, settings.atol, limits))
    fixed = frozen((conditions.values, epoch, atol, limits))
    values = Values((*flow.values, *switch), levels.values, *fixed)
    active = jnp.asarray(active)
    if settings.adjoint is None:
        end = solve(problem, blocks, values, active)
    else:
        end = solve_with_adjoint(problem, z, values, active)
    return Flight(end.time, end.z[:n], jnp.sum(end.z[n:]), end.fired, end.code)
