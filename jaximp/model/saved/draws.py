"""Reading the files that lie beside a saved fit."""

import csv
import functools
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..data.keys import digest_of
from ..errors import ModelError, brief, located


def _rows(path: Path) -> list[list[str]]:
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            rows = (row for row in csv.reader(file) if "".join(row).strip())
            return [row for row in rows if not row[0].startswith("#")]
    except (OSError, ValueError, csv.Error) as error:
        cause = getattr(error, "strerror", None) or "it is not a CSV file in UTF-8"
        raise ModelError(f"cannot be read: {cause}. Put it back, or fit again.") from None


def _numbers(header: list[str], rows: list[list[str]]) -> dict[str, np.ndarray]:
    if len(rows) < 2 or len(set(header)) < len(header):
        raise ModelError("needs a heading of its own for each column, and at least two draws.")
    table = np.empty((len(rows), len(header)))
    for i, row in enumerate(rows):
        try:
            (table[i],) = [[float(cell or "nan") for cell, _ in zip(row, header, strict=True)]]
        except ValueError:
            raise ModelError(
                f"draw {i + 1}: expected a number under each heading, with commas between them, "
                f"but found {brief(','.join(row))}."
            ) from None
    table.flags.writeable = False
    return dict(zip(header, table.T))


@functools.lru_cache(4)
def _columns(path: Path, digest: str | None) -> dict[str, np.ndarray]:
    """The `digest` is given so that a file which has changed is read again."""
    header, *rows = _rows(path) or [[]]
    return _numbers([name.strip() for name in header], rows)


def read_draws(posterior: dict[str, Any]) -> dict[str, np.ndarray]:
    """Every column of the file of draws that a `[posterior]` table names."""
    path, digest = posterior["draws"], digest_of(posterior["draws"])
    with located(f"the draws in {os.path.normpath(path)}"):
        if digest and posterior.get("draws_sha256", digest) != digest:
            raise ModelError(
                "are not those of this fit. Fit again, or if you changed them on purpose, remove "
                "draws_sha256 from the model."
            )
        return _columns(path, digest)


def read_bands(posterior: dict[str, Any], series: str) -> dict[str, tuple[np.ndarray, dict]]:
    """For each column and state of one series, the times and the quantiles while the records last.
    They serve only a figure, so a file that is missing or damaged gives none."""
    try:
        header, *rows = _rows(posterior["bands"])
        own = [row for row in rows if row[0].removeprefix("'") == series.removeprefix("'")]
        found = {}
        for name in dict.fromkeys(row[1] for row in own):
            times, *quantiles = _numbers(header[2:], [x[2:] for x in own if x[1] == name]).values()
            found[name] = times, dict(zip(map(float, header[3:]), quantiles))
    except (LookupError, ValueError):
        return {}
    return found
