"""The limits that are marked on a slider.

They take seconds, so a process of their own finds them, and the server is free to follow the
slider.
"""

import contextlib
import multiprocessing
import signal
import threading
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any

import jaximp as ji

from ...core.compile.cache import set_up_process
from ...errors import collected_doubts
from ...ranges import Range
from ..job import Job
from ..report import failure

FindLimits = Callable[[Job, str, Range], dict[str, Any]]


@contextlib.contextmanager
def worker() -> Iterator[FindLimits]:
    """`limits_of`, in another process. A pool would leave semaphores behind, since the command
    skips the exit handlers."""
    spawn, lock = multiprocessing.get_context("spawn"), threading.Lock()
    ours, theirs = spawn.Pipe()
    process = spawn.Process(target=_answer, args=(theirs,), daemon=True)
    process.start()
    theirs.close()

    def ask(*question: Any) -> dict[str, Any]:
        with lock:
            ours.send(question)
            return ours.recv()

    try:
        yield ask
    finally:
        process.kill()


def _answer(connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    set_up_process()
    with contextlib.suppress(EOFError, BrokenPipeError):
        while question := connection.recv():
            try:
                answer = limits_of(*question)
            except Exception as error:
                answer = {"marks": [], "text": failure(error).message}
            connection.send(answer)


def limits_of(job: Job, name: str, bounds: Range) -> dict[str, Any]:
    with collected_doubts() as doubts:
        found = ji.find_limits(
            *job.problem, name, bounds=bounds, beyond=False, throw=False, **job.options
        )
    if found.status != ji.Status.ok:
        return {"marks": [], "text": "No stable regime was found here, so no limit is marked."}
    sides = {"below": found.below, "above": found.above}
    return {
        "marks": [float(each.value) for each in sides.values() if each.found],
        "text": " ".join([*(_in_words(*side) for side in sides.items()), *doubts]),
    }


def _in_words(side: str, limit: ji.Limit) -> str:
    value = float(limit.value)
    if not limit.found:
        return f"No limit was found {'down' if side == 'below' else 'up'} to {value:.6g}."
    place = f"{value:.8g}" if limit.status == ji.Status.ok else f"about {value:.3g}"
    return f"Limit {side}: {place} ({limit.kind})."
