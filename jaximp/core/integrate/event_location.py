"""Event location: whether to accept a trial step, shorten it, aim it at a guard, or end on one.

A step that overshoots a guard is repeated with the length that Hermite interpolation gives. Once a
step ends close to the guard, Heun's method covers the remaining time, and Newton's method puts the
state on the guard. The event thus has the accuracy of a step, not that of an interpolant.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..compile.host import choose
from ..options import epsilon, is_explicit
from .components import Components, largest, shifted, some
from .event_detection import (
    GuardStep,
    ends_outside,
    hermite_root,
    is_approaching,
    is_tangential,
    leaves_disarmed,
    may_hide,
    travel_bound,
)
from .problem import BoundProblem
from .step_loop import TrialStep, guard_steps, next_length

# A guard that turns back within this many tolerances of zero grazes.
_GRAZING_TOLERANCES = 10
# The largest fraction of a step that `_land` may cover, at any tolerance.
_LONGEST_LANDING = 0.05
# `_land` may miss a guard by this many times the guard's estimated error, since rounding inside the
# guard's formula can far exceed that estimate.
_MISSED_BY = 1000


class StepResult(NamedTuple):
    """Where the flight goes on from, or ends if any guard `fired` or it `grazed`.

    `onward` is false if the next step, of length `h`, is aimed at a guard. `resting` marks the
    guards on which the state lies.
    """

    t: Array
    z: Components
    h: Array
    onward: Array
    resting: Components
    fired: Components
    grazed: Array


class _Approach(NamedTuple):
    """The guards that are `coming` to fire, by Newton's estimate from the end of a step.

    `gaps` are the times left until each is zero, negative if overshot. `gap` is the least of them,
    `first` marks its guard, and `bend` is the relative change in that guard's rate over the step.
    """

    coming: Components
    gaps: Components
    gap: Array
    first: Components
    bend: Array


def _least(values: Iterable[Array], like: Array) -> Array:
    return functools.reduce(jnp.minimum, values, jnp.full_like(like, jnp.inf))


def _approach(guards: list[GuardStep], directions: tuple[int, ...], h: Array) -> _Approach:
    coming = tuple(map(is_approaching, guards, directions))
    gaps = tuple(jnp.where(c, -p.after / p.rate_after, jnp.inf) for c, p in zip(coming, guards))
    gap = _least(gaps, h)
    first = tuple(c & (g == gap) for c, g in zip(coming, gaps))
    bends = (jnp.abs(p.rate_before / p.rate_after - 1) for p in guards)
    bend = _least((jnp.where(f, b, jnp.inf) for f, b in zip(first, bends)), h)
    return _Approach(coming, gaps, gap, first, bend)


def _within_reach(
    bound: BoundProblem, trial: TrialStep, atols: Components, approach: _Approach
) -> Array:
    """Whether `_land` covers the time left from the end of the trial, well within tolerance."""
    rtol = bound.settings.rtol
    allowed = bound.tolerance(atols, trial.start.z, trial.end.z)
    left = jnp.abs(approach.gap)
    part = left / trial.h
    changes = zip(trial.start.velocity, trial.end.velocity, allowed)
    curvature = trial.h * largest([jnp.abs(b - a) / tolerance for a, b, tolerance in changes])
    # With an implicit solver the field may be stiff, so the explicit landing must be very short.
    most = 10 * rtol ** (1 / 3) if is_explicit(bound.settings.solver) else 10 * rtol
    short = part <= min(most, _LONGEST_LANDING)
    straight = (part**3 * curvature <= 1) & (part**4 * approach.bend**3 <= 0.1 * rtol)
    speed = largest([jnp.abs(v) / tolerance for v, tolerance in zip(trial.end.velocity, allowed)])
    in_rounding = (left <= bound.time_resolution(trial.end.t) / 16) & (left * speed <= 1)
    return (short & straight) | in_rounding


def _land(
    bound: BoundProblem, trial: TrialStep, approach: _Approach
) -> tuple[Array, Components, Array]:
    """A step of Heun's method over the time left, then two Newton steps onto the first guard.

    This is far cheaper than another full step, and the interpolant would cost three digits. Returns
    the time, the state, and the length of the longer Newton step.
    """
    end, gap = trial.end, approach.gap
    t = end.t + gap
    velocity = bound.field(t, shifted(end.z, gap, end.velocity))
    z = shifted(shifted(end.z, gap / 2, end.velocity), gap / 2, velocity)
    longest = jnp.zeros_like(t)
    for _ in range(2):
        misses = zip(approach.first, bound.guards(t, z), bound.rates(t, z, velocity))
        rest = _least((jnp.where(mark, -g / rate, jnp.inf) for mark, g, rate in misses), t)
        longest = jnp.fmax(longest, jnp.abs(rest))
        rest = jnp.where(jnp.abs(rest) < trial.h, rest, 0)
        t = t + rest
        z = shifted(z, rest, velocity)
    return t, z, longest


def _is_true_landing(
    bound: BoundProblem,
    t: Array,
    guards: list[GuardStep],
    approach: _Approach,
    guard_error: Components,
    newton: Array,
) -> Array:
    """Whether Newton's corrections in `_land` were small enough to show that the guard has a zero
    there. A guard with a kink, as from `min`, may level off just short of zero."""
    own = zip(approach.first, guard_error, guards)
    error = _least((jnp.where(first, b / jnp.abs(p.rate_after), jnp.inf) for first, b, p in own), t)
    return newton <= jnp.abs(approach.gap) + _MISSED_BY * (error + bound.time_resolution(t))


def _next_step(
    bound: BoundProblem,
    trial: TrialStep,
    guards: list[GuardStep],
    approach: _Approach,
    *,
    halve: Array,
    overshot: Array,
    fell_short: Array,
) -> tuple[Array, Array]:
    """The length of the next step, and whether it is aimed at a guard."""
    h = trial.h
    usual = next_length(bound, h, trial.error)
    aimed = overshot | (fell_short & (approach.gap < usual))
    roots = (jnp.where(g < 0, hermite_root(p, h), jnp.inf) for g, p in zip(approach.gaps, guards))
    aim = jnp.where(overshot, h * _least(roots, h), approach.gap)
    return jnp.where(aimed, aim, jnp.where(halve, jnp.minimum(h / 2, usual), usual)), aimed


def locate_event(bound: BoundProblem, trial: TrialStep, atols: Components) -> StepResult:
    """Apply the event rules (docs/events.md) to one trial step."""
    start, end, h = trial.start, trial.end, trial.h
    directions, boundaries = bound.problem.directions, bound.problem.boundaries
    guards = guard_steps(bound, trial)
    guard_error = bound.guard_change(
        end.t, end.z, bound.state(bound.tolerance(atols, end.z, end.z))
    )
    margin = [_GRAZING_TOLERANCES * each for each in guard_error]

    # A step that may hide a crossing is halved, until the guard moves less than its `margin`.
    hidden = [may_hide(p, h) for p in guards]
    slight = [travel_bound(p, h) <= m for p, m in zip(guards, margin)]
    for i in np.flatnonzero(boundaries):
        hidden[i] |= ends_outside(guards[i])
        # A boundary that depends only on the time has no error but the rounding of the time.
        slight[i] |= h <= bound.time_resolution(end.t) + epsilon() ** 2
    touching = [u & small for u, small in zip(hidden, slight)]
    halve = bound.once(some(u & ~touch for u, touch in zip(hidden, touching)))
    sound = (trial.error <= 1) & ~halve

    approach = _approach(guards, directions, h)
    t, z, newton = _land(bound, trial, approach)
    arrived = sound & _within_reach(bound, trial, atols, approach)
    arrived &= _is_true_landing(bound, end.t, guards, approach, guard_error, newton)
    arrived = bound.once(arrived)
    overshot = sound & ~arrived & (approach.gap < 0)
    taken = bound.once(sound & ~overshot)
    t, z = choose(arrived, (t, z), (end.t, end.z))
    t, z = choose(taken, (t, z), (start.t, start.z))

    values = bound.guards(t, z)
    counts = bound.conditions(t, z)
    bands = bound.on_guard_tolerance(t, z)
    fired, grazed, resting = [], [], []
    for i, p in enumerate(guards):
        on_guard = jnp.abs(values[i]) <= guard_error[i] + bound.time_resolution(t) * jnp.abs(
            p.rate_after
        )
        across = (values[i] < 0) != (p.before < 0)
        reached = arrived & approach.coming[i] & (approach.first[i] | on_guard | across)
        fired.append(
            reached | (taken & (values[i] > guard_error[i]))
            if boundaries[i]
            else reached & counts[i]
        )
        touched = taken & touching[i] & counts[i] & ~leaves_disarmed(p, directions[i])
        grazed.append(touched | (reached & counts[i] & is_tangential(p, h, margin[i])))
        stays = (p.before == 0) & (~taken | (jnp.abs(values[i]) <= bands[i]))
        resting.append(reached | stays)

    h, aimed = _next_step(
        bound, trial, guards, approach, halve=halve, overshot=overshot, fell_short=taken & ~arrived
    )
    return StepResult(t, z, h, ~aimed, tuple(resting), tuple(fired), some(grazed))
