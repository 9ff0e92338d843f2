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
from .cases import Case, LastJump, cases_of, confined, merged, next_jump, only_case
from .moments import Coordinates, Gaussian

# A threshold is near if the mean is within this many standard deviations of it.
_NEAR = 2.0


class Observation(NamedTuple):
    """The `values` at one time, on the scale of their errors, with NaN for a gap. `predicted` gives
    their means and their variances if the state is known."""

    values: Array
    predicted: Callable[[Array], tuple[Array, Array]]


class Update(NamedTuple):
    """The `state` given an observation, and that observation's `log_density`.

    `predicted` and `innovations` are those of the case that it favours, the latter in standard
    deviations. `timing` is the standard deviation of the time of a nearby jump, as a part of the
    flight that leads to it; it is 1 if the noise decides when that comes.
    """

    state: Gaussian
    log_density: Array
    predicted: Array
    innovations: Array
    timing: Array


def _conditioned(case: Case, observation: Observation) -> tuple[Update, Array]:
    """The update within one case, and the logarithm of that case's chance beforehand."""
    (anchor, _), log_chance = confined(case, case.state)
    means, variances = observation.predicted(anchor)
    gradients = jax.jacfwd(lambda z: observation.predicted(z)[0])(anchor)
    state, log_density, innovations = case.state, 0.0, []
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
    state, log_inside = confined(case, state)
    usable = lambda x: jnp.where(case.possible & ~jnp.isnan(x), x, -np.inf)
    log_density = usable(log_density + log_inside + 0 * state.packed().sum())
    update = Update(state, log_density, means, jnp.stack(innovations), jnp.zeros_like(log_density))
    return update, usable(log_chance)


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
    cases, timing = only_case(state), jnp.zeros_like(t)
    if coordinates.has_age:
        ahead, before = next_jump(system, t, state, args), coordinates.unpacked(last.moments)
        cases = cases_of(system, t, state, ahead, before, last, args)
        spread = jnp.sqrt(abs(state.covariance[-1, -1])) / before.mean[-1]
        timing = jnp.where(cases.possible[-1], spread, 0)
        timing = jnp.where(ahead.by_noise & (ahead.score > -_NEAR), 1, timing)
    each, log_chances = jax.vmap(lambda case: _conditioned(case, observation))(cases)
    favoured = jnp.argmax(each.log_density)
    return Update(
        merged(each.state, each.log_density),
        logsumexp(each.log_density) - logsumexp(log_chances),
        each.predicted[favoured],
        each.innovations[favoured],
        timing,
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
        offset, gradient = next_jump(system, t, state, args).unmade
        way = state.covariance @ gradient / state.deviation_along(gradient) ** 2
        z = z - 2 * jnp.maximum(offset + gradient @ z, 0) * way
    return coordinates.state(z)
