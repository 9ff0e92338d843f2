"""Joint draws that are given as a table, such as those of a posterior."""

import hashlib
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...errors import BadInput, doubt
from ...ranges import NamedRanges, range_of
from ..arguments import as_real
from .batches import batches_of

# Two columns are tied if their correlation is above this.
_TIED = 0.7


class DrawTable(eqx.Module):
    """The `columns` are shuffled, so that any number of paths takes a fair sample of them. `batch`
    is that of each row before the shuffle."""

    columns: dict[str, Array]
    medians: dict[str, Array]
    batch: Array

    @staticmethod
    def of(draws: Mapping[str, Any], ranges: NamedRanges) -> "DrawTable":
        columns = {name: np.asarray(as_real(column, name)) for name, column in draws.items()}
        shapes = {column.shape for column in columns.values()} or {(0,)}
        count = next(iter(shapes))[0] if all(len(each) == 1 for each in shapes) else 1
        if len(shapes) > 1 or count == 1 or (columns and not count):
            raise BadInput("draws needs a list of two or more values for each name, all as long.")
        order = np.random.default_rng(0).permutation(count)
        for name, column in columns.items():
            if np.isnan(column).all():
                raise BadInput(f"The draws of {name} hold no number.")
            low, high = range_of(ranges, name)
            if outside := np.sum((column < low) | (column > high)):
                doubt(f"{outside:,} draws of {name} lie outside its range of {low:g} to {high:g}.")
        medians: Any = {name: np.nanmedian(column) for name, column in columns.items()}
        shuffled: Any = {name: column[order] for name, column in columns.items()}
        return DrawTable(shuffled, medians, batches_of(count)[order].astype(np.int32))  # pyright: ignore[reportArgumentType]

    @property
    def count(self) -> int:
        return len(self.batch)

    @property
    def digest(self) -> str:
        """The SHA-256 by which a store knows the draws again; empty if there are none."""
        parts = [
            name.encode() + np.asarray(x).tobytes() for name, x in sorted(self.columns.items())
        ]
        return hashlib.sha256(b"".join(parts)).hexdigest() if parts else ""

    def row(self, path: Array) -> dict[str, Array]:
        """The draw of the path with this number."""
        return {k: jnp.asarray(x)[path % np.uint32(self.count)] for k, x in self.columns.items()}

    def batches(self, paths: int) -> np.ndarray | None:
        """The batch of the draw of each of so many paths."""
        return np.resize(self.batch, paths) if self.columns else None

    def typical(self, side: int) -> dict[str, Any]:
        """One of the draws, for a first look at the model; with a `side` of 0 the medians."""
        pick = lambda name, x: x[side] if side and np.isfinite(x[side]) else self.medians[name]
        return {name: pick(name, np.asarray(x)) for name, x in self.columns.items()}


def doubt_tied(name: str, column: Any, others: Mapping[str, Any]) -> None:
    """Warn that the draws of `name` are replaced, if the `others` are tied to them."""
    with np.errstate(all="ignore"):
        is_tied = lambda x: (
            np.shape(x) == np.shape(column) and abs(np.corrcoef(x, column)[0, 1]) > _TIED
        )
        tied = [other for other, x in others.items() if is_tied(x)]
    if tied:
        doubt(
            f"{name} is given a value in place of its draws, but those of {', '.join(tied)} are "
            "tied to them and stay as they are. That suits a change after the records. To change "
            "the past, fit again."
        )
