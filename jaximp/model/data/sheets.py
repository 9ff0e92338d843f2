"""From the bytes of a CSV, TSV or xlsx file to sheets of cells."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import doubt
from ..errors import ModelError
from ..reading import decode, read_bytes

MAX_BYTES = 20_000_000
MAX_ROWS = 200_000
_MAX_UNPACKED = 200_000_000
_MAX_COLUMNS = 1000
_DELIMITERS = ",;\t|"

Cell = str | float | datetime.datetime


class Sheet(NamedTuple):
    """One way to read a file: a sheet by its `name`, or text split at a `delimiter`. Each row comes
    with its number in the file."""

    name: str
    delimiter: str
    rows: list[tuple[int, list[Cell]]]


def sheets_of(path: Path) -> list[Sheet]:
    data = read_bytes(path, MAX_BYTES, "data file")
    if data.startswith(b"PK\x03\x04"):
        return _sheets(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError("this is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    text = decode(data)
    western = lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace")
    text, strays = re.subn("[\udc80-\udcff]", western, text)
    if strays:
        doubt("the data file is not UTF-8, and is read as Western text. Its numbers are unharmed.")
    if text.count("\n") > MAX_ROWS + 100:
        raise _too_long()
    splits = (_split(text, delimiter) for delimiter in _DELIMITERS)
    lines = [
        (i, _tidy(line.removeprefix("#").split() if i == 1 else line.split()))
        for i, line in enumerate(text.split("\n"), 1)
    ]
    return [*(sheet for sheet in splits if sheet), Sheet("", " ", lines)]


def _too_long() -> ModelError:
    return ModelError(f"more than {MAX_ROWS:,} rows, the limit for a data file. Thin the data.")


def _tidy(cells: list) -> list[Cell]:
    return [_cell(each) for each in cells]


def _cell(value: object) -> Cell:
    if isinstance(value, datetime.datetime):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else re.sub("[\u200b\ufeff\u2060]", "", str(value)).strip()


def _split(text: str, delimiter: str) -> Sheet | None:
    if delimiter != "," and delimiter not in text:
        return None
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        return Sheet("", delimiter, [(reader.line_num, _tidy(row)) for row in reader])
    except csv.Error:
        return None


def _sheets(data: bytes) -> list[Sheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED:
                raise ModelError(f"it unpacks to over {_MAX_UNPACKED:,} bytes. Save it as CSV.")
        values, formulas = _workbook(data, True), _workbook(data, False)
    except ModelError:
        raise
    except Exception:
        raise ModelError(
            "this cannot be read as an .xlsx file. Save it again, or as CSV."
        ) from None
    found = []
    for name, rows in values.items():
        # A formula that was never calculated must not pass for a gap.
        filled = (
            [b if a is None else a for a, b in zip(*pair)] for pair in zip(rows, formulas[name])
        )
        found.append(Sheet(name, "", list(enumerate(map(_tidy, filled), 1))))
    return found


def _workbook(data: bytes, calculated: bool) -> dict[str, list[tuple]]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=calculated)
        sheets = {}
        for sheet in (each for each in book.worksheets if each.sheet_state == "visible"):
            # Some programs declare a wrong size.
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
            sheets[sheet.title] = rows = []
            for row in sheet.iter_rows():
                rows.append(tuple(map(_value, row[:_MAX_COLUMNS])))
                if len(rows) > MAX_ROWS + 100:
                    raise _too_long()
    return sheets


def _value(cell: Any) -> object:
    """The cell's value. openpyxl gives None both for a formula that was never calculated and for
    one that gave "", but only the latter has the type "str"."""
    return "" if cell.value is None and cell.data_type == "str" else cell.value
