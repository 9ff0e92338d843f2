"""The best of all policies."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...core.arguments import Parameters, check_state_names, named_numbers, state_names
from ...core.chance.noise import is_silent
from ...core.options import Options
from ...core.pointwise import at_points
from ...core.status import Status
from ...core.system import System
from ...errors import BadInput
from ...ranges import Range
from ..problem import examine
from ..risk.ensemble import run_ahead
from ..risk.find import raise_unless_ok
from ..risk.summary import Report
from .bellman import Solution
from .comparison import compared
from .domain import domain_of
from .moves import flights_ahead
from .problem import Control, pose_control
from .refinement import Search, value_error
from .replay import policy_of
from .result import Feedback, active_bounds, level_facts, shown_stage, verdict
from .rule import ruled_ensemble
from .stages import timetable_of


def feedback(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    objective: Report,
    vary: Mapping[str, Range],
    discount: float,
    *,
    minimize: bool = False,
    box: Float[ArrayLike, "n 2"] | None = None,
    paths: int | None = None,
    seed: int = 0,
    states: Sequence[str] | None = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Feedback:
    """The best of all policies for one or two states, with or without noise.

    A threshold impulse may fire in any state in which its `only_if` holds, and a timed one keeps
    its dates. Either chooses the varied parameters afresh each time. It does not work under `jit`.

    Args:
        system: the flow, its impulses and its noise.
        y: the start.
        args: the parameters.
        objective: a function of a path's `PathSums` and the parameters, which is linear in
            `removed`, `impulses` and `total`.
        vary: `{name: (low, high)}`, for up to three parameters of the jumps.
        discount: the rate at which those sums are discounted, for ever.
        minimize: whether the objective is a cost.
        box: the lowest and the highest value of each state on the grid. By default, and where it is
            NaN, it is found from where the best policy goes.
        paths, seed: the number of noisy paths in the simulation, and their seed. By default there
            are 4,096, or fewer if they are long.
        states: the names of the states, for messages.
        throw: whether finding no answer raises. If not, the result has a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        The policy and its value, beside its simulation and the best rule of the model's own form.

    Raises:
        SolveError: if the value is unbounded or does not settle, and `throw` is set.
        TypeError, ValueError: if an argument is malformed, or there are more than two states.

    >>> harvest = ji.Impulse(lambda t, y, a: y[0] - a["h"], lambda t, y, a: (1 - a["p"]) * y)
    >>> stock = ji.System(lambda t, y, a: y * (1 - y), harvest)
    >>> profit = lambda path, args: path.removed(0) - 0.05 * path.impulses
    >>> best = ji.feedback(stock, [0.1], {"h": 0.5, "p": 0.5}, profit, {"p": (0, 1)}, 0.2)
    >>> round(best.value, 3), round(best.threshold, 2), round(best.target, 2)
    (0.691, 0.62, 0.21)
    """
    problem = examine(system, y, named_numbers(args, *vary) if vary else args, options)
    if problem.system.noise and is_silent(problem.system, problem.y, problem.args):
        problem = problem._replace(system=dataclasses.replace(problem.system, noise=None))
    control, rule = pose_control(problem, objective, vary, discount, minimize)
    y, names = np.asarray(problem.y), state_names(states, problem.y.size)
    check_state_names(names, problem.y)
    if paths is not None and paths < 2:
        raise BadInput(f"paths must be at least 2, not {paths}.")
    domain = domain_of(control, problem, box, names)
    search = Search(control, timetable_of(control, problem.y), domain)
    # These two compile while the grids are solved.
    flights_ahead(control, y)
    run_ahead(ruled_ensemble(control, y, seed, np.inf), rule)
    with np.errstate(all="ignore"):
        rough = search.rough()
        solutions = [rough] if search.open_sides(rough).any() else search.refined(rough)
        found = _result(search, solutions, names)
        if not found.message:
            found = compared(found, search, solutions[-1], rule, paths, seed)
    raise_unless_ok(found.status, found.message, throw)
    return found


def _constant(y: Array, control: Control) -> Array:
    return control.constant(y, control.args)


def _result(search: Search, solutions: list[Solution], states: tuple[str, ...]) -> Feedback:
    control, found, error = search.control, solutions[-1], value_error(solutions)
    name, message = verdict(search, solutions, error, states)
    stage, shaped = shown_stage(found), found.grid.shaped
    decisions, constant = found.decisions[stage], at_points(_constant, search.domain.y, control)
    actions = np.where(control.reads(decisions.impulse), decisions.action, np.nan)
    return Feedback(
        status=getattr(Status, name),
        message=message,
        value=float(control.sign * (found.value + constant)),
        value_error=error,
        axes=found.grid.axes,
        time=found.stages[stage].t if search.timetable.dates or search.timetable.period else 0.0,
        values=shaped(control.sign * (decisions.value + constant)),
        impulses=shaped(decisions.impulse),
        actions=dict(zip(control.names, map(shaped, actions.T))),
        landings=shaped(decisions.landing),
        start=search.domain.y,
        active=active_bounds(control, found),
        _policy=policy_of(found),
        _reads=control.choices,
        **level_facts(solutions, control.system.noise is not None),
    )
