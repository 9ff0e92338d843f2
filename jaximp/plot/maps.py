"""The return map of a planar system along its phase set."""

from collections.abc import Callable, Sequence
from typing import Unpack

import numpy as np
from jaxtyping import ArrayLike, PyTree
from matplotlib.axes import Axes

from ..analysis.cycles.cycle import Cycle
from ..analysis.cycles.graphs import iterates, map_graph
from ..core.options import Options
from ..core.system import System
from .style import (
    BLUE,
    GREY,
    ORANGE,
    Names,
    canvas,
    label_axes,
    legend,
    most_varying,
    state_name,
    with_margin,
)


def _graph(
    system: System,
    y: ArrayLike,
    args: PyTree,
    order: int,
    cycles: Sequence[Cycle],
    options: Options,
) -> tuple[int, np.ndarray, np.ndarray]:
    """The index of the state that varies most on the phase set, its values, and their images."""
    starts, images = map_graph(system, y, args, order, options)
    i = most_varying(starts)
    x, image = starts[:, i], images[:, i]
    marks = np.vstack([y, *(cycle.y for cycle in cycles)])[:, i]
    near = np.abs(x) <= 2.5 * (np.abs(marks).max() or np.inf)
    # Break the line at a discontinuity.
    leaps = np.abs(np.diff(image, prepend=np.nan)) > 1e6 * np.abs(np.diff(x, prepend=np.nan))
    return i, np.where(near, x, np.nan), np.where(near & ~leaps, image, np.nan)


def _mark_cycles(
    ax: Axes, cycles: Sequence[Cycle], i: int, height: Callable[[np.ndarray], np.ndarray]
) -> None:
    for cycle in cycles:
        x = np.asarray(cycle.y)[:, i]
        label, fill = ("stable cycle", "black") if cycle.stable else ("unstable cycle", "white")
        ax.plot(x, height(x), "o", color="black", markerfacecolor=fill, label=label, zorder=4)


def successor(
    system: System,
    y: ArrayLike,
    args: PyTree = None,
    order: int = 1,
    *,
    cycles: Sequence[Cycle] = (),
    names: Names = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """The successor function along the phase set, with gaps where a start does not return.

    Args:
        system: a flow in two states, with thresholds only.
        y: the start.
        args: the parameters.
        order: the number of returns.
        cycles: those to mark at its zeros.
        names: the names of the states.
        ax: where to draw; by default a new figure.
        options: the solver's keywords; see `Options`.

    Returns:
        The axes.

    Raises:
        TypeError, ValueError: if an argument is malformed, or the system is not planar.
    """
    i, x, image = _graph(system, y, args, order, cycles, options)
    ax = canvas(ax)
    ax.axhline(0, color=GREY, linewidth=0.7)
    ax.plot(x, image - x, color=BLUE)
    _mark_cycles(ax, cycles, i, np.zeros_like)
    name = state_name(names, i)
    label_axes(
        ax, f"{name} after a jump", f"change in {name} after {order} return{'s' * (order > 1)}"
    )
    legend(ax)
    return ax


def cobweb(
    system: System,
    y: ArrayLike,
    args: PyTree = None,
    order: int = 1,
    *,
    steps: int = 30,
    cycles: Sequence[Cycle] = (),
    names: Names = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """The return map, and the staircase of its iterates from the start.

    Args:
        system: a flow in two states, with thresholds only.
        y: the start.
        args: the parameters.
        order: the number of returns.
        steps: the number of iterates.
        cycles: those to mark on the diagonal.
        names: the names of the states.
        ax: where to draw; by default a new figure.
        options: the solver's keywords; see `Options`.

    Returns:
        The axes.

    Raises:
        TypeError, ValueError: if an argument is malformed, or the system is not planar.
    """
    i, x, image = _graph(system, y, args, order, cycles, options)
    ax = canvas(ax)
    stairs = np.repeat(iterates(system, y, args, order, steps, options)[:, i], 2)
    name = state_name(names, i)
    ax.plot(x, image, color=BLUE, label="return map")
    ax.plot(stairs[:-1], stairs[1:], color=ORANGE, linewidth=0.8, label="iterates")
    _mark_cycles(ax, cycles, i, lambda x: x)
    ends = with_margin(np.hstack([x[np.isfinite(image)], image, np.asarray(y)[i]]))
    ax.plot(ends, ends, color=GREY, linewidth=0.7)
    label_axes(ax, f"{name} after a jump", f"{name} after {order} more")
    legend(ax)
    return ax
