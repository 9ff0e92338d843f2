"""The checkpoints and the result of one sweep. They survive a kill, and are never mixed with those
of another sweep.

While it runs, `FILE.parts/` holds `request.json`, a lock, and one `.npz` for each finished chunk.
"""

import contextlib
import hashlib
import importlib.metadata
import json
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from .. import __version__
from ..errors import BadInput
from ..files import atomic, read_json, write_json
from .grid import Columns, Grid, result_name
from .identity import HIDDEN
from .tables import FORMAT, read_record, read_table

# All that determines a sweep's results.
Request = dict[str, Any]
# The results for the rows from one number up to another.
Compute = Callable[[int, int], Columns]

_PACKAGES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "xarray")
# Results that are computed again must match those of another release within this tolerance.
_AGREE = 1e-6
# A request's key for the release that traced its functions; and all the keys whose values may
# differ between releases for the same function.
_VERSION_KEY = "traced by"
_KEYS_OF_A_VERSION = (_VERSION_KEY, "function", "problem")


def versions() -> dict[str, str]:
    return {"jaximp": __version__} | {name: importlib.metadata.version(name) for name in _PACKAGES}


def _without_title(request: Request) -> Request:
    """The request without the model's title, which by default is its path as it was typed."""
    if isinstance(model := request.get("model"), dict):
        return request | {"model": {key: value for key, value in model.items() if key != "name"}}
    return request


def _without(request: Request, keys: Collection[str]) -> Request:
    inner = lambda value: _without(value, keys) if isinstance(value, dict) else value
    return {key: inner(value) for key, value in request.items() if key not in keys}


def _is_hidden(request: Request) -> bool:
    """Whether the function calls back to Python, so that no digest can identify it."""
    return HIDDEN in json.dumps(request) and _VERSION_KEY in request


def _agree(ours: Columns, theirs: Columns, start: int = 0) -> bool:
    """Whether `ours` are the rows of `theirs` from `start` on."""

    def same(new: np.ndarray, old: np.ndarray) -> bool:
        old = old[start : start + len(new)]
        if new.shape != old.shape or new.dtype.kind != "f":
            return np.array_equal(new, old)
        return np.allclose(new, old, _AGREE, _AGREE * np.nanmedian(np.abs(np.append(old, 0))), True)

    # A later release may add results.
    shared = [name for name in ours if name in theirs]
    return (
        bool(shared)
        and shared == list(theirs)
        and all(same(ours[k][1], theirs[k][1]) for k in shared)
    )


