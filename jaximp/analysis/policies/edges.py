"""Where a policy stops working, along a line in one of the varied parameters.

A policy works if its regime is stable and, if that is asked for, is reached from the start. So it
stops working at a bifurcation of that regime; at the bifurcation in which a rival attractor
appears, and traps the start; or where the start leaves the basin. The first two are found by
continuation, since a path takes ever longer to show them, and the last by bisection.
"""

from typing import NamedTuple

import numpy as np

from ...core.status import SolveError, is_ok
from ...errors import BadInput
from ..attractors.replay import Replay, replay
from ..cycles.cycle import in_family, is_equilibrium
from ..limits.follow import follow_to_limit
from ..limits.limit import Wanted, limit_at
from ..limits.regime import Regime, regime_of, regime_of_start
from ..optimize.multistart import Search
from ..optimize.problem import STABILITY_MARGIN, Points
from ..sections.section import start_on_section

# How far beside an edge to look, in turn, in units of the parameter. The nearer the edge, the
# longer a path takes to settle.
BESIDE = (1e-5, 1e-4, 1e-3, 1e-2)
# Bisection ends at this width, as a part of the range. It tries a rival's limit this many times.
_NARROWEST = 1e-11
_RIVALS = 4
# A bisection that can go no further has still found the edge if its bracket is this narrow.
_NARROW = 1e-8


class Line(NamedTuple):
    """The points beside one that works, as the coordinate `axis` moves in the direction `way`."""

    search: Search
    start: Points
    axis: int
    way: int

    @property
    def name(self) -> str:
        return self.search.problem.formulation.names[self.axis]

    def u(self, place: float) -> np.ndarray:
        return np.where(np.arange(len(self.start.u)) == self.axis, place, self.start.u)

    def value(self, place: float) -> float:
        return self.search.problem.parameters(self.u(place))[self.name]

    def unit(self, place: float) -> float:
        """The parameter's size there, as a part of its range, but at most the whole."""
        span = self.search.problem.span[self.axis]
        return float(np.clip(abs(self.value(place)) / span, 1e-3, 1))


class Edge(NamedTuple):
    """A policy works up to this `place` on its line, where a regime has the state `seed`."""

    place: float
    kind: str
    gradient: dict[str, float] | None
    seed: np.ndarray


class Trial(NamedTuple):
    """The cycle at a point, and what a replay made of it."""

    point: Points
    outcome: Replay


def is_stable(point: Points) -> bool:
    return bool(point.has_cycle and point.cycle.stable)


def try_policy(search: Search, u: np.ndarray, seed: np.ndarray, trust: bool = True) -> Trial:
    """The cycle near `seed` at this point, and whether the start reaches it."""
    point = search.problem.sample(u[None], seed, trust=trust).row(0)
    if not is_stable(point):
        return Trial(point, Replay(False))
    posed = search.posed.with_values(search.problem.parameters(u))
    return Trial(point, replay(start_on_section(posed), point.cycle))


def try_inside(line: Line, edge: Edge) -> Trial:
    """The trial nearest to the edge, on the side that should work, whose outcome is settled."""
    for offset in BESIDE:
        place = edge.place - line.way * offset * line.unit(edge.place)
        trial = try_policy(line.search, line.u(place), edge.seed)
        if trial.outcome.reached is not None:
            break
    return trial  # pyright: ignore[reportPossiblyUnboundVariable]


def _limit(line: Line, regime: Regime, end: float) -> tuple[Edge | None, bool]:
    """The regime's limit on its way to the place `end`, if it has one; and whether that is
    solved."""
    problem, unit = line.search.problem, regime.unit(line.name)
    reached = follow_to_limit(regime, line.name, line.value(end), unit)
    limit = limit_at(reached, unit, Wanted(beyond=False))
    if not limit.found:
        return None, True
    place = (float(limit.value) - problem.low[line.axis]) / problem.span[line.axis]
    gradient = {name: float(slope) for name, slope in limit.gradient.items()}
    seed = np.asarray(reached.regime.posed.y)
    return Edge(float(place), str(limit.kind), gradient, seed), is_ok(limit.status)


