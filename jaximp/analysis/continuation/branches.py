"""Following cycles through a range of one parameter, across their bifurcations."""

import dataclasses
from collections.abc import Mapping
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
from ..problem import Problem, examine
from ..sections.forcing import PHASES, least_order
from ..sections.section import DECLARE_PERIOD, on_section
from .bifurcations import Bifurcation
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
        order: the number of impulses in one period.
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
            clocks allow is always followed.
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
    check_order(max_order)
    if max_order > MAX_ORDER:
        raise BadInput(f"max_order can be at most {MAX_ORDER}.")
    problem = examine(system, y, named_numbers(args, vary), options)
    family, y = make_family(problem, {vary: bounds})
    order = _first_order(family)
    with progress("Continuing", None) as advance:
        seeds = _first_cycles(family, y, order)
        family = family.covering(*(cycle.y for cycle, _ in seeds))
        tracer = BranchTracer(family, y, max(order, max_order), advance)
        firsts = (family.coordinates(seed_of(cycle), value) for cycle, value in seeds)
        tracer.trace([family.cycle_at(x, order) for x in firsts], order)
    if throw and not tracer.branches:
        raise SolveError(NO_CYCLE)
    points = (with_gradient(family, special) for special in tracer.specials)
    found = sorted(points, key=lambda b: b.value)
    branches = [_branch(family, traced) for traced in tracer.branches]
    outcome = Status.ok if branches else Status.no_convergence
    return Diagram(vary, within_range(system.ranges, vary, bounds), branches, found, outcome)


def make_family(problem: Problem, ranges: Mapping[str, Range]) -> tuple[Family, Array]:
    """The cycles of the posed problem over these ranges, and the start of that problem."""
    system, y, args, _ = problem
    if system.period is None:
        require_autonomous(system, y, args, "With no period, continuation", DECLARE_PERIOD)
    posed = on_section(problem)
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
    families = 0
    for x in np.array(seed_places(family))[:, None]:
        cycle = cycle_anywhere(Problem(family.system, y, family.args_at(x), family.settings), order)
        if is_ok(cycle.status):
            families += bool(in_family(cycle))
            found.append((cycle, family.value(x)))
    if families > len(found) / 2:
        raise BadInput(
            "Continuation needs isolated cycles, but this model conserves some quantity, such as a "
            "total. Use it to eliminate one state, as in R = 1 - S - I."
        )
    return found


def _branch(family: Family, traced: TracedBranch) -> Branch:
    """The branch, from its lower end."""
    points, (first, last) = traced
    if points[0].x[-1] > points[-1].x[-1]:
        return _branch(family, TracedBranch(points[::-1], (last, first)))
    legs = [point.info for point in points]
    multipliers = np.array([each.multipliers for each in legs])
    return Branch(
        order=len(legs[0].y),
        values=np.array([family.value(point.x) for point in points]),
        y=family.shown(np.array([each.y for each in legs])),
        y_before=family.shown(np.array([each.y_before for each in legs])),
        period=np.array([each.times[-1] for each in legs]),
        multipliers=multipliers,
        stable=np.all(np.abs(multipliers) < 1, axis=1),
        ends=(first, last),
    )
