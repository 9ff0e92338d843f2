"""Exactly one cycle in a box, by the interval Newton method on the return map."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from flint import arb, arb_mat, ctx

from .arithmetic.balls import ball, bounds, column, decimals_around, identity
from .arithmetic.multipliers import spectral_radius
from .pose import MARKER, Posed
from .result import NotProved, TooWide
from .returns import Event, Flow
from .schedule import require_periodic

Box = dict[int, tuple[Decimal, Decimal]]

# For one attempt after another: the digits that a step keeps, and those of the box's sides.
_ATTEMPTS = (24, 8), (32, 16), (56, 32), (104, 64)
# The most that an enclosure of the cycle may be off, over its scale.
_WIDEST = arb(10) ** -11
_NEWTON_STEPS = 12
# Further than this from the guess, a cycle would be another than the one asked about.
_FURTHEST = arb(1) / 1000
_SINGULAR = "a multiplier is 1 or too near it, as at a fold or in a family of cycles"


class Turn(NamedTuple):
    """Once round from the enclosure `y`. `residual` encloses F = P - y in the unknowns, where P is
    the return map, and `jacobian` encloses DP."""

    y: list[arb]
    events: list[Event]
    residual: arb_mat
    jacobian: arb_mat

    @property
    def itinerary(self) -> list[tuple]:
        return [(each.fired, each.date, each.is_timed, each.point.zeros) for each in self.events]

    @property
    def period(self) -> arb:
        return self.events[-1].point.y[-1] - self.y[-1]


class Enclosure(NamedTuple):
    """The only cycle in the `box`: its `turn`, and the largest modulus of its multipliers."""

    box: Box
    turn: Turn
    multiplier: arb


class ReturnMap:
    def __init__(self, posed: Posed, digits: int):
        self.posed, self.flow = posed, Flow(posed.hybrid, posed.schedule, posed.scale, digits)

    def turn(self, unknowns: Sequence[arb], widest: arb) -> Turn:
        posed, start = self.posed, self.posed.start
        given = dict(zip(posed.unknowns, unknowns))
        y = [given.get(i, x) for i, x in enumerate(start.point.y)]
        if start.is_timed and start.date is not None:
            y[-1] = self.flow.time_of(start.date)
        events = self._events(start._replace(point=start.point._replace(y=y)), widest)
        end = events[-1].point
        shift = [arb(0)] * (len(y) - 1) + [self.flow.time_of(posed.turn) if posed.turn else arb(0)]
        residual = column([end.y[i] - shift[i] - y[i] for i in posed.unknowns])
        slopes = [end.jacobian[i, j] for i in posed.unknowns for j in posed.unknowns]
        turn = Turn(y, events, residual, arb_mat(len(given), len(given), slopes))
        self._require_closed(turn, shift[-1])
        return turn

    def _events(self, start: Event, widest: arb) -> list[Event]:
        events = []
        nearly_round = start.point.y[-1] + self.posed.scale[-1] * (1 - _FURTHEST)
        for event in self.flow.events(start, widest):
            if self.posed.is_marked and event.fired != ((MARKER,),):
                raise NotProved("an impulse fires on a cycle that should have none")
            events.append(event)
            count = self.posed.events
            if len(events) == count if count else event.point.y[-1] > nearly_round:
                break
        return events

    def _require_closed(self, turn: Turn, period: arb) -> None:
        """The last event must be the first again in all but the unknowns."""
        posed, first, last = self.posed, self.posed.start, turn.events[-1]
        is_same = (last.fired, last.is_timed) == (first.fired, first.is_timed)
        is_same &= first.point.zeros <= last.point.zeros
        is_same &= all(last.point.y[i] == turn.y[i] for i in posed.modes)
        if posed.schedule and posed.turn:
            is_same &= first.date is None or last.date == first.date + posed.turn
            is_same &= 2 * abs(turn.period - period) < self.flow.time_of(posed.schedule.common)
        if not is_same:
            raise NotProved("the impulses do not fire as they do on the computed cycle")


def enclose(posed: Posed, wanted: Box) -> Enclosure:
    """Try ever smaller boxes, with more digits. `wanted` gives any sides that are not free."""
    failures = []
    for digits, places in _ATTEMPTS:
        try:
            with ctx.workprec(4 * digits + 32):
                return _attempt(posed, wanted, digits, places)
        except TooWide as failure:
            failures.append(failure)
    raise failures[-1]


def _attempt(posed: Posed, wanted: Box, digits: int, places: int) -> Enclosure:
    function, radius = ReturnMap(posed, digits), arb(10) ** -places
    centre, error = _refined(function, radius / 100)
    if posed.schedule and posed.turn:
        require_periodic(posed.hybrid, posed.schedule.time(posed.turn))
    box = _box_around(posed, centre, error, radius) | wanted
    if not all(_is_inside(centre.y[i], side) for i, side in wanted.items()):
        raise NotProved("the computed cycle does not lie inside the given box")
    try:
        # A box needs few more digits than its width leaves.
        image = _newton_in(box, centre, ReturnMap(posed, min(digits, 8 + places)))
    except NotProved as failure:
        if wanted:
            raise NotProved(f"the given box may be too wide: on it, {failure}") from None
        raise TooWide(str(failure)) from None
    turn = function.turn(image, _WIDEST)
    _require_alike(turn, centre)
    _require_least_order(function, turn)
    return Enclosure(box, turn, _multiplier(turn))


def _newton_step(centre: Turn, jacobian: arb_mat) -> list[arb]:
    """An enclosure of -(DP - I)^-1 F(centre) for every DP in `jacobian`, all of them regular."""
    try:
        return (identity(jacobian.nrows()) - jacobian).solve(centre.residual).entries()
    except ZeroDivisionError:
        raise NotProved(_SINGULAR) from None


def _refined(function: ReturnMap, accuracy: arb) -> tuple[Turn, list[arb]]:
    """The turn from a point near the fixed point, and the estimated distance between the two."""
    posed = function.posed
    guess = [posed.start.point.y[i] for i in posed.unknowns]
    scale, point = [posed.scale[i] for i in posed.unknowns], guess
    for _ in range(_NEWTON_STEPS):
        turn = function.turn(point, accuracy)
        step = _newton_step(turn, turn.jacobian)
        if all(abs(x) < accuracy * size for x, size in zip(step, scale)):
            return turn, step
        if all(x.contains(0) or abs(x) < accuracy * size for x, size in zip(step, scale)):
            raise TooWide(_SINGULAR)
        point = [(x + dx).mid() for x, dx in zip(point, step)]
        if not all(abs(x - x0) < _FURTHEST * size for x, x0, size in zip(point, guess, scale)):
            break
    raise NotProved(
        "in exact arithmetic Newton's method finds no cycle near the computed one. A multiplier "
        "may be 1, the cycle may have just vanished at a fold, or the solver may have stepped over "
        "a narrow feature, which a smaller max_step_size would show"
    )


def _box_around(posed: Posed, centre: Turn, error: Sequence[arb], radius: arb) -> Box:
    """Its sides are relative to each state, so that a rare population stays positive."""
    box = {}
    for i, distance in zip(posed.unknowns, error):
        size = abs(centre.y[i])
        size = size if 10 * abs(distance) < radius * size else posed.scale[i]
        box[i] = decimals_around(centre.y[i], radius * size)
    return box


def _newton_in(box: Box, centre: Turn, function: ReturnMap) -> list[arb]:
    """The interval Newton operator's image of the box, which must lie inside the box. Then the map
    has exactly one fixed point in the box, and that lies in the image."""
    sides = [box[i] for i in function.posed.unknowns]
    point = [centre.y[i] for i in function.posed.unknowns]
    if not all(map(_is_inside, point, sides)):
        raise NotProved("its centre lies outside")
    turn = function.turn([ball(low).union(ball(high)) for low, high in sides], arb(1))
    _require_alike(turn, centre)
    image = [x + dx for x, dx in zip(point, _newton_step(centre, turn.jacobian))]
    if not all(map(_is_inside, image, sides)):
        raise NotProved("the interval Newton test fails")
    return image


def _is_inside(x: arb, side: tuple[Decimal, Decimal]) -> bool:
    return x.is_finite() and side[0] < min(bounds(x)) and max(bounds(x)) < side[1]


def _require_alike(turn: Turn, other: Turn) -> None:
    if turn.itinerary != other.itinerary:
        raise NotProved("nearby paths do not meet the same impulses")


def _require_least_order(function: ReturnMap, turn: Turn) -> None:
    """After each proper divisor of the order, a state or the phase must differ from the first."""
    posed, order = function.posed, len(turn.events)
    states = [i for i in range(len(turn.y) - 1) if i not in posed.counters]
    for count in (count for count in range(1, order) if order % count == 0):
        y = turn.events[count - 1].point.y
        differs = any(y[i] != turn.y[i] for i in states)
        if posed.schedule:
            periods = (y[-1] - turn.y[-1]) / function.flow.time_of(posed.schedule.common)
            differs |= periods.is_finite() and not periods.contains_integer()
        if not differs:
            raise NotProved(f"the cycle may be one of order {count}, gone round more than once")


def _multiplier(turn: Turn) -> arb:
    multiplier = spectral_radius(turn.jacobian)
    if not (multiplier < 1 or multiplier > 1):
        failure = NotProved if multiplier.rad() < _WIDEST else TooWide
        raise failure("a multiplier lies on the unit circle, or too near it")
    return multiplier
