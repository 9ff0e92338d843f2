"""The `continue` command."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ... import defaults
from ...parallel.progress import track
from ...tables import Table
from ..declare import analysis
from ..flags import SOLVER, count
from ..report import Report, fields, gradient_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

    from ..job import Job

# The sweep of attractors behind the figure: its points along one or each of two parameters, and
# the impulses at each.
_POINTS = 600
_POINTS_IN_A_MAP = 64
_IMPULSES = 600


@analysis(
    "continue",
    click.option(
        "--vary", required=True, metavar="NAME=LO:HI", help="The parameter and its range."
    ),
    count(
        "--max-order",
        64,
        defaults.ORDER,
        "Switch branches at flips up to this order; 0 for regimes with no impulse.",
        "K",
        0,
    ),
    click.option(
        "--and",
        "second",
        metavar="NAME=LO:HI",
        help="Follow each bifurcation in this parameter too.",
    ),
    *SOLVER,
    example="pei-wang --vary q=0.1:20 --max-order 2",
)
def continuation(job: Job, vary: str, max_order: int, second: str | None) -> Report:
    """Follow cycles through a range, and find their bifurcations."""
    name, bounds = job.parameter("--vary", vary)
    if second is None:
        diagram = ji.continue_cycles(*job.problem, name, bounds, max_order=max_order, **job.options)
        return _report(job, diagram)
    ranges = job.ranges("--vary with --and", [vary, second])
    other, (low, high) = list(ranges.items())[1]
    given = job.model.parameters[other]
    inside = min(max(given, low), high)
    job = job.with_values({other: inside})
    diagram = ji.continue_cycles(*job.problem, name, bounds, max_order=max_order, **job.options)
    report = _report(job, diagram)
    if inside != given:
        report.warnings.append(
            f"{other} lay outside its range, so the branches are at {other} = {inside:g}."
        )
    _add_curves(report, job, diagram, ranges)
    return report


def _report(job: Job, diagram: ji.Diagram) -> Report:
    data = {
        "parameter": diagram.vary,
        "branches": [_branch_data(job, branch) for branch in diagram.branches],
        "bifurcations": [_point_data(job, point) for point in diagram.bifurcations],
    }
    points = [[b.kind, b.value, b.order, _note(b)] for b in diagram.bifurcations]
    spans = [
        [
            "rest" if math.isnan(b.period[0]) else b.order,
            _stability(b),
            b.values[0],
            b.ends[0],
            b.values[-1],
            b.ends[1],
        ]
        for b in diagram.branches
    ]
    return Report(
        "ok",
        data,
        [
            Table("Bifurcations", ["kind", diagram.vary, "order", ""], points),
            gradient_table(
                {f"{b.kind} {b.value:.6g}": b.gradient for b in diagram.bifurcations},
                job.model.parameters,
            ),
            Table("Branches", ["order", "stable", "from", "why", "to", "why"], spans),
        ],
        "" if diagram.bifurcations else "No bifurcation was found on these branches.",
        figure=lambda: _diagram_figure(job, diagram),
        csv=lambda: _csv(job, diagram),
    )


def _add_curves(
    report: Report, job: Job, diagram: ji.Diagram, ranges: dict[str, tuple[float, float]]
) -> None:
    from ...analysis.continuation.two_parameter import has_curve

    points = track(list(filter(has_curve, diagram.bifurcations)), "Curves")
    curves = [ji.continue_bifurcation(*job.problem, p, ranges, **job.options) for p in points]
    end = lambda curve, i: [values[i] for values in curve.values.values() if len(values)]
    rows = [[c.kind, c.order, end(c, 0), c.ends[0], end(c, -1), c.ends[1]] for c in curves]
    header = ["kind", "order", "from", "why", "to", "why"]
    report.tables.append(Table(f"Curves in ({', '.join(ranges)})", header, rows))
    report.data["curves"] = [vars(c) | {"status": ji.status_name(c.status)} for c in curves]
    report.figure = lambda: _curves_figure(job, curves, ranges)


def _point_data(job: Job, point: ji.Bifurcation) -> dict[str, Any]:
    data = fields(point, "kind", "value", "order", "bracket", "criticality", "coefficient")
    data["gradient"] = point.gradient
    return data | {"status": ji.status_name(point.status), "after": job.named(point.y)}


def _branch_data(job: Job, branch: ji.Branch) -> dict[str, Any]:
    data = fields(branch, "order", "ends", "values", "period", "multipliers", "stable")
    return data | {"before": job.named(branch.y_before), "after": job.named(branch.y)}


def _note(point: ji.Bifurcation) -> str:
    if ji.status_name(point.status) == "ok":
        return point.criticality or ""
    return "estimate only, in [{:.8g}, {:.8g}]".format(*point.bracket)


def _stability(branch: ji.Branch) -> str:
    # An end may be a bifurcation, which belongs to neither side.
    inner = branch.stable[1:-1]
    if inner.all():
        return "yes"
    return "in part" if inner.any() else "no"


def _csv(job: Job, diagram: ji.Diagram) -> Table:
    header = ["branch", "order", diagram.vary, "period", "stable", "multiplier", "jump"]
    rows = []
    for number, b in enumerate(diagram.branches, 1):
        largest = abs(b.multipliers).max(axis=1, initial=0)
        for *point, states in zip(b.values, b.period, b.stable, largest, b.y):
            rows += [[number, b.order, *point, jump, *y] for jump, y in enumerate(states, 1)]
    return Table("", [*header, *job.model.states], rows)


def _attractors(job: Job, ranges: dict[str, tuple[float, float]], points: int) -> Dataset:
    """A sweep of attractors at the centres of equal cells."""
    import numpy as np

    over = {k: np.linspace(low, high, 2 * points + 1)[1::2] for k, (low, high) in ranges.items()}
    states = job.model.states
    return ji.sweep_attractors(*job.problem, over, impulses=_IMPULSES, states=states, **job.options)


def _diagram_figure(job: Job, diagram: ji.Diagram) -> Figure:
    from ...plot.bifurcations import leading_state
    from ..figures import orbits_over_exponent

    state = job.figure_options.states_to_draw([leading_state(diagram)])[0]
    table = _attractors(job, {diagram.vary: diagram.bounds}, _POINTS)
    figure = orbits_over_exponent(job, table, state)
    ji.plot.branches(diagram, state=state, names=job.model.states, ax=figure.axes[0]).label_outer()
    return figure


def _curves_figure(
    job: Job, curves: list[ji.Curve], ranges: dict[str, tuple[float, float]]
) -> Figure:
    from ..figures import blank

    figure = blank(8.4, 5.4)
    ax = ji.plot.regime_map(_attractors(job, ranges, _POINTS_IN_A_MAP), ax=figure.add_subplot())
    ji.plot.curves(curves, ax=ax)
    return figure
