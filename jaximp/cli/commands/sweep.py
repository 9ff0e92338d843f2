"""The `sweep` command."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ... import defaults
from ...errors import BadInput
from ...model.errors import ModelError, brief, located
from ...tables import Table, facts
from ..declare import analysis, commands
from ..flags import ORDER, OVERWRITE, SOLVER, count
from ..report import Report, counted
from .attractor import FATE
from .invasion import INVADERS, read_invaders
from .optimize import GOAL, read_goal
from .risk import HORIZON, REPORT, read_horizon, read_reports

if TYPE_CHECKING:
    from pathlib import Path

    import numpy as np
    from matplotlib.figure import Figure
    from xarray import Dataset

    from ..job import Job

# The flags that each kind of sweep reads.
_FLAGS = {
    "cycle": ("order",),
    "attractor": ("impulses", "transient", "max_order", "keep"),
    "threshold": ("vary",),
    "limits": ("vary",),
    "invasion": ("absent", "births"),
    "risk": ("until", "ahead", "pick", "collapse", "report", "discount", "paths", "seed", "step"),
    "optimum": (
        "vary",
        "maximize",
        "minimize",
        "require",
        "discount",
        "starts",
        "allow_unstable",
        "from_start",
        "order",
    ),
}
_MOST_PANELS = 4


@analysis(
    "sweep",
    click.option("--of", type=click.Choice(list(_FLAGS)), required=True, help="The analysis."),
    click.option(
        "--over",
        multiple=True,
        required=True,
        metavar="NAME=GRID",
        help="A parameter or start value, and LO:HI:N, LO:HI:N:log or a list A,B,C. Repeatable.",
    ),
    ORDER,
    click.option(
        "--vary", multiple=True, metavar="NAME[=LO:HI]", help="As in threshold, limits or optimize."
    ),
    *GOAL,
    *FATE,
    *INVADERS,
    *HORIZON,
    REPORT,
    count("--keep", 10**5, defaults.KEEP, "Last states of an attractor to save."),
    click.option(
        "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."
    ),
    count("--chunk", None, None, "Points computed and saved at a time."),
    OVERWRITE,
    *SOLVER,
    example="xiao-dai-holling1 --of cycle --over p=0.1:0.9:200",
    from_start=True,
    stores=True,
)
def sweep(
    job: Job,
    of: str,
    over: tuple[str, ...],
    out: Path | None,
    scheduler: str | None,
    chunk: int | None,
    overwrite: bool,
    **flags: Any,
) -> Report:
    """Run one analysis over a grid. With --out, an interrupted sweep resumes."""
    from ...parallel.workers import dask_executor
    from ..job import once_each

    flags = _own_flags(of, flags)
    if of == "risk":
        job = job.recorded(pick=flags.pop("pick"))
        job, flags["until"] = job.with_horizon(flags["until"], flags.pop("ahead"))
    axes = once_each("--over", (_axis(job, text) for text in over))
    run = _library_call(job, of, flags)
    with dask_executor(scheduler) as executor:
        table = run(
            *job.problem,
            axes,
            states=job.model.states,
            record=_record(job, of, flags),
            out=out,
            overwrite=overwrite,
            executor=executor,
            chunk=chunk,
            **job.options,
        )
    report = _summarise(table, list(axes), of)
    report.data["out"] = out and str(out)
    report.saved = [str(out)] if out else []
    if len(axes) <= 2 and report.status == "ok":
        report.figure = lambda: _figure(job, table, list(axes), of)
    return report


def _own_flags(of: str, flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that this kind of sweep reads. No other may be set."""
    unset = commands.commands["sweep"].make_context("sweep", ["MODEL", "--of=cycle", "--over=p"])
    for key in flags.keys() - _FLAGS[of]:
        if flags[key] != unset.params[key]:
            raise BadInput(f"--{key.replace('_', '-')} does not apply to --of {of}. Leave it out.")
    return {key: flags[key] for key in _FLAGS[of]}


def _axis(job: Job, text: str) -> tuple[str, np.ndarray]:
    from ...model.model import spelling
    from ..job import grid_values

    name, equals, values = text.partition("=")
    with located(f"--over {brief(text)}"):
        if not equals:
            raise ModelError("expected NAME=LO:HI:N, as in p=0:1:100.")
        return spelling(job.model, name), grid_values(values)


def _library_call(job: Job, of: str, flags: dict[str, Any]) -> Callable[..., Dataset]:
    if of == "cycle":
        return functools.partial(ji.sweep_cycles, **flags)
    if of == "attractor":
        given = {key: value for key, value in flags.items() if value is not None}
        return functools.partial(ji.sweep_attractors, **given)
    if of == "invasion":
        return functools.partial(ji.sweep_invasion, **read_invaders(job, **flags))
    if of == "risk":
        how = read_horizon(job, **flags)
        how["report"] = read_reports(job, flags["report"])
        return functools.partial(ji.sweep_risk, **how)
    if of == "optimum":
        return functools.partial(ji.sweep_optima, **read_goal(job, **flags))
    if len(flags["vary"]) != 1:
        raise BadInput(f"--of {of} needs one --vary, the parameter to solve for.")
    name, bounds = job.parameter("--vary", flags["vary"][0], need_range=False)
    sweep = ji.sweep_limits if of == "limits" else ji.sweep_thresholds
    return functools.partial(sweep, vary=name, bounds=bounds)


