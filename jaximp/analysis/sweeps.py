"""What the sweeps of all analyses share: filling in a row, retrying, and the store's record."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .. import defaults
from ..core.arguments import (
    Parameters,
    check_state_names,
    filled_in,
    named_numbers,
    state_names,
)
from ..core.options import Options, make_settings, options_of, take_options
from ..core.status import code_of
from ..core.system import System
from ..errors import BadInput, doubt
from ..parallel.grid import Columns, Grid, result_name
from ..parallel.identity import fingerprint
from ..parallel.rows import RowFunction, RowProgram
from ..parallel.sweep import run_sweep
from .problem import Problem, examine

if TYPE_CHECKING:
    from xarray import Dataset

# The values of each swept name: in a chunk's rows, or in one of them.
Rows = Mapping[str, Any]

# Unrolling the solver's stages adds seconds of compilation, and pays from about this many flights.
UNROLL_FROM = 200_000
# Failed rows are retried from solved ones within this many grid cells, at first and at most.
_FIRST_RADIUS = 2.0
_WIDEST_RADIUS = 128


class Template(eqx.Module):
    """A problem, and how to fill in a row: a swept name is a parameter, or a state's start."""

    problem: Problem
    states: tuple[str, ...] = eqx.field(static=True)

    def fill(self, row: Rows) -> Problem:
        y, args = filled_in(self.problem.y, self.problem.args, self.states, row)
        return self.problem._replace(y=y, args=args)

    def by_state(self, values: np.ndarray, suffix: str = "", dims: tuple[str, ...] = ()) -> Columns:
        return {name + suffix: (dims, values[..., i]) for i, name in enumerate(self.states)}


@dataclasses.dataclass
class Study:
    """One analysis, as a function from columns of parameter values to columns of results."""

    template: Template
    points: int

    # The points in one chunk.
    rows: ClassVar[int]
    # Up to this many points, searching one by one on the host is quicker than compiling a batch.
    few: ClassVar[int] = 0
    # Whether the results include `reached`, which a store of an earlier release lacks.
    replays: ClassVar[bool] = False

    @property
    def needs_host(self) -> bool:
        """Whether the search for one row cannot be compiled."""
        return False

    def __call__(self, columns: Rows, places: np.ndarray) -> Columns:
        """The results for these rows, whose indices along each axis are `places`."""
        raise NotImplementedError

    def problems(self, columns: Rows) -> Iterator[Problem]:
        """The problem of each row in turn, for a search on the host."""
        count = len(next(iter(columns.values())))
        return (self.template.fill(take_rows(columns, i)) for i in range(count))

    def over_rows(
        self, function: RowFunction, more: PyTree, rows: PyTree, unroll: bool, numbers: int = 0
    ) -> PyTree:
        """`function((template, more), row)` for each row. `numbers` is roughly the count of numbers
        in one result."""
        if self.points <= self.few or self.needs_host:
            count = len(jax.tree.leaves(rows)[0])
            found = [function((self.template, more), take_rows(rows, i)) for i in range(count)]
            return jax.tree.map(lambda *parts: np.stack(parts), *found)
        problem = self.template.problem
        settings = dataclasses.replace(problem.settings, in_blocks=unroll)
        template = Template(problem._replace(settings=settings), self.template.states)
        return RowProgram(function, 8 * numbers, unroll)((template, more), rows)


def pose_sweep(
    system: System,
    y: ArrayLike,
    args: Parameters,
    over: Mapping[str, ArrayLike],
    states: tuple[str, ...] | None,
    keywords: dict[str, Any],
) -> tuple[Template, Grid]:
    """Check a sweep's arguments, and take the solver's keywords out of `keywords`."""
    options = take_options(keywords)
    grid = Grid(over)
    parameters = [name for name in grid.axes if name not in (states or ())]
    problem = examine(system, y, named_numbers(args or {}, *parameters), options)
    states = state_names(states, problem.y.size)
    check_state_names(states, problem.y)
    return Template(problem, states), grid


