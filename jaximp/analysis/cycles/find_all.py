"""Cycles without a good start: from many seeds, or by scanning the whole phase set."""

from typing import Any, NamedTuple, Unpack

import contourpy
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...core import status
from ...core.compile.jit import compiled
from ...core.jacobian import follow, is_planar, plain_leg
from ...core.linalg import perpendicular
from ...core.options import Options, Settings, check_order, prepare
from ...core.status import status_name
from ...core.system import System, allowed, jumped, level, thresholds
from ..phase_space import make_box, onto_guard, phase_points, stretch, typical_size
from .find import Cycle, Effort, check_periodic, solve_cycle
from .shooting import neutral

# From a model's start the dynamics lead the way; from a guess, Newton's method does.
FROM_START = Effort(np.False_, np.float32(1e-8))
FROM_GUESS = Effort(np.True_, np.float32(1e-8))

_WIDTH = 256
_SPLIT = 8
_LEVELS = 11
_MOST_POINTS = 200_000


class Scan(NamedTuple):
    """Points `y` in order along one piece of a phase set, and their images under the map.

    `shift` is the image's displacement along the set, and is NaN where there is no return.
    """

    on_guard: np.ndarray
    y: np.ndarray
    image: np.ndarray
    shift: np.ndarray


def search_cycle(system: System, y: Array, args: PyTree, order: int, settings: Settings) -> Cycle:
    """The cycle that `y` leads to, or failing that one from elsewhere on the phase set."""
    first = solve_cycle(system, y, args, order, settings, FROM_START)
    if status_name(first.status) == "ok":
        return first
    others = _polish(system, phase_points(system, y, args, 32), args, order, settings, FROM_START)
    # Another seed has another value of any conserved quantity, and so is another problem.
    others = [cycle for cycle in others if not np.any(neutral(cycle.multipliers))]
    return next((cycle for cycle in others if cycle.stable), others[0] if others else first)


def _polish(
    system: System, seeds: Any, args: PyTree, order: int, settings: Settings, effort: Effort
) -> list[Cycle]:
    """The different cycles that the seeds lead to; of a continuous family, the first."""
    cycles: list[Cycle] = []
    close, seeds = max(1e-8, 100 * settings.rtol), np.asarray(seeds)
    size = np.max(np.abs(seeds), axis=0, initial=0, where=np.isfinite(seeds))
    for seed in seeds:
        cycle = jax.device_get(
            solve_cycle(system, jnp.asarray(seed), args, order, settings, effort)
        )
        same = lambda other, y=cycle.y[0]: np.any(
            np.all(np.abs(other.y - y) <= close * (np.abs(y) + 1e-2 * size), axis=1)
        )
        family = all(
            any(np.any(neutral(c.multipliers)) for c in some) for some in ([cycle], cycles)
        )
        if status_name(cycle.status) == "ok" and not family and not any(map(same, cycles)):
            cycles.append(cycle)
    return cycles


def impulse_curves(system: System, args: PyTree, index: int, axes: Any) -> list[np.ndarray]:
    """The pieces of one impulse set within a grid, as polylines."""
    grid = np.stack(np.meshgrid(*axes), axis=-1)
    values = np.ma.masked_invalid(np.asarray(_levels(system, args, index, grid)))
    return list(contourpy.contour_generator(*axes, values, line_type="Separate").lines(0.0))  # pyright: ignore


@compiled
def _levels(system: System, args: PyTree, index: int, grid: Any) -> Array:
    return jax.vmap(jax.vmap(lambda y: level(thresholds(system)[index], 0.0, y, args)))(grid)


@compiled
def _shifts(
    system: System,
    args: PyTree,
    index: int,
    order: int,
    size: Array,
    points: Array,
    settings: Settings,
) -> Any:
    impulse, zero = thresholds(system)[index], jnp.zeros((), points.dtype)

    def one(point: Array) -> Any:
        point = onto_guard(impulse, point, args, size)
        along = perpendicular(jax.grad(lambda y: level(impulse, zero, y, args))(point))
        y = jumped(impulse, zero, point, args)
        orbit = follow(
            system, y, args, order, settings, allowed(impulse, zero, point, args), plain_leg
        )
        back = (orbit.code == status.OK) & orbit.fired[-1, index]
        # Measured on the impulse set, which a jump may fold or shrink to a point.
        shift = jnp.sum((orbit.y_before[-1] - point) * along / size**2) / jnp.linalg.norm(
            along / size
        )
        return point, y, jnp.where(back, orbit.y[-1], jnp.nan), jnp.where(back, shift, jnp.nan)

    return jax.vmap(one)(points)


