"""The first passage of a normal state through a threshold.

Near the threshold its level is taken to be a Brownian motion with drift. A path may touch the
threshold and come back, so being short of it now does not show that it has not fired. The method of
images gives the paths that never touched, and the others have an inverse Gaussian time of first
passage (Cox and Miller 1965, section 5.7).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array

from ...core.options import next_to_nothing
from .moments import Crossing, Gaussian

# From this many standard deviations a normal tail is given by so many terms of Laplace's continued
# fraction. Its usual formulas cancel there, and then underflow.
_TAIL, _TERMS = 8.0, 9
# In standard deviations: the greatest distance or `decay`, and the least `decay` of a prediction
# and of any state. They keep the arithmetic finite.
_GREATEST, _LEAST_PREDICTED, _LEAST = 1e100, 1e-3, 1e-7
# The time of passage is integrated over this many standard deviations, by Gauss-Legendre.
_SPAN = 6.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class Barrier(NamedTuple):
    """The states z at which the level `offset + gradient @ z` is negative. A path that ends there
    has touched the threshold with the chance `exp(decay*level)`."""

    offset: Array
    gradient: Array
    decay: Array

    def level(self, z: Array) -> Array:
        return self.offset + self.gradient @ z


def no_barrier(state: Gaussian) -> Barrier:
    one = jnp.ones_like(state.mean[0])
    return Barrier(-one, jnp.zeros_like(state.mean), np.inf * one)


def barrier_of(crossing: Crossing, level: Array, state: Gaussian) -> Barrier:
    """For a `state` that has been followed as if nothing fired, and whose mean has this `level`."""
    deviation = state.deviation_along(crossing.gradient)
    approach = crossing.rate - crossing.diffusion * level / deviation**2
    # Where the flow leads away the images would overshoot, and the stationary value stands.
    approach = jnp.maximum(approach, -crossing.rate)
    decay = jnp.where(crossing.diffusion > 0, 2 * approach / crossing.diffusion, np.inf)
    decay = jnp.maximum(decay, _LEAST_PREDICTED / deviation)
    return Barrier(level - crossing.gradient @ state.mean, crossing.gradient, decay)


class _Truncated(NamedTuple):
    """A standard normal variable below a limit: the logarithms of its `chance` to be there and of
    its inverse Mills ratio, and its mean `depth` below the limit and `variance`."""

    log_chance: Array
    log_mills: Array
    depth: Array
    variance: Array


def _truncated(limit: Array) -> _Truncated:
    log_density = -(limit**2 + np.log(2 * np.pi)) / 2
    near, far = jnp.maximum(limit, -_TAIL), jnp.maximum(-limit, _TAIL)
    beyond = erfc(abs(near) / np.sqrt(2)) / 2
    log_chance = jnp.where(near > 0, jnp.log1p(-beyond), jnp.log(beyond))
    mills = jnp.exp(log_density - log_chance)
    usual = log_chance, log_density - log_chance, near + mills, 1 - mills * (near + mills)
    rest = 0 * far
    for term in range(_TERMS, 1, -1):
        rest = term / (far + rest)
    depth = 1 / (far + rest)
    log_mills = jnp.log(far + depth)
    in_tail = log_density - log_mills, log_mills, depth, depth * (rest - depth)
    return _Truncated(*(jnp.where(limit > -_TAIL, a, b) for a, b in zip(usual, in_tail)))


def untouched(state: Gaussian, barrier: Barrier) -> tuple[Gaussian, Array]:
    """The moments of the paths that never touched the barrier, and the logarithm of their chance.
    Their density is a truncated normal one, less its image."""
    deviation = state.deviation_along(barrier.gradient)
    limit = jnp.clip(-barrier.level(state.mean) / deviation, -_GREATEST, _GREATEST)
    decay = jnp.clip(barrier.decay * deviation, _LEAST / jnp.maximum(limit, 1), _GREATEST)
    short, image = _truncated(limit), _truncated(limit - decay)
    # Two forms of the image's share. Each would cancel where the other is used.
    by_chances = image.log_chance - short.log_chance - decay * (limit - decay / 2)
    share = jnp.where(limit - decay > -_TAIL, by_chances, short.log_mills - image.log_mills)
    rest = -jnp.expm1(share)
    odds, apart = jnp.exp(share) / rest, short.depth - image.depth
    shift = jnp.exp(short.log_mills) + odds * apart
    variance = short.variance + odds * (short.variance - image.variance - apart**2 / rest)
    log_rest = jnp.where(rest < 0.5, jnp.log(rest), jnp.log1p(-jnp.exp(share)))
    way = state.covariance @ barrier.gradient / deviation
    covariance = state.covariance - (1 - variance) * jnp.outer(way, way)
    return Gaussian(state.mean - shift * way, covariance), short.log_chance + log_rest


def time_since_passage(
    crossing: Crossing, level: Array, state: Gaussian, longest: Array
) -> tuple[Array, Array]:
    """The mean and the variance of the time since the first passage, given that it has come within
    the `longest` time. `level` and `state` are as in `barrier_of`."""
    deviation = state.deviation_along(crossing.gradient)
    rate, diffusion = crossing.rate, crossing.diffusion
    score, short = level / deviation, jnp.maximum(-level / deviation, 0)
    # The time in which the score changes by 1.
    unit = deviation / jnp.maximum(rate + diffusion * short / (2 * deviation), next_to_nothing())
    high = jnp.minimum(unit * (score + jnp.hypot(short, _SPAN)), longest)
    high = jnp.minimum(high, deviation**2 / jnp.maximum(diffusion, next_to_nothing()))
    low = jnp.clip(unit * (score - _SPAN), 0, high)
    times = low + (high - low) * jnp.asarray((_NODES + 1) / 2, level.dtype)
    variances = deviation**2 - diffusion * times
    exponents, spreads = -((level - rate * times) ** 2) / (2 * variances), variances / deviation**2
    weights = jnp.exp(exponents - exponents.max()) / (spreads * jnp.sqrt(spreads))
    weights *= jnp.asarray(_WEIGHTS, level.dtype)
    weights /= weights.sum()
    mean = weights @ times
    return mean, weights @ (times - mean) ** 2
