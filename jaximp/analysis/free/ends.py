"""What ends a branch of equilibria or of limit cycles, and no branch of impulsive cycles.

A limit cycle shrinks into a Hopf point, or either kind comes to set off an impulse. A limit cycle
may also gain or lose a peak, which ends nothing but changes the number of its legs.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from ...core import status
from ...core.arguments import as_real
from ...core.jacobian import follow
from ...core.pointwise import guard_slopes, guards, velocities
from ..continuation.arclength import Point, correct
from ..continuation.bifurcations import SpecialPoint, describe, on_unit_circle, solve_near
from ..continuation.equilibria import NEARBY
from ..continuation.fixed_points import Family
from ..continuation.gradients import implied_slopes, unknown_slopes, with_gradient
from ..problem import Problem
from ..sections.markers import after_one_turn, at_peaks, unmarked, weights_of
from .regime import count_peaks
from .search import first_impulse

# A Hopf point ends a branch if it lies this near its last point, as a part of the range, and their
# periods agree to within `_SAME_PERIOD`.
_AT_THE_END = 1e-2
_SAME_PERIOD = 1e-2
# How far beyond a branch's last point to count its peaks again, in turn, as parts of the range.
_FURTHER = (1e-6, 1e-5, 1e-4, 1e-3)
# An oscillation is about to shrink to a point if its amplitude and its multiplier's distance from 1
# are below these.
_SMALL = 4e-3
_ALL_BUT_NEUTRAL = 1e-3
_BISECTIONS = 40
# A guard within this many typical sizes of zero is touched.
_TOUCHED = 1e-6


def _problem(family: Family, x: np.ndarray) -> Problem:
    return family.problem(as_real(x[: family.n] * family.size), x)


def flow_over(family: Family, duration: float) -> Family:
    """The family whose map is the flow over this time."""
    posed = family.problem()
    return dataclasses.replace(family, system=after_one_turn(posed, 0 * posed.y, duration).system)


def hopf_at(family: Family, last: Point) -> SpecialPoint | None:
    """The Hopf point into which the `last` oscillation of a branch has all but shrunk."""
    # In one radian of the oscillation, the critical multipliers turn through an angle of 1.
    at_rest = flow_over(family, last.info.times[-1] / (2 * np.pi))
    near = at_rest.cycle_at(last.x, 1)
    if not (point := near and solve_near(at_rest, "hopf", 1, near)):
        return None
    gaps = abs(point.x - last.x)
    is_in_step = abs(point.info.multipliers - np.exp(1j)).min() < _SAME_PERIOD
    if (
        gaps.max() > NEARBY
        or gaps[-1] > _AT_THE_END
        or not (is_in_step and on_unit_circle(point.info))
    ):
        return None
    hopf = describe(at_rest, "hopf", point, (last.x,), True)
    slopes = lambda: np.array(list((with_gradient(at_rest, hopf).gradient or {}).values()))
    return SpecialPoint(hopf.bifurcation, last, slopes)


def _amplitude(family: Family, point: Point) -> float:
    """That of a small oscillation, in typical sizes: how far the flow moves in one radian."""
    system, y, args, _ = _problem(family, point.x)
    return float(
        abs(velocities(system, y, args) / family.size).max() * point.info.times[-1] / np.pi / 2
    )


def free_end(family: Family, old: Point, new: Point) -> SpecialPoint | None:
    """Where a regime with no impulse ends: between these points, or at a Hopf point just ahead.

    Any nearer to a Hopf point, noise would swamp the multiplier that tends to 1.
    """
    if not family.is_free:
        return None
    if not family.at_rest and abs(new.info.multipliers - 1).min() < _ALL_BUT_NEUTRAL:
        has_shrunk = _amplitude(family, new) < min(_amplitude(family, old), _SMALL)
        if has_shrunk and (hopf := hopf_at(family, new)):
            return hopf
    return first_firing(family, old, new)


def with_other_peaks(family: Family, last: Point, direction: np.ndarray) -> Point | None:
    """The same oscillation just beyond `last`, if it has another number of peaks there."""
    peaks, period = len(last.info.y), last.info.times[-1]
    for distance in _FURTHER if family.is_free and not family.at_rest else ():
        place = last.x[-1] + distance * np.sign(direction[-1])
        # The peak at which the cycle starts may be the one that goes.
        for y in last.info.y[::-1] if 0 <= place <= 1 else ():
            legs = family.legs(np.append(y / family.size, place), peaks + 2, closed=False)
            misses = np.ones(1) if legs is None else abs(legs.times / period - 1)
            count = 1 + int(np.argmin(misses))
            if legs is not None and count != peaks and misses.min() < _SAME_PERIOD:
                point = family.cycle_at(np.append(legs.y[count - 1] / family.size, place), count)
                if point and abs(point.info.times[-1] / period - 1) < _SAME_PERIOD:
                    return point
    return None


def with_next_marker(family: Family, last: Point) -> tuple[Problem, int] | None:
    """The oscillation from a peak of the next state, and the number of those in one turn. A peak is
    hard to locate where its state lingers by a saddle."""
    if not family.is_free or family.at_rest:
        return None
    weights = np.roll(weights_of(family.system), 1)
    system, y, args, settings = marked = at_peaks(_problem(family, last.x), weights)
    if (first := follow(system, y, args, 1, settings)).code != status.OK:
        return None
    marked = marked.starting_at(first.y[-1])
    return marked, count_peaks(marked, float(last.info.times[-1]))


def _sides(family: Family, point: Point) -> np.ndarray:
    """For each of the user's thresholds that counts here, the side on which the point lies."""
    system, y, args, _ = _problem(family, point.x)
    found = guards(unmarked(system), y, args)
    return np.where(found.allowed, np.sign(found.level), 0)


