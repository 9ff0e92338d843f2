"""The `optimize` command."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ... import defaults
from ...errors import BadInput, doubt, kept_apart
from ...model.errors import ModelError, brief, located
from ...tables import Table, facts, records
from ..declare import analysis
from ..flags import DISCOUNT, ORDER, SOLVER, count
from ..plans import plan_report
from ..report import Report, fields
from .cycle import cycle_data, cycle_tables
from .limits import limits_data, limits_table
from .risk import HORIZON, policy_report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..job import Job

GOAL = (
    click.option(
        "--maximize",
        metavar="EXPR",
        help=(
            "The objective: parameters, period, multiplier, impulses, removed(x), mean(EXPR), "
            "total(EXPR), lowest(x), highest(x), margin(p)."
        ),
    ),
    click.option("--minimize", metavar="EXPR", help="The objective, if it is a cost."),
    click.option(
        "--require", multiple=True, metavar='"EXPR >= EXPR"', help="A constraint. Repeatable."
    ),
    DISCOUNT,
    count("--starts", 1024, defaults.STARTS, "Starts, run as a batch."),
    click.option("--allow-unstable", is_flag=True, help="Accept an unstable cycle as the optimum."),
    click.option("--from-start", is_flag=True, help="Accept only a cycle that the start reaches."),
)


@analysis(
    "optimize",
    click.option(
        "--vary",
        multiple=True,
        required=True,
        metavar="NAME=LO:HI",
        help="A parameter and its bounds. Repeatable.",
    ),
    *GOAL,
    click.option(
        "--trade-off",
        metavar="EXPR=LO:HI:N",
        help="Optimise again under EXPR >= each of these levels.",
    ),
    click.option(
        "--each",
        multiple=True,
        metavar="NAME",
        help="With --until: a varied parameter that has its own value at every firing. Repeatable.",
    ),
    click.option("--risk", type=float, metavar="CHANCE", help="The chance of collapse accepted."),
    *HORIZON,
    ORDER,
    *SOLVER,
    example='xiao-dai-holling1 --maximize "(removed(x) - 0.05)/period" --vary p=0:1',
    from_start=True,
)
def optimize(job: Job, trade_off: str | None, each: tuple[str, ...], **flags: Any) -> Report:
    """Find the best harvest, or the cheapest control. With --until, find the best plan up to that
    time."""
    horizon = {
        key: flags.pop(key)
        for key in ("risk", "until", "ahead", "pick", "collapse", "paths", "seed", "step")
    }
    given = {key for key, value in horizon.items() if value is not None}
    is_plan = bool(given & {"until", "ahead"}) and not given & {"risk", "paths", "seed", "step"}
    if each and not is_plan:
        raise BadInput("--each is for a plan. Give --until, and no --risk.")
    goal = read_goal(job, **flags, of_path=bool(given))
    label = flags["maximize"] or flags["minimize"]
    if is_plan and trade_off is None:
        return plan_report(job, goal, each, **{key: horizon[key] for key in given})
    if given:
        if horizon["risk"] is None or trade_off is not None:
            raise BadInput(
                "Over random paths, give --risk, as in --risk 0.05; for a plan, give --until. "
                "Neither takes --trade-off."
            )
        is_default = goal["starts"] == defaults.STARTS and goal["order"] == defaults.ORDER
        if not (is_default and goal["stable"]):
            doubt("--starts, --order and --allow-unstable have no effect with --risk.")
        return policy_report(job, goal, label, **horizon)
    if trade_off is not None:
        return _trade_off(job, goal, trade_off, label)
    best = ji.optimize(*job.problem, **goal, throw=False, **job.options)
    status = str(ji.status_name(best.status))
    collapse = {
        name: {"value": value, "distance": abs(value - best.parameters[name])}
        for name, value in best.collapse.items()
    }
    data = {
        **_summary(best),
        "cycle": best.cycle and cycle_data(job.with_values(best.cycle_parameters), best.cycle),
        **fields(best, "cycle_parameters", "sensitivity", "shifts"),
        "collapse": collapse,
        "collapse_unknown": best.collapse_unknown,
        "limits": limits_data(job, best.limits),
    }
    if best.cycle is None:
        return Report(status, data, message=best.message)
    edges = [[name, *edge.values()] for name, edge in collapse.items()]
    tables = [
        _optimum_table(best),
        facts("Active, with the gain for each unit relaxed", best.active if status == "ok" else {}),
        Table("Collapse", ["parameter", "threshold", "distance"], edges),
        limits_table(job, best.limits)
        if best.limits
        else facts(
            "No collapse threshold known, which does not make it safe", best.collapse_unknown
        ),
        *cycle_tables(job, best.cycle),
        _derivatives_table(best),
    ]
    return Report(
        status,
        data,
        tables,
        best.message,
        figure=lambda: _figure(job, goal, best, label),
        csv=lambda: records(
            [
                kept_apart(
                    {"status": status, **fields(best, "kind", "value")},
                    best.parameters,
                    fields(best, "reached"),
                )
            ]
        ),
    )


def read_goal(
    job: Job,
    vary: tuple[str, ...],
    maximize: str | None,
    minimize: str | None,
    require: tuple[str, ...],
    discount: float | None,
    starts: int,
    allow_unstable: bool,
    from_start: bool,
    order: int,
    of_path: bool = False,
) -> dict[str, Any]:
    """The problem, as keywords of `ji.optimize`."""
    from ...model.objectives import compile_objective, compile_requirement

    if (maximize is None) == (minimize is None) or not vary:
        raise BadInput(
            "Give --maximize or --minimize, and --vary, as in --maximize "
            '"removed(x)/period" --vary p=0:1.'
        )
    with located("--maximize" if minimize is None else "--minimize"):
        objective = compile_objective(job.model, maximize or minimize or "", of_path)
    with located("--require"):
        requirements = {text: compile_requirement(job.model, text, of_path) for text in require}
    return {
        "objective": objective,
        "vary": job.ranges("--vary", vary),
        "require": requirements,
        "minimize": minimize is not None,
        "discount": discount,
        "order": order,
        "stable": not allow_unstable,
        "from_start": from_start,
        "starts": starts,
    }


def _summary(best: ji.Optimum) -> dict[str, Any]:
    return {
        **fields(best, "kind", "value", "parameters", "reached"),
        "active": list(best.active),
        "shadow_prices": best.active,
        "residual": best.residual,
        "at_limit": best.at_limit and best.at_limit._asdict(),
    }


def _optimum_table(best: ji.Optimum) -> Table:
    solved = ji.status_name(best.status) == "ok"
    residual = [("optimality residual", f"{best.residual:.1e}")] * (best.at_limit is None)
    rows = [("objective", best.value), *best.parameters.items(), *residual]
    return Table("Optimum" if solved else "Last point reached, which is no optimum", (), rows)


def _derivatives_table(best: ji.Optimum) -> Table:
    rough = lambda value: f"{value + 0.0:.5g}"
    rows = [
        [name, rough(slope), *map(rough, best.shifts[name].values())]
        for name, slope in best.sensitivity.items()
    ]
    return Table("Derivatives of the optimum", ["in", "objective", *best.parameters], rows)


def _trade_off(job: Job, goal: dict[str, Any], text: str, label: str) -> Report:
    from ...model.objectives import compile_objective
    from ..job import grid_values

    expression, equals, grid = text.partition("=")
    with located(f"--trade-off {brief(text)}"):
        if not equals:
            raise ModelError("expected EXPR=LO:HI:N, as in lowest(x)=0.3:0.7:9.")
        safety = compile_objective(job.model, expression)
        levels = grid_values(grid).tolist()
    optima = ji.trade_off(*job.problem, safety=safety, levels=levels, **goal, **job.options)
    statuses = [str(ji.status_name(best.status)) for best in optima]
    listed, rows = [], []
    for level, best, status in zip(levels, optima, statuses):
        listed.append({"level": level, "status": status, **_summary(best)})
        numbers = [best.value, *best.parameters.values(), best.active.get("safety", 0.0)]
        blanks = [None] * (2 + len(goal["vary"]))
        rows.append([level, best.kind, *(numbers if status == "ok" else blanks)])
    header = ["level", "kind", "objective", *goal["vary"], "shadow price"]
    table = Table(f"The optimum with {expression} at least", header, rows)
    status, message = ("ok", "") if "ok" in statuses else (statuses[0], optima[0].message)
    figure = lambda: _trade_off_figure(levels, optima, (f"{expression} at least", label))
    return Report(status, {"trade_off": listed}, [table], message, figure=figure, csv=lambda: table)


def _figure(job: Job, goal: dict[str, Any], best: ji.Optimum, label: str) -> Figure:
    from ..figures import blank

    figure = blank(height=4.8 if len(best.parameters) == 1 else 5.8)
    how = {**goal, **job.options}
    function, vary = how.pop("objective"), how.pop("vary")
    ax = figure.add_subplot()
    ji.plot.objective(*job.problem, function, vary, best, label=label, ax=ax, **how)
    return figure


def _trade_off_figure(
    levels: list[float], optima: list[ji.Optimum], labels: tuple[str, str]
) -> Figure:
    from ..figures import blank

    figure = blank()
    ji.plot.trade_off(levels, optima, labels=labels, ax=figure.add_subplot())
    return figure