def _evaluate(shifts: Any, points: np.ndarray) -> Scan:
    padded = np.resize(points, (-(-len(points) // _WIDTH) * _WIDTH, 2))
    blocks = [shifts(block) for block in padded.reshape(-1, _WIDTH, 2)]
    return Scan(*(np.concatenate(column)[: len(points)] for column in zip(*blocks)))


def _dips(shift: np.ndarray) -> np.ndarray:
    """Points where the shift turns back so near zero that two roots may hide beside them."""
    before, here, after = np.abs(shift[:-2]), np.abs(shift[1:-1]), np.abs(shift[2:])
    dip = (here < before) & (here < after) & (2 * here < np.maximum(before, after))
    return np.pad(dip & (shift[:-2] * shift[2:] > 0), 1)


def _refine(shifts: Any, scan: Scan, noise: float) -> Scan:
    """Subdivide around sign changes, dips and the edges of the domain, where roots crowd."""
    for _ in range(_LEVELS):
        shift, dips = scan.shift, _dips(scan.shift)
        telling = np.fmax(np.abs(shift[:-1]), np.abs(shift[1:])) > noise
        split = (shift[:-1] * shift[1:] <= 0) | dips[:-1] | dips[1:]
        where = np.flatnonzero((split & telling) | (np.isnan(shift[:-1]) != np.isnan(shift[1:])))
        if not 0 < len(where) * _SPLIT < _MOST_POINTS - len(shift):
            break
        fractions = np.arange(1, _SPLIT)[None, :, None] / _SPLIT
        start, end = scan.on_guard[where, None], scan.on_guard[where + 1, None]
        new = _evaluate(
            shifts, (start + fractions * (end - start)).reshape(-1, 2).astype(start.dtype)
        )
        places = np.repeat(where + 1, _SPLIT - 1)
        scan = Scan(*(np.insert(old, places, more, axis=0) for old, more in zip(scan, new)))
    return scan


def scan_phase_set(
    system: System, y: Array, args: PyTree, order: int, box: Any, settings: Settings
) -> list[Scan]:
    """The successor function along every piece of every phase set of a planar system."""
    size, limits = typical_size(system, y, args), np.asarray(make_box(system, y, args, box))
    axes = stretch(np.linspace(0, 1, 600)[:, None], limits, np.asarray(size), np).T
    axes[:, 0], axes[:, -1] = limits.T
    scans = []
    for index in range(len(system.impulses)):
        shifts = lambda points, index=index: _shifts(
            system, args, index, order, size, points, settings
        )
        for curve in impulse_curves(system, args, index, axes):
            # Each further return can double the number of turns in the successor function.
            steps = np.linspace(0, len(curve) - 1, (len(curve) - 1) * min(2**order, 64) + 1)
            points = np.stack([np.interp(steps, np.arange(len(curve)), x) for x in curve.T], axis=1)
            scans.append(
                _refine(shifts, _evaluate(shifts, points.astype(y.dtype)), 100 * settings.rtol)
            )
    return scans


def _roots(scan: Scan, noise: float) -> np.ndarray:
    """The nearer end of each bracket that has closed on zero. A discontinuity never does."""
    size = np.abs(scan.shift)
    brackets = np.flatnonzero(scan.shift[:-1] * scan.shift[1:] <= 0)
    nearer = brackets + (size[brackets + 1] < size[brackets])
    touching = [
        i for i in (0, len(size) - 1, *np.flatnonzero(_dips(scan.shift))) if size[i] <= noise
    ]
    places = np.union1d(nearer[size[nearer] < 1e-3], np.array(touching, int))
    return scan.y[places[:2000]]


def all_cycles(
    system: System, y: Array, args: PyTree, order: int, box: Any, settings: Settings
) -> tuple[list[Cycle], list[Scan]]:
    check_periodic(system, y, args)
    if is_planar(system, y):
        scans = scan_phase_set(system, y, args, order, box, settings)
        seeds = [seed for scan in scans for seed in _roots(scan, 100 * settings.rtol)]
    else:
        scans, seeds = [], [y, *np.asarray(phase_points(system, y, args, 256, box))]
    cycles = _polish(system, seeds, args, order, settings, FROM_GUESS)
    return sorted(cycles, key=lambda cycle: tuple(np.round(cycle.y.min(axis=0), 9))), scans


def find_all_cycles(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree = None,
    order: int = 1,
    *,
    box: Any = None,
    **options: Unpack[Options],
) -> list[Cycle]:
    """The cycles of this order that meet an impulse set within `box`, stable or not.

    For a planar system it scans the successor function along the phase set, brackets every sign
    change and polishes each. Otherwise it runs Newton's method from 256 seeds, and may miss some.
    `y` is a typical state, and `box` is as in `find_equilibria`. It does not run under `jit`.
    """
    check_order(order)
    system, y, args, settings = prepare(system, y, args, options)
    return all_cycles(system, y, args, int(order), box, settings)[0]
