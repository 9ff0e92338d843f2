"""The first barrier that a noisy step touches: when, where, and which others it meets there."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..compile.host import choose
from .boundary import Boundary, classify
from .bridge import Level, share_until_touch
from .steps import Step
from .watches import Place, Watch

# A level that follows the noise by less than this part of what it did has passed a kink.
_KINKED = 0.01
# The state is on a barrier within this part of the step's reach.
_ON_IT = 1e-9


class Motion(NamedTuple):
    """A `step` from `start` to `end`, under this `field` and the noise of this `load`."""

    field: Level
    load: Level
    step: Step
    start: Place
    end: Place


class Touch(NamedTuple):
    """The `place` at which the step ends, the barriers that are `met` there, and whether one of
    those touches is `unresolved`."""

    place: Place
    met: list[Array]
    unresolved: Array


class _Event(NamedTuple):
    """That of one barrier. With none, its place has an infinite share."""

    place: Place
    boundary: Boundary


def _onto(seen: Watch, t: Array, y: Array, level: ArrayLike = 0.0) -> tuple[Array, Array]:
    """The state moved along the way that the noise would take, and whether that reaches `level`."""
    way, slope = seen.old.way, jnp.ones_like(t)
    for _ in range(2):
        value, slope = jax.jvp(functools.partial(seen.held, t), (y,), (way,))
        y = y - jnp.where(slope > _KINKED, (value - level) / slope, 0) * way
    return y, ~seen.old.noisy | (slope > _KINKED)


def _event_of(seen: Watch, motion: Motion, luck: Array) -> _Event:
    start, end = motion.start, motion.end
    duration = end.t - start.t
    unchecked = seen.held(end.t, motion.step.unfloored_end())
    share = share_until_touch(seen.old, seen.new, unchecked, duration, luck)
    t = start.t + share * duration
    y, reached = _onto(seen, t, motion.step.within(share))
    boundary = classify(seen.held, motion.field, motion.load, seen.old, seen.new, t, y, duration)
    # Only a touch has the state near enough to the barrier to judge it.
    boundary = boundary._replace(attainable=boundary.attainable | ~(seen.touched & reached))
    touched = seen.touched & boundary.attainable
    on_the_way = touched & reached
    at_the_end = seen.carried | (touched & (seen.old.level * seen.new.level <= 0))
    place = choose(on_the_way, Place(share, t, y), end)
    counts = (on_the_way | at_the_end) & seen.barrier.only_if(place.t, place.y)
    return _Event(place._replace(share=jnp.where(counts, place.share, jnp.inf)), boundary)


def _distance(seen: Watch, place: Place) -> Array:
    """How far short of a barrier the state is, as a part of the step's reach."""
    reach = abs(seen.old.level) + abs(seen.new.level)
    level = jnp.sign(seen.old.level) * seen.held(place.t, place.y)
    return level / jnp.where(reach > 0, reach, 1)


def _kept_short(seen: Watch, boundary: Boundary, place: Place, is_event: Array) -> Place:
    """The place, moved back if it is beyond a barrier that the path cannot have passed.

    A path is continuous, so on its way to one barrier it first meets any that lies before that.
    """
    distance = _distance(seen, place)
    y = _onto(seen, place.t, place.y, jnp.where(boundary.attainable, 0, boundary.level))[0]
    comes_first = is_event & seen.awake & (distance < -_ON_IT) & seen.barrier.only_if(place.t, y)
    goes_back = jnp.where(boundary.attainable, comes_first, distance <= _ON_IT)
    return place._replace(y=jnp.where(seen.old.noisy & goes_back, y, place.y))


def _is_met(seen: Watch, event: _Event, place: Place, is_event: Array) -> Array:
    is_first = event.place.share <= place.share
    is_on_it = (
        is_event & seen.awake & event.boundary.attainable & (_distance(seen, place) <= _ON_IT)
    )
    by_noise = (is_on_it & seen.barrier.only_if(place.t, place.y)) | (is_first & seen.carried)
    return jnp.where(seen.old.noisy, by_noise, is_first)


def first_touch(watches: Sequence[Watch], motion: Motion, luck: Array) -> Touch:
    events = [_event_of(seen, motion, luck) for seen in watches]
    place, is_event = motion.end, jnp.asarray(False)
    for event in events:
        is_event |= event.place.share <= place.share
        place = choose(event.place.share <= place.share, event.place, place)
    for seen, event in zip(watches, events):
        place = _kept_short(seen, event.boundary, place, is_event)
    met = [_is_met(seen, event, place, is_event) for seen, event in zip(watches, events)]
    unresolved = [each & event.boundary.unresolved for each, event in zip(met, events)]
    return Touch(place, met, jnp.asarray(unresolved, bool).any())
