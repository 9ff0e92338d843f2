"""Tracing every branch that can be reached from some first cycles."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...core.status import status_name
from ..cycles.minimal_period import on_tick
from ..phase_space import populations
from .arclength import Point, correct, tangent, walk
from .bifurcations import (
    SpecialPoint,
    crossing_tangents,
    describe,
    detect,
    flip_vectors,
    solve_near,
)
from .branch_ends import diagnose
from .fixed_points import MAX_ORDER, Family

# Where in the range cycles are looked for, besides at the parameter's own value.
_SEEDS = (0.5, 0.03, 0.97, 0.25, 0.75, 0.12, 0.38, 0.62, 0.88)
# How far from a bifurcation a new branch is picked up.
_OFFSET = 1e-3
_MOST_BRANCHES = 100


def seed_places(family: Family) -> list[float]:
    own = float((family.args[family.names[0]] - family.low[0]) / family.span[0])
    return [own] * (0 < own < 1) + list(_SEEDS)


class BranchTracer:
    """The branches and bifurcations found so far, and the branch points not yet followed."""

    def __init__(self, family: Family, y: Any, max_order: int, advance: Any):
        self.family, self.start, self.max_order, self.advance = (
            family,
            np.asarray(y),
            max_order,
            advance,
        )
        kept = np.asarray(populations(family.system, y, family.args))
        self.signs = np.where(kept, np.where(self.start < 0, -1, 1), 0)
        self.branches: list[tuple[list[Point], tuple[str, str]]] = []
        self.specials: list[SpecialPoint] = []
        self.waiting: list[SpecialPoint] = []

    def explore(self, seeds: list[tuple[np.ndarray, float]]) -> None:
        family = self.family
        firsts = [family.cycle_at(family.coordinates(y[0], value), 1) for y, value in seeds]
        for point in (*firsts, *self._attracting()):
            self._through(point)
            while self.waiting and len(self.branches) < _MOST_BRANCHES:
                self._switch(self.waiting.pop(0))

    def _attracting(self) -> Iterator[Point | None]:
        """Cycles of higher order that the start leads to. Some lie on no branch from order 1."""
        family = self.family
        for place in seed_places(family) if self.max_order > 1 else ():
            x, legs = np.append(self.start / family.size, place), None
            for _ in range(8):
                if (legs := family.legs(x, MAX_ORDER, closed=False)) is None:
                    break
                ticks = np.flatnonzero(np.asarray(on_tick(family.system, legs.fired)))
                last = ticks[-1] if len(ticks) else -1
                x = np.append(legs.y[last] / family.size, place)
            if legs is not None and (legs := family.legs(x, self.max_order, closed=False)):
                recurs = np.abs(legs.y / family.size - x[:-1]).max(axis=1) < 1e-3
                if np.argmax(recurs) > 0:
                    yield family.cycle_at(x, 1 + int(np.argmax(recurs)))

    def _known(self, point: Point) -> bool:
        """Whether the cycle lies on a branch already followed."""
        family, order, place = self.family, len(point.info.y), point.x[-1]
        for points, _ in self.branches:
            for a, b in zip(points, points[1:]) if len(points[0].info.y) == order else ():
                if a.x[-1] == b.x[-1] or (a.x[-1] - place) * (b.x[-1] - place) > 0:
                    continue
                x = a.x + (place - a.x[-1]) / (b.x[-1] - a.x[-1]) * (b.x - a.x)
                apart = lambda x: np.abs(point.info.y / family.size - x[:-1]).max(axis=1).min()
                near = apart(x) < np.linalg.norm(b.x - a.x) and family.cycle_at(x, order)
                if apart(x) < 1e-7 or (near and apart(near.x) < 1e-6):
                    return True
        return False

    def _admissible(self, point: Point | None) -> bool:
        if (
            point is None
            or not 0 <= point.x[-1] <= 1
            or self._negative(point)
            or self._vanishing(point)
        ):
            return False
        return self.family.least_order(point) == len(point.info.y) and not self._known(point)

    def _negative(self, point: Point) -> bool:
        return bool(np.any(self.signs * point.x[:-1] < -1e-9))

    def _vanishing(self, point: Point) -> bool:
        """Neither the flow nor the jumps move the state any more."""
        states = np.concatenate([point.info.y, point.info.y_before]) / self.family.size
        if np.ptp(states, axis=0).max() > 1e-6:
            return False
        speed = self.family.system.velocity(0.0, point.info.y[-1], self.family.args_at(point.x))
        return bool(np.abs(speed * point.info.times[-1] / self.family.size).max() < 1e-5)

    def _through(self, point: Point | None) -> None:
        if point is None or not self._admissible(point):
            return
        direction = tangent(point, np.eye(len(point.x))[-1])
        ahead, end = self._follow(point, direction)
        behind, start = ([], end) if end == "closed" else self._follow(point, -direction)
        self.branches.append(([*behind[::-1], point, *ahead], (start, end)))

    def _switch(self, special: SpecialPoint) -> None:
        family, origin, kind = self.family, special.point, special.bifurcation.kind
        order = len(origin.info.y)
        if kind == "flip":
            # Its own branch is new if the flip was reached from the doubled one.
            self._through(family.cycle_at(origin.x + _OFFSET * np.eye(len(origin.x))[-1], order))
            # The other way from a flip lie the same cycles, started one half later.
            order, lines = 2 * order, [[np.append(flip_vectors(origin)[0], 0)]]
        else:
            lines = [[way, -way] for way in crossing_tangents(family, origin)]
        root = family.equations(order)(origin.x) if order <= self.max_order else None
        if root is None:
            return
        for directions in lines:
            halves = [half for way in directions if (half := self._depart(root, way))]
            if halves:
                (ahead, end), (behind, start) = [*halves, ([], kind)][:2]
                self.branches.append(([*behind[::-1], root, *ahead], (start, end)))

    def _depart(self, root: Point, direction: np.ndarray) -> tuple[list[Point], str] | None:
        """The branch that leaves a bifurcation in this direction, if it is new."""
        equations, tolerance = self.family.equations(len(root.info.y)), self.family.tolerance
        for distance in (_OFFSET, _OFFSET / 10):
            if first := correct(equations, root.x + distance * direction, direction, tolerance):
                if not self._admissible(first):
                    return None
                points, end = self._follow(first, tangent(first, direction), distance)
                return [first, *points], end
        return None

    def _record(self, special: SpecialPoint) -> None:
        new, size = special.bifurcation, self.family.size
        for old, _ in self.specials:
            alike = (old.kind, old.order) == (new.kind, new.order)
            alike &= abs(old.value - new.value) < 1e-6 * self.family.span[0]
            if alike and np.abs((old.y - new.y[0]) / size).max(axis=1).min() < 1e-4:
                return
        self.specials.append(special)
        if new.kind in ("flip", "transcritical", "pitchfork") and status_name(new.status) == "ok":
            self.waiting.append(special)

    def _merged(self, old: Point, new: Point) -> Point | None:
        """Where a doubled cycle has closed up into its parent between these points, if it has."""
        family, half = self.family, len(old.info.y) // 2
        split = [(p.info.y[half - 1] - p.info.y[-1]) / family.size for p in (old, new)]
        if len(old.info.y) % 2 or split[0] @ split[1] > 0:
            return None
        rough = family.equations(half)((old.x + new.x) / 2)
        flip = rough and solve_near(family, "flip", half, rough)
        if not flip or np.linalg.norm(flip.x - old.x) > 2 * np.linalg.norm(new.x - old.x):
            return None
        self._record(describe(family, "flip", flip, (old.x, new.x), True))
        return family.equations(2 * half)(flip.x)

    def _follow(
        self, old: Point, direction: np.ndarray, length: float = 5e-3
    ) -> tuple[list[Point], str]:
        """The points onward from `old`, special ones included, and why they end."""
        family, points = self.family, []
        steps = walk(
            family.equations(len(old.info.y)),
            old,
            direction,
            1,
            family.tolerance,
            family.smooth,
            length,
        )
        while True:
            try:
                new, onward = next(steps)
            except StopIteration as stop:
                return points, self._ending(old) if stop.value == "stalled" else stop.value
            self.advance(1)
            if merged := self._merged(old, new):
                return [*points, merged], "flip"
            for special in detect(family, old, new, direction[-1] * onward[-1] < 0):
                self._record(special)
                points.append(special.point)
                if self._negative(new) and special.bifurcation.kind == "transcritical":
                    return points, "transcritical"
            if self._vanishing(new):
                return points, "vanishes"
            points.append(new)
            old, direction = new, onward

    def _ending(self, last: Point) -> str:
        if (special := diagnose(self.family, last)) is None:
            return "stalled"
        self._record(special)
        return special.bifurcation.kind
