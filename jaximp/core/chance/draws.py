"""Values drawn from their distributions, for one path or for one jump."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike

from ..arguments import as_real
from .distributions import Correlation, Distribution, correlation_matrix
from .streams import Stream, normal


class Draws(eqx.Module):
    """Named distributions, tied by a Gaussian copula. `root` is the square root of its correlation
    matrix."""

    names: tuple[str, ...] = eqx.field(static=True)
    kinds: tuple[str, ...] = eqx.field(static=True)
    numbers: Array
    root: Array

    @staticmethod
    def of(distributions: Mapping[str, Any], correlation: Correlation) -> "Draws":
        names = sorted(distributions)
        checked = [Distribution(*distributions[name]).checked() for name in names]
        values, vectors = np.linalg.eigh(correlation_matrix(names, correlation))
        root: Any = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        numbers: Any = np.reshape([each[1:] for each in checked], (-1, 2))
        kinds = tuple(each.kind for each in checked)
        return Draws(tuple(names), kinds, as_real(numbers), as_real(root))

    def at(self, scores: Any) -> dict[str, Array]:
        """The values with these standard normal scores."""
        found = {}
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
        scores = np.broadcast_to(scores, len(self.names))
        rows = zip(self.names, self.kinds, np.asarray(self.numbers), scores.tolist())
        return {name: shift[kind](a, b, z) for name, kind, (a, b), z in rows}
