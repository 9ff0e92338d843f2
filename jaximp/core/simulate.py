"""The path of a system over a span of time."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .. import defaults
from ..errors import BadInput
from . import status
from .arguments import as_arrays, as_real, prepare
from .compile.closures import frozen, is_traced
from .compile.host import choose, transforming, xp
from .compile.jit import compiled
from .failure import nan_unless, raise_if_failed
from .integrate.flight import after
from .options import Options, Settings, epsilon
from .poincare import advance, opening
from .status import Status, as_status
from .system import System

# The most impulses by default: under a transformation, where it sets a shape, and otherwise.
_TRACED_IMPULSES = 1000
_EAGER_IMPULSES = 1_000_000
# Legs in one compiled call.
_CHUNK = 2048
# Jumps have piled up when the last few span less than this fraction of the time so far.
_CROWDED = 1e-8
# Or when a flight grazes after a wait below this fraction of the longest.
_SHRUNK = 0.02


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
    """The end of each leg. `impulse` is -1 at a sample time, and `kept` false for padding."""

    t: Array
    y_before: Array
    y: Array
    impulse: Array
    kept: Array


def simulate(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree,
    t1: ArrayLike,
    *,
    t0: ArrayLike = 0.0,
    samples: int = defaults.SAMPLES,
    max_impulses: int | None = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Path:
    """Follow the system from `y` at `t0` until `t1`.

    Each point is integrated to, not interpolated. Works under `jit`, `vmap`, `grad`, `jacfwd` and
    `hessian`.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        t1: the time of the end.
        t0: the time of the start.
        samples: the number of equal intervals in the path.
        max_impulses: the most jumps. By default 1,000 under a JAX transformation, where it fixes
            the size of the arrays, and otherwise a million.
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
    system, y, args, settings = prepare(system, y, args, options)
    t0, t1 = as_real(t0), as_real(t1)
    forwards = is_traced((t0, t1)) or 0 <= float(t1) - float(t0) < np.inf
    if samples < 1 or not forwards:
        raise BadInput("simulate needs a finite t1 that is not before t0, and samples >= 1.")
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
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *records)
    final = np.where(int(cursor.code) == status.OK, cursor.y, np.nan).astype(y.dtype)
    arrays = _arrange(np, joined, lambda mask, x, filler: x[mask])
    return raise_if_failed(
        Path(*arrays, final=as_real(final), status=as_status(cursor.code)), throw
    )


def _begin(system: System, y: Array, args: PyTree, t0: Array, t1: Array) -> tuple[_Cursor, _Record]:
    opened, fired = opening(system, y, args, t0)
    code = xp.where(t1 > t0, status.RUNNING, status.OK)
    zero = xp.zeros_like(t0)
    cursor = _Cursor(
        t=t0,
        y=opened,
        sample=zero + 1,
        jumps=zero,
        recent=xp.full(4 * len(system.impulses) + 4, -np.inf, y.dtype),
        longest=zero,
        code=xp.where(t1 >= t0, code, status.STEP_LIMIT),
    )
    record = _Record(t0, y, opened, _first(fired), xp.asarray(True))
    return cursor, jax.tree.map(lambda x: xp.asarray(x)[None], record)


def _first(fired: Array) -> Array:
    return xp.where(fired.any(), xp.argmax(xp.append(fired, True)), -1).astype(int)


def _piling_up(cursor: _Cursor, span: _Span, code: Array) -> Array:
    """Zeno: jumps have crowded together, or were doing so when they became too fine to resolve."""
    recent = cursor.recent
    waits = jnp.diff(recent)
    crowded = recent[-1] - recent[0] <= max(_CROWDED, 64 * epsilon()) * (cursor.t - span.t0)
    shrinking = (waits[-1] < waits[-3]) & (waits[-1] < _SHRUNK * cursor.longest)
    soon = cursor.t - recent[-1] <= waits[-1] + waits[-2]
    return crowded | ((code == status.GRAZING) & shrinking & soon)


def _with_jump(cursor: _Cursor) -> _Cursor:
    """The cursor, having noted a jump at its present time."""
    recent = jnp.append(cursor.recent[1:], frozen(cursor.t))
    wait = jnp.where(cursor.jumps > 0, recent[-1] - recent[-2], 0)
    longest = jnp.maximum(cursor.longest, wait)
    return cursor._replace(jumps=cursor.jumps + 1, recent=recent, longest=longest)


def _leg(
    system: System, args: PyTree, span: _Span, settings: Settings, cursor: _Cursor
) -> tuple[_Cursor, _Record]:
    """On to the next jump or sample time, whichever is first."""
    running = cursor.code == status.RUNNING
    due = span.t1 - (span.t1 - span.t0) * (1 - cursor.sample / span.samples)
    stop = [after(due - cursor.t)]
    leg = advance(system, cursor.y, args, cursor.t, settings, extra=stop, active=running)
    ok = running & (leg.code == status.OK)
    impulse = jnp.where(ok, _first(leg.fired[:-1]), -1)
    sampled = leg.fired[-1] | (due - leg.time <= 16 * epsilon() * jnp.abs(due))
    sample = jnp.where(sampled, cursor.sample + 1, cursor.sample)
    moved = cursor._replace(t=leg.time, y=leg.y, sample=sample)
    moved = choose(impulse >= 0, _with_jump(moved), moved)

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

    def pack(mask: Array, x: Array, filler: float) -> Array:
        order = jnp.argsort(~mask, stable=True)
        return jnp.where(mask[order].reshape(-1, *[1] * (x.ndim - 1)), x[order], filler)

    joined = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, record)
    final = nan_unless(end.code == status.OK, end.y, (system, args, span, cursor.y))
    return Path(*_arrange(jnp, joined, pack), final=final, status=as_status(end.code))


def _arrange(xp: ModuleType, record: _Record, pack: Callable[..., Array]) -> tuple[Array, ...]:
    """The arrays of a `Path`; `pack(mask, x, filler)` moves the entries in use to the front."""
    jumped = record.impulse >= 0
    sides = xp.stack([record.kept, jumped], axis=1).ravel()
    states = xp.stack([record.y_before, record.y], axis=1).reshape(len(sides), -1)
    path = (pack(sides, x, np.nan) for x in (xp.repeat(record.t, 2), states))
    jumps = (pack(jumped, x, np.nan) for x in (record.t, record.y_before, record.y))
    return *path, *jumps, pack(jumped, record.impulse, -1)
