"""A column of times or dates, as the model's time."""

import calendar
import datetime
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...core.records.calendar import MONTHS, SECONDS, Calendar
from ...errors import doubt
from ..errors import ModelError, brief, located, unknown
from ..expressions import constant
from .date_formats import date_readings, may_be_partial_date
from .dates import read_dates
from .numbers import Entry, number, readings

UNITS = (*SECONDS, *MONTHS)
_ABBREVIATIONS = {
    "second": "s sec secs",
    "minute": "min mins",
    "hour": "h hr hrs",
    "day": "d",
    "week": "w wk wks",
    "month": "mo mos mon",
    "year": "y yr yrs",
}
_UNIT_OF = {
    word: unit
    for unit, short in _ABBREVIATIONS.items()
    for word in (unit, unit + "s", *short.split())
}
# For `_elapsed`: the largest denominator that it tries, and the relative rounding error of a
# spreadsheet's 15 digits.
_SIMPLE = 100_000
_ROUNDING = 5e-15
# Times such as 1967 to 1990 need an origin. They are recognised by a first time that exceeds both
# `_REMOTE` times their span and `_LATE`.
_REMOTE = 5
_LATE = 1000


class Axis(NamedTuple):
    """The model's `unit` of time and its `origin`, the `order` of a date's fields, and
    whether months and years count by `anniversaries`, as in `Calendar`."""

    unit: str | None
    origin: float | str | None
    order: str | None
    anniversaries: bool


def unit_of_time(text: str | None) -> str | None:
    unit = text and text.lower().removesuffix("s")
    if unit not in (None, *UNITS):
        raise unknown("unit of time", str(text), UNITS)
    return unit


def calendar_from(axis: Axis) -> Calendar:
    """The calendar of a model that has an origin, but no records to show how they are written."""
    if not (isinstance(axis.origin, str) and date_readings(axis.origin)):
        return Calendar(_number_origin(axis.origin))
    if axis.unit is None:
        return Calendar()
    zero = read_dates([Entry(0, "origin", axis.origin)], None, axis.order)[1]
    return Calendar(zero, axis.unit, "date", axis.anniversaries)


def model_times(stamps: Sequence[Entry], mark: str, axis: Axis) -> tuple[np.ndarray, Calendar]:
    """The model's time in each row, and the way back to the records' own. `mark` is the decimal
    mark."""
    is_dated = _are_dates(stamps, axis)
    listed, own = _of_dates(stamps, axis) if is_dated else _of_numbers(stamps, mark, axis)
    times = np.array(listed)
    for i in np.flatnonzero(times < 0).tolist():
        raise stamps[i].error("is before the model's start. Give an earlier --origin.")
    return times, own


def _are_dates(stamps: Sequence[Entry], axis: Axis) -> bool:
    """Whether the column holds dates. Numbers such as 20240131 count as dates if at least half can
    be read so, so that one mistyped date does not turn the whole column into numbers."""
    if not all(readings(stamp.cell) for stamp in stamps):
        return True
    dated = [stamp for stamp in stamps if date_readings(stamp.cell)]
    if 2 * len(dated) < len(stamps):
        return False
    if axis.unit is None:
        raise dated[0].error(
            "may be a date or a number. For dates give the model's unit of time, as in "
            "--time-unit day. For numbers write each with a decimal mark."
        )
    lacks_century = lambda stamp: all(x.lacks_century for x in date_readings(stamp.cell).values())
    if axis.order is None and all(map(lacks_century, dated)):
        raise dated[0].error(
            "may be a date or a number. For dates add --date-order dmy or mdy or ymd. For numbers "
            "write each with a decimal mark."
        )
    return True


def _of_dates(stamps: Sequence[Entry], axis: Axis) -> tuple[list[float], Calendar]:
    """The model's time at each date. Months and years are those of the calendar, in the time zone
    of the origin."""
    origin = axis.origin if isinstance(axis.origin, float | None) else str(axis.origin)
    dates, zero = read_dates(stamps, origin, axis.order)
    if axis.unit is None:
        raise stamps[0].error("is a date. Give the model's unit of time, as in --time-unit day.")
    if origin is None:
        doubt(
            f"time 0 is the first date, {zero.isoformat().removesuffix('T00:00:00')}. For "
            "another, give --origin."
        )
    own = Calendar(zero, axis.unit, "date", axis.anniversaries)
    if axis.unit in SECONDS:
        return [(date - zero).total_seconds() / SECONDS[axis.unit] for date in dates], own
    local = [date.astimezone(zero.tzinfo) for date in dates] if zero.tzinfo else dates
    if axis.anniversaries:
        return own.periods(local).tolist(), own
    count = _months if axis.unit == "month" else _years
    return [_elapsed(count(zero), count(date)) for date in local], own


