"""What a model says would be observed, with exact Jacobians by forward sensitivity analysis."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core import status
from ...core.compile.closures import Selection
from ...core.compile.host import choose
from ...core.compile.jit import compiled
from ...core.derivatives.powers import finite_slopes
from ...core.options import Settings
from ...core.paths.walk import Cursor, Simulation, begin, blank_cursor, walk_at_most
from ...core.records.driven import with_inputs
from ...core.records.inputs import Inputs, values_at, windows
from ...core.records.starts import started
from ...core.system import System
from ..cycles.measures import Quantity, quantity_function

# One call follows so many paths for so many legs: with one series, and with several. More of either
# take more calls of the same compiled program.
ALONE, TOGETHER = (1, 128), (32, 32)
# A path with more jumps than this, besides those of its records, is given up, since a trial has
# gone far astray.
_MOST_JUMPS = 200_000


class ObservedModel(NamedTuple):
    """A system, the `varied` parameters among its `args`, and the `quantities` that are seen.
    `start` has the formulas of any `states` that begin at a function of the parameters."""

    system: System
    args: PyTree
    varied: Selection
    quantities: tuple[Quantity, ...]
    settings: Settings
    states: tuple[str, ...]
    start: dict[str, Any]
    shape: tuple[int, int]


class Request(NamedTuple):
    """A path from `y` under these `inputs`, to be seen at `times`, which are in order.

    It ends at the time `until`. It may end sooner, once it has made so many `jumps` and has come to
    the time `enough`.
    """

    y: np.ndarray
    inputs: Inputs
    times: np.ndarray
    until: float
    jumps: int
    enough: float


class Prediction(NamedTuple):
    """The quantities `seen` at the requested times, and `before` and `after` each jump.

    The last axis of each array holds a value, then its derivatives in the start and in the varied
    parameters. A time that the path did not reach has NaN, and a jump not reached is left out.
    """

    seen: np.ndarray
    jump_times: np.ndarray
    before: np.ndarray
    after: np.ndarray


class _Progress(NamedTuple):
    """What a path needs for its next legs. `sensitivity` is the Jacobian of its present state and
    time, in the start and the parameters."""

    cursor: Cursor
    sensitivity: Any
    times: Any
    until: Any
    inputs: Inputs


class _Chunk(NamedTuple):
    """The result of some legs. For each, `rows` holds its end time, and the quantities at a
    requested time, before its jump and after it; each with its derivatives, as in `Prediction`."""

    rows: Array
    asked: Array
    jumped: Array
    cursor: Cursor
    sensitivity: Array


def _chunk(model: ObservedModel, is_first: Array, so_far: _Progress) -> _Chunk:
    cursor, n = so_far.cursor, so_far.cursor.y.size
    functions = [quantity_function(each, n) for each in model.quantities]
    system, zero = with_inputs(model.system, so_far.inputs), jnp.zeros_like(cursor.t)

    def fly(z: Array) -> tuple[tuple[Array, Array], PyTree]:
        args = model.varied.put(model.args, z[n + 1 :])
        span = zero, so_far.until, zero + 1, zero + np.inf
        plan = Simulation(system, args, model.settings, *span, so_far.times, None)
        opened, first = begin(plan, started(z[:n], args, model.states, model.start, system.inputs))
        first = first._replace(impulse=jnp.where(is_first, first.impulse, -1))
        opened = opened._replace(
            code=choose(cursor.code == status.RUNNING, opened.code, cursor.code)
        )
        here = choose(is_first, opened, cursor._replace(y=z[:n], t=z[n]))
        end, entries = walk_at_most(plan, here, model.shape[1])
        entries = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, entries)

        @jax.vmap
        def look(t: Array, y: Array) -> Array:
            now = values_at(system.inputs, t, args)
            return jnp.array([f(t, y, now) for f in functions], y.dtype)

        asked = so_far.times[jnp.maximum(jnp.cumsum(entries.asked) - 1, 0)]
        times = jnp.concatenate([asked, entries.t, entries.t])
        sides = look(times, jnp.concatenate([entries.y_asked, entries.y_before, entries.y]))
        rows = jnp.concatenate([entries.t[:, None], *jnp.split(sides, 3)], axis=1)
        return (rows, jnp.append(end.y, end.t)), (rows, entries.asked, entries.impulse >= 0, end)

    z = jnp.concatenate([cursor.y, cursor.t[None], model.varied.take(model.args)])
    # A term such as sqrt(y) has an infinite slope at a start of zero. Such a start is seldom
    # fitted, so its column must not spoil the others.
    with finite_slopes(True):
        (of_rows, of_end), (rows, asked, jumped, end) = jax.jacfwd(fly, has_aux=True)(z)
    rows = jnp.concatenate([rows[..., None], _chained(of_rows, so_far.sensitivity)], axis=-1)
    return _Chunk(rows, asked, jumped, end, _chained(of_end, so_far.sensitivity))


def _chained(jacobian: Array, sensitivity: Array) -> Array:
    """A Jacobian in the present state, the time and the parameters, as one in the start and the
    parameters."""
    size = len(sensitivity)
    direct = jnp.pad(jacobian[..., size:], [(0, 0)] * (jacobian.ndim - 1) + [(size - 1, 0)])
    return jacobian[..., :size] @ sensitivity + direct


@compiled
def _chunks(model: ObservedModel, is_first: Array, so_far: _Progress) -> _Chunk:
    # One path after another, since their legs differ in number and in length.
    return jax.lax.map(functools.partial(_chunk, model, is_first), so_far)


def _at_start(model: ObservedModel, requests: Sequence[Request]) -> tuple[Cursor, np.ndarray]:
    """The cursor and the sensitivity of each path."""
    width, n = len(requests), len(requests[0].y)
    stacked = lambda x: np.repeat(np.asarray(x)[None], width, axis=0)
    cursor = jax.tree.map(stacked, blank_cursor(model.system, requests[0].y))  # pyright: ignore[reportArgumentType]
    unit = np.eye(n + 1, n + model.varied.size) * (np.arange(n + 1) < n)[:, None]
    return cursor._replace(y=np.array([each.y for each in requests])), stacked(unit)


def _progress(
    model: ObservedModel,
    requests: Sequence[Request],
    cursor: Cursor,
    sensitivity: Any,
    done: np.ndarray,
) -> _Progress:
    """The paths as they stand, each of which has been seen `done` times."""
    legs = model.shape[1]
    times = np.full((len(requests), legs + 1), np.inf)
    for row, each, first in zip(times, requests, done):
        ahead = each.times[first : first + legs]
        row[: len(ahead)] = ahead
    until = np.array([each.until for each in requests], float)
    inputs = windows([each.inputs for each in requests], cursor.t, legs)
    return _Progress(cursor._replace(asked=0 * cursor.asked), sensitivity, times, until, inputs)


def compile_ahead(model: ObservedModel, y: np.ndarray, inputs: Inputs) -> None:
    requests = [Request(y, inputs, np.zeros(0), 1, 0, 0)] * model.shape[0]
    so_far = _progress(model, requests, *_at_start(model, requests), np.zeros(len(requests), int))
    _chunks.ahead(model, np.True_, so_far)  # pyright: ignore[reportArgumentType]


def predict(model: ObservedModel, requests: Sequence[Request]) -> list[Prediction]:
    """The quantities at each request's times, and on both sides of each of its jumps."""
    width = model.shape[0]
    groups = (requests[first : first + width] for first in range(0, len(requests), width))
    return [each for group in groups for each in _predict_group(model, group)]


