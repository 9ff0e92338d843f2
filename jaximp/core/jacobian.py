"""The return map with its Jacobian, for one leg or several."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from . import status
from .compile.closures import choose
from .linalg import complement, cross, perpendicular, product
from .options import Settings
from .poincare import Leg, advance, apply_jumps
from .system import System, clocks, level, thresholds


class Slope(NamedTuple):
    """The Jacobian `matrix * exp(log_gain)`, split so that it cannot underflow.

    With a clock the time is one more coordinate, the last.
    """

    matrix: Array
    log_gain: Array


class Orbit(NamedTuple):
    """Successive legs from time 0, and the Jacobian of the last state in the first."""

    y: Array
    y_before: Array
    times: Array
    fired: Array
    slope: Slope
    code: Array

    @property
    def jacobian(self) -> Array:
        return self.slope.matrix * jnp.exp(self.slope.log_gain)


# One leg from `(system, y, args, t0, settings, active)`, with its Jacobian or None.
LegMethod = Callable[[System, Array, PyTree, Array, Settings, ArrayLike], tuple[Leg, Slope | None]]


class _Composition(NamedTuple):
    """The legs so far."""

    y: Array
    time: Array
    slope: Slope
    code: Array


def is_planar(system: System, y: Array | np.ndarray) -> bool:
    return y.shape[-1] == 2 and not clocks(system)


def variational_leg(
    system: System, y: Array, args: PyTree, t0: Array, settings: Settings, active: ArrayLike = True
) -> tuple[Leg, Slope]:
    """One leg, with its Jacobian from the variational equations."""
    timed = bool(clocks(system))

    def extended(z: Array) -> tuple[Array, Leg]:
        leg = advance(system, z[: y.size], args, z[-1] if timed else t0, settings, active=active)
        return jnp.append(leg.y, leg.time) if timed else leg.y, leg

    matrix, leg = jax.jacfwd(extended, has_aux=True)(jnp.append(y, t0) if timed else y)
    return leg, Slope(matrix, jnp.zeros_like(t0))


def planar_leg(
    system: System, y: Array, args: PyTree, t0: Array, settings: Settings, active: ArrayLike = True
) -> tuple[Leg, Slope]:
    """One leg, with its Jacobian from Liouville's formula.

    In the plane, the area between the field and a displacement grows by the exponential of the
    integrated divergence. One integral thus replaces four tangents, and keeps relative accuracy.
    """
    divergence = lambda t, y, args: jnp.trace(jax.jacfwd(system.velocity, 1)(t, y, args))
    leg = advance(system, y, args, t0, settings, integrand=divergence, active=active)
    _, turn = jump_turn(system, leg.fired, leg.y_before, args)
    matrix = jnp.outer(turn, perpendicular(system.velocity(t0, y, args)))
    return leg, Slope(matrix, leg.integral)


def jump_turn(system: System, fired: Array, y: Array, args: PyTree) -> tuple[Array, Array]:
    """The jump from `y`, and the image of the displacement along the guard that spans unit
    area with the field."""
    t = jnp.zeros((), y.dtype)
    normals = [jax.grad(lambda y, i=i: level(i, t, y, args))(y) for i in thresholds(system)]
    along = perpendicular(jnp.stack(normals)[jnp.argmax(fired)])
    along = along / cross(system.velocity(t, y, args), along)
    return jax.jvp(lambda y: apply_jumps(system, fired, t, y, args), (y,), (along,))


def plain_leg(
    system: System, y: Array, args: PyTree, t0: Array, settings: Settings, active: ArrayLike = True
) -> tuple[Leg, None]:
    return advance(system, y, args, t0, settings, active=active), None


def linearised_leg(
    system: System, y: Array, args: PyTree, t0: Array, settings: Settings, active: ArrayLike = True
) -> tuple[Leg, Slope]:
    """One leg of a system that is autonomous, or driven by a clock."""
    if y.size == 1 and not clocks(system):
        # Every start meets a threshold at the same point.
        flat = Slope(jnp.zeros((1, 1), y.dtype), jnp.zeros((), y.dtype))
        return advance(system, y, args, t0, settings, active=active), flat
    method = planar_leg if is_planar(system, y) else variational_leg
    return method(system, y, args, t0, settings, active)


def follow(
    system: System,
    y: Array,
    args: PyTree,
    order: int,
    settings: Settings,
    active: ArrayLike = True,
    method: LegMethod = linearised_leg,
    used: Array | None = None,
) -> Orbit:
    """`order` legs from `y`, each by `method`. After `used` of them the state stands still."""

    def step(old: _Composition, i: ArrayLike) -> tuple[_Composition, Leg]:
        wanted = True if used is None else i < used
        going = (old.code == status.OK) & wanted
        leg, slope = method(system, old.y, args, old.time, settings, going & active)
        total = old.slope
        if slope is not None:
            total = Slope(product(slope.matrix, total.matrix), total.log_gain + slope.log_gain)
        new = _Composition(leg.y, leg.time, total, jnp.where(going, leg.code, old.code))
        if used is not None:
            new = choose(wanted, new, old)
        return new, leg._replace(y=new.y, time=new.time)

    zero = jnp.zeros((), y.dtype)
    identity = Slope(jnp.eye(y.size + bool(clocks(system)), y.size, dtype=y.dtype), zero)
    start = _Composition(y, zero, identity, jnp.asarray(status.OK))
    if order == 1:
        # A loop of one would cost tracing time, and a tangent for its constant start time.
        end, leg = step(start, 0)
        legs = jax.tree.map(lambda x: x[None], leg)
    else:
        end, legs = jax.lax.scan(step, start, jnp.arange(order, dtype=jnp.int32))
    slope = end.slope._replace(matrix=end.slope.matrix[: y.size])
    return Orbit(legs.y, legs.y_before, legs.time, legs.fired, slope, end.code)


def transverse(system: System, y: Array, args: PyTree, matrix: Array) -> Array:
    """The Jacobian of a cycle through `y`, without its trivial direction.

    A start moved along the flow meets the same threshold at the same point, so the field spans
    a kernel that is divided out. A clock leaves no such direction.
    """
    if clocks(system):
        return matrix
    basis = complement(system.velocity(jnp.zeros((), y.dtype), y, args))
    return product(basis.T, product(matrix, basis))
