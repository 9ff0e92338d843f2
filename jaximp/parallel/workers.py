"""Running the chunks of a sweep, here or on the workers of an executor."""

import asyncio
import contextlib
import functools
import itertools
import logging
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, wait
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp

from ..core.status import SolveError
from ..errors import BadInput
from .grid import Columns, Grid

Task = Callable[[dict[str, Any], Any], Columns]

# Chunks handed out at once: enough for a large cluster, without holding every result twice.
_IN_FLIGHT = 256
_ONE_AT_A_TIME = threading.Lock()
_LOST = "The cluster closed in mid-sweep. With --out, the same command resumes on a new one."


@functools.lru_cache(maxsize=4)
def _unpack(payload: bytes, double: bool) -> Task:
    """A worker keeps the task, and with it the compiled code, from one chunk to the next."""
    return cloudpickle.loads(payload)[1]


def _work(payload: bytes, double: bool, columns: dict[str, Any], places: Any) -> Columns:
    # A batch already uses every core, and a second thread would compile the task again.
    with _ONE_AT_A_TIME, jax.enable_x64(double):
        return _unpack(payload, double)(columns, places)


def run_chunks(
    task: Task, grid: Grid, starts: Sequence[int], rows: int, executor: Executor | None
) -> Iterator[tuple[int, Columns]]:
    """Each chunk's first row and its results, as they are finished."""
    points = lambda start: grid.rows(start, min(start + rows, grid.size))
    if executor is None:
        yield from ((start, task(*points(start))) for start in starts)
        return
    # The token keeps a worker from answering with the task of an earlier sweep.
    job = cloudpickle.dumps((uuid.uuid4().hex, task)), jnp.result_type(float) == jnp.float64
    waiting, running = iter(starts), {}
    try:
        while True:
            for start in itertools.islice(waiting, _IN_FLIGHT - len(running)):
                running[executor.submit(_work, *job, *points(start))] = start
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


@contextlib.contextmanager
def dask_executor(address: str | None) -> Iterator[Executor | None]:
    """The executor of the Dask cluster whose scheduler is at `address`, or None with no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
        from distributed.comm.core import CommClosedError
    except ImportError:
        raise BadInput(
            '--scheduler needs Dask. In the jaximp checkout, run: pip install ".[cluster]"'
        ) from None
    # Its log tells of a lost cluster in dozens of lines, which the error below says in one.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise BadInput(
            f"No Dask scheduler answers at {address[:200]!r}. Start one with `dask scheduler`."
        ) from None
    with client:
        if not client.nthreads():
            remedy = f"Start one with `dask worker {address}`, or stop with Ctrl-C."
            print(f"The cluster has no worker, so the sweep is waiting. {remedy}", file=sys.stderr)
        try:
            yield client.get_executor(pure=False)
        except (CancelledError, asyncio.CancelledError, CommClosedError) as error:
            raise SolveError(_LOST, "error") from error
        except Exception as error:
            if client.status == "running":
                raise
            raise SolveError(_LOST, "error") from error
