"""Simulated paths, with the flow solid and the jumps dotted."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..core.paths.simulate import Path
from ..core.records.calendar import Calendar
from .style import BLUE, GREY, Names, canvas, colour, label_axes, legend, state_name, time_axis


def flow_and_jumps(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Rows of (t, state) for the flights, and for the jumps, with NaN between the pieces."""
    points = np.column_stack([path.t, path.y])
    jumps = np.flatnonzero(np.diff(points[:, 0]) == 0)
    sides = np.stack([points[jumps], points[jumps + 1], np.nan * points[jumps]], axis=1)
    return np.insert(points, jumps + 1, np.nan, axis=0), sides.reshape(-1, points.shape[1])


def draw_path(ax: Axes, path: Path, columns: tuple[int, int], label: str, **style: Any) -> None:
    flow, jumps = (rows[:, columns].T for rows in flow_and_jumps(path))
    crowded = jumps.shape[1] > 150
    style = {"color": BLUE, "linewidth": 0.7 if crowded else 1.4, "zorder": 3, **style}
    ax.plot(*flow, label=label, **style)
    if jumps.size:
        ax.plot(*jumps, ":", color=GREY, linewidth=0.4 if crowded else 1, label="jump", zorder=2)


def time_series(
    path: Path,
    *,
    states: Sequence[int] | None = None,
    names: Names = None,
    calendar: Calendar | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The states against time.

    Args:
        path: a result of `simulate`.
        states: the indices of those to draw; by default all.
        names: the names of the states.
        calendar: how to write the time; by default as the model counts it.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = canvas(ax)
    states = range(path.y.shape[1]) if states is None else states
    path = dataclasses.replace(path, t=time_axis(ax, calendar)(path.t))
    for i in states:
        draw_path(ax, path, (0, i + 1), state_name(names, i), color=colour(i))
    ax.set_ylabel(state_name(names, states[0]) if len(states) == 1 else "state")
    if len(states) > 1:
        legend(ax)
    return ax


def phase_path(
    path: Path, *, states: tuple[int, int] = (0, 1), names: Names = None, ax: Axes | None = None
) -> Axes:
    """One state against another.

    Args:
        path: a result of `simulate`.
        states: the indices of the two.
        names: the names of the states.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = canvas(ax)
    i, j = states
    draw_path(ax, path, (i + 1, j + 1), "flow")
    ax.plot(*np.asarray(path.y)[0, [i, j]], ">", color=BLUE, label="start")
    label_axes(ax, state_name(names, i), state_name(names, j))
    legend(ax)
    return ax