def _record(job: Job, of: str, flags: dict[str, Any]) -> dict[str, Any]:
    """All that decides the results, in a form that later releases can compare."""
    from ...analysis.sweeps import settings_record
    from ...core.chance.table import DrawTable
    from ...model.model import chances_of, tables_of

    # These are left out unless they are set, to match stores that were written before they existed.
    flags = {k: x for k, x in flags.items() if k not in ("discount", "from_start") or x}
    chances = chances_of(job.model) if of == "risk" else {}
    if of == "risk" and (draws := job.model.chances.get("draws")):
        chances["posterior"] = DrawTable.of(draws, ()).digest
    if job.model.t0:
        chances["t0"] = job.model.t0
    if tables := {name: table for name, table in job.model.system.inputs.items() if table}:
        chances["records"] = {name: table.digest for name, table in tables.items()}
    return {
        "model": tables_of(job.model) | {"order of states": job.model.states} | chances,
        "settings": settings_record(job.options),
        "analysis": {"of": of, **flags},
    }


def _summarise(table: Dataset, axes: list[str], of: str) -> Report:
    import numpy as np

    from ...core.status import explain
    from ...parallel.grid import result_name

    tally = lambda values: dict(zip(*(x.tolist() for x in np.unique(values, return_counts=True))))
    status = table[result_name("status", axes)].values
    statuses = tally(status)
    data: dict[str, Any] = {"of": of, "points": status.size, "counts": statuses}
    if of == "limits":
        kinds = (table[result_name(f"{side}_kind", axes)].values for side in ("below", "above"))
        data["kinds"] = tally(np.concatenate([each[status == "ok"] for each in kinds]))
    elif of not in ("cycle", "risk", "invasion"):
        data["kinds"] = tally(table[result_name("kind", axes)].values[status == "ok"])
    data["ranges"] = {
        name: [np.nanmin(finite), np.nanmax(finite)]
        for name, values in table.items()
        if values.shape == status.shape and values.dtype.kind == "f"
        if len(finite := values.values[np.isfinite(values.values)])
    }
    ranges = [[name, *ends] for name, ends in data["ranges"].items()]
    tables = [
        facts("Status", statuses),
        facts("Kind", data.get("kinds", {})),
        Table("", ["", "lowest", "highest"], ranges),
    ]
    if "ok" in statuses:
        return Report("ok", data, tables, f"{counted(status.size, 'point')}.")
    commonest = max(statuses, key=lambda name: statuses[name])
    message = f"None of the {status.size:,} points has a result. {explain(commonest)}"
    return Report(commonest, data, tables, message)


def _figure(job: Job, table: Dataset, axes: list[str], of: str) -> Figure:
    from ..figures import blank, orbits_over_exponent, stack

    if "status" in axes:
        raise BadInput("A sweep over a parameter named status cannot be drawn. Rename it.")
    figure = blank(8, 5.6)
    if of == "invasion":
        name, level = ("R0", 1) if "R0" in table.data_vars else ("growth_rate", 0)
        ji.plot.sweep(table, name, level=level, ax=figure.add_subplot())
    elif of != "attractor":
        names = _panels(job, table, axes, of)[: _MOST_PANELS if len(axes) == 1 else 1]
        for ax, name in zip(stack(figure, len(names)), names):
            ji.plot.sweep(table, name, ax=ax).label_outer()
    elif set(axes) <= set(job.model.states):
        ji.plot.basins(table, ax=figure.add_subplot())
    elif len(axes) == 2:
        ji.plot.regime_map(table, ax=figure.add_subplot())
    else:
        return orbits_over_exponent(job, table)
    return figure


def _panels(job: Job, table: Dataset, axes: list[str], of: str) -> list[str]:
    """The variables to draw, the most telling first."""
    from ...parallel.grid import result_name
    from ..figures import most_varying_of

    result = lambda name: result_name(name, axes)
    if of == "cycle":
        states = [result(name) for name in job.model.states]
        drawn = job.figure_options.states_to_draw([most_varying_of(table, states)])
        if result("eigenvalue") in table:
            moving = [result("period")] if table[result("period")].notnull().any() else []
            return [*(states[i] for i in drawn), *moving]
        return [result("period"), *(states[i] for i in drawn), result("multiplier")]
    if of == "risk":
        return [name for name in table.data_vars if f"{name}_error" in table]  # pyright: ignore[reportReturnType]
    if of == "limits":
        return [result("margin"), result("above"), result("below")]
    optimal = [name for name in job.model.parameters if of == "optimum" and name in table.data_vars]
    return [result("value"), *optimal]
