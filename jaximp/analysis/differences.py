"""Finite differences on any stencil: the derivative of the polynomial through the samples.

Forward, central and higher-order differences are all cases of this. A point at which the function
has no value, because a cycle is lost there, is left out, and the formula becomes one-sided.

These stand in only where an automatic derivative would need flights of a higher order, each of
which takes seconds to compile, or where there is no smooth equation to differentiate.
"""

import functools
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike


def finite_difference(samples: Mapping[float, ArrayLike | None], order: int = 1) -> np.ndarray:
    """The derivative of this order at 0, from a function's values at these offsets.

    A value of None is left out. At least one must be given, and with too few the result is NaN.
    """
    known = {offset: np.asarray(value) for offset, value in samples.items() if value is not None}
    first, *others = known.values()
    if len(known) <= order:
        return np.nan * first
    # The weights add up to zero, so this cancels what the values share before it is rounded.
    weights = _weights(tuple(map(float, known)), order)
    return np.sum([weight * (value - first) for weight, value in zip(weights[1:], others)], axis=0)


@functools.lru_cache(maxsize=256)
def _weights(offsets: tuple[float, ...], order: int) -> np.ndarray:
    """The weights that are exact for polynomials, by the method of undetermined coefficients."""
    width = max(map(abs, offsets))
    powers = np.vander(np.array(offsets) / width, increasing=True).T
    exact = math.factorial(order) * np.eye(len(offsets))[order]
    return np.linalg.solve(powers, exact) / width**order
