"""Periodic orbits of a given order, their multipliers, and their implicit derivatives."""

import dataclasses
import functools
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from ...core import status
from ...core.compile.closures import frozen
from ...core.compile.jit import compiled
from ...core.compile.pure import Pure, purify, uses_time, with_tangent
from ...core.failure import nan_unless, raise_if_failed, stop_gradient_unless, without_derivative
from ...core.jacobian import (
    Slope,
    follow,
    is_planar,
    plain_leg,
    planar_leg,
    transverse,
    variational_leg,
)
from ...core.linalg import eigenvalues
from ...core.options import Options, Settings, check_order, prepare
from ...core.poincare import opening, require_impulses
from ...core.status import Status, as_status
from ...core.system import System, clocks
from ..phase_space import populations
from .minimal_period import has_minimal_period
from .shooting import Attempt, Plan, blank_attempt, iterate, neutral, newton_step


class Cycle(eqx.Module):
    """A periodic orbit with `order` impulses.

    Attributes:
        y: the state after each jump. The cycle starts at `y[0]`, at time 0.
        y_before: the state before that same jump.
        times: when each jump happens; `times[0]` is 0.
        impulses: the index of each jump's impulse.
        period: the time for the whole cycle.
        multipliers: the non-trivial Floquet multipliers, largest modulus first:
            n - 1 of them, or n with a timed impulse.
        stable: whether all of them lie inside the unit circle, but for the 1 of a
            conserved quantity.
        status: how the search ended.
    """

    y: Float[Array, "order n"]
    y_before: Float[Array, "order n"]
    times: Float[Array, " order"]
    impulses: Int[Array, " order"]
    period: Float[Array, ""]
    multipliers: Complex[Array, " m"]
    stable: Bool[Array, ""]
    status: Status


def cycle_from(leaves: Any) -> Cycle:
    """The inverse of `jax.tree.leaves`."""
    return Cycle(*leaves[:-1], status=as_status(leaves[-1]))


class Effort(NamedTuple):
    """`trust` and `resolve` are those of `shooting.py`; with `active` false nothing is flown."""

    trust: Any = np.True_
    resolve: Any = np.float32(1e-3)
    active: Any = np.True_


def find_cycle(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree = None,
    order: int = 1,
    *,
    throw: bool = True,
    **options: Unpack[Options],
) -> Cycle:
    """Find a cycle of exactly this order by Newton's method on `P^order(y) - y`.

    A `y` close to a cycle gives that cycle, stable or not. From further off the search first
    follows the dynamics. Derivatives come from the implicit function theorem, in any mode.

    >>> model = ji.load("xiao-dai-holling1")
    >>> cycle = ji.find_cycle(model.system, model.start, model.parameters)
    >>> round(float(cycle.period), 5), bool(cycle.stable)
    (26.62349, True)
    """
    check_order(order)
    system, y, args, settings = prepare(system, y, args, options)
    return raise_if_failed(solve_cycle(system, y, args, int(order), settings, Effort()), throw)


def periodic(system: System, y: Array, args: PyTree) -> Pure:
    """The pure form of a system that can have cycles."""
    pure = purify(system, y, args)
    _require_periodic(system, pure.uses_time)
    return pure


def check_periodic(system: System, y: Array, args: PyTree) -> None:
    _require_periodic(system, uses_time(system, y, args))


def _require_periodic(system: System, reads_time: bool) -> None:
    require_impulses(system)
    if reads_time and not clocks(system):
        raise ValueError(
            "This needs an autonomous system, but the field, a guard or a jump uses t. "
            "Make the forcing an oscillator among the states, or add a TimedImpulse of its period."
        )


@compiled
def solve_cycle(
    system: System, y: Array, args: PyTree, order: int, settings: Settings, effort: Effort
) -> Cycle:
    pure = periodic(system, y, args)
    system, values = pure.system, pure.values
    found = _search(pure._replace(values=frozen(values)), frozen(y), order, settings, effort)
    ok, orbit = found.code == status.OK, found.orbit
    values = stop_gradient_unless(ok, values)
    rule = functools.partial(_tangent, system, settings)
    smooth = _Smooth(orbit.y, orbit.y_before, orbit.times, orbit.slope)
    smooth = with_tangent(smooth, values, ok, rule)
    multipliers = multipliers_of(system, smooth.y[-1], values, smooth.slope)
    cycle = Cycle(
        jnp.roll(smooth.y, 1, axis=0),
        jnp.roll(smooth.y_before, 1, axis=0),
        jnp.pad(smooth.times[:-1], (1, 0)),
        jnp.where(ok, jnp.roll(jnp.argmax(orbit.fired, axis=1), 1), -1),
        smooth.times[-1],
        multipliers,
        ok & jnp.all((jnp.abs(multipliers) < 1) | neutral(multipliers)),
        as_status(found.code),
    )
    # A conserved quantity makes the cycle depend on its start, in a way that is not followed.
    cycle = without_derivative(cycle, y, ~jnp.any(neutral(multipliers)))
    return nan_unless(ok, cycle, (pure.values, y))


def multipliers_of(system: System, y: Array, args: PyTree, slope: Slope) -> Array:
    return eigenvalues(transverse(system, y, args, slope.matrix) * jnp.exp(slope.log_gain))


