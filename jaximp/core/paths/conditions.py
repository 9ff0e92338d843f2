"""A condition on the state as a level that rises through zero where it comes true."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...errors import BadInput
from ..compile.interpret import bind, interpret
from ..system import Function

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_JOINS = {"and": jnp.minimum, "or": jnp.maximum, "not": jnp.negative}
_REDUCTIONS = {"reduce_and": jnp.min, "reduce_or": jnp.max}
_REARRANGEMENTS = ("squeeze", "reshape", "slice", "broadcast_in_dim", "concatenate", "stack")


class _Truth(NamedTuple):
    """A truth value with the level behind it."""

    value: Array
    level: Array


def _with_levels(equation: Any, operands: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    values = [each.value if isinstance(each, _Truth) else each for each in operands]
    results = bind(equation, values)
    if name in _SIGNS:
        a, b = (jnp.asarray(value, float) for value in values)
        return [_Truth(results[0], _SIGNS[name] * (a - b))]
    if not operands or not all(isinstance(each, _Truth) for each in operands):
        return results
    levels = [each.level for each in operands]
    if name in _JOINS:
        return [_Truth(results[0], _JOINS[name](*levels))]
    if name in _REDUCTIONS:
        return [_Truth(results[0], _REDUCTIONS[name](levels[0], equation.params["axes"]))]
    return [_Truth(results[0], bind(equation, levels)[0])] if name in _REARRANGEMENTS else results


def is_truth(condition: Function, y: Array, args: PyTree) -> bool:
    return jax.eval_shape(lambda t, y: jnp.asarray(condition(t, y, args)), y[0], y).dtype == bool


def level_of(condition: Function, t: Array, y: Array, args: PyTree) -> Array:
    """The condition's level. One that is a number is its own."""
    closed = jax.make_jaxpr(lambda t, y: jnp.asarray(condition(t, y, args)))(t, y)
    (result,) = interpret(closed, (t, y), _with_levels)
    level = jnp.asarray(result.level if isinstance(result, _Truth) else result)
    if level.size != 1 or level.dtype == bool:
        raise BadInput(
            "A condition must give one truth value, from <, <=, > or >= joined by and and or "
            "(in Python, & and |), or one number that changes sign."
        )
    return level.reshape(()).astype(y.dtype)
