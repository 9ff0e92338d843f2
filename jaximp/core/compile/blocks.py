"""Running a function that is compiled for one number of rows on any number of them."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree


def padded(rows: np.ndarray, length: int) -> np.ndarray:
    """Copies of the last row fill the gap, so that padding neither fails nor lingers."""
    if len(rows) == length:
        return rows
    return np.concatenate([rows, np.repeat(rows[-1:], length - len(rows), axis=0)])


def map_blocks(function: Callable[..., PyTree], width: int, *rows: PyTree) -> PyTree:
    """`function(*rows)` as NumPy arrays, from calls on exactly `width` rows each."""
    count = len(jax.tree.leaves(rows)[0])

    def block(start: int) -> PyTree:
        return function(*jax.tree.map(lambda x: padded(x[start : start + width], width), rows))

    blocks = [block(start) for start in range(0, count, width)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)
