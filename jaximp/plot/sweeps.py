"""Sweeps over one or two parameters: values, regimes and basins."""

import itertools
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ..errors import BadInput
from .style import (
    BLUE,
    GREEN,
    ORANGE,
    PALE,
    PINK,
    RED,
    SKY,
    YELLOW,
    canvas,
    label_axes,
    legend,
    plain,
    shade,
)

if TYPE_CHECKING:
    from xarray import Dataset

_CYCLES = (SKY, GREEN, YELLOW, ORANGE, PINK, BLUE, "#a6d854", "#8c6d31", "#9e9ac8", "#1b9e9e")
_EQUILIBRIA = ("#9a9a9a", "#c9b79c", "#6f7f8f")
_MOST_ORDER = 8
_LONGEST_LEGEND = 16


def _is_geometric(x: np.ndarray) -> bool:
    wide = len(x) > 3 and x.max() > 20 * x.min() > 0
    return bool(wide and np.allclose(np.diff(np.log(x), 2), 0))


_WORDS = {
    "no_impulse": "impulses stop",
    "grazing": "touches a threshold",
    "zeno": "impulses pile up",
    "blow_up": "grows without bound",
    "step_limit": "too many steps",
    "no_convergence": "none found",
    "infeasible": "requirements not met",
    "not_attained": "no best value",
    "undecided": "flow not defined",
    "underflow": "too small to follow",
}


def in_words(name: str) -> str:
    """A status as a legend gives it."""
    return _WORDS.get(name, name)


def _axes(ax: Axes, table: "Dataset") -> list[np.ndarray]:
    """The values along each swept axis. One that is spaced by ratios is drawn logarithmically."""
    axes = [table[dim].values for dim in table.status.dims]
    if not 1 <= len(axes) <= 2:
        raise BadInput("A picture shows one or two swept parameters. Select a slice first.")
    for x, set_scale in zip(axes, (ax.set_xscale, ax.set_yscale)):
        if _is_geometric(x):
            set_scale("log")
    return axes


def _sorted(table: "Dataset") -> "Dataset":
    return table.sortby(list(table.status.dims))


def sweep(
    table: "Dataset", variable: str, *, level: float | None = None, ax: Axes | None = None
) -> Axes:
    """One variable of a sweep, as a line or a colour map. Failed points are grey.

    Args:
        table: the sweep's dataset.
        variable: the name of the variable.
        level: a value at which to draw a line, such as 1 for R0.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if more than two parameters are swept.
    """
    ax = canvas(ax)
    table = _sorted(table)
    x, *y = _axes(ax, table)
    values = table[variable].values
    failed = table.status.values != "ok"
    if y:
        ax.set_facecolor(PALE)
        shown = values.reshape(*failed.shape, -1)[..., 0].T
        image = ax.pcolormesh(x, y[0], np.ma.masked_invalid(shown), rasterized=True)
        ax.figure.colorbar(image, ax=ax, label=plain(variable), location="top")
    else:
        line = "-" if len(x) > 40 else "-o"
        ax.plot(x, values, "." if values.ndim > 1 else line, color=BLUE, markersize=3)
        shade(ax, x, failed)
    if level is not None:
        _draw_level(ax, [x, *y], values, level, f"{plain(variable)} = {level:g}")
    dims = table.status.dims
    label_axes(ax, plain(dims[0]), plain(dims[1] if y else variable))
    reasons = ", ".join(map(in_words, np.unique(table.status.values[failed])))
    legend(ax, [Patch(color=PALE, label=reasons)] if reasons else [])
    return ax


def _draw_level(
    ax: Axes, axes: list[np.ndarray], values: np.ndarray, level: float, label: str
) -> None:
    if len(axes) == 1:
        ax.axhline(level, color=RED, linewidth=1, label=label)
    elif min(values.shape) > 1 and (values < level).any() and (values > level).any():
        ax.contour(*axes, np.ma.masked_invalid(values.T), [level], colors=RED, linewidths=2)
        ax.plot([], [], color=RED, linewidth=2, label=label)


def _regimes(table: "Dataset") -> np.ndarray:
    order = table.order.values
    numbered = np.char.add("order ", order.astype(str))
    cycles = np.where(order > _MOST_ORDER, f"order over {_MOST_ORDER}", numbered)
    names = np.where(table.kind.values == "cycle", cycles, table.kind.values)
    return np.where(table.status.values == "ok", names, table.status.values).astype(object)


def _colours(names: np.ndarray) -> list[str]:
    palettes = {
        "order": itertools.cycle(_CYCLES),
        "equilibrium": itertools.cycle(_EQUILIBRIA),
        "chaos": itertools.repeat(RED),
        "unresolved": itertools.repeat("white"),
    }
    return [next(palettes.get(name.split()[0], itertools.repeat(PALE))) for name in names]


def _paint(ax: Axes, table: "Dataset", labels: np.ndarray) -> Axes:
    x, *y = _axes(ax, table)
    names, codes = np.unique(labels.astype(str), return_inverse=True)
    colours = _colours(names)
    ax.pcolormesh(
        x,
        y[0] if y else [0, 1],
        codes.reshape(labels.shape).T if y else np.tile(codes, (2, 1)),
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=len(names) - 0.5,
        rasterized=True,
    )
    dims = table.status.dims
    label_axes(ax, plain(dims[0]), plain(dims[1]) if y else "")
    ax.yaxis.set_visible(bool(y))
    patches = [
        Patch(facecolor=c, edgecolor="#999999", label=in_words(k)) for k, c in zip(names, colours)
    ]
    legend(ax, patches[:_LONGEST_LEGEND])
    return ax


def regime_map(table: "Dataset", *, ax: Axes | None = None) -> Axes:
    """The kind of attractor, and a cycle's order, over a grid of parameters.

    Args:
        table: the dataset of a sweep of attractors.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if more than two parameters are swept.
    """
    table = _sorted(table)
    return _paint(canvas(ax), table, _regimes(table))


def basins(table: "Dataset", *, ax: Axes | None = None) -> Axes:
    """Which attractor each start reaches. Cycles are told apart by order and period, and equilibria
    by position.

    Args:
        table: the dataset of a sweep of attractors over start values.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if more than two parameters are swept.
    """
    table = _sorted(table)
    labels = _regimes(table)
    states = [values.values for name, values in table.items() if str(name).endswith("_after")]
    states = states or list(np.moveaxis(table.y.values, -1, 0))
    for index in np.ndindex(labels.shape):
        if labels[index] == "equilibrium":
            labels[index] += f" ({', '.join(f'{x[index][-1]:.4g}' for x in states)})"
        elif str(labels[index]).startswith("order"):
            labels[index] += f", period {table.period.values[index]:.4g}"
    return _paint(canvas(ax), table, labels)
