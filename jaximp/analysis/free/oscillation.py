"""A limit cycle, as a fixed point of the map from one peak of a state to a later one."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array

from ...core import status
from ...core.jacobian import follow
from ...core.pointwise import linearised_field, motions
from ..cycles.cycle import distances
from ..problem import Problem
from ..sections.markers import after_one_turn, at_peaks, time_scale
from .orbit import ARRIVED, NEGLIGIBLE, FreeOrbit, fixed_point_near, gap_to, size_at
from .rest import ON_THE_FOCUS, equilibrium_from, is_focus

# The most peaks in one period, and the most states whose peaks are tried.
MOST_PEAKS = 64
_MOST_MARKERS = 4
# A peak recurs within this many typical sizes: for a guess, and after a long run.
_RECURS_ROUGHLY = 4e-2
_RECURS = 1e-6


def marker_weights(problem: Problem) -> Iterator[np.ndarray]:
    """For each state that may oscillate, in turn, the weights that pick it out."""
    system, y, args, _ = problem
    size, velocity = size_at(problem), motions(system, 0.0, y, args)
    # A state that is at its peak just now has no speed, but has an acceleration.
    change = linearised_field(system, y, args)[1] @ velocity * time_scale(problem, size)
    speeds = np.nan_to_num((abs(velocity) + abs(change)) / size)
    is_slow = speeds <= NEGLIGIBLE * speeds.max()
    if y.size > 1:
        yield from np.eye(y.size, dtype=y.dtype)[np.argsort(is_slow, stable=True)[:_MOST_MARKERS]]


def _recurrence(marked: Problem, most: int, within: float) -> tuple[Array, int] | None:
    """The last of up to `most` peaks, and the lag at which it best recurs: 0 if it does not even
    roughly. It is None if the peaks give out."""
    system, y, args, settings = marked
    # The start may be a peak itself, and an unstable oscillation is soon left.
    peaks, misses = [y], np.zeros(0)
    while len(peaks) <= most and not (misses <= within).any():
        if (orbit := follow(system, y, args, 1, settings)).code != status.OK:
            return None
        y = orbit.y[-1]
        earlier = np.array(peaks[::-1][:MOST_PEAKS])
        misses = distances(earlier, y, np.maximum(marked.size, abs(y)))
        peaks.append(y)
    lag = 1 + int(np.argmax(misses <= max(within, 2 * misses.min())))
    return y, lag if misses.min() <= _RECURS_ROUGHLY else 0


def _least_amplitude(rest: FreeOrbit) -> float:
    """How near an oscillation's peak may be to an equilibrium. It can pass very near a saddle."""
    return ON_THE_FOCUS if is_focus(rest) or rest.is_stable else ARRIVED


def _closed(marked: Problem, weights: np.ndarray, peaks: int) -> FreeOrbit | None:
    """The oscillation near the start with this many peaks, from its highest."""
    orbit = fixed_point_near(marked, peaks, marked.size)
    heights = orbit.y @ weights
    is_absent = abs(heights).max() < NEGLIGIBLE * marked.size @ weights
    repeats = distances(orbit.y[:-1], orbit.y[-1], size_at(marked)) < ARRIVED
    if orbit.code != status.OK or repeats.any() or (is_absent and marked.populations @ weights):
        return None
    system, y, args, settings = top = marked.starting_at(orbit.y[np.argmax(heights)])
    # Round a weakly damped focus, a tiny circle closes to within the tolerance.
    if (rest := equilibrium_from(top)) and gap_to(top, rest) < _least_amplitude(rest):
        return None
    turn = follow(after_one_turn(top, weights, orbit.times[-1]).system, y, args, 1, settings)
    # In the plane, the map between peaks keeps the relative accuracy of a tiny multiplier.
    jacobian = follow(system, y, args, peaks, settings).jacobian
    if turn.code != status.OK or not np.isfinite(jacobian).all():
        return None
    return FreeOrbit(turn._replace(slope=turn.slope._replace(matrix=jacobian)), weights)


def oscillation_from(problem: Problem, is_guess: bool = False) -> FreeOrbit | None:
    """The limit cycle on which the start lies, or nearly."""
    most, within = (9, _RECURS_ROUGHLY) if is_guess else (2 * MOST_PEAKS, _RECURS)
    tried = 0
    for weights in marker_weights(problem):
        marked = at_peaks(problem, weights)
        if (seen := _recurrence(marked, most, within)) is None:
            continue
        y, lag = seen
        # Near a flip, every other peak agrees long before the neighbours do.
        counts = (count for count in range(lag, 0, -1) if lag % count == 0)
        closed = (_closed(marked.starting_at(y), weights, count) for count in counts)
        found = next(filter(None, closed), None)
        # A search that fails is slow. Another state's peaks may help only if these did close.
        if found or is_guess or not lag or (tried := tried + 1) > 1:
            return found
    return None