def require_unswept(grid: Grid, *names: str) -> None:
    for name in grid.axes.keys() & set(names):
        raise BadInput(f"{name} is both swept and solved for. Choose one.")


def run_study(
    study: Study,
    grid: Grid,
    analysis: Callable[[], dict[str, Any]],
    *,
    record: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> "Dataset":
    """Run a study over the grid. `analysis()` says what is computed, and with the model and the
    settings it identifies the store. A `record` replaces all three."""

    def describe() -> dict[str, Any]:
        if record is not None:
            return dict(record)
        template = study.template
        return {
            **fingerprint(lambda row: template.fill(row).all_functions(), grid.axes),
            "states": template.states,
            "settings": settings_record(options_of(template.problem.settings)),
            "analysis": analysis(),
        }

    newer = ["reached"] if study.replays else []
    table = run_sweep(study, study.rows, grid, describe, newer=newer, **keywords)
    if study.replays:
        _doubt_unreached(table, grid)
    return table


def _doubt_unreached(table: "Dataset", grid: Grid) -> None:
    reached, status = (table.get(result_name(name, grid.axes)) for name in ("reached", "status"))
    if reached is not None and (count := int(((status == "ok") & (reached != 1)).sum())):
        doubt(
            f"at {count:,} of {grid.size:,} points the start was not seen to lead to the cycle. "
            "They are those where `reached` is not 1."
        )


def settings_record(options: Options) -> dict[str, Any]:
    """The tolerances and solver, in a form that later releases can compare."""
    settings = make_settings(options)
    numbers = {k: getattr(settings, k) for k in ("rtol", "atol", "max_steps", "max_step_size")}
    solver = defaults.SOLVER if settings.solver is None else type(settings.solver).__name__
    return numbers | {"atol": float(settings.atol), "solver": solver}


def as_columns(table: Mapping[str, list]) -> Columns:
    """Lists with one number or word for each row, as the columns of a sweep."""
    return {name: ((), np.array(values)) for name, values in table.items()}


def take_rows(tree: PyTree, index: np.ndarray | slice | int) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x)[index], tree)


def failed(results: PyTree) -> np.ndarray:
    return np.asarray(code_of(results.status)) != 0


def adopt(results: PyTree, rows: np.ndarray, found: PyTree) -> int:
    """Write the successes among `found` into these rows, and count them."""
    good = np.flatnonzero(~failed(found))
    for old, new in zip(jax.tree.leaves(results), jax.tree.leaves(found)):
        old[rows[good]] = np.asarray(new)[good]
    return len(good)


def retry_from_neighbours(
    results: PyTree, places: np.ndarray, retry: Callable[[np.ndarray, PyTree], PyTree]
) -> None:
    """Retry failed rows from their nearest solved neighbour, for as long as that solves more.

    Only failed rows near a solved one are retried, so a region with no solution costs little.
    """
    tried = np.full(len(places), -1)
    radius = _FIRST_RADIUS
    while 0 < np.sum(failed(results)) < len(places):
        rows, nearest = _frontier(failed(results), places, radius)
        fresh = tried[rows] != nearest
        rows, nearest = rows[fresh], nearest[fresh]
        tried[rows] = nearest
        if not len(rows) or not adopt(results, rows, retry(rows, take_rows(results, nearest))):
            return
        radius = min(4 * radius, _WIDEST_RADIUS)


def _frontier(
    unsolved: np.ndarray, places: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """The unsolved rows within `radius` of a solved one, and the nearest such for each."""
    from scipy.spatial import KDTree  # Slow to import, and most sweeps never get here.

    solved = np.flatnonzero(~unsolved)
    rows = np.flatnonzero(unsolved)
    distance, nearest = KDTree(places[solved]).query(places[rows], distance_upper_bound=radius)
    near = distance < radius
    return rows[near], solved[np.asarray(nearest)[near]]


def probes(results: PyTree, most: int) -> np.ndarray:
    """Failed rows, spread evenly, at which to search harder."""
    rows = np.flatnonzero(failed(results))
    return rows[np.unique(np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int))]
