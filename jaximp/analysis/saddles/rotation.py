"""Rotated vector fields: which way a parameter turns a planar field."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...core.options import epsilon, named_numbers
from ...core.system import System


def _terms(system: System, y: Any, args: dict[str, Any], vary: str) -> Array:
    args, y = named_numbers(args, vary), jnp.asarray(y, float)
    if y.shape != (2,):
        raise ValueError(f"Rotation needs a planar model, with two states; this has {y.size}.")
    field = lambda value: system.velocity(jnp.zeros(()), y, args | {vary: value})
    f, change = jax.jvp(field, (jnp.asarray(args[vary]),), (jnp.ones(()),))
    return f * change[::-1]


def rotation(
    system: System, y: Float[ArrayLike, "2"], args: dict[str, Any], vary: str
) -> Float[Array, ""]:
    """The determinant of the field and its derivative in `args[vary]`, at `y`.

    Where it is positive, raising the parameter turns the field anticlockwise.
    """
    first, second = _terms(system, y, args, vary)
    return first - second


def rotation_signs(
    system: System, box: Any, args: dict[str, Any], vary: str, points: int = 201
) -> Any:
    """A grid over the box, and the sign of `rotation` on it: 0 within rounding, NaN if
    undefined."""
    if np.shape(box) != (2, 2):
        raise ValueError("Rotation needs a planar model, and a (low, high) for both of its states.")
    grid = np.stack(
        np.meshgrid(*(np.linspace(low, high, points) for low, high in np.asarray(box))), axis=-1
    )
    terms = np.asarray(jax.jit(jax.vmap(jax.vmap(lambda y: _terms(system, y, args, vary))))(grid))
    value = terms[..., 0] - terms[..., 1]
    typical = np.max(np.abs(terms), initial=0, where=np.isfinite(terms))
    noise = 64 * epsilon() * (np.abs(terms).sum(axis=-1) + epsilon() * typical)
    return grid, np.where(np.abs(value) <= noise, 0, np.sign(value))


def rotation_sign(
    system: System,
    box: Float[ArrayLike, "2 2"],
    args: dict[str, Any],
    vary: str,
    *,
    points: int = 201,
) -> int:
    """+1 or -1 if `rotation` has that sign in the box wherever it is not zero; otherwise 0.

    The box has a `(low, high)` for each state, and is sampled on `points` x `points`.

    >>> model = ji.load("xiao-dai-holling1")
    >>> ji.rotation_sign(model.system, [(0, 1), (0, 0.1)], model.parameters, "delta")
    -1
    """
    return common_sign(rotation_signs(system, box, args, vary, points)[1])


def common_sign(signs: np.ndarray) -> int:
    """The sign that all the non-zero entries share; otherwise 0."""
    return int(np.any(signs > 0)) - int(np.any(signs < 0))
