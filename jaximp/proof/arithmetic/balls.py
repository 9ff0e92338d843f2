"""Balls, which are intervals held as a midpoint and a radius, and their exact bounds.

A comparison of balls is true only if it holds for all their points. So `not a < b` says nothing.
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction

from flint import arb, arb_mat, fmpq

UNDEFINED = arb("nan")


def ball(value: Fraction | Decimal | float) -> arb:
    return arb(fmpq(*value.as_integer_ratio()))


def sign(x: arb) -> int:
    """1 or -1 if that is the sign of the whole ball, and otherwise 0."""
    return (x > 0) - (x < 0)


def column(entries: Sequence[arb]) -> arb_mat:
    return arb_mat(len(entries), 1, entries)


def identity(size: int) -> arb_mat:
    return arb_mat(size, size, [int(i == j) for i in range(size) for j in range(size)])


def horner(coefficients: Sequence[arb_mat], s: arb) -> arb_mat:
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * s + coefficient
    return total


def bounds(x: arb) -> tuple[Fraction, Fraction]:
    middle, radius = (Fraction(int(q.p), int(q.q)) for q in (x.mid().fmpq(), x.rad().fmpq()))
    return middle - radius, middle + radius


def _float_below(bound: Fraction) -> float:
    """A float that is at most the bound, both as it is stored and as it is printed."""
    below = float(bound)
    while max(Fraction(below), Fraction(repr(below))) > bound:
        below = math.nextafter(below, -math.inf)
    return below


def rounded_outwards(x: arb) -> tuple[float, float]:
    low, high = bounds(x)
    return _float_below(low) + 0.0, -_float_below(-high) + 0.0


def decimals_around(centre: arb, radius: arb) -> tuple[Decimal, Decimal]:
    """Two short decimals on either side of the centre, at a distance of about the radius."""
    exponent = round(float(radius.log() / arb(10).log()))
    count = round(bounds(centre.mid())[0] / Fraction(10) ** exponent)
    return Decimal(f"{count - 1}e{exponent}"), Decimal(f"{count + 1}e{exponent}")
