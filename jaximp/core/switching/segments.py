"""A flight as a chain of smooth segments, each ended by a switch or by a date that passes.

Each segment is differentiated up to its own moving end, and the next starts from there in another
mode. Their product thus holds the saltation of every switch.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import status
from ..compile.closures import frozen, hoist
from ..compile.host import choose
from ..integrate.event_detection import carried_across
from ..integrate.flight import Flight, FlightFunctions, FlightOptions, GuardKind, fly_smooth
from ..options import Settings
from .boundaries import ModeBoundaries
from .filippov import Mode, flow_in, onto_crossed_surface, onto_sliding_surface
from .modes import ModeDecision, decide
from .stalling import SegmentCount, count_segment, first_count
from .surfaces import Surfaces


class _TimeState(NamedTuple):
    """The time, and the state followed by any integral."""

    t: Array
    z: Array


class _ChainState(NamedTuple):
    """`end` is where the last segment ended, with the guards at these `levels`. `here` is the same
    point, moved on to each surface through it that has been `crossed` since."""

    here: _TimeState
    end: _TimeState
    levels: Array
    crossed: Array
    fired: Array
    sliding: Array
    slides: Array
    count_so_far: SegmentCount
    code: Array


class Chain(NamedTuple):
    """A flight that is made in segments. The function behind `surfaces` gives the rates and the
    guards' levels, and `dates` gives the next date of each recurring guard."""

    surfaces: Surfaces
    conditions: Callable[[Array, Array], Sequence[Array]]
    dates: Callable[[Array, Array], Sequence[Array]]
    directions: tuple[int, ...]
    kinds: tuple[GuardKind, ...]
    autonomous: bool
    n: int
    settings: Settings
    options: FlightOptions

    @property
    def epoch(self) -> Array:
        return abs(self.options.times[0])

    @property
    def guards_switch(self) -> bool:
        return any(self.surfaces.switched[1])


def _decide(chain: Chain, old: _ChainState) -> ModeDecision:
    t, z = old.here
    if len(chain.surfaces):
        return decide(chain.surfaces, t, z[: chain.n], old.crossed, chain.epoch)
    none = jnp.zeros(0, bool)
    return ModeDecision(Mode(z[:0], z[:0], none), none, none, none, jnp.asarray(False))


def _guard_levels(chain: Chain, mode: Mode, place: _TimeState) -> Array:
    if not chain.guards_switch:
        return jnp.zeros(len(chain.kinds), place.z.dtype)
    levels = flow_in(chain.surfaces, mode, place.t, place.z[: chain.n]).result[1]
    return frozen(jnp.stack(levels))


def _carried(chain: Chain, before: Array, mode: Mode, here: _TimeState) -> Array:
    """The guards that a switch in their own formula has just taken across zero."""
    if not chain.guards_switch:
        return jnp.zeros(len(chain.kinds), bool)
    now = _guard_levels(chain, mode, here)
    across = jnp.stack(list(map(carried_across, before, now, chain.directions)))
    counts = jnp.stack(chain.conditions(here.t, here.z[: chain.n]))
    return across & counts & np.array(chain.surfaces.switched[1])


def _fly_segment(
    chain: Chain, decision: ModeDecision, here: _TimeState, active: Array
) -> tuple[Flight, Array, Array]:
    """The flight in one mode, with flags for the chain's own guards; the switch that it has
    crossed; and whether it ended on any boundary of the mode."""
    surfaces, n, mode = chain.surfaces, chain.n, decision.mode
    start, y = here.t, here.z[:n]
    boundaries = ModeBoundaries(surfaces, decision, start, y)
    dates = chain.dates(start, y)
    yes = jnp.asarray(True)
    # Of guards that fire together, the derivative follows the first listed, so secondary ones go
    # last.
    own = np.arange(len(chain.kinds))
    secondary = np.array([kind == GuardKind.SECONDARY for kind in chain.kinds], bool)
    order = [*own[~secondary], *range(len(own), len(own) + boundaries.count), *own[secondary]]
    arranged = lambda values: tuple(values[i] for i in order)

    def levels(t: Array, y: Array) -> tuple[Array, ...]:
        flow = flow_in(surfaces, mode, start + t, y)
        until = lambda date: jnp.where(jnp.isinf(date), -1, t - (date - start))
        guards = zip(chain.kinds, flow.result[1], dates)
        own = [
            until(date) if kind == GuardKind.RECURRING else level for kind, level, date in guards
        ]
        return arranged([*own, *boundaries.values(flow)])

    def conditions(t: Array, y: Array) -> tuple[Array, ...]:
        counts = zip(chain.kinds, chain.conditions(start + t, y))
        own = [yes if kind == GuardKind.RECURRING else count for kind, count in counts]
        return arranged([*own, *boundaries.would_carry_off(start + t, y)])

    functions = FlightFunctions(
        hoist(lambda t, z: flow_in(surfaces, mode, start + t, z[:n]).result[0], here.z),
        hoist(levels, y),
        hoist(conditions, y),
        arranged([*chain.directions, *[1] * boundaries.count]),
        arranged([*chain.kinds, *[GuardKind.BOUNDARY] * boundaries.count]),
        here.z.size,
    )
    options = chain.options._replace(active=active, times=(*chain.options.times, start))
    flight = fly_smooth(functions, y, chain.settings, options)
    fired = flight.fired[np.argsort(order).astype(int)]
    on_boundary = fired[len(own) :]
    crossed = boundaries.crossed(on_boundary) if len(surfaces) else decision.crossing
    return flight._replace(fired=fired[: len(own)]), crossed, on_boundary.any()


