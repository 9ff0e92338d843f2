"""The outer loop of a flight: step, locate any event, and decide whether it is over."""

import dataclasses
import functools
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import status
from ..compile.cpu_kernel import as_one_kernel
from ..options import epsilon
from .closed_orbit import Watch, is_due, look, no_watch
from .event_location import Verdict, locate_event
from .pieces import Pieces, join, largest, some
from .problem import BoundProblem, Problem, Values
from .steady_state import NEAR, settled
from .step_loop import STRETCH, Point, Trial, first_length, step_to_event

# After this many steps small populations fall back on plain `atol`, in case rounding in the
# field makes relative accuracy unattainable. Tangents, which have any units, fall back on this many
# roundings of the largest that they have been.
_PATIENCE = 5000
_ROUNDINGS = 64


class Outcome(NamedTuple):
    time: Array
    z: Array
    fired: Array
    code: Array


class _Progress(NamedTuple):
    """`peak` is the largest that each entry has been."""

    verdict: Verdict
    peak: Pieces
    steps: Array
    code: Array
    watch: Watch | None


def integrate(problem: Problem, z: Array, values: Values, active: Array) -> Outcome:
    """Follow the flow from `z` until a guard fires or none can. No derivative passes through.

    A row that is not `active` takes no step, so it does not hold up its block.
    """
    # Weak types would make the kernel's own call trace the flight a second time.
    arguments = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), (z, values, active))
    settings = dataclasses.replace(problem.settings, in_blocks=True)
    unrolled = dataclasses.replace(problem, settings=settings)
    narrow, wide = (functools.partial(_integrate, each) for each in (problem, unrolled))
    return as_one_kernel(narrow, wide, *arguments)


def _integrate(problem: Problem, z: Array, values: Values, active: Array) -> Outcome:
    bound = BoundProblem(problem, values, z)
    running = lambda progress: progress.code == status.RUNNING
    end = jax.lax.while_loop(running, functools.partial(_round, bound), _begin(bound, z, active))
    fired = jnp.stack(end.verdict.fired) if problem.directions else jnp.zeros(0, bool)
    return Outcome(end.verdict.t, join(end.verdict.z), fired, end.code)


def _begin(bound: BoundProblem, z: Array, active: Array) -> _Progress:
    t = jnp.zeros((), z.dtype)
    pieces = bound.split(z)
    guards = bound.guards(t, pieces)
    no = jnp.asarray(False)
    # Whoever sets a fence has put a start that is near it exactly on it.
    bands = zip(guards, bound.band(t, pieces), bound.problem.fences)
    resting = (g >= 0 if fence else jnp.abs(g) <= band for g, band, fence in bands)
    verdict = Verdict(
        t=t,
        z=pieces,
        h=first_length(bound, t, pieces),
        onward=~no,
        resting=tuple(resting),
        fired=tuple(no for _ in guards),
        grazed=no,
    )
    finite = jnp.isfinite(largest([jnp.abs(x) for x in (*pieces, *guards)]))
    code = jnp.where(active, jnp.where(finite, status.RUNNING, status.BLOW_UP), status.NO_IMPULSE)
    y = bound.state(pieces)
    can_circle = bound.problem.autonomous and y.size > 1
    peak = tuple(map(jnp.abs, pieces))
    return _Progress(verdict, peak, jnp.int32(0), code, no_watch(y) if can_circle else None)


def _floors(bound: BoundProblem, progress: _Progress) -> Pieces:
    problem, patient = bound.problem, progress.steps < _PATIENCE
    is_tangent = np.arange(problem.size * problem.copies) >= problem.size
    parts = bound.split(jnp.asarray(is_tangent * _ROUNDINGS * epsilon(), bound.atol.dtype))
    return tuple(
        jnp.where(patient, floor, jnp.maximum(floor, jnp.maximum(bound.atol, part * peak)))
        for floor, part, peak in zip(bound.floors, parts, progress.peak)
    )


def _first_rates(bound: BoundProblem, last: Verdict) -> Pieces:
    """The rate of a tangent or an integral may be infinite for an instant, as where a root starts
    from zero. That instant adds nothing, and error control resolves what follows it."""
    rates = bound.field(last.t, last.z)
    problem = bound.problem
    is_state = np.arange(problem.size * problem.copies) < problem.n
    if is_state.all():
        return rates
    return tuple(
        jnp.where(own | jnp.isfinite(rate), rate, 0)
        for own, rate in zip(bound.split(jnp.asarray(is_state)), rates)
    )


