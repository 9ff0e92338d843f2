"""An objective over its parameters, and its trade-off against safety."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ..analysis.optimize.find import make_search
from ..analysis.optimize.multistart import Optimum, Search
from ..analysis.optimize.problem import Objective
from ..analysis.saddles.threshold import find_threshold
from ..core.options import options_of, take_options
from ..core.system import System
from .style import BLUE, GREY, PALE, RED, canvas, label_axes, legend, plain


def _values(search: Search, best: Optimum, u: np.ndarray) -> tuple[Any, Any]:
    """The objective at these points of the unit box, and whether a requirement fails there."""
    landscape, width = search.landscape, search.starts
    seed = np.asarray(search.y if best.cycle is None else best.cycle.y[0])
    blocks = np.resize(u, (-(-len(u) // width), width, u.shape[1]))
    values = np.concatenate(
        [landscape.sample(block, seed, trust=False).values for block in blocks]
    )[: len(u)]
    return landscape.signs[0] * values[:, 0], (values[:, 1:] < 0).any(axis=1)


def _collapse_curve(ax: Axes, search: Search, best: Optimum, x: np.ndarray, y: np.ndarray) -> None:
    landscape, names = search.landscape, search.landscape.form.names[:2]
    solved = next((name for name in names if name in best.collapse), None)
    if solved is None:
        return
    other, along = (names[1], y[::2]) if solved == names[0] else (names[0], x[::2])
    args, options = landscape.args | best.parameters, options_of(landscape.form.settings)
    find = lambda v: find_threshold(
        landscape.system, search.y, args | {other: v}, solved, throw=False, **options
    )
    edge = [float(find(v).value) for v in along]
    ax.plot(
        *((edge, along) if solved == names[0] else (along, edge)),
        color=RED,
        linewidth=2,
        label="collapse",
    )


def draw_objective(ax: Axes, search: Search, best: Optimum, label: str) -> Axes:
    landscape, names = search.landscape, search.landscape.form.names
    point = np.array([best.parameters.get(name, np.nan) for name in names])
    unit = np.linspace(0, 1, 400 if len(names) == 1 else 61)
    grid = np.stack(np.meshgrid(*[unit] * min(2, len(names))), axis=-1)
    u = np.tile(np.nan_to_num((point - landscape.low) / landscape.span), (grid[..., 0].size, 1))
    u[:, : grid.shape[-1]] = grid.reshape(len(u), -1)
    values, barred = (a.reshape(grid.shape[:-1]) for a in _values(search, best, u))
    x, *others = (landscape.low + landscape.span * unit[:, None]).T
    patches = [Patch(color=PALE, label="no cycle")] * bool(np.isnan(values).any())
    if others:
        ax.set_facecolor(PALE)
        shown = np.ma.masked_invalid(values)
        # The colours span the better part of the values; losses near an edge can be huge.
        limits = (
            np.nanpercentile(values, (15, 100) if landscape.signs[0] > 0 else (0, 85))
            if shown.count()
            else (0, 1)
        )
        image = ax.pcolormesh(x, others[0], shown, vmin=limits[0], vmax=limits[1], rasterized=True)
        ax.figure.colorbar(
            image,
            ax=ax,
            label=label,
            location="top",
            extend="min" if landscape.signs[0] > 0 else "max",
        )
        if barred.any():
            ax.contourf(x, others[0], barred, [0.5, 1.5], colors="none", hatches=["///"])
            patches.append(Patch(fill=False, hatch="///", label="ruled out"))
        _collapse_curve(ax, search, best, x, others[0])
        ax.set(xlim=x[[0, -1]], ylim=others[0][[0, -1]])
    else:
        ax.fill_between(
            x,
            0,
            1,
            where=np.isnan(values).tolist(),
            color=PALE,
            linewidth=0,
            transform=ax.get_xaxis_transform(),
        )
        ax.plot(x, np.where(barred, np.nan, values), color=BLUE)
        if barred.any():
            ax.plot(x, np.where(barred, values, np.nan), "--", color=GREY, label="ruled out")
        if x[0] <= best.collapse.get(names[0], np.nan) <= x[-1]:
            ax.axvline(best.collapse[names[0]], color=RED, label="collapse")
    mark = "optimum" if best.kind in ("interior", "boundary") else "last point"
    ax.plot(
        point[0],
        point[1] if others else best.value,
        "*",
        color="black",
        markerfacecolor="white",
        markersize=13,
        label=mark,
        zorder=5,
        clip_on=False,
    )
    label_axes(ax, plain(names[0]), [*map(plain, names), label][1])
    legend(ax, patches)
    return ax


def objective(
    system: System,
    y: Any,
    args: dict[str, Any],
    function: Objective,
    vary: Mapping[str, tuple[float, float]],
    best: Optimum,
    *,
    require: Any = (),
    label: str = "objective",
    ax: Axes | None = None,
    **keywords: Any,
) -> Axes:
    """The objective's curve or surface, with the optimum `best` and the collapse boundary.

    The arguments are those given to `optimize`. Parameters beyond two stay at the optimum.
    """
    search = make_search(
        system, y, args, function, vary, require, take_options(keywords), **keywords
    )
    return draw_objective(canvas(ax), search, best, plain(label))


def trade_off(
    levels: Sequence[float],
    optima: Sequence[Optimum],
    *,
    labels: tuple[str, str] = ("required safety", "objective"),
    ax: Axes | None = None,
) -> Axes:
    """The best value at each level of safety, from `jaximp.trade_off`."""
    ax, x = canvas(ax), np.asarray(levels, float)
    values = np.array(
        [best.value if best.kind in ("interior", "boundary") else np.nan for best in optima]
    )
    binds = np.array(["safety" in best.active for best in optima])
    ax.plot(x, values, color=BLUE)
    for chosen, fill, label in (
        (binds, BLUE, "requirement binds"),
        (~binds, "white", "free optimum"),
    ):
        if np.isfinite(values[chosen]).any():
            ax.plot(x[chosen], values[chosen], "o", color=BLUE, markerfacecolor=fill, label=label)
    if np.isnan(values).any():
        failed = x[np.isnan(values)]
        ax.plot(
            failed,
            0.03 + 0 * failed,
            "x",
            color=RED,
            transform=ax.get_xaxis_transform(),
            label="no optimum",
        )
    label_axes(ax, *map(plain, labels))
    legend(ax)
    return ax
