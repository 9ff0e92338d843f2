"""Saving a sweep: chunks that survive a kill, and the finished NetCDF or CSV file.

While it runs, `FILE.parts/` holds `request.json` and one `.npz` for each finished chunk. A CSV
file cannot carry its own record, which goes into `FILE.json` beside it.
"""

import contextlib
import hashlib
import importlib.metadata
import itertools
import json
import os
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import __version__
from ..files import atomic, write_csv, write_json
from .grid import Columns

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = 1
# Rows that are turned into Python numbers at once.
_CSV_ROWS = 8192
_PACKAGES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "xarray")


def versions() -> dict[str, str]:
    return {"jaximp": __version__} | {name: importlib.metadata.version(name) for name in _PACKAGES}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Store:
    """The files of one sweep. `request` is all that determines its results."""

    def __init__(self, path: Path, request: dict[str, Any], rows: int, overwrite: bool):
        if path.suffix.lower() not in (".csv", ".nc") or path.is_dir():
            raise ValueError(f"{path}: a sweep is saved to a file whose name ends in .csv or .nc.")
        self.path = path
        self.request = json.loads(json.dumps(request))
        self.parts, self.note = (path.with_name(path.name + end) for end in (".parts", ".json"))
        self.is_csv = path.suffix.lower() == ".csv"
        manifest = self.parts / "request.json"
        if overwrite:
            self._clear()
        elif path.exists() and not manifest.exists():
            self._check("already exists", self._finished_request())
        if manifest.exists():
            begun = _read_json(manifest)
            self._check(
                "was begun", begun.get("request") if begun.get("format") == FORMAT else None
            )
            if path.exists() and not begun.get("replaces"):
                self._check("already exists", self._finished_request())
            rows = begun["rows"]
        else:
            self.parts.mkdir(parents=True, exist_ok=True)
            write_json(
                manifest,
                {
                    "format": FORMAT,
                    "request": self.request,
                    "rows": rows,
                    "replaces": path.exists(),
                },
            )
        self.rows: int = rows

    def _finished_request(self) -> Any:
        with contextlib.suppress(OSError, ValueError, KeyError):
            if not self.is_csv:
                return json.loads(open_sweep(self.path).attrs["request"])
            note = _read_json(self.note)
            return json.loads(note["request"]) if note["sha256"] == _digest(self.path) else None
        return None

    def _check(self, state: str, request: Any) -> None:
        if request == self.request:
            return
        changed = (
            [k for k in {**request, **self.request} if request.get(k) != self.request.get(k)]
            if request
            else []
        )
        cause = (
            f"with a different {' and '.join(changed)}" if changed else "and holds something else"
        )
        raise FileExistsError(
            f"{self.path} {state} {cause}. Choose another name, or replace it with --overwrite "
            "(in Python, overwrite=True)."
        )

    def _clear(self) -> None:
        """Remove this store's own files from the folder of parts, and nothing else."""
        for pattern in ("request.json", "rows-*.npz", ".rows-*.npz", ".request.json.*"):
            for file in self.parts.glob(pattern):
                file.unlink()
        with contextlib.suppress(OSError):
            self.parts.rmdir()

    def abandon(self) -> None:
        """Leave no trace of a sweep that failed before it had anything to resume."""
        if not any(self.parts.glob("rows-*.npz")):
            self._clear()

    def _chunk(self, start: int) -> Path:
        return self.parts / f"rows-{start}.npz"

    def save(self, start: int, chunk: Columns) -> None:
        layout = json.dumps([[name, dims] for name, (dims, _) in chunk.items()])
        with atomic(self._chunk(start)) as scratch:
            np.savez(scratch, *(values for _, values in chunk.values()), layout=layout)

    def load(self, start: int) -> Columns | None:
        """The saved chunk; None if it is missing or damaged, and so must be computed."""
        try:
            with self._chunk(start).open("rb") as file, np.load(file) as saved:
                layout = enumerate(json.loads(str(saved["layout"])))
                return {name: (tuple(dims), saved[f"arr_{i}"]) for i, (name, dims) in layout}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def finish(self, dataset: "Dataset", axes: list[str]) -> None:
        with atomic(self.path) as scratch:
            if self.is_csv:
                _write_csv(scratch, dataset, axes)
                write_json(self.note, {**dataset.attrs, "axes": axes, "sha256": _digest(scratch)})
            else:
                _write_netcdf(scratch, dataset)
        self._clear()


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}


def _write_netcdf(path: Path, dataset: "Dataset") -> None:
    # Fixed-width characters are written far faster than variable-length strings.
    text = {name: {"dtype": "S1"} for name, values in dataset.items() if values.dtype.kind == "U"}
    dataset.to_netcdf(path, engine="h5netcdf", encoding=text)


def _write_csv(path: Path, dataset: "Dataset", axes: list[str]) -> None:
    grids = np.meshgrid(*(dataset[axis].values for axis in axes), indexing="ij")
    size = grids[0].size
    columns = [(axis, grid.ravel()) for axis, grid in zip(axes, grids)]
    for name, variable in dataset.items():
        inner = variable.shape[len(axes) :]
        values = variable.values.reshape(size, *inner)
        for index in np.ndindex(inner):
            columns.append(("_".join([str(name), *(str(i + 1) for i in index)]), values[:, *index]))
    block = lambda start: zip(
        *(values[start : start + _CSV_ROWS].tolist() for _, values in columns)
    )
    rows = itertools.chain.from_iterable(map(block, range(0, size, _CSV_ROWS)))
    write_csv(path, [name for name, _ in columns], rows)


def open_sweep(path: str | os.PathLike[str]) -> "Dataset":
    """Read a sweep saved as NetCDF. A CSV file opens in any reader.

    Args:
        path: a `.nc` file.

    Returns:
        The dataset that the sweep returned.

    Raises:
        OSError: if the file cannot be read.
        ValueError: if it is a CSV file, or of a later format.
    """
    import xarray

    if Path(path).suffix.lower() == ".csv":
        raise ValueError(f"{path} is a plain table. Read it with pandas.read_csv or a spreadsheet.")
    dataset = xarray.load_dataset(path, engine="h5netcdf")
    if dataset.attrs.get("format", FORMAT) > FORMAT:
        raise ValueError(f"{path} was written by a later jaximp. Upgrade to read it.")
    text = {name: values.astype(str) for name, values in dataset.items() if values.dtype == object}
    return dataset.assign(text)
