"""The phase portrait of a planar system."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from jaxtyping import ArrayLike, PyTree
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from ..analysis.cycles.cycle import Cycle
from ..analysis.cycles.graphs import cycle_path
from ..analysis.equilibria.find import Equilibrium, find_equilibria
from ..analysis.phase_plane import field_on, impulse_sets, switching_lines, zero_curves
from ..analysis.phase_space import Box, overlaid
from ..analysis.saddles.curves import loop_curves, manifold_curve
from ..analysis.saddles.search import Threshold
from ..core.arguments import prepare
from ..core.options import Options
from ..core.paths.simulate import Path
from ..core.scales import populations, typical_size
from ..core.system import System
from ..errors import BadInput
from .paths import draw_path
from .style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    RED,
    SKY,
    YELLOW,
    Names,
    canvas,
    label_axes,
    legend,
    state_name,
    with_margin,
)

_MARKERS = {"saddle": "X", "center": "D", "degenerate": "*"}
# The view grows to include an equilibrium that is outside it by at most this fraction of its size.
_BESIDE = 0.6


def _draw_equilibrium(ax: Axes, equilibrium: Equilibrium) -> None:
    kind = equilibrium.kind
    marker = "^" if "pseudo" in kind else _MARKERS.get(kind, "o" if "focus" in kind else "s")
    fill = "white" if kind.startswith(("unstable", "center")) else "black"
    x, y = np.asarray(equilibrium.y)
    ax.plot(x, y, marker, color="black", markerfacecolor=fill, markersize=6, label=kind, zorder=5)


def _draw_manifolds(ax: Axes, system: System, args: PyTree, y: ArrayLike, size: np.ndarray) -> None:
    for stable, label, colour in ((True, "stable", GREEN), (False, "unstable", RED)):
        for side in (1, -1):
            points = manifold_curve(system, y, args, stable=stable, side=side, size=size)
            ax.plot(*points.T, color=colour, linewidth=1.1, label=f"{label} manifold", zorder=2.5)


def _draw_loop(ax: Axes, system: System, args: PyTree, found: Threshold, size: np.ndarray) -> None:
    """The loop, as a broad band under the manifolds that make it up."""
    label = "to the nullcline" if found.kind == "nullcline" else f"{found.kind} cycle"
    for piece in loop_curves(system, args, found, size):
        ax.plot(*piece.T, color=SKY, linewidth=5, alpha=0.55, label=label, zorder=2)
    jump = np.stack([found.y_before, found.y])
    ax.plot(*jump.T, ":o", color="black", markersize=3, label="jump", zorder=4)


def _draw_field(ax: Axes, system: System, args: PyTree, view: np.ndarray, names: Names) -> None:
    x, y = axes = [np.linspace(low, high, 240) for low, high in view]
    rates = np.moveaxis(field_on(system, args, axes), -1, 0)
    u, v = np.ma.masked_invalid(rates)
    ax.streamplot(x, y, u, v, color="#d9d9d9", linewidth=0.5, density=0.8, arrowsize=0.7, zorder=0)
    for i, style in enumerate(("--", "-.")):
        label = f"{state_name(names, i)} nullcline"
        for line in zero_curves(axes, rates[i]):
            ax.plot(*line.T, style, color=GREY, linewidth=0.7, label=label, zorder=1)


def _draw_switches(ax: Axes, system: System, args: PyTree, view: np.ndarray) -> None:
    axes = [np.linspace(low, high, 400) for low, high in view]
    for jumps, slides in switching_lines(system, args, axes):
        if np.isfinite(jumps).any():
            ax.plot(*jumps.T, color="black", linewidth=0.8, label="switching line", zorder=1.5)
        if np.isfinite(slides).any():
            style = {"color": YELLOW, "linewidth": 6, "solid_capstyle": "butt", "zorder": 1.4}
            ax.plot(*slides.T, label="sliding segment", **style)


def _draw_sets(ax: Axes, system: System, args: PyTree, view: np.ndarray) -> None:
    for before, after in impulse_sets(system, args, view):
        ax.plot(*before.T, color=ORANGE, linewidth=1.6, label="impulse set", zorder=1.5)
        ax.plot(*after.T, "--", color=PINK, linewidth=1.6, label="phase set", zorder=1.5)


def _view(shown: np.ndarray, equilibria: list[Equilibrium]) -> np.ndarray:
    """A box around what must be shown, and the equilibria that are close beside it."""
    low, high = np.nanmin(shown, axis=0), np.nanmax(shown, axis=0)
    extent = np.where(high - low > 1e-6 * abs(high), high - low, abs(high))
    is_near = lambda y: np.all((low - _BESIDE * extent <= y) & (y <= high + _BESIDE * extent))
    near = [e.y for e in equilibria if is_near(np.asarray(e.y))]
    return np.array([with_margin(column) for column in np.vstack([shown, *near]).T])


def _hide_negative(ax: Axes, view: np.ndarray, kept: np.ndarray) -> None:
    """Clip the flow and the lines drawn so far to where the states marked in `kept` are >= 0."""
    low = np.where(kept, np.maximum(view[:, 0], -2e-3 * np.ptp(view, axis=1)), view[:, 0])
    window = Rectangle(tuple(low), *(view[:, 1] - low), transform=ax.transData)
    lines = (line for line in ax.lines if line.get_marker() == "None")
    for artist in (*ax.collections, *ax.patches, *lines):
        artist.set_clip_path(window)


def phase_portrait(
    system: System,
    y: ArrayLike,
    args: PyTree = None,
    *,
    cycles: Sequence[Cycle] = (),
    threshold: Threshold | None = None,
    path: Path | None = None,
    box: Box | None = None,
    names: Names = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """Nullclines, equilibria by kind, manifolds, the impulse and phase sets, and any switching
    lines with their sliding segments.

    Args:
        system: a flow in two states, with its impulses.
        y: a typical state.
        args: the parameters. With a `threshold`, the varied one must be set to its value.
        cycles, threshold, path: results to draw on top.
        box: the `(low, high)` of each axis; by default what is drawn sets it.
        names: the names of the states.
        ax: where to draw; by default a new figure.
        options: the solver's keywords; see `Options`.

    Returns:
        The axes.

    Raises:
        TypeError, ValueError: if an argument is malformed, there are not two states, or the field
            reads the time.
    """
    system, y, args, _ = prepare(system, y, args, options)
    if y.size != 2:
        raise BadInput("A phase portrait needs two states. Use phase_path for a projection.")
    equilibria = find_equilibria(system, y, args)
    orbits = [cycle_path(system, cycle, args, **options) for cycle in cycles]
    shown = [each.y for each in (*orbits, path) if each]
    shown += [threshold.saddles, threshold.y, threshold.y_before] if threshold else []
    shown = shown or [y, typical_size(system, y, args), *(e.y for e in equilibria)]
    view = np.asarray(overlaid(_view(np.vstack(shown), equilibria), box))
    low, high = view.T

    ax = canvas(ax)
    _draw_field(ax, system, args, view, names)
    _draw_sets(ax, system, args, view)
    _draw_switches(ax, system, args, view)
    for equilibrium in equilibria:
        if np.array_equal(np.clip(place := np.asarray(equilibrium.y), low, high), place):
            _draw_equilibrium(ax, equilibrium)
            if equilibrium.kind == "saddle":
                _draw_manifolds(ax, system, args, equilibrium.y, high - low)
    never_negative = np.nanmin(np.vstack(shown), axis=0) >= -1e-9 * (high - low)
    _hide_negative(ax, view, np.asarray(populations(system, y, args)) & never_negative)
    if threshold:
        _draw_loop(ax, system, args, threshold, high - low)
    if path:
        draw_path(ax, path, (1, 2), "path")
        ax.plot(*np.asarray(path.y)[0], ">", color=BLUE, label="start", zorder=4)
    for cycle, orbit in zip(cycles, orbits):
        label, style = ("stable cycle", "-") if cycle.stable else ("unstable cycle", "--")
        draw_path(ax, orbit, (1, 2), label, linestyle=style, linewidth=2.2)
    ax.set(xlim=view[0], ylim=view[1])
    label_axes(ax, state_name(names, 0), state_name(names, 1))
    legend(ax)
    return ax


def draw_eigenvalues(ax: Axes, equilibria: Sequence[Equilibrium]) -> None:
    """What stands for the portrait of a model that has none."""
    ax = canvas(ax)
    for each in equilibria:
        where = ", ".join(f"{x:.3g}" for x in each.y.tolist())
        values = np.asarray(each.eigenvalues)
        ax.plot(np.real(values), np.imag(values), "o", label=f"({where}): {each.kind}")
    ax.axvline(0, color=GREY, linewidth=0.7)
    label_axes(ax, "real part of an eigenvalue", "imaginary part")
    legend(ax)
