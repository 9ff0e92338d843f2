"""The Poincaré map: one flight and the jump that ends it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .. import defaults
from ..errors import doubt
from . import status
from .arguments import as_real, check_order, prepare
from .compile.closures import frozen, with_derivative_of
from .compile.host import choose, xp
from .compile.jit import compiled
from .derivatives.event_time import Closure
from .display import shown
from .failure import nan_unless, raise_if_failed
from .impulses.cascade import cascade, most_rounds
from .impulses.initial_events import initial_events, may_fire_at_start
from .impulses.saltation import apply_jumps, turned_back
from .impulses.schedule import is_too_fine, nearest_date, next_date
from .integrate.flight import Flight, Guard, GuardKind, after
from .options import Options, Settings
from .status import Status, as_status
from .switching.flight import fly
from .system import (
    AnyImpulse,
    Impulse,
    System,
    TimedImpulse,
    allowed,
    clocks,
    level,
    require_impulses,
)


@shown("status", "time", "impulse", "y_before", "y")
class Return(eqx.Module):
    """The next impulse.

    Attributes:
        y: the state after the jump.
        y_before: the state before it.
        time: when it fires; with the default `t0=0`, the length of the flight.
        impulse: its index in the system (the first, if several fire at once); -1 on failure.
        status: how the flight ended.
    """

    y: Float[Array, " n"]
    y_before: Float[Array, " n"]
    time: Float[Array, ""]
    impulse: Int[Array, ""]
    status: Status


class Leg(NamedTuple):
    """A flight and its jump. `fired` has a flag for each impulse, then for each extra guard.

    `slides` counts the flight's stretches of sliding along a switch.
    """

    y: Array
    y_before: Array
    time: Array
    integral: Array
    fired: Array
    code: Array
    slides: Array


def instant_leg(before: Array, after: Array, t: Array, fired: Array) -> Leg:
    """A leg with no flight."""
    return Leg(after, before, t, xp.zeros_like(t), fired, xp.asarray(status.OK), xp.int32(0))


def guard_of(impulse: AnyImpulse, t0: Array, args: PyTree) -> Guard:
    """The impulse's guard for a flight that starts at `t0`."""
    if isinstance(impulse, Impulse):
        return Guard(
            lambda t, y: level(impulse, t0 + t, y, args),
            impulse.direction,
            lambda t, y: allowed(impulse, t0 + t, y, args),
        )
    if impulse.only_if is not None:
        date = lambda t, y: next_date(impulse, t0 + t, args) - t0
        return Guard(date, +1, lambda t, y: allowed(impulse, t0 + t, y, args), GuardKind.RECURRING)
    wait = next_date(impulse, t0, args) - t0
    if impulse.at is None:
        return after(wait)
    return Guard(lambda t, y: jnp.where(jnp.isinf(wait), -1, t - wait), +1)


def _end_time(system: System, flight: Flight, t0: Array, args: PyTree) -> Array:
    """The time of the event. It is never before a date that fired, or that date would fire
    again."""
    time = t0 + flight.time
    timed = [i for i, each in enumerate(system.impulses) if isinstance(each, TimedImpulse)]
    if not timed:
        return time
    dates = jnp.stack([nearest_date(clock, *frozen((time, args))) for clock in clocks(system)])
    is_later = jnp.stack([flight.fired[i] for i in timed]) & (dates > time)
    return with_derivative_of(time, xp.max(jnp.where(is_later, dates, time)))


def flight_from(
    system: System,
    y: Array,
    args: PyTree,
    t0: Array,
    settings: Settings,
    *,
    extra: Sequence[Guard] = (),
    integrand: Callable[[Array, Array, PyTree], Array] | None = None,
    active: ArrayLike = True,
    sign: PyTree = None,
    leader: int | None = None,
    **more: Any,
) -> tuple[Flight, Array]:
    """The flight from `(t0, y)` to the next impulse or `extra` guard, and the time of its end.

    With a `sign` of -1 an autonomous system runs backwards, to where an impulse would have fired.
    If several impulses fire at once, the derivative of the flight's end follows the one with the
    index `leader`, or else the first listed. `more` are further keywords of `fly`.
    """

    def directed(function: Closure) -> Closure:
        return function if sign is None else lambda t, y: sign * function(t, y)

    own = [guard_of(impulse, t0, args) for impulse in system.impulses]
    guards = [*(guard._replace(value=directed(guard.value)) for guard in own), *extra]
    # A flight's derivative follows the first of its guards that fires.
    order = sorted(range(len(guards)), key=lambda i: i != leader)
    flight = fly(
        directed(lambda t, y: system.velocity(t0 + t, y, args)),
        [guards[i] for i in order],
        y,
        settings,
        integrand=integrand and (lambda t, y: integrand(t0 + t, y, args)),
        active=active,
        t0=t0,
        **more,
    )
    if leader:
        flight = flight._replace(fired=flight.fired[np.argsort(order)])
    return flight, _end_time(system, flight, t0, args)


