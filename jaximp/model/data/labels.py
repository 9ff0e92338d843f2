"""Which rows of a table belong to which series."""

import itertools
import unicodedata
from collections.abc import Sequence

import numpy as np

from ...errors import doubt
from ..errors import brief
from ..parser import canonical
from .numbers import Entry, is_missing
from .table import DataRows

# Shuffled times rise in runs of 2 rows on average. Runs of this length are taken for series.
_LONG_RUN = 3


def series_rows(entries: Sequence[Entry], count: int) -> dict[str, np.ndarray]:
    """For each label in this column, the indices of its rows. With no column there is one series,
    of `count` rows."""
    spelled: dict[str, str] = {}
    rows: dict[str, list[int]] = {}
    for i, entry in enumerate(entries):
        if entry.cell == "":
            raise entry.error("is empty. Name the series in every row.")
        text = f"{entry.cell:.15g}" if isinstance(entry.cell, float) else str(entry.cell)
        label = " ".join(unicodedata.normalize("NFC", text).split())
        key = canonical(label).casefold().rstrip(".,;")
        if spelled.setdefault(key, label) != label:
            raise entry.error(f"may be the series {brief(spelled[key])}. Spell it one way.")
        rows.setdefault(label, []).append(i)
    return {label: np.array(each) for label, each in rows.items()} or {"": np.arange(count)}


def subject_column(table: DataRows) -> int | None:
    """The column `Subject` or `ID`, unless it only numbers the rows."""
    for place in table.header.subjects:
        entries = table.column(place)
        if len({entry.cell for entry in entries}) < len(entries):
            return place
    for place in table.header.subjects[:1]:
        title = table.header.titles[place]
        doubt(
            f"the column {brief(title)} differs in every row, so the rows are taken for one "
            f"series. If each is a series of its own, add --series {brief(title)}."
        )
    return None


def refuse_several_series(
    table: DataRows, stamps: Sequence[Entry], times: np.ndarray, values: Sequence[np.ndarray]
) -> None:
    """Refuse times that repeat or restart, in a table that names no series. `values` are the
    columns that are read. Rows that share a time but no column are one record, and no repeat."""
    restarts = _restarts(times)
    label = _changing_at(table, restarts)
    remedy = (
        f"If the table holds several series, name their column, as in --series "
        f"{brief(label or 'NAME')}. If it holds one, add --series none."
    )
    for column in values:
        given = np.flatnonzero(np.isfinite(column))
        first = np.unique(times[given], return_index=True)[1]
        for i in np.delete(given, first).tolist():
            earlier = given[times[given] == times[i]][0]
            raise stamps[i].error(f"repeats the time of row {stamps[earlier].row}. {remedy}")
    if len(restarts) and (label or _are_series(np.split(times, restarts))):
        raise stamps[restarts[0]].error(f"goes back in time, as a new series would. {remedy}")


def _restarts(times: np.ndarray) -> np.ndarray:
    """The rows at which the times turn back from the way in which they mostly run."""
    steps = np.sign(np.diff(times))
    return 1 + np.flatnonzero(steps == (-1 if steps.sum() >= 0 else 1))


def _are_series(runs: list[np.ndarray]) -> bool:
    """Whether these runs of times are long, and some cover the same time. One late row is not."""
    spans = sorted((run.min(), run.max()) for run in runs if len(run) > 1)
    overlap = any(later[0] < earlier[1] for earlier, later in itertools.pairwise(spans))
    return overlap and np.mean(list(map(len, runs))).item() >= _LONG_RUN


def _changing_at(table: DataRows, rows: np.ndarray) -> str | None:
    """The heading of an unused column that changes at just these rows, as a label would."""
    for place in table.header.unused if len(rows) else ():
        cells = [entry.cell for entry in table.column(place)]
        changes = [i for i in range(1, len(cells)) if cells[i] != cells[i - 1]]
        if changes == rows.tolist() and not any(map(is_missing, cells)):
            return table.header.titles[place]
    return None
