"""The growth of rare populations, and their reproduction number, at each point of a grid."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import ArrayLike, Float

from ...core.arguments import Parameters, require_float64
from ...core.status import status_name
from ...core.system import System
from ...parallel.grid import Columns
from ..sections.section import require_periodic
from ..sweeps import Rows, Study, as_columns, pose_sweep, run_study
from .find import States, ask, search, search_row
from .rare import Question

if TYPE_CHECKING:
    from xarray import Dataset


@dataclasses.dataclass
class InvasionStudy(Study):
    question: Question

    rows: ClassVar[int] = 64

    def __call__(self, columns: Rows, places: np.ndarray) -> Columns:
        problems = self.problems(columns)
        found = [search_row(problem, self.question) for problem in problems]
        table: dict[str, list] = {"status": [status_name(each.status) for each in found]}
        for name in ("multiplier", "growth_rate", *["R0"] * bool(self.question.births)):
            table[name] = [getattr(each, name) for each in found]
        table["period"] = [each.resident.period if each.resident else np.nan for each in found]
        return as_columns(table)


def sweep_invasion(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    over: Mapping[str, ArrayLike],
    absent: States,
    births: str | Sequence[str] = (),
    *,
    states: tuple[str, ...] | None = None,
    **keywords: Any,
) -> "Dataset":
    """The invasion of the absent states at each point of a grid.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        over: the values of each swept parameter, or of the start of one of `states`.
        absent, births: as in `invasion`.
        states, keywords: as in `sweep_cycles`.

    Returns:
        A dataset with `status`, `multiplier`, `growth_rate`, the resident's `period`, and with
        `births` also `R0`.

    Raises:
        FileExistsError: if `out` holds another sweep, and `overwrite` is not set.
        TypeError, ValueError: as `invasion` does at the middle of the grid, and as `sweep` does.
    """
    template, grid = pose_sweep(system, y, args, over, states, keywords)
    require_float64(template.problem.y, "Invasion needs")
    require_periodic(template.problem)
    question = ask(absent, template.states, births)
    # A row turns bad input into a status, so one row is tried here for its message.
    middle = {name: values[len(values) // 2] for name, values in grid.axes.items()}
    search(template.fill(middle), question, throw=False)
    analysis = lambda: {
        "of": "invasion",
        "absent": question.absent.tolist(),
        "births": question.births,
    }
    return run_study(InvasionStudy(template, grid.size, question), grid, analysis, **keywords)
