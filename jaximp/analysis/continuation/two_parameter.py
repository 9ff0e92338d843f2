"""Curves of bifurcations in the plane of two parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...core.arguments import Parameters, as_real, named_numbers
from ...core.compile.host import on_host
from ...core.display import shown
from ...core.legs import is_smooth_planar
from ...core.options import Options, Settings, options_of
from ...core.status import Status, is_ok
from ...core.system import System
from ...errors import BadInput
from ...ranges import Range
from ..problem import examine
from ..saddles.closure import check_closure, keeps_populations
from ..saddles.splitting import CONNECTION, Loop, splitting
from ..saddles.threshold import find_threshold
from .arclength import (
    PathFollower,
    Point,
    Residual,
    correct,
    last_axis,
    tangent,
    with_difference_jacobian,
)
from .bifurcations import OF_A_COMPLEX_PAIR, TESTS, Bifurcation, defining, on_unit_circle, unknowns
from .branches import make_family
from .connections import CONNECTIONS, Link, close_link
from .fixed_points import Family
from .grazing import Tangency, touching

# How far Newton's method may move the first parameter to close a link, as a fraction of its range.
_REACH = 0.1


@shown("status", "kind", "order", "values", "ends")
@dataclasses.dataclass(frozen=True)
class Curve:
    """Where one kind of bifurcation lies in two parameters.

    Attributes:
        kind, order: as in `Bifurcation`.
        values: for each of the two parameters, its values along the curve.
        ends: why it stops at either end: `"range"`, `"closed"`, `"unbounded"`, `"step_limit"`,
            or `"stalled"` if it could not be followed, as where the bifurcation ceases to exist.
        status: `no_convergence`, with no points, if it could not be started.
    """

    kind: str
    order: int
    values: dict[str, Float[np.ndarray, " points"]]
    ends: tuple[str, str]
    status: Status


class _DefiningSystem(NamedTuple):
    """The residual that vanishes on a curve, and its unknowns `x` at the start. `holds(old, new)`
    says whether to accept each new point."""

    residual: Residual
    x: np.ndarray
    holds: Callable[[Point, Point], bool]
    # The error in the residual, as a multiple of `rtol`.
    noise: float = 1


def has_curve(point: Bifurcation) -> bool:
    local = point.kind in (*TESTS, "transcritical", "pitchfork")
    return is_ok(point.status) and (local or point._defining_data is not None)


def continue_bifurcation(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    point: Bifurcation,
    vary: Mapping[str, Range],
    **options: Unpack[Options],
) -> Curve:
    """Follow a bifurcation of `continue_cycles` as a second parameter changes too.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters, with the value of the second at which `point` was found.
        point: a solved bifurcation: of a multiplier, a connection, or a cycle that grazes.
        vary: `{name: (low, high)}` for both, first that in which `point` was found.
        options: the solver's keywords; see `Options`.

    Returns:
        The curve; if it could not be started, one with no points and a `status`.

    Raises:
        TypeError, ValueError: as `continue_cycles` does, and if `point` cannot be followed or
            lies outside the second range.
    """
    if len(vary) != 2 or not has_curve(point):
        raise BadInput(
            "A curve needs two ranges, and a solved bifurcation: of a multiplier, a connection, or "
            "a cycle that grazes."
        )
    first, second = vary
    problem = examine(system, y, named_numbers(args, *vary), options)
    family = make_family(problem, vary, point.order)[0].covering(point.y)
    order = point.order
    if point._marked is not None:
        family = dataclasses.replace(family, system=point._marked[0])
        point = dataclasses.replace(point, order=point._marked[1])
    seed = np.append(point.y[0], [] if point._phase is None else point._phase)
    x = family.coordinates(seed, [point.value, problem.args[second]])
    if not 0 <= x[-1] <= 1:
        raise BadInput(
            f"The range of {second} must include its present value, {problem.args[second]:g}."
        )
    condition = _condition(family, point, x)
    equations = with_difference_jacobian(condition.residual)
    axis = last_axis(condition.x)
    tolerance = condition.noise * family.settings.rtol
    start = correct(equations, condition.x, axis, tolerance)
    if start is None:
        empty = {first: np.zeros(0), second: np.zeros(0)}
        return Curve(point.kind, order, empty, ("stalled", "stalled"), Status.no_convergence)
    follower = PathFollower(equations, 2, tolerance, condition.holds)
    direction = tangent(start, axis)
    ahead = [new for new, _ in follower.steps(start, direction)]
    end = follower.end
    # A connection's residual takes its guess from the last point accepted. This resets that guess.
    condition.holds(start, start)
    behind = [] if end == "closed" else [new for new, _ in follower.steps(start, -direction)]
    values = np.array([family.values(each.x) for each in (*behind[::-1], start, *ahead)])
    return Curve(point.kind, order, dict(zip(vary, values.T)), (follower.end, end), Status.ok)


def _condition(family: Family, point: Bifurcation, x: np.ndarray) -> _DefiningSystem:
    if isinstance(point._defining_data, Tangency):
        holds = lambda old, new: family.smooth(old.info, new.info)
        return _DefiningSystem(touching(family, point._defining_data, point.order), x, holds)
    if point.kind not in CONNECTIONS:
        return _local(family, point, x)
    planar = point.order == 1 and is_smooth_planar(family.system, as_real(x[:-2]), family.args)
    planar &= not family.is_free
    return (_connection if planar and point.kind != "repeller" else _link)(family, point, x)


def _link(family: Family, point: Bifurcation, x: np.ndarray) -> _DefiningSystem:
    """Off the plane: how far the first parameter is from where the link closes."""
    latest = point._defining_data
    first = {key: getattr(family, key)[:1] for key in ("names", "low", "span")}

    def residual(x: np.ndarray) -> tuple[np.ndarray, Link] | None:
        line = dataclasses.replace(family, args=family.args_at(x), **first)
        with np.errstate(all="ignore"):
            closed = close_link(line, x[0], latest, _REACH)
        return closed and (np.array([family.value(x) - closed.value]) / line.span, closed.link)

    def holds(old: Point, new: Point) -> bool:
        nonlocal latest
        latest = new.info
        return True

    return _DefiningSystem(residual, x[-2:], holds, noise=30)


def _local(family: Family, point: Bifurcation, x: np.ndarray) -> _DefiningSystem:
    def holds(old: Point, new: Point) -> bool:
        if family.least_order(new.info) != point.order:
            return False
        if point.kind in OF_A_COMPLEX_PAIR and not on_unit_circle(new.info.info):
            return False
        # A second parameter that breaks the invariant plane unfolds the crossing.
        crossing = point.kind in ("transcritical", "pitchfork")
        if crossing and not abs(new.x[2 * family.n]) < 100 * family.settings.rtol:
            return False
        return family.smooth(old.info, new.info)

    if (cycle := family.equations(point.order)(x)) is None:
        return _DefiningSystem(lambda x: None, x, holds)
    residual = defining(family, point.kind, point.order)
    return _DefiningSystem(residual, unknowns(family, point.kind, cycle), holds)


@on_host
def _loop_gap(
    system: System, args: PyTree, loop: Loop, size: PyTree, settings: Settings
) -> tuple[Array, Array, Loop]:
    gap, _ = splitting(system, args, loop, size, CONNECTION, settings, True)
    closure = check_closure(system, args, gap, size, settings, gap.valid)
    spared = keeps_populations(system, args, gap.y_before, gap.y, size)
    valid = gap.valid & closure.valid & spared
    return gap.width, valid, gap.loop


def _connection(family: Family, point: Bifurcation, x: np.ndarray) -> _DefiningSystem:
    system, size, name = family.system, family.size, family.names[0]
    options = options_of(family.settings)
    room = 1e-4 * abs(family.span[0])
    near = min(point.bracket) - room, max(point.bracket) + room
    found = find_threshold(
        system, size, family.args_at(x), name, bounds=near, throw=False, **options
    )
    latest = found._loop

    def residual(x: np.ndarray) -> tuple[np.ndarray, Loop] | None:
        width, valid, loop = _loop_gap(system, family.args_at(x), latest, size, family.settings)
        return (np.array([width]), loop) if valid else None

    def holds(old: Point, new: Point) -> bool:
        nonlocal latest
        latest = new.info
        return True

    return _DefiningSystem(residual, x[-2:], holds)
