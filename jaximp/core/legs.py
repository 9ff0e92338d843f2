"""A leg and its Jacobian: from the variational equations, or in the plane Liouville's formula."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from . import status
from .compile.closures import frozen
from .compile.host import choose
from .compile.jit import compiled
from .impulses.cascade import most_rounds
from .impulses.saltation import apply_jumps
from .impulses.schedule import reference_clock
from .integrate.flight import Guard
from .linalg import cross, norm, perpendicular
from .options import Settings
from .poincare import Leg, advance, instant_leg
from .switching.motion import has_switches
from .system import System, clocks, level, thresholds

# A flight along a `Route` fails once a state exceeds this many typical sizes. That far out, a
# saddle's manifold often turns stiff.
_ESCAPE = 1e3
# Within this many typical sizes of a route's origin, which is beside a saddle, the field is mostly
# rounding error.
_CLEAR = 1e-5


class ScaledJacobian(NamedTuple):
    """The Jacobian `matrix * exp(log_gain)`, split so that it cannot underflow.

    With a clock the time is one more coordinate, the last.
    """

    matrix: Array
    log_gain: Array


class Route(NamedTuple):
    """The direction of an autonomous flight, and a goal at which it ends if no impulse comes first.

    It runs backwards in time if `sign` is -1. If `nearest`, it stops at a local minimum of its
    distance from `goal`, once clear of `origin`; otherwise, on coming within `radius` of `goal`.
    The last flag in the leg's `fired` says that it stopped in this way. Each state is multiplied by
    its entry of `weights` in measuring distances. A flight that goes too far out fails.
    """

    weights: Array
    sign: ArrayLike = 1.0
    goal: Array | None = None
    nearest: ArrayLike = False
    origin: Array | None = None
    radius: ArrayLike = 0.0


def is_timed(system: System) -> bool:
    """Whether a leg may end at a set time, so that the map does not forget a shift along the
    flow."""
    return bool(clocks(system)) or system._section.marker == "return"


def is_planar(system: System, y: Array | np.ndarray) -> bool:
    """Whether there are two states, no timed impulse and no cascade. The return map then acts on a
    curve in the plane."""
    return y.shape[-1] == 2 and not (is_timed(system) or most_rounds(system))


def is_smooth_planar(system: System, y: Array, args: PyTree) -> bool:
    """Whether Liouville's formula holds, and time can run backwards."""
    return is_planar(system, y) and not has_switches(system, y.reshape(-1, 2)[0], args)


def _goal_guard(system: System, args: PyTree, route: Route) -> Guard:
    weights, goal, origin = route.weights, route.goal, route.origin
    assert goal is not None

    def closeness(t: Array, y: Array) -> Array:
        offset = weights * (y - goal)
        receding = lambda: jnp.sum(offset * weights * system.velocity(t, y, args)) * route.sign
        within = lambda: jnp.abs(route.radius) * route.radius - jnp.sum(offset**2)
        if isinstance(route.nearest, bool):
            return receding() if route.nearest else within()
        return jnp.where(route.nearest, receding(), within())

    if origin is None:
        return Guard(closeness, +1)
    return Guard(closeness, +1, lambda t, y: norm(weights * (y - origin)) > _CLEAR)


def _to_next_peak(
    system: System, y: Array, args: PyTree, t0: Array, settings: Settings, **more: Any
) -> Leg:
    """`advance` to a trough of the marker's quantity, and from there to a peak.

    No jump takes the state away from the marker. So with a single flight, a start just short of a
    peak would return at once.
    """
    marker: Any = system.impulses[0]
    active = more.pop("active")

    def half(old: Leg, side: Array) -> tuple[Leg, None]:
        is_first = side < 0
        going = (old.code == status.OK) & old.fired[0]
        guard = lambda t, y, args: side * level(marker, t, y, args)
        turned = dataclasses.replace(system, impulses=dataclasses.replace(marker, guard=guard))
        on = active & (is_first | going)
        new = advance(turned, old.y, args, old.time, settings, active=on, **more)
        new = new._replace(integral=old.integral + new.integral, slides=old.slides + new.slides)
        return choose(is_first | going, new, old), None

    start = instant_leg(y, y, jnp.asarray(t0), jnp.zeros(1 + len(more.get("extra", ())), bool))
    return jax.lax.scan(half, start, jnp.array([-1, 1], y.dtype))[0]