def _predict_group(model: ObservedModel, group: Sequence[Request]) -> list[Prediction]:
    requests = [*group, *[group[0]] * (model.shape[0] - len(group))]
    needs = [(len(x.times), x.jumps, x.enough, _most_jumps(x)) for x in requests]
    times, jumps, enough, most = np.transpose(needs)
    cursor, sensitivity = _at_start(model, requests)
    running = np.arange(len(requests)) < len(group)
    done, made, chunks = np.zeros(len(requests), int), 0, []
    while running.any():
        cursor = cursor._replace(code=np.where(running, cursor.code, status.OK))
        so_far = _progress(model, requests, cursor, sensitivity, done)
        chunks.append(chunk := _chunks(model, np.bool_(not chunks), so_far))  # pyright: ignore[reportArgumentType]
        done, made = done + chunk.asked.sum(axis=1), made + chunk.jumped.sum(axis=1)
        cursor, sensitivity = chunk.cursor, chunk.sensitivity
        has_all = (done == times) & (made >= jumps) & (cursor.t >= enough)
        running &= (cursor.code == status.RUNNING) & ~has_all & (made <= most)
    rows, asked, jumped = (np.concatenate(parts, axis=1) for parts in list(zip(*chunks))[:3])
    return [
        _prediction(rows[i][asked[i]], rows[i][jumped[i]], len(each.times))
        for i, each in enumerate(group)
    ]


def _most_jumps(request: Request) -> int:
    return _MOST_JUMPS + sum(len(table.times) for table in request.inputs.values() if table)


def _prediction(at_times: np.ndarray, at_jumps: np.ndarray, times: int) -> Prediction:
    count = at_jumps.shape[1] // 3
    seen = np.full((times, count, at_times.shape[-1]), np.nan)
    seen[: len(at_times)] = at_times[:, 1 : 1 + count]
    before, after = at_jumps[:, 1 + count : 1 + 2 * count], at_jumps[:, 1 + 2 * count :]
    return Prediction(seen, at_jumps[:, 0], before, after)
