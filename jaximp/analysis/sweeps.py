"""Sweeps of the analyses: each study turns columns of parameter values into columns of results."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..core import status
from ..core.options import (
    Options,
    check_order,
    make_settings,
    named_numbers,
    prepare,
    take_options,
)
from ..core.status import Status, as_status, code_of, status_name
from ..core.system import System
from ..parallel.batch import batch
from ..parallel.grid import Columns, Grid
from ..parallel.sweep import run_sweep, trace_digest
from .attractors.classify import Run, solve_attractor
from .cycles.find import Effort, find_cycle, solve_cycle
from .cycles.shooting import neutral
from .optimize.multistart import Search, find_optimum
from .phase_space import phase_points
from .saddles.threshold import find_threshold

# Unrolled stages take some seconds more to compile, which pays from about this many flights.
_UNROLL_FROM = 200_000


@dataclasses.dataclass
class Study:
    """A system, and how to fill in a row: a swept name is a parameter, or a state's start."""

    system: System
    y: np.ndarray
    args: dict[str, Any]
    states: tuple[str, ...]
    options: Options
    points: int

    rows: ClassVar[int] = 8192

    def fill(self, row: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        y = jnp.stack([jnp.asarray(row.get(k, v), float) for k, v in zip(self.states, self.y)])
        return y, self.args | {k: v for k, v in row.items() if k not in self.states}

    def by_state(self, values: np.ndarray, suffix: str = "", dims: tuple[str, ...] = ()) -> Columns:
        return {name + suffix: (dims, values[..., i]) for i, name in enumerate(self.states)}

    def __call__(self, columns: Mapping[str, np.ndarray], places: np.ndarray) -> Columns:
        """The results for these rows, whose indices along each axis are `places`."""
        raise NotImplementedError


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x)[index], tree)


def _failed(results: Any) -> np.ndarray:
    return np.asarray(code_of(results.status)) != 0


def _adopt(results: Any, rows: np.ndarray, found: Any) -> int:
    """Write the successes among `found` into these rows, the first for each, and count them."""
    good = np.flatnonzero(~_failed(found))[::-1]
    for old, new in zip(jax.tree.leaves(results), jax.tree.leaves(found)):
        old[rows[good]] = np.asarray(new)[good]
    return len(good)


def _spread(results: Any, places: np.ndarray, retry: Callable[[np.ndarray, Any], Any]) -> None:
    """Retry failed rows from their nearest solved neighbour, for as long as that gains ground.

    Only the frontier is retried, so a region with no solution costs next to nothing.
    """
    from scipy.spatial import KDTree  # Slow to import, and most sweeps never get here.

    tried, radius = np.full(len(places), -1), 2.0
    while (failed := _failed(results)).any() and not failed.all():
        solved, rows = np.flatnonzero(~failed), np.flatnonzero(failed)
        distance, nearest = KDTree(places[solved]).query(places[rows], distance_upper_bound=radius)
        rows, nearest = rows[distance < radius], solved[np.asarray(nearest)[distance < radius]]
        fresh = tried[rows] != nearest
        rows, nearest = rows[fresh], nearest[fresh]
        tried[rows] = nearest
        if not len(rows) or not _adopt(results, rows, retry(rows, _rows(results, nearest))):
            return
        radius = min(4 * radius, 128)


def _probes(results: Any, most: int) -> np.ndarray:
    """Failed rows, spread evenly, at which to search harder."""
    failed = np.flatnonzero(_failed(results))
    return failed[np.unique(np.linspace(0, len(failed) - 1, min(most, len(failed))).astype(int))]


