"""Collapse thresholds: where a loop of saddles closes through the jump."""

import contextlib
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...core.arguments import Parameters, Range, check_range, named_numbers, prepare, real_names
from ...core.compile.closures import frozen, is_traced
from ...core.compile.jit import compiled, transforming
from ...core.compile.pure import purify, with_tangent
from ...core.failure import nan_unless, raise_if_failed, stop_gradient_unless, without_derivative
from ...core.options import Options
from ...core.scales import typical_size
from ...core.status import SolveError, Status, status_name
from ...core.system import System
from .manifolds import require_planar
from .search import Task, Threshold, locate
from .splitting import (
    CONNECTION,
    TANGENCY,
    splitting,
)

NO_CONNECTION = (
    "No saddle connection: no unstable manifold was found to land, by one jump, on a stable "
    "manifold that leads back to it. Try another parameter or range; continuation of the cycle "
    "shows whether it ends in some other way."
)
NO_LANDING = (
    "No unstable manifold was found to land on that nullcline. Try another parameter or range."
)


def find_threshold(
    system: System,
    y: Float[ArrayLike, "2"],
    args: Parameters,
    vary: str,
    *,
    bounds: Range | None = None,
    guess: Threshold | None = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Threshold:
    """Where a homoclinic or heteroclinic cycle passes through the jump, and the cycle collapses.

    Works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    Args:
        system: a flow in two states, with thresholds only.
        y: a typical state.
        args: the parameters.
        vary: the name of the parameter to solve for.
        bounds: its range. Of several thresholds, the search prefers the nearest to its value.
        guess: a threshold found at other parameters. It spares the search for saddles and branches.
        throw: whether finding none raises. If not, it gives NaN and a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        The threshold, its kind, and the side on which the cycle exists.

    Raises:
        SolveError: if no connection is found, and `throw` is set.
        TypeError, ValueError: if an argument is malformed, or the system is not planar.

    >>> model = ji.load("xiao-dai-holling1")
    >>> found = ji.find_threshold(model.system, model.start, model.parameters, "p")
    >>> found.kind, round(float(found.value), 7), int(found.side)
    ('heteroclinic', 0.7587164, -1)
    """
    return _find(system, y, args, vary, bounds, guess, CONNECTION, throw, options)


def nullcline_landing(
    system: System,
    y: Float[ArrayLike, "2"],
    args: Parameters,
    vary: str,
    *,
    state: int | None = None,
    bounds: Range | None = None,
    guess: Threshold | None = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Threshold:
    """The value of `args[vary]` at which an unstable manifold jumps onto a nullcline.

    Args:
        system, y, args, vary, bounds, guess, throw, options: as in `find_threshold`.
        state: the index of the state whose nullcline is meant; by default, that of the guard.

    Returns:
        The value, as a `Threshold` of kind `"nullcline"`.

    Raises:
        SolveError: if no such landing is found, and `throw` is set.
        TypeError, ValueError: as `find_threshold` does.
    """
    if state not in (None, 0, 1):
        raise ValueError("state must be 0, 1 or None.")
    return _find(
        system, y, args, vary, bounds, guess, TANGENCY if state is None else state, throw, options
    )


def _pose(
    system: Any, y: Any, args: Any, vary: str, bounds: Any, goal: Any, options: Options
) -> tuple[Task, Array]:
    system, y, args, settings = prepare(system, y, named_numbers(args, vary), options)
    require_planar(system, y, args, "A collapse threshold")
    limits = np.array((-np.inf, np.inf) if bounds is None else check_range(vary, bounds), y.dtype)
    chosen = {name: np.asarray(name == vary) for name in real_names(args)}
    return Task(
        system, args, chosen, jnp.asarray(limits), typical_size(system, y, args), goal, settings
    ), y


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
    task = _pose(system, found.y_before, args, vary, None, found._goal, options)[0]
    slopes = _gradient(found, task._replace(size=found._size), vary)
    return {name: slopes[name] for name in args if name != vary and name in slopes}


@compiled
def _gradient(found: Threshold, task: Task, vary: str) -> dict[str, Array]:
    at = lambda numbers: task._replace(args=task.args | numbers)
    value = lambda numbers: _differentiable(found, at(numbers), vary).value
    return jax.jacfwd(value)({name: task.args[name] for name in real_names(task.args)})


def _find(
    system: Any,
    y: Any,
    args: Any,
    vary: str,
    bounds: Any,
    guess: Any,
    goal: Any,
    throw: bool,
    options: Options,
) -> Threshold:
    task, y = _pose(system, y, args, vary, bounds, goal, options)
    seed = None if guess is None else (guess.value, guess._loop)
    fixed = frozen((task, y, task.args[vary], seed))
    # Under a plain `grad` the search has values to work on, and reuses its compiled form.
    plain = transforming() and not is_traced((fixed, purify(task.system, y, fixed[0].args).values))
    with jax.core.eval_context() if plain else contextlib.nullcontext():
        result = locate(*fixed)
    result = frozen(result)
    if transforming():
        result = _differentiable(result, task, vary)
    if throw and not is_traced(result.status) and status_name(result.status) != "ok":
        raise SolveError(NO_CONNECTION if goal == CONNECTION else NO_LANDING)
    return raise_if_failed(result, throw)


@compiled
def _differentiable(result: Threshold, task: Task, vary: str) -> Threshold:
    ok = result.status == Status.ok
    system, args = task.system, stop_gradient_unless(ok, task.args)
    pure = purify(system, result.y, args | {vary: result.value})
    own = [value is result.value for value in pure.values]

    def tangent(value: Array, context: Any, rebuild: Any, varied: Any, tangents: Any) -> Array:
        loop, size, ok = context

        def gap(value: Array, varied: Any) -> Array:
            values = tuple(value if mine else other for mine, other in zip(own, rebuild(varied)))
            return splitting(pure.system, values, loop, size, task.goal, task.settings, ok).width

        push = jax.linearize(gap, value, varied)[1]
        slope = push(jnp.ones_like(value), jax.tree.map(jnp.zeros_like, varied))
        return -push(jnp.zeros_like(value), tangents) / jnp.where(ok, slope, 1)

    value = with_tangent(result.value, pure.values, (result._loop, task.size, ok), tangent)
    points = without_derivative((result.saddles, result.y_before, result.y), task.args)
    where = lambda r: (r.value, r.saddles, r.y_before, r.y)
    return eqx.tree_at(where, result, (nan_unless(ok, value, task.args), *points))