def _fires(family: Family, old: Point, new: Point) -> bool:
    """Whether the regime sets off an impulse at `new`. An equilibrium does so in crossing a
    threshold, though nothing fires once it lies beyond."""
    if family.at_rest:
        return bool((_sides(family, old) * _sides(family, new) < 0).any())
    return first_impulse(_problem(family, new.x), float(new.info.times[-1])) is not None


def first_firing(family: Family, old: Point, new: Point) -> SpecialPoint | None:
    """Where between these points one of the user's impulses begins to fire, by bisection."""
    if not (family.is_free and unmarked(family.system).impulses and _fires(family, old, new)):
        return None
    equations, chord, between = family.equations(len(old.info.y)), new.x - old.x, (old.x, new.x)
    for _ in range(_BISECTIONS):
        if (middle := correct(equations, (old.x + new.x) / 2, chord, family.tolerance)) is None:
            return describe(family, "border", old, between, False)
        old, new = (old, middle) if _fires(family, old, middle) else (middle, new)
    time, index = _touch(family, new)
    special = describe(family, "border" if index is None else "grazing", old, between, True)
    return special._replace(slopes=functools.partial(_slopes, family, old, time, index))


def _touch(family: Family, point: Point) -> tuple[float, int | None]:
    """When the regime touches a threshold, and which. There is none if it is a condition that has
    come to hold."""
    system, y, args, _ = problem = _problem(family, point.x)
    time = float(point.info.times[-1])
    if not family.at_rest and (leg := first_impulse(problem, time)) is not None:
        y, time = leg.y_before, float(leg.time)
    found = guards(unmarked(system), y, args)
    gaps = abs(found.level) / (abs(found.normal) @ family.size)
    index = int(np.argmin(np.where(found.allowed, gaps, np.inf)))
    return time, index if gaps[index] < _TOUCHED else None


def _slopes(family: Family, point: Point, time: float, index: int | None) -> np.ndarray:
    """The guard is at rest or at a turn, so the shift in the time of the touch has no effect."""
    n = family.n
    wide, x = family.widened(point.x)
    cycle = wide.equations(len(point.info.y))(x)
    to_touch: Any = flow_over(wide, time).legs(x, 1, closed=False)
    if cycle is None or to_touch is None or index is None:
        return unknown_slopes(family)
    given = as_real(0), to_touch.y[-1], wide.args_at(x), wide.varied
    normal = np.asarray(guard_slopes(unmarked(wide.system), *given))[index]
    row = normal[:n] @ to_touch.jacobian[:n] + np.append(np.zeros(n), normal[n + 1 :])
    row *= np.append(wide.size, wide.span) / (abs(normal[:n]) @ wide.size)
    return implied_slopes(family, np.vstack([cycle.jacobian, row]))
