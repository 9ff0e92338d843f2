"""The path of a system over a span of time."""

from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from . import status
from .compile.closures import choose, frozen, is_traced
from .compile.jit import compiled, transforming
from .failure import nan_unless, raise_if_failed
from .integrate.flight import after
from .options import Options, Settings, as_arrays, epsilon, prepare
from .poincare import advance, opening
from .status import Status, as_status
from .system import System

_TRACED_IMPULSES = 1000
_EAGER_IMPULSES = 1_000_000
_CHUNK = 2048


class Path(eqx.Module):
    """A simulated path. Under a JAX transformation the arrays end in NaN, to keep their shape.

    Attributes:
        t, y: the path, with two entries at the time of each jump: before it, and after.
        impulse_times, y_before, y_after: one entry for each jump.
        impulses: the index of each jump's impulse (the first, if several fired at once).
        final: the state at `t1`. After a failure it is NaN, and the path stops there.
        status: how the simulation ended.
    """

    t: Float[Array, " points"]
    y: Float[Array, "points n"]
    impulse_times: Float[Array, " jumps"]
    y_before: Float[Array, "jumps n"]
    y_after: Float[Array, "jumps n"]
    impulses: Int[Array, " jumps"]
    final: Float[Array, " n"]
    status: Status


class _Span(NamedTuple):
    t0: Array
    t1: Array
    samples: Array
    max_impulses: Array


class _Cursor(NamedTuple):
    t: Array
    y: Array
    sample: Array
    jumps: Array
    # The times of the last jumps (more than can coincide), latest last, and the longest wait
    # between two.
    recent: Array
    longest: Array
    code: Array


class _Record(NamedTuple):
    t: Any
    y_before: Any
    y: Any
    impulse: Any
    kept: Any


