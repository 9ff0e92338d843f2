"""Translating XPPAUT's case-insensitive names and its functions into those of a model file."""

import math
from collections.abc import Mapping

import numpy as np

from ..errors import ModelError, brief, located, unknown
from ..expressions import FUNCTIONS, SWITCHES, check, check_count, evaluate, names_in
from ..parser import Node, canonical
from .declarations import Declarations, Formula
from .grammar import INDEX, ONE, ZERO, choice, parse_formula
from .lines import unsupported
from .networks import Convolution, Weights

_SAME = """sin cos tan asin acos atan atan2 sinh cosh tanh exp ln log log10 sqrt abs sign mod min
max erf if"""
_BUILT_IN = {name: name for name in _SAME.split()} | {"heav": "heaviside", "flr": "floor"}
_negated = lambda tree: Node("negate", "", (tree,))
_COMPOSED = {
    "not": lambda x: choice(choice(x, ZERO, ONE), ONE, ZERO),
    "ceil": lambda x: _negated(Node("call", "floor", (_negated(x),))),
    "erfc": lambda x: Node("arithmetic", "", (ONE, Node("call", "erf", (x,))), ("-",)),
}
_REFUSED = {
    **dict.fromkeys(("delay", "del_shft"), "delays"),
    **dict.fromkeys(("ran", "normal", "poisson"), "random numbers in formulas"),
    **dict.fromkeys(("besselj", "bessely", "besseli", "lgamma"), "such special function"),
    **dict.fromkeys(("set", "ishift"), "indirect addresses"),
}
_RESERVED = {"t", "pi", "then", "else", "sum", "of", "shift", *_BUILT_IN, *_COMPOSED}
# Limits on one formula, with its sums written out.
_MOST_NODES = 20_000
_DEEPEST = 120


def folded(name: str) -> str:
    return canonical(name).casefold()


def number_tree(value: float) -> Node:
    tree = Node("number", repr(abs(value)).removesuffix(".0"))
    return _negated(tree) if value < 0 else tree


def _total(terms: tuple[Node, ...]) -> Node:
    if len(terms) < 2:
        return terms[0] if terms else ZERO
    return Node("arithmetic", "", terms, ("+",) * (len(terms) - 1))


