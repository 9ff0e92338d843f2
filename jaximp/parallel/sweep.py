"""`sweep`: a function over a grid of named parameters, as a labelled dataset."""

import dataclasses
import functools
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..core.arguments import as_arrays
from ..core.compile.cache import Identified
from ..core.compile.jit import default_devices
from ..core.status import is_status, status_name
from ..edition import source_digest
from ..errors import BadInput, doubt, kept_apart
from .batch import TracedRow
from .grid import Columns, Grid, Results
from .identity import HIDDEN, digest, fingerprint
from .progress import progress
from .rows import RowProgram
from .store import Store, versions
from .tables import FORMAT, read_record, write_table
from .workers import Task, run_chunks

if TYPE_CHECKING:
    from xarray import Dataset

_ROWS = 16384
# An accelerator's blocks are wider than a whole chunk of the usual size.
_WIDER_OFF_CPU = 16


def sweep(
    fn: Callable[[dict[str, Any]], Any],
    over: Mapping[str, ArrayLike],
    args: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    chunk: int | None = None,
) -> "Dataset":
    """`fn(parameters)` at every point of a grid, on the fast path, as an `xarray.Dataset`.

    Args:
        fn: takes one dict, `args` with the point's values laid over it. It returns an array, a
            jaximp result, or a dict of those. Pass `throw=False` inside it.
        over: the values of each swept parameter.
        args: the parameters that are not swept.
        out: a `.nc` or `.csv` file. Chunks are saved as they finish, and the same call resumes,
            or reads the file if it is finished.
        overwrite: whether `out` may replace the results of a different sweep.
        executor: a `concurrent.futures` executor, whose workers compute the chunks.
        chunk: the points in one chunk.

    Returns:
        A dataset with a variable for each array of the result. It always has a `status`: that of
        the result, or the first failure among several results. If no result has a status, it is
        `"ok"` where all numbers are finite and `"not_finite"` elsewhere.

    Raises:
        FileExistsError: if `out` holds another sweep, and `overwrite` is not set.
        ValueError: if the grid is malformed, or its results would not fit in memory.

    >>> table = ji.sweep(lambda a: {"area": a["w"] * a["h"]}, {"w": [1, 2], "h": [3, 4, 5]})
    >>> float(table.area.sel(w=2, h=5))
    10.0
    """
    grid = Grid(over)
    task = _Function(fn, dict(args or {}))
    describe = lambda: fingerprint(task.one, grid.axes) | {"settings": _plain(task.args)}
    if executor is not None:
        task.expected = versions(), fingerprint(task.one, grid.axes)
    table = run_sweep(
        task, _ROWS, grid, describe, out=out, overwrite=overwrite, executor=executor, chunk=chunk
    )
    for name in grid.axes:
        if args and name not in args and _has_no_effect(table, name):
            doubt(f"{name} is not in args, and no result changes with it. Check its spelling.")
    return table


def _has_no_effect(table: "Dataset", axis: str) -> bool:
    slices = (table.isel({axis: i}, drop=True) for i in range(table.sizes[axis]))
    return table.sizes[axis] > 1 and all(map(next(slices).equals, slices))


def _plain(args: Mapping[str, Any]) -> dict[str, float]:
    return {str(k): float(v) for k, v in args.items() if isinstance(v, int | float)}


@dataclasses.dataclass
class _Function:
    fn: Callable[[dict[str, Any]], Any]
    args: dict[str, Any]
    # For a worker: the versions and the fingerprint where the sweep was started.
    expected: tuple[dict[str, str], dict[str, Any]] | None = None
    _program: tuple[TracedRow, list[np.ndarray], RowProgram] | None = None

    def one(self, row: PyTree) -> Any:
        return self.fn(self.args | row)

    def _trace(self, row: dict[str, Any]) -> tuple[TracedRow, list[np.ndarray]]:
        """Trace the function with the floats in `args` as inputs, so that new values compile
        nothing."""
        numbers = as_arrays({k: v for k, v in self.args.items() if isinstance(v, float)})
        try:
            traced = TracedRow(lambda own, row: self.one(own | row), numbers, row, True)
            return traced, jax.tree.leaves(numbers)
        except Exception:
            # The function may need the floats' values, perhaps to branch on them. Any other error
            # is raised again by this second trace.
            return TracedRow(lambda _, row: self.one(row), None, row, True), []

    def _check_same(self, names: Iterable[str]) -> None:
        """Refuse to run a function that differs from the caller's. A module's function is pickled
        by name, and a worker may hold an older copy of the module."""
        if self.expected is None or self.expected[0] != versions():
            return
        if self.expected[1] != fingerprint(self.one, names):
            raise BadInput(
                "A worker has another version of the function, from a module that has changed "
                "since it was imported there. Restart the workers."
            )

    def _batched(self, columns: dict[str, Any]) -> PyTree:
        real = jnp.result_type(float)
        if self._program is None:
            self._check_same(columns)
            traced, shared = self._trace({k: jax.ShapeDtypeStruct((), real) for k in columns})
            # The function is traced for every sweep, in case what it reads has changed. If the
            # trace is unchanged, its digest finds the program that was compiled before.
            identity = digest(traced.closed)
            known = traced if identity == HIDDEN else Identified(traced, identity)
            self._program = traced, shared, RowProgram(known, traced.row_bytes, unroll=True)
        traced, shared, program = self._program
        rows = [np.asarray(values, real) for values in jax.tree.leaves(columns)]
        return traced.rebuild(program(shared, rows))

    def __call__(self, columns: dict[str, Any], places: np.ndarray) -> Columns:
        found = _flatten(self._batched(columns), "")
        if "status" not in found:
            found = {"status": _overall_status(found, len(places)), **found}
        dims = lambda name, values: tuple(f"{name}_axis{i}" for i in range(1, values.ndim))
        return {name: (dims(name, values), values) for name, values in found.items()}


