"""The best policy that works: the optimiser's, or one on the edge of those that work."""

import dataclasses

import numpy as np

from ...core.status import Status, is_ok
from ...errors import collected_doubts, doubt
from ..attractors.replay import late_state
from ..cycles.cycle import seed_of
from ..optimize.multistart import Search, find_optimum
from ..optimize.optimum import SHRINKS, Optimum
from ..optimize.problem import Points
from ..optimize.surroundings import with_replay
from ..phase_space import latin_hypercube
from ..sections.section import start_on_section
from .approach import AtEdge, at_edge, best_along, better_beyond, is_optimal, optimum_on, works
from .edges import BESIDE, Line, try_policy

# The policies tried from the start, for each varied parameter.
_POLICIES = 33
# The most times that a search goes on with another regime, or from another edge.
_ROUNDS = 6
# A search that ended within this part of the range from a limit was stopped by it.
_STOPPED_BY = 0.03
_RETREATS = (1e-4, 1e-3, 1e-2)
# With several parameters, the way to the edge is bisected this often before an axis is chosen.
_BISECTIONS = 6
_NONE_WORKS = (
    "Of the {} policies tried across the bounds, none leads the start to a stable regime of this "
    "order that meets every requirement. Widen the bounds, or relax a requirement."
)
_NO_EDGE = (
    "The objective improves towards policies that do not work from the start, but the edge between "
    "them could not be solved for. This policy works, but is not the best. Try narrower bounds. If "
    "the model conserves a total, use that to eliminate one state."
)


def best_policy(search: Search, sensitivity: bool, where: str | None) -> Optimum:
    """The optimum, with whether the start has `reached` it. `where` is that of `with_replay`."""
    if not search.from_start:
        best = _with_limit(search, find_optimum(search, sensitivity), sensitivity)
        return with_replay(search, best, where)
    with collected_doubts() as doubts:
        best = _with_limit(search, find_optimum(search, sensitivity), sensitivity)
        best = with_replay(search, best, where)
    if not (is_ok(best.status) and best.reached):
        return _from_start(search, sensitivity)
    for message in doubts:
        doubt(message)
    return best


def _with_limit(search: Search, best: Optimum, sensitivity: bool) -> Optimum:
    """The optimum at the bifurcation that stopped the optimiser, if one did; otherwise `best`."""
    plain = dataclasses.replace(search, from_start=False)
    for _ in range(_ROUNDS):
        is_held = "stable" in best.active and len(best.active.keys() & set(search.labels)) == 1
        if not _may_have_limit(search, best) or (is_ok(best.status) and not is_held):
            return best
        found = _limit_beside(plain, best)
        if found and not is_ok(best.status) and len(best.parameters) > 1:
            found = best_along(found)
        if not (found and is_optimal(found)):
            return best
        if (better := better_beyond(found)) is None:
            return _refined(best, optimum_on(found, sensitivity))
        best = find_optimum(_beyond(search, found, better), sensitivity)
    if is_ok(best.status) and "stable" in best.active:
        doubt("a better policy lies just past this limit, on a regime that the search lost again.")
    return best


def _beyond(search: Search, found: AtEdge, better: Points) -> Search:
    """The local search from a `better` policy past an edge. It is kept from falling back across."""
    line, problem = found.line, search.problem
    edge = found.edge.place + line.way * BESIDE[0] * line.unit(found.edge.place) / 2
    first, last = sorted(map(line.value, (edge, float(line.way > 0))))
    low, span = problem.low.copy(), problem.span.copy()
    low[line.axis], span[line.axis] = first, last - first
    local = dataclasses.replace(search, problem=problem.following_invasions()).near(better)
    return local.at(low=low, span=span)


def _may_have_limit(search: Search, best: Optimum) -> bool:
    problem = search.problem
    can_continue = search.posed.y.dtype == np.float64 and problem.extras.margins is None
    has_cycle = best.cycle is not None and best.message != SHRINKS
    return bool(problem.formulation.stable and can_continue and has_cycle)


