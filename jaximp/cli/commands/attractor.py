"""The `attractor` command."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ... import defaults
from ...tables import Table, facts, records
from ..declare import analysis
from ..flags import SOLVER, count
from ..report import Report, fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..job import Job

# How many of the last states are kept for the CSV file.
_KEEP = 500
_EXPONENTS = (
    "lyapunov_per_impulse",
    "uncertainty_per_impulse",
    "lyapunov_spectrum",
    "lyapunov_uncertainty",
)
_FATES = {
    "cycle": "The start ends on a cycle of order {order}.",
    "equilibrium": "The start comes to rest at an equilibrium.",
    "chaos": "The start ends in chaos.",
    "unresolved": (
        "Unresolved: neither a cycle nor sustained chaos is confirmed. The orbit "
        "may converge slowly or be quasi-periodic. Try more --impulses, or a higher --max-order."
    ),
}
_EXTINCTION = (
    "Every state dies out. The equations have no value at zero, so there are no exponents."
)
_UNDERFLOW = (
    "Unresolved: a population became too rare for a number to hold, yet it would come back, as "
    "near a heteroclinic cycle. To follow it further, write the model in logarithms."
)

FATE = (
    count(
        "--impulses",
        None,
        None,
        f"Impulses to follow.  [default: {defaults.IMPULSES}; sweep: {defaults.SWEEP_IMPULSES}]",
    ),
    click.option(
        "--transient",
        type=click.IntRange(min=0),
        metavar="N",
        help="Impulses left out of the averages.  [default: a quarter]",
    ),
    count("--max-order", 256, defaults.ATTRACTOR_ORDER, "Highest order of cycle to look for.", "K"),
)


@analysis("attractor", *FATE, *SOLVER, example="pei-wang --set q=35", from_start=True)
def attractor(job: Job, impulses: int | None, transient: int | None, max_order: int) -> Report:
    """Find where the start ends up: a cycle, an equilibrium or chaos."""
    from ...analysis.attractors.classify import after_transient

    impulses = impulses or defaults.IMPULSES
    fate = ji.find_attractor(
        *job.problem,
        impulses=impulses,
        transient=transient,
        max_order=max_order,
        keep=max(1, min(_KEEP, after_transient(impulses, transient))),
        throw=False,
        **job.options,
    )
    kind = str(fate.kind)
    order = int(fate.order)
    settled = kind in ("cycle", "equilibrium")
    data = {
        "kind": kind,
        "order": order or None,
        "period": fate.period,
        "stable": fate.stable if settled else None,
        **fields(fate, *_EXPONENTS),
        "state": job.named(fate.y.tolist()[-1]),
    }
    if (status := str(ji.status_name(fate.status))) != "ok":
        return Report(status, data, message=ji.Status[fate.status])
    states = [job.named(y) for y in fate.y.tolist() if not math.isnan(y[0])]
    system = job.model.system
    is_free = system.period is None and (not system.impulses or (kind == "cycle" and not order))
    report = Report(
        "ok",
        data,
        [_summary(fate, not is_free), records(states[-(order or 1) :], _title(job, fate))],
        _FATES[kind].format(order=order),
        figure=lambda: _figure(job, fate),
        csv=lambda: records(states),
    )
    if kind == "cycle" and not order:
        what = "an oscillation" if job.model.system.period is None else "a cycle of the forcing"
        report.message = f"The start ends on {what}, on which no impulse fires."
        report.data["order"] = 0
    if kind in ("unresolved", "equilibrium") and math.isnan(fate.lyapunov_spectrum[0]):
        report.message = _UNDERFLOW if kind == "unresolved" else _EXTINCTION
        report.tables = report.tables[1:]
    if settled and not fate.stable:
        report.warnings.append("it is unstable: the start lies exactly on a set that leads to it.")
    return report


def _title(job: Job, fate: ji.Attractor) -> str:
    if fate.kind == "equilibrium":
        return "Equilibrium"
    if not job.model.system.impulses or (fate.kind == "cycle" and not fate.order):
        is_forced = job.model.system.period is not None
        return "State at the start of a period" if is_forced else "State at a peak"
    return "State after the last jumps"


def _summary(fate: ji.Attractor, has_impulses: bool) -> Table:
    spread = lambda value, error: f"{value:.6g} +- {error:.1g}" if value != -math.inf else "-inf"
    summary: dict[str, Any] = {"period": fate.period} if fate.kind == "cycle" else {}
    if has_impulses and math.isfinite(error := float(fate.uncertainty_per_impulse)):
        summary["largest exponent per impulse"] = spread(float(fate.lyapunov_per_impulse), error)
    spectrum = map(spread, fate.lyapunov_spectrum.tolist(), fate.lyapunov_uncertainty.tolist())
    return facts("", summary | {"exponents per unit time": list(spectrum)})


def _figure(job: Job, fate: ji.Attractor) -> Figure:
    from ...analysis.attractors.path import attractor_path
    from ..figures import series_and_phase_plane

    path = attractor_path(*job.problem, fate, job.options)
    return series_and_phase_plane(job, job.model.system, path, path=path)
