"""A column of calendar dates, read by the one format that fits all of it."""

import calendar
import datetime
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import ModelError, brief
from .date_formats import ORDERS, SEASON, Reading, date_readings
from .numbers import Entry
from .sheets import Cell

_ISO = "Write dates as 2024-03-31."
_NAMES = {
    "dmy": "day-month-year",
    "mdy": "month-day-year",
    "ymd": "year-month-day",
    "ym": "year-month",
    "yj": "a year and its day",
    SEASON: "a season over two years",
}
# Without a known first year, two-digit years must span fewer years than this to be put in order.
_HALF_CENTURY = 50


class _Origin(Entry):
    """The date of time 0, which stands in no row."""

    def error(self, cause: str) -> ModelError:
        return ModelError(f"the origin {brief(self.cell)} {cause}")


class _Column(NamedTuple):
    """Entries, and each one's reading under one format."""

    entries: Sequence[Entry]
    readings: list[Reading]


def read_dates(
    entries: Sequence[Entry], origin: Cell | None, order: str | None
) -> tuple[list[datetime.datetime], datetime.datetime]:
    """Each entry's date, and that of time 0: the `origin`, or else the earliest date."""
    start = None if origin is None else _Origin(0, "", origin)
    starts = {} if start is None else date_readings(start.cell)
    starts.pop(SEASON, None)
    formats = _formats(entries, order)
    if start is None:
        name = _only(formats)
        column = formats[name]
        _check_zones(column)
        dates = _with_centuries(column, None)
        return dates, min(dates)
    formats = _after(formats, starts)
    column = formats[_only(formats)]
    zero = _origin(start, starts, formats)
    whole = _Column([*entries, start], [*column.readings, zero])
    _check_zones(whole)
    *dates, first = _with_centuries(whole, None if zero.lacks_century else zero.date.year)
    return dates, first


def _formats(entries: Sequence[Entry], order: str | None) -> dict[str, _Column]:
    """The formats that fit every entry, each with the column as it reads it."""
    found = [date_readings(entry.cell) for entry in entries]
    names, shown = [order, SEASON] if order else list(_NAMES), None
    for entry, readings in zip(entries, found):
        if not readings:
            raise entry.error("is not a date, as the others are. Write it as 2024-03-31.")
        fitting = [name for name in names if name in readings]
        if not fitting:
            expected = f"in the format of row {shown.row}" if shown else f"in the order {order}"
            raise entry.error(f"is not {expected}. {_ISO}")
        if fitting != names and order not in fitting:
            shown = entry
        names = fitting
    formats = {name: _Column(entries, [each[name] for each in found]) for name in names}
    _check_half_converted(entries, found)
    usual = {k: each for k, each in formats.items() if all(x.usual for x in each.readings)}
    return usual or formats


def _check_half_converted(entries: Sequence[Entry], found: list[dict[str, Reading]]) -> None:
    """Refuse a column that a spreadsheet may have half converted. One that expects the other order
    swaps day and month wherever it can, and leaves the remaining dates as text."""
    dates = [entry.cell for entry in entries if isinstance(entry.cell, datetime.datetime)]
    if any(date.day > 12 for date in dates) or all(date.day == date.month for date in dates):
        return
    for entry, readings in zip(entries, found):
        if ("dmy" in readings) != ("mdy" in readings) and not any(
            map(str.isalpha, str(entry.cell))
        ):
            raise entry.error(
                f"is text among date cells, whose days and months may have been swapped. {_ISO}"
            )


def _after(formats: dict[str, _Column], starts: dict[str, Reading]) -> dict[str, _Column]:
    """The formats under which every two-digit year can follow the origin. If no format allows
    that, or the origin has no century, all are kept."""
    years = [each.date.year for each in starts.values() if not each.lacks_century]
    if not years:
        return formats
    fits = lambda column: all(_years(each, years[0]) for each in column.readings)
    return {name: column for name, column in formats.items() if fits(column)} or formats