class Names:
    """Each declared name as the model spells it. `start` is XPPAUT's time at the model's 0."""

    def __init__(self, found: Declarations, start: float):
        self.spelled: dict[str, str] = {}
        self._start, self._nodes = start, 0
        self._functions = {folded(each.name): each for each in found.functions}
        # `shift` counts along one of two rows: the variables followed by the fixed quantities, or
        # the parameters and constants. Each is in the order of the file.
        constants = sorted([*found.parameters, *found.constants], key=lambda each: each.line.number)
        self._rows = [
            [folded(x.name) for x in kind] for kind in (found.rates + found.fixed, constants)
        ]
        self._tables = {folded(each.name): each for each in found.tables}
        self._convolutions = {folded(each.name): each for each in found.convolutions}
        for each in (*found.rates, *constants, *found.fixed, *found.functions):
            self._declare(each)
        for each in (*found.tables, *found.convolutions):
            self._declare(each)
        # The names of the entries of each table that a formula has used so far.
        self.weights: dict[Weights, list[str]] = {}

    def _declare(self, entry: Formula | Weights | Convolution) -> None:
        key = folded(entry.name)
        if key in self.spelled or key in _RESERVED:
            cause = "is declared twice" if key in self.spelled else "is a word of XPPAUT's own"
            raise entry.line.error(f"{entry.name} {cause}, in any letter case. Rename it.")
        self.spelled[key] = self.free(entry.name)

    def free(self, name: str) -> str:
        """The name, or one like it that a model file does not use for something else."""
        while name in (*FUNCTIONS, *SWITCHES, "and", "or", "t") or name in self.spelled.values():
            name += "_"
        return name

    def tree(self, entry: Formula) -> Node:
        """The entry's formula."""
        self._nodes = 0
        with located(entry.line.place):
            local = {folded(each): Node("name", self.argument(each)) for each in entry.arguments}
            return self._resolved(parse_formula(entry.text, entry.line.place), local, 0)

    def argument(self, name: str) -> str:
        return self.spelled.get(folded(name)) or self.free(name)

    def _resolved(self, tree: Node, local: Mapping[str, Node], depth: int) -> Node:
        self._nodes += 1
        if self._nodes > _MOST_NODES or depth > _DEEPEST:
            raise ModelError("too long or too deep with its sums written out. Split it up.")
        key = folded(tree.text)
        if tree.kind == "name":
            return local[key] if key in local else self._name(tree.text)
        if tree.kind == "call" and key in ("sum", "shift"):
            check_count(tree, 3 if key == "sum" else 2)
            return (self._sum if key == "sum" else self._shift)(tree, local, depth + 1)
        if tree.kind == "call" and key in self._convolutions:
            check_count(tree, 1)
            centre = self._whole(tree.operands[0], local, depth + 1)
            return self._convolved(self._convolutions[key], centre, local)
        if tree.kind == "call" and key in self._tables:
            raise ModelError(unsupported(tree.text, "lookup tables", "Write a function for it."))
        if tree.kind == "call" and key in _REFUSED and key not in self._functions:
            raise ModelError(unsupported(tree.text, _REFUSED[key]))
        tree = tree._replace(
            operands=tuple(self._resolved(x, local, depth + 1) for x in tree.operands)
        )
        return self._call(tree, key) if tree.kind == "call" else tree

    def _name(self, name: str) -> Node:
        key = folded(name)
        if key == "t" and self._start:
            return Node("arithmetic", "", (Node("name", "t"), number_tree(self._start)), ("+",))
        if key in (*self._functions, *self._tables, *self._convolutions):
            raise ModelError(f"{name} is a function. Write {name}(...).")
        if key not in (*self.spelled, "t", "pi"):
            raise unknown("name", name, self.spelled.values())
        return Node("name", self.spelled.get(key, key))

    def _call(self, tree: Node, key: str) -> Node:
        if key in self._functions:
            check_count(tree, len(self._functions[key].arguments))
            return tree._replace(text=self.spelled[key])
        if key in _COMPOSED:
            check_count(tree, 1)
            return _COMPOSED[key](tree.operands[0])
        if key not in _BUILT_IN:
            raise unknown("function", tree.text, [*self._functions, *_BUILT_IN])
        if key == "mod" and tree.operands[-1].kind == "negate":
            raise ModelError("mod by a negative number differs in XPPAUT. Use a positive one.")
        check_count(tree, {"if": 3, "atan2": 2, "mod": 2, "min": 2, "max": 2}.get(key, 1))
        return tree._replace(text=_BUILT_IN[key])

    def _whole(self, tree: Node, local: Mapping[str, Node], depth: int) -> int:
        """The value of an index. It fixes the form of the model, so it must be a constant."""
        tree = self._resolved(tree, local, depth)
        if names := names_in(tree):
            raise ModelError(f"an index uses {brief(min(names))}. Write a number.")
        with np.errstate(all="ignore"):
            value = float(evaluate(check(tree, ()), {}, np))
        if not abs(value) <= _MOST_NODES:
            raise ModelError("an index is too large.")
        return math.trunc(value)

    def _sum(self, tree: Node, local: Mapping[str, Node], depth: int) -> Node:
        low, high = (self._whole(each, local, depth) for each in tree.operands[:2])
        term = lambda i: self._resolved(tree.operands[2], {**local, INDEX: number_tree(i)}, depth)
        return _total(tuple(map(term, range(low, high + 1))))

    def _shift(self, tree: Node, local: Mapping[str, Node], depth: int) -> Node:
        first, by = tree.operands[0], self._whole(tree.operands[1], local, depth)
        key = folded(first.text)
        row = self._row_of(key) if first.kind == "name" and key not in local else []
        if row and 0 <= (place := row.index(key) + by) < len(row):
            return self._reached(row[place], local)
        raise ModelError(f"shift({first.text or '...'}, {by}) reaches no variable or parameter.")

    def _reached(self, key: str, local: Mapping[str, Node]) -> Node:
        """The node for a name that a shift or a convolution reaches by its position in a row."""
        if key in local:
            raise ModelError(f"an argument hides the variable {self.spelled[key]}. Rename it.")
        return Node("name", self.spelled[key])

    def _row_of(self, key: str) -> list[str]:
        return next((row for row in self._rows if key in row), [])

    def _weights_of(self, convolution: Convolution) -> list[str]:
        table, points = self._tables.get(folded(convolution.table)), 2 * convolution.reach + 1
        if table is None or table.points != points:
            raise ModelError(
                f"{convolution.name} needs a table {convolution.table} of {points} points."
            )
        if table not in self.weights:
            self.weights[table] = [self.free(f"{table.name}_at{k}") for k in range(points)]
        return self.weights[table]

    def _convolved(self, convolution: Convolution, centre: int, local: Mapping[str, Node]) -> Node:
        name, first, size = convolution.name, folded(convolution.first), convolution.size
        row = self._rows[0]
        row = row[row.index(first) :] if first in row else []
        if len(row) < size or not 0 <= centre < size:
            raise ModelError(
                f"{name} needs {size} variables from {convolution.first} on, and an index from 0 "
                f"to {size - 1}."
            )
        variable = lambda place: self._reached(row[place], local)

        def term(weight: str, place: int) -> Node:
            value = variable(place)
            if function := convolution.function:
                call = Node("call", function, (value, variable(centre)))
                value = self._call(call, folded(function))
            return Node("arithmetic", "", (Node("name", weight), value), ("*",))

        weights, neighbours = self._weights_of(convolution), convolution.neighbours(centre)
        self._nodes += 3 * len(neighbours)
        return _total(tuple(term(weights[k], place) for k, place in neighbours.items()))
