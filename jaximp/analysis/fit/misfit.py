"""The weighted residuals of a fit, and their Jacobian.

Where a jump moves past an observation, the plain sum of squares is discontinuous, and no gradient
draws the jump back. So the search treats the time of an observation as uncertain too, as an
errors-in-variables fit does. The observation may be matched with the far side of a nearby jump, at
the price of one more residual: the time between them over `time_error`. The misfit is then
continuous.
"""

from typing import NamedTuple

import numpy as np

from .likelihood import count_variance, price_of_size
from .predict import Prediction
from .problem import FitProblem, Records

# The residual of an observation that the path does not reach, in standard deviations.
_UNREACHED = 1e4
# Below these fractions of a column's least observation, or of a count of 1, a residual that needs a
# positive prediction is continued by its tangent, which draws a search back from a negative path.
# The search uses `_SEARCH_FLOOR`. The final fit uses `FLOOR`, and must lie above that.
_SEARCH_FLOOR = 1e-3
FLOOR = 1e-9
# A jump that is more than this many time errors after the last observation is not looked for.
_LATE = 10


class Pin(NamedTuple):
    """A jump that is held at this `time`. `series` and `jump` are indices."""

    series: int
    jump: int
    time: float


class Weighting(NamedTuple):
    """How residuals are formed from the data up to the time `horizon`.

    `noise` is the standard deviation of each column, and last that of the dates. `time_error` is
    the standard deviation of an observation's time; if it is 0, the misfit is the plain sum of
    squares. `pins` hold some jumps at given times, with the standard deviation `pin_time_error`.
    `floor` is where logarithms turn linear; see `FLOOR`. With `fisher`, the Jacobian J of counts is
    that for which J'J is Fisher's information, and is no longer the derivative of the residuals.
    """

    noise: np.ndarray
    horizon: float = np.inf
    time_error: float = 0.0
    pins: tuple[Pin, ...] = ()
    pin_time_error: float = 1.0
    floor: float = _SEARCH_FLOOR
    fisher: bool = False


class Misfit(NamedTuple):
    """The weighted residuals and their Jacobian.

    `column` is the index of each residual's column. The dates come after the data's columns, and
    all residuals that stand for no observation come after the dates. `crossings` are the jumps
    across which an observation was matched, each with that observation's time. `complete` is false
    if some residual could not be computed, as when the path ends early. `sizes` has the size of
    each column of negative binomial counts, and is infinite for the others.
    """

    residuals: np.ndarray
    jacobian: np.ndarray
    column: np.ndarray
    crossings: list[Pin]
    complete: bool
    sizes: list[float]

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


def _sizes(problem: FitProblem, values: np.ndarray, seen: np.ndarray, floor: float) -> list[float]:
    """Each size is the most likely for these predictions, so the misfit is the likelihood with the
    sizes profiled out. At that maximum they add nothing to its gradient."""
    return [each.size(values[:, i], seen[:, i, 0], floor) for i, each in enumerate(problem.errors)]


def errors(
    problem: FitProblem,
    records: Records,
    seen: np.ndarray,
    weighting: Weighting,
    sizes: list[float],
) -> np.ndarray:
    """What is `seen` less what was observed, in standard deviations, each with its derivatives."""
    found = np.empty_like(seen)
    for i, (model, size) in enumerate(zip(problem.errors, sizes)):
        predicted = seen[:, i, 0]
        residual, slope = model.residuals(records.values[:, i], predicted, weighting.floor, size)
        if weighting.fisher and model.is_count:
            slope = count_variance(np.maximum(predicted, model.lowest(FLOOR)), size) ** -0.5
        found[:, i, 0], found[:, i, 1:] = residual, slope[:, None] * seen[:, i, 1:]
    return found / (records.deviations * weighting.noise[:-1])[..., None]


