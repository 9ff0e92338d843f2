"""A jaxpr interpreter: it runs a traced function one operation at a time, by a given rule.

Every pass that follows values forwards through a user's function is such a rule.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import jax.core
import jax.extend.core as jex

# The results of an operation, from its operands.
Rule = Callable[[Any, list[Any]], Sequence[Any]]


def jaxpr_of(closed: Any) -> jex.Jaxpr:
    """The equations and variables of a traced function.

    JAX 0.10 wraps them in a `ClosedJaxpr`, with the constants. In JAX 0.12 the two are one class,
    and the attribute `jaxpr` is marked for removal.
    """
    return closed if isinstance(closed, jex.Jaxpr) else closed.jaxpr


def evaluate(closed: Any, *inputs: Any) -> list[Any]:
    """The outputs of a traced function, by JAX's own rules."""
    return jax.core.eval_jaxpr(jaxpr_of(closed), closed.consts, *inputs)


def operation_name(equation: Any) -> str:
    """The primitive's name, or for a call to a compiled function, that function's name."""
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
    literal: Callable[[Any], Any] | None = None,
) -> list[Any]:
    """The outputs of a traced function, with each operation done by `rule`.

    Calls are followed inside, unless they are named in `whole`. `constant` converts the value of
    each constant, and of each literal too unless `literal` is given, which also sees its type.
    """
    jaxpr = jaxpr_of(closed)
    literal = literal or (lambda var: constant(var.val))
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*map(constant, closed.consts), *inputs)))
    read = lambda var: literal(var) if isinstance(var, jex.Literal) else known[var]
    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit" and operation_name(equation) not in whole:
            results = interpret(equation.params["jaxpr"], operands, rule, constant, whole, literal)
        else:
            results = rule(equation, operands)
        known.update(zip(equation.outvars, results))
    return list(map(read, jaxpr.outvars))


def all_equations(closed: Any) -> Iterator[Any]:
    """Every operation, those inside calls and loops too."""
    jaxpr = jaxpr_of(closed)
    seen = {id(jaxpr)}
    waiting = [jaxpr]
    while waiting:
        current = waiting.pop()
        yield from current.eqns
        fresh = {id(inner): inner for inner in jex.subjaxprs(current) if id(inner) not in seen}
        seen.update(fresh)
        waiting.extend(fresh.values())
