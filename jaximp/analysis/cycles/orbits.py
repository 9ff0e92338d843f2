"""The search for a closed orbit of the return map, and the cycle that such an orbit makes."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ...core import status
from ...core.compile.closures import frozen
from ...core.compile.host import on_host, transforming, while_loop, xp
from ...core.compile.pure import Pure, purify, with_tangent
from ...core.failure import nan_unless, stop_gradient_unless
from ...core.impulses.initial_events import initial_events
from ...core.impulses.saltation import nan_if_parted
from ...core.jacobian import Orbit, follow, with_counters_reset
from ...core.linalg import determinant_sign, shifted_complement
from ...core.pointwise import velocities
from ...core.scales import typical_size
from ...core.shared_flight import compile_ahead
from ...core.status import as_status
from ...core.system import System, clocks
from ..problem import Problem
from ..sections.forcing import PHASES, forcing_repeats, in_step
from ..sections.frames import frame_of
from ..sections.section import outside_times
from .cycle import Cycle, FreeRegime, distances, neutral
from .derivatives import SmoothOrbit, cycle_tangent
from .floquet import multipliers_of
from .shooting import NEAR, NewtonRun, StateScales, Strategy, blank_run, iterate, state_scales

# States within this many times the resolution of the search are the same.
_SAME = 10
# A population that is known to relative accuracy moves if it changes by this part of itself.
_MOVES = 1e-3


class SearchOptions(NamedTuple):
    """`trust` is that of `shooting.Strategy`, and `resolve` that of `shooting.iterate`. With
    `active` false, nothing is flown. With `extinction`, a clock's rest at zero counts as a
    cycle."""

    trust: ArrayLike = np.True_
    resolve: ArrayLike = np.float32(1e-3)
    active: ArrayLike = np.True_
    extinction: ArrayLike = np.False_


# Thorough searches. The first follows the dynamics from a model's start before it takes Newton
# steps. The second takes them at once, if its guess is near a cycle.
FROM_START = SearchOptions(np.False_, np.float32(1e-8))
FROM_GUESS = SearchOptions(np.True_, np.float32(1e-8))


class _Attempts(NamedTuple):
    made: Array
    again: Array
    last: NewtonRun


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
        y = cycle.y[0]
        unused = FreeRegime(
            xp.zeros_like(y), xp.ones((), y.dtype), xp.full(y.size, np.nan, complex)
        )
        # A forced system with no impulse of its own counts its periods as its order.
        free = unused if len(system.impulses) > 1 else None
        return dataclasses.replace(cycle, impulses=xp.full_like(cycle.impulses, -1), _free=free)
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


def _returns_to(pure: Pure, states: Array, found: NewtonRun) -> Array:
    states, y = (with_counters_reset(pure.system, each) for each in (states, found.orbit.y[-1]))
    return distances(states, y, found.resolution) <= _SAME


def drifts(system: System, y: Array, args: PyTree, period: Array) -> Array:
    """How far the field at `y` would move the state in a period. With a clock the field may depend
    on the time, so it is taken at several times."""
    phases = PHASES[:4].tolist() if clocks(system) else [1.0]
    return period * xp.stack([velocities(system, y, args, period * phase) for phase in phases])


def at_rest(pure: Pure, found: NewtonRun) -> Array:
    """Whether neither the flow nor a jump moves this fixed point: it is an equilibrium."""
    orbit = found.orbit
    y = orbit.y[-1]
    drifted = y + drifts(pure.system, y, pure.values, orbit.times[-1])
    states = xp.concatenate([drifted, orbit.y[:1], orbit.y_before[:1]])
    moves = found.is_resolved & (abs(states - y) > _MOVES * abs(y))
    return _returns_to(pure, states, found).all() & ~moves.any()


def closes(pure: Pure, found: NewtonRun) -> Array:
    """For each leg, whether it ends where the orbit started, with clocks and forcing in step."""
    system, args, orbit = pure.system, pure.values, found.orbit
    back = _returns_to(pure, orbit.y, found) & in_step(system, args, orbit.fired, orbit.times)
    if system._section.phase:
        return back & forcing_repeats(system, orbit.y_before[0], args, xp.ones(1, orbit.y.dtype))
    if not pure.uses_time:
        return back
    return back & forcing_repeats(system, orbit.y_before[0], args, orbit.times)


def has_minimal_period(pure: Pure, found: NewtonRun) -> Array:
    """Whether a fixed point of the iterated map is a cycle of its full order."""
    closed = closes(pure, found)
    return closed[-1] & ~closed[:-1].any()


def _is_regime(rest: NewtonRun, y: Array, states: StateScales, options: SearchOptions) -> Array:
    """Whether a state of rest under a clock is the answer to a search from `y`.

    Extinction is the loss of a regime. Newton's method is also drawn to the states of rest that
    divide basins, or that a population can invade, which count only if the guess was near.
    """
    is_extinct = xp.all((abs(rest.y) <= 10 * rest.resolution) | ~states.unknown)
    repels = determinant_sign(shifted_complement(rest.orbit.jacobian)) < 0
    was_near = options.trust & xp.all(abs(rest.y - y) <= NEAR * states.size)
    return (~is_extinct | xp.asarray(options.extinction)) & (was_near | ~repels)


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
        counts = ~at_rest(pure, found)
        if clocks(system):
            counts |= _is_regime(found, y, states, search_options)
        spurious = (found.code == status.OK) & ~(has_minimal_period(pure, found) & counts)
        code = xp.where(spurious, status.NO_CONVERGENCE, found.code)
        worthwhile = found.detoured | (code == status.NO_CONVERGENCE)
        again = (code != status.OK) & worthwhile & (i + 1 < len(strategies.warm_up))
        return _Attempts(i + 1, again, found._replace(code=code))

    active = xp.asarray(search_options.active)
    start = _Attempts(xp.int32(0), active, blank_run(system, y, order))
    last = while_loop(lambda state: state.again, attempt, start).last
    return last.orbit._replace(code=last.code)
