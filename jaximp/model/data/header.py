"""Finding a table's header, and what each of its columns means."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..errors import ModelError, brief, unknown
from ..parser import canonical
from .sheets import Cell, Sheet

# Other headings that are understood, unless the model has such a name itself.
_TIMES = ("t", "time", "times", "date", "dates", "datetime")
_UNITS_OF_TIME = tuple(
    unit + ending
    for unit in ("year", "month", "week", "day", "hour", "minute", "second")
    for ending in ("", "s")
)
_SERIES = ("series", "replicate", "site")
# These name the series only if their values repeat, since they may just number the rows.
_SUBJECTS = ("subject", "id")
# In place of the name of the series' column: all rows are one series.
NO_SERIES = "none"
_IMPULSES = (
    "impulse",
    "impulses",
    "impulse time",
    "impulse times",
    "impulse date",
    "impulse dates",
)
# Title rows may stand above the header, up to this many.
_MOST_TITLES = 100


class Header(NamedTuple):
    """The index of the header among a sheet's rows (`place`), and of each column that is used.
    `named` is keyed by the model's own names. The other columns with a heading are `unused`, and
    of those the `subjects` may name the series."""

    sheet: Sheet
    place: int
    titles: list[str]
    time: int | None
    series: int | None
    impulse: int | None
    named: dict[str, int]
    unused: list[int]
    subjects: list[int]


def _bare(cell: Cell) -> str:
    """A heading without its unit in brackets, and without a leading #."""
    return canonical(re.sub(r"\s*[(\[].*[)\]]$|^#\s*", "", str(cell))).strip()


def _loose(name: str) -> str:
    return re.sub(r"[\s_.-]+", " ", name.casefold())


def _own_name(title: str, names: Collection[str], where: str) -> str | None:
    alike = [name for name in names if _loose(canonical(name)) == _loose(title)]
    exact = [name for name in alike if canonical(name) == title]
    if len(alike) > 1 and not exact:
        raise ModelError(
            f"{where}, column {brief(title)}: it may be {' or '.join(alike)}. Write one."
        )
    return next(iter(exact or alike), None)


def named_after(header: Header, names: Collection[str]) -> dict[str, int]:
    """The unused columns whose headings are just these names."""
    titles = {_bare(header.titles[place]): place for place in header.unused}
    return {name: titles[canonical(name)] for name in names if canonical(name) in titles}


def _read(sheet: Sheet, place: int, names: Collection[str]) -> Header | None:
    number, cells = sheet.rows[place]
    titles, where = list(map(_bare, cells)), f"row {number}"
    own = [None if title == "t" else _own_name(title, names, where) for title in titles]

    def find(headings: Sequence[str]) -> list[int]:
        return [i for i, title in enumerate(titles) if not own[i] and _loose(title) in headings]

    times, series, impulse = find(_TIMES) or find(_UNITS_OF_TIME), find(_SERIES), find(_IMPULSES)
    used = {*times, *series[:1], *impulse, *(i for i, name in enumerate(own) if name)}
    unused = [i for i, title in enumerate(titles) if title and i not in used]
    only_dates = bool(times) and not unused
    if not (impulse or only_dates or (times and any(own))):
        return None
    repeated = [[i for i, other in enumerate(own) if other == name] for name in set(own) - {None}]
    for places in (times, impulse, *repeated):
        if len(places) > 1:
            listed = " and ".join(brief(cells[i]) for i in places)
            raise ModelError(f"{where}: the columns {listed} may mean the same. Keep one.")
    first = lambda places: next(iter(places), None)
    named = {name: i for i, name in enumerate(own) if name}
    roles = first(times), first(series), first(impulse)
    return Header(sheet, place, list(map(str, cells)), *roles, named, unused, find(_SUBJECTS))


def _header_of(sheet: Sheet, names: Collection[str]) -> Header | None:
    """The first row that names the most columns. A title above it may be a word such as Date."""
    places = range(min(len(sheet.rows), _MOST_TITLES))
    found = [header for place in places if (header := _read(sheet, place, names))]
    return max(found, key=_width, default=None)


def _width(header: Header) -> int:
    return len(header.named) + sum(
        i is not None for i in (header.time, header.series, header.impulse)
    )


def _refuse_other_tables(header: Header, names: Collection[str]) -> None:
    """The data under a header with other columns would be dropped, or read as the wrong ones."""
    sheet = header.sheet
    has_digit = [any(re.match(r"[-+.]?\d", str(cell)) for cell in row) for _, row in sheet.rows]
    roles = lambda each: (each.time, each.series, each.impulse, each.named)
    for place, (here, below) in enumerate(itertools.pairwise(has_digit)):
        other = _read(sheet, place, names) if below and not here else None
        if other and other.named and roles(other) != roles(header):
            first, second = sheet.rows[header.place][0], sheet.rows[place][0]
            raise ModelError(
                f"rows {first} and {second} are headers with different "
                "columns. Put all the data under one header, with empty cells for the gaps."
            )


def _with_series(header: Header, title: str) -> Header:
    """The header, with the series named by the column that the user chose."""
    others = header.unused if header.series is None else [header.series, *header.unused]
    found = _own_name(_bare(title), [_bare(header.titles[i]) for i in others], "--series")
    if found is None and title != NO_SERIES:
        raise unknown("column for the series:", title, [header.titles[i] for i in others])
    series = next((i for i in others if _bare(header.titles[i]) == found), None)
    return header._replace(series=series, unused=[i for i in others if i != series])


def find_header(
    sheets: Sequence[Sheet], names: Collection[str], chosen: str | None, series: str | None
) -> Header:
    """The header in the `chosen` sheet, or in the only one with data. `series` is the heading of
    the column that names the series."""
    if chosen is not None:
        known = [sheet.name for sheet in sheets if sheet.name]
        if chosen not in known:
            raise ModelError(
                f"there is no sheet {brief(chosen)}. It has: {', '.join(known) or 'none'}."
            )
        sheets = [sheet for sheet in sheets if sheet.name == chosen]
    found = [header for sheet in sheets if (header := _header_of(sheet, names))]
    if not found:
        shown = ", ".join(list(names)[:12])
        raise ModelError(
            "no header was found. One row must name a column t, time or date, and columns named "
            f"after the model's states, [define] names or inputs ({shown}) or a column impulse."
        )
    if len(found) > 1 and found[0].sheet.name:
        listed = " and ".join(brief(header.sheet.name) for header in found)
        raise ModelError(f"the sheets {listed} each hold data. Choose one with --sheet.")
    header = max(found, key=_width)
    _refuse_other_tables(header, names)
    return header if series is None else _with_series(header, series)
