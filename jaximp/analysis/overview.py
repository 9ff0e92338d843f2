"""A quick look at a model, for a page that is redrawn as a slider moves: where its start ends up,
its cycle, and the curves of its phase plane."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..core.arguments import prepare
from ..core.options import Options
from ..core.status import is_ok
from ..core.system import System
from ..ranges import Range, range_of
from .attractors.classify import Attractor
from .attractors.find import find_attractor
from .cycles.cycle import Cycle, in_family, is_equilibrium
from .cycles.find import find_cycle
from .cycles.search import search_cycle
from .equilibria.find import Equilibrium, find_equilibria
from .phase_plane import ImpulseSet, field_on, impulse_sets, zero_curves
from .problem import examine

# Few enough for chaos to take a tenth of a second. A slower transient is called unresolved.
IMPULSES = 400
_GRID = 120
# A slider with no upper end in the model reaches this many of the parameter's units above it.
_REACH = 4


class LongRun(NamedTuple):
    """The `fate` of the start, and a `cycle` if one is found, which `is_reached` or not."""

    fate: Attractor
    cycle: Cycle | None
    is_reached: bool


class Portrait(NamedTuple):
    """`nullclines` has the polylines of each state."""

    nullclines: list[list[np.ndarray]]
    sets: list[ImpulseSet]
    equilibria: list[Equilibrium]


def long_run(
    system: System, y: ArrayLike, args: PyTree, seed: ArrayLike, options: Options
) -> LongRun:
    """If `y` is not seen to end on a cycle, one is sought from the other start `seed`."""
    fate = find_attractor(system, y, args, impulses=IMPULSES, throw=False, **options)
    if not (is_ok(fate.status) and fate.kind == "cycle"):
        cycle = find_cycle(system, seed, args, throw=False, **options)
        is_other = _oscillates(cycle) and not (_is_rest(cycle, fate) or in_family(cycle))
        return LongRun(fate, cycle if is_other else None, False)
    order = int(fate.order)
    is_that = lambda cycle: _oscillates(cycle) and _is_like(cycle, fate)
    cycle = find_cycle(system, np.asarray(fate.y)[-1], args, order, throw=False, **options)
    if not is_that(cycle):
        # With several clocks, the last state of the run need not be at the cycle's first impulse.
        cycle = search_cycle(system, y, args, order, throw=False, **options)
    return LongRun(fate, cycle, True) if is_that(cycle) else LongRun(fate, None, False)


def _oscillates(cycle: Cycle) -> bool:
    return is_ok(cycle.status) and not is_equilibrium(cycle)


def _is_rest(cycle: Cycle, fate: Attractor) -> bool:
    """Whether it is the state at which the start comes to rest. Under a clock that is a cycle."""
    states = np.vstack([cycle.y, cycle.y_before])
    return fate.kind == "equilibrium" and np.allclose(states, np.asarray(fate.y)[-1], atol=0)


def _is_like(cycle: Cycle, fate: Attractor) -> bool:
    """Whether they have one period, and pass through one state."""
    states, last = np.asarray(cycle.y), np.asarray(fate.y)[-len(cycle.y) :]
    size = abs(np.vstack([states, cycle.y_before, last])).max(axis=0)
    # A counter differs, since it goes on growing in the run.
    is_steady = np.ptp(np.asarray(fate.y)[-1 :: -len(states)][:2], axis=0) <= 1e-2 * size
    is_near = abs(last - states[0]) <= 1e-2 * size + 1e-9 * size.max()
    is_peaks = not cycle.order
    passes = is_peaks or (is_near | ~is_steady).all(axis=1).any()
    return bool(passes and np.isclose(float(cycle.period), float(fate.period), rtol=1e-4, atol=0))


def portrait_in(
    system: System, y: ArrayLike, args: PyTree, view: np.ndarray, options: Options
) -> Portrait:
    """For a planar, autonomous system."""
    system, y, args, _ = prepare(system, y, args, options)
    axes = [np.linspace(low, high, _GRID) for low, high in view]
    nullclines = [zero_curves(axes, x) for x in np.moveaxis(field_on(system, args, axes), -1, 0)]
    sets = impulse_sets(system, args, view, _GRID)
    return Portrait(nullclines, sets, find_equilibria(system, y, args))


def slider_ranges(system: System, y: ArrayLike, args: dict[str, float]) -> dict[str, Range]:
    """Each parameter's range, with a finite end where that has none. Such an end keeps the sign."""
    problem, found = examine(system, y, args, {}), {}
    for name, value in args.items():
        low, high = range_of(system.ranges, name, value)
        if np.isinf([low, high]).any():
            reach = _REACH * (abs(value) or float(problem.unit(name)))
            below, above = (float(f"{value + way * reach:.2g}") for way in (-1, 1))
            low = low if np.isfinite(low) else 0.0 if value > 0 else below
            high = high if np.isfinite(high) else 0.0 if value < 0 else above
        found[name] = low, high
    return found
