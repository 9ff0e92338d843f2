"""Training a plan with an Optax optimiser, under an augmented Lagrangian for its requirements."""

from typing import Any

import jax
import numpy as np

from ...core import status
from ...parallel.progress import track
from ..optimize.penalty import Penalty
from .evaluate import trajectory, true_functions
from .problem import PlanProblem
from .search import Candidate, refined
from .smooth import Effort

# The multipliers are updated so many times in a training, and the penalty has this weight.
_UPDATES, _WEIGHT = 10, 10.0


def trained(problem: PlanProblem, optimizer: Any, steps: int) -> tuple[Candidate | None, int]:
    """As `best_plan`, from the guess alone. The optimiser sees one vector, in which a range has the
    length 1. SciPy's solver then refines the best point that it has passed."""
    path = trajectory(problem, problem.plan_of(problem.guess))
    plan = problem.plan_of(problem.guess, int(path.counts.max(initial=0)) + 1)
    first = true_functions(problem, plan, path := trajectory(problem, plan))
    if not np.isfinite(first.values).all():
        return None, path.code or int(status.BLOW_UP)
    low, high = problem.like(plan, problem.low), problem.like(plan, problem.high)
    unit = np.where(np.isfinite(high - low), high - low, 1)
    scales = np.maximum(abs(first.values), abs(first.slopes * unit).max(axis=1))
    penalty = Penalty(np.where(scales > 0, scales, 1), np.zeros(len(problem.labels)), _WEIGHT)
    state, update = optimizer.init(plan / unit), jax.jit(optimizer.update)
    best = plan, len(path.times), first.values
    for step in track(range(steps), "Training"):
        values, slopes = true_functions(problem, plan, path := trajectory(problem, plan))
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            plan = (plan + best[0]) / 2
            continue
        if penalty.merit(values) < penalty.merit(best[2]):
            best = plan, len(path.times), values
        multipliers = penalty.next_multipliers(values)
        gradient = -(np.append(1, multipliers) / penalty.scales) @ slopes * unit
        move, state = update(gradient, state, plan / unit)
        plan = np.clip(plan + unit * np.asarray(move), low, high)
        if (step + 1) % max(steps // _UPDATES, 1) == 0:
            penalty = penalty._replace(multipliers=multipliers)
    return refined(problem, *best[:2], Effort(0.0, steps)), int(status.OK)
