"""A noisy path from step to step, with its impulses and its collapse."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import status
from ..compile.host import choose
from ..compile.scalarize import by_scalars, hidden_one
from ..impulses.cascade import cascade
from ..impulses.saltation import jumps_in_turn
from ..options import epsilon
from ..system import Impulse, allowed, level, thresholds
from .bridge import Gap, Level, gap, share_until_touch, touches
from .course import Course, Track, args_on, arrived
from .noise import loading
from .steps import Span, Step, span_from, step_over
from .streams import HIT, STEP, stirred

# Most steps meet nothing. So many are tried without the work that an event needs, and a path that
# meets one waits. Its numbers are the same either way.
_PLAIN_STEPS = 8
_MOST_SCALARS = 12


class _Watch(NamedTuple):
    """A threshold, or the collapse, over one step."""

    level: Level
    old: Gap
    new: Gap
    touched: Array


class _Attempt(NamedTuple):
    """A whole step. `watches` are those of the thresholds, and last that of the collapse."""

    span: Span
    step: Step
    y: Array
    watches: list[_Watch]


def _attempt(course: Course, track: Track, args: PyTree, until: Array) -> _Attempt:
    system, t = course.system, track.t
    load = lambda t, y: loading(system, t, y, args)
    sources = jax.eval_shape(load, t, track.y).shape[-1]
    luck = course.stream.uniform(STEP, track.steps, sources + 1)
    span = span_from(course, track, args, until)
    step = step_over(course, track, args, span, luck[:-1])
    y, spare, watches = step.end(), luck[-1], []
    signed = step.logged if step.floored is None else step.logged | step.floored
    levels = [(lambda t, y, i=i: level(i, t, y, args), i.direction) for i in thresholds(system)]
    for i, (value, direction) in enumerate([*levels, (lambda t, y: course.peril(t, y, args), 1)]):
        old, new = gap(value, load, t, track.y, signed), gap(value, load, span.end, y, signed)
        touched = touches(old, new, direction, span.end - t, spare)
        if i < len(levels):
            touched &= old.noisy | ~track.asleep[i]
        watches.append(_Watch(value, old, new, touched))
        spare = stirred(spare)
    return _Attempt(span, step, y, watches)


def _is_due(date: Array, t: Array) -> Array:
    return date - t <= 32 * epsilon() * abs(t)


def _plain_steps(course: Course, track: Track, until: Array) -> Track:
    args = args_on(course, track)

    def step(now: tuple[Array, tuple, Array]) -> tuple[Array, tuple, Array]:
        here = track._replace(t=now[0], y=jnp.hstack(now[1]), steps=now[2])
        tried = _attempt(course, here, args, until)
        span, watches = tried.span, tried.watches
        goes = (span.end < until) & jnp.isfinite(tried.y).all() & ~track.asleep.any()
        for event in [*(_is_due(x, span.end) for x in span.dates), *(x.touched for x in watches)]:
            goes &= ~event
        return choose(goes, (span.end, apart(tried.y), here.steps + 1), now)

    apart = lambda y: tuple(y) if _is_small(track) else (y,)
    first = track.t, apart(track.y), track.steps
    t, y, steps = jax.lax.fori_loop(0, _PLAIN_STEPS, lambda _, now: _fast(step, now, track), first)
    return track._replace(t=t, y=jnp.hstack(y), steps=steps)


def _is_small(track: Track) -> bool:
    return track.y.size <= _MOST_SCALARS


def _fast(function: Callable[[PyTree], PyTree], tree: PyTree, track: Track) -> PyTree:
    """With each state a vector of its own over the paths, two states run four times as fast."""
    return by_scalars(function, tree, hidden_one(track.t)) if _is_small(track) else function(tree)


class _Touch(NamedTuple):
    share: Array
    t: Array
    y: Array


def _touch(attempt: _Attempt, watch: _Watch, t: Array, luck: Array) -> _Touch:
    duration = attempt.span.end - t
    share = share_until_touch(watch.old, watch.new, duration, luck)
    time, y = t + share * duration, attempt.step.within(share)
    # Along the way that the noise would take, onto the threshold.
    way = watch.old.way
    for _ in range(2):
        value, slope = jax.jvp(lambda y: watch.level(time, y), (y,), (way,))
        y = y - jnp.where(slope > 0, value / slope, 0) * way
    return _Touch(share, time, y)


def _eventful_step(course: Course, track: Track, until: Array) -> Track:
    system, args = course.system, args_on(course, track)
    attempt = _attempt(course, track, args, until)
    luck = course.stream.uniform(HIT, track.steps, 2)
    end = _Touch(jnp.ones_like(track.t), attempt.span.end, attempt.y)
    shares = []
    for watch, impulse in zip(attempt.watches, [*thresholds(system), None]):
        touch = _touch(attempt, watch, track.t, luck)
        counts = watch.touched & (impulse is None or allowed(impulse, touch.t, touch.y, args))
        shares.append(jnp.where(counts, touch.share, jnp.inf))
        end = choose(shares[-1] <= end.share, touch, end)

    *crossed, collapsed = (share <= end.share for share in shares)
    crossings, dates = iter(crossed), iter(attempt.span.dates)
    flags = [
        next(crossings)
        if isinstance(each, Impulse)
        else _is_due(next(dates), end.t) & allowed(each, end.t, end.y, args)
        for each in system.impulses
    ]
    fired = jnp.asarray(flags, bool) & ~collapsed
    after = jumps_in_turn(system, fired, end.t, end.y, args)
    after, endless = cascade(system, fired, end.t, end.y, after, args)
    unmoved = [x.level(end.t, after) == x.level(end.t, end.y) for x in attempt.watches[:-1]]
    moved = track._replace(
        steps=track.steps + 1,
        asleep=jnp.asarray(unmoved, bool) & jnp.asarray(crossed, bool),
        collapsed=collapsed,
        code=jnp.where(endless, status.ZENO, track.code),
    )
    return arrived(course, moved, end.t, end.y, after, fired.any())


def noisy_stretch(course: Course, track: Track, until: Array) -> Track:
    """Some steps on, of which the last may hold an event."""
    track = _plain_steps(course, track, until)
    return _fast(lambda track: _eventful_step(course, track, until), track, track)
