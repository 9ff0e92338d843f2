"""Collapse thresholds: where a loop of saddles closes through the jump."""

import dataclasses
from typing import Unpack

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...core.arguments import Parameters, as_real, named_numbers, real_names
from ...core.autonomy import require_autonomous
from ...core.compile.closures import frozen, is_traced
from ...core.compile.host import to_host, to_jax, transforming, xp
from ...core.compile.pure import concretely
from ...core.failure import raise_if_failed, without_derivative
from ...core.options import Options, Settings
from ...core.shared_flight import compile_ahead
from ...core.status import SolveError, is_ok
from ...core.system import System, clocks, require_impulses
from ...errors import BadInput, doubt
from ...ranges import Range, check_range, range_of, within_range
from ..host_call import call_host, with_slopes
from ..limits.limit import Limits
from ..phase_space import Box
from ..problem import Problem, examine
from .derivatives import differentiable
from .explain import Tried, in_words, what_was_tried
from .off_plane import (
    connection_ahead,
    ends_in_words,
    follow_to_threshold,
    no_threshold,
    what_ends_the_cycle,
)
from .saddle import require_planar
from .search import Threshold, follow_loop, search_loops
from .secant import ThresholdProblem
from .splitting import (
    CONNECTION,
    TANGENCY,
    LandingGoal,
)

NO_CONNECTION = "No saddle connection was found, which is not to say that there is none."
NO_LANDING = (
    "No unstable manifold was found to land on that nullcline. Try another parameter, range or box."
)


class NoThreshold(SolveError):
    """A search that found nothing: what it `tried` in the plane, and the cycle's own `limits`."""

    def __init__(self, verdict: str, tried: Tried | None, limits: Limits | None, vary: str):
        super().__init__(f"{verdict}\n{in_words(tried, vary)}" if tried else verdict)
        self.verdict = verdict
        self.tried = tried
        self.limits = limits

    def __reduce__(self) -> tuple:
        return SolveError, (str(self), self.status)


