"""The path from a box of starts, impulse by impulse, with its derivative."""

import functools
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from flint import arb

from .arithmetic.expressions import variable
from .arithmetic.taylor import Formulas
from .crossings import Crossing, Guard, first_crossing
from .jumps import Fired, Jumps, Point
from .result import NotProved, TooWide
from .schedule import Schedule
from .steps import Integrator, Step
from .translate import Hybrid, Impulse

_MOST_STEPS = 10_000


class Event(NamedTuple):
    """The `point` just after the impulses that `fired`. `date` is the latest date of any clock that
    is past, and `is_timed` says whether the event is on that very date."""

    point: Point
    fired: Fired
    date: Fraction | None
    is_timed: bool


class Flow:
    """The system at the working precision. The last `scale` is that of the time."""

    def __init__(
        self, hybrid: Hybrid, schedule: Schedule | None, scale: Sequence[arb], digits: int
    ):
        self.rates, self.schedule, self.scale = hybrid.rates, schedule, scale
        self.integrator, self.jumps = (
            Integrator(hybrid.rates, scale, digits),
            Jumps(hybrid.impulses),
        )
        self.shortest = scale[-1] * arb(10) ** -min(digits, 16)
        self._clock_after = functools.lru_cache(1)(self._next_date_guard)
        self.thresholds = {
            Guard(_name(x), x.guard, hybrid.rates, x.direction, x.only_if): x
            for x in hybrid.impulses
            if x.guard
        }

    def time_of(self, date: Fraction) -> arb:
        assert self.schedule
        return Formulas([self.schedule.time(date)]).smooth_at(())[0]

    def events(self, start: Event, widest: arb) -> Iterator[Event]:
        """The events that follow. No enclosure may grow wider than `widest` times its scale."""
        self._require_between_dates(start)
        event, length = start, self.scale[-1].mid()
        for _ in range(_MOST_STEPS):
            try:
                event, length = self._advance(event, (length * 5 / 4).mid())
            except NotProved as error:
                raise NotProved(f"near time {float(event.point.y[-1]):.6g}, {error}") from None
            if not all(x.rad() < widest * size for x, size in zip(event.point.y, self.scale)):
                raise TooWide("the enclosures grow too wide along the path")
            if event.point.y[-1] > start.point.y[-1] + 2 * self.scale[-1]:
                raise NotProved("the impulses do not fire as they do on the computed cycle")
            if event.fired:
                yield event
        raise NotProved(f"the path needs more than {_MOST_STEPS:,} steps; the model may be stiff")

    def _advance(self, last: Event, longest: arb) -> tuple[Event, arb]:
        """The end of one step, at which nothing need have fired, and the step's length."""
        point, date = last.point, last.date
        step = self.integrator.step(point.y, longest, self.shortest)
        guards = [*self.thresholds, *self._clock_after(date)]
        step, crossing = first_crossing(step, guards, point.zeros, self.shortest)
        if crossing:
            return self._event(step, crossing, point, date), step.length
        end = Point(step.state(step.length), step.jacobian(step.length) * point.jacobian)
        return Event(end, (), date, False), step.length

    def _require_between_dates(self, start: Event) -> None:
        if self.schedule and start.date is not None and not start.is_timed:
            ahead = self.schedule.next_date(start.date)
            if not self.time_of(start.date) < start.point.y[-1] < self.time_of(ahead):
                raise NotProved("a threshold is crossed too near a date of a clock")

    def _next_date_guard(self, date: Fraction | None) -> list[Guard]:
        """The next date, as a guard on the time."""
        if self.schedule is None or date is None:
            return []
        level = variable(len(self.rates) - 1) - self.schedule.time(self.schedule.next_date(date))
        return [Guard("a date", level, self.rates)]

    def _event(self, step: Step, crossing: Crossing, point: Point, date: Fraction | None) -> Event:
        y, guard = step.state(crossing.time), crossing.guards[0]
        projection = guard.projection(y, self.integrator.field.smooth_at(y))
        jacobian = projection * step.jacobian(crossing.time) * point.jacobian
        due = [self.thresholds[each] for each in crossing.guards if each in self.thresholds]
        if is_timed := len(due) < len(crossing.guards):
            assert self.schedule and date is not None
            date = self.schedule.next_date(date)
            y[-1], due = self.time_of(date), sorted([*due, *self.schedule.due(date)])
        fired, after = self.jumps.fire(due, Point(y, jacobian, frozenset([guard.level])))
        return Event(after, fired, date, is_timed)


def _name(impulse: Impulse) -> str:
    return f"the threshold of impulse {impulse.number}" if impulse.number else "a peak"
