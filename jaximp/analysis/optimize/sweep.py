"""The optimum at each point of a grid."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import ArrayLike, Float

from ...core.arguments import Parameters, named_numbers
from ...core.status import is_ok, status_name
from ...core.system import System
from ...errors import kept_apart
from ...parallel.grid import Columns, Grid
from ...parallel.identity import fingerprint
from ...ranges import Range
from ..cycles.find import solve_cycle
from ..cycles.orbits import SearchOptions
from ..policies.best import best_policy
from ..sections.section import on_section
from ..sweeps import Rows, Study, pose_sweep, require_unswept, run_study, take_rows
from .find import Requirements, make_search, varied_numbers
from .multistart import Search
from .optimum import Optimum
from .problem import Objective, function_values

if TYPE_CHECKING:
    from xarray import Dataset

_SEARCH_KEYWORDS = (
    "minimize",
    "discount",
    "order",
    "stable",
    "from_start",
    "starts",
    "optimizer",
    "steps",
)


@dataclasses.dataclass
class OptimumStudy(Study):
    search: Search

    rows: ClassVar[int] = 8
    replays: ClassVar[bool] = True

    def _solve(self, row: Rows) -> Optimum:
        given = self.template.fill(row)
        args = named_numbers(given.args, *self.search.problem.formulation.names)
        start = on_section(given, True, self.search.problem.formulation.order).y
        search = self.search.at(posed=self.search.posed._replace(y=start, args=args))
        search = dataclasses.replace(search, given=given._replace(args=args))
        if (extras := search.problem.extras).discount is not None:
            search = search.at(extras=extras._replace(start=given.y))
        return best_policy(search, False, None)

    def __call__(self, columns: Rows, places: np.ndarray) -> Columns:
        optima = [self._solve(take_rows(columns, i)) for i in range(len(places))]

        def numbers(read: Callable[[Any], float]) -> tuple[tuple[str, ...], np.ndarray]:
            return (), np.array([read(best) if is_ok(best.status) else np.nan for best in optima])

        names = self.search.problem.formulation.names
        return kept_apart(
            {
                "status": ((), np.array([status_name(best.status) for best in optima])),
                "kind": ((), np.array([best.kind for best in optima])),
                "value": numbers(lambda best: best.value),
            },
            {name: numbers(lambda best, name=name: best.parameters[name]) for name in names},
            {
                "period": numbers(lambda best: best.cycle.period),
                "residual": numbers(lambda best: best.residual),
                "reached": ((), np.array([best.reached for best in optima], float)),
            },
        )


def _describe(search: Search, grid: Grid) -> dict[str, Any]:
    problem = search.problem
    formulation = problem.formulation

    def values(_: Rows) -> Any:
        cycle = solve_cycle(search.posed, formulation.order, SearchOptions())
        return function_values(formulation, search.posed, cycle, problem.extras)

    return {
        "of": "optimum",
        "problem": fingerprint(values, grid.axes)["function"],
        "vary": [formulation.names, problem.low.tolist(), problem.span.tolist()],
        "signs": problem.signs.tolist(),
        "starts": search.starts,
        "steps": search.steps,
        **({"from_start": True} if search.from_start else {}),
    }


def sweep_optima(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    over: Mapping[str, ArrayLike],
    objective: Objective,
    vary: Mapping[str, Range],
    *,
    require: Requirements = (),
    states: tuple[str, ...] | None = None,
    **keywords: Any,
) -> "Dataset":
    """The optimum in some parameters, at each point of a grid of others.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        over: the values of each swept parameter, or of the start of one of `states`.
        objective, vary, require: as in `optimize`.
        states: as in `sweep_cycles`.
        keywords: those of `sweep_cycles`; and `minimize`, `discount`, `order`, `stable`,
            `from_start`, `starts`, `optimizer` and `steps`, as in `optimize`.

    Returns:
        A dataset with `status`, `kind`, `value`, each varied parameter, `period`, `residual`, and
        `reached`: 1 if the start ends on that cycle, 0 if not, and NaN if that is not known.

    Raises:
        FileExistsError: if `out` holds another sweep, and `overwrite` is not set.
        TypeError, ValueError: as `optimize` and `sweep` do, and if a varied parameter is swept.
    """
    how = {key: keywords.pop(key) for key in _SEARCH_KEYWORDS if key in keywords}
    template, grid = pose_sweep(system, y, varied_numbers(args, vary), over, states, keywords)
    require_unswept(grid, *vary)
    search = make_search(template.problem, objective, vary, require, **how)
    analysis = functools.partial(_describe, search, grid)
    return run_study(OptimumStudy(template, grid.size, search), grid, analysis, **keywords)