class Store:
    """The files at `path`, for this `request`. Once it is open, `rows` is the size of a chunk."""

    def __init__(self, path: Path, request: Request, grid: Grid, rows: int, compute: Compute):
        if path.suffix.lower() not in (".csv", ".nc") or path.is_dir():
            raise BadInput(f"{path}: a sweep is saved to a file whose name ends in .csv or .nc.")
        self.path = path
        self.request = json.loads(json.dumps(request))
        self.grid = grid
        self.rows = rows
        self.compute = compute
        self.parts = path.with_name(path.name + ".parts")
        self.manifest = self.parts / "request.json"
        # The first release saved chunks with no hash of their request. Their manifest identifies
        # them.
        self.trusts_unmarked = False
        # The request with which the sweep began. Each chunk holds a hash of it, from `_mark`.
        self.begun_as = self.request

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """One writer at a time. The system frees the lock of a process that is killed."""
        self.parts.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.parts / "lock", blocking=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise FileExistsError(
                f"Another sweep is writing {self.path}. Wait, stop it, or choose another name."
            ) from None
        try:
            yield
        finally:
            if is_empty := not any(self.parts.glob("rows-*.npz")):
                self.clear()
                with contextlib.suppress(OSError):
                    (self.parts / "lock").unlink()
            lock.release()
            if is_empty:
                with contextlib.suppress(OSError):
                    (self.parts / "lock").unlink(missing_ok=True)
                    self.parts.rmdir()

    def open(self, overwrite: bool) -> Columns | None:
        """Make ready to run or resume. If the sweep is finished already, its results."""
        begun = read_json(self.manifest) if self.manifest.exists() else None
        theirs = begun.get("request") if begun and begun.get("format") == FORMAT else None
        resumes = begun is not None and self._is_ours(theirs, lambda: self._chunk_agrees(begun))
        if begun is not None and not resumes and not overwrite:
            raise self._refusal("was begun", theirs)
        replaces = overwrite or (resumes and begun and begun.get("replaces"))
        if self.path.exists() and not replaces:
            finished = json.loads(read_record(self.path).get("request", "null"))
            if not self._is_ours(finished, self._table_agrees):
                raise self._refusal("already exists", finished)
            if results := read_table(self.path, len(self.grid.axes)):
                self.clear()
                return results
        if resumes and begun:
            self.rows, self.begun_as = begun["rows"], begun["request"]
            self.trusts_unmarked = not begun.get("marked")
        elif begun is not None:
            self.clear()
        manifest = {"format": FORMAT, "request": self.begun_as, "rows": self.rows}
        marks = {"replaces": self.path.exists(), "marked": not self.trusts_unmarked}
        write_json(self.manifest, manifest | marks)
        return None

    def _changes(self, theirs: Request) -> list[str]:
        ours, theirs = _without_title(self.request), _without_title(theirs)
        return [key for key in theirs | ours if theirs.get(key) != ours.get(key)]

    def _is_ours(self, theirs: Request | None, results_agree: Callable[[], bool]) -> bool:
        """Whether a stored request is this one. Another release may give another jaxpr for the same
        function, so some of its rows are then computed again and compared."""
        if not theirs or _is_hidden(self.request):
            return False
        changes = set(self._changes(theirs))
        if _VERSION_KEY not in changes:
            return not changes
        # The first release recorded no names of results.
        traced = {*_KEYS_OF_A_VERSION, *["results"] * ("results" not in theirs)}
        return _without(theirs, traced) == _without(self.request, traced) and (
            changes == {_VERSION_KEY} or results_agree()
        )

    def _chunk_agrees(self, begun: dict[str, Any]) -> bool:
        starts = range(0, self.grid.size, begun["rows"])
        saved = [start for start in starts if self._read(start)]
        for start in {*saved[:1], *saved[-1:]}:
            ours = self.compute(start, min(start + begun["rows"], self.grid.size))
            if not ((theirs := self._read(start)) and _agree(ours, theirs[0])):
                return False
        return True

    def _table_agrees(self) -> bool:
        size = self.grid.size
        for start in {0, max(0, size - self.rows)}:
            ours = self.compute(start, min(start + self.rows, size))
            ours = {result_name(name, self.grid.axes): values for name, values in ours.items()}
            try:
                if not _agree(ours, read_table(self.path, len(self.grid.axes), ours) or {}, start):
                    return False
            except ValueError:
                return False
        return True

    def _refusal(self, state: str, theirs: Request | None) -> FileExistsError:
        cause = "and holds something else"
        if _is_hidden(self.request):
            cause = "and this function calls back to Python, so it cannot be told from another"
        elif theirs:
            changes = (key for key in self._changes(theirs) if key != _VERSION_KEY)
            cause = f"with a different {' and '.join(changes)}"
        return FileExistsError(
            f"{self.path} {state} {cause}. Choose another name, or replace it with --overwrite "
            "(in Python, overwrite=True)."
        )

    def clear(self) -> None:
        """Remove this store's own files from the folder of parts, and nothing else."""
        for pattern in ("rows-*.npz", "request.json", ".rows-*.npz", ".request.json.*"):
            for file in self.parts.glob(pattern):
                file.unlink()

    def _mark(self, start: int) -> str:
        facts = json.dumps([_without_title(self.begun_as), self.rows, start], sort_keys=True)
        return hashlib.sha256(facts.encode()).hexdigest()

    def save(self, start: int, chunk: Columns) -> None:
        layout = json.dumps([[name, dims] for name, (dims, _) in chunk.items()])
        arrays = (values for _, values in chunk.values())
        with atomic(self.parts / f"rows-{start}.npz") as scratch:
            np.savez(scratch, *arrays, layout=layout, request=self._mark(start))

    def load(self, start: int) -> Columns | None:
        """The saved chunk; None if it is missing, damaged or another's, and so must be computed."""
        chunk, mark = self._read(start) or (None, "")
        return chunk if mark == self._mark(start) or (not mark and self.trusts_unmarked) else None

    def _read(self, start: int) -> tuple[Columns, str] | None:
        try:
            with (self.parts / f"rows-{start}.npz").open("rb") as file, np.load(file) as saved:
                if saved.zip.testzip():
                    return None
                layout = enumerate(json.loads(str(saved["layout"])))
                chunk = {name: (tuple(dims), saved[f"arr_{i}"]) for i, (name, dims) in layout}
                return chunk, str(saved.get("request", ""))
        except Exception:
            # A damaged archive can fail in any way.
            return None
