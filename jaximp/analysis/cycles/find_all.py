"""Every cycle of one order: by scanning the phase set, or from many seeds."""

import itertools
from typing import Any, Unpack

import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from ... import defaults
from ...core.jacobian import with_counters_reset
from ...core.legs import is_planar
from ...core.options import Options
from ...core.status import is_ok
from ...core.system import System
from ..equilibria.find import equilibria_in
from ..phase_space import Box, phase_points
from ..problem import Problem, examine
from ..sections.section import check_impulses, on_section
from .cycle import Cycle, distance_to_cycle, in_family
from .find import solve_cycle
from .many import cycles_from
from .orbits import FROM_GUESS
from .scan import roots_of, scan_phase_set

# The number of seeds for a system that cannot be scanned.
_SEEDS = 256
# With no impulse, these look only for the oscillations.
_FREE_SEEDS = 32
_BETWEEN = 24
_MOST_PAIRS = 6
# More searches than this are worth compiling.
_MOST_ON_HOST = 16


def find_all_cycles(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree = None,
    order: int = defaults.ORDER,
    *,
    box: Box | None = None,
    **options: Unpack[Options],
) -> list[Cycle]:
    """The cycles of this order that meet an impulse set within `box`, stable or not.

    For a planar system it scans the successor function along the phase set, brackets every sign
    change and polishes each. Otherwise it runs Newton's method from `y` and from 256 seeds in
    `box`, and may miss some cycles or find others outside `box`. It does not work under `jit`.

    Args:
        system: the flow and its impulses.
        y: a typical state.
        args: the parameters.
        order: the number of impulses in one period.
        box: where to look, as in `find_equilibria`.
        options: the solver's keywords; see `Options`.

    Returns:
        The cycles found, sorted by position. Of all those in continuous families, only one is kept.

    Raises:
        TypeError, ValueError: as `find_cycle` does.
    """
    problem = examine(system, y, args, options)
    check_impulses(system, order)
    size, posed = problem.size, on_section(problem, order=order)
    if posed.system._section.free:
        seeds = _free_seeds(posed, box)
    elif _has_phase_line(posed):
        scans = scan_phase_set(posed, int(order), box)
        seeds = [seed for scan in scans for seed in roots_of(scan, posed.settings)]
    else:
        seeds = [posed.y, *np.asarray(phase_points(posed, _SEEDS, box))]
    position = lambda cycle: tuple(np.round(np.asarray(cycle.y).min(axis=0) / size, 8))
    return sorted(_different_cycles(posed, np.asarray(seeds), int(order)), key=position)


def _free_seeds(posed: Problem, box: Box | None) -> list[Any]:
    """The regimes that some starts lead to, and points between those that are stable. An unstable
    oscillation divides their basins."""
    starts = [*equilibria_in(posed, box), posed.y, *phase_points(posed, _FREE_SEEDS, box)]
    found = _different_cycles(posed, np.asarray(starts), 0)
    stable = [np.asarray(cycle.y[0]) for cycle in found if cycle.stable]
    pairs = itertools.islice(itertools.combinations(stable, 2), _MOST_PAIRS)
    between = [y for pair in pairs for y in np.linspace(*pair, _BETWEEN + 2)[1:-1]]
    return [*(cycle.y[0] for cycle in found), *between] or [posed.y]


def _has_phase_line(posed: Problem) -> bool:
    """Whether the cycles all lie on curves that can be scanned."""
    section = posed.system._section
    is_plain = not (section.phase or section.counters or section.modes or section.free)
    return is_plain and is_planar(posed.system, posed.y)


def is_scanned(system: System, y: ArrayLike, args: PyTree, order: int, options: Options) -> bool:
    """Whether `find_all_cycles` scans this system, and does not merely search from seeds."""
    return _has_phase_line(on_section(examine(system, y, args, options), order=order))


def _solve_each(posed: Problem, seeds: PyTree, order: int) -> list[Cycle]:
    if len(seeds) > _MOST_ON_HOST:
        return cycles_from(posed, seeds, order, FROM_GUESS)
    return [solve_cycle(posed.starting_at(seed), order, FROM_GUESS) for seed in seeds]


def _different_cycles(posed: Problem, seeds: np.ndarray, order: int) -> list[Cycle]:
    size = np.max(np.abs(seeds), axis=0, initial=0, where=np.isfinite(seeds))
    if posed.system._section.free:
        # At a peak or at rest, a state that is otherwise large may well be zero.
        size = 100 * np.maximum(size, posed.size)
    close = max(1e-8, 100 * posed.settings.rtol)

    def repeats(cycle: Cycle, other: Cycle) -> bool:
        scale = np.abs(cycle.y[0]) + 1e-2 * size[: cycle.y.shape[1]]
        states, y = (with_counters_reset(posed.system, each) for each in (other.y, cycle.y[0]))
        same = distance_to_cycle(states, y, scale) <= close
        return bool(same or (in_family(cycle) and in_family(other)))

    cycles: list[Cycle] = []
    for cycle in _solve_each(posed, seeds, order):
        if is_ok(cycle.status) and not any(repeats(cycle, other) for other in cycles):
            cycles.append(cycle)
    return cycles
