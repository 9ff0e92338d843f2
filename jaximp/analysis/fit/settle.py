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

# As fractions of the usual time between two observations: the time error in the two stages, and the
# distance from an observation at which a jump is pinned.
_TIGHT = 0.05
_TIGHTER = 2e-3
_PINNED = 1e-6
# A jump within this many of those distances from an observation has stopped on it.
_ON_IT = 1000
# Pinned jumps are released up to `_RELEASES` times, while that lowers the misfit by `_LEAST_GAIN`.
_RELEASES = 5
_LEAST_GAIN = 1e-4
# The columns are reweighted until the ratios of their standard deviations change by less than
# `_STEADY`, up to `_REWEIGHTINGS` times.
_STEADY = 1e-6
_REWEIGHTINGS = 30
# If the last change is still above this, the fit is not `finished`.
_UNSTEADY = 1e-3
# One degree of freedom, allowing for rounding.
_ONE = 0.999
# The spread of a column whose noise is known, in standard deviations.
_KNOWN_SPREAD = 10
# Starts agree if their log-likelihoods differ by less than this.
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
    """The scale of each column, and last the mean time between dates. A column's scale is its
    standard deviation, but at least a tenth of its largest value; with log errors it is 1."""
    values = np.concatenate([each.values for each in problem.series])
    waits = np.concatenate([np.diff(each.dates, prepend=0) for each in problem.series])
    spread = np.ones(values.shape[1])
    for i in (i for i, each in enumerate(problem.errors) if each.kind == "additive"):
        spread[i] = max(np.nanstd(values[:, i]), 0.1 * np.nanmax(abs(values[:, i])))
    spread = np.append(spread, waits.mean() if len(waits) else 1)
    return np.where(problem.has_known_scale, _KNOWN_SPREAD, np.where(spread > 0, spread, 1))


def better_of(problem: FitProblem, best: Best, other: Best) -> Best:
    """The better fit. If they are as good as each other, the first, credited with the starts of
    both."""
    gain = negative_log_likelihood(problem, best) - negative_log_likelihood(problem, other)
    if gain > _AS_GOOD:
        return other
    return best._replace(agree=best.agree + other.agree * (gain > -_AS_GOOD))


def negative_log_likelihood(problem: FitProblem, best: Best) -> float:
    """The negative log-likelihood up to a constant, by which fits with different variances are
    compared.

    The variances' correction for degrees of freedom is undone. Otherwise a fit in which some
    unknowns have no effect would beat one that fits more closely.
    """
    found, count = best.estimate.misfit, problem.counts
    if not found.complete:
        return np.inf
    *squares, prices = np.bincount(found.column, found.residuals**2, len(count) + 1)
    squares = np.array(squares)
    share = np.where(squares > _ONE, squares / np.maximum(count, 1), 1)
    noise = np.maximum(best.weighting.noise * np.sqrt(share), least_noise(problem))
    return float(
        np.where(problem.has_known_scale, squares / 2, count * np.log(noise)).sum() + prices / 2
    )


def noise_of(problem: FitProblem, found: Misfit, weighting: Weighting) -> np.ndarray:
    """Each column's standard deviation, from its residuals and its residual degrees of freedom.

    Beside a column whose scale is known it is the maximum-likelihood value, with no correction for
    those, since it then decides how the two are weighed.
    """
    known = problem.has_known_scale
    observed = found.column < len(weighting.noise)
    column, residuals = found.column[observed], found.residuals[observed]
    basis = decomposed(found.jacobian[observed])[0]
    by_column = lambda weights: np.bincount(column, weights, len(weighting.noise))
    freedom = column_freedom(basis, column, len(weighting.noise))
    # A column that the fit can match exactly says nothing of its noise, and takes that of the rest.
    pooled = residuals @ residuals / freedom.sum()
    divisor = np.maximum(by_column(None) if known.any() else freedom, _ONE)
    ratio = np.where(freedom > _ONE, by_column(residuals**2) / divisor, pooled)
    return np.where(known, 1, np.maximum(weighting.noise * np.sqrt(ratio), least_noise(problem)))


def least_noise(problem: FitProblem) -> np.ndarray:
    """The least noise that the solver resolves in each column. A closer fit is due to chance in the
    errors of integration."""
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
    # The time error may have drawn a jump across an observation, or up to one from which the plain
    # misfit would move it away again. So the plain misfit is also minimised with no pins.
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
    """The fit with no time error. A jump that presses against an observation is pinned beside
    it."""
    margin = _PINNED * spacing(problem)
    held, pins = weighting._replace(pin_time_error=margin / 30), _pins(problem, estimate, margin)
    # With some jumps pinned, the descent may press others against their observations.
    while pins:
        held = held._replace(pins=held.pins + pins)
        estimate = descend(problem, _onto_pins(problem, estimate.values, held), held, FAIR)
        crossed = {pin[:2] for pin in estimate.misfit.crossings} - {pin[:2] for pin in held.pins}
        pins = tuple(pin for pin in _pins(problem, estimate, margin) if pin[:2] in crossed)
    estimate, plain = _reweighted(problem, estimate.values, held._replace(time_error=0.0), _STEADY)
    is_minimum = is_stationary(problem, estimate)
    plain = plain._replace(pins=())
    found = Estimate(estimate.values, misfit(problem, estimate.values, plain))
    return Best(found, plain, is_minimum, estimate.finished)


def _onto_pins(problem: FitProblem, values: np.ndarray, held: Weighting) -> np.ndarray:
    """The nearest values that meet the pins, by Newton's method. A descent from off them would gain
    so much by meeting them that it would accept a step which takes another jump past its
    observation."""
    unknowns, plain = problem.unknowns, held._replace(time_error=0.0)
    for _ in range(2):
        found = misfit(problem, values, plain)
        if not found.complete:
            break
        rows = np.flatnonzero(found.column == len(held.noise))[: len(held.pins)]
        step = np.linalg.lstsq(found.jacobian[rows] * unknowns.unit, found.residuals[rows])[0]
        values = np.clip(values - unknowns.unit * step, unknowns.low, unknowns.high)
    return values


def _pins(problem: FitProblem, estimate: Estimate, margin: float) -> tuple[Pin, ...]:
    """A pin at `margin` from the observation, for each jump that has stopped on one or across which
    one was matched. A stopped jump keeps its side, and the other kind moves to the far side."""
    pins, stuck = {}, not is_stationary(problem, estimate)
    predictions = problem.predict(estimate.values, wait=spacing(problem))
    for series, (records, found) in enumerate(zip(problem.series, predictions)):
        jumps = found.jump_times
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
    """Iteratively reweighted least squares. The estimate is `finished` if the variances settle."""
    effort = FINE if steady <= _STEADY else FAIR
    used = problem.counts > 0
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
