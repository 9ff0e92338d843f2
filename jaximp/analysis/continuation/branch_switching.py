"""Branch switching: tracing every branch that can be reached from some first cycles."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ...core import status
from ...core.arguments import as_real
from ...core.jacobian import follow
from ...core.scales import free_populations, populations
from ...core.status import is_ok
from ...core.system import clocks
from ...errors import doubt
from ..free.ends import free_end, with_other_peaks
from ..sections.forcing import in_step
from .arclength import PathFollower, Point, correct, last_axis, tangent
from .bifurcations import SpecialPoint, count_unstable, crossing, detect, is_critical, merging
from .borders import BORDERS, border_between
from .branch_ends import diagnose
from .fixed_points import MAX_ORDER, SAME_STATE, Family, needs_own_scale
from .normal_forms import crossing_tangents, flip_vectors

# Where in the range cycles are looked for, besides at the parameter's own value.
_SEEDS = (0.5, 0.03, 0.97, 0.25, 0.75, 0.12, 0.38, 0.62, 0.88)
# How far from a bifurcation a new branch is picked up, and the first step along any other.
_OFFSET = 1e-3
_FIRST_STEP = 5e-3
_MOST_BRANCHES = 100
# To find an attracting cycle, the start is followed for up to this many times `MAX_ORDER` returns.
_SETTLING = 8

# Distances, in typical sizes. An iterate this near its start suggests a cycle.
_RECURS = 1e-3
# Two solved cycles this near are the same. At a bifurcation they are known less well.
_SAME_CYCLE = 1e-6
_SAME_BIFURCATION = 1e-4
# With a clock, a period that has fallen to this fraction of its first value is tending to zero.
_SHRUNK = 1e-3
# Below this fraction of its typical size, the tolerance leaves a population few digits.
_TOO_RARE = 1e-6


class TracedBranch(NamedTuple):
    """The points of a branch, and why it stops at either end."""

    points: list[Point]
    ends: tuple[str, str]


class _Half(NamedTuple):
    """The points onward from somewhere on a branch, and why they end."""

    points: list[Point]
    end: str


def _joined(behind: _Half, middle: Point, ahead: _Half) -> TracedBranch:
    return TracedBranch([*behind.points[::-1], middle, *ahead.points], (behind.end, ahead.end))


def _order(point: Point) -> int:
    return len(point.info.y)


def _check(family: Family, branch: TracedBranch) -> None:
    """Warn if a branch ends for no known cause, or is only a state of rest."""
    points, ends = branch
    places = [f"{family.names[0]} = {family.value(points[i].x):.6g}" for i in (0, -1)]
    for where, end in zip(places, ends):
        if end in ("stalled", "step_limit"):
            doubt(f"a branch could not be followed past {where}; it may hold bifurcations.")
    if not family.is_free and all(map(family.is_still, points)):
        doubt(
            f"the branch from {places[0]} to {places[1]} is a state of rest, which neither the "
            "flow nor the jumps move."
        )


def seed_places(family: Family) -> list[float]:
    own = float((family.args[family.names[0]] - family.low[0]) / family.span[0])
    return [own, *_SEEDS] if 0 < own < 1 else list(_SEEDS)


class BranchTracer:
    """The branches and bifurcations found so far, and the branch points not yet followed."""

    def __init__(self, family: Family, y: Array, max_order: int, advance: Callable[[int], None]):
        self.family = family
        self.start = np.asarray(y)
        self.max_order = max_order
        self.advance = advance
        kept = np.asarray(populations(family.system, y, family.args))
        self.signs = np.where(kept, np.where(self.start < 0, -1, 1), 0)
        self.is_free = np.asarray(free_populations(family.system, y, family.args))
        self.branches: list[TracedBranch] = []
        self.specials: list[SpecialPoint] = []
        self.waiting: list[SpecialPoint] = []

    def trace(self, firsts: list[Point | None], order: int) -> None:
        """Follow all that can be reached from the first cycles, which have the least `order`."""
        for point in (*firsts, *self._resting(firsts, order), *self._attracting()):
            self.trace_from(point)
        self.check()

    def trace_from(self, point: Point | None) -> None:
        self._through(point)
        while self.waiting and len(self.branches) < _MOST_BRANCHES:
            self._switch(self.waiting.pop(0))

    def check(self) -> None:
        """Warn of what could not be followed."""
        if self.waiting:
            doubt(
                f"continuation stopped at {_MOST_BRANCHES} branches. Narrow the range for the rest."
            )
        for branch in self.branches:
            _check(self.family, branch)

    def _resting(self, firsts: list[Point | None], order: int) -> Iterator[Point]:
        """With a clock, the states of rest that the start leads to. Cycles branch off them."""
        family = self.family
        stable = [x.x[-1] for x in firsts if x and np.all(abs(x.info.multipliers) < 1)]
        for place in seed_places(family) if clocks(family.system) else ():
            x = None if np.isclose(stable, place).any() else self._settled(place)
            point = None if x is None else family.cycle_at(x, order)
            if point and family.is_still(point):
                yield point

    def _attracting(self) -> Iterator[Point | None]:
        """Cycles of higher order that the start leads to. Some lie on no branch from order 1."""
        family = self.family
        for place in seed_places(family) if self.max_order > 1 else ():
            x = self._settled(place)
            legs = None if x is None else family.legs(x, self.max_order, closed=False)
            if x is not None and legs is not None:
                recurs = family.apart(legs.y, x[:-1] * family.size) < _RECURS
                recurs &= in_step(family.system, family.args_at(x), legs.fired, legs.times)
                order = 1 + int(np.argmax(recurs))
                if order > 1:
                    yield family.cycle_at(np.append(legs.y[order - 1] / family.size, place), order)

    def _settled(self, place: float) -> np.ndarray | None:
        """The coordinates of the start after many returns, at a jump with all clocks in step."""
        family = self.family
        args = family.args_at(np.array([place]))
        y = as_real(self.start)
        for _ in range(_SETTLING):
            orbit = follow(family.system, y, args, MAX_ORDER, family.settings)
            if orbit.code != status.OK:
                return None
            ticks = np.flatnonzero(in_step(family.system, args, orbit.fired, orbit.times))
            *earlier, y = orbit.y[ticks] if len(ticks) > 1 else orbit.y
            if family.apart(np.array(earlier), y).min() < _SAME_CYCLE:
                break
        return np.append(y / family.size, place)

    def _known(self, point: Point) -> bool:
        """Whether the cycle lies on a branch already followed."""
        pairs = (pair for points, _ in self.branches for pair in zip(points, points[1:]))
        alike = ((a, b) for a, b in pairs if _order(a) == _order(point))
        return any(self._lies_between(point, a.x, b.x) for a, b in alike)

    def _lies_between(self, point: Point, a: np.ndarray, b: np.ndarray) -> bool:
        place = point.x[-1]
        if a[-1] == b[-1] or (a[-1] - place) * (b[-1] - place) > 0:
            return False
        apart = lambda x: self.family.apart(point.info.y, x[:-1] * self.family.size).min()
        x = a + (place - a[-1]) / (b[-1] - a[-1]) * (b - a)
        if apart(x) < SAME_STATE:
            return True
        near = self.family.cycle_at(x, _order(point)) if apart(x) < np.linalg.norm(b - a) else None
        return near is not None and apart(near.x) < _SAME_CYCLE

    def _admissible(self, point: Point) -> bool:
        if not 0 <= point.x[-1] <= 1 or self._negative(point) or self._vanishing(point):
            return False
        return self.family.least_order(point) == _order(point) and not self._known(point)

    def _negative(self, point: Point) -> bool:
        return bool(np.any(self.signs * point.x[:-1] < -1e-9))

    def _vanishing(self, point: Point, period: float = 0.0) -> bool:
        """Whether a cycle whose period was `period` has shrunk to a point, so that its branch ends.
        With a clock, the branch goes on through a state of rest, unless all states are zero or the
        period is tending to zero."""
        if self.family.at_rest or not self.family.is_still(point):
            return False
        is_extinct = np.abs(point.x[:-1]).max() < SAME_STATE
        has_shrunk = point.info.times[-1] < _SHRUNK * period
        return not clocks(self.family.system) or is_extinct or has_shrunk

    def _too_rare(self, point: Point) -> bool:
        """Whether the multipliers depend on a population that is too rare to resolve."""
        family, x = self.family, point.x[:-1]
        matters = needs_own_scale(
            x, x + point.residual, point.info.jacobian[: family.n, : family.n]
        )
        return bool((self.is_free & matters & (abs(x) < _TOO_RARE)).any())

    def _through(self, point: Point | None) -> None:
        if point is None or not self._admissible(point):
            return
        direction = tangent(point, last_axis(point.x))
        ahead = self._follow(point, direction)
        behind = _Half([], "closed") if ahead.end == "closed" else self._follow(point, -direction)
        self.branches.append(_joined(behind, point, ahead))

    def _switch(self, special: SpecialPoint) -> None:
        family, origin = self.family, special.point
        kind = special.bifurcation.kind
        order = _order(origin)
        if kind in BORDERS:
            for way in (_OFFSET, -_OFFSET):
                self._across(origin, family.cycle_at(origin.x + way * last_axis(origin.x), order))
            return
        if kind == "flip":
            # The parent branch is new if the flip was reached along the doubled branch.
            self._through(family.cycle_at(origin.x + _OFFSET * last_axis(origin.x), order))
            order *= 2
            # One direction is enough. The other gives the same cycles, shifted by half a period.
            lines = [[np.append(flip_vectors(origin)[0], 0)]]
        else:
            lines = [[way, -way] for way in crossing_tangents(family, origin)]
        root = family.equations(order)(origin.x) if order <= self.max_order else None
        if root is None:
            return
        for directions in lines:
            halves = [half for way in directions if (half := self._depart(root, way))]
            if halves:
                behind = halves[1] if len(halves) > 1 else _Half([], kind)
                self.branches.append(_joined(behind, root, halves[0]))

    def _across(self, origin: Point, near: Point | None) -> None:
        """Follow the branch on the far side of a border, if `near` lies on one."""
        if near is not None and border_between(self.family, origin.info, near.info):
            self._through(near)

    def _depart(self, root: Point, direction: np.ndarray) -> _Half | None:
        """The branch that leaves a bifurcation in this direction, if it is new."""
        equations = self.family.equations(_order(root))
        for distance in (_OFFSET, _OFFSET / 10):
            guess = root.x + distance * direction
            if first := correct(equations, guess, direction, self.family.tolerance):
                if not self._admissible(first):
                    return None
                onward = self._follow(first, tangent(first, direction), distance)
                return _Half([first, *onward.points], onward.end)
        return None

    def _record(self, special: SpecialPoint) -> None:
        new = special.bifurcation
        for old, point, _ in self.specials:
            alike = (old.kind, old.order) == (new.kind, new.order)
            alike &= abs(old.value - new.value) < _SAME_CYCLE * self.family.span[0]
            gaps = self.family.apart(point.info.y, special.point.info.y[-1])
            if alike and gaps.min() < _SAME_BIFURCATION:
                return
        self.specials.append(special)
        if new.kind in ("flip", "transcritical", "pitchfork", *BORDERS) and is_ok(new.status):
            self.waiting.append(special)

    def _merged(self, old: Point, new: Point) -> Point | None:
        """Where a doubled cycle has closed up into its parent between these points, if it has."""
        if (flip := merging(self.family, old, new)) is None:
            return None
        self._record(flip)
        return self.family.equations(_order(old))(flip.point.x)

    def _between(self, old: Point, new: Point, turned: bool) -> list[SpecialPoint]:
        family = self.family
        if found := detect(family, old, new, turned):
            return found
        change = count_unstable(family, new) - count_unstable(family, old)
        if abs(change) < 2 or is_critical(family, old) or is_critical(family, new):
            return []
        special = crossing(family, old, new)
        doubt(
            f"{abs(change)} multipliers cross the unit circle together near "
            f"{special.bifurcation.value:.6g}, so some branches that start there may be missing."
        )
        return [special]

    def _follow(self, old: Point, direction: np.ndarray, length: float = _FIRST_STEP) -> _Half:
        """Follow the branch onward from `old`. The points returned include its bifurcations."""
        family = self.family
        equations = family.equations(_order(old))
        follower = PathFollower(
            equations, 1, family.tolerance, family.smooth, turn=family.whole_turn
        )
        points, period = [], old.info.times[-1]
        for new, onward in follower.steps(old, direction, length):
            self.advance(1)
            if self._too_rare(new):
                return _Half(points, "stalled")
            if end := free_end(family, old, new):
                self._record(end)
                return _Half([*points, end.point], end.bifurcation.kind)
            if merged := self._merged(old, new):
                return _Half([*points, merged], "flip")
            for special in self._between(old, new, direction[-1] * onward[-1] < 0):
                self._record(special)
                points.append(special.point)
                if self._negative(new) and special.bifurcation.kind == "transcritical":
                    return _Half(points, "transcritical")
            points.append(new)
            if self._vanishing(new, period):
                return _Half(points, self._ending(new, onward) if family.is_free else "vanishes")
            old, direction = new, onward
        if follower.end != "stalled":
            return _Half(points, follower.end)
        if (beyond := with_other_peaks(family, old, direction)) is None:
            return _Half(points, self._ending(old, direction))
        rest = self._follow(beyond, tangent(beyond, np.sign(direction[-1]) * last_axis(beyond.x)))
        return _Half([*points, beyond, *rest.points], rest.end)

    def _ending(self, last: Point, direction: np.ndarray) -> str:
        if (special := diagnose(self.family, last, direction)) is None:
            return "stalled"
        self._record(special)
        return special.bifurcation.kind
