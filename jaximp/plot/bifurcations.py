"""Branches of cycles, orbit diagrams, and curves of bifurcations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..analysis.continuation.branches import Diagram
from ..analysis.continuation.two_parameter import Curve
from .style import Names, canvas, colour, label_axes, legend, most_varying, plain, state_name

_MARKERS = {
    "fold": "s",
    "flip": "o",
    "transcritical": "D",
    "pitchfork": "P",
    "neimark-sacker": "^",
    "grazing": "v",
}
_LINES = {"fold": "-.", "flip": "--", "transcritical": ":"}


def leading_state(diagram: Diagram) -> int:
    return most_varying(
        np.vstack([branch.y.reshape(-1, branch.y.shape[-1]) for branch in diagram.branches])
    )


def branches(
    diagram: Diagram, *, state: int | None = None, names: Names = None, ax: Axes | None = None
) -> Axes:
    """A state after each jump along every branch: solid where stable, and dashed where not."""
    ax, state = canvas(ax), leading_state(diagram) if state is None else state
    orders = sorted({branch.order for branch in diagram.branches})
    for branch in sorted(diagram.branches, key=lambda branch: branch.order):
        # Judged between points, since a bifurcation point itself belongs to neither side.
        largest = np.abs(branch.multipliers).max(axis=1, initial=0)
        stable = largest[:-1] + largest[1:] < 2
        edges = [0, *(np.flatnonzero(np.diff(stable)) + 1), len(stable)]
        for start, stop in zip(edges, edges[1:]) if len(stable) else ():
            label = f"order {branch.order}" + ("" if stable[start] else ", unstable")
            part, style = slice(start, stop + 1), "-" if stable[start] else "--"
            lines = ax.plot(
                branch.values[part],
                branch.y[part, :, state],
                style,
                color=colour(orders.index(branch.order)),
                linewidth=1.6 if stable[start] else 1,
            )
            lines[0].set_label(label)
    for point in diagram.bifurcations:
        marker = _MARKERS.get(point.kind, "*")
        ax.plot(
            [point.value] * point.order,
            point.y[:, state],
            marker,
            color="black",
            markerfacecolor="white",
            markersize=9 if marker == "*" else 5,
            label=point.kind,
            zorder=4,
        )
    ax.set_xlim(diagram.bounds)
    label_axes(ax, plain(diagram.vary), f"{state_name(names, state)} after a jump")
    legend(ax)
    return ax


def orbit_diagram(table: Any, variable: str, *, ax: Axes | None = None) -> Axes:
    """Every value of `variable` in a one-parameter sweep of attractors, as a dot."""
    ax, values = canvas(ax), table[variable]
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
    """Curves of bifurcations in two parameters; for a regime map, draw them on its axes."""
    ax = canvas(ax)
    for curve in found:
        label, style = f"{curve.kind}, order {curve.order}", _LINES.get(curve.kind, "-")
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
