"""Iterates of the Poincaré map, with their Jacobian. Round a cycle, that is the monodromy matrix.

A leg is one flight with the jump that ends it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from . import status
from .compile.closures import Selection, frozen
from .compile.host import choose, scan, unless_idle, xp
from .legs import ScaledJacobian, is_timed
from .linalg import product
from .options import Settings
from .poincare import Leg, instant_leg
from .pointwise import motions, velocities
from .shared_flight import linearised_leg, sensitive_leg
from .switching.motion import has_switches
from .system import System, clocks

# One leg from `(system, y, args, t0, settings, active)`, with its Jacobian or None.
LegMethod = Callable[
    [System, Array, PyTree, Array, Settings, ArrayLike], tuple[Leg, ScaledJacobian | None]
]


class Orbit(NamedTuple):
    """Successive legs, one in each row: the states after and before each jump, its time, and how
    often the flight slid along a switch. `slope` is the Jacobian of the last state with respect to
    the first."""

    y: Array
    y_before: Array
    times: Array
    fired: Array
    slope: ScaledJacobian
    code: Array
    slides: Array

    @property
    def jacobian(self) -> Array:
        return self.slope.matrix * xp.exp(self.slope.log_gain)


class _Composition(NamedTuple):
    """The latest leg, and the product of the Jacobians of all legs so far."""

    leg: Leg
    slope: ScaledJacobian


def blank_orbit(y: Array, order: int, impulses: int) -> Orbit:
    """An `Orbit` of zeros, as a placeholder of the right shape."""
    states = xp.zeros((order, y.size), y.dtype)
    fired = xp.zeros((order, impulses), bool)
    slope = ScaledJacobian(xp.zeros((y.size, y.size), y.dtype), xp.zeros((), y.dtype))
    return Orbit(
        states, states, states[:, 0], fired, slope, xp.asarray(status.OK), xp.zeros(order, np.int32)
    )


def flags(places: tuple[int, ...], size: int) -> np.ndarray:
    return np.isin(np.arange(size), places)


def unknowns_of(system: System, size: int) -> np.ndarray:
    """Which states a cycle is solved for. Counters and discrete states follow from the others, and
    so are not unknowns."""
    return ~flags(system._section.counters + system._section.modes, size)


def with_counters_reset(system: System, y: Array) -> Array:
    """The states with every counter at zero."""
    counters = system._section.counters
    return xp.where(flags(counters, y.shape[-1]), 0, y) if counters else y


def _start(system: System, y: Array, t0: ArrayLike = 0.0) -> _Composition:
    zero = xp.zeros((), y.dtype)
    unknown = unknowns_of(system, y.size)
    if not unknown.all():
        y = with_counters_reset(system, xp.where(unknown, y, frozen(y)))
    leg = instant_leg(y, y, xp.asarray(t0, y.dtype), xp.zeros(len(system.impulses), bool))
    identity = np.eye(y.size + bool(clocks(system)), y.size, dtype=y.dtype) * unknown
    return _Composition(leg, ScaledJacobian(xp.asarray(identity), zero))


def _in_phase(system: System, leg: Leg, start: Array) -> Leg:
    """If the last state is the phase of the forcing, subtract whole periods from it, so that it
    lies within half a period of the phase of `start`."""
    if not system._section.phase:
        return leg
    turns = xp.where(flags((start.size - 1,), start.size), frozen(xp.round(leg.y - start)), 0)
    return leg._replace(y=leg.y - turns, y_before=leg.y_before - turns)


def _compose(old: _Composition, leg: Leg, slope: ScaledJacobian | None) -> _Composition:
    code = xp.where(old.leg.code == status.OK, leg.code, old.leg.code)
    total = old.slope
    if slope is not None:
        total = ScaledJacobian(product(slope.matrix, total.matrix), total.log_gain + slope.log_gain)
    return _Composition(leg._replace(code=code), total)


def _orbit(end: _Composition, legs: Leg) -> Orbit:
    slope = end.slope._replace(matrix=end.slope.matrix[: len(end.leg.y)])
    return Orbit(legs.y, legs.y_before, legs.time, legs.fired, slope, end.leg.code, legs.slides)


def follow(
    system: System,
    y: Array,
    args: PyTree,
    order: int,
    settings: Settings,
    active: ArrayLike = True,
    method: LegMethod = linearised_leg,
    used: Array | None = None,
    t0: ArrayLike = 0.0,
) -> Orbit:
    """`order` legs from `y` at the time `t0`, each by `method`. Legs after the first `used` are
    padding, and change nothing."""

    def step(old: _Composition, i: Array) -> tuple[_Composition, Leg]:
        wanted = True if used is None else i < used
        going = (old.leg.code == status.OK) & wanted
        fly = lambda: method(system, old.leg.y, args, old.leg.time, settings, going & active)
        new = unless_idle(going, lambda: _compose(old, *fly()), old)
        if used is not None:
            new = choose(wanted, new, old)
        return new, _in_phase(system, new.leg, y)

    return _orbit(*scan(step, _start(system, y, t0), order))


def follow_with_sensitivities(
    system: System, y: Array, args: PyTree, order: int, settings: Settings, varied: Selection
) -> tuple[Orbit, Array]:
    """`follow`, and the Jacobian of the last (state, time) with respect to the first state and
    `varied`."""
    n = y.size

    def step(state: tuple[_Composition, Array], _: Array) -> tuple[tuple[_Composition, Array], Leg]:
        old, total = state
        going = old.leg.code == status.OK
        leg, slope, jacobian = sensitive_leg(
            system, old.leg.y, args, old.leg.time, settings, varied, going
        )
        direct = xp.concatenate([xp.zeros((n + 1, n), y.dtype), jacobian[:, n + 1 :]], axis=1)
        new = _compose(old, leg, slope)
        return (new, product(jacobian[:, : n + 1], total) + direct), _in_phase(system, new.leg, y)

    identity = np.eye(n + 1, n + varied.size, dtype=y.dtype)
    identity = xp.asarray(identity * np.append(unknowns_of(system, n), False)[:, None])
    (end, total), legs = scan(step, (_start(system, y), identity), order)
    return _orbit(end, legs), total


def transverse(system: System, y: Array, args: PyTree, matrix: Array) -> Array:
    """The Jacobian of a cycle through `y`, without its trivial direction.

    A start moved along the flow meets the same threshold at the same point, so the vector field is
    a null vector. Wielandt's deflation removes it, and with two states that leaves the trace. With
    a timed impulse there is no such vector.
    """
    if is_timed(system):
        return matrix
    if y.size == 2:
        return xp.trace(matrix).reshape(1, 1)
    # Deflate by elimination, since an orthonormal basis would mix states in different units.
    switches = has_switches(system, y, args)
    flow = motions(system, 0.0, y, args, arriving=True) if switches else velocities(system, y, args)
    flow, matrix = with_counters_reset(system, flow), with_counters_reset(system, matrix.T).T
    order = (xp.arange(y.size) + xp.argmax(abs(flow))) % y.size
    flow, matrix = flow[order], matrix[order][:, order]
    return matrix[1:, 1:] - xp.outer(flow[1:] / flow[0], matrix[0, 1:])
