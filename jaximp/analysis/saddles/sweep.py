"""The collapse threshold at each point of a grid."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from ...core.arguments import Parameters, Range, named_numbers
from ...core.status import status_name
from ...core.system import System
from ...parallel.batch import batch
from ...parallel.grid import Columns
from ..sweeps import (
    Rows,
    Study,
    adopt,
    failed,
    pose_sweep,
    probes,
    require_unswept,
    retry_from_neighbours,
    run_study,
    take_rows,
)
from .manifolds import require_planar
from .search import Threshold
from .threshold import find_threshold

if TYPE_CHECKING:
    from xarray import Dataset

# Of the rows that no neighbour solves, this many get a full search.
_PROBES = 12


@dataclasses.dataclass
class ThresholdStudy(Study):
    vary: str
    bounds: Range | None

    rows: ClassVar[int] = 4096

    def _find(self, row: Rows, guess: Threshold | None = None) -> Threshold:
        system, options = self.template.system, self.template.options
        y, args = self.template.fill(row)
        return find_threshold(
            system, y, args, self.vary, bounds=self.bounds, guess=guess, throw=False, **options
        )

    @functools.cached_property
    def _follow(self) -> Callable[[Rows, Threshold], Threshold]:
        return batch(self._find, unroll=False)

    def _search(self, columns: Rows, rows: np.ndarray) -> Threshold:
        found = (self._find(take_rows(columns, row)) for row in rows)
        return jax.tree.map(lambda *x: np.stack(x), *found)

    def __call__(self, columns: Rows, places: np.ndarray) -> Columns:
        """Search in full at a few rows, and follow what is found there into the others."""
        middle = np.argmin(np.abs(places - np.median(places, axis=0)).sum(axis=1))
        found = take_rows(self._search(columns, np.array([middle])), np.zeros(len(places), int))
        if not failed(found).any():
            found = jax.tree.map(np.array, self._follow(columns, found))
        retry = lambda rows, near: self._follow(take_rows(columns, rows), near)
        retry_from_neighbours(found, places, retry)
        if len(rows := probes(found, _PROBES)):
            adopt(found, rows, self._search(columns, rows))
            retry_from_neighbours(found, places, retry)
        return {
            "status": ((), np.asarray(status_name(found.status))),
            **{name: ((), getattr(found, name)) for name in ("kind", "value", "side")},
        }


def sweep_thresholds(
    system: System,
    y: Float[ArrayLike, "2"],
    args: Parameters,
    over: Mapping[str, ArrayLike],
    vary: str,
    *,
    bounds: Range | None = None,
    states: tuple[str, ...] | None = None,
    **keywords: Any,
) -> "Dataset":
    """The collapse threshold in one parameter, at each point of a grid of others.

    Args:
        system: a flow in two states, with thresholds only.
        y: a typical state.
        args: the parameters.
        over: the values of each swept parameter.
        vary, bounds: as in `find_threshold`.
        states, keywords: as in `sweep_cycles`.

    Returns:
        A dataset with `status`, `kind`, `value` and `side`.

    Raises:
        FileExistsError: if `out` holds another sweep, and `overwrite` is not set.
        TypeError, ValueError: as `find_threshold` and `sweep` do, and if `vary` is swept.
    """
    template, grid = pose_sweep(system, y, named_numbers(args, vary), over, states, keywords)
    require_unswept(grid, vary)
    require_planar(template.system, *template.fill({}), "A collapse threshold")
    analysis = lambda: {"of": "threshold", "vary": vary, "bounds": bounds}
    return run_study(ThresholdStudy(template, vary, bounds), grid, analysis, **keywords)
