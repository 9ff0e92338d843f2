"""A model with its sources of chance, and what becomes of each of its paths."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ...core import status
from ...core.arguments import (
    as_arrays,
    as_real,
    check_state_names,
    filled_in,
    named_numbers,
    prepare,
    recorded,
    state_names,
)
from ...core.chance.distributions import Correlation, Distribution
from ...core.chance.draws import Draws
from ...core.chance.path_state import PathModel, PathState, Positivity, with_integrals
from ...core.chance.paths import follow, start_path
from ...core.chance.streams import START, Stream
from ...core.chance.table import DrawTable, doubt_tied
from ...core.compile.host import to_host, transforming
from ...core.compile.jit import default_devices
from ...core.impulses.initial_events import doubt_start, is_beyond_threshold
from ...core.options import Settings
from ...core.paths.conditions import side_of
from ...core.records.driven import with_inputs, without_records
from ...core.records.inputs import padded, values_at
from ...core.records.starts import Start, check_start, started
from ...core.system import Function, System, clocks
from ...errors import BadInput
from ...parallel.progress import progress
from ...parallel.rows import RowProgram
from ..cycles.measures import quantity_function
from .summary import PathSums, Report, integrands_of, values_of

# The noisy paths in one block on a CPU, divided by the number of states. A step is so cheap that
# small blocks do not pay.
_NOISY_BLOCK = 1024
# Paths between two moves of the progress bar.
_PORTION = 2**16
_SOURCES = ("uncertain", "correlation", "random", "draws")


class Chances(TypedDict, total=False):
    """The keywords that say what is left to chance, besides the system's noise. For a model file,
    pass `**model.chances`.

    Attributes:
        uncertain: the `Distribution` of each parameter or start that is drawn once for a path.
        correlation: `{name: {other: value}}` for pairs of uncertain names. The values are the
            correlations of a Gaussian copula.
        random: the `Distribution` of each parameter that is drawn afresh after each jump.
        states: the names of the states; by default `y0`, `y1` and so on.
        start: for any states whose start follows from the parameters, that function of `args`.
        draws: joint draws of parameters and starts, as an array for each name. The paths take them
            in turn, in place of any `uncertain` of those names. Neighbours may be correlated.
        t0: the time of the start, for a forecast. Sums run from there, and are discounted to it.
    """

    uncertain: Mapping[str, Distribution]
    correlation: Correlation
    random: Mapping[str, Distribution]
    states: tuple[str, ...]
    start: Start
    draws: Mapping[str, ArrayLike]
    t0: float


class Ensemble(eqx.Module):
    """A model with its sources of chance, from which any number of paths can be drawn.

    The paths are recorded at `times`, and end at the last of them. `surveyed` sets `signs`, which
    stays None if there is no noise. `step` and `substeps` are as in `PathModel`. `start` overrides
    entries of `y`. The `observed` functions are recorded after the states.
    """

    system: System
    y: Array
    start: Start
    args: PyTree
    uncertain: Draws
    random: Draws
    states: tuple[str, ...] = eqx.field(static=True)
    collapse: Function | None
    reports: tuple[Report, ...]
    times: Array
    discount: Array
    seed: Array
    settings: Settings
    step: Array
    substeps: Array
    draws: DrawTable
    t0: Array
    signs: Positivity | None = None
    observed: tuple[Function, ...] = ()

    @property
    def has_drawn_values(self) -> bool:
        return bool(self.uncertain.names or self.random.names or self.draws.columns)

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.t0)

    @property
    def is_certain(self) -> bool:
        """Whether all paths are alike. This is valid only for an ensemble from `surveyed`."""
        return self.signs is None and not self.has_drawn_values

    def given(self, values: Mapping[str, Any]) -> tuple[Array, PyTree]:
        """The start and the parameters, with these values of some of them."""
        y, args = filled_in(self.y, self.args, self.states, values)
        return started(y, args, self.states, self._start_without(values), self.system.inputs), args

    def _start_without(self, names: Collection[str]) -> Start:
        return {name: formula for name, formula in self.start.items() if name not in names}

    def at(self, values: Mapping[str, Any]) -> "Ensemble":
        y, args = self.given(values)
        return dataclasses.replace(self, y=y, args=args, start=self._start_without(values))

    def typical(self, side: int) -> tuple[Array, PyTree]:
        return self.given(
            self.uncertain.typical(side) | self.random.typical(side) | self.draws.typical(side)
        )


class Outcome(NamedTuple):
    """The result of one path, or of many: how and when it ended, the `values` of its reports, and
    its states `y` at the ensemble's times. `unresolved` is as in `PathState`. `began_beyond` says
    that a forecast began beyond a threshold."""

    code: Any
    collapsed: Any
    time: Any
    impulses: Any
    values: Any
    y: Any
    unresolved: Any
    began_beyond: Any

    @property
    def failed(self) -> np.ndarray:
        return self.code != status.OK


def _collapse_side(ensemble: Ensemble, own: dict[str, Array]) -> Array:
    """`side_of` the collapse at the median start. It is the same for all paths, so one that is
    drawn beyond the level has collapsed at once, and does not collapse by recovering."""
    zero = jnp.zeros((), ensemble.y.dtype)
    if ensemble.collapse is None:
        return zero
    medians = ensemble.uncertain.at([zero] * len(ensemble.uncertain.names))
    (y, args), t0 = ensemble.given(medians | ensemble.draws.medians | own), ensemble.t0
    return side_of(ensemble.collapse, t0, y, values_at(ensemble.system.inputs, t0, args))


def outcome_of(ensemble: Ensemble, row: tuple[Array, dict[str, Array]]) -> Outcome:
    """The outcome of one path. `row` holds its number, which selects its random numbers, and its
    own values for some parameters."""
    number, own = row
    stream, n = Stream(ensemble.seed, number), ensemble.y.size
    drawn = ensemble.uncertain.draw(stream, START, jnp.uint32(0)) | ensemble.draws.row(number)
    (y, args), t0, inputs = ensemble.given(drawn | own), ensemble.t0, ensemble.system.inputs
    integrands = integrands_of(ensemble.reports, y, args, ensemble.discount, t0)
    widen = lambda x: jnp.pad(x, (0, len(integrands)))
    model = PathModel(
        with_integrals(ensemble.system, n, integrands),
        n,
        args,
        ensemble.random,
        stream,
        ensemble.collapse,
        _collapse_side(ensemble, own),
        ensemble.discount,
        ensemble.settings,
        ensemble.step,
        ensemble.substeps,
        jax.tree.map(widen, ensemble.signs),
        t0,
    )

    def onward(path: PathState, until: Array) -> tuple[PathState, Array]:
        path = follow(model, path, until)
        now = path.t, path.y[:n], values_at(inputs, path.t, args) if ensemble.observed else args
        seen = [quantity_function(each, n)(*now) for each in ensemble.observed]
        return path, jnp.hstack([path.y[:n], *seen])

    end, states = jax.lax.scan(onward, start_path(model, widen(y)), ensemble.times)
    integrals = iter(end.y[n:])
    integral = lambda *_: next(integrals)
    last = values_at(inputs, end.t, args)
    sums = PathSums(end.y[:n], end.t, end.collapsed, end.impulses, end.removed, integral, last, t0)
    values = values_of(ensemble.reports, sums, last)
    beyond = (t0 > 0) & is_beyond_threshold(ensemble.system, t0, y, values_at(inputs, t0, args))
    collapsed = end.collapsed & (end.code == status.OK)
    return Outcome(end.code, collapsed, end.t, end.impulses, values, states, end.unresolved, beyond)


def _program(ensemble: Ensemble) -> tuple[RowProgram, Ensemble]:
    noisy = ensemble.signs is not None
    settings = dataclasses.replace(ensemble.settings, in_blocks=not noisy)
    ensemble = dataclasses.replace(ensemble, settings=settings)
    on_cpu = default_devices()[0].platform == "cpu"
    block = max(64, _NOISY_BLOCK // ensemble.y.size // 64 * 64) if noisy and on_cpu else None
    program = RowProgram(outcome_of, 8 * ensemble.y.size * len(ensemble.times), True, block)
    return program, ensemble


def run_ahead(ensemble: Ensemble, names: Collection[str]) -> None:
    """Start compiling `run`, for paths that have their own values of these parameters."""
    program, ensemble = _program(ensemble)
    program.ahead(ensemble, (np.zeros(1, np.uint32), dict.fromkeys(names, as_real([0]))))


def run(
    ensemble: Ensemble, paths: int, own: Mapping[str, np.ndarray] | None = None, period: int = 0
) -> Outcome:
    """The outcomes of `paths` paths. For some parameters, `own` holds a value for each path. With a
    `period`, path `i + period` has the same random numbers as path `i`."""
    program, ensemble = _program(ensemble)
    parts = []
    with progress("Paths", paths) as advance:
        for start in range(0, paths, _PORTION):
            numbers = np.arange(start, min(start + _PORTION, paths), dtype=np.uint32)
            values = {name: as_real(x[numbers]) for name, x in (own or {}).items()}  # pyright: ignore[reportArgumentType]
            parts.append(program(ensemble, (numbers % np.uint32(period or paths), values)))
            advance(len(numbers))
    return Outcome(*map(np.concatenate, zip(*parts)))


def pose(
    system: System,
    y: ArrayLike,
    args: PyTree,
    times: Sequence[float],
    collapse: Function | None,
    reports: Sequence[Report],
    seed: int,
    discount: float | None,
    keywords: Mapping[str, Any],
    varied: Sequence[str] = (),
) -> Ensemble:
    """Check the arguments and build the ensemble. `keywords` holds the `Chances` and the solver's
    options."""
    if transforming():
        raise TypeError(
            "Random paths are a batch already, and do not work under jit, vmap or grad."
        )
    options: Any = dict(keywords)
    if not 0 <= (t0 := options.pop("t0", None) or 0.0) < times[-1] < np.inf:
        wanted = f"finite time after t0 = {t0:g}" if t0 else "positive, finite time"
        raise BadInput(f"until must be a {wanted}, not {times[-1]:g}.")
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**32):
        raise BadInput(f"The seed must be a whole number from 0 to {2**32 - 1}.")
    if not 0 <= (discount or 0) < np.inf:
        raise BadInput(f"The discount rate must be positive and finite, not {discount:g}.")
    if not all(map(callable, [*reports, *[collapse] * (collapse is not None)])):
        raise TypeError(
            "collapse must be a function of (t, y, args), and a report of (path, args)."
        )
    uncertain, correlation, random, draws = (options.pop(k, None) or {} for k in _SOURCES)
    draws = _without(draws, varied)
    uncertain = {name: each for name, each in uncertain.items() if name not in draws}
    states = state_names(options.pop("states", None), np.size(y))
    for name in {*uncertain, *draws, *varied} & set(random) | set(uncertain) & set(varied):
        raise BadInput(f"{name} is given two ways, of uncertain, random and varied. Choose one.")
    _check_correlated(correlation, {*states, *(args if isinstance(args, Mapping) else ())}, random)
    named = [*(name for name in (*uncertain, *draws, *varied) if name not in states), *random]
    start = options.pop("start", None) or {}
    _, y, args, settings = prepare(
        system, y, named_numbers(args, *named) if named else args, options
    )
    system = recorded(system, args, t0, times[-1])
    check_state_names(states, y)
    check_start(start, states)
    doubt_start(system, y, args, t0)
    ensemble = Ensemble(
        system=with_inputs(system, padded(system.inputs)),
        y=y,
        start=as_arrays(dict(start)),
        args=to_host(args),
        uncertain=Draws.of(uncertain, correlation, system.ranges),
        random=Draws.of(random, {}, system.ranges),
        states=states,
        collapse=collapse,
        reports=tuple(reports),
        times=as_real(times),
        discount=as_real(discount or 0.0),
        seed=np.uint32(seed),  # pyright: ignore[reportArgumentType]
        settings=dataclasses.replace(settings, adjoint=None),
        step=as_real(0.0),
        substeps=np.uint32(1),  # pyright: ignore[reportArgumentType]
        draws=DrawTable.of(draws, system.ranges),
        t0=as_real(t0),
    )
    _require_fixed_dates(ensemble)
    return ensemble


def _without(draws: Mapping[str, Any], varied: Collection[str]) -> dict[str, Any]:
    kept = {name: column for name, column in draws.items() if name not in varied}
    for name in draws.keys() & set(varied):
        doubt_tied(name, draws[name], kept)
    return kept


def _check_correlated(correlation: Correlation, known: set[str], random: Collection[str]) -> None:
    """A known name that is not uncertain is fixed, and its correlations have no effect."""
    for name in sorted(set(correlation).union(*correlation.values())):
        if name in random or name not in known:
            raise BadInput(f"correlation names {name!r}. Give it only names that are in uncertain.")


def _require_fixed_dates(ensemble: Ensemble) -> None:
    sides = [ensemble.given(ensemble.random.typical(side))[1] for side in (-1, 1)]
    for clock in clocks(without_records(ensemble.system)) if ensemble.random.names else ():
        low, high = (np.append(clock.dates(args), clock.interval(args)) for args in sides)
        if not np.array_equal(low, high, equal_nan=True):
            raise BadInput(
                "A random parameter sets the dates of an impulse. For random waits, add a state "
                "with rate 1, and an impulse that resets it when it reaches that parameter."
            )
