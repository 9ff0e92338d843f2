"""An objective over its parameters, and its trade-off against safety."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ..analysis.optimize.find import Requirements
from ..analysis.optimize.optimum import Optimum
from ..analysis.optimize.problem import Objective
from ..analysis.optimize.surface import Surface, objective_surface
from ..core.arguments import Parameters
from ..core.status import is_ok
from ..core.system import System
from ..ranges import Range
from .style import BLUE, GREY, PALE, RED, canvas, label_axes, legend, plain, shade

# The colour scale leaves out this percentage of the worst values, since losses near an edge can be
# huge.
_WORST = 15


def _draw_curve(ax: Axes, surface: Surface) -> None:
    (x,) = surface.axes.values()
    shade(ax, x, np.isnan(surface.values))
    ax.plot(x, np.where(surface.ruled_out, np.nan, surface.values), color=BLUE)
    if surface.ruled_out.any():
        barred = np.where(surface.ruled_out, surface.values, np.nan)
        ax.plot(x, barred, "--", color=GREY, label="ruled out")
    for (edge,) in surface.collapse:
        if x[0] <= edge <= x[-1]:
            ax.axvline(edge, color=RED, label="collapse")


def _draw_surface(ax: Axes, surface: Surface, label: str, minimize: bool) -> None:
    x, y = surface.axes.values()
    shown = np.ma.masked_invalid(surface.values.T)
    percentiles = (0, 100 - _WORST) if minimize else (_WORST, 100)
    low, high = np.nanpercentile(surface.values, percentiles) if shown.count() else (0, 1)
    ax.set_facecolor(PALE)
    image = ax.pcolormesh(x, y, shown, vmin=low, vmax=high, rasterized=True)
    extend = "max" if minimize else "min"
    ax.figure.colorbar(image, ax=ax, label=label, location="top", extend=extend)
    if surface.ruled_out.any():
        ax.contourf(x, y, surface.ruled_out.T, [0.5, 1.5], colors="none", hatches=["///"])
        legend(ax, [Patch(fill=False, hatch="///", label="ruled out")])
    if len(surface.collapse):
        ax.plot(*surface.collapse.T, color=RED, linewidth=2, label="collapse")
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])


def objective(
    system: System,
    y: ArrayLike,
    args: Parameters,
    function: Objective,
    vary: Mapping[str, Range],
    best: Optimum,
    *,
    require: Requirements = (),
    label: str = "objective",
    ax: Axes | None = None,
    **keywords: Any,
) -> Axes:
    """The objective's curve or surface, with the optimum and the collapse boundary.

    Args:
        system, y, args, function, vary, require, keywords: those given to `optimize`.
        best: the result of `optimize`. Parameters after the first two stay at their optimal values.
        label: the objective's name.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        TypeError, ValueError: as `optimize` does.
    """
    surface = objective_surface(system, y, args, function, vary, best, require=require, **keywords)
    ax = canvas(ax)
    point = [best.parameters.get(name, np.nan) for name in surface.axes]
    if len(point) == 1:
        _draw_curve(ax, surface)
    else:
        _draw_surface(ax, surface, plain(label), keywords.get("minimize", False))
    ax.plot(
        *[*point, best.value][:2],
        "*",
        color="black",
        markerfacecolor="white",
        markersize=13,
        label="optimum" if is_ok(best.status) else "last point",
        zorder=5,
        clip_on=False,
    )
    label_axes(ax, *map(plain, [*surface.axes, label][:2]))
    legend(
        ax, [Patch(color=PALE, label="no cycle found")] if np.isnan(surface.values).any() else []
    )
    return ax


def trade_off(
    levels: Sequence[float],
    optima: Sequence[Optimum],
    *,
    labels: tuple[str, str] = ("required safety", "objective"),
    ax: Axes | None = None,
) -> Axes:
    """The best value at each level of safety.

    Args:
        levels: those given to `jaximp.trade_off`.
        optima: its result.
        labels: the labels of the two axes.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = canvas(ax)
    x = np.asarray(levels, float)
    values = np.array([best.value if is_ok(best.status) else np.nan for best in optima])
    binds = np.array(["safety" in best.active for best in optima])
    ax.plot(x, values, color=BLUE)
    groups = (binds, BLUE, "requirement binds"), (~binds, "white", "free optimum")
    for chosen, fill, label in groups:
        if np.isfinite(values[chosen]).any():
            ax.plot(x[chosen], values[chosen], "o", color=BLUE, markerfacecolor=fill, label=label)
    if len(failed := x[np.isnan(values)]):
        low = np.full_like(failed, 0.03)
        ax.plot(failed, low, "x", color=RED, transform=ax.get_xaxis_transform(), label="no optimum")
    label_axes(ax, *map(plain, labels))
    legend(ax)
    return ax