def _only(formats: dict[str, _Column]) -> str:
    """The format to go by. It is an error if another gives other dates."""
    name, *others = formats
    entries, readings = formats[name]
    if name == SEASON:
        raise entries[0].error("is a season, which has no one date. Write its first year alone.")
    if SEASON in others:
        raise entries[0].error(
            "may be a month, or a season over two years. Write a month as 2001-02-01, or a season "
            "as its first year alone."
        )
    for i, entry in enumerate(entries):
        if any(formats[other].readings[i].date != readings[i].date for other in others):
            flags = " or ".join(each for each in formats if each in ORDERS)
            remedy = f"Add --date-order {flags}." if formats.keys() <= set(ORDERS) else _ISO
            raise entry.error(f"may be {' or '.join(_NAMES[each] for each in formats)}. {remedy}")
    return name


def _origin(start: Entry, starts: dict[str, Reading], formats: dict[str, _Column]) -> Reading:
    """The origin, in the column's format if that fits it."""
    if not starts:
        raise start.error("is not a date. Write it as 2024-03-31.")
    alike = [starts[name] for name in formats if name in starts] or list(starts.values())
    usual = [each for each in alike if each.usual] or alike
    if len({each.date for each in usual}) > 1:
        raise start.error("may be more than one date. Write it as 2024-03-31.")
    return usual[0]


def _check_zones(column: _Column) -> None:
    """Refuse times that cannot be compared. Either all offsets from UTC must be known, or all times
    must be in one zone. A time with no zone may be mixed with anything but a non-zero offset."""
    zones = [each.zone or each.date.utcoffset() for each in column.readings]
    stated = [zone for zone in zones if zone is not None]
    if any(isinstance(zone, str) for zone in stated):
        for entry in (e for e, zone in zip(column.entries, zones) if zone not in (None, stated[0])):
            raise entry.error(
                "is in another time zone than the first. Write each offset, as in "
                "2024-03-31T12:00+02:00."
            )
    elif any(stated) and None in zones:
        raise column.entries[zones.index(None)].error(
            "has no time zone, unlike other dates. Write its offset, as in 2024-03-31T12:00+02:00."
        )


def _with_centuries(column: _Column, first: int | None) -> list[datetime.datetime]:
    """The dates in full, from the year `first` on if that is known."""
    if first is None and any(each.lacks_century for each in column.readings):
        first = _first_year(column)
    has_offsets = any(each.date.utcoffset() for each in column.readings)
    dates = []
    for entry, reading in zip(*column):
        years = _years(reading, first or 0)
        if len(years) != 1:
            raise entry.error(
                f"has no clear century, in a record from {first}. Write all four digits of each "
                "year, or check --origin."
            )
        zone = reading.date.tzinfo if has_offsets else None
        dates.append(reading.date.replace(year=years[0], tzinfo=zone))
    return dates


def _years(reading: Reading, first: int) -> Sequence[int]:
    """The years that a date may be in: from `first` until now, or for half a century if that is
    longer."""
    if not reading.lacks_century:
        return [reading.date.year]
    end = max(datetime.date.today().year + 1, first + _HALF_CENTURY)
    years = range(first + (reading.date.year - first) % 100, min(end, datetime.MAXYEAR), 100)
    # Unlike 2000, the year 1900 had no 29 February.
    is_leap_day = (reading.date.month, reading.date.day) == (2, 29)
    return [year for year in years if not is_leap_day or calendar.isleap(year)]


def _first_year(column: _Column) -> int:
    """The first year of a record with two-digit years: the one after the longest gap, with years
    counted modulo 100."""
    dial = {each.date.year % 100 for each in column.readings}
    span, first = min((max((year - start) % 100 for year in dial), start) for start in dial)
    if span >= _HALF_CENTURY:
        short = next(entry for entry, each in zip(*column) if each.lacks_century)
        raise short.error(
            f"has no clear century, since the record spans {_HALF_CENTURY} years or more. Write "
            "all four digits of each year, or of that in --origin."
        )
    full = [each.date.year for each in column.readings if not each.lacks_century]
    latest = min(full, default=datetime.date.today().year)
    return latest - (latest - first) % 100
