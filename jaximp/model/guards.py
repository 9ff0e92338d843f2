"""The guard of a `when` condition: a formula that crosses zero as the condition comes true."""

import functools

from .errors import ModelError
from .parser import Node

_DIRECTIONS = {">=": 1, ">": 1, "<=": -1, "<": -1, "==": 0}


def _comparisons(tree: Node) -> list[tuple[Node, str, Node]]:
    """The comparisons that `and` joins, each as its left side, its symbol and its right side."""
    if tree.kind == "comparison":
        return list(zip(tree.operands, tree.symbols, tree.operands[1:]))
    if "or" in tree.symbols:
        raise ModelError(
            "or is not located here. For A or B write two impulses with the same jump: one with "
            "when = A and only_if that B is false, and one the other way round."
        )
    return [each for operand in tree.operands for each in _comparisons(operand)]


def _difference(left: Node, right: Node) -> Node:
    return Node("arithmetic", "", (left, right), ("-",))


def guard_in(when: Node) -> tuple[Node, int]:
    """The guard's formula, and the direction in which it crosses zero: 1 up, -1 down, 0 either."""
    (left, symbol, right), *others = comparisons = _comparisons(when)
    if not others and symbol in _DIRECTIONS:
        return _difference(left, right), _DIRECTIONS[symbol]
    if not all(_DIRECTIONS.get(symbol) for _, symbol, _ in comparisons):
        raise ModelError(
            "needs >=, <= or a lone ==. To fire on x == h only where another condition holds, put "
            "that in only_if."
        )
    # All the comparisons hold once the least of their margins has risen to zero.
    margins = [_difference(*(a, b)[:: _DIRECTIONS[symbol]]) for a, symbol, b in comparisons]
    return functools.reduce(lambda a, b: Node("call", "min", (a, b)), margins), 1
