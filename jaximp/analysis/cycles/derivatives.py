"""How a cycle moves with its parameters, by the implicit function theorem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core import status
from ...core.compile.closures import Selection, frozen, replace
from ...core.compile.host import on_host, to_jax, xp
from ...core.failure import nan_unless
from ...core.jacobian import LegMethod, follow, follow_with_sensitivities
from ...core.legs import ScaledJacobian, is_scalar_map, plain_leg
from ...core.linalg import product, shifted_complement, solve, solve_fixed_point
from ...core.options import Options, Settings, epsilon
from ...core.pointwise import velocities
from ...core.shared_flight import linearised_leg, shared_parameters
from ...core.system import System, clocks
from ..problem import Problem
from .cycle import Cycle, examine_cycle, is_equilibrium, neutral, seed_of
from .floquet import multipliers_of


class SmoothOrbit(NamedTuple):
    """The differentiable part of an orbit."""

    y: Array
    y_before: Array
    times: Array
    slope: ScaledJacobian


def _in_range(jacobian: Array, vector: Array, most_shift: Array) -> Array:
    """The vector without its part along the eigenvectors of the multiplier 1. That part has no
    solution, and left in, its rounding error would swamp the rest."""
    shifted = shifted_complement(jacobian, most_shift)
    shift = xp.minimum(epsilon() ** 0.45, most_shift)
    for _ in range(2):
        vector = vector - shift**2 * solve(shifted, solve(shifted, vector))
    return vector


def solve_refined(jacobian: Array, multipliers: Array, residual: Array) -> Array:
    """`solve_fixed_point` to full accuracy, as a derivative needs it, by iterative refinement.

    Each round gains three digits or more, since the shift is kept far below the distance from 1 of
    each of the cycle's `multipliers`, except those of conserved quantities.
    """
    is_apart = xp.isfinite(multipliers) & ~neutral(multipliers)
    most_shift = 1e-3 * xp.min(xp.where(is_apart, abs(multipliers - 1), 1), initial=1)
    residual = xp.where(
        neutral(multipliers).any(), _in_range(jacobian, residual, most_shift), residual
    )
    step = solve_fixed_point(jacobian, residual, most_shift)
    for _ in range(2):
        step += solve_fixed_point(jacobian, residual - step + product(jacobian, step), most_shift)
    return step


def cycle_tangent(system: System, settings: Settings) -> Callable[..., SmoothOrbit]:
    """The tangent of the solution of `y = P(y, values)`, as a rule for `with_tangent`.

    The rule's context is a pair: whether there is a cycle, and `atol`.
    """
    return functools.partial(_tangent, system, dataclasses.replace(settings, atol=None))


def _tangent(
    system: System,
    settings: Settings,
    cycle: SmoothOrbit,
    context: tuple[Array, Array],
    values: tuple[Array, ...],
    where: list[int],
    tangents: list[Array],
) -> SmoothOrbit:
    ok, atol = context
    settings = dataclasses.replace(settings, atol=atol)
    y = cycle.y[-1]
    varied = [values[i] for i in where]

    def orbit(method: LegMethod, settings: Settings, y: Array, varied: list[Array]) -> SmoothOrbit:
        legs = follow(system, y, replace(values, where, varied), len(cycle.y), settings, ok, method)
        return SmoothOrbit(legs.y, legs.y_before, legs.times, legs.slope)

    # Off the plane, the multipliers' tangent needs second derivatives of the flight. It is computed
    # separately, so that `jit` drops it when only the states or the period are differentiated.
    together = y.size <= 2 and not clocks(system) and settings.adjoint is None
    method = linearised_leg if together else plain_leg
    _, push = jax.linearize(functools.partial(orbit, method, settings), y, varied)
    jacobian = cycle.slope.matrix * jnp.exp(cycle.slope.log_gain)
    multipliers = multipliers_of(system, *frozen((y, values, cycle.slope)))
    dy = solve_refined(jacobian, multipliers, push(jnp.zeros_like(y), tangents).y[-1])
    tangent = push(dy, tangents)
    if together:
        return tangent
    forward = functools.partial(orbit, linearised_leg, dataclasses.replace(settings, adjoint=None))
    return tangent._replace(slope=jax.jvp(forward, (y, varied), (dy, tangents))[1].slope)


def period_gradient(
    system: System, cycle: Cycle, args: PyTree = None, **options: Unpack[Options]
) -> PyTree:
    """What `jax.grad` gives for the period of a cycle already found, without another search.

    Args:
        system: the flow and its impulses.
        cycle: one of its cycles.
        args: the parameters at which the cycle was found.
        options: the solver's keywords; see `Options`.

    Returns:
        A tree like `args`, with the derivative in each real number. It is NaN where there is none.

    Raises:
        TypeError, ValueError: if an argument is malformed.

    >>> model = ji.load("xiao-dai-holling1")
    >>> cycle = ji.find_cycle(model.system, model.start, model.parameters)
    >>> bool(ji.period_gradient(model.system, cycle, model.parameters)["p"] > 0)
    True
    """
    gradient = _period_gradient(examine_cycle(system, cycle, args, options), len(cycle.y))
    return to_jax(nan_unless(~is_equilibrium(cycle), gradient, ()))


@on_host
def _period_gradient(on_cycle: Problem, order: int) -> PyTree:
    varied = Selection.of_all(on_cycle.args)
    gradient = _period_slopes(on_cycle, order, varied)[1]
    return eqx.filter(varied.put(on_cycle.args, gradient), eqx.is_inexact_array)


def _period_slopes(on_cycle: Problem, order: int, varied: Selection) -> tuple[Array, Array]:
    """The period's gradients with respect to an error in the state after the last jump, and to the
    `varied` parameters."""
    system, y, args, settings = on_cycle
    n = y.size
    orbit, jacobian = follow_with_sensitivities(system, y, args, order, settings, varied)
    multipliers = multipliers_of(system, *frozen((y, args, orbit.slope)))
    weights = solve_refined(jacobian[:n, :n].T, multipliers, jacobian[n, :n])
    gradient = jacobian[n, n:] + product(jacobian[:n, n:].T, weights)
    return nan_unless(orbit.code == status.OK, (weights, gradient), (y, args))


def rough_period_error(posed: Problem, cycle: Cycle) -> float:
    """An estimate like `period_error`, from only the pieces already compiled to find the cycle. It
    counts errors in the state too, and is NaN if those pieces give no derivative."""
    system, y, args, settings = on_cycle = posed.starting_at(seed_of(cycle))
    if is_scalar_map(system, y):
        ends: Any = np.concatenate([cycle.y, cycle.y_before])
        effects = ends / velocities(system, ends, args)
    else:
        varied = shared_parameters(args, settings)
        slopes = _period_slopes(on_cycle, len(cycle.y), varied)
        effects = np.concatenate(slopes) * np.append(y, varied.take(args))
    total = np.nan if np.isnan(effects).all() else np.nansum(np.abs(effects))
    return float(settings.rtol * total / float(cycle.period))


def period_error(
    system: System, cycle: Cycle, args: PyTree = None, **options: Unpack[Options]
) -> float:
    """An estimate of the relative error in a cycle's period. It does not work under `jit`.

    Integration acts like a relative error of `rtol` in each parameter, and the period's gradient
    gives the effect of those errors. It is large near a saddle connection, a fold or a tangency.
    If `args` has no real number, errors in the state are counted instead.

    Args:
        system: the flow and its impulses.
        cycle: one of its cycles.
        args: the parameters at which the cycle was found.
        options: the solver's keywords with which it was found; see `Options`.

    Returns:
        The error as a fraction of the period; NaN if the period has no gradient.

    Raises:
        TypeError, ValueError: if an argument is malformed.
    """
    on_cycle = examine_cycle(system, cycle, args, options)
    if not Selection.of_all(on_cycle.args).size:
        return rough_period_error(on_cycle, cycle)
    gradient = _period_gradient(on_cycle, len(cycle.y))
    numbers = eqx.filter(on_cycle.args, eqx.is_inexact_array)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(numbers))
    total = sum(np.abs(np.asarray(slope) * np.asarray(value)).sum() for slope, value in pairs)
    return float(on_cycle.settings.rtol * total / float(cycle.period))
