"""The Brownian bridge test: whether and when a noisy path touched a barrier within a step.

A bridge between two points at distances a and b from a barrier, in units of the noise, touches it
in the time h with probability exp(-2ab/h). Using that test keeps the weak error of the first
passage at order h, where a look at the ends alone gives sqrt(h) (Gobet, Weak approximation of
killed diffusion using Euler schemes, 2000).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..options import epsilon, next_to_nothing
from .noise import diffusion_along, noise_increment
from .streams import exponential, normal, normal_cdf

# A function of the time and the state.
Level = Callable[[Array, Array], Array]


class Gap(NamedTuple):
    """The distance from a point to a barrier, which is the zero of a level function.

    `level` is the function's value. `width` is the distance in units of the noise across the
    barrier, and is infinite if there is no such noise. `way` is the change of state, in the
    direction that the noise would take, that raises the level by 1. `reaches` is false if some
    population would have to change its sign to get to the barrier that way. `heading` is the unit
    vector, in the space of the Brownian motions, that points towards the barrier.
    """

    level: Array
    width: Array
    way: Array
    reaches: Array
    heading: Array

    @property
    def noisy(self) -> Array:
        return self.width < jnp.inf


def gap(level: Level, diffusion: Level, t: Array, y: Array, signed: Array) -> Gap:
    """The `Gap` from `(t, y)` to the zero of `level`. `signed` marks the states that keep their
    sign."""

    def across(y: Array) -> Array:
        return diffusion_along(diffusion(t, y), jax.grad(level, 1)(t, y))

    value, along = level(t, y), across(y)
    variance = jnp.sum(along**2)
    safe = jnp.where(variance > 0, variance, 1)
    way = noise_increment(diffusion(t, y), along) / safe
    # Averaging the noise here and at the barrier makes the width right to second order.
    change = jnp.nan_to_num(jax.jvp(lambda y: jnp.sum(across(y) ** 2), (y,), (way,))[1])
    halfway = (jnp.sqrt(safe) + jnp.sqrt(jnp.clip(safe - value * change, 0, 9 * safe))) / 2
    reaches = ~(signed & (value * way * jnp.sign(y) > (1 + 64 * epsilon()) * abs(y))).any()
    width = jnp.where(variance > 0, abs(value) / halfway, jnp.inf)
    # XLA turns a division by a root into `rsqrt`, which keeps a CPU's loop from being vectorised.
    heading = -jnp.sign(value) * along * jnp.sqrt(safe) / safe
    return Gap(value, width, way, reaches, heading)


def extremes(gaps: Sequence[Gap], uniforms: Array) -> list[Array]:
    """For each gap, the uniform number that sets how far the bridge goes towards it.

    They are tied by a Gaussian copula, as the gaps' own Brownian motions are. So barriers in one
    direction share one extreme, and those that feel separate noises are touched independently.
    """
    if len(gaps) == 1:
        return [uniforms[0]]
    if uniforms.size == 1:
        # The same copula, with nothing to transform.
        return [jnp.where(each.heading[0] > 0, uniforms[0], 1 - uniforms[0]) for each in gaps]
    scores = normal(uniforms)
    return [normal_cdf(jnp.sum(each.heading * scores)) for each in gaps]


def touches(old: Gap, new: Gap, direction: int, duration: Array, uniforms: Array) -> Array:
    """Whether the path touched the barrier in this step.

    A noisy path that touches a barrier crosses it both ways at once, so `direction` counts only
    where there is no noise across the barrier.
    """
    way = direction or -jnp.sign(old.level)
    crosses = (way * old.level < 0) & (way * new.level >= 0)
    returns = old.reaches & (2 * old.width * new.width < exponential(uniforms) * duration)
    meets = jnp.sign(old.level) * new.level <= 2 * next_to_nothing()
    return jnp.where(old.noisy, meets | returns, crosses)


def share_until_touch(
    old: Gap, new: Gap, unchecked: Array, duration: Array, uniforms: Array
) -> Array:
    """The fraction of the step that passed before the first touch.

    For a Brownian bridge, the ratio of the time before the touch to the time after it has an
    inverse Gaussian distribution, which is drawn by the method of Michael, Schucany and Haas. If
    the step ends where there is no noise, as at extinction, the bridge ends at the level
    `unchecked`, which the step would have reached had no state been clipped at zero.
    """
    straight = abs(old.level) / jnp.where(old.level == 0, 1, abs(old.level) + abs(new.level))
    a = old.width
    b = jnp.where(new.noisy, new.width, a * abs(unchecked / old.level))
    half = normal(uniforms[0]) ** 2 * duration / 2
    # The inverse of the smaller root, in a form that holds when either end is on the threshold.
    root = a * b + half + jnp.sqrt(half * (2 * a * b + half))
    smaller = uniforms[1] * (root + a * b) <= root
    share = jnp.where(smaller, a**2 / (a**2 + root), root / (root + b**2))
    return jnp.where(old.noisy & jnp.isfinite(share), share, straight)
