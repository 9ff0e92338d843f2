"""Whether a start lies in a cycle's basin of attraction, by plain iteration of the return map.

Nothing is extrapolated. A path that closes in at the cycle's own rate may still stop at another
cycle, or be carried over a threshold by a slow transient.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ... import defaults
from ...core import status
from ...core.arguments import as_real
from ...core.compile.host import on_host
from ...core.compile.jit import compiled
from ...core.impulses.initial_events import initial_events
from ...core.jacobian import Orbit, follow, with_counters_reset
from ...core.options import underflows
from ...core.shared_flight import linearised_leg
from ...core.system import System
from ...errors import doubt
from ..cycles.cycle import Cycle, distance_to_cycle, distances
from ..free.regime import reaches
from ..problem import Problem
from ..sections.forcing import in_step

# A run is checked after this many impulses, and then each time that its length has doubled.
_FIRST_LOOK = 16
# A long run goes on in compiled blocks of this many impulses. The first block runs in a Python
# loop, which takes about as long as compiling it would.
_BLOCK = 1024
# The fewest impulses from which to judge that a run goes elsewhere.
_SHORT = 64
# A state this near an earlier one, for its size, suggests a cycle.
_RECURS = 1e-2
# Within this distance, or this many tolerances, a run is on a cycle. One that has stopped closing
# in counts too, if it is within the square root of that.
_ON_IT = 1e-8
_TOLERANCES = 100
# A state is absent from the cycle if it is below this fraction of its largest value in the run.
_ABSENT = 1e-9
# A run whose distance from a cycle falls by this factor in its second half has not settled.
_CREEPING = 0.9
# These statuses are true fates of the path. Any other says only that it could not be followed.
_ENDINGS = (status.NO_IMPULSE, status.BLOW_UP, status.ZENO)


class Iterates(NamedTuple):
    """The states after each jump from a start, and the status of the run.

    The phase of any forcing is left out of the states, and their counters are zero. `seed` is the
    last state on the Poincaré section, where all clocks are in step. A search for a cycle can start
    from it.
    """

    y: np.ndarray
    seed: Array
    code: int


class Replay(NamedTuple):
    """Whether the start `reached` the cycle, or None if that is not settled. `fate` is the text of
    the warning, and is empty if the run only leaves an unstable cycle. If the run went on somewhere
    else, `seed` is a state there."""

    reached: bool | None
    fate: str = ""
    seed: Array | None = None


class _Stretch(NamedTuple):
    """One or more legs in a row, as in an `Orbit`. Only a single leg may have failed."""

    y: Array
    times: Array
    fired: Array
    code: Array


@compiled
def _block(posed: Problem, t0: Array) -> Orbit:
    settings = dataclasses.replace(posed.settings, adjoint=None)
    return follow(posed.system, posed.y, posed.args, _BLOCK, settings, t0=t0)


def _stretches(posed: Problem, most: int) -> Iterator[_Stretch]:
    """The first `most` legs. A block that fails is flown again leg by leg, to see where."""
    system, y, args, settings = posed
    t, count = as_real(0), 0
    while count < most:
        is_block = count % _BLOCK == 0 and 0 < count <= most - _BLOCK
        if is_block and (orbit := _block(posed.starting_at(y), t)).code == status.OK:
            stretch = _Stretch(orbit.y, orbit.times, orbit.fired, orbit.code)
        else:
            leg = linearised_leg(system, y, args, t, settings)[0]
            stretch = _Stretch(leg.y[None], leg.time[None], leg.fired[None], leg.code)
        yield stretch
        y, t, count = stretch.y[-1], stretch.times[-1], count + len(stretch.y)


def _runs(posed: Problem, most: int) -> Iterator[Iterates]:
    """Ever longer runs from one start, up to `most` impulses or a failure."""
    system, y, args, _ = posed
    seed = initial_events(system, y, args, as_real(0), dates=False).y
    n = y.size - system._section.phase
    states, count, look = np.empty((most, n), y.dtype), 0, _FIRST_LOOK
    for legs in _stretches(posed.starting_at(seed), most):
        if legs.code != status.OK:
            yield Iterates(states[:count], seed, int(legs.code))
            return
        at_section = legs.y[in_step(system, args, legs.fired, legs.times)]
        seed = at_section[-1] if len(at_section) else seed
        states[count : count + len(legs.y)] = with_counters_reset(system, legs.y)[:, :n]
        count += len(legs.y)
        if count in (look, most):
            yield Iterates(states[:count], seed, int(status.OK))
            look *= 2


@on_host
def run_from(posed: Problem) -> Iterates:
    """Follow a start for a short while."""
    *_, run = _runs(posed, _SHORT)
    return run


@on_host
def late_state(posed: Problem) -> Array:
    """A state on the section after about a thousand impulses; the start, if it gets no further."""
    system, y, args, _ = posed
    if system._section.free:
        return y
    start = initial_events(system, y, args, as_real(0), dates=False).y
    legs = _block(posed.starting_at(start), as_real(0))
    at_section = legs.y[in_step(system, args, legs.fired, legs.times)]
    return at_section[-1] if legs.code == status.OK and len(at_section) else y


def how_it_stops(run: Iterates) -> str:
    count = len(run.y)
    when = f"after {count:,} impulse{'s' * (count != 1)}" if count else "before any impulse"
    return f"{when} ({status.NAMES[run.code]})"


def apparent_order(run: Iterates) -> int | None:
    """The order of the cycle that a run seems to end on."""
    if run.code != status.OK:
        return None
    late = run.y[len(run.y) // 2 :]
    recurs = distances(late[-2::-1], late[-1], np.abs(late).max(axis=0)) < _RECURS
    return 1 + int(np.argmax(recurs)) if recurs.any() else None


def _has_died_away(gaps: np.ndarray, late: np.ndarray, size: np.ndarray, tolerance: float) -> bool:
    """Whether the `gaps` between some `late` states and a cycle are gone, and stay so.

    No state's gap may grow, however small it is, since a rare population may yet invade.
    """
    earlier, later = (half.max(axis=0) for half in np.array_split(abs(gaps), 2))
    steady = later <= earlier + tolerance * abs(late).max(axis=0)
    return bool((steady & (later <= tolerance * size)).all())


def _settled_order(run: Iterates, tolerance: float) -> int | None:
    """The order of the cycle on which a run has come to lie."""
    late = run.y[len(run.y) // 2 :]
    size = abs(run.y).max(axis=0)
    for order in range(1, min(len(late) // 4, defaults.ATTRACTOR_ORDER) + 1):
        if _has_died_away(late[order:] - late[:-order], late, size, tolerance):
            return order
    return None


class _Convergence:
    """The distances of a run from a cycle, and their trend."""

    def __init__(self, system: System, run: Iterates, cycle: Cycle):
        self.run, self.cycle = run, cycle
        self.states = np.asarray(with_counters_reset(system, cycle.y))
        own, seen = abs(np.vstack([cycle.y, cycle.y_before])).max(axis=0), abs(run.y).max(axis=0)
        self.size = np.where(own > _ABSENT * seen, own, seen)
        self.distances = np.asarray(distance_to_cycle(self.states, run.y, self.size))
        # The greatest distance in each of the last three quarters of the run.
        self.widest = np.array([each.max() for each in np.array_split(self.distances, 4)[1:]])

    def is_on_it(self, tolerance: float) -> bool:
        if self.cycle.stable:
            return bool(self.distances[-1] <= tolerance)
        # Only an invariant set keeps a run on an unstable cycle.
        late = self.run.y[len(self.run.y) // 2 :]
        nearest = distances(self.states, late[:, None], self.size).argmin(axis=1)
        return _has_died_away(late - self.states[nearest], late, self.size, tolerance)

    def is_closing_in(self) -> bool:
        return bool((np.diff(self.widest) < 0).all())


def _verdict(system: System, run: Iterates, cycle: Cycle, tolerance: float) -> Replay | None:
    """Whether the run has reached the cycle, or None if it must go on before that can be said."""
    if run.code in _ENDINGS:
        ends = "dies out" if run.code == status.NO_IMPULSE else "ends"
        return Replay(False, f"does not lead to the cycle. It {ends} {how_it_stops(run)}")
    if run.code != status.OK:
        return Replay(None, f"could not be followed to the cycle. It stops {how_it_stops(run)}")
    approach, count = _Convergence(system, run, cycle), len(run.y)
    if approach.is_on_it(tolerance):
        return Replay(True)
    if count < _SHORT:
        return None
    if order := _settled_order(run, tolerance):
        return _at_rest(approach, order, tolerance)
    if not (cycle.stable or approach.is_closing_in()):
        return Replay(False, seed=run.seed)
    return None


def _at_rest(approach: _Convergence, order: int, tolerance: float) -> Replay | None:
    """The verdict on a run that repeats itself, and is not yet on the cycle."""
    # Steps within the tolerance can add up to a gap this large, and so can the cycle's own error.
    if approach.widest[-1] <= tolerance**0.5:
        return None if approach.is_closing_in() else Replay(True if approach.cycle.stable else None)
    # Beside a bifurcation, a run creeps towards the cycle in steps that are smaller still.
    if approach.is_closing_in() and approach.widest[-1] < _CREEPING * approach.widest[0]:
        return None
    if underflows(approach.run.y):
        return Replay(None, "was not seen to lead to the cycle: a population underflows on the way")
    is_worth_a_warning = approach.cycle.stable or order == len(approach.states)
    fate = f"does not lead to the cycle, but settles elsewhere, on one of order {order}"
    return Replay(False, fate if is_worth_a_warning else "", approach.run.seed)


@on_host
def replay(posed: Problem, cycle: Cycle, most: int = defaults.IMPULSES) -> Replay:
    """Follow the start for up to `most` impulses."""
    if posed.system._section.free:
        return Replay(*reaches(posed, cycle))
    tolerance = max(_ON_IT, _TOLERANCES * posed.settings.rtol)
    run = None
    for run in _runs(posed, most):
        if verdict := _verdict(posed.system, run, cycle, tolerance):
            return verdict
    assert run is not None
    approach = _Convergence(posed.system, run, cycle)
    seen = "it has settled nowhere. `attractor` shows more"
    if approach.is_closing_in():
        seen = f"it is closing in, but is still {approach.distances[-1]:.0e} of its size away"
    return Replay(None, f"was not seen to lead to the cycle: after {most:,} impulses {seen}")


def with_outcome(cycle: Cycle, outcome: Replay, where: str | None = "") -> Cycle:
    """The cycle, with whether the start has `reached` it.

    If it has not, this warns, unless the start merely leaves an unstable cycle. `where` is a prefix
    for the warning, or None for no warning.
    """
    reached, fate, _ = outcome
    if where is not None and (fate or reached is None):
        doubt(f"{where}this start {fate or 'comes near the cycle, but was not seen to stay'}.")
    return dataclasses.replace(cycle, _reached=np.int32(-1 if reached is None else reached))
