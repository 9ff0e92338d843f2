"""The update step of the filter: what the observations at one time say, and how likely they are."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, PyTree

from ...core.options import next_to_nothing
from ...core.system import System
from .cases import Case, LastJump, around_last_jump, cases_of, merged, next_jump, only_case
from .moments import Coordinates, Gaussian
from .passage import untouched

# A threshold is near if the mean is within this many standard deviations of it.
_NEAR = 2.0
# The iterated update: its longest step and the change at which it ends, both in standard deviations
# of the predicted state, and its most steps.
_LONGEST_STEP, _SETTLED, _MOST_STEPS = 2.0, 1e-8, 20


class Observation(NamedTuple):
    """The `values` at one time, on the scale of their errors, with NaN for a gap. `predicted` gives
    their means and their variances if the state is known. `beyond_normal` gives the excess of their
    log-likelihood over a normal one, which makes the update Laplace's approximation for counts."""

    values: Array
    predicted: Callable[[Array], tuple[Array, Array]]
    beyond_normal: Callable[[Array], Array]


class Update(NamedTuple):
    """The `state` given an observation, and that observation's `log_density`.

    `predicted` and `innovations` are those of the case that it favours, the latter in standard
    deviations. `timing` is the standard deviation of the time of a nearby jump, as a part of the
    flight that leads to it; it is 1 if the noise decides when that comes. `flight` is the time
    since that flight began, and infinite if the mean has crossed no threshold.
    """

    state: Gaussian
    log_density: Array
    predicted: Array
    innovations: Array
    timing: Array
    flight: Array


def _linearised(case: Case, observation: Observation, anchor: Array) -> Update:
    """The update within one case, with the observation linearised at the state `anchor`."""
    means, variances = observation.predicted(anchor)
    gradients = jax.jacfwd(lambda z: observation.predicted(z)[0])(anchor)
    state, log_density, innovations = case.state, observation.beyond_normal(anchor), []
    # The errors are independent, so the columns can be taken one at a time.
    for value, mean, gradient, noise in zip(observation.values, means, gradients, variances):
        is_seen = ~jnp.isnan(value)
        gradient = jnp.where(is_seen, gradient, 0)
        error = jnp.where(is_seen, value - mean - gradient @ (state.mean - anchor), 0)
        way = state.covariance @ gradient
        variance = jnp.where(is_seen, gradient @ way + noise, 1)
        state = Gaussian(
            state.mean + way * error / variance, state.covariance - jnp.outer(way, way) / variance
        )
        innovations.append(error / jnp.sqrt(variance))
        log_density -= (
            jnp.where(is_seen, innovations[-1] ** 2 + jnp.log(2 * np.pi * variance), 0) / 2
        )
    state, log_inside = untouched(state, case.barrier)
    log_density += log_inside + 0 * state.packed().sum()
    return Update(
        state, log_density, means, jnp.stack(innovations), *[jnp.zeros_like(log_density)] * 2
    )


def _conditioned(case: Case, observation: Observation) -> Update:
    """The update within one case. Its density is that of the case and the observation together.

    The update is iterated, each time linearised nearer to its own result. One step alone would
    overshoot, as where a precise count meets a state that is kept in its logarithm."""
    (anchor, _), log_inside = untouched(case.state, case.barrier)
    is_possible = case.log_chance > -np.inf
    deviations = jnp.sqrt(jnp.maximum(jnp.diag(case.state.covariance), next_to_nothing()))
    size = lambda move: jnp.max(abs(move) / deviations)

    def again(so_far: tuple) -> tuple:
        count, anchor, old, _ = so_far
        move = old.state.mean - anchor
        anchor = anchor + move / jnp.maximum(size(move) / _LONGEST_STEP, 1)
        new = _linearised(case, observation, anchor)
        return count + 1, anchor, new, size(new.state.mean - old.state.mean)

    first = _linearised(case, observation, anchor)
    goes_on = lambda so_far: is_possible & (so_far[0] < _MOST_STEPS) & (so_far[-1] > _SETTLED)
    start = jnp.int32(0), anchor, first, jnp.ones_like(log_inside)
    update = jax.lax.while_loop(goes_on, again, start)[2]
    log_density = case.log_chance + update.log_density - log_inside
    log_density = jnp.where(is_possible & ~jnp.isnan(log_density), log_density, -np.inf)
    return update._replace(log_density=log_density, predicted=first.predicted)


def updated(
    system: System,
    coordinates: Coordinates,
    t: Array,
    state: Gaussian,
    last: LastJump,
    args: PyTree,
    observation: Observation,
) -> Update:
    """The update of a state of the `system`, which is in these `coordinates`."""
    cases, timing, flight = only_case(state), jnp.zeros_like(t), jnp.full_like(t, np.inf)
    if coordinates.has_age:
        before = coordinates.unpacked(last.moments)
        late, made = around_last_jump(system, t, state, before, last, args)
        ahead = next_jump(system, t, made, last.time, args)
        cases = cases_of(late, made, ahead)
        spread = jnp.sqrt(abs(state.covariance[-1, -1])) / before.mean[-1]
        is_own = late.log_chance > -np.inf
        timing = jnp.where(is_own, spread, 0)
        timing = jnp.where(ahead.by_noise & (ahead.score > -_NEAR), 1, timing)
        flight = jnp.where(is_own, state.mean[-1] + before.mean[-1], flight)
    each = jax.vmap(lambda case: _conditioned(case, observation))(cases)
    favoured = jnp.argmax(each.log_density)
    return Update(
        merged(each.state, each.log_density),
        logsumexp(each.log_density),
        each.predicted[favoured],
        each.innovations[favoured],
        timing,
        flight,
    )


def nonlinearity(function: Callable[[Array], Array], state: Gaussian, scale: Array) -> Array:
    """How far a function is from linear within one standard deviation of each coordinate: its
    largest second difference, over the first difference plus `scale`."""
    deviations = jnp.sqrt(jnp.maximum(jnp.diag(state.covariance), next_to_nothing()))
    ways = state.covariance / deviations[:, None]
    values = jax.vmap(function)(state.mean + jnp.concatenate([ways, -ways, 0 * ways[:1]]))
    up, down, middle = values[: len(ways)], values[len(ways) : -1], values[-1]
    ratios = abs(up + down - 2 * middle) / (abs(up - down).max(axis=0) + 2 * scale)
    return jnp.max(jnp.where(scale > 0, jnp.nan_to_num(ratios, nan=1), 0))


def drawn(
    system: System, coordinates: Coordinates, t: Array, state: Gaussian, z: Array, args: PyTree
) -> Array:
    """A draw `z` of the state, in the model's own terms. One that lies beyond a threshold which has
    not fired is reflected to its near side."""
    if coordinates.has_age:
        barrier = next_jump(system, t, state, t, args).barrier
        way = state.covariance @ barrier.gradient / state.deviation_along(barrier.gradient) ** 2
        z = z - 2 * jnp.maximum(barrier.level(z), 0) * way
    return coordinates.state(z)
