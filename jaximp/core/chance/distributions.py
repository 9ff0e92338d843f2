"""Distributions of values that are uncertain, or drawn at random."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ...errors import BadInput

# The meaning of each kind's two numbers.
KINDS = {
    "normal": "mean, deviation",
    "uniform": "low, high",
    "lognormal": "median, sigma",
    "loguniform": "low, high",
}
_RULES = {
    "normal": "no negative spread",
    "uniform": "the lower end first",
    "lognormal": "a positive median and no negative spread",
    "loguniform": "the lower end first, and positive",
}
# For pairs of names, the correlation of their normal scores in a Gaussian copula.
Correlation = Mapping[str, Mapping[str, float]]


class Distribution(NamedTuple):
    """`("normal", mean, deviation)`, `("uniform", low, high)`, `("loguniform", low, high)` or
    `("lognormal", median, sigma)`, where `sigma` is the standard deviation of the logarithm."""

    kind: str
    first: float
    second: float

    def checked(self) -> "Distribution":
        kind, first, second = self
        if kind not in KINDS:
            raise BadInput(f"A distribution is one of {', '.join(KINDS)}, not {kind!r}.")
        valid = {
            "normal": second >= 0,
            "uniform": first <= second,
            "lognormal": first > 0 and second >= 0,
            "loguniform": 0 < first < second,
        }
        if not (valid[kind] and math.isfinite(first + second)):
            raise BadInput(f"{kind}({KINDS[kind]}) needs finite numbers, with {_RULES[kind]}.")
        return Distribution(kind, float(first), float(second))

    def score(self, value: float) -> float:
        """The standard normal score that has the same rank as this value."""
        kind, first, second = self
        if kind.startswith("log"):
            value, first = math.log(value) if value > 0 else -math.inf, math.log(first)
        if not kind.endswith("uniform"):
            return (value - first) / second
        share = (value - first) / ((math.log(second) if kind == "loguniform" else second) - first)
        return (
            NormalDist().inv_cdf(share) if 0 < share < 1 else math.copysign(math.inf, share - 0.5)
        )

    @property
    def text(self) -> str:
        """As a model file has it."""
        return f"{self.kind}({self.first:.10g}, {self.second:.10g})"

    @property
    def deviation(self) -> float:
        """The standard deviation."""
        if self.kind == "loguniform":
            mean = (self.second - self.first) / math.log(self.second / self.first)
            return math.sqrt(max(mean * ((self.first + self.second) / 2 - mean), 0))
        if self.kind == "lognormal":
            return self.first * math.sqrt(math.expm1(self.second**2) * math.exp(self.second**2))
        return self.second if self.kind == "normal" else (self.second - self.first) / math.sqrt(12)


def correlation_matrix(names: list[str], correlation: Correlation) -> np.ndarray:
    matrix = np.eye(len(names))
    for first, row in correlation.items():
        for second, value in row.items():
            if first in names and second in names and first != second:
                i, j = names.index(first), names.index(second)
                matrix[i, j] = matrix[j, i] = value
    # A correlation matrix is positive semidefinite, up to rounding.
    if not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix).min(initial=0) < -1e-9:
        raise BadInput("These correlations cannot all hold together. Check their signs and sizes.")
    return matrix


def standard_error(
    gradient: Mapping[str, float], uncertain: Mapping[str, Distribution], correlation: Correlation
) -> float:
    """The standard error of a quantity with this gradient, by the delta method. The copula's
    correlations stand in for Pearson's, which is exact only for normal distributions."""
    names = [name for name in uncertain if name in gradient and uncertain[name].deviation]
    swings = np.array([float(gradient[name]) * uncertain[name].deviation for name in names])
    return float(np.sqrt(abs(swings @ correlation_matrix(names, correlation) @ swings)))
