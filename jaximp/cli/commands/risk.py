"""The `risk` command, and what other commands do with random paths."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ...errors import BadInput
from ...model.errors import located
from ...tables import Table, facts
from ..declare import analysis
from ..flags import DISCOUNT, SAMPLING, SOLVER
from ..report import Report, counted, fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..job import Job

HORIZON = (
    click.option("--until", type=float, metavar="T", help="The end time of a random path."),
    click.option(
        "--collapse", metavar='"COND"', help='What counts as collapse, as in "x <= 0.05".'
    ),
    *SAMPLING,
)
REPORT = click.option(
    "--report",
    multiple=True,
    metavar="EXPR",
    help="Per path: removed(x), impulses, total(EXPR), mean(EXPR) or a last state. Repeatable.",
)
_MOST_PANELS = 3


@analysis(
    "risk",
    *HORIZON,
    REPORT,
    DISCOUNT,
    *SOLVER,
    example='stock.toml --until 100 --collapse "x <= 0.05" --report "removed(x)"',
    from_start=True,
)
def risk(job: Job, report: tuple[str, ...], **flags: Any) -> Report:
    """Find the chance of collapse by Monte Carlo, under noise and uncertain values."""
    from ...analysis.risk.result import statistics_table

    how: dict[str, Any] = read_horizon(job, **flags) | {"report": read_reports(job, report)}
    found = ji.risk(*job.problem, **how, throw=False, **job.options)
    status = str(ji.status_name(found.status))
    return Report(
        status,
        risk_data(found),
        risk_tables(found),
        found.message or in_words(found),
        figure=lambda: _figure(found),
        csv=lambda: statistics_table(found),
    )


def read_horizon(
    job: Job, until: float | None, collapse: str | None, **others: Any
) -> dict[str, Any]:
    """The keywords that every analysis of risk takes."""
    from ...model.objectives import compile_condition

    if until is None or collapse is None:
        raise BadInput(
            'A risk needs an end and a condition, as in --until 100 --collapse "x <= 0.05".'
        )
    with located("--collapse"):
        condition = compile_condition(job.model, collapse)
    given = {key: value for key, value in others.items() if value is not None}
    return {"until": until, "collapse": condition, **given, **job.model.chances}


def read_reports(job: Job, texts: tuple[str, ...]) -> dict[str, Any]:
    from ...model.objectives import compile_objective

    with located("--report"):
        return {text: compile_objective(job.model, text, of_path=True) for text in texts}


def in_words(found: ji.Risk) -> str:
    paths, (low, high) = counted(found.paths, "path"), found.interval
    if not found.probability:
        bound = f"The chance is below {high:.2g} (95%)."
        return f"None of {paths} collapsed by time {found.until:g}. {bound}"
    return (
        f"The chance of collapse by time {found.until:g} is {found.probability:.4g} "
        f"(95%: {low:.4g} to {high:.4g}), from {paths}."
    )


def risk_data(found: ji.Risk) -> dict[str, Any]:
    summary = lambda each: each and fields(each, "mean", "error", "bias", "quantiles")
    return {
        **fields(found, "probability", "probability_error", "interval", "bias"),
        "time_to_collapse": summary(found.time_to_collapse),
        "reports": {name: summary(each) for name, each in found.reports.items()},
        **fields(found, "paths", "failures", "step"),
    }


def risk_tables(found: ji.Risk) -> list[Table]:
    from ...analysis.risk.result import rounded_table

    return [rounded_table(found), facts("Paths that failed", found.failures)]


def _figure(found: ji.Risk) -> Figure:
    from ..figures import blank

    figure = blank(height=4.2)
    ji.plot.survival(found, ax=figure.add_subplot())
    return figure


def fan_report(job: Job, system: ji.System, until: float, **how: Any) -> Report:
    """The report of `simulate --paths`."""
    given = {key: value for key, value in how.items() if value is not None}
    found = ji.simulate_paths(
        system, *job.problem[1:], until, **given, **job.model.chances, throw=False, **job.options
    )
    names, spread = job.model.states, {"mean": found.mean} | found.quantiles
    titles = ["mean", *(f"{share:.0%}" for share in found.quantiles)]
    data = {
        **fields(found, "t", "paths", "failures", "step", "stopped"),
        "mean": job.named(found.mean),
        "quantiles": {share: job.named(states) for share, states in found.quantiles.items()},
    }
    last = [[name, *(f"{x[-1, i]:.4g}" for x in spread.values())] for i, name in enumerate(names)]
    header = ["t", *(f"{name} {title}" for title in titles for name in names)]
    rows = lambda: [[t, *(x for y in spread.values() for x in y[i])] for i, t in enumerate(found.t)]
    stopped = f", of which {found.stopped[-1]:.1%} stopped" if "stop" in given else ""
    return Report(
        str(ji.status_name(found.status)),
        data,
        [
            Table(f"State at time {until:g}", ["", *titles], last),
            facts("Paths that failed", found.failures),
        ],
        found.message or f"{counted(found.paths, 'path')}{stopped}.",
        figure=lambda: _fan_figure(job, found),
        csv=lambda: Table("", header, rows()),
    )


def _fan_figure(job: Job, found: ji.Fan) -> Figure:
    from ..figures import blank, stack

    states = job.figure_options.states_to_draw(range(len(job.model.states))[:_MOST_PANELS])
    figure = blank(9, 1.6 + 2.4 * len(states))
    for state, ax in zip(states, stack(figure, len(states))):
        ji.plot.fan(found, state, names=job.model.states, ax=ax).label_outer()
    return figure


def policy_report(job: Job, goal: dict[str, Any], label: str, **horizon: Any) -> Report:
    """The report of `optimize --risk`."""
    how = {key: goal[key] for key in ("objective", "vary", "require", "minimize", "discount")}
    found = ji.optimize_risk(
        *job.problem, **how, **read_horizon(job, **horizon), throw=False, **job.options
    )
    status = str(ji.status_name(found.status))
    data = {
        **fields(found, "value", "value_error", "parameters", "parameter_errors", "active"),
        **risk_data(found.risk),
    }
    rows = [
        [k, f"{x:.5g}", f"{found.parameter_errors[k]:.2g}"] for k, x in found.parameters.items()
    ]
    rows.append(["objective", f"{found.value:.5g}", f"{found.value_error:.2g}"])
    title = "Best policy" if status == "ok" else "Last policy reached, which is no optimum"
    binding = f" What binds: {', '.join(found.active)}." if found.active else " Nothing binds."
    scan = found.scan

    def figure() -> Figure:
        from ..figures import blank

        drawn = blank()
        ji.plot.yield_against_risk(found, label=label, ax=drawn.add_subplot())
        return drawn

    return Report(
        status,
        data,
        [Table(title, ["", "value", "error"], rows), *risk_tables(found.risk)],
        found.message or in_words(found.risk) + binding,
        figure=figure,
        csv=lambda: Table(
            "",
            [*scan.parameters, "objective", "probability"],
            list(zip(*scan.parameters.values(), *scan[1:])),
        ),
    )
