"""The columns of one series that drive a model, as its inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.records.inputs import Input, are_together
from ...errors import doubt
from ..errors import brief
from .keys import between_rows, bridges_gaps
from .numbers import Entry, readings
from .table import DataRows

# Rows are evenly spaced if this share of their spacings is the same, to this relative tolerance,
# which lets months and years vary in length.
_MOSTLY = 0.75
_EVEN = 0.11
_CODES = {
    "ADDL": "Give each further dose a row of its own.",
    "SS": "Give the earlier doses their own rows.",
    "RATE": "Write an infusion as an input.",
    "MDV": "Leave an observation that is missing empty.",
}


class Column(NamedTuple):
    """The cells of a column, their values with NaN for a gap, and the model's time in each row."""

    entries: Sequence[Entry]
    values: np.ndarray
    times: np.ndarray

    def take(self, rows: np.ndarray) -> "Column":
        return Column([self.entries[i] for i in rows], self.values[rows], self.times[rows])

    def refuse(self, is_wrong: np.ndarray, cause: str) -> None:
        """Raise the error of the first row that is wrong, if there is one."""
        if is_wrong.any():
            raise self.entries[int(np.argmax(is_wrong))].error(cause)

    def in_order(self) -> "Column":
        return self.take(np.argsort(self.times, kind="stable"))

    @property
    def is_constant(self) -> bool:
        return len(np.unique(self.values[np.isfinite(self.values)])) == 1


def _instants(times: np.ndarray) -> np.ndarray:
    """For times in order, a number for each that is the same for those that coincide."""
    return np.cumsum(np.append(True, ~are_together(times[:-1], times[1:])))[: len(times)] - 1


def _one_for_each_time(column: Column) -> Column:
    """For each time in order, a row that has a value, if any has. Rows at one time must agree."""
    column = column.in_order()
    instants, chosen = _instants(column.times), {}
    for i, value in enumerate(column.values):
        first = chosen.setdefault(instants[i], i)
        if np.isnan(column.values[first]) and not np.isnan(value):
            chosen[instants[i]] = i
        elif abs(value - column.values[first]) > 0:
            raise column.entries[i].error(
                f"differs from row {column.entries[first].row}, which has the same time. Give one "
                "value for each time, or name the column of the series with --series."
            )
    return column.take(np.array(list(chosen.values())))


def lasting_input(column: Column, kind: str) -> Input:
    """The input of a column that has a value at all times."""
    entries, values, times = column = _one_for_each_time(column)
    between, given = between_rows(kind), np.flatnonzero(np.isfinite(values))
    if not len(given):
        raise entries[0].error("is empty, and so is all of this input in its series. Give a value.")
    if not bridges_gaps(kind):
        remedy = f'Give a value, or write "{kind} over gaps" in [input].'
        column.refuse(np.isnan(values), f"is a gap in an input. {remedy}")
    if times[given[0]] > 0 and not column.is_constant:
        raise entries[given[0]].error(
            "is the first value of an input, but the model starts before that row. Give a value "
            "for the start, or start at that row with --origin."
        )
    if not (bridges_gaps(kind) or column.is_constant):
        _doubt_missing_rows(column)
    if between == "linear":
        values = np.interp(times, times[given], values[given])
    else:
        values = values[given[np.maximum(np.cumsum(np.isfinite(values)) - 1, 0)]]
    if times[0] > 0 and len(times) > 1:
        return Input(np.append(0, times), np.append(values[0], values), between)
    return Input(np.append(0, times[1:]), values, between)


def _doubt_missing_rows(column: Column) -> None:
    """Warn if evenly spaced rows skip one, since the row before then lasts longer."""
    spacings = np.diff(column.times)
    if not len(spacings):
        return
    usual = np.median(spacings)
    if np.mean(abs(spacings / usual - 1) < _EVEN) >= _MOSTLY:
        for i in np.flatnonzero(spacings > (2 - 2 * _EVEN) * usual)[:1]:
            before, after = column.entries[i : i + 2]
            doubt(
                f"the input {brief(before.column)} skips a time between rows {before.row} and "
                f'{after.row}. Add the row, or if that is meant, add "over gaps" in [input].'
            )


def dose_rows(column: Column) -> np.ndarray:
    """The rows at which an impulse fires, in order of time: those with a number other than 0."""
    rows = np.flatnonzero(np.nan_to_num(column.values))
    rows = rows[np.argsort(column.times[rows], kind="stable")]
    for i in np.flatnonzero(np.diff(_instants(column.times[rows])) == 0):
        earlier, later = (column.entries[row] for row in rows[i : i + 2])
        raise later.error(
            f"has the same time as row {earlier.row}. Join the two in one row, or name the column "
            "of the series with --series. Doses of two kinds need a column each."
        )
    return rows


def refuse_coded_rows(table: DataRows, observed: Sequence[Column]) -> None:
    """Refuse a table in NONMEM's style whose codes, if left unread, would change its meaning."""
    is_observed = np.isfinite([each.values for each in observed]).any(axis=0)
    for place in table.header.unused:
        code = table.header.titles[place].upper()
        for entry, seen in zip(table.column(place), np.broadcast_to(is_observed, len(table.rows))):
            if code in _CODES and any(readings(entry.cell).values()) and (seen or code != "MDV"):
                raise entry.error(f"is a code that is not read. {_CODES[code]}")


def row_input(column: Column, rows: np.ndarray) -> Input:
    """The input of a column that is read only in these rows, at which impulses fire."""
    column = column.take(rows)
    column.refuse(
        np.isnan(column.values), "is a gap, but the jump in this row reads it. Give a value."
    )
    if len(rows):
        column = _one_for_each_time(column)
    return Input(column.times, column.values, None)
