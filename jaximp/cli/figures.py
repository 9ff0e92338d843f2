"""The layouts that several commands' figures share."""

import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

import jaximp as ji

from ..core.autonomy import is_autonomous
from ..plot.style import GREY, most_varying, plain
from .job import Job

if TYPE_CHECKING:
    from xarray import Dataset

# More states than this share one pair of axes.
_MOST_PANELS = 4


def save(figure: Figure, path: Path, title: str) -> None:
    figure.suptitle(textwrap.fill(plain(title[:200]), 90), fontsize=11, x=0.02, ha="left")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=130)


def blank(width: float = 7.6, height: float = 4.8) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def side_by_side(figure: Figure, left: float, right: float) -> list[SubFigure]:
    return list(figure.subfigures(1, 2, squeeze=False, width_ratios=[left, right])[0])


def stack(figure: Figure | SubFigure, rows: int, **how: Any) -> list[Axes]:
    return list(figure.subplots(rows, 1, sharex=True, squeeze=False, **how)[:, 0])


def _series(figure: Figure | SubFigure, names: Sequence[str], path: ji.Path) -> None:
    """Each state on axes of its own, since their sizes may differ."""
    groups = [[i] for i in range(len(names))] if len(names) <= _MOST_PANELS else [None]
    for ax, states in zip(stack(figure, len(groups)), groups):
        ji.plot.time_series(path, states=states, names=names, ax=ax).label_outer()


def has_portrait(job: Job, system: ji.System) -> bool:
    _, y, args = job.problem
    return len(y) == 2 and is_autonomous(system, y, args)


def series_and_phase_plane(job: Job, system: ji.System, series: ji.Path, **on_top: Any) -> Figure:
    """`on_top` are the keywords of `phase_portrait` for what to draw in it."""
    _, y, args = job.problem
    names = job.model.states
    if len(names) == 1:
        figure = blank(7, 3.6)
        _series(figure, names, series)
        return figure
    figure = blank(11.5, 4.6)
    left, right = side_by_side(figure, 2, 3)
    _series(left, names, series)
    ax = right.add_subplot()
    if has_portrait(job, system):
        ji.plot.phase_portrait(system, y, args, names=names, ax=ax, **on_top, **job.options)
    else:
        ji.plot.phase_path(series, names=names, ax=ax)
    return figure


def most_varying_of(table: "Dataset", names: Sequence[str]) -> int:
    return most_varying(np.stack([table[name].values for name in names], axis=-1))


def orbits_over_exponent(job: Job, table: "Dataset", state: int | None = None) -> Figure:
    """A sweep of attractors along one parameter. The orbit diagram is the first axes."""
    figure = blank(8.6, 6.4)
    top, bottom = stack(figure, 2, height_ratios=[3, 1])
    names = [f"{name}_after" for name in job.model.states]
    state = most_varying_of(table, names) if state is None else state
    # A distant resting state would flatten the rest, so it is shown only if it is all there is.
    moving = table.kind != "equilibrium"
    shown = table[names].where(moving) if moving.any() else table
    ji.plot.orbit_diagram(shown, names[state], ax=top).label_outer()
    ji.plot.sweep(table, "lyapunov_per_impulse", ax=bottom).set_ylabel("exponent per impulse")
    bottom.axhline(0, color=GREY, linewidth=0.7)
    return figure
