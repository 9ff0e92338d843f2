"""The prediction step of a continuous-discrete extended Kalman filter (Jazwinski 1970).

The mean and the covariance of a noisy state obey ordinary differential equations, and the saltation
matrix carries the covariance through a jump (Kong, Payne, Council and Johnson 2021). So together
they are one more `System`, which the usual flights follow.

The filter has coordinates of its own. A population whose noise is in proportion to it is taken in
its logarithm, where it is far nearer to normal. If there are thresholds, the last coordinate is the
*age*: the time since one of them fired. Its variance is that of the time of that jump.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.chance.noise import by_rows, diffusion_of
from ...core.compile.closures import frozen
from ...core.options import next_to_nothing
from ...core.system import AnyImpulse, Function, Impulse, System, jumped, level

# A jump comes from a crossing if the guard is within this many standard deviations of zero.
# Otherwise another jump has triggered it, and its time is that jump's.
_ON_GUARD = 1e-3


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array

    def packed(self) -> Array:
        """As the state of the `moment_system`."""
        return jnp.concatenate([self.mean, self.covariance[np.triu_indices(self.mean.size)]])

    def deviation_along(self, gradient: Array) -> Array:
        """The standard deviation of a linear function. It is never quite zero."""
        return jnp.sqrt(jnp.maximum(gradient @ self.covariance @ gradient, next_to_nothing()))


class Coordinates(eqx.Module):
    """Which states are taken in `logarithms`, and whether the age follows them."""

    logarithms: tuple[bool, ...] = eqx.field(static=True)
    has_age: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.logarithms) + self.has_age

    def state(self, z: Array) -> Array:
        return jnp.stack([jnp.exp(z[i]) if x else z[i] for i, x in enumerate(self.logarithms)])

    def of(self, y: Array, age: Any = 0.0) -> Array:
        own = [jnp.log(y[i]) if x else y[i] for i, x in enumerate(self.logarithms)]
        return jnp.stack(own + [jnp.asarray(age, y.dtype)] * self.has_age)

    def unpacked(self, moments: Array) -> Gaussian:
        places = np.zeros((self.size, self.size), int)
        places[np.triu_indices(self.size)] = np.arange(self.size, moments.shape[-1])
        return Gaussian(moments[..., : self.size], moments[..., np.maximum(places, places.T)])

    def certain(self, y: Array) -> Array:
        """The packed moments of a state that is known."""
        return Gaussian(self.of(y), jnp.zeros((self.size, self.size), y.dtype)).packed()

    def lifted(self, function: Any) -> Any:
        """A function of `(t, y, args)`, if there is one, as a function of these coordinates."""
        return function and (lambda t, z, args: function(t, self.state(z), args))


def in_coordinates(system: System, coordinates: Coordinates) -> System:
    """The system in the filter's coordinates, by Itô's formula. Its noise is always a matrix."""
    logarithms, ages = np.array(coordinates.logarithms), int(coordinates.has_age)
    slopes = lambda y: 1 / jnp.where(logarithms, y, 1)

    def noise(t: Array, z: Array, args: PyTree) -> Array:
        y = coordinates.state(z)
        diffusion = by_rows(diffusion_of(system, t, y, args), slopes(y))
        matrix = jnp.diag(diffusion) if diffusion.ndim == 1 else diffusion
        return jnp.pad(matrix, [(0, ages), (0, 0)])

    def field(t: Array, z: Array, args: PyTree) -> Array:
        y = coordinates.state(z)
        drag = jnp.where(logarithms, jnp.sum(noise(t, z, args)[: y.size] ** 2, axis=1) / 2, 0)
        return jnp.pad(system.velocity(t, y, args) * slopes(y) - drag, (0, ages), constant_values=1)

    def changed(impulse: AnyImpulse) -> AnyImpulse:
        def jump(t: Array, z: Array, args: PyTree) -> Array:
            age = 0.0 if isinstance(impulse, Impulse) else z[-1]
            return coordinates.of(jumped(impulse, t, coordinates.state(z), args), age)

        return _with_functions(impulse, jump, coordinates.lifted)

    return System(field, list(map(changed, system.impulses)), noise=noise, inputs=system.inputs)


def _with_functions(impulse: AnyImpulse, jump: Function, lifted: Any) -> AnyImpulse:
    guard = {"guard": lifted(impulse.guard)} if isinstance(impulse, Impulse) else {}
    return dataclasses.replace(impulse, jump=jump, only_if=lifted(impulse.only_if), **guard)


def noise_covariance(system: System, t: Array, z: Array, args: PyTree) -> Array:
    """What the noise adds to the covariance in a unit of time."""
    diffusion = diffusion_of(system, t, z, args)
    return jnp.sum(diffusion[:, None] * diffusion, axis=-1)


class Crossing(NamedTuple):
    """A threshold, linearised at a point. Its `level` rises through 0 as the path crosses.

    `rate` is that of the level along the flow, and `diffusion` the variance that the noise adds to
    it in a unit of time. `speed` is the rate, or if it is greater, that at which the noise spreads
    the state across the threshold. `velocity` is that of a state which arrives at this speed.
    """

    level: Array
    gradient: Array
    rate: Array
    diffusion: Array
    speed: Array
    velocity: Array


def crossing_at(
    system: System, impulse: Impulse, t: Array, state: Gaussian, args: PyTree, side: Any = None
) -> Crossing:
    """At the mean of `state`. `side` is the direction of the crossing, if the impulse has none; by
    default it is that of the flow."""
    guard = lambda t, z: level(impulse, t, z, args)
    value, (in_time, gradient) = jax.value_and_grad(guard, (0, 1))(t, state.mean)
    velocity = system.velocity(t, state.mean, args)
    rate = in_time + gradient @ velocity
    side = impulse.direction or (jnp.sign(rate) if side is None else side)
    value, gradient, rate = side * value, side * gradient, side * rate
    diffusion = gradient @ noise_covariance(system, t, state.mean, args) @ gradient
    deviation = state.deviation_along(gradient)
    speed = jnp.maximum(rate, diffusion / deviation)
    velocity += (speed - rate) * (state.covariance @ gradient) / deviation**2
    return Crossing(value, gradient, rate, diffusion, speed, velocity)


def has_crossed(crossing: Crossing, state: Gaussian) -> Array:
    """Whether a jump from the mean of this state comes from the crossing."""
    is_on_guard = abs(crossing.level) <= _ON_GUARD * state.deviation_along(crossing.gradient)
    return is_on_guard & (crossing.speed > 0)


def linearised_jump(
    system: System,
    impulse: AnyImpulse,
    t: Array,
    z: Array,
    args: PyTree,
    delay: Array,
    velocity: Array,
) -> tuple[Array, Array]:
    """The state after a jump from `z`, and its saltation matrix. `delay` is the gradient of the
    time of the jump in the state, which arrives with this `velocity`."""
    jump = lambda t, z: jumped(impulse, t, z, args)
    after, moved = jax.jvp(jump, (t, z), (jnp.ones_like(t), velocity))
    shift = jnp.outer(moved - system.velocity(t, after, args), delay)
    return after, jax.jacfwd(jump, 1)(t, z) + jnp.where(delay == 0, 0, shift)


def moment_system(system: System, coordinates: Coordinates) -> System:
    """The equations of the packed mean and covariance of a `system` that is `in_coordinates`."""

    def field(t: Array, moments: Array, args: PyTree) -> Array:
        mean, covariance = coordinates.unpacked(moments)
        drift, push = jax.linearize(lambda z: system.velocity(t, z, args), mean)
        half = jax.vmap(push)(covariance)
        return Gaussian(drift, half + half.T + noise_covariance(system, t, mean, args)).packed()

    def changed(impulse: AnyImpulse) -> AnyImpulse:
        def jump(t: Array, moments: Array, args: PyTree) -> Array:
            state = coordinates.unpacked(moments)
            arrival = _arrival(system, impulse, t, frozen(state), args)
            after, saltation = linearised_jump(system, impulse, t, state.mean, args, *arrival)
            return Gaussian(after, saltation @ state.covariance @ saltation.T).packed()

        return _with_functions(impulse, jump, at_mean)

    at_mean = lambda f: f and (lambda t, moments, args: f(t, moments[: coordinates.size], args))
    return System(field, list(map(changed, system.impulses)), inputs=system.inputs)


def _arrival(
    system: System, impulse: AnyImpulse, t: Array, state: Gaussian, args: PyTree
) -> tuple[Array, Array]:
    """The `delay` and the `velocity` of `linearised_jump`."""
    if not isinstance(impulse, Impulse):
        return jnp.zeros_like(state.mean), jnp.zeros_like(state.mean)
    crossing = crossing_at(system, impulse, t, state, args)
    delay = jnp.where(has_crossed(crossing, state), -crossing.gradient / crossing.speed, 0)
    return delay, crossing.velocity
