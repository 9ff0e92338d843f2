"""The nearest bifurcations in one parameter, by continuation, over a grid of other parameters."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import ArrayLike, Float

from ...core.arguments import Parameters, named_numbers, require_float64
from ...core.status import is_ok, status_name
from ...core.system import System
from ...parallel.grid import Columns
from ...ranges import Range
from ..sections.section import check_impulses, require_periodic
from ..sweeps import Rows, Study, as_columns, pose_sweep, require_unswept, run_study
from .find import Ranges, ranges_of, require_inside, solve_limits

if TYPE_CHECKING:
    from xarray import Dataset


@dataclasses.dataclass
class LimitStudy(Study):
    ranges: Ranges
    order: int | None

    rows: ClassVar[int] = 16
    replays: ClassVar[bool] = True

    def __call__(self, columns: Rows, places: np.ndarray) -> Columns:
        (name,) = self.ranges
        problems = self.problems(columns)
        solved = [solve_limits(problem, self.ranges, self.order) for problem in problems]
        found = [limits[name] for limits, _ in solved]
        table: dict[str, list] = {"status": [status_name(each.status) for each in found]}
        for side in ("below", "above"):
            limits = [getattr(each, side) for each in found]
            table[side] = [limit.value for limit in limits]
            table[f"{side}_kind"] = [limit.kind for limit in limits]
            table[f"{side}_solved"] = [is_ok(limit.status) and limit.found for limit in limits]
        table["margin"] = [np.asarray(each.margin) for each in found]
        reached = (present and present.replay().reached for _, present in solved)
        table["reached"] = [np.nan if each is None else float(each) for each in reached]
        return as_columns(table)


def sweep_limits(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    over: Mapping[str, ArrayLike],
    vary: str,
    *,
    bounds: Range | None = None,
    order: int | None = None,
    states: tuple[str, ...] | None = None,
    **keywords: Any,
) -> "Dataset":
    """The limits in one parameter, at each point of a grid of others.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        over: the values of each swept parameter, or of the start of one of `states`.
        vary, bounds, order: as in `find_limits`.
        states, keywords: as in `sweep_cycles`.

    Returns:
        A dataset with `status`, `margin`, the values `below` and `above`, `below_kind`,
        `above_kind`, `below_solved` and `above_solved`; and `reached`, as in `sweep_optima`.

    Raises:
        FileExistsError: if `out` holds another sweep, and `overwrite` is not set.
        TypeError, ValueError: as `find_limits` and `sweep` do, and if `vary` is swept.
    """
    template, grid = pose_sweep(system, y, named_numbers(args, vary), over, states, keywords)
    # A row turns bad input into a status, so what holds for all rows is checked here.
    require_float64(template.problem.y, "Limits need")
    check_impulses(system, order)
    order = None if order is None else int(order)
    require_unswept(grid, vary)
    require_periodic(template.problem)
    ranges = ranges_of(args, {vary: bounds})
    require_inside(args, ranges)
    analysis = lambda: {"of": "limits", "vary": vary, "bounds": bounds, "order": order}
    return run_study(LimitStudy(template, grid.size, ranges, order), grid, analysis, **keywords)
