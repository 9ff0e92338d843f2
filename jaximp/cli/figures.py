"""Each command's figure, put together from the pictures of `jaximp.plot`."""

import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .. import plot
from ..core.compile.pure import uses_time
from ..core.poincare import poincare_map
from ..core.simulate import simulate
from ..core.system import System, clocks
from ..parallel.grid import Grid
from ..parallel.sweep import run_sweep
from ..plot.bifurcations import leading_state
from ..plot.harvest import draw_objective
from ..plot.portrait import cycle_path
from ..plot.style import GREY, ORANGE, PALE, SKY, canvas, label_axes, legend, most_varying, plain
from .job import Job
from .sweeps import make_study


def save(figure: Figure, path: Path, title: str) -> None:
    figure.suptitle(textwrap.fill(plain(title[:200]), 90), fontsize=11, x=0.02, ha="left")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=130)


def _figure(width: float = 7.6, height: float = 4.8) -> Any:
    return Figure(figsize=(width, height), layout="constrained")


def _stack(figure: Any, rows: int, **how: Any) -> list[Any]:
    return list(figure.subplots(rows, 1, sharex=True, squeeze=False, **how)[:, 0])


def _series(figure: Any, job: Job, path: Any) -> None:
    """Each state on axes of its own, since their sizes may differ; many states share one."""
    names = job.model.states
    groups = [[i] for i in range(len(names))] if len(names) <= 4 else [None]
    for ax, states in zip(_stack(figure, len(groups)), groups):
        plot.time_series(path, states=states, names=names, ax=ax).label_outer()


def _has_portrait(job: Job, system: System) -> bool:
    return len(job.model.states) == 2 and not uses_time(system, *job.prepared[1:3])


def _with_phase_plane(job: Job, system: System, series: Any, **portrait: Any) -> Figure:
    names, (_, y, args) = job.model.states, job.problem
    figure = _figure(11.5, 4.6) if len(names) > 1 else _figure(7, 3.6)
    left, *right = figure.subfigures(1, 2, width_ratios=[2, 3]) if len(names) > 1 else [figure]
    _series(left, job, series)
    if _has_portrait(job, system):
        plot.phase_portrait(
            system, y, args, names=names, ax=right[0].add_subplot(), **portrait, **job.options
        )
    elif right:
        plot.phase_path(series, names=names, ax=right[0].add_subplot())
    return figure


def path_figure(job: Job, system: System, path: Any) -> Figure:
    return _with_phase_plane(job, system, path, path=path)


def cycles_figure(job: Job, cycles: list[Any], order: int, scanned: bool) -> Figure:
    system, _, args = job.problem
    if not scanned:
        turns = 3 if cycles[0].stable else 1
        return _with_phase_plane(
            job, system, cycle_path(system, cycles[0], args, turns, **job.options), cycles=cycles
        )
    figure, how = _figure(12.5, 6), {"cycles": cycles, "names": job.model.states, **job.options}
    left, right = figure.subfigures(1, 2, width_ratios=[3, 2.2])
    plot.phase_portrait(*job.problem, ax=left.add_subplot(), **how)
    for picture, ax in zip((plot.successor, plot.cobweb), _stack(right, 2)):
        picture(*job.problem, order, ax=ax, **how).label_outer()
    return figure


def attractor_figure(job: Job, fate: Any) -> Figure:
    system, y, args = job.problem
    run = lambda y, until, **how: simulate(
        system, y, args, until, throw=False, **how, **job.options
    )
    if fate.kind == "equilibrium":
        slowest = -float(fate.lyapunov_spectrum[0])
        return path_figure(
            job, system, run(y, 25 / slowest if slowest > 1e-12 else 100.0, samples=4000)
        )
    # With a clock the last state need not be at a tick, so the path runs from the start.
    start = y if clocks(system) else fate.y[-1]
    until = 3 * float(fate.period) if fate.kind == "cycle" and start is not y else None
    if until is None:
        state, until = start, 0.0
        for _ in range(60):
            leg = poincare_map(system, state, args, t0=until, **job.options)
            state, until = leg.y, float(leg.time)
    return path_figure(job, system, run(start, until, samples=8000))


def equilibria_figure(job: Job, found: list[Any], box: Any) -> Figure:
    figure, (system, y, args) = _figure(), job.problem
    ax = figure.add_subplot()
    if len(y) == 2:
        plot.phase_portrait(
            system if _has_portrait(job, system) else System(system.field),
            y,
            args,
            box=box,
            names=job.model.states,
            ax=ax,
        )
        return figure
    for e in found:
        where = ", ".join(f"{x:.3g}" for x in np.asarray(e.y))
        canvas(ax).plot(e.eigenvalues.real, e.eigenvalues.imag, "o", label=f"({where}): {e.kind}")
    ax.axvline(0, color=GREY, linewidth=0.7)
    label_axes(ax, "real part of an eigenvalue", "imaginary part")
    legend(ax)
    return figure


