"""Every cycle of one order: by scanning the phase set, or from many seeds."""

from typing import Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ... import defaults
from ...core.arguments import check_order, prepare, prepare_model
from ...core.jacobian import with_counters_reset
from ...core.legs import is_planar
from ...core.options import Options, Settings
from ...core.scales import typical_size
from ...core.status import is_ok
from ...core.system import System
from ..phase_space import Box, phase_points
from ..sections.section import on_section
from .cycle import Cycle, distance_to_cycle, in_family
from .find import FROM_GUESS, solve_cycle
from .many import cycles_from
from .scan import roots_of, scan_phase_set

# Off the plane.
_SEEDS = 256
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
    change and polishes each. Otherwise it runs Newton's method from 256 seeds, and may miss some.
    It does not work under `jit`.

    Args:
        system: the flow and its impulses.
        y: a typical state.
        args: the parameters.
        order: the number of impulses in one period.
        box: where to look, as in `find_equilibria`.
        options: the solver's keywords; see `Options`.

    Returns:
        The cycles found, sorted by position; of a continuous family, one.

    Raises:
        TypeError, ValueError: as `find_cycle` does.
    """
    check_order(order)
    system, y, args, settings = prepare(system, y, args, options)
    size = np.asarray(typical_size(system, y, args))
    system, y = on_section(system, y, args)
    if has_phase_line(system, y):
        scans = scan_phase_set(system, y, args, int(order), box, settings)
        seeds = [seed for scan in scans for seed in roots_of(scan, settings)]
    else:
        seeds = [y, *np.asarray(phase_points(system, y, args, _SEEDS, box))]
    cycles = _different_cycles(system, np.asarray(seeds), args, int(order), settings)
    return sorted(cycles, key=lambda c: tuple(np.round(np.asarray(c.y).min(axis=0) / size, 8)))


def has_phase_line(system: System, y: Array) -> bool:
    """Whether a posed system's cycles all lie on curves that can be scanned."""
    section = system._section
    return is_planar(system, y) and not (section.phase or section.counters or section.modes)


def is_scanned(system: System, y: ArrayLike, args: PyTree) -> bool:
    """Whether `find_all_cycles` scans this system, and does not merely search from seeds."""
    return has_phase_line(*on_section(*prepare_model(system, y, args)))


def _solve_each(
    system: System, seeds: PyTree, args: PyTree, order: int, settings: Settings
) -> list[Cycle]:
    if len(seeds) > _MOST_ON_HOST:
        return cycles_from(system, seeds, args, order, settings, FROM_GUESS)
    return [solve_cycle(system, seed, args, order, settings, FROM_GUESS) for seed in seeds]


def _different_cycles(
    system: System, seeds: np.ndarray, args: PyTree, order: int, settings: Settings
) -> list[Cycle]:
    size = np.max(np.abs(seeds), axis=0, initial=0, where=np.isfinite(seeds))
    close = max(1e-8, 100 * settings.rtol)

    def repeats(cycle: Cycle, other: Cycle) -> bool:
        y = cycle.y[0]
        scale = np.abs(y) + 1e-2 * size[: len(y)]
        same = (
            distance_to_cycle(
                with_counters_reset(system, other.y), with_counters_reset(system, y), scale
            )
            <= close
        )
        return bool(same or (in_family(cycle) and in_family(other)))

    cycles: list[Cycle] = []
    for cycle in _solve_each(system, seeds, args, order, settings):
        if is_ok(cycle.status) and not any(repeats(cycle, other) for other in cycles):
            cycles.append(cycle)
    return cycles
