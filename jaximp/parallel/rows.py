"""Running a function of one row over many: in small blocks on cores, or wide ones on devices."""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike, PyTree

from ..core.compile.blocks import CPU_BLOCK, map_first, padded
from ..core.compile.jit import Piece, compiler_options, default_devices
from .cores import core_count
from .grouping import morton_order

# A function of what all rows share, and of one row.
RowFunction = Callable[[PyTree, PyTree], PyTree]

# The most blocks in one call from a thread, and the most bytes in their buffer. Several blocks hide
# the cost of the call.
_MOST_BLOCKS = 32
_BUFFER_BYTES = 2**22
# The rows on one accelerator at a time.
_NARROWEST = 256
_WIDEST = 2**18


def wide_block(free_bytes: int, row_bytes: int) -> int:
    """The rows for one accelerator: a power of two that fills at most half its free memory."""
    return min(_WIDEST, 2 ** int(math.log2(max(1, free_bytes // (2 * max(1, row_bytes))))))


def device_width(rows: int, widest: int) -> int:
    """The rows in each call on a device that has `rows` to do. It is a power of two from
    `_NARROWEST` up, capped at `widest`. So few widths are ever compiled, and above the narrowest,
    padding less than doubles the work."""
    return min(widest, max(_NARROWEST, 2 ** math.ceil(math.log2(max(1, rows)))))


def _blocks(function: RowFunction, shared: PyTree, used: ArrayLike, buffer: PyTree) -> PyTree:
    """The results for the first `used` blocks of the buffer."""
    return map_first(jax.vmap(functools.partial(function, shared)), used, buffer)


_BLOCKS = {thorough: Piece(_blocks, thorough) for thorough in (False, True)}


class RowProgram:
    """`function` over any number of rows, from one compilation on a CPU.

    New values in what the rows share compile nothing. `row_bytes` is roughly the size of a row and
    its result, and the other arguments are those of `batch`. `is_grouped` says that similar
    rows come together already.
    """

    def __init__(
        self,
        function: RowFunction,
        row_bytes: int,
        unroll: bool,
        block: int | None = None,
        threads: int | None = None,
        devices: Sequence[Any] | None = None,
        is_grouped: bool = False,
    ):
        self.function = function
        self.row_bytes = row_bytes
        self.unroll = unroll
        self.block = block
        self.is_grouped = is_grouped
        self.threads = threads or core_count()
        self.devices = list(devices or default_devices())

    def __call__(self, shared: PyTree, rows: PyTree) -> PyTree:
        """The results as NumPy arrays. There must be at least one row."""
        rows = jax.tree.map(np.asarray, rows)
        order = None if self.is_grouped else morton_order(jax.tree.leaves(rows))
        if order is not None:
            rows = jax.tree.map(lambda x: x[order], rows)
        count = len(jax.tree.leaves(rows)[0])
        parts = (self._on_cores if self._is_on_cores else self._on_devices)(shared, rows, count)
        results = jax.tree.map(lambda *parts: np.concatenate(parts), *parts)
        if order is None:
            return results
        places = np.empty_like(order)
        places[order] = np.arange(count)
        return jax.tree.map(lambda x: x[places], results)

    @property
    def _is_on_cores(self) -> bool:
        return len(self.devices) == 1 and self.devices[0].platform == "cpu"

    @property
    def _buffer(self) -> tuple[int, int]:
        """The blocks in a call's buffer, and the rows in each."""
        block = self.block or CPU_BLOCK
        return max(1, min(_MOST_BLOCKS, _BUFFER_BYTES // (block * max(1, self.row_bytes)))), block

    def ahead(self, shared: PyTree, rows: PyTree) -> None:
        """On a CPU, start compiling for such arguments, which will be needed soon."""
        if self._is_on_cores:
            buffer = jax.tree.map(lambda x: np.empty(self._buffer + x.shape[1:], x.dtype), rows)
            with jax.default_device(self.devices[0]):
                _BLOCKS[self.unroll].ahead(self.function, shared, np.int32(0), buffer)

    def _on_cores(self, shared: PyTree, rows: PyTree, count: int) -> list[PyTree]:
        most, block = self._buffer
        # Several calls for each thread even out rows of unequal cost.
        size = block * min(most, math.ceil(count / (4 * self.threads * block)))
        double = jnp.result_type(float) == jnp.float64

        def work(start: int) -> PyTree:
            length = min(size, count - start)
            fill = lambda x: padded(x[start : start + length], most * block)
            buffer = jax.tree.map(lambda x: fill(x).reshape(most, block, *x.shape[1:]), rows)
            used = np.int32(math.ceil(length / block))
            with jax.enable_x64(double), jax.default_device(self.devices[0]):
                found = _BLOCKS[self.unroll](self.function, shared, used, buffer)
            return jax.tree.map(
                lambda x: x.reshape(most * block, *x.shape[2:])[:length].copy(), found
            )

        # Tracing is done in this thread, before the pool starts, so that its errors and any
        # interruption are raised here.
        starts = range(0, count, size)
        if len(starts) == 1:
            return [work(0)]
        self.ahead(shared, rows)
        pool = ThreadPoolExecutor(self.threads)
        try:
            return list(pool.map(work, starts))
        finally:
            pool.shutdown(cancel_futures=True)

    def _on_devices(self, shared: PyTree, rows: PyTree, count: int) -> list[PyTree]:
        mesh = Mesh(np.array(self.devices), ("rows",))
        run = _sharded(mesh, self.unroll)
        widest = self.block or self._rows_in_memory(shared, rows)
        self.block = widest
        parts = []
        start = 0
        while start < count:
            share = math.ceil((count - start) / len(self.devices))
            size = device_width(share, widest) * len(self.devices)
            block = jax.tree.map(
                lambda x, at=slice(start, start + size), n=size: padded(x[at], n), rows
            )
            block = jax.device_put(block, NamedSharding(mesh, PartitionSpec("rows")))
            left = slice(count - start)
            parts.append(
                jax.tree.map(
                    lambda x, at=left: np.asarray(x)[at], run(self.function, shared, block)
                )
            )
            start += size
        return parts

    def _rows_in_memory(self, shared: PyTree, rows: PyTree) -> int:
        stats = self.devices[0].memory_stats()
        if not stats or "bytes_limit" not in stats:
            return CPU_BLOCK
        like = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((_NARROWEST, *x.shape[1:]), x.dtype), rows
        )
        sample = jax.jit(jax.vmap(functools.partial(self.function, shared)))
        use: Any = sample.lower(like).compile().memory_analysis()
        total = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
        return wide_block(stats["bytes_limit"] - stats.get("bytes_in_use", 0), total // _NARROWEST)


@functools.cache
def _sharded(mesh: Mesh, unroll: bool) -> Callable[[RowFunction, PyTree, PyTree], PyTree]:
    def spread(function: RowFunction, shared: PyTree, rows: PyTree) -> PyTree:
        # Each device runs its own loops, so that none waits on another's rows at every step.
        each = jax.vmap(functools.partial(function, shared))
        by_row = PartitionSpec("rows")
        return jax.shard_map(each, mesh=mesh, in_specs=by_row, out_specs=by_row, check_vma=False)(
            rows
        )

    options = compiler_options(mesh.devices[0].platform, unroll)
    return eqx.filter_jit(spread, compiler_options=options)  # pyright: ignore
