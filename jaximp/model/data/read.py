"""A data file as the series that a fit takes."""

import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.paths.series import Series
from ...errors import doubt
from ..errors import ModelError, brief, located, unknown
from ..model import Model, equations_of
from ..parser import Node, canonical
from .date_formats import ORDERS, date_readings
from .header import Header, find_header
from .numbers import MARKS, Entry, decimal_mark, is_missing, number, readings
from .sheets import Cell, sheets_of
from .times import UNITS, Axis, model_times

_YES, _NO = {"1", "x", "y", "yes", "true"}, {"0", "n", "no", "false"}
# A comment starts with #, but so does a spreadsheet's error, such as #DIV/0! or #N/A.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$|#+$)")
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|median|count)s?\b", re.IGNORECASE)


class _Row(NamedTuple):
    number: int
    cells: list[Cell]


class _DataRows(NamedTuple):
    header: Header
    rows: list[_Row]

    def column(self, place: int | None) -> list[Entry]:
        if place is None:
            return []
        return [Entry(row.number, self.header.titles[place], row.cells[place]) for row in self.rows]


def read_data(
    path: str | os.PathLike[str],
    model: Model,
    *,
    time_unit: str | None = None,
    origin: float | str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    positive: bool = False,
) -> list[Series]:
    """Read observations of a model from a CSV, TSV or xlsx file; see docs/fit.md.

    Args:
        path: the path of the data file.
        model: the model whose states and `[define]` names the columns have.
        time_unit: the model's unit, from `"second"` to `"year"`. Dates need it, and times whose
            heading names another unit are converted to it.
        origin: the time or date that is the model's time 0; by default 0, or the earliest date.
        decimal: `"."` or `","`, where the file does not show which.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, likewise.
        sheet: the name of the sheet to read, if several hold data.
        positive: whether to refuse zero and negative values, which have no logarithm.

    Returns:
        One `Series` for each label in the column `series`, or just one. A `Doubt` names the unknown
        columns and the summary rows that were left out. Comments, rows above the header, rows with
        neither a time nor a number, and columns with no heading are passed over without one.

    Raises:
        ModelError: for anything that is unreadable or ambiguous, with its row and column.
    """
    unit = time_unit and time_unit.lower().removesuffix("s")
    if unit not in (None, *UNITS):
        raise unknown("unit of time", str(time_unit), UNITS)
    if decimal not in (None, *MARKS) or date_order not in (None, *ORDERS):
        raise ModelError('decimal must be "." or ",", and date_order "dmy", "mdy" or "ymd".')
    equations = equations_of(model)
    with located(os.fspath(path)):
        header = find_header(sheets_of(Path(path)), [*model.states, *equations.definitions], sheet)
        table = _DataRows(header, list(_rows(header)))
        if not table.rows:
            raise ModelError(
                f"there are no data under the header in row {header.sheet.rows[header.place][0]}."
            )
        columns = {name: table.column(place) for name, place in header.observed.items()}
        stamps = table.column(_time_column(header))
        numeric = (entry for column in (stamps, *columns.values()) for entry in column)
        mark = decimal or decimal_mark(numeric, header.sheet.delimiter)
        times = model_times(stamps, mark, Axis(unit, origin, date_order))
        values = {name: _values(column, mark, positive) for name, column in columns.items()}
        marked, labels = _impulse_rows(table), _labels(table)
    if header.ignored:
        doubt(
            "these columns have no name of the model, and are left out: "
            f"{', '.join(map(brief, header.ignored[:12]))}."
        )
    observe = {k: equations.function(Node("name", k)) for k in values if k not in model.states}

    def series(label: str) -> Series:
        own = labels == label
        seen = {name: column[own] for name, column in values.items()}
        return Series(times[own], seen, times[own & marked], observe, label)

    return [series(label) for label in dict.fromkeys(labels.tolist())]


