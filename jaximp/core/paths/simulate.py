"""The path of a system over a span of time."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ... import defaults
from ...errors import BadInput, doubt
from .. import status
from ..arguments import as_arrays, as_real, prepare, recorded
from ..compile.closures import frozen, hoist, is_traced
from ..compile.host import transforming, xp
from ..compile.jit import compiled, traced_once
from ..compile.pure import uses_time
from ..display import shown
from ..failure import nan_unless, raise_if_failed, stop_gradient_unless
from ..impulses.cascade import doubt_skipped
from ..impulses.initial_events import doubt_start
from ..options import Options, epsilon, least_population, next_to_nothing
from ..records.driven import has_records, with_inputs, without_records
from ..records.inputs import padded, window
from ..scales import populations
from ..status import Status, as_status
from ..system import Function, System, clocks
from .walk import Cursor, LegRecord, Simulation, after_instant, begin, blank_cursor, instant, walk

# The most impulses by default: under a transformation, where it sets a shape, and otherwise.
_TRACED_IMPULSES = 1000
_EAGER_IMPULSES = 1_000_000
# Legs in one compiled call.
_CHUNK = 2048
# On the host, all lists of requested times that are shorter than this share one compiled program.
_FEW_TIMES = 1024
# Rounding in the time is reported once it exceeds this many times `rtol` of the run's length.
_TOLERANCES = 10


@shown("status", "time", "final", "stopped", "impulse_times", "at_times")
class Path(eqx.Module):
    """A simulated path. Under a JAX transformation the arrays end in NaN, to keep their shape.

    Attributes:
        t, y: the path, with two entries at the time of each jump: before it, and after.
        impulse_times, y_before, y_after: one entry for each jump.
        impulses: the index of each jump's impulse (the first, if several fired at once).
        final: the state at the end. After a failure it is NaN, and the path stops there.
        status: how the simulation ended.
        at_times: the state at each of the `times` asked for, after any jump at that time; NaN for
            those that the path did not reach.
        stopped: whether the condition `stop` ended the path.
        time: when it ended; NaN after a failure.
    """

    t: Float[Array, " points"]
    y: Float[Array, "points n"]
    impulse_times: Float[Array, " jumps"]
    y_before: Float[Array, "jumps n"]
    y_after: Float[Array, "jumps n"]
    impulses: Int[Array, " jumps"]
    final: Float[Array, " n"]
    status: Status
    at_times: Float[Array, "times n"] = eqx.field(default_factory=lambda: np.zeros((0, 0)))
    stopped: Bool[Array, ""] = eqx.field(default_factory=lambda: np.False_)
    time: Float[Array, ""] = eqx.field(default_factory=lambda: np.float64(np.nan))


def simulate(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree,
    t1: ArrayLike,
    *,
    t0: ArrayLike = 0.0,
    samples: int = defaults.SAMPLES,
    max_impulses: int | None = None,
    times: Float[ArrayLike, " times"] | Sequence[float] | None = None,
    stop: Function | None = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Path:
    """Follow the system from `y` at `t0` until `t1`.

    Each point is integrated to, not interpolated. Works under `jit`, `vmap`, `grad`, `jacfwd` and
    `hessian`.

    Args:
        system: the flow, its impulses and its inputs.
        y: the start.
        args: the parameters.
        t1: the time of the end.
        t0: the time of the start.
        samples: the number of equal intervals in the path.
        max_impulses: the most jumps. By default 1,000 under a JAX transformation, where it fixes
            the size of the arrays, and otherwise a million; and one more for each row of an input.
        times: those at which to give the state as `at_times`, in any order.
        stop: a function of `(t, y, args)`. The path ends once it is true, as `y[0] <= 0.05` may
            be, or if it is a number, once it changes sign.
        throw: whether a failure raises. If not, the path stops there, with a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        The path at the sample times, and on both sides of every jump.

    Raises:
        SolveError: if the path cannot be followed until `t1`, and `throw` is set.
        TypeError, ValueError: if an argument is malformed.

    >>> cull = ji.TimedImpulse(1.0, lambda t, y, a: y / 2)
    >>> path = ji.simulate(ji.System(lambda t, y, a: 0 * y, cull), jnp.array([8.0]), None, 2.5)
    >>> path.impulse_times.tolist(), path.final.tolist()
    ([1.0, 2.0], [2.0])
    """
    _, y, args, settings = prepare(system, y, args, options)
    _refuse_rounded_integers(t0, t1, times, settings.rtol)
    t0, t1 = as_real(t0), as_real(t1)
    forwards = is_traced((t0, t1)) or 0 <= float(t1) - float(t0) < np.inf
    if samples < 1 or not forwards:
        raise BadInput("simulate needs a finite t1 that is not before t0, and samples >= 1.")
    if samples % 1:
        raise BadInput(f"samples must be a whole number, not {samples:g}.")
    if not (stop is None or callable(stop)):
        raise TypeError("stop must be a function of (t, y, args).")
    system, traced = recorded(system, args, t0, t1), transforming()
    rows = sum(len(table.times) + 1 for table in system.inputs.values() if table)
    usual = max_impulses or (_TRACED_IMPULSES if traced else _EAGER_IMPULSES)
    most = max_impulses or usual + rows
    asked, stop = _checked_times(times, t0, t1), as_arrays(stop)
    if not traced:
        doubt_start(system, y, args, t0)
    origin = _origin(system, y, args, stop, t0, t1, settings.rtol)
    t0, t1, asked = t0 - origin, t1 - origin, asked - origin
    counts = _resolvable(samples, t0, t1), as_real(most)
    plan = Simulation(system, args, settings, t0, t1, *counts, _in_order(asked, t0, t1), stop)
    if traced:
        plan = plan._replace(system=with_inputs(system, padded(system.inputs, exactly=True)))
        path = _traced_path(plan, *begin(plan, y), asked, samples + usual + rows + 1 + asked.size)
    else:
        path = _host_path(plan, y, asked)
    dates = {name: getattr(path, name) + origin for name in ("t", "impulse_times", "time")}
    path = dataclasses.replace(path, **dates)
    if not traced:
        doubt_skipped(system, path.impulse_times, path.y_before, path.y_after, args)
        _doubt_underflow(without_records(system), y, args, path)
    return raise_if_failed(path, throw)


def simulate_ahead(system: System, y: Array, args: PyTree, options: Options) -> None:
    """Start compiling a plain simulation, while the caller does something else."""
    _, y, args, settings = prepare(system, y, args, options)
    t0, t1, samples, most = as_real([0, 1, 1, 1])
    plan = Simulation(system, args, settings, t0, t1, samples, most, None, None)
    walk.ahead(plan, blank_cursor(system, y), _CHUNK, False)


def _doubt_underflow(system: System, y: Array, args: PyTree, path: Path) -> None:
    """A flight fails if a lost population grows back, but it cannot see past its own end."""
    sizes = abs(np.asarray(path.y))
    is_lost = ((sizes > 0) & (sizes < least_population())).any(axis=0)
    if is_lost.any() and (is_lost & np.asarray(populations(system, y, args))).any():
        doubt(
            f"a population falls below {least_population():.0e}, where the precision cannot follow "
            "it. If it would grow back, the later path is wrong: make its logarithm the state."
        )


def _refuse_rounded_integers(t0: Any, t1: Any, times: Any, rtol: float) -> None:
    """Whole numbers, such as the nanoseconds since 1970, may have more digits than a float."""
    if is_traced((t0, t1, times)):
        return
    real = jax.dtypes.canonicalize_dtype(float)
    for given in map(np.asarray, (t0, t1, times)):
        if given.dtype.kind not in "iu":
            continue
        error = abs(given.astype(real).astype(np.int64) - given.astype(np.int64)).max(initial=0)
        if error > _TOLERANCES * rtol * abs(float(t1) - float(t0)):
            raise BadInput(
                f"These times are too large for {real}, which would move one by {error}. Count "
                "them from a nearer origin."
            )


@traced_once
def _reads_time(function: Function, y: Array, args: PyTree) -> bool:
    return hoist(lambda t, y: function(t, y, args), y).uses_time


def _origin(
    system: System, y: Array, args: PyTree, stop: Function | None, t0: Array, t1: Array, rtol: float
) -> Array:
    """The time from which to count. The start is best, since a late time has few digits to spare,
    but it serves only if nothing reads the time."""
    if not is_traced(t0) and float(t0) == 0:
        return t0
    has_dates = has_records(system) or clocks(system)
    if not (has_dates or uses_time(system, y, args) or (stop and _reads_time(stop, y, args))):
        return t0
    span = 0 if is_traced((t0, t1)) else float(t1) - float(t0)
    if span and (share := epsilon() * abs(float(t0)) / span) > _TOLERANCES * rtol:
        doubt(
            f"this model reads the time, whose rounding near {float(t0):g} is {share:.0e} of the "
            "whole run. Count it from a nearer origin."
        )
    return as_real(0)


def _resolvable(samples: int, t0: Array, t1: Array) -> Array:
    """No more samples than the precision of the time can tell apart."""
    t0, t1 = frozen((t0, t1))
    spacing = 2 * instant(xp.maximum(abs(t0), abs(t1))) + next_to_nothing()
    return xp.clip(xp.floor((t1 - t0) / spacing), 1, samples)


def _host_path(plan: Simulation, y: Array, asked: Array) -> Path:
    def near(t: Array) -> Simulation:
        return plan._replace(system=with_inputs(plan.system, window(plan.system.inputs, t, _CHUNK)))

    cursor, first = begin(near(plan.t0), y)
    records = [first]
    while int(cursor.code) == status.RUNNING:
        cursor, record = walk(near(cursor.t), cursor, _CHUNK, False)
        records.append(record)
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *records)
    if cursor.code == status.OK and not cursor.stopped and _is_apart(plan.t1, cursor.t):
        cursor = _at_the_end(near(cursor.t), cursor)
    return _path(plan, cursor, joined, asked, lambda mask, x, filler: x[mask])


def _is_apart(one: Array, other: Array) -> bool:
    return abs(float(one) - float(other)) > 2 * epsilon() * abs(float(one))


def _at_the_end(plan: Simulation, end: Cursor) -> Cursor:
    """The cursor at `t1` itself, which may lie an instant after its last leg."""
    wanted = (end.code == status.OK) & ~end.stopped
    wait = xp.where(wanted, plan.t1 - end.t, 0)
    # A last leg has its own derivative, which follows any jump that ends it.
    has_flown = end.t > plan.t0
    wait = xp.where(has_flown, frozen(wait), wait)
    t, y = stop_gradient_unless(wanted & ~has_flown, (end.t, end.y))
    later, is_sound = after_instant(plan._replace(times=None), t, y, wait)
    return end._replace(
        t=end.t + wait,
        y=end.y + xp.where(wanted, later - y, 0),
        code=xp.where(is_sound, end.code, status.TOO_FINE),
    )


def _checked_times(times: ArrayLike | Sequence[float] | None, t0: Array, t1: Array) -> Array:
    asked = as_real([] if times is None else times)
    if asked.ndim != 1:
        raise BadInput("times must be a list or a 1-D array.")
    if not is_traced((asked, t0, t1)):
        given = np.asarray(asked)
        for time in given[~((float(t0) <= given) & (given <= float(t1)))]:
            raise BadInput(
                f"The time {time:g} lies outside the simulation, from {float(t0):g} to "
                f"{float(t1):g}. Simulate for longer, or leave it out."
            )
    return asked


def _sortable(asked: Array, t0: Array, t1: Array) -> Array:
    return xp.where((t0 <= asked) & (asked <= t1), asked, np.inf)


def _in_order(asked: Array, t0: Array, t1: Array) -> Array | None:
    if not asked.size:
        return None
    length = asked.size + 1 if transforming() else max(_FEW_TIMES, 2 ** asked.size.bit_length())
    ordered = xp.sort(_sortable(asked, t0, t1))
    return xp.pad(ordered, (0, length - asked.size), constant_values=np.inf)


@compiled
def _traced_path(
    plan: Simulation, cursor: Cursor, first: LegRecord, asked: Array, length: int
) -> Path:
    end, record = walk(plan, cursor, length, True)

    def pack(mask: Array, x: Array, filler: float) -> Array:
        order = jnp.argsort(~mask, stable=True)
        return jnp.where(mask[order].reshape(-1, *[1] * (x.ndim - 1)), x[order], filler)

    joined = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, record)
    return _path(plan, _at_the_end(plan, end), joined, asked, pack, cursor.y)


def _path(
    plan: Simulation,
    end: Cursor,
    record: LegRecord,
    asked: Array,
    pack: Callable[..., Array],
    start: Array | None = None,
) -> Path:
    """`pack(mask, x, filler)` moves the entries in use to the front."""
    jumped = record.impulse >= 0
    sides = xp.stack([record.kept, jumped], axis=1).ravel()
    states = xp.stack([record.y_before, record.y], axis=1).reshape(len(sides), -1)
    at_times = xp.zeros((0, end.y.size), end.y.dtype)
    if asked.size:
        reached = pack(record.asked, record.y_asked, np.nan)
        reached = xp.pad(reached, ((0, asked.size), (0, 0)), constant_values=np.nan)
        order = xp.argsort(_sortable(asked, plan.t0, plan.t1), stable=True)
        at_times = reached[xp.argsort(order)]
    inputs = plan.system, plan.args, plan.t0, plan.t1, start
    final, time = nan_unless(end.code == status.OK, (end.y, end.t), inputs)
    return Path(
        t=pack(sides, xp.repeat(record.t, 2), np.nan),
        y=pack(sides, states, np.nan),
        impulse_times=pack(jumped, record.t, np.nan),
        y_before=pack(jumped, record.y_before, np.nan),
        y_after=pack(jumped, record.y, np.nan),
        impulses=pack(jumped, record.impulse, -1),
        final=final,
        status=as_status(end.code),
        at_times=at_times,
        stopped=end.stopped,
        time=time,
    )
