"""Enclosures of expressions, and of the Taylor coefficients of a flow.

The recurrences are written out, since python-flint's power series cancel a common zero in a
quotient and multiply an undefined series by zero. Either would hide a singularity.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence

from flint import arb, arb_mat

from ..result import Undecided
from .balls import UNDEFINED, ball, column
from .expressions import DERIVATIVES, Expression, jacobian, parts_of

Series = dict[Expression, list[arb]]

_ZERO, _ONE = arb(0), arb(1)
_EITHER = _ZERO.union(_ONE)
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def _value(part: Expression, y: Sequence[arb], operands: list[arb]) -> arb:
    """An enclosure of the part's values. It is undefined if the part is so at any point."""
    match part.operation, *operands:
        case ("number",):
            return ball(part.value)
        case ("variable",):
            return y[part.value]
        case ("pi",):
            return arb.pi()
        case "step", a:
            return _ONE if a > 0 else _ZERO if a <= 0 else _EITHER
        case "if", condition, a, b:
            return a if condition == 1 else b if condition == 0 else a.union(b)
    if not all(x.is_finite() for x in operands):
        return UNDEFINED
    if part.operation == "/" and operands[1].contains(0):
        return UNDEFINED
    return (_ARITHMETIC.get(part.operation) or getattr(arb, part.operation))(*operands)


def _smooth_value(part: Expression, y: Sequence[arb], operands: list[arb]) -> arb:
    """`_value`, but undefined too if a switch may change on the box."""
    value = _value(part, y, operands)
    switch = operands[0] if part.operation == "if" else value if part.operation == "floor" else _ONE
    return value if switch.is_exact() else UNDEFINED


def _dot(a: Iterable[arb], b: Iterable[arb]) -> arb:
    return sum(map(operator.mul, a, b), _ZERO)


class Formulas:
    """Expressions, ready to be evaluated at the working precision."""

    def __init__(self, outputs: Sequence[Expression], helpers: Iterable[Expression] = ()):
        self.outputs = outputs
        parts = parts_of([*outputs, *helpers])
        self.varying = [part for part in parts if part.variables]
        self.constants: Series = {}
        for part in (part for part in parts if not part.variables):
            self.constants[part] = [_value(part, (), [self.constants[x][0] for x in part.operands])]

    def _values(self, y: Sequence[arb], value: Callable[..., arb] = _smooth_value) -> Series:
        series = dict(self.constants)
        for part in self.varying:
            series[part] = [value(part, y, [series[x][0] for x in part.operands])]
        return series

    def at(self, y: Sequence[arb]) -> list[arb]:
        """Enclosures of the outputs on the box `y`, which may be undefined. A switch gives the hull
        of its branches."""
        series = self._values(y, _value)
        return [series[each][0] for each in self.outputs]

    def smooth_at(self, y: Sequence[arb]) -> list[arb]:
        """Likewise, but it raises unless all are defined, and keep to one branch of each switch."""
        series = self._values(y)
        self._require_defined(series)
        return [series[each][0] for each in self.outputs]

    def _require_defined(self, series: Series) -> None:
        if all(x.is_finite() for each in self.outputs for x in series[each]):
            return
        switches = (part for part in self.varying if part.operation in ("step", "floor"))
        if not all(series[part][0].is_exact() for part in switches):
            raise Undecided("the path meets a switch or a kink of its formulas")
        raise Undecided("the path comes too near a point where a formula is not smooth")


def _outer_derivatives(expressions: Sequence[Expression]) -> dict[Expression, Expression]:
    """f'(a) for each f(a) in these expressions, and for each in those derivatives."""
    found: dict[Expression, Expression] = {}
    while True:
        parts = parts_of([*expressions, *found.values()])
        new = [x for x in parts if x.operation in DERIVATIVES and x.variables and x not in found]
        if not new:
            return found
        found |= {f: DERIVATIVES[f.operation](f.operands[0], f) for f in new}


class Field(Formulas):
    """The right-hand side of y' = f(y), with or without the variational equation V' = Df(y) V."""

    def __init__(self, rates: Sequence[Expression], variational: bool):
        self.rates = rates
        self.slopes = jacobian(rates, len(rates)) if variational else []
        self.outer = _outer_derivatives([*rates, *self.slopes])
        super().__init__([*rates, *self.slopes], self.outer.values())

    def _series(self, y: Sequence[arb], order: int) -> tuple[list[list[arb]], Series]:
        """The path's coefficients up to `order`, and those of each part up to one less."""
        series, path = self._values(y), [list(y)]
        rules = [(series[x].append, self._recurrence(x, series, path)) for x in self.varying]
        for k in range(1, order + 1):
            path.append([_term(series[rate], k - 1) / k for rate in self.rates])
            for append, coefficient in rules if k < order else ():
                append(coefficient(k))
        self._require_defined(series)
        return path, series

    def _recurrence(
        self, part: Expression, series: Series, path: list[list[arb]]
    ) -> Callable[[int], arb]:
        """The part's coefficient k > 0, once its operands have theirs. A constant's series has one
        term."""
        f = series[part]
        match part.operation, *(series[x] for x in part.operands):
            case ("variable",):
                return lambda k: path[k][part.value]
            case "+", a, b:
                return lambda k: _term(a, k) + _term(b, k)
            case "-", a, b:
                return lambda k: _term(a, k) - _term(b, k)
            case "*", a, b if not part.operands[0].variables:
                return lambda k: a[0] * b[k]
            case "*", a, b:
                return lambda k: _dot(b, reversed(a))
            case "/", a, b:
                return lambda k: (_term(a, k) - _dot(b[1:], reversed(f))) / b[0]
            case "if", [condition, *_], a, b if condition.is_exact():
                return functools.partial(_term, a if condition == 1 else b)
            case operation, a if operation in DERIVATIVES:
                # From f' = g a', where g is the outer derivative.
                g = series[self.outer[part]]
                return lambda k: _dot(map(operator.mul, a[1:], range(1, k + 1)), g[k - 1 :: -1]) / k
            case "floor", _ if f[0].is_exact():
                return lambda k: _ZERO
        return lambda k: UNDEFINED

    def path(self, y: Sequence[arb], order: int) -> list[arb_mat]:
        """Enclosures of the Taylor coefficients of every solution through the box `y`."""
        return list(map(column, self._series(y, order)[0]))

    def path_and_tangent(
        self, y: Sequence[arb], start: arb_mat, order: int
    ) -> tuple[list[arb_mat], list[arb_mat]]:
        """Those of `path`, and those of V for every V(0) in `start`."""
        n, (path, series) = len(y), self._series(y, order)
        slopes = [arb_mat(n, n, [_term(series[x], k) for x in self.slopes]) for k in range(order)]
        tangent = [start]
        for k in range(1, order + 1):
            products = map(operator.mul, slopes, reversed(tangent))
            tangent.append(sum(products, arb_mat(n, n)) / k)
        return list(map(column, path)), tangent


def _term(series: list[arb], k: int) -> arb:
    return series[k] if k < len(series) else _ZERO
