"""The report of `optimize --until`: a plan's tables and its figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jaximp as ji

from .. import defaults
from ..errors import doubt, kept_apart
from ..model.errors import located
from ..tables import Table, facts, records
from .report import Report, fields, with_own_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .job import Job

# A longer table of firings shows only its two ends.
_MOST_ROWS = 24
_MOST_PANELS = 3


def plan_report(
    job: Job,
    goal: dict[str, Any],
    each: Sequence[str],
    until: float | None = None,
    ahead: float | None = None,
    pick: str | None = None,
    collapse: str | None = None,
) -> Report:
    from ..model.objectives import compile_condition

    if goal["order"] != defaults.ORDER or not goal["stable"] or goal["from_start"]:
        doubt("--order, --allow-unstable and --from-start have no effect on a plan.")
    job, end = job.recorded(pick=pick).with_horizon(until, ahead)
    keys = "objective", "vary", "require", "minimize", "discount", "starts"
    how = {key: goal[key] for key in keys} | {"until": end, "throw": False}
    how |= {key: x for key, x in job.model.chances.items() if key in ("t0", "start", "states")}
    how["each"] = [job.parameter("--each", name, need_range=False)[0] for name in each]
    with located("--collapse"):
        how["collapse"] = collapse and compile_condition(job.model, collapse)
    plan = ji.optimize_path(*job.problem, **how, **job.options)
    status = str(ji.status_name(plan.status))
    data = {
        **fields(plan, "kind", "value", "parameters", "dates", "residual", "simulated"),
        "active": list(plan.active),
        "shadow_prices": plan.active,
        "until": end,
        "times": plan.times,
        "impulses": plan.impulses + 1,
    }
    row = kept_apart({"status": status, **fields(plan, "kind", "value")}, _constants(plan))
    return Report(
        status,
        data,
        plan_tables(job, plan),
        plan.message,
        figure=(lambda: _figure(job, plan)) if plan.path else None,
        csv=lambda: _firings(job, plan) if plan.dates else records([row]),
    )


def _constants(plan: ji.Plan) -> dict[str, float]:
    return {name: x for name, x in plan.parameters.items() if name not in plan.dates}


def _firings(job: Job, plan: ji.Plan) -> Table:
    """A row for each value of a parameter that has one for each firing."""
    rows: dict[tuple[float, int], dict[str, float]] = {}
    for name, dates in plan.dates.items():
        times = dates.tolist()
        for i, value in enumerate(plan.parameters[name].tolist()):
            rows.setdefault((times[i], i - times.index(times[i])), {})[name] = value
    listed = [[key[0], *map(rows[key].get, plan.dates)] for key in sorted(rows)]
    return with_own_time(Table("At each firing", ["t", *plan.dates], listed), job.model.calendar)


def plan_tables(job: Job, plan: ji.Plan) -> list[Table]:
    if not plan.parameters:
        return []
    is_ok = ji.status_name(plan.status) == "ok"
    # The objective is flat at its optimum, so the parameters have fewer sound digits than it has.
    constants = [(name, f"{x:.6g}") for name, x in _constants(plan).items()]
    rows = [("objective", plan.value), *constants, ("firings", len(plan.times))]
    rows.append(("optimality residual", f"{plan.residual:.1e}"))
    prices = {name: float(f"{x:.6g}") for name, x in plan.active.items()}
    firings, half = _firings(job, plan), _MOST_ROWS // 2
    rough = lambda x: float(f"{x:.5g}") if isinstance(x, float) else x
    listed = [[row[0], *map(rough, row[1:])] for row in firings.rows]
    firings = firings._replace(rows=listed)
    if len(listed) > _MOST_ROWS:
        gap = ["..."] * len(firings.header)
        title = f"{firings.title} (--out FILE.csv has them all)"
        firings = firings._replace(title=title, rows=[*listed[:half], gap, *listed[-half:]])
    return [
        Table("Best plan" if is_ok else "Last plan reached, which is no optimum", (), rows),
        facts("Active, with the gain for each unit relaxed", prices if is_ok else {}),
        firings,
    ]


def _figure(job: Job, plan: ji.Plan) -> Figure:
    from .figures import blank, stack

    assert plan.path
    names, calendar = job.model.states, job.model.calendar
    states = job.figure_options.states_to_draw(range(len(names))[:_MOST_PANELS])
    heights = [2.2] * len(states) + [1.4] * len(plan.dates)
    figure = blank(9, 1.4 + sum(heights))
    axes = stack(figure, len(heights), height_ratios=heights)
    for state, ax in zip(states, axes):
        ji.plot.time_series(plan.path, states=[state], names=names, calendar=calendar, ax=ax)
    for name, ax in zip(plan.dates, axes[len(states) :]):
        ji.plot.plan(plan, name, calendar=calendar, ax=ax)
    for ax in axes:
        ax.label_outer()
    return figure
