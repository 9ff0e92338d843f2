"""The records that drive a model."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..core.records.calendar import Calendar
from ..core.records.inputs import Input
from .style import GREY, canvas, colour, plain, time_axis


def inputs(
    tables: Input | Sequence[Input],
    name: str = "input",
    *,
    until: float | None = None,
    own: float | None = None,
    calendar: Calendar | None = None,
    ax: Axes | None = None,
) -> Axes:
    """An input against time: as steps if it is held, as a line if it is interpolated, and as stems
    if it has a value only in its rows.

    Args:
        tables: the input, or that of each of several series.
        name: its name.
        until: the last time to draw; by default the end of its records.
        own: the value of its parameter, which is drawn dashed after the records.
        calendar: how to write the time; by default as the model counts it.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = canvas(ax)
    at = time_axis(ax, calendar)
    tables = [tables] if isinstance(tables, Input) else tables
    for i, table in enumerate(tables):
        shade = GREY if len(tables) == 1 else colour(i)
        times, values, end = np.asarray(table.times), np.asarray(table.values), float(table.end)
        last = np.inf if until is None else until
        if table.between is None:
            times, values = times[times <= last], values[times <= last]
            ax.vlines(at(times), 0, values, color=shade, linewidth=1)
            ax.plot(at(times), values, "o", color=shade, markersize=2.5)
            continue
        stop = min(end, last) if np.isfinite(min(end, last)) else times[-1] + 1
        times, values = _cut(times, values, stop, table.between == "hold")
        style = "steps-post" if table.between == "hold" else "default"
        ax.plot(at(times), values, color=shade, linewidth=1.2, drawstyle=style)
        if own is not None and end < last < np.inf:
            ax.plot(at([end, last]), [own, own], "--", color=shade, linewidth=1.2)
    ax.set_ylabel(plain(name))
    return ax


def _cut(
    times: np.ndarray, values: np.ndarray, stop: float, is_held: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The rows before the time `stop`, and one there."""
    kept = max(int(np.searchsorted(times, stop)), 1)
    last = values[kept - 1] if is_held else np.interp(stop, times, values)
    return np.append(times[:kept], stop), np.append(values[:kept], last)