def _after_segment(
    chain: Chain, old: _ChainState, decision: ModeDecision, here: _TimeState, active: Array
) -> _ChainState:
    n, mode = chain.n, decision.mode
    flight, crossed, on_boundary = _fly_segment(chain, decision, here, active)
    t = here.t + flight.time
    z = jnp.concatenate([flight.y, here.z[n:] + flight.integral])
    end = _TimeState(t, onto_sliding_surface(chain.surfaces, mode, t, z, n))
    recurs = np.array([kind == GuardKind.RECURRING for kind in chain.kinds], bool)
    fired = flight.fired
    if recurs.any():
        fired &= ~recurs | jnp.stack(chain.conditions(t, end.z[:n]))

    time, y, epoch = frozen((t, end.z[:n], chain.epoch))
    count_so_far, code = count_segment(
        old.count_so_far, time, y, epoch, chain.autonomous, chain.settings
    )
    # A switch at the same instant may yet carry another guard across.
    last_look = on_boundary & chain.guards_switch
    code = jnp.where(fired.any(), jnp.where(last_look, status.RUNNING, status.OK), code)
    return _ChainState(
        here=end,
        end=end,
        levels=_guard_levels(chain, mode, end),
        crossed=crossed & ~flight.fired.any(),
        fired=fired,
        sliding=mode.sliding,
        slides=old.slides + (mode.sliding & ~old.sliding).astype(jnp.int32),
        count_so_far=count_so_far,
        code=jnp.where(flight.code == status.OK, code, flight.code),
    )


def _step(chain: Chain, old: _ChainState) -> _ChainState:
    """Cross one surface through the present point or, once none is left, fly one segment."""
    surfaces, n = chain.surfaces, chain.n
    decision = _decide(chain, old)
    mode, crossing = decision.mode, decision.crossing.any()
    here = old.here._replace(z=onto_sliding_surface(surfaces, mode, *old.here, n))
    carried = _carried(chain, old.levels, mode, here)
    arrived = (old.fired | carried).any()
    flying = (old.code == status.RUNNING) & ~crossing & ~arrived & ~decision.undecided

    new = _after_segment(chain, old, decision, here, flying)
    new = choose(decision.undecided, old._replace(code=jnp.asarray(status.UNDECIDED)), new)
    end = choose(carried.any(), here, old.end)
    done = old._replace(end=end, fired=old.fired | carried, code=jnp.asarray(status.OK))
    new = choose(arrived, done, new)
    if not len(surfaces):
        return new
    moved = _TimeState(*onto_crossed_surface(surfaces, mode, decision.crossing, *here, n))
    return choose(crossing, old._replace(here=moved, crossed=old.crossed | decision.crossing), new)


def fly_chain(chain: Chain, z: Array) -> Flight:
    """The flight from `z`, which has derivatives in forward mode only."""
    start = _TimeState(jnp.zeros((), z.dtype), z)
    guards = len(chain.kinds)
    first = _ChainState(
        here=start,
        end=start,
        levels=jnp.full(guards, jnp.nan, z.dtype),
        crossed=jnp.zeros(len(chain.surfaces), bool),
        fired=jnp.zeros(guards, bool),
        sliding=jnp.asarray(False),
        slides=jnp.int32(0),
        count_so_far=first_count(start.t, frozen(z[: chain.n])),
        code=jnp.where(chain.options.active, status.RUNNING, status.NO_IMPULSE),
    )
    running = lambda progress: progress.code == status.RUNNING
    last = jax.lax.while_loop(running, lambda old: _step(chain, old), first)
    t, z = last.end
    return Flight(t, z[: chain.n], jnp.sum(z[chain.n :]), last.fired, last.code, last.slides)
