"""The return map of a planar system along its phase set."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from jaxtyping import PyTree
from matplotlib.axes import Axes

from ..analysis.cycles.find import Cycle
from ..analysis.cycles.find_all import scan_phase_set
from ..analysis.saddles.manifolds import require_planar
from ..core import poincare
from ..core.options import Options, prepare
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
    padded,
    state_name,
)


def _graph(
    system: System, y: Any, args: PyTree, order: int, cycles: Sequence[Cycle], options: Options
) -> Any:
    """The state that runs along the phase set, its values there, and their images."""
    system, y, args, settings = prepare(system, y, args, options)
    require_planar(system, y, args, "This picture")
    scans, gap = scan_phase_set(system, y, args, order, None, settings), np.full((1, 2), np.nan)
    join = lambda key: np.vstack(
        [gap, *(rows for scan in scans for rows in (getattr(scan, key), gap))]
    )
    starts, images = join("y"), join("image")
    i = most_varying(starts)
    x, image = starts[:, i], images[:, i]
    marks = np.concatenate([[float(y[i])], *(np.asarray(cycle.y[:, i]) for cycle in cycles)])
    near = np.abs(x) <= 2.5 * (np.abs(marks).max() or np.inf)
    # A discontinuity is left open.
    leaps = np.abs(np.diff(image, prepend=np.nan)) > 1e6 * np.abs(np.diff(x, prepend=np.nan))
    return i, np.where(near, x, np.nan), np.where(near & ~leaps, image, np.nan)


def _mark_cycles(ax: Axes, cycles: Sequence[Cycle], i: int, height: Any) -> None:
    for cycle in cycles:
        x, (label, fill) = (
            np.asarray(cycle.y[:, i]),
            ("stable cycle", "black") if cycle.stable else ("unstable cycle", "white"),
        )
        ax.plot(x, height(x), "o", color="black", markerfacecolor=fill, label=label, zorder=4)


def successor(
    system: System,
    y: Any,
    args: PyTree = None,
    order: int = 1,
    *,
    cycles: Sequence[Cycle] = (),
    names: Names = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """The successor function, with `cycles` marked at its zeros. Gaps have no return."""
    ax, (i, x, image) = canvas(ax), _graph(system, y, args, order, cycles, options)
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
    y: Any,
    args: PyTree = None,
    order: int = 1,
    *,
    steps: int = 30,
    cycles: Sequence[Cycle] = (),
    names: Names = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """The return map, and the staircase of its iterates from `y`."""
    ax, (i, x, image) = canvas(ax), _graph(system, y, args, order, cycles, options)
    visited, state = [], np.asarray(y, float)
    for _ in range(steps):
        state = state + np.asarray(
            poincare.successor(system, state, args, order, throw=False, **options)
        )
        visited.append(state[i])
    stairs, name = np.repeat(visited, 2), state_name(names, i)
    ax.plot(x, image, color=BLUE, label="return map")
    ax.plot(stairs[:-1], stairs[1:], color=ORANGE, linewidth=0.8, label="iterates")
    _mark_cycles(ax, cycles, i, lambda x: x)
    ends = padded(np.concatenate([x[np.isfinite(image)], image, [float(y[i])]]))
    ax.plot(ends, ends, color=GREY, linewidth=0.7)
    label_axes(ax, f"{name} after a jump", f"{name} after {order} more")
    legend(ax)
    return ax