def advance(
    system: System,
    y: Array,
    args: PyTree,
    t0: Array,
    settings: Settings,
    *,
    cascades: bool = True,
    **how: Any,
) -> Leg:
    """One leg: `flight_from` with these keywords, and its jump. If `cascades` is false, the jumps
    that the first one triggers are not made."""
    flight, time = flight_from(system, y, args, t0, settings, **how)
    ok = flight.code == status.OK
    end = apply_jumps(system, flight.fired & ok, time, flight.y, args)
    code = flight.code
    if cascades and most_rounds(system):
        end, endless = cascade(system, flight.fired & ok, time, flight.y, end, args)
        code = jnp.where(endless, status.ZENO, code)
    code = jnp.where(ok & ~jnp.all(jnp.isfinite(end)), status.BLOW_UP, code)
    code = jnp.where(ok & turned_back(system, flight, time, end, args), status.GRAZING, code)
    for clock in clocks(system):
        code = jnp.where(is_too_fine(clock, t0, args), status.TOO_FINE, code)
    return Leg(end, flight.y, time, flight.integral, flight.fired, code, flight.slides)


def _first_leg(
    system: System,
    y: Array,
    args: PyTree,
    t0: Array,
    settings: Settings,
    is_start: ArrayLike,
    active: ArrayLike,
    dates: bool,
) -> Leg:
    """`advance`, but where `is_start` an impulse may fire at once. `dates` is as in
    `initial_events`."""
    if not may_fire_at_start(system, dates):
        return advance(system, y, args, t0, settings, active=active)
    first = initial_events(system, y, args, t0, dates)
    at_once = jnp.any(first.fired) & is_start
    leg = advance(system, y, args, t0, settings, active=~at_once & active)
    instant = instant_leg(y, first.y_at_date, first.time, first.fired)
    return choose(at_once, instant._replace(code=first.code), leg)


def _prepared(
    system: System, y: ArrayLike, args: PyTree, options: Options
) -> tuple[System, Array, PyTree, Settings]:
    found = prepare(system, y, args, options)
    require_impulses(found[0])
    if any(system.inputs.values()):
        doubt("the return map is that after the records have ended. To follow them, use simulate.")
    return found


def poincare_map(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree = None,
    *,
    t0: ArrayLike = 0.0,
    throw: bool = True,
    **options: Unpack[Options],
) -> Return:
    """Follow the flow from `y` at time `t0` to the next impulse, and apply its jump.

    Works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        t0: the time of the start.
        throw: whether a failure raises. If not, it gives NaN and a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        The next impulse.

    Raises:
        SolveError: if no impulse is reached, and `throw` is set.
        TypeError, ValueError: if an argument is malformed, or the system has no impulse.

    >>> harvest = ji.Impulse(lambda t, y, h: y[0] - h, lambda t, y, h: y / 2)
    >>> growth = ji.System(lambda t, y, h: y, harvest)
    >>> round(float(ji.poincare_map(growth, jnp.array([1.0]), 2.0).time), 9)  # ln 2
    0.693147181
    """
    system, y, args, settings = _prepared(system, y, args, options)
    return raise_if_failed(_poincare_map(system, y, args, as_real(t0), settings), throw)


@compiled
def _poincare_map(system: System, y: Array, args: PyTree, t0: Array, settings: Settings) -> Return:
    leg = _first_leg(system, y, args, t0, settings, True, True, dates=True)
    ok = leg.code == status.OK
    index = jnp.where(ok, jnp.argmax(leg.fired), -1)
    result = Return(leg.y, leg.y_before, leg.time, index, as_status(leg.code))
    return nan_unless(ok, result, (system, y, args, t0))


class _Iterate(NamedTuple):
    y: Array
    time: Array
    code: Array


class _Successor(NamedTuple):
    shift: Array
    status: Status


def successor(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree = None,
    order: int = defaults.ORDER,
    *,
    throw: bool = True,
    **options: Unpack[Options],
) -> Float[Array, " n"]:
    """The successor function `P^order(y) - y`, whose zeros are the cycles of that order.

    Works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    Args:
        system: the flow and its impulses.
        y: the start, at time 0.
        args: the parameters.
        order: the number of returns.
        throw: whether a failure raises. If not, it gives NaN.
        options: the solver's keywords; see `Options`.

    Returns:
        The state after the last jump, less `y`.

    Raises:
        SolveError: if one of the returns fails, and `throw` is set.
        TypeError, ValueError: if an argument is malformed, or the system has no impulse.
    """
    check_order(order)
    system, y, args, settings = _prepared(system, y, args, options)
    return raise_if_failed(_successor(system, y, args, int(order), settings), throw).shift


@compiled
def _successor(
    system: System, y: Array, args: PyTree, order: int, settings: Settings
) -> _Successor:
    def step(here: _Iterate, i: Array) -> tuple[_Iterate, None]:
        going = here.code == status.OK
        leg = _first_leg(system, here.y, args, here.time, settings, i == 0, going, dates=False)
        return _Iterate(leg.y, leg.time, jnp.where(going, leg.code, here.code)), None

    start = _Iterate(y, jnp.zeros((), y.dtype), jnp.asarray(status.OK))
    end, _ = jax.lax.scan(step, start, jnp.arange(order))
    result = _Successor(end.y - y, as_status(end.code))
    return nan_unless(end.code == status.OK, result, (system, y, args))
