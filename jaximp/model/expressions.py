"""Expression trees, checked against the names in scope and turned into JAX functions."""

import functools
import importlib
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from .errors import ModelError, brief, unknown
from .parser import Node, canonical, parse

Scope = Mapping[str, Any]

_UNARY = "exp expm1 log log1p log2 log10 sqrt abs sin cos tan sinh cosh tanh arcsin arccos arctan"
# Each function's name in NumPy and JAX.
FUNCTIONS = {name: name for name in _UNARY.split()} | {
    "ln": "log",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "atan2": "arctan2",
    "erf": "erf",
    "min": "minimum",
    "max": "maximum",
}
# Discontinuous functions, whose jumps the solver locates as events. The first argument of each is
# NumPy or `jax.numpy`.
SWITCHES: dict[str, Callable[..., Any]] = {
    "if": lambda xp, condition, yes, no: xp.where(condition, yes, no),
    "sign": lambda xp, x: xp.where(_above(xp, x), 1.0, xp.where(_above(xp, -x), -1.0, 0.0)),
    "heaviside": lambda xp, x: xp.where(_above(xp, -x), 0.0, 1.0),
    "floor": lambda xp, x: _floor(xp, x),
    "mod": lambda xp, x, y: x - y * _floor(xp, x / y),
}
_ARGUMENTS = {"atan2": 2, "min": 2, "max": 2, "mod": 2, "if": 3}
# The `text` of a comparison node that decides an `if`. The solver locates the time at which such a
# comparison switches.
LOCATED = "located"
CONSTANTS = {"pi": np.pi, "π": np.pi, "e": np.e}
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
    "and": operator.and_,
    "or": operator.or_,
}


def _above(xp: Any, level: Any) -> Any:
    return level > 0 if xp is np else _staircase().is_above(level)


def _floor(xp: Any, level: Any) -> Any:
    return np.floor(level) if xp is np else _staircase().floor(level)


def _erf(xp: Any, x: Any) -> Any:
    return importlib.import_module("scipy.special" if xp is np else "jax.scipy.special").erf(x)


def _staircase() -> Any:
    # Reading a file's numbers must not wait for JAX to be imported.
    from ..core.switching import staircase

    return staircase


def _compare(symbol: str, a: Any, b: Any, xp: Any, located: bool) -> Any:
    if not located or symbol in ("==", "!="):
        return _OPERATORS[symbol](a, b)
    above = _above(xp, a - b if symbol in (">", "<=") else b - a)
    return above if symbol in (">", "<") else ~above


def with_switches(tree: Node, in_if: bool = False) -> Node:
    """`tree`, with each comparison that decides an `if` marked as located."""
    deciding = lambda i: (tree.kind == "logic" and in_if) or (_is_if(tree) and i == 0)
    operands = tuple(with_switches(each, deciding(i)) for i, each in enumerate(tree.operands))
    text = LOCATED if in_if and tree.kind == "comparison" else tree.text
    return tree._replace(text=text, operands=operands)


def _is_if(tree: Node) -> bool:
    return tree.kind == "call" and tree.text == "if"


def names_in(tree: Node) -> set[str]:
    return {canonical(node.text) for node in tree.walk() if node.kind == "name"}


def check(
    tree: Node, names: Collection[str], *, truth: bool = False, forms: Collection[str] = ()
) -> Node:
    """Check that `tree` is a number (with `truth`, a condition) using only `names`, and return it.

    `forms` are further functions of one argument, which the scope will supply.
    """
    if (tree.kind in ("comparison", "logic")) != truth:
        raise ModelError(
            "expected a condition, such as x < 2."
            if truth
            else "a comparison stands where a number is needed. Write if(x > h, a, b)."
        )
    name = canonical(tree.text)
    if tree.kind == "name" and name not in names and name not in CONSTANTS:
        raise _unknown_name(tree.text, names, forms)
    if tree.kind == "call":
        _check_call(tree, names, forms)
    for i, operand in enumerate(tree.operands):
        check(operand, names, truth=tree.kind == "logic" or (_is_if(tree) and i == 0), forms=forms)
    return tree


