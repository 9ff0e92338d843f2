"""The best harvest: optimising any function of a cycle over chosen parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from jaxtyping import ArrayLike, Float

from ... import defaults
from ...core.arguments import (
    Parameters,
    as_real,
    named_numbers,
    real_names,
    require_float64,
)
from ...core.compile.closures import Selection
from ...core.compile.host import to_host
from ...core.options import Options, take_options
from ...core.shared_flight import compile_ahead
from ...core.status import SolveError, is_ok, status_name
from ...core.system import System
from ...errors import BadInput
from ...parallel.progress import track
from ...ranges import Range, within_range
from ..continuation.branch_ends import diagnose_ahead
from ..policies.best import best_policy
from ..problem import Problem, examine
from ..sections.section import check_impulses, on_section
from .multistart import Search
from .optimum import Optimum
from .problem import Extras, Formulation, Objective, OptimizationProblem
from .surroundings import collapse_near, limits_around

# Functions that must not be negative; a dict names them.
Requirements = Mapping[str, Objective] | Sequence[Objective]

_NOTHING_TO_DO = "Give at least one parameter to vary, as {name: (low, high)}, and one start."


def optimize(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    objective: Objective,
    vary: Mapping[str, Range],
    *,
    require: Requirements = (),
    minimize: bool = False,
    discount: float | None = None,
    order: int = defaults.ORDER,
    stable: bool = True,
    from_start: bool = False,
    starts: int = defaults.STARTS,
    optimizer: Any = None,
    steps: int = defaults.STEPS,
    sensitivity: bool = True,
    collapse: bool = True,
    throw: bool = True,
    **options: Unpack[Options],
) -> Optimum:
    """Maximise `objective(cycle, args)` over the parameters in `vary`, within their bounds.

    It does not work under `jit`.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        objective: a function of the cycle's `Measures` and the parameters.
        vary: `{name: (low, high)}`.
        require: functions like the objective that must not be negative; a dict names them.
        minimize: whether the objective is a cost.
        discount: a rate at which to discount. The functions then get, for `removed`, `total` and
            `count`, present values along the path from `y`, for ever.
        order: the number of impulses in the cycle; always 0 if the system has none.
        stable: whether the cycle must be stable.
        from_start: whether `y` must reach it. Extinction under a clock then counts as a cycle.
        starts: how many starting points to run as a batch. The first is the point in `args`.
        optimizer: any Optax optimiser; it sees each range as [0, 1]. The default is BFGS.
        steps: the most that the optimiser may take in each round of the augmented Lagrangian
            method. Newton's method then refines the best point.
        sensitivity: whether to differentiate the optimum in the other parameters.
        collapse: whether to look for the limits and collapse thresholds from the optimum.
        throw: whether finding no optimum raises. If not, the result has a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        The optimum, with what binds there and how it moves. A `Doubt` warns unless `y` has
        `reached` its cycle.

    Raises:
        SolveError: if the problem is infeasible, its supremum is not attained or the search
            stalls, and `throw` is set.
        TypeError, ValueError: as `find_cycle` does, and if `vary` is empty or a range malformed.

    >>> model = ji.load("xiao-dai-holling1")
    >>> profit = lambda cycle, args: (cycle.removed(0) - 0.05) / cycle.period
    >>> best = ji.optimize(model.system, model.start, model.parameters, profit, {"p": (0, 1)})
    >>> round(best.parameters["p"], 6), round(best.collapse["p"], 6)
    (0.485866, 0.758716)
    """
    search = make_search(
        examine(system, y, varied_numbers(args, vary), options),
        objective,
        vary,
        require,
        minimize=minimize,
        discount=discount,
        order=order,
        stable=stable,
        from_start=from_start,
        starts=starts,
        optimizer=optimizer,
        steps=steps,
    )
    # The checks of the optimum use the shared flight, which can compile during the search.
    compile_ahead(*search.posed)
    if collapse:
        diagnose_ahead(search.posed)
    best = best_policy(search, sensitivity, "at the optimum, ")
    if is_ok(best.status) and collapse:
        best = dataclasses.replace(best, limits=limits_around(search, best))
        found, unknown = collapse_near(search, best)
        best = dataclasses.replace(best, collapse=found, collapse_unknown=unknown)
    if throw and (name := str(status_name(best.status))) != "ok":
        raise SolveError(f"{best.message} (Status {name}; throw=False returns it.)", name)
    return best


def named_requirements(require: Requirements) -> Mapping[str, Objective]:
    if isinstance(require, Mapping):
        return require
    return {f"requirement {i}": function for i, function in enumerate(require, 1)}


def varied_numbers(args: Parameters, vary: Mapping[str, Range]) -> Parameters:
    """`named_numbers`, for at least one parameter to vary."""
    if not vary:
        raise BadInput(_NOTHING_TO_DO)
    return named_numbers(args, *vary)


def make_search(
    given: Problem,
    objective: Objective,
    vary: Mapping[str, Range],
    require: Requirements,
    *,
    minimize: bool = False,
    discount: float | None = None,
    order: int = defaults.ORDER,
    stable: bool = True,
    from_start: bool = False,
    starts: int = defaults.STARTS,
    optimizer: Any = None,
    steps: int = defaults.STEPS,
) -> Search:
    check_impulses(given.system, order)
    if from_start and not stable:
        raise BadInput("A start reaches only a stable cycle, so an unstable one cannot be allowed.")
    if from_start:
        require_float64(given.y, "An optimum from the start needs")
    if starts < 1:
        raise BadInput(_NOTHING_TO_DO)
    system, y, args, _ = given
    if discount is not None and not 0 < discount < np.inf:
        raise BadInput(f"The discount rate must be positive and finite, not {discount:g}.")
    extras = Extras() if discount is None else Extras(y, as_real(discount))
    given = given._replace(args=to_host(args))
    posed = on_section(given, order=order)
    low, high = np.array([within_range(system.ranges, *each) for each in vary.items()], y.dtype).T
    require = named_requirements(require)
    labels = (*require, *["stable"] * stable)
    formulation = Formulation((objective, *require.values()), tuple(vary), int(order), stable)
    signs = np.array([-1 if minimize else 1, *[1] * len(labels)], y.dtype)
    numbers = tuple(real_names(args))
    levels = np.zeros_like(signs)
    own = Selection.of_keys(args, numbers)
    box = low, high - low
    problem = OptimizationProblem(
        formulation, posed, numbers, own, *box, signs, levels, extras, from_start
    )
    return Search(problem.compiling(), labels, starts, optimizer, steps, given, from_start)


def trade_off(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    objective: Objective,
    vary: Mapping[str, Range],
    safety: Objective,
    levels: Sequence[float],
    *,
    require: Requirements = (),
    **keywords: Any,
) -> list[Optimum]:
    """The optimum under the further requirement `safety(cycle, args) >= level`, for each level.

    Args:
        system, y, args, objective, vary, require: as in `optimize`.
        safety: a function like the objective.
        levels: the least values to require of it.
        keywords: those of `optimize`, except `sensitivity`, `collapse` and `throw`.

    Returns:
        An optimum, or a failure with its `status`, for each level. The shadow price under
        `"safety"` in `active` is how much the objective worsens for each unit of the level.

    Raises:
        TypeError, ValueError: as `optimize` does.
    """
    if "safety" in named_requirements(require):
        raise BadInput('The name "safety" is taken. Give that requirement another.')
    given = examine(system, y, varied_numbers(args, vary), take_options(keywords))
    search = make_search(
        given, objective, vary, {"safety": safety, **named_requirements(require)}, **keywords
    )
    unit = np.eye(len(search.problem.levels), dtype=given.y.dtype)[1]
    compile_ahead(*search.posed)
    curve = []
    for level in map(float, track(levels, "Trade-off")):
        curve.append(
            best_policy(search.at(levels=unit * level), False, f"at the level {level:g}, ")
        )
    return curve
