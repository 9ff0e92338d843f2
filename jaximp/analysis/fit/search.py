"""The best fit: from several starts, over a horizon that grows, and with a variance for each
column."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...parallel.progress import track
from ..phase_space import latin_hypercube
from .descent import FAIR, FINE, ROUGH, Estimate, descend
from .identify import column_freedom, decomposed, is_stationary
from .misfit import Misfit, Pin, Terms, misfit
from .problem import Problem

# Until there are residuals to go by, the noise is taken as this part of a column's spread.
_FIRST_NOISE = 0.1
# Each horizon holds this many times the observations of the last.
_GROWTH = 1.7
# While the data are too few to fix them, the unknowns are tied to where they were by this many
# units.
_TETHER = 0.5
# Other starts lie within this factor of the guess, unless both bounds are given.
_SCATTER = 1.6
# Starts this near each other, in units, have come together.
_TOGETHER = 1e-3
# Once there are this many observations for each unknown, a start that costs this many times the
# best is dropped.
_TELLING = 15
_HOPELESS = 10
# An observation's play at a jump, as parts of the usual time between two: in the search, and then
# as the misfit is made plain.
_LOOSE = 0.5
_TIGHT = 0.05
_TIGHTER = 2e-3
_PINNED = 1e-6
# A jump within so many times that of an observation has stopped on it.
_ON_IT = 1000
# The variances are estimated anew until they change by less than this, up to this many times.
_STEADY = 1e-6
_REWEIGHTINGS = 30
# One degree of freedom, allowing for rounding.
_ONE = 0.999


class Best(NamedTuple):
    """The best estimate, with the `terms` of its plain misfit, and how many starts `agree` on
    it."""

    estimate: Estimate
    terms: Terms
    is_minimum: bool
    agree: int = 1


def spacing(problem: Problem) -> float:
    """The usual time between two observations; no less than a hundredth of their span."""
    gaps = np.concatenate([np.diff(np.unique(each.times), prepend=0) for each in problem.series])
    return (
        max(float(np.median(gaps)), gaps.sum() / len(problem.series) / 100) if gaps.any() else 1.0
    )


def spreads(problem: Problem) -> np.ndarray:
    """How much each column varies on the scale of its errors, and last the wait between dates."""
    values = np.concatenate([each.values for each in problem.series])
    waits = np.concatenate([np.diff(each.dates, prepend=0) for each in problem.series])
    spread = np.ones(values.shape[1])
    if not problem.log and len(values):
        spread = np.maximum(np.nanstd(values, axis=0), 0.1 * np.nanmax(abs(values), axis=0))
    spread = np.append(spread, waits.mean() if len(waits) else 1)
    return np.where(spread > 0, spread, 1)


def _horizons(problem: Problem) -> Iterator[float]:
    times = np.sort(
        np.concatenate([x for each in problem.series for x in (each.times, each.dates)])
    )
    count = 2 * len(problem.series)
    while count < 0.8 * len(times):
        yield float(times[count - 1])
        count = math.ceil(_GROWTH * count)


def starting_points(problem: Problem, count: int, seed: int) -> list[np.ndarray]:
    """Points around the guess, or across the bounds; for the first `seed`, the guess comes
    first."""
    _, guess, low, high, unit = problem.unknowns
    shares = np.random.default_rng(seed).permuted(latin_hypercube(count, len(guess)), axis=0)
    reach = np.log(_SCATTER) * (1 + seed) * (2 * shares - 1)
    around = np.where(abs(guess) >= unit, guess * np.exp(reach), guess + unit * reach)
    with np.errstate(invalid="ignore"):
        across = low + (high - low) * shares
    # Half of them keep near the guess, since wide bounds may hold little that is of use.
    bounded = np.isfinite(high - low) & (np.arange(count) % 2 == 1)[:, None]
    points = np.clip(np.where(bounded, across, around), low, high)
    return [guess, *points[1:]] if seed == 0 else list(points)


def _survivors(
    problem: Problem, found: list[tuple[Estimate, int]], tolerance: float
) -> list[tuple[Estimate, int]]:
    """The different estimates that are still worth following, each with the starts behind it."""
    found = sorted(found, key=lambda each: each[0].misfit.cost)
    best = found[0][0].misfit
    observations = np.sum(best.column <= len(problem.columns))
    telling = observations >= _TELLING * len(problem.unknowns.names)
    kept: list[tuple[Estimate, int]] = []
    for estimate, votes in found:
        unit = np.maximum(problem.unknowns.unit, abs(estimate.values))
        same = [abs((estimate.values - each.values) / unit).max() < tolerance for each, _ in kept]
        if any(same):
            i = same.index(True)
            kept[i] = kept[i][0], kept[i][1] + votes
        elif not (telling and estimate.misfit.cost > _HOPELESS * (best.cost + 0.1 * observations)):
            kept.append((estimate, votes))
    return kept


def search(problem: Problem, points: list[np.ndarray], wary: bool) -> Best:
    """If `wary`, the guess also gets the whole of the data at once."""
    terms = Terms(_FIRST_NOISE * spreads(problem), play=_LOOSE * spacing(problem))
    alive = [(values, 1) for values in points]
    for horizon in track(list(_horizons(problem)), "Fitting"):
        early = terms._replace(horizon=horizon)
        found = [(descend(problem, x, early, ROUGH, tether=_TETHER), votes) for x, votes in alive]
        alive = [(each.values, votes) for each, votes in _survivors(problem, found, _TOGETHER)]
    # A short horizon can mislead too, and with few data the residuals would not show it.
    if wary or problem.count().sum() < _TELLING * len(problem.unknowns.names):
        alive.append((problem.unknowns.guess, 0))
    found = [(descend(problem, x, terms, FAIR if votes else ROUGH), votes) for x, votes in alive]
    found = _survivors(problem, found, _TOGETHER)
    least = found[0][0].misfit.cost
    # Where a combination is not determined, starts agree in their cost alone.
    agree = sum(votes for each, votes in found if each.misfit.cost <= least * (1 + 1e-3) + 1e-9)
    return settle(problem, found[0][0].values, terms)._replace(agree=max(agree, 1))


def noise_of(problem: Problem, found: Misfit, terms: Terms) -> np.ndarray:
    """Each column's standard deviation, allowing for the share of the fit that it bears."""
    observed = found.column < len(terms.noise)
    column, residuals = found.column[observed], found.residuals[observed]
    basis = decomposed(found.jacobian[observed])[0]
    tally = lambda weights: np.bincount(column, weights, len(terms.noise))
    freedom = column_freedom(basis, column, len(terms.noise))
    # A column that the fit can match exactly says nothing of its noise, and takes that of the rest.
    pooled = residuals @ residuals / freedom.sum()
    ratio = np.where(freedom > _ONE, tally(residuals**2) / np.maximum(freedom, _ONE), pooled)
    return np.maximum(terms.noise * np.sqrt(ratio), least_noise(problem))


