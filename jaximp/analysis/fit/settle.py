"""From near a best fit to the least plain misfit, with a variance for each column.

The variances come from iteratively reweighted least squares. The time error of `misfit` is taken to
zero in stages, and a jump that then stops against an observation is held just beside it.
"""

from typing import NamedTuple

import numpy as np

from .descent import FAIR, FINE, Estimate, descend
from .identify import column_freedom, decomposed, is_stationary
from .misfit import FLOOR, Misfit, Pin, Weighting, misfit
from .problem import FitProblem

# The time error at each stage, in parts of the usual time between two observations.
_TIGHT = 0.05
_TIGHTER = 2e-3
_PINNED = 1e-6
# A jump within so many times that of an observation has stopped on it.
_ON_IT = 1000
# Such jumps are set free up to this many times, while that lowers the misfit by this much.
_RELEASES = 5
_LEAST_GAIN = 1e-4
# The variances are estimated anew until they change by less than this, up to this many times.
_STEADY = 1e-6
_REWEIGHTINGS = 30
# A change left after that matters if it is above this.
_UNSTEADY = 1e-3
# One degree of freedom, allowing for rounding.
_ONE = 0.999
# Starts agree if their deviances differ by less than this.
_AS_GOOD = 1e-3


class Best(NamedTuple):
    """The best estimate, with the `weighting` of its plain misfit, and how many starts `agree` on
    it. It is not `finished` if it was still changing when the rounds ran out."""

    estimate: Estimate
    weighting: Weighting
    is_minimum: bool
    finished: bool
    agree: int = 1


def spacing(problem: FitProblem) -> float:
    """The usual time between two observations; no less than a hundredth of their span."""
    gaps = np.concatenate([np.diff(np.unique(each.times), prepend=0) for each in problem.series])
    return (
        max(float(np.median(gaps)), gaps.sum() / len(problem.series) / 100) if gaps.any() else 1.0
    )


def spreads(problem: FitProblem) -> np.ndarray:
    """How much each column varies on the scale of its errors, and last the wait between dates."""
    values = np.concatenate([each.values for each in problem.series])
    waits = np.concatenate([np.diff(each.dates, prepend=0) for each in problem.series])
    spread = np.ones(values.shape[1])
    if not problem.log and len(values):
        spread = np.maximum(np.nanstd(values, axis=0), 0.1 * np.nanmax(abs(values), axis=0))
    spread = np.append(spread, waits.mean() if len(waits) else 1)
    return np.where(spread > 0, spread, 1)


def better_of(problem: FitProblem, best: Best, other: Best) -> Best:
    """If they are as good as each other, the first, with the starts of both."""
    gain = deviance(problem, best) - deviance(problem, other)
    if gain > _AS_GOOD:
        return other
    return best._replace(agree=best.agree + other.agree * (gain > -_AS_GOOD))


def deviance(problem: FitProblem, best: Best) -> float:
    """By which fits with other variances compare. Their allowance for the fitted unknowns is taken
    out, or one in which some have no effect would beat one that fits more closely."""
    found, count = best.estimate.misfit, problem.count()
    if not found.complete:
        return np.inf
    squares = np.bincount(found.column, found.residuals**2, len(count))[: len(count)]
    share = np.where(squares > _ONE, squares / np.maximum(count, 1), 1)
    noise = np.maximum(best.weighting.noise * np.sqrt(share), least_noise(problem))
    return float(count @ np.log(noise))


def noise_of(problem: FitProblem, found: Misfit, weighting: Weighting) -> np.ndarray:
    """Each column's standard deviation, allowing for the share of the fit that it bears."""
    observed = found.column < len(weighting.noise)
    column, residuals = found.column[observed], found.residuals[observed]
    basis = decomposed(found.jacobian[observed])[0]
    by_column = lambda weights: np.bincount(column, weights, len(weighting.noise))
    freedom = column_freedom(basis, column, len(weighting.noise))
    # A column that the fit can match exactly says nothing of its noise, and takes that of the rest.
    pooled = residuals @ residuals / freedom.sum()
    ratio = np.where(freedom > _ONE, by_column(residuals**2) / np.maximum(freedom, _ONE), pooled)
    return np.maximum(weighting.noise * np.sqrt(ratio), least_noise(problem))