def _loss_of_stability(line: Line, end: float) -> tuple[Edge | None, bool]:
    """`_limit` for a cycle that conserves a total, which continuation cannot follow. It finds only
    a multiplier that leaves the unit circle."""
    from scipy.optimize import brentq  # Slow to import, and seldom needed.

    at = lambda place: line.search.problem.sample(line.u(place)[None], line.start.seed).row(0)
    excess = lambda place: at(place).values[-1] + STABILITY_MARGIN
    if not excess(end) < 0:
        return None, bool(excess(end) > 0)
    place = float(brentq(excess, line.start.u[line.axis], end, xtol=_NARROWEST))  # pyright: ignore[reportArgumentType]
    beyond = at(place + line.way * BESIDE[0] * line.unit(place))
    critical = complex(beyond.cycle.multipliers[0])
    kind = "flip" if critical.real < 0 else "transcritical"
    kind = ("hopf" if is_equilibrium(beyond.cycle) else "neimark-sacker") if critical.imag else kind
    is_solved = abs(beyond.values[-1]) < BESIDE[-1]
    return Edge(place, kind, None, at(place).seed), bool(is_solved)


def own_limit(line: Line, end: float) -> tuple[Edge | None, bool]:
    """`_limit` for the policy's own regime."""
    if in_family(line.start.cycle):
        return _loss_of_stability(line, end)
    parameters = line.search.problem.parameters(line.start.u)
    return _limit(line, line.search.regime(parameters, line.start.cycle), end)


def _rival_limit(line: Line, failing: float, working: float) -> Edge | None:
    """Where the regime that traps the start at `failing` is lost, on the way to `working`."""
    posed = line.search.posed.with_values(line.search.problem.parameters(line.u(failing)))
    try:
        on_it, cycle = regime_of_start(line.search.given._replace(args=posed.args))
        edge, is_solved = _limit(line, regime_of(on_it, cycle), working)
    except (SolveError, BadInput):
        return None
    return edge if is_solved else None


def edge_of_reach(line: Line, failing: float) -> Edge | None:
    """Between the line's start and a `failing` place: where the start stops reaching the regime. It
    is None if that could not be settled."""
    working, seed, rivals = float(line.start.u[line.axis]), line.start.seed, 0
    while abs(failing - working) > _NARROWEST:
        if (rivals := rivals + 1) <= _RIVALS and (edge := _rival_limit(line, failing, working)):
            edge = edge._replace(seed=seed)
            if _is_edge(line, edge):
                return edge
        middle = (working + failing) / 2
        point, outcome = try_policy(line.search, line.u(middle), seed)
        if outcome.reached is None:
            # A path is slow beside the ghost of a rival, which lies on the failing side.
            edge = _rival_limit(line, failing, working)
            if edge and _is_edge(line, edge := edge._replace(seed=seed)):
                return edge
            break
        if outcome.reached:
            working, seed = middle, point.seed
        else:
            failing = middle
    return Edge(working, "basin", None, seed) if abs(failing - working) < _NARROW else None


def _is_edge(line: Line, edge: Edge) -> bool:
    """Whether the policy works just inside a rival's limit, and not just outside it."""
    if not try_inside(line, edge).outcome.reached:
        return False
    outside = edge.place + line.way * BESIDE[0] * line.unit(edge.place)
    return not try_policy(line.search, line.u(outside), edge.seed).outcome.reached


def find_edge(line: Line, end: float) -> Edge | None:
    """The first edge on the way to the place `end`. It has the kind `range` if the policy works
    that far, and is None if it could not be solved for."""
    edge, is_solved = own_limit(line, end)
    edge = edge or Edge(end, "range", None, line.start.seed)
    if line.search.from_start:
        point, outcome = try_inside(line, edge)
        if not outcome.reached:
            return edge_of_reach(line, float(point.u[line.axis]))
    return edge if is_solved else None
