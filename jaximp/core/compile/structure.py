"""Which entries of a small function read which."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .closures import is_traced
from .scalarize import hidden_one, scalar_cells


class Entries(NamedTuple):
    """For each entry of a result: its value if that is a `constant`, and otherwise NaN; and which
    of the states it `reads`, followed by a flag for anything else."""

    constant: np.ndarray
    reads: np.ndarray


def entries_of(function: Callable[..., Any], y: Array, values: Sequence[Array]) -> Entries:
    """What the form of `function(t, y, values)` shows, whatever the numbers."""
    constants = []

    def scalars(y: list[Array], t: Array, values: Sequence[Array]) -> list[Array]:
        cells = scalar_cells(function, t, y, values, hidden_one(t))
        constants.extend(np.nan if is_traced(cell) else float(cell) for cell in cells)
        return list(map(jnp.asarray, cells))

    scalar = jax.ShapeDtypeStruct((), y.dtype)
    jaxpr = jax.make_jaxpr(scalars)([scalar] * y.size, scalar, values).jaxpr
    sources = {var: {min(i, y.size)} for i, var in enumerate(jaxpr.invars)}
    read = lambda var: set() if isinstance(var, jex.Literal) else sources.get(var, set())
    for equation in jaxpr.eqns:
        sources |= dict.fromkeys(equation.outvars, set().union(*map(read, equation.invars)))
    reads = [[i in read(var) for i in range(y.size + 1)] for var in jaxpr.outvars]
    return Entries(np.array(constants), np.array(reads, bool).reshape(-1, y.size + 1))
