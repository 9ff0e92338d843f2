"""Curves of bifurcations in the plane of two parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ...core.compile.jit import compiled
from ...core.options import Options, Settings, named_numbers, options_of, prepare
from ...core.status import Status, status_name
from ...core.system import System
from ..saddles.splitting import CONNECTION, Loop, examine, keeps_populations, splitting
from ..saddles.threshold import find_threshold
from .arclength import Point, correct, differenced, tangent, walk
from .bifurcations import Bifurcation, defining, on_unit_circle, unknowns
from .branches import make_family
from .fixed_points import Family

_CONNECTIONS = ("homoclinic", "heteroclinic")


@dataclasses.dataclass(frozen=True)
class Curve:
    """Where one kind of bifurcation lies in two parameters.

    Attributes:
        kind, order: as in `Bifurcation`.
        values: for each of the two parameters, its values along the curve.
        ends: why it stops at either end: `"range"`, `"closed"`, `"unbounded"`, `"step_limit"`,
            or `"stalled"` where the bifurcation ceases to exist.
        status: `no_convergence`, with no points, if it could not be started.
    """

    kind: str
    order: int
    values: dict[str, Float[np.ndarray, " points"]]
    ends: tuple[str, str]
    status: Status


def has_curve(point: Bifurcation) -> bool:
    return point.kind != "grazing" and status_name(point.status) == "ok"


def continue_bifurcation(
    system: System,
    y: Float[ArrayLike, " n"],
    args: dict[str, Any],
    point: Bifurcation,
    vary: Mapping[str, tuple[float, float]],
    **options: Unpack[Options],
) -> Curve:
    """Follow a bifurcation of `continue_cycles` as a second parameter changes too.

    `vary` gives the ranges of both, first that in which `point` was found. `args` holds the
    value of the second at which it was found. Grazing points cannot be followed.
    """
    if len(vary) != 2 or not has_curve(point):
        raise ValueError("A curve needs two ranges, and a solved bifurcation other than grazing.")
    first, second = vary
    system, y, args, settings = prepare(system, y, named_numbers(args, *vary), options)
    family = make_family(system, y, args, dict(vary), settings)
    family = dataclasses.replace(family, size=np.maximum(family.size, np.abs(point.y).max(axis=0)))
    x = family.coordinates(point.y[0], [point.value, args[second]])
    if not 0 <= x[-1] <= 1:
        raise ValueError(f"The range of {second} must include its present value, {args[second]:g}.")
    function, x, holds = (_connection if point.kind in _CONNECTIONS else _local)(family, point, x)
    equations, axis = differenced(function), np.eye(len(x))[-1]
    start = correct(equations, x, axis, settings.rtol)
    if start is None:
        empty = {first: np.zeros(0), second: np.zeros(0)}
        return Curve(point.kind, point.order, empty, ("stalled", "stalled"), Status.no_convergence)
    direction = tangent(start, axis)
    ahead, end = _collect(walk(equations, start, direction, 2, settings.rtol, holds))
    holds(start, start)
    behind, begin = (
        ([], end)
        if end == "closed"
        else _collect(walk(equations, start, -direction, 2, settings.rtol, holds))
    )
    values = np.array([family.values(each.x) for each in (*behind[::-1], start, *ahead)])
    return Curve(point.kind, point.order, dict(zip(vary, values.T)), (begin, end), Status.ok)


def _collect(steps: Any) -> tuple[list[Point], str]:
    points = []
    while True:
        try:
            points.append(next(steps)[0])
        except StopIteration as stop:
            return points, stop.value


def _local(family: Family, point: Bifurcation, x: np.ndarray) -> Any:
    """The defining function, its unknowns at the start, and the test of each further point."""
    cycle, n = family.equations(point.order)(x), family.n

    def holds(old: Point, new: Point) -> bool:
        holds_here = family.least_order(new.info) == point.order
        if point.kind == "neimark-sacker":
            holds_here &= on_unit_circle(new.info.info)
        if point.kind in ("transcritical", "pitchfork"):
            # A second parameter that breaks the invariant plane unfolds the crossing.
            holds_here &= abs(new.x[2 * n]) < 100 * family.settings.rtol
        return holds_here and family.smooth(old.info, new.info)

    if cycle is None:
        return lambda x: None, x, holds
    return defining(family, point.kind, point.order), unknowns(family, point.kind, cycle), holds


@compiled
def _loop_gap(system: System, args: Any, loop: Loop, size: Any, settings: Settings) -> Any:
    gap = splitting(system, args, loop, size, CONNECTION, settings, jnp.asarray(True))
    closure = examine(system, args, gap, size, settings, gap.valid)
    return (
        gap.width,
        gap.valid & closure.valid & keeps_populations(system, args, gap, size),
        gap.loop,
    )


def _connection(family: Family, point: Bifurcation, x: np.ndarray) -> Any:
    system, args, options = family.system, family.args_at(x), options_of(family.settings)
    found = find_threshold(
        system, family.size, args, family.names[0], bounds=point.bracket, throw=False, **options
    )
    latest = [found._loop]

    def function(x: np.ndarray) -> Any:
        width, valid, loop = _loop_gap(
            system, family.args_at(x), latest[0], family.size, family.settings
        )
        return (np.array([width]), loop) if valid else None

    def holds(old: Point, new: Point) -> bool:
        latest[0] = new.info
        return True

    return function, x[-2:], holds
