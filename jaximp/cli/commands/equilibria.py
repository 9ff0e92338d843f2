"""The `equilibria` command."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jaximp as ji

from ...errors import kept_apart
from ...tables import Table, records
from ..declare import analysis
from ..flags import BOX
from ..report import Report, fields

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

    from ..job import Job


@analysis("equilibria", BOX, example="zhang")
def equilibria(job: Job, box: tuple[str, ...]) -> Report:
    """Find the equilibria of the flow, and their kinds."""
    from ...analysis.phase_space import search_box

    limits = search_box(*job.problem, job.box(box))
    found = ji.find_equilibria(*job.problem, box=limits)
    sides = dict(zip(job.model.states, limits))
    where = job.describe(limits)
    listed = [{"state": job.named(e.y), **fields(e, "kind", "eigenvalues")} for e in found]
    rows = [[*e.y.tolist(), e.kind, e.eigenvalues] for e in found]
    report = Report(
        "ok",
        {"equilibria": listed, "box": sides},
        [Table("", [*job.model.states, "kind", "eigenvalues"], rows)],
        f"Equilibria with {where}:",
        figure=lambda: _figure(job, found, job.box(box)),
        csv=lambda: records([_csv_row(job, e) for e in found]),
    )
    if not found:
        report.status = "no_convergence"
        report.message = f"No equilibrium was found with {where}. Try another --box."
    if sum(e.kind == "degenerate" for e in found) > 1:
        report.warnings.append("the degenerate equilibria may be a few points of a continuum.")
    return report


def _csv_row(job: Job, equilibrium: ji.Equilibrium) -> dict[str, Any]:
    facts = {"kind": equilibrium.kind}
    for i, value in enumerate(equilibrium.eigenvalues.tolist(), 1):
        facts |= {f"eigenvalue_{i}_real": value.real, f"eigenvalue_{i}_imag": value.imag}
    return kept_apart(job.named(equilibrium.y), facts)


def _figure(job: Job, found: list[ji.Equilibrium], box: np.ndarray | None) -> Figure:
    from ...plot.portrait import draw_eigenvalues
    from ..figures import blank, has_portrait, portrait

    system, y, _ = job.problem
    figure = blank()
    ax = figure.add_subplot()
    if len(y) == 2:
        system = system if has_portrait(job, system) else ji.System(system.field)
        portrait(job, system, ax, **({} if box is None else {"box": box}))
    else:
        draw_eigenvalues(ax, found)
    return figure
