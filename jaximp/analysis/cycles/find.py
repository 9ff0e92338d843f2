"""The periodic orbit of a given order that a start leads to, by shooting."""

from typing import Unpack

from jaxtyping import ArrayLike, Float, PyTree

from ... import defaults
from ...core import status
from ...core.compile.host import on_host, transforming
from ...core.compile.pure import concretely
from ...core.failure import raise_if_failed, without_derivative
from ...core.jacobian import Orbit
from ...core.options import Options
from ...core.status import is_ok
from ...core.system import System
from ..free.orbit import FreeOrbit
from ..free.regime import free_cycle_on
from ..free.search import find_free_orbit
from ..problem import Problem, examine
from ..sections.section import check_impulses, on_section
from .cycle import Cycle, neutral, own_multipliers
from .orbits import SearchOptions, cycle_on, find_orbit
from .verdicts import check_cycle


def find_cycle(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree = None,
    order: int = defaults.ORDER,
    *,
    throw: bool = True,
    **options: Unpack[Options],
) -> Cycle:
    """Find a cycle of exactly this order by Newton's method on `P^order(y) - y`.

    A `y` close to a cycle gives that cycle, stable or not. From further off the search first
    follows the dynamics, and fails if `y` dies out; `search_cycle` then looks elsewhere.
    Derivatives come from the implicit function theorem. Works under `jit`, `vmap`, `grad`,
    `jacfwd` and `hessian`.

    With no impulse and no forcing, the result is an equilibrium or a limit cycle, of order 0. Under
    `jit` and `vmap` that search calls back to the host, for one row after another.

    Args:
        system: the flow and its impulses.
        y: the start, or a guess at the state after a jump.
        args: the parameters.
        order: the number of impulses in one period. It is always 0 if the system has none.
        throw: whether a failure raises. If not, it gives NaN and a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        The cycle, with its multipliers. Outside a transformation, a `Doubt` warns of lost digits.

    Raises:
        SolveError: if no cycle is found, and `throw` is set.
        TypeError, ValueError: if an argument is malformed, or the system has a list of dates, or
            reads the time and has neither period nor clock.

    >>> model = ji.load("xiao-dai-holling1")
    >>> cycle = ji.find_cycle(model.system, model.start, model.parameters)
    >>> round(float(cycle.period), 5), bool(cycle.stable)
    (26.62349, True)
    """
    problem = examine(system, y, args, options)
    check_impulses(system, order)
    posed = on_section(problem, order=order)
    with concretely(posed.system, posed.y, posed.args) as (fixed, start, values):
        orbit = any_orbit(
            Problem(fixed, start, values, posed.settings), int(order), SearchOptions()
        )
    cycle = _from_start(posed, orbit)
    if not transforming() and is_ok(cycle.status):
        check_cycle(posed, cycle)
    return raise_if_failed(cycle, throw, "search_cycle also tries other starts.")


def any_orbit(posed: Problem, order: int, search_options: SearchOptions) -> Orbit | FreeOrbit:
    """The closed orbit of a posed problem, with impulses or without."""
    if posed.system._section.free:
        return find_free_orbit(posed, search_options)
    # Under forcing, one period is one leg even with no impulse.
    return find_orbit(posed, max(order, 1), search_options)


def any_cycle_on(posed: Problem, found: Orbit | FreeOrbit) -> Cycle:
    return free_cycle_on(posed, found) if isinstance(found, FreeOrbit) else cycle_on(posed, found)


def solve_cycle(posed: Problem, order: int, search_options: SearchOptions) -> Cycle:
    return _from_start(posed, any_orbit(posed, order, search_options))


@on_host
def _from_start(posed: Problem, orbit: Orbit | FreeOrbit) -> Cycle:
    cycle = any_cycle_on(posed, orbit)
    # With a conserved quantity the cycle depends on its start. That derivative is not computed, so
    # it is made NaN.
    is_isolated = (orbit.code == status.OK) & ~neutral(own_multipliers(cycle)).any()
    return without_derivative(cycle, posed.y, is_isolated)
