"""How a cycle moves with its parameters, by the implicit function theorem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core import status
from ...core.arguments import prepare
from ...core.compile.jit import compiled
from ...core.failure import nan_unless
from ...core.jacobian import LegMethod, Slope, follow, linearised_leg, plain_leg
from ...core.options import Options, Settings, make_settings
from ...core.system import System, clocks
from .cycle import Cycle
from .shooting import newton_step


class SmoothOrbit(NamedTuple):
    """The differentiable part of an orbit."""

    y: Array
    y_before: Array
    times: Array
    slope: Slope


def cycle_tangent(
    system: System,
    settings: Settings,
    cycle: SmoothOrbit,
    ok: Array,
    rebuild: Callable[[list[Array]], PyTree],
    varied: list[Array],
    tangents: list[Array],
) -> SmoothOrbit:
    """The tangent of the solution of `y = P(y, values)`, as a rule for `with_tangent`."""
    y = cycle.y[-1]

    def orbit(method: LegMethod, settings: Settings, y: Array, varied: list[Array]) -> SmoothOrbit:
        legs = follow(system, y, rebuild(varied), len(cycle.y), settings, ok, method)
        return SmoothOrbit(legs.y, legs.y_before, legs.times, legs.slope)

    # Off the plane the multipliers need a flight of higher order. Kept apart from the rest,
    # it is dropped by `jit` when only the states or the period are differentiated.
    together = y.size <= 2 and not clocks(system) and settings.adjoint is None
    method = linearised_leg if together else plain_leg
    _, push = jax.linearize(functools.partial(orbit, method, settings), y, varied)
    jacobian = cycle.slope.matrix * jnp.exp(cycle.slope.log_gain)
    dy = newton_step(jacobian, push(jnp.zeros_like(y), tangents).y[-1], rounds=3)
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
        args: the parameters at which that was found.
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
    system, y, args, settings = prepare(system, cycle.y[0], args, options)
    return _period_gradient(system, y, args, len(cycle.y), settings)


@compiled
def _period_gradient(
    system: System, y: Array, args: PyTree, order: int, settings: Settings
) -> PyTree:
    numbers, rest = eqx.partition(args, eqx.is_inexact_array)

    def ends(y: Array, numbers: PyTree) -> tuple[Array, Array]:
        orbit = follow(system, y, eqx.combine(numbers, rest), order, settings, method=plain_leg)
        return nan_unless(orbit.code == status.OK, (orbit.y[-1], orbit.times[-1]), (y, numbers))

    (map_y, map_args), (period_y, period_args) = jax.jacfwd(ends, (0, 1))(y, numbers)
    weights = newton_step(map_y.T, period_y, rounds=3)
    total = lambda direct, moved: direct + jnp.tensordot(weights, moved, 1)
    return jax.tree.map(total, period_args, map_args)


def period_error(
    system: System, cycle: Cycle, args: PyTree = None, **options: Unpack[Options]
) -> float:
    """An estimate of the relative error in a cycle's period. It does not work under `jit`.

    Integration acts like an error of `rtol` in each parameter, and the period's gradient says how
    much of that shows. It is large near a saddle connection, a fold or a tangency.

    Args:
        system: the flow and its impulses.
        cycle: one of its cycles.
        args: the parameters at which that was found.
        options: the solver's keywords with which it was found; see `Options`.

    Returns:
        The error as a fraction of the period; NaN if the period has no gradient.

    Raises:
        TypeError, ValueError: if an argument is malformed.
    """
    gradient = period_gradient(system, cycle, args, **options)
    numbers = eqx.filter(prepare(system, cycle.y[0], args, options)[2], eqx.is_inexact_array)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(numbers))
    swing = sum(np.abs(np.asarray(slope) * np.asarray(value)).sum() for slope, value in pairs)
    return float(make_settings(options).rtol * swing / float(cycle.period))