def _matched(
    problem: FitProblem,
    records: Records,
    found: Prediction,
    weighting: Weighting,
    sizes: list[float],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each time of observation: the prediction that it is matched with, the residual of the
    time error (its `price`), and the index of the jump across which it is matched, or -1."""

    def cost(seen: np.ndarray) -> np.ndarray:
        residuals = errors(problem, records, seen[..., :1], weighting, sizes)[..., 0]
        return np.sum(np.where(np.isnan(records.values), 0, residuals**2), axis=1)

    best = found.seen.copy()
    price, across = np.zeros((len(best), best.shape[-1])), np.full(len(best), -1)
    least = np.nan_to_num(cost(best), nan=np.inf)
    later = np.searchsorted(found.jump_times[:, 0], records.times, side="right")
    for jump, side in ((later - 1, found.before), (later, found.after)):
        exists = (jump >= 0) & (jump < len(side))
        jump = np.where(exists, jump, 0)
        wait = found.jump_times[jump] / weighting.time_error
        wait[:, 0] -= records.times / weighting.time_error
        total = cost(side[jump]) + wait[:, 0] ** 2
        # A jump whose time depends on no unknown cannot be drawn past the observation.
        better = exists & (total < least) & wait[:, 1:].any(axis=1)
        best[better], price[better], across[better] = side[jump][better], wait[better], jump[better]
        least = np.where(better, total, least)
    return best, price, across


def date_errors(records: Records, found: Prediction) -> np.ndarray:
    """Each impulse's time less its date, with derivatives; NaN for one that does not come."""
    times = np.full((len(records.dates), found.jump_times.shape[-1]), np.nan)
    times[: len(found.jump_times)] = found.jump_times[: len(times)]
    times[:, 0] -= records.dates
    return times


def _pinned(pins: list[Pin], found: Prediction, time_error: float) -> np.ndarray:
    rows = np.full((len(pins), found.jump_times.shape[-1]), np.nan)
    for row, pin in zip(rows, pins):
        if pin.jump < len(found.jump_times):
            row[:] = found.jump_times[pin.jump]
            row[0] -= pin.time
    return rows / time_error


class _Rows(NamedTuple):
    """Residuals, each followed by its derivatives in the `places` of its `series`."""

    numbers: np.ndarray
    series: np.ndarray | int
    column: np.ndarray | int


def _joined(series: list[Records]) -> Records:
    """All the observations as one series, so that their residuals are formed at once."""
    keys = "values", "deviations"
    return series[0]._replace(**{k: np.concatenate([getattr(x, k) for x in series]) for k in keys})


def misfit(problem: FitProblem, values: np.ndarray, weighting: Weighting) -> Misfit:
    dates, prices = len(problem.columns), len(problem.columns) + 1
    wait = max([_LATE * weighting.time_error, *(pin.time / _LATE for pin in weighting.pins)])
    series = [each.until(weighting.horizon) for each in problem.series]
    whole, predictions = _joined(series), problem.predict(values, series, wait)
    seen = [each.seen for each in predictions]
    sizes = _sizes(problem, whole.values, np.concatenate(seen), weighting.floor)
    # Every time has a price, even one of zero, since a descent needs a fixed number of residuals.
    price, parts, crossings = [np.zeros((len(x), x.shape[-1])) for x in seen], [], []
    for index, (records, found) in enumerate(zip(series, predictions)):
        if len(records.dates):
            parts.append(_Rows(date_errors(records, found) / weighting.noise[-1], index, dates))
        if weighting.time_error and found.jump_times[:, 1:].any():
            seen[index], price[index], across = _matched(problem, records, found, weighting, sizes)
            crossings += [Pin(index, int(x), t) for x, t in zip(across, records.times) if x >= 0]
        if pins := [pin for pin in weighting.pins if pin.series == index]:
            parts.append(_Rows(_pinned(pins, found, weighting.pin_time_error), index, prices))
    if crossings:
        sizes = _sizes(problem, whole.values, np.concatenate(seen), weighting.floor)
    times, columns = np.nonzero(np.isfinite(whole.values))
    weighted = errors(problem, whole, np.concatenate(seen), weighting, sizes)[times, columns]
    owners = np.repeat(np.arange(len(series)), list(map(len, seen)))
    if weighting.time_error:
        parts.append(_Rows(np.concatenate(price), owners, prices))
    rows, column = _stacked(problem, [_Rows(weighted, owners[times], columns), *parts], len(values))
    more = _further_rows(problem, values, whole, sizes)
    rows, column = np.vstack([rows, *more]), np.append(column, np.full(len(more), prices))
    lost = ~(np.abs(rows) < 1e150).all(axis=1)
    rows[lost] = np.eye(1, rows.shape[1]) * max(
        _UNREACHED, 10 * np.abs(rows[~lost, 0]).max(initial=0)
    )
    return Misfit(rows[:, 0], rows[:, 1:], column, crossings, not lost.any(), sizes)


def _stacked(problem: FitProblem, parts: list[_Rows], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, each with its derivatives in all `count` unknowns, and their columns."""
    each_row = lambda part, x: np.broadcast_to(x, len(part.numbers))
    series = np.concatenate([each_row(part, part.series) for part in parts])
    numbers = np.concatenate([part.numbers for part in parts])
    rows = np.zeros((len(numbers), 1 + count))
    rows[:, 0] = numbers[:, 0]
    np.put_along_axis(rows, 1 + problem.places[series], numbers[:, 1:], axis=1)
    return rows, np.concatenate([each_row(part, part.column) for part in parts])


def _further_rows(
    problem: FitProblem, values: np.ndarray, whole: Records, sizes: list[float]
) -> list[np.ndarray]:
    """The price of the size of each negative binomial, and last any penalty."""
    columns = zip(problem.errors, whole.values.T, sizes)
    prices = [
        price_of_size(counts, size) * np.eye(1, 1 + len(values))[0]
        for model, counts, size in columns
        if model.kind == "negative-binomial"
    ]
    return [*prices, problem.penalty(values)] if problem.penalty else prices
