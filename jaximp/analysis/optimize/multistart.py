"""Multistart optimisation of one problem, and the verdict on what was found."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.display import shown
from ...core.status import Status, explain, is_ok
from ...errors import doubt
from ..cycles.cycle import Cycle, seed_of
from ..cycles.search import other_starts
from ..limits.limit import Limits
from ..limits.regime import Regime, regime_of
from ..phase_space import latin_hypercube
from ..problem import Problem
from .kkt import KKTConditions, KKTPoint
from .lagrangian import ROUGH, augmented_lagrangian
from .margins import margins_at
from .penalty import Penalty
from .problem import OptimizationProblem, Points, merge
from .scan import point_above

# Jumps below this fraction of the state are taken to be shrinking to nothing.
_VANISHING = 1e-3
# A start with no cycle takes the cycle of the nearest start that has one as its seed, and moves
# towards that start by these fractions in turn.
_TOWARDS = (0, 0.5, 0.5, 0.5, 1)
# If no start has a cycle, the same points are tried from other seeds `_SAME_POINTS` times. Then
# random points are tried, up to about `_OTHER_POINTS` in all.
_SAME_POINTS = 8
_OTHER_POINTS = 256
# An optimum is at the edge of the cycle's range if a step this long loses the cycle.
_EDGE = 1e-3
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
_SHRINKS = (
    "The objective keeps improving as the impulses shrink to nothing, so its supremum is not "
    "attained and there is no interior optimum. Add a cost for each impulse, or a least size."
)
_COLLAPSES = (
    "The objective keeps improving up to where the cycle ceases to exist, so its supremum is not "
    "attained. Add a requirement that keeps a margin, such as a longest period."
)
_NO_CYCLE = (
    "No cycle was found anywhere within the bounds. Check the ranges, the order and the start."
)
_ISOLATED = (
    "The search could not move, since the cycle is lost on both sides of this point. If an "
    "interval or a frequency is varied, the clocks and the forcing fall out of step: fix it."
)
_STALLED = (
    "The search stalled short of the optimality conditions. The objective may have a kink there, "
    "or follow a chaotic path; try other bounds, more starts or more steps."
)


@shown("status", "message", "value", "parameters", "reached", "active", "collapse")
@dataclasses.dataclass(frozen=True)
class Optimum:
    """The outcome of `optimize`. Unless `status` is `ok`, it describes the best point seen.

    Attributes:
        status: `ok`, `infeasible`, `not_attained` or `no_convergence`.
        kind: `"interior"`, `"boundary"` (a bound or requirement is active), or the status.
        message: what that means for this problem.
        value: the objective.
        parameters: the varied parameters.
        cycle: the cycle there, or None if there was none anywhere.
        residual: the largest scaled error in the optimality conditions.
        active: the bounds and requirements that bind, each with its shadow price: the gain in the
            objective for each unit by which it is relaxed.
        sensitivity: for each other parameter, the derivative of the optimal value.
        shifts: for each other parameter, the derivatives of the optimal parameters.
        collapse: for each varied parameter in which one was found, its collapse threshold.
        collapse_unknown: for each of the others, why none is given. There may still be one.
        limits: for each varied parameter, its `Limits` from the optimum, if that is stable.
        reached: whether the start ends on its cycle, or None if that could not be settled.
    """

    status: Status
    kind: str
    message: str
    value: float = np.nan
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)
    cycle: Cycle | None = None
    residual: float = np.nan
    active: dict[str, float] = dataclasses.field(default_factory=dict)
    sensitivity: dict[str, float] = dataclasses.field(default_factory=dict)
    shifts: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    collapse: dict[str, float] = dataclasses.field(default_factory=dict)
    collapse_unknown: dict[str, str] = dataclasses.field(default_factory=dict)
    limits: dict[str, Limits] = dataclasses.field(default_factory=dict)

    @property
    def reached(self) -> bool | None:
        return None if self.cycle is None else self.cycle.reached


@dataclasses.dataclass(frozen=True)
class Search:
    """A problem, ready to be solved for any values of its other parameters."""

    problem: OptimizationProblem
    labels: tuple[str, ...]
    starts: int
    optimizer: Any
    steps: int

    @property
    def posed(self) -> Problem:
        return self.problem.posed

    def at(self, **changes: Any) -> "Search":
        return dataclasses.replace(self, problem=self.problem._replace(**changes))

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
    given = np.array([search.posed.args[name] for name in problem.formulation.names])
    spread = latin_hypercube(max(1, count - 1), len(given))[: count - 1]
    first = np.clip((given - problem.low) / problem.span, 0, 1)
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
    parameters = dict(zip(names, (problem.low + problem.span * first.u).tolist()))
    best = _optimum(search.with_margins(parameters, first.cycle, curved=False), False)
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
    for _ in range(_SCANS if search.starts > 1 else 0):
        best, violation = _best_row(here, penalty)
        value = here.values[best, 0] if violation <= ROUGH else -np.inf
        level = value + ROUGH * penalty.scales[best, 0]
        if (better := point_above(search.problem, here.row(best), level)) is None:
            break
        is_best = np.arange(len(here.u)) == best
        here, penalty, unfinished = climb(merge(is_best, better, here))
    return here, penalty, unfinished


def _optimum(search: Search, sensitivity: bool) -> Optimum:
    here = _starts_with_cycles(search)
    if not here.has_cycle.any():
        return Optimum(Status.no_convergence, "no_convergence", _NO_CYCLE)
    with np.errstate(over="ignore", invalid="ignore"):
        here, penalty, unfinished = _climb(search, here)
    best, violation = _best_row(here, penalty)
    conditions = KKTConditions(search.problem, penalty.scales[best])
    state = conditions.newton(here.row(best), penalty.multipliers[best] > 0)
    loss = penalty.merit(state.point.values)[best] - penalty.merit(here.values)[best]
    if state.converged and violation <= ROUGH and loss > _WORSE:
        # Newton's method has leapt from the edge of a cycle's range to another, lower optimum.
        state = conditions.assess(here.row(best), penalty.multipliers[best] > 0)
    name, message = _verdict(search.problem, state, violation)
    if name != "ok" and message != _SHRINKS:
        # Newton's method may have wandered off.
        state = conditions.assess(here.row(best), state.is_active)
    elsewhere = unfinished & (abs(here.u - state.point.u).max(axis=1) > _ELSEWHERE)
    if name in ("ok", "infeasible") and elsewhere.any():
        doubt(
            f"{elsewhere.sum()} of the starts were still climbing elsewhere when their steps ran "
            "out, and might have done better. In Python, allow more steps."
        )
    optimum = _report(search, state, name, message)
    return (
        _with_sensitivity(optimum, conditions, state) if sensitivity and name == "ok" else optimum
    )


def _with_sensitivity(optimum: Optimum, conditions: KKTConditions, state: KKTPoint) -> Optimum:
    problem = conditions.problem
    sensitivity, shifts = {}, {}
    for name, (slope, move) in conditions.sensitivity(state).items():
        sensitivity[name] = float(problem.signs[0]) * slope
        shifts[name] = dict(zip(problem.formulation.names, (move * problem.span).tolist()))
    return dataclasses.replace(optimum, sensitivity=sensitivity, shifts=shifts)


def _verdict(problem: OptimizationProblem, state: KKTPoint, violation: float) -> tuple[str, str]:
    """The name of the status, and its message."""
    cycle = state.point.cycle
    jumps = np.abs(cycle.y - cycle.y_before)
    vanishing = np.all(jumps <= _VANISHING * np.abs(cycle.y_before).max(axis=0))
    vanishing &= not problem.posed.system._section.strobe
    held = state.is_active.any() or not state.free.all()
    if state.converged and held:
        note = " The objective improves as the impulses shrink to nothing." if vanishing else ""
        return "ok", "The optimum lies on a bound or a requirement, not in the interior." + note
    # A small violation at the edge of the cycle's range may be no more than a step not taken.
    tolerated = ROUGH if state.blocked else 0
    violated = violation > max(tolerated, 10 * problem.posed.settings.rtol**0.75)
    if violated and not state.converged:
        return "infeasible", explain("infeasible")
    if vanishing:
        return "not_attained", _SHRINKS
    if state.converged:
        return "ok", "The optimum lies in the interior."
    with_cycles = _sides_with_cycles(problem, state)
    if with_cycles == 1:
        return "not_attained", _COLLAPSES
    return "no_convergence", _STALLED if with_cycles else _ISOLATED


def _sides_with_cycles(problem: OptimizationProblem, state: KKTPoint) -> int:
    """How many of two short steps, along the gradient and against it, keep the cycle. Both are
    tried because, at the very edge of the cycle's range, the gradient's sign is noise."""
    uphill = np.where(state.free, state.lagrangian_gradient, 0)
    # With no gradient to follow, any direction will do.
    uphill = uphill if uphill.any() else state.free
    step = _EDGE * uphill / max(np.abs(uphill).max(), 1e-300)
    sides = np.clip(state.point.u + np.stack([step, -step]), 0, 1)
    return int(problem.sample(sides, state.point.seed).has_cycle.sum())


def _report(search: Search, state: KKTPoint, name: str, message: str) -> Optimum:
    problem, point = search.problem, state.point
    values = dict(zip(problem.formulation.names, (problem.low + problem.span * point.u).tolist()))
    requirements = zip(search.labels, state.prices.tolist(), state.is_active)
    active = {label: price for label, price, is_active in requirements if is_active}
    for i, (key, value) in enumerate(values.items()):
        if not state.free[i]:
            bound = f"{key} {'>=' if point.u[i] <= 0 else '<='} {value:.10g}"
            active[bound] = float(abs(state.lagrangian_gradient[i]) / problem.span[i])
    place = "boundary" if active else "interior"
    return Optimum(
        status=getattr(Status, name),
        kind=place if name == "ok" else name,
        message=message,
        value=float(problem.signs[0] * point.values[0]),
        parameters=values,
        cycle=point.cycle,
        residual=state.residual,
        active=active,
    )
