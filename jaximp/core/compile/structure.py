"""The sparsity pattern of a small function: which entries of its result read which states."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .closures import is_traced
from .interpret import interpret
from .scalarize import hidden_one, scalar_cells


class Entries(NamedTuple):
    """For each entry of a result, `constant` holds its value, or NaN if it is not constant. Its row
    of `reads` has a flag for each state that it reads, and a last one for any other input."""

    constant: np.ndarray
    reads: np.ndarray


def entries_of(function: Callable[..., Any], y: Array, values: Sequence[Array]) -> Entries:
    """The constant entries and the sparsity of `function(t, y, values)`, found from its trace
    alone, so that they hold for all values of the arguments."""
    constants = []

    def scalars(y: list[Array], t: Array, values: Sequence[Array]) -> list[Array]:
        cells = scalar_cells(function, t, y, values, hidden_one(t))
        constants.extend(np.nan if is_traced(cell) else float(cell) for cell in cells)
        return list(map(jnp.asarray, cells))

    scalar = jax.ShapeDtypeStruct((), y.dtype)
    closed = jax.make_jaxpr(scalars)([scalar] * y.size, scalar, values)
    inputs = [{min(i, y.size)} for i in range(len(closed.in_avals))]
    union = lambda equation, sources: [set().union(*sources)] * len(equation.outvars)
    outputs = interpret(closed, inputs, union, lambda _: set())
    reads = [[i in sources for i in range(y.size + 1)] for sources in outputs]
    return Entries(np.array(constants), np.array(reads, bool).reshape(-1, y.size + 1))
