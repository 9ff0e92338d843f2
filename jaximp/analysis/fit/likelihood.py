"""The likelihood of a column of observations, as a sum of squares.

For normal errors the residual is the plain difference, of the values or of their logarithms. For
counts it is the deviance residual (McCullagh and Nelder 1989), whose squares sum to -2 log L up to
a constant. So least squares maximises the likelihood itself, and profiles it.
"""

from typing import NamedTuple

import numpy as np

from ...defaults import COUNTS

# The size of a negative binomial is sought above this. It counts as infinite beyond `_POISSON`
# times the largest count, where the variance is within that fraction of Poisson's.
_LEAST_SIZE = 1e-6
_POISSON = 1e4


class ErrorModel(NamedTuple):
    """The `kind` of a column's errors, and whether the records give their standard deviations.
    `before` is as in `Measurement`, and `least` is the column's least positive value."""

    kind: str
    has_deviations: bool
    before: bool | None
    least: float

    @property
    def is_count(self) -> bool:
        return self.kind in COUNTS

    @property
    def has_known_scale(self) -> bool:
        """Whether the residuals have a standard deviation of 1, so that none is estimated."""
        return self.is_count or self.has_deviations

    def lowest(self, floor: float) -> float:
        """The prediction below which a residual is continued by its tangent."""
        if self.kind == "additive":
            return -np.inf
        return floor * (1 if self.is_count else self.least)

    def size(self, observed: np.ndarray, predicted: np.ndarray, floor: float) -> float:
        """The size that makes negative binomial counts most likely; for other errors, infinite."""
        if self.kind != "negative-binomial":
            return np.inf
        known = np.isfinite(observed + predicted)
        return _best_size(observed[known], np.maximum(predicted[known], self.lowest(floor)))

    def residuals(
        self, observed: np.ndarray, predicted: np.ndarray, floor: float, size: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Predicted less observed, on the scale of the errors, and its slope in the prediction."""
        if self.kind == "additive":
            return predicted - observed, np.ones_like(predicted)
        level = np.maximum(predicted, self.lowest(floor))
        if self.kind == "log":
            residual, slope = np.log(level / observed), 1 / level
        else:
            residual, slope = _deviance_residuals(observed, level, size)
        return residual + slope * (predicted - level), slope


def count_variance(mean: np.ndarray, size: float) -> np.ndarray:
    return mean * (1 + mean / size)


def _excess(change: np.ndarray, base: np.ndarray) -> np.ndarray:
    """`change - base * log(1 + change / base)`, without cancellation and with its limits."""
    x = change / base
    series = change * x * (1 / 2 - x / 3 + x**2 / 4)
    return np.where(base == 0, change, np.where(abs(x) < 1e-4, series, change - base * np.log1p(x)))


def _deviance_residuals(
    count: np.ndarray, mean: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    change, variance = mean - count, count_variance(mean, size)
    deviance = 2 * (_excess(change, count) - _excess(change, count + size))
    residual = np.sign(change) * np.sqrt(np.maximum(deviance, 0))
    return residual, np.where(residual == 0, variance**-0.5, change / (variance * residual))


def _best_size(count: np.ndarray, mean: np.ndarray) -> float:
    """The maximum-likelihood size of a negative binomial with these means."""
    from scipy.optimize import brentq
    from scipy.special import digamma

    def score(log_size: float) -> float:
        size = np.exp(log_size)
        rises = digamma(count + size) - digamma(size) - np.log1p(mean / size)
        return float(np.sum(rises + (mean - count) / (size + mean)))

    low, high = np.log([_LEAST_SIZE, _POISSON * count.max(initial=1)])
    if not (np.sum((count - mean) ** 2 - count) > 0 and score(high) < 0):
        return np.inf
    return float(np.exp(brentq(score, low, high, xtol=1e-12) if score(low) > 0 else low))  # pyright: ignore[reportArgumentType, reportCallIssue]


def saturated(count: np.ndarray, size: float) -> float:
    """The log-likelihood of counts whose means are the counts themselves."""
    from scipy.special import betaln, gammaln, xlogy

    count = count[np.isfinite(count)]
    if np.isinf(size):
        return float(np.sum(xlogy(count, count) - count - gammaln(count + 1)))
    choices = -betaln(size, count + 1) - np.log(size + count)
    return float(
        np.sum(choices + xlogy(count, count / (count + size)) - size * np.log1p(count / size))
    )


def price_of_size(count: np.ndarray, size: float) -> float:
    """The residual that makes deviances of different sizes comparable. Its square is what a finite
    size adds to -2 log L even where the means match the counts."""
    return float(np.sqrt(2 * max(saturated(count, np.inf) - saturated(count, size), 0)))


def log_likelihood(
    model: ErrorModel, observed: np.ndarray, deviations: np.ndarray, squares: float, size: float
) -> float:
    """The log-likelihood of a column with no gaps, whose residuals have this sum of `squares`. An
    unknown variance takes its most likely value. With log errors it is the density of the values
    and not of their logarithms, so that it compares with that of additive errors."""
    if model.is_count:
        return saturated(observed, size) - squares / 2
    count = len(observed)
    widths = np.log(deviations * observed if model.kind == "log" else deviations).sum()
    misfit = squares if model.has_deviations else count * (1 + np.log(squares / count))
    return float(-widths - (misfit + count * np.log(2 * np.pi)) / 2)
