"""A noisy state near a threshold, as a sum of three cases.

The mean jumps at one time, and the true path at another. An observation in between would be an
outlier to a plain extended Kalman filter, by the whole size of the jump. So the path has made the
same jumps as the mean, or it has made the next one early, or it is late for the last. The first
passage through the threshold gives each case its chance and its shape.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.compile.host import choose
from ...core.options import next_to_nothing
from ...core.system import Impulse, System, allowed, level
from .moments import Gaussian, crossing_at, has_crossed, linearised_jump, noise_covariance
from .passage import Barrier, barrier_of, no_barrier, time_since_passage, untouched

# The steps of Newton's method towards the most likely point of a threshold.
_NEWTON_STEPS = 3
# A threshold this many standard deviations away cannot have fired.
_FAR = 30.0


class LastJump(NamedTuple):
    """The packed `moments` just before the mean's last jump, its `time`, and the index of its
    `impulse`. If there has been none since the last observation, the time is that observation's and
    the index is -1. `earlier` is the time of the jump or observation before."""

    moments: Any
    time: Any
    impulse: Any
    earlier: Any


class Case(NamedTuple):
    """A normal `state` less the paths that have touched a `barrier`, and the logarithm of the
    chance of this case before the observation."""

    state: Gaussian
    barrier: Barrier
    log_chance: Array


class NextJump(NamedTuple):
    """A threshold ahead of the mean, linearised at its most likely point.

    `score` is the mean's level in standard deviations, and minus infinity if the threshold cannot
    fire. `after` is the state as it would be if it had fired. `by_noise` says that the noise
    carries the state there faster than the flow does.
    """

    score: Array
    barrier: Barrier
    after: Gaussian
    by_noise: Array


def _with_age(state: Gaussian, mean: Array, variance: Array, noise: Array) -> Gaussian:
    """The state if its age had this mean and variance. The rest follows by its regression on the
    age, and gains the `noise` of each further unit of time since the jump."""
    old_mean, old_variance = state.mean[-1], state.covariance[-1, -1]
    slope = state.covariance[-1] / jnp.maximum(old_variance, next_to_nothing())
    covariance = state.covariance + (variance - old_variance) * jnp.outer(slope, slope)
    further = jnp.maximum(mean - jnp.maximum(old_mean, 0), 0)
    return Gaussian(state.mean + (mean - old_mean) * slope, covariance + further * noise)


def _ahead(
    system: System, impulse: Impulse, t: Array, state: Gaussian, since: Array, args: PyTree
) -> NextJump:
    value = level(impulse, t, state.mean, args)
    side = impulse.direction or -jnp.sign(value)

    def nearer(_: int, point: Array) -> Array:
        value, gradient = jax.value_and_grad(lambda z: level(impulse, t, z, args))(point)
        excess = value + gradient @ (state.mean - point)
        way = state.covariance @ gradient / state.deviation_along(gradient) ** 2
        return state.mean - excess * way

    point = jax.lax.fori_loop(0, _NEWTON_STEPS, nearer, state.mean)
    crossing = crossing_at(system, impulse, t, state._replace(mean=point), args, side)
    delay = -crossing.gradient / crossing.speed
    landing, saltation = linearised_jump(system, impulse, t, point, args, delay, crossing.velocity)
    after = Gaussian(
        landing + saltation @ (state.mean - point), saltation @ state.covariance @ saltation.T
    )
    own_level = crossing.level + crossing.gradient @ (state.mean - point)
    age = time_since_passage(crossing, own_level, state, t - since)
    after = _with_age(after, *age, noise_covariance(system, t, landing, args))
    score = own_level / state.deviation_along(crossing.gradient)
    can_fire = (side * value < 0) & (crossing.speed > 0) & allowed(impulse, t, point, args)
    score = jnp.where(can_fire & (score > -_FAR), score, -np.inf)
    barrier = barrier_of(crossing, own_level, state)
    return NextJump(score, barrier, after, crossing.speed > crossing.rate)


def next_jump(system: System, t: Array, state: Gaussian, since: Array, args: PyTree) -> NextJump:
    """Of the thresholds, the one that the state is most likely to have passed `since` a time."""
    impulses = [each for each in system.impulses if isinstance(each, Impulse)]
    found = [_ahead(system, each, t, state, since, args) for each in impulses]
    nearest = functools.reduce(lambda a, b: choose(a.score >= b.score, a, b), found)
    barrier = choose(nearest.score > -np.inf, nearest.barrier, no_barrier(state))
    return nearest._replace(barrier=barrier)


def around_last_jump(
    system: System, t: Array, state: Gaussian, before: Gaussian, last: LastJump, args: PyTree
) -> tuple[Case, Gaussian]:
    """The path that is late for the mean's `last` jump, and the `state` given that it has made that
    jump. `before` is the state just before it. Only a threshold that the flow crosses can be late.
    """
    wait = t - last.time
    unjumped = Gaussian(
        before.mean + wait * system.velocity(last.time, before.mean, args),
        before.covariance + wait * noise_covariance(system, last.time, before.mean, args),
    )
    found = Case(unjumped, no_barrier(state), jnp.full_like(t, -np.inf)), state
    for index, impulse in enumerate(system.impulses):
        if isinstance(impulse, Impulse):
            crossing = crossing_at(system, impulse, last.time, before, args)
            barrier = barrier_of(crossing, wait * crossing.rate, unjumped)
            late = Case(unjumped, barrier, untouched(unjumped, barrier)[1])
            age = time_since_passage(crossing, wait * crossing.rate, unjumped, t - last.earlier)
            made = _with_age(state, *age, noise_covariance(system, t, state.mean, args))
            is_own = (last.impulse == index) & has_crossed(crossing, before)
            found = choose(is_own, (late, made), found)
    return found


def _log_complement(log_chance: Array) -> Array:
    return jnp.log(-jnp.expm1(jnp.minimum(log_chance, 0)))


def cases_of(late: Case, made: Gaussian, ahead: NextJump) -> Case:
    """The three cases, stacked, from the results of `around_last_jump` and `next_jump`."""
    log_made, log_untouched = _log_complement(late.log_chance), untouched(made, ahead.barrier)[1]
    alike = Case(made, ahead.barrier, log_made + log_untouched)
    early = Case(ahead.after, no_barrier(made), log_made + _log_complement(log_untouched))
    return jax.tree.map(lambda *each: jnp.stack(each), alike, early, late)


def only_case(state: Gaussian) -> Case:
    """For a system with no threshold."""
    case = Case(state, no_barrier(state), jnp.zeros_like(state.mean[0]))
    return jax.tree.map(lambda x: x[None], case)


def merged(states: Gaussian, log_weights: Array) -> Gaussian:
    """The normal distribution with the moments of a mixture. A part of no weight may hold NaN."""
    weights = jax.nn.softmax(log_weights)
    means = jnp.where(weights[:, None] > 0, states.mean, 0)
    mean = weights @ means
    spreads = states.covariance + (means - mean)[:, :, None] * (means - mean)[:, None]
    weights = weights[:, None, None]
    return Gaussian(mean, jnp.sum(jnp.where(weights > 0, weights * spreads, 0), axis=0))
