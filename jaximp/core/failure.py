"""Failure as data: NaN in the failed row and its derivatives, and nowhere else."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, PyTree

from .compile.closures import is_traced
from .compile.host import to_jax, transforming
from .status import SolveError, Status, status_name

Result = TypeVar("Result")


def _is_variable(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer) and eqx.is_inexact_array(leaf)


def stop_gradient_unless(ok: Array, tree: PyTree) -> PyTree:
    """`tree`, with no derivative flowing through it unless `ok`.

    A failed row would otherwise send 0 * NaN into the gradient of parameters that rows share.
    """
    cut = lambda leaf: jnp.where(ok, leaf, jax.lax.stop_gradient(leaf))
    return jax.tree.map(lambda leaf: cut(leaf) if _is_variable(leaf) else leaf, tree)


def nan_unless(ok: Array, result: Result, inputs: PyTree) -> Result:
    """`result` if `ok`. Otherwise its numbers are NaN, and so are their derivatives in `inputs`."""
    if not transforming():
        blank = lambda x: np.full_like(x, np.nan) if eqx.is_inexact_array(x) else x
        return result if ok else jax.tree.map(blank, result)
    numbers, rest = eqx.partition(result, eqx.is_inexact_array)
    return eqx.combine(_nan_unless(ok, numbers, _variables(inputs)), rest)


def _variables(tree: PyTree) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if _is_variable(x) and not jnp.iscomplexobj(x)]


def without_derivative(result: Result, inputs: PyTree, unless: ArrayLike = False) -> Result:
    """`result` with a NaN derivative in `inputs`, where `stop_gradient` would claim a zero.

    If `unless` is true, the derivative is kept.
    """
    if not transforming():
        return result
    numbers, rest = eqx.partition(result, eqx.is_inexact_array)
    return eqx.combine(_nan_derivative(jnp.asarray(unless), numbers, _variables(inputs)), rest)


@jax.custom_jvp
def _nan_derivative(ok: Array, numbers: PyTree, inputs: list[Array]) -> PyTree:
    return numbers


def _nan_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return _nan_derivative(*primals), _nan_unless_jvp(primals, tangents, keep=True)[1]


_nan_derivative.defjvp(_nan_derivative_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _nan_unless(ok: Array, numbers: PyTree, inputs: list[Array]) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), numbers)


def _nan_unless_jvp(primals: tuple, tangents: tuple, keep: bool = False) -> tuple[PyTree, PyTree]:
    ok, numbers, inputs = primals
    _, d_numbers, d_inputs = tangents
    moved = [jnp.sum(t).astype(float) for t in d_inputs if not isinstance(t, SymbolicZero)]
    # Depending on the inputs carries the NaN on to second derivatives.
    weight = sum(jnp.sum(jnp.where(jnp.isfinite(x), x, 0)).astype(float) for x in inputs)
    carrier = sum(moved, jnp.zeros(())) * weight

    def tangent(x: Array, dx: Array | SymbolicZero) -> Array:
        dx = jnp.zeros_like(x) if isinstance(dx, SymbolicZero) else dx
        if keep and not moved:
            return dx
        flag = _nan_tangent(ok, jnp.broadcast_to(carrier, x.shape))
        # With `keep`, the derivatives in all but the inputs still hold.
        return (dx if keep else jnp.where(ok, dx, 0)) + flag.astype(x.dtype)

    return _nan_unless(ok, numbers, inputs), jax.tree.map(tangent, numbers, d_numbers)


_nan_unless.defjvp(_nan_unless_jvp, symbolic_zeros=True)


def _nan_tangent(ok: Array, tangent: Array) -> Array:
    """Zero if `ok`, and otherwise NaN. In reverse mode a zero cotangent stays zero even so.

    Multiplying by NaN would turn a zero cotangent into NaN too. `custom_linear_solve` is JAX's
    public way to give a linear function a custom transpose.
    """
    forward = lambda _, x: jnp.where(ok, jnp.zeros_like(x), jnp.nan)
    backward = lambda _, x: jnp.where(ok | (x == 0), jnp.zeros_like(x), jnp.nan)
    return jax.lax.custom_linear_solve(lambda x: x, tangent, forward, backward)


def nan_unless_zero(tangent: Array) -> Array:
    """A linear function that is NaN wherever it is not zero: a direction with no derivative."""
    flag = lambda _, x: jnp.where(x == 0, jnp.zeros_like(x), jnp.nan)
    return jax.lax.custom_linear_solve(lambda x: x, tangent, flag, flag)


def raise_if_failed(result: Result, throw: bool, hint: str = "") -> Result:
    """The result for the user. If `throw`, a failed one raises; `hint` is a further remedy."""
    if not throw:
        return to_jax(result)
    status = result.status  # pyright: ignore[reportAttributeAccessIssue]
    if is_traced(status):
        return status.error_if(result, status != Status.ok)
    if (name := str(status_name(status))) != "ok":
        message = f"{Status[status]} {hint}".strip()
        raise SolveError(f"{message} (Status {name}; throw=False returns it.)", name)
    return to_jax(result)
