"""The outer loop of a flight: step, locate any event, and decide whether it is over."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import status
from ..compile.blocks import in_any_row
from ..compile.cpu_kernel import as_one_kernel
from ..compile.host import choose
from ..compile.regroup import Loop
from ..options import epsilon
from .closed_orbit import ReturnCheck, check_return, is_due, no_check
from .components import Components, join, largest, some
from .event_location import StepResult, locate_event
from .problem import BoundProblem, FlightProblem, Values
from .small_populations import SmallPopulations, check_rounding, check_sizes, none_lost
from .steady_state import NEAR, settled
from .step_loop import STEPS_BETWEEN_CHECKS, StepPoint, TrialStep, first_length, step_to_event

# After `_STRICT_STEPS` steps, rounding in the field may be making the tolerance unattainable. All
# entries then fall back on plain `atol`, except the states whose rates keep their accuracy.
# Tangents can have any units, so their `atol` becomes at least `_ROUNDINGS` rounding errors of
# their largest value so far.
_STRICT_STEPS = 5000
_ROUNDINGS = 64


class FlightEnd(NamedTuple):
    time: Array
    z: Array
    fired: Array
    code: Array


class _FlightState(NamedTuple):
    """`peak` is the largest that each entry has been."""

    result: StepResult
    peak: Components
    steps: Array
    code: Array
    check: ReturnCheck | None
    small: SmallPopulations


def integrate(problem: FlightProblem, z: Array, values: Values, active: Array) -> FlightEnd:
    """Follow the flow from `z` until a guard fires or none can. No derivative passes through.

    A row that is not `active` takes no step, so it does not hold up its block.
    """
    # Weak types would make the kernel's own call trace the flight a second time.
    arguments = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), (z, values, active))
    settings = dataclasses.replace(problem.settings, in_blocks=True)
    unrolled = dataclasses.replace(problem, settings=settings)
    narrow, wide = (functools.partial(_integrate, each) for each in (problem, unrolled))
    loop = Loop(
        lambda z, values, active: _begin(BoundProblem(unrolled, values, z), z, active),
        _is_running,
        lambda progress, z, values, _: _advance(BoundProblem(unrolled, values, z), progress),
        _end,
    )
    return as_one_kernel(narrow, wide, loop, *arguments)


def _integrate(problem: FlightProblem, z: Array, values: Values, active: Array) -> FlightEnd:
    bound = BoundProblem(problem, values, z)
    advance = functools.partial(_advance, bound)
    return _end(jax.lax.while_loop(_is_running, advance, _begin(bound, z, active)))


def _is_running(progress: _FlightState) -> Array:
    return progress.code == status.RUNNING


def _end(last: _FlightState) -> FlightEnd:
    fired = jnp.stack(last.result.fired) if last.result.fired else jnp.zeros(0, bool)
    return FlightEnd(last.result.t, join(last.result.z), fired, last.code)


def _begin(bound: BoundProblem, z: Array, active: Array) -> _FlightState:
    t = jnp.zeros((), z.dtype)
    components = bound.split(z)
    guards = bound.guards(t, components)
    no = jnp.asarray(False)
    # `ModeBoundaries` has already moved any boundary near the start to pass exactly through it.
    bands = zip(guards, bound.on_guard_tolerance(t, components), bound.problem.boundaries)
    resting = (
        g >= 0 if boundary else jnp.abs(g) <= on_guard_tolerance
        for g, on_guard_tolerance, boundary in bands
    )
    result = StepResult(
        t=t,
        z=components,
        h=first_length(bound, t, components),
        onward=~no,
        resting=tuple(resting),
        fired=tuple(no for _ in guards),
        grazed=no,
    )
    finite = jnp.isfinite(largest([jnp.abs(x) for x in (*components, *guards)]))
    code = jnp.where(active, jnp.where(finite, status.RUNNING, status.BLOW_UP), status.NO_IMPULSE)
    y = bound.state(components)
    can_circle = bound.problem.autonomous and y.size > 1
    peak = tuple(map(jnp.abs, components))
    check = no_check(y) if can_circle else None
    small = check_sizes(bound, none_lost(bound), y)[0]
    return _FlightState(result, peak, jnp.int32(0), code, check, small)


def _atols(bound: BoundProblem, progress: _FlightState) -> Components:
    problem = bound.problem
    is_tangent = np.arange(problem.size * problem.copies) >= problem.size
    is_accurate = jnp.pad(~progress.small.is_rounded, (0, is_tangent.size - problem.n))
    stricts = bound.split(is_accurate | (progress.steps < _STRICT_STEPS))
    parts = bound.split(jnp.asarray(is_tangent * _ROUNDINGS * epsilon(), bound.atol.dtype))
    return tuple(
        jnp.where(strict, atol, jnp.maximum(atol, jnp.maximum(bound.atol, part * peak)))
        for strict, atol, part, peak in zip(stricts, bound.atols, parts, progress.peak)
    )


def _first_rates(bound: BoundProblem, last: StepResult) -> Components:
    """The rates at the start of a step. That of a tangent or an integral is zero if not finite.

    Such a rate may be infinite for an instant, as where a square root starts from zero. That
    instant adds nothing, and error control resolves what follows it.
    """
    rates = bound.field(last.t, last.z)
    problem = bound.problem
    is_state = np.arange(problem.size * problem.copies) < problem.n
    if is_state.all():
        return rates
    return tuple(
        jnp.where(own | jnp.isfinite(rate), rate, 0)
        for own, rate in zip(bound.split(jnp.asarray(is_state)), rates)
    )


def _advance(bound: BoundProblem, progress: _FlightState) -> _FlightState:
    last = progress.result
    running = progress.code == status.RUNNING
    atols = _atols(bound, progress)
    guards = (jnp.where(on, 0, g) for on, g in zip(last.resting, bound.guards(last.t, last.z)))
    start = StepPoint(last.t, last.z, _first_rates(bound, last), tuple(guards))
    onward = last.onward & running
    if progress.check is not None:
        onward &= progress.steps >= progress.check.until
    trial, taken = step_to_event(bound, start, last.h, atols, onward)
    result = locate_event(bound, trial, atols)
    steps = progress.steps + taken
    peak = tuple(jnp.maximum(old, jnp.abs(new)) for old, new in zip(progress.peak, result.z))
    size = bound.state(peak)
    due = running & (steps // STEPS_BETWEEN_CHECKS > progress.steps // STEPS_BETWEEN_CHECKS)
    at_rest = _at_rest(bound, trial, atols, size, due)
    check = progress.check
    if check is not None:
        check, longest, closed = _check_return(bound, check, result, size, steps, running)
        result = result._replace(h=jnp.minimum(result.h, longest))
        at_rest |= closed
    small, regrown = _check_populations(bound, progress, result, steps)
    code = jnp.where(regrown, status.UNDERFLOW, _code(bound, result, trial, steps, at_rest))
    return _FlightState(result, peak, steps, code, check, small)


def _check_populations(
    bound: BoundProblem, progress: _FlightState, result: StepResult, steps: Array
) -> tuple[SmallPopulations, Array]:
    y, old = bound.state(result.z), progress.small
    running = progress.code == status.RUNNING
    falls_back = running & (progress.steps < _STRICT_STEPS) & (steps >= _STRICT_STEPS)
    checked = lambda: choose(falls_back, check_rounding(bound, old, result.t, y), old)
    return check_sizes(bound, jax.lax.cond(in_any_row(falls_back), checked, lambda: old), y)


def _check_return(
    bound: BoundProblem,
    check: ReturnCheck,
    result: StepResult,
    size: Array,
    steps: Array,
    running: Array,
) -> tuple[ReturnCheck, Array, Array]:
    def work() -> tuple[ReturnCheck, Array, Array]:
        t, z = result.t, result.z
        y = bound.state(z)
        tolerance = bound.state(bound.tolerance(bound.atols, z, z))
        return check_return(check, steps, y, bound.flow(t, y), size, tolerance)

    idle = check, jnp.full_like(result.h, jnp.inf), jnp.zeros_like(running)
    return jax.lax.cond(in_any_row(running & is_due(check, steps)), work, lambda: idle)


def _at_rest(
    bound: BoundProblem, trial: TrialStep, atols: Components, size: Array, due: Array
) -> Array:
    if not bound.problem.autonomous:
        return jnp.asarray(False)
    t, z, _, guards = trial.start
    tolerance = bound.state(bound.tolerance(atols, z, z))
    moved = jnp.abs(bound.state(trial.end.z) - bound.state(z))
    slow = due & jnp.all(moved <= NEAR / 4 * size + tolerance)

    def clear(excursion: Array) -> Array:
        spreads = bound.guard_change(t, z, excursion)
        return ~some(~(4 * spread <= jnp.abs(g)) for spread, g in zip(spreads, guards))

    flow = lambda y: bound.flow(t, y)
    look = lambda: slow & settled(flow, clear, bound.state(z), trial.h, size, tolerance, slow)
    return jax.lax.cond(in_any_row(slow), look, lambda: slow)


def _is_stuck(bound: BoundProblem, result: StepResult, trial: TrialStep) -> Array:
    """Whether the steps have shrunk to nothing, as they do at a blow-up in finite time."""
    # A spike may be too steep for the time to resolve, and still bring the state to its guard.
    change = result.h * jnp.abs(bound.state(trial.start.velocity))
    moves = jnp.any(change > 16 * epsilon() * jnp.abs(bound.state(result.z)))
    least = result.t * jnp.where(moves, epsilon() ** 3, epsilon())
    return ~(result.h > least) & (result.onward | ~(result.h > 0))


def _code(
    bound: BoundProblem, result: StepResult, trial: TrialStep, steps: Array, at_rest: Array
) -> Array:
    most = float(jnp.finfo(result.t.dtype).max)
    # Give up on a drifting flight long before powers of its time overflow. A state that nears
    # overflow has blown up.
    forever = result.t > most ** (1 / 8 if most > 1e100 else 1 / 3)
    limits = jnp.minimum(bound.values.limits, most ** (2 / 3))
    huge = ~jnp.all(jnp.abs(bound.state(result.z)) < limits)
    endings = (
        (result.grazed, status.GRAZING),
        (some(result.fired), status.OK),
        (at_rest | forever, status.NO_IMPULSE),
        (huge | _is_stuck(bound, result, trial), status.BLOW_UP),
        (steps >= bound.settings.max_steps, status.STEP_LIMIT),
    )
    code = status.RUNNING
    for ended, reason in reversed(endings):
        code = jnp.where(ended, reason, code)
    return jnp.asarray(code)