def _flatten(result: Any, name: str) -> dict[str, np.ndarray]:
    """Every array in a result, under a name made of the keys and fields that lead to it."""
    if is_status(result):
        return {name or "status": np.asarray(status_name(result))}
    if isinstance(result, jax.Array | np.ndarray):
        values = np.asarray(result)
        name = name or "value"
        if np.iscomplexobj(values):
            return {f"{name}_re": np.real(values), f"{name}_im": np.imag(values)}
        return {name: values}
    parts = _parts(result).items()
    return kept_apart(
        *(_flatten(part, f"{name}_{key}" if name else str(key)) for key, part in parts)
    )


def _parts(result: Any) -> Mapping[str, Any]:
    """What a result holds, by name."""
    if dataclasses.is_dataclass(result):
        keys = [field.name for field in dataclasses.fields(result)]
        keys += ["kind"] if hasattr(result, "kind") else []
        return {key: getattr(result, key) for key in keys if not key.startswith("_")}
    if isinstance(result, tuple | list):
        numbered = [f"value{i}" for i in range(len(result))]
        return dict(zip(getattr(result, "_fields", numbered), result))
    if isinstance(result, Mapping):
        return result
    # Any other PyTree has no names for its parts.
    leaves = [] if jax.tree_util.all_leaves([result]) else jax.tree.leaves(result)
    return {f"value{i}": leaf for i, leaf in enumerate(leaves)}


def _overall_status(found: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    """For each row, the first failure among the statuses of its results. If no result has a status,
    it is `ok` or `not_finite`, by the row's numbers."""
    is_text = lambda values: values.dtype.kind == "U" and values.ndim == 1
    statuses = [v for k, v in found.items() if k.endswith("_status") and is_text(v)]
    if statuses:
        return functools.reduce(lambda a, b: np.where(a == "ok", b, a), statuses)
    numbers = (values.reshape(rows, -1) for values in found.values() if values.dtype.kind == "f")
    finite = np.isfinite(np.hstack([np.zeros((rows, 0)), *numbers])).all(axis=1)
    return np.where(finite, "ok", "not_finite")


def run_sweep(
    task: Task,
    rows: int,
    grid: Grid,
    describe: Callable[[], dict[str, Any]],
    *,
    newer: Sequence[str] = (),
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    chunk: int | None = None,
) -> "Dataset":
    """Run `task` over the grid in chunks. `describe()` says what else decides the results.

    The `newer` results are NaN in any saved chunk that lacks them.
    """
    if chunk is not None and chunk < 1:
        raise BadInput("A chunk must hold at least one point.")
    rows = chunk or rows * (1 if default_devices()[0].platform == "cpu" else _WIDER_OFF_CPU)
    table = Results(grid)
    attributes = {"format": FORMAT, "versions": json.dumps(versions())}
    if out is None:
        _fill(table, task, rows, None, executor)
        return table.dataset(attributes)
    described = describe()
    request = {**described, "grid": grid.digest(), "precision": jnp.result_type(float).name}
    if "function" in request:
        request["traced by"] = [source_digest(), jax.__version__]
    attributes |= {k: json.dumps(value) for k, value in {**described, "request": request}.items()}
    store = Store(Path(out), request, grid, rows, lambda *span: task(*grid.rows(*span)))
    with store.locked():
        if finished := store.open(overwrite):
            table.put(0, finished)
            return table.dataset(attributes | {"versions": read_record(store.path)["versions"]})
        _fill(table, task, store.rows, store, executor, newer)
        dataset = table.dataset(attributes)
        write_table(store.path, dataset, list(grid.axes))
        store.clear()
    return dataset


def _fill(
    table: Results,
    task: Task,
    rows: int,
    store: Store | None,
    executor: Executor | None,
    newer: Sequence[str] = (),
) -> None:
    size = table.grid.size
    count = lambda start: min(rows, size - start)
    missing = []
    for start in range(0, size, rows):
        if saved := store and store.load(start):
            unknown = (), np.full(count(start), np.nan)
            table.put(start, saved | {name: unknown for name in newer if name not in saved})
        else:
            missing.append(start)
    with progress("Sweeping", size, size - sum(map(count, missing))) as advance:
        for start, chunk in run_chunks(task, table.grid, missing, rows, executor):
            table.put(start, chunk)
            if store:
                store.save(start, chunk)
            advance(count(start))
