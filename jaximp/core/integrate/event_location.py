"""Judging a trial step: take it, shorten it, aim it at a guard, or land on one."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..compile.closures import choose
from ..options import epsilon
from . import event_detection
from .event_detection import Passage
from .problem import BoundProblem
from .runge_kutta import Pieces, is_explicit, largest, shifted
from .step_loop import Trial, next_length, passages

# A guard that turns back within this many tolerances of zero grazes.
_DOUBT = 10


class Verdict(NamedTuple):
    """Where the flight goes on from, or ends if any guard `fired` or it `grazed`."""

    t: Array
    z: Pieces
    h: Array
    onward: Array
    resting: Pieces
    fired: Pieces
    grazed: Array


def some(flags: Iterable[Array]) -> Array:
    return functools.reduce(jnp.logical_or, flags, jnp.asarray(False))


def _least(values: Iterable[Array], like: Array) -> Array:
    return functools.reduce(jnp.minimum, values, jnp.full_like(like, jnp.inf))


def _within_reach(
    bound: BoundProblem, trial: Trial, allowed: Pieces, gap: Array, bend: Array
) -> Array:
    """Whether `_land` covers the time `gap` from the end of the trial, well within tolerance.

    `bend` is the relative change in the guard's rate over the trial.
    """
    rtol, part = bound.settings.rtol, jnp.abs(gap) / trial.h
    changes = zip(trial.start.velocity, trial.end.velocity, allowed)
    curvature = trial.h * largest([jnp.abs(b - a) / tolerance for a, b, tolerance in changes])
    # An explicit step across a stiff field is safe only while it is next to nothing.
    most = rtol ** (1 / 3) * 10 if is_explicit(bound.settings.solver) else rtol * 10
    small = (
        (part <= min(most, 0.05)) & (part**3 * curvature <= 1) & (part**4 * bend**3 <= 0.1 * rtol)
    )
    pace = largest([jnp.abs(v) / tolerance for v, tolerance in zip(trial.end.velocity, allowed)])
    return small | ((jnp.abs(gap) <= 4 * epsilon() * trial.end.t) & (jnp.abs(gap) * pace <= 1))


def _land(bound: BoundProblem, trial: Trial, gap: Array, first: Pieces) -> tuple[Array, Pieces]:
    """Heun's step over `gap`, then Newton's onto the guard marked in `first`.

    This is far cheaper than another full step, and the interpolant would cost three digits.
    """
    end = trial.end
    t = end.t + gap
    velocity = bound.field(t, shifted(end.z, gap, end.velocity))
    z = shifted(shifted(end.z, gap / 2, end.velocity), gap / 2, velocity)
    for _ in range(2):
        misses = zip(first, bound.guards(t, z), bound.rates(t, z, velocity))
        rest = _least((jnp.where(mark, -g / rate, jnp.inf) for mark, g, rate in misses), t)
        rest = jnp.where(jnp.abs(rest) < trial.h, rest, 0)
        t, z = t + rest, shifted(z, rest, velocity)
    return t, z


def _unresolved(p: Passage, h: Array) -> Array:
    leaves_one_way = (p.before == 0) & ((p.lowest_rate >= 0) | (p.highest_rate <= 0))
    return ~(event_detection.resolved(p, h) | leaves_one_way)


def locate_event(bound: BoundProblem, trial: Trial, floors: Pieces) -> Verdict:
    """Apply the event rules (docs/events.md) to one trial step."""
    start, end, h, directions = trial.start, trial.end, trial.h, bound.problem.directions
    guards = passages(bound, trial)
    allowed = bound.tolerance(floors, start.z, end.z)
    blur = bound.spread(end.t, end.z, bound.state(bound.tolerance(floors, end.z, end.z)))

    # A step that may hide a crossing is halved, until the guard moves less than its own error.
    hidden = [_unresolved(p, h) for p in guards]
    touching = [
        u & (event_detection.reach(p, h) <= _DOUBT * b) for u, p, b in zip(hidden, guards, blur)
    ]
    halve = some(u & ~touch for u, touch in zip(hidden, touching))
    sound = (trial.error <= 1) & ~halve

    # The earliest crossing, by Newton's estimate from the end of the step.
    coming = [event_detection.heading(p, d) for p, d in zip(guards, directions)]
    gaps = [jnp.where(c, -p.after / p.rate_after, jnp.inf) for c, p in zip(coming, guards)]
    gap = _least(gaps, h)
    first = tuple(c & (g == gap) for c, g in zip(coming, gaps))
    bends = (
        jnp.where(f, jnp.abs(p.rate_before / p.rate_after - 1), jnp.inf)
        for f, p in zip(first, guards)
    )
    arrived = sound & _within_reach(bound, trial, allowed, gap, _least(bends, h))
    overshot = sound & ~arrived & (gap < 0)
    taken = sound & ~overshot

    t, z = choose(arrived, _land(bound, trial, gap, first), (end.t, end.z))
    t, z = choose(taken, (t, z), (start.t, start.z))
    values, counts = bound.guards(t, z), bound.conditions(t, z)
    instant = bound.instant(t)
    reached = [
        arrived
        & c
        & (f | (jnp.abs(g) <= b + instant * jnp.abs(p.rate_after)) | ((g < 0) != (p.before < 0)))
        for c, f, g, b, p in zip(coming, first, values, blur, guards)
    ]
    fired = tuple(r & count for r, count in zip(reached, counts))
    grazed = some(
        (fire & event_detection.tangential(p, h, _DOUBT * b))
        | (taken & touch & count & ~_sinks(p, d))
        for fire, touch, count, p, b, d in zip(fired, touching, counts, guards, blur, directions)
    )
    resting = tuple(
        r | ((p.before == 0) & (~taken | (jnp.abs(g) <= band)))
        for r, p, g, band in zip(reached, guards, values, bound.band(t, z))
    )

    roots = (
        jnp.where(g < 0, event_detection.root_fraction(p, h), jnp.inf) for g, p in zip(gaps, guards)
    )
    usual = next_length(bound, h, trial.error)
    aimed = overshot | (taken & ~arrived & (gap < usual))
    aim = jnp.where(overshot, h * _least(roots, h), gap)
    h = jnp.where(aimed, aim, jnp.where(halve, jnp.minimum(h / 2, usual), usual))
    return Verdict(t, z, h, ~aimed, resting, fired, grazed)


def _sinks(p: Passage, direction: int) -> Array:
    """The state leaves the guard on the side from which nothing fires."""
    return (p.before == 0) & (direction * p.rate_before > 0)
