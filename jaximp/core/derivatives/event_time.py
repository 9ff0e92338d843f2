"""Derivatives of the time and the state at an event that has already been located.

The event time solves `guard(t, y(t)) = 0`. A step of Newton's method from the solution changes no
value, but under automatic differentiation it gives the derivative that the implicit function
theorem does. Two steps give the second derivative too.

Finding the event in the first place is another job, done in `integrate/event_location`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..compile.closures import frozen

# A function of the time and the state.
Closure = Callable[[Array, Array], Array]


def midpoint_step(
    velocity: Closure, t: Array, y: Array, wait: Array, slope: Array | None = None
) -> Array:
    """The state after a very short `wait`, by the explicit midpoint rule. `slope` is the velocity
    at the start, if that is known. For a wait of zero, the first two derivatives are exact."""
    slope = velocity(t, y) if slope is None else slope
    return y + wait * velocity(t + wait / 2, y + wait / 2 * slope)


def at_event(
    velocity: Closure,
    guard: Closure,
    t: Array,
    y: Array,
    active: ArrayLike = True,
    may_touch: bool = False,
) -> tuple[Array, Array]:
    """`(t, y)`, with the derivatives of the point at which the flow gives `guard` its present
    value. Unless `active`, they keep their own.

    Where the flow is tangent to the guard, the time has no derivative and the result is NaN. If it
    `may_touch` the guard, as it does a switch at the end of sliding, the point is left as it is.
    """
    level = frozen(guard(t, y))

    def newton_step(point: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        t, y = point
        slope = velocity(t, y)
        value, rate = jax.jvp(guard, point, (jnp.ones_like(t), slope))
        moves = active & (rate != 0) if may_touch else active
        wait = jnp.where(moves, level - value, 0) / jnp.where(moves, rate, 1)
        return (t + wait, midpoint_step(velocity, t, y, wait, slope)), None

    return jax.lax.scan(newton_step, (t, y), length=2)[0]
