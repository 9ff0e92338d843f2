"""From a computed cycle to the fixed-point problem. The floats here are only guesses: each choice
that they make is checked later, or is stated in the theorem."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from flint import arb

from ..analysis.cycles.cycle import Cycle, is_equilibrium
from ..analysis.problem import examine
from ..analysis.sections.counters import counters_and_modes
from ..model.model import Model
from .arithmetic.balls import identity
from .arithmetic.expressions import ONE, ZERO, Expression, derivative, variable
from .arithmetic.taylor import Formulas
from .jumps import Jumps, Point
from .result import NotProved
from .returns import Event
from .schedule import Schedule, reads_time, schedule_of
from .translate import Hybrid, Impulse, hybrid_of

MOST_STATES = 16
# The number of the impulse that only marks a peak, or the start of a period of the forcing.
MARKER = 0


class Posed(NamedTuple):
    """
    Attributes:
        hybrid, schedule: the system, with a marker if the cycle has no impulse.
        start: the guess, just after the cycle's first event.
        events: how many events make one turn; None for peaks, which the first turn counts.
        turn: the period in the schedule's unit; None for an autonomous system.
        counters: the states that start from 0, and need not return.
        modes: the states that start from a whole number, and must return to it exactly.
        scale: the size of each state, and last the period.
        peak: the state whose peaks are marked, if any.
    """

    hybrid: Hybrid
    schedule: Schedule | None
    start: Event
    events: int | None
    turn: Fraction | None
    counters: tuple[int, ...]
    modes: tuple[int, ...]
    scale: list[arb]
    peak: int | None

    @property
    def is_marked(self) -> bool:
        return self.hybrid.impulses[-1].number == MARKER

    @property
    def unknowns(self) -> list[int]:
        """The time is one of them if the system reads it, and no date fixes it."""
        count = len(self.scale) - (self.schedule is None or self.start.is_timed)
        return [i for i in range(count) if i not in (*self.counters, *self.modes)]


def pose(model: Model, cycle: Cycle) -> Posed:
    if is_equilibrium(cycle):
        raise NotProved("this is an equilibrium, and only cycles are proved")
    if len(model.states) > MOST_STATES:
        raise NotProved(f"the model has more than {MOST_STATES} states")
    hybrid, peak = hybrid_of(model), None
    has_impulses = bool(cycle.order and hybrid.impulses)
    if not has_impulses:
        hybrid, peak = _marked(hybrid, cycle)
    first = hybrid.impulses[int(cycle.impulses[0]) if has_impulses else -1]
    schedule = schedule_of(hybrid)
    counters, modes = _held(model, hybrid, cycle)
    before = np.asarray(cycle.y_before[0] if has_impulses else cycle.y[0], float)
    before = [round(x) if i in modes else x for i, x in enumerate(before.tolist())]
    start = _first_event(hybrid, schedule, first, before, float(cycle.times[0]))
    y = [arb(0) if i in counters else x for i, x in enumerate(start.point.y)]
    start = start._replace(point=start.point._replace(y=y))
    if not all(y[i].is_integer() for i in modes):
        raise NotProved(
            "a state that only the jumps change is nearly, but not quite, a whole number"
        )
    sizes = _sizes(model, cycle)
    moved = abs(np.array(list(map(float, y[:-1]))) - cycle.y[0]) > 1e-6 * sizes
    if np.delete(moved, counters).any():
        raise NotProved(
            "the first jump does not land where the computed one does. Two different thresholds or "
            "dates may be met at that instant, or rounding may have changed the jump"
        )
    events = len(cycle.y) if peak is None else None
    turn = schedule and _nearest_multiple(schedule, float(cycle.period))
    scale = [*map(arb, sizes.tolist()), arb(float(cycle.period))]
    return Posed(hybrid, schedule, start, events, turn, counters, modes, scale, peak)


def _marked(hybrid: Hybrid, cycle: Cycle) -> tuple[Hybrid, int | None]:
    """The system with an impulse that changes nothing, and the state at whose peaks it fires."""
    marker, peak = Impulse(MARKER, tuple(map(variable, range(len(hybrid.rates))))), None
    if hybrid.period and (reads_time(hybrid) or cycle._free is None):
        marker = marker._replace(every=hybrid.period)
    elif cycle._free is None:
        raise NotProved("the cycle is not one of this model's")
    else:
        peak = int(np.argmax(abs(np.asarray(cycle._free.weights))))
        marker = marker._replace(guard=hybrid.rates[peak], direction=-1)
    return hybrid._replace(impulses=(*hybrid.impulses, marker)), peak


def _held(model: Model, hybrid: Hybrid, cycle: Cycle) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The counters and the modes that the search has set aside, if their exact form allows it."""
    counters, modes = counters_and_modes(model.system, model.start, model.parameters)
    first = np.asarray(cycle.y[0])
    modes = (i for i in modes if hybrid.rates[i] is ZERO and abs(first[i] - round(first[i])) < 1e-9)
    return tuple(i for i in counters if _only_counts(hybrid, i)), tuple(modes)


def _only_counts(hybrid: Hybrid, state: int) -> bool:
    """Whether nothing reads the state, but for its own jumps, which add to it."""
    own = {each.jump[state] for each in hybrid.impulses}
    others: list[Expression] = [*hybrid.rates]
    for each in hybrid.impulses:
        others += [*each.jump[:state], *each.jump[state + 1 :], each.only_if, each.guard or ZERO]
    is_read = any(state in each.variables for each in others)
    return not is_read and all(derivative(each, state) is ONE for each in own)


def _in_units(schedule: Schedule, time: float) -> Fraction:
    return Fraction(time / float(Formulas([schedule.unit]).smooth_at(())[0]))


def _nearest_multiple(schedule: Schedule, period: float) -> Fraction:
    return max(1, round(_in_units(schedule, period) / schedule.common)) * schedule.common


def _first_event(
    hybrid: Hybrid, schedule: Schedule | None, first: Impulse, before: list[float], time: float
) -> Event:
    """The event in which the impulse `first` fires from this state."""
    date, now = None, _in_units(schedule, time) if schedule else Fraction(0)
    if schedule and first.every:
        clock = next(each for each in schedule.clocks if each.impulse is first)
        date = clock.next_date(now - clock.every / 2)
        due, zeros = schedule.due(date), []
    else:
        date = schedule.last_date(now) if schedule and schedule.clocks else None
        ways = 0, first.direction
        same = (each for each in hybrid.impulses if each.guard is first.guard)
        due = [each for each in same if each.direction in ways or not first.direction]
        zeros = [first.guard or ZERO]
    y = [*map(arb, before), arb(time if schedule else 0)]
    fired, point = Jumps(hybrid.impulses).fire(due, Point(y, identity(len(y)), frozenset(zeros)))
    point = Point([x.mid() for x in point.y], identity(len(y)), point.zeros)
    return Event(point, fired, date, first.every is not None)


def _sizes(model: Model, cycle: Cycle) -> np.ndarray:
    """The largest value of each state at a jump, unless that is far below its typical size."""
    typical = examine(model.system, model.start, model.parameters, {}).size
    return np.maximum(abs(np.vstack([cycle.y, cycle.y_before])).max(axis=0), 1e-3 * typical)
