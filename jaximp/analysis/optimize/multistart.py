"""Multistart optimisation of one problem: climb from each start, scan, and polish the best."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.status import Status, is_ok
from ...errors import doubt
from ..cycles.cycle import Cycle, seed_of
from ..cycles.search import other_starts
from ..limits.regime import Regime, regime_of
from ..phase_space import latin_hypercube
from ..problem import Problem
from .kkt import KKTConditions, KKTPoint
from .lagrangian import ROUGH, augmented_lagrangian
from .margins import margins_at
from .optimum import SHRINKS, Optimum, optimum_at, verdict, with_sensitivity
from .penalty import Penalty
from .problem import OptimizationProblem, Points, merge
from .scan import point_above

# A start with no cycle takes the cycle of the nearest start that has one as its seed, and moves
# towards that start by these fractions in turn.
_TOWARDS = (0, 0.5, 0.5, 0.5, 1)
# If no start has a cycle, the same points are tried from other seeds `_SAME_POINTS` times. Then
# random points are tried, up to about `_OTHER_POINTS` in all.
_SAME_POINTS = 8
_OTHER_POINTS = 256
# A start that ends further than this part of a range from the optimum was not on its way there.
_ELSEWHERE = 0.05
# The most times that the best point is checked by a scan.
_SCANS = 4
# Newton's method only polishes a point, so it must not lose this part of the objective's scale.
_WORSE = 10 * ROUGH
# The margins are modelled anew up to this many times, until the optimum moves by less than this
# part of each range. The model's error is then the square of that, or less.
_MODELS = 12
_STAYS = 1e-6
_UNSETTLED = (
    "The search did not settle on a stable cycle whose margins are those that it assumed. The "
    "nearest limit may change its kind there; try other bounds."
)
_NO_CYCLE = (
    "No cycle was found anywhere within the bounds. Check the ranges, the order and the start."
)
_NO_SLOPE = (
    "On each cycle that was found, the objective or a requirement has no value or no derivative. "
    "Check their formulas. If the model conserves a total, use that to eliminate one state."
)


@dataclasses.dataclass(frozen=True)
class Search:
    """A problem, ready to be solved for any values of its other parameters."""

    problem: OptimizationProblem
    labels: tuple[str, ...]
    starts: int
    optimizer: Any
    steps: int
    # The user's own problem, and whether its start must reach the optimum.
    given: Problem
    from_start: bool

    @property
    def posed(self) -> Problem:
        return self.problem.posed

    def at(self, **changes: Any) -> "Search":
        return dataclasses.replace(self, problem=self.problem._replace(**changes))

    def near(self, point: Points) -> "Search":
        """The local search from this point."""
        posed = self.posed.starting_at(point.seed).with_values(self.problem.parameters(point.u))
        return dataclasses.replace(self.at(posed=posed), starts=1)

    def regime(self, parameters: Mapping[str, float], cycle: Cycle) -> Regime:
        """The regime of a stable cycle at these values of the varied parameters."""
        return regime_of(self.posed.with_values(parameters), cycle)

    def with_margins(self, parameters: Mapping[str, float], cycle: Cycle, curved: bool) -> "Search":
        """The problem with its margins modelled around that regime, if it has any."""
        extras = self.problem.extras
        if extras.margins is None:
            return self
        curved_in = self.problem.formulation.names if curved else ()
        margins = margins_at(self.regime(parameters, cycle), extras.margins, curved_in)
        return self.at(extras=extras._replace(margins=margins))


def _starts_with_cycles(search: Search) -> Points:
    """The given point and others across the box. One with no cycle moves towards one that has."""
    problem, count = search.problem, search.starts
    first = np.clip(problem.place(search.posed.args), 0, 1)
    spread = latin_hypercube(max(1, count - 1), len(first))[: count - 1]
    here = problem.sample(np.vstack([first, spread]), np.asarray(search.posed.y), trust=False)
    if not here.has_cycle.any():
        here = _any_with_cycle(search, here)
    for fraction in _TOWARDS:
        if here.has_cycle.all() or not here.has_cycle.any():
            break
        distances = np.abs(here.u[:, None] - here.u[None]).sum(axis=2)
        guide = here.row(np.argmin(np.where(here.has_cycle, distances, np.inf), axis=1))
        moved = problem.sample(here.u + fraction * (guide.u - here.u), guide.seed, ~here.has_cycle)
        here = merge(here.has_cycle, here, moved)
    return here


def _any_with_cycle(search: Search, failed: Points) -> Points:
    problem = search.problem
    seeds = np.asarray(other_starts(search.posed))
    tries = max(len(seeds), _OTHER_POINTS // len(failed.u))
    for i, u in enumerate(np.random.default_rng(0).random((tries, *failed.u.shape))):
        here = problem.sample(
            failed.u if i < _SAME_POINTS else u, seeds[i % len(seeds)], trust=False
        )
        if here.has_cycle.any():
            return here
    return failed


def find_optimum(search: Search, sensitivity: bool = False) -> Optimum:
    if search.problem.extras.margins is None:
        return _optimum(search, sensitivity)
    problem, names = search.problem, search.problem.formulation.names
    here = _starts_with_cycles(search)
    stable = np.flatnonzero(np.asarray(here.cycle.stable))
    if not len(stable):
        return Optimum(Status.no_convergence, "no_convergence", _NO_CYCLE)
    first = here.row(stable[0])
    best = _optimum(
        search.with_margins(problem.parameters(first.u), first.cycle, curved=False), False
    )
    for _ in range(_MODELS):
        if best.cycle is None or not best.cycle.stable:
            return best if not is_ok(best.status) else _unsettled(best)
        centre = best.parameters
        local = search.with_margins(best.parameters, best.cycle, curved=True)
        local = local.at(posed=search.posed.starting_at(seed_of(best.cycle)).with_values(centre))
        best = _optimum(dataclasses.replace(local, starts=1), sensitivity)
        moves = [best.parameters.get(name, np.nan) - centre[name] for name in names]
        if np.abs(moves / problem.span).max() < _STAYS:
            return best
    return best if not is_ok(best.status) else _unsettled(best)


def _unsettled(best: Optimum) -> Optimum:
    failure = {"status": Status.no_convergence, "kind": "no_convergence", "message": _UNSETTLED}
    return dataclasses.replace(best, **failure)


def _best_row(here: Points, penalty: Penalty) -> tuple[int, float]:
    """The best row that is feasible, or else the nearest to that, with its scaled violation."""
    scaled = here.values / penalty.scales
    violation = np.where(here.has_cycle, np.max(-scaled[:, 1:], axis=1, initial=0), np.inf)
    best = int(np.lexsort((-scaled[:, 0], np.maximum(violation, ROUGH)))[0])
    return best, float(violation[best])


def _climb(search: Search, here: Points) -> tuple[Points, Penalty, np.ndarray]:
    """The results of `augmented_lagrangian`, which is run again if a scan beats its best point. A
    search from one start stays local."""
    climb = lambda here: augmented_lagrangian(search.problem, here, search.optimizer, search.steps)
    here, penalty, unfinished = climb(here)
    if search.starts == 1:
        return here, penalty, unfinished
    for _ in range(_SCANS):
        best, violation = _best_row(here, penalty)
        value = here.values[best, 0] if violation <= ROUGH else -np.inf
        # An objective that is zero at every start has no scale, and any gain counts.
        has_scale = here.values[here.has_cycle, 0].any()
        level = value + ROUGH * penalty.scales[best, 0] * has_scale
        if (better := point_above(search.problem, here.row(best), level)) is None:
            return here, penalty, unfinished
        is_best = np.arange(len(here.u)) == best
        here, penalty, unfinished = climb(merge(is_best, better, here))
    doubt(
        f"each of {_SCANS} scans across the bounds found a better point than the search had, so "
        "there may be a better one still. Try more starts."
    )
    return here, penalty, unfinished


def _polish(conditions: KKTConditions, here: Points, penalty: Penalty) -> KKTPoint:
    """Newton's method from the best row. Its result is refused if it has leapt to another, lower
    optimum, as it may from the edge of a cycle's range."""
    best, _ = _best_row(here, penalty)
    start = conditions.assess(here.row(best), penalty.multipliers[best] > 0)
    state = conditions.newton(start)
    loss = penalty.merit(state.point.values)[best] - penalty.merit(here.values)[best]
    was_feasible = (start.point.values / start.scales)[1:].min(initial=0) >= -ROUGH
    return start if state.converged and was_feasible and loss > _WORSE else state