def _refined(best: Optimum, at_limit: Optimum) -> Optimum:
    """An optimum that the margin of stability held keeps its prices.

    Its own derivatives are differences taken beside the bifurcation, which lose digits there and
    fail at a fold. They are kept only where several parameters vary, since the limit does not say
    how those move.
    """
    if not is_ok(best.status):
        return at_limit
    is_fold = at_limit.at_limit and at_limit.at_limit.kind == "fold"
    is_exact = len(at_limit.parameters) == 1 and at_limit.sensitivity
    kept = ("residual", "active", *(() if is_fold or is_exact else ("sensitivity", "shifts")))
    return dataclasses.replace(at_limit, **{name: getattr(best, name) for name in kept})


def _limit_beside(search: Search, best: Optimum) -> AtEdge | None:
    """The nearest limit uphill of where the optimiser ended, in any one parameter."""
    problem = search.problem
    assert best.cycle is not None
    u, seed = problem.place(best.parameters), np.asarray(seed_of(best.cycle))
    found = []
    for axis, way in np.ndindex(len(u), 2):
        step = np.eye(len(u))[axis] * (2 * way - 1)
        retreats = (works(search, np.clip(u - far * step, 0, 1), seed) for far in _RETREATS)
        if (start := next(filter(None, retreats), None)) is None:
            continue
        if start.slopes[0] @ step > 0:
            end = float(np.clip(u[axis] + _STOPPED_BY * step[axis], 0, 1))
            found.append(at_edge(Line(search, start, axis, 2 * way - 1), end))
    distance = lambda each: abs(each.edge.place - u[each.line.axis])
    return min(filter(None, found), key=distance, default=None)


def _best_that_works(search: Search) -> tuple[Points | None, int]:
    """The best of some policies across the bounds that work from the start, and how many were
    tried."""
    problem, count = search.problem, len(search.problem.low)
    spread = latin_hypercube(_POLICIES * count, count)
    spread = np.linspace(0, 1, _POLICIES)[:, None] if count == 1 else spread
    u = np.vstack([np.clip(problem.place(search.posed.args), 0, 1), spread])
    posed = (start_on_section(search.posed.with_values(problem.parameters(each))) for each in u)
    points = problem.sample(u, np.array(list(map(late_state, posed))), trust=False)
    for i in np.argsort(-points.values[:, 0]):
        if points.is_feasible[i] and (found := works(search, u[i], points.seed[i])):
            return found, len(u)
    return None, len(u)


def _line_towards(search: Search, good: Points, target: np.ndarray) -> tuple[Line, float] | None:
    """A line along one axis that crosses the edge between a policy that works and `target`, with a
    place on it that is beyond the edge."""
    if len(target) == 1:
        return Line(search, good, 0, int(np.sign(target[0] - good.u[0]))), float(target[0])
    ways = np.sign(target - good.u)
    for _ in range(_BISECTIONS):
        middle = (good.u + target) / 2
        point = works(search, middle, good.seed)
        good, target = (good, middle) if point is None else (point, target)
    for reach in (_STOPPED_BY, 10 * _STOPPED_BY):
        for axis in np.argsort(-abs(target - good.u)).tolist():
            line = Line(search, good, axis, int(ways[axis]))
            end = float(np.clip(good.u[axis] + reach * line.way, 0, 1))
            if try_policy(search, line.u(end), good.seed).outcome.reached is False:
                return line, end
    return None


def _from_start(search: Search, sensitivity: bool) -> Optimum:
    """Climb from the best policy that is seen to work, as far as policies do."""
    good, tried = _best_that_works(search)
    if good is None:
        return Optimum(Status.infeasible, "infeasible", _NONE_WORKS.format(tried))
    for _ in range(_ROUNDS):
        local = find_optimum(search.near(good), sensitivity)
        local = with_replay(search, _with_limit(search, local, sensitivity), None)
        if local.cycle is None or (is_ok(local.status) and local.reached):
            return local
        target = search.problem.place(local.cycle_parameters)
        if not is_ok(local.status) and works(search, target, np.asarray(seed_of(local.cycle))):
            return local
        crossing = _line_towards(search, good, target)
        found = crossing and at_edge(*crossing)
        found = best_along(found) if found and len(target) > 1 else found
        if not (found and is_optimal(found)):
            break
        if (better := better_beyond(found)) is None:
            return optimum_on(found, sensitivity)
        good = better
    value = float(search.problem.signs[0] * good.values[0])
    parameters = search.problem.parameters(good.u)
    return Optimum(Status.no_convergence, "no_convergence", _NO_EDGE, value, parameters, good.cycle)
