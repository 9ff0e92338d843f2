"""Writing a saved fit: a model file that extends the original, with its draws beside it."""

import contextlib
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.chance.distributions import Correlation
from ...files import as_text, atomic, write_csv
from ..data.keys import digest_of, for_another_file
from ..schema import catalog_names, document_of
from ..writing import toml_text
from .table import end_name, model_digest

STAMP = "# Written by jaximp fit, which may replace it.\n"
_NORMAL = "# This normal approximation gives only standard errors. Random paths use the draws.\n"
# ArviZ compares chains, so the draws are cut into this many.
_CHAINS = 4


class SavedEnd(NamedTuple):
    """The end of one series' records: its `time`, as in `RecordsEnd`, the best fit's `state` there,
    each draw's `states`, and the `bands` that lead up to it."""

    series: str
    time: float
    before: bool
    state: Mapping[str, float]
    states: Mapping[str, np.ndarray]
    bands: Mapping[str, Any]


class SavedDraws(NamedTuple):
    columns: Mapping[str, np.ndarray]
    ends: list[SavedEnd]
    warnings: list[str]


def files_beside(path: Path) -> tuple[Path, Path]:
    """Those of the draws, and of the bands."""
    return path.with_suffix(".draws.csv"), path.with_suffix(".bands.csv")


def _seen_from(file: Path, other: Path) -> str:
    return Path(os.path.relpath(other.resolve(), file.resolve().parent)).as_posix()


def estimates_tables(
    source: str,
    path: Path,
    states: Collection[str],
    values: Mapping[str, float],
    deviations: Mapping[str, float],
    correlation: Correlation,
    records: Mapping[str, Any],
) -> dict[str, Any]:
    """The tables of a file at `path` that extends `source` with these values. Those that have a
    standard deviation in `deviations` are given a joint normal distribution. `records` are the keys
    that say where the records are, and how they were read."""
    if source not in catalog_names():
        relative = _seen_from(path, Path(source).expanduser())
        source = f"./{relative}" if relative in catalog_names() else relative
    keys = {key: value for key, value in records.items() if value is not None}
    if digest := "data" in keys and digest_of(keys["data"]):
        keys |= {"data": _seen_from(path, keys["data"]), "data_sha256": digest}
    else:
        keys = for_another_file(keys)
    names = list(deviations)
    pairs = lambda i, a: {b: correlation[a][b] for b in names[i + 1 :]}
    return {
        "extends": source,
        **keys,
        "state": {k: x for k, x in values.items() if k in states},
        "parameters": {k: x for k, x in values.items() if k not in states},
        "uncertain": {k: f"normal({values[k]!r}, {x!r})" for k, x in deviations.items()},
        "correlation": {a: pairs(i, a) for i, a in enumerate(names[:-1])},
    }


def _write_draws(path: Path, draws: SavedDraws) -> None:
    ends = {end_name(k, end.series): x for end in draws.ends for k, x in end.states.items()}
    columns = {**draws.columns, **ends}
    count = len(next(iter(columns.values())))
    places = np.divmod(np.arange(count), count // (1 if count % _CHAINS else _CHAINS))
    # A parameter may be named chain or draw.
    index = {k + " index" * (k in columns): x for k, x in zip(("chain", "draw"), places)}
    write_csv(path, [*index, *columns], zip(*(x.tolist() for x in (index | columns).values())))


def _write_bands(path: Path, draws: SavedDraws) -> None:
    bands = [(end.series, *each) for end in draws.ends for each in end.bands.items()]
    rows = (
        [as_text(series), name, *(f"{x:.6g}" for x in row)]
        for series, name, (times, quantiles) in bands
        for row in zip(times, *quantiles.values())
    )
    write_csv(path, ["series", "name", "time", *map(str, bands[0][2].quantiles)], rows)


def save_fit(path: Path, tables: dict[str, Any], draws: SavedDraws | None) -> list[Path]:
    """Write the files, and give their paths. None replaces an older one until all are on the disk,
    and the model's own comes last. Its checksum tells if the draws are another fit's."""
    beside = list(files_beside(path)) if draws else []
    with contextlib.ExitStack() as stack:
        own, *others = (stack.enter_context(atomic(each)) for each in (path, *beside))
        if draws:
            _write_draws(others[0], draws)
            _write_bands(others[1], draws)
            files = {
                "draws": beside[0].name,
                "draws_sha256": digest_of(others[0]),
                "bands": beside[1].name,
                "model_sha256": model_digest(document_of(tables, path)),
            }
            ends = [dict(zip(end._fields, end[:4])) for end in draws.ends]
            tables = tables | {"posterior": files | {"ends": ends, "warnings": draws.warnings}}
        text = toml_text(tables).replace(
            "\n[uncertain]\n", f"\n{_NORMAL * bool(draws)}[uncertain]\n"
        )
        own.write_text(STAMP + text, encoding="utf-8")
    return [path, *beside]
