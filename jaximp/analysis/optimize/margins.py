"""The limits around a point, as a quadratic model that an objective can call cheaply.

A search for limits takes as long as hundreds of the optimiser's points. So the optimiser works on
the model, which is rebuilt at each optimum until the optimum stops moving.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.arguments import Parameters
from ...core.status import is_ok
from ...errors import doubt
from ..differences import finite_difference
from ..limits.follow import follow_to_limit
from ..limits.limit import Limit, Wanted, limits_in, nearest
from ..limits.regime import Regime

# For the curvature, the gradient is taken again this many units away.
_STEP = 1e-4
# A limit with no gradient has fewer digits, so differences of its values take this wider step.
_WIDE_STEP = 1e-2


class Margins(eqx.Module):
    """For each of `names` and either side: whether a limit was `found`, and its `value`,
    `gradient` and `curvature` in the parameters `numbers`, at their values in `centre`."""

    names: tuple[str, ...] = eqx.field(static=True)
    numbers: tuple[str, ...] = eqx.field(static=True)
    centre: PyTree
    found: PyTree
    value: PyTree
    gradient: PyTree
    curvature: PyTree

    def __call__(self, name: str, args: Parameters) -> Array:
        i = self.names.index(name)
        move = jnp.stack([args[key] for key in self.numbers]) - self.centre
        slope = self.gradient[i] + jnp.sum(self.curvature[i] * move, axis=-1) / 2
        below, above = self.value[i] + jnp.sum(slope * move, axis=-1)
        return nearest(args[name] - below, above - args[name], *self.found[i])


def blank_margins(names: Sequence[str], numbers: Sequence[str]) -> Margins:
    shape, count = (len(names), 2), len(numbers)
    return Margins(
        tuple(names),
        tuple(numbers),
        centre=np.zeros(count),
        found=np.zeros(shape, bool),
        value=np.zeros(shape),
        gradient=np.zeros((*shape, count)),
        curvature=np.zeros((*shape, count, count)),
    )


def margins_at(regime: Regime, like: Margins, curved_in: Sequence[str]) -> Margins:
    """The model at this regime. Only the second derivatives that involve a parameter in `curved_in`
    are taken from gradients."""
    model = blank_margins(like.names, like.numbers)
    model.centre[:] = [regime.args[key] for key in like.numbers]
    for i, name in enumerate(like.names):
        here = _sides(regime, name)
        model.found[i], model.value[i] = [x.found for x in here], [x.value for x in here]
        exact = _slopes(here, like.numbers)
        model.gradient[i] = np.nan_to_num(exact)
        for other in (key for key in curved_in if key != name):
            j = like.numbers.index(other)
            if moved := _beside(regime, name, other, _STEP):
                alike = np.array([[a.kind == b.kind] for a, b in zip(here, moved.sides)])
                slopes = {0: exact, moved.step: _slopes(moved.sides, like.numbers)}
                change = alike * finite_difference(slopes)
                model.curvature[i, :, j, :] = model.curvature[i, :, :, j] = np.nan_to_num(change)
        # Only the nearest limit makes the margin.
        distances = np.where(model.found[i], abs(model.value[i] - regime.args[name]), np.inf)
        side = int(np.argmin(distances))
        for j in np.flatnonzero(np.isnan(exact[side]) & model.found[i, side]):
            slope, bend = _differences(regime, name, like.numbers[j], side, here[side])
            model.gradient[i, side, j], model.curvature[i, side, j, j] = slope, bend
        if curved_in and model.found[i, side] and not is_ok(here[side].status):
            doubt(
                f"the nearest limit in {name} ({here[side].kind}) is only an estimate, and so is "
                "whatever rests on its margin."
            )
    return model


def _sides(regime: Regime, name: str) -> tuple[Limit, Limit]:
    limits = limits_in(regime, name, None, Wanted(beyond=False))
    return limits.below, limits.above


def _slopes(sides: Sequence[Limit], numbers: Sequence[str]) -> np.ndarray:
    return np.array([[limit.gradient.get(key, 0) for key in numbers] for limit in sides], float)


class _Beside(NamedTuple):
    step: float
    sides: tuple[Limit, Limit]


def _beside(regime: Regime, name: str, other: str, units: float) -> _Beside | None:
    """The limits in `name` after `other` has moved by up to `units`; None if it cannot move."""
    unit, present = regime.unit(other), float(regime.args[other])
    moved = follow_to_limit(regime, other, present + units * unit, unit).regime
    step = float(moved.args[other]) - present
    return _Beside(step, _sides(moved, name)) if step else None


def _differences(regime: Regime, name: str, other: str, side: int, limit: Limit) -> np.ndarray:
    """The slope and the curvature in `other` of a limit with no gradient, by finite differences.
    Both are zero if no limit of the same kind is found on either side."""
    values = {0.0: float(limit.value)}
    for units in (-_WIDE_STEP, _WIDE_STEP):
        if (moved := _beside(regime, name, other, units)) and moved.sides[side].kind == limit.kind:
            values[moved.step] = float(moved.sides[side].value)
    return np.nan_to_num([finite_difference(values, order) for order in (1, 2)])
