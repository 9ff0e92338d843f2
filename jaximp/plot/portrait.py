"""The phase portrait of a planar system."""

from collections.abc import Sequence
from typing import Any, Unpack

import contourpy
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from matplotlib.axes import Axes

from ..analysis.cycles.find import Cycle
from ..analysis.cycles.find_all import impulse_curves
from ..analysis.equilibria.find import field_of, find_equilibria
from ..analysis.phase_space import typical_size
from ..analysis.saddles.manifolds import saddle_near
from ..analysis.saddles.search import Threshold
from ..core.options import Options, prepare
from ..core.simulate import Path, simulate
from ..core.system import System, allowed, jumped, thresholds
from .paths import draw_path
from .style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    RED,
    SKY,
    Names,
    canvas,
    label_axes,
    legend,
    padded,
    state_name,
)

_MARKERS = {"saddle": "X", "center": "D", "degenerate": "*"}


class _AtUnitSpeed(eqx.Module):
    """The field at nearly constant speed, so that samples spread evenly along a manifold."""

    system: System
    size: Array
    crawl: Array
    sign: Array

    def __call__(self, t: Any, y: Array, args: PyTree) -> Array:
        velocity = self.system.velocity(t, y, args)
        return self.sign * velocity / jnp.sqrt(jnp.sum((velocity / self.size) ** 2) + self.crawl**2)


def cycle_path(system: System, cycle: Cycle, args: PyTree, turns: int = 1, **options: Any) -> Path:
    until = float(cycle.period) * (turns + 1e-6)
    return simulate(system, cycle.y[0], args, until, samples=2000 * turns, throw=False, **options)


def _branch(
    system: System, args: PyTree, saddle: Any, direction: Any, stable: bool, size: Any
) -> np.ndarray:
    """Points of a manifold; an unstable one ends where it fires."""
    crawl = 1e-2 * jnp.min(jnp.abs(saddle.rates))
    field = _AtUnitSpeed(system, jnp.asarray(size), crawl, jnp.asarray(-1.0 if stable else 1.0))
    unit = System(field, () if stable else thresholds(system))
    how: Any = {"samples": 2000, "max_impulses": 1, "rtol": 1e-6, "max_steps": 2000, "throw": False}
    path = simulate(unit, saddle.y + 1e-5 * direction, args, 5.0, **how)
    t, end = np.asarray(path.t), np.append(path.impulse_times, np.inf)[0]
    return np.asarray(path.y)[: np.searchsorted(t, end) + 1]


_saddle = eqx.filter_jit(saddle_near)


def _draw_manifolds(ax: Axes, system: System, args: PyTree, y: Array, view: np.ndarray) -> None:
    size = view[:, 1] - view[:, 0]
    saddle = _saddle(system, y, args, jnp.asarray(size))
    for stable, direction in zip((True, False), saddle.directions):
        for side in (1, -1):
            points = _branch(system, args, saddle, side * direction, stable, size)
            label, colour = ("stable manifold", GREEN) if stable else ("unstable manifold", RED)
            ax.plot(*points.T, color=colour, linewidth=1.1, label=label, zorder=2.5)


def _draw_loop(ax: Axes, system: System, args: PyTree, found: Threshold, view: np.ndarray) -> None:
    """The loop, as a broad band under the manifolds that make it up."""
    size, loop = view[:, 1] - view[:, 0], found._loop
    source, target = (_saddle(system, y, args, jnp.asarray(size)) for y in found.saddles)
    distance = lambda points, y: np.linalg.norm((points - np.asarray(y)) / size, axis=1)
    pieces = [_branch(system, args, source, loop.leaving, False, size)]
    if found.kind != "nullcline":
        back = _branch(system, args, target, loop.arriving, True, size)
        pieces.append(back[: np.argmin(distance(back, found.y)) + 1])
    if found.kind == "heteroclinic":
        links = (
            _branch(system, args, target, side * target.directions[1], False, size)
            for side in (1, -1)
        )
        link = min(links, key=lambda points: distance(points, source.y).min())
        pieces.append(link[: np.argmin(distance(link, source.y)) + 1])
    for piece in pieces:
        label = "to the nullcline" if found.kind == "nullcline" else f"{found.kind} cycle"
        ax.plot(*piece.T, color=SKY, linewidth=5, alpha=0.55, label=label, zorder=2)
    ax.plot(
        *np.stack([found.y_before, found.y]).T,
        ":o",
        color="black",
        markersize=3,
        label="jump",
        zorder=4,
    )


