"""Sorting rows along a Morton (Z-order) curve, so that similar rows share a block.

The rows of a block wait for the slowest. A row's cost follows its inputs: whether it dies out, and
how long its flights are.
"""

import numpy as np

from ..core.compile.blocks import CPU_BLOCK

# Sorting keys of this many bits takes linear time. They are shared among the inputs that vary.
_BITS = 16
_MOST_INPUTS = 8
# The rows looked at to see which inputs vary, and whether they are in order already.
_SAMPLE = 256
# Rows are in order if neighbours are this much closer than any two.
_ORDERED = 0.1


def morton_order(arrays: list[np.ndarray]) -> np.ndarray | None:
    """The rows along a Z-order curve through their inputs; None if they may stay as they are."""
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
