"""The first barrier that a noisy step touches: when, where, and which others it meets there."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..compile.host import choose
from .barriers import BarrierStep, StepPlace
from .boundary import Boundary, classify
from .bridge import Level, share_until_touch
from .steps import NoisyStep

# If a level's slope along the noise falls below this fraction of its slope at the start of the
# step, the level has passed a kink.
_KINKED = 0.01
# The state counts as on a barrier if its `_distance` is at most this.
_ON_IT = 1e-9


class StepMotion(NamedTuple):
    """A `step` from `start` to `end`, under this `field` and the noise of this `diffusion`."""

    field: Level
    diffusion: Level
    step: NoisyStep
    start: StepPlace
    end: StepPlace


class Touch(NamedTuple):
    """The `place` at which the step ends, the barriers that are `met` there, and whether one of
    those touches is `unresolved`."""

    place: StepPlace
    met: list[Array]
    unresolved: Array


class _Event(NamedTuple):
    """The crossing of one barrier. If there is none, the `share` of its place is infinite."""

    place: StepPlace
    boundary: Boundary


def _onto(crossing: BarrierStep, t: Array, y: Array, level: ArrayLike = 0.0) -> tuple[Array, Array]:
    """The state moved onto `level` by Newton's method, in the direction that the noise would take;
    and whether it gets there."""
    way, slope = crossing.old.way, jnp.ones_like(t)
    for _ in range(2):
        value, slope = jax.jvp(functools.partial(crossing.held, t), (y,), (way,))
        y = y - jnp.where(slope > _KINKED, (value - level) / slope, 0) * way
    return y, ~crossing.old.noisy | (slope > _KINKED)


def _event_of(crossing: BarrierStep, motion: StepMotion, uniforms: Array) -> _Event:
    start, end = motion.start, motion.end
    duration = end.t - start.t
    unchecked = crossing.held(end.t, motion.step.unclipped_end())
    share = share_until_touch(crossing.old, crossing.new, unchecked, duration, uniforms)
    t = start.t + share * duration
    y, reached = _onto(crossing, t, motion.step.within(share))
    boundary = classify(
        crossing.held, motion.field, motion.diffusion, crossing.old, crossing.new, t, y, duration
    )
    # Only a touch has the state near enough to the barrier to judge it.
    boundary = boundary._replace(attainable=boundary.attainable | ~(crossing.touched & reached))
    touched = crossing.touched & boundary.attainable
    on_the_way = touched & reached
    at_the_end = crossing.carried | (touched & (crossing.old.level * crossing.new.level <= 0))
    place = choose(on_the_way, StepPlace(share, t, y), end)
    counts = (on_the_way | at_the_end) & crossing.barrier.only_if(place.t, place.y)
    return _Event(place._replace(share=jnp.where(counts, place.share, jnp.inf)), boundary)


def _distance(crossing: BarrierStep, place: StepPlace) -> Array:
    """How far short of a barrier the state is, as a fraction of the sum of the distances at the two
    ends of the step."""
    reach = abs(crossing.old.level) + abs(crossing.new.level)
    level = jnp.sign(crossing.old.level) * crossing.held(place.t, place.y)
    return level / jnp.where(reach > 0, reach, 1)


def _kept_short(
    crossing: BarrierStep, boundary: Boundary, place: StepPlace, is_event: Array
) -> StepPlace:
    """The place, moved back if it is beyond a barrier that the path cannot have passed.

    A path is continuous, so on its way to one barrier it first meets any that lies before that.
    """
    distance = _distance(crossing, place)
    y = _onto(crossing, place.t, place.y, jnp.where(boundary.attainable, 0, boundary.level))[0]
    comes_first = (
        is_event & crossing.armed & (distance < -_ON_IT) & crossing.barrier.only_if(place.t, y)
    )
    goes_back = jnp.where(boundary.attainable, comes_first, distance <= _ON_IT)
    return place._replace(y=jnp.where(crossing.old.noisy & goes_back, y, place.y))


def _is_met(crossing: BarrierStep, event: _Event, place: StepPlace, is_event: Array) -> Array:
    is_first = event.place.share <= place.share
    is_on_it = (
        is_event
        & crossing.armed
        & event.boundary.attainable
        & (_distance(crossing, place) <= _ON_IT)
    )
    by_noise = (is_on_it & crossing.barrier.only_if(place.t, place.y)) | (
        is_first & crossing.carried
    )
    return jnp.where(crossing.old.noisy, by_noise, is_first)


def first_touch(barrier_steps: Sequence[BarrierStep], motion: StepMotion, uniforms: Array) -> Touch:
    events = [_event_of(crossing, motion, uniforms) for crossing in barrier_steps]
    place, is_event = motion.end, jnp.asarray(False)
    for event in events:
        is_event |= event.place.share <= place.share
        place = choose(event.place.share <= place.share, event.place, place)
    for crossing, event in zip(barrier_steps, events):
        place = _kept_short(crossing, event.boundary, place, is_event)
    met = [
        _is_met(crossing, event, place, is_event) for crossing, event in zip(barrier_steps, events)
    ]
    unresolved = [each & event.boundary.unresolved for each, event in zip(met, events)]
    return Touch(place, met, jnp.asarray(unresolved, bool).any())
