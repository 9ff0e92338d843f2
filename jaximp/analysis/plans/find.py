"""The best plan over a finite horizon."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ... import defaults
from ...core.arguments import Parameters, is_scalar
from ...core.system import Function, System
from ...errors import BadInput
from ..optimize.find import named_requirements
from ..risk.ensemble import Ensemble, pose
from ..risk.find import raise_unless_ok
from ..risk.summary import Report
from .evaluate import legs_ahead
from .problem import Bounds, pose_plan
from .replay import replay_ahead
from .result import Plan, failed_plan, plan_at
from .search import best_plan, confirmed
from .sums import NoCollapse
from .training import trained

NO_COLLAPSE = "no collapse"


def optimize_path(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    objective: Report,
    vary: Bounds,
    until: float,
    *,
    each: Sequence[str] = (),
    require: Mapping[str, Report] | Sequence[Report] = (),
    collapse: Function | None = None,
    minimize: bool = False,
    discount: float | None = None,
    starts: int = defaults.STARTS,
    optimizer: Any = None,
    steps: int = defaults.PLAN_STEPS,
    throw: bool = True,
    **keywords: Any,
) -> Plan:
    """Maximise `objective(path, args)` on the path from `y` until a time, without its noise.

    The optimum is a local one: the best from several starts. It does not work under `jit`.

    Args:
        system: the flow, its impulses and its inputs.
        y: the start.
        args: the parameters.
        objective: a function of the path's `PlanSums` and the parameters.
        vary: `{name: (low, high)}`, or `None` for no bounds. Under such a name `args` may hold any
            PyTree of arrays, such as a network.
        until: the end time. An impulse at that time fires.
        each: those names that have a value of their own for each firing of the impulses that read
            them.
        require: functions like the objective that must not be negative; a dict names them.
        collapse: a condition on `(t, y, args)` that must never hold.
        minimize: whether the objective is a cost.
        discount: a rate at which to discount `removed`, `impulses` and `total`.
        starts: how many starting points to try.
        optimizer: an Optax optimiser, which trains the values in `args`, in place of those starts.
        steps: the most that it takes, and the most in each run of SciPy's solver.
        throw: whether finding no optimum raises. If not, the result has a `status`.
        keywords: `t0`, `start` and `states` as in `Chances`, and the solver's `Options`.

    Returns:
        The plan, with what binds there, and its simulated path.

    Raises:
        SolveError: if no plan is feasible or the search stalls, and `throw` is set.
        TypeError, ValueError: if an argument is malformed.

    >>> cull = ji.TimedImpulse(1.0, lambda t, y, a: (1 - a["u"]) * y)
    >>> stock = ji.System(lambda t, y, a: y * (1 - y), cull)
    >>> catch = lambda path, args: path.removed(0)
    >>> best = ji.optimize_path(stock, [0.5], {"u": 0.3}, catch, {"u": (0, 1)}, 3, each=["u"])
    >>> best.parameters["u"].round(4).tolist()
    [0.4836, 0.3935, 1.0]
    """
    if not (vary and isinstance(args, Mapping) and starts > 0 and steps > 0):
        raise BadInput("Give a dict of parameters, at least one to vary, one start and one step.")
    for key in keywords.keys() & {"uncertain", "correlation", "random", "draws"}:
        raise BadInput(f"A plan leaves nothing to chance. For `{key}`, use optimize_risk.")
    named = named_requirements(require)
    numbers = [name for name in vary if name not in args or is_scalar(args[name])]
    reports = [objective, *named.values()]
    ensemble = pose(system, y, args, [until], collapse, reports, 0, discount, keywords, numbers)
    each = [each] if isinstance(each, str) else each
    plan = solve(ensemble, vary, list(named), minimize, each, starts, optimizer, steps)
    raise_unless_ok(plan.status, plan.message, throw)
    return plan


def solve(
    ensemble: Ensemble,
    vary: Bounds,
    labels: Sequence[str],
    minimize: bool,
    each: Sequence[str] = (),
    starts: int = defaults.STARTS,
    optimizer: Any = None,
    steps: int = defaults.PLAN_STEPS,
) -> Plan:
    """The best plan for an ensemble whose reports are the objective, and then the requirements with
    these `labels`."""
    strict = [NO_COLLAPSE] if ensemble.collapse else []
    if ensemble.collapse:
        reports = *ensemble.reports, NoCollapse(ensemble.collapse, ensemble.y, ensemble.t0)
        ensemble = dataclasses.replace(ensemble, reports=reports, collapse=None)
    problem = pose_plan(ensemble, vary, each, [*labels, *strict], minimize, strict)
    with np.errstate(all="ignore"):
        # The two large programs compile side by side.
        legs_ahead(problem)
        replay_ahead(problem)
        best, code = (
            trained(problem, optimizer, steps) if optimizer else best_plan(problem, starts, steps)
        )
        if best is None:
            return failed_plan(code)
        return plan_at(problem, *confirmed(problem, best), list(vary))
