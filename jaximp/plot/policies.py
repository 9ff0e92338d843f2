"""The best plan over time, and the best feedback over the states."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ..analysis.feedback.result import Feedback
from ..analysis.plans.result import Plan
from ..core.records.calendar import Calendar
from .style import (
    BLUE,
    GREY,
    RED,
    Names,
    canvas,
    colour,
    label_axes,
    legend,
    plain,
    state_name,
    time_axis,
)

# So many nodes along each side show their jump.
_ARROWS = 7
_SHADE = 0.22


def plan(
    best: Plan, name: str, *, calendar: Calendar | None = None, ax: Axes | None = None
) -> Axes:
    """The value of a parameter at each firing.

    Args:
        best: a result of `optimize_path`.
        name: one of those that it was given as `each`.
        calendar: how to write the time; by default as the model counts it.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = canvas(ax)
    times, values = time_axis(ax, calendar)(best.dates[name]), best.parameters[name]
    is_crowded = len(times) > 60
    ax.vlines(times, 0, values, color=GREY, linewidth=0.4 if is_crowded else 1)
    ax.plot(times, values, "o", color=RED, markersize=2 if is_crowded else 4)
    ax.set_ylabel(plain(name))
    return ax


def _regions(found: Feedback) -> dict[str, np.ndarray]:
    """Where each impulse moves the state by more than half a cell, under its label."""
    nodes = np.stack(np.meshgrid(*found.axes, indexing="ij"), axis=-1)
    cells = np.stack(np.meshgrid(*np.gradient(found.axes, axis=1), indexing="ij"), axis=-1)
    moves = (abs(found.landings - nodes) > cells / 2).any(axis=-1)
    used = np.unique(found.impulses[moves])
    label = lambda i: "act" if len(used) == 1 else f"fire impulse {i + 1}"
    return {label(i): moves & (found.impulses == i) for i in used}


def _draw_line(ax: Axes, found: Feedback, name: str) -> None:
    (x,), height = found.axes, ax.get_xaxis_transform()
    ax.plot(x, x, ":", color=GREY, linewidth=1, label="no change")
    for i, (label, acts) in enumerate(_regions(found).items()):
        shade = {"color": colour(i), "alpha": _SHADE, "linewidth": 0, "transform": height}
        ax.fill_between(x, 0, 1, acts.tolist(), label=label, **shade)
        ax.plot(x, np.where(acts, found.landings[:, 0], np.nan), color=RED, label="lands at")
    ax.set_xlim(x[0], x[-1])
    label_axes(ax, name, f"{name} after the decision")


def _draw_plane(ax: Axes, found: Feedback) -> None:
    (x, y), regions = found.axes, _regions(found)
    for i, acts in enumerate(regions.values()):
        shade = {"cmap": ListedColormap([colour(i)]), "alpha": _SHADE, "rasterized": True}
        ax.pcolormesh(x, y, np.where(acts, 1, np.nan).T, **shade)
    legend(ax, [Patch(color=colour(i), alpha=_SHADE, label=k) for i, k in enumerate(regions)])
    acts = np.any([np.zeros(found.impulses.shape, bool), *regions.values()], axis=0)
    ax.plot(
        *found.landings[acts].T, ".", color=RED, markersize=1.5, label="lands at", rasterized=True
    )
    shares = (np.arange(_ARROWS) + 0.5) / _ARROWS
    rows, columns = (np.searchsorted(each, each[0] + np.ptp(each) * shares) for each in found.axes)
    for i, j in ((i, j) for i in rows for j in columns if acts[i, j]):
        style = {"arrowstyle": "->", "color": GREY, "linewidth": 0.5}
        ax.annotate("", tuple(found.landings[i, j]), (x[i], y[j]), arrowprops=style)
    ax.plot(*found.start, ">", color="black", label="start", clip_on=False)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])


def feedback(found: Feedback, *, names: Names = None, ax: Axes | None = None) -> Axes:
    """The region in which to act, and where each action lands.

    Args:
        found: a result of `jaximp.feedback`.
        names: the names of the states.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = canvas(ax)
    if len(found.axes) == 1:
        _draw_line(ax, found, state_name(names, 0))
    else:
        _draw_plane(ax, found)
        label_axes(ax, state_name(names, 0), state_name(names, 1))
    legend(ax)
    return ax


def value_function(found: Feedback, *, names: Names = None, ax: Axes | None = None) -> Axes:
    """The best present value from each state.

    Args:
        found: a result of `jaximp.feedback`.
        names: the names of the states.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = canvas(ax)
    if len(found.axes) == 1:
        ax.plot(found.axes[0], found.values, color=BLUE)
        ax.set_xlim(found.axes[0][[0, -1]])
        label_axes(ax, state_name(names, 0), "value")
    else:
        image = ax.pcolormesh(*found.axes, found.values.T, shading="gouraud", rasterized=True)
        ax.figure.colorbar(image, ax=ax, label="value", location="top")
        label_axes(ax, state_name(names, 0), state_name(names, 1))
    return ax
