"""The commands that follow one start: `simulate`, `cycle` and `attractor`."""

from typing import Any

import jax
import numpy as np

from ..analysis.attractors.classify import find_attractor
from ..analysis.cycles.find import Cycle, cycle_from, period_gradient, solve_cycle
from ..analysis.cycles.find_all import FROM_START, all_cycles, search_cycle
from ..analysis.cycles.shooting import neutral
from ..core.simulate import simulate
from ..core.status import explain, status_name
from ..core.system import System, clocks
from ..model.model import require_autonomous, structure_of
from .job import Job
from .programs import in_background, program
from .report import Report, Table, drawn, facts, records


def simulate_command(job: Job, until: float, samples: int | None, no_impulses: bool) -> Report:
    if not 0 < until < np.inf:
        raise ValueError(f"--until must be a positive, finite time, not {until:g}.")
    system, y, args = job.problem
    system = System(system.field) if no_impulses else system
    run = lambda count: jax.device_get(
        simulate(system, y, args, until, samples=count, throw=False, **job.options)
    )
    path = run(samples or 1000)
    status, count = status_name(path.status), len(path.impulse_times)
    jumps = list(zip(path.impulse_times, path.impulses, path.y_before, path.y_after))
    impulses = [
        {"time": t, "impulse": i, "before": job.named(a), "after": job.named(b)}
        for t, i, a, b in jumps
    ]
    header = [
        "time",
        *(f"{name} {side}" for side in ("before", "after") for name in job.model.states),
    ]
    ending = f"{explain(status)} The path stops at time {path.t[-1]:.8g}."
    # Enough points to show the shape of every flight.
    fine = lambda: path if samples else run(min(200_000, max(4000, 60 * count)))

    def table() -> Table:
        whole = fine()
        return Table("", ["t", *job.model.states], np.column_stack([whole.t, whole.y]).tolist())

    return Report(
        status,
        {"impulses": impulses, "final": job.named(path.final), "time": path.t[-1]},
        [
            Table("Impulses", header, [[t, *a, *b] for t, _, a, b in jumps]),
            facts(f"State at time {path.t[-1]:.8g}", job.named(path.y[-1])),
        ],
        f"{count} impulse{'s' * (count != 1)} until time {until:g}." if status == "ok" else ending,
        figure=lambda: drawn("path_figure", job, system, fine())(),
        csv=table,
    )


def require_periodic(job: Job, purpose: str) -> None:
    """Forcing in time is allowed only beside a clock, whose period it must then share."""
    if not job.model.system.impulses:
        raise ValueError(
            f"{purpose} needs an impulse, and this model has none. Add an [[impulse]]."
        )
    if not clocks(job.model.system):
        require_autonomous(job.model, purpose)


def _key(job: Job, name: str, order: int) -> str:
    options = job.options | {"solver": type(job.options.get("solver")).__name__}
    return repr((name, order, structure_of(job.model), options))


def _gradient_program(job: Job, order: int) -> Any:
    system, y, args, settings = job.prepared
    gradient = lambda y, args: period_gradient(system, y, args, order, settings)
    return program(_key(job, "period gradient", order), gradient, y, args)


def _cycle_from_start(job: Job, order: int) -> Cycle:
    system, y, args, settings = job.prepared
    solve = lambda y, args: jax.tree.leaves(
        solve_cycle(system, y, args, order, settings, FROM_START)
    )
    cycle = cycle_from(jax.device_get(program(_key(job, "cycle", order), solve, y, args)(y, args)))
    return (
        cycle
        if status_name(cycle.status) == "ok"
        else jax.device_get(search_cycle(system, y, args, order, settings))
    )


def cycle_data(job: Job, cycle: Cycle, differentiate: Any = None) -> dict[str, Any]:
    differentiate = differentiate or _gradient_program(job, len(cycle.y))
    gradient = differentiate(np.asarray(cycle.y[0]), job.prepared[2])
    return {
        "order": len(cycle.y),
        "period": cycle.period,
        "before": job.named(cycle.y_before),
        "after": job.named(cycle.y),
        "times": cycle.times,
        "impulses": cycle.impulses,
        "multipliers": cycle.multipliers,
        "stable": cycle.stable,
        "period_gradient": {name: gradient[name] for name in job.model.parameters},
    }


def jump_rows(job: Job, cycle: Cycle) -> list[dict[str, Any]]:
    sided = lambda y, side: {name + side: value for name, value in job.named(y).items()}
    return [
        {"time": t, **sided(a, " before"), **sided(b, " after")}
        for t, a, b in zip(cycle.times, cycle.y_before, cycle.y)
    ]


def cycle_tables(job: Job, cycle: Cycle) -> list[Table]:
    title = f"{'Stable' if cycle.stable else 'Unstable'} cycle of order {len(cycle.y)}"
    summary = {
        "period": cycle.period,
        "multipliers": cycle.multipliers if cycle.multipliers.size else "none",
    }
    return [facts(title, summary), records(jump_rows(job, cycle), "Jumps")]


