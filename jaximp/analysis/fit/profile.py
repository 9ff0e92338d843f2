"""Profile-likelihood intervals: how far one unknown can go, with the others fitted anew.

Each end is a root of the profile less its quantile, found by the secant method with a bracket.
SciPy's `brentq` will not do: there is no bracket at first, an end may not exist, and each refit
must start from a neighbouring one.
"""

from typing import NamedTuple

import numpy as np

from ...parallel.progress import track
from .problem import FitProblem
from .refit import CLOSE, ProfileCentre, ProfilePoint, profile_point

# The most trials for one end: in all, and after the end has been bracketed.
_TRIALS = 200
_WITHIN_BRACKET = 16
# A bracket has found an end once its width is this fraction of its distance from the best fit.
_NARROW = 0.01
# There is no end if a trial this many times as far as the first falls short.
_FURTHEST = 1e6
# A trial goes at most this many times as far as the last that fell short.
_STRIDE = 3
# Towards zero, a trial keeps at least `_SHRINK` of the last value, until that is within
# `_NEXT_TO_ZERO` of zero, relative to the smaller of the unit and the estimate.
_SHRINK = 0.1
_NEXT_TO_ZERO = 1e-3
# While an unknown has no effect, a trial changes it by at most this fraction of its size. The size
# counts as at least the first number of units, and beyond the second there is no limit.
_SMALL_STEP = 0.2
_SMALL_STEPS_WITHIN = 0.05, 100
# An interval that reaches this many times as far one way as the other is taken to end at a jump.
_LOPSIDED = 4


class End(NamedTuple):
    """One end of an interval, and whether the search for it could finish."""

    value: float
    confirmed: bool


def profile_intervals(
    problem: FitProblem, centre: ProfileCentre, which: list[int]
) -> dict[int, list[End]]:
    """The lower and the upper end for each of these unknowns."""

    def intervals(centre: ProfileCentre, indices: list[int]) -> dict[int, list[End]]:
        both = lambda i: [_interval_end(problem, centre, i, way) for way in (-1, 1)]
        return {i: both(i) for i in track(indices, "Profiles")}

    found = intervals(centre, which)
    ends = {i: np.array([end.value for end in both]) for i, both in found.items()}
    values = {i: _second_start(problem, centre, i, ends[i]) for i in which}
    second_starts = {i: value for i, value in values.items() if value is not None}
    # An unknown is held in its own profile, so only the second starts of others matter there.
    if affected := [i for i in which if second_starts.keys() - {i}]:
        found |= intervals(centre._replace(second_starts=second_starts), affected)
    return found


def _second_start(
    problem: FitProblem, centre: ProfileCentre, index: int, ends: np.ndarray
) -> float | None:
    """Another value from which to refit this unknown in the profiles of the others, or None.

    An unknown needs one if it may get stuck: towards an open end, where it has too little effect to
    be drawn back, or against a jump, which makes its interval lopsided.
    """
    is_set = (problem.unknowns.low[index] < ends) & (ends < problem.unknowns.high[index])
    if is_set.sum() == 1:
        return ends[is_set].item()
    best = centre.estimate.values[index]
    short, long = sorted(ends - best, key=abs)
    return best + 0.8 * long if is_set.all() and abs(long) > _LOPSIDED * abs(short) else None


def _interval_end(problem: FitProblem, centre: ProfileCentre, index: int, way: int) -> End:
    """The lower or upper end of an unknown's interval. If the data set none, it is the unknown's
    bound."""
    unknowns, best = problem.unknowns, centre.estimate.values
    origin, unit = best[index], unknowns.unit[index]
    bound = (unknowns.high if way > 0 else unknowns.low)[index]
    first, drift = _first_move(centre, index, unit)
    # The latest trial inside the interval is `near`, outside it `far`, and of all `last`.
    near = last = ProfilePoint(origin, 0.0, best)
    far, bracketed, value = None, 0, origin + way * first
    for _ in range(_TRIALS):
        if centre.is_idle(index) and far is None and near.height < CLOSE:
            value = _small_step(value, near.value, unit)
        value = _short_of_zero(value, near.value, _NEXT_TO_ZERO * min(unit, abs(origin)))
        value = np.clip(value, unknowns.low[index], unknowns.high[index])
        trial = profile_point(problem, centre, near, drift, index, value)
        end, reach = _secant(last, trial), abs(value - origin)
        last = trial
        if abs(trial.height - 1) < CLOSE and abs(end - value) < CLOSE * reach:
            return End(float(np.clip(end, unknowns.low[index], unknowns.high[index])), trial.sure)
        if trial.height > 1 and bracketed == _WITHIN_BRACKET:
            return End(value, trial.sure and abs(value - near.value) < _NARROW * reach)
        if trial.height > 1:
            far = trial
        elif value == bound or (far is None and reach > _FURTHEST * first):
            return End(bound, True)
        else:
            near, drift = trial, (trial.values - near.values) / (value - near.value)
        if far is None or far.value == near.value:
            far, bracketed, value = None, 0, _beyond(origin, value, end)
        elif (bracketed := bracketed + 1) < _WITHIN_BRACKET:
            value = _between(near, far, end)
        else:
            # The far trial may only have started badly, so it is made again from close by.
            value, bracketed = far.value, _WITHIN_BRACKET
    return End(bound if far is None else far.value, False)


def _first_move(centre: ProfileCentre, index: int, unit: float) -> tuple[float, np.ndarray]:
    """How far the first trial goes, and the change in each unknown for each unit of this one."""
    row = centre.covariance[index]
    if centre.is_idle(index):
        return max(unit, abs(centre.estimate.values[index])), np.eye(len(row))[index]
    return centre.quantiles[index] * np.sqrt(row[index]), row / row[index]


def _small_step(value: float, last: float, unit: float) -> float:
    """The trial, limited to a small step from `last`. An unknown with no effect here may have one
    only in a narrow range, as a threshold does."""
    least, most = (unit * each for each in _SMALL_STEPS_WITHIN)
    step = _SMALL_STEP * max(abs(last), least) if abs(last) < most else np.inf
    return float(np.clip(value, last - step, last + step))


def _short_of_zero(value: float, last: float, least: float) -> float:
    """The trial, kept from leaping over zero. Beyond zero the fit may be good again, as it is for a
    carrying capacity, and the end in between would be missed."""
    is_leap = abs(last) > least > 0 and value / last < _SHRINK
    return _SHRINK * last if is_leap else value


def _secant(one: ProfilePoint, other: ProfilePoint) -> float:
    """Where the line through the two reaches the height 1."""
    if one.height == other.height:
        return np.nan
    slope = (other.value - one.value) / (other.height - one.height)
    return other.value + slope * (1 - other.height)


def _beyond(origin: float, last: float, proposed: float) -> float:
    factor = (proposed - origin) / (last - origin)
    return origin + (last - origin) * (factor if 1 < factor < _STRIDE else _STRIDE)


def _between(near: ProfilePoint, far: ProfilePoint, proposed: float) -> float:
    """The next trial inside a bracket. The height is nearly linear but may jump, so if the far
    height is large the trial goes at least 0.4 of the way across."""
    width = far.value - near.value
    share = (proposed - near.value) / width
    if not 0 < share < 1:
        share = 0.5
    return near.value + width * (share if far.height < 2 else max(share, 0.4))
