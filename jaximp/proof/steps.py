"""One step of the flow and its derivative, with a rigorous remainder, from a box of starts."""

from collections.abc import Sequence
from typing import NamedTuple

from flint import arb, arb_mat

from .arithmetic.balls import column, horner, identity
from .arithmetic.expressions import ZERO, Expression
from .arithmetic.taylor import Field
from .result import Undecided

# The trial enclosure of a step is wider than its polynomial's range by this share.
_ROOM = arb(1) / 32


class Step(NamedTuple):
    """Polynomials in the time s, whose last coefficients hold the remainders. They enclose the flow
    for 0 <= s <= `length`: its value at the centre of the box, and its derivative on the box."""

    length: arb
    centre: list[arb_mat]
    tangent: list[arb_mat]
    offsets: arb_mat

    def jacobian(self, s: arb) -> arb_mat:
        return horner(self.tangent, s)

    def state(self, s: arb) -> list[arb]:
        """By the mean value theorem, which lets a box shrink where the flow contracts."""
        return (horner(self.centre, s) + self.jacobian(s) * self.offsets).entries()


class Integrator:
    """Taylor's method. The order, the tolerance and the `scale` of each state affect only how
    narrow an enclosure is."""

    def __init__(self, rates: Sequence[Expression], scale: Sequence[arb], digits: int):
        self.field, self.variational = Field(rates, False), Field(rates, True)
        self.order, tolerance = 4 + 3 * digits // 4, arb(10) ** -digits
        # The derivative only ever multiplies small distances, and so needs fewer digits.
        self.tolerances = tolerance, arb(10) ** -(2 * digits // 3)
        # A state with no rate keeps its value, so its enclosure needs neither room nor a check.
        self.moving = [i for i, rate in enumerate(rates) if rate is not ZERO]
        # Below these sizes, an entry of the path or of its derivative has an absolute tolerance.
        self.floors = (
            column([tolerance * a for a in scale]),
            arb_mat([[tolerance * a / b for b in scale] for a in scale]),
        )

    def step(self, y: Sequence[arb], longest: arb, shortest: arb) -> Step:
        near = self.variational.path_and_tangent(y, identity(len(y)), self.order - 1)
        length = longest
        while True:
            try:
                length, (path_rest, tangent_rest) = self._remainders(near, length)
                break
            except Undecided:
                if not (length := length / 2) > shortest:
                    raise
        centre = [x.mid() for x in y]
        path = self.field.path(centre, self.order - 1)
        return Step(length, [*path, path_rest], [*near[1], tangent_rest], column(y) - path[0])

    def _entries(self, matrix: arb_mat) -> list[tuple[int, int]]:
        return [(i, j) for i in self.moving for j in range(matrix.ncols())]

    def _remainders(self, near: Sequence[list[arb_mat]], length: arb) -> tuple[arb, list[arb_mat]]:
        """Lagrange's coefficients for the path and its derivative, and how long a step they allow.

        They are taken on a trial enclosure. If the polynomial with that remainder stays strictly
        inside it, no solution can reach its boundary within the step.
        """
        span = length.union(0)
        trials = [self._widened(horner(x, span), floor) for x, floor in zip(near, self.floors)]
        far = self.variational.path_and_tangent(trials[0].entries(), trials[1], self.order)
        remainders, accurate = [x[-1] for x in far], length
        for polynomial, remainder, trial, tolerance in zip(
            near, remainders, trials, self.tolerances
        ):
            image = horner([*polynomial, remainder], span)
            for place in self._entries(trial):
                if not (trial[place].is_finite() and trial[place].contains_interior(image[place])):
                    raise Undecided("the steps become too short to follow the path")
                if (excess := remainder[place].abs_upper() / trial[place].abs_upper()) > 0:
                    accurate = min(accurate, (tolerance / excess).root(self.order).mid())
        return accurate, remainders

    def _widened(self, matrix: arb_mat, floor: arb_mat) -> arb_mat:
        wider = arb_mat(matrix)
        for place in self._entries(matrix):
            x = matrix[place]
            room = _ROOM * x.rad() + _ROOM**4 * abs(x.mid()) + floor[place]
            wider[place] = x + arb(0, room.upper())
        return wider
