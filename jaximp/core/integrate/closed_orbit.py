"""Whether an autonomous flight has come back to where it was, and so will never fire.

A long flight drops an anchor now and then, and for a while looks at every step. Heading for the
anchor, it shortens its steps so as to pass it closely enough to tell.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

# The first anchor comes after this many steps, and each other after four times as many as the last.
_FIRST = 512
_LONGEST_WATCH = 2048
# The flight must have been this far from the anchor, in sizes of the state.
_AWAY = 1e-3
# It is back within this many tolerances of a step, which is the error of a turn.
_TOLERANCES = 100


class Watch(NamedTuple):
    """The `anchor` is watched for `until` that many steps. The flight has been `away` so far."""

    anchor: Array
    away: Array
    until: Array
    next_anchor: Array


def no_watch(y: Array) -> Watch:
    return Watch(y, jnp.zeros((), y.dtype), jnp.int32(0), jnp.int32(_FIRST))


def is_due(watch: Watch, steps: Array) -> Array:
    return (steps < watch.until) | (steps >= watch.next_anchor)


def look(
    watch: Watch, steps: Array, y: Array, velocity: Array, size: Array, tolerance: Array
) -> tuple[Watch, Array, Array]:
    """The new watch, the longest that the next step may be, and whether the orbit has closed."""
    drop = steps >= watch.next_anchor
    anchor = jnp.where(drop, y, watch.anchor)
    size = jnp.where(size > 0, size, 1)
    behind, pace = (anchor - y) / size, velocity / size
    away = jnp.where(drop, 0, jnp.maximum(watch.away, jnp.max(abs(behind))))
    wait = jnp.sum(behind * pace) / jnp.sum(pace**2)
    miss = abs(y + wait * velocity - anchor)
    ahead = wait * jnp.max(abs(pace))

    approaching = (steps < watch.until) & (away > _AWAY) & (wait > 0)
    closed = approaching & (ahead < _AWAY * away) & jnp.all(miss <= _TOLERANCES * tolerance)
    on_course = approaching & (ahead > jnp.max(miss / size)) & (ahead > _AWAY**3 * away)
    until = jnp.where(drop, steps + jnp.minimum(steps // 2, _LONGEST_WATCH), watch.until)
    # Past 2**29 steps the count would overflow.
    later = jnp.where(steps < 2**29, 4 * steps, jnp.iinfo(jnp.int32).max)
    watch = Watch(anchor, away, until, jnp.where(drop, later, watch.next_anchor))
    return watch, jnp.where(on_course, 0.95 * wait, jnp.inf), closed