def _optimum(search: Search, sensitivity: bool) -> Optimum:
    here = _starts_with_cycles(search)
    if not here.has_cycle.any():
        was_found = np.isfinite(here.cycle.y).all(axis=(1, 2)).any()
        message = _NO_SLOPE if was_found else _NO_CYCLE
        return Optimum(Status.no_convergence, "no_convergence", message)
    is_feasible = here.is_feasible.any()
    with np.errstate(over="ignore", invalid="ignore"):
        here, penalty, unfinished = _climb(search, here)
    best, violation = _best_row(here, penalty)
    conditions = KKTConditions(search.problem, penalty.scales[best])
    state = _polish(conditions, here, penalty)
    # A problem with a feasible start is not infeasible, wherever the search ends.
    name, message = verdict(search.problem, state, 0 if is_feasible else violation)
    if name != "ok" and message != SHRINKS:
        # Newton's method may have wandered off, so a failure is reported at the best point seen.
        state = conditions.assess(here.row(best), state.is_active)
    elsewhere = unfinished & (abs(here.u - state.point.u).max(axis=1) > _ELSEWHERE)
    if name in ("ok", "infeasible") and elsewhere.any():
        doubt(
            f"{elsewhere.sum()} of the starts were still climbing elsewhere when their steps ran "
            "out, and might have done better. In Python, allow more steps."
        )
    optimum = optimum_at(search.problem, search.labels, state, name, message)
    return with_sensitivity(optimum, conditions, state) if sensitivity and name == "ok" else optimum
