"""Profile-likelihood intervals: how far one unknown can go, with the others fitted anew."""

from typing import NamedTuple

import numpy as np

from ...parallel.progress import track
from .descent import Effort, Estimate, descend
from .misfit import Terms
from .problem import Problem

# The most trials in all, and once one has gone too far.
_TRIALS = 200
_WITHIN_BRACKET = 16
# There is no end if a trial this many times as far as the first falls short.
_FURTHEST = 1e6
# An end is found once the root of the rise in the misfit is this near its goal, for its size.
_CLOSE = 2e-3
# A trial goes at most this many times as far as the last that fell short.
_STRIDE = 3
# On the way to zero it keeps this part of the last value, down to this part of the unit.
_SHRINK = 0.1
_NEXT_TO_ZERO = 1e-3
# Where an unknown has no effect, a trial changes it by this part, within these many units.
_CREEP = 0.2
_CREEPS_WITHIN = 0.05, 100
_REFIT = Effort(1e-6, 15, 1e-4)
# A refit that moves an unknown by this part of its size goes on, up to this many times.
_FAR = 0.3
_RESTARTS = 30
# The ratio of an interval's two arms that shows it to end at a jump.
_LOPSIDED = 4
# A trial that lowers the misfit by this much has found a better fit.
_BETTER = 0.01


class BetterFit(Exception):
    """A profile has come upon these `values`, which fit better than its centre."""

    def __init__(self, values: np.ndarray):
        self.values = values


class Centre(NamedTuple):
    """The best fit, and its `covariance`. Each unknown has one of the `quantiles`, and its interval
    ends where the misfit has risen by the square of that. `floor` is the least misfit under the
    profile's own `terms`. `detours` has, for some unknowns, a value from which refits also start.
    """

    estimate: Estimate
    covariance: np.ndarray
    terms: Terms
    quantiles: np.ndarray
    floor: float
    detours: dict[int, float]


class _Trial(NamedTuple):
    """A `value` of the unknown, the root of the rise there over its goal, and that fit."""

    value: float
    height: float
    values: np.ndarray


def profile_intervals(problem: Problem, centre: Centre, which: list[int]) -> np.ndarray:
    """A row for each of these unknowns."""

    def intervals(centre: Centre) -> np.ndarray:
        both = lambda i: [_interval_end(problem, centre, i, way) for way in (-1, 1)]
        return np.array([both(i) for i in track(which, "Profiles")]).reshape(-1, 2)

    found = intervals(centre)
    values = {i: _second_start(problem, centre, i, ends) for i, ends in zip(which, found)}
    detours = {i: value for i, value in values.items() if value is not None}
    return intervals(centre._replace(detours=detours)) if detours else found


def _second_start(problem: Problem, centre: Centre, index: int, ends: np.ndarray) -> float | None:
    """For an unknown that may stick in the others' profiles: at an open end, where it has too
    little effect to be drawn back, or against a jump, which makes its interval lopsided."""
    is_set = (problem.unknowns.low[index] < ends) & (ends < problem.unknowns.high[index])
    if is_set.sum() == 1:
        return ends[is_set].item()
    best = centre.estimate.values[index]
    short, long = sorted(ends - best, key=abs)
    return best + 0.8 * long if is_set.all() and abs(long) > _LOPSIDED * abs(short) else None


def _interval_end(problem: Problem, centre: Centre, index: int, way: int) -> float:
    """That of one unknown, below or above. It is its bound, or infinite, if the data set none."""
    unknowns, best = problem.unknowns, centre.estimate.values
    origin, unit = best[index], unknowns.unit[index]
    bound = (unknowns.high if way > 0 else unknowns.low)[index]
    is_idle = centre.covariance[index, index] == 0
    first, drift = _first_move(centre, index, unit)
    # The trials that fall short and that go too far, and the latest.
    near = last = _Trial(origin, 0.0, best)
    far, bracketed, value = None, 0, origin + way * first
    for _ in range(_TRIALS):
        if is_idle and far is None and near.height < _CLOSE:
            value = _creeping(value, near.value, unit)
        value = _short_of_zero(value, near.value, _NEXT_TO_ZERO * min(unit, abs(origin)))
        value = np.clip(value, unknowns.low[index], unknowns.high[index])
        trial = _trial_from(problem, centre, near, drift, index, value)
        end, reach = _secant(last, trial), abs(value - origin)
        last = trial
        if abs(trial.height - 1) < _CLOSE and abs(end - value) < _CLOSE * reach:
            return float(np.clip(end, unknowns.low[index], unknowns.high[index]))
        if trial.height > 1:
            far = trial
        elif value == bound or (far is None and reach > _FURTHEST * first):
            return bound
        else:
            near, drift = trial, (trial.values - near.values) / (value - near.value)
        if far is None:
            value = _beyond(origin, value, end)
        elif (bracketed := bracketed + 1) < _WITHIN_BRACKET:
            value = _between(near, far, end)
        else:
            break
    return bound if far is None else far.value


