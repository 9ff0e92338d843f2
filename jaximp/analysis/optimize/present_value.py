"""Sums along the path from the start, discounted: the present value of a policy."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core import status
from ...core.compile.closures import frozen
from ...core.compile.host import choose, xp
from ...core.impulses.initial_events import initial_events
from ...core.integrate.flight import after
from ...core.jacobian import with_counters_reset
from ...core.poincare import advance
from ...core.system import Function, System, clocks
from ..cycles.measures import Measures, Quantity, quantity_function

# The sums end at the time `_HORIZON / rate`, when the discount factor is 2e-16.
_HORIZON = 36.0
_MOST_LEGS = 1_000_000
# The linearisation about the cycle holds once a turn changes the state by less than this fraction,
# and lasts as long as the period to within this fraction.
_LINEAR = 1e-3


class _Turn(NamedTuple):
    """The time `t` and the state `y` at which a turn began, and the `sums` accrued since."""

    t: Array
    y: Array
    sums: Array


class _Sums(NamedTuple):
    """The discounted `sums` so far: the amount removed of each state, the number of impulses, and
    last the integral.

    A turn is as many legs as the cycle has, and `last_turn` holds the sums of the previous one.
    `alike_turns` counts the turns in a row for which the linearisation has held.
    """

    t: Array
    y: Array
    sums: Array
    turn: _Turn
    last_turn: Array
    legs: Array
    alike_turns: Array
    code: Array


class PresentValues:
    """What an objective receives under a discount: `Measures` whose `removed`, `total` and `count`
    are summed for ever along the path from the start, and discounted."""

    def __init__(self, cycle: Measures, system: System, start: Array, rate: Array):
        self._cycle, self._system, self._start, self._rate = cycle, system, start, rate

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cycle, name)

    @functools.cached_property
    def _of_jumps(self) -> Array:
        return _present_values(self._cycle, self._system, self._start, self._rate, None)

    def removed(self, state: int) -> Float[Array, ""]:
        return quantity_function(state, self._start.size)(None, self._of_jumps[:-2], None)

    @property
    def count(self) -> Float[Array, ""]:
        return self._of_jumps[-2]

    impulses = count

    def total(self, quantity: Quantity) -> Float[Array, ""]:
        integrand = quantity_function(quantity, self._start.size)
        return _present_values(self._cycle, self._system, self._start, self._rate, integrand)[-1]


def _present_values(
    cycle: Measures, system: System, y: Array, rate: Array, integrand: Function | None
) -> Array:
    """The discounted sums, added leg by leg until the path is on the cycle. The remaining turns
    form a geometric series. The result has derivatives in forward mode only."""
    args, settings = cycle._args, dataclasses.replace(cycle._settings, adjoint=None)
    discounted = integrand and (lambda t, y, args: jnp.exp(-rate * t) * integrand(t, y, args))

    def gain(t: Array, before: Array, y: Array, fired: Array, integral: Any) -> Array:
        jumps = (fired.any() & (not system._section.strobe)).astype(y.dtype)
        return jnp.append(jnp.exp(-rate * t) * jnp.append(before - y, jumps), integral)

    def step(old: _Sums) -> _Sums:
        end = [after(_HORIZON / rate - old.t)]
        leg = advance(system, old.y, args, old.t, settings, extra=end, integrand=discounted)
        sums = gain(leg.time, leg.y_before, leg.y, leg.fired[:-1], leg.integral)
        new = old._replace(t=leg.time, y=leg.y, sums=old.sums + sums, legs=old.legs + 1)
        new = new._replace(turn=old.turn._replace(sums=old.turn.sums + sums))
        new = choose(new.legs % len(cycle.y) == 0, _after_turn(cycle, system, rate, new), new)
        code = jnp.where(new.legs >= _MOST_LEGS, status.STEP_LIMIT, new.code)
        code = jnp.where(leg.fired[-1], status.OK, code)
        return new._replace(code=jnp.where(leg.code == status.OK, code, leg.code))

    zero = jnp.zeros((), y.dtype)
    first = initial_events(system, y, args, zero)
    sums = gain(first.time, y, first.y_at_date, first.fired, zero)
    code = jnp.where(cycle.status == status.Status.ok, status.RUNNING, status.NO_CONVERGENCE)
    code = jnp.where(first.code == status.OK, code, first.code)
    turn = _Turn(zero, first.y, 0 * sums)
    start = _Sums(zero, first.y, sums, turn, turn.sums, jnp.int32(0), jnp.int32(0), code)
    end = jax.lax.while_loop(lambda account: account.code == status.RUNNING, step, start)
    return jnp.where(end.code == status.OK, end.sums, jnp.nan)


def _after_turn(cycle: Measures, system: System, rate: Array, now: _Sums) -> _Sums:
    """The sums with their geometric tail added, if the path has settled; otherwise with a new turn
    begun."""
    rtol, turn = cycle._settings.rtol, now.turn
    duration = now.t - turn.t
    ratio = jnp.exp(-rate * duration)
    tail = turn.sums * ratio / -jnp.expm1(-rate * duration)

    size = jnp.maximum(xp.max(abs(cycle.y), axis=0), xp.max(abs(cycle.y_before), axis=0))
    moved = abs(with_counters_reset(system, now.y - turn.y)) / jnp.where(size > 0, size, jnp.inf)
    started = jnp.array([now.t > clock.dates(cycle._args)[0] for clock in clocks(system)], bool)
    alike = (xp.max(moved) < _LINEAR) & (abs(duration / cycle.period - 1) < _LINEAR) & started.all()
    alike_turns = jnp.where(alike, now.alike_turns + 1, 0)
    # Even from a start on the cycle, the derivatives have a transient. The multiplier and the
    # discount together must first damp that below `rtol`.
    fading = jnp.minimum(cycle.multiplier * ratio, 1) ** alike_turns.astype(ratio.dtype)
    forgotten = (alike_turns > now.y.size) & (fading < rtol)
    miss = abs(turn.sums - ratio * now.last_turn) / (1 - ratio) ** 2
    steady = (miss <= rtol * (abs(now.sums) + abs(tail))).all()
    settled = frozen(forgotten & steady & (xp.max(moved) * jnp.exp(-rate * now.t) < rtol))

    onward = now._replace(
        turn=_Turn(now.t, now.y, 0 * tail), last_turn=turn.sums, alike_turns=alike_turns
    )
    return choose(settled, now._replace(sums=now.sums + tail, code=jnp.asarray(status.OK)), onward)
