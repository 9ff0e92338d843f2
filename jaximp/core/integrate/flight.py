"""The flight: from a state, along a flow, to the first guard that fires."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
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
) -> Flight:
    """Fly from `y`, differentiably in it and in all that the functions close over.

    `integrand` is a scalar to integrate along the way. `t0` is the time that the functions add to
    their own, which limits its resolution.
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
    problem = Problem(
        flow.call,
        lambda t, y, values: flow.call(t, jnp.pad(y, (0, size - n)), values)[:n],
        levels.call,
        conditions.call,
        directions=tuple(guard.direction for guard in guards),
        n=n,
        rows=(*range(n), *[-1] * (size - n)),
        autonomous=not (flow.uses_time or levels.uses_time),
        settings=settings,
    )
    fixed = frozen((conditions.values, jnp.abs(jnp.asarray(t0, y.dtype))))
    values = Values(flow.values, levels.values, *fixed)
    active = jnp.asarray(active)
    if settings.adjoint is None:
        end = solve(problem, blocks, values, active)
    else:
        end = solve_with_adjoint(problem, z, values, active)
    return Flight(end.time, end.z[:n], jnp.sum(end.z[n:]), end.fired, end.code)
