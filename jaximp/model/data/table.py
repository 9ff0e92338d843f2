"""The rows under a header that hold data."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import doubt
from ..errors import ModelError, brief
from .date_formats import date_readings
from .header import Header
from .numbers import Entry, readings
from .sheets import Cell

YES, NO = {"1", "x", "y", "yes", "true"}, {"0", "n", "no", "false"}
# A comment starts with #, but so does a spreadsheet's error, such as #DIV/0! or #N/A.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$|#+$)")
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|median|count)s?\b", re.IGNORECASE)


class _Row(NamedTuple):
    number: int
    cells: list[Cell]


class DataRows(NamedTuple):
    header: Header
    rows: list[_Row]

    def column(self, place: int | None) -> list[Entry]:
        if place is None:
            return []
        return [Entry(row.number, self.header.titles[place], row.cells[place]) for row in self.rows]


def rows_under(header: Header) -> DataRows:
    rows = list(_rows(header))
    if not rows:
        raise ModelError(
            f"there are no data under the header in row {header.sheet.rows[header.place][0]}."
        )
    return DataRows(header, rows)


def time_column(header: Header) -> int:
    """The column of times. In a table that has none, the column of impulses holds their dates."""
    if header.time is None and header.named:
        raise ModelError("the observations have no times. Name their column t, time or date.")
    return header.time if header.time is not None else header.impulse or 0


def _is_datum(cell: Cell) -> bool:
    return bool(readings(cell) or date_readings(cell))


def _rows(header: Header) -> Iterator[_Row]:
    """The rows that hold data, each padded to the length of the header."""
    width, time = len(header.titles), time_column(header)
    named = max(i for i, title in enumerate(header.titles) if title) + 1
    measured = [*header.named.values(), *([] if header.impulse is None else [header.impulse])]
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
    elif any(readings(cells[i]) or str(cells[i]).casefold() in YES for i in measured):
        raise stamp.error("is no time, though the row has data. Give a number or a date.")
    elif not header.named and re.match(r"[-+]?\d", str(stamp.cell)):
        raise stamp.error("is no time. Give a number or a date.")
    elif not header.named and re.search(r"\d", str(stamp.cell)):
        doubt(f"row {stamp.row}, {brief(stamp.cell)}, is no time or date, and is left out.")
