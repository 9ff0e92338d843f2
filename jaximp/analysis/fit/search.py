"""The search for the best fit: from several starts, over a horizon that grows."""

import math
from collections.abc import Iterator

import numpy as np

from ...parallel.progress import track
from .checks import outliers, streaky_columns
from .descent import FAIR, ROUGH, Estimate, descend
from .misfit import Terms, misfit
from .problem import Problem
from .result import fitted_points
from .settle import Best, better_of, settle, spacing, spreads
from .starts import starting_points

# While the residuals do not look like noise, up to this many more sets of starts are tried.
_MORE_SETS = 3
# So they are if the noise is this many times that assumed, until this many starts agree.
_NOISY = 1.5
ENOUGH = 4
# Until there are residuals to go by, the noise is taken as this part of a column's spread.
_FIRST_NOISE = 0.1
# Each horizon holds this many times the observations of the last.
_GROWTH = 1.7
# While the data are too few to fix them, the unknowns are tied to where they were by this many
# units.
_TETHER = 0.5
# Starts this near each other, in units, have come together.
_TOGETHER = 1e-3
# Once there are this many observations for each unknown, a start that costs this many times the
# best is dropped.
_TELLING = 15
_HOPELESS = 10
# An observation's play at a jump, as a part of the usual time between two.
_LOOSE = 0.5


def _horizons(problem: Problem) -> Iterator[float]:
    times = np.sort(
        np.concatenate([x for each in problem.series for x in (each.times, each.dates)])
    )
    count = 2 * len(problem.series)
    while count < 0.8 * len(times):
        yield float(times[count - 1])
        count = math.ceil(_GROWTH * count)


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


def _first_noise(problem: Problem) -> np.ndarray:
    return _FIRST_NOISE * spreads(problem)


def _followed(problem: Problem, points: list[np.ndarray], noise: np.ndarray, wary: bool) -> Best:
    """With this `noise` assumed for each column. If `wary`, the guess also gets the whole of the
    data at once."""
    terms = Terms(noise, play=_LOOSE * spacing(problem))
    alive = [(values, 1) for values in points]
    for horizon in track(list(_horizons(problem)), "Fitting"):
        early = terms._replace(horizon=horizon)
        found = [(descend(problem, x, early, ROUGH, tether=_TETHER), votes) for x, votes in alive]
        alive = [(each.values, votes) for each, votes in _survivors(problem, found, _TOGETHER)]
    # A short horizon can mislead too, and with few data the residuals would not show it.
    if wary or problem.count().sum() < _TELLING * len(problem.unknowns.names):
        alive.append((problem.unknowns.guess, 0))
    found = [(descend(problem, x, terms, FAIR if votes else ROUGH), votes) for x, votes in alive]
    return _best_settled(problem, _survivors(problem, found, _TOGETHER), terms)


def _best_settled(problem: Problem, found: list[tuple[Estimate, int]], terms: Terms) -> Best:
    """The play flatters some estimates more than others. So each is settled in turn, until the next
    costs more with its play than a settled one does without."""
    best, to_beat = None, np.inf
    while best is None or (found and found[0][0].misfit.cost < to_beat):
        first = found[0][0]
        # Where a combination is not determined, starts agree in their cost alone.
        alike = first.misfit.cost * (1 + 1e-3) + 1e-9
        agree = sum(votes for each, votes in found if each.misfit.cost <= alike)
        found = [(each, votes) for each, votes in found[1:] if each.misfit.cost > alike]
        settled = settle(problem, first.values, terms)._replace(agree=agree)
        best = settled if best is None else better_of(problem, best, settled)
        plain = misfit(problem, settled.estimate.values, terms._replace(play=0.0))
        to_beat = min(to_beat, plain.cost)
    return best


def _looks_right(problem: Problem, best: Best) -> bool:
    if not best.estimate.misfit.complete:
        return False
    points = fitted_points(problem, best.estimate.values)
    return not (streaky_columns(problem, best, points) or outliers(problem, best, points))


def is_rugged(problem: Problem, values: np.ndarray, noise: np.ndarray) -> bool:
    """Whether jumps move among observations that are noisier than the first search assumed. Its
    play then came too cheap, and each way to share them among the flights has its own minimum.

    Those of the guess count too, since one such minimum is to have no jumps at all.
    """
    is_noisy = (noise > _NOISY * _first_noise(problem)) & (problem.count() > 0)
    points = values, problem.unknowns.guess
    return any(is_noisy[:-1]) and any(has_moving_jumps(problem, each) for each in points)


def has_moving_jumps(problem: Problem, values: np.ndarray) -> bool:
    return any(
        problem.predict(values, index, records).jump_times[:, 1:].any()
        for index, records in enumerate(problem.series)
    )


def search(problem: Problem, starts: int) -> tuple[Best, int]:
    """The best fit from as many sets of starts as it needs, and how many starts that was."""
    assumed = _first_noise(problem)
    best = _followed(problem, starting_points(problem.unknowns, starts, 0, 1), assumed, False)
    tried = starts
    for seed in range(1, 1 + _MORE_SETS * (starts > 1)):
        (values, found, _), looks_right = best.estimate, _looks_right(problem, best)
        has_many_minima = found.complete and is_rugged(problem, values, best.terms.noise)
        # Many starts fall into a fit with no jumps, so their agreement proves nothing.
        is_confirmed = seed > 1 and best.agree >= ENOUGH and has_moving_jumps(problem, values)
        if looks_right and (is_confirmed or not has_many_minima):
            break
        points = starting_points(problem.unknowns, starts, seed, 1 if looks_right else 1 + seed)
        # Residuals that do not look like noise overstate it, so they are believed last.
        is_believed = has_many_minima and (looks_right or seed == _MORE_SETS)
        noise = np.maximum(assumed, best.terms.noise) if is_believed else assumed
        best = better_of(problem, best, _followed(problem, points, noise, seed == 1))
        tried += starts
    # The guess's second try, on all the data at once, has no vote of its own.
    return best._replace(agree=max(best.agree, 1)), tried
