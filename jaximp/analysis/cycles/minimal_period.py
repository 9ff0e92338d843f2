"""Whether a fixed point of the iterated map is a cycle: not an equilibrium, nor of lower order."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.compile.host import xp
from ...core.compile.jit import compiled
from ...core.compile.pure import Pure
from ...core.pointwise import velocities
from ...core.system import System, TimedImpulse, allowed, jumped, level, thresholds
from .cycle import distances
from .shooting import Attempt

# States within this many times the resolution of the search are the same.
_SAME = 10
# Forcing is compared at these fractions of the period, which no harmonic of it can all miss.
_PHASES = np.arange(16) * (np.sqrt(5) - 1) / 2 % 1


def _returns_to(states: Array, found: Attempt) -> Array:
    return distances(states, found.orbit.y[-1], found.resolution) <= _SAME


def at_rest(pure: Pure, found: Attempt) -> Array:
    """Whether neither the flow nor a jump moves this fixed point: it is an equilibrium."""
    orbit = found.orbit
    y, period = orbit.y[-1], orbit.times[-1]
    drifted = y + period * velocities(pure.system, y, pure.values, period)
    return _returns_to(xp.stack([drifted, orbit.y[0], orbit.y_before[0]]), found).all()


def closes(pure: Pure, found: Attempt) -> Array:
    """For each leg, whether the orbit is back where it started, clocks and all."""
    orbit = found.orbit
    back = _returns_to(orbit.y, found) & on_tick(pure.system, orbit.fired)
    if not pure.uses_time:
        return back
    return back & forcing_repeats(pure.system, orbit.y_before[0], pure.values, orbit.times)


def has_minimal_period(pure: Pure, found: Attempt) -> Array:
    """Whether a fixed point of the iterated map is a cycle of its full order."""
    closed = closes(pure, found)
    return closed[-1] & ~closed[:-1].any() & ~at_rest(pure, found)


def on_tick(system: System, fired: Array | np.ndarray) -> Array:
    """Whether every clock is among the impulses that fired."""
    timed = np.array([isinstance(impulse, TimedImpulse) for impulse in system.impulses])
    return cast(Array, (fired | ~timed).all(axis=-1))


@compiled
def forcing_repeats(system: System, y: Array, args: PyTree, periods: Array) -> Array:
    """Whether all that reads the time is, after each of `periods`, as it was at the start."""

    # Off the cycle too: one on which a population is absent does not feel the forcing of it,
    # but its multipliers do.
    random = np.random.default_rng(0).uniform(0.2, 0.5, y.shape).astype(y.dtype)
    offset = random * jnp.where(y == 0, 1e-3, y)

    def at(t: Array, y: Array) -> Array:
        jumps = [jumped(impulse, t, y, args) for impulse in system.impulses]
        guards = [level(impulse, t, y, args) for impulse in thresholds(system)]
        counts = [allowed(impulse, t, y, args).astype(y.dtype) for impulse in thresholds(system)]
        return jnp.hstack([system.velocity(t, y, args), *jumps, *guards, *counts])

    def everything(t: Array) -> Array:
        values = jax.vmap(at, (None, 0))(t, jnp.stack([y, y + offset]))
        return jnp.where(jnp.isfinite(values), values, 0).ravel()

    def repeats(period: Array) -> Array:
        times = period * _PHASES.astype(period.dtype)
        now = jax.vmap(everything)(times)
        later = jax.vmap(everything)(times + period)
        # A rate near zero is the difference of larger terms, which show off the cycle.
        largest = jnp.tile(jnp.max(jnp.abs(now).reshape(2 * len(times), -1), axis=0), 2)
        rounding = 1e4 * jnp.finfo(period.dtype).eps * largest
        return jnp.all(jnp.abs(now - later) <= rounding)

    return jax.vmap(repeats)(periods)