def _round(bound: BoundProblem, progress: _Progress) -> _Progress:
    last = progress.verdict
    running = progress.code == status.RUNNING
    floors = _floors(bound, progress)
    guards = (jnp.where(on, 0, g) for on, g in zip(last.resting, bound.guards(last.t, last.z)))
    start = Point(last.t, last.z, _first_rates(bound, last), tuple(guards))
    onward = last.onward & running
    if progress.watch is not None:
        onward &= progress.steps >= progress.watch.until
    trial, taken = step_to_event(bound, start, last.h, floors, onward)
    verdict = locate_event(bound, trial, floors)
    steps = progress.steps + taken
    peak = tuple(jnp.maximum(old, jnp.abs(new)) for old, new in zip(progress.peak, verdict.z))
    size = bound.state(peak)
    due = running & (steps // STRETCH > progress.steps // STRETCH)
    at_rest = _at_rest(bound, trial, floors, size, due)
    watch = progress.watch
    if watch is not None:
        watch, longest, closed = _watch(bound, watch, verdict, size, steps, running)
        verdict = verdict._replace(h=jnp.minimum(verdict.h, longest))
        at_rest |= closed
    return _Progress(verdict, peak, steps, _code(bound, verdict, trial, steps, at_rest), watch)


def _watch(
    bound: BoundProblem, watch: Watch, verdict: Verdict, size: Array, steps: Array, running: Array
) -> tuple[Watch, Array, Array]:
    def work() -> tuple[Watch, Array, Array]:
        t, z = verdict.t, verdict.z
        y = bound.state(z)
        tolerance = bound.state(bound.tolerance(bound.floors, z, z))
        return look(watch, steps, y, bound.flow(t, y), size, tolerance)

    idle = watch, jnp.full_like(verdict.h, jnp.inf), jnp.zeros_like(running)
    return jax.lax.cond(eqxi.unvmap_any(running & is_due(watch, steps)), work, lambda: idle)


def _at_rest(bound: BoundProblem, trial: Trial, floors: Pieces, size: Array, due: Array) -> Array:
    if not bound.problem.autonomous:
        return jnp.asarray(False)
    t, z, _, guards = trial.start
    tolerance = bound.state(bound.tolerance(floors, z, z))
    moved = jnp.abs(bound.state(trial.end.z) - bound.state(z))
    slow = due & jnp.all(moved <= NEAR / 4 * size + tolerance)

    def clear(stray: Array) -> Array:
        spreads = bound.spread(t, z, stray)
        return ~some(~(4 * spread <= jnp.abs(g)) for spread, g in zip(spreads, guards))

    flow = lambda y: bound.flow(t, y)
    look = lambda: slow & settled(flow, clear, bound.state(z), trial.h, size, tolerance, slow)
    return jax.lax.cond(eqxi.unvmap_any(slow), look, lambda: slow)


def _is_stuck(bound: BoundProblem, verdict: Verdict, trial: Trial) -> Array:
    """Whether the steps have shrunk to nothing."""
    # A spike may be too steep for the time to resolve, and still bring the state to its guard.
    change = verdict.h * jnp.abs(bound.state(trial.start.velocity))
    moves = jnp.any(change > 16 * epsilon() * jnp.abs(bound.state(verdict.z)))
    least = verdict.t * jnp.where(moves, epsilon() ** 3, epsilon())
    return ~(verdict.h > least) & (verdict.onward | ~(verdict.h > 0))


def _code(
    bound: BoundProblem, verdict: Verdict, trial: Trial, steps: Array, at_rest: Array
) -> Array:
    most = float(jnp.finfo(verdict.t.dtype).max)
    # Drift is hopeless long before its powers overflow; growth that overflows is a blow-up.
    forever = verdict.t > most ** (1 / 8 if most > 1e100 else 1 / 3)
    limits = jnp.minimum(bound.values.limits, most ** (2 / 3))
    huge = ~jnp.all(jnp.abs(bound.state(verdict.z)) < limits)
    endings = (
        (verdict.grazed, status.GRAZING),
        (some(verdict.fired), status.OK),
        (at_rest | forever, status.NO_IMPULSE),
        (huge | _is_stuck(bound, verdict, trial), status.BLOW_UP),
        (steps >= bound.settings.max_steps, status.STEP_LIMIT),
    )
    code = status.RUNNING
    for ended, reason in reversed(endings):
        code = jnp.where(ended, reason, code)
    return jnp.asarray(code)
