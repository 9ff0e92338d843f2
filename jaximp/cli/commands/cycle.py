"""The `cycle` command."""

from __future__ import annotations

import cmath
import math
from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ...errors import BadInput
from ...tables import Table, facts, records
from .. import proofs
from ..declare import analysis
from ..flags import BOX, ORDER, SOLVER
from ..report import Report, counted, fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..job import Job


@analysis(
    "cycle",
    ORDER,
    click.option(
        "--all", "every", is_flag=True, help="Scan the phase set for every cycle of this order."
    ),
    click.option(
        "--prove",
        is_flag=True,
        help="Prove, in ball arithmetic, that the cycle exists and whether it is stable.",
    ),
    BOX,
    *SOLVER,
    example="pei-wang --set q=17 --order 2",
    from_start=True,
)
def cycle(job: Job, order: int, every: bool, prove: bool, box: tuple[str, ...]) -> Report:
    """Find a periodic orbit or a state of rest, and its stability."""
    if prove:
        proofs.require()
    if every:
        return _all_cycles(job, order, box, prove)
    if prove:
        return _proved_cycle(job, order, box)
    if box:
        raise BadInput("--box limits the scan of --all. Add --all, or move the start with --set.")
    return _report(job, ji.search_cycle(*job.problem, order, **job.options))


def _proved_cycle(job: Job, order: int, box: tuple[str, ...]) -> Report:
    sides = proofs.sides(job, box)
    try:
        found = ji.search_cycle(*job.problem, order, **job.options)
    except ji.SolveError as error:
        unproved = ji.Proof(False, reason="The search gave no cycle to prove.")
        return Report(error.status, {"proof": proofs.data(unproved)}, message=str(error))
    report, proof = _report(job, found), ji.prove_cycle(job.model, found, box=sides)
    report.data["proof"] = proofs.data(proof)
    return proofs.shown(report, [proof])


def _report(job: Job, found: ji.Cycle) -> Report:
    data = cycle_data(job, found)
    slopes = {} if _is_equilibrium(found) else data["period_gradient"]
    return Report(
        "ok",
        data,
        [*cycle_tables(job, found), facts("Derivative of the period in", slopes)],
        warnings=_doubts(job, found),
        figure=lambda: _figure(job, [found]),
        csv=lambda: _csv(job, [found]),
    )


def _all_cycles(job: Job, order: int, box: tuple[str, ...], prove: bool) -> Report:
    from ...analysis.cycles.find_all import is_scanned
    from ...analysis.cycles.search import with_reached
    from ...analysis.phase_space import search_box

    limits = search_box(*job.problem, job.box(box))
    cycles = ji.find_all_cycles(*job.problem, order, box=limits, **job.options)
    cycles = with_reached(*job.problem, cycles, job.options)
    report = Report(
        "ok" if cycles else "no_convergence",
        {"cycles": [cycle_data(job, each) for each in cycles]},
        [table for each in cycles for table in cycle_tables(job, each)],
        f"{counted(len(cycles), 'cycle') if cycles else 'No cycle'} of order "
        f"{cycles[0].order if cycles else order} found with "
        f"{job.describe(limits)}." + ("" if cycles else " Try another --box or --order."),
        csv=lambda: _csv(job, cycles),
    )
    if is_scanned(*job.problem, order, job.options):
        report.figure = lambda: _scan_figure(job, cycles, order)
    else:
        report.figure = (lambda: _figure(job, cycles)) if cycles else None
        report.warnings.append(
            "this model has no phase line to scan, so the search ran from seeds and may miss "
            "cycles."
        )
    report.warnings += [doubt for each in cycles for doubt in _doubts(job, each)]
    found = [ji.prove_cycle(job.model, each) for each in cycles if prove]
    for data, proof in zip(report.data["cycles"], found):
        data["proof"] = proofs.data(proof)
    return proofs.shown(report, found)


def cycle_data(job: Job, cycle: ji.Cycle) -> dict[str, Any]:
    system, _, args = job.problem
    gradient = ji.period_gradient(system, cycle, args, **job.options)
    slopes = {name: gradient[name] for name in args}
    return regime_data(job, cycle) | {"reached": cycle.reached, "period_gradient": slopes}


def regime_data(job: Job, cycle: ji.Cycle) -> dict[str, Any]:
    return {
        "kind": "equilibrium" if _is_equilibrium(cycle) else "cycle",
        "order": cycle.order,
        "period": cycle.period,
        "before": job.named(cycle.y_before),
        "after": job.named(cycle.y),
        **fields(cycle, "times", "impulses"),
        "multipliers": _multipliers(job, cycle),
        **(fields(cycle, "eigenvalues") if _is_equilibrium(cycle) else {}),
        "stable": _stable(cycle),
    }


