"""Solving one optimisation problem, and judging what was found."""

import dataclasses
from typing import Any

import numpy as np

from ...core.status import Status, explain
from ..cycles.cycle import Cycle
from ..cycles.search import other_starts
from ..phase_space import latin_hypercube
from .kkt import Conditions, Stationary
from .lagrangian import climb
from .problem import Landscape, Sample, merge

# Jumps below this fraction of the state are taken to be shrinking to nothing.
_VANISHING = 1e-3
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
_STALLED = (
    "The search stalled short of the optimality conditions. The objective may have a kink there; "
    "try other bounds, more starts or more steps."
)


@dataclasses.dataclass(frozen=True)
class Optimum:
    """The outcome of `optimize`. Unless `status` is `ok`, it describes the last and best point
    seen.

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
        collapse: for each varied parameter that has one, its collapse threshold.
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


@dataclasses.dataclass(frozen=True)
class Search:
    """A problem, ready to be solved for any values of its other parameters."""

    landscape: Landscape
    y: Any
    labels: tuple[str, ...]
    starts: int
    optimizer: Any
    steps: int

    def at(self, **changes: Any) -> "Search":
        return dataclasses.replace(self, landscape=self.landscape._replace(**changes))


def _living_starts(search: Search) -> Sample:
    """The given point and others across the box. One with no cycle moves towards one that has."""
    landscape, count = search.landscape, search.starts
    given = np.array([landscape.args[name] for name in landscape.form.names])
    spread = latin_hypercube(max(1, count - 1), len(given))[: count - 1]
    first = np.clip((given - landscape.low) / landscape.span, 0, 1)
    here = landscape.sample(np.vstack([first, spread]), np.asarray(search.y), trust=False)
    if not here.alive.any():
        here = _any_living(search, here)
    for fraction in (0, 0.5, 0.5, 0.5, 1):
        if here.alive.all() or not here.alive.any():
            break
        distances = np.abs(here.u[:, None] - here.u[None]).sum(axis=2)
        guide = here.row(np.argmin(np.where(here.alive, distances, np.inf), axis=1))
        moved = landscape.sample(here.u + fraction * (guide.u - here.u), guide.seed, ~here.alive)
        here = merge(here.alive, here, moved)
    return here


def _any_living(search: Search, dead: Sample) -> Sample:
    landscape, (count, size) = search.landscape, dead.u.shape
    seeds = np.asarray(other_starts(landscape.system, search.y, landscape.args))
    for i, u in enumerate(np.random.default_rng(0).random((max(32, 256 // count), count, size))):
        # The given point has the first tries, with other seeds.
        here = landscape.sample(dead.u if i < 8 else u, seeds[i % len(seeds)], trust=False)
        if here.alive.any():
            return here
    return dead


def find_optimum(search: Search, sensitivity: bool = False) -> Optimum:
    landscape, here = search.landscape, _living_starts(search)
    if not here.alive.any():
        return Optimum(Status.no_convergence, "no_convergence", _NO_CYCLE)
    here, penalty = climb(landscape, here, search.optimizer, search.steps)
    scaled = here.values / penalty.scales
    violation = np.where(here.alive, np.max(-scaled[:, 1:], axis=1, initial=0), np.inf)
    best = int(np.lexsort((-scaled[:, 0], np.maximum(violation, 1e-4)))[0])
    conditions = Conditions(landscape, penalty.scales[best], search.starts)
    state = conditions.polish(here.row(best), penalty.multipliers[best] > 0)
    name, message = _verdict(state, violation[best], conditions)
    if name != "ok":
        rough = conditions.assess(here.row(best), state.tight)
        return _report(search, state if message == _SHRINKS else rough, name, message)
    found, names = conditions.sensitivity(state) if sensitivity else {}, landscape.form.names
    return dataclasses.replace(
        _report(search, state, name, message),
        sensitivity={k: float(landscape.signs[0]) * slope for k, (slope, _) in found.items()},
        shifts={
            k: dict(zip(names, (move * landscape.span).tolist())) for k, (_, move) in found.items()
        },
    )


def _verdict(state: Stationary, violation: float, conditions: Conditions) -> tuple[str, str]:
    cycle, held = state.point.cycle, state.tight.any() or not state.free.all()
    jumps = np.abs(cycle.y - cycle.y_before)
    vanishing = np.all(jumps <= _VANISHING * np.abs(cycle.y_before).max(axis=0))
    if state.converged and held:
        note = " The objective improves as the impulses shrink to nothing." * bool(vanishing)
        return "ok", "The optimum lies on a bound or a requirement, not in the interior." + note
    if (
        violation > 10 * conditions.rtol**0.75
        and not state.converged
        and (violation > 1e-4 or not state.blocked)
    ):
        return "infeasible", explain("infeasible")
    if vanishing:
        return "not_attained", _SHRINKS
    if state.converged:
        return "ok", "The optimum lies in the interior."
    return (
        ("not_attained", _COLLAPSES)
        if _at_edge(state, conditions)
        else ("no_convergence", _STALLED)
    )


def _at_edge(state: Stationary, conditions: Conditions) -> bool:
    """Whether a short step along the gradient loses the cycle. At the very edge its sign is
    noise."""
    uphill = np.where(state.free, state.pushes, 0)
    step = 1e-3 * uphill / max(np.abs(uphill).max(), 1e-300)
    sides = conditions.sample(np.clip(state.point.u + np.stack([step, -step]), 0, 1), state.point)
    return not all(side.alive for side in sides)


def _report(search: Search, state: Stationary, name: str, message: str) -> Optimum:
    landscape, point = search.landscape, state.point
    values = dict(zip(landscape.form.names, (landscape.low + landscape.span * point.u).tolist()))
    active = {
        label: float(price)
        for label, price, on in zip(search.labels, state.prices, state.tight)
        if on
    }
    for i, (key, value) in enumerate(values.items()):
        if not state.free[i]:
            bound = f"{key} {'>=' if point.u[i] <= 0 else '<='} {value:.10g}"
            active[bound] = float(abs(state.pushes[i]) / landscape.span[i])
    kind = name if name != "ok" else "boundary" if active else "interior"
    value = float(landscape.signs[0] * point.values[0])
    return Optimum(
        getattr(Status, name), kind, message, value, values, point.cycle, state.residual, active
    )
