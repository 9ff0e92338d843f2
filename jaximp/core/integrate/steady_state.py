"""Detecting that a flow has come to rest for good.

The flow is linearised at the present state, and the matrix exponential, computed by scaling and
squaring, forecasts where it ends. The flight stops if that forecast stays close and can be trusted.

No array here is larger than a Jacobian, and none of those is reduced in one operation. Either would
keep a batch's flight from being one kernel (`cpu_kernel`).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..compile.blocks import in_any_row
from ..compile.host import xp
from ..linalg import diagonal, product

# The linear forecast doubles a sixteenth of a step this many times, so it looks 2**28 steps ahead.
_DOUBLINGS = 32
# It is trusted once it stays within this fraction of the state's size.
NEAR = 2e-2
# The Jacobian must also change by less than this fraction over the forecast's overshoot.
_LINEAR = 5e-2


class _Forecast(NamedTuple):
    """The `shift` to where the linearised flow ends, its largest `excursion` on the way, and the
    `drift` that is left by then."""

    shift: Array
    excursion: Array
    drift: Array


class _Doubling(NamedTuple):
    doublings: Array
    propagator: Array
    shift: Array
    excursion: Array


class _Looks(NamedTuple):
    """How far `ahead` to linearise next, and the last two Jacobians."""

    ahead: Array
    previous: Array
    jacobian: Array


def _forecast(jacobian: Array, velocity: Array, h: Array, wanted: Array) -> _Forecast:
    """Follow the linearised flow far ahead, by squaring its propagator again and again.

    That needs no eigenvalues, and handles neutral directions. It also tells a saddle that the flow
    leaves in the end from one that it approaches along an invariant axis.
    """
    big = jnp.finfo(h.dtype).max ** 0.25
    a = jacobian * (h / 16)
    eye = jnp.eye(len(velocity), dtype=h.dtype)
    series = eye + product(a, eye + product(a, eye + a / 4) / 3) / 2

    def double(old: _Doubling) -> _Doubling:
        shift = jnp.clip(old.shift + product(old.propagator, old.shift), -big, big)
        squared = jnp.clip(product(old.propagator, old.propagator), -big, big)
        return _Doubling(
            old.doublings + 1, squared, shift, jnp.maximum(old.excursion, jnp.abs(shift))
        )

    def unfinished(state: _Doubling) -> Array:
        row_sums = product(jnp.abs(state.propagator), jnp.ones_like(velocity))
        alive = jnp.any(row_sums > jnp.finfo(h.dtype).eps ** 2)
        return (state.doublings < _DOUBLINGS) & in_any_row(wanted & alive)

    shift = product(series, velocity[:, None]) * (h / 16)
    start = _Doubling(jnp.int32(0), eye + product(a, series), shift, jnp.abs(shift))
    end = jax.lax.while_loop(unfinished, double, start)
    drift = jnp.abs(product(end.propagator, end.shift))
    return _Forecast(end.shift[:, 0], end.excursion[:, 0], drift[:, 0])


def _overshoot(forecast: _Forecast) -> Array:
    """How far the forecast overshoots its end."""
    return forecast.excursion - jnp.abs(forecast.shift)


def settled(
    field: Callable[[Array], Array],
    clear: Callable[[Array], Array],
    y: Array,
    h: Array,
    size: Array,
    tolerance: Array,
    wanted: Array,
) -> Array:
    """Whether the flow stays near `y` for ever. `clear(excursion)` says that no guard is in reach.

    A second forecast, with the Jacobian just beyond the end of the first, must agree with it. That
    rules out the slow passage by a vanished equilibrium, and a saddle that still looks stable from
    here. Round a focus the field must be nearly linear too, or the oscillation may grow after all.
    """
    velocity = field(y)

    def look(last: _Looks, is_used: Array) -> tuple[_Looks, _Forecast]:
        jacobian = jax.jacfwd(field)(y + last.ahead)
        # An implicit solver's step can be far longer than the series allows.
        step = jnp.minimum(h, 8 / xp.max(jnp.abs(diagonal(jacobian))))
        forecast = _forecast(jacobian, velocity, step, wanted & is_used)
        aside = jnp.where(last.ahead.any(), _overshoot(forecast), 0)
        return _Looks(1.1 * forecast.shift + aside, last.jacobian, jacobian), forecast

    # Linearise at three points: at `y`, just beyond the end of the first forecast, and at the edge
    # of any overshoot. Of the third, only the Jacobian is used.
    blank = jnp.zeros((y.size, y.size), y.dtype)
    first = _Looks(jnp.zeros_like(y), blank, blank)
    (_, beyond, edge), looks = jax.lax.scan(look, first, jnp.array([True, True, False]))
    both = jax.tree.map(lambda x: x[:2], looks)
    excursion = xp.max(both.excursion, axis=0)
    agree = jnp.all(jnp.abs(both.shift[1] - both.shift[0]) <= 0.1 * both.excursion[0] + tolerance)
    near = jnp.all(excursion <= NEAR * size + tolerance)
    stops = jnp.all(both.drift <= 1e-2 * both.excursion + tolerance)
    overshoot = _overshoot(jax.tree.map(lambda x: x[1], looks))
    bend = product(jnp.abs(edge - beyond), overshoot)
    linear = jnp.all(bend <= product(jnp.abs(beyond), _LINEAR * excursion + tolerance))
    return agree & near & stops & linear & (clear(excursion) | jnp.all(excursion <= tolerance))
