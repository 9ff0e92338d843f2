"""All cycles of a planar system: the successor function, sampled along the whole phase set.

Intervals that hold a change of sign or a dip are subdivided, all in one batch. A scalar root finder
would take them one at a time, and could not cope with points at which there is no return.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core import status
from ...core.compile.blocks import map_blocks
from ...core.compile.jit import compiled
from ...core.jacobian import follow
from ...core.legs import plain_leg
from ...core.linalg import perpendicular
from ...core.options import Settings
from ...core.scales import onto_guard
from ...core.system import System, allowed, jumped, level, thresholds
from ...errors import doubt
from ..phase_plane import impulse_curves
from ..phase_space import Box, make_box, stretch
from ..problem import Problem

# The points along each side of the grid in which the impulse sets are traced.
_GRID = 600
# Points flown together.
_WIDTH = 64
# An interval is split in this many, up to this many times: to 1e-10 of its first length.
_SPLIT = 8
_LEVELS = 11
# Bounds on the work where the function is noise, and every interval holds a root.
_MOST_POINTS = 200_000
_MOST_ROOTS = 2000
# A bracket across which the function is still larger than this is a discontinuity.
_CLOSED = 1e-3


class SuccessorSamples(NamedTuple):
    """Points `y` in order along one piece of a phase set, and their images under the map.

    `shift` is the image's displacement along the set, and is NaN where there is no return.
    """

    on_guard: np.ndarray
    y: np.ndarray
    image: np.ndarray
    shift: np.ndarray


@compiled
def _shifts(
    system: System,
    args: PyTree,
    index: int,
    order: int,
    size: Array,
    settings: Settings,
    points: Array,
) -> tuple[Array, ...]:
    impulse = thresholds(system)[index]
    zero = jnp.zeros((), points.dtype)

    def one(point: Array) -> tuple[Array, ...]:
        along = perpendicular(jax.grad(lambda y: level(impulse, zero, y, args))(point)) / size
        y = jumped(impulse, zero, point, args)
        counts = allowed(impulse, zero, point, args)
        orbit = follow(system, y, args, order, settings, counts, plain_leg)
        back = (orbit.code == status.OK) & orbit.fired[-1, index]
        # Measured on the impulse set, which a jump may fold or shrink to a point.
        shift = jnp.sum((orbit.y_before[-1] - point) / size * along) / jnp.linalg.norm(along)
        return point, y, jnp.where(back, orbit.y[-1], jnp.nan), jnp.where(back, shift, jnp.nan)

    return jax.vmap(one)(onto_guard(system, np.full(len(points), index), points, args, size))


def _dips(shift: np.ndarray) -> np.ndarray:
    """Points where the shift turns back so near zero that two roots may hide beside them."""
    before, here, after = np.abs(shift[:-2]), np.abs(shift[1:-1]), np.abs(shift[2:])
    dip = (here < before) & (here < after) & (2 * here < np.maximum(before, after))
    return np.pad(dip & (shift[:-2] * shift[2:] > 0), 1)


def _worth_splitting(shift: np.ndarray, noise: float) -> np.ndarray:
    """The intervals at sign changes, dips and the edges of the domain, where roots crowd."""
    dips = _dips(shift)
    above_noise = np.fmax(np.abs(shift[:-1]), np.abs(shift[1:])) > noise
    near_root = (shift[:-1] * shift[1:] <= 0) | dips[:-1] | dips[1:]
    at_edge = np.isnan(shift[:-1]) != np.isnan(shift[1:])
    return np.flatnonzero((near_root & above_noise) | at_edge)


def _sample(shifts: Callable[..., PyTree], points: np.ndarray, noise: float) -> SuccessorSamples:
    evaluate = lambda new: SuccessorSamples(
        *map_blocks(lambda block, _: shifts(block), _WIDTH, new.astype(points.dtype))
    )
    fractions = np.arange(1, _SPLIT)[None, :, None] / _SPLIT
    scan = evaluate(points)
    for _ in range(_LEVELS):
        where = _worth_splitting(scan.shift, noise)
        if not len(where):
            break
        if len(where) * _SPLIT >= _MOST_POINTS - len(scan.shift):
            doubt(f"the scan stopped at its limit of {_MOST_POINTS:,} points, and may miss cycles.")
            break
        start, end = scan.on_guard[where, None], scan.on_guard[where + 1, None]
        new = evaluate((start + fractions * (end - start)).reshape(-1, 2))
        places = np.repeat(where + 1, _SPLIT - 1)
        scan = SuccessorSamples(
            *(np.insert(old, places, more, axis=0) for old, more in zip(scan, new))
        )
    return scan


def _noise(settings: Settings) -> float:
    return 100 * settings.rtol


def scan_phase_set(problem: Problem, order: int, box: Box | None) -> list[SuccessorSamples]:
    """The successor function along every piece of every phase set."""
    system, y, args, settings = problem
    size = problem.size
    limits = make_box(system, y, args, box, size)
    axes: PyTree = stretch(np.linspace(0, 1, _GRID)[:, None], limits, size).T
    axes[:, [0, -1]] = limits
    scans = []
    for index, curves in enumerate(impulse_curves(system, args, axes)):
        shifts = functools.partial(_shifts, system, args, index, order, size, settings)
        for curve in curves:
            # Each further return can double the number of turns in the successor function.
            steps = np.linspace(0, len(curve) - 1, (len(curve) - 1) * min(2**order, 64) + 1)
            points = np.stack([np.interp(steps, np.arange(len(curve)), x) for x in curve.T], axis=1)
            scans.append(_sample(shifts, points.astype(y.dtype), _noise(settings)))
    return scans


def roots_of(scan: SuccessorSamples, settings: Settings) -> np.ndarray:
    """Seeds for cycles: the better end of each bracket that has closed on a root, and each dip or
    end of the scan at which the shift is zero to within noise."""
    size = np.abs(scan.shift)
    brackets = np.flatnonzero(scan.shift[:-1] * scan.shift[1:] <= 0)
    nearer = brackets + (size[brackets + 1] < size[brackets])
    turns = np.array([0, len(size) - 1, *np.flatnonzero(_dips(scan.shift))])
    places = np.union1d(nearer[size[nearer] < _CLOSED], turns[size[turns] <= _noise(settings)])
    if len(places) > _MOST_ROOTS:
        doubt(f"only the first {_MOST_ROOTS:,} roots of the scan were examined. Narrow the box.")
    return scan.y[places[:_MOST_ROOTS]]