def _draw_field(ax: Axes, system: System, args: PyTree, view: np.ndarray, names: Names) -> None:
    x, y = axes = [np.linspace(low, high, 240) for low, high in view]
    field = jax.jit(jax.vmap(jax.vmap(field_of(system, args))))
    rates = np.ma.masked_invalid(np.asarray(field(np.stack(np.meshgrid(*axes), axis=-1)), float))
    ax.streamplot(
        x,
        y,
        rates[..., 0],
        rates[..., 1],
        color="#d9d9d9",
        linewidth=0.5,
        density=0.8,
        arrowsize=0.7,
        zorder=0,
    )
    for i, style in enumerate(("--", "-.")):
        for line in contourpy.contour_generator(x, y, rates[..., i], line_type="Separate").lines(
            0.0
        ):
            ax.plot(
                *np.asarray(line).T,
                style,
                color=GREY,
                linewidth=0.7,
                label=f"{state_name(names, i)} nullcline",
                zorder=1,
            )


def _draw_sets(ax: Axes, system: System, args: PyTree, view: np.ndarray) -> None:
    # Wider than the view, since the jump may bring a distant part of the impulse set into it.
    axes = [
        (low + high) / 2 + (high - low) / 2 * np.sinh(np.linspace(-5, 5, 800)) for low, high in view
    ]
    for index, impulse in enumerate(thresholds(system)):
        each = lambda f, points, i=impulse: np.asarray(
            jax.vmap(lambda y: f(i, 0.0, y, args))(points)
        )
        for curve in impulse_curves(system, args, index, axes):
            curve = np.where(each(allowed, curve)[:, None], curve, np.nan)
            ax.plot(*curve.T, color=ORANGE, linewidth=1.6, label="impulse set", zorder=1.5)
            ax.plot(
                *each(jumped, curve).T,
                "--",
                color=PINK,
                linewidth=1.6,
                label="phase set",
                zorder=1.5,
            )


def _view(shown: np.ndarray, equilibria: list[Any]) -> np.ndarray:
    """A box around what must be shown, and the equilibria that are not far from it."""
    reach = 4 * np.nanmax(np.abs(shown), axis=0)
    near = [e.y for e in equilibria if np.all(np.abs(e.y) <= reach)]
    return np.array([padded(column) for column in np.vstack([shown, *near]).T])


def phase_portrait(
    system: System,
    y: Any,
    args: PyTree = None,
    *,
    cycles: Sequence[Cycle] = (),
    threshold: Threshold | None = None,
    path: Path | None = None,
    box: Any = None,
    names: Names = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Axes:
    """Nullclines, equilibria by kind, manifolds, and the impulse and phase sets.

    On top go any `cycles`, a `path`, or the loop of a `threshold` (for which `args` should hold
    its value). `y` is a typical state, and `box` the `(low, high)` of each axis.
    """
    system, y, args, _ = prepare(system, y, args, options)
    if y.size != 2:
        raise ValueError("A phase portrait needs two states. Use phase_path for a projection.")
    ax, equilibria = canvas(ax), find_equilibria(system, y, args)
    orbits = [cycle_path(system, cycle, args, **options) for cycle in cycles]
    shown = [each.y for each in (*orbits, *([path] if path else []))]
    shown += [threshold.saddles, threshold.y, threshold.y_before] if threshold else []
    shown = shown or [y, typical_size(system, y, args), *(e.y for e in equilibria)]
    view = _view(np.vstack(shown), equilibria)
    view = view if box is None else np.where(np.isnan(np.asarray(box, float)), view, box)
    _draw_field(ax, system, args, view, names)
    _draw_sets(ax, system, args, view)
    for e in (e for e in equilibria if np.all((view[:, 0] <= e.y) & (e.y <= view[:, 1]))):
        marker = _MARKERS.get(e.kind, "o" if "focus" in e.kind else "s")
        fill = "white" if e.kind.startswith(("unstable", "center")) else "black"
        ax.plot(
            *e.y, marker, color="black", markerfacecolor=fill, markersize=6, label=e.kind, zorder=5
        )
        if e.kind == "saddle":
            _draw_manifolds(ax, system, args, e.y, view)
    if threshold:
        _draw_loop(ax, system, args, threshold, view)
    if path:
        draw_path(ax, path, (1, 2), "path")
        ax.plot(*path.y[0], ">", color=BLUE, label="start", zorder=4)
    for cycle, orbit in zip(cycles, orbits):
        label, style = ("stable cycle", "-") if cycle.stable else ("unstable cycle", "--")
        draw_path(ax, orbit, (1, 2), label, linestyle=style, linewidth=2.2)
    ax.set(xlim=view[0], ylim=view[1])
    label_axes(ax, state_name(names, 0), state_name(names, 1))
    legend(ax)
    return ax
