"""Showing that no guard fires in a step, or that exactly one is crossed, and when."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from flint import arb, arb_mat

from .arithmetic.balls import column, identity, sign
from .arithmetic.expressions import ONE, ZERO, Expression, jacobian
from .arithmetic.taylor import Formulas
from .result import Undecided
from .steps import Step

_NEWTON_STEPS = 40


class Guard:
    """A surface `level` = 0, which counts where it is crossed in the `direction` and `only_if`
    holds."""

    def __init__(
        self,
        name: str,
        level: Expression,
        rates: Sequence[Expression],
        direction: int = 1,
        only_if: Expression = ONE,
    ):
        self.name, self.level, self.direction = name, level, direction
        gradient = jacobian([level], len(rates))
        slope = sum((each * rate for each, rate in zip(gradient, rates)), ZERO)
        self._level, self._slope = Formulas([level]), Formulas([level, slope])
        self._only_if, self._gradient = Formulas([only_if]), Formulas([level, *gradient])

    def value(self, y: Sequence[arb]) -> arb:
        return self._level.at(y)[0]

    def slope(self, y: Sequence[arb]) -> arb:
        """The rate of change of the level along the flow, which must be smooth on the box."""
        return self._slope.smooth_at(y)[1]

    def is_crossed(self, step: Step, tube: Sequence[arb], starts_on_it: bool) -> bool:
        """True if every path crosses it just once in the step, and False if none fires it."""
        if sign(self.value(tube)) or self._only_if.at(tube)[0] == 0:
            return False
        if way := sign(self.slope(tube)):
            if way == -self.direction or starts_on_it:
                return False
            first, last = (sign(self.value(step.state(s))) for s in (arb(0), step.length))
            if first == way or last == -way:
                return False
            if first and last:
                return True
        raise Undecided(f"the path may touch {self.name} without crossing it, or start on it")

    def projection(self, y: Sequence[arb], velocity: Sequence[arb]) -> arb_mat:
        """The derivative of the map that carries nearby points along the flow to the surface."""
        normal = column(self._gradient.smooth_at(y)[1:]).transpose()
        speed = (normal * column(velocity))[0, 0]
        if not sign(speed):
            raise Undecided(f"the path may touch {self.name} without crossing it")
        return identity(len(y)) - column(velocity) * normal / speed


class Crossing(NamedTuple):
    """`guards` all have the same level, and `time` encloses when the step meets it."""

    guards: list[Guard]
    time: arb


def first_crossing(
    step: Step, guards: Sequence[Guard], zeros: Collection[Expression], shortest: arb
) -> tuple[Step, Crossing | None]:
    """The step, shortened until what happens in it is certain, and its crossing if it has one. The
    levels in `zeros` are exactly zero at its start."""
    while True:
        try:
            return step, _crossing(step, guards, zeros)
        except Undecided:
            step = step._replace(length=step.length / 2)
            if not step.length > shortest:
                raise


def _crossing(
    step: Step, guards: Sequence[Guard], zeros: Collection[Expression]
) -> Crossing | None:
    tube = step.state(step.length.union(0))
    crossed = [each for each in guards if each.is_crossed(step, tube, each.level in zeros)]
    for other in (each for each in crossed if each.level is not crossed[0].level):
        raise Undecided(f"it is not clear whether {crossed[0].name} or {other.name} comes first")
    return Crossing(crossed, _time_of(crossed[0], step)) if crossed else None


def _time_of(guard: Guard, step: Step) -> arb:
    """By the interval Newton method, whose every iterate holds the root of each path."""
    time = step.length.union(0)
    for _ in range(_NEWTON_STEPS):
        middle, slope = time.mid(), guard.slope(step.state(time))
        newton = middle - guard.value(step.state(middle)) / slope
        if not (0 <= middle <= step.length and sign(slope) and newton.is_finite()):
            break
        time, before = time.intersection(newton), time
        if not 4 * time.rad() < 3 * before.rad():
            break
    return time
