"""The times at which a feedback decides: some first stages, and then a loop that repeats for ever.

A timed impulse has a stage at each of its dates. If there are threshold impulses, the policy also
*looks* at the state at short, equal intervals, and may fire one of them.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ...core.autonomy import TimeDependent, WrongPeriod
from ...core.chance.noise import diffusion_of
from ...core.compile.closures import hoist
from ...core.compile.jit import compiled, traced_once
from ...core.system import System, TimedImpulse, allowed, clocks, jumped, thresholds
from ...errors import BadInput
from ..sections.forcing import common_period, forcing_repeats
from .problem import Control

# The `impulse` of a stage that is no date.
LOOK, PASS = -1, -2
# Times within this fraction of the period are the same.
_SAME = 1e-9


class Stage(NamedTuple):
    """A decision at the time `t`, and then a flight for the time `wait`."""

    t: float
    impulse: int
    wait: float


class Timetable(NamedTuple):
    """For each timed impulse, by its index: its listed or first `dates`, and its interval or NaN.
    After the time `settled` everything repeats with the `period`, which is None if any will do."""

    dates: dict[int, tuple[np.ndarray, float]]
    settled: float
    period: float | None
    is_autonomous: bool


@traced_once
def _reads_time(control: Control, y: Array) -> bool:
    system, args = control.system, control.args

    def everything(t: Array, y: Array) -> object:
        impulses = [(jumped(x, t, y, args), allowed(x, t, y, args)) for x in system.impulses]
        noise = system.noise and diffusion_of(system, t, y, args)
        return system.velocity(t, y, args), impulses, noise, control.income(t, y, args)

    return hoist(everything, y).uses_time


@compiled
def _dates(timed: list[TimedImpulse], args: dict) -> list[tuple[Array, Array]]:
    return [(each.dates(args), each.interval(args)) for each in timed]


def _period(control: Control, y: Array, is_autonomous: bool) -> float | None:
    system, args = control.system, control.args
    periodic = [each for each in clocks(system) if each.at is None]
    system = dataclasses.replace(
        system, impulses=periodic, period=None if is_autonomous else system.period
    )
    if not (periodic or system.period is not None):
        if is_autonomous:
            return None
        raise TimeDependent(
            "A feedback needs a model that repeats, but this one or its objective uses the time t. "
            "Declare its period."
        )
    if not 0 < (period := float(common_period(system, args))) < np.inf:
        raise BadInput(
            "A feedback needs clocks and forcing with a common period, and none was found."
        )
    if not (is_autonomous or forcing_repeats(system, y, args, np.array([period]))[0]):  # pyright: ignore[reportArgumentType]
        raise WrongPeriod(
            f"the model uses the time t, and does not repeat after {period:g}. Declare its period."
        )
    return period


def timetable_of(control: Control, y: Array) -> Timetable:
    system: System = control.system
    places = [i for i, each in enumerate(system.impulses) if isinstance(each, TimedImpulse)]
    found = _dates(clocks(system), control.args) if places else []
    dates = {i: (np.asarray(listed), float(every)) for i, (listed, every) in zip(places, found)}
    # A clock with no `first` is as if it had ticked at time 0.
    begun = [
        x.max()
        for (x, _), clock in zip(dates.values(), clocks(system))
        if clock.every is None or clock.first is not None
    ]
    is_autonomous = not _reads_time(control, y)
    return Timetable(dates, max([0.0, *begun]), _period(control, y, is_autonomous), is_autonomous)


def cycle_length(timetable: Timetable, step: float) -> float:
    return timetable.period or step


def stage_count(timetable: Timetable, step: float) -> float:
    """About how many stages there are."""
    end = timetable.settled + cycle_length(timetable, step)
    ticks = (
        len(listed) if np.isnan(every) else end / every
        for listed, every in timetable.dates.values()
    )
    return end / step + sum(ticks)


def stages_of(control: Control, timetable: Timetable, step: float) -> tuple[list[Stage], int]:
    """The stages, with flights of at most this `step`, and the index at which their loop begins."""
    period = cycle_length(timetable, step)
    step = period / math.ceil(period / step - _SAME)
    end, events = timetable.settled + period * (1 + _SAME), []
    for index, (listed, every) in timetable.dates.items():
        times = listed if np.isnan(every) else np.arange(listed[0], end, every)
        events += [(t, index) for t in times.tolist() if t >= 0]
    between = LOOK if thresholds(control.system) else PASS
    events += [(t, between) for t in np.arange(0, end, step).tolist()]
    # At one instant the dates come first, as they are listed.
    instant = lambda t: round(t / (_SAME * period))
    events.sort(key=lambda event: (instant(event[0]), event[1] < 0, event[1]))
    dated = {instant(t) for t, impulse in events if impulse >= 0}
    events = [(t, impulse) for t, impulse in events if impulse != PASS or instant(t) not in dated]
    times = np.array([t for t, _ in events])
    loop = int(np.searchsorted(times, timetable.settled + _SAME * period))
    waits = np.diff(times, append=times[loop] + period)
    waits = np.where(waits < 2 * _SAME * period, 0, waits)
    return [Stage(*event, float(f"{wait:.10g}")) for event, wait in zip(events, waits)], loop
