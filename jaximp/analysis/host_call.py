"""Calling a search that runs only on the host from under `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core.arguments import Parameters
from ..core.compile.cache import Identified
from ..core.compile.closures import frozen, is_traced
from ..core.compile.pure import with_tangent
from ..core.failure import nan_unless_zero, without_derivative
from ..core.options import options_of
from ..parallel.identity import digest
from .problem import Problem
from .sweeps import settings_record

Result = TypeVar("Result")


def call_host(
    search: Callable[[Problem], Result], blank: Result, problem: Problem, question: list[Any]
) -> Result:
    """`search(problem)` from inside a transformation, with no derivative. It gives arrays like
    those of `blank`. Rows of a batch are searched one after another.

    `question` holds all else that `search` depends on. A trace cannot see into the callback, so a
    store identifies it by `question`, the system and the settings.
    """
    system, y, args, settings = problem
    # The callback outlives the trace, so it keeps the names and not the traced values.
    names = list(args) if isinstance(args, dict) else None
    arrays, rest = eqx.partition(frozen((y, args)), eqx.is_array)

    def problem_of(arrays: PyTree) -> Problem:
        start, values = eqx.combine(arrays, rest)
        values = values if names is None else {name: values[name] for name in names}
        return Problem(system, start, values, settings)

    model = jax.make_jaxpr(lambda arrays: problem_of(arrays).all_functions())(arrays)
    if is_traced(model.consts):
        raise TypeError("This search needs all that varies in args, not in the system's functions.")
    leaves, structure = jax.tree.flatten(blank)
    # A block of rows is padded with copies of its last, so the latest result is kept for those.
    remembered: dict[bytes, list[np.ndarray]] = {}

    def host(arrays: PyTree) -> list[np.ndarray]:
        key = b"".join(np.asarray(x).tobytes() for x in jax.tree.leaves(arrays))
        if (found := remembered.get(key)) is None:
            with jax.core.eval_context(), jax.enable_x64(True):
                results = jax.tree.leaves(search(problem_of(jax.tree.map(np.asarray, arrays))))
            found = [np.asarray(x, np.result_type(like)) for x, like in zip(results, leaves)]
            remembered.clear()
            remembered[key] = found
        return found

    if not is_traced(arrays):
        return jax.tree.unflatten(structure, host(arrays))
    like = [jax.ShapeDtypeStruct(np.shape(x), np.result_type(x)) for x in leaves]
    tolerances = settings_record(options_of(settings))
    known = Identified(host, digest(model), repr([system.scale, tolerances, question]))
    found = jax.pure_callback(known, like, arrays, vmap_method="sequential")
    return jax.tree.unflatten(structure, found)


def with_slopes(value: Array, gradient: dict[str, Array], args: Parameters, vary: str) -> Array:
    """`value`, with this `gradient` in the parameters, and a derivative of zero in `vary` itself.

    Its second derivatives are NaN, and so is its derivative in any parameter that `gradient` lacks.
    """
    leaves = ((name, x) for name in args if name != vary for x in jax.tree.leaves(args[name]))
    owned = [(name, x) for name, x in leaves if eqx.is_inexact_array(x)]
    slopes = [gradient.get(name, np.nan) * jnp.ones_like(x) for name, x in owned]
    return with_first_derivatives(value, slopes, [x for _, x in owned])


def with_first_derivatives(value: Array, slopes: list[Array], inputs: list[Array]) -> Array:
    """`value`, with these slopes in the `inputs`. Its second derivatives are NaN."""

    def rule(value: Array, slopes: list, values: tuple, where: list[int], tangents: list) -> Array:
        slopes = without_derivative(slopes, values)
        total = jnp.zeros_like(value)
        for i, tangent in zip(where, tangents):
            known = ~jnp.isnan(slopes[i])
            total += jnp.sum(jnp.where(known, slopes[i], 0) * tangent)
            total += nan_unless_zero(jnp.sum(jnp.where(known, 0, tangent)))
        return total

    return with_tangent(jnp.asarray(value), inputs, slopes, rule)
