"""The flight: from a state, along a smooth flow, to the first guard that fires."""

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
from .adjoint import solve_with_adjoint
from .problem import Problem, Values
from .sensitivity import solve


class Kind(enum.Enum):
    """How a guard takes part in a flight."""

    PLAIN = enum.auto()
    # Where it fires together with a switch, the derivative follows the switch.
    YIELDING = enum.auto()
    # Its value is the next date after the time given. A date passes where `only_if` fails.
    RECURRING = enum.auto()
    # It bounds a mode, and so fires wherever the state gets beyond it, however gently. Its
    # `only_if` says whether to touch it is to graze.
    FENCE = enum.auto()


class Guard(NamedTuple):
    value: Closure
    direction: int
    only_if: Closure = lambda t, y: jnp.asarray(True)
    kind: Kind = Kind.PLAIN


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


class Course(NamedTuple):
    """A flight's functions. `rates` are those of `size` entries: the states, then any integral."""

    rates: Hoisted
    levels: Hoisted
    conditions: Hoisted
    directions: tuple[int, ...]
    kinds: tuple[Kind, ...]
    size: int


class Conduct(NamedTuple):
    """A flight that is not `active` takes no step. The functions add `times` to their own time,
    which limits its resolution. A state that outgrows its `limits` has blown up. Where `forced` is
    false, the field's own derivative in parameters is taken as zero, and so can neither shorten
    the steps nor fail the flight."""

    active: ArrayLike
    times: tuple[Any, ...]
    limits: ArrayLike
    forced: Array | None = None


def after(duration: Array) -> Guard:
    """The guard that ends a flight at a given time."""
    return Guard(lambda t, y: t - duration, +1)


def plot_course(
    field: Closure, guards: Sequence[Guard], y: Array, integrand: Closure | None
) -> Course:
    n = y.size

    def extended(t: Array, z: Array) -> Array:
        if integrand is None:
            return field(t, z)
        return jnp.append(field(t, z[:n]), jnp.asarray(integrand(t, z[:n]), y.dtype))

    def level(guard: Guard, t: Array, y: Array) -> Array:
        return -jnp.ones((), y.dtype) if guard.kind == Kind.RECURRING else guard.value(t, y)

    size = n + (integrand is not None)
    return Course(
        hoist(extended, jnp.zeros(size, y.dtype)),
        hoist(lambda t, y: tuple(level(guard, t, y) for guard in guards), y),
        hoist(lambda t, y: tuple(guard.only_if(t, y) for guard in guards), y),
        tuple(guard.direction for guard in guards),
        tuple(guard.kind for guard in guards),
        size,
    )


def fly_course(course: Course, y: Array, settings: Settings, conduct: Conduct) -> Flight:
    """Fly from `y`, differentiably in it and in all that the course reads."""
    n, size = y.size, course.size
    flow, levels, conditions = course.rates, course.levels, course.conditions
    blocks = (y,) if size == n else (y, jnp.zeros(1, y.dtype))
    switch = () if conduct.forced is None else (conduct.forced,)
    is_time = lambda value: any(value is time for time in conduct.times)
    parameters = [i for i, value in enumerate(flow.values) if not is_time(value)]
    problem = Problem(
        flow.call,
        lambda t, y, values: flow.call(t, jnp.pad(y, (0, size - n)), values)[:n],
        levels.call,
        conditions.call,
        directions=course.directions,
        fences=tuple(kind == Kind.FENCE for kind in course.kinds),
        n=n,
        size=size,
        copies=1,
        autonomous=not (flow.uses_time or levels.uses_time),
        settings=dataclasses.replace(settings, atol=None),
        optional=tuple(parameters) if switch else (),
    )
    magnitude = lambda x: jnp.abs(jnp.asarray(x, y.dtype))
    # A flight that never reads the time is as fine at any origin.
    times = (0,) if problem.autonomous else conduct.times
    epoch = functools.reduce(jnp.add, map(magnitude, times))
    fixed = frozen((conditions.values, epoch, magnitude(settings.atol), magnitude(conduct.limits)))
    values = Values((*flow.values, *switch), levels.values, *fixed)
    active = jnp.asarray(conduct.active)
    if settings.adjoint is None:
        end = solve(problem, blocks, values, active)
    else:
        end = solve_with_adjoint(problem, jnp.concatenate(blocks), values, active)
    return Flight(end.time, end.z[:n], jnp.sum(end.z[n:]), end.fired, end.code, jnp.int32(0))
