"""Running a function that is compiled for one number of rows on any number of them."""

from collections.abc import Callable

import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

# The rows in a block on a CPU. It is small because the rows step together and wait for the slowest,
# and because a block's Runge-Kutta stages should fit the L1 cache.
CPU_BLOCK = 64

# Whether a flag is set in any row of a `vmap`, so that `cond` skips what no row needs. Equinox does
# not publish it. With `jnp.any` the results are the same, but every row runs both branches.
in_any_row: Callable[[Array], Array] = getattr(equinox.internal, "unvmap_any", jnp.any)


def padded(rows: np.ndarray, length: int) -> np.ndarray:
    """The rows, padded to `length` with copies of the last. A copy cannot fail or take longer where
    the real rows do not."""
    if len(rows) == length:
        return rows
    return np.concatenate([rows, np.repeat(rows[-1:], length - len(rows), axis=0)])


def map_blocks(function: Callable[[PyTree, np.int32], PyTree], width: int, rows: PyTree) -> PyTree:
    """The results for all `rows`, from calls `function(block, used)` on exactly `width` each.

    `used` says how many of them are not padding.
    """
    count = len(jax.tree.leaves(rows)[0])

    def block(start: int) -> PyTree:
        used = np.int32(min(width, count - start))
        return function(jax.tree.map(lambda x: padded(x[start : start + width], width), rows), used)

    if count <= width:
        return jax.tree.map(lambda x: x[:count], block(0))
    blocks = [block(start) for start in range(0, count, width)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)


def map_first(function: Callable[[PyTree], PyTree], count: ArrayLike, rows: PyTree) -> PyTree:
    """`jax.lax.map` over only the first `count` rows, which is known at run time."""
    traced = jax.jit(function)
    row = lambda i: jax.tree.map(lambda x: x[i], rows)

    def fill(i: Array, results: PyTree) -> PyTree:
        put = lambda result, value: jax.lax.dynamic_update_index_in_dim(result, value, i, 0)
        return jax.tree.map(put, results, traced(row(i)))

    length = len(jax.tree.leaves(rows)[0])
    blank = jax.tree.map(
        lambda x: jnp.zeros((length, *x.shape), x.dtype), traced.eval_shape(row(0))
    )
    return jax.lax.fori_loop(jnp.int32(0), count, fill, blank)
