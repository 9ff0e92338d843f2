"""Compiling a whole flight into one CPU kernel.

XLA's CPU runtime launches each fused operation on its own, and for arrays as small as ours the
launch costs more than the arithmetic. XLA can emit a loop as one function, but chooses to only
below 1 kB. The attribute with which it marks such loops is set here by hand, under the same
conditions otherwise. JAXIMP_ONE_KERNEL=0 turns it off; docs/performance.md has the gain.
"""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

from .scalarize import ELEMENTWISE

_REDUCTIONS = frozenset({"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"})
# What the one-function emitter handles. Matrix products, solves and scatters call libraries.
_PLAIN = (ELEMENTWISE | _REDUCTIONS).union(
    """broadcast_in_dim concatenate cond custom_jvp_call dynamic_slice dynamic_update_slice gather
    iota jit pad platform_index reshape rev scan slice split squeeze stack transpose unstack
    unvmap_any while""".split()  # noqa: SIM905
)
# Beyond these sizes XLA hands a reduction to a library, and splits other work across threads.
_LARGEST_REDUCTION = 2048
_LARGEST_ARRAY = 16384
_WIDEST = 256


def _equations(jaxpr: jex.Jaxpr) -> Iterator[Any]:
    seen = {id(jaxpr)}
    waiting = [jaxpr]
    while waiting:
        current = waiting.pop()
        yield from current.eqns
        fresh = {id(inner): inner for inner in jex.subjaxprs(current) if id(inner) not in seen}
        seen.update(fresh)
        waiting.extend(fresh.values())


def _most_rows(jaxpr: jex.Jaxpr) -> int:
    """The widest batch over which the function can be one kernel."""
    most = _WIDEST
    for equation in _equations(jaxpr):
        name = equation.primitive.name
        if name not in _PLAIN:
            return 0
        size = max((var.aval.size for var in (*equation.invars, *equation.outvars)), default=1)
        limit = _LARGEST_REDUCTION if name in _REDUCTIONS else _LARGEST_ARRAY
        most = min(most, limit // max(size, 1))
    return most


def as_one_kernel(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, as one kernel where it runs on a CPU over few enough rows."""
    compiled = jax.jit(function)
    real = jnp.result_type(float)
    exact = (real, bool, *((np.float32, np.int32, np.int64) if real == np.float64 else ()))
    packable = all(leaf.dtype in exact for leaf in jax.tree.leaves(args))
    if not packable or os.environ.get("JAXIMP_ONE_KERNEL") == "0":
        return compiled(*args)
    return _fused(compiled, _most_rows(compiled.trace(*args).jaxpr.jaxpr))(*args)


def _marked(compiled: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """The call, with its arguments in one array: XLA aborts if a kernel leaves one unread."""
    leaves, structure = jax.tree.flatten(args)
    like = [(leaf.shape, leaf.dtype) for leaf in leaves]
    edges = np.cumsum([leaf.size for leaf in leaves])[:-1]

    @jax.jit
    def kernel(packed: Array) -> PyTree:
        parts = (
            x.reshape(shape).astype(dtype)
            for x, (shape, dtype) in zip(jnp.split(packed, edges), like)
        )
        return compiled(*jax.tree.unflatten(structure, parts))

    packed = jnp.concatenate([leaf.astype(float).ravel() for leaf in leaves])
    result = kernel(jax.lax.optimization_barrier(packed))
    return set_xla_metadata(result, xla_cpu_small_call=True, inlineable=False)


def _fused(compiled: Callable[..., PyTree], most_rows: int) -> Callable[..., PyTree]:
    if most_rows < 1:
        return compiled

    def whole(*args: PyTree) -> PyTree:
        marked = functools.partial(_marked, compiled)
        return jax.lax.platform_dependent(*args, cpu=marked, default=compiled)

    run = jax.custom_batching.custom_vmap(whole)

    @run.def_vmap
    def over_rows(rows: int, batched: list[PyTree], *args: PyTree) -> PyTree:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        if not any(jax.tree.leaves(batched)):
            # The rule must not meet itself again, and an outer `vmap` may yet widen this call.
            result = compiled(*args)
            return result, jax.tree.map(lambda _: False, result)
        result = _fused(jax.jit(jax.vmap(compiled, axes)), most_rows // max(rows, 1))(*args)
        return result, jax.tree.map(lambda _: True, result)

    return run
