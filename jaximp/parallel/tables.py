"""A finished sweep as a file: NetCDF, or CSV with its record in `FILE.json` beside it."""

import csv
import hashlib
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import BadInput, kept_apart
from ..files import atomic, read_json, write_csv, write_json
from .grid import Columns

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = 1
# Rows that are turned into Python numbers at once.
_CSV_ROWS = 8192


def _is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def _note(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_table(path: Path, dataset: "Dataset", axes: list[str]) -> None:
    with atomic(path) as scratch:
        if not _is_csv(path):
            scratch.write_bytes(_as_netcdf(dataset))
            return
        _write_csv(scratch, dataset, axes)
        layout = [
            [name, values.dims[len(axes) :], values.shape[len(axes) :], values.dtype.str]
            for name, values in dataset.items()
        ]
        record = {"axes": axes, "layout": layout, "sha256": _digest(scratch)}
        write_json(_note(path), dataset.attrs | record)


def _as_netcdf(dataset: "Dataset") -> Any:
    """In memory, since HDF5 crashes the process if the disk fills while it writes."""
    # Fixed-width characters are written far faster than variable-length strings.
    text = {name: {"dtype": "S1"} for name, values in dataset.items() if values.dtype.kind == "U"}
    return dataset.to_netcdf(engine="h5netcdf", encoding=text)


def _write_csv(path: Path, dataset: "Dataset", axes: list[str]) -> None:
    grids = np.meshgrid(*(dataset[axis].values for axis in axes), indexing="ij")
    size = grids[0].size
    columns = [{axis: grid.ravel()} for axis, grid in zip(axes, grids)]
    for name, variable in dataset.items():
        inner = variable.shape[len(axes) :]
        values = variable.values.reshape(size, *inner)
        for index in np.ndindex(inner):
            columns.append({"_".join([str(name), *(str(i + 1) for i in index)]): values[:, *index]})
    named = kept_apart(*columns)
    block = lambda start: zip(*(x[start : start + _CSV_ROWS].tolist() for x in named.values()))
    rows = itertools.chain.from_iterable(map(block, range(0, size, _CSV_ROWS)))
    write_csv(path, list(named), rows)


def read_record(path: Path) -> dict[str, Any]:
    """The attributes of a finished sweep; empty if the file is anything else."""
    try:
        if not _is_csv(path):
            return dict(open_sweep(path).attrs)
        note = read_json(_note(path))
        return note if note["sha256"] == _digest(path) else {}
    except (OSError, ValueError, KeyError):
        return {}


def read_table(path: Path, axes: int, like: Columns | None = None) -> Columns | None:
    """The results of a finished sweep over `axes` axes.

    A CSV file of the first release has no record of its columns' layout. The layout of `like` is
    then assumed, and without `like` the result is None.
    """
    if not _is_csv(path):
        rows = lambda x: x.values.reshape(math.prod(x.shape[:axes]), *x.shape[axes:])
        return {
            str(k): (tuple(map(str, x.dims[axes:])), rows(x)) for k, x in open_sweep(path).items()
        }
    guessed = like and [[k, dims, x.shape[1:], x.dtype.str] for k, (dims, x) in like.items()]
    if not (layout := read_json(_note(path)).get("layout", guessed)):
        return None
    parts = [_parsed(cells[:, axes:], layout) for cells in _blocks_of_cells(path)]
    return {
        name: (tuple(dims), np.concatenate([part[i] for part in parts]))
        for i, (name, dims, *_) in enumerate(layout)
    }


def _blocks_of_cells(path: Path) -> Iterator[np.ndarray]:
    with path.open(newline="", encoding="utf-8") as file:
        rows = itertools.islice(csv.reader(file), 1, None)
        while block := list(itertools.islice(rows, _CSV_ROWS)):
            yield np.array(block)


def _parsed(cells: np.ndarray, layout: list[Any]) -> list[np.ndarray]:
    edges = np.cumsum([math.prod(shape) for _, _, shape, _ in layout])
    arrays = []
    for text, (_, _, shape, dtype) in zip(np.split(cells, edges[:-1], axis=1), layout):
        kind = np.dtype(dtype).kind
        values = text == "True" if kind == "b" else text if kind == "U" else text.astype(dtype)
        arrays.append(values.reshape(len(cells), *shape))
    return arrays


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
        raise BadInput(f"{path} is a plain table. Read it with pandas.read_csv or a spreadsheet.")
    dataset = xarray.load_dataset(path, engine="h5netcdf")
    if dataset.attrs.get("format", FORMAT) > FORMAT:
        raise BadInput(f"{path} was written by a later jaximp. Upgrade to read it.")
    text = {name: values.astype(str) for name, values in dataset.items() if values.dtype == object}
    return dataset.assign(text)
