"""The diffusion coefficient of a system: what multiplies each independent Brownian motion."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...errors import BadInput
from ..compile.interpret import interpret
from ..system import System, as_state, real_valued

# The result of an operation in `_KEEP_ZERO` is zero if its first operand is. That of one in
# `_NEED_ALL` is zero if all its operands are.
_KEEP_ZERO = frozenset(
    """abs broadcast_in_dim convert_element_type copy div gather neg reshape sin slice sqrt square
    squeeze tanh transpose""".split()  # noqa: SIM905
)
_NEED_ALL = ("add", "sub", "concatenate", "stack")


def diffusion_of(system: System, t: Array, y: Array, args: PyTree) -> Array:
    """A vector if each state has a Brownian motion of its own, or else a matrix."""
    assert system.noise is not None
    value = jnp.asarray(real_valued(system.noise(t, y, args), "The noise"), y.dtype)
    if value.ndim < 2:
        return as_state(value, y, "noise")
    if value.ndim > 2 or len(value) != y.size:
        raise BadInput(f"noise returned shape {value.shape}, but needs a row for each state.")
    return value


def by_rows(diffusion: Array, factors: Array) -> Array:
    return diffusion * (factors if diffusion.ndim == 1 else factors[:, None])


def noise_increment(diffusion: Array, increments: Array) -> Array:
    """What the Brownian motions' increments add to the state."""
    return (
        diffusion * increments if diffusion.ndim == 1 else jnp.sum(diffusion * increments, axis=1)
    )


def diffusion_along(diffusion: Array, direction: Array) -> Array:
    """How much each Brownian motion moves a function with this gradient."""
    return (
        diffusion * direction
        if diffusion.ndim == 1
        else jnp.sum(diffusion * direction[:, None], axis=0)
    )


def variances(diffusion: Array) -> Array:
    return diffusion**2 if diffusion.ndim == 1 else jnp.sum(diffusion**2, axis=1)


def _zero_rule(equation: Any, zeros: list[bool]) -> Sequence[bool]:
    name = equation.primitive.name
    found = {
        "mul": any(zeros),
        "select_n": all(zeros[1:]),
        "integer_pow": zeros[:1] == [True] and equation.params.get("y", 0) > 0,
    }.get(name, (name in _KEEP_ZERO and zeros[0]) or (name in _NEED_ALL and all(zeros)))
    return [found] * len(equation.outvars)


def is_silent(system: System, y: Array, args: PyTree) -> bool:
    """Whether the noise is certain to be zero at these parameters, at every time and state."""
    if system.noise is None:
        return True
    arrays, rest = eqx.partition(args, eqx.is_inexact_array)
    traced = jax.make_jaxpr(lambda t, y, own: diffusion_of(system, t, y, eqx.combine(own, rest)))
    is_zero = lambda value: not np.any(value)
    zeros = [False, False, *map(is_zero, jax.tree.leaves(arrays))]
    return interpret(traced(y[0], y, arrays), zeros, _zero_rule, is_zero)[0]
