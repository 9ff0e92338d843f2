"""A data file as series: what was observed, and what drove it."""

import itertools
from pathlib import Path

import numpy as np

from ...core.records.inputs import Input
from ...core.records.series import Measurement, Series
from ...defaults import COUNTS
from ...errors import doubt
from ..errors import ModelError, brief, unknown
from ..parser import canonical
from .columns import Columns
from .date_formats import ORDERS
from .header import NO_SERIES, find_header, named_after
from .inputs import Column, dose_rows, lasting_input, refuse_coded_rows, row_input
from .keys import Reading
from .labels import refuse_several_series, series_rows, subject_column
from .numbers import MARKS, decimal_mark, is_missing, number, readings
from .sheets import sheets_of
from .table import NO, YES, DataRows, rows_under, time_column
from .times import Axis, model_times, unit_of_time

_MOST_LISTED = 12


def check_reading(reading: Reading) -> None:
    unit_of_time(reading.time_unit)
    if reading.decimal not in (None, *MARKS) or reading.date_order not in (None, *ORDERS):
        raise ModelError('decimal must be "." or ",", and date_order "dmy", "mdy" or "ymd".')


def read_series(path: Path, wanted: Columns, reading: Reading, errors: str) -> list[Series]:
    """The series in a file, without the model's functions. `errors` are those of each observed
    column for which the model names none."""
    table = _table(path, wanted, reading)
    places = table.header.named | _parameter_columns(table, wanted)
    stamps = table.column(time_column(table.header))
    cells = {name: table.column(place) for name, place in places.items()}
    numeric = (entry for column in (stamps, *cells.values()) for entry in column)
    mark = reading.decimal or decimal_mark(numeric, table.header.sheet.delimiter)
    # A clock that fires each month must meet monthly rows, on whatever day they fall.
    axis = Axis(
        unit_of_time(reading.time_unit), reading.origin, reading.date_order, wanted.is_driven
    )
    times, calendar = model_times(stamps, mark, axis)
    columns = {
        name: Column(entries, np.array([number(entry, mark) for entry in entries]), times)
        for name, entries in cells.items()
    }
    observed = [name for name in columns if name in wanted.observable]
    measured = {name: _measurement(name, columns, wanted, errors) for name in observed}
    marked = _impulse_rows(table)
    label, groups = _groups(table, reading, columns, wanted)
    constants = _constants(columns, groups, wanted)
    used = {*table.header.named, *constants, *itertools.chain(*wanted.doses.values())}
    read = [name for name in columns if name in used]
    if wanted.doses:
        refuse_coded_rows(table, [columns[name] for name in observed])
    _doubt_unused(table, wanted, {label, *(places[name] for name in read)})
    _doubt_zeros(columns, wanted)
    for name in sorted({*read} & wanted.lasting - {*table.header.named, *constants}):
        doubt(f"only the jumps read the column {name}. To use it between them, name it in [input].")

    def series(name: str, rows: np.ndarray) -> Series:
        own = {key: columns[key].take(rows) for key in read}
        return Series(
            times[rows],
            {key: own[key].values for key in observed},
            times[rows[marked[rows]]],
            name=name,
            inputs=_inputs(own, constants, wanted),
            measured={k: _in_rows(x, rows) for k, x in measured.items() if k in wanted.observe},
            calendar=calendar,
        )

    return [series(*each) for each in groups.items()]


def _table(path: Path, wanted: Columns, reading: Reading) -> DataRows:
    names = [*wanted.observable, *wanted.needed, *wanted.deviations]
    header = find_header(sheets_of(path), list(dict.fromkeys(names)), reading.sheet, reading.series)
    for name in (name for name in wanted.needed if name not in header.named):
        error = unknown("column", name, filter(None, header.titles))
        raise ModelError(f"the model reads a column that is not in this file: {error}")
    return rows_under(header)


def _parameter_columns(table: DataRows, wanted: Columns) -> dict[str, int]:
    """The columns that have a parameter's name, and may drive the model without being declared."""
    found = named_after(table.header, wanted.parameters) if wanted.is_driven else {}
    return {name: place for name, place in found.items() if name not in table.header.named}


def _groups(
    table: DataRows, reading: Reading, columns: dict[str, Column], wanted: Columns
) -> tuple[int | None, dict[str, np.ndarray]]:
    """The column that names the series, if there is one, and the rows of each series."""
    label = table.header.series
    if label is None and reading.series != NO_SERIES:
        label = subject_column(table)
        if label is None and table.header.named:
            values = [each.values for name, each in columns.items() if name in wanted.observable]
            stamps, times = table.column(table.header.time), next(iter(columns.values())).times
            refuse_several_series(table, stamps, times, values)
    return label, series_rows(table.column(label), len(table.rows))


