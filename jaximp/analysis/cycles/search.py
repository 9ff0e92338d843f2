"""Looking elsewhere for a cycle, when the start leads to none."""

import dataclasses
from collections.abc import Sequence
from typing import Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ... import defaults
from ...core import status
from ...core.compile.host import to_jax, transforming
from ...core.impulses.initial_events import doubt_start
from ...core.options import Options
from ...core.status import SolveError, as_status, code_of, explain, is_ok
from ...core.system import System, clocks
from ..attractors.replay import (
    Replay,
    apparent_order,
    how_it_stops,
    replay,
    run_from,
    with_outcome,
)
from ..free.search import settle
from ..phase_space import phase_points
from ..problem import Problem, examine
from ..sections.section import check_impulses, is_free, on_section, start_on_section
from .cycle import Cycle, in_family, is_equilibrium
from .find import solve_cycle
from .many import cycles_from
from .orbits import FROM_GUESS, FROM_START, SearchOptions
from .verdicts import check_cycle, out_of_step

_OTHER_STARTS = 32


def other_starts(posed: Problem) -> Array:
    """Where to look if the start leads to no cycle, the likeliest first."""
    starts = phase_points(posed, _OTHER_STARTS)
    if not posed.system._section.free:
        return starts
    # Any state that starts positive may be a population with an inflow.
    return np.where(posed.y > 0, abs(starts), starts)  # pyright: ignore[reportReturnType]


def rank(cycle: Cycle) -> np.ndarray:
    """A score for a cycle from another start (or for each of a batch): 2 if it is stable, 1 if it
    is unstable, and 0 if there is none.

    A cycle in a continuous family also scores 0. The other start has another value of the conserved
    quantity, so its cycle answers a different problem.
    """
    usable = (np.asarray(code_of(cycle.status)) == status.OK) & ~in_family(cycle)
    # A start that lies on an axis may come to a saddle there, which is no regime.
    usable &= np.asarray(cycle.stable) | ~is_equilibrium(cycle)
    return usable * (1 + np.asarray(cycle.stable))


def search_cycle(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree = None,
    order: int = defaults.ORDER,
    *,
    throw: bool = True,
    **options: Unpack[Options],
) -> Cycle:
    """The cycle that `y` leads to, or failing that one from elsewhere on the phase set.

    This is the search of `jaximp cycle`. It follows the dynamics even from a `y` beside an
    unstable cycle, and among other starts prefers a stable one. It does not work under JAX's
    transformations; for those, give its `y[0]` to `find_cycle`.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        order: as in `find_cycle`.
        throw: whether a failure raises. If not, it gives NaN and a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        The cycle, with its multipliers and whether `y` has `reached` it. A `Doubt` warns of lost
        digits, or that `y` was not seen to end on it.

    Raises:
        SolveError: if no start leads to a cycle, and `throw` is set.
        TypeError, ValueError: as `find_cycle` does, and under a transformation.

    >>> model = ji.load("xiao-dai-holling1")
    >>> cycle = ji.search_cycle(model.system, model.start, model.parameters)
    >>> round(float(cycle.period), 5), cycle.reached
    (26.62349, True)
    """
    if transforming():
        raise TypeError("search_cycle does not work under jit, vmap or grad. Use find_cycle there.")
    problem = examine(system, y, args, options)
    check_impulses(system, order)
    order = 0 if is_free(system) else int(order)
    doubt_start(problem.system, problem.y, problem.args)
    posed = start_on_section(on_section(problem, order=order))
    if reason := out_of_step(posed, order):
        code = int(status.NO_CONVERGENCE)
        cycle = solve_cycle(posed, order, SearchOptions(active=np.False_))
    elif is_ok((cycle := cycle_anywhere(posed, order)).status):
        cycle, outcome = prefer_reached(posed, cycle)
        check_cycle(posed, cycle)
        return to_jax(with_outcome(cycle, outcome))
    else:
        code, reason = _why_none(posed, order)
    if throw:
        sought = f"cycle of order {order}" if order else "equilibrium or oscillation"
        raise SolveError(f"No {sought} was found. {reason}", status.NAMES[code])
    return to_jax(dataclasses.replace(cycle, status=as_status(code)))


