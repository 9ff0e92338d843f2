"""A grid of states, and multilinear interpolation on it."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ...core.compile.host import xp


class Grid(NamedTuple):
    """So many `cells` along each side of the box from `low` to `high`.

    The nodes are evenly spaced in `arcsinh(y/fine)`: alike within `fine` of zero, and beyond that
    in proportion to the state. So a small start and a far edge can share a grid.
    """

    low: Any
    high: Any
    fine: Any
    cells: Any

    @property
    def size(self) -> int:
        return int(self.cells + 1) ** len(self.low)

    @property
    def spacing(self) -> Any:
        """In the stretched coordinate."""
        return (xp.arcsinh(self.high / self.fine) - xp.arcsinh(self.low / self.fine)) / self._cells

    @property
    def _cells(self) -> Any:
        return xp.asarray(self.cells).astype(self.low.dtype)

    def state_at(self, place: Any) -> Any:
        """The state at a place that is counted in cells. It may lie outside the box."""
        # Here and below, the formulas are far quicker than XLA's sinh and arcsinh.
        grown = xp.exp(xp.arcsinh(self.low / self.fine) + place * self.spacing)
        return self.fine * (grown - 1 / grown) / 2

    def place_of(self, y: Any) -> Any:
        """That of the nearest state in the box."""
        size = abs(y / self.fine)
        stretched = xp.sign(y) * xp.log(size + xp.sqrt(size**2 + 1))
        place = (stretched - xp.arcsinh(self.low / self.fine)) / self.spacing
        return xp.clip(place, 0, self._cells)

    @property
    def axes(self) -> np.ndarray:
        found = self.state_at(np.arange(self.cells + 1)[:, None])
        found[[0, -1]] = self.low, self.high
        return found.T

    @property
    def nodes(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(self.size, -1)

    def shaped(self, values: np.ndarray) -> np.ndarray:
        """Values at the nodes, with an axis for each state."""
        return values.reshape(*[self.cells + 1] * len(self.low), *values.shape[1:])

    def _index(self, places: Any) -> Any:
        whole = places.astype(np.int32)
        return (
            whole[..., 0]
            if len(self.low) == 1
            else whole[..., 0] * (self.cells + 1) + whole[..., 1]
        )

    def nearest(self, y: Any) -> Any:
        return self._index(xp.round(self.place_of(y)))

    def corners(self, y: Any) -> tuple[Any, Any]:
        """The nodes around each state, and their weights, along a new last axis. The weights are
        linear in the state itself, so that interpolation neither adds to a stock nor takes from
        it."""
        first = xp.minimum(xp.floor(self.place_of(y)), self._cells - 1)
        below, above = self.state_at(first), self.state_at(first + 1)
        share = xp.clip((y - below) / (above - below), 0, 1)
        offsets = list(map(np.array, itertools.product((0.0, 1.0), repeat=len(self.low))))
        indices = [self._index(first + each) for each in offsets]
        weights = [xp.where(each > 0, share, 1 - share).prod(axis=-1) for each in offsets]
        return xp.stack(indices, axis=-1), xp.stack(weights, axis=-1)

    def interpolated(self, values: Any, y: Any) -> Any:
        indices, weights = self.corners(y)
        return (values[indices] * weights).sum(axis=-1)

    def matrix(self, points: np.ndarray) -> Any:
        """The sparse matrix that gives, for each row of `points`, the mean of the values at its
        states."""
        from scipy.sparse import csr_array

        indices, weights = (x.reshape(len(points), -1) for x in self.corners(points))
        starts = np.arange(len(points) + 1) * indices.shape[1]
        found = csr_array(
            (weights.ravel() / points.shape[1], indices.ravel(), starts), (len(points), self.size)
        )
        found.eliminate_zeros()
        return found
