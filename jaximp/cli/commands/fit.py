"""The `fit` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ... import defaults
from ...errors import BadInput
from ...files import atomic
from ...tables import Table, facts, to_digits
from ..declare import analysis
from ..execute import destination
from ..flags import OVERWRITE, SOLVER, count
from ..report import Report, counted, fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..job import Job

_MOST_PANELS = 4
_MOST_CORRELATED = 10
_STAMP = "# Written by jaximp fit, which may replace it.\n"
_READING = (
    click.option("--time-unit", metavar="UNIT", help="The model's unit of time: second to year."),
    click.option("--origin", metavar="T", help="The time or date of the model's start."),
    click.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="The decimal mark, if the data do not show it.",
    ),
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"]),
        help="The order of day, month and year, if the data do not show it.",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet to read, if several hold data."),
)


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
        type=click.Choice(["additive", "log"]),
        default="additive",
        show_default=True,
        help="Observation errors; log errors are in proportion to the values.",
    ),
    count("--starts", 1024, defaults.STARTS, "First guesses to follow."),
    click.option("--save", metavar="FILE.toml", help="Write the model with its estimates."),
    OVERWRITE,
    *_READING,
    *SOLVER,
    example="xiao-dai-holling1 counts.csv --vary m --vary p=0:1 --errors log",
    from_start=True,
    reads="data",
)
def fit(
    job: Job,
    data: str,
    vary: tuple[str, ...],
    errors: str,
    starts: int,
    save: str | None,
    overwrite: bool,
    **reading: Any,
) -> Report:
    """Fit parameters and starts to the observations in DATA, a CSV, TSV or xlsx file."""
    from ..job import once_each

    ranges = once_each("--vary", (job.parameter("--vary", text, False, True) for text in vary))
    path = _model_file(job, save, overwrite)
    series = ji.read_data(data, job.model, positive=errors == "log", **reading)
    how: dict[str, Any] = {"states": job.model.states, "errors": errors, "starts": starts}
    found = ji.fit(*job.problem, series, ranges, throw=False, **how, **job.options)
    report = _report(found)
    report.figure = lambda: _figure(job, found)
    if path and report.status == "ok":
        _save(job, found, path, report)
    return report


def _report(found: ji.Fit) -> Report:
    from ...analysis.fit.result import estimates_table

    status = str(ji.status_name(found.status))
    count = sum(len(each.times) for each in found.points)
    data = {
        **fields(found, "parameters", "standard_errors", "intervals", "correlation"),
        **fields(found, "residual_sum", "noise", "on_bound"),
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
    tables.append(facts("Residuals", {"sum of squares": found.residual_sum, **noise}))
    agreed, tried = found.starts
    starts = f"{agreed} of {counted(tried, 'start')}"
    message = f"The best fit to {counted(count, 'observation')}, from {starts}."
    return Report(status, data, tables, found.message or message, csv=lambda: _csv(found))


def _csv(found: ji.Fit) -> Table:
    rows = [[each.series, each.column, *row] for each in found.points for row in zip(*each[2:])]
    return Table("", ["series", "column", "time", "observed", "fitted", "residual"], rows)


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


def _save(job: Job, found: ji.Fit, path: Path, report: Report) -> None:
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
        source_of(model), path, model.states, values, deviations, found.correlation
    )
    with atomic(path) as scratch:
        scratch.write_text(_STAMP + text, encoding="utf-8")
    report.saved.append(str(path))


def _figure(job: Job, found: ji.Fit) -> Figure:
    from ..figures import blank, stack

    columns = [job.model.states[i] for i in job.figure_options.states_to_draw(())] or list(
        found.noise
    )[:_MOST_PANELS]
    figure = blank(9, 0.8 + 3.2 * len(columns))
    axes = stack(figure, 2 * len(columns), height_ratios=[3, 1] * len(columns))
    for column, top, bottom in zip(columns, axes[::2], axes[1::2]):
        ji.plot.fit(found, column, ax=top).label_outer()
        ji.plot.residuals(found, column, ax=bottom).label_outer()
    return figure
