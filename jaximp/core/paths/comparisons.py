"""A truth value taken apart into the comparisons that it joins."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...errors import BadInput
from ..compile.interpret import bind, interpret

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_JOINS = {"and": jnp.minimum, "or": jnp.maximum}
_REDUCTIONS = {"reduce_and": jnp.min, "reduce_or": jnp.max}
_REARRANGEMENTS = ("squeeze", "reshape", "slice", "broadcast_in_dim", "concatenate", "stack")
# These must stay whole, for a flight to know them as switches.
_WHOLE = ("remainder", "floor_divide")
# Each is a guard of its own, which takes time to compile. More than these share one level.
_MOST = 16


class Comparisons(NamedTuple):
    """Each has a level that rises through zero as it helps to make the whole true, and if it is
    `strict`, is false at zero. `join` gives the level of the whole from any such levels."""

    levels: Array
    strict: np.ndarray
    join: Callable[[Array], Array]


class _Truth(NamedTuple):
    value: Array
    parts: Comparisons


def _compared(name: str, left: Any, right: Any) -> Comparisons:
    level = _SIGNS[name] * (jnp.asarray(left, float) - jnp.asarray(right, float))
    strict = np.full(level.size, name in ("gt", "lt"))
    return Comparisons(level.ravel(), strict, lambda levels: levels.reshape(level.shape))


def _negated(parts: Comparisons) -> Comparisons:
    return Comparisons(-parts.levels, ~parts.strict, lambda levels: -parts.join(-levels))


def _combined(operation: Callable[..., Array], operands: list[Comparisons]) -> Comparisons:
    cuts = np.cumsum([len(each.strict) for each in operands])[:-1]

    def join(levels: Array) -> Array:
        return operation(*(each.join(own) for each, own in zip(operands, jnp.split(levels, cuts))))

    levels, strict, _ = zip(*operands)
    return Comparisons(jnp.concatenate(levels), np.concatenate(strict), join)


def _operation(equation: Any) -> Callable[..., Array] | None:
    """What an operation on truth values does to their levels, if that is known."""
    name = equation.primitive.name
    if name in _REDUCTIONS:
        return functools.partial(_REDUCTIONS[name], axis=equation.params["axes"])
    if name in _REARRANGEMENTS:
        return lambda *levels: bind(equation, levels)[0]
    if name == "convert_element_type" and equation.params["new_dtype"] == np.bool_:
        return lambda levels: levels
    return _JOINS.get(name)


def _with_parts(equation: Any, operands: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    values = [each.value if isinstance(each, _Truth) else each for each in operands]
    results = bind(equation, values)
    if name in _SIGNS:
        return [_Truth(results[0], _compared(name, *values))]
    if not operands or not all(isinstance(each, _Truth) for each in operands):
        return results
    parts = [each.parts for each in operands]
    if name == "not":
        return [_Truth(results[0], _negated(*parts))]
    operation = _operation(equation)
    return [_Truth(results[0], _combined(operation, parts))] if operation else results


def comparisons_in(function: Callable[[Array, Array], Any], t: Array, y: Array) -> Comparisons:
    """Those behind `function(t, y)`. If that is a number, it is its own level."""
    closed = jax.make_jaxpr(lambda t, y: jnp.asarray(function(t, y)))(t, y)
    (result,) = interpret(closed, (t, y), _with_parts, whole=_WHOLE)
    parts = result.parts if isinstance(result, _Truth) else None
    whole = jnp.asarray(parts.join(parts.levels) if parts else result)
    if whole.size != 1 or whole.dtype == bool:
        raise BadInput(
            "A condition must give one truth value, from <, <=, > or >= joined by and and or "
            "(in Python, & and |), or one number that changes sign."
        )
    if parts is None or len(parts.strict) > _MOST:
        parts = _compared("ge", whole, 0)
    return parts._replace(levels=parts.levels.astype(y.dtype))
