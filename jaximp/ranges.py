"""The ranges in which a system's parameters make sense."""

from collections.abc import Iterable, Sequence

import numpy as np

from .errors import BadInput, doubt

Range = tuple[float, float]
# As a `System` keeps them.
NamedRanges = Iterable[tuple[str, Range]]

_ANY = (-np.inf, np.inf)


def check_range(name: str, bounds: Sequence[float], finite: bool = True) -> Range:
    low, high = map(float, bounds)
    if not low < high or (finite and np.isinf([low, high]).any()):
        needs = "finite ends, the lower first" if finite else "the lower end first"
        raise BadInput(f"The range of {name} needs {needs}; got {low:g}, {high:g}.")
    return low, high


def range_of(ranges: NamedRanges, name: str, present: float | None = None) -> Range:
    """A parameter's range. It has no ends if none is given, or if its `present` value is out."""
    low, high = dict(ranges).get(name, _ANY)
    return (low, high) if present is None or low <= present <= high else _ANY


def within_range(
    ranges: NamedRanges, name: str, bounds: Sequence[float], finite: bool = True
) -> Range:
    """The part of `bounds` that lies in the parameter's range. Bounds that lie wholly outside it
    can only be meant to override it, and stay as they are."""
    asked = check_range(name, bounds, finite)
    least, most = range_of(ranges, name)
    low, high = max(asked[0], least), min(asked[1], most)
    if not low < high:
        doubt(f"{name} is varied outside its range, which is {least:g} to {most:g}.")
        return asked
    if (low, high) != asked:
        doubt(f"{name} is varied only from {low:g} to {high:g}, to keep inside its range.")
    return low, high
