"""The inner loop of a flight: adaptive steps, for as long as no guard needs attention.

The step size follows the elementary controller of Hairer, Norsett and Wanner, Solving Ordinary
Differential Equations I, section II.4. `solvers` brings Diffrax with it, and so is imported only
by a trace.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..compile.blocks import in_any_row
from ..compile.host import choose, xp
from .components import Components, largest
from .event_detection import GuardStep, is_uneventful
from .problem import BoundProblem

# Steps between two looks at whether the flow has settled or blown up.
STEPS_BETWEEN_CHECKS = 24

# The controller's safety factor on the step size, and the least and greatest factor by which one
# step may differ from the last.
_SAFETY = 0.85
_MOST_SHRINKING = 0.2
_MOST_GROWTH = 6.0
# The first step, where the field suggests no time scale.
_BLIND_STEP = 1e-4


class StepPoint(NamedTuple):
    t: Array
    z: Components
    velocity: Components
    guards: Components


class TrialStep(NamedTuple):
    """A step of length `h` from `start` to `end`; `error` is 1 at the tolerance."""

    start: StepPoint
    end: StepPoint
    h: Array
    error: Array
    lowest_rate: Components
    highest_rate: Components


class _Stepping(NamedTuple):
    """`passes` counts the loop's turns, and `steps` those in which this row was `moving`.

    `unfinished` is the loop's test. Worked out in the body, it takes a GPU fewer kernel launches.
    """

    passes: Array
    trial: TrialStep
    moving: Array
    steps: Array
    unfinished: Array


def guard_steps(bound: BoundProblem, trial: TrialStep) -> list[GuardStep]:
    start, end = trial.start, trial.end
    rates = (bound.rates(point.t, point.z, point.velocity) for point in (start, end))
    columns = start.guards, end.guards, *rates, trial.lowest_rate, trial.highest_rate
    return [GuardStep(*guard) for guard in zip(*columns)]


def next_length(bound: BoundProblem, h: Array, error: Array) -> Array:
    """The elementary step size controller; a step that gave NaN is cut most."""
    from .solvers import error_order

    order = error_order(bound.settings)
    # Three square roots vectorise on a CPU, and `pow` does not.
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(error))) if order == 8 else error ** (1 / order)
    factor = _SAFETY / root
    factor = jnp.where(factor > _MOST_SHRINKING, jnp.minimum(factor, _MOST_GROWTH), _MOST_SHRINKING)
    return _capped(bound, h * factor)


def _capped(bound: BoundProblem, h: Array) -> Array:
    most = bound.settings.max_step_size
    return h if most is None else jnp.minimum(h, most)


def first_length(bound: BoundProblem, t: Array, z: Components) -> Array:
    """A step in proportion to the time in which the state or its velocity changes."""
    from .solvers import error_order

    y = bound.state(z)
    velocity = bound.state(bound.field(t, z))
    turn = jax.jvp(bound.flow, (t, y), (jnp.ones_like(t), velocity))[1]
    size, speed, turning = (xp.max(jnp.abs(v)) for v in (y, velocity, turn))
    # A state that merely starts near zero is no reason for a tiny step.
    growth = jnp.where(size > 0, jnp.minimum(0.3 * speed / size, 1e3), 0)
    rate_scale = jnp.fmax(turning / speed, growth)
    h = 3 * bound.settings.rtol ** (1 / error_order(bound.settings)) / rate_scale
    return _capped(bound, jnp.where((h > 0) & (h < jnp.inf), h, _BLIND_STEP))


def step_to_event(
    bound: BoundProblem, start: StepPoint, h: Array, atols: Components, onward: Array
) -> tuple[TrialStep, Array]:
    """Try a step of length `h`, and if `onward` go on until one comes near a guard.

    Returns that trial and the number of steps. In a batch, a row that waits for the others
    repeats its last trial, which spares a `where` on every carried array.
    """
    from .solvers import make_stepper

    stepper = make_stepper(bound.field, bound.rates, bound.settings, bound.unrolled)

    def attempt(start: StepPoint, h: Array) -> TrialStep:
        step = stepper(start.t, start.z, start.velocity, h)
        allowed = bound.tolerance(atols, start.z, step.z)
        error = largest([jnp.abs(e) / a for e, a in zip(step.error, allowed)])
        end = StepPoint(start.t + h, step.z, step.velocity, bound.guards(start.t + h, step.z))
        return TrialStep(start, end, h, error, step.lowest_rate, step.highest_rate)

    def is_routine(trial: TrialStep) -> Array:
        guards = zip(guard_steps(bound, trial), bound.problem.directions, bound.problem.boundaries)
        quiet = (
            is_uneventful(p, trial.h, direction, boundary) for p, direction, boundary in guards
        )
        rejected = ~(trial.error <= 1)
        return functools.reduce(jnp.logical_and, quiet, jnp.asarray(True)) | rejected

    def advance(state: _Stepping) -> _Stepping:
        last = state.trial
        start = choose(state.moving & (last.error <= 1), last.end, last.start)
        h = jnp.where(state.moving, next_length(bound, last.h, last.error), last.h)
        trial = attempt(start, h)
        passes, moving = state.passes + 1, onward & is_routine(trial)
        steps = jnp.where(state.moving, passes, state.steps)
        unfinished = in_any_row(moving & (passes < STEPS_BETWEEN_CHECKS))
        return _Stepping(passes, trial, moving, steps, unfinished)

    blank = TrialStep(start, start, h, jnp.zeros_like(h), start.guards, start.guards)
    first = _Stepping(jnp.int32(0), blank, jnp.zeros_like(onward), jnp.int32(1), jnp.asarray(True))
    # The name is how a profile, or the count of launches, finds this loop.
    with jax.named_scope("steps"):
        last = jax.lax.while_loop(lambda state: state.unfinished, advance, first)
    return last.trial, last.steps
