"""The formats of a date, and what one cell says under each that fits it."""

import calendar
import datetime
import re
from typing import NamedTuple

from .numbers import plain
from .sheets import Cell

ORDERS = ("dmy", "mdy", "ymd")
# Such as 2001-02 for the winter of those two years. It is recognised only to be refused.
SEASON = "season"
_LONGEST = 100

_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {"sept": 9} | {
    word: number for number, name in enumerate(_MONTHS.split(), 1) for word in (name, name[:3])
}
_FILLER = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|of|at|on|the)\b"
    r"|(?<=\d)(?:st|nd|rd|th)\b",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"""(?:^|[\s,_]|(?<=[\d.])[T:-]) (?P<hour>\d\d?)
    (?=[:h]|\s*[ap]\.?m\b)
    (?:[:h](?P<minute>\d\d?) (?:[:m](?P<second>\d\d?(?:[.,]\d+)?)s?|m)? | h)? (?![:\d])
    (?:\s*(?P<half>[ap])\.?m\b\.?)?
    (?:\s*(?!oct|sept|sat)(?P<zone>Z|UTC?|GMT|(?-i:[A-Z]{2,4}T|MSK|MES?Z))\b)?
    (?:\s*(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?:\s*\([A-Z]+\))?(?!\S))?""",
    re.IGNORECASE | re.VERBOSE,
)
# Such as the 0830 of 15/03/2024 0830.
_BARE_CLOCK = re.compile(r"(.*[\d.]) *[ t]((?:\d\d){1,3})")
_WORD = re.compile(r"\d+|[a-z]+|[^-/.,() ]")
_ISO = re.compile(r"\d{4}-(?:\d\d-\d\d|W\d\d(?:-\d)?)(?:[T ].*)?|\d{8}T.*")
_SEASON = re.compile(r"(\d{4}) ?[-/] ?(\d\d|\d{4})")
# A cell's shape has Y for a year in full, M for a month's name, and n for one or two digits. Each
# shape lists the orders that its fields may have.
_FORMATS = {
    "Ynn": ["ymd"],
    "YMn": ["ymd"],
    "nMY": ["dmy"],
    "MnY": ["mdy"],
    "Mnn": ["mdy"],
    "Yn": ["ym"],
    "YM": ["ym"],
    "MY": ["my"],
    "nnY": ["dmy", "mdy"],
    "nMn": ["dmy", "ymd"],
    "nnn": ["dmy", "mdy", "ymd"],
}
# Dates with no separators between their fields. The century tells them from other numbers.
_YEAR = r"(?P<y>(?:18|19|20|21)\d\d)"
_SHORT_YEAR, _M, _D = r"(?P<y>\d\d)", r"(?P<m>\d\d)", r"(?P<d>\d\d)"
_COMPACT = [
    ("ymd", re.compile(rf"{_YEAR}{_M}{_D}(?P<clock>(?:\d\d){{0,3}})")),
    ("dmy", re.compile(_D + _M + _YEAR)),
    ("mdy", re.compile(_M + _D + _YEAR)),
    ("ymd", re.compile(_SHORT_YEAR + _M + _D)),
    ("dmy", re.compile(_D + _M + _SHORT_YEAR)),
    ("mdy", re.compile(_M + _D + _SHORT_YEAR)),
    ("ym", re.compile(_YEAR + _M)),
    ("yj", re.compile(rf"{_YEAR}(?P<j>\d{{3}})")),
]


class Reading(NamedTuple):
    """One way to read a cell as a date.

    If the cell `lacks_century`, the year of `date` is provisionally put in 2000 to 2099. `zone` is
    the abbreviation of a time zone whose offset is unknown. A reading that is not `usual` counts
    only if no other fits.
    """

    date: datetime.datetime
    lacks_century: bool = False
    zone: str = ""
    usual: bool = True


def date_readings(cell: Cell) -> dict[str, Reading]:
    """The date that a cell is, under each format that fits it."""
    if isinstance(cell, datetime.datetime):
        return _in_any_order(Reading(cell))
    text = plain(cell) if isinstance(cell, str) else f"{cell:.15g}"
    if text.isdecimal():
        return _compact(text)
    if _ISO.fullmatch(text):
        try:
            return _in_any_order(Reading(datetime.datetime.fromisoformat(text)))
        except ValueError:
            pass
    # A long text is no date, and would be slow to search.
    return _season(text) | _written(text) if len(text) <= _LONGEST else {}


