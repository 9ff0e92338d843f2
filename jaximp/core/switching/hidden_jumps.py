"""Warnings about discontinuities in a user's JAX functions that a flight cannot locate."""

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
from ..options import epsilon
from ..system import System, thresholds
from .motion import field_and_guards, survey_switches
from .surfaces import INTERPOLATION

# What depends on the time, the state, or a value that is being traced.
_UNKNOWN = object()


def _table_jumps(equation: Any, operands: list[Any]) -> bool | None:
    """Whether a call to `jnp.interp` jumps, or None if its table is not known."""
    _, knots, values, *beyond = operands
    if knots is _UNKNOWN:
        return None
    if (np.diff(knots) == 0).any():
        return True
    if not beyond:
        return False
    if any(each is _UNKNOWN for each in (values, *beyond)):
        return None
    # The trace does not say which of `left`, `right` and `period` were given.
    place = equation.invars[0].aval
    at = lambda x: np.asarray(bind(equation, [np.full(place.shape, x, place.dtype), *operands[1:]]))
    ends = np.asarray(knots, place.dtype)[[0, -1]]
    outside = ends + 4 * epsilon() * abs(ends).max() * np.array([-1, 1])
    changes = [abs(at(end) - at(x)).max() for end, x in zip(ends, outside)]
    return bool(max(changes) > epsilon() ** 0.25 * np.abs(np.asarray(values)).max())


def _tables(system: System, y: Array, args: PyTree) -> list[bool | None]:
    """`_table_jumps` for each call to `jnp.interp`."""
    found = []

    def rule(equation: Any, operands: list[Any]) -> Sequence[Any]:
        if operation_name(equation) == INTERPOLATION:
            found.append(_table_jumps(equation, operands))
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
    jumps = _tables(system, y, args) if survey.interpolates else []
    if any(jumps):
        doubt(
            "jnp.interp has a repeated knot, or a `left` or `right` unlike the end of its table. "
            "It jumps there, so derivatives are wrong and a short pulse may be missed. Write each "
            "jump with ji.switch."
        )
    elif None in jumps:
        doubt(
            "the table of jnp.interp is traced, and could not be checked. If it jumps, as at a "
            "repeated knot, derivatives are wrong and ji.switch is needed."
        )
