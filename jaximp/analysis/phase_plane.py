"""The field of a planar system on a grid, and its nullclines, impulse sets and switches."""

from typing import NamedTuple

import contourpy
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core.linalg import length
from ..core.pointwise import at_points, guards, jumps, velocities
from ..core.switching.motion import field_surfaces, switch_count
from ..core.system import Impulse, System, thresholds

# The values of each state along a grid.
Axes = list[np.ndarray] | np.ndarray

# The most lines drawn for one switch that jumps at every whole number, as `floor` does.
_MOST_STEPS = 50
# The number of Newton steps that project a point onto a switch.
_PROJECTIONS = 2
# How far to either side of a switch the field is compared, in widths of the grid.
_BESIDE = 1e-8


class ImpulseSet(NamedTuple):
    """One piece of an impulse set, and its image under the jump. NaN where `only_if` fails."""

    before: np.ndarray
    after: np.ndarray


def grid_points(axes: Axes) -> PyTree:
    return np.stack(np.meshgrid(*axes), axis=-1)


def zero_curves(axes: Axes, values: np.ndarray) -> list[PyTree]:
    """Where a function on a grid is zero, as polylines."""
    masked = np.ma.masked_invalid(np.asarray(values, float))
    lines = contourpy.contour_generator(axes[0], axes[1], masked, line_type="Separate").lines(0.0)
    return [np.asarray(line) for line in lines]


def field_on(system: System, args: PyTree, axes: Axes) -> np.ndarray:
    return np.asarray(velocities(system, grid_points(axes), args), float)


def impulse_curves(system: System, args: PyTree, axes: Axes) -> list[list[PyTree]]:
    """For each threshold, the pieces of its impulse set within a grid, as polylines."""
    if not thresholds(system):
        return []
    levels = np.asarray(guards(system, grid_points(axes), args).level)
    return [zero_curves(axes, values) for values in np.moveaxis(levels, -1, 0)]


def impulse_sets(
    system: System, args: PyTree, view: np.ndarray, points: int = 500
) -> list[ImpulseSet]:
    """Every piece of the impulse sets in and around `view`. A jump may bring a distant part into
    view."""
    wide = np.sinh(np.linspace(-5, 5, points))
    axes = [(low + high) / 2 + (high - low) / 2 * wide for low, high in view]
    places = [i for i, impulse in enumerate(system.impulses) if isinstance(impulse, Impulse)]
    found = []
    for index, curves in enumerate(impulse_curves(system, args, axes)):
        for curve in curves:
            counts = guards(system, curve, args).allowed[:, index, None]
            after = jumps(system, curve, args)[:, places[index]]
            found.append(
                ImpulseSet(*(np.where(counts, points, np.nan) for points in (curve, after)))
            )
    return found


class SwitchingLine(NamedTuple):
    """The points of one switching line at which the field jumps, and those at which the state
    slides along the line. Other points are NaN."""

    jumps: np.ndarray
    slides: np.ndarray


def _switch_levels(y: Array, system: System, args: PyTree) -> tuple[Array, Array, Array]:
    surfaces, t = field_surfaces(system, y, args), jnp.zeros((), y.dtype)
    levels, sides = surfaces.nudged(t, y, jnp.zeros(len(surfaces), y.dtype))
    normals = jax.jacfwd(lambda y: surfaces.held(t, y, sides)[1])(y)
    return levels, normals, jnp.asarray(surfaces.single)


def switching_lines(system: System, args: PyTree, axes: Axes) -> list[SwitchingLine]:
    """The switching lines of a planar field within a grid."""
    system = System(system.field)
    if not switch_count(system, grid_points(axes)[0, 0], args):
        return []
    look = lambda points: at_points(_switch_levels, points, system, args)
    levels, _, single = look(grid_points(axes))
    size = np.ptp(axes, axis=1)

    def line(index: int, height: float, points: PyTree) -> SwitchingLine:
        for _ in range(_PROJECTIONS):
            level, normal = (each[:, index] for each in look(points)[:2])
            across = size**2 * normal
            points = points - across * ((level - height) / (normal * across).sum(axis=1))[:, None]
        return _switching_line(system, args, points, look(points)[1][:, index], size)

    found = []
    for index, values in enumerate(np.moveaxis(levels, -1, 0)):
        steps = np.arange(np.ceil(np.nanmin(values)), np.nanmax(values))[:_MOST_STEPS]
        for height in [0] if single[0, 0, index] else steps:
            found += [line(index, height, points) for points in zero_curves(axes, values - height)]
    return found


def _switching_line(
    system: System, args: PyTree, points: PyTree, normal: PyTree, size: PyTree
) -> SwitchingLine:
    across = size**2 * normal / length(size * normal)[:, None]
    above, below = (velocities(system, points + way * across, args) for way in (_BESIDE, -_BESIDE))
    # A switch has no effect where it lies in a branch of the formula that is not taken.
    differ = (abs(above - below) > 1e3 * _BESIDE * abs(above).max(axis=0)).any(axis=1)
    slides = ((normal * above).sum(axis=1) < 0) & ((normal * below).sum(axis=1) > 0)
    return SwitchingLine(*(np.where(kept[:, None], points, np.nan) for kept in (differ, slides)))
