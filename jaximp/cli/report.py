"""What a command has to say, and printing it as tables or as JSON."""

from __future__ import annotations

import dataclasses
import errno
import json
import math
import os
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import click

from ..errors import BadInput
from ..tables import Table, as_columns, cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..core.records.calendar import Calendar

_CODES = {"ok": 0, "bad_input": 2, "interrupted": 130}


def _negligible(sizes: dict[str, float]) -> set[str]:
    known = {name: abs(size) for name, size in sizes.items() if not math.isnan(size)}
    noise = 1e-11 * max(known.values(), default=0)
    return {name for name, size in known.items() if size < noise}


def _denoised(slopes: dict[str, float], values: Mapping[str, float]) -> dict[str, float]:
    """The slopes, with 0 for any that is only rounding error.

    It must be negligible both as it stands and times its parameter. Either test alone would hide a
    real slope: the first that of a huge parameter, and the second that of a tiny one.
    """
    effects = {name: slope * values[name] for name, slope in slopes.items() if values[name]}
    return slopes | dict.fromkeys(_negligible(slopes) & _negligible(effects), 0.0)


def gradient_table(
    gradients: dict[str, dict[str, Any] | None], values: Mapping[str, float]
) -> Table:
    """A column for each thing that has a gradient, and a row for each parameter."""
    known = {title: _denoised(slopes, values) for title, slopes in gradients.items() if slopes}
    names = dict.fromkeys(name for slopes in known.values() for name in slopes)
    rough = lambda slope: slope if slope is None or math.isnan(slope) else f"{slope + 0.0:.6g}"
    rows = [[name, *(rough(slopes.get(name)) for slopes in known.values())] for name in names]
    return Table("Derivatives", ["in", *known], rows)


def fields(result: object, *names: str) -> dict[str, Any]:
    """Some of a result's fields, under their own names."""
    return {name: getattr(result, name) for name in names}


def with_own_time(table: Table, calendar: Calendar, column: int = 0) -> Table:
    """The table with a last column that gives its times as the records do, unless those are the
    same."""
    if calendar.is_plain:
        return table
    written = calendar.written([row[column] for row in table.rows])
    title = calendar.label if calendar.label not in table.header else f"recorded {calendar.label}"
    rows = [[*row, time] for row, time in zip(table.rows, written)]
    return Table(table.title, [*table.header, title], rows)


def time_in_words(time: float, calendar: Calendar, digits: int = 6) -> str:
    """The model's time, followed by the records' own if that differs."""
    own = "" if calendar.is_plain else f" ({cell(calendar.written(time)[0])})"
    return f"time {time:.{digits}g}{own}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


@dataclasses.dataclass
class Report:
    """A command's answer. `data` goes only into the JSON, and `tables` and `text` only to people.
    `message` and `warnings` go to both.

    The figure and the CSV table are made only when asked for.
    """

    status: str
    data: dict[str, Any] = dataclasses.field(default_factory=dict)
    tables: list[Table] = dataclasses.field(default_factory=list)
    message: str = ""
    text: str = ""
    warnings: list[str] = dataclasses.field(default_factory=list)
    figure: Callable[[], "Figure"] | None = None
    csv: Callable[[], Table] | None = None
    saved: list[str] = dataclasses.field(default_factory=list)

    @property
    def code(self) -> int:
        return _CODES.get(self.status, 1)

    def as_json(self) -> dict[str, Any]:
        notes = {"message": self.message, "warnings": self.warnings}
        return strict({"status": self.status, **self.data, **{k: v for k, v in notes.items() if v}})


def failure(error: Exception) -> Report:
    """The report of an error. With JAXIMP_DEBUG set, it is raised again for its traceback."""
    if os.environ.get("JAXIMP_DEBUG"):
        raise error
    if isinstance(error, click.ClickException):
        path = getattr(getattr(error, "ctx", None), "command_path", "jaximp")
        return Report("bad_input", message=f"{error.format_message()} See `{path} --help`.")
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        remedy = "Free some space and run it again; a sweep keeps the points that it has saved."
        return Report("error", message=f"{error.strerror}. {remedy}")
    if isinstance(error, OSError) and error.strerror and error.filename:
        return Report("bad_input", message=f"{error.filename}: {error.strerror}. Check the path.")
    if isinstance(error, BadInput | FileExistsError):
        return Report("bad_input", message=str(error))
    if isinstance(status := getattr(error, "status", None), str):
        return Report(status, message=str(error))
    cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:300]}"
    return Report("error", message=f"The computation failed ({cause}). JAXIMP_DEBUG=1 shows where.")


def strict(value: Any) -> Any:
    """Plain JSON values: a complex number becomes [re, im], and what is not finite null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, complex):
        return strict([value.real, value.imag])
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None
    return value


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def show(report: Report, as_json: bool) -> None:
    complain = lambda text: print(_printable(text), file=sys.stderr)
    for warning in report.warnings:
        complain(f"warning: {warning}")
    if as_json:
        print(json.dumps(report.as_json(), allow_nan=False))
    else:
        blocks = [
            report.message * (report.code == 0),
            *(as_columns(t) for t in report.tables if len(t.rows)),
        ]
        blocks += [
            report.text.rstrip("\n"),
            "Saved " + ", ".join(report.saved) if report.saved else "",
        ]
        if any(blocks):
            print(_printable("\n\n".join(filter(None, blocks))), flush=True)
    if report.code:
        complain(f"{'error' if report.code == 2 else report.status}: {report.message}")
