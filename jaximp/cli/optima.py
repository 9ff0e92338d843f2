"""The `optimize` command."""

import dataclasses
from typing import Any

from ..analysis.optimize.find import collapse_near, make_search, trade_off
from ..analysis.optimize.multistart import Optimum, Search, find_optimum
from ..core.status import status_name
from ..model.errors import ModelError, brief
from ..model.objectives import compile_objective, compile_requirement
from ..model.schema import located
from .job import Job, grid_values
from .orbits import cycle_data, cycle_tables, require_periodic
from .report import Report, Table, drawn, facts, records


def read_goal(
    job: Job,
    vary: tuple[str, ...],
    maximize: str | None,
    minimize: str | None,
    require: tuple[str, ...],
    starts: int,
    allow_unstable: bool,
    order: int,
) -> dict[str, Any]:
    """The problem, as keywords of `optimize`."""
    require_periodic(job, "an optimum")
    if (maximize is None) == (minimize is None) or not vary:
        raise ValueError(
            "Give --maximize or --minimize, and --vary, as in --maximize "
            '"removed(x)/period" --vary p=0:1.'
        )
    with located("--maximize" if minimize is None else "--minimize"):
        objective = compile_objective(job.model, maximize or minimize or "")
    with located("--require"):
        requirements = {text: compile_requirement(job.model, text) for text in require}
    goal = {"objective": objective, "vary": job.ranges("--vary", vary), "require": requirements}
    return goal | {
        "minimize": minimize is not None,
        "order": order,
        "stable": not allow_unstable,
        "starts": starts,
    }


def search_for(job: Job, goal: dict[str, Any]) -> Search:
    return make_search(*job.problem, options=job.options, **goal)


def _summary(best: Optimum) -> dict[str, Any]:
    data = {key: getattr(best, key) for key in ("kind", "value", "parameters")}
    return data | {
        "active": list(best.active),
        "shadow_prices": best.active,
        "residual": best.residual,
    }


def _tables(job: Job, best: Optimum) -> list[Table]:
    title = (
        "Optimum"
        if best.kind in ("interior", "boundary")
        else "Last point reached, which is no optimum"
    )
    top = Table(
        title,
        (),
        [
            ("objective", best.value),
            *best.parameters.items(),
            ("optimality residual", f"{best.residual:.1e}"),
        ],
    )
    collapse = [
        {"parameter": k, "threshold": v, "distance": abs(v - best.parameters[k])}
        for k, v in best.collapse.items()
    ]
    rough = lambda value: f"{value + 0.0:.5g}"
    rows = [
        [key, rough(slope), *map(rough, best.shifts[key].values())]
        for key, slope in best.sensitivity.items()
    ]
    return [
        top,
        facts(
            "Active, with the gain for each unit relaxed",
            best.active if best.kind == "boundary" else {},
        ),
        records(collapse, "Collapse"),
        *(cycle_tables(job, best.cycle) if best.cycle else ()),
        Table("Derivatives of the optimum", ["in", "objective", *best.parameters], rows),
    ]


def optimize_command(job: Job, trade_off: str | None, **flags: Any) -> Report:
    goal, label = read_goal(job, **flags), flags["maximize"] or flags["minimize"]
    if trade_off is not None:
        return _trade_off_report(job, goal, trade_off, label)
    search = search_for(job, goal)
    best = find_optimum(search, sensitivity=True)
    if (status := status_name(best.status)) == "ok":
        best = dataclasses.replace(best, collapse=collapse_near(search, best, job.options))
    data = _summary(best) | {
        "cycle": best.cycle and cycle_data(job.with_values(best.parameters), best.cycle)
    }
    data |= {"sensitivity": best.sensitivity, "shifts": best.shifts}
    data["collapse"] = {
        k: {"value": v, "distance": abs(v - best.parameters[k])} for k, v in best.collapse.items()
    }
    if best.cycle is None:
        return Report(status, data, message=best.message)
    row = {"status": status, "kind": best.kind, "value": best.value, **best.parameters}
    return Report(
        status,
        data,
        _tables(job, best),
        best.message,
        figure=drawn("optimum_figure", search, best, label),
        csv=lambda: records([row]),
    )


def _trade_off_report(job: Job, goal: dict[str, Any], text: str, label: str) -> Report:
    expression, equals, grid = text.partition("=")
    with located(f"--trade-off {brief(text)}"):
        if not equals:
            raise ModelError("expected EXPR=LO:HI:N, as in lowest(x)=0.3:0.7:9.")
        safety, levels = compile_objective(job.model, expression), grid_values(grid).tolist()
    optima = trade_off(*job.problem, safety=safety, levels=levels, **goal, **job.options)
    listed = [
        {"level": level, "status": status_name(best.status), **_summary(best)}
        for level, best in zip(levels, optima)
    ]
    solved = [entry["status"] == "ok" for entry in listed]
    numbers = lambda best: [best.value, *best.parameters.values(), best.active.get("safety", 0.0)]
    rows = [
        [level, best.kind, *(numbers(best) if ok else [None] * (2 + len(goal["vary"])))]
        for level, best, ok in zip(levels, optima, solved)
    ]
    table = Table(
        f"The optimum with {expression} at least",
        ["level", "kind", "objective", *goal["vary"], "shadow price"],
        rows,
    )
    status, message = ("ok", "") if any(solved) else (listed[0]["status"], optima[0].message)
    figure = drawn("trade_off_figure", levels, optima, (f"{expression} at least", label))
    return Report(status, {"trade_off": listed}, [table], message, figure=figure, csv=lambda: table)
