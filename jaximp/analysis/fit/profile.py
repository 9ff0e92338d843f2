"""Profile-likelihood intervals: how far one unknown can go, with the others fitted anew."""

from typing import NamedTuple

import numpy as np

from .descent import Effort, Estimate, descend
from .misfit import Terms
from .problem import Problem

_TRIALS = 14
# An end is found once the root of the rise in the misfit is this near its goal, for its size.
_CLOSE = 2e-3
# A trial goes at most this many times as far as the last that fell short.
_STRIDE = 3
_REFIT = Effort(1e-6, 15, 1e-4)
# A trial that lowers the misfit by this much has found a better fit.
_BETTER = 0.01


class BetterFit(Exception):
    """A profile has come upon these `values`, which fit better than its centre."""

    def __init__(self, values: np.ndarray):
        self.values = values


class Centre(NamedTuple):
    """The best fit, and its `covariance`. An interval ends where the misfit has risen by the
    square of `quantile`. `floor` is the least misfit under the profile's own `terms`."""

    estimate: Estimate
    covariance: np.ndarray
    terms: Terms
    quantile: float
    floor: float


def interval_end(problem: Problem, centre: Centre, index: int, way: int) -> float:
    """That of one unknown, below or above. It is its bound, or infinite, if the data set none."""
    best, covariance = centre.estimate, centre.covariance
    bound = (problem.unknowns.high if way > 0 else problem.unknowns.low)[index]
    room = way * (bound - best.values[index])
    drift = way * covariance[index] / covariance[index, index]
    # The distances that fall short and that go too far, each with its height, and the last fit.
    near, far, values = (0.0, 0.0), None, best.values
    distance = min(centre.quantile * np.sqrt(covariance[index, index]), room)
    for _ in range(_TRIALS):
        guess = np.clip(
            values + drift * (distance - near[0]), problem.unknowns.low, problem.unknowns.high
        )
        found = descend(problem, guess, centre.terms, _REFIT, held=index)
        if found.misfit.cost < centre.floor - _BETTER:
            raise BetterFit(found.values)
        height = np.sqrt(max(found.misfit.cost - best.misfit.cost, 0)) / centre.quantile
        if abs(height - 1) < _CLOSE:
            return best.values[index] + way * distance / height
        if height > 1:
            far = distance, height
        elif distance >= room:
            return bound
        else:
            drift = (found.values - values) / (distance - near[0])
            near, values = (distance, height), found.values
        distance = min(_next_distance(near, far), room)
    return way * np.inf if far is None else best.values[index] + way * far[0]


def _next_distance(near: tuple[float, float], far: tuple[float, float] | None) -> float:
    """The height is nearly in proportion to the distance, but may jump."""
    if far is None:
        return near[0] * min(_STRIDE, 1 / max(near[1], 1e-9))
    share = (1 - near[1]) / (far[1] - near[1])
    return near[0] + (far[0] - near[0]) * (share if far[1] < 2 else max(share, 0.4))
