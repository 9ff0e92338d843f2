"""How large each state is, and which states are populations."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .. import defaults
from .arguments import prepare_model
from .compile.closures import frozen
from .compile.host import on_host, scan, xp
from .pointwise import guards, jumps, velocities
from .system import Impulse, System, thresholds

# Newton's steps onto a guard. A linear guard takes one.
_PROJECTIONS = 12
# Below this fraction of the largest, a state's size counts as zero.
_NEGLIGIBLE = 1e-30
# States that differ in size by less than this can share the default `atol`.
_SIMILAR = 1e-4


@on_host
def populations(system: System, y: Array, args: PyTree) -> Array:
    """Which states have a rate that vanishes with them, so that the flow keeps their sign."""
    # Off the start itself, where other states may be zero by chance.
    probe = xp.where(y == 0, 0.37, y)
    rates = velocities(system, xp.where(np.eye(y.size + 1, y.size, dtype=bool), 0, probe), args)
    return (xp.diagonal(rates) == 0) & (rates[-1] != 0)


def onto_guard(
    system: System, index: np.ndarray, y: Array, args: PyTree, weights: ArrayLike = 1.0
) -> Array:
    """For each row of `y`, a point near it on the impulse set of the threshold with that `index`,
    by Newton's method; NaN if none is found."""
    rows = np.arange(len(y))

    def step(y: Array, _: Array) -> tuple[Array, Array]:
        found = guards(system, y, args)
        value, normal = found.level[rows, index, None], found.normal[rows, index]
        move = -value * weights**2 * normal / ((weights * normal) ** 2).sum(axis=1, keepdims=True)
        return y + move, abs(move).max(axis=1)

    y, moves = scan(step, y, _PROJECTIONS)
    converged = moves[-1] <= 1e-5 * xp.maximum(moves[0], abs(y).max(axis=1))
    return xp.where(converged[:, None], y, np.nan)


@on_host
def typical_size(system: System, y: Array, args: PyTree) -> Array:
    """A positive scale for each state, from the start, the thresholds and the jumps."""
    system, y, args = frozen((system, y, args))
    size = abs(y)
    if count := len(system.impulses):
        points = xp.tile(y, (count, 1))
        if thresholds(system):
            has_guard = np.array([isinstance(impulse, Impulse) for impulse in system.impulses])
            on_guard = onto_guard(system, np.maximum(np.cumsum(has_guard) - 1, 0), points, args)
            points = xp.where(has_guard[:, None], on_guard, points)
        landed = jumps(system, points, args)[np.arange(count), np.arange(count)]
        seen = abs(xp.concatenate([points, landed]))
        size = xp.maximum(size, xp.where(xp.isfinite(seen), seen, 0).max(axis=0))
    largest = size.max()
    return frozen(xp.where(size > _NEGLIGIBLE * largest, size, xp.where(largest > 0, largest, 1)))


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
    return float(defaults.ATOL * 10 ** np.floor(np.log10(max(ratio, _NEGLIGIBLE))))
