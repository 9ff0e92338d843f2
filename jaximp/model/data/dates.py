"""Calendar dates, and the model's time that they stand for."""

import calendar
import datetime
import re
import warnings
from collections.abc import Sequence
from fractions import Fraction

from ..errors import ModelError, brief
from .numbers import Entry

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
UNITS = (*_SECONDS, "month", "year")
# The largest denominator of a simple fraction, and the rounding of a spreadsheet's 15 digits.
_SIMPLE = 100_000
_ROUNDING = 5e-15
# Such as 3/4/2024, whose day may come first or second.
_EITHER_ORDER = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{2}|\d{4})(?!\d)")


def _parsed(text: str, day_first: bool) -> datetime.datetime | None:
    """None unless the text gives a year and a month."""
    from dateutil import parser

    try:
        found = [
            parser.parse(
                text, default=datetime.datetime(year, month, 1), dayfirst=day_first, ignoretz=False
            )
            for year, month in ((2000, 1), (2004, 3))
        ]
    except (ValueError, OverflowError):
        return None
    return found[0] if found[0] == found[1] else None


def date_of(cell: object, day_first: bool = False) -> datetime.datetime | None:
    if not isinstance(cell, str):
        return cell if isinstance(cell, datetime.datetime) else None
    try:
        date = datetime.datetime.fromisoformat(cell) if "-" in cell else None
    except ValueError:
        date = None
    if date is None and re.search(r"\d[-/. ]+\w+[-/., ]+\d|[^\W\d]{3}.*\d{4}|^\d{4}[-/]\d", cell):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            date = _parsed(cell, day_first and bool(_EITHER_ORDER.match(cell)))
    if date is None or date.tzinfo is None:
        return date
    return date.astimezone(datetime.UTC).replace(tzinfo=None)


def _day_comes_first(entries: Sequence[Entry], given: str | None) -> bool:
    matches = [(e, m) for e in entries if (m := _EITHER_ORDER.match(str(e.cell)))]
    first = next((entry for entry, m in matches if int(m[1]) > 12), None)
    second = next((entry for entry, m in matches if int(m[3]) > 12), None)
    if second and (first or given == "dmy"):
        raise second.error("has its month first, unlike the others. Write dates as 2024-03-31.")
    if first and given == "mdy":
        raise first.error("has its day first. Write dates as 2024-03-31.")
    if given or first or second:
        return bool(first) or given == "dmy"
    for entry, match in matches:
        if int(match[1]) != int(match[3]) and match[2] != ".":
            raise entry.error("may have its day or its month first. Add --date-order dmy or mdy.")
    return True


def _months(date: datetime.datetime) -> float:
    start = date.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    days = calendar.monthrange(date.year, date.month)[1]
    return 12 * date.year + date.month + (date - start) / datetime.timedelta(days)


def _years(date: datetime.datetime) -> float:
    since = date - datetime.datetime(date.year, 1, 1)
    return date.year + since / datetime.timedelta(365 + calendar.isleap(date.year))


def elapsed(origin: float, time: float) -> float:
    """`time - origin`, as the simple fraction that it stands for, if one lies within their
    rounding. Otherwise 1990.8 would come just before a jump 0.8 after 1990."""
    plain = time - origin
    if not origin:
        return plain
    simple = float(Fraction(plain).limit_denominator(_SIMPLE))
    return simple if abs(simple - plain) <= _ROUNDING * max(abs(time), abs(origin)) else plain


def times_of_dates(
    entries: Sequence[Entry], unit: str | None, origin: str | None, order: str | None
) -> tuple[list[float], datetime.datetime]:
    """The time of each date, and the date of time 0. Months and years are those of the calendar."""
    day_first = _day_comes_first(entries, order)
    dates = []
    for entry in entries:
        if (date := date_of(entry.cell, day_first)) is None:
            raise entry.error("is not a date, as the others are. Write it as 2024-03-31.")
        dates.append(date)
    if unit is None:
        raise entries[0].error("is a date. Give the model's unit of time, as in --time-unit day.")
    zero = min(dates) if origin is None else date_of(origin, day_first)
    if zero is None:
        raise ModelError(f"the origin {brief(origin)} is not a date. Write it as 2024-03-31.")
    if unit in _SECONDS:
        return [(date - zero).total_seconds() / _SECONDS[unit] for date in dates], zero
    count = _months if unit == "month" else _years
    return [elapsed(count(zero), count(date)) for date in dates], zero