def least_noise(problem: Problem) -> np.ndarray:
    """Data fit better than this only by the accidents of integration."""
    return 100 * problem.model.settings.rtol * spreads(problem)


def settle(problem: Problem, values: np.ndarray, terms: Terms) -> Best:
    """From near the best fit to that of the plain misfit, with the variances that it implies."""
    usual = spacing(problem)
    estimate, terms = _reweighted(problem, values, terms._replace(play=_TIGHT * usual), 0.05)
    if estimate.misfit.crossings:
        tighter = terms._replace(play=_TIGHTER * usual)
        estimate, terms = _reweighted(problem, estimate.values, tighter, 0.05)
    values = estimate.values
    # The best fit has these jumps as close to an observation as they can come.
    pins = _pins(problem, estimate, _PINNED * usual)
    plain = terms._replace(play=0.0, pins=pins, pin_play=_PINNED * usual / 30)
    if pins:
        values = descend(problem, values, plain._replace(play=terms.play), FAIR).values
    estimate, plain = _reweighted(problem, values, plain, _STEADY)
    is_minimum = is_stationary(problem, estimate)
    plain = plain._replace(pins=())
    return Best(
        Estimate(estimate.values, misfit(problem, estimate.values, plain)), plain, is_minimum
    )


def _pins(problem: Problem, estimate: Estimate, margin: float) -> tuple[Pin, ...]:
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
    problem: Problem, values: np.ndarray, terms: Terms, steady: float
) -> tuple[Estimate, Terms]:
    effort = FINE if steady <= _STEADY else FAIR
    used = problem.count() > 0
    estimate = Estimate(values, misfit(problem, values, terms))
    for round_ in range(_REWEIGHTINGS):
        noise = noise_of(problem, estimate.misfit, terms)
        change = np.ptp(np.log(noise / terms.noise)[used])
        terms = terms._replace(noise=noise)
        if round_ and change < steady:
            break
        estimate = descend(problem, estimate.values, terms, effort)
    return Estimate(estimate.values, misfit(problem, estimate.values, terms)), terms
