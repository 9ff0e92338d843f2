"""Differentiable quantities on a cycle."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...core import status
from ...core.compile.closures import choose, frozen
from ...core.compile.jit import compiled
from ...core.failure import nan_unless
from ...core.integrate.flight import Guard, after, fly
from ...core.options import Options, Settings, prepare
from ...core.poincare import advance
from ...core.status import Status
from ...core.system import System
from .find import Cycle
from .shooting import neutral

# The index of a state, or a function of (t, y, args).
Quantity = int | Callable[[Any, Any, Any], Any]

_MOST_TURNS = 5000


class Measures(Cycle):
    """A `Cycle` that can also be measured. Objectives and requirements receive one."""

    _system: System
    _args: PyTree
    _settings: Settings = eqx.field(static=True)

    @property
    def multiplier(self) -> Float[Array, ""]:
        """The largest modulus of a multiplier, leaving out the 1 of a conserved quantity."""
        # The modulus has no derivative at zero, where NaN would spread to all else.
        idle = (self.multipliers == 0) | neutral(self.multipliers)
        moduli = jnp.where(idle, 0, jnp.abs(jnp.where(idle, 1, self.multipliers)))
        return jnp.append(moduli, 0.0)[jnp.argmax(jnp.append(moduli, 0.0))]

    def removed(self, state: int) -> Float[Array, ""]:
        """The amount of a state that the jumps take in one cycle; negative if they add."""
        return _function(state, self.y.shape[1])(
            None, jnp.sum(self.y_before - self.y, axis=0), None
        )

    def mean(self, quantity: Quantity) -> Float[Array, ""]:
        """The average over time of a state, given by its index, or of a function of `(t, y,
        args)`."""
        return _mean(self, quantity)

    def lowest(self, quantity: Quantity) -> Float[Array, ""]:
        """The least value on the cycle, at a jump or inside a flight."""
        return _extreme(self, quantity, 1)

    def highest(self, quantity: Quantity) -> Float[Array, ""]:
        """The greatest value on the cycle, at a jump or inside a flight."""
        return -_extreme(self, quantity, -1)


def measure(
    system: System, cycle: Cycle, args: PyTree = None, **options: Unpack[Options]
) -> Measures:
    """The cycle, with methods that measure it. All are differentiable through `cycle` and `args`.

    >>> model = ji.load("xiao-dai-holling1")
    >>> cycle = ji.find_cycle(model.system, model.start, model.parameters)
    >>> round(float(ji.measure(model.system, cycle, model.parameters).removed(1)), 9)
    0.06
    """
    system, _, args, settings = prepare(system, cycle.y[0], args, options)
    return measures_of(system, cycle, args, settings)


def measures_of(system: System, cycle: Cycle, args: PyTree, settings: Settings) -> Measures:
    fields = {field.name: getattr(cycle, field.name) for field in dataclasses.fields(Cycle)}
    return Measures(**fields, _system=system, _args=args, _settings=settings)


def _function(quantity: Quantity, n: int) -> Callable[[Any, Any, Any], Array]:
    if callable(quantity):
        return lambda t, y, args: jnp.asarray(quantity(t, y, args), y.dtype).reshape(())
    if not -n <= quantity < n:
        raise ValueError(f"There is no state {quantity}: the indices run from 0 to {n - 1}.")
    return lambda t, y, args: y[quantity]


@compiled
def _mean(cycle: Measures, quantity: Quantity) -> Array:
    system, args, ok = cycle._system, cycle._args, cycle.status == Status.ok
    integrand = _function(quantity, cycle.y.shape[1])
    fly_leg = lambda start: advance(
        system, start[0], args, start[1], cycle._settings, integrand=integrand, active=ok
    )
    legs = jax.lax.map(fly_leg, (cycle.y, cycle.times))
    return nan_unless(jnp.all(legs.code == status.OK), jnp.sum(legs.integral) / cycle.period, args)


@compiled
def _extreme(cycle: Measures, quantity: Quantity, sign: int) -> Array:
    """The least value of `sign * quantity`."""
    system, args, settings, ok = (
        cycle._system,
        cycle._args,
        cycle._settings,
        cycle.status == Status.ok,
    )
    function = _function(quantity, cycle.y.shape[1])
    value = lambda t, y, args: sign * function(t, y, args)

    def along_flow(f: Any) -> Any:
        change = lambda t, y, args: (jnp.ones_like(t), system.velocity(t, y, args))
        return lambda t, y, args: jax.jvp(lambda t, y: f(t, y, args), (t, y), change(t, y, args))[1]

    rate = along_flow(value)

    def in_flight(start: tuple[Array, Array]) -> tuple[Array, Array]:
        y, t0 = start
        turn = _deepest_turn(system, frozen(y), frozen(args), frozen(t0), value, rate, settings, ok)
        wait, complete = frozen(turn)
        field = lambda t, y: system.velocity(t0 + t, y, args)
        flight = fly(field, [after(wait)], y, settings, active=wait > 0)
        point, turns = (t0 + wait, flight.y, args), flight.code == status.OK
        # The turn moves with the parameters, which shows first in the second derivative.
        bend = along_flow(rate)(*point)
        dip = rate(*point) ** 2 / (2 * jnp.where(turns & (bend > 0), bend, 1))
        dip = jnp.where((bend > 0) & (dip < 1e-9 * jnp.abs(value(*point))), dip, 0)
        return jnp.where(turns, value(*point) - dip, jnp.inf), complete

    inner, complete = jax.lax.map(in_flight, (cycle.y, cycle.times))
    at = jax.vmap(lambda t, y: value(t, y, args))
    ends = at(cycle.times, cycle.y), at(cycle.times.at[0].set(cycle.period), cycle.y_before)
    candidates = jnp.concatenate([*ends, inner])
    return nan_unless(ok & jnp.all(complete), candidates[jnp.argmin(candidates)], args)


def _deepest_turn(
    system: System,
    y: Array,
    args: PyTree,
    t0: Array,
    value: Any,
    rate: Any,
    settings: Settings,
    active: Array,
) -> tuple[Array, Array]:
    """How long into a flight its lowest local minimum comes (0 if none), and if all were seen."""
    settings = dataclasses.replace(settings, adjoint=None)

    def to_next_turn(carry: Any) -> Any:
        going, _, count, t, y, best = carry
        turn = Guard(lambda s, y: rate(t + s, y, args), +1)
        leg = advance(system, y, args, t, settings, extra=[turn], active=going)
        # Where the quantity is flat its rate grazes zero. Any point of the flight is a fair
        # candidate.
        flying = (leg.code == status.OK) | (leg.code == status.GRAZING)
        ended = flying & jnp.any(leg.fired[:-1])
        level = value(leg.time, leg.y_before, args)
        best = choose(flying & ~ended & (level < best[0]), (level, leg.time - t0), best)
        return (
            flying & ~ended & (count < _MOST_TURNS),
            ended,
            count + 1,
            leg.time,
            leg.y_before,
            best,
        )

    start = active, jnp.asarray(False), 0, t0, y, (jnp.full_like(t0, jnp.inf), jnp.zeros_like(t0))
    _, ended, *_, (_, wait) = jax.lax.while_loop(lambda carry: carry[0], to_next_turn, start)
    return wait, ended
