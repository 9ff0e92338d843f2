"""Following cycles through a range of one parameter, across their bifurcations."""

import dataclasses
from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float

from ...core.compile.pure import uses_time
from ...core.options import Options, Settings, check_order, check_range, named_numbers, prepare
from ...core.poincare import require_impulses
from ...core.status import SolveError, Status, status_name
from ...core.system import System
from ...parallel.progress import progress
from ..cycles.find_all import search_cycle
from ..cycles.shooting import neutral
from ..phase_space import typical_size
from .arclength import Point
from .bifurcations import (
    Bifurcation,
)
from .branch_switching import BranchTracer, seed_places
from .fixed_points import MAX_ORDER, Family

NO_CYCLE = (
    "No cycle was found anywhere in the range. Check the range and the start, or raise the order."
)


@dataclasses.dataclass(frozen=True)
class Branch:
    """Cycles of one order along a curve, with one entry for each point.

    `ends` says why it stops at either end: `"range"`, a kind of bifurcation, `"closed"`,
    `"vanishes"` (its period or its jumps shrink to nothing), `"unbounded"`, `"step_limit"`, or
    `"stalled"` if the cause is not recognised.
    """

    order: int
    values: Float[np.ndarray, " points"]
    y: Float[np.ndarray, "points order n"]
    y_before: Float[np.ndarray, "points order n"]
    period: Float[np.ndarray, " points"]
    multipliers: Complex[np.ndarray, "points m"]
    stable: Bool[np.ndarray, " points"]
    ends: tuple[str, str]


@dataclasses.dataclass(frozen=True)
class Diagram:
    """The branches over the range of the parameter `vary`, and their bifurcations by rising
    value."""

    vary: str
    bounds: tuple[float, float]
    branches: list[Branch]
    bifurcations: list[Bifurcation]
    status: Status


def continue_cycles(
    system: System,
    y: Float[ArrayLike, " n"],
    args: dict[str, Any],
    vary: str,
    bounds: tuple[float, float],
    *,
    max_order: int = 1,
    throw: bool = True,
    **options: Unpack[Options],
) -> Diagram:
    """Follow cycles, stable or not, as `args[vary]` runs through `bounds`.

    It finds its first cycles from `y`, and switches branches at transcritical points, and at flips
    up to `max_order`. It needs float64, and does not run under `jit`.

    >>> model = ji.load("pei-wang")
    >>> diagram = ji.continue_cycles(model.system, model.start, model.parameters, "q", (0.1, 20))
    >>> [(b.kind, round(b.value, 6)) for b in diagram.bifurcations]
    [('transcritical', 0.660061), ('flip', 13.01591)]
    """
    check_order(max_order)
    if max_order > MAX_ORDER:
        raise ValueError(f"max_order can be at most {MAX_ORDER}.")
    system, y, args, settings = prepare(system, y, named_numbers(args, vary), options)
    family = make_family(system, y, args, {vary: bounds}, settings)
    with progress("Continuing", None) as advance:
        seeds = _first_cycles(family, y)
        sizes = [family.size, *(np.abs(cycle).max(axis=0) for cycle, _ in seeds)]
        tracer = BranchTracer(
            dataclasses.replace(family, size=np.max(sizes, axis=0)), y, max_order, advance
        )
        tracer.explore(seeds)
    if throw and not tracer.branches:
        raise SolveError(NO_CYCLE)
    found = sorted((special.bifurcation for special in tracer.specials), key=lambda b: b.value)
    branches = [_branch(tracer.family, *branch) for branch in tracer.branches]
    outcome = Status.ok if branches else Status.no_convergence
    return Diagram(vary, check_range(vary, bounds), branches, found, outcome)


def make_family(
    system: System, y: Any, args: Any, ranges: dict[str, Any], settings: Settings
) -> Family:
    require_impulses(system)
    if uses_time(system, y, args):
        raise ValueError("Continuation needs an autonomous system, but this one uses t.")
    if y.dtype != np.float64:
        raise ValueError('Continuation needs float64: jax.config.update("jax_enable_x64", True).')
    low, high = np.array([check_range(name, bounds) for name, bounds in ranges.items()]).T
    size = np.asarray(typical_size(system, y, args))
    settings = dataclasses.replace(settings, adjoint=None)
    return Family(system, jax.device_get(args), tuple(ranges), low, high - low, size, settings)


def _first_cycles(family: Family, y: Any) -> list[tuple[np.ndarray, float]]:
    found, families = [], 0
    for place in seed_places(family):
        cycle = search_cycle(
            family.system, y, family.args_at(np.array([place])), 1, family.settings
        )
        if status_name(cycle.status) == "ok":
            families += bool(np.any(neutral(cycle.multipliers)))
            found.append((np.asarray(cycle.y), family.value(np.array([place]))))
    if families > len(found) / 2:
        raise ValueError(
            "Continuation needs isolated cycles, but this model conserves some quantity, such as a "
            "total. Use it to eliminate one state, as in R = 1 - S - I."
        )
    return found


def _branch(family: Family, points: list[Point], ends: tuple[str, str]) -> Branch:
    values = np.array([family.value(point.x) for point in points])
    if values[0] > values[-1]:
        points, values, ends = points[::-1], values[::-1], (ends[1], ends[0])
    legs = [point.info for point in points]
    y, before = (np.roll([getattr(each, k) for each in legs], 1, axis=1) for k in ("y", "y_before"))
    multipliers = np.array([each.multipliers for each in legs])
    stable = np.all(np.abs(multipliers) < 1, axis=1)
    period = np.array([each.times[-1] for each in legs])
    return Branch(y.shape[1], values, y, before, period, multipliers, stable, ends)
