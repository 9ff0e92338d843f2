"""The dates of a timed impulse."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..compile.closures import frozen
from ..options import time_rounding
from ..system import System, TimedImpulse


def _rounding(*times: Array) -> Array:
    """Times this close are the same."""
    return time_rounding(functools.reduce(jnp.add, map(abs, frozen(times))))


def _origin(clock: TimedImpulse, args: PyTree) -> Array:
    return jnp.zeros((), float) if clock.first is None else clock.dates(args)[0]


def next_date(clock: TimedImpulse, t: Array, args: PyTree) -> Array:
    """The first date after `t`, or infinity. A date within rounding of `t` counts as past."""
    if clock.at is not None:
        dates = clock.dates(args)
        ahead = jnp.where(dates <= t + _rounding(t), jnp.inf, dates)
        return ahead[0] if len(dates) == 1 else ahead[jnp.argmin(ahead)]
    every, origin = clock.interval(args), _origin(clock, args)
    ticks = frozen(jnp.floor((t - origin + _rounding(t, origin)) / every)) + 1
    if clock.first is not None:
        ticks = jnp.maximum(ticks, 0)
    return jnp.where(every > 0, origin + ticks * every, jnp.nan)


def is_too_fine(clock: TimedImpulse, t: Array, args: PyTree) -> Array:
    """Whether dates near `t` would be lost in its rounding."""
    every = frozen(clock.interval(args))
    return (every > 0) & (every <= 4 * _rounding(t))


def nearest_date(clock: TimedImpulse, t: Array, args: PyTree) -> Array:
    """The date nearest to `t`; of several, the first."""
    if clock.at is not None:
        dates = clock.dates(args)
        return dates[0] if len(dates) == 1 else dates[jnp.argmax(are_due(clock, t, args))]
    every, origin = clock.interval(args), _origin(clock, args)
    return origin + frozen(jnp.round((t - origin) / every)) * every


def are_due(clock: TimedImpulse, t: Array, args: PyTree) -> Array:
    """Which of the dates in `at` are the nearest to `t`."""
    dates = clock.dates(args)
    nearest = dates[jnp.argmin(abs(dates - t))]
    return abs(dates - nearest) <= _rounding(nearest)


def reference_clock(system: System) -> int | None:
    """The index of the clock at whose tick a cycle starts: if possible one that always fires, and
    then one with a tick at time 0."""
    timed = [(i, each) for i, each in enumerate(system.impulses) if isinstance(each, TimedImpulse)]
    rank = lambda pair: (pair[1].only_if is not None, pair[1].first is not None)
    return min(timed, key=rank)[0] if timed else None


def may_start_at_zero(clock: TimedImpulse) -> bool:
    return clock.first is not None or clock.at is not None


def is_due_at_start(clock: TimedImpulse, t0: Array, args: PyTree) -> Array:
    """Whether a date of 0 fires at this start. At any other start, a date at `t0` counts as
    past."""
    return (t0 == 0) & (clock.dates(args) == 0).any()
