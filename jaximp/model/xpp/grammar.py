"""Parsing XPPAUT's formulas into the syntax trees that a model file uses.

XPPAUT's grammar differs from a model file's. Powers associate to the left. A comparison binds as
tightly as a power, `&` and `not` as a product, and `|` as a sum. True is the number 1.
"""

from collections.abc import Callable

from ...errors import doubt
from ..errors import ModelError, brief
from ..parser import COMPARISONS, MAX_DEPTH, MAX_LENGTH, Node, Parser, tokens_of

ZERO, ONE = Node("number", "0"), Node("number", "1")
# The index of a sum.
INDEX = "i'"
_ARITHMETIC = ("+", "-", "*", "/", "^")


def choice(condition: Node, yes: Node, no: Node) -> Node:
    """A tree that gives `yes` where the number `condition` is not zero, and `no` elsewhere."""
    return Node("call", "if", (_truth(condition), yes, no))


def is_truth(tree: Node) -> bool:
    return tree.kind == "call" and tree.text == "if" and tree.operands[1:] == (ONE, ZERO)


def _truth(tree: Node) -> Node:
    return tree.operands[0] if is_truth(tree) else Node("comparison", "", (tree, ZERO), ("!=",))


def _combined(left: Node, symbol: str, right: Node) -> Node:
    if symbol == "^":
        return Node("power", "", (left, right))
    if symbol in COMPARISONS:
        test = Node("comparison", "", (left, right), (symbol,))
    else:
        test = Node("logic", "", (_truth(left), _truth(right)), ("and" if symbol == "&" else "or",))
    return Node("call", "if", (test, ONE, ZERO))


class _XppParser(Parser):
    surprising = False
    has_stranded_not = False

    def left_associative(
        self, flat: tuple[str, ...], others: tuple[str, ...], operand: Callable[[], Node]
    ) -> Node:
        """Parse a left-associative chain. A run of `flat` operators shares one node, and each of
        the `others` nests all that came before it."""
        operands, symbols, nested = [operand()], [], 0
        whole = lambda: (
            Node("arithmetic", "", tuple(operands), tuple(symbols)) if symbols else operands[0]
        )
        while self.ahead in (*flat, *others):
            symbol, right = self.take(), operand()
            if symbol in flat:
                operands.append(right)
                symbols.append(symbol)
            else:
                operands[:], symbols[:], nested = (
                    [_combined(whole(), symbol, right)],
                    [],
                    nested + 1,
                )
            if nested + self.depth > MAX_DEPTH:
                raise ModelError(f"nested more than {MAX_DEPTH} deep. Split it up.")
        return whole()

    def expression(self) -> Node:
        return self.left_associative(
            ("+", "-"), ("|",), lambda: self.left_associative(("*", "/"), ("&",), self.signed)
        )

    def signed(self) -> Node:
        with self.nested():
            if self.ahead in ("+", "-"):
                sign = self.take()
                self.has_stranded_not |= sign == "-" and self.at_not()
                operand = self.signed()
                return operand if sign == "+" else Node("negate", "", (operand,))
            if self.at_not():
                self.has_stranded_not |= self.tokens[self.at - 1][1] in ("*", "/", "&")
                self.take()
                return Node("call", "not", (self.signed(),))
            before, opens_bracket = self.tokens[self.at - 1][1], self.ahead == "("
            start = self.at
            tree = self.left_associative((), ("^", *COMPARISONS), self.signed_atom)
            is_bare = not opens_bracket or self.closing(start) < self.at - 1
            if is_bare and self.tokens[start][1].lower() != "if" and is_truth(tree):
                self.surprising |= before in _ARITHMETIC or self.ahead in _ARITHMETIC
            return tree

    def at_not(self) -> bool:
        return self.ahead.lower() == "not" and self.tokens[self.at + 1][1] == "("

    def closing(self, start: int) -> int:
        """The place of the bracket that closes the one at `start`."""
        depth = 0
        for place in range(start, self.at):
            depth += {"(": 1, ")": -1}.get(self.tokens[place][1], 0)
            if not depth:
                return place
        return self.at

    def signed_atom(self) -> Node:
        self.has_stranded_not |= self.at_not()
        if self.ahead != "-":
            return self.atom()
        self.take()
        return Node("negate", "", (self.atom(),))

    def clause(self, word: str) -> Node:
        if self.ahead.lower() != word or self.tokens[self.at + 1][1] != "(":
            raise self.unexpected(f"{word}(...)")
        self.take()
        return super().atom()

    def atom(self) -> Node:
        tree = super().atom()
        name = tree.text.lower()
        if self.tokens[self.at - 1][0] == "name" and name == "i" and self.ahead == "'":
            self.take()
            return Node("name", INDEX)
        if tree.kind == "call" and name == "if" and len(tree.operands) == 1:
            return choice(tree.operands[0], self.clause("then"), self.clause("else"))
        if tree.kind == "call" and name == "sum" and len(tree.operands) == 2:
            return Node("call", "sum", (*tree.operands, self.clause("of")))
        return tree


def parse_formula(text: str, place: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise ModelError(f"longer than {MAX_LENGTH:,} characters. Split it up.")
    parser = _XppParser(tokens_of(text))
    tree = parser.expression()
    parser.expect("")
    if parser.surprising:
        doubt(
            f"{place}: in {brief(text)}, the comparison is made before the arithmetic beside it, "
            "as in XPPAUT. If that is not meant, put each side in brackets."
        )
    if parser.has_stranded_not:
        doubt(
            f"{place}: in {brief(text)}, XPPAUT would lose the operator before not, and so give "
            "another value. Write (not(...)) for the two to agree."
        )
    return tree
