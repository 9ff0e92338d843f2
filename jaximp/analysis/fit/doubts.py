"""What may mislead in a best fit, in words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.records.driven import follows_rows
from .checks import autocorrelated_columns, exact_columns, outliers, overdispersed_columns
from .problem import DATES, FitProblem, on_jumps
from .result import Fit
from .search import ENOUGH, has_moving_jumps, is_multimodal
from .settle import Best, least_noise


class Doubts(NamedTuple):
    """The doubts about a fit: those `of_intervals`, and those `of_model`."""

    of_intervals: list[str]
    of_model: list[str]


def doubts_of_model(problem: FitProblem, best: Best, found: Fit, will_draw: bool) -> list[str]:
    """Those that hold for the draws as well as for the intervals."""
    return [
        *_of_search(problem, best, found, will_draw),
        *_of_residuals(problem, best, found),
        *_of_variances(problem, best, found),
    ]


def doubts_of_unknowns(found: Fit, confirmed: np.ndarray) -> Iterator[str]:
    """`confirmed` says, for both ends of the interval of each unknown and then of each report,
    whether its profile could finish."""
    for name in found.on_bound:
        yield f"{name} rests on a bound, so its standard error means little. See its interval."
    yield from (group.message for group in found.undetermined)
    sides = np.array(["lower", "upper"])
    for name, each in found.reports.items():
        if not np.isfinite(each.value):
            yield f"the report {name} has no finite value at this fit."
        elif np.isinf(each.standard_error):
            yield f"the report {name} is not determined, so it has no standard error."
        elif each.standard_error == 0 and any(found.standard_errors.values()):
            yield f"the report {name} has no slope at this fit, so its interval may be too narrow."
    estimates = [(name, found.standard_errors[name], x) for name, x in found.intervals.items()]
    estimates += [(name, x.standard_error, x.interval) for name, x in found.reports.items()]
    for (name, error, ends), is_sure in zip(estimates, confirmed):
        is_open = np.isinf(ends) & is_sure
        if is_open.any() and np.isfinite(error):
            side = " or ".join(sides[is_open])
            yield f"the data set no {side} limit on {name}, whatever its standard error says."
        for side in sides[~is_sure]:
            yield (
                f"the {side} end of the interval of {name} is not confirmed: there the path fails, "
                "or the profile ran out of steps."
            )


def _of_search(problem: FitProblem, best: Best, found: Fit, will_draw: bool) -> Iterator[str]:
    if not best.finished:
        yield "the search ran out of steps while the fit still changed. Fit again from here."
    if not is_multimodal(problem, best.estimate.values, best.weighting.noise):
        return
    agree, tried = found.starts
    advice = (
        "Noisy counts among moving jumps have many minima, so take draws, try more starts, or give "
        "the impulses' dates."
    )
    if not has_moving_jumps(problem, best.estimate.values):
        yield f"this fit has no jumps, unlike the first guess. {advice}"
    elif agree < ENOUGH and not will_draw:
        yield f"too few starts reached this fit: {agree} of {tried}. {advice}"


def _of_residuals(problem: FitProblem, best: Best, found: Fit) -> Iterator[str]:
    noise = best.weighting.noise
    is_unresolved = (noise <= least_noise(problem)) & ~exact_columns(problem, noise)
    is_unresolved &= ~problem.has_known_scale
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
        place = lambda each, time: problem.series[problem.index(each.series)].place(
            each.column, time
        )
        listed = ", ".join(place(*each) for each in far[:3])
        is_after = not any(each.before for each in problem.errors)
        hint = " One at the time of a jump is taken to come after it."
        yield (
            f"some observations lie far from the fit, such as {listed}."
            + (hint if problem.model.system.impulses and is_after else "")
        )


def _of_variances(problem: FitProblem, best: Best, found: Fit) -> Iterator[str]:
    for name, ratio in overdispersed_columns(problem, best, found.points).items():
        is_count = problem.errors[problem.columns.index(name)].is_count
        source = "Poisson counts" if is_count else "its standard errors"
        yield (
            f"{name} has {ratio:.3g} times the variance of {source}, so the standard errors and "
            "intervals are too narrow." + " Use negative-binomial errors." * is_count
        )
    for name in (name for name, size in found.dispersion.items() if np.isinf(size)):
        yield f"{name} scatters no more than Poisson counts do, so its size is infinite."


def doubts_of_timing(problem: FitProblem, values: np.ndarray) -> Iterator[str]:
    """An observation at the time of a jump may have been taken on either side of it. That is asked
    of a column that lies wholly on jumps, and of any observation at a recorded dose."""
    on_a_jump = np.zeros(len(problem.columns), int)
    for records, found in zip(problem.series, problem.predict(values)):
        rows, jumps = on_jumps(records.times, found)
        matters = ~np.isclose(found.seen[rows, :, 0], found.before[jumps, :, 0], 1e-9, 0)
        on_a_jump += np.sum(
            matters & np.isfinite(records.values[rows] + found.seen[rows, :, 0]), axis=0
        )
    has_doses = any(map(follows_rows, problem.model.system.impulses))
    for name, model, count, total in zip(
        problem.columns, problem.errors, on_a_jump, problem.counts
    ):
        if model.before is None and (count == total or (count and has_doses)):
            share = "every observation" if count == total else f"{count} in {total} observations"
            yield (
                f"{share} of {name} {'lies' if count in (1, total) else 'lie'} on a jump, and the "
                f"value just after it is fitted. Say which side is meant, as {name} = "
                "{ before = true } or false in [observe]."
            )
