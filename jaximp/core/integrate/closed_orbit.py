"""Detecting that an autonomous flight has come back to where it was, and so will never fire.

This is Brent's cycle detection, for a flow. At step counts that grow geometrically, the present
state becomes the reference point, and the following steps are compared with it. When the flight
heads for that point, its steps are shortened so that it passes closely enough to tell.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..compile.host import xp

# The first reference point is taken after this many steps, and each later one when the count of
# steps has grown fourfold.
_FIRST = 512
_LONGEST_CHECK = 2048
# The flight must first have left the reference point by this fraction of the state's size.
_AWAY = 1e-3
# It has returned if it passes within this many step tolerances, which allows for the error of one
# turn round the orbit.
_TOLERANCES = 100


class ReturnCheck(NamedTuple):
    """The flight is compared with the point `reference` until the step numbered `until`. `away` is
    its greatest distance from that point so far. The step `next_reference` takes a new point."""

    reference: Array
    away: Array
    until: Array
    next_reference: Array


def no_check(y: Array) -> ReturnCheck:
    return ReturnCheck(y, jnp.zeros((), y.dtype), jnp.int32(0), jnp.int32(_FIRST))


def is_due(check: ReturnCheck, steps: Array) -> Array:
    return (steps < check.until) | (steps >= check.next_reference)


def check_return(
    check: ReturnCheck, steps: Array, y: Array, velocity: Array, size: Array, tolerance: Array
) -> tuple[ReturnCheck, Array, Array]:
    """The updated check, the longest that the next step may be, and whether the orbit has
    closed."""
    renew = steps >= check.next_reference
    reference = jnp.where(renew, y, check.reference)
    size = jnp.where(size > 0, size, 1)
    behind, scaled_velocity = (reference - y) / size, velocity / size
    away = jnp.where(renew, 0, jnp.maximum(check.away, xp.max(abs(behind))))
    wait = jnp.sum(behind * scaled_velocity) / jnp.sum(scaled_velocity**2)
    miss = abs(y + wait * velocity - reference)
    ahead = wait * xp.max(abs(scaled_velocity))

    approaching = (steps < check.until) & (away > _AWAY) & (wait > 0)
    closed = approaching & (ahead < _AWAY * away) & jnp.all(miss <= _TOLERANCES * tolerance)
    heads_for_it = approaching & (ahead > xp.max(miss / size)) & (ahead > _AWAY**3 * away)
    until = jnp.where(renew, steps + jnp.minimum(steps // 2, _LONGEST_CHECK), check.until)
    # Past 2**29 steps the count would overflow.
    later = jnp.where(steps < 2**29, 4 * steps, jnp.iinfo(jnp.int32).max)
    check = ReturnCheck(reference, away, until, jnp.where(renew, later, check.next_reference))
    return check, jnp.where(heads_for_it, 0.95 * wait, jnp.inf), closed
