"""What a model says would be observed, with exact Jacobians by forward sensitivity analysis."""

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
from ...core.paths.walk import Cursor, Simulation, begin, blank_cursor, walk
from ...core.system import System
from ..cycles.measures import Quantity, quantity_function

# The legs in one call. Longer data take more calls of the same compiled program.
_LEGS = 128
# A path with more jumps than this is given up, since a trial has gone far astray.
_MOST_JUMPS = 200_000


class ObservedModel(NamedTuple):
    """A system, the `varied` parameters among its `args`, and the `quantities` that are seen."""

    system: System
    args: PyTree
    varied: Selection
    quantities: tuple[Quantity, ...]
    settings: Settings


class Prediction(NamedTuple):
    """The quantities `seen` at the requested times, and `before` and `after` each jump.

    The last axis of each array holds a value, then its derivatives in the start and in the varied
    parameters. A time that the path did not reach has NaN, and a jump not reached is left out.
    """

    seen: np.ndarray
    jump_times: np.ndarray
    before: np.ndarray
    after: np.ndarray
    code: int


class _Chunk(NamedTuple):
    """The result of one call. For each leg, `rows` holds its end time, and the quantities at a
    requested time, before its jump and after it.

    `rows_jacobian` and `end_jacobian` are the derivatives of the rows, and of the final state and
    time, in the chunk's initial state and time and in the parameters.
    """

    rows: Array
    rows_jacobian: Array
    end_jacobian: Array
    asked: Array
    jumped: Array
    cursor: Cursor


@compiled
def _chunk(model: ObservedModel, plan: Simulation, cursor: Cursor, is_first: Array) -> _Chunk:
    n = cursor.y.size
    functions = [quantity_function(each, n) for each in model.quantities]

    def fly(z: Array) -> tuple[tuple[Array, Array], PyTree]:
        args = model.varied.put(model.args, z[n + 1 :])
        own = plan._replace(system=model.system, args=args, settings=model.settings)
        opened, first = begin(own, z[:n])
        first = first._replace(impulse=jnp.where(is_first, first.impulse, -1))
        end, entries = walk(own, choose(is_first, opened, cursor._replace(y=z[:n], t=z[n])), _LEGS)
        entries = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, entries)
        look = jax.vmap(lambda t, y: jnp.array([f(t, y, args) for f in functions], y.dtype))
        asked = own.times[jnp.maximum(jnp.cumsum(entries.asked) - 1, 0)]  # pyright: ignore[reportOptionalSubscript]
        sides = (
            look(asked, entries.y_asked),
            look(entries.t, entries.y_before),
            look(entries.t, entries.y),
        )
        rows = jnp.concatenate([entries.t[:, None], *sides], axis=1)
        return (rows, jnp.append(end.y, end.t)), (rows, entries.asked, entries.impulse >= 0, end)

    z = jnp.concatenate([cursor.y, cursor.t[None], model.varied.take(model.args)])
    # A term such as sqrt(y) has an infinite slope at a start of zero. Such a start is seldom
    # fitted, so its column must not spoil the others.
    with finite_slopes(True):
        (of_rows, of_end), (rows, asked, jumped, end) = jax.jacfwd(fly, has_aux=True)(z)
    return _Chunk(rows, of_rows, of_end, asked, jumped, end)


def _arguments(
    model: ObservedModel, cursor: Cursor, times: np.ndarray, until: float, first: bool
) -> tuple:
    real: Any = cursor.y.dtype.type
    window = np.full(_LEGS + 1, np.inf, real)
    window[: len(times[:_LEGS])] = times[:_LEGS]
    none: Any = None
    plan = Simulation(none, none, none, real(0), real(until), real(1), real(np.inf), none, None)
    cursor = cursor._replace(asked=np.int32(0))
    return model, plan._replace(times=window), cursor, np.bool_(first)


def compile_ahead(model: ObservedModel, y: Array) -> None:
    _chunk.ahead(*_arguments(model, blank_cursor(model.system, y), np.zeros(0), 1, True))


def predict(
    model: ObservedModel,
    y: Array,
    times: np.ndarray,
    until: float,
    jumps: int = 0,
    slack: float = 0,
) -> Prediction:
    """The quantities at `times`, which are in order, and on both sides of each jump.

    The path ends at the time `until`. It may end sooner, once it has made `jumps` jumps and is
    `slack` past the last of `times`.
    """
    n, count = y.size, len(model.quantities)
    cursor = blank_cursor(model.system, y)
    # The Jacobian of the present state and time, with respect to the start and the parameters.
    sensitivity = np.eye(n + 1, n + model.varied.size) * (np.arange(n + 1) < n)[:, None]
    seen, at_jumps = [], []
    done = made = 0
    enough = times[-1] + slack if len(times) else 0
    while cursor.code == status.RUNNING:
        chunk = _chunk(*_arguments(model, cursor, times[done:], until, not seen))
        rows = np.concatenate(
            [chunk.rows[..., None], _chained(chunk.rows_jacobian, sensitivity)], -1
        )
        seen.append(rows[chunk.asked, 1 : 1 + count])
        at_jumps.append(rows[chunk.jumped])
        done, made = done + len(seen[-1]), made + len(at_jumps[-1])
        cursor, sensitivity = chunk.cursor, _chained(chunk.end_jacobian, sensitivity)
        if (done == len(times) and made >= jumps and cursor.t >= enough) or made > _MOST_JUMPS:
            break
    missing = np.full((len(times) - done, *seen[0].shape[1:]), np.nan)
    rows = np.concatenate(at_jumps)
    before, after = rows[:, 1 + count : 1 + 2 * count], rows[:, 1 + 2 * count :]
    return Prediction(np.concatenate([*seen, missing]), rows[:, 0], before, after, int(cursor.code))


def _chained(jacobian: Any, sensitivity: np.ndarray) -> np.ndarray:
    size = len(sensitivity)
    total = jacobian[..., :size] @ sensitivity
    total[..., size - 1 :] += jacobian[..., size:]
    return total
