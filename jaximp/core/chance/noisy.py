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
from ..options import time_rounding
from ..system import Impulse, allowed
from .barriers import BarrierStep, StepPlace, barriers, over_step
from .bridge import Level
from .noise import diffusion_of
from .path_state import PathModel, PathState, args_on, arrived
from .steps import NoisyStep, StepSpan, cell_end, span_from, step_over
from .streams import HIT, STEP, normal, once
from .touches import StepMotion, first_touch

# Most steps meet no event, so this many are tried in a row without the work that an event needs. A
# path that meets one waits for the full step that follows, which draws the same random numbers.
_PLAIN_STEPS = 8
_MOST_SCALARS = 12
# Places in the random stream from this one on are for steps that start midway through a cell.
_FRESH = np.uint32(2**31)


class _CheckedStep(NamedTuple):
    """A whole step with its barrier tests: first for the thresholds, and then for the collapse."""

    span: StepSpan
    step: NoisyStep
    diffusion: Level
    start: StepPlace
    end: StepPlace
    barrier_steps: list[BarrierStep]


def _draw(model: PathModel, path: PathState, sources: int, more: int) -> tuple[Array, Array]:
    """A step's standard normal increments, and `more` uniform numbers.

    The numbers of a whole cell depend only on its place in time. The rest of a cell after an event
    gets fresh numbers, since the cell's own are no longer independent of the path so far.
    """
    count = model.substeps
    first = jnp.where(path.midway, _FRESH + path.steps * count, path.cell * count)
    substep = lambda i: model.stream.uniform(STEP, first + i, sources + more)
    uniforms = substep(np.uint32(0))
    add = lambda i, total: total + normal(substep(i)[:sources])
    total = jax.lax.fori_loop(np.uint32(1), count, add, normal(uniforms[:sources]))
    return total / jnp.sqrt(count.astype(total.dtype)), uniforms[sources:]


def _attempt(model: PathModel, path: PathState, args: PyTree, until: Array) -> _CheckedStep:
    system, t = model.system, path.t
    span = span_from(model, path, args, until)
    # The step ends just beyond any switch in time, but uses the noise from before the switch.
    diffusion = lambda t, y: diffusion_of(system, jnp.minimum(t, span.inside), y, args)
    sources = jax.eval_shape(diffusion, t, path.y).shape[-1]
    guards = barriers(system, model.collapse_condition(args), path.y, args)
    scores, uniforms = _draw(model, path, sources, sources if len(guards) > 1 else 1)
    step = step_over(model, path, args, span, scores)
    start, end = StepPlace(0 * t, t, path.y), StepPlace(jnp.ones_like(t), span.end, step.end())
    signed = (
        step.in_logarithms if step.nonnegative is None else step.in_logarithms | step.nonnegative
    )
    barrier_steps = []
    for i, crossing in enumerate(over_step(guards, diffusion, signed, start, end, uniforms)):
        is_threshold = i < len(path.disarmed)
        armed = crossing.old.noisy | ~path.disarmed[i] if is_threshold else crossing.old.level <= 0
        barrier_steps.append(crossing._replace(armed=armed, touched=crossing.touched & armed))
    return _CheckedStep(span, step, diffusion, start, end, barrier_steps)


def _counted(model: PathModel, path: PathState, end: Array) -> PathState:
    """The path with one more step, to the time `end`."""
    midway = end < cell_end(model, path)
    cell = jnp.where(midway, path.cell, path.cell + 1)
    return path._replace(steps=path.steps + 1, cell=cell, midway=midway)


def _is_due(date: Array, t: Array) -> Array:
    return date - t <= time_rounding(t)


def _plain_steps(model: PathModel, path: PathState, until: Array) -> PathState:
    args = args_on(model, path)

    # The loop carries only the fields that a step with no event changes.
    def changing(path: PathState) -> tuple:
        y = tuple(path.y) if _is_small(path) else (path.y,)
        return path.t, y, path.steps, path.cell, path.midway

    def whole(now: tuple) -> PathState:
        t, y, steps, cell, midway = now
        return path._replace(t=t, y=jnp.hstack(y), steps=steps, cell=cell, midway=midway)

    def step(now: tuple) -> tuple:
        here = whole(now)
        tried = _attempt(model, here, args, until)
        span, barrier_steps = tried.span, tried.barrier_steps
        goes = (span.end < until) & jnp.isfinite(tried.end.y).all() & ~path.disarmed.any()
        met = (each.touched | each.carried for each in barrier_steps)
        for event in [*(_is_due(date, span.end) for date in span.dates), *met]:
            goes &= ~event
        # Otherwise XLA repeats all of these tests for each thing that changes.
        goes = once(goes.astype(span.end.dtype)) > 0
        moved = _counted(model, here, span.end)._replace(t=span.end, y=tried.end.y)
        return choose(goes, changing(moved), now)

    onward = lambda _, now: _fast(step, now, path)
    with jax.named_scope("steps"):
        return whole(jax.lax.fori_loop(0, _PLAIN_STEPS, onward, changing(path)))


def _is_small(path: PathState) -> bool:
    return path.y.size <= _MOST_SCALARS


def _fast(function: Callable[[PyTree], PyTree], tree: PyTree, path: PathState) -> PyTree:
    """`function(tree)`, scalarised if the state is small. Each state is then one vector over the
    paths, which makes a model with two states four times as fast."""
    return by_scalars(function, tree, hidden_one(path.t)) if _is_small(path) else function(tree)


def _eventful_step(model: PathModel, path: PathState, until: Array) -> PathState:
    system, args = model.system, args_on(model, path)
    attempt = _attempt(model, path, args, until)
    uniforms = model.stream.uniform(HIT, path.steps, 2)
    field = lambda t, y: system.velocity(jnp.minimum(t, attempt.span.inside), y, args)
    motion = StepMotion(field, attempt.diffusion, attempt.step, attempt.start, attempt.end)
    end, met, unresolved = first_touch(attempt.barrier_steps, motion, uniforms)
    count = len(path.disarmed)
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
    watched = zip(attempt.barrier_steps, crossed, path.disarmed)
    moved = _counted(model, path, end.t)._replace(
        disarmed=jnp.asarray([_stays_disarmed(*each, end, after) for each in watched], bool),
        unresolved=path.unresolved | unresolved,
        collapsed=collapsed,
        code=jnp.where(endless, status.ZENO, path.code),
    )
    return arrived(model, moved, end.t, end.y, after, fired.any())


def _stays_disarmed(
    crossing: BarrierStep, crossed: Array, was_disarmed: Array, end: StepPlace, after: Array
) -> Array:
    """Whether the state is still on a threshold that has fired, which must then not fire again.

    With no noise across the threshold, a step locates it only roughly, so the state may still be a
    little short of it and approaching.
    """
    level = crossing.held(end.t, end.y)
    nearer = (level * crossing.old.level > 0) & (abs(level) <= abs(crossing.old.level))
    return (crossing.held(end.t, after) == level) & (
        crossed | (was_disarmed & nearer & ~crossing.old.noisy)
    )


def noisy_steps(model: PathModel, path: PathState, until: Array) -> PathState:
    """Advance the path by a few steps, of which only the last may hold an event."""
    path = _plain_steps(model, path, until)
    return _fast(lambda path: _eventful_step(model, path, until), path, path)
