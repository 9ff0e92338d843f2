"""Laplace's approximation around the best fit, as a proposal for the sampler."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .mixture import Mixture, single
from .priors import Prior

# A peak ends where the log-likelihood has fallen by this much. It is looked for at these parts of
# the standard deviation that the curvature gives.
_FALL = 2.0
_STEPS = np.geomspace(1e-4, 1, 14)


class Peak(NamedTuple):
    """The best fit in the sampler's coordinates, and the likelihood's curvature there."""

    point: np.ndarray
    information: np.ndarray

    def _precision(self, prior: Prior, power: float) -> np.ndarray:
        """In units of the prior's spread."""
        spread = prior.spread
        return power * self.information * np.outer(spread, spread) + np.eye(len(spread))

    def tempered(self, prior: Prior, power: float) -> Mixture:
        """The approximation to the tempered posterior. It lets particles into a peak that is too
        narrow for any of them to have found."""
        spread = prior.spread
        covariance = np.linalg.inv(self._precision(prior, power)) * np.outer(spread, spread)
        pull = np.einsum("ij,j->i", covariance, (prior.mean - self.point) / prior.deviation**2)
        return single(np.clip(self.point + pull, prior.low, prior.high), covariance)

    def narrowed(self, prior: Prior, log_likelihood: Callable[[np.ndarray], np.ndarray]) -> "Peak":
        """The peak with the width that the likelihood itself has along each principal axis. The
        curvature cannot see a cliff, as where a threshold's jump passes an observation."""
        spread, size = prior.spread, len(self.point)
        rates, axes = np.linalg.eigh(self._precision(prior, 1.0))
        rates = np.maximum(rates, 1)
        deviations = (axes / np.sqrt(rates)).T * spread
        offsets = np.multiply.outer(np.outer([-1, 1], _STEPS), deviations)
        heights = log_likelihood((self.point + offsets).reshape(-1, size))
        heights = heights.reshape(2, len(_STEPS), size).max(axis=0)
        is_within = np.logical_and.accumulate(heights >= heights[0] - _FALL)
        widths = _STEPS[is_within.sum(axis=0) - 1]
        precision = np.einsum("ik,k,jk->ij", axes, rates / widths**2, axes)
        return self._replace(information=(precision - np.eye(size)) / np.outer(spread, spread))