@dataclasses.dataclass
class CycleStudy(Study):
    order: int

    @functools.cached_property
    def _solve(self) -> Any:
        def one(row: Any, seed: Any, guessed: Any, resolve: Any) -> Any:
            y, args = self.fill(row)
            y, settings = jnp.where(jnp.isnan(seed), y, seed), make_settings(self.options)
            return solve_cycle(self.system, y, args, self.order, settings, Effort(guessed, resolve))

        return batch(one, unroll=25 * self.points >= _UNROLL_FROM)

    @functools.cached_property
    def _seeds(self) -> Any:
        return batch(
            lambda row: phase_points(self.system, *self.fill(row), 32)[:16:2], unroll=False
        )

    def __call__(self, columns: Mapping[str, np.ndarray], places: np.ndarray) -> Columns:
        def solve(rows: Any, seeds: Any, guessed: bool, resolve: float) -> Any:
            each = lambda x: np.full(len(seeds), x)
            found = self._solve(_rows(columns, rows), seeds, each(guessed), each(resolve))
            # From another seed, a conserved quantity would have another value.
            foreign = np.any(neutral(found.multipliers), axis=1) & np.isfinite(seeds).all(axis=1)
            code = np.where(foreign, status.NO_CONVERGENCE, code_of(found.status))
            return dataclasses.replace(found, status=as_status(code))

        unseeded = np.full((len(places), len(self.y)), np.nan)
        cycles = jax.tree.map(np.array, solve(slice(None), unseeded, False, 1e-3))
        if len(rows := _probes(cycles, max(32, len(places) // 256))):
            seeds = np.asarray(self._seeds(_rows(columns, rows)))
            tries = np.repeat(rows, seeds.shape[1])
            _adopt(cycles, tries, solve(tries, seeds.reshape(len(tries), -1), False, 1e-3))
            _spread(cycles, places, lambda rows, near: solve(rows, near.y[:, 0], True, 1e-8))
        return self._columns(cycles)

    def _columns(self, cycles: Any) -> Columns:
        dims, jumps = (("jump",), slice(None)) if self.order > 1 else ((), 0)
        none = np.where(_failed(cycles), np.nan, 0j)
        leading: Any = cycles.multipliers[:, 0] if cycles.multipliers.shape[1] else none
        return {
            "status": ((), status_name(cycles.status)),
            "period": ((), cycles.period),
            **self.by_state(cycles.y[:, jumps], "", dims),
            **self.by_state(cycles.y_before[:, jumps], "_before", dims),
            "multiplier": ((), leading.real),
            "multiplier_imag": ((), np.where(np.isnan(leading), np.nan, leading.imag)),
            "stable": ((), cycles.stable),
        }


@dataclasses.dataclass
class AttractorStudy(Study):
    run: Run

    rows: ClassVar[int] = 1024

    @functools.cached_property
    def _solve(self) -> Any:
        one = lambda row: solve_attractor(
            self.system, *self.fill(row), self.run, make_settings(self.options)
        )
        return batch(one, unroll=self.points * self.run.impulses >= 10 * _UNROLL_FROM)

    def __call__(self, columns: Mapping[str, np.ndarray], places: np.ndarray) -> Columns:
        fates = jax.device_get(self._solve(columns))
        scalars = ("order", "period", "stable", "lyapunov_per_impulse", "uncertainty_per_impulse")
        return {
            "status": ((), status_name(fates.status)),
            "kind": ((), fates.kind),
            **{name: ((), getattr(fates, name)) for name in scalars},
            "lyapunov_spectrum": (("exponent",), fates.lyapunov_spectrum),
            **self.by_state(fates.y, "_after", ("jump",)),
        }


@dataclasses.dataclass
class ThresholdStudy(Study):
    vary: str
    bounds: tuple[float, float] | None

    rows: ClassVar[int] = 4096

    def _find(self, row: Any, guess: Any = None) -> Any:
        y, args = self.fill(row)
        return find_threshold(
            self.system,
            y,
            args,
            self.vary,
            bounds=self.bounds,
            guess=guess,
            throw=False,
            **self.options,
        )

    @functools.cached_property
    def _follow(self) -> Any:
        return batch(self._find, unroll=False)

    def __call__(self, columns: Mapping[str, np.ndarray], places: np.ndarray) -> Columns:
        """Search in full at a few rows, and follow what is found there into the others."""
        search = lambda rows: jax.tree.map(
            lambda *x: np.stack(x), *(self._find(_rows(columns, i)) for i in rows)
        )
        middle = np.array([np.argmin(np.abs(places - np.median(places, axis=0)).sum(axis=1))])
        found = _rows(search(middle), np.zeros(len(places), int))
        if not _failed(found).any():
            found = jax.tree.map(np.array, self._follow(columns, found))
        retry = lambda rows, near: self._follow(_rows(columns, rows), near)
        _spread(found, places, retry)
        if len(rows := _probes(found, 12)):
            _adopt(found, rows, search(rows))
            _spread(found, places, retry)
        return {
            "status": ((), status_name(found.status)),
            "kind": ((), found.kind),
            "value": ((), found.value),
            "side": ((), found.side),
        }


@dataclasses.dataclass
class OptimumStudy(Study):
    search: Search

    rows: ClassVar[int] = 8

    def __call__(self, columns: Mapping[str, np.ndarray], places: np.ndarray) -> Columns:
        best, names = [], self.search.landscape.form.names
        for i in range(len(places)):
            y, args = self.fill(_rows(columns, i))
            search = self.search.at(args=named_numbers(args, *names))
            best.append(find_optimum(dataclasses.replace(search, y=y)))
        good = lambda get: np.array([get(b) if b.status == Status.ok else np.nan for b in best])
        return {
            "status": ((), np.array([status_name(b.status) for b in best])),
            "kind": ((), np.array([b.kind for b in best])),
            "value": ((), good(lambda b: b.value)),
            **{name: ((), good(lambda b, name=name: b.parameters[name])) for name in names},
            "period": ((), good(lambda b: b.cycle.period)),
            "residual": ((), good(lambda b: b.residual)),
        }


def sweep_cycles(
    system: System,
    y: Float[ArrayLike, " n"],
    args: dict[str, Any],
    over: Mapping[str, ArrayLike],
    order: int = 1,
    *,
    states: tuple[str, ...] | None = None,
    **keywords: Any,
) -> Any:
    """The cycle at each point of a grid, as an `xarray.Dataset`.

    Unlike `sweep` over `find_cycle`, it retries a row from its neighbours and from elsewhere on
    the phase set, so it finds cycles where `y` itself dies out. `states` names the columns
    (`y0`, `y1`, ... by default). The other keywords are those of `sweep` and `Options`.
    """
    check_order(order)
    options = take_options(keywords)
    system, y, args, _ = prepare(system, y, named_numbers(args, *over), options)
    grid, states = Grid(over), states or tuple(f"y{i}" for i in range(y.size))
    study = CycleStudy(system, np.asarray(y), args, tuple(states), options, grid.size, order)
    one = lambda row: find_cycle(system, y, args | row, order, throw=False, **options)
    describe = lambda: {"function": trace_digest(one, grid), "states": states}
    return run_sweep(study, study.rows, grid, describe, **keywords)
