"""What a noisy step does to a threshold, or to one comparison of the collapse."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..compile.host import choose
from ..integrate.event_detection import carried_across
from ..integrate.flight import Guard
from ..paths.conditions import Condition
from ..poincare import guard_of
from ..switching.surfaces import Surfaces
from ..system import System, thresholds
from .bridge import Gap, Level, gap, share_until_touch, touches
from .noise import loading

# A level that follows the noise by less than this part of what it did has passed a kink.
_KINKED = 0.01


def barriers(system: System, peril: Condition | None, y: Array, args: PyTree) -> list[Guard]:
    """The guards of the thresholds, and then those of the collapse, on the path's own time."""
    zero = jnp.zeros((), y.dtype)
    own = [guard_of(each, zero, args) for each in thresholds(system)]
    return own + (peril.guards(zero, y) if peril else [])


def all_surfaces(system: System, peril: Condition | None, y: Array, args: PyTree) -> Surfaces:
    """The switches in the field, in the noise and in the barriers."""
    guards = barriers(system, peril, y, args)

    def everything(t: Array, y: Array) -> list[Array]:
        levels = [each.value(t, y) for each in guards]
        return [system.velocity(t, y, args), loading(system, t, y, args), *levels]

    return Surfaces(everything, y)


class Place(NamedTuple):
    """The time and the state after this `share` of a step."""

    share: Array
    t: Array
    y: Array


class Watch(NamedTuple):
    """A barrier over one step. `held` is its level with its switches as at the start. The path has
    `touched` the zero of that, or a switch has `carried` it across by the end."""

    barrier: Guard
    held: Level
    old: Gap
    new: Gap
    touched: Array
    carried: Array


def _held(level: Level, t: Array, y: Array) -> Level:
    surfaces = Surfaces(level, y)
    if not len(surfaces):
        return level
    sides = surfaces.nudged(t, y, jnp.zeros(len(surfaces)))[1]
    return lambda t, y: surfaces.held(t, y, sides)[0]


def watch(
    barrier: Guard, load: Level, signed: Array, start: Place, end: Place, luck: Array
) -> Watch:
    held = _held(barrier.value, start.t, start.y)
    old, new = (gap(held, load, each.t, each.y, signed) for each in (start, end))
    touched = touches(old, new, barrier.direction, end.t - start.t, luck)
    carried = jnp.asarray(False)
    if held is not barrier.value:
        carried = carried_across(new.level, barrier.value(end.t, end.y), barrier.direction)
    return Watch(barrier, held, old, new, touched, carried)


def _onto_zero(seen: Watch, t: Array, y: Array) -> tuple[Array, Array]:
    """The state moved along the way that the noise would take, and whether that reaches zero."""
    way, slope = seen.old.way, jnp.ones_like(t)
    for _ in range(2):
        value, slope = jax.jvp(functools.partial(seen.held, t), (y,), (way,))
        y = y - jnp.where(slope > _KINKED, value / slope, 0) * way
    return y, ~seen.old.noisy | (slope > _KINKED)


def event_of(
    seen: Watch, within: Callable[[Array], Array], start: Place, end: Place, luck: Array
) -> Place:
    """Where the barrier's event is; with none, at an infinite share. `within` gives the state after
    a share of the step."""
    share = share_until_touch(seen.old, seen.new, end.t - start.t, luck)
    t = start.t + share * (end.t - start.t)
    y, reached = _onto_zero(seen, t, within(share))
    on_the_way = seen.touched & reached
    at_the_end = seen.carried | (seen.touched & (seen.old.level * seen.new.level <= 0))
    place = choose(on_the_way, Place(share, t, y), end)
    counts = (on_the_way | at_the_end) & seen.barrier.only_if(place.t, place.y)
    return place._replace(share=jnp.where(counts, place.share, jnp.inf))
