"""The dates of clocks, and the period of forcing, in exact arithmetic."""

import math
from fractions import Fraction
from typing import NamedTuple

from .arithmetic.expressions import (
    ONE,
    PI,
    TWO,
    ZERO,
    Expression,
    is_rational,
    number,
    parts_of,
    ratio,
)
from .result import NotProved
from .translate import Hybrid, Impulse

_ODD = "sin", "tan", "sinh", "tanh", "asin", "atan", "erf"
_EVEN = "cos", "cosh"


class Clock(NamedTuple):
    """Its dates are `first + k*every` for every whole k, in the schedule's unit."""

    impulse: Impulse
    first: Fraction
    every: Fraction

    def next_date(self, past: Fraction) -> Fraction:
        return self.first + ((past - self.first) // self.every + 1) * self.every


class Schedule(NamedTuple):
    """A date is a rational multiple of the `unit`, so that it is known which dates coincide. The
    clocks and the forcing repeat after the `common` period."""

    unit: Expression
    clocks: tuple[Clock, ...]
    common: Fraction

    def time(self, date: Fraction) -> Expression:
        return number(date) * self.unit

    def next_date(self, past: Fraction) -> Fraction:
        return min(clock.next_date(past) for clock in self.clocks)

    def last_date(self, time: Fraction) -> Fraction:
        return max(clock.next_date(time) - clock.every for clock in self.clocks)

    def due(self, date: Fraction) -> list[Impulse]:
        return [x.impulse for x in self.clocks if (date - x.first) % x.every == 0]


def reads_time(hybrid: Hybrid) -> bool:
    return any(len(hybrid.rates) - 1 in each.variables for each in hybrid.formulas)


def schedule_of(hybrid: Hybrid) -> Schedule | None:
    """None for an autonomous system."""
    timed = [(each, each.every) for each in hybrid.impulses if each.every]
    lengths = [every for _, every in timed]
    lengths += [hybrid.period] if hybrid.period and reads_time(hybrid) else []
    if not lengths:
        if reads_time(hybrid):
            raise NotProved("the formulas read the time, and no period is declared")
        return None
    unit = ONE if is_rational(lengths[0]) else lengths[0]
    clocks = [Clock(each, _in_units(each.first, unit), _in_units(x, unit)) for each, x in timed]
    multiples = [_in_units(length, unit) for length in lengths]
    numerator = math.lcm(*(each.numerator for each in multiples))
    denominator = math.gcd(*(each.denominator for each in multiples))
    return Schedule(unit, tuple(clocks), Fraction(numerator, denominator))


def _in_units(time: Expression, unit: Expression) -> Fraction:
    if (multiple := ratio(time, unit)) is None:
        raise NotProved(
            "the dates, intervals and period are not seen to be rational multiples of one time. "
            "Write each as a multiple of one parameter"
        )
    return multiple


class Symmetry(NamedTuple):
    """Of a function f and a period T: f(t + T) = `sign` f(t) + `shift`, for a constant shift."""

    sign: int = 1
    shift: Expression = ZERO


def require_periodic(hybrid: Hybrid, period: Expression) -> None:
    """Check that the form of each formula shows it to repeat after the period. No comparison of
    enclosures could show that."""
    time = len(hybrid.rates) - 1
    found: dict[Expression, Symmetry | None] = {}
    for part in parts_of(hybrid.formulas):
        inner = [symmetry for x in part.operands if (symmetry := found[x])]
        if time not in part.variables:
            found[part] = Symmetry()
        elif part.operation == "variable":
            found[part] = Symmetry(1, period)
        else:
            found[part] = _symmetry(part, inner) if len(inner) == len(part.operands) else None
    if any(found[each] != Symmetry() for each in hybrid.formulas):
        raise NotProved(
            "the formulas are not seen to repeat exactly after the cycle's period. Write the "
            'forcing with pi itself, as in sin(2*pi*t/T) with period = "T"'
        )


def _symmetry(part: Expression, inner: list[Symmetry]) -> Symmetry | None:
    operation, a, b = part.operation, inner[0], inner[-1]
    if all(each == Symmetry() for each in inner):
        return Symmetry()
    if operation in ("+", "-"):
        shift = a.shift + b.shift if operation == "+" else a.shift - b.shift
        is_negation = part.operands[0] is ZERO
        return Symmetry(b.sign, _tidied(shift)) if a.sign == b.sign or is_negation else None
    if operation in ("*", "/"):
        return _of_product(part, a, b)
    if a.shift is ZERO:
        return a if operation in _ODD else Symmetry() if operation in _EVEN else None
    if operation == "floor" and _is_whole(ratio(a.shift, ONE)):
        return a
    if operation in ("sin", "cos", "tan") and _is_whole(ratio(a.shift, PI)):
        return Symmetry(1 if operation == "tan" or _is_whole(ratio(a.shift, TWO * PI)) else -1)
    return None


def _of_product(part: Expression, a: Symmetry, b: Symmetry) -> Symmetry | None:
    left, right = part.operands
    if a.shift is ZERO and b.shift is ZERO:
        return Symmetry(a.sign * b.sign)
    if not right.variables:
        return Symmetry(1, a.shift * right if part.operation == "*" else a.shift / right)
    return Symmetry(1, left * b.shift) if part.operation == "*" and not left.variables else None


def _is_whole(multiple: Fraction | None) -> bool:
    return multiple is not None and multiple.denominator == 1


def _tidied(shift: Expression) -> Expression:
    return ZERO if ratio(shift, ONE) == 0 else shift
