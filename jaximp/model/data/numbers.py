"""Numbers as people write them, with a decimal point or comma, and thousands separators."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from ..errors import ModelError, brief
from .sheets import Cell

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "#n/a",
    "null",
    "none",
    "nd",
    "n.d.",
    "missing",
    "-",
    "--",
    ".",
    "?",
}
_DASHES = str.maketrans(dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("’'", " "))
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
MARKS = {".": "point", ",": "comma"}


class Entry(NamedTuple):
    """A cell, with where it stands."""

    row: int
    column: str
    cell: Cell

    def error(self, cause: str) -> ModelError:
        return ModelError(
            f"row {self.row}, column {brief(self.column)}: {brief(self.cell)} {cause}"
        )


def plain(text: str) -> str:
    """The text with its spaces, dashes and full-width characters in ASCII. Apostrophes, which may
    separate thousands, become spaces."""
    # Not all of NFKC, which would read the footnote in 12¹ as a digit.
    spaces = "".join(" " if unicodedata.category(c) == "Zs" else c for c in text)
    return spaces.translate(_DASHES).translate(_FULL_WIDTH).strip()


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and plain(cell).casefold() in _MISSING


def _pattern(mark: str) -> re.Pattern[str]:
    group, mark = re.escape("," if mark == "." else "."), re.escape(mark)
    whole = rf"[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?: \d{{3}})+)|\d+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {mark: _pattern(mark) for mark in MARKS}


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark with which it reads as a number."""
    if not isinstance(cell, str):
        return dict.fromkeys(MARKS, cell) if isinstance(cell, float) else {}
    if cell.isascii() and cell.isdigit():
        return dict.fromkeys(MARKS, float(cell))
    text = plain(cell)
    digits = lambda mark: re.sub(f"[ {',' if mark == '.' else '.'}]", "", text).replace(mark, ".")
    found = {mark: float(digits(mark)) for mark, form in _PATTERNS.items() if form.fullmatch(text)}
    return {mark: number for mark, number in found.items() if math.isfinite(number)}


def decimal_mark(entries: Iterable[Entry], delimiter: str) -> str:
    """The decimal mark that these numbers use. It is an error if they disagree, or if it matters
    and cannot be told."""
    mark, shown, doubtful = None, None, None
    for entry in entries:
        found = readings(entry.cell)
        if len(found) == 1 and shown and mark not in found:
            raise entry.error(
                f"does not have the decimal {MARKS[mark or '.']} of row {shown.row}. Use one mark."
            )
        if len(found) == 1 and not shown:
            (mark,), shown = found, entry
        if len(set(found.values())) == 2:
            doubtful = doubtful or entry
    if mark or doubtful is None:
        return mark or "."
    # A cell such as 1.234 or 1,234 is a decimal if its mark is the usual one for this delimiter.
    usual = "," if delimiter == ";" else "."
    if usual in str(doubtful.cell):
        return usual
    raise doubtful.error(
        "may have decimals or thousands. Say which mark is decimal: --decimal . or ,"
    )


def number(entry: Entry, mark: str) -> float:
    """The number in a cell, or NaN for a missing value."""
    if is_missing(entry.cell):
        return math.nan
    if mark not in (found := readings(entry.cell)):
        raise entry.error("is not a number. Write one, or for a gap leave it empty or write NA.")
    return found[mark]
