"""The field of a planar system on a grid, and its nullclines, impulse sets and phase sets."""

from typing import NamedTuple

import contourpy
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core.compile.jit import compiled
from ..core.system import System, allowed, field_of, jumped, level, thresholds

# The values of each state along a grid.
Axes = list[np.ndarray] | np.ndarray


class ImpulseSet(NamedTuple):
    """One piece of an impulse set, and its image under the jump. NaN where `only_if` fails."""

    before: np.ndarray
    after: np.ndarray


def grid_points(axes: Axes) -> np.ndarray:
    return np.stack(np.meshgrid(*axes), axis=-1)


def zero_curves(axes: Axes, values: np.ndarray) -> list[np.ndarray]:
    """Where a function on a grid is zero, as polylines."""
    masked = np.ma.masked_invalid(np.asarray(values, float))
    lines = contourpy.contour_generator(axes[0], axes[1], masked, line_type="Separate").lines(0.0)
    return [np.asarray(line) for line in lines]


def field_on(system: System, args: PyTree, axes: Axes) -> np.ndarray:
    return np.asarray(_velocities(system, args, grid_points(axes)), float)


@compiled
def _velocities(system: System, args: PyTree, grid: PyTree) -> Array:
    return jax.vmap(jax.vmap(field_of(system, args)))(grid)


def impulse_curves(system: System, args: PyTree, index: int, axes: Axes) -> list[np.ndarray]:
    """The pieces of one impulse set within a grid, as polylines."""
    return zero_curves(axes, np.asarray(_levels(system, args, index, grid_points(axes))))


@compiled
def _levels(system: System, args: PyTree, index: int, grid: PyTree) -> Array:
    return jax.vmap(jax.vmap(lambda y: level(thresholds(system)[index], 0.0, y, args)))(grid)


def impulse_sets(system: System, args: PyTree, view: np.ndarray) -> list[ImpulseSet]:
    """Every piece in and around `view`, since the jump may bring a distant part into it."""
    wide = np.sinh(np.linspace(-5, 5, 800))
    axes = [(low + high) / 2 + (high - low) / 2 * wide for low, high in view]
    found = []
    for index, impulse in enumerate(thresholds(system)):
        for curve in impulse_curves(system, args, index, axes):
            counts = jax.vmap(lambda y, i=impulse: allowed(i, 0.0, y, args))(curve)
            before = np.where(np.asarray(counts)[:, None], curve, np.nan)
            after = jax.vmap(lambda y, i=impulse: jumped(i, 0.0, y, args))(jnp.asarray(before))
            found.append(ImpulseSet(before, np.asarray(after)))
    return found
