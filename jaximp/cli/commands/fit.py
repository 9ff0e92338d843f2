"""The `fit` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ... import defaults
from ...errors import BadInput
from ...files import atomic
from ...model.errors import located
from ...tables import Table, facts, to_digits
from ..declare import analysis
from ..execute import destination
from ..flags import OVERWRITE, READING, SOLVER, count
from ..report import Report, counted, fields, with_own_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..job import Job

_MOST_PANELS = 4
_MOST_CORRELATED = 10
_STAMP = "# Written by jaximp fit, which may replace it.\n"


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
    click.option("--save", metavar="FILE.toml", help="Write the model with its estimates."),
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
    save: str | None,
    overwrite: bool,
    **reading: Any,
) -> Report:
    """Fit parameters and starts to the observations in DATA, a CSV, TSV or xlsx file. By
    default it is the file that the model names as its data."""
    from ...core.impulses.initial_events import doubt_start
    from ...model.objectives import compile_report
    from ..job import once_each

    ranges = once_each("--vary", (job.parameter("--vary", text, False, True) for text in vary))
    path = _model_file(job, save, overwrite)
    with located("--report"):
        reports = {text: compile_report(job.model, text) for text in report}
    series = ji.read_data(data, job.model, errors=errors, **reading)
    how: dict[str, Any] = {"states": job.model.states, "errors": errors, "starts": starts}
    first = job.model.with_records(series[0])
    problem = first.system, first.start, first.parameters
    doubt_start(*problem, check_all=True)
    found = ji.fit(*problem, series, ranges, report=reports, throw=False, **how, **job.options)
    answer = _report(found)
    answer.figure = lambda: _figure(job, found)
    if path and answer.status == "ok":
        _save(job, found, path, answer, _records_keys(job, found, data, reading))
    return answer


def _report(found: ji.Fit) -> Report:
    from ...analysis.fit.result import estimates_table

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


def _is_saved_fit(path: Path) -> bool:
    with path.open(errors="replace") as file:
        return file.read(len(_STAMP)) == _STAMP


def _model_file(job: Job, save: str | None, overwrite: bool) -> Path | None:
    """Where to save, checked before any work is done."""
    from ...model.model import files_of

    path = destination("--save", save, (".toml",))
    if path and path.resolve() in files_of(job.model):
        raise BadInput(f"--save {save}: the model itself is read from there. Choose another name.")
    if path and path.exists() and not (overwrite or _is_saved_fit(path)):
        raise BadInput(
            f"--save {save}: that file is no earlier fit. Choose another, or add --overwrite."
        )
    return path


def _records_keys(
    job: Job, found: ji.Fit, data: str | None, given: dict[str, Any]
) -> dict[str, Any]:
    """The keys by which a saved fit finds its records again, and reads them as they were read."""
    from ...model.data.keys import Reading
    from ...model.model import data_of, reading_for

    path: Any = data_of(job.model) if data is None else Path(data)
    keys = {"data": path, **reading_for(job.model, path, Reading(**given))._asdict()}
    origin: Any = found.calendar().origin
    if found.calendar().is_dated:
        return keys | {"origin": origin.isoformat().removesuffix("T00:00:00")}
    return keys if keys["origin"] is None else keys | {"origin": origin}


def _save(job: Job, found: ji.Fit, path: Path, report: Report, records: dict[str, Any]) -> None:
    from ...model.model import changed_values, source_of
    from ...model.uncertainty import estimates_file

    model = job.model
    own = {k: x for k, x in found.parameters.items() if k in (*model.states, *model.parameters)}
    deviations = {name: found.standard_errors[name] for name in own}
    if found.undetermined:
        deviations = {}
        report.warnings.append(f"{path} has no uncertainty, since not all is determined.")
    if lopsided := [name for name in deviations if found.is_lopsided(name)]:
        report.warnings.append(
            f"{path} has a normal distribution for {', '.join(lopsided)}, unlike the lopsided "
            "interval. Errors and risks that are taken from it are rough."
        )
    if len(own) < len(found.parameters):
        report.warnings.append(f"{path} has the model's own start, and not that of any series.")
    values = changed_values(model) | own
    text = estimates_file(
        source_of(model), path, model.states, values, deviations, found.correlation, records
    )
    with atomic(path) as scratch:
        scratch.write_text(_STAMP + text, encoding="utf-8")
    report.saved.append(str(path))


def _figure(job: Job, found: ji.Fit) -> Figure:
    from ..figures import blank, draw_inputs, stack, varying_inputs

    chosen = [job.model.states[i] for i in job.figure_options.states_to_draw(())]
    columns = chosen or found.columns[:_MOST_PANELS]
    series = dict.fromkeys(each.series for each in found.points)
    inputs = varying_inputs(list(map(found.inputs, series)))
    heights = [2.4, 0.8] * len(columns) + [1.1] * len(inputs)
    figure = blank(9, 0.8 + sum(heights))
    axes = stack(figure, len(heights), height_ratios=heights)
    for column, top, bottom in zip(columns, axes[::2], axes[1::2]):
        ji.plot.fit(found, column, ax=top).label_outer()
        ji.plot.residuals(found, column, ax=bottom).label_outer()
    until = max(each.times.max() for each in found.points)
    draw_inputs(job, axes[2 * len(columns) :], inputs, until, found.calendar())
    return figure
