"""The augmented Lagrangian method, from several starts at once.

An inner loop minimises the merit function within a trust radius, which shrinks whenever a step is
rejected or loses the cycle. An outer loop updates the multipliers and raises the penalty (Nocedal
and Wright, Numerical Optimization, chapter 17).
"""

from typing import Any

import numpy as np

from .directions import BFGS, Directions, Optax
from .penalty import Penalty
from .problem import OptimizationProblem, Points, merge

# The multipliers are updated up to `_ROUNDS` times. The penalty's weight starts at `_FIRST_WEIGHT`,
# and is multiplied by `_WEIGHT_GROWTH` each time.
_ROUNDS = 10
_FIRST_WEIGHT = 30.0
_WEIGHT_GROWTH = 4
# Newton's method takes over from this accuracy, relative to each function's scale.
ROUGH = 1e-4
# The longest and the shortest step, as fractions of a range.
_LONGEST = 0.25
_SHORTEST = 1e-9
# The objective's scale is at most this many times its largest value at the starts.
_STEEPEST = 1e4


def _descend(
    problem: OptimizationProblem,
    here: Points,
    penalty: Penalty,
    going: np.ndarray,
    directions: Directions,
    budget: int,
) -> tuple[Points, np.ndarray]:
    """Lower the merit of each row until its gradient is small, or no step helps. It returns the
    points, and a mask of the rows that ran out of steps first."""
    step = np.zeros_like(here.u)
    radius = np.full((len(going), 1), _LONGEST)
    moved = going
    for _ in range(budget):
        gradient = penalty.gradient(here)
        going = going & (np.abs(gradient).max(axis=1) > ROUGH) & (radius[:, 0] > _SHORTEST)
        if not going.any():
            break
        proposed = directions.propose(here, gradient, moved)
        held = (gradient == 0) & ((here.u <= 0) | (here.u >= 1))
        proposed = np.where(held, 0, proposed)
        downhill = np.sum(proposed * gradient, axis=1) < 0
        usable: Any = downhill if directions.searches else np.isfinite(proposed).all(axis=1)
        # A row whose last trial failed keeps its direction, within a smaller radius.
        step = merge(moved, merge(usable, proposed, -gradient), step)
        length = np.maximum(np.abs(step).max(axis=1, keepdims=True), 1e-300)
        step = step * np.minimum(1, radius / length)

        trial = problem.sample(np.clip(here.u + step, 0, 1), here.seed, going)
        lower = penalty.merit(trial.values) < penalty.merit(here.values)
        moved = going & trial.has_cycle & (lower | (not directions.searches))
        here = merge(moved, trial, here)
        radius = merge(moved, np.minimum(2 * radius, _LONGEST), np.minimum(radius, length) / 3)
    return here, going


def _scales(sample: Points) -> np.ndarray:
    """How much each function changes across the box, at the starts that have a cycle."""
    has_cycle = sample.has_cycle
    slopes = np.median(np.abs(sample.slopes[has_cycle]).max(axis=2), axis=0)
    sizes = np.abs(sample.values[has_cycle])
    # Along a chaotic path the objective's gradient explodes. On that scale, every ordinary gradient
    # would count as zero.
    if sizes[:, 0].any():
        slopes[0] = min(slopes[0], _STEEPEST * sizes[:, 0].max())
    scales = np.maximum(slopes, 0.1 * np.median(sizes, axis=0))
    # If most starts have lost the stock, the median is zero or mere noise, and the best sets it.
    best = abs(sample.values[has_cycle, 0].max())
    if scales[0] < best / _STEEPEST:
        scales[0] = best
    return np.where(scales > 0, scales, 1)


def augmented_lagrangian(
    problem: OptimizationProblem, here: Points, optimizer: Any, budget: int
) -> tuple[Points, Penalty, np.ndarray]:
    """Each row that has a cycle, taken near to a local optimum or as near to feasible as it gets;
    and the rows that were still improving when their steps ran out."""
    real = here.u.dtype
    penalty = Penalty(
        scales=np.tile(_scales(here), (len(here.u), 1)).astype(real),
        multipliers=np.zeros_like(here.values[:, 1:], real),
        weight=np.full((len(here.u), 1), _FIRST_WEIGHT, real),
    )
    going, unfinished = here.has_cycle, np.zeros_like(here.has_cycle)
    for _ in range(_ROUNDS):
        directions = BFGS(here) if optimizer is None else Optax(optimizer, problem, penalty, here)
        here, ran_out = _descend(problem, here, penalty, going, directions, budget)
        unfinished = np.where(going, ran_out, unfinished)
        next_multipliers = penalty.next_multipliers(here.values)
        change = (np.abs(next_multipliers - penalty.multipliers) / penalty.weight).max(
            axis=1, initial=0
        )
        penalty = merge(
            going,
            Penalty(penalty.scales, next_multipliers, _WEIGHT_GROWTH * penalty.weight),
            penalty,
        )
        going = going & (change > ROUGH / 10)
        if not going.any():
            break
    return here, penalty, unfinished
