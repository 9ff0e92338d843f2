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
from ...core.failure import nan_unless, nan_unless_zero
from ...core.jacobian import LegMethod, Orbit, follow, follow_with_sensitivities, unknowns_of
from ...core.legs import ScaledJacobian, is_scalar_map, plain_leg
from ...core.linalg import product
from ...core.options import Options, Settings
from ...core.pointwise import velocities
from ...core.shared_flight import linearised_leg, shared_parameters
from ...core.system import System, clocks
from ..families import may_move_total, solve_refined
from ..problem import Problem
from .cycle import Cycle, examine_cycle, is_equilibrium, seed_of
from .floquet import multipliers_of


class SmoothOrbit(NamedTuple):
    """The differentiable part of an orbit."""

    y: Array
    y_before: Array
    times: Array
    slope: ScaledJacobian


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
    if not together:
        plain = dataclasses.replace(settings, adjoint=None)
        forward = functools.partial(orbit, linearised_leg, plain)
        tangent = tangent._replace(slope=jax.jvp(forward, (y, varied), (dy, tangents))[1].slope)
    moved = Selection.of(values, where)
    is_unknown = _moves_total(system, cycle, values, moved)
    change = moved.take(replace(values, where, tangents))
    flag = nan_unless_zero(jnp.sum(jnp.where(is_unknown, change, 0)))
    return jax.tree.map(lambda x: x + flag.astype(x.dtype), tangent)


def _moves_total(
    system: System, orbit: Orbit | SmoothOrbit, args: PyTree, varied: Selection
) -> Array:
    y, before, times, slope, args = frozen(
        (orbit.y, orbit.y_before, orbit.times, orbit.slope, args)
    )
    free = np.flatnonzero(unknowns_of(system, y.shape[1]))
    jacobian = (slope.matrix * xp.exp(slope.log_gain))[np.ix_(free, free)]
    states, multipliers = xp.concatenate([before, y]), multipliers_of(system, y[-1], args, slope)
    return may_move_total(system, states, times[-1], args, varied, free, jacobian, multipliers)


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
        A tree like `args`, with the derivative in each real number. It is NaN where there is none,
        and for a parameter on which a conserved total may depend.

    Raises:
        TypeError, ValueError: if an argument is malformed.

    >>> model = ji.load("xiao-dai-holling1")
    >>> cycle = ji.find_cycle(model.system, model.start, model.parameters)
    >>> bool(ji.period_gradient(model.system, cycle, model.parameters)["p"] > 0)
    True
    """
    gradient = _period_gradient(examine_cycle(system, cycle, args, options), len(cycle.y), True)
    return to_jax(nan_unless(~is_equilibrium(cycle), gradient, ()))


@on_host
def _period_gradient(on_cycle: Problem, order: int, from_start: bool = False) -> PyTree:
    """With `from_start`, a cycle in a family must stay the one that the start chooses."""
    varied = Selection.of_all(on_cycle.args)
    orbit, _, gradient = _period_slopes(on_cycle, order, varied)
    if from_start:
        is_unknown = _moves_total(on_cycle.system, orbit, on_cycle.args, varied)
        gradient = xp.where(is_unknown, np.nan, gradient)
    return eqx.filter(varied.put(on_cycle.args, gradient), eqx.is_inexact_array)


def _period_slopes(on_cycle: Problem, order: int, varied: Selection) -> tuple[Orbit, Array, Array]:
    """The orbit, and the period's gradients with respect to an error in the state after the last
    jump, and to the `varied` parameters."""
    system, y, args, settings = on_cycle
    n = y.size
    orbit, jacobian = follow_with_sensitivities(system, y, args, order, settings, varied)
    multipliers = multipliers_of(system, *frozen((y, args, orbit.slope)))
    weights = solve_refined(jacobian[:n, :n].T, multipliers, jacobian[n, :n])
    gradient = jacobian[n, n:] + product(jacobian[:n, n:].T, weights)
    return orbit, *nan_unless(orbit.code == status.OK, (weights, gradient), (y, args))


def rough_period_error(posed: Problem, cycle: Cycle) -> float:
    """An estimate like `period_error`, from only the pieces already compiled to find the cycle. It
    counts errors in the state too, and is NaN if those pieces give no derivative."""
    system, y, args, settings = on_cycle = posed.starting_at(seed_of(cycle))
    if is_scalar_map(system, y):
        ends: Any = np.concatenate([cycle.y, cycle.y_before])
        effects = ends / velocities(system, ends, args)
    else:
        varied = shared_parameters(args, settings)
        slopes = _period_slopes(on_cycle, len(cycle.y), varied)[1:]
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
