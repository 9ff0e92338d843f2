"""Derivatives of a cycle that may be one of a family, as it is when a total is conserved.

The start then chooses the member. A derivative keeps the total, which is right unless the total's
own formula holds the parameter, as N + qP holds q. It would then depend on the whole path from the
start, and is given as NaN.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core.compile.blocks import in_any_row
from ..core.compile.closures import Selection, frozen
from ..core.compile.host import transforming, xp
from ..core.compile.jit import compiled
from ..core.linalg import product, shifted_complement, solve, solve_fixed_point
from ..core.options import epsilon
from ..core.system import System, jumped
from .cycles.cycle import neutral

# The equations are tried at this many points around the cycle.
_POINTS = 4
# A state counts as at least this fraction of the largest.
_LEAST_SIZE = 1e-3


def _most_shift(multipliers: Array) -> Array:
    """Far less than the distance from 1 of each multiplier, except those of conserved totals."""
    is_apart = xp.isfinite(multipliers) & ~neutral(multipliers)
    return 1e-3 * xp.min(xp.where(is_apart, abs(multipliers - 1), 1), initial=1)


def _in_range(jacobian: Array, vector: Array, most_shift: Array) -> Array:
    """The vector without its part along the eigenvectors of the multiplier 1. That part has no
    solution, and left in, its rounding error would swamp the rest."""
    shifted = shifted_complement(jacobian, most_shift)
    shift = xp.minimum(epsilon() ** 0.45, most_shift)
    for _ in range(2):
        vector = vector - shift**2 * solve(shifted, solve(shifted, vector))
    return vector


def solve_refined(jacobian: Array, multipliers: Array, residual: Array) -> Array:
    """`solve_fixed_point` to full accuracy, as a derivative needs it, by iterative refinement.
    Each round gains three digits or more."""
    most_shift = _most_shift(multipliers)
    residual = xp.where(
        neutral(multipliers).any(), _in_range(jacobian, residual, most_shift), residual
    )
    step = solve_fixed_point(jacobian, residual, most_shift)
    for _ in range(2):
        step += solve_fixed_point(jacobian, residual - step + product(jacobian, step), most_shift)
    return step


def may_move_total(
    system: System,
    states: Array,
    period: Array,
    args: PyTree,
    varied: Selection,
    free: np.ndarray,
    jacobian: Array,
    multipliers: Array,
) -> Array:
    """For each `varied` parameter, whether a conserved total may depend on it.

    `states` has rows on the cycle, and `jacobian` is that of its map in the entries `free`.
    """
    fixed = frozen((system, states, period, args, jacobian, multipliers))
    system, states, period, args, jacobian, multipliers = fixed
    entries = tuple(free.tolist())
    work = lambda: _may_move_total(
        system, states, period, args, jacobian, multipliers, varied, entries
    )
    in_family, none = neutral(multipliers).any(), np.zeros(varied.size, bool)
    if not transforming():
        return work() if in_family else none  # pyright: ignore[reportReturnType]
    return in_family & jax.lax.cond(in_any_row(in_family), work, lambda: none)


@compiled
def _may_move_total(
    system: System,
    states: Array,
    period: Array,
    args: PyTree,
    jacobian: Array,
    multipliers: Array,
    varied: Selection,
    entries: tuple[int, ...],
) -> Array:
    """The total's gradient is a left eigenvector of the multiplier 1. If no velocity or jump has a
    part along it, the total is linear, and a parameter is harmless if it gives them none either.
    Otherwise a parameter is harmless only if they do not read it."""
    random, free = np.random.default_rng(0), np.array(entries)
    draw = lambda *shape: random.uniform(0.5, 1, shape).astype(states.dtype)
    size = xp.max(abs(states[:, free]), axis=0)
    size = jnp.where(xp.max(size) > 0, jnp.maximum(size, _LEAST_SIZE * xp.max(size)), 1)
    points = jnp.tile(states[-1], (_POINTS, 1)).at[:, free].set(size * draw(_POINTS, len(free)))

    def changes(values: Array) -> Array:
        moved = varied.put(args, values)

        def at(t: Array, y: Array) -> Array:
            jumps = [jumped(each, t, y, moved) - y for each in system.impulses]
            return jnp.stack([period * system.velocity(t, y, moved), *jumps])[:, free]

        return jax.vmap(at)(period * draw(_POINTS), points)

    # A generic direction, for scale, and its part along the gradients of totals.
    generic = jnp.divide(draw(len(free)), size)
    gradient = generic - _in_range(jacobian.T, generic, _most_shift(multipliers))
    found, pull_back = jax.vjp(changes, varied.take(args))
    tolerance, weights = epsilon() ** 0.4, draw(*found.shape[:2], 1)
    is_linear = jnp.all(abs(found @ gradient) <= tolerance * (abs(found) @ generic))
    (on_total,), (on_any,) = pull_back(weights * gradient), pull_back(weights * generic)
    return jnp.where(is_linear, ~(abs(on_total) <= tolerance * abs(on_any)), on_any != 0)
