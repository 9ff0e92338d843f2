"""Homoclinic and heteroclinic connections at the end of a branch, in any number of states.

Each equilibrium has one unstable direction. One link of the loop leaves an equilibrium along that
direction, and must arrive on the stable manifold of the next. It is found by shooting forwards. At
its closest approach, the component along the unstable direction is the residual for Newton's
method, which is a projection boundary condition.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from ...core import status
from ...core.arguments import as_real
from ...core.legs import Route
from ...core.pointwise import motions
from ...core.shared_flight import sensitive_leg
from .arclength import Point
from .bifurcations import SpecialPoint, around, describe, solved_end
from .equilibria import (
    JUST_BEYOND,
    NEARBY,
    RestPoint,
    equilibrium_near,
    equilibrium_sensitivity,
    moving,
    unscaled,
)
from .fixed_points import Family

CONNECTIONS = ("homoclinic", "heteroclinic", "repeller")

# Distances, in typical sizes. A branch whose last cycle comes this near a saddle ends in a
# connection, even if the connection cannot be solved for.
_TOUCHING = 2e-3
# Two saddles this near are the same.
_SAME = 1e-6
# A link starts this far from its saddle.
_DEPARTURE = 1e-6
# A saddle is looked for at each local minimum of the speed below this fraction of the greatest.
_SLOW = 0.2
_MOST_SEARCHES = 200
# The most times that a link may come near its target and go away again.
_MOST_PASSES = 200
_ITERATIONS = 12
# The offset of each Newton trial from the last estimate, as a fraction of the range: at first, and
# at most. The error that it leaves is about the offset times the flight's distance from the saddle.
_ASIDE = 1e-9
_FURTHEST_ASIDE = 2e-6


class SampledCycle(NamedTuple):
    """Points along a cycle, the number of jumps before each, and their speeds in typical sizes."""

    t: np.ndarray
    y: np.ndarray
    jumps: np.ndarray
    speed: np.ndarray


class Link(NamedTuple):
    """A path that leaves the saddle `source` in the direction `leaving`, and after a number of
    `jumps` arrives at the saddle `target`.

    With one moving state, `source` is any point that leads to the jump, and `leaving` is None.
    """

    source: np.ndarray
    leaving: np.ndarray | None
    jumps: int
    target: np.ndarray


class ClosedLink(NamedTuple):
    """A link that closes at `value`, with its last jump, and that value's gradient."""

    value: float
    slopes: np.ndarray
    link: Link
    y_before: np.ndarray
    y: np.ndarray


class _Visit(NamedTuple):
    """The point of a sampled cycle that is nearest to a saddle, and how near."""

    rest: RestPoint
    place: int
    distance: float


