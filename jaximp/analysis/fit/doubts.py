"""What may mislead in a best fit, in words."""

from collections.abc import Iterator

import numpy as np

from .checks import autocorrelated_columns, exact_columns, outliers
from .problem import DATES, FitProblem, place
from .result import Fit
from .search import ENOUGH, has_moving_jumps, is_multimodal
from .settle import Best, least_noise


def doubts(problem: FitProblem, best: Best, found: Fit, confirmed: np.ndarray) -> list[str]:
    """`confirmed` says, for both ends of each interval, whether its profile could finish."""
    return [
        *_of_unknowns(found, confirmed),
        *_of_search(problem, best, found),
        *_of_residuals(problem, best, found),
    ]


def _of_unknowns(found: Fit, confirmed: np.ndarray) -> Iterator[str]:
    for name in found.on_bound:
        yield f"{name} rests on a bound, so its standard error means little. See its interval."
    yield from (group.message for group in found.undetermined)
    sides = np.array(["lower", "upper"])
    for (name, ends), is_sure in zip(found.intervals.items(), confirmed):
        is_open = np.isinf(ends) & is_sure
        if is_open.any() and np.isfinite(found.standard_errors[name]):
            side = " or ".join(sides[is_open])
            yield f"the data set no {side} limit on {name}, whatever its standard error says."
        for side in sides[~is_sure]:
            yield (
                f"the {side} end of the interval of {name} is not confirmed: there the path fails, "
                "or the profile ran out of steps."
            )


def _of_search(problem: FitProblem, best: Best, found: Fit) -> Iterator[str]:
    if not best.finished:
        yield "the search ran out of steps while the fit still changed. Fit again from here."
    if not is_multimodal(problem, best.estimate.values, best.weighting.noise):
        return
    agree, tried = found.starts
    advice = (
        "Noisy counts among moving jumps have many minima, so try more starts, or give the "
        "impulses' dates."
    )
    if not has_moving_jumps(problem, best.estimate.values):
        yield f"this fit has no jumps, unlike the first guess. {advice}"
    elif agree < ENOUGH:
        yield f"too few starts reached this fit: {agree} of {tried}. {advice}"


def _of_residuals(problem: FitProblem, best: Best, found: Fit) -> Iterator[str]:
    noise = best.weighting.noise
    is_unresolved = (noise <= least_noise(problem)) & ~exact_columns(problem, noise)
    if columns := [name for name, x in zip((*problem.columns, DATES), is_unresolved) if x]:
        yield (
            f"the solver's tolerance is too coarse for the residuals of {', '.join(columns)}, so "
            "the standard errors are too large. Lower rtol."
        )
    if columns := autocorrelated_columns(problem, best, found.points):
        yield (
            f"the residuals of {', '.join(columns)} run in streaks. Unless that is chance, the "
            "model misses something or this is not its best fit, and the standard errors are too "
            "small."
        )
    if far := outliers(problem, best, found.points):
        listed = ", ".join(place(each.column, each.series, time) for each, time in far[:3])
        hint = " One at the time of a jump is taken to come after it."
        yield (
            f"some observations lie far from the fit, such as {listed}."
            + (hint if problem.model.system.impulses else "")
        )
