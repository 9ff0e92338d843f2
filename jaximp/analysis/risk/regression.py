"""Polynomial regression of a mean, and logistic regression of a chance, over a box of parameters.

Each path has its own point in the box. A pathwise derivative would miss the change in the chance of
crossing a threshold. These regressions capture it, since they use only the outcomes.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ...core.chance.batches import batch_sums

# The standard deviation of the normal prior on a logistic model's coefficients. It matters only if
# events are few or none.
_PRIOR = 12.0
# A model is too simple if its score statistic is this many standard deviations above its mean.
_MISFIT = 3.5
# A model's shape is clear if its variation across the box is this many times its sampling error.
_SIGNAL_TO_NOISE = 4


def monomials(dimension: int, degree: int) -> np.ndarray:
    """The powers of each term of a polynomial."""
    powers = itertools.product(range(degree + 1), repeat=dimension)
    return np.array([each for each in powers if sum(each) <= degree])


def terms(points: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return np.stack([np.prod(points**each, axis=-1) for each in powers], axis=-1)


class Polynomial(NamedTuple):
    """A polynomial on the cube from -1 to 1. `root` is a square root of its coefficients'
    covariance, and `fits` says whether it passed the test for lack of fit."""

    powers: np.ndarray
    coefficients: np.ndarray
    root: np.ndarray
    fits: bool

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return terms(points, self.powers) @ self.coefficients

    def is_clear(self, points: np.ndarray) -> bool:
        """Whether its variation among these points stands well above its sampling error."""
        design = terms(points, self.powers)
        design = design - design.mean(axis=0)
        signal, noise = (np.linalg.norm(design @ each) for each in (self.coefficients, self.root))
        return bool(signal > _SIGNAL_TO_NOISE * noise)

    def resampled(self, random: np.random.Generator) -> "Polynomial":
        """A parametric bootstrap replicate: the fit as another sample might have given it."""
        change = self.root @ random.normal(size=len(self.root))
        return self._replace(coefficients=self.coefficients + change)


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def _fits(
    points: np.ndarray,
    design: np.ndarray,
    degree: int,
    weights: np.ndarray,
    residuals: np.ndarray,
    variances: np.ndarray,
) -> bool:
    """Whether a model passes the score test against adding the next two powers of each
    coordinate."""
    more = np.hstack([points ** (degree + 1), points ** (degree + 2)])
    weighted = design.T * weights
    more = more - design @ np.linalg.lstsq(weighted @ design, weighted @ more)[0]
    score = more.T @ residuals
    excess = score @ np.linalg.lstsq((more.T * variances) @ more, score)[0] - len(score)
    return bool(excess < _MISFIT * np.sqrt(2 * len(score)))


def _with_draws(
    covariance: np.ndarray, inverse: np.ndarray, scores: np.ndarray, batches: np.ndarray | None
) -> np.ndarray:
    """The covariance of the coefficients if the paths share finitely many draws: the sandwich
    estimate over the `batches` of those, unless that is the smaller."""
    if batches is None:
        return covariance
    pulls = batch_sums(scores, batches) @ inverse
    return max(covariance, pulls.T @ pulls, key=np.trace)


def mean_model(
    points: np.ndarray, values: np.ndarray, batches: np.ndarray | None = None
) -> Polynomial:
    """A cubic by least squares. Its covariance is the sandwich estimate, since the variance of the
    values may differ from place to place."""
    powers = monomials(points.shape[1], 3)
    design = terms(points, powers)
    inverse = np.linalg.inv(design.T @ design)
    coefficients = inverse @ (design.T @ values)
    residuals = values - design @ coefficients
    # If the values have no scatter, the residuals are all lack of fit. The floor on their variances
    # lets a harmless amount of that pass the test.
    variances = residuals**2 + len(values) * (1e-7 * abs(values).max()) ** 2
    covariance = inverse @ (design.T * residuals**2) @ design @ inverse
    covariance = _with_draws(covariance, inverse, design * residuals[:, None], batches)
    fits = _fits(points, design, 3, np.ones(len(values)), residuals, variances)
    return Polynomial(powers, coefficients, _root(covariance), fits)


def log_odds_model(
    points: np.ndarray, events: np.ndarray, batches: np.ndarray | None = None
) -> Polynomial:
    """A quadratic for the logarithm of the odds, by logistic regression."""
    from scipy.optimize import minimize
    from scipy.special import expit

    powers = monomials(points.shape[1], 2)
    design = terms(points, powers)
    centre = np.eye(len(powers))[0] * np.log((events.sum() + 0.5) / ((~events).sum() + 0.5))

    def cost(coefficients: np.ndarray) -> float:
        odds = design @ coefficients
        prior = np.sum((coefficients - centre) ** 2) / (2 * _PRIOR**2)
        return np.sum(np.logaddexp(0, odds) - events * odds) + prior

    def curvature(chance: np.ndarray) -> np.ndarray:
        return (design.T * chance * (1 - chance)) @ design + np.eye(len(powers)) / _PRIOR**2

    def slope(coefficients: np.ndarray) -> np.ndarray:
        misses = expit(design @ coefficients) - events
        return design.T @ misses + (coefficients - centre) / _PRIOR**2

    hessian = lambda coefficients: curvature(expit(design @ coefficients))
    coefficients = minimize(cost, centre, jac=slope, hess=hessian, method="trust-exact").x
    chance = expit(design @ coefficients)
    weights = chance * (1 - chance)
    fits = _fits(points, design, 2, weights, events - chance, weights + 1 / len(events))
    inverse = np.linalg.inv(curvature(chance))
    covariance = _with_draws(inverse, inverse, design * (events - chance)[:, None], batches)
    return Polynomial(powers, coefficients, _root(covariance), fits)
