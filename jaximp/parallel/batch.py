"""`batch`: a function over many rows, in blocks, on every core or device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core.compile.host import transforming
from ..core.compile.interpret import evaluate
from ..core.options import in_blocks
from ..errors import BadInput
from .rows import RowFunction, RowProgram


def batch(
    fn: Callable[..., Any],
    *,
    block: int | None = None,
    threads: int | None = None,
    devices: Sequence[Any] | None = None,
    unroll: bool = True,
) -> Callable[..., Any]:
    """What `jax.jit(jax.vmap(fn))` gives, on the fast path, for any number of rows.

    Every array argument has the rows on its first axis. One compilation serves every count
    of rows. Rows with similar inputs are put in one block, whatever their order. Give the jaximp
    calls inside `fn` `throw=False` for a status in each row.

    Args:
        fn: a function of one row.
        block: rows that step together. By default few on a CPU, and on an accelerator as
            many as its memory holds.
        threads: CPU threads; by default one for each core.
        devices: by default all local ones. With several, each takes its own block of rows.
        unroll: `False` compiles in half the time, and runs a few times slower.

    Returns:
        A function of the rows, whose results have the rows on their first axis.

    Raises:
        ValueError: if `block` or `threads` is below 1; and from the returned function, if the
            arguments differ in their number of rows.

    >>> ji.batch(lambda x: 2 * x)(jnp.arange(3.0)).tolist()
    [0.0, 2.0, 4.0]
    """
    if any(count is not None and count < 1 for count in (block, threads)):
        raise BadInput("block and threads must be at least 1.")
    programs: dict[Any, tuple[TracedRow, RowProgram]] = {}

    def one(_: None, row: tuple[tuple, dict]) -> PyTree:
        args, kwargs = _with_keys(row)
        return _without_keys(fn(*args, **kwargs))

    @functools.wraps(fn)
    def batched(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten(_without_keys((args, kwargs)))
        count = _count_rows(leaves)
        like = tuple(jax.ShapeDtypeStruct(np.shape(x)[1:], jnp.result_type(x)) for x in leaves)
        key = structure, like, jnp.result_type(float)
        if key in programs:
            traced, program = programs[key]
        else:
            traced = TracedRow(one, None, jax.tree.unflatten(structure, like), unroll)
            program = RowProgram(traced, traced.row_bytes, unroll, block, threads, devices)
        if transforming() or not count:
            # Under an outer transformation, a plain `vmap` makes the rows part of its program.
            return _with_keys(traced.rebuild(jax.vmap(lambda row: traced([], row))(leaves)))
        programs[key] = traced, program
        rows = [np.asarray(x, each.dtype) for x, each in zip(leaves, like)]
        return _with_keys(traced.rebuild(jax.device_put(program([], rows))))

    return batched


class _KeyData(eqx.Module):
    """A typed PRNG key as plain integers, which NumPy can pad and sort."""

    data: Array
    kind: Any = eqx.field(static=True)


def _without_keys(tree: PyTree) -> PyTree:
    is_key = lambda x: isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
    unwrap = lambda x: _KeyData(jax.random.key_data(x), jax.random.key_impl(x)) if is_key(x) else x
    return jax.tree.map(unwrap, tree)


def _with_keys(tree: PyTree) -> PyTree:
    is_data = lambda x: isinstance(x, _KeyData)
    wrap = lambda x: jax.random.wrap_key_data(x.data, impl=x.kind) if is_data(x) else x
    return jax.tree.map(wrap, tree, is_leaf=is_data)


class TracedRow:
    """A function of shared values and of one row, traced once. It takes and gives flat lists."""

    def __init__(self, function: RowFunction, shared: PyTree, row: PyTree, unroll: bool):
        with in_blocks(unroll):
            # A fresh lambda, because JAX would reuse its cached trace of a function that it knows.
            trace = jax.make_jaxpr(lambda *both: function(*both), return_shape=True)
            self.closed, shape = trace(shared, row)
        self.structure = jax.tree.structure(shape)
        self.row_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((row, shape)))

    def __call__(self, shared: list[Any], row: list[Any]) -> list[Any]:
        return evaluate(self.closed, *shared, *row)

    def rebuild(self, leaves: Sequence[Any]) -> PyTree:
        return jax.tree.unflatten(self.structure, leaves)


def _count_rows(leaves: list[Any]) -> int:
    lengths = {np.shape(leaf)[0] if np.ndim(leaf) else None for leaf in leaves}
    if len(lengths) != 1 or None in lengths:
        raise BadInput(
            "Every argument of a batch needs the same number of rows on its first axis; got "
            f"shapes {[np.shape(leaf) for leaf in leaves]}. Let fn close over what rows share."
        )
    return lengths.pop() or 0
