"""Second looks at a search for a cycle: how far to trust one that was found, and why none was."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from ...core import status
from ...core.arguments import as_real
from ...core.autonomy import is_autonomous
from ...core.compile.host import on_host
from ...core.impulses.cascade import doubt_skipped
from ...core.impulses.opening import opening
from ...core.jacobian import recounted
from ...core.options import Settings
from ...core.shared_flight import linearised_leg
from ...core.system import System, clocks, thresholds
from ...errors import doubt
from ..sections.forcing import forcing_repeats, in_step, least_order, repeat_lengths
from ..sections.section import long_run
from .cycle import Cycle, distance_to_cycle, distances
from .derivatives import rough_period_error

# A relative error in the period above this would show in the digits printed.
VISIBLE = 1e-7
# The start is followed for this many impulses, or until it is this near the cycle.
_IMPULSES = 64
_ARRIVED = 1e-2
# A state this near an earlier one, for its size, suggests a cycle; or has settled on one.
_RECURS = 1e-2
_SETTLED = 1e-8


class Run(NamedTuple):
    """The states after each jump from a start, and why there are no more.

    They lack any phase or count. `seed` is the last from which to look for a cycle.
    """

    y: np.ndarray
    seed: Array
    code: int
    arrived: bool = False


def doubt_digits(error: float) -> None:
    if error > VISIBLE:
        doubt(
            f"this close to a bifurcation, or at this tolerance, the period may be off by "
            f"{error:.0e} of itself. Check it with a lower rtol."
        )


@on_host
def check_cycle(system: System, cycle: Cycle, args: PyTree, settings: Settings) -> None:
    """Warn of what a cycle's numbers do not show."""
    base = long_run(system, cycle.y.shape[-1])
    doubt_skipped(base, cycle.times, cycle.y_before, cycle.y, args)
    if np.isnan(np.asarray(cycle.multipliers)).any():
        doubt(
            "two impulses fire at one instant, and their order matters. The map has no derivative "
            "there, so this cycle has no multipliers, and its stability is not known."
        )
        return
    error = rough_period_error(system, cycle, args, settings)
    # Whoever loosens the tolerance expects fewer digits.
    if error > 1e3 * settings.rtol:
        doubt_digits(error)


@on_host
def run_from(
    system: System, y: Array, args: PyTree, settings: Settings, goal: Cycle | None = None
) -> Run:
    """Follow a start for a while, or until it comes to the stable cycle `goal`."""
    t = as_real(0)
    y = seed = opening(system, y, args, t, dates=False).y
    n = y.size - system._section.phase
    plain = lambda y: recounted(system, y)[..., :n]
    states = np.empty((0, n))
    for _ in range(_IMPULSES):
        leg = linearised_leg(system, y, args, t, settings)[0]
        if leg.code != status.OK:
            return Run(states, seed, int(leg.code))
        y, t = leg.y, leg.time
        seed = y if in_step(system, args, leg.fired, t) else seed
        states = np.vstack([states, plain(y)])
        if goal is not None and goal.stable:
            size = np.abs(np.vstack([goal.y, goal.y_before, states[0]])).max(axis=0)
            if distance_to_cycle(plain(np.asarray(goal.y)), states[-1], size) < _ARRIVED:
                return Run(states, seed, int(status.OK), arrived=True)
    return Run(states, seed, int(status.OK))


def check_start(
    system: System, y: Array, cycle: Cycle, args: PyTree, settings: Settings, where: str = ""
) -> None:
    """Warn if the start is seen to go anywhere but to the cycle. `where` begins the warning."""
    run = run_from(system, y, args, settings, cycle)
    if not run.arrived and (fate := _other_fate(system, run, cycle)):
        doubt(f"{where}this start {fate}.")


def _other_fate(system: System, run: Run, cycle: Cycle) -> str:
    if run.code != status.OK:
        return f"does not lead to the cycle. It dies out {how_it_stops(run)}"
    states = np.asarray(recounted(system, cycle.y))[..., : run.y.shape[-1]]
    size = np.abs(np.vstack([cycle.y, cycle.y_before, run.y[0]])).max(axis=0)
    misses = np.asarray(distance_to_cycle(states, run.y, size))
    order = apparent_order(run, _SETTLED)
    if not cycle.stable:
        # That it leaves an unstable cycle is no news, but a rival of the same order is.
        is_rival = order == len(states) and misses[-1] > _ARRIVED
        return "settles elsewhere, which `attractor` shows" if is_rival else ""
    if order:
        return f"does not lead to the cycle, but to another, of order {order}"
    early, late = (half.max() for half in np.split(misses, 2))
    if late < early:
        return ""
    return (
        f"was not seen to lead to the cycle: after {len(misses)} impulses it is no nearer. "
        "`attractor` shows where it ends up"
    )


def how_it_stops(run: Run) -> str:
    count = len(run.y)
    when = f"after {count} impulse{'s' * (count != 1)}" if count else "before any impulse"
    return f"{when} ({status.NAMES[run.code]})"


def apparent_order(run: Run, within: float = _RECURS) -> int | None:
    """The order of the cycle that a run seems to end on."""
    if run.code != status.OK:
        return None
    late = run.y[len(run.y) // 2 :]
    recurs = distances(late[-2::-1], late[-1], np.abs(late).max(axis=0)) < within
    return 1 + int(np.argmax(recurs)) if recurs.any() else None


@on_host
def out_of_step(system: System, y: Array, args: PyTree, order: int) -> str:
    """Why the clocks and the forcing allow no cycle of this order; empty if they may."""
    if (least := least_order(system, args)) is None:
        return (
            "The clocks and the forcing are out of step: they have no common period of modest "
            "length. Make their intervals simple multiples of each other, or use simulate."
        )
    only_clocks = all(clock.only_if is None for clock in clocks(system)) and not thresholds(system)
    if order < least or (only_clocks and order % least):
        return (
            f"The clocks are back in step only after {least} impulses, and the order counts every "
            f"one: add --order {least} (in Python, order={least})."
        )
    if len(system.impulses) != 1 or not clocks(system) or is_autonomous(system, y, args):
        return ""
    if forcing_repeats(system, y, args, order * repeat_lengths(system, args)[:1])[0]:
        return ""
    return (
        "The impulses are out of step with the forcing in t. Choose an interval or an order "
        "after which that repeats, or use simulate."
    )
