"""Looking elsewhere for a cycle, when the start leads to none."""

from typing import Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ... import defaults
from ...core import status
from ...core.arguments import check_order, prepare
from ...core.compile.host import transforming
from ...core.failure import raise_if_failed
from ...core.options import Options, Settings
from ...core.status import code_of, is_ok
from ...core.system import System
from ..phase_space import phase_points
from .cycle import Cycle, in_family
from .find import FROM_START, solve_cycle
from .many import cycles_from

_OTHER_STARTS = 32


def other_starts(system: System, y: Array, args: PyTree) -> Array:
    """Where to look if `y` leads to no cycle, the likeliest first."""
    return phase_points(system, y, args, _OTHER_STARTS)


def merit(cycle: Cycle) -> np.ndarray:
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
        throw: whether a failure raises. If not, it gives NaN and the `status` that `y` met.
        options: the solver's keywords; see `Options`.

    Returns:
        The cycle, with its multipliers.

    Raises:
        SolveError: if no start leads to a cycle, and `throw` is set.
        TypeError, ValueError: as `find_cycle` does, and under a transformation.

    >>> model = ji.load("xiao-dai-holling1")
    >>> dying = jnp.array([0.1, 0.04])
    >>> round(float(ji.search_cycle(model.system, dying, model.parameters).period), 5)
    26.62349
    """
    if transforming():
        raise TypeError("search_cycle does not work under jit, vmap or grad. Use find_cycle there.")
    check_order(order)
    system, y, args, settings = prepare(system, y, args, options)
    return raise_if_failed(cycle_anywhere(system, y, args, int(order), settings), throw)


def cycle_anywhere(system: System, y: Array, args: PyTree, order: int, settings: Settings) -> Cycle:
    solve = lambda y: solve_cycle(system, y, args, order, settings, FROM_START)
    best = last = solve(y)
    if is_ok(best.status):
        return best
    preference = lambda cycle: int(merit(cycle))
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
