"""The best expected objective at a bounded chance of collapse."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ... import defaults
from ...core.arguments import Parameters
from ...core.display import shown
from ...core.status import Status, is_ok
from ...core.system import Function, System
from ...errors import BadInput
from ...ranges import Range, within_range
from ..plans.find import NO_COLLAPSE, solve
from ..plans.result import Plan
from .ensemble import Ensemble, pose
from .find import doubt_sample, raise_unless_ok
from .policy import (
    PolicyEstimate,
    PolicyGoal,
    Scan,
    response_surface_search,
    scan,
)
from .result import Risk, summarise
from .sample import Sample, first_step, sample, with_step
from .summary import Report
from .survey import surveyed

_MOST_VARIED = 6
# The expected number of collapses among the paths at the accepted risk: by default, and at least.
_EVENTS = 400
_LEAST_EVENTS = 20
# Fresh paths refute an optimum if they break a bound by this many of their standard errors.
_REFUTED = 2
# Chance alone refutes a sound optimum about once in twenty, so a refuted search is made once more
# with this many times the paths.
_MORE_PATHS = 4


@shown(
    "status",
    "message",
    "parameters",
    "parameter_errors",
    "value",
    "value_error",
    "probability",
    "active",
)
@dataclasses.dataclass(frozen=True)
class Policy:
    """The outcome of `optimize_risk`.

    Attributes:
        status: `ok`; `infeasible` if no policy was found within the risk; `no_convergence` if the
            search did not settle or fresh paths refute it; or the failed status of `risk`.
        message: what that means.
        parameters: the best values.
        parameter_errors: their standard errors, from the sampling.
        value: the expected objective there, from fresh paths.
        value_error: its standard error, with that of the parameters included.
        probability: the chance of collapse there, from the same fresh paths.
        risk: the full result for those paths. Its first report is `"objective"`.
        accepted: the risk that was allowed.
        active: what binds: `"risk"`, a requirement's name, or a bound such as `"p <= 1"`.
        scan: the `value` and the `probability` at `parameters` across the bounds.
        plan: if nothing is left to chance, the result of `optimize_path`, which found the policy.
            Nothing is sampled then, and its `residual` takes the place of the errors.
    """

    status: Status
    message: str
    parameters: dict[str, float]
    parameter_errors: dict[str, float]
    value: float
    value_error: float
    probability: float
    risk: Risk
    accepted: float
    active: list[str]
    scan: Scan
    plan: Plan | None = None


def optimize_risk(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    objective: Report,
    vary: Mapping[str, Range],
    until: float,
    collapse: Function,
    risk: float,
    *,
    require: Mapping[str, Report] | None = None,
    minimize: bool = False,
    paths: int | None = None,
    seed: int = 0,
    discount: float | None = None,
    step: float | None = None,
    throw: bool = True,
    **keywords: Any,
) -> Policy:
    """Maximise the mean of `objective(path, args)`, with a chance of collapse of at most `risk`.

    It does not work under `jit`.

    Args:
        system, y, args, until, collapse, seed, discount, step, keywords: as in `risk`.
        objective: a function of a path's `PathSums` and the parameters.
        vary: `{name: (low, high)}`, for up to six parameters, which are then no longer uncertain.
        risk: the chance of collapse that is accepted.
        require: by name, functions like the objective, whose means must not be negative.
        minimize: whether the objective is a cost.
        paths: the number of paths in one estimate. By default it is enough for 400 collapses at
            that risk, and at least 10,000. If fresh paths refute the policy, the search is made
            once more with four times as many.
        throw: whether finding no optimum raises. If not, the result has a `status`.

    Returns:
        The policy, with its value and its risk from paths that the search did not see.

    Raises:
        SolveError: if no policy is found, and `throw` is set.
        TypeError, ValueError: if an argument is malformed, or the paths are too few for the risk.
    """
    if not (0 < risk < 1 and 0 < len(vary) <= _MOST_VARIED):
        raise BadInput(
            f"Give a risk between 0 and 1, and from 1 to {_MOST_VARIED} parameters to vary."
        )
    paths = paths or max(defaults.PATHS, math.ceil(_EVENTS / risk))
    if paths * risk < _LEAST_EVENTS or paths < 200:
        least = max(200, math.ceil(_LEAST_EVENTS / risk))
        raise BadInput(f"A risk of {risk:g} needs at least {least:,} paths.")
    if "objective" in (require or {}):
        raise BadInput('The name "objective" is taken. Give that requirement another.')
    reports = {"objective": objective, **(require or {})}
    known = {k: x for k, x in (keywords.get("uncertain") or {}).items() if k not in vary}
    problem = system, y, args, [until], collapse, [*reports.values()]
    ensemble = pose(*problem, seed, discount, keywords | {"uncertain": known}, list(vary))
    low, high = np.array([within_range(system.ranges, *each) for each in vary.items()]).T
    goal = PolicyGoal(tuple(vary), low, high, -1 if minimize else 1, risk)
    at = lambda place: ensemble.at(goal.values_at(place))

    inside = itertools.product((0.13, 0.87), repeat=min(len(vary), 2))
    ensemble, rate_scale = surveyed(ensemble, [at(np.resize(place, len(vary))) for place in inside])
    length = first_step(ensemble, rate_scale) if step is None else step
    points, place = scan(with_step(ensemble, length), goal, paths)
    rough, length = length, sample(at(place), paths, length, step is None).step or length
    if 4 * length < rough:
        points, place = scan(with_step(ensemble, 4 * length), goal, paths)
    if ensemble.is_certain:
        policy = _planned(ensemble, goal, list(reports), paths, points)
        raise_unless_ok(policy.status, policy.message, throw)
        return policy

    def solved(count: int, fresh_seed: int) -> tuple[PolicyEstimate, Sample, Risk]:
        found = response_surface_search(with_step(ensemble, length), goal, count, place)
        unseen = dataclasses.replace(at(found.place), seed=np.uint32(fresh_seed))
        fresh = sample(unseen, count, length, step is None)
        return found, fresh, summarise(fresh, list(reports), until, float(ensemble.t0))

    found, fresh, replay = solved(paths, seed ^ 2**31)
    # Fresh paths may contradict the search either way.
    if found.feasible == _is_refuted(goal, replay):
        found, fresh, replay = solved(_MORE_PATHS * paths, seed ^ 2**30)
    doubt_sample(fresh)
    policy = _policy(goal, found, replay, points)
    raise_unless_ok(policy.status, policy.message, throw)
    return policy


def _planned(
    ensemble: Ensemble, goal: PolicyGoal, names: list[str], paths: int, points: Scan
) -> Policy:
    """With no source of chance, any risk below 1 asks for a plan that does not collapse."""
    plan = solve(
        ensemble, dict(zip(goal.names, zip(goal.low, goal.high))), names[1:], goal.sign < 0
    )
    values = plan.parameters or dict(zip(goal.names, goal.low.tolist()))
    until, t0 = float(ensemble.times[-1]), float(ensemble.t0)
    fresh = summarise(sample(ensemble.at(values), paths, 0.0), names, until, t0)
    verdict = plan.status, plan.message
    if is_ok(plan.status) and (fresh.probability or not is_ok(fresh.status)):
        verdict = (
            Status.no_convergence,
            "The best plan that was found collapses when it is replayed.",
        )
    return Policy(
        *verdict,
        parameters=values,
        parameter_errors=dict.fromkeys(values, 0.0),
        value=fresh.reports["objective"].mean,
        value_error=float(np.nan_to_num(abs(plan.value - fresh.reports["objective"].mean))),
        probability=fresh.probability,
        risk=fresh,
        accepted=goal.risk,
        active=["risk" if name == NO_COLLAPSE else name for name in plan.active],
        scan=points,
        plan=plan,
    )


def _is_refuted(goal: PolicyGoal, fresh: Risk) -> bool:
    """Whether paths that the search did not see break the risk or a requirement."""
    error = math.sqrt(goal.risk * (1 - goal.risk) / fresh.paths)
    needs = list(fresh.reports.values())[1:]
    return fresh.probability - goal.risk > _REFUTED * error or any(
        x.mean < -_REFUTED * x.error - x.bias - 1e-9 for x in needs
    )


def _verdict(goal: PolicyGoal, found: PolicyEstimate, fresh: Risk) -> tuple[Status, str]:
    if not is_ok(fresh.status):
        return fresh.status, fresh.message
    if not found.feasible:
        return Status.infeasible, (
            f"No policy was found that meets the risk of {goal.risk:g} and any requirements. The "
            f"nearest has a risk of {fresh.probability:.3g}. Widen the bounds, or accept more."
        )
    if _is_refuted(goal, fresh) or not found.converged:
        return Status.no_convergence, (
            "The search did not settle on a policy that fresh paths bear out. Give more paths, or "
            "narrower bounds."
        )
    return Status.ok, ""


def _policy(goal: PolicyGoal, found: PolicyEstimate, fresh: Risk, points: Scan) -> Policy:
    active = [
        name for name, binds in zip(["risk", *list(fresh.reports)[1:]], found.binding) if binds
    ]
    for name, place, low, high in zip(goal.names, found.place, goal.low, goal.high):
        active += [f"{name} >= {low:g}"] * bool(place < 1e-9) + [f"{name} <= {high:g}"] * bool(
            place > 1 - 1e-9
        )
    return Policy(
        *_verdict(goal, found, fresh),
        parameters={name: float(x) for name, x in goal.values_at(found.place).items()},
        parameter_errors=dict(zip(goal.names, (found.errors * (goal.high - goal.low)).tolist())),
        value=fresh.reports["objective"].mean,
        value_error=math.hypot(fresh.reports["objective"].error, found.error),
        probability=fresh.probability,
        risk=fresh,
        accepted=goal.risk,
        active=active,
        scan=points,
    )
