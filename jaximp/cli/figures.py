"""The layouts that several commands' figures share."""

import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

import jaximp as ji

from ..core.autonomy import is_autonomous
from ..core.records.driven import has_records
from ..plot.style import GREY, most_varying, plain
from .job import FigureOptions, Job

if TYPE_CHECKING:
    from xarray import Dataset

# More states than this share one pair of axes.
_MOST_PANELS = 4
_MOST_INPUTS = 4
PLANE = "plane"


def _main_axes(figure: Figure) -> Axes:
    """The axes that show a plane of states or of parameters, or else the first axes."""
    return next((ax for ax in figure.axes if ax.get_gid() == PLANE), figure.axes[0])


def _restyle(figure: Figure, figure_options: FigureOptions) -> None:
    ax = _main_axes(figure)
    lowest = [each for each in figure.axes if each.get_shared_x_axes().joined(ax, each)][-1:] or [
        ax
    ]
    if figure_options.xlim:
        ax.set_xlim(figure_options.xlim)
    if figure_options.ylim:
        ax.set_ylim(figure_options.ylim)
    if figure_options.xlabel is not None:
        lowest[0].set_xlabel(plain(figure_options.xlabel))
    if figure_options.ylabel is not None:
        ax.set_ylabel(plain(figure_options.ylabel))
    if figure_options.size:
        figure.set_size_inches(figure_options.size)
    for each in figure.axes if not figure_options.title else ():
        each.set_title("")


def _one_legend(figure: Figure) -> None:
    legends = [legend for ax in figure.axes if (legend := ax.get_legend())]
    if len(legends) < 2:
        return
    # A label that appears in several panels gets one entry, with their handles drawn together.
    entries: dict[str, Any] = {}
    for legend in legends:
        for text, handle in zip(legend.get_texts(), legend.legend_handles):
            entries[text.get_text()] = (*entries.get(text.get_text(), ()), handle)
        legend.remove()
    rightmost = figure.subfigs[-1] if figure.subfigs else figure
    rightmost.legend(
        entries.values(), entries, loc="outside right center", frameon=False, fontsize=8
    )


def save(figure: Figure, path: Path, job: Job) -> None:
    _one_legend(figure)
    _restyle(figure, job.figure_options)
    if job.figure_options.title:
        width = int(11 * figure.get_figwidth())
        title = textwrap.fill(plain(job.model.name[:200]), width)
        figure.suptitle(title, fontsize=11, x=0.02, ha="left")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        # A user who gives a size wants the figure for print, which needs a higher resolution.
        figure.savefig(path, dpi=300 if job.figure_options.size else 130)


def blank(width: float = 7.6, height: float = 4.8) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def side_by_side(figure: Figure, left: float, right: float) -> list[SubFigure]:
    return list(figure.subfigures(1, 2, squeeze=False, width_ratios=[left, right])[0])


def stack(figure: Figure | SubFigure, rows: int, **how: Any) -> list[Axes]:
    return list(figure.subplots(rows, 1, sharex=True, squeeze=False, **how)[:, 0])


def _series(figure: Figure | SubFigure, job: Job, path: ji.Path) -> None:
    """Draw each state on its own axes, since their sizes may differ, unless there are too many."""
    names = job.model.states
    drawn = job.figure_options.states_to_draw(range(len(names)))
    groups = [[i] for i in drawn] if len(drawn) <= _MOST_PANELS else [drawn]
    inputs, calendar = varying_inputs([job.model.system.inputs]), job.model.calendar
    axes = stack(
        figure, len(groups) + len(inputs), height_ratios=[2] * len(groups) + [1] * len(inputs)
    )
    for ax, states in zip(axes, groups):
        ji.plot.time_series(
            path, states=states, names=names, calendar=calendar, ax=ax
        ).label_outer()
    draw_inputs(job, axes[len(groups) :], inputs, float(np.nanmax(path.t)), calendar)


def varying_inputs(series: Sequence[Mapping[str, Any]]) -> dict[str, list[ji.Input]]:
    """The first few inputs that are worth a panel, which a constant such as a weight is not, each
    with its table in every series."""
    varies = lambda table: table and (table.between is None or np.ptp(table.values) > 0)
    names = [name for name in series[0] if any(varies(each[name]) for each in series)]
    return {name: [each[name] for each in series] for name in names[:_MOST_INPUTS]}


def draw_inputs(
    job: Job, axes: Sequence[Axes], inputs: Mapping[str, Any], until: float, calendar: ji.Calendar
) -> None:
    for ax, (name, tables) in zip(axes, inputs.items()):
        own = job.model.parameters[name]
        ji.plot.inputs(tables, name, until=until, own=own, calendar=calendar, ax=ax).label_outer()


def has_portrait(job: Job, system: ji.System) -> bool:
    _, y, args = job.problem
    return len(y) == 2 and not has_records(system) and is_autonomous(system, y, args)


def portrait(job: Job, system: ji.System, ax: Axes, **on_top: Any) -> None:
    """`on_top` are the keywords of `phase_portrait` for what to draw in it."""
    how: dict[str, Any] = {
        "box": job.figure_options.box,
        "names": job.model.states,
        **job.options,
        **on_top,
    }
    ji.plot.phase_portrait(system, *job.problem[1:], ax=ax, **how).set_gid(PLANE)


def series_and_phase_plane(job: Job, system: ji.System, series: ji.Path, **on_top: Any) -> Figure:
    """The time series, beside the phase plane of the first two states that are drawn."""
    first, *others = job.figure_options.states_to_draw(range(len(job.model.states)))
    if not others:
        figure = blank(7, 3.6 + 1.2 * len(varying_inputs([job.model.system.inputs])))
        _series(figure, job, series)
        return figure
    figure = blank(11.5, 4.6)
    left, right = side_by_side(figure, 2, 3)
    _series(left, job, series)
    ax, plane = right.add_subplot(), (first, others[0])
    if plane == (0, 1) and has_portrait(job, system):
        portrait(job, system, ax, **on_top)
    else:
        ji.plot.phase_path(series, states=plane, names=job.model.states, ax=ax).set_gid(PLANE)
    return figure


def most_varying_of(table: "Dataset", names: Sequence[str]) -> int:
    return most_varying(np.stack([table[name].values for name in names], axis=-1))


def orbits_over_exponent(job: Job, table: "Dataset", state: int | None = None) -> Figure:
    """A sweep of attractors along one parameter: the orbit diagram in the first axes, and the
    Lyapunov exponent below it."""
    figure = blank(8.6, 6.4)
    # With one state and a threshold, there is no exponent per impulse.
    has_exponent = bool(np.isfinite(table.lyapunov_per_impulse).any())
    top, *lower = stack(figure, 2, height_ratios=[3, 1]) if has_exponent else stack(figure, 1)
    names = [f"{name}_after" for name in job.model.states]
    if state is None:
        state = job.figure_options.states_to_draw([most_varying_of(table, names)])[0]
    # A distant equilibrium would flatten the rest, so equilibria are shown only if nothing moves.
    moving = table.kind != "equilibrium"
    shown = table[names].where(moving) if moving.any() else table
    ji.plot.orbit_diagram(shown, names[state], ax=top).label_outer()
    system = job.model.system
    step = "impulse" if system.impulses or system.period is not None else "peak"
    for ax in lower:
        ji.plot.sweep(table, "lyapunov_per_impulse", ax=ax).set_ylabel(f"exponent per {step}")
        ax.axhline(0, color=GREY, linewidth=0.7)
    return figure
