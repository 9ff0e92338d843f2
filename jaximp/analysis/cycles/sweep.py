"""The cycle at each point of a grid."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ... import defaults
from ...core import status
from ...core.arguments import Parameters
from ...core.compile.host import xp
from ...core.status import as_status, code_of, status_name
from ...core.system import System
from ...errors import kept_apart
from ...parallel.grid import Columns
from ..problem import Problem
from ..sections.frames import frame_of
from ..sections.section import check_impulses, on_section, require_periodic
from ..sweeps import (
    UNROLL_FROM,
    Rows,
    Study,
    Template,
    adopt,
    failed,
    pose_sweep,
    probes,
    retry_from_neighbours,
    run_study,
    take_rows,
)
from .cycle import Cycle, seed_of
from .find import solve_cycle
from .orbits import FROM_GUESS, SearchOptions
from .search import other_starts, rank

if TYPE_CHECKING:
    from xarray import Dataset

# A search costs about as much as this many plain flights.
_FLIGHTS = 25
# Other starts are tried at one in this many of a chunk's rows, and at least at this many.
_ROWS_FOR_A_PROBE = 256
_LEAST_PROBES = 32
_PROBES_ON_HOST = 4
# Less thorough than the search for a single cycle, since failed rows are retried from neighbours.
_QUICK = SearchOptions(trust=np.False_)


def _cycle(shared: tuple[Template, tuple[int, SearchOptions]], row: tuple[Rows, Array]) -> Cycle:
    template, (order, search_options) = shared
    values, seed = row
    posed = on_section(template.fill(values), True, order)
    start = xp.where(xp.isnan(seed), posed.y, seed)
    return solve_cycle(posed.starting_at(start), order, search_options)


@dataclasses.dataclass
class CycleStudy(Study):
    order: int

    rows: ClassVar[int] = 8192
    few: ClassVar[int] = 8

    @property
    def needs_host(self) -> bool:
        return self._posed({}).system._section.free

    def _solve(self, columns: Rows, seeds: Any, search_options: SearchOptions) -> Cycle:
        """A seed of NaN stands for the row's own start."""
        unroll = _FLIGHTS * self.points >= UNROLL_FROM
        numbers = 2 * max(self.order, 1) * len(self.template.states)
        found = self.over_rows(
            _cycle, (self.order, search_options), (columns, seeds), unroll, numbers
        )
        unusable = ~failed(found) & (rank(found) == 0) & np.isfinite(seeds).all(axis=1)
        code = np.where(unusable, status.NO_CONVERGENCE, code_of(found.status))
        return jax.tree.map(np.array, dataclasses.replace(found, status=as_status(code)))

    def _posed(self, row: Rows) -> Problem:
        return on_section(self.template.fill(row), True, self.order)

    def _look_elsewhere(self, columns: Rows) -> Cycle:
        """For each row, the best of the cycles that the other starts lead to."""
        rows = len(jax.tree.leaves(columns)[0])
        seeds = np.array([other_starts(self._posed(take_rows(columns, i))) for i in range(rows)])
        _, count, n = seeds.shape
        tries = take_rows(columns, np.repeat(np.arange(rows), count))
        found = self._solve(tries, seeds.reshape(-1, n), _QUICK)
        best = np.argmax(rank(found).reshape(rows, count), axis=1)
        return take_rows(found, count * np.arange(rows) + best)

    def __call__(self, columns: Rows, places: np.ndarray) -> Columns:
        unseeded = np.full((len(places), len(self._posed({}).y)), np.nan)
        cycles = self._solve(columns, unseeded, _QUICK)
        rows = probes(cycles, max(_LEAST_PROBES, len(places) // _ROWS_FOR_A_PROBE))
        if self.needs_host:
            rows = probes(cycles, _PROBES_ON_HOST)
        if len(rows):
            adopt(cycles, rows, self._look_elsewhere(take_rows(columns, rows)))
            retry = lambda at, near: self._solve(take_rows(columns, at), seed_of(near), FROM_GUESS)
            retry_from_neighbours(cycles, places, retry)
        return self._columns(cycles)

    def _columns(self, cycles: Any) -> Columns:
        dims = ("jump",) if self.order > 1 else ()
        jumps = slice(None) if self.order > 1 else 0
        none = np.where(failed(cycles), np.nan, 0j)
        leading: Any = cycles.multipliers[:, 0] if cycles.multipliers.shape[1] else none
        return kept_apart(
            {"status": ((), np.asarray(status_name(cycles.status))), "period": ((), cycles.period)},
            {"time": (dims, cycles.times[:, jumps])} if frame_of(self._posed({}).system) else {},
            self.template.by_state(cycles.y[:, jumps], "", dims),
            self.template.by_state(cycles.y_before[:, jumps], "_before", dims),
            {
                "multiplier": ((), leading.real),
                "multiplier_imag": ((), np.where(np.isnan(leading), np.nan, leading.imag)),
                "stable": ((), cycles.stable),
            },
            {"eigenvalue": ((), cycles.eigenvalues[:, 0].real)} if self.needs_host else {},
        )


def sweep_cycles(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    over: Mapping[str, ArrayLike],
    order: int = defaults.ORDER,
    *,
    states: tuple[str, ...] | None = None,
    **keywords: Any,
) -> "Dataset":
    """The cycle at each point of a grid.

    Unlike `sweep` over `find_cycle`, it retries a row from its neighbours and from elsewhere on
    the phase set, so it finds cycles where `y` itself dies out.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        over: the values of each swept parameter, or of the start of one of `states`.
        order: as in `find_cycle`.
        states: the names of the states; by default `y0`, `y1` and so on.
        keywords: those of `sweep` and `Options`; and `record`, a dict of plain values that
            identifies the sweep in its store, in place of the system's traced functions.

    Returns:
        A dataset with `status`, `period`, each state after and before the jump, and `stable`.
        `multiplier` and `multiplier_imag` are the real and imaginary parts of the leading one.
        With no impulse or forcing, `eigenvalue` is an equilibrium's largest real part.

    Raises:
        FileExistsError: if `out` holds another sweep, and `overwrite` is not set.
        TypeError, ValueError: as `find_cycle` and `sweep` do.
    """
    template, grid = pose_sweep(system, y, args, over, states, keywords)
    check_impulses(system, order)
    require_periodic(template.problem)
    analysis = lambda: {"of": "cycle", "order": int(order)}
    return run_study(CycleStudy(template, grid.size, int(order)), grid, analysis, **keywords)
