"""Lyapunov exponents of the return map, by the QR method of Benettin and others (1980).

An orthonormal frame is pushed through the map's Jacobian, which includes the saltation of each
jump, and is orthonormalised again. The exponents are the mean logarithms of its stretching, and
their standard errors come from batch means.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core import status
from ...core.compile.host import choose, xp
from ...core.compile.jit import compiled
from ...core.impulses.zeno import were_piling_up
from ...core.jacobian import Orbit, transverse, unknowns_of
from ...core.legs import is_smooth_planar
from ...core.linalg import eigenvalues, norm, product
from ...core.options import Settings
from ...core.shared_flight import linearised_leg
from ...core.system import System, clocks
from ..cycles.cycle import neutral

# The scatter of this many consecutive means gives the standard error.
_BATCHES = 16
# Chaos needs an exponent this many standard errors above zero.
_SIGNIFICANT = 3
# It also needs this much logarithmic growth in each half of the run. Leaving an unstable cycle
# stretches too, but only until an error of the size of rounding has grown to order one.
_SUSTAINED = 10
# And the states in the second half must be less than this many times those in the first.
_BOUNDED = 100


class ReturnRecord(NamedTuple):
    """For each return: the state and time after it, the flight's length, and the log of each
    stretching. Without a clock, each flight starts at time 0."""

    y: Array
    time: Array
    wait: Array
    growth: Array
    fired: Array


class Exponents(NamedTuple):
    """Exponents per return, their standard errors, and the mean time between returns."""

    rates: Array
    errors: Array
    wait: Array


class _TangentState(NamedTuple):
    """`frame` holds the orthonormal directions whose stretching is followed. The last flight
    took the time `flown`, even if it failed."""

    y: Array
    t: Array
    frame: Array
    code: Array
    flown: Array


def _orthonormal(frame: Array, previous: Array) -> tuple[Array, Array]:
    if frame.shape[1] > 1:
        q, r = jnp.linalg.qr(frame)
        return q, jnp.abs(jnp.diagonal(r))
    length = jnp.sqrt(jnp.sum(frame**2, axis=0))
    return jnp.where(length > 0, frame / length, previous), length


@compiled
def record_returns(
    system: System, y: Array, args: PyTree, size: Array, count: int, settings: Settings
) -> tuple[ReturnRecord, Array, Array]:
    """`count` returns from `y`, then the state at which they stopped and why. Stretching is
    measured in units of `size`."""
    timed = bool(clocks(system))
    # The Jacobians come from forward mode, which an adjoint does not have.
    settings = dataclasses.replace(settings, adjoint=None)
    units = jnp.append(size, clocks(system)[0].interval(args)) if timed else size
    unknown = np.append(unknowns_of(system, y.size), [True] * timed).astype(bool)

    def step(old: _TangentState, _: None) -> tuple[_TangentState, ReturnRecord]:
        going = old.code == status.OK
        leg, slope = linearised_leg(system, old.y, args, old.t, settings, going)
        matrix = jnp.where(unknown & unknown[:, None], slope.matrix * (units / units[:, None]), 0)
        frame, lengths = _orthonormal(product(matrix, old.frame), old.frame)
        t = leg.time if timed else old.t
        new = choose(going, _TangentState(leg.y, t, frame, leg.code, leg.time - old.t), old)
        wait = jnp.where(new.code == status.OK, new.flown, 0)
        return new, ReturnRecord(
            leg.y, leg.time, wait, jnp.log(lengths) + slope.log_gain, leg.fired
        )

    directions = np.random.default_rng(0).normal(size=(y.size + timed, y.size - (not timed)))
    frame = jnp.asarray(np.linalg.qr(directions)[0].astype(y.dtype))
    zero = jnp.zeros((), y.dtype)
    start = _TangentState(y, zero, frame, jnp.asarray(status.OK), zero)
    end, record = jax.lax.scan(step, start, length=count)
    waits = record.wait[jnp.maximum(jnp.sum(record.wait > 0) - np.array([3, 2, 1]), 0)]
    # The first flight is from the start, which may lie anywhere.
    longest = xp.max(record.wait[1:])
    zeno = (end.code == status.GRAZING) & were_piling_up(waits, longest, end.flown)
    return record, end.y, jnp.where(zeno, status.ZENO, end.code)


def integration_error(
    system: System, y: Array, args: PyTree, logs: Array, settings: Settings
) -> Array:
    """The error that integration leaves in the log of a stretching.

    Off the plane it is absolute in the stretching itself, so a strong contraction is not resolved.
    """
    error = 10 * settings.rtol
    if is_smooth_planar(system, y, args):
        return error * xp.maximum(1, xp.abs(logs))
    relative = error * xp.maximum(1, xp.exp(-logs) / 100)
    return xp.where(relative < 0.5, relative, xp.inf)


def error_of_mean(series: Array) -> Array:
    """The standard error of the mean along the first axis, by the method of batch means."""
    length = len(series) // _BATCHES
    batches = series[-length * _BATCHES :].reshape(_BATCHES, length, *series.shape[1:])
    return xp.std(batches.mean(axis=1), axis=0, ddof=1) / _BATCHES**0.5


def average(system: System, record: ReturnRecord, args: PyTree, settings: Settings) -> Exponents:
    """Means over the record, with their errors."""
    scatter = error_of_mean(record.growth)
    rounding = integration_error(system, record.y[0], args, record.growth, settings).mean(axis=0)
    return Exponents(record.growth.mean(axis=0), scatter + rounding, record.wait.mean())


def cycle_exponents(
    system: System, orbit: Orbit, args: PyTree, order: Array, settings: Settings
) -> Exponents:
    """The exact exponents of a cycle, from its multipliers."""
    y = orbit.y[-1]
    count = order.astype(y.dtype)
    values = eigenvalues(transverse(system, y, args, orbit.slope.matrix))
    logs = xp.log(xp.abs(values)) + orbit.slope.log_gain
    logs = xp.where(neutral(xp.exp(logs)), 0, logs)
    errors = integration_error(system, y, args, logs, settings)
    return Exponents(logs / count, errors / count, orbit.times[-1] / count)


def per_unit_time(system: System, exponents: Exponents) -> tuple[Array, Array]:
    """The spectrum and its errors. Without a clock, a shift along the flow adds an exact zero."""
    convert = lambda values: xp.pad(values / exponents.wait, (0, int(not clocks(system))))
    rates = convert(exponents.rates)
    order = xp.argsort(-rates)
    return rates[order], convert(exponents.errors)[order]


def is_chaotic(record: ReturnRecord, mean: Exponents, size: Array) -> Array:
    """A clearly positive exponent, sustained on a bounded set."""
    if not mean.rates.size:
        return xp.asarray(False)
    half = len(record.y) // 2
    growth = record.growth[:, 0]
    sustained = xp.minimum(xp.sum(growth[:half]), xp.sum(growth[half:])) > _SUSTAINED
    bounded = norm(record.y[half:] / size) < _BOUNDED * norm(record.y[:half] / size)
    return sustained & bounded & (mean.rates[0] > _SIGNIFICANT * mean.errors[0])
