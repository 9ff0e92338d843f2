"""How a threshold moves with the other parameters, by the implicit function theorem."""

import contextlib
import dataclasses
from typing import Unpack

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...core import status
from ...core.arguments import (
    Parameters,
    named_numbers,
    prepare,
    real_names,
)
from ...core.compile.closures import Selection, frozen, is_traced, replace
from ...core.compile.host import on_host, to_host, to_jax, xp
from ...core.compile.pure import purify, with_tangent
from ...core.failure import nan_unless, stop_gradient_unless, without_derivative
from ...core.options import Options, Settings
from ...core.status import code_of
from ...core.system import System
from .search import Threshold
from .splitting import (
    splitting,
)


def threshold_gradient(
    system: System, found: Threshold, args: Parameters, vary: str, **options: Unpack[Options]
) -> dict[str, Float[Array, ""]]:
    """What `jax.grad` gives for a threshold already found, without another search.

    Args:
        system: the flow and its impulses.
        found: a result of `find_threshold` or `nullcline_landing`.
        args, vary, options: those with which it was found.

    Returns:
        The derivative of `found.value` in each other real number of `args`.

    Raises:
        TypeError, ValueError: as `find_threshold` does.
    """
    system, _, numbers, settings = prepare(system, found.y, named_numbers(args, vary), options)
    names = [name for name in args if name != vary and name in real_names(numbers)]
    if found._gradient is not None:
        return {name: found._gradient[name] for name in names}
    varied = Selection.of_keys(numbers, [vary, *names])
    found = to_host(found)
    slopes = _slopes(system, numbers | {vary: found.value}, found, varied, settings)
    slopes = nan_unless(code_of(found.status) == status.OK, slopes, ())
    return dict(zip(names, to_jax(list(slopes))))


@on_host
def _slopes(
    system: System, args: PyTree, found: Threshold, varied: Selection, settings: Settings
) -> Array:
    """The derivative of the first of the `varied` parameters in the others, along the threshold."""
    ok = code_of(found.status) == status.OK
    gap, gradient = splitting(
        system, args, found._loop, found._size, found._goal, settings, ok, varied
    )
    assert gradient is not None
    slopes = -gradient[1:] / xp.where(ok, gradient[0], 1)
    return xp.where(ok, xp.where(gap.valid, slopes, np.nan), 0)


def differentiable(
    found: Threshold, system: System, args: Parameters, vary: str, settings: Settings
) -> Threshold:
    """The threshold, with the derivative of its value by the implicit function theorem."""
    ok = code_of(found.status) == status.OK
    given = stop_gradient_unless(ok, args) | {vary: found.value}
    if is_traced(purify(system, found.y, frozen(given)).values):
        # The system's functions may close over what is being differentiated.
        system, given, _ = purify(system, found.y, given)
    values, structure = jax.tree.flatten(given)
    # A parameter that the system never reads has no threshold, and so no derivative.
    own = next((i for i, value in enumerate(values) if value is found.value), len(values))
    arrays = [i for i, value in enumerate(values) if eqx.is_array(value)]
    fixed = [None if i in arrays else value for i, value in enumerate(values)]
    static = dataclasses.replace(settings, atol=None)

    def tangent(
        value: Array, context: PyTree, inputs: tuple, where: list[int], tangents: list
    ) -> Array:
        found, atol = context
        leaves = replace(replace(fixed, arrays, inputs), [own], [value])
        args = jax.tree.unflatten(structure, leaves)
        varied = Selection.of(args, [own, *(arrays[i] for i in where)])
        problem = system, args, found, varied, dataclasses.replace(static, atol=atol)
        # A first derivative outside `jit` has concrete values, so it can use the shared flight.
        with contextlib.nullcontext() if is_traced(problem) else jax.core.eval_context():
            slopes = _slopes(*problem)
        return jnp.sum(slopes * jnp.concatenate([t.ravel().astype(slopes.dtype) for t in tangents]))

    value = found.value
    if own < len(values):
        value = with_tangent(value, [values[i] for i in arrays], (found, settings.atol), tangent)
    points = without_derivative((found.saddles, found.y_before, found.y), args)
    where = lambda r: (r.value, r.saddles, r.y_before, r.y)
    return eqx.tree_at(where, found, (nan_unless(ok, value, args), *points))
