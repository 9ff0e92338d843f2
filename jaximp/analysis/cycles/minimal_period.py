"""Whether a fixed point of the iterated map is a cycle: not an equilibrium, nor of lower order."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...core.compile.pure import Pure
from ...core.jacobian import Orbit
from ...core.system import System, TimedImpulse, jumped, level, thresholds
from .shooting import Attempt


def _coincide(difference: Array, found: Attempt) -> Array:
    return jnp.all(jnp.abs(difference) <= 10 * found.resolution, axis=-1)


def at_rest(pure: Pure, found: Attempt) -> Array:
    """Whether neither the flow nor a jump moves this fixed point: it is an equilibrium."""
    orbit, y, period = found.orbit, found.orbit.y[-1], found.orbit.times[-1]
    motion = pure.system.velocity(period, y, pure.values) * period
    return jnp.all(_coincide(jnp.stack([motion, orbit.y[0] - y, orbit.y_before[0] - y]), found))


def closes(pure: Pure, found: Attempt) -> Array:
    """For each leg, whether the orbit is back where it started, clocks and all."""
    orbit = found.orbit
    in_step = jax.vmap(lambda leg: _in_step(pure, orbit, leg))(jnp.arange(len(orbit.y)))
    return in_step & _coincide(orbit.y - orbit.y[-1], found)


def has_minimal_period(pure: Pure, found: Attempt) -> Array:
    """Whether a fixed point of the iterated map is a cycle of its full order."""
    closed = closes(pure, found)
    return closed[-1] & ~jnp.any(closed[:-1]) & ~at_rest(pure, found)


def on_tick(system: System, fired: Array) -> Array:
    """Whether every clock is among the impulses that fired."""
    timed = np.array([isinstance(impulse, TimedImpulse) for impulse in system.impulses])
    return jnp.all(fired | ~timed, axis=-1)


def _in_step(pure: Pure, orbit: Orbit, leg: Array) -> Array:
    """Whether after this leg every clock, and all that reads the time, is as it was at the
    start."""
    system, args, period = pure.system, pure.values, orbit.times[leg]
    ticks = on_tick(system, orbit.fired[leg])
    if not pure.uses_time:
        return ticks

    def everything(t: Array, y: Array) -> Array:
        jumps = [jumped(impulse, t, y, args) for impulse in system.impulses]
        guards = [level(impulse, t, y, args) for impulse in thresholds(system)]
        return jnp.hstack([system.velocity(t, y, args), *jumps, *guards])

    times = period * (jnp.arange(16, dtype=period.dtype) * 0.618033988749895 % 1)
    now, later = (
        jax.vmap(everything, (0, None))(t, orbit.y_before[0]) for t in (times, times + period)
    )
    rounding = 1e4 * jnp.finfo(period.dtype).eps * jnp.max(jnp.abs(now), axis=0)
    return ticks & jnp.all(jnp.abs(now - later) <= rounding)
