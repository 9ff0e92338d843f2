"""A noisy path from step to step, with its impulses and its collapse."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import status
from ..compile.host import choose
from ..compile.scalarize import by_scalars, hidden_one
from ..impulses.cascade import cascade
from ..impulses.saltation import jumps_in_turn
from ..options import epsilon
from ..system import Impulse, allowed
from .bridge import Level
from .course import Course, Track, args_on, arrived
from .noise import loading
from .steps import Span, Step, cell_end, span_from, step_over
from .streams import HIT, STEP, normal
from .touches import Motion, first_touch
from .watches import Place, Watch, barriers, watch_all

# Most steps meet nothing. So many are tried without the work that an event needs, and a path that
# meets one waits. Its numbers are the same either way.
_PLAIN_STEPS = 8
_MOST_SCALARS = 12
# From this place on, the random numbers belong to no cell.
_FRESH = np.uint32(2**31)


class _Attempt(NamedTuple):
    """A whole step. `watches` are those of the thresholds, and then those of the collapse."""

    span: Span
    step: Step
    load: Level
    start: Place
    end: Place
    watches: list[Watch]


def _draw(course: Course, track: Track, sources: int, more: int) -> tuple[Array, Array]:
    """A step's standard normal increments, and so many `more` uniform numbers.

    Those of a whole cell depend only on its place in time. What an event leaves of a cell has
    fresh ones, since the event has told something of the others.
    """
    count = course.substeps
    first = jnp.where(track.midway, _FRESH + track.steps * count, track.cell * count)
    uniforms = lambda i: course.stream.uniform(STEP, first + i, sources + more)
    luck = uniforms(np.uint32(0))
    add = lambda i, total: total + normal(uniforms(i)[:sources])
    total = jax.lax.fori_loop(np.uint32(1), count, add, normal(luck[:sources]))
    return total / jnp.sqrt(count.astype(total.dtype)), luck[sources:]


def _attempt(course: Course, track: Track, args: PyTree, until: Array) -> _Attempt:
    system, t = course.system, track.t
    span = span_from(course, track, args, until)
    # The step ends just beyond any switch in time, but its noise is that from before.
    load = lambda t, y: loading(system, jnp.minimum(t, span.inside), y, args)
    sources = jax.eval_shape(load, t, track.y).shape[-1]
    guards = barriers(system, course.peril(args), track.y, args)
    scores, luck = _draw(course, track, sources, sources if len(guards) > 1 else 1)
    step = step_over(course, track, args, span, scores)
    start, end = Place(0 * t, t, track.y), Place(jnp.ones_like(t), span.end, step.end())
    signed = step.logged if step.floored is None else step.logged | step.floored
    watches = []
    for i, seen in enumerate(watch_all(guards, load, signed, start, end, luck)):
        is_threshold = i < len(track.asleep)
        awake = seen.old.noisy | ~track.asleep[i] if is_threshold else seen.old.level <= 0
        watches.append(seen._replace(awake=awake, touched=seen.touched & awake))
    return _Attempt(span, step, load, start, end, watches)


def _counted(course: Course, track: Track, end: Array) -> Track:
    """The track with one more step, to the time `end`."""
    midway = end < cell_end(course, track)
    cell = jnp.where(midway, track.cell, track.cell + 1)
    return track._replace(steps=track.steps + 1, cell=cell, midway=midway)


def _is_due(date: Array, t: Array) -> Array:
    return date - t <= 32 * epsilon() * abs(t)


def _plain_steps(course: Course, track: Track, until: Array) -> Track:
    args = args_on(course, track)

    # The loop carries only what such a step changes.
    def changing(track: Track) -> tuple:
        y = tuple(track.y) if _is_small(track) else (track.y,)
        return track.t, y, track.steps, track.cell, track.midway

    def whole(now: tuple) -> Track:
        t, y, steps, cell, midway = now
        return track._replace(t=t, y=jnp.hstack(y), steps=steps, cell=cell, midway=midway)

    def step(now: tuple) -> tuple:
        here = whole(now)
        tried = _attempt(course, here, args, until)
        span, watches = tried.span, tried.watches
        goes = (span.end < until) & jnp.isfinite(tried.end.y).all() & ~track.asleep.any()
        met = (each.touched | each.carried for each in watches)
        for event in [*(_is_due(date, span.end) for date in span.dates), *met]:
            goes &= ~event
        moved = _counted(course, here, span.end)._replace(t=span.end, y=tried.end.y)
        return choose(goes, changing(moved), now)

    onward = lambda _, now: _fast(step, now, track)
    return whole(jax.lax.fori_loop(0, _PLAIN_STEPS, onward, changing(track)))


def _is_small(track: Track) -> bool:
    return track.y.size <= _MOST_SCALARS


def _fast(function: Callable[[PyTree], PyTree], tree: PyTree, track: Track) -> PyTree:
    """With each state a vector of its own over the paths, two states run four times as fast."""
    return by_scalars(function, tree, hidden_one(track.t)) if _is_small(track) else function(tree)


def _eventful_step(course: Course, track: Track, until: Array) -> Track:
    system, args = course.system, args_on(course, track)
    attempt = _attempt(course, track, args, until)
    luck = course.stream.uniform(HIT, track.steps, 2)
    field = lambda t, y: system.velocity(jnp.minimum(t, attempt.span.inside), y, args)
    motion = Motion(field, attempt.load, attempt.step, attempt.start, attempt.end)
    end, met, unresolved = first_touch(attempt.watches, motion, luck)
    count = len(track.asleep)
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
    watched = zip(attempt.watches, crossed, track.asleep)
    moved = _counted(course, track, end.t)._replace(
        asleep=jnp.asarray([_sleeps(*each, end, after) for each in watched], bool),
        unresolved=track.unresolved | unresolved,
        collapsed=collapsed,
        code=jnp.where(endless, status.ZENO, track.code),
    )
    return arrived(course, moved, end.t, end.y, after, fired.any())


def _sleeps(seen: Watch, crossed: Array, slept: Array, end: Place, after: Array) -> Array:
    """Whether a threshold that has fired still has the state on it. Without noise across it, a
    step locates it only roughly, and the state may have yet to make up the difference."""
    level = seen.held(end.t, end.y)
    nearer = (level * seen.old.level > 0) & (abs(level) <= abs(seen.old.level))
    return (seen.held(end.t, after) == level) & (crossed | (slept & nearer & ~seen.old.noisy))


def noisy_stretch(course: Course, track: Track, until: Array) -> Track:
    """Some steps on, of which the last may hold an event."""
    track = _plain_steps(course, track, until)
    return _fast(lambda track: _eventful_step(course, track, until), track, track)
