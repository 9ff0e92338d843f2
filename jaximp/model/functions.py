"""Functions that a model file defines. Each call is inlined into the formula that makes it."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from .errors import ModelError, brief, located
from .expressions import FUNCTIONS, SWITCHES, check_count
from .parser import Node, canonical, is_name, parse

# Limits on a formula after inlining, since each nested call can double its size.
_MOST_NODES = 50_000
_MOST_DEPTH = 150


class Definition(NamedTuple):
    arguments: tuple[str, ...]
    body: Node


def signature(key: str) -> tuple[str, tuple[str, ...]] | None:
    """The name and the arguments in a key such as `g(u, v)`; None if it has no brackets."""
    if "(" not in key:
        return None
    match = re.fullmatch(r"([^(]*)\((.*)\)", key.strip())
    names = [part.strip() for part in (match[1], *match[2].split(","))] if match else [""]
    if not all(map(is_name, names)):
        raise ModelError('not a legal function. Write its name and arguments as in "g(u, v)".')
    name, *arguments = map(canonical, names)
    if name in FUNCTIONS or name in SWITCHES:
        raise ModelError(f"{name} is a built-in function. Choose another name.")
    if len(set(arguments)) < len(arguments):
        raise ModelError("two arguments have the same name. Rename one.")
    return name, tuple(arguments)


def defined_name(key: str) -> str:
    """The name that a key of a section declares."""
    return canonical(key.partition("(")[0].strip())


def read_functions(texts: Mapping[str, str]) -> dict[str, Definition]:
    """The entries of `[define]` that take arguments."""
    found = {}
    for key, text in texts.items():
        with located(f"[define] {key}"):
            if head := signature(key):
                found[head[0]] = Definition(head[1], parse(text))
    return found


class _Inlined(NamedTuple):
    tree: Node
    nodes: int
    depth: int


def inlined(tree: Node, functions: Mapping[str, Definition]) -> Node:
    """`tree`, with each call of one of `functions` replaced by its formula."""
    visits = 0

    def write(
        tree: Node, given: Mapping[str, _Inlined], calls: tuple[str, ...], level: int
    ) -> _Inlined:
        nonlocal visits
        visits += 1
        name = canonical(tree.text)
        _check_size(visits, level)
        if tree.kind == "name" and name in given:
            return given[name]
        if tree.kind == "name" and name in functions:
            raise ModelError(f"{name} is a function. Write {name}(...).")
        parts = [write(operand, given, calls, level + 1) for operand in tree.operands]
        if tree.kind == "call" and name in functions:
            if name in calls:
                circle = brief(" -> ".join([*calls, name]), 200)
                raise ModelError(f"a function calls itself, {circle}. Break the circle.")
            arguments, body = functions[name]
            check_count(tree, len(arguments))
            return write(body, dict(zip(arguments, parts)), (*calls, name), level + 1)
        nodes = 1 + sum(part.nodes for part in parts)
        depth = 1 + max((part.depth for part in parts), default=0)
        _check_size(nodes, depth)
        return _Inlined(tree._replace(operands=tuple(part.tree for part in parts)), nodes, depth)

    return write(tree, {}, (), 0).tree if functions else tree


def _check_size(nodes: int, depth: int) -> None:
    if nodes > _MOST_NODES or depth > _MOST_DEPTH:
        raise ModelError(
            "too long or too deep once its functions are written out. Give some of their values "
            "names in [define]."
        )
