"""Paths and phase portraits as Plotly's traces, in the colours of the saved figures."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaximp as ji

from ...analysis.overview import Portrait
from ...plot.paths import flow_and_jumps
from ...plot.style import BLUE, GREY, ORANGE, PINK, SKY

Trace = dict[str, Any]

_MOST_PANELS = 4


def _line(name: str, points: np.ndarray, colour: str, width: float, dash: str = "solid") -> Trace:
    style = {"color": colour, "width": width, "dash": dash}
    x, y = points.T
    # Plotly reads tags in a name.
    return {"name": html.escape(name), "x": x, "y": y, "mode": "lines", "line": style}


def _markers(name: str, points: Any, colour: str, symbol: str) -> Trace:
    x, y = np.reshape(points, (-1, 2)).T
    style = {"color": colour, "symbol": symbol, "size": 10}
    return {"name": name, "x": x, "y": y, "mode": "markers", "marker": style}


def _joined(pieces: Sequence[np.ndarray]) -> np.ndarray:
    gap = np.full((1, 2), np.nan)
    return np.vstack([gap[:0], *(rows for piece in pieces for rows in (piece, gap))])


def series(path: ji.Path, names: Sequence[str], plane: Sequence[int]) -> list[Trace]:
    """One for each panel: the states of the plane, and then others."""
    drawn = list(dict.fromkeys([*plane, *range(len(names))]))[:_MOST_PANELS]
    return [_line(names[i], np.column_stack([path.t, path.y[:, i]]), BLUE, 1.5) for i in drawn]


def orbits(
    path: ji.Path, orbit: ji.Path | None, cycle: ji.Cycle | None, plane: Sequence[int]
) -> list[Trace]:
    columns = [i + 1 for i in plane]
    flow, jumps = (rows[:, columns] for rows in flow_and_jumps(path))
    found = [_line("path", flow, SKY, 1.5), _markers("start", flow[0], SKY, "triangle-right")]
    if orbit and cycle:
        flow, own = (rows[:, columns] for rows in flow_and_jumps(orbit))
        name, dash = ("stable cycle", "solid") if cycle.stable else ("unstable cycle", "dash")
        found.append(_line(name, flow, BLUE, 3, dash))
        jumps = np.vstack([jumps, own])
    return [_line("jump", jumps, GREY, 1, "dot"), *found]


def portrait(found: Portrait, names: Sequence[str]) -> list[Trace]:
    styles = zip(names, found.nullclines, ("dash", "dashdot"))
    lines = [_line(f"{k} nullcline", _joined(x), "#aaaaaa", 1, dash) for k, x, dash in styles]
    lines.append(_line("impulse set", _joined([x.before for x in found.sets]), ORANGE, 2))
    lines.append(_line("phase set", _joined([x.after for x in found.sets]), PINK, 2, "dash"))
    rests = lambda is_stable: [
        each.y for each in found.equilibria if each.kind.startswith("stable") == is_stable
    ]
    return [
        *lines,
        _markers("stable equilibrium", rests(True), "black", "circle"),
        _markers("other equilibrium", rests(False), "black", "circle-open"),
    ]
