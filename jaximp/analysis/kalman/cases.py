"""A noisy state near a threshold, as a sum of truncated normal distributions.

The mean jumps at one time, and the true path at another. An observation in between would be an
outlier to a plain extended Kalman filter, by the whole size of the jump. So there are three cases:
the path has made the same jumps as the mean, it has made the next one early, or it is late for the
last. Each is a normal distribution, cut off where that case does not hold.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, PyTree

from ...core.compile.host import choose
from ...core.system import Impulse, System, allowed, level
from .moments import Crossing, Gaussian, crossing_at, linearised_jump, noise_covariance

# The steps of Newton's method towards the most likely point of a threshold.
_NEWTON_STEPS = 3
# Beyond this many standard deviations a normal tail is near underflow, and its asymptote is used.
_FAR = 30.0


class LastJump(NamedTuple):
    """The packed `moments` just before the mean's last jump, its `time`, and the index of its
    `impulse`. That is -1 if there has been none since the last observation."""

    moments: Any
    time: Any
    impulse: Any


class HalfSpace(NamedTuple):
    """The states z at which `offset + gradient @ z` is negative."""

    offset: Array
    gradient: Array


class Case(NamedTuple):
    """A normal `state` that is confined to two half-spaces: the last jump has been made, and the
    next has not."""

    state: Gaussian
    made: HalfSpace
    unmade: HalfSpace
    possible: Array


class NextJump(NamedTuple):
    """A threshold ahead of the mean, linearised at its most likely point.

    `score` is the mean's level in standard deviations, and minus infinity if the threshold cannot
    fire. `after` is the state as it would be if it had fired. `by_noise` says that the noise
    carries the state there faster than the flow does.
    """

    score: Array
    unmade: HalfSpace
    after: Gaussian
    by_noise: Array


def _everywhere(state: Gaussian) -> HalfSpace:
    return HalfSpace(-jnp.ones_like(state.mean[0]), jnp.zeros_like(state.mean))


def _aged(state: Gaussian) -> HalfSpace:
    """Where the age is positive."""
    return HalfSpace(jnp.zeros_like(state.mean[0]), jnp.zeros_like(state.mean).at[-1].set(-1))


def _short_of(crossing: Crossing, point: Array) -> HalfSpace:
    return HalfSpace(crossing.level - crossing.gradient @ point, crossing.gradient)


def _ahead(system: System, impulse: Impulse, t: Array, state: Gaussian, args: PyTree) -> NextJump:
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
    landing, saltation = linearised_jump(system, impulse, t, point, args, delay)
    after = Gaussian(
        landing + saltation @ (state.mean - point), saltation @ state.covariance @ saltation.T
    )
    unmade = _short_of(crossing, point)
    score = (unmade.offset + unmade.gradient @ state.mean) / state.deviation_along(unmade.gradient)
    can_fire = (side * value < 0) & (crossing.speed > 0) & allowed(impulse, t, point, args)
    score = jnp.where(can_fire & (score > -_FAR), score, -np.inf)
    return NextJump(score, unmade, after, crossing.speed > crossing.rate)


def next_jump(system: System, t: Array, state: Gaussian, args: PyTree) -> NextJump:
    """Of the thresholds, the one that the state is most likely to have passed."""
    found = [_ahead(system, x, t, state, args) for x in system.impulses if isinstance(x, Impulse)]
    nearest = functools.reduce(lambda a, b: choose(a.score >= b.score, a, b), found)
    unmade = choose(nearest.score > -np.inf, nearest.unmade, _everywhere(state))
    return nearest._replace(unmade=unmade)


def _late(system: System, t: Array, before: Gaussian, last: LastJump, args: PyTree) -> Case:
    """The path that has gone on past the mean's last jump, if that was at a threshold."""
    wait, anywhere = t - last.time, _everywhere(before)
    state = Gaussian(
        before.mean + wait * system.velocity(last.time, before.mean, args),
        before.covariance + wait * noise_covariance(system, last.time, before.mean, args),
    )
    found = Case(state, anywhere, anywhere, jnp.asarray(False))
    for index, impulse in enumerate(system.impulses):
        if isinstance(impulse, Impulse):
            crossing = crossing_at(system, impulse, last.time, before, args)
            unmade = _short_of(crossing._replace(level=wait * crossing.rate), state.mean)
            own = Case(state, anywhere, unmade, jnp.asarray(True))
            found = choose(last.impulse == index, own, found)
    return found


def cases_of(
    system: System,
    t: Array,
    state: Gaussian,
    ahead: NextJump,
    before: Gaussian,
    last: LastJump,
    args: PyTree,
) -> Case:
    """The three cases, stacked. `before` is the state just before the `last` jump."""
    late, anywhere = _late(system, t, before, last, args), _everywhere(state)
    made = choose(late.possible, _aged(state), anywhere)
    alike = Case(state, made, ahead.unmade, jnp.asarray(True))
    early = Case(ahead.after, _aged(state), anywhere, ahead.score > -np.inf)
    return jax.tree.map(lambda *each: jnp.stack(each), alike, early, late)


def only_case(state: Gaussian) -> Case:
    """For a system with no threshold."""
    anywhere = _everywhere(state)
    return jax.tree.map(lambda x: x[None], Case(state, anywhere, anywhere, jnp.asarray(True)))


def truncated(state: Gaussian, part: HalfSpace) -> tuple[Gaussian, Array]:
    """The moments of the state within a half-space, and the logarithm of its chance to be there."""
    deviation = state.deviation_along(part.gradient)
    score = -(part.offset + part.gradient @ state.mean) / deviation
    near = jnp.clip(score, -_FAR, _FAR)
    chance = ndtr(near)
    mills = jnp.exp(-(near**2) / 2) / (np.sqrt(2 * np.pi) * chance)
    way = state.covariance @ part.gradient / deviation
    shrunk = state.covariance - mills * (mills + near) * jnp.outer(way, way)
    mean = state.mean - (mills + jnp.maximum(near - score, 0)) * way
    beyond = (jnp.minimum(score, near) ** 2 - near**2) / 2
    return Gaussian(mean, shrunk), jnp.log(chance) - beyond


def confined(case: Case, state: Gaussian) -> tuple[Gaussian, Array]:
    """`truncated` to both half-spaces of the case."""
    state, first = truncated(state, case.made)
    state, second = truncated(state, case.unmade)
    return state, first + second


def merged(states: Gaussian, log_weights: Array) -> Gaussian:
    """The normal distribution with the moments of a mixture. A part of no weight may hold NaN."""
    weights = jax.nn.softmax(log_weights)
    means = jnp.where(weights[:, None] > 0, states.mean, 0)
    mean = weights @ means
    spreads = states.covariance + (means - mean)[:, :, None] * (means - mean)[:, None]
    weights = weights[:, None, None]
    return Gaussian(mean, jnp.sum(jnp.where(weights > 0, weights * spreads, 0), axis=0))