def least_noise(problem: FitProblem) -> np.ndarray:
    """Data fit better than this only by the accidents of integration."""
    return 100 * problem.model.settings.rtol * spreads(problem)


def settle(problem: FitProblem, values: np.ndarray, weighting: Weighting) -> Best:
    """From near the best fit to that of the plain misfit, with the variances that it implies."""
    usual = spacing(problem)
    tight = weighting._replace(time_error=_TIGHT * usual, floor=FLOOR)
    estimate, weighting = _reweighted(problem, values, tight, 0.05)
    if not estimate.misfit.crossings:
        return _made_plain(problem, estimate, weighting)
    tighter = weighting._replace(time_error=_TIGHTER * usual)
    best = _made_plain(problem, *_reweighted(problem, estimate.values, tighter, 0.05))
    # The time error may have drawn a jump across an observation, or to one from which the plain
    # misfit falls away.
    for _ in range(_RELEASES):
        starts = best.estimate.values, values
        freed = min(
            (descend(problem, x, best.weighting, FAIR) for x in starts), key=lambda x: x.misfit.cost
        )
        if freed.misfit.cost > best.estimate.misfit.cost - _LEAST_GAIN:
            return best
        best = _made_plain(problem, freed, best.weighting._replace(time_error=tighter.time_error))
    return best._replace(finished=False)


def _made_plain(problem: FitProblem, estimate: Estimate, weighting: Weighting) -> Best:
    """The fit with no time error, in which a jump may be as close to an observation as it can
    come."""
    values, margin = estimate.values, _PINNED * spacing(problem)
    pins = _pins(problem, estimate, margin)
    plain = weighting._replace(time_error=0.0, pins=pins, pin_time_error=margin / 30)
    if pins:
        values = descend(
            problem, values, plain._replace(time_error=weighting.time_error), FAIR
        ).values
    estimate, plain = _reweighted(problem, values, plain, _STEADY)
    is_minimum = is_stationary(problem, estimate)
    plain = plain._replace(pins=())
    found = Estimate(estimate.values, misfit(problem, estimate.values, plain))
    return Best(found, plain, is_minimum, estimate.finished)


def _pins(problem: FitProblem, estimate: Estimate, margin: float) -> tuple[Pin, ...]:
    """For each jump that is past an observation, or has stopped on one: just short of it."""
    pins, stuck = {}, not is_stationary(problem, estimate)
    for series, records in enumerate(problem.series):
        jumps = problem.predict(estimate.values, series, records, spacing(problem)).jump_times
        for jump in (
            np.flatnonzero(jumps[:, 1:].any(axis=1)) if stuck and len(records.times) else ()
        ):
            time = records.times[np.argmin(abs(records.times - jumps[jump, 0]))]
            if abs(time - jumps[jump, 0]) < _ON_IT * margin:
                side = -1 if jumps[jump, 0] <= time else 1
                pins[series, jump] = Pin(series, int(jump), time + side * margin)
        for _, jump, time in (pin for pin in estimate.misfit.crossings if pin.series == series):
            side = 1 if jumps[jump, 0] <= time else -1
            pins[series, jump] = Pin(series, jump, time + side * margin)
    return tuple(pins.values())


def _reweighted(
    problem: FitProblem, values: np.ndarray, weighting: Weighting, steady: float
) -> tuple[Estimate, Weighting]:
    """The estimate is `finished` if the variances have settled."""
    effort = FINE if steady <= _STEADY else FAIR
    used = problem.count() > 0
    estimate, change = Estimate(values, misfit(problem, values, weighting)), np.inf
    for round_ in range(_REWEIGHTINGS):
        noise = noise_of(problem, estimate.misfit, weighting)
        change = np.ptp(np.log(noise / weighting.noise)[used])
        weighting = weighting._replace(noise=noise)
        if round_ and change < steady:
            break
        estimate = descend(problem, estimate.values, weighting, effort)
    found = misfit(problem, estimate.values, weighting)
    return Estimate(estimate.values, found, bool(change < max(steady, _UNSTEADY))), weighting
