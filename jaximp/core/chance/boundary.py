"""Feller's test of a barrier at which the noise may vanish, as it does at extinction.

Near such a barrier the distance x from it follows dx = a dt + sqrt(c x) dW. The barrier is never
reached if 2a >= c, and yet a step of any fixed length can cross it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..options import epsilon, next_to_nothing
from .bridge import Gap, Level
from .noise import diffusion_along

# The equations are evaluated this far from the barrier, as a fraction of the step's reach, which is
# the larger of the distances at its two ends.
_BESIDE = 1e-6
# A distance that shrinks in proportion to itself never gets to zero. It is taken to shrink so if
# twice the fall of its logarithm in one step is at most this. Beside a barrier that can be reached,
# that figure is near 1/_BESIDE or more.
_PROPORTIONAL = 1e3


class Boundary(NamedTuple):
    """Whether a barrier is `attainable`, and the `level` just beside it on the path's side.

    A touch is `unresolved` if the noise fades within the step's reach while the drift leads away.
    Whether the path gets there is then decided on a finer scale than the step's.
    """

    attainable: Array
    unresolved: Array
    level: Array


def classify(
    level: Level,
    field: Level,
    diffusion: Level,
    old: Gap,
    new: Gap,
    t: Array,
    y: Array,
    duration: Array,
) -> Boundary:
    """Apply Feller's test at `(t, y)`, where a step from `old` to `new` touched the barrier."""
    side = jnp.sign(old.level)
    value, normal = jax.value_and_grad(level, 1)(t, y)
    rounding = 1e3 * epsilon() * jnp.sum(abs(normal * y)) + next_to_nothing() ** 0.25
    distance = _BESIDE * jnp.maximum(abs(old.level), abs(new.level)) + rounding
    beside = y + (side * distance - value) * old.way

    drift = side * jax.jvp(level, (t, beside), (jnp.ones_like(t), field(t, beside)))[1]
    variance_at = lambda y: jnp.sum(diffusion_along(diffusion(t, y), normal) ** 2)
    variance, slope = jax.jvp(variance_at, (beside,), (side * old.way,))
    # By Itô's formula, twice the rate at which the logarithm of the distance falls.
    falling = (variance - 2 * drift * distance) / distance**2
    attainable = ~old.noisy | ~(falling * duration <= _PROPORTIONAL)
    fades = old.noisy & (slope > 0) & (variance < slope**2 * duration)
    return Boundary(attainable, attainable & fades & (4 * drift > slope), side * distance)
