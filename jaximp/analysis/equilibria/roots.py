"""Newton's method for zeros of the field, from any number of seeds at once.

Optimistix has one too, but it would have to be compiled for each model, and it stops at a singular
Jacobian, which a double root or a line of equilibria has.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ...core.compile.closures import frozen
from ...core.compile.host import on_host, transforming, while_loop, xp
from ...core.linalg import eigenvalues, product, solve
from ...core.options import epsilon
from ...core.pointwise import linearised_field, velocities
from ...core.system import System, field_of
from ..phase_space import scattered

# Newton's method gains only one bit in each iteration at a double root.
_ITERATIONS = 100
# The field this many typical sizes away sets the scale of what counts as zero.
NEARBY = 0.05


class _NewtonState(NamedTuple):
    y: Array
    moving: Array
    steps: Array


def snapped(y: Array, size: ArrayLike) -> Array:
    """Entries in the rounding noise made exactly zero, so that invariant axes stay invariant."""
    return y - xp.where(abs(y) < 1e3 * epsilon() * size, frozen(y), 0)


def _largest(v: Array) -> Array:
    return xp.max(abs(v), axis=-1, keepdims=True)


def _step(value: Array, jacobian: Array, scale: Array) -> Array:
    """Newton's step or, where the Jacobian is singular, a regularised least-squares step. No state
    moves by more than its `scale`."""
    jacobian = jacobian * scale[..., None, :]
    rows = _largest(jacobian)
    rows = xp.where(rows > 0, rows, 1)
    jacobian = jacobian / rows
    value = value / rows[..., 0]
    plain = solve(jacobian, -value)
    transposed = xp.swapaxes(jacobian, -1, -2)
    ridge = epsilon() ** 0.75 * xp.eye(scale.shape[-1], dtype=scale.dtype)
    damped = solve(product(transposed, jacobian) + ridge, -product(transposed, value))
    step = xp.where(_largest(plain) < epsilon() ** -0.5, plain, damped)
    return scale * step / xp.maximum(1, _largest(step))


@on_host
def nearest_root(
    system: System, y: Array, args: PyTree, size: Array, box: Array | None = None
) -> tuple[Array, Array]:
    """Newton's method from each of `y`, and whether it ended on an equilibrium."""

    def advance(old: _NewtonState) -> _NewtonState:
        scale = xp.maximum(size, abs(old.y))
        y = old.y + _step(*linearised_field(system, old.y, args), scale)
        y = y if box is None else xp.clip(y, box[:, 0], box[:, 1])
        moving = old.moving & (_largest((y - old.y) / scale) > 4 * epsilon())
        return _NewtonState(xp.where(old.moving, y, old.y), moving, old.steps + 1)

    unfinished = lambda state: state.moving.any() & (state.steps < _ITERATIONS)
    start = _NewtonState(y, xp.ones((*y.shape[:-1], 1), bool), xp.int32(0))
    y = snapped(while_loop(unfinished, advance, start).y, size)
    # The Jacobian cannot set the scale of the residual, since at a double root it vanishes.
    n = y.shape[-1]
    offsets = NEARBY * xp.maximum(size, abs(y))[..., None, :] * np.eye(n + 1, n, -1, y.dtype)
    rates = abs(velocities(system, y[..., None, :] + offsets, args))
    spread = xp.max(xp.where(xp.isnan(rates), 0, rates)[..., 1:, :], axis=-2)
    return y, (rates[..., 0, :] <= min(1e5 * epsilon(), 1e-3) * spread).all(axis=-1)


def as_root(system: System, y: Array, args: PyTree) -> Array:
    """An equilibrium already found, with its derivatives by the implicit function theorem."""
    if not transforming():
        return y
    tangent = lambda linear, b: solve(jax.jacfwd(linear)(b), b)
    return jax.lax.custom_root(field_of(system, args), frozen(y), lambda _, y: y, tangent)


@on_host
def roots_in(
    system: System, args: PyTree, box: Array, size: Array, seeds: int
) -> tuple[Array, Array]:
    """Where Newton's method leads from each seed, and which of those are new equilibria."""
    points, found = nearest_root(system, scattered(seeds, box, size), args, size, box)
    close = max(1e-7, 100 * epsilon()) * xp.maximum(size, abs(points))
    same = xp.tril(xp.broadcast_to(found, (seeds, seeds)), -1)
    for x, within in zip(points.T, close.T):
        same &= abs(x[:, None] - x) <= within
    return points, found & ~same.any(axis=1)


def spectrum(jacobian: Array) -> Array:
    """The eigenvalues, by rising real part."""
    values = eigenvalues(jacobian)
    fixed = frozen(values)
    return values[xp.lexsort((fixed.imag, fixed.real))]
