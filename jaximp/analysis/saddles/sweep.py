"""The collapse threshold at each point of a grid."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from ...core.arguments import Parameters, as_arrays, named_numbers
from ...core.status import status_name
from ...core.system import System
from ...parallel.grid import Columns
from ...ranges import Range
from ..sweeps import (
    Rows,
    Study,
    Template,
    adopt,
    failed,
    pose_sweep,
    probes,
    require_unswept,
    retry_from_neighbours,
    run_study,
    take_rows,
)
from .off_plane import follow_to_threshold
from .search import Threshold
from .splitting import CONNECTION
from .threshold import limits_of, require_thresholds_only, solve_threshold

if TYPE_CHECKING:
    from xarray import Dataset

# Of the rows that no neighbour solves, this many get a full search.
_PROBES = 12


def _threshold(shared: tuple[Template, tuple], row: tuple[Rows, Threshold | None]) -> Threshold:
    template, (vary, limits) = shared
    values, guess = row
    problem = template.fill(values)
    problem = problem._replace(args=as_arrays(problem.args))
    return solve_threshold(problem, vary, limits, guess, CONNECTION)


@dataclasses.dataclass
class ThresholdStudy(Study):
    vary: str
    limits: np.ndarray

    rows: ClassVar[int] = 4096
    few: ClassVar[int] = 128

    def _follow(self, columns: Rows, guesses: Threshold) -> Threshold:
        return self.over_rows(_threshold, (self.vary, self.limits), (columns, guesses), False)

    def _search(self, columns: Rows, rows: np.ndarray) -> Threshold:
        shared = self.template, (self.vary, self.limits)
        found = (_threshold(shared, (take_rows(columns, row), None)) for row in rows)
        return jax.tree.map(lambda *x: np.stack(x), *found)

    def __call__(self, columns: Rows, places: np.ndarray) -> Columns:
        """Search in full at a few rows, and follow what is found there into the others."""
        middle = np.argmin(np.abs(places - np.median(places, axis=0)).sum(axis=1))
        found = take_rows(self._search(columns, np.array([middle])), np.zeros(len(places), int))
        if not failed(found).any():
            found = self._follow(columns, found)
        retry = lambda rows, near: self._follow(take_rows(columns, rows), near)
        retry_from_neighbours(found, places, retry)
        if len(rows := probes(found, _PROBES)):
            adopt(found, rows, self._search(columns, rows))
            retry_from_neighbours(found, places, retry)
        return _columns(found)


@dataclasses.dataclass
class OffPlaneStudy(Study):
    vary: str
    limits: np.ndarray

    rows: ClassVar[int] = 16

    def __call__(self, columns: Rows, places: np.ndarray) -> Columns:
        bounds = tuple(self.limits.tolist()) if np.isfinite(self.limits).all() else None
        problems = self.problems(columns)
        found = [follow_to_threshold(problem, self.vary, bounds) for problem in problems]
        return _columns(jax.tree.map(lambda *x: np.stack(x), *found))


def _columns(found: Threshold) -> Columns:
    return {
        "status": ((), np.asarray(status_name(found.status))),
        **{name: ((), getattr(found, name)) for name in ("kind", "value", "side")},
    }


def sweep_thresholds(
    system: System,
    y: Float[ArrayLike, " n"],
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
        system: an autonomous flow, with thresholds only.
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
    require_thresholds_only(template.problem)
    analysis = lambda: {"of": "threshold", "vary": vary, "bounds": bounds}
    limits = limits_of(system, vary, bounds)
    planar = template.problem.is_smooth_planar
    study = (ThresholdStudy if planar else OffPlaneStudy)(template, grid.size, vary, limits)
    return run_study(study, grid, analysis, **keywords)
