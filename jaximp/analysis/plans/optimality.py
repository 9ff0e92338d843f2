"""How near a plan is to meeting the Karush-Kuhn-Tucker conditions, and its shadow prices.

At a kink, as where two dates meet, no single gradient vanishes. There the test is Clarke's: some
mean of the gradients at nearby points must (Burke, Lewis and Overton 2005).
"""

from typing import NamedTuple

import numpy as np

from .smooth import Rows, SmoothProblem

# In units: a constraint or a bound this near is active, and gradients are sampled this near.
_ACTIVE, _RADIUS = 1e-7, 1e-6
_MOST_SAMPLES = 200
# The weight of the equation which says that the gradients' shares add up to 1.
_HEAVY = 1e3


class Optimality(NamedTuple):
    """`violation` and `residual` are in the smooth problem's units. The shadow `prices` of its
    labelled constraints are NaN for those that do not bind, and infinite for those that have no
    gradient. `bound_prices` has a row for the lower bounds of the plan, and one for the upper."""

    violation: float
    residual: float
    prices: np.ndarray
    bound_prices: np.ndarray


def _fitted(smooth: SmoothProblem, samples: list[Rows], reach: float) -> Optimality:
    """The multipliers that leave the least residual, by nonnegative least squares."""
    from scipy.optimize import nnls

    point, values = smooth.start, samples[0].values[1:]
    binds, at_bounds = values <= reach, np.array([point - smooth.low, smooth.high - point]) <= reach
    sides, places = np.nonzero(at_bounds)
    normals = np.zeros((len(places), len(point)))
    normals[np.arange(len(places)), places] = 1 - 2 * sides
    gradients = [each.slopes[0] for each in samples]
    columns = np.vstack([gradients, *(each.slopes[1:][binds] for each in samples), normals]).T
    shares = _HEAVY * (np.arange(columns.shape[1]) < len(samples))
    wanted = np.append(0 * point, _HEAVY)
    weights = nnls(np.vstack([columns, shares]), wanted, maxiter=50 * len(shares) + 100)[0]
    total = weights[: len(samples)].sum()
    weights = weights / total if total > 0 else weights * np.nan
    prices, bound_prices = np.full(len(values), np.nan), np.full(at_bounds.shape, np.nan)
    of_rows = weights[len(samples) : len(weights) - len(places)].reshape(len(samples), -1)
    prices[binds] = of_rows.sum(axis=0) / smooth.scale[1:][binds]
    prices[binds & ~samples[0].slopes[1:].any(axis=1)] = np.inf
    bound_prices[sides, places] = weights[len(weights) - len(places) :] / smooth.unit[places]
    return Optimality(
        float(np.max(-values - smooth.spare[1:] / 2, initial=0)),
        float(np.nan_to_num(abs(columns @ weights).max(), nan=np.inf)),
        smooth.scale[0] * prices[: len(smooth.labels)],
        smooth.scale[0] * bound_prices[:, : smooth.size],
    )


def tolerance_of(smooth: SmoothProblem) -> float:
    """The residual of an optimum. The error that it leaves in the objective is about its square."""
    return smooth.problem.rtol**0.5


def optimality(smooth: SmoothProblem, may_sample: bool = False) -> Optimality:
    """At the start of a sound problem."""
    here = smooth.rows(smooth.start)
    assert here is not None
    found = _fitted(smooth, [here], max(_ACTIVE, 1e3 * smooth.problem.rtol))
    if found.residual <= tolerance_of(smooth) or not may_sample:
        return found
    size = len(smooth.start)
    steps = np.random.default_rng(0).uniform(-1, 1, (min(2 * size + 4, _MOST_SAMPLES) // 2, size))
    points = np.clip(smooth.start + _RADIUS * np.vstack([steps, -steps]), smooth.low, smooth.high)
    samples = [here, *filter(None, map(smooth.rows, points))]
    return min(found, _fitted(smooth, samples, _RADIUS), key=lambda each: each.residual)
