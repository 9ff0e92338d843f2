"""An optimum that lies on the edge of the policies that work, and is only approached.

Gradients do not lead there: they are infinite at a fold, and know nothing of a basin. So the edge
is solved for in one parameter, and any others are optimised along it.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ...core.status import SolveError, Status
from ...errors import BadInput
from ..attractors.replay import with_outcome
from ..differences import finite_difference
from ..optimize.multistart import Search
from ..optimize.optimum import Approached, Optimum
from ..optimize.problem import Points
from .edges import BESIDE, Edge, Line, find_edge, is_stable, try_inside, try_policy

# A cycle has a limit of its own at these kinds of bifurcation. At the others its period may have
# none.
_LOCAL = ("fold", "flip", "neimark-sacker", "hopf", "transcritical", "pitchfork")
# At a fold the state goes as the square root of the distance. So the values at an edge are those of
# a parabola in that root, through points at these multiples of `_INSIDE` units from it.
_DISTANCES = np.array([1, 4, 9])
_EXTRAPOLATION = np.array([3, -3, 1])
_INSIDE = 1e-7
# For derivatives: that distance, and the step in each other parameter, in units.
_STEP = 1e-4
# A line is begun this far inside the last edge, in turn, as parts of the range.
_RETREATS = (0.02, 0.1, 0.3)
# Along the edge, the line runs on this far past its bound, so that the bound is a smooth
# constraint.
_OVERRUN = 0.25
# The first and the last radius of the search along the edge, and its most trials for each
# parameter.
_RADII = 0.1, 1e-6
_TRIALS = 60
# A requirement is met if it is broken by less than this part of its slope across the range.
_MET = 1e-6
_ON_BOUND = 1e-5


class AtEdge(NamedTuple):
    """`values` are those of `Points` on the edge, without the margin of stability."""

    line: Line
    edge: Edge
    values: np.ndarray
    # The bounds and requirements that hold it there too, as in an `Optimum`.
    active: tuple[tuple[str, float], ...] = ()


def _approach(line: Line, place: float, offset: float) -> np.ndarray:
    """The three points inside an edge from which its values are extrapolated."""
    places = place - line.way * offset * line.unit(place) * _DISTANCES
    return np.array(list(map(line.u, places)))


def at_edge(line: Line, end: float) -> AtEdge | None:
    """The first edge on the way to the place `end`, if there is one at which the regime has
    values."""
    try:
        edge = find_edge(line, end)
    except (SolveError, BadInput):
        return None
    if edge and edge.kind == "range":
        return None
    if edge is None or (edge.kind not in (*_LOCAL, "basin") and not line.search.from_start):
        return None
    seed = _seed_by(line, edge)
    # So near a crossing, Newton's method may fail to tell its two branches apart.
    for offset in (_INSIDE, 100 * _INSIDE):
        points = line.search.problem.sample(_approach(line, edge.place, offset), seed)
        values, nearest = _EXTRAPOLATION @ points.values[:, :-1], points.values[0, :-1]
        is_smooth = abs(values - nearest) <= 0.01 * (abs(values) + abs(line.start.values[:-1]))
        if is_smooth.all() and points.cycle.stable.all():
            return AtEdge(line, edge, values)
    return None


def _seed_by(line: Line, edge: Edge) -> np.ndarray:
    """A state of the stable regime close to the edge. Beside a fold, Newton's method keeps to the
    stable side only if it is led there by steps."""
    seed = edge.seed
    for offset in (*BESIDE[-2::-1], 10 * _INSIDE):
        u = line.u(edge.place - line.way * offset * line.unit(edge.place))
        if is_stable(point := line.search.problem.sample(u[None], seed).row(0)):
            seed = point.seed
    return seed


def works(search: Search, u: np.ndarray, seed: np.ndarray) -> Points | None:
    """The point, if the policy there has a stable cycle near `seed` which is reached if it must."""
    if search.from_start:
        point, outcome = try_policy(search, u, seed)
        return point if outcome.reached else None
    point = search.problem.sample(u[None], seed).row(0)
    return point if is_stable(point) else None


def _moved(known: AtEdge, others: np.ndarray) -> AtEdge | None:
    """The edge at other values of the other coordinates."""
    line = known.line
    for retreat in _RETREATS:
        u = np.insert(others, line.axis, max(known.edge.place - line.way * retreat, 0))
        if (start := works(line.search, u, known.edge.seed)) is not None:
            return at_edge(line._replace(start=start), 0.5 + line.way * (0.5 + _OVERRUN))
    return None


def best_along(first: AtEdge) -> AtEdge | None:
    """The best point of the edge, by COBYQA. It needs no gradient, and a basin's edge has none."""
    from scipy.optimize import Bounds, NonlinearConstraint, minimize  # Slow to import.

    line, seen = first.line, [first]
    start = np.delete(line.start.u, line.axis)
    scales = np.maximum(abs(line.start.slopes[:-1]).max(axis=1), 1e-300)

    @functools.cache
    def evaluate(others: tuple[float, ...]) -> AtEdge | None:
        gap = lambda known: abs(np.delete(known.line.start.u, line.axis) - others).max()
        found = _moved(min(seen, key=gap), np.array(others))
        seen.extend([found] if found else [])
        return found

    def scaled(others: np.ndarray) -> np.ndarray:
        if (found := evaluate(tuple(others))) is None:
            return np.full(len(scales) + 2, np.nan)
        return np.append(found.values / scales, [found.edge.place, 1 - found.edge.place])

    result = minimize(
        lambda others: -scaled(others)[0],
        start,
        method="COBYQA",
        bounds=Bounds(0, 1),
        constraints=NonlinearConstraint(lambda others: scaled(others)[1:], 0, np.inf),
        options={
            "initial_tr_radius": _RADII[0],
            "final_tr_radius": _RADII[1],
            "maxfev": _TRIALS * len(start),
        },
    )
    best = evaluate(tuple(result.x)) if result.success else None
    # Where the edge gives out, the search stops as it would at an optimum.
    steps = 1e-3 * np.vstack([np.eye(len(start)), -np.eye(len(start))])
    is_surrounded = best and all(evaluate(tuple(np.clip(result.x + step, 0, 1))) for step in steps)
    if not (best and is_surrounded):
        return None
    inward = np.where(result.x < 0.5, 1e-3, -1e-3) * np.eye(len(start))
    return best._replace(
        active=_active(best, [evaluate(tuple(result.x + step)) for step in inward])
    )


