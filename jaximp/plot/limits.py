"""How far parameters can go: the safe range of each, and the safe region of two."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from ..analysis.limits.limit import KINDS, Limit, Limits
from ..analysis.limits.region import SafeRegion
from .style import BLUE, GREY, canvas, colour, label_axes, legend, plain

# The bars are cut off at these multiples of `Limits.unit` below and above the present value.
_WINDOW = (-1.25, 2.0)
_SAFE = "#cfe8dc"
_MARKERS = "osD^vP*Xh<>pd"


def _draw_end(ax: Axes, row: int, limits: Limits, limit: Limit, way: int) -> None:
    change = (float(limit.value) - float(limits.present)) / float(limits.unit)
    shown = float(np.clip(change, *_WINDOW))
    value = f"{float(limit.value):.4g}"
    text = f"{limit.kind} at {value}" if limit.found else f"none found to {value}"
    solid = bool(limit.found) and shown == change
    shade = BLUE if limit.found else GREY
    ax.barh(row, 100 * shown, height=0.45, color=shade, alpha=0.55 if limit.found else 0.2)
    marker = "|" if solid else "<>"[way > 0]
    ax.plot(
        100 * shown, row, marker, color="black" if solid else shade, markersize=12 if solid else 6
    )
    side = "left" if way > 0 else "right"
    ax.annotate(
        text,
        (100 * shown, row),
        (7 * way, 0),
        textcoords="offset points",
        fontsize=8,
        ha=side,
        va="center",
    )


def safe_ranges(found: Mapping[str, Limits], *, ax: Axes | None = None) -> Axes:
    """The safe range of each parameter as a bar around its present value, each end named by kind.

    Args:
        found: the `Limits` of each parameter, as `find_limits` gives them.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = canvas(ax)
    for row, limits in enumerate(found.values()):
        _draw_end(ax, row, limits, limits.below, -1)
        _draw_end(ax, row, limits, limits.above, 1)
    ax.axvline(0, color="black", linewidth=0.8)
    names = [f"{plain(name)} = {float(limits.present):.4g}" for name, limits in found.items()]
    ax.set_yticks(range(len(found)), names)
    ax.set_xticks(np.arange(-100, 201, 50))
    ax.set(xlim=(100 * _WINDOW[0] - 135, 100 * _WINDOW[1] + 135), ylim=(len(found) - 0.4, -0.6))
    label_axes(ax, "change, in % of the parameter's size", None)
    return ax


def safe_region(region: SafeRegion, *, ax: Axes | None = None) -> Axes:
    """The region of two parameters in which the cycle stays stable, with its boundary by kind.

    Args:
        region: a result of `ji.safe_region`.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = canvas(ax)
    first, second = region.present
    along, up = region.chords[first], region.chords[second]
    ax.fill_betweenx(along.places, *along.ends.T, color=_SAFE, linewidth=0, label="safe")
    ax.fill_between(up.places, *up.ends.T, color=_SAFE, linewidth=0)
    kinds = [k for k in KINDS if k != "range" and (k in along.kinds or k in up.kinds)]
    for i, kind in enumerate(kinds):
        rows, columns = np.nonzero(along.kinds == kind), np.nonzero(up.kinds == kind)
        x = np.append(along.ends[rows], up.places[columns[0]])
        y = np.append(along.places[rows[0]], up.ends[columns])
        ax.plot(x, y, _MARKERS[i % len(_MARKERS)], color=colour(i), markersize=4, label=kind)
    ax.plot(*region.present.values(), "*", color="black", markersize=10, label="present")
    ax.set(xlim=region.box[first], ylim=region.box[second])
    label_axes(ax, plain(first), plain(second))
    legend(ax)
    return ax
