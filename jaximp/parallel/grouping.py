"""Sorting rows along a Morton (Z-order) curve, so that similar rows share a block.

A row is one set of inputs, and a block is a group of rows that are integrated in lockstep. A block
takes as long as its slowest row, and rows with similar inputs mostly take similar times.
"""

import numpy as np

from ..core.compile.blocks import CPU_BLOCK

# Keys of this many bits get a radix sort, in linear time. The inputs that vary share those bits.
_BITS = 16
_MOST_INPUTS = 8
# The rows looked at to see which inputs vary, and whether they are in order already.
_SAMPLE = 256
# An input is in order if its median step between rows is below this fraction of its median absolute
# deviation.
_ORDERED = 0.1


def morton_order(arrays: list[np.ndarray]) -> np.ndarray | None:
    """The permutation that puts the rows in Z-order; None if they are few, or in order already."""
    count = len(arrays[0])
    if count <= 2 * CPU_BLOCK:
        return None
    sample = np.sort(np.random.default_rng(0).integers(count - 1, size=_SAMPLE))
    columns = _varying_columns(arrays, sample)
    if all(_in_order(column, sample) for column in columns):
        return None
    bits = _BITS // len(columns)
    key = np.zeros(count, np.uint16)
    for place, column in enumerate(columns):
        cells = np.arange(2**bits)
        spread = sum(((cells >> bit) & 1) << (bit * len(columns) + place) for bit in range(bits))
        key |= np.asarray(spread, np.uint16)[_cells(column, sample, 2**bits)]
    return np.argsort(key, kind="stable")


def _varying_columns(arrays: list[np.ndarray], sample: np.ndarray) -> list[np.ndarray]:
    tables = (x.reshape(len(x), -1) for x in arrays if x.dtype.kind == "f" and x.size)
    varying = ((table, np.flatnonzero(np.ptp(table[sample], axis=0) > 0)) for table in tables)
    with np.errstate(invalid="ignore", over="ignore"):
        columns = [table[:, i] for table, places in varying for i in places[:_MOST_INPUTS]]
    return [column for column in columns if np.isfinite(column[sample]).all()][:_MOST_INPUTS]


def _in_order(column: np.ndarray, sample: np.ndarray) -> bool:
    step = np.median(np.abs(column[sample + 1] - column[sample]))
    spread = np.median(np.abs(column[sample] - np.median(column[sample])))
    return bool(step <= _ORDERED * spread)


def _cells(column: np.ndarray, sample: np.ndarray, count: int) -> np.ndarray:
    """Which of `count` cells each value is in. They hold about as many values each."""
    edges = np.quantile(column[sample], np.linspace(0, 1, 9))
    return np.nan_to_num(np.interp(column, edges, np.linspace(0, count - 1, 9))).round().astype(int)
