"""The periodic orbit of a given order that a start leads to, by shooting."""

import dataclasses
from typing import NamedTuple, Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ... import defaults
from ...core import status
from ...core.arguments import check_order
from ...core.compile.closures import frozen
from ...core.compile.host import on_host, transforming, while_loop, xp
from ...core.compile.pure import concretely, purify, with_tangent
from ...core.failure import nan_unless, raise_if_failed, stop_gradient_unless, without_derivative
from ...core.impulses.initial_events import initial_events
from ...core.impulses.saltation import nan_if_parted
from ...core.jacobian import Orbit, follow
from ...core.options import Options
from ...core.scales import typical_size
from ...core.shared_flight import compile_ahead
from ...core.status import as_status, is_ok
from ...core.system import System
from ..problem import Problem, examine
from ..sections.frames import frame_of
from ..sections.section import on_section, outside_times
from .cycle import Cycle, neutral
from .derivatives import SmoothOrbit, cycle_tangent
from .floquet import multipliers_of
from .minimal_period import has_minimal_period
from .shooting import NewtonRun, Strategy, blank_run, iterate, state_scales
from .verdicts import check_cycle


class SearchOptions(NamedTuple):
    """`trust` is that of `shooting.Strategy`, and `resolve` that of `shooting.iterate`. With
    `active` false, nothing is flown."""

    trust: ArrayLike = np.True_
    resolve: ArrayLike = np.float32(1e-3)
    active: ArrayLike = np.True_


# Thorough searches. The first follows the dynamics from a model's start before it takes Newton
# steps. The second takes them at once, if its guess is near a cycle.
FROM_START = SearchOptions(np.False_, np.float32(1e-8))
FROM_GUESS = SearchOptions(np.True_, np.float32(1e-8))


