"""Derivatives of a root or a fractional power where its base is zero.

The slope of `c**0.7` is infinite there, and JAX multiplies it by every tangent, so that even one in
which `c` does not move becomes NaN. Here a tangent of zero stays zero.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.extend.core as jex
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..compile.interpret import all_equations, bind, evaluate, interpret, operation_name
from ..options import next_to_nothing

# Under `with finite_slopes(True)` an infinite slope is merely huge. That is for a Jacobian of which
# only some columns are used, since one that is infinite would fail the flight for them all.
finite_slopes = jax.make_user_context(False)

# A slope times a tangent. It is a primitive so that JAX knows it is linear, and can transpose it.
_CHAIN = jex.Primitive("chain")


def _product(slope: Array, tangent: Array) -> Array:
    return jnp.where(tangent == 0, 0, slope * tangent)


def _chain(slope: Array, tangent: Array) -> Array:
    if finite_slopes.value:
        slope = jnp.where(jnp.isinf(slope), jnp.sign(slope) * next_to_nothing() ** -0.25, slope)
    return _CHAIN.bind(*jnp.broadcast_arrays(slope, tangent))


def _batched(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    """Both operands get the new axis in full, so that they always have the result's shape."""
    leading = (x[None] if at is None else jnp.moveaxis(x, at, 0) for x, at in zip(operands, axes))
    return _CHAIN.bind(*jnp.broadcast_arrays(*leading)), 0


_CHAIN.def_impl(_product)
_CHAIN.def_abstract_eval(lambda slope, tangent: tangent)
mlir.register_lowering(_CHAIN, mlir.lower_fun(_product, multiple_results=False))
batching.primitive_batchers[_CHAIN] = _batched
ad.defbilinear(
    _CHAIN,
    lambda cotangent, _, tangent: _chain(tangent, cotangent),
    lambda cotangent, slope, _: _chain(slope, cotangent),
)


@jax.custom_jvp
def _root(x: Array) -> Array:
    return jnp.sqrt(x)


@_root.defjvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = _root(*primals)
    return value, _chain(0.5 / value, *tangents)


@jax.custom_jvp
def _power(x: Array, n: Array) -> Array:
    return x**n


def _power_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, n), (dx, dn) = primals, tangents
    value = _power(x, n)
    tangent = jnp.zeros_like(value)
    if not isinstance(dx, SymbolicZero):
        tangent += _chain(_power(x, n - 1), n * dx)
    if not isinstance(dn, SymbolicZero):
        tangent += _chain(value * jnp.log(jnp.where(x == 0, 1, x)), dn)
    return value, tangent


_power.defjvp(_power_jvp, symbolic_zeros=True)
_RULES = {"sqrt": _root, "pow": _power}


def _is_power(equation: Any) -> bool:
    real = (jnp.issubdtype(var.aval.dtype, jnp.floating) for var in equation.invars)
    return equation.primitive.name in _RULES and all(real)


def _apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
    if not _is_power(equation):
        return bind(equation, operands)
    return [_RULES[equation.primitive.name](*map(jnp.asarray, operands))]


def with_safe_powers(closed: Any, y: Array) -> Array:
    """The traced function at `y`, with this module's rules for its square roots and powers."""
    holds_one = lambda jaxpr: any(map(_is_power, all_equations(jaxpr)))
    if not holds_one(closed):
        return evaluate(closed, y)[0]
    # Other calls stay whole, since later passes know some by their names.
    calls = [each for each in all_equations(closed) if each.primitive.name == "jit"]
    opened = {operation_name(each) for each in calls if holds_one(each.params["jaxpr"])}
    return interpret(closed, [y], _apply, whole={*map(operation_name, calls)} - opened)[0]
