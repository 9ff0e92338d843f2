"""The `simulate` command."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ... import defaults
from ...errors import BadInput
from ...model.errors import located
from ...tables import Table, facts
from ..declare import analysis
from ..flags import AHEAD, PICK, READING, SAMPLING, SOLVER, count
from ..report import Report, counted, time_in_words, with_own_time
from .risk import fan_report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..job import Job

# A saved or drawn path has enough points to show the shape of every flight, within these bounds.
_POINTS_IN_A_FLIGHT = 60
_LEAST_POINTS = 4000
_MOST_POINTS = 200_000


@analysis(
    "simulate",
    click.option("--until", type=float, metavar="T", help="The end time."),
    AHEAD,
    count(
        "--samples",
        10**7,
        None,
        f"Intervals in the saved path.  [default: {_LEAST_POINTS} or more]",
    ),
    click.option(
        "--times",
        multiple=True,
        metavar="A,B,C",
        help="Give the state at these times; also LO:HI:N.",
    ),
    click.option(
        "--stop",
        "--collapse",
        "stop",
        metavar='"COND"',
        help='End once this holds, as in "x <= 0.05".',
    ),
    click.option("--no-impulses", is_flag=True, help="Follow the flow alone."),
    *SAMPLING,
    PICK,
    *READING,
    *SOLVER,
    example="pei-wang --until 20",
    reads="data",
)
def simulate(
    job: Job,
    until: float | None,
    ahead: float | None,
    samples: int | None,
    times: tuple[str, ...],
    stop: str | None,
    no_impulses: bool,
    **flags: Any,
) -> Report:
    """Follow the model from its start. DATA is a file of records that drive it."""
    import numpy as np

    from ...core.impulses.initial_events import doubt_start
    from ...core.records.inputs import values_along
    from ...model.objectives import compile_condition
    from ..job import grid_values

    sampling = {key: flags.pop(key) for key in ("paths", "seed", "step")}
    job, until = job.recorded(**flags).with_horizon(until, ahead)
    if until is None:
        raise BadInput("Give the end time with --until, or for a forecast with --ahead.")
    if not 0 < until < np.inf:
        raise BadInput(f"--until must be a positive, finite time, not {until:g}.")
    (system, y, args), calendar = job.problem, job.model.calendar
    if no_impulses:
        system = ji.System(system.field, noise=system.noise, inputs=system.inputs)
    with located("--times"):
        asked = [time for text in times for time in grid_values(text).tolist()]
    with located("--stop"):
        condition = None if stop is None else compile_condition(job.model, stop)
    if any(value is not None for value in sampling.values()):
        if sampling["paths"] is None or times:
            raise BadInput("For random paths, give --paths, and --samples in place of --times.")
        return fan_report(job, system, until, samples=samples, stop=condition, **sampling)
    how: dict[str, Any] = {"times": asked, "stop": condition, "throw": False, **job.options}
    run = lambda count: ji.simulate(system, y, args, until, t0=job.model.t0, samples=count, **how)
    path = run(samples or defaults.SAMPLES)
    doubt_start(*job.problem, job.model.t0, check_all=True)
    columns = path.impulse_times, path.impulses, path.y_before, path.y_after
    jumps = list(zip(*map(np.asarray, columns)))
    end, last = np.asarray(path.t)[-1], np.asarray(path.y)[-1]

    def fine() -> ji.Path:
        enough = max(_LEAST_POINTS, _POINTS_IN_A_FLIGHT * len(jumps))
        return path if samples else run(min(_MOST_POINTS, enough))

    def table() -> Table:
        whole = fine()
        inputs = values_along(system.inputs, whole.t, args)
        rows = np.column_stack([whole.t, whole.y, *inputs.values()]).tolist()
        return with_own_time(Table("", ["t", *job.model.states, *inputs], rows), calendar)

    impulses = [
        {"time": t, "impulse": i, "before": job.named(a), "after": job.named(b)}
        for t, i, a, b in jumps
    ]
    sides = [f"{name} {side}" for side in ("before", "after") for name in job.model.states]
    message = f"{counted(len(jumps), 'impulse')} until {time_in_words(until, calendar)}."
    if path.stopped:
        when = time_in_words(end, calendar, 10)
        message = f"{counted(len(jumps), 'impulse')} until {stop} came true, at {when}."
    at_times = np.asarray(path.at_times).tolist()
    if (status := str(ji.status_name(path.status))) != "ok":
        message = f"{ji.Status[path.status]} The path stops at {time_in_words(end, calendar, 8)}."
    timed = [
        Table("Impulses", ["time", *sides], [[t, *a, *b] for t, _, a, b in jumps]),
        Table(
            "At the times asked for",
            ["time", *job.model.states],
            [[t, *y] for t, y in zip(asked, at_times)],
        ),
    ]
    return Report(
        status,
        {
            "impulses": impulses,
            "final": job.named(path.final),
            "time": end,
            "at_times": list(map(job.named, at_times)),
            "stopped": path.stopped,
        },
        [
            *(with_own_time(each, calendar) for each in timed),
            facts(f"State at {time_in_words(end, calendar, 8)}", job.named(last)),
        ],
        message,
        figure=lambda: _figure(job, system, fine()),
        csv=table,
    )


def _figure(job: Job, system: ji.System, path: ji.Path) -> Figure:
    from ..figures import series_and_phase_plane

    return series_and_phase_plane(job, system, path, path=path)
