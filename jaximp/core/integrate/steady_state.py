"""Whether a flow has come to rest for good."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg import product

# The linear forecast looks 2**28 steps ahead.
_DOUBLINGS = 32
# It is trusted once it stays within this fraction of the state's size.
NEAR = 2e-2


def _forecast(jacobian: Array, velocity: Array, h: Array, wanted: Array) -> tuple[Array, ...]:
    """Where the linearised flow ends up, how far it strays, and how far it still drifts by then.

    Squaring the propagator needs no eigenvalues, and handles neutral directions. It also
    tells a saddle that is left in the end from one approached along an invariant axis.
    """
    big = jnp.finfo(h.dtype).max ** 0.25
    a, eye = jacobian * (h / 16), jnp.eye(len(velocity), dtype=h.dtype)
    series = eye + product(a, eye + product(a, eye + a / 4) / 3) / 2

    def double(carry: Any) -> Any:
        count, propagator, shift, stray = carry
        shift = jnp.clip(shift + product(propagator, shift), -big, big)
        squared = jnp.clip(product(propagator, propagator), -big, big)
        return count + 1, squared, shift, jnp.maximum(stray, jnp.abs(shift))

    def unfinished(carry: Any) -> Array:
        alive = jnp.any(jnp.abs(carry[1]) > jnp.finfo(h.dtype).eps ** 2)
        return (carry[0] < _DOUBLINGS) & eqxi.unvmap_any(wanted & alive)

    shift = product(series, velocity[:, None]) * (h / 16)
    start = 0, eye + product(a, series), shift, jnp.abs(shift)
    _, propagator, shift, stray = jax.lax.while_loop(unfinished, double, start)
    return shift[:, 0], stray[:, 0], jnp.abs(product(propagator, shift)[:, 0])


def settled(
    field: Callable[[Array], Array],
    clear: Callable[[Array], Array],
    y: Array,
    h: Array,
    size: Array,
    tolerance: Array,
    wanted: Array,
) -> Array:
    """Whether the flow stays near `y` for ever, and `clear(stray)` of every guard.

    A second forecast, with the Jacobian just beyond the end of the first, must agree with it. That
    rules out the slow passage by a vanished equilibrium, and a saddle that still looks stable from
    here.
    """
    velocity = field(y)

    def look(ahead: Array, _: None) -> Any:
        jacobian = jax.jacfwd(field)(y + ahead)
        # An implicit solver's step can be far longer than the series allows.
        step = jnp.minimum(h, 8 / jnp.max(jnp.abs(jnp.diagonal(jacobian))))
        forecast = _forecast(jacobian, velocity, step, wanted)
        return 1.1 * forecast[0], forecast

    _, (shifts, strays, drifts) = jax.lax.scan(look, jnp.zeros_like(y), length=2)
    stray = jnp.max(strays, axis=0)
    agree = jnp.all(jnp.abs(shifts[1] - shifts[0]) <= 0.1 * strays[0] + tolerance)
    near = jnp.all(stray <= NEAR * size + tolerance) & jnp.all(drifts <= 1e-2 * strays + tolerance)
    return agree & near & (clear(stray) | jnp.all(stray <= tolerance))
