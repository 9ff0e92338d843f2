"""A model's equations as MathML, which a browser typesets by itself."""

import contextlib
import re
import unicodedata
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

from ..model.parser import Node, parse
from ..model.writing import needs_brackets

_SYMBOLS = {"-": "−", ">=": "≥", "<=": "≤", "==": "=", "!=": "≠"}
_TRIGGERS = {
    "when": "when",
    "every": "every",
    "first": "first at",
    "at": "at",
    "rows": "at each recorded",
    "only_if": "only if",
}
_GAP = '<mspace width="0.17em"/>'
_MOST_LINES = 60


def _tag(name: str, *inside: str) -> str:
    return f"<{name}>{''.join(inside)}</{name}>"


def _operator(symbol: str) -> str:
    return _tag("mo", escape(_SYMBOLS.get(symbol, symbol)))


def _letter(word: str) -> str:
    if word.isdigit():
        return _tag("mn", word)
    if word.islower() or word.istitle():
        case = "SMALL" if word.islower() else "CAPITAL"
        with contextlib.suppress(KeyError):
            word = unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('MBDA', 'MDA')}")
    return _tag("mi", escape(word))


def _name(name: str) -> str:
    """A name in MathML. `alpha` becomes α, and a suffix as in `x_max` or `x1` a subscript."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))", name)
    return (
        _tag("msub", _letter(match[1]), _letter(match[2] or match[3])) if match else _letter(name)
    )


def _bracketed(inside: str, ends: str = "()") -> str:
    return _tag("mrow", _operator(ends[0]), inside, _operator(ends[1]))


def _operand(tree: Node, place: int) -> str:
    inside = _formula(tree.operands[place])
    return _bracketed(inside) if needs_brackets(tree, place) else inside


def _product(tree: Node) -> str:
    sides: dict[str, list[int]] = {"*": [], "/": []}
    for place, symbol in enumerate(("*", *tree.symbols)):
        sides[symbol].append(place)

    def side(places: list[int]) -> str:
        if len(places) == 1:
            return _formula(tree.operands[places[0]])
        is_digit = lambda i: _operand(tree, i).replace("<msup>", "").startswith("<mn>")
        joint = lambda i: "" if i == places[0] else _operator("·") if is_digit(i) else _GAP
        return _tag("mrow", *(joint(i) + _operand(tree, i) for i in places))

    return _tag("mfrac", side(sides["*"]), side(sides["/"])) if sides["/"] else side(sides["*"])


def _call(tree: Node) -> str:
    inside = _operator(",").join(map(_formula, tree.operands))
    if tree.text == "sqrt":
        return _tag("msqrt", inside)
    if tree.text == "abs":
        return _bracketed(inside, "||")
    return _tag("mrow", _name(tree.text), _bracketed(inside))


def _formula(tree: Node) -> str:
    match tree.kind:
        case "number":
            return _tag("mn", tree.text.removesuffix(".0"))
        case "name":
            return _name(tree.text)
        case "call":
            return _call(tree)
        case "negate":
            return _tag("mrow", _operator("-"), _operand(tree, 0))
        case "power":
            return _tag("msup", _operand(tree, 0), _formula(tree.operands[1]))
    if tree.symbols[0] in ("*", "/"):
        return _product(tree)
    joints = ["", *map(_operator, tree.symbols)]
    return _tag("mrow", *(joint + _operand(tree, i) for i, joint in enumerate(joints)))


def _math(left: str, symbol: str, text: str) -> str:
    return _tag("math", left, symbol and _operator(symbol), _formula(parse(text)))


def _impulse(table: Mapping[str, Any]) -> str:
    listed = lambda value: [value] if isinstance(value, str) else value
    parts = [
        f"{words} " + ", ".join(_math("", "", text) for text in listed(table[key]))
        for key, words in _TRIGGERS.items()
        if key in table
    ]
    changes = (_math(_name(name), "→", text) for name, text in table["jump"].items())
    trigger = ", ".join(parts + ["also after a jump"] * table.get("after_jump", False))
    return f"{trigger}:&emsp;" + ",&emsp;".join(changes)


def _lines(tables: Mapping[str, Any]) -> Iterator[str]:
    d = lambda name: _tag("mrow", '<mi mathvariant="normal">d</mi>', _name(name))
    for name, text in tables["equations"].items():
        yield _math(_tag("mfrac", d(name), d("t")), "=", text)
    for key, text in tables["define"].items():
        yield "where " + _math(_formula(parse(key)), "=", text)
    yield from map(_impulse, tables["impulse"])
    for name in tables.get("input", {}):
        yield f"with {_tag('math', _name(name))} from the records, while they last"
    if "period" in tables:
        yield "with forcing of period " + _math("", "", tables["period"])
    for name, text in tables.get("noise", {}).items():
        yield f"with noise {_math('', '', f'({text})*dW')} in {_tag('math', d(name))}"
    if "posterior" in tables:
        yield f"for each path, one of the draws in {escape(tables['posterior']['draws'])}"
    for key, words in (("uncertain", "for each path"), ("random", "for each jump")):
        for name, text in tables.get(key, {}).items():
            rounded = re.sub(r"\d*\.\d{6,}(e[-+]?\d+)?", lambda m: f"{float(m[0]):.5g}", text)
            yield f"{words}, {_math(_name(name), '∼', rounded)}"


def typeset(tables: Mapping[str, Any]) -> str:
    lines = list(_lines(tables))
    rest = [f"and {len(lines) - _MOST_LINES:,} more lines"] * (len(lines) > _MOST_LINES)
    return "\n".join(f"<p>{line}</p>" for line in lines[:_MOST_LINES] + rest)