def _doubt_about_period(job: Job, data: dict[str, Any]) -> list[str]:
    """A warning if the gradient needs one, or if errors of the size of `rtol` in the parameters
    would show in the period."""
    swing = sum(
        abs(slope * job.model.parameters[k]) for k, slope in data["period_gradient"].items()
    )
    error = job.options.get("rtol", 1e-10) * swing / data["period"]
    if np.isnan(error):
        return ["the period has no derivative in some parameter here, so no gradient is given."]
    if np.any(neutral(data["multipliers"])):
        return [
            "a multiplier is 1: the cycle is one of a family, as when a total is "
            "conserved. It and its gradient keep the start's total."
        ]
    if not error > 1e-7:
        return []
    return [
        f"this close to a bifurcation, or at this tolerance, the period may be off "
        f"by {error:.0e} of itself. Check it with a lower --rtol."
    ]


def cycle_command(job: Job, order: int, every: bool, box: tuple[str, ...]) -> Report:
    require_periodic(job, "a cycle")
    system, y, args, settings = job.prepared
    if box and not every:
        raise ValueError("--box limits the scan of --all. Add --all, or move the start with --set.")
    # The two programs compile side by side.
    gradient = in_background(_gradient_program, job, order)
    if every:
        cycles, scans = all_cycles(system, y, args, order, job.box(box), settings)
        report = Report(
            "ok" if cycles else "no_convergence",
            {"cycles": [cycle_data(job, cycle, gradient.result()) for cycle in cycles]},
        )
        report.message = (
            f"{len(cycles) or 'No'} cycle{'s' * (len(cycles) > 1)} of order {order} in the box."
        )
        report.warnings += (
            []
            if scans
            else [
                "this model has no phase line to scan, so the search ran from "
                "seeds and may miss cycles."
            ]
        )
        report.figure = (
            drawn("cycles_figure", job, cycles, order, bool(scans)) if cycles or scans else None
        )
    else:
        cycles = [_cycle_from_start(job, order)]
        if (status := status_name(cycles[0].status)) != "ok":
            hint = "`jaximp attractor` shows where the start ends up."
            return Report(
                status, message=f"No cycle of order {order} was found. {explain(status)} {hint}"
            )
        report = Report(
            "ok",
            cycle_data(job, cycles[0], gradient.result()),
            figure=drawn("cycles_figure", job, cycles, order, False),
        )
    for data in report.data.get("cycles", [report.data]):
        report.warnings += _doubt_about_period(job, data)
    report.tables = [table for cycle in cycles for table in cycle_tables(job, cycle)]
    report.tables += (
        [] if every else [facts("Derivative of the period in", report.data["period_gradient"])]
    )
    numbered = enumerate(cycles, 1)
    rows = [
        {"cycle": i, "period": c.period, "stable": c.stable, **row}
        for i, c in numbered
        for row in jump_rows(job, c)
    ]
    report.csv = lambda: records(rows)
    return report


_FATES = {
    "cycle": "The start ends on a cycle of order {order}.",
    "equilibrium": "The start comes to rest at an equilibrium.",
    "chaos": "The start ends in chaos.",
    "unresolved": (
        "Unresolved: no cycle is confirmed, and the exponent is not clearly positive. The orbit "
        "may converge slowly or be quasi-periodic. Try more --impulses, or a higher --max-order."
    ),
}


def attractor_command(
    job: Job, impulses: int | None, transient: int | None, max_order: int
) -> Report:
    require_periodic(job, "an attractor")
    how: Any = {"impulses": impulses or 20_000, "transient": transient, "max_order": max_order}
    keep = max(
        1, min(500, how["impulses"] - (how["impulses"] // 4 if transient is None else transient))
    )
    fate = jax.device_get(
        find_attractor(*job.problem, **how, keep=keep, throw=False, **job.options)
    )
    status, order = status_name(fate.status), int(fate.order)
    data = {
        "kind": fate.kind,
        "order": order or None,
        "period": fate.period,
        "stable": fate.stable if order or fate.kind == "equilibrium" else None,
    }
    exponents = (
        "lyapunov_per_impulse",
        "uncertainty_per_impulse",
        "lyapunov_spectrum",
        "lyapunov_uncertainty",
    )
    data |= {key: getattr(fate, key) for key in exponents} | {"state": job.named(fate.y[-1])}
    if status != "ok":
        return Report(status, data, message=explain(status))
    spread = lambda value, error: f"{value:.6g} +- {error:.1g}"
    summary = {"period": fate.period} if order else {}
    if np.isfinite(fate.uncertainty_per_impulse):
        summary["largest exponent per impulse"] = spread(
            fate.lyapunov_per_impulse, fate.uncertainty_per_impulse
        )
    summary["exponents per unit time"] = list(
        map(spread, fate.lyapunov_spectrum, fate.lyapunov_uncertainty)
    )
    last = records(
        [job.named(y) for y in fate.y[-(order or 1) :]],
        "Equilibrium" if fate.kind == "equilibrium" else "State after the last jumps",
    )
    unstable = ["it is unstable: the start lies exactly on a set that leads to it."] * (
        data["stable"] is not None and not fate.stable
    )
    return Report(
        "ok",
        data,
        [facts("", summary), last],
        _FATES[fate.kind].format(order=order),
        warnings=unstable,
        figure=drawn("attractor_figure", job, fate),
        csv=lambda: records([job.named(y) for y in fate.y]),
    )
