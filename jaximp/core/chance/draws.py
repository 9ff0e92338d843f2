"""Values drawn from their distributions, for one path or for one jump."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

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
            else:
                found[name] = a + b * z if kind == "normal" else a * jnp.exp(b * z)
        return found

    def draw(self, stream: Stream, use: int, place: Array) -> dict[str, Array]:
        if not self.names:
            return {}
        return self.at(jnp.sum(self.root * normal(stream.uniform(use, place, len(self.names))), 1))

    def typical(self, side: int) -> dict[str, float]:
        """Values below (`side` -1), at (0) or above (+1) their medians, for a first look at the
        model."""
        shift = {
            "normal": lambda a, b: a + side * b,
            "lognormal": lambda a, b: a * np.exp(side * b),
        }
        shift["uniform"] = lambda a, b: a + (b - a) * (0.5 + 0.37 * side)
        rows = zip(self.names, self.kinds, np.asarray(self.numbers))
        return {name: shift[kind](*numbers) for name, kind, numbers in rows}
