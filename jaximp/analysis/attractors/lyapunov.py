"""Lyapunov exponents of the return map.

Its Jacobian holds the flow, the moving time of each event and the jump, which together are the
saltation matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core import status
from ...core.compile.closures import choose
from ...core.jacobian import is_planar, linearised_leg
from ...core.linalg import product
from ...core.options import Settings
from ...core.system import System, clocks

_BATCHES = 16


class Record(NamedTuple):
    """For each return: the state after it, the flight's length, and the log of each stretching."""

    y: Array
    wait: Array
    growth: Array
    fired: Array


class Exponents(NamedTuple):
    """Exponents for each impulse, their standard errors, and the mean time between impulses."""

    rates: Array
    errors: Array
    wait: Array


def _orthonormal(frame: Array, previous: Array) -> tuple[Array, Array]:
    if frame.shape[1] > 1:
        q, r = jnp.linalg.qr(frame)
        return q, jnp.abs(jnp.diagonal(r))
    length = jnp.sqrt(jnp.sum(frame**2, axis=0))
    return jnp.where(length > 0, frame / length, previous), length


def record_returns(
    system: System, y: Array, args: PyTree, count: int, settings: Settings
) -> tuple[Record, Array, Array]:
    """`count` returns from `y`, then the state at which they stopped and why."""
    timed, zero = bool(clocks(system)), jnp.zeros((), y.dtype)
    shape = y.size + timed, y.size - (not timed)
    frame = jnp.asarray(
        np.linalg.qr(np.random.default_rng(0).normal(size=shape))[0].astype(y.dtype)
    )

    def step(carry: Any, _: None) -> Any:
        y, t, frame, code = carry
        going = code == status.OK
        leg, slope = linearised_leg(system, y, args, t, settings, going)
        frame, lengths = _orthonormal(product(slope.matrix, frame), frame)
        carry = choose(going, (leg.y, leg.time if timed else t, frame, leg.code), carry)
        wait = jnp.where(carry[3] == status.OK, leg.time - t, 0)
        return carry, Record(leg.y, wait, jnp.log(lengths) + slope.log_gain, leg.fired)

    start = y, zero, frame, jnp.asarray(status.OK)
    (stop, _, _, code), record = jax.lax.scan(step, start, length=count)
    # Flights that shrink until they cannot be resolved have piled up.
    last = record.wait[jnp.maximum(jnp.sum(record.wait > 0) - 1, 0)]
    zeno = (code == status.GRAZING) & (last < 1e-3 * jnp.max(record.wait))
    return record, stop, jnp.where(zeno, status.ZENO, code)


def integration_error(system: System, y: Array, logs: Array, settings: Settings) -> Array:
    """The error that integration leaves in the log of a stretching.

    Off the plane it is absolute in the stretching itself, so a strong contraction is not resolved.
    """
    error = 10 * settings.rtol
    if is_planar(system, y):
        return error * jnp.maximum(1, jnp.abs(logs))
    relative = error * jnp.maximum(1, jnp.exp(-logs) / 100)
    return jnp.where(relative < 0.5, relative, jnp.inf)


def average(system: System, record: Record, settings: Settings) -> Exponents:
    """Means over the record, with errors from the scatter of consecutive batches."""
    length, rank = len(record.y) // _BATCHES, record.growth.shape[1]
    means = record.growth[-length * _BATCHES :].reshape(_BATCHES, length, rank).mean(axis=1)
    scatter = jnp.std(means, axis=0, ddof=1) / _BATCHES**0.5
    rounding = integration_error(system, record.y[0], record.growth, settings).mean(axis=0)
    return Exponents(record.growth.mean(axis=0), scatter + rounding, record.wait.mean())
