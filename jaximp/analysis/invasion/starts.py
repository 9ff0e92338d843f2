"""Whether populations die out from starts at which they are common, by plain simulation.

A negative growth rate shows only that they die out once they are rare.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...core import status
from ...core.arguments import as_real
from ...core.compile.jit import compiled
from ...core.impulses.initial_events import initial_events
from ...core.integrate.flight import after
from ...core.poincare import advance
from ...parallel.progress import track
from ...ranges import range_of
from ..phase_space import Box, latin_hypercube, overlaid
from ..problem import Problem
from .structure import section_states

# By default the starts reach this many times each state's size.
_REACH = 3
# A population is rare below this fraction of its size, and unbounded above the second.
_RARE = 1e-9
_UNBOUNDED = 1e9
# A path is followed in stretches of this many of the slowest time constants, but at most this many
# turns of the resident; and for at most this many stretches.
_TIME_CONSTANTS = 15
_MOST_TURNS = 2000
_STRETCHES = 8
# A population is on its way out if its peak falls by this factor from each stretch to the next.
_FALLING = 0.9
# A state beyond the box has no bound in sight if its peak rises by this factor.
_GROWING = 1.4
_MOST_LEGS = 100_000
# Each stretch is looked at this many times.
_LOOKS = 16


class Starts(NamedTuple):
    """Of the starts `tried` in the `box`, how many `died_out`, and how many were `unresolved`:
    their path failed, or was still on its way down."""

    tried: int
    died_out: int
    unresolved: int
    box: np.ndarray


class _Place(NamedTuple):
    t: Array
    y: Array
    code: Array
    legs: Array


@compiled
def _follow_until(problem: Problem, t0: Array, until: Array) -> _Place:
    system, y, args, settings = problem
    settings = dataclasses.replace(settings, adjoint=None)

    def step(old: _Place) -> _Place:
        leg = advance(system, old.y, args, old.t, settings, extra=[after(until - old.t)])
        # A flight that has used up its steps can go on from where it is.
        goes_on = ((leg.code == status.OK) & ~leg.fired[-1]) | (
            (leg.code == status.STEP_LIMIT) & (old.legs < 4)
        )
        code = jnp.where(goes_on, status.RUNNING, leg.code)
        code = jnp.where(old.legs < _MOST_LEGS, code, status.STEP_LIMIT)
        return _Place(leg.time, leg.y, code, old.legs + 1)

    start = _Place(t0, y, jnp.asarray(status.RUNNING), jnp.int32(0))
    return jax.lax.while_loop(lambda place: place.code == status.RUNNING, step, start)


def box_of(
    problem: Problem, size: np.ndarray, box: Box | None, names: tuple[str, ...]
) -> np.ndarray:
    """Rows of (low, high): from zero to a few times each size, and inside any range of that
    state."""
    ends = np.sort([0 * size, _REACH * np.where(problem.y < 0, -size, size)], axis=0).T
    ranges = np.array([range_of(problem.system.ranges, name) for name in names])
    return np.asarray(overlaid(np.clip(ends, ranges[:, :1], ranges[:, 1:]), box))


def spread_over(problem: Problem, box: np.ndarray, count: int) -> np.ndarray:
    """Starts across the box. Counters and modes keep those of the problem."""
    points = box[:, 0] + (box[:, 1] - box[:, 0]) * latin_hypercube(count, len(box))
    counters, modes = section_states(problem)
    return np.where(np.isin(np.arange(len(box)), counters + modes), problem.y, points)


def stretch_for(rates: list[float], turn: float) -> float:
    """A time in which processes at these rates all run their course. Its looks are out of step with
    the `turn`, so that they fall at all phases."""
    slowest = min((abs(rate) for rate in rates if 0 < abs(rate) < np.inf), default=np.inf)
    return float(np.clip(_TIME_CONSTANTS / slowest, _LOOKS * turn, _MOST_TURNS * turn)) * np.sqrt(
        1.1
    )


class Run:
    """A path from a start, followed a stretch at a time."""

    def __init__(self, problem: Problem, start: np.ndarray, stretch: float):
        system, _, args, _ = self.problem = problem
        self.t, self.stretch, self.code = as_real(0), stretch, status.OK
        self.y = initial_events(system, as_real(start), args, self.t).y

    def peaks(self) -> np.ndarray | None:
        """The greatest size of each state that is seen in the next stretch; None if the path
        fails."""
        peaks = np.zeros(len(self.y))
        for _ in range(_LOOKS):
            until = as_real(self.t + self.stretch / _LOOKS)
            self.t, self.y, self.code, _ = _follow_until(
                self.problem.starting_at(self.y), self.t, until
            )
            if self.code != status.OK:
                return None
            peaks = np.maximum(peaks, abs(self.y))
        return peaks


def _dies_out(
    run: Run, absent: np.ndarray, size: np.ndarray, keeps_out: Callable[[np.ndarray], bool | None]
) -> bool | None:
    """None if that is not settled. A population may fall to almost nothing and come back, so it has
    died out only if the residents that are left keep it out."""
    last = np.inf
    for _ in range(_STRETCHES):
        if (peaks := run.peaks()) is None:
            return None
        peak = (peaks / size)[absent].max()
        if peak < _RARE:
            return keeps_out(np.asarray(run.y))
        if peak > _FALLING * last:
            return False
        last = peak
    return None


def count_extinctions(
    problem: Problem,
    absent: np.ndarray,
    box: np.ndarray,
    count: int,
    stretch: float,
    keeps_out: Callable[[np.ndarray], bool | None],
) -> Starts:
    """`keeps_out(y)` says whether the residents' regime from `y` resists invasion."""
    size = abs(box).max(axis=1)
    starts = track(list(spread_over(problem, box, count)), "Starts")
    fates = [_dies_out(Run(problem, y, stretch), absent, size, keeps_out) for y in starts]
    return Starts(count, fates.count(True), fates.count(None), box)


def stays_bounded(problem: Problem, box: np.ndarray, count: int, stretch: float) -> bool:
    """Whether the paths from this many starts could all be followed, and stopped growing."""
    size = abs(box).max(axis=1)
    counters = np.isin(np.arange(len(box)), section_states(problem)[0])
    for y in spread_over(problem, box, count):
        run = Run(problem, y, stretch)
        *_, earlier, later = (run.peaks() for _ in range(3))
        if earlier is None or later is None:
            return False
        if ((later > np.maximum(_GROWING * earlier, size)) | (later > _UNBOUNDED * size))[
            ~counters
        ].any():
            return False
    return True
