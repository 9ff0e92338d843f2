"""Second looks at a fit: whether its residuals look like noise."""

import numpy as np

from .problem import Problem
from .result import Fitted
from .settle import least_noise

# Neighbouring residuals run in streaks if their correlation is above this, and this many of its
# own standard errors.
_STREAKY = 0.4
_SIGNIFICANT = 3.5
# In standard deviations: a residual this far out is no noise.
_OUTLIER = 6


def is_exact(problem: Problem, noise: np.ndarray) -> bool:
    """Whether the residuals are so small that they are mostly those of rounding."""
    return bool(np.all((noise < 1e3 * least_noise(problem))[problem.count() > 0]))


def streaky_columns(points: list[Fitted]) -> list[str]:
    found = []
    for column in dict.fromkeys(each.column for each in points):
        runs = [each.residuals for each in points if each.column == column]
        pairs = sum(len(run) - 1 for run in runs)
        total = sum(run @ run for run in runs)
        correlation = sum(run[1:] @ run[:-1] for run in runs) / total if total > 0 else 0
        if pairs and correlation > max(_STREAKY, min(0.8, _SIGNIFICANT / np.sqrt(pairs))):
            found.append(column)
    return found


def outliers(points: list[Fitted]) -> list[tuple[str, float]]:
    """The column and the time of each, by a spread that they do not inflate."""
    found = []
    for each in points:
        alike = np.concatenate([other.residuals for other in points if other.column == each.column])
        spread = max(1.4826 * np.median(abs(alike)), np.std(alike) / 2)
        far = abs(each.residuals) > _OUTLIER * spread
        found += [(each.column, float(time)) for time in each.times[far & (len(alike) >= 20)]]
    return found