def _is_equilibrium(cycle: ji.Cycle) -> bool:
    return math.isnan(cycle.period)


def _multipliers(job: Job, cycle: ji.Cycle) -> Any:
    """Those of a free oscillation end with a 0 for the direction of the flow, which is left out."""
    is_free = not cycle.order and job.model.system.period is None
    return cycle.multipliers[:-1] if is_free and not _is_equilibrium(cycle) else cycle.multipliers


def _stable(cycle: ji.Cycle) -> bool | None:
    """Whether the cycle is stable, or None if a multiplier is NaN."""
    return None if any(map(cmath.isnan, cycle.multipliers.tolist())) else bool(cycle.stable)


def cycle_tables(job: Job, cycle: ji.Cycle) -> list[Table]:
    stability = {True: "stable ", False: "unstable ", None: ""}[_stable(cycle)]
    start = {} if cycle.reached is None else {"reached": cycle.reached}
    if _is_equilibrium(cycle):
        state = job.named(cycle.y[0]) | {"eigenvalues": cycle.eigenvalues}
        return [facts(f"{stability}equilibrium".capitalize(), state | start)]
    kind = f"cycle of order {cycle.order}" if cycle.order else "oscillation, with no impulse"
    multipliers = _multipliers(job, cycle) if cycle.multipliers.size else "none"
    summary = {"period": cycle.period, "multipliers": multipliers, **start}
    return [facts(f"{stability}{kind}".capitalize(), summary), _states(job, cycle)]


def _states(job: Job, cycle: ji.Cycle) -> Table:
    if cycle.order and job.model.system.impulses:
        return records(_jump_rows(job, cycle), "Jumps")
    if job.model.system.period is None:
        return records([job.named(cycle.y[0])], "State at a peak")
    rows = [{"time": t, **job.named(y)} for t, y in zip(cycle.times.tolist(), cycle.y.tolist())]
    return records(rows, "State at the start of each period")


def _jump_rows(job: Job, cycle: ji.Cycle) -> list[dict[str, Any]]:
    sided = lambda y, side: {f"{name} {side}": value for name, value in job.named(y).items()}
    return [
        {"time": t, **sided(a, "before"), **sided(b, "after")}
        for t, a, b in zip(cycle.times.tolist(), cycle.y_before.tolist(), cycle.y.tolist())
    ]


def _csv(job: Job, cycles: list[ji.Cycle]) -> Table:
    rows = [
        {"cycle": number, "period": each.period, "stable": _stable(each), **row}
        for number, each in enumerate(cycles, 1)
        for row in _jump_rows(job, each)
    ]
    return records(rows)


def _doubts(job: Job, cycle: ji.Cycle) -> list[str]:
    from ...analysis.cycles.cycle import in_family
    from ...analysis.cycles.verdicts import doubt_digits

    system, _, args = job.problem
    error = ji.period_error(system, cycle, args, **job.options)
    if args and math.isnan(error) and not _is_equilibrium(cycle):
        return ["the period has no derivative in some parameter here, so no gradient is given."]
    if in_family(cycle):
        return [
            "a multiplier is 1: the cycle is one of a family, as when a total is "
            "conserved. It and its gradient keep the start's total. No derivative is given in a "
            "parameter on which that total may depend."
        ]
    doubt_digits(error)
    return []


def _figure(job: Job, cycles: list[ji.Cycle]) -> Figure:
    from ...analysis.attractors.path import path_to_rest
    from ..figures import series_and_phase_plane

    system, _, args = job.problem
    if _is_equilibrium(cycles[0]):
        path = path_to_rest(*job.problem, cycles[0].eigenvalues.real[0], job.options)
        return series_and_phase_plane(job, system, path, path=path)
    path = ji.cycle_path(system, cycles[0], args, 3 if cycles[0].stable else 1, **job.options)
    return series_and_phase_plane(job, system, path, cycles=cycles)


def _scan_figure(job: Job, cycles: list[ji.Cycle], order: int) -> Figure:
    from ..figures import blank, portrait, side_by_side, stack

    figure = blank(12.5, 6)
    left, right = side_by_side(figure, 3, 2.2)
    how: dict[str, Any] = {"cycles": cycles, "names": job.model.states, **job.options}
    portrait(job, job.model.system, left.add_subplot(), cycles=cycles)
    for picture, ax in zip((ji.plot.successor, ji.plot.cobweb), stack(right, 2)):
        picture(*job.problem, order, ax=ax, **how).label_outer()
    return figure
