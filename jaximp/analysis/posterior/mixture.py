"""A mixture of Student's t distributions, as the proposal of an independence sampler.

Its parts line up along a curved ridge, and lie one on each mode. The sums are taken by `einsum`,
whose order of addition, unlike that of BLAS, does not depend on the number of cores.
"""

from typing import Any, NamedTuple

import numpy as np

_MOST_PARTS = 12
# More rounds would draw the parts out of the tails.
_EM_ROUNDS = 4
# The degrees of freedom are this many more than the dimension, which gives heavy tails.
_FREEDOM = 4


class Mixture(NamedTuple):
    """`roots` are the Cholesky factors of the parts' scale matrices."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @property
    def freedom(self) -> int:
        return self.means.shape[1] + _FREEDOM

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        """The logarithm of each part's weighted density at each point, up to one constant."""
        scores = np.einsum("kij,nkj->nki", np.linalg.inv(self.roots), points[:, None] - self.means)
        tails = np.log1p(np.sum(scores**2, axis=-1) / self.freedom)
        volumes = np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        return np.log(self.weights) - volumes - (self.freedom + points.shape[1]) / 2 * tails

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_parts(points), axis=1)

    def sample(self, random: Any, count: int) -> np.ndarray:
        parts = random.choice(len(self.weights), count, p=self.weights)
        scores = random.standard_normal((count, self.means.shape[1]))
        scores *= np.sqrt(self.freedom / random.chisquare(self.freedom, (count, 1)))
        return self.means[parts] + np.einsum("nij,nj->ni", self.roots[parts], scores)

    def propose(self, points: np.ndarray, random: Any) -> tuple[np.ndarray, np.ndarray]:
        """New points, and the logarithm of Hastings' ratio for each."""
        new = self.sample(random, len(points))
        return new, self.log_density(points) - self.log_density(new)

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """With the `other` mixture, which gets this share of the weight."""
        mine, its = self._replace(weights=(1 - share) * self.weights), other
        its = its._replace(weights=share * its.weights)
        return Mixture(*map(np.concatenate, zip(mine, its)))


def _root(covariance: np.ndarray) -> np.ndarray:
    """The Cholesky factor, even if points coincide."""
    variances = np.einsum("...ii->...i", covariance)[..., None]
    return np.linalg.cholesky(
        covariance + (1e-12 * variances + 1e-200) * np.eye(variances.shape[-2])
    )


def single(mean: np.ndarray, covariance: np.ndarray) -> Mixture:
    return Mixture(np.ones(1), mean[None], _root(covariance)[None])


def _with_shares(points: np.ndarray, shares: np.ndarray) -> Mixture:
    """The parts that have these shares of each point. One with few points borrows the others'
    shape."""
    shares = shares[:, shares.sum(axis=0) > 1]
    counts, borrowed = shares.sum(axis=0), points.shape[1]
    means = np.einsum("nk,ni->ki", shares, points) / counts[:, None]
    offsets = points[:, None] - means
    scatter = np.einsum("nki,nkj->kij", shares[..., None] * offsets, offsets)
    pooled = scatter.sum(axis=0) / counts.sum()
    covariances = (scatter + borrowed * pooled) / (counts + borrowed)[:, None, None]
    return Mixture(counts / counts.sum(), means, _root(covariances))


def fitted_mixture(points: np.ndarray, random: np.random.Generator) -> Mixture:
    """By expectation and maximisation, from the centres that k-means++ chooses. Light parts are
    then given more weight, so that particles move in and out of the tails often."""
    count, size = points.shape
    # A part needs at least one point for each number in its weight, mean and covariance.
    parts = np.clip(count // ((size + 1) * (size + 2) // 2), 1, _MOST_PARTS)
    whole = _with_shares(points, np.ones((count, 1)))
    white = np.einsum("ij,nj->ni", np.linalg.inv(whole.roots[0]), points - whole.means)
    distances, chances = [], np.ones(count)
    for _ in range(parts):
        centre = white[random.choice(count, p=chances / chances.sum())]
        distances.append(np.sum((white - centre) ** 2, axis=1))
        chances = np.min(distances, axis=0) + 1e-12
    found = _with_shares(points, np.eye(parts)[np.argmin(distances, axis=0)])
    for _ in range(_EM_ROUNDS * (parts > 1)):
        each = found.log_parts(points)
        found = _with_shares(points, np.exp(each - np.logaddexp.reduce(each, 1, keepdims=True)))
    return found._replace(weights=np.sqrt(found.weights) / np.sqrt(found.weights).sum())
