"""The attractor at each point of a grid."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from ... import defaults
from ...core.arguments import Parameters
from ...core.status import status_name
from ...core.system import System
from ...parallel.grid import Columns
from ..sections.section import is_free, require_periodic
from ..sweeps import UNROLL_FROM, Rows, Study, Template, adopt, pose_sweep, run_study, take_rows
from .classify import Attractor, RunLength, run_length
from .find import fate_of, free_fate, needs_free_search

if TYPE_CHECKING:
    from xarray import Dataset

_SCALARS = ("kind", "order", "period", "stable", "lyapunov_per_impulse", "uncertainty_per_impulse")


def _attractor(shared: tuple[Template, RunLength], row: Rows) -> Attractor:
    template, run = shared
    return fate_of(template.fill(row), run)


@dataclasses.dataclass
class AttractorStudy(Study):
    run: RunLength

    rows: ClassVar[int] = 1024
    few: ClassVar[int] = 32

    @property
    def needs_host(self) -> bool:
        return is_free(self.template.problem.system)

    def _with_free_regimes(self, fates: Attractor, columns: Rows) -> Any:
        """A compiled search leaves open what some rows do once their impulses stop."""
        fates = jax.tree.map(np.array, fates)
        is_open = needs_free_search(fates) & self.template.problem.is_autonomous
        for i in np.flatnonzero(is_open).tolist():
            found = free_fate(self.template.fill(take_rows(columns, i)), self.run)
            if found.kind != "unresolved":
                adopt(fates, np.array([i]), jax.tree.map(lambda x: np.asarray(x)[None], found))
        return fates

    def __call__(self, columns: Rows, places: np.ndarray) -> Columns:
        # There are two flights to unroll here, and cheaper ones.
        unroll = self.points * self.run.impulses >= 10 * UNROLL_FROM
        numbers = self.run.keep * len(self.template.states)
        fates = self.over_rows(_attractor, self.run, columns, unroll, numbers)
        if self.points > self.few and not self.needs_host:
            fates = self._with_free_regimes(fates, columns)
        return {
            "status": ((), np.asarray(status_name(fates.status))),
            **{name: ((), getattr(fates, name)) for name in _SCALARS},
            "lyapunov_spectrum": (("exponent",), fates.lyapunov_spectrum),
            **self.template.by_state(fates.y, "_after", ("jump",)),
        }


def sweep_attractors(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    over: Mapping[str, ArrayLike],
    *,
    impulses: int = defaults.SWEEP_IMPULSES,
    transient: int | None = None,
    max_order: int = defaults.ATTRACTOR_ORDER,
    keep: int = defaults.KEEP,
    states: tuple[str, ...] | None = None,
    **keywords: Any,
) -> "Dataset":
    """Where the start ends up, at each point of a grid: an orbit diagram, regime map or basins.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        over: the values of each swept parameter, or of the start of one of `states`.
        impulses, transient, max_order, keep: as in `find_attractor`.
        states, keywords: as in `sweep_cycles`.

    Returns:
        A dataset with the fields of `Attractor` other than `y` and `lyapunov_uncertainty`, and the
        last values of each state `x` as `x_after`.

    Raises:
        FileExistsError: if `out` holds another sweep, and `overwrite` is not set.
        TypeError, ValueError: as `find_attractor` and `sweep` do.
    """
    template, grid = pose_sweep(system, y, args, over, states, keywords)
    require_periodic(template.problem)
    run = run_length(impulses, transient, max_order, keep)
    analysis = lambda: {"of": "attractor", **run._asdict()}
    return run_study(AttractorStudy(template, grid.size, run), grid, analysis, **keywords)