def threshold_figure(job: Job, found: Any, name: str) -> Figure:
    figure = _figure()
    ax = plot.phase_portrait(
        *job.problem, threshold=found, names=job.model.states, ax=figure.add_subplot()
    )
    ax.set_title(f"{plain(name)} = {found.value:.8g}", fontsize=10)
    return figure


def rotation_figure(job: Job, grid: np.ndarray, signs: np.ndarray) -> Figure:
    figure, colours = _figure(), {"clockwise": SKY, "not turned": PALE, "anticlockwise": ORANGE}
    ax = canvas(figure.add_subplot())
    ax.pcolormesh(
        grid[..., 0],
        grid[..., 1],
        signs,
        cmap=ListedColormap(list(colours.values())),
        vmin=-1.5,
        vmax=1.5,
        rasterized=True,
    )
    label_axes(ax, *map(plain, job.model.states))
    legend(ax, [Patch(color=colour, label=label) for label, colour in colours.items()])
    return figure


def optimum_figure(search: Any, best: Any, label: str) -> Figure:
    figure = _figure(height=4.8 if len(best.parameters) == 1 else 5.8)
    draw_objective(canvas(figure.add_subplot()), search, best, plain(label))
    return figure


def trade_off_figure(levels: Any, optima: Any, labels: tuple[str, str]) -> Figure:
    figure = _figure()
    plot.trade_off(levels, optima, labels=labels, ax=figure.add_subplot())
    return figure


def _attractors(job: Job, ranges: dict[str, Any], points: int) -> Any:
    """A sweep of attractors as the background of a figure, at the centres of equal cells."""
    grid = Grid(
        {name: np.linspace(low, high, 2 * points + 1)[1::2] for name, (low, high) in ranges.items()}
    )
    study = make_study(job, "attractor", grid, impulses=600)
    return run_sweep(study, study.rows, grid, dict)


def _orbits_over_exponent(job: Job, table: Any, state: int | None = None) -> tuple[Figure, Any]:
    figure, names = _figure(8.6, 6.4), [f"{name}_after" for name in job.model.states]
    top, bottom = _stack(figure, 2, height_ratios=[3, 1])
    state = (
        most_varying(np.stack([table[name].values for name in names], axis=-1))
        if state is None
        else state
    )
    # A distant resting state would flatten the rest, so it is shown only if it is all there is.
    moving = table.kind != "equilibrium"
    shown = table[names].where(moving) if moving.any() else table
    plot.orbit_diagram(shown, names[state], ax=top).label_outer()
    plot.sweep(table, "lyapunov_per_impulse", ax=bottom).set_ylabel("exponent per impulse")
    bottom.axhline(0, color=GREY, linewidth=0.7)
    return figure, top


def diagram_figure(job: Job, diagram: Any) -> Figure:
    state = leading_state(diagram)
    figure, top = _orbits_over_exponent(
        job, _attractors(job, {diagram.vary: diagram.bounds}, 600), state
    )
    plot.branches(diagram, state=state, names=job.model.states, ax=top).label_outer()
    return figure


def curves_figure(job: Job, curves: list[Any], ranges: dict[str, Any]) -> Figure:
    figure = _figure(8.4, 5.4)
    plot.curves(curves, ax=plot.regime_map(_attractors(job, ranges, 64), ax=figure.add_subplot()))
    return figure


def sweep_figure(job: Job, table: Any, of: str) -> Figure:
    axes, figure = list(table.coords), _figure(8, 5.6)
    if "status" in axes:
        raise ValueError("A sweep over a parameter named status cannot be drawn. Rename it.")
    result = lambda name: name + "_result" * (name in axes)
    if of == "attractor" and set(axes) <= set(job.model.states):
        plot.basins(table, ax=figure.add_subplot())
    elif of == "attractor" and len(axes) == 1:
        return _orbits_over_exponent(job, table)[0]
    elif of == "attractor":
        plot.regime_map(table, ax=figure.add_subplot())
    else:
        names = [result("value"), *list(table)[3:-2]][:4] if of == "optimum" else [result("value")]
        if of == "cycle":
            states = [result(name) for name in job.model.states]
            lively = states[
                most_varying(np.stack([table[name].values for name in states], axis=-1))
            ]
            names = [result("period"), lively, result("multiplier")]
        names = names if len(axes) == 1 else names[:1]
        for ax, name in zip(_stack(figure, len(names)), names):
            plot.sweep(table, name, ax=ax).label_outer()
    return figure
