"""Values drawn from their distributions, for one path or for one jump."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike

from ...errors import BadInput
from ...ranges import NamedRanges, range_of
from ..arguments import as_real
from .distributions import Correlation, Distribution, correlation_matrix
from .streams import Stream, normal

# A range cuts nothing off beyond this many standard deviations, and leaves nothing.
_FAR = 7.0


def _limits(name: str, distribution: Distribution, ranges: NamedRanges) -> tuple[float, float]:
    """The normal scores of the ends of a range; infinite where it cuts nothing off."""
    if not (np.isfinite(ends := range_of(ranges, name)).any() and distribution.deviation):
        return -np.inf, np.inf
    low, high = map(distribution.score, ends)
    if low > _FAR or high < -_FAR:
        raise BadInput(
            f"The distribution of {name}, {distribution.text}, lies outside its range of "
            f"{ends[0]:g} to {ends[1]:g}. Change one of them."
        )
    return low if low > -_FAR else -np.inf, high if high < _FAR else np.inf


def _between(score: Array, low: Array, high: Array) -> Array:
    """The score with the same rank in a normal distribution that is cut off at `low` and `high`."""
    return jnp.clip(ndtri(ndtr(low) + (ndtr(high) - ndtr(low)) * ndtr(score)), low, high)


class Draws(eqx.Module):
    """Named distributions, tied by a Gaussian copula. `root` is the square root of its correlation
    matrix. Those that are `cut` to a range keep their scores between the two `limits`."""

    names: tuple[str, ...] = eqx.field(static=True)
    kinds: tuple[str, ...] = eqx.field(static=True)
    numbers: Array
    root: Array
    cut: tuple[bool, ...] = eqx.field(static=True)
    limits: Array

    @staticmethod
    def of(
        distributions: Mapping[str, Any], correlation: Correlation, ranges: NamedRanges = ()
    ) -> "Draws":
        names = sorted(distributions)
        checked = [Distribution(*distributions[name]).checked() for name in names]
        values, vectors = np.linalg.eigh(correlation_matrix(names, correlation))
        root: Any = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        numbers: Any = np.reshape([each[1:] for each in checked], (-1, 2))
        kinds = tuple(each.kind for each in checked)
        limits: Any = np.reshape([_limits(k, x, ranges) for k, x in zip(names, checked)], (-1, 2))
        cut = tuple(np.isfinite(limits).any(axis=1).tolist())
        return Draws(tuple(names), kinds, as_real(numbers), as_real(root), cut, as_real(limits))

    def at(self, scores: Any) -> dict[str, Array]:
        """The values with these standard normal scores."""
        found = {}
        scores = [_between(z, *x) if cut else z for z, cut, x in zip(scores, self.cut, self.limits)]
        for name, kind, (a, b), z in zip(self.names, self.kinds, self.numbers, scores):
            if kind == "uniform":
                found[name] = a + (b - a) * ndtr(z)
            elif kind == "loguniform":
                found[name] = a * (b / a) ** ndtr(z)
            else:
                found[name] = a + b * z if kind == "normal" else a * jnp.exp(b * z)
        return found

    def draw(self, stream: Stream, use: int, place: Array) -> dict[str, Array]:
        if not self.names:
            return {}
        return self.at(jnp.sum(self.root * normal(stream.uniform(use, place, len(self.names))), 1))

    def typical(self, scores: ArrayLike) -> dict[str, float]:
        """Values about so many deviations from their medians, for a first look at the model. There
        is one score for all names, or one for each."""
        shift = {
            "normal": lambda a, b, z: a + z * b,
            "lognormal": lambda a, b, z: a * np.exp(z * b),
            "uniform": lambda a, b, z: a + (b - a) * np.clip(0.5 + 0.37 * z, 0, 1),
            "loguniform": lambda a, b, z: a * (b / a) ** np.clip(0.5 + 0.37 * z, 0, 1),
        }
        scores = np.clip(np.broadcast_to(scores, len(self.names)), *np.asarray(self.limits).T)
        rows = zip(self.names, self.kinds, np.asarray(self.numbers), scores.tolist())
        return {name: shift[kind](a, b, z) for name, kind, (a, b), z in rows}
