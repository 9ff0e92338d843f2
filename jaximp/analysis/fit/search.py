"""The global search for the best fit: multistart least squares, with incremental shooting.

Each start is fitted to the earliest observations first, and then over a horizon that grows. That
keeps the model's jumps in step with those in the data.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...parallel.progress import track
from .checks import autocorrelated_columns, outliers
from .descent import FAIR, ROUGH, Estimate, descend
from .misfit import Weighting, misfit
from .problem import FitProblem
from .result import fitted_points
from .settle import Best, better_of, settle, spacing, spreads
from .starts import starting_points

# While the residuals do not look like noise, up to this many more sets of starts are tried.
_MORE_SETS = 3
# More sets are also tried if jumps move and the noise is `_NOISY` times that first assumed (see
# `is_multimodal`), until `ENOUGH` starts agree.
_NOISY = 1.5
ENOUGH = 4
# Until there are residuals to go by, the noise is taken as this part of a column's spread.
_FIRST_NOISE = 0.1
# Each horizon holds this many times the observations of the last.
_GROWTH = 1.7
# While the data are too few to fix the unknowns, a ridge penalty of this many units holds them.
_RIDGE = 0.5
# Starts this near each other, in units, have come together.
_TOGETHER = 1e-3
# Once there are this many observations for each unknown, a start that costs this many times the
# best is dropped.
_INFORMATIVE = 15
_DROP_FACTOR = 10
# The time error in the search, as a part of the usual time between two observations.
_LOOSE = 0.5


def _horizons(problem: FitProblem) -> Iterator[float]:
    times = np.sort(
        np.concatenate([x for each in problem.series for x in (each.times, each.dates)])
    )
    count = 2 * len(problem.series)
    while count < 0.8 * len(times):
        yield float(times[count - 1])
        count = math.ceil(_GROWTH * count)


def _survivors(
    problem: FitProblem, found: list[tuple[Estimate, int]], tolerance: float
) -> list[tuple[Estimate, int]]:
    """The distinct estimates that are still worth following, best first, each with the number of
    starts that led to it."""
    found = sorted(found, key=lambda each: each[0].misfit.cost)
    best = found[0][0].misfit
    observations = np.sum(best.column <= len(problem.columns))
    is_informative = observations >= _INFORMATIVE * len(problem.unknowns.names)
    kept: list[tuple[Estimate, int]] = []
    for estimate, votes in found:
        unit = np.maximum(problem.unknowns.unit, abs(estimate.values))
        same = [abs((estimate.values - each.values) / unit).max() < tolerance for each, _ in kept]
        if any(same):
            i = same.index(True)
            kept[i] = kept[i][0], kept[i][1] + votes
        elif not (
            is_informative
            and estimate.misfit.cost > _DROP_FACTOR * (best.cost + 0.1 * observations)
        ):
            kept.append((estimate, votes))
    return kept


def _first_noise(problem: FitProblem) -> np.ndarray:
    return np.where(problem.has_known_scale, 1, _FIRST_NOISE * spreads(problem))


def _followed(
    problem: FitProblem, points: list[np.ndarray], noise: np.ndarray, whole_too: bool
) -> Best:
    """The best fit from these points, with this `noise` assumed for each column. If `whole_too`, or
    if the data are few, the guess is also fitted to all the data at once."""
    weighting = Weighting(noise, time_error=_LOOSE * spacing(problem))
    alive = [(values, 1) for values in points]
    for horizon in track(list(_horizons(problem)), "Fitting"):
        early = weighting._replace(horizon=horizon)
        found = [(descend(problem, x, early, ROUGH, ridge=_RIDGE), votes) for x, votes in alive]
        alive = [(each.values, votes) for each, votes in _survivors(problem, found, _TOGETHER)]
    # A short horizon can mislead too, and with few data the residuals would not show it.
    if whole_too or problem.counts.sum() < _INFORMATIVE * len(problem.unknowns.names):
        alive.append((problem.unknowns.guess, 0))
    found = [
        (descend(problem, x, weighting, FAIR if votes else ROUGH), votes) for x, votes in alive
    ]
    return _best_settled(problem, _survivors(problem, found, _TOGETHER), weighting)


def _best_settled(
    problem: FitProblem, found: list[tuple[Estimate, int]], weighting: Weighting
) -> Best:
    """The best of these estimates under the plain misfit.

    The time error lowers each one's misfit by a different amount, so their order may change without
    it. It never raises a misfit, so they are settled in order until the next cannot beat the best.
    """
    best, to_beat = None, np.inf
    while best is None or (found and found[0][0].misfit.cost < to_beat):
        first = found[0][0]
        # Where a combination is not determined, starts reach the same cost at different values.
        alike = first.misfit.cost * (1 + 1e-3) + 1e-9
        agree = sum(votes for each, votes in found if each.misfit.cost <= alike)
        found = [(each, votes) for each, votes in found[1:] if each.misfit.cost > alike]
        settled = settle(problem, first.values, weighting)._replace(agree=agree)
        best = settled if best is None else better_of(problem, best, settled)
        plain = misfit(problem, settled.estimate.values, weighting._replace(time_error=0.0))
        to_beat = min(to_beat, plain.cost)
    return best


def _looks_right(problem: FitProblem, best: Best) -> bool:
    if not best.estimate.misfit.complete:
        return False
    points = fitted_points(problem, best.estimate)
    return not (autocorrelated_columns(problem, best, points) or outliers(problem, best, points))


def is_multimodal(problem: FitProblem, values: np.ndarray, noise: np.ndarray) -> bool:
    """Whether to expect many local minima: jumps move among observations that are noisier than the
    first search assumed, or that have a known noise.

    Each way to share such observations among the flights has its own minimum. The jumps of the
    guess count too, since one such minimum is to have no jumps at all.
    """
    is_noisy = (noise > _NOISY * _first_noise(problem)) | problem.has_known_scale
    points = values, problem.unknowns.guess
    return any(is_noisy[:-1]) and any(has_moving_jumps(problem, each) for each in points)


def has_moving_jumps(problem: FitProblem, values: np.ndarray) -> bool:
    return any(each.jump_times[:, 1:].any() for each in problem.predict(values))


def search(problem: FitProblem, starts: int, will_draw: bool) -> tuple[Best, int]:
    """The best fit from as many sets of starts as it needs, and how many starts that was. If draws
    will follow, the search among many minima is left to them."""
    assumed = _first_noise(problem)
    best = _followed(problem, starting_points(problem.unknowns, starts, 0, 1), assumed, False)
    tried = starts
    for seed in range(1, 1 + _MORE_SETS * (starts > 1)):
        (values, found, _), looks_right = best.estimate, _looks_right(problem, best)
        has_many_minima = found.complete and is_multimodal(problem, values, best.weighting.noise)
        # Many starts fall into a fit with no jumps, so their agreement proves nothing.
        is_confirmed = seed > 1 and best.agree >= ENOUGH and has_moving_jumps(problem, values)
        if looks_right and (will_draw or is_confirmed or not has_many_minima):
            break
        points = starting_points(problem.unknowns, starts, seed, 1 if looks_right else 1 + seed)
        # Residuals that do not look like noise overstate the noise, so only the last set uses them.
        is_believed = has_many_minima and (looks_right or seed == _MORE_SETS)
        noise = np.maximum(assumed, best.weighting.noise) if is_believed else assumed
        best = better_of(problem, best, _followed(problem, points, noise, seed == 1))
        tried += starts
    # The guess's second try, on all the data at once, has no vote of its own.
    return best._replace(agree=max(best.agree, 1)), tried
