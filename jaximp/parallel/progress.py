"""Progress bars, shown only on a terminal, and only by the first process."""

import contextlib
import multiprocessing
import sys
from collections.abc import Callable, Collection, Iterator
from typing import TypeVar

Item = TypeVar("Item")


@contextlib.contextmanager
def progress(title: str, total: int | None, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar. With no `total` it shows only the time spent."""
    if not sys.stderr.isatty() or multiprocessing.parent_process():
        yield lambda count: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = [
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.TimeElapsedColumn(),
    ]
    if total is not None:
        columns += [bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn(), "left"]
    # Nested bars must share one console, so that they are stacked and do not overwrite each other.
    console = _CONSOLES.setdefault(sys.stderr, Console(stderr=True))
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total, completed=done)
        yield lambda count: bar.advance(task, count)


_CONSOLES: dict = {}


def track(items: Collection[Item], title: str) -> Iterator[Item]:
    with progress(title, len(items)) as advance:
        for item in items:
            yield item
            advance(1)
