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
from ..system import real_valued

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_JOINS = {"and": jnp.minimum, "or": jnp.maximum}
_REDUCTIONS = {"reduce_and": jnp.min, "reduce_or": jnp.max}
_EXTREMES = {"max": 1, "reduce_max": 1, "min": -1, "reduce_min": -1}
_REARRANGEMENTS = ("squeeze", "reshape", "slice", "broadcast_in_dim", "concatenate", "stack")
_CASTS = ("reshape", "convert_element_type")
# These must stay whole, for a flight to know them as switches.
_WHOLE = ("remainder", "floor_divide")
# Each comparison is a guard of its own, which takes time to compile. If there are more than this,
# the whole condition is watched as one level.
_MOST = 16


class Comparisons(NamedTuple):
    """The comparisons in a condition. Each has a level, which is positive on the side that helps to
    make the condition true. A `strict` comparison is false where its level is zero. `join` combines
    an array of such levels into the level of the whole condition."""

    levels: Array
    strict: np.ndarray
    join: Callable[[Array], Array]


class _Truth(NamedTuple):
    value: Array
    parts: Comparisons


class _Extreme(NamedTuple):
    """A `value` that is the greatest of its `candidates`, or with a `sign` of -1 the least."""

    value: Array
    sign: int
    candidates: list[Any]


def _plain(operand: Any) -> Any:
    return operand.value if isinstance(operand, _Truth | _Extreme) else operand


def _compared(sign: int, strict: bool, left: Any, right: Any) -> Comparisons:
    """Whether `left` is above `right`, or with a `sign` of -1 below."""
    if isinstance(left, _Extreme):
        # `min(a, b) < c` is `a < c or b < c`.
        each = [_compared(sign, strict, candidate, right) for candidate in left.candidates]
        join = _JOINS["or" if left.sign == sign else "and"]
        return _combined(lambda *levels: functools.reduce(join, levels), each)
    if isinstance(right, _Extreme):
        return _compared(-sign, strict, right, left)
    level = sign * (jnp.asarray(left, float) - jnp.asarray(right, float))
    reshaped = lambda levels: levels.reshape(level.shape)
    return Comparisons(level.ravel(), np.full(level.size, strict), reshaped)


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


def _candidates(operands: list[Any], extreme: Array) -> list[Any]:
    """The numbers of which one is the `extreme`, unless they are too many to watch."""
    if extreme.dtype == bool:
        return []
    if len(operands) == 2:
        return operands
    numbers = _plain(operands[0]).ravel()
    return list(numbers) if extreme.ndim == 0 and numbers.size <= _MOST else []


def _is_alike(a: Array, b: Array) -> bool:
    return (a.shape, a.dtype) == (b.shape, b.dtype)


def _with_parts(equation: Any, operands: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    values = list(map(_plain, operands))
    results = bind(equation, values)
    if name in _SIGNS:
        sides = [each if isinstance(each, _Extreme) else _plain(each) for each in operands]
        return [_Truth(results[0], _compared(_SIGNS[name], name in ("gt", "lt"), *sides))]
    if name in _EXTREMES and (candidates := _candidates(operands, results[0])):
        return [_Extreme(results[0], _EXTREMES[name], candidates)]
    if name in _CASTS and isinstance(operands[0], _Extreme) and _is_alike(values[0], results[0]):
        return operands[:1]
    if not operands or not all(isinstance(each, _Truth) for each in operands):
        return results
    parts = [each.parts for each in operands]
    if name == "not":
        return [_Truth(results[0], _negated(*parts))]
    operation = _operation(equation)
    return [_Truth(results[0], _combined(operation, parts))] if operation else results


def comparisons_in(function: Callable[[Array, Array], Any], t: Array, y: Array) -> Comparisons:
    """The comparisons that make up `function(t, y)`. If that gives a number, it is the one
    level."""
    closed = jax.make_jaxpr(lambda t, y: jnp.asarray(real_valued(function(t, y), "The condition")))(
        t, y
    )
    (result,) = interpret(closed, (t, y), _with_parts, whole=_WHOLE)
    parts = result.parts if isinstance(result, _Truth) else None
    whole = jnp.asarray(parts.join(parts.levels) if parts else _plain(result))
    if whole.size != 1 or whole.dtype == bool:
        raise BadInput(
            "A condition must give one truth value, from <, <=, > or >= joined by and and or "
            "(in Python, & and |), or one number that changes sign."
        )
    if parts is None or len(parts.strict) > _MOST:
        parts = _compared(1, False, whole, 0)
    return parts._replace(levels=parts.levels.astype(y.dtype))
