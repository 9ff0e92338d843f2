"""The result of the search for a plan, and the verdict on it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ...core import status
from ...core.arguments import is_scalar
from ...core.display import shown
from ...core.paths.simulate import Path
from ...core.status import NAMES, Status, as_status, explain
from .problem import PlanProblem
from .replay import replay
from .search import Candidate
from .smooth import LAST_FIRING, NEXT_FIRING

# The replay must agree within this many times `rtol`.
_AGREES = 1e4
# A firing within this fraction of the horizon from its end may be lost by rounding the plan.
_CLOSE = 1e-6
_INFEASIBLE = (
    "No plan was found that meets every requirement within the bounds, though there may be one. "
    "Relax a requirement, widen the bounds, or try more starts."
)
_STALLED = (
    "The search stalled short of the optimality conditions. The objective may jump there, as where "
    "a path only touches a threshold. Try other bounds, more starts or more steps."
)
_REFUTED = (
    "A simulation of this plan does not give what its search found. The path may be too sensitive "
    "to follow: lower rtol, or shorten the horizon."
)
_AT_THE_END = " An impulse falls at the very end, so rounding the plan may gain or lose it."


@shown("status", "message", "value", "parameters", "active", "residual")
@dataclasses.dataclass(frozen=True)
class Plan:
    """The outcome of `optimize_path`. Unless `status` is `ok`, it describes the best plan seen.

    Attributes:
        status: `ok`, `infeasible`, `no_convergence`, or the failure of every path that was tried.
        kind: `"interior"`, `"boundary"` (a bound or a requirement is active), or the status.
        message: what that means.
        value: the objective.
        parameters: the varied parameters. One that has a value for each firing is an array.
        dates: for each such array, the time of each firing. A value that the flow or a threshold
            reads after the last firing has the end time.
        residual: the largest scaled error in the optimality conditions.
        active: what binds, each with its shadow price: the gain in the objective for each unit by
            which it is relaxed. That of a bound is for all firings together. What has no gradient,
            such as a number of impulses, has NaN.
        times, impulses: the time of each firing, and the index of its impulse.
        path: a simulation of the plan.
        simulated: the objective on that path.
    """

    status: Status
    kind: str
    message: str
    value: float = np.nan
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    dates: dict[str, Float[np.ndarray, " _"]] = dataclasses.field(default_factory=dict)
    residual: float = np.nan
    active: dict[str, float] = dataclasses.field(default_factory=dict)
    times: Float[np.ndarray, " firings"] = dataclasses.field(default_factory=lambda: np.zeros(0))
    impulses: Int[np.ndarray, " firings"] = dataclasses.field(default_factory=lambda: np.zeros(0))
    path: Path | None = None
    simulated: float = np.nan


def failed_plan(code: int) -> Plan:
    message = f"No plan that was tried has a finite objective and gradient. {explain(NAMES[code])}"
    return Plan(as_status(code), NAMES[code], message)


def _parameters(problem: PlanProblem, best: Candidate, order: list[str]) -> tuple[dict, dict]:
    model, path, dates = problem.model, best.smooth.path, {}
    values = model.varied.put(model.guess, problem.first_vector(best.plan))  # pyright: ignore[reportArgumentType]
    values = {name: float(x) if is_scalar(x := values[name]) else x for name in order}
    for schedule, row in zip(model.schedules, problem.table(best.plan)):
        own = path.times[np.isin(path.impulses, schedule.impulses)]
        dates[schedule.name] = np.append(own, [model.ensemble.times[-1]] * schedule.outlasts)
        values[schedule.name] = row[np.minimum(np.arange(len(dates[schedule.name])), len(row) - 1)]
    return values, dates


def _active(
    problem: PlanProblem, best: Candidate, dates: dict[str, np.ndarray]
) -> dict[str, float]:
    prices = zip(best.smooth.labels, best.optimality.prices.tolist())
    active = {k: x if np.isfinite(x) else np.nan for k, x in prices if not np.isnan(x)}
    owners = problem.like(best.plan, problem.model.owners)
    for name in map(str, dict.fromkeys(owners)):
        places = np.flatnonzero(owners == name)[: len(dates.get(name, owners))]
        for side, ends, row in zip(
            (">=", "<="), (problem.low, problem.high), best.optimality.bound_prices
        ):
            if not np.isnan(row[places]).all():
                bound = problem.like(best.plan, ends)[places[0]]
                active[f"{name} {side} {bound:.10g}"] = float(np.nansum(row[places]))
    return active


def _verdict(
    best: Candidate, is_confirmed: bool, agrees: bool, active: dict[str, float]
) -> tuple[str, str]:
    if not best.is_feasible:
        return "infeasible", _INFEASIBLE
    if not (best.is_optimal and is_confirmed):
        return "no_convergence", _STALLED
    if not agrees:
        return "no_convergence", _REFUTED
    place = "on a bound or a requirement" if active else "in the interior"
    path, ensemble = best.smooth.path, best.smooth.problem.model.ensemble
    early = (ensemble.times[-1] - path.times) / ensemble.duration
    is_close = (
        active.keys() & {LAST_FIRING, NEXT_FIRING} or ((early > 1e-14) & (early < _CLOSE)).any()
    )
    return "ok", f"The best plan lies {place}." + _AT_THE_END * bool(is_close)


def plan_at(problem: PlanProblem, best: Candidate, is_confirmed: bool, order: list[str]) -> Plan:
    """The result, with the parameters in this `order`."""
    smooth = best.smooth
    path, replayed = replay(problem, best.plan, smooth.path.maxima.values)
    claimed = np.append(problem.sign * smooth.values[0], smooth.values[1:])
    sizes = np.maximum(abs(claimed), smooth.scale[: len(claimed)])
    agrees = bool(np.all(abs(replayed - claimed) <= _AGREES * problem.rtol * sizes))
    parameters, dates = _parameters(problem, best, order)
    active = _active(problem, best, dates) if best.is_feasible else {}
    name, message = _verdict(best, is_confirmed, agrees, active)
    return Plan(
        status=as_status(status.NAMES.index(name)),
        kind=("boundary" if active else "interior") if name == "ok" else name,
        message=message,
        value=float(claimed[0]),
        parameters=parameters,
        dates=dates,
        residual=best.optimality.residual,
        active=active,
        times=smooth.path.times,
        impulses=smooth.path.impulses,
        path=path,
        simulated=float(replayed[0]),
    )
