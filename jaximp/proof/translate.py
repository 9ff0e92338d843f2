"""From a model file to exact expressions. A number is the rational that its digits spell."""

import functools
import operator
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from ..model.equations import Equations
from ..model.expressions import FUNCTIONS
from ..model.guards import guard_in
from ..model.model import Model, typed_tables
from ..model.parser import Node, canonical, parse
from .arithmetic.expressions import (
    ONE,
    PI,
    TWO,
    ZERO,
    Expression,
    apply,
    is_rational,
    number,
    variable,
)
from .result import NotProved

# The largest power that is multiplied out, and the largest power of ten in a number.
_MOST_POWER = 1000


class Impulse(NamedTuple):
    """`number` is its place in the file, from 1. A threshold has a `guard` and a `direction`, and
    a clock has `every` and `first`. `only_if` is 1 where it holds, and 0 elsewhere."""

    number: int
    jump: tuple[Expression, ...]
    only_if: Expression = ONE
    guard: Expression | None = None
    direction: int = 1
    after_jump: bool = False
    every: Expression | None = None
    first: Expression = ZERO


class Hybrid(NamedTuple):
    """A flow with impulses. Its last variable is the time, and `period` is that of its forcing."""

    rates: tuple[Expression, ...]
    impulses: tuple[Impulse, ...]
    period: Expression | None

    @property
    def formulas(self) -> list[Expression]:
        triggers = (x for each in self.impulses for x in (each.only_if, each.guard or ZERO))
        jumps = (x for each in self.impulses for x in each.jump[:-1])
        return [*self.rates, *triggers, *jumps]


def _above(a: Expression, b: Expression) -> Expression:
    return apply("step", a - b)


def _differs(a: Expression, b: Expression) -> Expression:
    return _above(a, b) + _above(b, a)


_OPERATORS: dict[str, Callable[[Expression, Expression], Expression]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    ">": _above,
    "<": lambda a, b: _above(b, a),
    ">=": lambda a, b: ONE - _above(b, a),
    "<=": lambda a, b: ONE - _above(a, b),
    "!=": _differs,
    "==": lambda a, b: ONE - _differs(a, b),
    "and": operator.mul,
    "or": lambda a, b: ONE - (ONE - a) * (ONE - b),
}
# Those that are no operation of an `Expression`, by the names in `FUNCTIONS` and `SWITCHES`.
_COMPOSED: dict[str, Callable[..., Expression]] = {
    "expm1": lambda a: apply("exp", a) - ONE,
    "log1p": lambda a: apply("log", ONE + a),
    "log2": lambda a: apply("log", a) / apply("log", TWO),
    "log10": lambda a: apply("log", a) / apply("log", number(10)),
    "arcsin": lambda a: apply("asin", a),
    "arccos": lambda a: PI / TWO - apply("asin", a),
    "arctan": lambda a: apply("atan", a),
    "arctan2": lambda y, x: TWO * apply("atan", y / (apply("sqrt", x * x + y * y) + x)),
    "abs": lambda a: apply("if", _above(a, ZERO), a, -a),
    "minimum": lambda a, b: apply("if", _above(a, b), b, a),
    "maximum": lambda a, b: apply("if", _above(a, b), a, b),
    "sign": lambda a: apply("if", _above(a, ZERO), ONE, apply("if", _above(ZERO, a), -ONE, ZERO)),
    "heaviside": lambda a: apply("if", _above(ZERO, a), ZERO, ONE),
    "mod": lambda a, b: a - b * apply("floor", a / b),
}
_CONSTANTS = {"pi": PI, "π": PI, "e": apply("exp", ONE)}


def _whole_power(base: Expression, exponent: int) -> Expression:
    if exponent <= 0:
        return ONE / _whole_power(base, -exponent) if exponent else ONE
    half = _whole_power(base, exponent // 2)
    return half * half * (base if exponent % 2 else ONE)


def _power(base: Expression, exponent: Expression) -> Expression:
    if is_rational(exponent) and exponent.value % 1 == 0 and abs(exponent.value) <= _MOST_POWER:
        return _whole_power(base, int(exponent.value))
    if base is ZERO and is_rational(exponent) and exponent.value > 0:
        return ZERO
    return apply("exp", exponent * apply("log", base))


def _decimal(text: str) -> Expression:
    if len(text.lower().partition("e")[2]) > 6 or abs(Decimal(text).adjusted()) > _MOST_POWER:
        raise NotProved("a number has too large an exponent")
    return number(Fraction(Decimal(text)))


def exact(tree: Node, scope: Mapping[str, Expression]) -> Expression:
    """The expression of a checked tree."""
    operands = [exact(each, scope) for each in tree.operands]
    match tree.kind:
        case "number":
            return _decimal(tree.text)
        case "name":
            return scope[canonical(tree.text)]
        case "negate":
            return -operands[0]
        case "power":
            return _power(*operands)
        case "call":
            name = FUNCTIONS.get(tree.text, tree.text)
            return _COMPOSED[name](*operands) if name in _COMPOSED else apply(name, *operands)
        case "comparison":
            pairs = zip(tree.symbols, operands, operands[1:])
            return functools.reduce(operator.mul, (_OPERATORS[op](a, b) for op, a, b in pairs))
    total = operands[0]
    for symbol, operand in zip(tree.symbols, operands[1:]):
        total = _OPERATORS[symbol](total, operand)
    return total


def constant(text: str) -> Expression:
    return exact(parse(text), _CONSTANTS)


class _Reader:
    def __init__(self, tables: dict[str, Any]):
        self.equations = Equations(tables)
        self.names = [*map(canonical, tables["state"]), "t"]
        self.scope = _CONSTANTS | {name: variable(i) for i, name in enumerate(self.names)}
        self.scope |= {canonical(k): constant(text) for k, text in tables["parameters"].items()}
        for name, tree in self.equations.definitions.items():
            self.scope[name] = exact(tree, self.scope)

    def formula(self, text: str, truth: bool = False) -> Expression:
        return exact(self.equations.checked(parse(text), truth), self.scope)

    def by_state(self, texts: Mapping[str, str]) -> tuple[Expression, ...]:
        given = {canonical(name): self.formula(text) for name, text in texts.items()}
        return tuple(given.get(name, self.scope[name]) for name in self.names)

    def impulse(self, number: int, table: Mapping[str, Any]) -> Impulse:
        if "at" in table:
            raise NotProved("a list of dates comes to an end, so there is no cycle")
        only_if = self.formula(table["only_if"], truth=True) if "only_if" in table else ONE
        impulse = Impulse(number, self.by_state(table["jump"]), only_if)
        if "every" in table:
            every, first = self.formula(table["every"]), self.formula(table.get("first", "0"))
            return impulse._replace(every=every, first=first)
        level, direction = guard_in(self.equations.checked(parse(table["when"]), truth=True))
        follows = table.get("after_jump", False)
        guard = exact(level, self.scope)
        return impulse._replace(guard=guard, direction=direction, after_jump=follows)


def hybrid_of(model: Model) -> Hybrid:
    """The model once its records have ended, and with no noise."""
    tables = typed_tables(model)
    reader = _Reader(tables)
    listed = enumerate(tables["impulse"], 1)
    return Hybrid(
        reader.by_state(tables["equations"] | {"t": "1"}),
        tuple(reader.impulse(number, table) for number, table in listed if "rows" not in table),
        reader.formula(tables["period"]) if "period" in tables else None,
    )