def _active(best: AtEdge, inward: list[AtEdge | None]) -> tuple[tuple[str, float], ...]:
    """What binds, given the edge a short step inward in each of the other parameters. A bound's
    price is a difference along the edge, which holds only if nothing else binds."""
    line, edge, values, _ = best
    problem, u = line.search.problem, line.u(edge.place)
    active = dict.fromkeys(itertools.compress(line.search.labels, _binds(best)), np.nan)
    is_alone = not active and _ON_BOUND < edge.place < 1 - _ON_BOUND
    beside = dict(zip((i for i in range(len(u)) if i != line.axis), inward))
    for i, (name, value) in enumerate(problem.parameters(np.round(u)).items()):
        if abs(u[i] - round(u[i])) < _ON_BOUND:
            other = beside.get(i) if is_alone else None
            loss = np.nan if other is None else values[0] - other.values[0]
            active[f"{name} {'<=' if round(u[i]) else '>='} {value:.10g}"] = loss / (
                1e-3 * problem.span[i]
            )
    return tuple((name, float(price)) for name, price in active.items())


def _binds(found: AtEdge) -> np.ndarray:
    """Which requirements are only just met."""
    return found.values[1:] < 1e3 * _MET * abs(found.line.start.slopes[1:-1]).max(axis=1, initial=0)


def is_optimal(found: AtEdge) -> bool:
    """Whether it meets the requirements, and the objective improves right up to the edge."""
    line, edge, values, _ = found
    inside = line.u(edge.place - line.way * BESIDE[1] * line.unit(edge.place))
    point = line.search.problem.sample(inside[None], _seed_by(line, edge)).row(0)
    allowed = _MET * abs(line.start.slopes[1:-1]).max(axis=1, initial=0)
    rival = max(point.values[0], line.start.values[0] if line.start.is_feasible else -np.inf)
    return bool((values[1:] >= -allowed).all() and values[0] >= rival)


def better_beyond(found: AtEdge) -> Points | None:
    """A better policy just past the edge, on the regime that takes over there."""
    line, edge, values, _ = found
    search = line.search
    # The furthest comes first, since from there a search is least likely to fall back.
    for offset in BESIDE[::-1]:
        if 0 <= (place := edge.place + line.way * offset * line.unit(edge.place)) <= 1:
            point = search.problem.sample(line.u(place)[None], search.posed.y, trust=False).row(0)
            if (
                point.is_feasible
                and point.values[0] > values[0]
                and works(search, point.u, point.seed)
            ):
                return point
    return None


def _derivatives(found: AtEdge) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
    """The `sensitivity` and `shifts` of an `Optimum`, as the edge moves with each other parameter.

    By the envelope theorem the other varied parameters may be held, unless a requirement binds. How
    they would move is not worked out.
    """
    line, edge, *_ = found
    problem, varied = line.search.problem, line.search.problem.formulation.names
    if edge.gradient is None or (len(varied) > 1 and _binds(found).any()):
        return {}, {}
    seed = problem.sample(_approach(line, edge.place, _STEP), edge.seed).seed
    sensitivity, shifts = {}, {}
    names = [name for name in problem.numbers if name not in varied]
    for name, step in zip(names, _STEP * problem.units(names, line.start)):
        slope, sides = edge.gradient[name], {}
        for h in (step, -step) if np.isfinite(slope) else ():
            u = _approach(line, edge.place + slope * h / problem.span[line.axis], _STEP)
            moved = problem.sample(u, seed, args={name: problem.posed.args[name] + h})
            sides[h] = _EXTRAPOLATION @ moved.values[:, 0]
        sensitivity[name] = float(problem.signs[0] * finite_difference(sides)) if sides else np.nan
        shifts[name] = dict.fromkeys(varied, slope if len(varied) == 1 else np.nan)
    return sensitivity, shifts


def optimum_on(found: AtEdge, sensitivity: bool) -> Optimum:
    line, edge, values, _ = found
    problem = line.search.problem
    parameters = problem.parameters(line.u(np.clip(edge.place, 0, 1)))
    point, outcome = try_inside(line, edge._replace(seed=_seed_by(line, edge)))
    side = "above" if line.way < 0 else "below"
    what = "the edge of the start's basin" if edge.kind == "basin" else f"a {edge.kind} bifurcation"
    others = edge.gradient and {k: x for k, x in edge.gradient.items() if k != line.name}
    slopes, shifts = _derivatives(found) if sensitivity else ({}, {})
    return Optimum(
        status=Status.ok,
        kind="boundary",
        message=(
            f"The best policy is a limit, which is approached but cannot be used: {what} at "
            f"{line.name} = {parameters[line.name]:.10g}. Keep {line.name} {side} it by a margin."
        ),
        value=float(problem.signs[0] * values[0]),
        parameters=parameters,
        cycle=with_outcome(point.cycle, outcome, None),
        active=dict(found.active),
        sensitivity=slopes,
        shifts=shifts,
        at_limit=Approached(line.name, edge.kind, side, others),
        _inside=problem.parameters(point.u),
    )