def _first_move(centre: Centre, index: int, unit: float) -> tuple[float, np.ndarray]:
    """How far the first trial goes, and how the others follow. An unknown that has no effect at
    the best fit may have one further off."""
    row = centre.covariance[index]
    if row[index] > 0:
        return centre.quantiles[index] * np.sqrt(row[index]), row / row[index]
    return max(unit, abs(centre.estimate.values[index])), np.eye(len(row))[index]


def _creeping(value: float, last: float, unit: float) -> float:
    """Its effect may be confined to a narrow range, as that of a threshold is."""
    least, most = (unit * each for each in _CREEPS_WITHIN)
    step = _CREEP * max(abs(last), least) if abs(last) < most else np.inf
    return float(np.clip(value, last - step, last + step))


def _short_of_zero(value: float, last: float, least: float) -> float:
    """Beyond zero the fit may be good again, as for a capacity, so no trial leaps over it."""
    is_leap = abs(last) > least > 0 and value / last < _SHRINK
    return _SHRINK * last if is_leap else value


def _trial_from(
    problem: Problem, centre: Centre, near: _Trial, drift: np.ndarray, index: int, value: float
) -> _Trial:
    trial = _tried(problem, centre, _guess(problem, near, drift, index, value), index)
    if trial.height <= 1 + _CLOSE or not problem.model.system.impulses:
        return trial
    # The others may have drifted so far that a jump has passed an observation.
    again = _tried(problem, centre, _guess(problem, near, 0 * drift, index, value), index)
    return min(trial, again, key=lambda each: each.height)


def _guess(
    problem: Problem, near: _Trial, drift: np.ndarray, index: int, value: float
) -> np.ndarray:
    """The others follow in a straight line, but no further than half way to zero."""
    guess = near.values + drift * (value - near.value)
    guess = np.where(guess * near.values < near.values**2 / 2, near.values / 2, guess)
    guess[index] = value
    return np.clip(guess, problem.unknowns.low, problem.unknowns.high)


def _refitted(problem: Problem, centre: Centre, values: np.ndarray, index: int) -> Estimate:
    """A descent takes its units from its start, so one that has gone far begins again."""
    goal = centre.estimate.misfit.cost + (centre.quantiles[index] * (1 - _CLOSE)) ** 2
    found = descend(problem, values, centre.terms, _REFIT, held=index)
    for _ in range(_RESTARTS):
        moves = abs(found.values - values) / np.maximum(problem.unknowns.unit, abs(values))
        if found.misfit.cost < goal or moves.max() < _FAR:
            break
        values = found.values
        found = descend(problem, values, centre.terms, _REFIT, held=index)
    return found


def _tried(problem: Problem, centre: Centre, guess: np.ndarray, index: int) -> _Trial:
    places = np.arange(len(guess))
    others = [np.where(places == i, x, guess) for i, x in centre.detours.items() if i != index]
    fits = (_refitted(problem, centre, x, index) for x in (guess, *others))
    found = min(fits, key=lambda each: each.misfit.cost)
    if found.misfit.cost < centre.floor - _BETTER:
        raise BetterFit(found.values)
    rise = max(found.misfit.cost - centre.estimate.misfit.cost, 0)
    return _Trial(guess[index], np.sqrt(rise) / centre.quantiles[index], found.values)


def _secant(one: _Trial, other: _Trial) -> float:
    """Where the line through the two reaches the height 1."""
    if one.height == other.height:
        return np.nan
    slope = (other.value - one.value) / (other.height - one.height)
    return other.value + slope * (1 - other.height)


def _beyond(origin: float, last: float, proposed: float) -> float:
    factor = (proposed - origin) / (last - origin)
    return origin + (last - origin) * (factor if 1 < factor < _STRIDE else _STRIDE)


def _between(near: _Trial, far: _Trial, proposed: float) -> float:
    """The height is nearly a straight line, but may jump."""
    width = far.value - near.value
    share = (proposed - near.value) / width
    if not 0 < share < 1:
        share = 0.5
    return near.value + width * (share if far.height < 2 else max(share, 0.4))
