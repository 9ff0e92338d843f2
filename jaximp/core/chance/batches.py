"""The error of a mean over draws that may be correlated, by the method of batch means."""

import math

import numpy as np


def batches_of(count: int) -> np.ndarray:
    """The batch of each of so many draws. Neighbours share one, since they may be alike."""
    return np.arange(count) // max(1, math.isqrt(count))


def batch_sums(values: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """The sum of the rows of `values` in each batch that has any."""
    own = np.unique(batches, return_inverse=True)[1]
    sums = np.zeros((own.max() + 1, *values.shape[1:]))
    np.add.at(sums, own, values)
    return sums


def error_of_mean(values: np.ndarray, batches: np.ndarray | None = None) -> float:
    """The standard error. It is never less than if the values were independent."""
    if len(values) < 2:
        return np.nan
    error = float(values.std(ddof=1) / np.sqrt(len(values)))
    if batches is None or len(sums := batch_sums(values - values.mean(), batches)) < 2:
        return error
    return max(error, float(sums.std(ddof=1) * np.sqrt(len(sums)) / len(values)))


def effective_count(values: np.ndarray, batches: np.ndarray) -> float:
    """How many independent values would give the mean as well as these do."""
    error = error_of_mean(values, batches)
    return float(values.var(ddof=1) / error**2) if error > 0 else float(len(values))
