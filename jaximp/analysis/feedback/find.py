"""The best of all policies."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ... import defaults
from ...core.arguments import Parameters, check_state_names, named_numbers, state_names
from ...core.chance.noise import is_silent
from ...core.options import Options
from ...core.pointwise import at_points
from ...core.status import Status
from ...core.system import System
from ...errors import BadInput, doubt
from ...ranges import Range
from ..problem import examine
from ..risk.find import raise_unless_ok
from ..risk.summary import Report
from .bellman import WAIT, Solution
from .problem import Control, pose_control
from .refinement import Search, domain_of, scale_of, value_error
from .replay import earnings, policy_of
from .result import Feedback, active_bounds, level_facts, shown_stage, verdict
from .rule import best_rule, rule_bounds, rule_earnings, ruled_ensemble
from .stages import stages_of, timetable_of

# A simulation agrees with the value within its error, this many standard errors, and a fraction:
# with noise for the bias of its step, and without for the end of its path.
_STANDARD_ERRORS, _BIAS, _TRUNCATION = 4, 3e-3, 1e-6
_MOST_STAGES = 100_000
_REFUTED = (
    "A simulation of the policy does not earn what its grid claims. Give a tighter box, or find "
    "the best plan instead."
)
_BEATEN = (
    "The model's own rule earns more than the grid's best policy, so the grid has missed "
    "something. Give a box that holds that rule's path."
)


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
    paths: int = defaults.FEEDBACK_PATHS,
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
        paths, seed: the number of noisy paths in the simulation, and their seed.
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
    box = np.full((len(y), 2), np.nan) if box is None else np.asarray(box, float)
    if (
        box.shape != (len(y), 2)
        or (box[:, 0] >= box[:, 1]).any()
        or np.isinf(box).any()
        or paths < 2
    ):
        raise BadInput(
            "Give a box with a lower and a higher end for each state, and at least 2 paths."
        )
    domain = domain_of(y, np.asarray(problem.size), np.asarray(problem.populations), box)
    search = Search(control, timetable_of(control, problem.y), domain)
    with np.errstate(all="ignore"):
        rough = search.rough()
        solutions = [rough] if search.open_sides(rough).any() else search.refined(rough)
        found = _result(search, solutions, names)
        if not found.message:
            found = _replayed(found, search, solutions[-1], rule, paths, seed)
    raise_unless_ok(found.status, found.message, throw)
    return found


def _constant(y: Array, control: Control) -> Array:
    return control.constant(y, control.args)


def _result(search: Search, solutions: list[Solution], states: tuple[str, ...]) -> Feedback:
    control, found, error = search.control, solutions[-1], value_error(solutions)
    name, message = verdict(search, solutions, error, states)
    stage, shaped = shown_stage(found), found.grid.shaped
    decisions, constant = found.decisions[stage], at_points(_constant, search.domain.y, control)
    actions = np.where((decisions.impulse != WAIT)[:, None], decisions.action, np.nan)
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
        **level_facts(solutions),
    )


def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std() / np.sqrt(len(values)))


def _replayed(
    found: Feedback,
    search: Search,
    solution: Solution,
    asked: Mapping[str, Any],
    paths: int,
    seed: int,
) -> Feedback:
    """The result with its simulation and its rule, either of which may refute it."""
    control, ensemble = search.control, ruled_ensemble(search.control, found.start, seed)
    is_noisy, until = control.system.noise is not None, ensemble.duration
    paths = paths if is_noisy else 1
    finest = max(max(stage.wait for stage in solution.stages), until / _MOST_STAGES)
    stages = stages_of(
        control, search.timetable, float(ensemble.step / ensemble.substeps) or finest
    )
    own = earnings(control, found._policy, search.domain, stages, until, paths, seed)
    rule = best_rule(ensemble, rule_bounds(control, asked, solution.grid, search.domain))
    (ruled,) = rule_earnings(ensemble, rule, paths)
    gain, error = _mean_and_error(own - solution.value)
    # With noise the policy's own paths are a control variate for the rule's.
    rule_gain, rule_error = _mean_and_error(ruled - (own if is_noisy else solution.value))
    room = found.value_error + (_BIAS if is_noisy else _TRUNCATION) * scale_of(solution)
    message = ""
    if not abs(gain) <= room + _STANDARD_ERRORS * error:
        message = _REFUTED
    elif rule_gain > room + _STANDARD_ERRORS * rule_error:
        message = _BEATEN
    elif np.isnan(rule_gain):
        doubt("no rule of the model's own form could be simulated, so there is none to compare.")
    # No rule beats the best policy, so any excess that is left is an error of the two estimates.
    rule_gain = rule_gain if message else float(np.minimum(rule_gain, 0))
    return dataclasses.replace(
        found,
        status=Status.no_convergence if message else Status.ok,
        message=message,
        simulated=found.value + float(control.sign) * gain,
        simulated_error=error,
        rule=rule,
        rule_value=found.value + float(control.sign) * rule_gain,
        rule_error=rule_error,
    )
