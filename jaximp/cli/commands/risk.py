"""The `risk` command, and what other commands do with random paths."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ...errors import BadInput
from ...model.errors import located
from ...tables import Table, facts
from ..declare import analysis
from ..flags import AHEAD, DISCOUNT, PICK, READING, SAMPLING, SOLVER
from ..plans import plan_tables
from ..report import Report, counted, fields, time_in_words, with_own_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..job import Job

HORIZON = (
    click.option("--until", type=float, metavar="T", help="The end time of a path."),
    AHEAD,
    PICK,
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
    *READING,
    *SOLVER,
    example='stock.toml --until 100 --collapse "x <= 0.05" --report "removed(x)"',
    reads="data",
)
def risk(job: Job, report: tuple[str, ...], **flags: Any) -> Report:
    """Find the chance of collapse by Monte Carlo, under noise and uncertain values. DATA is a
    file of records that drive the model."""
    from ...analysis.risk.result import statistics_table
    from ...core.impulses.initial_events import doubt_start
    from ...model.data.keys import Reading

    job = job.recorded(**{key: flags.pop(key) for key in ("data", "pick", *Reading._fields)})
    job, flags["until"] = job.with_horizon(flags["until"], flags.pop("ahead"))
    doubt_start(*job.problem, job.model.t0, check_all=True)
    how: dict[str, Any] = read_horizon(job, **flags) | {"report": read_reports(job, report)}
    found = ji.risk(*job.problem, **how, throw=False, **job.options)
    status = str(ji.status_name(found.status))
    return Report(
        status,
        risk_data(found),
        risk_tables(found),
        found.message or in_words(found, job.model.calendar),
        figure=lambda: _figure(job, found),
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


def in_words(found: ji.Risk, calendar: ji.Calendar) -> str:
    until = time_in_words(found.until, calendar)
    paths, (low, high) = counted(found.paths, "path"), found.interval
    if found.effective_paths:
        paths += f" (worth {found.effective_paths:,.0f}, since they share draws)"
    if not found.probability:
        bound = f"The chance is below {high:.2g} (95%)."
        return f"None of {paths} collapsed by {until}. {bound}"
    return (
        f"The chance of collapse by {until} is {found.probability:.4g} "
        f"(95%: {low:.4g} to {high:.4g}), from {paths}."
    )


def risk_data(found: ji.Risk) -> dict[str, Any]:
    summary = lambda each: each and fields(each, "mean", "error", "bias", "quantiles")
    return {
        **fields(found, "probability", "probability_error", "interval", "bias"),
        "time_to_collapse": summary(found.time_to_collapse),
        "reports": {name: summary(each) for name, each in found.reports.items()},
        **fields(found, "paths", "failures", "step", "until", "effective_paths"),
    }


def risk_tables(found: ji.Risk) -> list[Table]:
    from ...analysis.risk.result import rounded_table

    return [rounded_table(found), facts("Paths that failed", found.failures)]


def _figure(job: Job, found: ji.Risk) -> Figure:
    from ..figures import blank

    figure = blank(height=4.2)
    ji.plot.survival(found, calendar=job.model.calendar, ax=figure.add_subplot())
    return figure


def fan_report(job: Job, system: ji.System, until: float, **how: Any) -> Report:
    """The report of `simulate --paths`."""
    from ...model.saved.forecast import observations_of

    given = {key: value for key, value in how.items() if value is not None}
    if records := observations_of(job.model) if job.model.t0 else None:
        given["observe"] = records.observe
    found = ji.simulate_paths(
        system, *job.problem[1:], until, **given, **job.model.chances, throw=False, **job.options
    )
    names, spread = job.model.states, {"mean": found.mean} | found.quantiles
    titles = ["mean", *(f"{share:.0%}" for share in found.quantiles)]
    data = {
        **fields(found, "t", "paths", "failures", "step", "stopped"),
        "mean": job.named(found.mean),
        "quantiles": {share: job.named(states) for share, states in found.quantiles.items()},
        **({"observed": found.observed} if found.observed else {}),
    }
    last = [[name, *(f"{x[-1, i]:.4g}" for x in spread.values())] for i, name in enumerate(names)]
    last += [
        [k, None, *(f"{x[-1]:.4g}" for x in each.values())] for k, each in found.observed.items()
    ]
    header = ["t", *(f"{name} {title}" for title in titles for name in names)]
    rows = lambda: [[t, *(x for y in spread.values() for x in y[i])] for i, t in enumerate(found.t)]
    stopped = f", of which {found.stopped[-1]:.1%} stopped" if "stop" in given else ""
    return Report(
        str(ji.status_name(found.status)),
        data,
        [
            Table(f"State at {time_in_words(until, job.model.calendar)}", ["", *titles], last),
            facts("Paths that failed", found.failures),
        ],
        found.message or f"{counted(found.paths, 'path')}{stopped}.",
        figure=lambda: _fan_figure(job, found, records),
        csv=lambda: with_own_time(Table("", header, rows()), job.model.calendar),
    )


def _fan_figure(job: Job, found: ji.Fan, records: ji.Series | None) -> Figure:
    from ...model.saved.forecast import bands_of
    from ..figures import blank, draw_inputs, stack, varying_inputs

    states = job.figure_options.states_to_draw(range(len(job.model.states))[:_MOST_PANELS])
    inputs, calendar = varying_inputs([job.model.system.inputs]), job.model.calendar
    names = job.model.states
    panels = [*(names[i] for i in states), *list(found.observed)[:_MOST_PANELS]]
    heights = [2.4] * len(panels) + [1.2] * len(inputs)
    figure = blank(9, 1.6 + sum(heights))
    axes = stack(figure, len(heights), height_ratios=heights)
    past = bands_of(job.model)
    for name, ax in zip(panels, axes):
        if job.model.t0:
            ji.plot.forecast(found, name, names=names, past=past.get(name), records=records, ax=ax)
        else:
            ji.plot.fan(found, names.index(name), names=names, calendar=calendar, ax=ax)
        ax.label_outer()
    draw_inputs(job, axes[len(panels) :], inputs, found.t[-1], calendar)
    return figure


def policy_report(job: Job, goal: dict[str, Any], label: str, **horizon: Any) -> Report:
    """The report of `optimize --risk`."""
    job = job.recorded(pick=horizon.pop("pick"))
    job, horizon["until"] = job.with_horizon(horizon["until"], horizon.pop("ahead"))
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
    tables = [Table(title, ["", "value", "error"], rows), *risk_tables(found.risk)]
    message = found.message or in_words(found.risk, job.model.calendar) + binding
    if found.plan:
        data |= {"residual": found.plan.residual, "shadow_prices": found.plan.active}
        tables, message = plan_tables(job, found.plan), f"Nothing is left to chance. {message}"

    def figure() -> Figure:
        from ..figures import blank

        # If the objective is the varied parameter itself, both pictures say the same.
        is_single, is_own = len(scan.parameters) == 1, [label.strip()] == list(scan.parameters)
        drawn = blank(11.5 if is_single and not is_own else 7.6)
        axes = iter(drawn.subplots(1, 1 + (is_single and not is_own), squeeze=False)[0])
        if not is_own:
            ji.plot.yield_against_risk(found, label=label, ax=next(axes))
        if is_single:
            ji.plot.risk_curve(found, ax=next(axes))
        return drawn

    return Report(
        status,
        data,
        tables,
        message,
        figure=figure,
        csv=lambda: Table(
            "",
            [*scan.parameters, "objective", "probability"],
            list(zip(*scan.parameters.values(), *scan[1:])),
        ),
    )
