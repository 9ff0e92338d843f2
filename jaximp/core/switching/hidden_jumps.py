"""Jumps that a user's JAX functions may hide where no flight can locate them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import Array, PyTree

from ...errors import doubt
from ..compile.cache import Identified
from ..compile.closures import frozen, is_traced
from ..compile.interpret import bind, interpret, operation_name
from ..system import System, thresholds
from .motion import field_and_guards, survey_switches
from .surfaces import INTERPOLATION

# What depends on the time, the state, or a value that is being traced.
_UNKNOWN = object()


def _knots(system: System, y: Array, args: PyTree) -> list[Any]:
    """Those of each call to `jnp.interp`."""
    found = []

    def rule(equation: Any, operands: list[Any]) -> Sequence[Any]:
        if operation_name(equation) == INTERPOLATION:
            found.append(operands[1])
        if equation.effects or any(each is _UNKNOWN for each in operands):
            return [_UNKNOWN] * len(equation.outvars)
        return bind(equation, operands)

    like = jax.ShapeDtypeStruct((), y.dtype), jax.ShapeDtypeStruct(y.shape, y.dtype)
    closed = jax.make_jaxpr(lambda t, y: field_and_guards(system, t, y, args))(*like)
    known = closed.replace(consts=frozen(closed.consts))
    value = lambda x: _UNKNOWN if is_traced(x) else x
    with jax.core.eval_context():
        interpret(known, [_UNKNOWN] * 2, rule, value, [INTERPOLATION])
    return found


def doubt_hidden_jumps(system: System, y: Array, args: PyTree) -> None:
    functions = [system.field, *(each.guard for each in thresholds(system))]
    if all(isinstance(each, Identified) for each in functions):
        # A model file can write a jump only as a switch.
        return
    survey = survey_switches(system, y, args)
    if survey.unlocated:
        doubt(
            f"the field or a guard compares, rounds or looks up in plain JAX ({survey.unlocated}). "
            "If it jumps there, derivatives are wrong and a short pulse may be missed. Write each "
            "jump with ji.switch."
        )
    knots = _knots(system, y, args) if survey.interpolates else []
    if any(each is not _UNKNOWN and (np.diff(each) == 0).any() for each in knots):
        doubt(
            "jnp.interp has a repeated knot. It jumps there, so derivatives are wrong and a short "
            "pulse may be missed. Write each jump with ji.switch."
        )
    elif any(each is _UNKNOWN for each in knots):
        doubt(
            "the knots of jnp.interp are traced, and could not be checked. If one is repeated, the "
            "function jumps there, derivatives are wrong, and ji.switch is needed."
        )
