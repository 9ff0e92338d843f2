"""A recursive descent parser of formulas: text in, a syntax tree out.

The text is never executed as Python.
"""

import contextlib
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..errors import doubt
from .errors import ModelError, brief

MAX_LENGTH = 20_000
MAX_DEPTH = 60

COMPARISONS = (">=", "<=", "==", "!=", ">", "<")
_SPELLINGS = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("·×⋅∙∗•", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("≥⩾≧", ">=")
    | dict.fromkeys("≤⩽≦", "<=")
    | dict.fromkeys("\u200b\ufeff\u2060", "")
    | {"≠": "!="}
)
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
# Older papers write 1.5 as 1·5. A power of ten, as in 2·10³, is a product.
_RAISED_POINT = re.compile(r"(?<![\w.^])[0-9]+[·⋅∙•](?!10\s*(?:\^|\*\*|[⁻⁺⁰¹²³⁴⁵⁶⁷⁸⁹]))[0-9]+")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d][\w\u0300-\u036f]*)|(?P<symbol>\*\*|[<>=!]=|\S))"
)


class Node(NamedTuple):
    """A node of a syntax tree. `kind` is number, name, call, negate, power, arithmetic, comparison
    or logic. The last three are chains of `operands` joined by `symbols`."""

    kind: str
    text: str = ""
    operands: tuple["Node", ...] = ()
    symbols: tuple[str, ...] = ()

    def walk(self) -> Iterator["Node"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()


def canonical(name: str) -> str:
    """One form for names that look alike, such as the micro sign and Greek mu."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    return tokens_of(text) == [("name", text)]


def tokens_of(text: str) -> list[tuple[str, str]]:
    text = text.translate(_SPELLINGS)
    text = re.sub("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda m: f"^({m[0].translate(_RAISED)})", text)
    found = [(m.lastgroup or "", m[m.lastgroup or 0]) for m in _TOKEN.finditer(text.rstrip())]
    return [(kind, {"**": "^", "=": "=="}.get(token, token)) for kind, token in found]


def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise ModelError(f"longer than {MAX_LENGTH:,} characters. Split it up in [define].")
    for number in _RAISED_POINT.findall(text):
        doubt(
            f"{brief(number)} is read as a product. Write a decimal point as . and a product as *."
        )
    parser = Parser(tokens_of(text))
    tree = parser.expression()
    parser.expect("")
    return tree


class Parser:
    def __init__(self, tokens: list[tuple[str, str]]):
        self.tokens, self.at, self.depth = [*tokens, ("end", "")], 0, 0

    @property
    def ahead(self) -> str:
        return self.tokens[self.at][1]

    def take(self) -> str:
        self.at += 1
        return self.tokens[self.at - 1][1]

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ModelError(f"nested more than {MAX_DEPTH} deep. Split it up in [define].")
        yield
        self.depth -= 1

    def chain(self, kind: str, symbols: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        operands, used = [operand()], []
        while self.ahead in symbols:
            used.append(self.take())
            operands.append(operand())
        return Node(kind, "", tuple(operands), tuple(used)) if used else operands[0]

    def expression(self) -> Node:
        return self.chain("logic", ("or",), lambda: self.chain("logic", ("and",), self.comparison))

    def comparison(self) -> Node:
        term = lambda: self.chain("arithmetic", ("*", "/"), self.signed)
        total = lambda: self.chain("arithmetic", ("+", "-"), term)
        return self.chain("comparison", COMPARISONS, total)

    def signed(self) -> Node:
        with self.nested():
            if self.ahead in ("+", "-"):
                sign, operand = self.take(), self.signed()
                return operand if sign == "+" else Node("negate", "", (operand,))
            base = self.atom()
            if self.ahead != "^":
                return base
            self.take()
            return Node("power", "", (base, self.signed()))

    def atom(self) -> Node:
        kind, text = self.tokens[self.at]
        if kind not in ("number", "name") and text != "(":
            raise self.unexpected("a number, a name or '('")
        self.take()
        if kind == "number" and not math.isfinite(float(text)):
            raise ModelError(f"{brief(text)} is not finite. Use a number below 1e308.")
        if text == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        if kind == "number" or self.ahead != "(":
            return Node(kind, text)
        self.take()
        arguments = [self.expression()]
        while self.ahead == ",":
            self.take()
            arguments.append(self.expression())
        self.expect(")")
        return Node("call", text, tuple(arguments))

    def expect(self, symbol: str) -> None:
        (before_kind, before), (kind, text) = self.tokens[self.at - 1], self.tokens[self.at]
        if text == symbol:
            self.take()
        elif text == "," and before_kind == "number" and self.tokens[self.at + 1][0] == "number":
            digits = self.tokens[self.at + 1][1]
            raise ModelError(f"'{before},{digits}' has a decimal comma. Write {before}.{digits}.")
        elif kind in ("number", "name") or text == "(":
            raise ModelError(
                f"an operator is missing between {brief(before)} and {brief(text)}. "
                f"Write multiplication out, as in {before}*{text}."
            )
        else:
            raise self.unexpected("')'" if symbol else "an operator")

    def unexpected(self, wanted: str) -> ModelError:
        found = brief(self.ahead) if self.ahead else "the end"
        return ModelError(
            f"expected {wanted}, but found {found}. "
            "Use numbers, names, functions, + - * / ^ and matching round brackets."
        )
