"""Whether and when a noisy path touched a threshold between the two ends of a step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..options import epsilon, next_to_nothing
from .noise import felt_along, spread
from .streams import exponential, normal

# A function of the time and the state.
Level = Callable[[Array, Array], Array]


class Gap(NamedTuple):
    """From a point to where a level is zero. `width` is in units of the noise across it, and is
    infinite if there is none. A move by `way` raises the level by 1, as the noise would.
    The noise `reaches` it unless some population would have to change its sign."""

    level: Array
    width: Array
    way: Array
    reaches: Array

    @property
    def noisy(self) -> Array:
        return self.width < jnp.inf


def gap(level: Level, load: Level, t: Array, y: Array, signed: Array) -> Gap:
    """`signed` marks the states that keep their sign."""

    def shaking(y: Array) -> tuple[Array, Array]:
        felt = felt_along(load(t, y), jax.grad(level, 1)(t, y))
        return jnp.sum(felt**2), spread(load(t, y), felt)

    value, (variance, way) = level(t, y), shaking(y)
    safe = jnp.where(variance > 0, variance, 1)
    way = way / safe
    # The noise halfway to the threshold makes the width right to second order.
    change = jnp.nan_to_num(jax.jvp(lambda y: shaking(y)[0], (y,), (way,))[1])
    halfway = (jnp.sqrt(safe) + jnp.sqrt(jnp.clip(safe - value * change, 0, 9 * safe))) / 2
    reaches = ~(signed & (value * way * y > (1 + 64 * epsilon()) * y**2)).any()
    return Gap(value, jnp.where(variance > 0, abs(value) / halfway, jnp.inf), way, reaches)


def touches(old: Gap, new: Gap, direction: int, duration: Array, luck: Array) -> Array:
    """A noisy path that touches a threshold crosses it both ways at once, so `direction` counts
    only where the noise does not reach the level."""
    way = direction or -jnp.sign(old.level)
    crosses = (way * old.level < 0) & (way * new.level >= 0)
    returns = old.reaches & (2 * old.width * new.width < exponential(luck) * duration)
    meets = jnp.sign(old.level) * new.level <= 2 * next_to_nothing()
    return jnp.where(old.noisy, meets | returns, crosses)


def share_until_touch(old: Gap, new: Gap, duration: Array, luck: Array) -> Array:
    """The part of the step that passed before the first touch.

    For a Brownian bridge, that part over the rest has an inverse Gaussian distribution, which is
    drawn by the method of Michael, Schucany and Haas.
    """
    straight = abs(old.level) / jnp.where(old.level == 0, 1, abs(old.level) + abs(new.level))
    a, b = old.width, new.width
    half = normal(luck[0]) ** 2 * duration / 2
    # The inverse of the smaller root, in a form that holds when either end is on the threshold.
    root = a * b + half + jnp.sqrt(half * (2 * a * b + half))
    smaller = luck[1] * (root + a * b) <= root
    share = jnp.where(smaller, a**2 / (a**2 + root), root / (root + b**2))
    return jnp.where(old.noisy & new.noisy & jnp.isfinite(share), share, straight)
