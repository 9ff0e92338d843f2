"""The `continue` command."""

from typing import Any

import numpy as np

from ..analysis.continuation.bifurcations import Bifurcation
from ..analysis.continuation.branches import Branch, continue_cycles
from ..analysis.continuation.two_parameter import continue_bifurcation, has_curve
from ..core.status import status_name
from ..model.model import require_autonomous
from ..parallel.progress import track
from .job import Job
from .orbits import require_periodic
from .report import Report, Table, drawn, records


def _point_data(job: Job, point: Bifurcation) -> dict[str, Any]:
    data = {
        key: getattr(point, key)
        for key in ("kind", "value", "order", "bracket", "criticality", "coefficient")
    }
    return data | {"status": status_name(point.status), "after": job.named(point.y)}


def _branch_data(job: Job, branch: Branch) -> dict[str, Any]:
    data = {
        key: getattr(branch, key)
        for key in ("order", "ends", "values", "period", "multipliers", "stable")
    }
    return data | {"before": job.named(branch.y_before), "after": job.named(branch.y)}


def _points_table(job: Job, name: str, branches: list[Branch]) -> Table:
    header = ["branch", "order", name, "period", "stable", "multiplier", "jump", *job.model.states]
    rows = [
        [
            i,
            b.order,
            b.values[k],
            b.period[k],
            b.stable[k],
            np.abs(b.multipliers[k]).max(initial=0),
            j + 1,
            *b.y[k, j],
        ]
        for i, b in enumerate(branches, 1)
        for k, j in np.ndindex(b.y.shape[:2])
    ]
    return Table("", header, rows)


def continue_command(job: Job, vary: str, max_order: int, second: str | None) -> Report:
    require_periodic(job, "continuation")
    require_autonomous(job.model, "continuation")
    name, bounds = job.parameter("--vary", vary)
    ranges, warnings = job.ranges("--vary with --and", [vary] + [second] * bool(second)), []  # pyright: ignore
    for other, (low, high) in list(ranges.items())[1:]:
        if not low <= job.model.parameters[other] <= high:
            job = job.with_values({other: min(max(job.model.parameters[other], low), high)})
            warnings.append(
                f"{other} lay outside its range, so the branches are at {other} = "
                f"{job.model.parameters[other]:g}."
            )
    diagram = continue_cycles(*job.problem, name, bounds, max_order=max_order, **job.options)
    followed = [point for point in diagram.bifurcations if second and has_curve(point)]
    curves = [
        continue_bifurcation(*job.problem, point, ranges, **job.options)
        for point in track(followed, "Curves")
    ]

    data = {
        "parameter": name,
        "branches": [_branch_data(job, branch) for branch in diagram.branches],
    }
    data["bifurcations"] = [_point_data(job, point) for point in diagram.bifurcations]
    note = lambda b: (
        b.criticality
        or (
            ""
            if status_name(b.status) == "ok"
            else "estimate only, in [{:.8g}, {:.8g}]".format(*b.bracket)
        )
    )
    points = Table(
        "Bifurcations",
        ["kind", name, "order", ""],
        [[b.kind, b.value, b.order, note(b)] for b in diagram.bifurcations],
    )
    spans = [
        {
            "order": b.order,
            "stable": "yes"
            if b.stable[1:-1].all()
            else "in part"
            if b.stable[1:-1].any()
            else "no",
            "from": b.values[0],
            "why": b.ends[0],
            "to": b.values[-1],
            "why ": b.ends[1],
        }
        for b in diagram.branches
    ]
    tables = [points, records(spans, "Branches")]
    if second:
        data["curves"] = [vars(curve) | {"status": status_name(curve.status)} for curve in curves]
        end = lambda curve, i: [values[i] for values in curve.values.values() if len(values)]
        rows = [[c.kind, c.order, end(c, 0), c.ends[0], end(c, -1), c.ends[1]] for c in curves]
        tables.append(
            Table(
                f"Curves in ({', '.join(ranges)})",
                ["kind", "order", "from", "why", "to", "why"],
                rows,
            )
        )
    figure = (
        drawn("curves_figure", job, curves, ranges)
        if second
        else drawn("diagram_figure", job, diagram)
    )
    message = "" if diagram.bifurcations else "No bifurcation was found on these branches."
    if any({"stalled", "step_limit"} & set(branch.ends) for branch in diagram.branches):
        warnings.append(
            "a branch could not be followed to its end, so bifurcations may be missing."
        )
    return Report(
        "ok",
        data,
        tables,
        message,
        warnings=warnings,
        figure=figure,
        csv=lambda: _points_table(job, name, diagram.branches),
    )
