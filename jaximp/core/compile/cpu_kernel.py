"""Compiling a whole flight into one CPU kernel.

XLA's CPU runtime launches each fused operation on its own, and for arrays as small as ours the
launch costs more than the arithmetic. XLA can emit a loop as one function, but chooses to only
below 1 kB. The attribute with which it marks such loops is set here by hand, under the same
conditions otherwise. JAXIMP_ONE_KERNEL=0 turns it off; docs/performance.md has the gain.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

from .blocks import CPU_BLOCK
from .interpret import all_equations
from .regroup import REGROUP_FROM, Loop, regrouped
from .scalarize import ELEMENTWISE
from .sharding import may_be_partitioned

_REDUCTIONS = frozenset({"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"})
# The operations that XLA can emit within one function. Matrix products, solves and scatters call
# libraries.
_PLAIN = (ELEMENTWISE | _REDUCTIONS).union(
    """broadcast_in_dim concatenate cond custom_jvp_call dynamic_slice dynamic_update_slice gather
    iota jit pad platform_index reshape rev scan slice split squeeze stack staircase tile transpose
    unstack unvmap_any while""".split()  # noqa: SIM905
)
# Beyond these sizes XLA hands a reduction to a library, and splits other work across threads.
_LARGEST_REDUCTION = 2048
_LARGEST_ARRAY = 16384
_WIDEST = 256
# From this many rows a `vmap` runs in blocks.
_BLOCKS_FROM = 256


def _most_rows(closed: Any) -> int:
    """The widest batch over which the function can be one kernel."""
    most = _WIDEST
    for equation in all_equations(closed):
        name = equation.primitive.name
        if name not in _PLAIN:
            return 0
        size = max((var.aval.size for var in (*equation.invars, *equation.outvars)), default=1)
        limit = _LARGEST_REDUCTION if name in _REDUCTIONS else _LARGEST_ARRAY
        most = min(most, limit // max(size, 1))
    return most


class _KernelForms(NamedTuple):
    """One function in two forms, each vectorised over `rows` rows. `narrow` suits few rows, and
    `wide` suits the blocks of a large batch. `loop` is the wide form of one row, in its parts."""

    narrow: Callable[..., PyTree]
    wide: Callable[..., PyTree]
    loop: Loop
    rows: int

    def over(self, rows: int, axes: PyTree) -> "_KernelForms":
        narrow, wide = (jax.jit(jax.vmap(each, axes)) for each in (self.narrow, self.wide))
        return _KernelForms(narrow, wide, self.loop, self.rows * rows)


def as_one_kernel(
    narrow: Callable[..., PyTree], wide: Callable[..., PyTree], loop: Loop, *args: PyTree
) -> PyTree:
    """`narrow(*args)`, as one kernel where it runs on a CPU.

    Under a `vmap` over many rows, `wide` runs instead: on a CPU on one small block after another,
    and elsewhere on all rows at once, or `regrouped` if they are very many.
    """
    forms = _KernelForms(jax.jit(narrow), jax.jit(wide), loop, 1)
    real = jnp.result_type(float)
    exact = (real, bool, *((np.float32, np.int32, np.int64) if real == np.float64 else ()))
    packable = all(leaf.dtype in exact for leaf in jax.tree.leaves(args))
    # One kernel cannot hold the communication that a partitioned loop needs.
    if not packable or may_be_partitioned() or os.environ.get("JAXIMP_ONE_KERNEL") == "0":
        return forms.narrow(*args)
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    most = lambda form: _most_rows(form.trace(*like).jaxpr)
    limits = _RowLimits(most(forms.narrow), functools.cache(lambda: most(forms.wide)))
    return _batchable(forms, limits)(*args)


class _RowLimits(NamedTuple):
    """The most rows over which each form is one kernel. `wide` is a function, so that its form is
    traced only if needed."""

    narrow: int
    wide: Callable[[], int]


def _marked(compiled: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """The call, marked for XLA to emit as one kernel. The arguments are packed in one array,
    because XLA aborts if a kernel leaves an argument unread."""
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


def _on_cpu(cpu: Callable[..., PyTree], elsewhere: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return lambda *args: jax.lax.platform_dependent(*args, cpu=cpu, default=elsewhere)


def _batchable(forms: _KernelForms, limits: _RowLimits) -> Callable[..., PyTree]:
    if forms.rows > limits.narrow:
        # It cannot be one kernel, and blocks would only add to its calls of libraries.
        return forms.narrow
    run = jax.custom_batching.custom_vmap(
        _on_cpu(functools.partial(_marked, forms.narrow), forms.narrow)
    )

    @run.def_vmap
    def over_rows(rows: int, batched: list[PyTree], *args: PyTree) -> PyTree:
        if not any(jax.tree.leaves(batched)):
            # Call the plain form, since `run` would invoke this rule again. It is not marked as a
            # kernel, because an outer `vmap` may yet widen the call.
            result = forms.narrow(*args)
            return result, jax.tree.map(lambda _: False, result)
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        whole = forms.over(rows, axes)
        if whole.rows < _BLOCKS_FROM:
            result = _batchable(whole, limits)(*args)
        else:
            in_blocks = functools.partial(_in_blocks, forms, limits, tuple(batched), rows)
            compacted = functools.partial(regrouped, forms.loop, tuple(batched), rows)
            is_vast = forms.rows == 1 and rows >= REGROUP_FROM
            result = _on_cpu(in_blocks, compacted if is_vast else whole.wide)(*args)
        return result, jax.tree.map(lambda _: True, result)

    return run


def _in_blocks(
    forms: _KernelForms, limits: _RowLimits, batched: PyTree, rows: int, *args: PyTree
) -> PyTree:
    width = max(1, CPU_BLOCK // forms.rows)
    count = math.ceil(rows / width)
    block = forms.over(width, jax.tree.map(lambda flag: 0 if flag else None, batched))
    kernel = _batchable(block._replace(narrow=block.wide), limits._replace(narrow=limits.wide()))
    own, shared = eqx.partition(args, batched)

    def split(x: Array) -> Array:
        gap = [(0, count * width - rows)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, gap, mode="edge").reshape(count, width, *x.shape[1:])

    results = jax.lax.map(lambda own: kernel(*eqx.combine(own, shared)), jax.tree.map(split, own))
    return jax.tree.map(lambda x: x.reshape(count * width, *x.shape[2:])[:rows], results)
