"""The search for the best plan: many starts, other numbers of firings, and restarts nearby."""

import functools
from typing import NamedTuple

import numpy as np

from ...core import status
from ...parallel.progress import track
from ..phase_space import latin_hypercube, with_bounds
from .evaluate import trajectory, true_functions
from .optimality import Optimality, optimality, tolerance_of
from .problem import PlanProblem
from .smooth import Effort, SmoothProblem, units_of

# The scan has so many points for each start and each number that varies, up to the most.
_SCANNED, _MOST_SCANNED = 4, 96
# The most times that a solver starts afresh from its own end.
_ROUNDS = 4
# In units: how far a restart lies from a solution, to leave a saddle or to find another optimum.
_NEAR, _FAR = 1e-3, 0.3
_MOST_RESTARTS = 6
# So many plans with constant schedules are given a value for each firing.
_MOST_FREED = 4
# Those after the first, and restarts from afar, end once the search has followed so many legs.
_ENOUGH_LEGS = 60_000
# A plan is feasible, or as good as another, within this many times `rtol`.
_SLACK = 30


class Candidate(NamedTuple):
    """A plan with a sound path, the `smooth` problem that starts from it, and how good it is."""

    plan: np.ndarray
    smooth: SmoothProblem
    optimality: Optimality

    @property
    def is_feasible(self) -> bool:
        return self.optimality.violation <= _SLACK * self.smooth.problem.rtol and self.is_real

    @property
    def is_real(self) -> bool:
        """Whether its path has all the firings that come by the end, and no others."""
        (before, after), until = self.smooth.path.room.values, self.smooth.path.totals.values[0]
        return bool(before > -1e-14 * until and after > 0)

    @property
    def is_optimal(self) -> bool:
        return self.is_feasible and self.optimality.residual <= tolerance_of(self.smooth)

    def beats(self, other: "Candidate") -> bool:
        if self.is_feasible != other.is_feasible:
            return self.is_feasible
        if not self.is_feasible:
            return (self.is_real, -self.optimality.violation) > (
                other.is_real,
                -other.optimality.violation,
            )
        gain = (self.smooth.values[0] - other.smooth.values[0]) / other.smooth.scale[0]
        if abs(gain) > _SLACK * self.smooth.problem.rtol:
            return bool(gain > 0)
        return not other.is_optimal and self.optimality.residual < other.optimality.residual


def _better(old: Candidate, new: Candidate | None) -> Candidate:
    return new if new is not None and new.beats(old) else old


def candidate(
    problem: PlanProblem, plan: np.ndarray, firings: int, effort: Effort
) -> Candidate | None:
    smooth = SmoothProblem(problem, plan, firings, effort)
    return Candidate(plan, smooth, optimality(smooth)) if smooth.is_sound else None


def refined(
    problem: PlanProblem, plan: np.ndarray, firings: int, effort: Effort
) -> Candidate | None:
    """The local optimum from this plan. Each round has new units, and forgets the curvature."""
    best = last = candidate(problem, plan, firings, effort)
    for number in range(_ROUNDS):
        if best is None or last is None or (number and (last.is_optimal or last is not best)):
            break
        last = candidate(problem, last.smooth.solved(), firings, effort)
        best = _better(best, last)
    return best


class _Scan(NamedTuple):
    """The `starts`, each with its number of firings; the objective's `spread`; whether that number
    varies; and the status `code` of the guess's path."""

    starts: list[tuple[np.ndarray, int]]
    spread: float
    count_varies: bool
    code: int


def _scan(problem: PlanProblem, starts: int) -> _Scan:
    """Of plans whose schedules are constant: the guess, and then the best of a Latin hypercube."""
    guess, span = problem.guess, problem.high - problem.low
    places = latin_hypercube(min(_SCANNED * starts * len(guess), _MOST_SCANNED), len(guess))
    places = with_bounds(places)
    vectors = np.where(np.isfinite(span), problem.low + span * places, guess + places - 0.5)
    plans = [problem.plan_of(each) for each in (guess, *vectors)]
    paths = [trajectory(problem, plan) for plan in track(plans, "Scanning")]
    values = np.array([true_functions(problem, *each).values for each in zip(plans, paths)])
    sound = np.flatnonzero(np.isfinite(values).all(axis=1))
    if not len(sound):
        return _Scan([], 0.0, False, paths[0].code)
    values, sizes = values[sound], abs(values[sound]).max(axis=0)
    shortfall = (np.maximum(-values, 0) / np.where(sizes > 0, sizes, 1))[:, 1:].sum(axis=1)
    order = sound[np.lexsort((-values[:, 0], shortfall))]
    chosen = [*dict.fromkeys([sound[0], *order])][:starts]
    low, high = np.quantile(values[:, 0], [0.1, 0.9])
    count_varies = len({len(paths[i].times) for i in sound}) > 1
    firsts = [(plans[i], len(paths[i].times)) for i in chosen]
    return _Scan(firsts, float(high - low), count_varies, paths[0].code)


