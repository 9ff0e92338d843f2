"""One-sided derivatives at a kink that lies where a population is zero.

Where y is zero, so are both arguments of `max(y, 0)` or of `min(a*y, b*y)`. JAX then takes the mean
of their slopes, which is not the rate at which y would invade. Here the derivative is that of the
argument which would be chosen if every state that is zero were slightly positive.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..compile.interpret import bind, interpret
from ..options import next_to_nothing
from .powers import with_safe_powers

_PAIRS = {"max": jnp.maximum, "min": jnp.minimum}
_REDUCTIONS = {"reduce_max": (jnp.max, -np.inf), "reduce_min": (jnp.min, np.inf)}
_KINKS = ("abs", *_PAIRS, *_REDUCTIONS)
_KEEP_ZERO = ("convert_element_type", "broadcast_in_dim", "neg")
# Calls that are not looked into. The first is a function whose ties are already broken. The others
# must stay whole, since the search for switches recognises them by name.
_TREATED = ("_with_ties_broken", "_interp", "remainder", "floor_divide")


class _Kind(enum.Enum):
    ZERO = enum.auto()
    OF_STATE = enum.auto()
    OTHER = enum.auto()


class _Value(NamedTuple):
    """`nearby` is what the array would be if every state that is zero were slightly positive."""

    array: Any
    nearby: Any
    kind: _Kind


def _kind_of_constant(value: Any) -> _Kind:
    is_zero = not isinstance(value, jax.core.Tracer) and np.size(value) == 1 and _is_zero(value)
    return _Kind.ZERO if is_zero else _Kind.OTHER


def _is_zero(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.number) and not np.any(np.asarray(value))


def _kind_of_result(equation: Any, kinds: Sequence[_Kind]) -> _Kind:
    if _Kind.OF_STATE in kinds:
        return _Kind.OF_STATE
    keeps_zero = equation.primitive.name in _KEEP_ZERO and kinds[0] is _Kind.ZERO
    return _Kind.ZERO if keeps_zero else _Kind.OTHER


def _may_tie(equation: Any, kinds: Sequence[_Kind]) -> bool:
    """Whether this is an `abs`, `max` or `min` whose operands all depend on the state or are zero.

    A tie with a parameter, as in `min(y, cap)`, lasts only an instant, and so does no harm.
    """
    is_kink = equation.primitive.name in _KINKS and _is_real(equation.invars[0])
    return is_kink and _Kind.OF_STATE in kinds and _Kind.OTHER not in kinds


def _is_real(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.floating)


def _has_ties(closed: Any) -> bool:
    found = []

    def rule(equation: Any, kinds: list[_Kind]) -> list[_Kind]:
        found.append(_may_tie(equation, kinds))
        return [_kind_of_result(equation, kinds)] * len(equation.outvars)

    interpret(closed, [_Kind.OF_STATE], rule, _kind_of_constant, _TREATED)
    return any(found)


def _of_pair(extreme: Callable[..., Array], a: _Value, b: _Value) -> Array:
    winner = jnp.where(extreme(a.nearby, b.nearby) == a.nearby, a.array, b.array)
    return jnp.where(a.array == b.array, winner, extreme(a.array, b.array))


def _of_many(extreme: Callable[..., Array], worst: float, x: _Value, axes: tuple) -> Array:
    best = functools.partial(extreme, axis=axes, keepdims=True)
    tied = x.array == best(x.array)
    nearby = jnp.where(tied & ~jnp.isnan(x.nearby), x.nearby, worst)
    return extreme(jnp.where(tied & (nearby != best(nearby)), worst, x.array), axes)


def _at_kink(equation: Any, operands: list[_Value]) -> Array:
    name, first = equation.primitive.name, operands[0]
    if name in _REDUCTIONS:
        return _of_many(*_REDUCTIONS[name], first, equation.params["axes"])
    if name == "abs":
        return _of_pair(jnp.maximum, first, _Value(-first.array, -first.nearby, first.kind))
    return _of_pair(_PAIRS[name], *operands)


def _apply(equation: Any, operands: list[_Value]) -> list[_Value]:
    kinds = [each.kind for each in operands]
    kind = _kind_of_result(equation, kinds)
    if _may_tie(equation, kinds):
        arrays = [_at_kink(equation, operands)]
    else:
        arrays = bind(equation, [each.array for each in operands])
    # A switch or a comparison keeps its actual value in `nearby`, and a side effect such as a print
    # is not repeated.
    decides = equation.primitive.name == "staircase" or not any(map(_is_real, equation.outvars))
    if kind is not _Kind.OF_STATE or decides or equation.effects:
        return [_Value(array, array, kind) for array in arrays]
    nearby = bind(equation, [each.nearby for each in operands])
    return [_Value(*both, kind) for both in zip(arrays, nearby)]


def one_sided(function: Callable[[Array], Array], y: Array) -> Array:
    """`function(y)`, with one-sided derivatives at kinks, and the rules of `powers` for roots."""
    if not isinstance(y, jax.core.Tracer):
        return function(y)
    closed = jax.make_jaxpr(function)(y)
    if not _has_ties(closed):
        return with_safe_powers(closed, y)
    closed = jax.make_jaxpr(functools.partial(with_safe_powers, closed))(y)

    @jax.jit
    def _with_ties_broken(y: Array) -> Array:
        nearby = jax.lax.stop_gradient(jnp.where(y == 0, next_to_nothing() ** 0.25, y))
        constant = lambda value: _Value(value, value, _kind_of_constant(value))
        start = _Value(y, nearby, _Kind.OF_STATE)
        return interpret(closed, [start], _apply, constant, _TREATED)[0].array

    return _with_ties_broken(y)
