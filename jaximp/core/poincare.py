"""The Poincaré map: one flight and the jump that ends it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .. import defaults
from . import status
from .arguments import as_real, check_order, prepare, prepare_model
from .compile.closures import frozen, with_derivative_of
from .compile.host import choose, xp
from .compile.jit import compiled
from .failure import nan_unless, raise_if_failed
from .integrate.flight import Closure, Flight, Guard, after, fly
from .integrate.saltation import apply_jumps, jumps_in_turn, turned_back
from .options import Options, Settings, epsilon
from .pointwise import guards
from .status import Status, as_status
from .system import (
    AnyImpulse,
    Impulse,
    System,
    TimedImpulse,
    allowed,
    level,
    require_impulses,
    thresholds,
)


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
    """A flight and its jump. `fired` has a flag for each impulse, then for each extra guard."""

    y: Array
    y_before: Array
    time: Array
    integral: Array
    fired: Array
    code: Array


def guard_of(impulse: AnyImpulse, t0: Array, args: PyTree) -> Guard:
    """The impulse's guard for a flight that starts at `t0`."""
    if isinstance(impulse, Impulse):
        return Guard(
            lambda t, y: level(impulse, t0 + t, y, args),
            impulse.direction,
            lambda t, y: allowed(impulse, t0 + t, y, args),
        )
    return after(_next_tick(impulse, t0, args) - t0)


def _next_tick(clock: TimedImpulse, t0: Array, args: PyTree) -> Array:
    every = clock.interval(args)
    # A start within rounding of a tick has had that tick.
    ticks = frozen(jnp.floor(t0 / every + 32 * epsilon() * jnp.abs(t0 / every)))
    return jnp.where(every > 0, (ticks + 1) * every, jnp.nan)


def _end_time(system: System, flight: Flight, t0: Array, args: PyTree) -> Array:
    """The time of the event, never short of a tick that fired, which would then fire again."""
    time = t0 + flight.time
    for i, impulse in enumerate(system.impulses):
        if isinstance(impulse, TimedImpulse):
            tick = _next_tick(impulse, t0, args)
            time = with_derivative_of(time, jnp.where(flight.fired[i] & (tick > time), tick, time))
    return time


def advance(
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
    **more: Any,
) -> Leg:
    """One leg from `(t0, y)`, which `extra` guards may end early with no jump.

    With a `sign` of -1 an autonomous system runs backwards, to where an impulse would have fired.
    `more` are further keywords of `fly`.
    """

    def directed(function: Closure) -> Closure:
        return function if sign is None else lambda t, y: sign * function(t, y)

    own = [guard_of(impulse, t0, args) for impulse in system.impulses]
    flight = fly(
        directed(lambda t, y: system.velocity(t0 + t, y, args)),
        [*(guard._replace(value=directed(guard.value)) for guard in own), *extra],
        y,
        settings,
        integrand=integrand and (lambda t, y: integrand(t0 + t, y, args)),
        active=active,
        t0=t0,
        **more,
    )
    ok = flight.code == status.OK
    time = _end_time(system, flight, t0, args)
    end = apply_jumps(system, flight.fired & ok, time, flight.y, args)
    code = jnp.where(ok & ~jnp.all(jnp.isfinite(end)), status.BLOW_UP, flight.code)
    code = jnp.where(ok & turned_back(system, flight, time, end, args), status.GRAZING, code)
    return Leg(end, flight.y, time, flight.integral, flight.fired, code)


def beyond(impulse: AnyImpulse, t: Array, y: Array, args: PyTree) -> Array:
    """Whether the state is past the threshold by more than rounding."""
    if not isinstance(impulse, Impulse):
        return jnp.asarray(False)
    t, y, args = frozen((t, y, args))
    value, slope = jax.value_and_grad(lambda y: level(impulse, t, y, args))(y)
    return _is_past(impulse, value, slope, y) & allowed(impulse, t, y, args)


def _is_past(impulse: Impulse, value: Array, slope: Array, y: Array) -> Array:
    return impulse.direction * value > 16 * epsilon() * abs(slope * y).sum()


def _fires_at_start(impulse: AnyImpulse) -> bool:
    return isinstance(impulse, Impulse) and impulse.at_start


def opening(system: System, y: Array, args: PyTree, t0: Array) -> tuple[Array, Array]:
    """The state after the impulses that fire `at_start`, and which those are."""
    if any(map(_fires_at_start, system.impulses)):
        return _opening(system, y, args, t0)
    return y, xp.zeros(len(system.impulses), bool)


@compiled
def _opening(system: System, y: Array, args: PyTree, t0: Array) -> tuple[Array, Array]:
    flags = [_fires_at_start(each) and beyond(each, t0, y, args) for each in system.impulses]
    fired = jnp.asarray(flags, bool)
    return jumps_in_turn(system, fired, t0, y, args), fired


def _first_leg(
    system: System,
    y: Array,
    args: PyTree,
    t0: Array,
    settings: Settings,
    is_start: ArrayLike,
    active: ArrayLike,
) -> Leg:
    """`advance`, but where `is_start` an impulse may fire at once."""
    if not any(map(_fires_at_start, system.impulses)):
        return advance(system, y, args, t0, settings, active=active)
    opened, fired = opening(system, y, args, t0)
    at_once = jnp.any(fired) & is_start
    leg = advance(system, y, args, t0, settings, active=~at_once & active)
    instant = Leg(opened, y, t0, jnp.zeros_like(t0), fired, jnp.asarray(status.OK))
    return choose(at_once, instant, leg)


def starts_beyond(system: System, y: ArrayLike, args: PyTree) -> list[int]:
    """The indices of the impulses whose threshold the start has passed, and which stay silent."""
    system, y, args = prepare_model(system, y, args)
    places = [i for i, impulse in enumerate(system.impulses) if isinstance(impulse, Impulse)]
    found = zip(places, thresholds(system), *guards(system, y, args)) if places else ()
    return [
        i
        for i, impulse, value, slope, counts in found
        if counts and not impulse.at_start and _is_past(impulse, value, slope, y)
    ]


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
    system, y, args, settings = prepare(system, y, args, options)
    require_impulses(system)
    return raise_if_failed(_poincare_map(system, y, args, as_real(t0), settings), throw)


@compiled
def _poincare_map(system: System, y: Array, args: PyTree, t0: Array, settings: Settings) -> Return:
    leg = _first_leg(system, y, args, t0, settings, True, True)
    ok = leg.code == status.OK
    index = jnp.where(ok, jnp.argmax(leg.fired), -1)
    result = Return(leg.y, leg.y_before, leg.time, index, as_status(leg.code))
    return nan_unless(ok, result, (system, y, args, t0))


class _Position(NamedTuple):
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
    system, y, args, settings = prepare(system, y, args, options)
    require_impulses(system)
    return raise_if_failed(_successor(system, y, args, int(order), settings), throw).shift


@compiled
def _successor(
    system: System, y: Array, args: PyTree, order: int, settings: Settings
) -> _Successor:
    def step(here: _Position, i: Array) -> tuple[_Position, None]:
        going = here.code == status.OK
        leg = _first_leg(system, here.y, args, here.time, settings, i == 0, going)
        return _Position(leg.y, leg.time, jnp.where(going, leg.code, here.code)), None

    start = _Position(y, jnp.zeros((), y.dtype), jnp.asarray(status.OK))
    end, _ = jax.lax.scan(step, start, jnp.arange(order))
    result = _Successor(end.y - y, as_status(end.code))
    return nan_unless(end.code == status.OK, result, (system, y, args))
