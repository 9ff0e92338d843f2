"""The weighted residuals of a fit, and their Jacobian.

Where a jump moves past an observation, the plain sum of squares is discontinuous, and no gradient
draws the jump back. So the search treats the time of an observation as uncertain too, as an
errors-in-variables fit does. The observation may be matched with the far side of a nearby jump, at
the price of one more residual: the time between them over `time_error`. The misfit is then
continuous.
"""

from typing import NamedTuple

import numpy as np

from .predict import Prediction
from .problem import FitProblem, Records

# The residual of an observation that the path does not reach, in standard deviations.
_UNREACHED = 1e4
# Below these fractions of a column's least observation, the logarithm of a prediction is continued
# by its tangent, which draws a search back from a negative path. The search uses `_SEARCH_FLOOR`.
# The final fit uses `FLOOR`, and its predictions must lie above that.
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
    `floor` is where logarithms turn linear; see `FLOOR`.
    """

    noise: np.ndarray
    horizon: float = np.inf
    time_error: float = 0.0
    pins: tuple[Pin, ...] = ()
    pin_time_error: float = 1.0
    floor: float = _SEARCH_FLOOR


class Misfit(NamedTuple):
    """The weighted residuals and their Jacobian.

    `column` is the index of each residual's column. The dates come after the data's columns, and
    the residuals of time errors and pins come after the dates. `crossings` are the jumps across
    which an observation was matched, each with that observation's time. `complete` is false if some
    residual could not be computed, as when the path ends early.
    """

    residuals: np.ndarray
    jacobian: np.ndarray
    column: np.ndarray
    crossings: list[Pin]
    complete: bool

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


def errors(
    problem: FitProblem, values: np.ndarray, predicted: np.ndarray, floor: float = FLOOR
) -> np.ndarray:
    """Predicted less observed `values`, on the scale of the errors, each with its derivatives."""
    found = predicted.copy()
    if not problem.log:
        found[..., 0] -= values
        return found
    least = np.min(values, axis=0, initial=np.inf, where=np.isfinite(values))
    level = np.maximum(predicted[..., 0], floor * least)
    found /= level[..., None]
    found[..., 0] += np.log(level / values) - 1
    return found


def _matched(
    problem: FitProblem, records: Records, found: Prediction, weighting: Weighting
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each time of observation: the weighted errors, the residual of the time error (its
    `price`), and the index of the jump across which it is matched, or -1."""
    weighted = lambda x: (
        errors(problem, records.values, x, weighting.floor) / weighting.noise[:-1, None]
    )
    cost = lambda x: np.sum(np.where(np.isnan(records.values), 0, x[..., 0] ** 2), axis=1)
    best = weighted(found.seen)
    price, across = np.zeros((len(best), best.shape[-1])), np.full(len(best), -1)
    if not weighting.time_error or not len(found.jump_times):
        return best, price, across
    least = np.nan_to_num(cost(best), nan=np.inf)
    later = np.searchsorted(found.jump_times[:, 0], records.times, side="right")
    for jump, side in ((later - 1, found.before), (later, found.after)):
        exists = (jump >= 0) & (jump < len(side))
        jump = np.where(exists, jump, 0)
        wait = found.jump_times[jump] / weighting.time_error
        wait[:, 0] -= records.times / weighting.time_error
        other = weighted(side[jump])
        total = cost(other) + wait[:, 0] ** 2
        # A jump whose time depends on no unknown cannot be drawn past the observation.
        better = exists & (total < least) & wait[:, 1:].any(axis=1)
        best[better], price[better], across[better] = other[better], wait[better], jump[better]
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


def misfit(problem: FitProblem, values: np.ndarray, weighting: Weighting) -> Misfit:
    count = len(problem.columns)
    blocks, columns, crossings = [], [], []
    wait = max([_LATE * weighting.time_error, *(pin.time / _LATE for pin in weighting.pins)])
    for index, whole in enumerate(problem.series):
        records = whole.until(weighting.horizon)
        found = problem.predict(values, index, records, wait)
        weighted, price, across = _matched(problem, records, found, weighting)
        present = np.isfinite(records.values)
        pins = _pinned(
            [pin for pin in weighting.pins if pin.series == index], found, weighting.pin_time_error
        )
        prices = np.concatenate([price[: len(price) if weighting.time_error else 0], pins])
        rows = np.concatenate(
            [weighted[present], date_errors(records, found) / weighting.noise[-1], prices]
        )
        block = np.zeros((len(rows), 1 + len(values)))
        block[:, np.append(0, 1 + problem.places(index))] = rows
        blocks.append(block)
        columns += [
            np.nonzero(present)[1],
            np.repeat([count, count + 1], [len(records.dates), len(prices)]),
        ]
        crossings += [
            Pin(index, int(across[i]), records.times[i]) for i in np.flatnonzero(across >= 0)
        ]
    rows = np.concatenate(blocks)
    lost = ~(np.abs(rows) < 1e150).all(axis=1)
    rows[lost] = np.eye(1, rows.shape[1]) * max(
        _UNREACHED, 10 * np.abs(rows[~lost, 0]).max(initial=0)
    )
    return Misfit(rows[:, 0], rows[:, 1:], np.concatenate(columns), crossings, not lost.any())