def _months(date: datetime.datetime) -> float:
    start = date.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    days = calendar.monthrange(date.year, date.month)[1]
    return 12 * date.year + date.month + (date - start) / datetime.timedelta(days)


def _years(date: datetime.datetime) -> float:
    since = date - datetime.datetime(date.year, 1, 1, tzinfo=date.tzinfo)
    return date.year + since / datetime.timedelta(365 + calendar.isleap(date.year))


def _of_numbers(stamps: Sequence[Entry], mark: str, axis: Axis) -> tuple[list[float], Calendar]:
    """The model's time for each number. The origin is in the column's unit, not the model's."""
    _refuse_partial_dates(stamps, axis)
    times = [number(stamp, mark) for stamp in stamps]
    if axis.origin is None and min(times) > max(_LATE, _REMOTE * np.ptp(times)):
        raise stamps[int(np.argmin(times))].error(
            f"is long after the model's start at 0. Add --origin {min(times):.15g}, or --origin 0."
        )
    zero, scale = _number_origin(axis.origin), _scale(stamps[0].column, axis.unit)
    title = stamps[0].column.lstrip("# ")
    own = Calendar(zero, float(1 / scale), "time" if title == "t" else title)
    return [_elapsed(zero, time, scale) for time in times], own


def _refuse_partial_dates(stamps: Sequence[Entry], axis: Axis) -> None:
    """Refuse times such as 20.01 if a flag, the heading or a leading zero suggests that they are
    dates. Otherwise they are numbers."""
    is_padded = any(re.match(r"\s*0\d", str(stamp.cell)) for stamp in stamps)
    is_called_date = axis.order or stamps[0].column.strip().casefold() == "date"
    if (is_padded or is_called_date) and all(may_be_partial_date(x.cell) for x in stamps):
        raise stamps[0].error(
            "may be a number, or part of a date. Write dates in full, as 2024-03-31. For numbers, "
            "head the column t, and give no --date-order and no leading zeros."
        )


def _number_origin(origin: float | str | None) -> float:
    # A formula is allowed here, so without this check 1990-10-10 would be read as a subtraction.
    if isinstance(origin, str) and not readings(origin) and date_readings(origin):
        raise ModelError(
            f"the origin {brief(origin)} is a date, but the times are numbers. Give it as a number."
        )
    with located("origin"):
        return constant(origin or 0)


def _scale(heading: str, unit: str | None) -> Fraction:
    """The factor that converts the unit in the heading to the model's `unit`."""
    own = _heading_unit(heading)
    if unit is None or own in ("", unit):
        return Fraction(1)
    if own not in UNITS:
        doubt(f"the unit in the heading {brief(heading)} is not known, and is taken as the {unit}.")
        return Fraction(1)
    for lengths in (SECONDS, MONTHS):
        if own in lengths and unit in lengths:
            return Fraction(lengths[own], lengths[unit])
    raise ModelError(
        f"column {brief(heading)} is in {own}s, and the model in {unit}s, but months and years "
        f"vary in length. Give the times in {unit}s, or as dates."
    )


def _heading_unit(heading: str) -> str:
    """The unit in a heading such as `hours`, `time (h)` or `t [in days since sowing]`. An unknown
    one is returned as written."""
    text = heading.casefold().lstrip("# ")
    name, bracketed = re.findall(r"([^(\[]*)[(\[]?([^)\]]*)", text)[0]
    word = re.sub(r"^in |\.?( (since|after|from|post)\b.*)?$", "", bracketed.strip())
    named = name.strip().removesuffix("s")
    return _UNIT_OF.get(word) or (named if named in UNITS else word)


def _elapsed(origin: float, time: float, scale: Fraction = Fraction(1)) -> float:
    """`scale * (time - origin)`, with the difference snapped to a simple fraction if one lies
    within rounding error. Otherwise 1990.8 would come just before a jump 0.8 after 1990."""
    plain = time - origin
    if not origin and scale == 1:
        return plain
    simple = Fraction(plain).limit_denominator(_SIMPLE)
    is_simple = abs(float(simple) - plain) <= _ROUNDING * max(abs(time), abs(origin))
    return float(scale * (simple if is_simple else Fraction(plain)))
