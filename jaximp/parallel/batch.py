"""`batch`: a function over many rows, in blocks, on every core or device."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..core.compile.blocks import padded
from ..core.compile.jit import compiler_options, default_devices, transforming
from ..core.options import in_blocks

# Rows step together and wait for the slowest, and a block's stages should fit the L1 cache.
_CPU_BLOCK = 64
# Blocks in one call from a thread: enough to hide the cost of the call.
_MOST_BLOCKS = 32
_WIDEST_BLOCK = 2**18

Rows = Sequence[np.ndarray]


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
    of rows. Give the jaximp calls inside `fn` `throw=False` for a status in each row.

    Args:
        fn: a function of one row.
        block: rows that step together. By default few on a CPU, and on an accelerator as
            many as its memory holds.
        threads: CPU threads; by default one for each core.
        devices: by default all local ones. With several, each block is sharded across them.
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
        raise ValueError("block and threads must be at least 1.")
    programs: dict[Any, _Program] = {}

    @functools.wraps(fn)
    def batched(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        count = _count_rows(leaves)
        row = tuple(jax.ShapeDtypeStruct(np.shape(x)[1:], jnp.result_type(x)) for x in leaves)
        key = structure, row, jnp.result_type(float)
        program = programs.get(key) or _Program(fn, structure, row, block, threads, devices, unroll)
        if transforming():
            # Inside another transformation the rows belong to its program.
            return program.rebuild(jax.vmap(program.one)(*leaves))
        programs[key] = program
        return program.run([np.asarray(x, like.dtype) for x, like in zip(leaves, row)], count)

    return batched


def _count_rows(leaves: list[Any]) -> int:
    lengths = {np.shape(leaf)[0] if np.ndim(leaf) else None for leaf in leaves}
    if len(lengths) != 1 or None in lengths:
        raise ValueError(
            "Every argument of a batch needs the same number of rows on its first axis; got "
            f"shapes {[np.shape(leaf) for leaf in leaves]}. Let fn close over what rows share."
        )
    return lengths.pop() or 0


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def wide_block(free_bytes: int, row_bytes: int) -> int:
    """The rows for one accelerator: a power of two that fills at most half its free memory."""
    return min(_WIDEST_BLOCK, 2 ** int(math.log2(max(1, free_bytes // (2 * max(1, row_bytes))))))


class _Program:
    """One traced function of a row, and the ways to run it over many."""

    def __init__(
        self,
        fn: Any,
        structure: Any,
        row: Any,
        block: Any,
        threads: Any,
        devices: Any,
        unroll: bool,
    ):
        def flat(*leaves: Any) -> Any:
            args, kwargs = jax.tree.unflatten(structure, leaves)
            return fn(*args, **kwargs)

        with in_blocks(unroll):
            closed, shape = jax.make_jaxpr(flat, return_shape=True)(*row)
        self.one = lambda *leaves: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves)
        self.row, (self.outputs, self.structure) = row, jax.tree.flatten(shape)
        self.devices = list(devices or default_devices())
        self.block, self.threads = block, threads or core_count()
        self.options = compiler_options(self.devices[0].platform, thorough=unroll)

    def rebuild(self, leaves: Sequence[Any]) -> Any:
        return jax.tree.unflatten(self.structure, leaves)

    def run(self, rows: Rows, count: int) -> Any:
        results = [np.empty((count, *out.shape), out.dtype) for out in self.outputs]
        if count and len(self.devices) == 1 and self.devices[0].platform == "cpu":
            self._run_on_cores(rows, results, count)
        elif count:
            self._run_on_devices(rows, results, count)
        return self.rebuild(jax.device_put(results))

    @functools.cached_property
    def _blocks(self) -> tuple[Any, int, int]:
        """A compiled loop over the first so many blocks of a buffer, and that buffer's shape."""
        block = self.block or _CPU_BLOCK
        row_bytes = sum(x.size * x.dtype.itemsize for x in (*self.row, *self.outputs))
        most = max(1, min(_MOST_BLOCKS, 2**22 // (block * max(1, row_bytes))))

        def loop(used: Any, *inputs: Any) -> Any:
            def fill(i: Any, buffers: Any) -> Any:
                values = jax.vmap(self.one)(*(x[i] for x in inputs))
                put = lambda buffer, value: jax.lax.dynamic_update_index_in_dim(buffer, value, i, 0)
                return list(map(put, buffers, values))

            buffers = [jnp.zeros((most, block, *out.shape), out.dtype) for out in self.outputs]
            return jax.lax.fori_loop(jnp.int32(0), used, fill, buffers)

        like = [jax.ShapeDtypeStruct((most, block, *x.shape), x.dtype) for x in self.row]
        with jax.default_device(self.devices[0]):
            lowered = jax.jit(loop).lower(np.int32(0), *like)
            return lowered.compile(compiler_options=self.options), most, block

    def _run_on_cores(self, rows: Rows, results: Rows, count: int) -> None:
        loop, most, block = self._blocks
        # Several calls for each thread even out rows of unequal cost.
        size = block * min(most, math.ceil(count / (4 * self.threads * block)))
        precision = jnp.result_type(float) == jnp.float64

        def work(start: int) -> None:
            stop = min(start + size, count)
            shaped = lambda x: padded(x[start:stop], most * block).reshape(
                most, block, *x.shape[1:]
            )
            with jax.enable_x64(precision):
                values = loop(np.int32(math.ceil((stop - start) / block)), *map(shaped, rows))
            for result, value in zip(results, values):
                flat = np.asarray(value).reshape(most * block, *result.shape[1:])
                result[start:stop] = flat[: stop - start]

        pool = ThreadPoolExecutor(self.threads)
        try:
            list(pool.map(work, range(0, count, size)))
        finally:
            pool.shutdown(cancel_futures=True)

    @functools.cached_property
    def _sharded(self) -> tuple[Any, Any, int]:
        """The function of one wide block, its sharding, and the most rows for each device."""
        mesh, rows = Mesh(np.array(self.devices), ("rows",)), PartitionSpec("rows")
        # Each device runs its own loops, so that none waits on another's rows at every step.
        spread = jax.shard_map(
            jax.vmap(self.one), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
        )
        compiled = jax.jit(spread, compiler_options=self.options)
        return compiled, NamedSharding(mesh, rows), self.block or self._rows_in_memory()

    def _rows_in_memory(self) -> int:
        stats = self.devices[0].memory_stats()
        if not stats or "bytes_limit" not in stats:
            return _CPU_BLOCK
        like = [jax.ShapeDtypeStruct((256, *x.shape), x.dtype) for x in self.row]
        use: Any = jax.jit(jax.vmap(self.one)).lower(*like).compile().memory_analysis()
        total = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
        return wide_block(stats["bytes_limit"] - stats.get("bytes_in_use", 0), total // 256)

    def _run_on_devices(self, rows: Rows, results: Rows, count: int) -> None:
        compiled, sharding, widest = self._sharded
        # Widths come in powers of 16, so that small jobs stay small and few are compiled.
        needed = 16 ** max(2, math.ceil(math.log(max(1, count / len(self.devices)), 16)))
        size = min(widest, needed) * len(self.devices)
        for start in range(0, count, size):
            inputs = [padded(x[start : start + size], size) for x in rows]
            for result, value in zip(results, compiled(*jax.device_put(inputs, sharding))):
                result[start : start + size] = np.asarray(value)[: count - start]
