"""The `threshold` command."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

import jaximp as ji

from ...errors import collected_doubts
from ...model.errors import located
from ...tables import facts, records
from ..declare import analysis
from ..flags import BOX, LIMIT_DRAWS, SOLVER
from ..report import Report, fields
from .limits import is_uncertain, limits_data, read_draws, spread_data, spread_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...analysis.saddles.threshold import NoThreshold
    from ..job import Job

# With no planar loop to draw, the figure shows the cycle at this relative distance from the
# threshold.
_BESIDE = 1e-4
_SIDES = {-1: "below", 0: None, 1: "above"}


@analysis(
    "threshold",
    click.option(
        "--vary", required=True, metavar="NAME[=LO:HI]", help="The parameter to solve for."
    ),
    click.option(
        "--nullcline",
        metavar="STATE",
        help="Solve instead for where the unstable manifold lands on this state's nullcline.",
    ),
    BOX,
    LIMIT_DRAWS,
    *SOLVER,
    example="xiao-dai-holling1 --vary p",
)
def threshold(
    job: Job, vary: str, nullcline: str | None, box: tuple[str, ...], draws: int
) -> Report:
    """Find where the cycle runs into a saddle and collapses."""
    from ...analysis.saddles.threshold import NoThreshold

    system, _, args = job.problem
    name, bounds = job.parameter("--vary", vary, need_range=False)
    how = {"bounds": bounds, "box": job.box(box), **job.options}
    try:
        if nullcline is None:
            found = ji.find_threshold(*job.problem, name, **how)
        else:
            with located("--nullcline"):
                state = job.state(nullcline)
            found = ji.nullcline_landing(*job.problem, name, state=state, **how)
    except NoThreshold as error:
        return _none_found(job, name, error)
    gradient = ji.threshold_gradient(system, found, args, name, **job.options)
    side = _SIDES[int(found.side)]
    source, target = found.saddles.tolist()
    data = {
        "kind": found.kind,
        "parameter": name,
        "value": found.value,
        "gradient": gradient,
        "side": side,
        "stable": found.stable if side else None,
        "confirmed": found.confirmed,
        "saddles": [job.named(source), job.named(target)],
        "before": job.named(found.y_before),
        "after": job.named(found.y),
    }
    where = f"{name} = {found.value:.9g}"
    if is_uncertain(job):
        data["standard_error"] = error = job.model.standard_error(gradient)
        where += f" (standard error {error:.2g})"
    spreads = {}
    if drawn := read_draws(job, draws if nullcline is None else 0):
        spreads[name] = spread = ji.threshold_quantiles(*job.problem, name, **drawn, **how)
        data |= spread_data(spread) | {"draws": len(spread.values)}
    points = {"leaves the saddle": source, "fires at": found.y_before, "lands at": found.y}
    if side:
        cycle = "a stable" if found.stable else "an unstable"
        message = f"A {found.kind} cycle at {where}. Just {side} it there is {cycle} cycle."
        points["returns to the saddle"] = target
        if found.kind == "repeller":
            message = (
                f"The jump lands on a repeller at {where}. Just {side} it there is {cycle} cycle."
            )
            points = {"fires at": found.y_before, "lands at": found.y}
    else:
        message = f"The unstable manifold lands on the {nullcline} nullcline at {where}."
    loop = records([{"": step, **job.named(point)} for step, point in points.items()], "The path")
    row = {**fields(found, "kind", "value"), "side": side}
    return Report(
        "ok",
        data,
        [spread_table(spreads), loop, facts(f"Derivative of that {name} in", gradient)],
        message,
        figure=lambda: _figure(job, found, name),
        csv=lambda: records([row | {f"d/d{k}": slope for k, slope in gradient.items()}]),
    )


def _none_found(job: Job, name: str, error: NoThreshold) -> Report:
    from ...analysis.saddles.explain import in_words

    ends = {"limits": limits_data(job, {name: error.limits})} if error.limits else {}
    if (tried := error.tried) is None:
        return Report(error.status, ends, message=error.verdict)
    candidates = [
        {"from": job.named(source), "to": job.named(target), "reason": reason}
        for source, target, reason in tried.candidates
    ]
    data = {
        "box": dict(zip(job.model.states, tried.box)),
        "values": tried.values,
        "saddles": list(map(job.named, tried.saddles)),
        "candidates": candidates,
    }
    message = f"{error.verdict}\n{in_words(tried, name, job.model.states)}"
    return Report(error.status, {"tried": data, **ends}, message=message)


def _figure(job: Job, found: ji.Threshold, name: str) -> Figure:
    from ...plot.style import plain
    from ..figures import blank, portrait

    if found._loop is None:
        return _cycle_beside(job, found, name)
    figure = blank()
    ax = figure.add_subplot()
    job = job.with_values({name: float(found.value)})
    portrait(job, job.model.system, ax, threshold=found)
    ax.set_title(f"{plain(name)} = {found.value:.8g}", fontsize=10)
    return figure


def _cycle_beside(job: Job, found: ji.Threshold, name: str) -> Figure:
    from ...plot.style import plain
    from ..figures import series_and_phase_plane

    value = float(found.value)
    beside = value + int(found.side) * _BESIDE * (abs(value) or 1)
    job = job.with_values({name: beside})
    system, y, args = job.problem
    # This short run only suggests the order. The search that follows checks the cycle.
    with collected_doubts():
        fate = ji.find_attractor(system, y, args, impulses=200, throw=False, **job.options)
    cycle = ji.search_cycle(system, y, args, max(1, int(fate.order)), **job.options)
    path = ji.cycle_path(system, cycle, args, 2, **job.options)
    figure = series_and_phase_plane(job, system, path, cycles=[cycle])
    figure.axes[0].set_title(f"Near the threshold, at {plain(name)} = {beside:.6g}", fontsize=10)
    return figure
