"""All the jumps of one instant, with their derivative, on a box of states."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from flint import arb, arb_mat

from .arithmetic.balls import sign
from .arithmetic.expressions import ZERO, Expression, jacobian, substitute
from .arithmetic.taylor import Formulas
from .result import NotProved
from .translate import Impulse

_MOST_ROUNDS = 32


class Point(NamedTuple):
    """An enclosure `y` of the state and the time, and of their derivative in the start. The levels
    in `zeros` are known to be exactly zero there, which an enclosure cannot show."""

    y: list[arb]
    jacobian: arb_mat
    zeros: frozenset[Expression] = frozenset()


# The numbers of the impulses that fire at one instant, for each round of its cascade.
Fired = tuple[tuple[int, ...], ...]


class Jumps:
    def __init__(self, impulses: Sequence[Impulse]):
        self.impulses = impulses
        self.levels = {each.guard for each in impulses if each.guard}
        self._formulas = functools.cache(lambda *expressions: Formulas(expressions))

    def fire(self, due: Sequence[Impulse], point: Point) -> tuple[Fired, Point]:
        """Apply those of the impulses whose `only_if` holds, and then any cascade."""
        rounds: Fired = ()
        firing = [each for each in due if self._is_allowed(each, point)]
        while firing:
            rounds += (tuple(each.number for each in firing),)
            if len(rounds) > _MOST_ROUNDS:
                raise NotProved("a cascade of impulses does not end")
            before, point = point, functools.reduce(self._jump, firing, point)
            others = (x for x in self.impulses if x.after_jump and x not in firing)
            firing = [each for each in others if self._is_carried(each, before, point)]
        return rounds, point

    def _is_allowed(self, impulse: Impulse, point: Point) -> bool:
        (truth,) = self._formulas(impulse.only_if).at(point.y)
        if not truth.is_exact():
            raise NotProved(f"the only_if of impulse {impulse.number} is too near its border")
        return truth == 1

    def _jump(self, point: Point, impulse: Impulse) -> Point:
        n = len(point.y)
        values = self._formulas(*impulse.jump, *jacobian(impulse.jump, n)).smooth_at(point.y)
        known = {ZERO, *point.zeros, *(-each for each in point.zeros)}
        zeros = frozenset(x for x in self.levels if substitute(x, impulse.jump) in known)
        return Point(values[:n], arb_mat(n, n, values[n:]) * point.jacobian, zeros)

    def _side(self, impulse: Impulse, point: Point) -> int:
        if impulse.guard in point.zeros:
            return 0
        if side := sign(self._formulas(impulse.guard).at(point.y)[0]):
            return side
        raise NotProved(
            f"a jump starts or lands too near the threshold of impulse {impulse.number}"
        )

    def _is_carried(self, impulse: Impulse, before: Point, after: Point) -> bool:
        """Whether a jump took the state from short of the threshold onto it or beyond."""
        old = self._side(impulse, before)
        way = impulse.direction or -old
        is_across = way * old < 0 and way * self._side(impulse, after) >= 0
        return is_across and self._is_allowed(impulse, after)
