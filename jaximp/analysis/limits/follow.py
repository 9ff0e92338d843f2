"""Following a stable cycle one way in one parameter, to the first point at which it is lost."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ...core.arguments import as_real
from ...core.jacobian import with_counters_reset
from ...core.status import is_ok
from ..continuation.arclength import PathFollower, Point, last_axis, tangent
from ..continuation.bifurcations import (
    SpecialPoint,
    around,
    count_unstable,
    crossing,
    describe,
    detect,
    merging,
    solve_between,
    solve_branch_point,
)
from ..continuation.borders import BORDERS
from ..continuation.branch_ends import diagnose
from ..continuation.fixed_points import Family, Legs
from ..cycles.cycle import Cycle, distance_to_cycle, seed_of
from ..cycles.find import solve_cycle
from ..cycles.orbits import FROM_START
from ..free.ends import first_firing, free_end, with_next_marker, with_other_peaks
from .regime import RARE, Regime

# Continuation goes in stages, which end this many units from the start, so that its steps are fine
# nearby and coarse far away. None is a round number, at which a bifurcation might well lie.
_STAGES = np.sqrt(2) * 4.0 ** np.arange(40)
_LONGEST_STEP = 0.08
# A period that has changed by one of these factors is on its way to zero, or to infinity.
_SHRUNK = 1e-3
_GROWN = 1e4
# Where continuation stalls, a change of the period by this factor is enough to show the same.
_STALLED_CHANGE = 30
# A period is unbounded only if, at its present slope, it would double within this fraction of the
# stage. One that grows more slowly may only be following the interval of a clock.
_STEEP = 0.05
# A cycle goes on beyond a border if, this fraction of the stage further on, there is a stable one
# whose period and states are within `_SAME_CYCLE` of its own.
_ACROSS = 1e-6
_SAME_CYCLE = 1e-2
_TURNS_ACROSS = 4
# A flight that takes less than this part of the period lies between two jumps that nearly coincide.
_BRIEF = 1e-3
_MOST_BORDERS = 64
# Where a branch ends, the regime is taken this far back along it, in the coordinates of a stage.
_SHORT_OF_IT = 1e-3
# A branch that stalls this near the parameter's zero does so because the model degenerates there.
_AT_ZERO = 1e-6
# A population that was rescaled is rescaled again once it has grown by this factor.
_REGROWN = 100


class BranchEnd(NamedTuple):
    """The end of a continuation, in the coordinates of `family`.

    If it ends at a `special` point, `regime` is a stable cycle a little short of that. Otherwise
    `regime` is the last cycle reached: at the end of the range, where a population would turn
    negative, where the continuation `stalled`, or where it must go on with `rescaled` states, or
    other peaks.
    """

    regime: Regime
    family: Family
    special: SpecialPoint | None
    stalled: bool = False
    rescaled: bool = False


def follow_to_limit(regime: Regime, name: str, end: float, unit: float) -> BranchEnd:
    """Follow the cycle from the parameter's present value towards `end`. `unit` is the scale of the
    parameter, as given by `Regime.unit`."""
    present = float(regime.args[name])
    edges = [present + np.sign(end - present) * unit * each for each in _STAGES]
    edges = [edge for edge in edges if abs(edge - present) < 0.9 * abs(end - present)]
    reached, period = BranchEnd(regime, regime.family(name, end), None), None
    for edge in [*edges, end] if end != present else ():
        reached, period = _over_borders(reached.regime, name, edge, end, period)
        if reached.special or abs(float(reached.regime.args[name]) - edge) > 1e-9 * unit:
            break
    return reached


def _over_borders(
    regime: Regime, name: str, edge: float, end: float, period: float | None
) -> tuple[BranchEnd, float | None]:
    """One stage, restarted wherever the cycle survives what stopped the continuation."""
    for _ in range(_MOST_BORDERS):
        reached, period = _stage(regime.rescaled() or regime, name, edge, period)
        overshoot = _overshoot(reached, end)
        if reached.rescaled:
            regime = reached.regime
        elif overshoot > _AT_ZERO:
            regime, period = reached.regime, None
        elif overshoot < -_AT_ZERO and (onward := _across(reached)):
            regime = onward
        else:
            return reached, period
    return BranchEnd(regime, regime.family(name, edge), None, stalled=True), period


def _stage(
    regime: Regime, name: str, edge: float, first_period: float | None
) -> tuple[BranchEnd, float | None]:
    family = regime.family(name, edge)
    x = np.append(regime.posed.y / regime.size, 0)
    old = family.cycle_at(x, regime.order) or family.equations(regime.order)(x)
    if old is None:
        return BranchEnd(regime, family, None, stalled=True), first_period
    period = first_period or float(old.info.times[-1])
    reached = lambda point, special: (
        BranchEnd(regime.moved(family, point.x), family, special),
        period,
    )
    direction = tangent(old, last_axis(x))
    follower = PathFollower(
        family.equations(regime.order), 1, family.tolerance, family.smooth, _LONGEST_STEP
    )
    trail = [old]
    for new, onward in follower.steps(old, direction):
        end = free_end(family, old, new)
        loss = _loss(family, old, end.point if end else new, direction[-1] * onward[-1] < 0)
        if special := loss or end:
            return reached(old, special)
        if _least_population(regime, new.info) < -1e-9:
            # Without a bifurcation, only a release that turns negative does this.
            edge_of_sense = solve_between(
                family, lambda legs: _least_population(regime, legs), old, new
            )
            return reached(edge_of_sense or old, None)
        if rescaled := _rescaled(regime, family, old, new):
            return BranchEnd(rescaled, family, None, rescaled=True), period
        old, direction = new, onward
        trail.append(new)
        if not _SHRUNK < new.info.times[-1] / period < _GROWN:
            break
    else:
        if follower.end == "range":
            return reached(old, None)
        if beyond := with_other_peaks(family, old, direction):
            onward = dataclasses.replace(regime.moved(family, beyond.x), order=len(beyond.info.y))
            return BranchEnd(onward, family, None, rescaled=True), period
    # The regime is taken further back, since the very last cycle would graze, or rest on a saddle.
    inside = (point for point in reversed(trail) if abs(point.x - old.x).max() > _SHORT_OF_IT)
    back, ending = next(inside, trail[0]), _ending(family, trail, direction, period, follower.end)
    has_advanced = back.x[-1] > _SHORT_OF_IT
    if (
        ending.bifurcation.kind == "stalled"
        and has_advanced
        and (other := with_next_marker(family, back))
    ):
        onward = dataclasses.replace(regime.moved(family, back.x), posed=other[0], order=other[1])
        return BranchEnd(onward, family, None, rescaled=True), period
    return reached(back, ending)


def _rescaled(regime: Regime, family: Family, old: Point, new: Point) -> Regime | None:
    """The regime at `new` in other units, if a population has just become rare, or a rare one has
    grown again. The last step of a stage needs none, since the next stage begins afresh."""
    if new.x[-1] > 1 - _AT_ZERO:
        return None
    before, after = abs(old.x[:-1]), abs(new.x[:-1])
    if ((after > _REGROWN) & (regime.size < regime.typical)).any():
        return regime.moved(family, new.x)
    has_fallen = ((before >= RARE) & (after < RARE)).any()
    return regime.moved(family, new.x).rescaled() if has_fallen else None


def _least_population(regime: Regime, legs: Legs) -> float:
    return float(np.min(regime.signs * legs.y / regime.size, initial=1, where=regime.signs != 0))


def _loss(family: Family, old: Point, new: Point, turned: bool) -> SpecialPoint | None:
    """The first bifurcation between a stable cycle and the next."""
    if flip := merging(family, old, new):
        return flip
    if found := detect(family, old, new, turned):
        return found[0]
    between = old.x, new.x
    if turned:
        # The branch has passed through a pitchfork, into its own mirror image.
        kind, point = solve_branch_point(family, old, 2 * float(np.linalg.norm(new.x - old.x)))
        return describe(family, kind if point else "fold", point or old, between, point is not None)
    return crossing(family, old, new) if count_unstable(family, new) else None


def _ending(
    family: Family, trail: list[Point], direction: np.ndarray, period: float, why: str
) -> SpecialPoint:
    last = trail[-1]
    change = last.info.times[-1] / period
    if change < 1 / _STALLED_CHANGE:
        return _asymptote(family, "vanishes", trail)
    if why != "unbounded" and (special := diagnose(family, last, direction)):
        return special
    if change > _STALLED_CHANGE and abs(_reach(family, last)) < _STEEP:
        return _asymptote(family, "unbounded", trail)
    kind = "unbounded" if why == "unbounded" else "stalled"
    zero = np.append(last.x[:-1], -family.low[0] / family.span[0])
    if abs(zero[-1] - last.x[-1]) < _AT_ZERO:
        kind = "vanishes" if kind == "stalled" else kind
        return describe(family, kind, last._replace(x=zero), (last.x,), False)
    return describe(family, kind, last, around(last, 1e-3), False)


def _reach(family: Family, point: Point) -> float:
    """The period divided by its derivative along the branch, in the parameter's coordinate."""
    way = tangent(point, last_axis(point.x))
    slope = point.info.jacobian[-1] @ (np.append(family.size, family.span) * way) / way[-1]
    return point.info.times[-1] / slope


