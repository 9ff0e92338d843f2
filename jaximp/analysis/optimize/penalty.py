"""The merit function of the augmented Lagrangian method, for inequality constraints."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ...core.compile.host import xp
from .problem import Points


class Penalty(NamedTuple):
    """For each row: the scale of each function, and the requirements' multipliers and weight."""

    scales: PyTree
    multipliers: PyTree
    weight: PyTree

    def next_multipliers(self, values: PyTree) -> PyTree:
        return xp.maximum(0, self.multipliers - self.weight * (values / self.scales)[..., 1:])

    def merit(self, values: PyTree) -> PyTree:
        cost = (self.next_multipliers(values) ** 2 / (2 * self.weight)).sum(axis=-1)
        return cost - (values / self.scales)[..., 0]

    def gradient(self, sample: Points) -> np.ndarray:
        """The merit's gradient, with zero for each component whose descent would cross a bound."""
        weights = np.concatenate(
            [np.ones_like(self.weight), self.next_multipliers(sample.values)], axis=-1
        )
        slope = -np.einsum("rf,rfu->ru", weights / self.scales, sample.slopes)
        outward = ((sample.u <= 0) & (slope > 0)) | ((sample.u >= 1) & (slope < 0))
        return np.where(outward, 0, slope)
