"""A system's functions at any number of points: the small pieces that every search shares.

States lie along the last axis of `y`. Its other axes become the leading axes of each result.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .compile.blocks import map_blocks
from .compile.closures import Selection
from .compile.host import transforming, xp
from .compile.jit import compiled
from .switching.motion import motion
from .system import System, allowed, jumped, level, thresholds

# One call takes at most `_WIDEST` points, and fewer if the result would exceed `_MOST_ENTRIES`.
_WIDEST = 256
_MOST_ENTRIES = 16384


class Guards(NamedTuple):
    """For each threshold: its guard, the guard's gradient, and whether a crossing would count."""

    level: Array
    normal: Array
    allowed: Array


def at_points(function: Callable[..., PyTree], y: Any, *rest: Any) -> PyTree:
    """`function(y, *rest)` at each point. On the host one program serves any number of them."""
    points = y.reshape(-1, y.shape[-1])
    if transforming():
        if y.ndim == 1:
            return function(y, *rest)
        found = _each(function, points, rest)
    else:
        entries = y.shape[-1] ** (2 if function in (_linearised, _forcing) else 1)
        width = max(1, min(_WIDEST, _MOST_ENTRIES // entries))
        points = np.asarray(points, jax.dtypes.canonicalize_dtype(float))
        found = map_blocks(lambda block, _: _each(function, block, rest), width, points)
    return jax.tree.map(lambda x: x.reshape(y.shape[:-1] + x.shape[1:]), found)


@compiled
def _each(function: Callable[..., PyTree], points: Array, rest: tuple) -> PyTree:
    return jax.vmap(lambda y: function(y, *rest))(points)


def _time(t: ArrayLike, y: Array) -> Any:
    return t if transforming() and not isinstance(t, float) else np.asarray(t, y.dtype)


def _field_alone(system: System) -> System:
    """The system without its impulses, so that systems with one field share its compiled pieces."""
    return _without_impulses(system.field) if _is_function(system.field) else System(system.field)


def _is_function(field: Any) -> bool:
    return jax.tree_util.all_leaves([field]) and field.__hash__ is not None


_without_impulses = functools.lru_cache(64)(System)


def velocities(system: System, y: Array, args: PyTree, t: ArrayLike = 0.0) -> Array:
    return at_points(_velocity, y, _field_alone(system), args, _time(t, y))


def _velocity(y: Array, system: System, args: PyTree, t: Array) -> Array:
    return system.velocity(jnp.asarray(t), y, args)


def motions(system: System, t: ArrayLike, y: Array, args: PyTree, arriving: bool = False) -> Array:
    """The velocities at these times and states. Unlike `velocities`, this allows for sliding."""
    timed = xp.concatenate(
        [xp.broadcast_to(xp.asarray(t, y.dtype), y.shape[:-1])[..., None], y], -1
    )
    return at_points(_motion, timed, _field_alone(system), args, arriving)


def _motion(point: Array, system: System, args: PyTree, arriving: bool) -> Array:
    return motion(system, point[0], point[1:], args, arriving)


def guard_motions(system: System, t: Array, y: Array, args: PyTree) -> tuple[Array, Array]:
    """At these times and states: each threshold's guard, and how fast it changes."""
    return at_points(_guard_motion, xp.concatenate([t[..., None], y], axis=-1), system, args)


def _guard_motion(point: Array, system: System, args: PyTree) -> tuple[Array, Array]:
    t, y = point[0], point[1:]
    levels = lambda t, y: jnp.stack([level(each, t, y, args) for each in thresholds(system)])
    return jax.jvp(levels, (t, y), (jnp.ones_like(t), motion(system, t, y, args, True)))


def guard_slopes(system: System, t: Array, y: Array, args: PyTree, varied: Selection) -> Array:
    """At one point, each guard's gradient in the state, the time and the `varied` parameters."""
    return _guard_slopes(
        system, xp.concatenate([y, xp.asarray(t)[None], varied.take(args)]), args, varied
    )


@compiled
def _guard_slopes(system: System, point: Array, args: PyTree, varied: Selection) -> Array:
    n = point.size - varied.size - 1

    def levels(z: Array) -> Array:
        given = z[n], z[:n], varied.put(args, z[n + 1 :])
        return jnp.stack([level(each, *given) for each in thresholds(system)])

    return jax.jacrev(levels)(point)


def linearised_field(system: System, y: Array, args: PyTree) -> tuple[Array, Array]:
    """The field and its Jacobian."""
    return at_points(_linearised, y, _field_alone(system), args)


def _linearised(y: Array, system: System, args: PyTree) -> tuple[Array, Array]:
    twice = lambda y: (system.velocity(jnp.zeros((), y.dtype), y, args),) * 2
    jacobian, value = jax.jacfwd(twice, has_aux=True)(y)
    return value, jacobian


def field_forcing(system: System, y: Array, args: PyTree, varied: Selection) -> Array:
    """The field's Jacobian in the `varied` parameters."""
    return at_points(_forcing, y, _field_alone(system), args, varied)


def _forcing(y: Array, system: System, args: PyTree, varied: Selection) -> Array:
    field = lambda values: system.velocity(jnp.zeros((), y.dtype), y, varied.put(args, values))
    return jax.jacfwd(field)(varied.take(args))


def guards(system: System, y: Array, args: PyTree, t: ArrayLike = 0.0) -> Guards:
    return at_points(_guards, y, system, args, _time(t, y))


def _guards(y: Array, system: System, args: PyTree, t: Array) -> Guards:
    t = jnp.asarray(t)
    impulses = thresholds(system)
    pairs = [jax.value_and_grad(lambda y, i=i: level(i, t, y, args))(y) for i in impulses]
    return Guards(
        jnp.asarray([value for value, _ in pairs], y.dtype),
        jnp.asarray([normal for _, normal in pairs], y.dtype).reshape(len(pairs), y.size),
        jnp.asarray([allowed(impulse, t, y, args) for impulse in impulses], bool),
    )


def jumps(system: System, y: Array, args: PyTree) -> Array:
    """The state after each impulse."""
    return at_points(_jumps, y, system, args)


def _jumps(y: Array, system: System, args: PyTree) -> Array:
    t = jnp.zeros((), y.dtype)
    after = [jumped(impulse, t, y, args) for impulse in system.impulses]
    return jnp.array(after, y.dtype).reshape(-1, y.size)
