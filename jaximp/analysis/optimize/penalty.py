"""The augmented Lagrangian, which folds the requirements into one merit to be lowered."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ...core.compile.host import xp
from .problem import Sample


class Penalty(NamedTuple):
    """For each row: the scale of each function, and the requirements' multipliers and weight."""

    scales: PyTree
    multipliers: PyTree
    weight: PyTree

    def pull(self, values: PyTree) -> PyTree:
        return xp.maximum(0, self.multipliers - self.weight * (values / self.scales)[..., 1:])

    def merit(self, values: PyTree) -> PyTree:
        cost = (self.pull(values) ** 2 / (2 * self.weight)).sum(axis=-1)
        return cost - (values / self.scales)[..., 0]

    def gradient(self, sample: Sample) -> np.ndarray:
        """The merit's gradient, less what would push through a bound."""
        weights = np.concatenate([np.ones_like(self.weight), self.pull(sample.values)], axis=-1)
        slope = -np.einsum("rf,rfu->ru", weights / self.scales, sample.slopes)
        outward = ((sample.u <= 0) & (slope > 0)) | ((sample.u >= 1) & (slope < 0))
        return np.where(outward, 0, slope)
