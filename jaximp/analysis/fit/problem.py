"""The data and the unknowns of a fit, and the model's prediction for given values of those."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.paths.walk import instant
from ...core.records.calendar import Calendar
from ...core.records.inputs import Inputs
from .likelihood import ErrorModel
from .predict import ObservedModel, Prediction, Request, predict

# The name under which the dates of the impulses count as one more column.
DATES = "impulse dates"
# To find the dated impulses, a path is followed for up to this many times the last date.
WAIT_FACTOR = 2.0


class Records(NamedTuple):
    """One series, from the start `y` and under its `inputs`.

    At each of `times` it has a value for each column, or NaN, and that value's known standard
    deviation, or 1. `dates` are those of the impulses.
    """

    name: str
    times: np.ndarray
    values: np.ndarray
    deviations: np.ndarray
    dates: np.ndarray
    y: np.ndarray
    inputs: Inputs
    calendar: Calendar

    def until(self, horizon: float) -> "Records":
        if horizon == np.inf:
            return self
        count, dates = np.searchsorted(self.times, horizon, "right"), self.dates
        early = {key: getattr(self, key)[:count] for key in ("times", "values", "deviations")}
        return self._replace(**early, dates=dates[dates <= horizon])

    def place(self, column: str, time: float) -> str:
        """An observation, as a message names it."""
        (when,) = self.calendar.written(time)
        text = f"on {when}" if self.calendar.is_dated else f"at time {when:.8g}"
        return f"{column} {text}" + (f" of series {self.name}" if self.name else "")


class Unknowns(NamedTuple):
    """The fitted parameters, then each fitted start for each series."""

    names: tuple[str, ...]
    guess: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray


@dataclasses.dataclass(frozen=True)
class FitProblem:
    """`starts` are the indices of the states whose start is fitted. A `penalty` gives one more
    residual and its derivatives, from the values of the unknowns."""

    model: ObservedModel
    starts: tuple[int, ...]
    columns: tuple[str, ...]
    errors: tuple[ErrorModel, ...]
    series: tuple[Records, ...]
    unknowns: Unknowns
    penalty: Callable[[np.ndarray], np.ndarray] | None = None

    @functools.cached_property
    def places(self) -> np.ndarray:
        """For each series, the unknowns that it depends on: its own starts, then the parameters."""
        shared, own, count = self.model.varied.size, len(self.starts), len(self.series)
        starts = shared + np.arange(count * own).reshape(count, own)
        return np.hstack([starts, np.tile(np.arange(shared), (count, 1))]).astype(int)

    def predict(
        self, values: np.ndarray, series: Sequence[Records] | None = None, wait: float = 0
    ) -> list[Prediction]:
        """The prediction for each series, or for these parts of them, with derivatives in the
        unknowns at its `places`. A path goes on for a `wait` after its last observation, in case a
        jump is just late."""
        series = self.series if series is None else series
        shared: Any = values[: self.model.varied.size]
        model = self.model._replace(args=self.model.varied.put(self.model.args, shared))
        requests = [self._request(values, each, wait) for each in series]
        n = len(self.model.states)
        kept = np.array([0, *(1 + i for i in self.starts), *range(1 + n, 1 + n + len(shared))])
        found = (Prediction(*(x[..., kept] for x in each)) for each in predict(model, requests))
        return list(map(self._as_observed, found, series))

    def _request(self, values: np.ndarray, records: Records, wait: float) -> Request:
        y = records.y.copy()
        y[list(self.starts)] = values[self.places[self.index(records.name), : len(self.starts)]]
        enough = records.times[-1] + wait if len(records.times) else 0
        until = max(enough, wait, WAIT_FACTOR * records.dates[-1] if len(records.dates) else 0)
        return Request(y, records.inputs, records.times, until, len(records.dates), enough)

    def _as_observed(self, found: Prediction, records: Records) -> Prediction:
        """The prediction, with the values before a jump in the columns that were taken then."""
        early = np.flatnonzero([bool(each.before) for each in self.errors])
        if len(early):
            rows, jumps = on_jumps(records.times, found)
            found.seen[np.ix_(rows, early)] = found.before[np.ix_(jumps, early)]
        return found

    def index(self, series: str) -> int:
        return self._indices[series]

    @functools.cached_property
    def _indices(self) -> dict[str, int]:
        return {each.name: i for i, each in enumerate(self.series)}

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The number of observations in each column, and last the number of dates."""
        seen = sum(np.isfinite(each.values).sum(axis=0) for each in self.series)
        return np.append(seen, sum(len(each.dates) for each in self.series)).astype(int)

    @property
    def has_known_scale(self) -> np.ndarray:
        """For each column, and last for the dates, whether its variance is not estimated."""
        return np.array([*(each.has_known_scale for each in self.errors), False])


def on_jumps(times: np.ndarray, found: Prediction) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the `times` at which the path jumps, and of the first jump at each."""
    dates = np.append(found.jump_times[:, 0], np.inf)
    jumps = np.searchsorted(dates, times - instant(times))  # pyright: ignore[reportArgumentType]
    rows = np.flatnonzero(dates[jumps] <= times + instant(times))  # pyright: ignore[reportArgumentType]
    return rows, jumps[rows]
