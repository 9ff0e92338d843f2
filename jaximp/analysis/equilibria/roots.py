"""Newton's method for zeros of the field, from one seed or from many."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...core.linalg import eigenvalues, norm, product, solve
from ...core.options import epsilon
from ...core.system import Field
from ..phase_space import scattered

# A double root gains only one bit in each.
_ITERATIONS = 100
# The field this many typical sizes away sets the scale of what counts as zero.
NEARBY = 0.05


class _Iterate(NamedTuple):
    y: Array
    change: Array
    steps: Array


def snapped(y: Array, size: ArrayLike) -> Array:
    """Entries in the rounding noise made exactly zero, so that invariant axes stay invariant."""
    return y - jnp.where(jnp.abs(y) < 1e3 * epsilon() * size, jax.lax.stop_gradient(y), 0)


def _step(field: Field, y: Array, scale: Array) -> Array:
    """Newton's step, or where the Jacobian is singular the shortest that does best."""
    jacobian = jax.jacfwd(field)(y) * scale
    rows = jnp.max(jnp.abs(jacobian), axis=1)
    rows = jnp.where(rows > 0, rows, 1)
    jacobian = jacobian / rows[:, None]
    value = field(y) / rows
    plain = solve(jacobian, -value)
    ridge = product(jacobian.T, jacobian) + epsilon() ** 0.75 * jnp.eye(y.size, dtype=y.dtype)
    damped = solve(ridge, -product(jacobian.T, value))
    step = jnp.where(norm(plain) < epsilon() ** -0.5, plain, damped)
    return scale * step / jnp.maximum(1, norm(step))


def nearest_root(
    field: Field, y: Array, size: Array, box: Array | None = None
) -> tuple[Array, Array]:
    """Newton's method from `y`, and whether it ended on an equilibrium."""

    def advance(old: _Iterate) -> _Iterate:
        scale = jnp.maximum(size, jnp.abs(old.y))
        y = old.y + _step(field, old.y, scale)
        y = y if box is None else jnp.clip(y, box[:, 0], box[:, 1])
        return _Iterate(y, norm((y - old.y) / scale), old.steps + 1)

    unfinished = lambda state: (state.change > 4 * epsilon()) & (state.steps < _ITERATIONS)
    start = _Iterate(y, jnp.ones((), y.dtype), jnp.int32(0))
    y = snapped(jax.lax.while_loop(unfinished, advance, start).y, size)
    # The Jacobian cannot set the scale of the residual, since at a double root it vanishes.
    nearby = jax.vmap(field)(y + jnp.diag(NEARBY * jnp.maximum(size, jnp.abs(y))))
    spread = jnp.nanmax(jnp.abs(nearby), axis=0)
    return y, jnp.all(jnp.abs(field(y)) <= min(1e5 * epsilon(), 1e-3) * spread)


def as_root(field: Field, y: Array) -> Array:
    """An equilibrium already found, with its derivatives by the implicit function theorem."""
    tangent = lambda linear, b: solve(jax.jacfwd(linear)(b), b)
    return jax.lax.custom_root(field, jax.lax.stop_gradient(y), lambda _, y: y, tangent)


def roots_in(field: Field, box: Array, size: Array, seeds: int) -> tuple[Array, Array]:
    """Where Newton's method leads from each seed, and which of those are new equilibria."""
    starts = scattered(seeds, box, size)
    points, found = jax.vmap(lambda y: nearest_root(field, y, size, box))(starts)
    scale = max(1e-7, 100 * epsilon()) * jnp.maximum(size, jnp.abs(points))
    same = jnp.all(jnp.abs(points[:, None] - points[None]) <= scale, axis=2) & found
    return points, found & ~jnp.any(jnp.tril(same, -1), axis=1)


def spectrum(field: Field, y: Array) -> Array:
    """The eigenvalues of the Jacobian, by rising real part."""
    values = eigenvalues(jax.jacfwd(field)(y))
    fixed = jax.lax.stop_gradient(values)
    return values[jnp.lexsort((fixed.imag, fixed.real))]