class _Attempts(NamedTuple):
    made: Array
    again: Array
    last: NewtonRun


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

    Args:
        system: the flow and its impulses.
        y: the start, or a guess at the state after a jump.
        args: the parameters.
        order: the number of impulses in one period.
        throw: whether a failure raises. If not, it gives NaN and a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        The cycle, with its multipliers. Outside a transformation, a `Doubt` warns of lost digits.

    Raises:
        SolveError: if no cycle is found, and `throw` is set.
        TypeError, ValueError: if an argument is malformed, or the system has neither impulse nor
            period, has a list of dates, or reads the time and has neither period nor clock.

    >>> model = ji.load("xiao-dai-holling1")
    >>> cycle = ji.find_cycle(model.system, model.start, model.parameters)
    >>> round(float(cycle.period), 5), bool(cycle.stable)
    (26.62349, True)
    """
    check_order(order)
    posed = on_section(examine(system, y, args, options))
    with concretely(posed.system, posed.y, posed.args) as (fixed, start, values):
        orbit = find_orbit(
            Problem(fixed, start, values, posed.settings), int(order), SearchOptions()
        )
    cycle = _from_start(posed, orbit)
    if not transforming() and is_ok(cycle.status):
        check_cycle(posed, cycle)
    return raise_if_failed(cycle, throw, "search_cycle also tries other starts.")


def solve_cycle(posed: Problem, order: int, search_options: SearchOptions) -> Cycle:
    return _from_start(posed, find_orbit(posed, order, search_options))


@on_host
def _from_start(posed: Problem, orbit: Orbit) -> Cycle:
    cycle = cycle_on(posed, orbit)
    # With a conserved quantity the cycle depends on its start. That derivative is not computed, so
    # it is made NaN.
    is_isolated = (orbit.code == status.OK) & ~neutral(cycle.multipliers).any()
    return without_derivative(cycle, posed.y, is_isolated)


def cycle_on(posed: Problem, found: Orbit) -> Cycle:
    """The cycle of a closed orbit, with its derivatives."""
    system, _, args, settings = posed
    pure = purify(system, found.y[-1], args)
    ok = found.code == status.OK
    values = stop_gradient_unless(ok, pure.values)
    orbit = SmoothOrbit(found.y, found.y_before, found.times, found.slope)
    orbit = with_tangent(orbit, values, (ok, settings.atol), cycle_tangent(pure.system, settings))
    multipliers = multipliers_of(pure.system, orbit.y[-1], values, orbit.slope)
    jumps = orbit.y, orbit.y_before, orbit.times
    if len(system.impulses) > 1 and transforming():
        # Once jumps that coincide are apart, the cycle has a higher order, and other states.
        jumps = nan_if_parted(pure.system, found.fired, orbit.times, orbit.y_before, values, jumps)
    y, y_before, times = jumps
    cycle = Cycle(
        y=xp.roll(y, 1, axis=0),
        y_before=xp.roll(y_before, 1, axis=0),
        times=xp.pad(times[:-1], (1, 0)),
        impulses=xp.where(ok, xp.roll(xp.argmax(found.fired, axis=1), 1), -1),
        period=orbit.times[-1],
        multipliers=multipliers,
        stable=ok & xp.all((xp.abs(multipliers) < 1) | neutral(multipliers)),
        status=as_status(found.code),
    )
    return nan_unless(ok, _off_section(system, cycle, args), pure.values)


def _off_section(system: System, cycle: Cycle, args: PyTree) -> Cycle:
    """A posed system's cycle, in the user's own states, times and impulses."""
    if system._section.strobe:
        return dataclasses.replace(cycle, impulses=xp.full_like(cycle.impulses, -1))
    if (frame := frame_of(system)) is None:
        return cycle
    times = outside_times(frame, cycle.y[0], cycle.times, cycle.impulses, args)
    if not frame.phase:
        return dataclasses.replace(cycle, times=times)
    states = {"y": cycle.y[:, :-1], "y_before": cycle.y_before[:, :-1]}
    return dataclasses.replace(cycle, times=times, _phase=cycle.y[0, -1], **states)


def _strategies(order: int) -> Strategy:
    """The strategy of each attempt, in turn. A higher order gets more attempts, since it has many
    cycles, and the cycles of lower order solve its equation too."""
    rows = [(1, True, True), (0, False, False)]
    if order > 1:
        settle = max(30, 300 // order)
        rows = [(settle, True, True), (settle, True, False), (0, True, False), (0, False, False)]
        rows += [(warm_up, True, False) for warm_up in (1, 3, 7)]
    warm_up, avoids_repellers, trust = zip(*rows)
    return Strategy(xp.asarray(warm_up, xp.int32), xp.asarray(avoids_repellers), xp.asarray(trust))


@on_host
def find_orbit(posed: Problem, order: int, search_options: SearchOptions) -> Orbit:
    """The search alone, with no derivatives. The orbit's `code` says how it ended."""
    system, y, args, settings = posed
    pure = purify(system, y, args)
    pure = pure._replace(values=frozen(pure.values))
    system, y, args = pure.system, frozen(y), pure.values
    strategies = _strategies(order)
    settings = dataclasses.replace(settings, adjoint=None)
    y = initial_events(system, y, args, xp.zeros((), y.dtype), dates=False).y
    evaluate = lambda y, active: follow(system, y, args, order, settings, active)
    compile_ahead(system, y, args, settings)
    states = state_scales(system, y, args, typical_size(system, y, args))

    def attempt(state: _Attempts) -> _Attempts:
        i = state.made
        strategy = Strategy(
            strategies.warm_up[i],
            strategies.avoids_repellers[i],
            strategies.trust[i] & search_options.trust,
        )
        code = xp.where(state.again, status.RUNNING, state.last.code)
        start = state.last._replace(y=y, code=code, detoured=xp.asarray(False))
        found = iterate(evaluate, start, strategy, states, search_options.resolve, settings)
        spurious = (found.code == status.OK) & ~has_minimal_period(pure, found)
        code = xp.where(spurious, status.NO_CONVERGENCE, found.code)
        worthwhile = found.detoured | (code == status.NO_CONVERGENCE)
        again = (code != status.OK) & worthwhile & (i + 1 < len(strategies.warm_up))
        return _Attempts(i + 1, again, found._replace(code=code))

    active = xp.asarray(search_options.active)
    start = _Attempts(xp.int32(0), active, blank_run(system, y, order))
    last = while_loop(lambda state: state.again, attempt, start).last
    return last.orbit._replace(code=last.code)
