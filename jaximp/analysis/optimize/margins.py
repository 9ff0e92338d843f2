"""The limits around a point, as a quadratic model that an objective can call cheaply.

A search for limits takes as long as hundreds of the optimiser's points. So the optimiser works on
the model, which is made again at each optimum until that stays put.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.arguments import Parameters
from ..limits.limit import Limit, Wanted, limits_in, nearest
from ..limits.regime import Regime
from ..limits.walk import walk_to_limit

# For the curvature, the gradient is taken again this many units away.
_STEP = 1e-4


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
    """The model at this regime. Its curvature is that which involves the parameters `curved_in`."""
    model = blank_margins(like.names, like.numbers)
    model.centre[:] = [regime.args[key] for key in like.numbers]

    def sides(regime: Regime, name: str) -> tuple[Limit, Limit]:
        limits = limits_in(regime, name, None, Wanted(beyond=False))
        return limits.below, limits.above

    # An estimate has no gradient, and is taken to stand still.
    slopes = lambda limits: np.nan_to_num(
        [[x.gradient.get(k, 0) for k in like.numbers] for x in limits]
    )
    for i, name in enumerate(like.names):
        here = sides(regime, name)
        model.found[i], model.value[i] = [x.found for x in here], [x.value for x in here]
        model.gradient[i] = slopes(here)
        for other in (key for key in curved_in if key != name):
            unit, j = regime.unit(other), like.numbers.index(other)
            beside = walk_to_limit(regime, other, model.centre[j] + _STEP * unit, unit).regime
            if (step := float(beside.args[other]) - model.centre[j]) > 0:
                there = sides(beside, name)
                alike = np.array([[a.kind == b.kind] for a, b in zip(here, there)])
                change = alike * (slopes(there) - model.gradient[i]) / step
                model.curvature[i, :, j, :] = model.curvature[i, :, :, j] = change
    return model
