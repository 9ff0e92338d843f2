"""The points of a sweep, and its results as a labelled dataset."""

import hashlib
import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.system import real_valued
from ..errors import BadInput, kept_apart

if TYPE_CHECKING:
    from xarray import Dataset

# For each result: the names of its axes beyond the rows, and its values.
Columns = dict[str, tuple[tuple[str, ...], np.ndarray]]

# Before the first results are known, a row is taken to need this much.
_LEAST_ROW_BYTES = 128


def check_fits(points: int, row_bytes: int = _LEAST_ROW_BYTES) -> None:
    """Refuse a grid whose results, held twice while they are saved, would not fit in memory."""
    import psutil

    needed, free = 2 * points * row_bytes, psutil.virtual_memory().available
    if needed > free:
        raise BadInput(
            f"The grid has {points:,} points, whose results need at least {needed // 10**9:,} GB; "
            f"this machine has {free / 1e9:.1f} GB free. Use fewer points, or split the ranges."
        )


def result_name(name: str, axes: Collection[str]) -> str:
    """The name of a result in a dataset, which must differ from those of the swept axes."""
    return f"{name}_result" if name in axes else name


class Grid:
    """The product of named axes, with its points numbered in row-major order."""

    def __init__(self, over: Mapping[str, Any]):
        if not isinstance(over, Mapping) or not over:
            raise BadInput(
                "Give the grid as a dict of names and values, such as {'p': [0.1, 0.2]}."
            )
        real = {name: real_valued(values, f"A value of {name}") for name, values in over.items()}
        self.axes = {name: np.asarray(values, float) for name, values in real.items()}
        for name, values in self.axes.items():
            if values.ndim != 1 or not values.size or not np.isfinite(values).all():
                raise BadInput(f"The values of {name} must be a list of finite numbers, not empty.")
        self.shape = tuple(map(len, self.axes.values()))
        self.size = math.prod(self.shape)
        check_fits(self.size)

    def rows(self, start: int, stop: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The values of each parameter in these rows, and the rows' indices along each axis."""
        places = np.unravel_index(np.arange(start, stop), self.shape)
        columns = {name: values[i] for (name, values), i in zip(self.axes.items(), places)}
        return columns, np.stack(places, axis=1)

    def digest(self) -> list[list[Any]]:
        mark = lambda values: hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()[:16]
        return [[name, len(values), mark(values)] for name, values in self.axes.items()]


class Results:
    """Results for the whole grid, filled in one chunk at a time."""

    def __init__(self, grid: Grid):
        self.grid = grid
        self.columns: Columns = {}

    def put(self, start: int, chunk: Columns) -> None:
        if not self.columns:
            check_fits(self.grid.size, sum(values[:1].nbytes for _, values in chunk.values()))
            inner = {dim: 0 for dims, _ in chunk.values() for dim in dims}
            kept_apart(
                self.grid.axes, *({result_name(k, self.grid.axes): 0} for k in [*chunk, *inner])
            )
        elif chunk.keys() != self.columns.keys():
            raise BadInput(
                f"One part of this sweep has the results {', '.join(self.columns)}, and another "
                f"{', '.join(chunk)}. Save it under another name."
            )
        for name, (dims, values) in chunk.items():
            whole = self.columns.get(name, (dims, None))[1]
            if whole is None:
                whole = np.empty((self.grid.size, *values.shape[1:]), values.dtype)
            # Text gets wider as longer words turn up.
            whole = whole.astype(np.promote_types(whole.dtype, values.dtype), copy=False)
            whole[start : start + len(values)] = values
            self.columns[name] = dims, whole

    def dataset(self, attributes: Mapping[str, Any]) -> "Dataset":
        import xarray  # Slow to import, and workers never need it.

        axes = self.grid.axes
        unique = lambda name: result_name(name, axes)
        variables = {}
        for name, (dims, values) in self.columns.items():
            shape = (*self.grid.shape, *values.shape[1:])
            variables[unique(name)] = (*axes, *map(unique, dims)), values.reshape(shape)
        return xarray.Dataset(variables, coords=axes, attrs=dict(attributes))
