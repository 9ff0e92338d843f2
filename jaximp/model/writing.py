"""Formulas and tables as the text of a model file."""

import json
import re
from collections.abc import Mapping
from typing import Any

from .parser import Node

# How tightly each kind of operation binds, in the grammar of `parser`.
_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(8)
# A longer list gets a line for each item.
_WIDEST = 70


def precedence(tree: Node) -> int:
    if tree.kind == "logic":
        return _OR if tree.symbols[0] == "or" else _AND
    if tree.kind == "arithmetic":
        return _SUM if tree.symbols[0] in "+-" else _PRODUCT
    return {"comparison": _COMPARISON, "negate": _SIGN, "power": _POWER}.get(tree.kind, _ATOM)


def needs_brackets(tree: Node, place: int) -> bool:
    """Whether the operand at index `place` must be bracketed to keep its meaning."""
    operand = tree.operands[place]
    if tree.kind == "call":
        return False
    if operand.kind == "negate" and place > 0 and tree.kind == "arithmetic":
        return True
    leads_a_chain = place == 0 and tree.kind == "arithmetic"
    return precedence(operand) < precedence(tree) + (not leads_a_chain)


def formula_text(tree: Node) -> str:
    parts = [
        f"({formula_text(each)})" if needs_brackets(tree, i) else formula_text(each)
        for i, each in enumerate(tree.operands)
    ]
    if tree.kind == "call":
        return f"{tree.text}({', '.join(parts)})"
    if tree.kind in ("negate", "power"):
        return f"-{parts[0]}" if tree.kind == "negate" else "^".join(parts)
    joints = ["", *(x if x in "*/" else f" {x} " for x in tree.symbols)]
    return "".join(joint + part for joint, part in zip(joints, parts)) or tree.text


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_entries(value)) + " }"
    if isinstance(value, list):
        items = list(map(_value, value))
        is_long = len("".join(items)) > _WIDEST and "\n" not in "".join(items)
        return (
            "[\n" + "".join(f"    {x},\n" for x in items) + "]"
            if is_long
            else f"[{', '.join(items)}]"
        )
    if isinstance(value, float):
        return str(value)
    # JSON writes strings, whole numbers and booleans as TOML does.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", " ")


def _entries(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(name)} = {_value(value)}" for name, value in table.items()]


def toml_text(tables: Mapping[str, Any]) -> str:
    """The tables as TOML, without the empty sections."""
    blocks = [_entries({k: x for k, x in tables.items() if not isinstance(x, Mapping | list)})]
    for title, table in tables.items():
        if isinstance(table, list):
            blocks += [[f"[[{title}]]", *_entries(each)] for each in table]
        elif isinstance(table, Mapping) and table:
            blocks.append([f"[{title}]", *_entries(table)])
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"