def _time_column(header: Header) -> int:
    """The column of times. In a table that has none, the column of impulses holds their dates."""
    if header.time is None and header.observed:
        raise ModelError("the observations have no times. Name their column t, time or date.")
    return header.time if header.time is not None else header.impulse or 0


def _is_datum(cell: Cell) -> bool:
    return bool(readings(cell) or date_readings(cell))


def _rows(header: Header) -> Iterator[_Row]:
    """The rows that hold data, each padded to the length of the header."""
    width, time = len(header.titles), _time_column(header)
    named = max(i for i, title in enumerate(header.titles) if title) + 1
    measured = [*header.observed.values(), *([] if header.impulse is None else [header.impulse])]
    for line, cells in header.sheet.rows[header.place + 1 :]:
        cells = [*cells, *[""] * (width - len(cells))]
        stamp = Entry(line, header.titles[time], cells[time])
        is_comment = _COMMENT.match(str(cells[0])) and not (time and _is_datum(stamp.cell))
        if is_comment or list(map(str, cells[:width])) == header.titles:
            continue
        if not _is_datum(stamp.cell):
            _skip(stamp, cells, measured, header)
            continue
        if header.sheet.delimiter in (",", " ") and any(map(readings, cells[named:])):
            raise ModelError(
                f"row {line} has more cells than the header. If its numbers have decimal commas, "
                "save the file with semicolons between the cells."
            )
        if header.sheet.delimiter == " " and "" in cells:
            raise ModelError(f"row {line} has fewer cells than the header. Write NA for a gap.")
        yield _Row(line, cells)


def _skip(stamp: Entry, cells: list[Cell], measured: list[int], header: Header) -> None:
    """Pass over a row with no time, but raise if it holds data and is not a summary."""
    if any(isinstance(cell, str) and _SUMMARY.match(cell) for cell in cells):
        doubt(f"row {stamp.row} is a summary, and is left out.")
    elif any(readings(cells[i]) or str(cells[i]).casefold() in _YES for i in measured):
        raise stamp.error("is no time, though the row has data. Give a number or a date.")
    elif not header.observed and re.match(r"[-+]?\d", str(stamp.cell)):
        raise stamp.error("is no time. Give a number or a date.")
    elif not header.observed and re.search(r"\d", str(stamp.cell)):
        doubt(f"row {stamp.row}, {brief(stamp.cell)}, is no time or date, and is left out.")


def _values(column: list[Entry], mark: str, positive: bool) -> np.ndarray:
    values = np.array([number(entry, mark) for entry in column])
    for i in np.flatnonzero(positive & (values <= 0)):
        raise column[i].error("has no logarithm. Leave it empty, or use additive errors.")
    return values


def _impulse_rows(table: _DataRows) -> np.ndarray:
    header = table.header
    if header.time is None or header.impulse is None:
        return np.full(len(table.rows), not header.observed)
    marked = []
    for entry in table.column(header.impulse):
        found = set(readings(entry.cell).values())
        word = f"{found.pop():g}" if len(found) == 1 else str(entry.cell).casefold()
        if not (is_missing(entry.cell) or word in _YES | _NO):
            raise entry.error("is no mark. Write 1 or yes in the row of an impulse's date.")
        marked.append(word in _YES)
    return np.array(marked)


def _labels(table: _DataRows) -> np.ndarray:
    entries = table.column(table.header.series)
    spelled: dict[str, str] = {}
    labels = []
    for entry in entries:
        if entry.cell == "":
            raise entry.error("is empty. Name the series in every row.")
        text = f"{entry.cell:.15g}" if isinstance(entry.cell, float) else str(entry.cell)
        label = " ".join(unicodedata.normalize("NFC", text).split())
        key = canonical(label).casefold().rstrip(".,;")
        if spelled.setdefault(key, label) != label:
            raise entry.error(f"may be the series {brief(spelled[key])}. Spell it one way.")
        labels.append(label)
    return np.array(labels or [""] * len(table.rows))
