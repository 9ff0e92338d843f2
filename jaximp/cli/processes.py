"""The command's own process, and a second one for work that would keep it waiting."""

import contextlib
import gc
import multiprocessing
import signal
import threading
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The seconds in which an interrupted worker may save what it has.
_GRACE = 2


def collect_garbage_rarely() -> None:
    """Importing JAX and tracing make many long-lived objects, and collecting them is a third of a
    short command's time."""
    gc.set_threshold(500_000, 20, 20)


@contextlib.contextmanager
def worker(function: Callable[Arguments, Result]) -> Iterator[Callable[Arguments, Result]]:
    """The function, called in another process. A pool would leave semaphores behind, since the
    command skips the exit handlers."""
    spawn, lock = multiprocessing.get_context("spawn"), threading.Lock()
    ours, theirs = spawn.Pipe()
    process = spawn.Process(target=_serve, args=(function, theirs), daemon=True)
    process.start()
    theirs.close()

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with lock:
            try:
                ours.send((args, kwargs))
                return ours.recv()
            except (EOFError, ConnectionError):
                raise ChildProcessError("a second process stopped, perhaps out of memory") from None

    try:
        yield call
    finally:
        if lock.locked():
            process.terminate()
            process.join(_GRACE)
        process.kill()


def _serve(function: Callable[..., Any], connection: Connection) -> None:
    # Ctrl-C reaches both processes. The first one decides when this one stops.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    collect_garbage_rarely()
    with contextlib.suppress(EOFError, ConnectionError, KeyboardInterrupt):
        from ..core.compile.cache import set_up_process

        set_up_process()
        while True:
            args, kwargs = connection.recv()
            connection.send(function(*args, **kwargs))
