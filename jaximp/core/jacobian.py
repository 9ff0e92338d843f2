"""The return map with its Jacobian, for one leg or several."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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


def is_planar(system: System, y: Any) -> bool:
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


def linearised_leg(system: System, y: Array, *rest: Any) -> tuple[Leg, Slope]:
    """One leg of a system that is autonomous, or driven by a clock."""
    if y.size == 1 and not clocks(system):
        # Every start meets a threshold at the same point.
        return plain_leg(system, y, *rest)[0], Slope(
            jnp.zeros((1, 1), y.dtype), jnp.zeros((), y.dtype)
        )
    return (planar_leg if is_planar(system, y) else variational_leg)(system, y, *rest)


def follow(
    system: System,
    y: Array,
    args: PyTree,
    order: int,
    settings: Settings,
    active: ArrayLike = True,
    method: Any = linearised_leg,
    used: Array | None = None,
) -> Orbit:
    """`order` legs from `y`, each by `method`. After `used` of them the state stands still."""
    zero, n = jnp.zeros((), y.dtype), y.size

    def step(carry: Any, i: Any) -> Any:
        state, t, total, code = carry
        wanted = True if used is None else i < used
        going = (code == status.OK) & wanted
        leg, slope = method(system, state, args, t, settings, going & active)
        if slope is not None:
            total = Slope(product(slope.matrix, total.matrix), total.log_gain + slope.log_gain)
        moved = leg.y, leg.time, total, jnp.where(going, leg.code, code)
        carry = moved if used is None else choose(wanted, moved, carry)
        return carry, leg._replace(y=carry[0], time=carry[1])

    unit = Slope(jnp.eye(n + bool(clocks(system)), n, dtype=y.dtype), zero)
    start = y, zero, unit, jnp.asarray(status.OK)
    if order == 1:
        # A loop of one would cost tracing time, and a tangent for its constant start time.
        end, leg = step(start, 0)
        legs = jax.tree.map(lambda x: x[None], leg)
    else:
        end, legs = jax.lax.scan(step, start, jnp.arange(order, dtype=jnp.int32))
    slope = end[2]._replace(matrix=end[2].matrix[:n])
    return Orbit(legs.y, legs.y_before, legs.time, legs.fired, slope, end[3])


def transverse(system: System, y: Array, args: PyTree, matrix: Array) -> Array:
    """The Jacobian of a cycle through `y`, without its trivial direction.

    A start moved along the flow meets the same threshold at the same point, so the field spans
    a kernel that is divided out. A clock leaves no such direction.
    """
    if clocks(system):
        return matrix
    basis = complement(system.velocity(jnp.zeros((), y.dtype), y, args))
    return product(basis.T, product(matrix, basis))
