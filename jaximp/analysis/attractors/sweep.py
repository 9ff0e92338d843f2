"""The attractor at each point of a grid."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from ... import defaults
from ...core.arguments import Parameters
from ...core.autonomy import require_periodic
from ...core.options import make_settings
from ...core.status import status_name
from ...core.system import System
from ...parallel.batch import batch
from ...parallel.grid import Columns
from ..sweeps import UNROLL_FROM, Rows, Study, pose_sweep, run_study
from .classify import Attractor, Run, make_run, solve_attractor

if TYPE_CHECKING:
    from xarray import Dataset

_SCALARS = ("kind", "order", "period", "stable", "lyapunov_per_impulse", "uncertainty_per_impulse")


@dataclasses.dataclass
class AttractorStudy(Study):
    run: Run

    rows: ClassVar[int] = 1024

    @functools.cached_property
    def _batched(self) -> Callable[[Rows], Attractor]:
        template = self.template

        def one(row: Rows) -> Attractor:
            settings = make_settings(template.options)
            return solve_attractor(template.system, *template.fill(row), self.run, settings)

        # There are two flights to unroll here, and cheaper ones.
        return batch(one, unroll=template.points * self.run.impulses >= 10 * UNROLL_FROM)

    def __call__(self, columns: Rows, places: np.ndarray) -> Columns:
        fates = jax.device_get(self._batched(columns))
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
        A dataset with the fields of `Attractor`, and the last values of each state `x` as
        `x_after`.

    Raises:
        FileExistsError: if `out` holds another sweep, and `overwrite` is not set.
        TypeError, ValueError: as `find_attractor` and `sweep` do.
    """
    template, grid = pose_sweep(system, y, args, over, states, keywords)
    require_periodic(template.system, *template.fill({}))
    run = make_run(impulses, transient, max_order, keep)
    analysis = lambda: {"of": "attractor", **run._asdict()}
    return run_study(AttractorStudy(template, run), grid, analysis, **keywords)