def _plans(order: int) -> Plan:
    """The attempts, in turn. Higher orders have many cycles, and lower orders among their roots."""
    rows = [(1, True, True), (0, False, False)]
    if order > 1:
        settle = max(30, 300 // order)
        rows = [(settle, True, True), (settle, True, False), (0, True, False), (0, False, False)]
        rows += [(warm, True, False) for warm in (1, 3, 7)]
    warm, avoid, trust = zip(*rows)
    return Plan(jnp.asarray(warm, jnp.int32), jnp.asarray(avoid), jnp.asarray(trust))


def _search(pure: Pure, y: Array, order: int, settings: Settings, effort: Effort) -> Attempt:
    system, args, plans = pure.system, pure.values, _plans(order)
    settings = dataclasses.replace(settings, adjoint=None)
    y = opening(system, y, args, jnp.zeros((), y.dtype))[0]
    evaluate = jax.jit(lambda y, active: follow(system, y, args, order, settings, active))
    positive, resolve = populations(system, y, args), jnp.asarray(effort.resolve, y.dtype)

    def attempt(carry: Any) -> Any:
        i, again, last = carry
        plan = Plan(plans.warm[i], plans.avoid[i], plans.trust[i] & effort.trust)
        start = last._replace(
            y=y, code=jnp.where(again, status.RUNNING, last.code), detoured=jnp.asarray(False)
        )
        found = iterate(evaluate, start, plan, positive, jnp.abs(y), resolve, settings)
        false = (found.code == status.OK) & ~has_minimal_period(pure, found)
        code = jnp.where(false, status.NO_CONVERGENCE, found.code)
        worthwhile = found.detoured | (code == status.NO_CONVERGENCE)
        again = (code != status.OK) & worthwhile & (i + 1 < len(plans.warm))
        return i + 1, again, found._replace(code=code)

    active = jnp.asarray(effort.active)
    start = blank_attempt(y, evaluate.eval_shape(y, active))
    return jax.lax.while_loop(lambda carry: carry[1], attempt, (jnp.int32(0), active, start))[2]


class _Smooth(NamedTuple):
    """The differentiable part of an orbit."""

    y: Array
    y_before: Array
    times: Array
    slope: Slope


def _tangent(
    system: System,
    settings: Settings,
    cycle: _Smooth,
    ok: Array,
    rebuild: Any,
    varied: Any,
    tangents: Any,
) -> _Smooth:
    """The implicit function theorem at `y = P(y, values)`."""
    y, order = cycle.y[-1], len(cycle.y)

    def orbit(y: Array, varied: Any, settings: Settings = settings, **method: Any) -> Any:
        legs = follow(system, y, rebuild(varied), order, settings, ok, **method)
        return legs.y, legs.y_before, legs.times, legs.slope

    # Off the plane the multipliers need a flight of higher order. Kept apart from the rest,
    # it is dropped by `jit` when only the states or the period are differentiated.
    together = y.size <= 2 and not clocks(system) and settings.adjoint is None
    _, push = jax.linearize(
        orbit if together else functools.partial(orbit, method=plain_leg), y, varied
    )
    jacobian = cycle.slope.matrix * jnp.exp(cycle.slope.log_gain)
    dy = newton_step(jacobian, push(jnp.zeros_like(y), tangents)[0][-1], rounds=3)
    *rest, slope = push(dy, tangents)
    if not together:
        forward = functools.partial(orbit, settings=dataclasses.replace(settings, adjoint=None))
        slope = jax.jvp(forward, (y, varied), (dy, tangents))[1][-1]
    return _Smooth(*rest, slope)  # pyright: ignore[reportCallIssue]


@compiled
def period_gradient(
    system: System, y: Array, args: PyTree, order: int, settings: Settings
) -> PyTree:
    """What `jax.grad` gives for the period of the cycle through `y`, without compiling a search."""

    def ends(y: Array, args: PyTree) -> tuple[Array, Array]:
        orbit = follow(system, y, args, order, settings, method=plain_leg)
        return nan_unless(orbit.code == status.OK, (orbit.y[-1], orbit.times[-1]), (y, args))

    (map_y, map_args), (period_y, period_args) = jax.jacfwd(ends, (0, 1))(y, args)
    weights = newton_step(map_y.T, period_y, rounds=3)
    return jax.tree.map(lambda direct, moved: direct + weights @ moved, period_args, map_args)


def floquet_multipliers(
    system: System, cycle: Cycle, args: PyTree = None, **options: Unpack[Options]
) -> Complex[Array, " m"]:
    """A cycle's non-trivial multipliers from the variational equations, in any dimension.

    Their error is absolute, near `rtol`. In the plane `planar_multiplier` is independent of them.
    """
    system, y, args, settings = prepare(system, cycle.y[0], args, options)
    return _multipliers(system, y, args, len(cycle.y), settings, variational_leg)


def planar_multiplier(
    system: System, cycle: Cycle, args: PyTree = None, **options: Unpack[Options]
) -> Float[Array, ""]:
    """The multiplier of a planar cycle by the analogue of Poincaré's criterion (Simeonov-Bainov).

    It is the product of a factor for each jump and `exp` of the divergence integrated over the
    period, and keeps its relative accuracy however small it is.
    """
    system, y, args, settings = prepare(system, cycle.y[0], args, options)
    if not is_planar(system, y):
        raise ValueError("planar_multiplier needs two states and no timed impulse.")
    return _multipliers(system, y, args, len(cycle.y), settings, planar_leg)[0].real


@compiled
def _multipliers(
    system: System, y: Array, args: PyTree, order: int, settings: Settings, method: Any
) -> Array:
    orbit = follow(system, y, args, order, settings, method=method)
    return nan_unless(
        orbit.code == status.OK, multipliers_of(system, y, args, orbit.slope), (y, args)
    )
