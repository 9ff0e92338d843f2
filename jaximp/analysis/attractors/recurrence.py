"""The cycle on which a run of returns ends: a near recurrence, confirmed by Newton's method."""

from typing import NamedTuple

from jaxtyping import Array

from ...core import status
from ...core.compile.host import while_loop, xp
from ...core.compile.pure import Pure
from ...core.jacobian import follow, with_counters_reset
from ...core.options import Settings
from ...core.system import System
from ..cycles.cycle import distance_to_cycle, distances
from ..cycles.orbits import at_rest, closes
from ..cycles.shooting import NewtonRun, Strategy, blank_run, iterate, state_scales
from .lyapunov import Exponents, ReturnRecord, cycle_exponents

# Distances, in sizes of the attractor. A recurrence this close counts as exact.
EXACT = 1e-7
# A run this near a cycle has arrived on it.
_ARRIVED = 1e-6
# A run this near a cycle should approach it at about the rate of its linearisation.
_LINEAR = 0.1
# A run that recurs this closely stays on an unstable cycle, which only an invariant set allows.
_INVARIANT = 1e-9
# The most returns over which the approach to a cycle is measured.
_LONGEST_APPROACH = 2000


class Recurrence(NamedTuple):
    """A late state with all clocks in step, the lag at which it best recurs, and how closely."""

    y: Array
    lag: Array
    distance: Array


class Confirmed(NamedTuple):
    """The cycle that a run ends on, if one is `found`. If it is `at_rest`, it is really the
    equilibrium `y`. Unless the run has `arrived`, it was only closing in."""

    found: Array
    at_rest: Array
    order: Array
    period: Array
    stable: Array
    exponents: Exponents
    y: Array
    arrived: Array


class _Reduction(NamedTuple):
    again: Array
    order: Array
    attempt: NewtonRun


def is_impulse(system: System, fired: Array) -> Array:
    """Which returns count as impulses. One that only marks a period of the forcing counts only if
    the system has no impulse of its own."""
    is_marked = system._section.strobe and len(system.impulses) > 1
    return (fired[..., :-1] if is_marked else fired).any(axis=-1)


def best_recurrence(record: ReturnRecord, ticks: Array, most: int, size: Array) -> Recurrence:
    """`ticks` marks the returns after which the clocks and the forcing are as at the section."""
    places = xp.arange(len(record.y))
    last = xp.maximum(xp.max(xp.where(ticks, places, 0)), most + 1)
    earlier = record.y[last - places[: most + 2]]
    # Two states in a row must recur, since one alone may do so by chance.
    apart = lambda i: distances(earlier[i + 1 : i + 1 + most], earlier[i], size)
    alike = ticks[last - places[1 : most + 1]]
    misses = xp.where(alike, xp.maximum(apart(0), apart(1)), xp.inf)
    lag = xp.argmax(misses <= xp.maximum(EXACT, 2 * xp.min(misses)))
    return Recurrence(earlier[0], (lag + 1).astype(xp.int32), misses[lag])


def _solve(
    pure: Pure, near: Recurrence, size: Array, most: int, settings: Settings, active: Array
) -> _Reduction:
    """Newton's method at the lag, and again at the least order of what it finds."""
    system, args = pure.system, pure.values
    states = state_scales(system, near.y, args, size)
    strategy = Strategy(xp.int32(0), xp.asarray(True), xp.asarray(False))

    def attempt(state: _Reduction) -> _Reduction:
        code = xp.where(state.again, status.RUNNING, state.attempt.code)
        at_order = lambda y, on: follow(system, y, args, most, settings, on, used=state.order)
        start = state.attempt._replace(code=code)
        found = iterate(at_order, start, strategy, states, 1.0, settings)
        closed = closes(pure, found) & (xp.arange(most, dtype=xp.int32) < state.order)
        found = found._replace(code=xp.where(xp.any(closed), found.code, status.NO_CONVERGENCE))
        least = (xp.argmax(closed) + 1).astype(xp.int32)
        return _Reduction((found.code == status.OK) & (least < state.order), least, found)

    start = _Reduction(active, near.lag, blank_run(system, near.y, most))
    return while_loop(lambda state: state.again, attempt, start)


def _attracts(record: ReturnRecord, states: Array, rate: Array, size: Array) -> tuple[Array, Array]:
    """Whether the recorded states have arrived on the cycle with these `states`; and whether they
    converge to it at half its linear `rate` or more, which those on a nearby attractor do not."""
    span = min(len(record.y) // 3, _LONGEST_APPROACH)
    misses = distance_to_cycle(states, record.y[-2 * span :], size)
    earlier, later = xp.max(misses.reshape(2, span), axis=1)
    closing = (later < _LINEAR) & (later < earlier * xp.exp(0.5 * span * rate))
    return misses[-1] < _ARRIVED, closing


def confirm_cycle(
    pure: Pure,
    record: ReturnRecord,
    near: Recurrence,
    size: Array,
    most: int,
    settings: Settings,
    active: Array,
) -> Confirmed:
    _, order, attempt = _solve(pure, near, size, most, settings, active)
    orbit = attempt.orbit
    exponents = cycle_exponents(pure.system, orbit, pure.values, order, settings)
    rate = xp.max(exponents.rates, initial=-xp.inf, where=exponents.rates != 0)
    states = with_counters_reset(pure.system, orbit.y)
    lies_on_it = distances(states[-1], near.y, xp.abs(near.y)) <= 1e3 * settings.rtol
    is_invariant = lies_on_it & (near.distance < _INVARIANT)
    arrived, closing = _attracts(record, states, rate, size)
    reached = xp.where(rate < 0, arrived | closing, is_invariant)
    # Without multipliers there is no verdict on stability.
    found = (attempt.code == status.OK) & reached & ~xp.isnan(exponents.rates).any()
    jumps = is_impulse(pure.system, orbit.fired) & (xp.arange(most, dtype=xp.int32) < order)
    order = jumps.sum().astype(xp.int32)
    resting, period = at_rest(pure, attempt), orbit.times[-1]
    return Confirmed(found, resting, order, period, rate < 0, exponents, attempt.y, arrived)
