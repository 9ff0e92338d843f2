"""The result of an optimisation, and the verdict on the point at which its search ended."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...core.display import shown
from ...core.status import Status, explain
from ...core.system import clocks
from ..cycles.cycle import Cycle
from ..limits.limit import Limits
from .kkt import KKTConditions, KKTPoint
from .lagrangian import ROUGH
from .problem import OptimizationProblem

# Jumps below this fraction of the state are taken to be shrinking to nothing.
_VANISHING = 1e-3
# An optimum is at the edge of the cycle's range if a step this long loses the cycle.
_EDGE = 1e-3
SHRINKS = (
    "The objective keeps improving as the impulses shrink to nothing, so its supremum is not "
    "attained and there is no interior optimum. Add a cost for each impulse, or a least size."
)
_COLLAPSES = (
    "The objective keeps improving up to where the cycle ceases to exist, so its supremum is not "
    "attained. Add a requirement that keeps a margin, such as a longest period."
)
_ISOLATED = (
    "The search could not move, since the cycle is lost on both sides of this point. If an "
    "interval or a frequency is varied, the clocks and the forcing fall out of step: fix it."
)
_STALLED = (
    "The search stalled short of the optimality conditions. The objective may have a kink there, "
    "or follow a chaotic path; try other bounds, more starts or more steps."
)


class Approached(NamedTuple):
    """A limit that the optimum lies on, and so cannot quite be used.

    `kind` is that of a `Limit`, or `"basin"` if the start comes to lie on the boundary of the
    regime's basin. The policy works on one `side`, `"above"` or `"below"`. `gradient` is that of
    the limit in the other parameters, if it is known.
    """

    parameter: str
    kind: str
    side: str
    gradient: dict[str, float] | None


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
        at_limit: if the optimum is a limit that is only approached, its `parameter`, `kind`, `side`
            and `gradient`; otherwise None. `cycle`, `limits` and `reached` are then for values a
            little inside it, `cycle_parameters`.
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
    at_limit: Approached | None = None
    _inside: dict[str, float] | None = None

    @property
    def cycle_parameters(self) -> dict[str, float]:
        return self._inside or self.parameters

    @property
    def reached(self) -> bool | None:
        return None if self.cycle is None else self.cycle.reached


def with_sensitivity(optimum: Optimum, conditions: KKTConditions, state: KKTPoint) -> Optimum:
    problem = conditions.problem
    sensitivity, shifts = {}, {}
    for name, (slope, move) in conditions.sensitivity(state).items():
        sensitivity[name] = float(problem.signs[0]) * slope
        shifts[name] = dict(zip(problem.formulation.names, (move * problem.span).tolist()))
    return dataclasses.replace(optimum, sensitivity=sensitivity, shifts=shifts)


def _has_vanishing_jumps(problem: OptimizationProblem, cycle: Cycle) -> bool:
    """Whether they are small. At a state of rest they are nothing, and do not shrink."""
    system, _, _, settings = problem.posed
    jumps, size = abs(cycle.y - cycle.y_before), abs(cycle.y_before).max(axis=0)
    is_at_rest = clocks(system) and np.all(
        jumps <= 100 * settings.rtol * np.maximum(size, problem.posed.size[: len(size)])
    )
    has_jumps = cycle.order and not (system._section.strobe or is_at_rest)
    return bool(has_jumps and np.all(jumps <= _VANISHING * size))


def verdict(problem: OptimizationProblem, state: KKTPoint, violation: float) -> tuple[str, str]:
    """The name of the status, and its message."""
    vanishing = _has_vanishing_jumps(problem, state.point.cycle)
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
        return "not_attained", SHRINKS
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


def optimum_at(
    problem: OptimizationProblem, labels: tuple[str, ...], state: KKTPoint, name: str, message: str
) -> Optimum:
    """The result at this point, with the status `name`. `labels` name the requirements."""
    point = state.point
    values = problem.parameters(point.u)
    requirements = zip(labels, state.prices.tolist(), state.is_active)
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
