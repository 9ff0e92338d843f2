"""Exact expressions in the state and the time, and their derivatives.

Rational arithmetic is done at once, and equal expressions are one object. So `a is b` shows that
two are the same function, which no enclosure could.
"""

import itertools
import operator
import weakref
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

# A longer rational number is left as an operation, to be enclosed like any other.
_MOST_BITS = 10_000
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_KNOWN: weakref.WeakValueDictionary = weakref.WeakValueDictionary()
_SERIAL_NUMBERS = itertools.count()


class Expression:
    """An operation on its `operands`. Make one with `number`, `variable` or `apply`.

    | operation | meaning |
    |---|---|
    | `number`, `variable`, `pi` | the rational `value`; the state with the index `value`; pi |
    | `+ - * /`, `floor`, and those of `DERIVATIVES` | the usual one |
    | `step` | in a condition: 1 if its operand is positive, and otherwise 0 |
    | `if` | its second operand if the first is 1, and its third if the first is 0 |
    """

    def __init__(self, operation: str, operands: tuple["Expression", ...], value: Any):
        self.operation, self.operands, self.value = operation, operands, value
        self.serial_number = next(_SERIAL_NUMBERS)
        own = [value] if operation == "variable" else []
        self.variables: frozenset[int] = frozenset(own).union(*(x.variables for x in operands))

    def __add__(self, other: "Expression") -> "Expression":
        return apply("+", self, other)

    def __sub__(self, other: "Expression") -> "Expression":
        return apply("-", self, other)

    def __mul__(self, other: "Expression") -> "Expression":
        return apply("*", self, other)

    def __truediv__(self, other: "Expression") -> "Expression":
        return apply("/", self, other)

    def __neg__(self) -> "Expression":
        return ZERO - self


def _unique(operation: str, operands: tuple[Expression, ...] = (), value: Any = None) -> Expression:
    return _KNOWN.setdefault((operation, operands, value), Expression(operation, operands, value))


def number(value: Fraction | int) -> Expression:
    return _unique("number", value=Fraction(value))


def variable(index: int) -> Expression:
    return _unique("variable", value=index)


ZERO, ONE, TWO, PI = number(0), number(1), number(2), _unique("pi")


def is_rational(expression: Expression) -> bool:
    return expression.operation == "number"


def apply(operation: str, *operands: Expression) -> Expression:
    return _simplified(operation, *operands) or _unique(operation, operands)


def _simplified(operation: str, a: Expression, *others: Expression) -> Expression | None:
    if operation in _ARITHMETIC:
        return _simple_arithmetic(operation, a, *others)
    if not is_rational(a):
        return None
    if operation == "if":
        return others[0] if a is ONE else others[1]
    exact = {"step": int(a.value > 0), "floor": a.value // 1}
    return number(exact[operation]) if operation in exact else None


def _simple_arithmetic(operation: str, a: Expression, b: Expression) -> Expression | None:
    if operation == "/" and b is ZERO:
        return None
    if is_rational(a) and is_rational(b):
        result = _ARITHMETIC[operation](a.value, b.value)
        bits = result.numerator.bit_length() + result.denominator.bit_length()
        return number(result) if bits <= _MOST_BITS else None
    identity = ZERO if operation in "+-" else ONE
    if b is identity:
        return a
    if a is identity and operation in "+*":
        return b
    vanishes = (operation == "-" and a is b) or (operation in "*/" and ZERO in (a, b))
    return ZERO if vanishes else None


# For each smooth function f, its derivative at a, given a and f(a).
DERIVATIVES: dict[str, Callable[[Expression, Expression], Expression]] = {
    "exp": lambda a, f: f,
    "log": lambda a, f: ONE / a,
    "sqrt": lambda a, f: ONE / (TWO * f),
    "sin": lambda a, f: apply("cos", a),
    "cos": lambda a, f: -apply("sin", a),
    "tan": lambda a, f: ONE + f * f,
    "sinh": lambda a, f: apply("cosh", a),
    "cosh": lambda a, f: apply("sinh", a),
    "tanh": lambda a, f: ONE - f * f,
    "asin": lambda a, f: ONE / apply("sqrt", ONE - a * a),
    "atan": lambda a, f: ONE / (ONE + a * a),
    "erf": lambda a, f: TWO / apply("sqrt", PI) * apply("exp", -(a * a)),
}


def parts_of(expressions: Iterable[Expression]) -> list[Expression]:
    """These expressions and all that they are made of, each after its operands."""
    found: set[Expression] = set()
    waiting = list(expressions)
    while waiting:
        if (part := waiting.pop()) not in found:
            found.add(part)
            waiting += part.operands
    return sorted(found, key=lambda part: part.serial_number)


def substitute(expression: Expression, values: Sequence[Expression]) -> Expression:
    """The expression with these values in place of its variables."""
    new: dict[Expression, Expression] = {}
    for part in parts_of([expression]):
        if part.operation == "variable":
            new[part] = values[part.value]
        elif part.variables:
            new[part] = apply(part.operation, *(new[x] for x in part.operands))
        else:
            new[part] = part
    return new[expression]


def derivative(expression: Expression, index: int) -> Expression:
    """The partial derivative in one variable. It means nothing on a box that holds a switch, so it
    must be evaluated together with the expression, by `Formulas.smooth_at`."""
    slopes: dict[Expression, Expression] = {}
    for part in parts_of([expression]):
        inner = [slopes[x] for x in part.operands]
        slopes[part] = _chain_rule(part, *inner) if index in part.variables else ZERO
    return slopes[expression]


def _chain_rule(f: Expression, *slopes: Expression) -> Expression:
    match f.operation, *f.operands, *slopes:
        case ("variable",):
            return ONE
        case "+" | "-", _, _, da, db:
            return apply(f.operation, da, db)
        case "*", a, b, da, db:
            return da * b + a * db
        case "/", _, b, da, db:
            return (da - f * db) / b
        case "if", condition, _, _, _, da, db:
            return apply("if", condition, da, db)
        case "step" | "floor", _, _:
            return ZERO
    return DERIVATIVES[f.operation](f.operands[0], f) * slopes[0]


def jacobian(expressions: Sequence[Expression], size: int) -> list[Expression]:
    """The partial derivatives of each expression, row by row."""
    return [derivative(each, index) for each in expressions for index in range(size)]


# A constant as a rational number times powers of other factors.
_Monomial = tuple[Fraction, dict[Expression, int]]


def ratio(a: Expression, b: Expression) -> Fraction | None:
    """a / b for two constants, if their irrational factors cancel."""
    found: dict[Expression, _Monomial] = {}
    for part in parts_of([quotient := a / b]):
        found[part] = _monomial(part, [found[x] for x in part.operands])
    coefficient, powers = found[quotient]
    return None if powers and coefficient else coefficient


def _monomial(constant: Expression, operands: list[_Monomial]) -> _Monomial:
    if is_rational(constant):
        return constant.value, {}
    if constant.operation in _ARITHMETIC:
        (a, first), (b, second) = operands
        if constant.operation == "*" or (constant.operation == "/" and b):
            sign = 1 if constant.operation == "*" else -1
            powers = {k: first.get(k, 0) + sign * second.get(k, 0) for k in first | second}
            return a * b**sign, {k: power for k, power in powers.items() if power}
        if constant.operation in "+-" and (first == second or not a):
            return _ARITHMETIC[constant.operation](a, b), second
    return Fraction(1), {constant: 1}
