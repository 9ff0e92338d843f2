"""A recorded column that drives a system, and its value at any time.

The times of its rows are the knots of a piecewise constant or piecewise linear function. No flight
passes a knot, so a flight needs only the one `Segment` in which it lies, and never the table.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...errors import BadInput, doubt
from ..compile.closures import frozen, is_traced
from ..compile.host import xp
from ..options import time_rounding
from ..switching.staircase import is_above

Between = Literal["hold", "linear"] | None
# Tables of up to `_FEW_ROWS` rows share one compiled program, and so do those of up to `_STRIDE`
# times as many, and so on.
_FEW_ROWS = 2**14
_STRIDE = 16


class Input(eqx.Module):
    """A column of records that replaces a parameter for as long as they last.

    The last row lasts for as long as the one before it, and a single row lasts for ever. After that
    the parameter has its own value again. Every row's time is located, and `times` and `values` may
    be traced.

    Args:
        times: the time of each row, in any order.
        values: the value in each row.
        between: `"hold"` keeps each value until the next row, and `"linear"` interpolates. With
            `None` the column has a value only in its rows, as a dose does, and only an impulse with
            `rows` reads it.

    Raises:
        ValueError: if two times are the same, a number is not finite, or the lengths differ. If the
            times are traced, a path fails at two that are the same.

    >>> catches = ji.Input([0, 1, 2], [3.0, 1.0, 2.0])
    >>> stock = ji.System(lambda t, y, a: -a["catch"], inputs={"catch": catches})
    >>> round(float(ji.simulate(stock, jnp.array([10.0]), {"catch": 0.5}, 5).final[0]), 9)
    3.0
    """

    times: Float[Array, " rows"]
    values: Float[Array, " rows"]
    end: Float[Array, ""]
    between: Between = eqx.field(static=True)

    def __init__(
        self,
        times: Float[ArrayLike, " rows"] | Any,
        values: Float[ArrayLike, " rows"] | Any,
        between: Between = "hold",
    ):
        if between not in ("hold", "linear", None):
            raise BadInput(f'between must be "hold", "linear" or None, not {between!r}.')
        times, values = _column(times), _column(values)
        _check_rows(times, values, between)
        (self.times, self.values), self.between = _in_order(times, values), between
        is_endless = between is None or len(self.times) < 2
        self.end = _column(np.inf) if is_endless else 2 * self.times[-1] - self.times[-2]

    @property
    def digest(self) -> str:
        """The SHA-256 of its rows, by which a store knows them again."""
        return hashlib.sha256(np.array([self.times, self.values]).tobytes()).hexdigest()


# For each name, its records. None stands for records that the model expects, and was not given.
Inputs = Mapping[str, Input | None]


def _column(numbers: Any) -> Any:
    if any(map(np.iscomplexobj, jax.tree.leaves(numbers))):
        raise BadInput("An input is complex, and jaximp works in real numbers.")
    real = jax.dtypes.canonicalize_dtype(float)
    return (jnp if is_traced(numbers) else np).asarray(numbers, real)


def _check_rows(times: Any, values: Any, between: Between) -> None:
    if times.ndim != 1 or times.shape != values.shape or (between and not times.size):
        raise BadInput("An input needs a list of times, and one value for each.")
    for name, column in (("time", times), ("value", values)):
        for i in () if is_traced(column) else np.flatnonzero(~np.isfinite(column)):
            raise BadInput(
                f"The {name} at index {i} of an input is {column[i]}. Give a number, or leave that "
                "row out."
            )


def _in_order(times: Any, values: Any) -> tuple[Any, Any]:
    order = times.argsort()
    times, values = times[order], (jnp.asarray(values) if is_traced(order) else values)[order]
    repeats = are_together(times[:-1], times[1:])
    if is_traced(times):
        is_shared = jnp.pad(repeats, (0, 1)) | jnp.pad(repeats, (1, 0))
        return times, jnp.where(is_shared[: len(times)], np.nan, values)
    for time in times[1:][repeats]:
        raise BadInput(f"An input has two rows at the time {time:.15g}. Join them in one.")
    return times, values


def are_together(earlier: Any, later: Any) -> Any:
    """Whether a flight could not tell the `later` time from the `earlier` one."""
    return later - earlier <= 4 * time_rounding(later)


class Segment(eqx.Module):
    """An input from the row at the time `start` until the next `knot`, which may be infinite.

    It is `recorded` unless the records have ended, and `continues` if another row lies at the knot.
    """

    start: Array
    value: Array
    knot: Array
    next_value: Array
    recorded: Array
    continues: Array
    between: Between = eqx.field(static=True)

    def within(self, t: Any, own: Any) -> Array:
        """The value at `t`, continued smoothly past the knot. `own` is that of the parameter."""
        if self.between != "linear":
            return xp.where(self.recorded, self.value, own)
        start, knot = (
            xp.where(self.continues, self.start, 0),
            xp.where(self.continues, self.knot, 1),
        )
        slope = xp.where(self.continues, self.next_value - self.value, 0) / (knot - start)
        return xp.where(self.recorded, self.value + slope * (t - start), own)

    def up_to_knot(self, t: Any, own: Any) -> Array:
        """The value at a time up to and including the knot, at which the next row takes over."""
        knot = jnp.where(jnp.isinf(self.knot), 0, self.knot)
        # A switch, so that a threshold which moves across the state at the knot fires.
        is_there = is_above(jnp.where(jnp.isinf(self.knot), -1, t - knot + time_rounding(knot) / 2))
        return jnp.where(is_there, self.after_knot(own), self.within(t, own))

    def in_row(self, t: Any, own: Any) -> Array:
        """The value in the row at the time `t`, for an input that has none between its rows."""
        value = jnp.where(self.begins_at(t), self.value, own)
        return jnp.where(has_come(self.knot, t), self.after_knot(own), value)

    def begins_at(self, t: Any) -> Array:
        start, t = frozen((self.start, t))
        return t - start <= time_rounding(t)

    def after_knot(self, own: Any) -> Array:
        return jnp.where(self.continues, self.next_value, own)


def has_come(time: Any, now: Any) -> Array:
    """Whether `time` is past, or within rounding of `now`."""
    time, now = frozen((time, now))
    return time <= now + time_rounding(now)


def segment_at(table: Input, t: Any) -> Segment:
    """The segment in which `t` lies. The table must come from `window` or `padded`."""
    ahead = xp.searchsorted(*frozen((table.times, t + time_rounding(t))), side="right")
    row, recorded = xp.maximum(ahead - 1, 0), ~has_come(table.end, t)
    # Before its first row an input has no value. That must not pass for the parameter's own.
    missing = np.nan if table.between else 0.0
    return Segment(
        start=xp.where(ahead > 0, table.times[row], -np.inf),
        value=xp.where(ahead > 0, table.values[row], missing),
        knot=xp.where(recorded, xp.minimum(table.times[ahead], table.end), np.inf),
        next_value=table.values[ahead],
        recorded=recorded,
        continues=xp.isfinite(table.times[ahead]),
        between=table.between,
    )


def _with_rows(table: Input, times: Any, values: Any, end: Any) -> Input:
    """A table of this kind with other rows, which are not checked."""
    return jax.tree.unflatten(jax.tree.structure(table), (times, values, end))


def windows(several: Sequence[Inputs], times: Any, legs: int) -> dict[str, Input | None]:
    """On the host, the rows that so many legs can reach, for each of `several` paths from its own
    time. The paths are stacked along a first axis.

    The number of rows is fixed, so tables of any length share one compiled program, and a call
    copies only what it needs. Rows that are not a table's own lie at an infinite time.
    """
    count, past = legs + 3, times + time_rounding(times)

    def stacked(tables: list[Any]) -> Input:
        shape = len(tables), count + 1
        knots, values = np.full(shape, np.inf, past.dtype), np.zeros(shape, past.dtype)
        for i, table in enumerate(tables):
            first = max(np.searchsorted(table.times, past[i], side="right") - 1, 0)
            own = slice(first, min(first + count, len(table.times)))
            knots[i, : own.stop - first] = np.asarray(table.times)[own]
            values[i, : own.stop - first] = np.asarray(table.values)[own]
        return _with_rows(tables[0], knots, values, np.array([each.end for each in tables]))

    return {name: x and stacked([each[name] for each in several]) for name, x in several[0].items()}


def window(inputs: Inputs, t: Any, legs: int) -> dict[str, Input | None]:
    """`windows` for one path."""
    return jax.tree.map(lambda x: x[0], windows([inputs], np.atleast_1d(_column(t)), legs))


def padded(inputs: Inputs, exactly: bool = False, rows: int = _FEW_ROWS) -> dict[str, Input | None]:
    """The whole tables, with a last row at an infinite time. Unless `exactly`, more such rows fill
    each up to so many `rows`, or if it is longer to one of a few lengths."""

    def filled(table: Input) -> Input:
        count = len(table.times) if exactly else rows
        while count < len(table.times):
            count *= _STRIDE
        blank = np.zeros(count + 1 - len(table.times), table.times.dtype)
        times, values = xp.append(table.times, blank + np.inf), xp.append(table.values, blank)
        return _with_rows(table, times, values, table.end)

    return {name: table and filled(table) for name, table in inputs.items()}


def values_at(inputs: Inputs, t: Any, args: PyTree) -> PyTree:
    """The parameters at the time `t`. The tables must come from `window` or `padded`."""
    lasting = {name: table for name, table in inputs.items() if table and table.between}
    now = {name: segment_at(table, t).within(t, args[name]) for name, table in lasting.items()}
    return args | now if now else args


def values_along(inputs: Inputs, times: Any, args: PyTree) -> dict[str, np.ndarray]:
    """On the host, the value at these times of each input that has one between its rows."""
    tables = padded(inputs, exactly=True).items()
    at = lambda name, table: segment_at(table, np.asarray(times)).within(times, args[name])
    return {name: np.asarray(at(name, table)) for name, table in tables if table and table.between}


def doubt_reverting(inputs: Inputs, args: PyTree, until: Any) -> None:
    """Warn if a constant, such as a weight, gives way to another value before the time `until`."""
    for name, table in inputs.items():
        if table is None or is_traced((table, args[name], until)) or table.end >= until:
            continue
        if np.ptp(values := np.asarray(table.values)) == 0 and values[0] != args[name]:
            doubt(
                f"{name} is {values[0]:g} throughout its records, and has its own value of "
                f"{args[name]:g} from time {table.end:g} on. To keep it, set that value too."
            )


def check_inputs(inputs: Inputs, args: PyTree, t0: Any) -> None:
    """Refuse inputs that cannot drive a path from the time `t0`."""
    for name, table in inputs.items():
        if not isinstance(args, Mapping) or name not in args:
            raise BadInput(
                f"The input {name} replaces a parameter, so args must be a dict with that key. Its "
                "value there holds once the records have ended."
            )
        is_known = table and table.between and not is_traced((table.times, t0))
        if table and is_known and not has_come(np.asarray(table.times)[0], np.asarray(t0)):
            raise BadInput(
                f"The input {name} begins at time {table.times[0]:g}, after the start at "
                f"{float(t0):g}. Give it a row for the start."
            )