def _asymptote(family: Family, kind: str, trail: list[Point]) -> SpecialPoint:
    """An estimate of where the period goes to zero or infinity. For any power law, `_reach` goes
    to zero there along a straight line, so it is extrapolated linearly."""
    last, reach = trail[-1], functools.partial(_reach, family)
    apart = lambda point: abs(np.log(point.info.times[-1] / last.info.times[-1])) > 0.5
    earlier = next(filter(apart, reversed(trail)), trail[0])
    with np.errstate(all="ignore"):
        rest = reach(last) * (last.x[-1] - earlier.x[-1]) / (reach(earlier) - reach(last))
    rest = rest if 0 <= rest < 1 else 0.0
    end = last.x + rest * last_axis(last.x)
    # The usual cause is a rate or a harvest of zero. An estimate this near zero cannot be told from
    # zero, and is set to it.
    zero = -family.low[0] / family.span[0]
    end[-1] = zero if abs(end[-1] - zero) < 0.05 * rest else end[-1]
    special = describe(family, kind, last._replace(x=end), (last.x, 2 * end - last.x), False)
    return special._replace(point=last)


def _overshoot(reached: BranchEnd, end: float) -> float:
    """If continuation stopped early for an estimated limit, how many stages that lies beyond the
    `end` of the range. It is 0 for a range that ends at a harvest of zero."""
    if reached.special is None or reached.special.bifurcation.kind not in ("vanishes", "unbounded"):
        return -np.inf
    return (reached.special.bifurcation.value - end) / reached.family.span[0]


