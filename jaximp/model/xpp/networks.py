"""XPPAUT's convolutions: a row of variables, summed with the weights of a table."""

import re
from typing import NamedTuple

from .lines import Line, unsupported

_TABLE = re.compile(r"(\w+) % (\d{1,4}) (\S+) (\S+) (.+)")
_SPECIAL = re.compile(r"(\w+)=(\w+)\((.*)\)")
_CONVOLUTION = re.compile(r"([e0zp])\w*,(\d{1,4}),(\d{1,4}),(\w+),(\w+)(?:,(\w+),(\w+))?", re.I)
_WRITE_IT_OUT = "Write it out with sum and shift."


class Weights(NamedTuple):
    """A table: `formula` at so many `points` in t, from `low` to `high`."""

    line: Line
    name: str
    points: int
    low: str
    high: str
    formula: str


class Convolution(NamedTuple):
    """A convolution over `size` variables from `first` on, with `reach` neighbours on either side.

    `ends` is "e" for reflecting boundaries and "p" for periodic ones; otherwise terms beyond the
    ends are zero. With a `function` f, each weight multiplies f(neighbour, centre) in place of the
    neighbour.
    """

    line: Line
    name: str
    ends: str
    size: int
    reach: int
    table: str
    first: str
    function: str | None

    def neighbours(self, centre: int) -> dict[int, int]:
        """For the index of each weight that is used, the index of the variable it multiplies."""
        places = range(centre - self.reach, centre + self.reach + 1)
        if self.ends == "p":
            places = [place % self.size for place in places]
        elif self.ends == "e":
            places = [self.size - 1 - abs(self.size - 1 - abs(place)) for place in places]
        return {k: place for k, place in enumerate(places) if 0 <= place < self.size}


def read_table(line: Line, text: str) -> Weights:
    if "%" not in text:
        raise line.error(
            unsupported("table", "tables from files", "Write a function in its place.")
        )
    if not (match := _TABLE.fullmatch(text)) or int(match[2]) < 2:
        raise line.error("expected table NAME % POINTS LOW HIGH FORMULA, with 2 points or more.")
    return Weights(line, match[1], int(match[2]), match[3], match[4], match[5])


def read_special(line: Line, text: str) -> Convolution:
    if not (special := _SPECIAL.fullmatch(text.replace(" ", ""))):
        raise line.error("expected special NAME=conv(...).")
    name, kind, inside = special.groups()
    if kind.lower() not in ("conv", "fconv"):
        raise line.error(unsupported(kind, "such special network", _WRITE_IT_OUT))
    match = _CONVOLUTION.fullmatch(inside)
    if not match or bool(match[7]) != (kind.lower() == "fconv"):
        raise line.error("expected conv(ENDS,N,M,TABLE,U) or fconv(ENDS,N,M,TABLE,U,U,FUNCTION).")
    ends, size, reach, table, first, second, function = match.groups()
    if second and second.lower() != first.lower():
        raise line.error(unsupported("fconv", "convolutions of two rows", _WRITE_IT_OUT))
    if int(reach) >= int(size):
        raise line.error(f"{kind}: the reach, {reach}, must be less than the size, {size}.")
    return Convolution(line, name, ends.lower(), int(size), int(reach), table, first, function)
