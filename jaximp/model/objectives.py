"""Objectives, constraints and conditions, written in a model's names."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .errors import ModelError, brief, located, unknown
from .expressions import LOCATED, check, evaluate, names_in
from .model import Model, equations_of
from .parser import Node, canonical, parse

_OF_A_STATE = ("removed", "lowest", "highest")
_OF_A_FORMULA = ("mean", "total")
_FORMS = (*_OF_A_STATE, *_OF_A_FORMULA, "margin")
_QUANTITIES = ("period", "multiplier")


def compile_objective(model: Model, text: str, of_path: bool = False) -> Callable[[Any, Any], Any]:
    """The expression as a function of a cycle's measures and the parameters. With `of_path` it is
    a function of a random path's measures, and the states and `t` mean their final values."""
    with located(brief(text)):
        return _compile(model, parse(text), of_path)


def compile_requirement(
    model: Model, text: str, of_path: bool = False
) -> Callable[[Any, Any], Any]:
    """The inequality as a function that is not negative where it holds."""
    with located(brief(text)):
        tree = parse(text)
        if tree.symbols not in ((">=",), (">",), ("<=",), ("<",)):
            raise ModelError("a requirement needs one >= or <=, as in lowest(x) >= 0.5.")
        sides = tree.operands if tree.symbols[0][0] == ">" else tree.operands[::-1]
        return _compile(model, Node("arithmetic", "", sides, ("-",)), of_path)


def compile_condition(model: Model, text: str) -> Callable[[Any, Any, Any], Any]:
    """The condition as a function of `(t, y, args)`. The function returns a boolean, or for an
    equation `a == b` the difference `a - b`."""
    equations = equations_of(model)
    with located(brief(text)):
        tree = equations.checked(parse(text), truth=True)
        if tree.symbols == ("==",):
            return equations.function(Node("arithmetic", "", tree.operands, ("-",)))
        if any({"==", "!="} & set(node.symbols) for node in tree.walk() if node.text != LOCATED):
            raise ModelError("== must stand alone, and != cannot be located. Use <= or >=.")
        return equations.function(tree)


def compile_report(model: Model, text: str) -> Callable[[Any], Any]:
    """The expression as a function of the parameters alone."""
    with located(brief(text)):
        for name in names_in(parse(text)) & set(map(canonical, model.states)):
            raise ModelError(
                f'{name} is a state. To use its start, write {name} = "{name}0" in [state].'
            )
        function, names = equations_of(model).of_parameters(text)
        for name in names & {*model._document["columns"]}:
            raise ModelError(f"uses {name}, which has a value only in the rows of the records.")
    return function


def _outside_forms(tree: Node) -> Node:
    if tree.kind == "call" and tree.text in _FORMS:
        return Node("number", "0")
    return tree._replace(operands=tuple(map(_outside_forms, tree.operands)))


def _compile(model: Model, tree: Node, of_path: bool) -> Callable[[Any, Any], Any]:
    equations, states = equations_of(model), [canonical(state) for state in model.states]
    parameters = {canonical(name): name for name in model.parameters}
    tree = equations.checked(tree, more=(*_QUANTITIES, "impulses"), forms=_FORMS)
    outer = _outside_forms(tree)
    for name in names_in(outer) & set(_QUANTITIES) & equations.names.keys():
        raise ModelError(
            f"{name} is both that of the cycle and a name in [{equations.names[name]}]. "
            "Rename the model's."
        )
    if not of_path and (names := equations.varies(outer)):
        name = min(names)
        raise ModelError(
            f"{name} changes along the cycle. Write mean({name}), or lowest or highest."
        )
    for node in tree.walk():
        if node.kind == "call" and node.text in _FORMS:
            inner = check(node.operands[0], equations.names)
            if node.text in _OF_A_STATE and (inner.kind != "name" or names_in(inner) - set(states)):
                raise unknown(f"state in {node.text}(...):", inner.text or "...", model.states)
            if node.text == "margin" and (
                inner.kind != "name" or names_in(inner) - parameters.keys()
            ):
                raise unknown("parameter in margin(...):", inner.text or "...", model.parameters)
    needed = equations.depends_on(outer)
    used = {node.text for node in tree.walk() if node.kind == "call"}

    def quantity(cycle: Any, args: Any) -> Any:
        scope = {name: getattr(cycle, name) for name in _QUANTITIES if name in names_in(outer)}
        if "impulses" in names_in(outer) - equations.names.keys():
            scope["impulses"] = jnp.asarray(cycle.count, float)
        scope |= equations.scope(
            *((cycle.time, cycle.y) if of_path else (None, None)), args, needed
        )
        for form in used & set(_OF_A_STATE):
            measure = getattr(cycle, form)
            scope[form + "("] = lambda node, of=measure: of(states.index(canonical(node.text)))
        for form in _OF_A_FORMULA:
            measure = getattr(cycle, form)
            scope[form + "("] = lambda node, of=measure: of(equations.function(node))
        scope["margin("] = lambda node: cycle.margin(parameters[canonical(node.text)])
        return evaluate(tree, scope, jnp)

    return equations.identified(quantity, f"objective {of_path}", tree)