def plain_leg(
    system: System,
    y: Array,
    args: PyTree,
    t0: Array,
    settings: Settings,
    active: ArrayLike = True,
    route: Route | None = None,
    **more: Any,
) -> tuple[Leg, None]:
    """One leg with no Jacobian. `more` are further keywords of `advance`."""
    # A cycle starts on a tick of this clock, and so must end on one, even where a threshold is
    # met at the same instant.
    more |= {"active": active, "leader": reference_clock(system)}
    step = _to_next_peak if system._section.marker == "peak" else advance
    fly = functools.partial(step, system, y, args, t0, settings, **more)
    if route is None:
        return fly(), None
    limits = _ESCAPE / route.weights
    if route.goal is not None:
        return fly(extra=[_goal_guard(system, args, route)], sign=route.sign, limits=limits), None
    leg = fly(sign=route.sign, limits=limits)
    return leg._replace(fired=jnp.append(leg.fired, False)), None


def variational_leg(
    system: System, y: Array, args: PyTree, t0: Array, settings: Settings, active: ArrayLike = True
) -> tuple[Leg, ScaledJacobian]:
    """One leg, with its Jacobian from the variational equations."""
    timed = bool(clocks(system))

    def extended(z: Array) -> tuple[Array, Leg]:
        leg, _ = plain_leg(system, z[: y.size], args, z[-1] if timed else t0, settings, active)
        return jnp.append(leg.y, leg.time) if timed else leg.y, leg

    matrix, leg = jax.jacfwd(extended, has_aux=True)(jnp.append(y, t0) if timed else y)
    return leg, ScaledJacobian(matrix, jnp.zeros_like(t0))


def planar_leg(
    system: System,
    y: Array,
    args: PyTree,
    t0: Array,
    settings: Settings,
    active: ArrayLike = True,
    smooth: bool = True,
    **more: Any,
) -> tuple[Leg, ScaledJacobian]:
    """One leg, with its Jacobian from Liouville's formula. It is differentiable if `smooth`.

    In the plane, the area between the field and a displacement grows by the exponential of the
    integrated divergence. One integral thus replaces four tangents, and keeps relative accuracy.
    """
    held = (lambda tree: tree) if smooth else frozen
    fixed = held(args)
    divergence = lambda t, y, _: jnp.trace(jax.jacfwd(system.velocity, 1)(t, held(y), fixed))
    leg, _ = plain_leg(system, y, args, t0, settings, active, integrand=divergence, **more)
    turn = jump_of_tangent(system, leg.fired[: len(system.impulses)], held(leg.y_before), fixed)
    matrix = jnp.outer(turn, perpendicular(system.velocity(t0, held(y), fixed)))
    return leg, ScaledJacobian(matrix, leg.integral)


@compiled
def jump_of_tangent(system: System, fired: Array, y: Array, args: PyTree) -> Array:
    """The jump's derivative at `y`, applied to a tangent vector of the guard that fired. That
    vector is scaled so that it spans unit area with the field."""
    t = jnp.zeros((), y.dtype)
    normals = [jax.grad(lambda y, i=i: level(i, t, y, args))(y) for i in thresholds(system)]
    along = perpendicular(jnp.stack(normals)[jnp.argmax(fired)])
    along = along / cross(system.velocity(t, y, args), along)
    return jax.jvp(lambda y: apply_jumps(system, fired, t, y, args), (y,), (along,))[1]


def is_scalar_map(system: System, y: Array) -> bool:
    """With one state and no clock, every start meets a threshold at the same point."""
    return y.size == 1 and not is_timed(system)


def traced_leg(
    system: System, y: Array, args: PyTree, t0: Array, settings: Settings, active: ArrayLike = True
) -> tuple[Leg, ScaledJacobian]:
    """One leg of a system that is autonomous or driven by a clock, by the cheapest method."""
    if is_scalar_map(system, y):
        flat = ScaledJacobian(jnp.zeros((1, 1), y.dtype), jnp.zeros((), y.dtype))
        return advance(system, y, args, t0, settings, active=active), flat
    method = planar_leg if is_smooth_planar(system, y, args) else variational_leg
    return method(system, y, args, t0, settings, active)