def _across(reached: BranchEnd) -> Regime | None:
    """The same regime beyond a border or a stall, if the cycle goes on there almost unchanged."""
    regime, family, special, *_ = reached
    if special is None or special.bifurcation.kind not in (*BORDERS, "stalled", "vanishes"):
        return None
    if family.is_free:
        return _free_across(reached, special)
    args = family.args_at(special.point.x + _ACROSS)
    beyond = regime.posed._replace(args=args).starting_at(special.point.info.y[-1])
    cycle = solve_cycle(beyond, regime.order, FROM_START)
    if not (is_ok(cycle.status) and cycle.stable and _continues(family, special.point.info, cycle)):
        return None
    return dataclasses.replace(regime, posed=beyond.starting_at(seed_of(cycle)))


def _free_across(reached: BranchEnd, special: SpecialPoint) -> Regime | None:
    """`_across` with no impulse, as where an equilibrium comes to lie on a switch."""
    regime, family, *_ = reached
    old = special.point
    x, count = old.x + _ACROSS * last_axis(old.x), len(old.info.y)
    # Newton's method cannot see across the kink in the map, so the dynamics go first.
    for _ in range(_TURNS_ACROSS):
        x = (
            x
            if (legs := family.legs(x, count)) is None
            else np.append(legs.y[-1] / family.size, x[-1])
        )
    new = family.cycle_at(x, count)
    if new is None or count_unstable(family, new) or first_firing(family, old, new):
        return None
    is_near = abs(new.x - old.x).max() < _SAME_CYCLE
    keeps_period = abs(new.info.times[-1] / old.info.times[-1] - 1) < _SAME_CYCLE
    return regime.moved(family, new.x) if is_near and keeps_period else None


def _continues(family: Family, old: Legs, cycle: Cycle) -> bool:
    """Whether a cycle is the `old` one, and not another to which the state has moved. The period
    alone cannot tell, since a clock gives them all the same."""
    if abs(cycle.period / old.times[-1] - 1) > _SAME_CYCLE:
        return False
    # Where two jumps change their order, the state between them is new, but hardly lasts.
    lasts = np.diff(cycle.times, append=cycle.times[0] + cycle.period) > _BRIEF * cycle.period
    system, n = family.system, cycle.y.shape[-1]
    states = with_counters_reset(system, as_real(old.y))[:, :n]
    starts = with_counters_reset(system, cycle.y)
    return bool((distance_to_cycle(states, starts, family.size[:n])[lasts] < _SAME_CYCLE).all())
