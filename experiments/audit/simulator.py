"""A model's path by SciPy: events, jumps, cascades, and Filippov's rule on a switch."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

MOST_SEGMENTS = 20_000


class Unresolved(Exception):
    """This simulator cannot follow the path, or tell where it ends."""


class Jump(NamedTuple):
    """`follows` marks a later jump of a cascade."""

    t: float
    before: np.ndarray
    after: np.ndarray
    follows: bool


class Path(NamedTuple):
    """Its end, its jumps, and the integral of each state."""

    t: float
    y: np.ndarray
    jumps: list
    integral: np.ndarray

    @property
    def impulses(self):
        return sum(not jump.follows for jump in self.jumps)


def event(function, direction):
    """Its value is shifted by next to nothing, so that a start on its zero does not fire it."""
    shifted = lambda t, z: function(t, z) or direction * 1e-300
    shifted.terminal, shifted.direction = True, direction
    return shifted


def hidden_crossings(solution, level, times, states):
    """Of the peaks at these `times`, those above zero whose step began below it. Each comes as its
    time and the number of that step."""
    for time, z in zip(times, states):
        step = np.searchsorted(solution.t, time) - 1
        if step >= 0 and level(solution.t[step], solution.y[:, step]) < 0 < level(time, z):
            yield time, step


class Simulator:
    """`scale` is the model's unit of time. A `careful` one takes far shorter steps, so that no
    brief crossing of a switch hides within one."""

    def __init__(self, model, scale, careful=False):
        self.model, self.scale, self.careful = model, scale, careful
        self.n = len(model.states)
        shortest = min(scale, model.period or np.inf)
        # The step of the differences that give a level's rate.
        self.dt = 1e-6 * shortest
        self.longest = shortest / 50 if careful else np.inf
        # A segment may begin on a switch and come back to it at once, which is seen only if a step
        # ends in between.
        self.first = 10 * self.dt if careful else scale / 20
        if "period" in model.tables:
            self.longest = min(self.longest, model.period / 12)

    def at(self, **changes):
        return Simulator(self.model.at(**changes), self.scale, self.careful)

    def _pushes(self, i, t, y, sides):
        """The rates of a switch's level under the fields below it and above it."""
        level, dt = self.model.switches[i], self.dt
        fields = (
            np.array(self.model.field(t, y, [*sides[:i], w, *sides[i + 1 :]])) for w in (0, 1)
        )
        return [level(t + dt, y + dt * f) - level(t - dt, y - dt * f) for f in fields]

    def _rates(self, t, z, sides):
        """A side of None slides."""
        y = z[: self.n].tolist()
        if None in sides:
            i = sides.index(None)
            below, above = self._pushes(i, t, z[: self.n], sides)
            sides = [*sides[:i], below / (below - above), *sides[i + 1 :]]
        return self.model.field(t, y, sides) + y

    def _borders(self, sides):
        """The events that end these sides, each with its switch and the side that it leads to."""
        found = []
        for i, (level, side) in enumerate(zip(self.model.switches, sides)):
            if side is not None:
                crossing = lambda t, z, level=level: level(t, z[: self.n])
                found.append((event(crossing, 1 - 2 * side), i, 1 - side))
                continue
            for new in (0, 1):
                push = lambda t, z, i=i, new=new: self._pushes(i, t, z[: self.n], sides)[new]
                found.append((event(push, 2 * new - 1), i, new))
        return found

    def _sides(self, t, y):
        """Those of a fresh start, which may lie on a switch."""
        levels = [level(t, y) for level in self.model.switches]
        sides = [int(level > 0) for level in levels]
        for i, level in enumerate(self.model.switches):
            if abs(levels[i]) <= 1e-10 * abs(levels[i] - level(t, 2 * y)):
                below, above = self._pushes(i, t, y, sides)
                sides[i] = None if below > 0 > above else int(above > 0)
        return sides

    def _jumps(self, impulse, t, y):
        """That of an impulse, and of any cascade that it sets off."""
        made = [Jump(t, y, impulse.jump(t, y), False)]
        for _ in range(32):
            _, before, after, _ = made[-1]
            crossed = lambda other: other.level(t, before) < 0 <= other.level(t, after)  # noqa: B023
            others = (
                each for each in self.model.impulses if each.after_jump and each is not impulse
            )
            if not (
                impulse := next((x for x in others if crossed(x) and x.only_if(t, after)), None)
            ):
                return made
            made.append(Jump(t, after, impulse.jump(t, after), True))
        raise Unresolved

    def _next_date(self, t, until):
        """With the impulse that is due then; or `until` and None."""
        due = [(until * (1 + 1e-13), None)]
        for impulse in (each for each in self.model.impulses if each.dates):
            dates = np.array(impulse.dates(until))
            due.append((dates[dates > t * (1 + 1e-13)].min(initial=np.inf), impulse))
        date, impulse = min(due, key=lambda pair: pair[0])
        return min(date, until), impulse

    def _rising(self, impulse, passed_at):
        """A threshold that has just been passed in silence is not met again at once."""
        return event(lambda t, z: 1.0 if t == passed_at else impulse.level(t, z[: self.n]), 1)

    def run(self, y, t, until, impulses=np.inf, is_start=False):
        """From `(t, y)` to the time `until`, or to the end of so many impulses."""
        model, jumps, integral = self.model, [], np.zeros(self.n)
        y = np.array(y, float)
        for each in model.impulses if is_start else ():
            if each.dates and 0 in each.dates(0) and each.only_if(t, y):
                jumps += self._jumps(each, t, y)
                y = jumps[-1].after
        sides, passed = self._sides(t, y), None
        thresholds = [each for each in model.impulses if each.level]
        for _ in range(MOST_SEGMENTS):
            path = Path(t, y, jumps, integral)
            if t >= until or (jumps and path.impulses >= impulses):
                return path
            date, due = self._next_date(t, until)
            borders = self._borders(sides)
            events = [self._rising(each, t if each is passed else None) for each in thresholds]
            events += [border for border, _, _ in borders]
            t, z, met = self._segment(t, y, date, sides, events)
            y, integral, passed = z[: self.n], integral + z[self.n :], None
            if met is not None and met >= len(thresholds):
                _, i, new = borders[met - len(thresholds)]
                below, above = self._pushes(i, t, y, sides)
                sides[i] = None if sides[i] is not None and below > 0 > above else new
            elif impulse := (due if met is None else thresholds[met]):
                if impulse.only_if(t, y):
                    jumps += self._jumps(impulse, t, y)
                    y = jumps[-1].after
                    sides = self._sides(t, y)
                else:
                    passed = impulse
        raise Unresolved

    def _peak(self, impulse, sides):
        """The event, which stops nothing, that a threshold's level turns back."""

        def rate(t, z):
            dt = self.dt
            y, move = z[: self.n], dt * np.array(self._rates(t, z, sides)[: self.n])
            return impulse.level(t + dt, y + move) - impulse.level(t - dt, y - move)

        rate.direction = -1
        return rate

    def _segment(self, t, y, until, sides, events):
        """To the first event. With the time and the state comes its number, or None.

        SciPy sees only a change of sign from one step to the next. If a level rose above zero and
        fell back within a step, that step is taken again as far as its peak.
        """
        thresholds = [each for each in self.model.impulses if each.level]
        peaks = [self._peak(each, sides) for each in thresholds]
        found = self._solve(t, np.append(y, 0 * y), until, sides, events + peaks)
        hidden = []
        for i in range(len(thresholds)):
            peak = len(events) + i
            hidden += hidden_crossings(found, events[i], found.t_events[peak], found.y_events[peak])
        if hidden:
            time, last = min(hidden)
            found = self._solve(found.t[last], found.y[:, last], time, sides, events)
            if found.status != 1:
                raise Unresolved
        met = next((i for i in range(len(events)) if len(found.t_events[i])), None)
        return found.t[-1], found.y[:, -1], met

    def _solve(self, t, z, until, sides, events):
        tolerance = np.append(1e-30 * abs(self.model.start) + 1e-300, np.full(self.n, np.inf))
        with np.errstate(all="ignore"):
            found = solve_ivp(
                lambda t, z: self._rates(t, z, sides),
                (t, until),
                z,
                "DOP853",
                rtol=1e-11,
                atol=tolerance,
                events=events,
                first_step=min(until - t, self.longest, self.first),
                max_step=self.longest,
            )
        if found.status < 0 or not np.isfinite(found.y[:, -1]).all():
            raise Unresolved
        return found