def with_length(problem: PlanProblem, found: Candidate, more: int = 0) -> np.ndarray:
    """The plan with a value for each firing, if there were so many `more`. Its schedules are
    stretched to fit, and the value after their last firing is that of the last."""
    counts, rows = found.smooth.path.counts, []
    length = max(counts.max() + max(more, 0), 1) + 1
    for values, count in zip(problem.table(found.plan), counts):
        used = values[: max(count, 1)]
        places = np.arange(length) * (len(used) - 1) / max(count + more - 1, 1)
        rows.append(np.interp(places, np.arange(len(used)), used))
    return np.concatenate([found.plan[: len(problem.constant)], *rows])


def _with_best_count(problem: PlanProblem, best: Candidate, count_varies: bool) -> Candidate:
    """A pattern search in the number of firings, if that may vary."""
    is_held = np.isfinite(best.optimality.prices[len(problem.labels) :]).any()
    step, tried = int(count_varies or is_held), {best.smooth.firings}
    is_scheduled = problem.table(best.plan).shape[1] > 1
    while step:
        old = best
        for firings in (old.smooth.firings + step, old.smooth.firings - step):
            if firings >= 0 and firings not in tried and best is old:
                tried.add(firings)
                more = firings - old.smooth.firings
                plan = with_length(problem, old, more) if is_scheduled else old.plan
                new = refined(problem, plan, firings, old.smooth.effort)
                best = new if new and new.is_real and new.beats(old) else old
        step = step // 2 if best is old else 2 * step
    return best


def _restarted(
    problem: PlanProblem, best: Candidate, distance: float, random: np.random.Generator
) -> Candidate:
    steps = distance * random.uniform(-1, 1, len(best.plan))
    plan = best.plan + steps * units_of(problem, best.plan)
    plan = np.clip(plan, problem.like(plan, problem.low), problem.like(plan, problem.high))
    return _better(best, refined(problem, plan, best.smooth.firings, best.smooth.effort))


def confirmed(problem: PlanProblem, best: Candidate) -> tuple[Candidate, bool]:
    """The plan once a restart nearby finds none better, and whether that came to pass. A saddle
    meets the conditions of first order too."""
    random = np.random.default_rng(1)
    for _ in range(_MOST_RESTARTS):
        old, best = best, _restarted(problem, best, _NEAR, random)
        gain = (best.smooth.values[0] - old.smooth.values[0]) / old.smooth.scale[0]
        if gain <= _SLACK * problem.rtol and best.is_feasible == old.is_feasible:
            return best._replace(optimality=optimality(best.smooth, may_sample=True)), True
    return best, False


def _compared(one: Candidate, other: Candidate) -> int:
    return int(other.beats(one)) - int(one.beats(other))


def _unlike(found: list[Candidate]) -> list[Candidate]:
    """The best few that differ in their value or their firings, the best first."""
    each = {(x.smooth.firings, f"{x.smooth.values[0]:.5g}"): x for x in found[::-1]}.values()
    return sorted(each, key=functools.cmp_to_key(_compared))[:_MOST_FREED]


def _freed(problem: PlanProblem, constant: Candidate, count_varies: bool) -> Candidate:
    """The best plan with a value for each firing, from one whose schedules are `constant`."""
    plan, smooth = with_length(problem, constant), constant.smooth
    return _with_best_count(
        problem, refined(problem, plan, smooth.firings, smooth.effort) or constant, count_varies
    )


def best_plan(problem: PlanProblem, starts: int, steps: int) -> tuple[Candidate | None, int]:
    """The best that is found, if any path is sound; and the status of the guess's path."""
    firsts, spread, count_varies, code = _scan(problem, starts)
    effort, random = Effort(spread, steps), np.random.default_rng(0)
    found = [refined(problem, *each, effort) for each in track(firsts, "Optimising")]
    if not (found := [each for each in found if each]):
        return None, code or int(status.BLOW_UP)
    best = _with_best_count(problem, functools.reduce(_better, found), count_varies)
    if not problem.model.schedules:
        return best, code
    # The best constant plan need not lead to the best of all.
    first, *others = _unlike([best, *found])
    best = _freed(problem, first, count_varies)
    for other in others:
        best = (
            _better(best, _freed(problem, other, count_varies))
            if effort.legs < _ENOUGH_LEGS
            else best
        )
    for _ in track(range(starts - 1), "Restarting"):
        best = _restarted(problem, best, _FAR, random) if effort.legs < _ENOUGH_LEGS else best
    return best, code
