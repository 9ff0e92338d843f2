"""The `fit` command."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ... import defaults
from ...model.errors import located
from ...tables import Table, facts, to_digits
from ..declare import analysis
from ..flags import OVERWRITE, READING, SEED, SOLVER, count
from ..report import Report, counted, fields, with_own_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

    from ..job import Job

_MOST_PANELS = 4
_MOST_CORRELATED = 10
_MOST_JOINT = 6


@analysis(
    "fit",
    click.option(
        "--vary",
        multiple=True,
        required=True,
        metavar="NAME[=LO:HI]",
        help="A parameter or a start to fit, and its bounds. Repeatable.",
    ),
    click.option(
        "--errors",
        type=click.Choice(defaults.ERRORS),
        default="additive",
        show_default=True,
        help="Observation errors; log errors are in proportion to the values.",
    ),
    click.option(
        "--report",
        multiple=True,
        metavar="EXPR",
        help="A formula of the parameters to estimate as well. Repeatable.",
    ),
    count("--starts", 1024, defaults.STARTS, "First guesses to follow."),
    click.option("--process-noise", is_flag=True, help="Let the model's [noise] move the state."),
    count(
        "--draws",
        10**6,
        None,
        f"Draws from the posterior.  [default: {defaults.DRAWS} with --save, else 0]",
        least=0,
    ),
    SEED,
    click.option(
        "--save", metavar="FILE.toml", help="Write the model with its estimates and draws."
    ),
    OVERWRITE,
    *READING,
    *SOLVER,
    example="xiao-dai-holling1 counts.csv --vary m --vary p=0:1 --errors log",
    reads="data",
)
def fit(
    job: Job,
    data: str | None,
    vary: tuple[str, ...],
    errors: str,
    report: tuple[str, ...],
    starts: int,
    process_noise: bool,
    draws: int | None,
    seed: int | None,
    save: str | None,
    overwrite: bool,
    **reading: Any,
) -> Report:
    """Fit parameters and starts to the observations in DATA, a CSV, TSV or xlsx file. By
    default it is the file that the model names as its data."""
    from ...core.impulses.initial_events import doubt_start
    from ...model.objectives import compile_report
    from .. import saving
    from ..job import once_each

    ranges = once_each("--vary", (job.parameter("--vary", text, False, True) for text in vary))
    path = saving.model_file(job, save, data, overwrite)
    with located("--report"):
        reports = {text: compile_report(job.model, text) for text in report}
    series = ji.read_data(data, job.model, errors=errors, **reading)
    how: dict[str, Any] = {"states": job.model.states, "errors": errors, "starts": starts}
    draws = defaults.DRAWS * bool(path) if draws is None else draws
    how |= {
        "process_noise": process_noise,
        "draws": draws,
        "seed": seed or 0,
        "prior": job.model.prior,
    }
    first = job.model.with_records(series[0])
    problem = first.system, first.start, first.parameters
    doubt_start(*problem, check_all=True)
    found = ji.fit(*problem, series, ranges, report=reports, throw=False, **how, **job.options)
    answer = _report(found)
    answer.figure = lambda: _figure(job, found)
    if path and answer.status == "ok":
        saving.save(job, found, path, answer, saving.records_keys(job, found, data, reading))
    return answer


def _report(found: ji.Fit) -> Report:
    from ...analysis.fit.result import estimates_table
    from ...analysis.posterior.result import draws_table

    status = str(ji.status_name(found.status))
    count = sum(len(each.times) for each in found.points)
    data = {
        **fields(found, "parameters", "standard_errors", "intervals", "correlation"),
        **fields(found, "residual_sum", "noise", "on_bound"),
        **fields(found, "log_likelihood", "aic", "dispersion"),
        "reports": {name: each._asdict() for name, each in found.reports.items()},
        "undetermined": [group._asdict() for group in found.undetermined],
        "observations": count,
        "starts": dict(zip(("agreed", "tried"), found.starts)),
    }
    tables = [estimates_table(found)]
    if status == "ok" and 1 < len(found.parameters) <= _MOST_CORRELATED:
        cells = [
            [k, *(to_digits(x, 3) for x in row.values())] for k, row in found.correlation.items()
        ]
        tables.append(Table("Correlation", ["", *found.parameters], cells))
    noise = {f"noise in {name}": to_digits(value, 3) for name, value in found.noise.items()}
    sizes = {f"size of {name}": to_digits(value, 6) for name, value in found.dispersion.items()}
    tables.append(facts("Residuals", {"sum of squares": found.residual_sum, **noise, **sizes}))
    tables.append(facts("Likelihood", {"logarithm": found.log_likelihood, "AIC": found.aic}))
    if posterior := found.posterior:
        data["posterior"] = {
            "draws": posterior.count,
            **fields(posterior, "effective", "quantiles", "priors"),
        }
        tables.append(draws_table(posterior))
    agreed, tried = found.starts
    starts = f"{agreed} of {counted(tried, 'start')}"
    message = f"The best fit to {counted(count, 'observation')}, from {starts}."
    return Report(status, data, tables, found.message or message, csv=lambda: _csv(found))


def _csv(found: ji.Fit) -> Table:
    rows = [[each.series, each.column, *row] for each in found.points for row in zip(*each[2:])]
    header = ["series", "column", "time", "observed", "fitted", "residual"]
    inputs = [found.inputs_at(each.times, each.series) for each in found.points]
    values = [row for each in inputs for row in zip(*each.values())] or [()] * len(rows)
    table = Table("", [*header, *inputs[0]], [[*a, *b] for a, b in zip(rows, values)])
    return with_own_time(table, found.calendar(), header.index("time"))


def _joint_names(found: ji.Fit) -> list[str]:
    """The first few unknowns, and then reports."""
    reports = list(found.reports)[: _MOST_JOINT // 2]
    return list(dict.fromkeys([*list(found.parameters)[: _MOST_JOINT - len(reports)], *reports]))


def _joint_draws(figure: Figure | SubFigure, found: ji.Posterior, names: list[str]) -> None:
    grid = figure.add_gridspec(len(names), len(names))
    for row, y in enumerate(names):
        for column, x in enumerate(names[: row + 1]):
            ax = figure.add_subplot(grid[row, column])
            ji.plot.draws(found, x, None if x == y else y, ax=ax).label_outer()
            ax.tick_params(labelsize=8)


def _figure(job: Job, found: ji.Fit) -> Figure:
    from ..figures import blank, draw_inputs, side_by_side, stack, varying_inputs

    chosen = [job.model.states[i] for i in job.figure_options.states_to_draw(())]
    columns = chosen or found.columns[:_MOST_PANELS]
    series = dict.fromkeys(each.series for each in found.points)
    inputs = varying_inputs(list(map(found.inputs, series)))
    heights = [2.4, 0.8] * len(columns) + [1.1] * len(inputs)
    names = _joint_names(found)
    side = 1.4 * max(3, len(names)) if found.posterior else 0
    figure = blank(9 + side, max(0.8 + sum(heights), side))
    left, right = side_by_side(figure, 8, side + 1) if side else (figure, figure)
    axes = stack(left, len(heights), height_ratios=heights)
    if found.posterior:
        _joint_draws(right, found.posterior, names)
    for column, top, bottom in zip(columns, axes[::2], axes[1::2]):
        ji.plot.fit(found, column, ax=top).label_outer()
        ji.plot.residuals(found, column, ax=bottom).label_outer()
    until = max(each.times.max() for each in found.points)
    draw_inputs(job, axes[2 * len(columns) :], inputs, until, found.calendar())
    return figure