def _unknown_name(name: str, names: Collection[str], forms: Collection[str]) -> ModelError:
    if name in FUNCTIONS or name in SWITCHES or name in forms:
        return ModelError(f"{name} is a function. Write {name}(...).")
    for cut in range(1, min(len(name), 40)):
        if name[:cut] in names and name[cut:] in names:
            return ModelError(
                f"unknown name {brief(name)}. Did you mean {name[:cut]}*{name[cut:]}?"
            )
    return unknown("name", name, names)


def _check_call(tree: Node, names: Collection[str], forms: Collection[str]) -> None:
    name = tree.text
    if name not in (*FUNCTIONS, *SWITCHES, *forms):
        if canonical(name) in names or name in CONSTANTS:
            raise ModelError(f"{brief(name)} is not a function. To multiply, write {name}*(...).")
        raise unknown("function", name, [*forms, *SWITCHES, *FUNCTIONS])
    check_count(tree, _ARGUMENTS.get(name, 1))


def check_count(call: Node, wanted: int) -> None:
    if len(call.operands) != wanted:
        form = "Write if(condition, a, b). " if _is_if(call) else ""
        raise ModelError(
            f"{call.text} takes {wanted} argument{'s' * (wanted > 1)}, not {len(call.operands)}. "
            f"{form}If one has a decimal comma, write a point."
        )


def evaluate(tree: Node, scope: Scope, xp: Any) -> Any:
    """The value of a checked tree, in `xp`: NumPy or `jax.numpy`.

    A function `f` among the `forms` of `check` is looked up as `scope["f("]`, and is called with
    the tree of its argument, not the value.
    """
    value = lambda node: evaluate(node, scope, xp)
    match tree.kind:
        case "number":
            return xp.asarray(float(tree.text))
        case "name":
            name = canonical(tree.text)
            return scope[name] if name in scope else xp.asarray(CONSTANTS[name])
        case "negate":
            return -value(tree.operands[0])
        case "power":
            whole = whole_number(tree.operands[1])
            return value(tree.operands[0]) ** (value(tree.operands[1]) if whole is None else whole)
        case "call" if tree.text in SWITCHES:
            return SWITCHES[tree.text](xp, *map(value, tree.operands))
        case "call" if tree.text not in FUNCTIONS:
            return scope[tree.text + "("](tree.operands[0])
        case "call" if tree.text == "erf":
            return _erf(xp, value(tree.operands[0]))
        case "call":
            return getattr(xp, FUNCTIONS[tree.text])(*map(value, tree.operands))
        case "comparison":
            sides = list(map(value, tree.operands))
            pairs = zip(tree.symbols, sides, sides[1:])
            tests = (_compare(*pair, xp, tree.text == LOCATED) for pair in pairs)
            return functools.reduce(operator.and_, tests)
    total = value(tree.operands[0])
    for symbol, operand in zip(tree.symbols, tree.operands[1:]):
        total = _OPERATORS[symbol](total, value(operand))
    return total


def whole_number(tree: Node) -> int | None:
    """The value of an exponent that is a small literal integer, or else None. For such powers,
    repeated products are faster than `pow`, and smooth at zero."""
    sign, tree = (-1, tree.operands[0]) if tree.kind == "negate" else (1, tree)
    if tree.kind == "number" and float(tree.text) in range(65):
        return sign * int(float(tree.text))
    return None


def constant(value: object) -> float:
    """A finite number, given as one or as text such as "1/3"."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ModelError(f"expected a number, but found {brief(value)}.")
    text = str(value).strip()
    if text.lstrip("+-").lower() in ("inf", "infinity", "nan"):
        raise _not_finite(text)
    return constant_of(parse(text), text)


def constant_of(tree: Node, text: str) -> float:
    """The value of a formula of numbers. `text` is its source, for messages."""
    if names := names_in(tree) - set(CONSTANTS):
        raise ModelError(
            f"expected a number, but {brief(text)} uses the name {brief(min(names))}. "
            "Formulas in other names belong in [define]."
        )
    with np.errstate(all="ignore"):
        if np.isfinite(number := float(evaluate(check(tree, ()), {}, np))):
            return number
    raise _not_finite(text)


def _not_finite(text: str) -> ModelError:
    return ModelError(f"{brief(text)} is not finite. Give an ordinary number.")
