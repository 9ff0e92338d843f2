"""Differentiable quantities on a cycle."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...core import status
from ...core.compile.closures import frozen
from ...core.compile.host import to_jax, xp
from ...core.compile.jit import compiled
from ...core.derivatives.kinks import one_sided
from ...core.failure import nan_unless
from ...core.integrate.flight import Guard, GuardKind, after
from ...core.jacobian import with_counters_reset
from ...core.options import Options, Settings
from ...core.poincare import advance
from ...core.status import Status
from ...core.switching.flight import fly
from ...core.system import Function, System, along_flow, real_valued
from ...errors import BadInput
from ..problem import Problem
from ..sections.section import long_run
from .cycle import Cycle, examine_cycle, is_equilibrium, neutral, own_multipliers, posed_for

# The index of a state, or a function of (t, y, args).
Quantity = int | Function

# The local minima examined in one flight. With more, the extreme is NaN.
_MOST_MINIMA = 5000


class _Minima(NamedTuple):
    """The state of a walk from one local minimum to the next. `lowest` is the least value so far,
    and `wait` the time from the start of the flight to that minimum."""

    going: Array
    ended: Array
    count_seen: Array
    t: Array
    y: Array
    lowest: Array
    wait: Array


class NeedsMargin(BadInput):
    """Raised by `margin(name)`. An optimisation catches it, and then supplies that margin."""

    def __init__(self, name: str):
        super().__init__(f"margin({name}) is for optimize. Elsewhere, use find_limits(...).margin.")
        self.name = name


class Measures(Cycle):
    """A `Cycle` that can also be measured. Objectives and requirements receive one.

    At an equilibrium of order 0 its `period` is 1, so that totals are per unit of time.
    """

    _system: System
    _args: PyTree
    _settings: Settings
    # Gives the margin in a parameter, from its name and `args`.
    _margins: Any = None

    @property
    def multiplier(self) -> Float[Array, ""]:
        """The largest modulus of a multiplier, leaving out the 1 of a conserved quantity."""
        return largest_modulus(self.multipliers, own_multipliers(self))

    def removed(self, state: int) -> Float[Array, ""]:
        """The amount of a state that the jumps take in one cycle; negative if they add."""
        taken = jnp.sum(self.y_before - self.y, axis=0)
        return quantity_function(state, len(taken))(None, taken, None)

    @property
    def count(self) -> int:
        """The number of impulses in one cycle, which is 0 if none fires."""
        return 0 if self._system._section.strobe else len(self.times)

    def total(self, quantity: Quantity) -> Float[Array, ""]:
        """The integral over one cycle of a state, or of a function of `(t, y, args)`."""
        return self.mean(quantity) * self.period

    def margin(self, name: str) -> Float[Array, ""]:
        """In an objective or a requirement: the distance to the nearest limit in a parameter."""
        if self._margins is None or name not in self._margins.names:
            raise NeedsMargin(name)
        return self._margins(name, self._args)

    def mean(self, quantity: Quantity) -> Float[Array, ""]:
        """The time average of a state, given by its index, or of a function of `(t, y, args)`."""
        return to_jax(_mean(self, quantity))

    def lowest(self, quantity: Quantity) -> Float[Array, ""]:
        """The least value on the cycle, at a jump or inside a flight."""
        return to_jax(_extreme(self, quantity, 1))

    def highest(self, quantity: Quantity) -> Float[Array, ""]:
        """The greatest value on the cycle, at a jump or inside a flight."""
        return to_jax(-_extreme(self, quantity, -1))


def largest_modulus(multipliers: Array, own: Array) -> Array:
    """That of the multipliers whose `own_multipliers` are not 1."""
    # The modulus has no derivative at zero, where NaN would spread to all else.
    idle = (multipliers == 0) | neutral(own)
    moduli = jnp.append(jnp.where(idle, 0, jnp.abs(jnp.where(idle, 1, multipliers))), 0.0)
    return moduli[jnp.argmax(moduli)]


def measure(
    system: System, cycle: Cycle, args: PyTree = None, **options: Unpack[Options]
) -> Measures:
    """The cycle, with methods that measure it. All are differentiable through `cycle` and `args`.

    Args:
        system: the flow and its impulses.
        cycle: one of its cycles.
        args: the parameters at which the cycle was found.
        options: the solver's keywords; see `Options`.

    Returns:
        The cycle's `Measures`. Those of a failed cycle are NaN.

    Raises:
        TypeError, ValueError: if an argument is malformed.

    >>> model = ji.load("xiao-dai-holling1")
    >>> cycle = ji.find_cycle(model.system, model.start, model.parameters)
    >>> round(float(ji.measure(model.system, cycle, model.parameters).removed(1)), 9)
    0.06
    """
    return measures_of(examine_cycle(system, cycle, args, options), cycle)


def measures_of(posed: Problem, cycle: Cycle) -> Measures:
    system = long_run(posed_for(posed, cycle).system, cycle.y.shape[-1])
    fields = {field.name: getattr(cycle, field.name) for field in dataclasses.fields(Cycle)}
    if cycle._free is not None:
        fields["period"] = xp.where(is_equilibrium(cycle), 1, cycle.period)
    return Measures(**fields, _system=system, _args=posed.args, _settings=posed.settings)


def quantity_function(quantity: Quantity, n: int) -> Callable[..., Array]:
    if callable(quantity):

        def value(t: Array, y: Array, args: PyTree) -> Array:
            plain = lambda y: jnp.asarray(real_valued(quantity(t, y, args), "A quantity"), y.dtype)
            return one_sided(plain, y).reshape(())

        return value
    if not -n <= quantity < n:
        raise BadInput(f"There is no state {quantity}: the indices run from 0 to {n - 1}.")
    return lambda t, y, args: y[quantity]


def _starts(cycle: Measures) -> tuple[Array, Array]:
    """The state and the time at which each flight starts."""
    y = jnp.asarray(cycle.y)
    return y.at[0].set(with_counters_reset(cycle._system, y[0])), cycle.times


@compiled
def _mean(cycle: Measures, quantity: Quantity) -> Array:
    system, args = cycle._system, cycle._args
    ok = cycle.status == Status.ok
    integrand = quantity_function(quantity, cycle.y.shape[1])
    fly_leg = lambda start: advance(
        system, start[0], args, start[1], cycle._settings, integrand=integrand, active=ok
    )
    legs = jax.lax.map(fly_leg, _starts(cycle))
    duration = legs.time[0] if system._section.marker else cycle.period
    return nan_unless(jnp.all(legs.code == status.OK), jnp.sum(legs.integral) / duration, args)


@compiled
def _extreme(cycle: Measures, quantity: Quantity, sign: int) -> Array:
    """The least value of `sign * quantity`."""
    system, args, settings = cycle._system, cycle._args, cycle._settings
    ok = cycle.status == Status.ok
    function = quantity_function(quantity, cycle.y.shape[1])
    value = lambda t, y, args: sign * function(t, y, args)
    rate = along_flow(system, value)

    def in_flight(start: tuple[Array, Array]) -> tuple[Array, Array]:
        y, t0 = start
        # At rest the rate is mere noise, whose zeros are no turns.
        moves = ok & ~is_equilibrium(cycle)
        fixed = frozen(y), frozen(args), frozen(t0)
        turns = frozen(_visit_minima(system, *fixed, value, settings, moves))
        field = lambda t, y: system.velocity(t0 + t, y, args)
        # A minimum on a switch moves with the switch, so its time has the switch's derivative.
        turn = after(turns.wait)._replace(kind=GuardKind.SECONDARY)
        flight = fly(field, [turn], y, settings, active=turns.wait > 0, t0=t0)
        has_turn = flight.code == status.OK
        point = t0 + flight.time, flight.y, args
        # By the envelope theorem, the shift in the minimum's time affects only second derivatives.
        # A Newton step to the vertex of the local parabola supplies that term. The step gains next
        # to nothing at a smooth minimum, so a larger gain shows a kink, where it does not apply.
        curvature = along_flow(system, rate)(*point)
        gain = rate(*point) ** 2 / (2 * jnp.where(has_turn & (curvature > 0), curvature, 1))
        gain = jnp.where((curvature > 0) & (gain < 1e-9 * jnp.abs(value(*point))), gain, 0)
        return jnp.where(has_turn, value(*point) - gain, jnp.inf), turns.ended | ~moves

    inner, complete = jax.lax.map(in_flight, _starts(cycle))
    at = jax.vmap(lambda t, y: value(t, y, args))
    y, times = _starts(cycle)
    ends = at(times, y), at(times.at[0].add(cycle.period), cycle.y_before)
    candidates = jnp.concatenate([*ends, inner])
    return nan_unless(ok & jnp.all(complete), candidates[jnp.argmin(candidates)], args)


def _visit_minima(
    system: System,
    y: Array,
    args: PyTree,
    t0: Array,
    value: Function,
    settings: Settings,
    active: Array,
) -> _Minima:
    """Visit the local minima of `value` in one flight. If there is none, `wait` is 0."""
    settings = dataclasses.replace(settings, adjoint=None)
    rate = along_flow(system, value)

    def to_next_minimum(old: _Minima) -> _Minima:
        turn = Guard(lambda s, y: rate(old.t + s, y, args), +1)
        leg = advance(system, old.y, args, old.t, settings, extra=[turn], active=old.going)
        # Where the quantity is flat, its rate grazes zero. That is no failure, since any point of
        # the flight is a valid candidate for the minimum.
        flying = (leg.code == status.OK) | (leg.code == status.GRAZING)
        ended = flying & jnp.any(leg.fired[:-1])
        here = value(leg.time, leg.y_before, args)
        lower = flying & ~ended & (here < old.lowest)
        return _Minima(
            going=flying & ~ended & (old.count_seen < _MOST_MINIMA),
            ended=ended,
            count_seen=old.count_seen + 1,
            t=leg.time,
            y=leg.y_before,
            lowest=jnp.where(lower, here, old.lowest),
            wait=jnp.where(lower, leg.time - t0, old.wait),
        )

    zero = jnp.zeros_like(t0)
    start = _Minima(active, jnp.asarray(False), jnp.int32(0), t0, y, zero + jnp.inf, zero)
    return jax.lax.while_loop(lambda state: state.going, to_next_minimum, start)
