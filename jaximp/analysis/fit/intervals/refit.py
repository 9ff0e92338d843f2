"""One point of a profile: the best fit with one unknown held at a value."""

from typing import NamedTuple

import numpy as np

from ..descent import Effort, Estimate, descend
from ..misfit import Weighting
from ..problem import FitProblem

# A trial is at an interval's end once its height is this near 1.
CLOSE = 2e-3
_REFIT = Effort(1e-6, 15, 1e-4)
# A refit is restarted, up to `_RESTARTS` times, while it runs out of steps or moves an unknown by
# more than `_FAR` of its size.
_FAR = 0.3
_RESTARTS = 30
# A trial that lowers the misfit by this much has found a better fit.
_BETTER = 0.01


class BetterFit(Exception):
    """A profile has come upon these `values`, which fit better than its centre."""

    def __init__(self, values: np.ndarray):
        self.values = values


class ProfileCentre(NamedTuple):
    """The best fit, and its `covariance`. Each unknown has one of the `quantiles`, and its interval
    ends where the misfit has risen by the square of that. `floor` is the least misfit under the
    profile's own `weighting`. `second_starts` has, for some unknowns, another value from which to
    refit."""

    estimate: Estimate
    covariance: np.ndarray
    weighting: Weighting
    quantiles: np.ndarray
    floor: float
    second_starts: dict[int, float]

    def is_idle(self, index: int) -> bool:
        """Whether this unknown has no effect at the best fit. It may have one further off."""
        return not self.covariance[index, index] > 0


class ProfilePoint(NamedTuple):
    """One trial of a profile: the `value` of the held unknown, and the refitted `values` of all.

    `height` is the square root of the rise in the misfit, divided by the quantile, so it is 1 at an
    end of the interval. It is not `sure` if the path fails or the refit ran out of steps, since the
    true rise may then be less.
    """

    value: float
    height: float
    values: np.ndarray
    sure: bool = True


def profile_point(
    problem: FitProblem,
    centre: ProfileCentre,
    near: ProfilePoint,
    slopes: np.ndarray,
    index: int,
    value: float,
) -> ProfilePoint:
    """The profile at `value`, starting from the trial `near`. The other unknowns are predicted to
    move by `slopes` for each unit of the held one."""
    guess = _guess(problem, near, slopes, index, value)
    trial = _tried(problem, centre, guess, index)
    if trial.height <= 1 + CLOSE or not problem.model.system.impulses:
        return trial
    # The others may have drifted so far that a jump has passed an observation.
    unmoved = _guess(problem, near, 0 * slopes, index, value)
    if np.array_equal(unmoved, guess):
        return trial
    return min(trial, _tried(problem, centre, unmoved, index), key=lambda each: each.height)


def _guess(
    problem: FitProblem, near: ProfilePoint, slopes: np.ndarray, index: int, value: float
) -> np.ndarray:
    """The others follow in a straight line, but no further than half way to zero."""
    guess = near.values + slopes * (value - near.value)
    guess = np.where(guess * near.values < near.values**2 / 2, near.values / 2, guess)
    guess[index] = value
    return np.clip(guess, problem.unknowns.low, problem.unknowns.high)


def _refitted(
    problem: FitProblem,
    centre: ProfileCentre,
    values: np.ndarray,
    held: int | None,
    quantile: float,
) -> Estimate:
    """The best fit near `values`. A descent is scaled by its start, so one that has gone far is
    restarted."""
    goal = centre.estimate.misfit.cost + (quantile * (1 - CLOSE)) ** 2
    found = descend(problem, values, centre.weighting, _REFIT, held)
    for _ in range(_RESTARTS):
        moves = abs(found.values - values) / np.maximum(problem.unknowns.unit, abs(values))
        if found.misfit.cost < goal or (found.finished and moves.max() < _FAR):
            return found._replace(finished=True)
        values = found.values
        found = descend(problem, values, centre.weighting, _REFIT, held)
    return found._replace(finished=False)


def refit(
    problem: FitProblem, centre: ProfileCentre, guess: np.ndarray, held: int | None, quantile: float
) -> tuple[np.ndarray, float, bool]:
    """The best fit with the unknown at the index `held` fixed, or else under the problem's penalty:
    its `values`, `height` and `sure`, as in `ProfilePoint`."""
    places = np.arange(len(guess))
    others = [np.where(places == i, x, guess) for i, x in centre.second_starts.items() if i != held]
    fits = (_refitted(problem, centre, x, held, quantile) for x in (guess, *others))
    found = min(fits, key=lambda each: each.misfit.cost)
    # A penalty only steers the fit, and is no part of the likelihood.
    residuals = found.misfit.residuals[: -1 if problem.penalty else None]
    if (cost := residuals @ residuals) < centre.floor - _BETTER:
        raise BetterFit(found.values)
    rise = max(cost - centre.estimate.misfit.cost, 0)
    return found.values, float(np.sqrt(rise) / quantile), found.finished and found.misfit.complete


def _tried(
    problem: FitProblem, centre: ProfileCentre, guess: np.ndarray, index: int
) -> ProfilePoint:
    values, height, sure = refit(problem, centre, guess, index, centre.quantiles[index])
    return ProfilePoint(guess[index], height, values, sure)
