"""Running a traced function one operation at a time, by rules of one's own."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import jax.extend.core as jex

# The results of an operation, from its operands.
Rule = Callable[[Any, list[Any]], Sequence[Any]]


def operation_name(equation: Any) -> str:
    """That of the primitive, or for a call to a compiled function, the function's."""
    name = equation.primitive.name
    return equation.params["name"] if name == "jit" else name


def bind(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The results of an operation by JAX's own rule."""
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def interpret(
    closed: Any,
    inputs: Sequence[Any],
    rule: Rule,
    constant: Callable[[Any], Any] = lambda value: value,
    whole: Collection[str] = (),
) -> list[Any]:
    """The outputs of a closed jaxpr. Calls are followed inside, unless named in `whole`."""
    jaxpr = closed.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*map(constant, closed.consts), *inputs)))
    read = lambda var: constant(var.val) if isinstance(var, jex.Literal) else known[var]
    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit" and operation_name(equation) not in whole:
            results = interpret(equation.params["jaxpr"], operands, rule, constant, whole)
        else:
            results = rule(equation, operands)
        known.update(zip(equation.outvars, results))
    return list(map(read, jaxpr.outvars))


def all_equations(jaxpr: jex.Jaxpr) -> Iterator[Any]:
    """Every operation, those inside calls and loops too."""
    seen = {id(jaxpr)}
    waiting = [jaxpr]
    while waiting:
        current = waiting.pop()
        yield from current.eqns
        fresh = {id(inner): inner for inner in jex.subjaxprs(current) if id(inner) not in seen}
        seen.update(fresh)
        waiting.extend(fresh.values())
