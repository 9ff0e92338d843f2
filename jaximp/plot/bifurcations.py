"""Branches of cycles, orbit diagrams, and curves of bifurcations."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from ..analysis.continuation.branches import Branch, Diagram
from ..analysis.continuation.two_parameter import Curve
from .style import Names, canvas, colour, label_axes, legend, most_varying, plain, state_name

if TYPE_CHECKING:
    from xarray import Dataset

_MARKERS = {
    "fold": "s",
    "flip": "o",
    "transcritical": "D",
    "pitchfork": "P",
    "neimark-sacker": "^",
    "hopf": "^",
    "grazing": "v",
    "sliding": ">",
    "border": "<",
}
_LINES = {"fold": "-.", "flip": "--", "transcritical": ":"}


def leading_state(diagram: Diagram) -> int:
    return most_varying(
        np.vstack([branch.y.reshape(-1, branch.y.shape[-1]) for branch in diagram.branches])
    )


def _name(branch: Branch) -> str:
    if branch.order:
        return f"order {branch.order}"
    return "equilibrium" if np.isnan(branch.period[0]) else "oscillation"


def _draw_branch(ax: Axes, branch: Branch, state: int, colour: str) -> None:
    # Stability is judged by the mean over each segment's two ends, since a bifurcation point itself
    # belongs to neither side.
    largest = np.abs(branch.multipliers).max(axis=1, initial=0)
    first = 0
    for stable, run in itertools.groupby(largest[:-1] + largest[1:] < 2):
        last = first + len(list(run))
        x, y = branch.values[first : last + 1], branch.y[first : last + 1, :, state]
        style, width, note = ("-", 1.6, "") if stable else ("--", 1, ", unstable")
        lines = ax.plot(x, y, style, color=colour, linewidth=width)
        lines[0].set_label(f"{_name(branch)}{note}")
        first = last


def branches(
    diagram: Diagram, *, state: int | None = None, names: Names = None, ax: Axes | None = None
) -> Axes:
    """A state after each jump along every branch: solid where stable, and dashed where not.

    An oscillation with no impulse is shown by its state at a peak, as in a `Cycle`.

    Args:
        diagram: a result of `continue_cycles`.
        state: the index of the state; by default the one that varies most.
        names: the names of the states.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = canvas(ax)
    state = leading_state(diagram) if state is None else state
    in_order = sorted(diagram.branches, key=lambda branch: branch.order)
    kinds = list(dict.fromkeys(map(_name, in_order)))
    for branch in in_order:
        _draw_branch(ax, branch, state, colour(kinds.index(_name(branch))))
    for point in diagram.bifurcations:
        marker = _MARKERS.get(point.kind, "*")
        ax.plot(
            [point.value] * len(point.y),
            point.y[:, state],
            marker,
            color="black",
            markerfacecolor="white",
            markersize=9 if marker == "*" else 5,
            label=point.kind,
            zorder=4,
        )
    ax.set_xlim(diagram.bounds)
    where = " after a jump" * any(branch.order for branch in diagram.branches)
    label_axes(ax, plain(diagram.vary), state_name(names, state) + where)
    legend(ax)
    return ax


def orbit_diagram(table: "Dataset", variable: str, *, ax: Axes | None = None) -> Axes:
    """The last states in a sweep of attractors over one parameter, as dots.

    Args:
        table: the sweep's dataset.
        variable: the name of the state's column, such as `"x_after"`.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if the dataset has no such variable.
    """
    ax = canvas(ax)
    values = table[variable]
    x = np.broadcast_to(table[values.dims[0]].values[:, None], values.shape)
    size = 1.0 if len(x) > 200 else 3.0
    ax.plot(
        x.ravel(),
        values.values.ravel(),
        ".",
        color="#444444",
        markersize=size,
        markeredgewidth=0,
        alpha=0.5,
        zorder=0,
        rasterized=True,
    )
    label_axes(ax, plain(values.dims[0]), plain(variable.replace("_after", " after a jump")))
    return ax


def curves(found: Sequence[Curve], *, ax: Axes | None = None) -> Axes:
    """Curves of bifurcations in two parameters; for a regime map, draw them on its axes.

    Args:
        found: results of `continue_bifurcation`.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = canvas(ax)
    for curve in found:
        label = f"{curve.kind}, order {curve.order}"
        style = _LINES.get(curve.kind, "-")
        ax.plot(
            *curve.values.values(),
            style,
            color="black",
            linewidth=1.8 / curve.order**0.5,
            label=label,
        )
        label_axes(ax, *map(plain, curve.values))
    legend(ax)
    return ax
