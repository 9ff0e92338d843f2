"""The smooth problem around a plan, and its solution by SciPy.

The number of firings is fixed. A maximum that is wanted low has a kink wherever two peaks tie, as
they do at most optima. So it becomes a variable of its own, which must lie above every candidate:
the epigraph form.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core import status
from .evaluate import Dual, Trajectory, functions_at, trajectory, true_functions
from .problem import PlanProblem

# A variable's unit is this many times its size, but no less than this fraction of its range, and no
# more than all of it.
_UNITS, _LEAST_UNIT = 10.0, 1e-3
# The most by which a discount enlarges a unit, and the fraction of one that is only rounding.
_MOST_UNDISCOUNTED, _ROUNDING = 30.0, 1e-13
# The objective's unit is its size, but no less than this fraction of its spread over the bounds.
_LEAST_SCALE = 1e-4
# What the solver sees where the path fails, in units.
_FAILED = 1e6
# A strict constraint holds with this many times `rtol` to spare.
_SPARE = 10
# With no constraints and more variables than this, L-BFGS-B is faster than SLSQP.
_MOST_FOR_SLSQP = 40
# SLSQP may take so many steps without progress, and one more for every four variables. A violation
# then counts this many times as much as the objective.
_PATIENCE, _PENALTY = 15, 10.0

LAST_FIRING, NEXT_FIRING = "last impulse by the end", "next impulse after the end"


@dataclasses.dataclass
class Effort:
    """What a search has learnt of the objective's `spread`, the most `steps` that one solver may
    take, and the `legs` that have been followed so far."""

    spread: float
    steps: int
    legs: int = 0


class Rows(NamedTuple):
    """The objective, and then the constraints that must not be negative."""

    values: np.ndarray
    slopes: np.ndarray


def units_of(problem: PlanProblem, plan: np.ndarray) -> np.ndarray:
    """For each entry of the plan, a change that matters."""
    sizes = abs(problem.first_vector(plan))
    sizes[problem.scheduled] = abs(problem.table(plan)).max(axis=1)
    span = problem.high - problem.low
    bounded = np.where(sizes > 0, np.clip(_UNITS * sizes, _LEAST_UNIT * span, span), span)
    return problem.like(plan, np.where(np.isfinite(span), bounded, np.maximum(sizes, 1)))


def _undiscounted(problem: PlanProblem, plan: np.ndarray, path: Trajectory) -> np.ndarray:
    """A factor on each unit, with which late firings have the curvature of early ones."""
    ensemble, factors = problem.model.ensemble, np.ones(len(plan))
    for row, schedule in zip(problem.table(factors), problem.model.schedules):
        times = path.times[np.isin(path.impulses, schedule.impulses)][: len(row)]
        if len(row) > 1:
            row[: len(times)] = np.exp(ensemble.discount * (times - ensemble.t0) / 2)
    return np.minimum(factors, _MOST_UNDISCOUNTED)


class SmoothProblem:
    """Its variables are the plan and then the maxima that are wanted low, each in its `unit`. They
    are `start` at the plan that it was given. Each of its rows is divided by its own `scale`.

    The constraints are the requirements, the room around the end time, and the epigraphs.
    """

    def __init__(self, problem: PlanProblem, plan: np.ndarray, firings: int, effort: Effort):
        self.problem, self.firings, self.effort, self.size = problem, firings, effort, len(plan)
        self.path = self._trajectory(plan)
        self.values = true_functions(problem, plan, self.path).values
        self.is_sound = bool(np.isfinite(self.values).all())
        if not self.is_sound:
            return
        maxima, heights = self.path.maxima.values, self.path.candidates.values
        self.lifted = (functions_at(problem, plan, self.path, maxima)[1] < 0).any(axis=0)
        sizes = np.where(np.isfinite(heights), abs(heights), 0).max(axis=1)[self.lifted]
        units = units_of(problem, plan) * _undiscounted(problem, plan, self.path)
        self.unit = np.append(units, np.where(sizes > 0, sizes, 1))
        self.start = np.append(plan, maxima[self.lifted]) / self.unit
        ends = ((problem.low, -np.inf), (problem.high, np.inf))
        self.low, self.high = (
            np.append(problem.like(plan, own), np.full(len(sizes), end)) / self.unit
            for own, end in ends
        )
        first = self._unscaled(self.start, self.path)
        self.scale = self._scales(first)
        is_strict = np.isin(self.labels, [*problem.strict, LAST_FIRING, NEXT_FIRING])
        self.spare = np.zeros(len(self.scale))
        self.spare[1 : 1 + len(is_strict)] = _SPARE * problem.rtol * is_strict
        self.is_sound = bool(np.isfinite(first.slopes).all())

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the constraints before the epigraphs."""
        timing = (LAST_FIRING, NEXT_FIRING) if self.problem.structure.has_free_times else ()
        return *self.problem.labels, *timing

    def plan_at(self, point: np.ndarray) -> np.ndarray:
        """An entry that is within rounding of a bound is put on it."""
        plan, rounding = (point * self.unit)[: self.size], _ROUNDING * self.unit[: self.size]
        low, high = (self.problem.like(plan, x) for x in (self.problem.low, self.problem.high))
        return np.where(plan < low + rounding, low, np.where(plan > high - rounding, high, plan))

    def _trajectory(self, plan: np.ndarray) -> Trajectory:
        path = trajectory(self.problem, plan, self.firings)
        self.effort.legs += path.cost
        return path

    def _scales(self, first: Rows) -> np.ndarray:
        """A constraint is measured by how far the variables are from meeting it."""
        scale, spread = abs(first.slopes).max(axis=1), self.effort.spread
        # One with no gradient, such as a number of impulses, still shows which plan is nearer.
        scale = np.where(scale > 0, scale, np.minimum(abs(first.values), 1) + (first.values == 0))
        size = abs(first.values[0])
        scale[0] = np.clip(size, _LEAST_SCALE * spread, spread) if spread else size or 1
        timing = slice(1 + len(self.problem.labels), 1 + len(self.labels))
        scale[timing] = self.problem.model.ensemble.duration
        scale[1 + len(self.labels) :] = 1
        return scale

    def _unscaled(self, point: np.ndarray, path: Trajectory) -> Rows:
        plan, lifted, count = self.plan_at(point), self.lifted, int(self.lifted.sum())
        maxima = path.maxima.values.copy()
        maxima[lifted] = (point * self.unit)[self.size :]
        own, in_maxima = functions_at(self.problem, plan, path, maxima)
        in_plan = own.slopes + in_maxima[:, ~lifted] @ path.maxima.slopes[~lifted]
        parts = [Dual(own.values, np.hstack([in_plan, in_maxima[:, lifted]]))]
        if self.problem.structure.has_free_times:
            # A date that is fixed may lie at the very end.
            is_fixed = ~path.room.slopes.any(axis=1) & (
                path.room.values > -1e-12 * path.totals.values[0]
            )
            room = np.where(is_fixed, self.problem.model.ensemble.duration, path.room.values)
            parts.append(Dual(room, np.pad(path.room.slopes, ((0, 0), (0, count)))))
        for i, (height, unit) in enumerate(zip(maxima[lifted], self.unit[self.size :])):
            heights, slopes = (x[lifted][i] for x in path.candidates)
            is_there = np.isfinite(heights)
            slopes = np.hstack([-slopes, np.outer(is_there, np.arange(count) == i)])
            parts.append(Dual(np.where(is_there, (height - heights) / unit, 1), slopes / unit))
        values, slopes = map(np.concatenate, zip(*parts))
        return Rows(values, slopes * self.unit)

    def rows(self, point: np.ndarray) -> Rows | None:
        """None where the path fails."""
        is_start = np.array_equal(point, self.start)
        path = self.path if is_start else self._trajectory(self.plan_at(point))
        if path.code != status.OK:
            return None
        values, slopes = self._unscaled(point, path)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            return None
        return Rows(values / self.scale - self.spare, slopes / self.scale[:, None])

    def solved(self) -> np.ndarray:
        """The plan at which the solver ends."""
        from scipy.optimize import Bounds, minimize

        count, offset = len(self.scale), self.values[0] / self.scale[0]
        failed = Rows(np.full(count, -_FAILED), np.zeros((count, len(self.start))))
        failed.values[0] += offset
        remembered = functools.lru_cache(2)(lambda key: self.rows(np.frombuffer(key)) or failed)
        at = lambda point: remembered(point.tobytes())
        cost = lambda point: (offset - at(point).values[0], -at(point).slopes[0])
        options: Any = {"maxiter": self.effort.steps, "ftol": 1e-4 * self.problem.rtol}
        how: Any = {"jac": True, "bounds": Bounds(self.low, self.high)}  # pyright: ignore[reportArgumentType]
        if count == 1 and self.size > _MOST_FOR_SLSQP:
            options |= {"gtol": 1e3 * self.problem.rtol, "maxcor": 30}
            how |= {"method": "L-BFGS-B"}
        else:
            needs = {"fun": lambda x: at(x).values[1:], "jac": lambda x: at(x).slopes[1:]}
            watch = _until_stalled(
                lambda x: at(x).values, self.problem.rtol, _PATIENCE + self.size // 4
            )
            how |= {"method": "SLSQP", "constraints": needs | {"type": "ineq"}, "callback": watch}
        found = minimize(cost, self.start, options=options, **how).x
        return self.plan_at(found if np.isfinite(found).all() else self.start)


def _until_stalled(values: Callable[[np.ndarray], np.ndarray], gain: float, patience: int) -> Any:
    """A callback that stops the solver after so many steps in which neither the objective nor the
    violation has set a record by this `gain`. With no feasible point SLSQP would wander for
    long."""
    records, idle = np.full(2, -np.inf), 0

    def watch(point: np.ndarray) -> None:
        nonlocal records, idle
        found = values(point)
        violation = -found[1:].min(initial=0)
        now = np.array([found[0] - _PENALTY * violation, -violation])
        idle = 0 if (now > records + max(gain, 1e-3 * violation)).any() else idle + 1
        records = np.maximum(records, now)
        if idle > patience:
            raise StopIteration

    return watch
