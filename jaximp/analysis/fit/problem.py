"""The data and the unknowns of a fit, and the model's prediction for given values of those."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...core.arguments import as_real
from ...core.compile.closures import Selection
from ...core.paths.series import Series
from ...core.system import Function
from ...errors import BadInput
from ...parallel.identity import digest
from ...ranges import Range
from ..problem import Problem
from .predict import ObservedModel, Prediction, compile_ahead, predict

# The name under which the dates of the impulses count as one more column.
DATES = "impulse dates"
# To find the dated impulses, a path is followed for up to this many times the last date.
_WAIT_FACTOR = 2.0


class Records(NamedTuple):
    """One series: at each of `times` a value for each column, or NaN; and the impulses' `dates`."""

    name: str
    times: np.ndarray
    values: np.ndarray
    dates: np.ndarray

    def until(self, horizon: float) -> "Records":
        kept = self.times <= horizon
        return Records(
            self.name, self.times[kept], self.values[kept], self.dates[self.dates <= horizon]
        )


class Unknowns(NamedTuple):
    """The fitted parameters, then each fitted start for each series."""

    names: tuple[str, ...]
    guess: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray


@dataclasses.dataclass(frozen=True)
class FitProblem:
    """`starts` are the indices of the states whose start is fitted."""

    model: ObservedModel
    y: np.ndarray
    starts: tuple[int, ...]
    columns: tuple[str, ...]
    series: tuple[Records, ...]
    unknowns: Unknowns
    log: bool

    def places(self, series: int) -> np.ndarray:
        """Which unknowns a series depends on: its own starts, then the parameters."""
        shared, own = self.model.varied.size, len(self.starts)
        return np.append(shared + own * series + np.arange(own), np.arange(shared)).astype(int)

    def predict(
        self, values: np.ndarray, series: int, records: Records, wait: float = 0
    ) -> Prediction:
        """The prediction for one series, with derivatives in the unknowns at `places(series)`. The
        path goes on for a `wait` after the last observation, in case a jump is just late."""
        own, n = len(self.starts), len(self.y)
        mine: Any = values[self.places(series)]
        y: Any = self.y.copy()
        y[list(self.starts)] = mine[:own]
        model = self.model._replace(args=self.model.varied.put(self.model.args, mine[own:]))
        last = records.times.max(initial=0)
        until = max(last + wait, _WAIT_FACTOR * records.dates.max(initial=0))
        found = predict(model, y, records.times, until, len(records.dates), wait)
        kept = [0, *(1 + i for i in self.starts), *range(1 + n, 1 + n + model.varied.size)]
        seen, times, before, after = (each[..., kept] for each in found[:4])
        return Prediction(seen, times, before, after, found.code)

    def count(self) -> np.ndarray:
        """The number of observations in each column, and last the number of dates."""
        seen = sum(np.isfinite(each.values).sum(axis=0) for each in self.series)
        return np.append(seen, sum(len(each.dates) for each in self.series)).astype(int)


def place(column: str, series: str, time: float) -> str:
    """An observation, as a message names it."""
    return f"{column} at time {time:.8g}" + (f" of series {series}" if series else "")


def _shared_observe(given: Problem, data: Sequence[Series]) -> dict[str, Function]:
    """The function of each observed quantity. Series that share its name must agree on it."""

    def program(function: Function) -> str:
        return digest(jax.make_jaxpr(lambda t, y: function(t, y, given.args))(as_real(0), given.y))

    observe = {}
    for series in data:
        for name, function in series.observe.items():
            first = observe.setdefault(name, function)
            if first is not function and program(first) != program(function):
                raise BadInput(
                    f"Two series observe {name!r} by different functions. Name the columns apart."
                )
    return observe


def pose(
    given: Problem,
    data: Sequence[Series],
    vary: Mapping[str, Range | None],
    states: tuple[str, ...],
    log: bool,
) -> FitProblem:
    system, y, args, settings = given
    observe = _shared_observe(given, data)
    is_seen = lambda name: any(np.isfinite(s.values.get(name, np.nan)).any() for s in data)
    columns = tuple(
        filter(is_seen, dict.fromkeys(name for series in data for name in series.values))
    )
    for name in set(columns) - set(observe) - set(states):
        raise BadInput(
            f"The data have {name!r}, which is neither a key of observe nor among the states "
            f"{', '.join(states)}."
        )
    quantities = tuple(observe[k] if k in observe else states.index(k) for k in columns)
    parameters = [name for name in vary if name not in states]
    settings = dataclasses.replace(settings, adjoint=None)
    model = ObservedModel(system, args, Selection.of_keys(args, parameters), quantities, settings)
    compile_ahead(model, y)
    series = tuple(_records(each, i, len(data), columns, log) for i, each in enumerate(data, 1))
    if any(len(each.dates) for each in series) and not system.impulses:
        raise BadInput("The data have dates of impulses, but the model has no impulse.")
    starts = tuple(states.index(name) for name in vary if name in states)
    unknowns = _unknowns(given, vary, states, [each.name for each in series])
    problem = FitProblem(model, np.asarray(y), starts, columns, series, unknowns, log)
    if problem.count().sum() <= len(unknowns.names):
        raise BadInput(
            f"There are {problem.count().sum()} observations for {len(unknowns.names)} unknowns, "
            "and a fit needs more. Vary fewer."
        )
    return problem


def _records(series: Series, number: int, count: int, columns: Sequence[str], log: bool) -> Records:
    name = series.name or (str(number) if count > 1 else "")
    times = np.asarray(series.times)
    values = np.full((len(times), len(columns)), np.nan)
    for i, column in enumerate(columns):
        values[:, i] = series.values.get(column, np.nan)
        for time in times[log & (values[:, i] <= 0)]:
            raise BadInput(
                f"{place(column, name, time)} is not positive, and so has no logarithm. Leave that "
                "value out, or use additive errors."
            )
    kept = np.isfinite(values).any(axis=1)
    return Records(name, times[kept], values[kept], np.asarray(series.impulses))


def _unknowns(
    given: Problem, vary: Mapping[str, Range | None], states: tuple[str, ...], series: Sequence[str]
) -> Unknowns:
    y, size, keeps_sign = given.y, given.size, given.populations

    def parameter(name: str) -> tuple:
        return name, given.args[name], *(vary[name] or (-np.inf, np.inf)), given.unit(name)

    def start(name: str, label: str) -> tuple:
        i = states.index(name)
        free = (0 if keeps_sign[i] and y[i] >= 0 else -np.inf, np.inf)
        title = f"{name}[{label}]" if len(series) > 1 else name
        return title, y[i], *(vary[name] or free), abs(y[i]) or size[i]

    rows = [parameter(name) for name in vary if name not in states]
    rows += [start(name, label) for label in series for name in vary if name in states]
    names, *numbers = zip(*rows)
    if len(set(names)) < len(names):
        raise BadInput("Two series have the same name. Rename one.")
    guess, low, high, unit = (np.array(each, float) for each in numbers)
    return Unknowns(names, np.clip(guess, low, high), low, high, np.minimum(unit, high - low))
