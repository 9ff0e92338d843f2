"""Whether a fixed point of the iterated map is a cycle: not an equilibrium, nor of lower order."""

from jaxtyping import Array, PyTree

from ...core.compile.host import xp
from ...core.compile.pure import Pure
from ...core.jacobian import with_counters_reset
from ...core.pointwise import velocities
from ...core.system import System, clocks
from ..sections.forcing import PHASES, forcing_repeats, in_step
from .cycle import distances
from .shooting import NewtonRun

# States within this many times the resolution of the search are the same.
_SAME = 10
# A population that is known to relative accuracy moves if it changes by this part of itself.
_MOVES = 1e-3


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