def may_be_partial_date(cell: Cell) -> bool:
    """Whether a number could also be a day and a month, as 20.01 is, or a month and a year."""
    text = plain(cell) if isinstance(cell, str) else ""
    if re.fullmatch(r"\d\d?\.\d\d", text):
        return bool(_written(f"{text}.2000"))
    return bool(re.fullmatch(rf"\d\d?\.{_YEAR}", text) and _written(f"1.{text}").get("dmy"))


def _in_any_order(reading: Reading) -> dict[str, Reading]:
    """The reading under every order, for a date whose order of fields is unambiguous."""
    return dict.fromkeys(ORDERS, reading)


def _season(text: str) -> dict[str, Reading]:
    match = _SEASON.fullmatch(text)
    if not match or not int(match[1]) or not str(int(match[1]) + 1).endswith(match[2]):
        return {}
    return {SEASON: Reading(datetime.datetime(int(match[1]), 1, 1))}


def _compact(text: str) -> dict[str, Reading]:
    found = {}
    for name, pattern in _COMPACT:
        if match := pattern.fullmatch(text):
            fields = match.groupdict()
            if reading := _reading(fields, _pairs(fields.get("clock", ""))):
                found[name] = reading
    return found


def _pairs(digits: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d\d", digits)))


def _written(text: str) -> dict[str, Reading]:
    try:
        text, clock, zone = _date_and_clock(text)
    except ValueError:
        return {}
    words = _WORD.findall(text)
    shape = "".join(map(_shape, words))
    # A month has no time of day, and 2024.5 is a number.
    if (len(shape) == 2 and clock) or (shape == "Yn" and not re.search("[-/]", text)):
        return {}
    found = {}
    for order in _FORMATS.get(shape, ()):
        if reading := _reading(dict(zip(order, words)), clock):
            found[order] = reading._replace(zone=zone, usual=_is_usual(order, shape, text))
    if found and len(_FORMATS[shape]) == 1:
        return _in_any_order(*found.values())
    return found


def _date_and_clock(text: str) -> tuple[str, tuple, str]:
    """The text of the date alone, in lower case, and what `_clock` makes of the rest."""
    clock, zone = (), ""
    if match := _CLOCK.search(text):
        text, (clock, zone) = f"{text[: match.start()]} {text[match.end() :]}", _clock(match)
    text = _FILLER.sub(" ", text).lower().strip()
    text = re.sub(rf"^{_YEAR}{_M}{_D}\b", r"\g<y> \g<m> \g<d>", text)
    match = _BARE_CLOCK.fullmatch(text)
    if not clock and match and len(_WORD.findall(match[1])) == 3:
        text, clock = match[1], _pairs(match[2])
    return text, clock, zone


def _shape(word: str) -> str:
    if word.isdecimal():
        return {1: "n", 2: "n", 4: "Y"}.get(len(word), "?")
    return "M" if word in _MONTH_OF else "?"


def _is_usual(order: str, shape: str, text: str) -> bool:
    """By custom, both 1.2.2024 and 15-Mar-24 have their day first."""
    is_dotted = shape.startswith("nn") and re.search(r"\d\. ?\d+\.", text)
    return not ((order == "mdy" and is_dotted) or (order == "ymd" and shape == "nMn"))


def _clock(match: re.Match[str]) -> tuple[tuple, str]:
    """The arguments of a `datetime` from its hour on, and any zone with an unknown offset."""
    hour, half, zone = int(match["hour"]), match["half"], (match["zone"] or "").upper()
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half.lower() == "p")
    elif half in ("a", "A"):
        raise ValueError("no hour of the morning")
    second, micro = divmod(round(1e6 * float((match["second"] or "0").replace(",", "."))), 10**6)
    clock = hour, int(match["minute"] or 0), second, micro
    if not match["sign"] and zone not in ("Z", "UT", "UTC", "GMT"):
        return clock, zone
    offset = datetime.timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
    return (*clock, datetime.timezone(-offset if match["sign"] == "-" else offset)), ""


def _reading(fields: dict[str, str], clock: tuple) -> Reading | None:
    """The date with these fields, or None if there is none. `j` is the day of the year."""
    if len(fields["y"]) == 1:
        return None
    is_short = len(fields["y"]) == 2
    year = int(fields["y"]) + 2000 * is_short
    month, day = fields.get("m", "1"), int(fields.get("j", 1))
    if not 0 < day <= 365 + calendar.isleap(year):
        return None
    try:
        start = datetime.datetime(
            year, _MONTH_OF.get(month) or int(month), int(fields.get("d", 1)), *clock
        )
    except ValueError:
        return None
    return Reading(start + datetime.timedelta(day - 1), is_short)
