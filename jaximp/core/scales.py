"""How large each state is, and which states are populations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .. import defaults
from .arguments import prepare_model
from .compile.closures import frozen
from .compile.jit import compiled
from .system import Impulse, System, field_of, jumped, level

# Newton's steps onto a guard. A linear guard takes one.
_PROJECTIONS = 12
# Below this fraction of the largest, a state's size counts as zero.
_NEGLIGIBLE = 1e-30
# States that differ in size by less than this can share the default `atol`.
_SIMILAR = 1e-4


def populations(system: System, y: Array, args: PyTree) -> Array:
    """Which states have a rate that vanishes with them, so that the flow keeps their sign."""
    # Off the start itself, where other states may be zero by chance.
    probe = jnp.where(y == 0, 0.37, y)
    without = jnp.where(jnp.eye(y.size, dtype=bool), 0, probe)
    field = field_of(system, args)
    return (jnp.diagonal(jax.vmap(field)(without)) == 0) & (field(probe) != 0)


def onto_guard(impulse: Impulse, y: Array, args: PyTree, weights: ArrayLike = 1.0) -> Array:
    """A point of the impulse set near `y`, by Newton's method; NaN if none is found."""
    guard = jax.value_and_grad(lambda y: level(impulse, jnp.zeros((), y.dtype), y, args))

    def step(y: Array, _: None) -> tuple[Array, Array]:
        value, normal = guard(y)
        move = -value * weights**2 * normal / jnp.sum((weights * normal) ** 2)
        return y + move, jnp.max(jnp.abs(move))

    y, moves = jax.lax.scan(step, y, length=_PROJECTIONS)
    converged = moves[-1] <= 1e-5 * jnp.maximum(moves[0], jnp.max(jnp.abs(y)))
    return jnp.where(converged, y, jnp.nan)


@compiled
def typical_size(system: System, y: Array, args: PyTree) -> Array:
    """A positive scale for each state, from the start, the thresholds and the jumps."""
    system, y, args = frozen((system, y, args))
    size = jnp.abs(y)
    for impulse in system.impulses:
        point = onto_guard(impulse, y, args) if isinstance(impulse, Impulse) else y
        for seen in (point, jumped(impulse, jnp.zeros((), y.dtype), point, args)):
            size = jnp.where(jnp.isfinite(seen), jnp.maximum(size, jnp.abs(seen)), size)
    largest = jnp.max(size)
    return frozen(jnp.where(size > _NEGLIGIBLE * largest, size, jnp.where(largest > 0, largest, 1)))


def scaled_atol(system: System, y: Float[ArrayLike, " n"], args: PyTree = None) -> float:
    """The `atol` that the command line uses: the default, lowered if some state is tiny.

    A flight scales `atol` by its largest state. That is not enough where the states differ in
    size by more than 1e4, or all start at zero.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.

    Returns:
        A value for the `atol` keyword. It does not work under `jit`.

    Raises:
        TypeError, ValueError: if an argument is malformed.

    >>> model = ji.load("pei-wang")
    >>> f"{ji.scaled_atol(model.system, jnp.array([1.0, 3e-9]), model.parameters):.0e}"
    '1e-21'
    """
    system, y, args = prepare_model(system, y, args)
    size = np.abs(np.asarray(y))
    if size.any():
        ratio = size[size > 0].min() / min(1, size.max())
    else:
        ratio = np.min(np.asarray(typical_size(system, y, args)))
    if ratio > _SIMILAR:
        return defaults.ATOL
    # Whole decades, so that a slightly different start reuses compiled code.
    return float(defaults.ATOL * 10 ** np.floor(np.log10(max(ratio, _NEGLIGIBLE))))
