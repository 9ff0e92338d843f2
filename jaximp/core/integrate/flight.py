"""A smooth flight: from a state, along a flow with no switches, to the first guard that fires.

A guard is a function whose zero marks an event. The functions here take the time since the start of
the flight.
"""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..compile.closures import Hoisted, frozen, hoist
from ..derivatives.event_time import Closure
from ..options import Settings
from .problem import FlightProblem, Values
from .sensitivity import solve


class GuardKind(enum.Enum):
    """How a guard takes part in a flight."""

    PLAIN = enum.auto()
    # If it fires together with a switch, the event's derivative is that of the switch.
    SECONDARY = enum.auto()
    # Its value is the next date after the time given. A date is skipped if `only_if` fails on it.
    RECURRING = enum.auto()
    # It bounds a mode of a switched field, and so fires wherever the state gets beyond it, however
    # slowly. Its `only_if` says whether a touch counts as grazing.
    BOUNDARY = enum.auto()


class Guard(NamedTuple):
    value: Closure
    direction: int
    only_if: Closure = lambda t, y: jnp.asarray(True)
    kind: GuardKind = GuardKind.PLAIN


class Flight(NamedTuple):
    """After a failure, `time` and `y` are where the flight stopped, and have no derivative.

    `slides` counts its stretches of sliding along a switch.
    """

    time: Array
    y: Array
    integral: Array
    fired: Array
    code: Array
    slides: Array


class FlightFunctions(NamedTuple):
    """A flight's functions, each with the arrays that it reads. `rates` are those of `size`
    entries: the states, then any integral."""

    rates: Hoisted
    levels: Hoisted
    conditions: Hoisted
    directions: tuple[int, ...]
    kinds: tuple[GuardKind, ...]
    size: int


class FlightOptions(NamedTuple):
    """How one flight is run.

    A flight that is not `active` takes no step. `times` are the offsets that the flight's functions
    add to the time since its start; their size limits the resolution of the time. A state that
    outgrows its `limits` has blown up. Where `forced` is false, the field's derivative in the
    parameters is taken as zero, so that it can neither shorten the steps nor fail the flight.
    """

    active: ArrayLike
    times: tuple[Any, ...]
    limits: ArrayLike
    forced: Array | None = None


def after(duration: Array) -> Guard:
    """The guard that ends a flight at a given time."""
    return Guard(lambda t, y: t - duration, +1)


def hoist_functions(
    field: Closure, guards: Sequence[Guard], y: Array, integrand: Closure | None
) -> FlightFunctions:
    """Make the closures of a flight pure, so that its derivative rule sees all that they read."""
    n = y.size

    def extended(t: Array, z: Array) -> Array:
        if integrand is None:
            return field(t, z)
        return jnp.append(field(t, z[:n]), jnp.asarray(integrand(t, z[:n]), y.dtype))

    def level(guard: Guard, t: Array, y: Array) -> Array:
        return -jnp.ones((), y.dtype) if guard.kind == GuardKind.RECURRING else guard.value(t, y)

    size = n + (integrand is not None)
    return FlightFunctions(
        hoist(extended, jnp.zeros(size, y.dtype)),
        hoist(lambda t, y: tuple(level(guard, t, y) for guard in guards), y),
        hoist(lambda t, y: tuple(guard.only_if(t, y) for guard in guards), y),
        tuple(guard.direction for guard in guards),
        tuple(guard.kind for guard in guards),
        size,
    )


def fly_smooth(
    functions: FlightFunctions, y: Array, settings: Settings, options: FlightOptions
) -> Flight:
    """Fly from `y`, differentiably in it and in all that the functions read."""
    n, size = y.size, functions.size
    flow, levels, conditions = functions.rates, functions.levels, functions.conditions
    blocks = (y,) if size == n else (y, jnp.zeros(1, y.dtype))
    switch = () if options.forced is None else (options.forced,)
    is_time = lambda value: any(value is time for time in options.times)
    parameters = [i for i, value in enumerate(flow.values) if not is_time(value)]
    problem = FlightProblem(
        flow.call,
        lambda t, y, values: flow.call(t, jnp.pad(y, (0, size - n)), values)[:n],
        levels.call,
        conditions.call,
        directions=functions.directions,
        boundaries=tuple(kind == GuardKind.BOUNDARY for kind in functions.kinds),
        n=n,
        size=size,
        copies=1,
        autonomous=not (flow.uses_time or levels.uses_time or conditions.uses_time),
        settings=dataclasses.replace(settings, atol=None),
        optional=tuple(parameters) if switch else (),
    )
    magnitude = lambda x: jnp.abs(jnp.asarray(x, y.dtype))
    # If nothing reads the time, a late start costs no resolution.
    times = (0,) if problem.autonomous else options.times
    epoch = functools.reduce(jnp.add, map(magnitude, times))
    fixed = frozen((conditions.values, epoch, magnitude(settings.atol), magnitude(options.limits)))
    values = Values((*flow.values, *switch), levels.values, *fixed)
    active = jnp.asarray(options.active)
    if settings.adjoint is None:
        end = solve(problem, blocks, values, active)
    else:
        # It brings Diffrax with it.
        from .adjoint import solve_with_adjoint

        end = solve_with_adjoint(problem, jnp.concatenate(blocks), values, active)
    return Flight(end.time, end.z[:n], jnp.sum(end.z[n:]), end.fired, end.code, jnp.int32(0))
