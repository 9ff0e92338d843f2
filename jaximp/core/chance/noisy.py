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
from ..system import Impulse, allowed
from .course import Course, Track, args_on, arrived
from .noise import loading
from .steps import Span, Step, span_from, step_over
from .streams import HIT, STEP, stirred
from .watches import Place, Watch, barriers, event_of, watch

# Most steps meet nothing. So many are tried without the work that an event needs, and a path that
# meets one waits. Its numbers are the same either way.
_PLAIN_STEPS = 8
_MOST_SCALARS = 12


class _Attempt(NamedTuple):
    """A whole step. `watches` are those of the thresholds, and then those of the collapse."""

    span: Span
    step: Step
    start: Place
    end: Place
    watches: list[Watch]


def _attempt(course: Course, track: Track, args: PyTree, until: Array) -> _Attempt:
    system, t = course.system, track.t
    span = span_from(course, track, args, until)
    # The step ends just beyond any switch in time, but its noise is that from before.
    load = lambda t, y: loading(system, jnp.minimum(t, span.inside), y, args)
    sources = jax.eval_shape(load, t, track.y).shape[-1]
    luck = course.stream.uniform(STEP, track.steps, sources + 1)
    step = step_over(course, track, args, span, luck[:-1])
    start, end = Place(0 * t, t, track.y), Place(jnp.ones_like(t), span.end, step.end())
    signed = step.logged if step.floored is None else step.logged | step.floored
    spare, watches = luck[-1], []
    for i, barrier in enumerate(barriers(system, course.peril(args), track.y, args)):
        seen = watch(barrier, load, signed, start, end, spare)
        is_threshold = i < len(track.asleep)
        awake = seen.old.noisy | ~track.asleep[i] if is_threshold else seen.old.level <= 0
        watches.append(seen._replace(touched=seen.touched & awake))
        spare = stirred(spare)
    return _Attempt(span, step, start, end, watches)


def _is_due(date: Array, t: Array) -> Array:
    return date - t <= 32 * epsilon() * abs(t)


def _plain_steps(course: Course, track: Track, until: Array) -> Track:
    args = args_on(course, track)

    def step(now: tuple[Array, tuple, Array]) -> tuple[Array, tuple, Array]:
        here = track._replace(t=now[0], y=jnp.hstack(now[1]), steps=now[2])
        tried = _attempt(course, here, args, until)
        span, watches = tried.span, tried.watches
        goes = (span.end < until) & jnp.isfinite(tried.end.y).all() & ~track.asleep.any()
        met = (each.touched | each.carried for each in watches)
        for event in [*(_is_due(date, span.end) for date in span.dates), *met]:
            goes &= ~event
        return choose(goes, (span.end, apart(tried.end.y), here.steps + 1), now)

    apart = lambda y: tuple(y) if _is_small(track) else (y,)
    first = track.t, apart(track.y), track.steps
    t, y, steps = jax.lax.fori_loop(0, _PLAIN_STEPS, lambda _, now: _fast(step, now, track), first)
    return track._replace(t=t, y=jnp.hstack(y), steps=steps)


def _is_small(track: Track) -> bool:
    return track.y.size <= _MOST_SCALARS


def _fast(function: Callable[[PyTree], PyTree], tree: PyTree, track: Track) -> PyTree:
    """With each state a vector of its own over the paths, two states run four times as fast."""
    return by_scalars(function, tree, hidden_one(track.t)) if _is_small(track) else function(tree)


def _eventful_step(course: Course, track: Track, until: Array) -> Track:
    system, args = course.system, args_on(course, track)
    attempt = _attempt(course, track, args, until)
    luck = course.stream.uniform(HIT, track.steps, 2)
    start, end = attempt.start, attempt.end
    events = [event_of(each, attempt.step.within, start, end, luck) for each in attempt.watches]
    for event in events:
        end = choose(event.share <= end.share, event, end)
    met, count = [event.share <= end.share for event in events], len(track.asleep)
    crossed, collapsed = met[:count], jnp.asarray(met[count:], bool).any()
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
    unmoved = [x.held(end.t, after) == x.held(end.t, end.y) for x in attempt.watches[:count]]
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
