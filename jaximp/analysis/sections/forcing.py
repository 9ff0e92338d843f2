"""The common period of a system's clocks and forcing, and tests of whether they repeat."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.compile.closures import frozen
from ...core.compile.host import xp
from ...core.compile.jit import compiled
from ...core.impulses.schedule import reference_clock
from ...core.options import epsilon
from ...core.system import (
    System,
    TimedImpulse,
    allowed,
    clocks,
    jumped,
    level,
    thresholds,
    time_at,
)

# Forcing is compared at these fractions of the period, which no harmonic of it can all miss.
PHASES = np.arange(1, 17) * (np.sqrt(5) - 1) / 2 % 1
# A common period is at most this many times the longest interval or period.
_MOST_MULTIPLES = 64
_MOST_TICKS = 100_000


def has_unconditional_clock(system: System) -> bool:
    return any(clock.only_if is None for clock in clocks(system))


def _ticks_together(system: System) -> bool:
    """Whether all clocks fire at time 0 and at every common period, and nothing else repeats."""
    plain = (clock.first is None and clock.only_if is None for clock in clocks(system))
    return system.period is None and all(plain)


@compiled
def repeat_lengths(system: System, args: PyTree) -> Array:
    """The interval of each clock, and then the period of the forcing, if there is one."""
    period = [] if system.period is None else [time_at(system.period, args).reshape(())]
    return jnp.stack([*(clock.interval(args) for clock in clocks(system)), *period])


def _is_multiple(times: Array, lengths: Array) -> Array:
    """Whether each of `times` is a whole multiple of all `lengths`."""
    ratios = times[..., None] / lengths
    return (abs(ratios - xp.round(ratios)) <= 1e3 * epsilon() * abs(ratios)).all(axis=-1)


def common_period(system: System, args: PyTree) -> Array:
    """The least time after which every clock and the forcing repeat; NaN if none is found."""
    lengths = repeat_lengths(system, args)
    if len(lengths) == 1:
        return lengths[0]
    counts = np.arange(1, _MOST_MULTIPLES + 1, dtype=lengths.dtype)
    longest = lengths[xp.argmax(lengths)]
    fits = _is_multiple(*frozen((counts * longest, lengths)))
    return longest * xp.where(fits.any(), xp.min(xp.where(fits, counts, np.inf)), np.nan)


def in_step(system: System, args: PyTree, fired: Any, times: Any) -> Array:
    """For each jump, whether the clocks and the forcing are in the same phase as at time 0. `fired`
    marks the impulses that made the jump, and `times` says when."""
    timed = np.array([isinstance(impulse, TimedImpulse) for impulse in system.impulses])
    if not timed.any() or _ticks_together(system):
        return (fired | ~timed).all(axis=-1)
    return fired[..., reference_clock(system)] & _is_multiple(times, repeat_lengths(system, args))


@compiled
def first_dates(system: System, args: PyTree) -> Array:
    return jnp.stack([clock.dates(args)[0] for clock in clocks(system)])


def least_order(system: System, args: PyTree) -> int | None:
    """The least order of a cycle: the number of instants in a common period at which an
    unconditional clock fires, or 1 if there is no such clock. It is None if there is no common
    period, or one with more than `_MOST_TICKS` ticks of a clock. It runs only on the host."""
    steady = np.array([clock.only_if is None for clock in clocks(system)], bool)
    if not steady.any() or (len(steady) == 1 and system.period is None):
        return 1
    period = float(common_period(system, args))
    intervals = np.asarray(repeat_lengths(system, args))[: len(steady)][steady]
    if not period / intervals.min() <= _MOST_TICKS:
        return None
    firsts = np.asarray(first_dates(system, args))[steady]
    ticks = [f + every * np.arange(round(period / every)) for f, every in zip(firsts, intervals)]
    phases = np.sort(np.concatenate(ticks) / period % 1)
    return int(np.sum(np.diff(phases, append=phases[0] + 1) > 1e3 * epsilon()))


@compiled
def forcing_repeats(system: System, y: Array, args: PyTree, periods: Array) -> Array:
    """For each of `periods`, whether the field, jumps, guards and conditions repeat after it.

    If the last state is the phase, `periods` are in its units, and are added to that state.
    """
    # A point off the cycle is tested too. A cycle on which a population is absent does not feel the
    # forcing of that population, but its multipliers do.
    random = np.random.default_rng(0).uniform(0.2, 0.5, y.shape).astype(y.dtype)
    offset = random * jnp.where(y == 0, 1e-3, y)
    phase = system._section.phase

    def at(t: Array, y: Array) -> Array:
        y = y.at[-1].add(t) if phase else y
        jumps = [jumped(impulse, t, y, args)[: y.size - phase] for impulse in system.impulses]
        guards = [level(impulse, t, y, args) for impulse in thresholds(system)]
        counts = [allowed(impulse, t, y, args).astype(y.dtype) for impulse in system.impulses]
        # The guard that stands for a clock changes its sign at each tick.
        guards = list(map(abs, guards)) if phase else guards
        return jnp.hstack([system.velocity(t, y, args), *jumps, *guards, *counts])

    def everything(t: Array) -> Array:
        values = jax.vmap(at, (None, 0))(t, jnp.stack([y, y + offset]))
        return jnp.where(jnp.isfinite(values), values, 0).ravel()

    def repeats(period: Array) -> Array:
        times = period * PHASES.astype(period.dtype)
        now = jax.vmap(everything)(times)
        later = jax.vmap(everything)(times + period)
        # A rate near zero is a difference of larger terms, whose size shows off the cycle.
        largest = jnp.tile(xp.max(jnp.abs(now).reshape(2 * len(times), -1), axis=0), 2)
        rounding = 1e4 * jnp.finfo(period.dtype).eps * largest
        return jnp.all(jnp.abs(now - later) <= rounding)

    return jax.vmap(repeats)(periods)
