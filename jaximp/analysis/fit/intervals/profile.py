"""Profile-likelihood intervals: how far one unknown can go, with the others fitted anew.

At each end the likelihood root, which is the square root of the rise in the misfit, equals its
quantile. A trial's `height` is their ratio, and the secant method with a bracket finds where it is
1. SciPy's `brentq` will not do: there is no bracket at first, an end may not exist, and each refit
must start from a neighbouring one.
"""

from typing import NamedTuple

import numpy as np

from ....parallel.progress import track
from ..problem import FitProblem
from .refit import CLOSE, ProfileCentre, ProfilePoint, profile_point

# The most trials for one end: in all, and after the end has been bracketed.
_TRIALS = 200
_WITHIN_BRACKET = 16
# If those trials run out, the end is confirmed only if the bracket's width is within this fraction
# of its distance from the best fit.
_NARROW = 0.01
# There is no end if a trial this many times as far as the first falls short.
_FURTHEST = 1e6
# A trial goes at most this many times as far as the last that fell short.
_STRIDE = 3
# Towards zero, a trial keeps at least `_SHRINK` of the last value, until that is within
# `_NEXT_TO_ZERO` of zero, relative to the smaller of the unit and the estimate.
_SHRINK = 0.1
_NEXT_TO_ZERO = 1e-3
# While the profile is flat, a step is at most `_SMALL_STEP` times the unknown's size, which counts
# as at least `_LEAST_SIZE` units. Beyond `_UNLIMITED_FROM` units there is no such limit.
_SMALL_STEP = 0.2
_LEAST_SIZE = 0.05
_UNLIMITED_FROM = 100
# An interval that reaches this many times as far one way as the other is taken to end at a
# discontinuity of the profile.
_LOPSIDED = 4


class End(NamedTuple):
    """One end of an interval, and whether both its search and its last refit converged. `nearest`
    holds the unknowns in the refit that came nearest to it."""

    value: float
    confirmed: bool
    nearest: np.ndarray


def profile_intervals(
    problem: FitProblem, centre: ProfileCentre, which: list[int]
) -> tuple[dict[int, list[End]], ProfileCentre]:
    """The lower and the upper end for each of these unknowns, and the centre with the second starts
    that they showed to be needed."""

    def intervals(centre: ProfileCentre, indices: list[int]) -> dict[int, list[End]]:
        both = lambda i: [_interval_end(problem, centre, i, way) for way in (-1, 1)]
        return {i: both(i) for i in track(indices, "Profiles")}

    found = intervals(centre, which)
    ends = {i: np.array([end.value for end in both]) for i, both in found.items()}
    values = {i: _second_start(problem, centre, i, ends[i]) for i in which}
    second_starts = {i: value for i, value in values.items() if value is not None}
    centre = centre._replace(second_starts=second_starts)
    # An unknown is held in its own profile, so only the second starts of others matter there.
    if affected := [i for i in which if second_starts.keys() - {i}]:
        found |= intervals(centre, affected)
    return found, centre


def _second_start(
    problem: FitProblem, centre: ProfileCentre, index: int, ends: np.ndarray
) -> float | None:
    """Another value from which to refit this unknown in the profiles of the others, or None.

    An unknown needs one if it may get stuck: towards an open end, where it has too little effect to
    be drawn back, or against a discontinuity, which makes its interval lopsided.
    """
    is_set = (problem.unknowns.low[index] < ends) & (ends < problem.unknowns.high[index])
    if is_set.sum() == 1:
        return ends[is_set].item()
    best = centre.estimate.values[index]
    short, long = sorted(ends - best, key=abs)
    return best + 0.8 * long if is_set.all() and abs(long) > _LOPSIDED * abs(short) else None


def _interval_end(problem: FitProblem, centre: ProfileCentre, index: int, way: int) -> End:
    """The lower or upper end of an unknown's interval. If the data do not limit the unknown, it
    is the unknown's bound."""
    unknowns, best = problem.unknowns, centre.estimate.values
    origin, unit = best[index], unknowns.unit[index]
    bound = (unknowns.high if way > 0 else unknowns.low)[index]
    first, slopes = _first_move(centre, index, unit)
    # These are the latest trials inside the interval, outside it, and of all.
    inside = last = ProfilePoint(origin, 0.0, best)
    outside, bracketed, value = None, 0, origin + way * first
    for _ in range(_TRIALS):
        if centre.is_idle(index) and outside is None and inside.height < CLOSE:
            value = _small_step(value, inside.value, unit)
        value = _short_of_zero(value, inside.value, _NEXT_TO_ZERO * min(unit, abs(origin)))
        value = np.clip(value, unknowns.low[index], unknowns.high[index])
        trial = profile_point(problem, centre, inside, slopes, index, value)
        end, reach = _secant(last, trial), abs(value - origin)
        last = trial
        if abs(trial.height - 1) < CLOSE and abs(end - value) < CLOSE * reach:
            end = float(np.clip(end, unknowns.low[index], unknowns.high[index]))
            return End(end, trial.sure, trial.values)
        if trial.height > 1 and bracketed == _WITHIN_BRACKET:
            return End(
                value, trial.sure and abs(value - inside.value) < _NARROW * reach, inside.values
            )
        if trial.height > 1:
            outside = trial
        elif value == bound or (outside is None and reach > _FURTHEST * first):
            return End(bound, True, trial.values)
        else:
            inside, slopes = trial, (trial.values - inside.values) / (value - inside.value)
        if outside is None or outside.value == inside.value:
            outside, bracketed, value = None, 0, _beyond(origin, value, end)
        elif (bracketed := bracketed + 1) < _WITHIN_BRACKET:
            value = _between(inside, outside, end)
        else:
            # That trial may only have started badly, so it is made again from close by.
            value, bracketed = outside.value, _WITHIN_BRACKET
    return End(bound if outside is None else outside.value, False, inside.values)


def _first_move(centre: ProfileCentre, index: int, unit: float) -> tuple[float, np.ndarray]:
    """How far the first trial goes, and the change in each unknown for each unit of this one."""
    row = centre.covariance[index]
    if centre.is_idle(index):
        return max(unit, abs(centre.estimate.values[index])), np.eye(len(row))[index]
    return centre.quantiles[index] * np.sqrt(row[index]), row / row[index]


def _small_step(value: float, last: float, unit: float) -> float:
    """The trial, limited to a small step from `last`. An unknown with no effect here may have one
    only in a narrow range, as a threshold does."""
    size = max(abs(last), _LEAST_SIZE * unit)
    step = _SMALL_STEP * size if size < _UNLIMITED_FROM * unit else np.inf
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


def _between(inside: ProfilePoint, outside: ProfilePoint, proposed: float) -> float:
    """The next trial inside a bracket. The height is nearly linear but may be discontinuous, so
    if it is large beyond the end, the trial goes at least 0.4 of the way across."""
    width = outside.value - inside.value
    share = (proposed - inside.value) / width
    if not 0 < share < 1:
        share = 0.5
    return inside.value + width * (share if outside.height < 2 else max(share, 0.4))
