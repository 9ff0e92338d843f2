"""The likelihood of a fit's records, for a whole batch of values of its unknowns."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ...core import status
from ...core.records.driven import with_inputs
from ...core.records.ends import JUST, RecordsEnd, end_of_records
from ...core.records.inputs import padded
from ...errors import BadInput
from ...parallel.grouping import morton_order
from ...parallel.rows import RowProgram
from ..fit.problem import DATES, WAIT_FACTOR, FitProblem, Records
from ..kalman.moments import Coordinates
from .paths import (
    LENGTH,
    Progress,
    Seen,
    Shared,
    Stretch,
    Trial,
    blank_progress,
    drawn_state,
    through_stretch,
)

# A row counts as this large, so that a call's buffer holds only a few blocks.
_ROW_BYTES = 2**14
# A path may make so many jumps besides those of its records. Once a good fit is known, it may make
# `_JUMP_FACTOR` times those of the fit, and a few more.
MOST_JUMPS = 20_000
_JUMP_FACTOR, _SPARE_JUMPS = 4, 50


class Scale(NamedTuple):
    """An unknown of the errors: the standard deviation or the size of the `column` at this
    index."""

    name: str
    column: int


class Timeline(NamedTuple):
    """The times at which a path is looked at, in order, as in `Stretch`. `sources` are the places
    of the rows before they were sorted."""

    times: np.ndarray
    values: np.ndarray
    deviations: np.ndarray
    sources: np.ndarray


def scales_of(problem: FitProblem) -> tuple[Scale, ...]:
    found = [
        Scale(f"{'size' if model.is_count else 'noise'}_{column}", i)
        for i, (column, model) in enumerate(zip(problem.columns, problem.errors))
        if model.kind == "negative-binomial" or not model.has_known_scale
    ]
    if problem.counts[-1]:
        found.append(Scale(f"noise_{DATES.replace(' ', '_')}", len(problem.columns)))
    for name in {each.name for each in found} & {*problem.model.args, *problem.model.states}:
        raise BadInput(f"{name} names the errors of a column in a fit. Rename the model's {name}.")
    return tuple(found)


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """A function of rows of values: the `problem`'s unknowns, and then the `scales` of its errors.
    It has the filter's `coordinates` if there is process noise."""

    problem: FitProblem
    coordinates: Coordinates | None = None
    most_jumps: int = MOST_JUMPS

    @functools.cached_property
    def scales(self) -> tuple[Scale, ...]:
        return scales_of(self.problem)

    @property
    def names(self) -> tuple[str, ...]:
        return *self.problem.unknowns.names, *(each.name for each in self.scales)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The log-likelihood of each row, with all constants; minus infinity if its path fails."""
        order = morton_order([values])
        order = np.arange(len(values)) if order is None else order
        total = np.empty(len(values))
        total[order] = sum(self._of_series(values[order], i) for i in range(len(self._timelines)))
        return np.where(np.isfinite(total), total - self._log_jacobian, -np.inf)

    def near(self, values: np.ndarray) -> "Likelihood":
        """The likelihood that gives up on paths with far more jumps than that of these values. A
        whole block of rows would wait for such a path."""
        most = _JUMP_FACTOR * self.jumps(values[None])[0] + _SPARE_JUMPS
        return dataclasses.replace(self, most_jumps=int(most))

    def jumps(self, values: np.ndarray) -> np.ndarray:
        """For each row, the most jumps in any series."""
        lines = enumerate(self._timelines)
        return np.max([self._followed(values, i, line)[0].jumps for i, line in lines], axis=0)

    def end(self, series: int) -> RecordsEnd:
        records = self.problem.series[series]
        return end_of_records(np.append(records.times, records.dates), records.inputs)

    def seen(self, values: np.ndarray, series: int, times: np.ndarray | None = None) -> Seen:
        """For each row, what is seen at these times, or else at those of the observations."""
        records = self.problem.series[series]
        line = self._timeline(records, () if times is None else times)
        stretches = [seen for _, seen in self._stretches(values, series, line)]
        whole = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *stretches)
        if times is not None:
            places = np.argsort(line.sources)[-len(times) :]
            return jax.tree.map(lambda x: x[:, places], whole)
        return whole

    def timeline(self, series: int) -> Timeline:
        """The times at which `seen` looks by default."""
        return self._timeline(self.problem.series[series])

    def end_states(self, values: np.ndarray, series: int, random: Any) -> np.ndarray:
        """For each row, the state at the end of the records, or NaN if its path fails. With process
        noise it is a draw by `random`, or without that the filter's mean."""
        t0 = self.end(series).t0
        path, trial = self._followed(
            values, series, self._timeline(self.problem.series[series], [t0])
        )
        y = path.y
        if self.coordinates:
            mean, covariance = self.coordinates.unpacked(np.nan_to_num(y))
            variances, axes = np.linalg.eigh(covariance)
            scores = random.standard_normal(mean.shape) if random else np.zeros(mean.shape)
            z = mean + np.einsum("rij,rj->ri", axes, np.sqrt(np.maximum(variances, 0)) * scores)
            y = RowProgram(drawn_state, _ROW_BYTES, False)(self._shared[series], (trial, path, z))
        return np.where((path.code == status.OK)[:, None], y, np.nan)

    @functools.cached_property
    def _log_jacobian(self) -> float:
        """With log errors, the density of the values is that of their logarithms over the
        values."""
        logarithms = np.array([each.kind == "log" for each in self.problem.errors], bool)
        return sum(np.nansum(np.log(each.values[:, logarithms])) for each in self.problem.series)

    def _timeline(self, records: Records, more: Any = ()) -> Timeline:
        """The observations, and then some `more` times. A column that was taken before any jump has
        times of its own, which are a little earlier."""
        errors = self.problem.errors
        early = np.array([bool(each.before) for each in errors], bool)
        logarithms = np.array([each.kind == "log" for each in errors], bool)
        scaled = np.where(
            logarithms, np.log(np.where(logarithms, records.values, 1)), records.values
        )
        values = np.vstack([np.where(early, scaled, np.nan), np.where(early, np.nan, scaled)])
        times = np.append(
            np.where(records.times > 0, records.times * (1 - JUST), -1), records.times
        )
        kept = np.isfinite(values).any(axis=1)
        blank = np.full((len(more), len(errors)), np.nan)
        times, values = np.append(times[kept], more), np.vstack([values[kept], blank])
        deviations = np.vstack([np.tile(records.deviations, (2, 1))[kept], blank])
        order = np.argsort(times, kind="stable")
        return Timeline(times[order], values[order], deviations[order], order)

    @functools.cached_property
    def _timelines(self) -> list[Timeline]:
        """A path goes on after the last date, in case its impulse is late."""
        return [self._timeline(x, WAIT_FACTOR * x.dates[-1:]) for x in self.problem.series]

    @functools.cached_property
    def _shared(self) -> list[Shared]:
        series, model = self.problem.series, self.problem.model
        model = model._replace(settings=dataclasses.replace(model.settings, in_blocks=True))
        rows = max((len(x.times) for each in series for x in each.inputs.values() if x), default=0)
        most_dates = max(len(each.dates) for each in series)
        kinds = tuple(each.kind for each in self.problem.errors)
        # All series have tables of one length, so that they share a program.
        return [
            Shared(
                model._replace(system=with_inputs(model.system, padded(each.inputs, rows=rows))),
                kinds,
                np.append(each.dates, np.full(most_dates + 1 - len(each.dates), np.nan)),  # pyright: ignore[reportArgumentType]
                self.coordinates,
                np.int32(self.most_jumps + rows),  # pyright: ignore[reportArgumentType]
            )
            for each in series
        ]

    def _trial(self, values: np.ndarray, series: int) -> Trial:
        problem = self.problem
        starts = np.tile(problem.series[series].y, (len(values), 1))
        starts[:, list(problem.starts)] = values[:, problem.places[series, : len(problem.starts)]]
        return Trial(values[:, : problem.model.varied.size], starts, self._scales(values)[:, :-1])

    def _scales(self, values: np.ndarray) -> np.ndarray:
        """For each column, and last for the dates."""
        found = np.ones((len(values), len(self.problem.counts)))
        found[:, [each.column for each in self.scales]] = values[
            :, len(self.problem.unknowns.names) :
        ]
        return found

    def _stretches(
        self, values: np.ndarray, series: int, line: Timeline
    ) -> Iterator[tuple[Progress, Seen]]:
        shared, trial = self._shared[series], self._trial(values, series)
        path = blank_progress(shared, len(values))
        program = RowProgram(through_stretch, _ROW_BYTES, True, is_grouped=True)
        for first in range(0, len(line.times), LENGTH):
            parts = [x[first : first + LENGTH] for x in line[:3]]
            count = len(parts[0])
            times, values_seen, deviations = (np.resize(x, (LENGTH, *x.shape[1:])) for x in parts)
            stretch = Stretch(times, values_seen, deviations, np.int32(count), np.bool_(first == 0))
            path, seen = program((shared, stretch), (trial, path))
            yield path, jax.tree.map(lambda x, count=count: x[:, :count], seen)

    def _followed(self, values: np.ndarray, series: int, line: Timeline) -> tuple[Progress, Trial]:
        path = blank_progress(self._shared[series], len(values))
        for path, _ in self._stretches(values, series, line):  # noqa: B007
            pass
        return path, self._trial(values, series)

    def _of_series(self, values: np.ndarray, series: int) -> np.ndarray:
        records, line = self.problem.series[series], self._timelines[series]
        path, dates = self._followed(values, series, line)[0], len(records.dates)
        # A path may fail once it has been observed for the last time.
        is_whole = (path.code == status.OK) | (path.t > records.times.max(initial=0) * (1 + JUST))
        noise = self._scales(values)[:, -1]
        of_dates = -(path.date_squares / noise**2 + dates * np.log(2 * np.pi * noise**2)) / 2
        return np.where(is_whole & (path.jumps >= dates), path.log_likelihood + of_dates, -np.inf)
