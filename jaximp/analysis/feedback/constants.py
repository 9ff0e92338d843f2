"""The constants of the model's own rule: their bounds, and the values that imitate a policy."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...core.pointwise import at_points
from ...core.system import Impulse, level
from ...ranges import Range, range_of
from .bellman import WAIT, Solution
from .domain import Domain
from .grid import Grid
from .problem import Control

_GAUSS_NEWTON_STEPS = 4
# So many of the policy's jumps are imitated.
_SAMPLES = 256


def _guards(
    y: Array, control: Control, names: tuple[str, ...], values: Array
) -> tuple[Array, Array]:
    """Each impulse's guard, which is 0 for a timed one, and its gradient in these parameters."""

    def levels(values: Array) -> Array:
        args, t = control.args | dict(zip(names, values)), 0 * y[0]
        impulses = control.system.impulses
        return jnp.stack([level(x, t, y, args) if isinstance(x, Impulse) else t for x in impulses])

    return levels(values), jax.jacfwd(levels)(values)


def rule_bounds(
    control: Control, asked: Mapping[str, Range | None], grid: Grid, domain: Domain
) -> dict[str, Range]:
    """A threshold's parameter that has no bounds gets those which move it across the grid, and
    across twice the typical size of the states."""
    if not asked:
        return {}
    low = np.minimum(grid.low, domain.y - 2 * domain.size)
    high = np.maximum(grid.high, domain.y + 2 * domain.size)
    low, high = np.where(domain.natural, 0, np.column_stack([low, high])).T
    present, found = np.array([control.args[name] for name in asked]), {}
    levels, slopes = at_points(
        _guards, Grid(low, high, grid.fine, 2).nodes, control, tuple(asked), present
    )
    # A Newton step gives the value that puts a threshold at a node.
    for name, own, values in zip(asked, present, (present - levels[..., None] / slopes).T):
        ends = np.clip(
            np.append(values[np.isfinite(values)], own), *range_of(control.system.ranges, name, own)
        )
        found[name] = asked[name] or (float(ends.min()), float(ends.max()))
    return {name: (low, high) for name, (low, high) in found.items() if low < high}


def imitation(
    control: Control, solution: Solution, bounds: Mapping[str, Range]
) -> dict[str, float]:
    """The rule whose thresholds pass nearest to the states in which the policy comes to act, and
    which takes its mean action there."""
    names, loop = tuple(bounds), slice(solution.loop, None)
    values = np.array([control.args[name] for name in names])
    low, high = np.reshape([*bounds.values()], (-1, 2)).T
    impulses, actions = (
        np.concatenate([each[k] for each in solution.decisions[loop]]) for k in (0, 1)
    )
    flux = np.concatenate(solution.visits[loop]) * (impulses != WAIT)
    if names and flux.any():
        picks = np.searchsorted(
            np.cumsum(flux), flux.sum() * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        )
        own, states = (
            (np.arange(_SAMPLES), impulses[picks]),
            solution.grid.nodes[picks % solution.grid.size],
        )
        for name, column, reads in zip(control.names, actions[picks].T, control.reads(own[1]).T):
            values[names.index(name)] = column[reads].mean() if reads.any() else control.args[name]
        is_free = ~np.isin(names, control.names)
        for _ in range(_GAUSS_NEWTON_STEPS):
            levels, slopes = (
                np.nan_to_num(x[own]) for x in at_points(_guards, states, control, names, values)
            )
            step = np.linalg.lstsq(slopes * is_free * (high - low), levels)[0] * (high - low)
            values = np.clip(values - step, low, high)
    return dict(zip(names, np.clip(values, low, high).tolist()))