def find_threshold(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    vary: str,
    *,
    bounds: Range | None = None,
    box: Box | None = None,
    guess: Threshold | None = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Threshold:
    """Where a homoclinic or heteroclinic cycle passes through the jump, and the cycle collapses.

    In the smooth plane it searches the saddles, and works under `jit`, `vmap`, `grad`, `jacfwd`
    and `hessian`. Otherwise it follows the stable cycle, as `find_limits` does, and has no use for
    `box` or `guess`.

    Args:
        system: an autonomous flow, with thresholds only.
        y: a typical state.
        args: the parameters.
        vary: the name of the parameter to solve for.
        bounds: its range. Of several thresholds, the search prefers the nearest to `args[vary]`.
        box: where to look for saddles, as in `find_equilibria`.
        guess: a threshold found at other parameters. It spares the search for saddles and branches.
        throw: whether finding none raises. If not, it gives NaN and a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        The threshold, its kind, and the side on which the cycle exists.

    Raises:
        SolveError: if no connection is found, and `throw` is set. It says what was tried, and
            what does end the cycle.
        TypeError, ValueError: if an argument is malformed, or the system has a clock or forcing.

    >>> model = ji.load("xiao-dai-holling1")
    >>> found = ji.find_threshold(model.system, model.start, model.parameters, "p")
    >>> found.kind, round(float(found.value), 7), int(found.side)
    ('heteroclinic', 0.7587164, -1)
    """
    problem = examine(system, y, named_numbers(args, vary), options)
    if not problem.is_smooth_planar:
        return _off_plane(problem, vary, bounds, throw)
    return _in_plane(problem, vary, bounds, box, guess, CONNECTION, throw)


def nullcline_landing(
    system: System,
    y: Float[ArrayLike, "2"],
    args: Parameters,
    vary: str,
    *,
    state: int | None = None,
    bounds: Range | None = None,
    box: Box | None = None,
    guess: Threshold | None = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Threshold:
    """The value of `args[vary]` at which an unstable manifold jumps onto a nullcline.

    Args:
        system, y, args, vary, bounds, box, guess, throw, options: as in `find_threshold`.
        state: the index of the state whose nullcline is meant; by default, that of the guard.

    Returns:
        The value, as a `Threshold` of kind `"nullcline"`.

    Raises:
        SolveError: if no such landing is found, and `throw` is set.
        TypeError, ValueError: as `find_threshold` does.
    """
    if state not in (None, 0, 1):
        raise BadInput("state must be 0, 1 or None.")
    goal = TANGENCY if state is None else state
    problem = examine(system, y, named_numbers(args, vary), options)
    return _in_plane(problem, vary, bounds, box, guess, goal, throw)


def _in_plane(
    problem: Problem,
    vary: str,
    bounds: Range | None,
    box: Box | None,
    guess: Threshold | None,
    goal: LandingGoal,
    throw: bool,
) -> Threshold:
    require_planar(problem, "A collapse threshold")
    system, y, args, settings = problem
    limits = limits_of(system, vary, bounds)
    box = None if box is None else as_real(np.asarray(box, float))
    guess = None if guess is None or guess._loop is None else guess
    found = solve_threshold(problem, vary, limits, guess, goal, box)
    verdict = NO_CONNECTION if goal == CONNECTION else NO_LANDING
    may_follow = guess is None and goal == CONNECTION and box is None
    if transforming():
        found = frozen(jax.tree.map(jnp.asarray, found))
        found = differentiable(found, system, args, vary, settings)
    elif is_ok(found.status):
        _check(found, vary, settings)
    elif may_follow and (followed := connection_ahead(problem, vary, bounds)):
        # Beside a canard, a stable manifold is too sensitive to be flown backwards.
        return to_jax(followed)
    elif throw and guess is None:
        task = _task(problem._replace(args=to_host(args)), vary, limits, None, goal, box)
        tried = what_was_tried(task, y, args[vary])
        if goal != CONNECTION:
            raise NoThreshold(verdict, tried, None, vary)
        raise _no_connection(problem, vary, bounds, tried)
    if throw and not is_traced(found.status) and not is_ok(found.status):
        raise SolveError(verdict)
    return raise_if_failed(found, throw)


def require_thresholds_only(problem: Problem) -> None:
    system, y, args, _ = problem
    require_impulses(system)
    if clocks(system):
        raise BadInput(
            "A cycle with a timed impulse cannot run into a saddle. Use limits (in Python, "
            "find_limits), which finds what does end it."
        )
    require_autonomous(system, y, args, "A collapse threshold", "Remove t, or use limits.")


def _off_plane(problem: Problem, vary: str, bounds: Range | None, throw: bool) -> Threshold:
    require_thresholds_only(problem)
    _, y, args, _ = problem
    bounds = bounds and check_range(vary, bounds)
    search = lambda row: follow_to_threshold(row, vary, bounds)
    if not transforming():
        found = search(problem)
        if throw and not is_ok(found.status):
            raise _no_connection(problem, vary, bounds, None)
        return to_jax(found)
    with jax.core.eval_context():
        blank = no_threshold(y.size, dict.fromkeys(real_names(args), np.float64(0)), vary)
    found = call_host(search, blank, problem, ["threshold", vary, bounds])
    value = with_slopes(found.value, found._gradient or {}, args, vary)
    return raise_if_failed(dataclasses.replace(without_derivative(found, args), value=value), throw)


def _no_connection(
    problem: Problem, vary: str, bounds: Range | None, tried: Tried | None
) -> NoThreshold:
    limits = what_ends_the_cycle(problem, vary, bounds)
    return NoThreshold(f"{NO_CONNECTION} {ends_in_words(limits, vary)}", tried, limits, vary)


def _check(found: Threshold, vary: str, settings: Settings) -> None:
    """Warn of a side that is not confirmed, and of a value with fewer digits than it shows."""
    if not found.confirmed:
        doubt(
            "the side and stability follow from the saddles alone: the cycle beside the loop could "
            "not be flown to confirm them. Check with the cycle at a value nearby."
        )
    # The gap is known to about rtol.
    error = settings.rtol / abs(found._slope)
    if error > max(1e-8, 100 * settings.rtol) * max(abs(found.value), found._unit):
        doubt(f"{vary} hardly moves the gap, so it may be off by {error:.0e}. Lower rtol to check.")


def limits_of(system: System, vary: str, bounds: Range | None) -> np.ndarray:
    ranges = system.ranges
    ends = range_of(ranges, vary) if bounds is None else within_range(ranges, vary, bounds)
    return np.array(ends, jnp.result_type(float))


def _task(
    problem: Problem,
    vary: str,
    limits: Array | np.ndarray,
    guess: Threshold | None,
    goal: LandingGoal,
    box: Array | None,
) -> ThresholdProblem:
    system, _, args, settings = problem
    chosen = {name: xp.asarray(name == vary) for name in real_names(args)}
    if guess is None:
        compile_ahead(*problem)
        size = problem.size
        unit = problem.unit(vary, size)
    else:
        size, unit = guess._size, guess._unit
    return ThresholdProblem(
        system, args, chosen, xp.asarray(limits), unit, size, box, goal, settings
    )


def solve_threshold(
    problem: Problem,
    vary: str,
    limits: np.ndarray,
    guess: Threshold | None,
    goal: LandingGoal,
    box: Array | None = None,
) -> Threshold:
    """The search alone, with no derivatives."""
    system, y, args, settings = problem
    with concretely(system, y, args, guess) as (system, y, args, guess), np.errstate(all="ignore"):
        task = _task(Problem(system, y, args, settings), vary, limits, guess, goal, box)
        if guess is None:
            return search_loops(task, y, args[vary])
        return follow_loop(task, guess.value, guess._loop, np.True_)
