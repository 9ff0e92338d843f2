"""The field of a planar system on a grid, and its nullclines, impulse sets and phase sets."""

from typing import NamedTuple

import contourpy
import numpy as np
from jaxtyping import PyTree

from ..core.pointwise import guards, jumps, velocities
from ..core.system import Impulse, System, thresholds

# The values of each state along a grid.
Axes = list[np.ndarray] | np.ndarray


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


def impulse_sets(system: System, args: PyTree, view: np.ndarray) -> list[ImpulseSet]:
    """Every piece in and around `view`, since the jump may bring a distant part into it."""
    wide = np.sinh(np.linspace(-5, 5, 500))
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