def prefer_reached(posed: Problem, cycle: Cycle) -> tuple[Cycle, Replay]:
    """Newton's method may leap to a cycle that the start passes by. If the start ends on another of
    the same order, that one is the answer."""
    outcome = replay(posed, cycle)
    if outcome.seed is not None:
        other = solve_cycle(posed.starting_at(outcome.seed), len(cycle.y), FROM_START)
        if other.stable and replay(posed, other).reached:
            return other, Replay(True)
    return cycle, outcome


def with_reached(
    system: System, y: ArrayLike, args: PyTree, cycles: Sequence[Cycle], options: Options
) -> list[Cycle]:
    """The cycles, each with whether the start `y` has `reached` it."""
    order = cycles[0].order if cycles else None
    posed = start_on_section(on_section(examine(system, y, args, options), True, order))
    return [with_outcome(cycle, replay(posed, cycle), where=None) for cycle in cycles]


def _why_no_regime(posed: Problem) -> tuple[int, str]:
    tried = f"The search tried the start, and {_OTHER_STARTS} others."
    code = settle(posed).code
    if code == status.OK:
        return int(status.NO_CONVERGENCE), f"{tried} The start's impulses go on. Try order 1."
    if code not in (status.NO_IMPULSE, status.STEP_LIMIT):
        return code, f"{tried} The start's path fails. {explain(status.NAMES[code])}"
    return int(status.NO_CONVERGENCE), (
        f"{tried} `attractor` shows where the start ends up. A state that grows for ever, such as "
        "a running total, prevents both kinds; leave it out, and use total or mean instead."
    )


def _why_none(posed: Problem, order: int) -> tuple[int, str]:
    """The status of a search that found nothing, and what became of the start."""
    tried = f"The search tried the start, and {_OTHER_STARTS} others on the phase set."
    if posed.system._section.free:
        return _why_no_regime(posed)
    run = run_from(posed)
    if run.code != status.OK:
        cause = explain(status.NAMES[run.code])
        if run.code == status.NO_IMPULSE and not clocks(posed.system):
            cause += " Order 0 finds what it settles on."
        return run.code, f"{tried} The start stops {how_it_stops(run)}. {cause}"
    if (other := apparent_order(run)) not in (None, order):
        found = solve_cycle(posed.starting_at(run.seed), other, FROM_GUESS)
        if is_ok(found.status):
            return int(status.NO_CONVERGENCE), (
                f"The start leads to a cycle of order {other}, with period {found.period:.9g}. "
                f"The order counts every impulse: add --order {other} (in Python, order={other})."
            )
    return int(status.NO_CONVERGENCE), (
        f"{tried} The start runs on for {len(run.y)} impulses; `attractor` shows where it ends "
        "up. Try another order."
    )


def cycle_anywhere(posed: Problem, order: int) -> Cycle:
    """The cycle from the start, or failing that the best by `rank` from other starts."""
    solve = lambda y: solve_cycle(posed.starting_at(y), order, FROM_START)
    best = last = solve(posed.y)
    if is_ok(best.status):
        return best
    preference = lambda cycle: int(rank(cycle))
    starts = other_starts(posed)
    for i, start in enumerate(starts):
        # A start that dies out fails at once, but a search that does not converge is slow. After
        # one of those, the remaining starts are worth compiling.
        if code_of(last.status) == status.NO_CONVERGENCE and not posed.system._section.free:
            rest = cycles_from(posed, starts[i:], order, FROM_START)
            return max(best, *rest, key=preference)
        last = solve(start)
        best = max(best, last, key=preference)
        if best.stable:
            break
    return best