def _constants(
    columns: dict[str, Column], groups: dict[str, np.ndarray], wanted: Columns
) -> list[str]:
    """The undeclared inputs: parameters' columns with one value in each series, as a weight has."""
    others = [k for k in columns if k in wanted.parameters and k not in wanted.needed]
    is_fixed = lambda name: all(columns[name].take(rows).is_constant for rows in groups.values())
    found = list(filter(is_fixed, others))
    for name in found:
        doubt(f"the column {name} replaces the parameter {name}, though it is not in [input].")
    return found


def _inputs(own: dict[str, Column], constants: list[str], wanted: Columns) -> dict[str, Input]:
    """The inputs of one series, from its `own` rows of the columns."""
    found = {name: lasting_input(own[name], kind) for name, kind in wanted.inputs.items()}
    found |= {name: Input([0], [np.nanmax(own[name].values)]) for name in constants}
    rows = {dose: dose_rows(own[dose]) for dose in wanted.doses}
    for name in own.keys() - found.keys():
        doses = [name] if name in rows else [k for k in rows if name in wanted.doses[k]]
        if doses:
            found[name] = row_input(own[name], np.concatenate([rows[dose] for dose in doses]))
    return found


def _measurement(
    name: str, columns: dict[str, Column], wanted: Columns, errors: str
) -> Measurement:
    """How a column was measured, once its values are seen to allow that."""
    found, column = Measurement(**wanted.observe.get(name, {})), columns[name]
    errors, values = found.errors_or(errors), column.values
    if errors == "log":
        column.refuse(values <= 0, "has no logarithm. Leave it empty, or use additive errors.")
    if errors in COUNTS:
        column.refuse(
            (values < 0) | (values % 1 > 0),
            f"is not a whole number from 0 up, as a count with {errors} errors must be. Use "
            "additive or log errors.",
        )
    if not isinstance(found.deviation, str):
        return found
    if (deviations := columns.get(canonical(found.deviation))) is None:
        raise ModelError(f"there is no column {brief(found.deviation)}, the deviation of {name}.")
    is_lacking = np.isfinite(values) & ~(deviations.values > 0)
    deviations.refuse(is_lacking, f"is no standard error of {name}. Give a positive one.")
    return found._replace(deviation=deviations.values)


def _in_rows(measured: Measurement, rows: np.ndarray) -> Measurement:
    known = measured.deviation
    return measured._replace(deviation=known[rows]) if isinstance(known, np.ndarray) else measured


def _doubt_zeros(columns: dict[str, Column], wanted: Columns) -> None:
    for dose in wanted.doses:
        zeros = np.flatnonzero(columns[dose].values == 0)
        if len(zeros) and dose not in wanted.inputs and wanted.acts_at_zero(dose):
            row = columns[dose].entries[zeros[0]].row
            doubt(
                f"{dose} is 0 in row {row}, which fires no impulse, though the jump would change "
                "the state. If it should fire, let rows name a column of marks."
            )


def _doubt_unused(table: DataRows, wanted: Columns, used: set[int | None]) -> None:
    header = table.header
    parameters = [i for i in named_after(header, wanted.parameters).values() if i not in used]
    others = [i for i in header.unused if i not in used and i not in parameters]
    listed = lambda places: ", ".join(brief(header.titles[i]) for i in places[:_MOST_LISTED])
    if others:
        doubt(f"these columns have no name of the model, and are left out: {listed(others)}.")
    if parameters:
        doubt(
            f"these columns have the name of a parameter, and are left out: {listed(parameters)}. "
            "To drive the model with one, name it in [input]."
        )


def _impulse_rows(table: DataRows) -> np.ndarray:
    header = table.header
    if header.time is None or header.impulse is None:
        return np.full(len(table.rows), not header.named)
    marked = []
    for entry in table.column(header.impulse):
        found = set(readings(entry.cell).values())
        word = f"{found.pop():g}" if len(found) == 1 else str(entry.cell).casefold()
        if not (is_missing(entry.cell) or word in YES | NO):
            raise entry.error("is no mark. Write 1 or yes in the row of an impulse's date.")
        marked.append(word in YES)
    return np.array(marked)
