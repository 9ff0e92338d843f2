"""Reading a model's file and its records, and the checks that need the whole model."""

import dataclasses
import functools
import os
import re
from pathlib import Path

from ..core.records.series import Series
from .data.columns import columns_of
from .data.keys import Reading, doubt_changed
from .data.read import check_reading, read_series
from .errors import ModelError, located, unknown
from .model import (
    Model,
    checked,
    data_of,
    equations_of,
    names_in_start,
    names_in_use,
    reading_for,
    start_formulas,
    stated_chances,
    takes_records,
)
from .parser import Node, canonical
from .schema import find, read_document, with_row_columns


def load(name_or_path: str | os.PathLike[str]) -> Model:
    """Read a model from the catalog or from a file.

    Args:
        name_or_path: a name that `jaximp models` lists, or the path of a model file.

    Returns:
        The model's system, start and parameters.

    Raises:
        ModelError: for any mistake, with the file, the key and the remedy.

    >>> ji.load("pei-wang").states
    ('x', 'y')
    """
    source = os.fspath(name_or_path)
    document = read_document(find(source))
    with located(source):
        model = Model(with_row_columns(document), source)
        _check_added(model)
        _check_records(model)
        stated, _ = stated_chances(model), model.prior
        for name in stated["uncertain"].keys() & stated["random"]:
            raise ModelError(f"{name} is in both [uncertain] and [random]. Choose one.")
        checked(model)
    doubt_changed(document["records"])
    if not (data_of(model) and takes_records(model)):
        return model
    return dataclasses.replace(model, _records=functools.cache(lambda: _own_series(model)))


def read_data(
    path: str | os.PathLike[str] | None,
    model: Model,
    *,
    time_unit: str | None = None,
    origin: float | str | None = None,
    series: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    errors: str = "additive",
    positive: bool = False,
) -> list[Series]:
    """Read the records of a model from a CSV, TSV or xlsx file; see docs/records.md.

    Any keyword from `time_unit` to `sheet` that is left out is taken from the model's file.

    Args:
        path: the path of the data file, or None for the one that the model names as its `data`.
        model: the model whose states, `[define]` names and inputs the columns have.
        time_unit: the model's unit, from `"second"` to `"year"`. Dates need it, and times whose
            heading names another unit are converted to it.
        origin: the time or date that is the model's time 0; by default 0, or the earliest date.
        series: the heading of the column that names the series, or `"none"` if all rows are one
            series whatever their times.
        decimal: `"."` or `","`, where the file does not show which.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, likewise.
        sheet: the name of the sheet to read, if several hold data.
        errors: those of the fit to come, so that a value which they rule out is refused with its
            row.
        positive: the same as `errors="log"`.

    Returns:
        One `Series` for each label in the column of series, or just one. A `Doubt` names the
        unknown columns and the summary rows that were left out. Comments, rows above the header,
        rows with neither a time nor a number, and columns with no heading are passed over without
        one.

    Raises:
        ModelError: for anything that is unreadable or ambiguous, with its row and column.
    """
    if path is None and (path := data_of(model)) is None:
        raise ModelError('data is missing. Name a file of records, or add data = "counts.csv".')
    given = Reading(time_unit, origin, series, decimal, date_order, sheet)
    check_reading(reading := reading_for(model, Path(path), given))
    equations = equations_of(model)
    wanted = columns_of(model._document, equations)
    with located(os.fspath(path)):
        found = read_series(Path(path), wanted, reading, "log" if positive else errors)
    defined = (name for name in found[0].values if name not in model.states)
    observe = {name: equations.function(Node("name", name)) for name in defined}
    start = start_formulas(model)
    return [dataclasses.replace(each, observe=observe, start=start) for each in found]


def _own_series(model: Model) -> Series | None:
    """The series in the model's own file of records, if it holds just one."""
    first, *others = read_data(None, model)
    return None if others else first


def _check_records(model: Model) -> None:
    document, equations = model._document, equations_of(model)
    observable = [*model.states, *equations.definitions]
    for name in document["observe"]:
        if canonical(name) not in map(canonical, observable):
            raise ModelError(f"[observe]: {unknown('state or definition', name, observable)}")
    for place, names in (
        equations.uses_between_rows() | {"[state]": names_in_start(model)}
    ).items():
        for name in names & {*document["columns"]}:
            raise ModelError(
                f"{place}: uses {name}, which has a value only in the rows that fire an impulse. "
                "Give it one in [parameters]."
            )
    check_reading(Reading(*map(document["records"].get, Reading._fields)))


def _check_added(model: Model) -> None:
    """A parameter that an extending file adds and never uses is taken for a misspelt override."""
    document = model._document
    used = names_in_use(model)
    used |= set(re.findall(r"\w+", canonical(str([document["analysis"], document["define"]]))))
    for name in document["added"]:
        if canonical(name) not in used:
            others = [other for other in model.parameters if other not in document["added"]]
            raise ModelError(f"[parameters]: nothing uses this {unknown('name', name, others)}")
