"""Cycles and the planar return map as points to draw."""

from typing import Unpack

import numpy as np
from jaxtyping import ArrayLike, PyTree

from ...core import status
from ...core.arguments import as_real, prepare
from ...core.impulses.initial_events import initial_events
from ...core.jacobian import follow, with_counters_reset
from ...core.options import Options
from ...core.paths.simulate import Path, simulate
from ...core.records.driven import without_records
from ...core.system import System
from ..problem import examine
from ..saddles.saddle import require_planar
from ..sections.frames import frame_of
from ..sections.section import long_run
from .cycle import Cycle, examine_cycle, first_state, turn_of
from .scan import scan_phase_set

_SAMPLES_IN_A_TURN = 2000


def cycle_path(
    system: System, cycle: Cycle, args: PyTree = None, turns: int = 1, **options: Unpack[Options]
) -> Path:
    """The path round a cycle, from its first state and through its last jump.

    Args:
        system: the flow and its impulses.
        cycle: one of its cycles.
        args: the parameters at which the cycle was found.
        turns: how many times to go round.
        options: the solver's keywords; see `Options`.

    Returns:
        The path. If it leaves an unstable cycle and fails, it stops there, with a `status`.

    Raises:
        TypeError, ValueError: if an argument is malformed, or `cycle` is a failed result.
    """
    posed, _, args, _ = examine_cycle(system, cycle, args, options)
    y, t0 = with_counters_reset(posed, first_state(cycle)), float(np.asarray(cycle.times)[0])
    system = long_run(posed, y.size) if frame_of(posed) else without_records(system)
    until = t0 + turn_of(cycle) * (turns + 1e-6)
    samples = _SAMPLES_IN_A_TURN * turns
    return simulate(system, y, args, until, t0=t0, samples=samples, throw=False, **options)


def map_graph(
    system: System, y: ArrayLike, args: PyTree, order: int, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """States along the phase sets, and their images. Rows of NaN separate the pieces."""
    problem = examine(system, y, args, options)
    require_planar(problem, "A graph of the return map", smooth=False)
    scans = scan_phase_set(problem, order, None)
    gap = np.full((1, 2), np.nan)
    join = lambda pieces: np.vstack([gap, *(rows for piece in pieces for rows in (piece, gap))])
    return join(scan.y for scan in scans), join(scan.image for scan in scans)


def iterates(
    system: System, y: ArrayLike, args: PyTree, order: int, count: int, options: Options
) -> np.ndarray:
    """The first `count` images of `y` under `order` returns; NaN once one fails."""
    system, y, args, settings = prepare(system, y, args, options)
    visited = np.full((count, y.size), np.nan)
    y = initial_events(system, y, args, as_real(0)).y
    for i in range(count):
        orbit = follow(system, y, args, order, settings)
        if orbit.code != status.OK:
            break
        y = visited[i] = orbit.y[-1]
    return visited