def simulate(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree,
    t1: ArrayLike,
    *,
    t0: ArrayLike = 0.0,
    samples: int = 1000,
    max_impulses: int | None = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Path:
    """Follow the system from `y` at `t0` until `t1`.

    The path holds `samples` equal intervals and both sides of every jump. Each point is
    integrated to, not interpolated. `max_impulses` defaults to 1,000 under a JAX transformation,
    where it fixes the size of the arrays, and otherwise to a million.

    >>> cull = ji.TimedImpulse(1.0, lambda t, y, a: y / 2)
    >>> path = ji.simulate(ji.System(lambda t, y, a: 0 * y, cull), jnp.array([8.0]), None, 2.5)
    >>> path.impulse_times.tolist(), path.final.tolist()
    ([1.0, 2.0], [2.0])
    """
    system, y, args, settings = prepare(system, y, args, options)
    t0, t1 = jnp.asarray(t0, y.dtype), jnp.asarray(t1, y.dtype)
    if samples < 1 or not (is_traced((t0, t1)) or 0 <= float(t1) - float(t0) < np.inf):
        raise ValueError("simulate needs a finite t1 that is not before t0, and samples >= 1.")
    cursor, first = _begin(system, y, args, t0, t1)
    traced = transforming()
    most = max_impulses or (_TRACED_IMPULSES if traced else _EAGER_IMPULSES)
    span = _Span(t0, t1, *as_arrays((float(samples), float(most))))
    if traced:
        path = _traced_path(system, args, span, cursor, first, settings, samples + most + 1)
        return raise_if_failed(path, throw)
    records = [first]
    while int(cursor.code) == status.RUNNING:
        cursor, record = _legs(system, args, span, cursor, settings, _CHUNK)
        records.append(record)
    joined = _Record(*(np.concatenate(column) for column in zip(*jax.device_get(records))))
    final = np.where(int(cursor.code) == status.OK, cursor.y, np.nan).astype(y.dtype)
    arrays = _arrange(np, joined, lambda mask, x, filler: x[mask])
    return raise_if_failed(
        Path(*jax.device_put((*arrays, final)), status=as_status(cursor.code)), throw
    )


@compiled
def _begin(system: System, y: Array, args: PyTree, t0: Array, t1: Array) -> tuple[_Cursor, _Record]:
    opened, fired = opening(system, y, args, t0)
    zero, code = jnp.zeros_like(t0), jnp.where(t1 > t0, status.RUNNING, status.OK)
    code = jnp.where(t1 >= t0, code, status.STEP_LIMIT)
    cursor = _Cursor(
        t0,
        opened,
        zero + 1,
        zero,
        jnp.full(4 * len(system.impulses) + 4, -jnp.inf, y.dtype),
        zero,
        code,
    )
    record = _Record(t0, y, opened, _first(fired), jnp.asarray(True))
    return cursor, jax.tree.map(lambda x: x[None], record)


def _first(fired: Array) -> Array:
    return jnp.where(jnp.any(fired), jnp.argmax(jnp.append(fired, True)), -1)


def _piling_up(cursor: _Cursor, span: _Span, code: Array) -> Array:
    """Zeno: jumps have crowded together, or were doing so when they became too fine to resolve."""
    recent, waits = cursor.recent, jnp.diff(cursor.recent)
    crowded = recent[-1] - recent[0] <= max(1e-8, 64 * epsilon()) * (cursor.t - span.t0)
    shrinking = (waits[-1] < waits[-3]) & (waits[-1] < 0.02 * cursor.longest)
    soon = cursor.t - recent[-1] <= waits[-1] + waits[-2]
    return crowded | ((code == status.GRAZING) & shrinking & soon)


def _leg(system: System, args: PyTree, span: _Span, settings: Settings, cursor: _Cursor) -> Any:
    """On to the next jump or sample time, whichever is first."""
    running = cursor.code == status.RUNNING
    due = span.t1 - (span.t1 - span.t0) * (1 - cursor.sample / span.samples)
    stop = [after(due - cursor.t)]
    leg = advance(system, cursor.y, args, cursor.t, settings, extra=stop, active=running)
    ok = running & (leg.code == status.OK)
    impulse = jnp.where(ok, _first(leg.fired[:-1]), -1)
    sampled = leg.fired[-1] | (due - leg.time <= 16 * epsilon() * jnp.abs(due))
    recent = jnp.append(cursor.recent[1:], frozen(leg.time))
    wait = jnp.where(cursor.jumps > 0, recent[-1] - recent[-2], 0)
    jumped = cursor.jumps + 1, recent, jnp.maximum(cursor.longest, wait)
    history = choose(impulse >= 0, jumped, (cursor.jumps, cursor.recent, cursor.longest))
    sample = jnp.where(sampled, cursor.sample + 1, cursor.sample)
    moved = _Cursor._make((leg.time, leg.y, sample, *history, cursor.code))

    code = jnp.where(sample > span.samples, status.OK, status.RUNNING)
    code = jnp.where(moved.jumps > span.max_impulses, status.STEP_LIMIT, code)
    code = jnp.where(ok, code, leg.code)
    code = jnp.where(_piling_up(frozen(moved), frozen(span), code), status.ZENO, code)
    cursor = choose(ok, moved, cursor)._replace(code=jnp.where(running, code, cursor.code))
    return cursor, _Record(leg.time, leg.y_before, leg.y, impulse, ok)


@compiled
def _legs(
    system: System, args: PyTree, span: _Span, cursor: _Cursor, settings: Settings, length: int
) -> tuple[_Cursor, _Record]:
    step = lambda cursor, _: _leg(system, args, span, settings, cursor)
    return jax.lax.scan(step, cursor, length=length)


@compiled
def _traced_path(
    system: System,
    args: PyTree,
    span: _Span,
    cursor: _Cursor,
    first: _Record,
    settings: Settings,
    length: int,
) -> Path:
    end, record = _legs(system, args, span, cursor, settings, length)

    def pack(mask: Array, x: Array, filler: Any) -> Array:
        order = jnp.argsort(~mask, stable=True)
        return jnp.where(mask[order].reshape(-1, *[1] * (x.ndim - 1)), x[order], filler)

    joined = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, record)
    final = nan_unless(end.code == status.OK, end.y, (system, args, span, cursor.y))
    return Path(*_arrange(jnp, joined, pack), final=final, status=as_status(end.code))


def _arrange(xp: Any, record: _Record, pack: Any) -> tuple[Any, ...]:
    """The arrays of a `Path`; `pack(mask, x, filler)` moves the entries in use to the front."""
    jumped = record.impulse >= 0
    sides = xp.stack([record.kept, jumped], axis=1).ravel()
    states = xp.stack([record.y_before, record.y], axis=1).reshape(len(sides), -1)
    path = (pack(sides, x, np.nan) for x in (xp.repeat(record.t, 2), states))
    jumps = (pack(jumped, x, np.nan) for x in (record.t, record.y_before, record.y))
    return *path, *jumps, pack(jumped, record.impulse, -1)
