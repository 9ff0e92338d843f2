"""Following cycles through a range of one parameter, across their bifurcations."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Unpack

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ... import defaults
from ...core.arguments import Parameters, check_order, named_numbers, require_float64
from ...core.autonomy import require_autonomous
from ...core.display import shown, summary
from ...core.options import Options
from ...core.shared_flight import compile_ahead
from ...core.status import SolveError, Status, is_ok
from ...core.system import System
from ...errors import BadInput
from ...parallel.progress import progress
from ...ranges import Range, within_range
from ...tables import Table
from ..cycles.cycle import Cycle, in_family, seed_of
from ..cycles.search import cycle_anywhere
from ..free.branches import first_regimes, trace_free
from ..free.regime import eigenvalues_at_rest, over_unit_time
from ..problem import Problem, examine
from ..sections.forcing import PHASES, least_order
from ..sections.section import DECLARE_PERIOD, check_impulses, on_section
from .arclength import Point
from .bifurcations import Bifurcation
from .branch_ends import diagnose_ahead
from .branch_switching import BranchTracer, TracedBranch, seed_places
from .fixed_points import MAX_ORDER, Family
from .gradients import with_gradient

NO_CYCLE = (
    "No cycle was found anywhere in the range. Check the range and the start, or raise the order."
)


@shown("order", "values", "period", "ends")
@dataclasses.dataclass(frozen=True)
class Branch:
    """Cycles of one order along a curve, with one entry for each point.

    Attributes:
        order: the number of impulses in one period. A branch of equilibria has order 0, and NaN
            for its periods.
        values: those of the parameter.
        y, y_before, period, multipliers, stable: as in `Cycle`.
        ends: why it stops at either end: `"range"`, a kind of bifurcation, `"closed"`,
            `"vanishes"` (its period or its jumps shrink to nothing), `"unbounded"`,
            `"step_limit"`, or `"stalled"` if the cause is not recognised.
    """

    order: int
    values: Float[np.ndarray, " points"]
    y: Float[np.ndarray, "points order n"]
    y_before: Float[np.ndarray, "points order n"]
    period: Float[np.ndarray, " points"]
    multipliers: Complex[np.ndarray, "points m"]
    stable: Bool[np.ndarray, " points"]
    ends: tuple[str, str]


def _points(diagram: "Diagram") -> Table:
    rows = [[x.kind, x.value, x.order, summary(x.status)] for x in diagram.bifurcations]
    return Table("Bifurcations", ["kind", "value", "order", "status"], rows)


@shown("status", "vary", "bounds", _points)
@dataclasses.dataclass(frozen=True)
class Diagram:
    """The cycles over a range of one parameter.

    Attributes:
        vary, bounds: the parameter and its range.
        branches: every branch that was reached.
        bifurcations: their special points, by rising value.
        status: `no_convergence` if no cycle was found.
    """

    vary: str
    bounds: tuple[float, float]
    branches: list[Branch]
    bifurcations: list[Bifurcation]
    status: Status


def continue_cycles(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    vary: str,
    bounds: tuple[float, float],
    *,
    max_order: int = defaults.ORDER,
    throw: bool = True,
    **options: Unpack[Options],
) -> Diagram:
    """Follow cycles, stable or not, as `args[vary]` runs through `bounds`.

    It finds its first cycles from `y`. It switches branches at transcritical points, pitchforks
    and borders, and at flips up to `max_order`. It needs float64, and does not run under `jit`.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        vary: the name of the parameter.
        bounds: its range, as `(low, high)`.
        max_order: the highest order of branch to follow, at most 64. The least that the
            clocks allow is always followed. With 0, or if the system has no impulse, the branches
            are those of its equilibria and limit cycles.
        throw: whether finding no cycle raises. If not, the diagram is empty, with a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        The branches and their bifurcations.

    Raises:
        SolveError: if no cycle is found anywhere in the range, and `throw` is set.
        TypeError, ValueError: if an argument is malformed, or the system has no cycle to follow,
            reads the time without a period, or conserves some quantity.

    >>> model = ji.load("pei-wang")
    >>> diagram = ji.continue_cycles(model.system, model.start, model.parameters, "q", (0.1, 20))
    >>> [(b.kind, round(b.value, 6)) for b in diagram.bifurcations]
    [('transcritical', 0.660061), ('flip', 13.01591)]
    """
    check_order(max_order, least=0)
    if max_order > MAX_ORDER:
        raise BadInput(f"max_order can be at most {MAX_ORDER}.")
    problem = examine(system, y, named_numbers(args, vary), options)
    check_impulses(system, min(max_order, 1))
    family, y = make_family(problem, {vary: bounds}, max_order)
    diagnose_ahead(family.problem(y, PHASES[:1]))
    with progress("Continuing", None) as advance:
        tracers = _trace(family, y, max_order, advance)
    branches = [_branch(each.family, traced) for each in tracers for traced in each.branches]
    if throw and not branches:
        raise SolveError(NO_CYCLE)
    points = (with_gradient(each.family, special) for each in tracers for special in each.specials)
    found = sorted(points, key=lambda b: b.value)
    outcome = Status.ok if branches else Status.no_convergence
    return Diagram(vary, within_range(system.ranges, vary, bounds), branches, found, outcome)


def _trace(
    family: Family, y: Array, max_order: int, advance: Callable[[int], None]
) -> list[BranchTracer]:
    is_free = family.system._section.free
    order = 0 if is_free else _first_order(family)
    seeds = first_regimes(family, y) if is_free else _first_cycles(family, y, order)
    if sum(bool(in_family(cycle)) for cycle, _ in seeds) > len(seeds) / 2:
        raise BadInput(
            "Continuation needs isolated cycles, but this model conserves some quantity, such as a "
            "total. Use it to eliminate one state, as in R = 1 - S - I."
        )
    family = family.covering(*(cycle.y for cycle, _ in seeds))
    if is_free:
        return trace_free(family, y, seeds, max_order, advance)
    tracer = BranchTracer(family, y, max(order, max_order), advance)
    firsts = (family.coordinates(seed_of(cycle), value) for cycle, value in seeds)
    tracer.trace([family.cycle_at(x, order) for x in firsts], order)
    return [tracer]


def make_family(problem: Problem, ranges: Mapping[str, Range], order: int) -> tuple[Family, Array]:
    """The cycles of the posed problem over these ranges, and the start of that problem. Of the
    `order`, it matters only whether it is 0."""
    system, y, args, _ = problem
    if system.period is None:
        require_autonomous(system, y, args, "With no period, continuation", DECLARE_PERIOD)
    posed = on_section(problem, order=order)
    require_float64(y, "Continuation needs")
    low, high = np.array([within_range(system.ranges, *each) for each in ranges.items()]).T
    compile_ahead(*posed)
    size = np.asarray(posed.size)
    args = {name: jax.device_get(value) for name, value in args.items()}
    settings = dataclasses.replace(posed.settings, adjoint=None)
    return Family(posed.system, args, tuple(ranges), low, high - low, size, settings), posed.y


def _first_order(family: Family) -> int:
    """The least order that the clocks allow, at an arbitrary value of the parameter."""
    order = least_order(family.system, family.args_at(PHASES[:1]))
    if (order is None or order > MAX_ORDER) and family.system.period is not None:
        raise BadInput(
            f"As {family.names[0]} varies, the clocks and the forcing are out of step, and there "
            "is no branch of cycles. Tie their intervals to the period, or sweep the attractor."
        )
    return order if order is not None and order <= MAX_ORDER else 1


def _first_cycles(family: Family, y: Array, order: int) -> list[tuple[Cycle, float]]:
    """A cycle at each of several values of the parameter, with that value."""
    found = []
    for x in np.array(seed_places(family))[:, None]:
        cycle = cycle_anywhere(family.problem(y, x), order)
        if is_ok(cycle.status):
            found.append((cycle, family.value(x)))
    return found


def _branch(family: Family, traced: TracedBranch) -> Branch:
    """The branch, from its lower end."""
    points, (first, last) = traced
    if points[0].x[-1] > points[-1].x[-1]:
        return _branch(family, TracedBranch(points[::-1], (last, first)))
    legs = [point.info for point in points]
    multipliers = np.array([each.multipliers for each in legs])
    stable = np.all(np.abs(multipliers) < 1, axis=1)
    if family.at_rest:
        multipliers = np.array([_over_unit_time(family, point) for point in points])
    return Branch(
        order=0 if family.is_free else len(legs[0].y),
        values=np.array([family.value(point.x) for point in points]),
        y=np.array([family.shown(each.y) for each in legs]),
        y_before=np.array([family.shown(each.y_before) for each in legs]),
        period=np.array([np.nan if family.at_rest else each.times[-1] for each in legs]),
        multipliers=multipliers,
        stable=stable,
        ends=(first, last),
    )


def _over_unit_time(family: Family, point: Point) -> np.ndarray:
    """The multipliers of an equilibrium."""
    legs = point.info
    given = legs.y[0], family.args_at(point.x), legs.multipliers, legs.times[0], legs.slides[0]
    with np.errstate(all="ignore"):
        return np.asarray(over_unit_time(eigenvalues_at_rest(family.system, *given)))
