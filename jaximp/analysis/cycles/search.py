"""Looking elsewhere for a cycle, when the start leads to none."""

import dataclasses
from collections.abc import Sequence
from typing import Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ... import defaults
from ...core import status
from ...core.arguments import as_real, check_order, prepare
from ...core.compile.host import to_jax, transforming
from ...core.impulses.opening import doubt_start
from ...core.options import Options, Settings
from ...core.status import SolveError, as_status, code_of, explain, is_ok
from ...core.system import System
from ..attractors.replay import (
    Replay,
    apparent_order,
    how_it_stops,
    replay,
    replayed,
    run_from,
    with_outcome,
)
from ..phase_space import phase_points
from ..sections.section import on_section, start_on_section
from .cycle import Cycle, in_family
from .find import FROM_GUESS, FROM_START, SearchOptions, solve_cycle
from .many import cycles_from
from .verdicts import check_cycle, out_of_step

_OTHER_STARTS = 32


def other_starts(system: System, y: Array, args: PyTree) -> Array:
    """Where to look if `y` leads to no cycle, the likeliest first."""
    return phase_points(system, y, args, _OTHER_STARTS)


def rank(cycle: Cycle) -> np.ndarray:
    """How well a cycle from another start (or each of a batch) serves: 2 if it is stable, 1 if
    not, and 0 if there is none.

    One of a family does not serve. Another start has another value of the conserved quantity, and
    so is another problem.
    """
    usable = (np.asarray(code_of(cycle.status)) == status.OK) & ~in_family(cycle)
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
        order: the number of impulses in one period.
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
    check_order(order)
    system, y, args, settings = prepare(system, y, args, options)
    doubt_start(system, y, args)
    system, y = on_section(system, y, args)
    y = start_on_section(system, y, args, settings)
    problem = system, y, args, int(order), settings
    if reason := out_of_step(system, y, args, order):
        code, cycle = (
            int(status.NO_CONVERGENCE),
            solve_cycle(*problem, SearchOptions(active=np.False_)),
        )
    elif is_ok((cycle := cycle_anywhere(*problem)).status):
        cycle, outcome = _prefer_reached(system, y, cycle, args, settings)
        check_cycle(system, cycle, args, settings)
        return to_jax(with_outcome(cycle, outcome))
    else:
        code, reason = _why_none(*problem)
    if throw:
        raise SolveError(f"No cycle of order {order} was found. {reason}", status.NAMES[code])
    return to_jax(dataclasses.replace(cycle, status=as_status(code)))


def _prefer_reached(
    system: System, y: Array, cycle: Cycle, args: PyTree, settings: Settings
) -> tuple[Cycle, Replay]:
    """Newton's method may leap to a cycle that the start passes by. If the start ends on another of
    the same order, that one is the answer."""
    follow = lambda cycle: replay(system, y, cycle, args, settings, defaults.IMPULSES)
    outcome = follow(cycle)
    if outcome.seed is not None:
        other = solve_cycle(system, as_real(outcome.seed), args, len(cycle.y), settings, FROM_START)
        if other.stable and follow(other).reached:
            return other, Replay(True)
    return cycle, outcome


def with_reached(
    system: System, y: ArrayLike, args: PyTree, cycles: Sequence[Cycle], options: Options
) -> list[Cycle]:
    """The cycles, each with whether the start `y` has `reached` it."""
    system, y, args, settings = prepare(system, y, args, options)
    system, y = on_section(system, y, args, checked=True)
    y = start_on_section(system, y, args, settings)
    return [replayed(system, y, cycle, args, settings, where=None) for cycle in cycles]


def _why_none(
    system: System, y: Array, args: PyTree, order: int, settings: Settings
) -> tuple[int, str]:
    """The status of a search that found nothing, and what became of the start."""
    tried = f"The search tried the start, and {_OTHER_STARTS} others on the phase set."
    run = run_from(system, y, args, settings)
    if run.code != status.OK:
        cause = explain(status.NAMES[run.code])
        return run.code, f"{tried} The start stops {how_it_stops(run)}. {cause}"
    if (other := apparent_order(run)) not in (None, order):
        found = solve_cycle(system, as_real(run.seed), args, other, settings, FROM_GUESS)
        if is_ok(found.status):
            return int(status.NO_CONVERGENCE), (
                f"The start leads to a cycle of order {other}, with period {found.period:.9g}. "
                f"The order counts every impulse: add --order {other} (in Python, order={other})."
            )
    return int(status.NO_CONVERGENCE), (
        f"{tried} The start runs on for {len(run.y)} impulses; `attractor` shows where it ends "
        "up. Try another order."
    )


def cycle_anywhere(system: System, y: Array, args: PyTree, order: int, settings: Settings) -> Cycle:
    solve = lambda y: solve_cycle(system, y, args, order, settings, FROM_START)
    best = last = solve(y)
    if is_ok(best.status):
        return best
    preference = lambda cycle: int(rank(cycle))
    starts = other_starts(system, y, args)
    for i, start in enumerate(starts):
        # A start that dies out fails at once, but Newton's method that gets nowhere takes long.
        if code_of(last.status) == status.NO_CONVERGENCE:
            rest = cycles_from(system, starts[i:], args, order, settings, FROM_START)
            return max(best, *rest, key=preference)
        last = solve(start)
        best = max(best, last, key=preference)
        if best.stable:
            break
    return best