def _unstable(rest: RestPoint | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The right and left eigenvectors of the one unstable direction, if there is just one."""
    if rest is None:
        return None
    rates, right = np.linalg.eig(rest.jacobian)
    if np.sum(np.real(rates) > 0) != 1:
        return None
    which = np.argmax(np.real(rates))
    left = np.linalg.svd(rest.jacobian - rates[which].real * np.eye(len(rates)))[0][:, -1]
    right = np.real(right[:, which])
    right = np.where(abs(right) < 1e-13, 0, right)
    return right, left / (left @ right)


def _offset(family: Family, y: np.ndarray, rest: np.ndarray) -> np.ndarray:
    return ((y - rest) / family.size)[..., moving(family)]


def _visits(family: Family, sampled: SampledCycle, args: PyTree) -> list[_Visit]:
    """The saddles that the cycle lingers by, in turn."""
    speed = np.pad(sampled.speed, 1, constant_values=np.inf)
    same_leg = np.pad(np.diff(sampled.jumps) == 0, 1)
    before, after = (
        np.where(same_leg[:-1], speed[:-2], np.inf),
        np.where(same_leg[1:], speed[2:], np.inf),
    )
    slow = np.flatnonzero((sampled.speed <= before) & (sampled.speed < after))
    visits: list[_Visit] = []
    searches = 0
    for place in map(int, slow[sampled.speed[slow] < _SLOW * sampled.speed.max()]):
        stays = visits and _stays(family, sampled, visits[-1], place)
        searches += not stays
        if searches > _MOST_SEARCHES:
            break
        rest = visits[-1].rest if stays else equilibrium_near(family, sampled.y[place], args)
        if rest is None or _unstable(rest) is None:
            continue
        visit = _Visit(rest, place, float(abs(_offset(family, sampled.y[place], rest.y)).max()))
        if stays:
            visits[-1] = min(visits[-1], visit, key=lambda each: each.distance)
        elif visit.distance < NEARBY:
            visits.append(visit)
    return visits


def _stays(family: Family, sampled: SampledCycle, visit: _Visit, place: int) -> bool:
    """Whether the cycle is still on that visit at this later place."""
    between = sampled.y[visit.place : place + 1]
    near = abs(_offset(family, between, visit.rest.y)).max() < 2 * NEARBY
    return bool(near and sampled.jumps[visit.place] == sampled.jumps[place])


def _link(
    family: Family, sampled: SampledCycle, source: _Visit, target: _Visit, order: int
) -> Link:
    if moving(family).sum() == 1:
        leg = sampled.y[sampled.jumps == (sampled.jumps[target.place] - 1) % order]
        # Halfway is clear both of the repeller and of the threshold, on which nothing fires.
        return Link((leg[0] + leg[-1]) / 2, None, 1, target.rest.y)
    jumps = sampled.jumps[target.place] - sampled.jumps[source.place]
    jumps += order * (target.place <= source.place)
    right, left = _unstable(source.rest)  # pyright: ignore[reportGeneralTypeIssues]
    later = (np.arange(len(sampled.y)) >= source.place) & (
        sampled.jumps == sampled.jumps[source.place]
    )
    along = _offset(family, sampled.y[later], source.rest.y) @ left
    side = np.sign(along[np.argmax(abs(along) >= min(NEARBY, abs(along).max()))])
    return Link(source.rest.y, side * right, int(jumps), target.rest.y)


def _fly(
    family: Family, y: Any, sensitivity: np.ndarray, args: PyTree, route: Route | None = None
) -> tuple[Any, np.ndarray]:
    """A leg, and the derivative of its end in the parameters, given the `sensitivity` of its start.
    With a `route`, the derivative is taken with the time of the end held fixed."""
    n = family.n
    leg, _, jacobian = sensitive_leg(
        family.system, y, args, as_real(0), family.settings, family.varied, route=route
    )
    moved = np.asarray(jacobian[:, :n]) @ sensitivity + jacobian[:, n + 1 :]
    if route is None:
        return leg, moved[:n]
    return leg, moved[:n] - np.outer(motions(family.system, 0.0, leg.y, args), moved[n])


def _closest(
    family: Family, y: np.ndarray, sensitivity: np.ndarray, args: PyTree, goal: Any, leaves: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The point nearest to `goal` on the flight from `y`, and its sensitivity. If the flight
    `leaves` a saddle, its start does not count."""
    distance = lambda y: np.linalg.norm(_offset(family, y, goal))
    weights: Any = moving(family) / family.size
    best = np.full_like(y, np.inf) if leaves else y, sensitivity
    for _ in range(_MOST_PASSES if moving(family).sum() > 1 else 0):
        route = Route(weights, goal=goal, nearest=True, origin=as_real(y))
        leg, sensitivity = _fly(family, y, sensitivity, args, route)
        y = leg.y
        if leg.code != status.OK or leg.fired[:-1].any():
            break
        if distance(y) < distance(best[0]):
            best = y, sensitivity
        elif distance(best[0]) < NEARBY:
            break
    return best


def _newton_step(wide: Family, x: np.ndarray, link: Link) -> ClosedLink | None:
    """Where the link would close, by its linearisation at the parameters `x`."""
    args = wide.args_at(x)
    y, sensitivity = link.source, np.zeros((wide.n, len(wide.names)))
    if link.leaving is not None:
        source = equilibrium_near(wide, link.source, args)
        if source is None or (vectors := _unstable(source)) is None:
            return None
        leaving = vectors[0] * np.sign(vectors[0] @ link.leaving)
        link = link._replace(source=source.y, leaving=leaving)
        y, sensitivity = (
            source.y + _DEPARTURE * unscaled(wide, leaving),
            equilibrium_sensitivity(wide, source, args),
        )
    before = y
    for _ in range(link.jumps):
        leg, sensitivity = _fly(wide, y, sensitivity, args)
        if leg.code != status.OK:
            return None
        before, y = leg.y_before, leg.y
    target = equilibrium_near(wide, link.target, args)
    if target is None or (vectors := _unstable(target)) is None:
        return None
    nearest, sensitivity = _closest(wide, y, sensitivity, args, target.y, not link.jumps)
    offset = _offset(wide, nearest, target.y)
    relative = (sensitivity - equilibrium_sensitivity(wide, target, args)) / wide.size[:, None]
    slopes = vectors[1] @ relative[moving(wide)]
    value = wide.value(x) - (vectors[1] @ offset) / slopes[0]
    if not (np.isfinite(value) and abs(offset).max() < 4 * NEARBY):
        return None
    return ClosedLink(value, -slopes[1:] / slopes[0], link._replace(target=target.y), before, y)


def close_link(
    family: Family, place: float, link: Link, within: float, side: float = 1
) -> ClosedLink | None:
    """Newton's method from this `place` in the family's range, going no further than `within`.

    Each trial lies a little to this `side` of the last estimate. On the connection itself, the
    flight would come to rest on the saddle.
    """
    wide, x = family.widened(np.array([place]))
    estimate, aside = place, _ASIDE
    for _ in range(_ITERATIONS):
        x[0] = estimate + side * aside
        if (closed := _newton_step(wide, x, link)) is None:
            if (aside := 10 * aside) > _FURTHEST_ASIDE:
                return None
            continue
        onward = (closed.value - family.low[0]) / family.span[0]
        if abs(onward - place) > within:
            return None
        if abs(onward - estimate) < aside:
            return closed if aside == _ASIDE else _extrapolated(wide, x, onward, closed)
        estimate, link = onward, closed.link
    return None


def _extrapolated(wide: Family, x: np.ndarray, place: float, closed: ClosedLink) -> ClosedLink:
    """The link, with its gradient extrapolated linearly to the connection's own `place`. The
    gradient from a flight at `x` has an error in proportion to the distance between the two."""
    twice_as_far = np.append(2 * x[0] - place, x[1:])
    if (further := _newton_step(wide, twice_as_far, closed.link)) is None:
        return closed
    return closed._replace(slopes=2 * closed.slopes - further.slopes)


def connection_at(
    family: Family, last: Point, direction: np.ndarray, sampled: SampledCycle
) -> SpecialPoint | None:
    """The loop into which a branch runs at its `last` point, if that cycle lingers by saddles."""
    visits = _visits(family, sampled, family.args_at(last.x))
    if not visits:
        return None
    touched = [visit for visit in visits if visit.distance < _TOUCHING]
    inside = -np.sign(direction[-1])
    for group in [touched, visits] if 0 < len(touched) < len(visits) else [visits]:
        for source, target in zip(group, [*group[1:], group[0]]):
            link = _link(family, sampled, source, target, 0 if family.is_free else len(last.info.y))
            if closed := close_link(family, last.x[-1], link, JUST_BEYOND, inside):
                return _solved(family, _kind(family, group), last, closed)
    if not touched:
        return None
    return describe(family, _kind(family, touched), last, around(last, JUST_BEYOND), False)


def _kind(family: Family, visits: list[_Visit]) -> str:
    if moving(family).sum() == 1:
        return "repeller"
    saddles = np.array([visit.rest.y for visit in visits])
    return (
        "homoclinic" if abs(_offset(family, saddles, saddles[0])).max() < _SAME else "heteroclinic"
    )


def _solved(family: Family, kind: str, last: Point, closed: ClosedLink) -> SpecialPoint:
    if len(last.info.y) == closed.link.jumps == 1:
        last = last._replace(
            info=last.info._replace(y=closed.y[None], y_before=closed.y_before[None])
        )
    return solved_end(family, kind, last, closed.value, lambda: closed.slopes, closed.link)
