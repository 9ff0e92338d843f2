"""Whether a loop whose gap is zero really closes, and what that implies for the cycle beside it.

The cycle's stability follows from the saddle quantity, as in the Andronov-Leontovich theorem.
"""

from typing import NamedTuple

from jaxtyping import Array, ArrayLike, PyTree

from ...core.compile.host import choose, for_each, xp
from ...core.legs import Route, jump_of_tangent
from ...core.linalg import cross, norm, perpendicular
from ...core.options import Settings
from ...core.scales import populations
from ...core.shared_flight import routed_leg
from ...core.system import System
from .saddle import departure
from .splitting import AT_SADDLE, Splitting, fires, reaches_goal

# In typical sizes: two saddles this near are one, and a population this small is absent.
_SAME_SADDLE = 1e-6
_ABSENT = 1e-7
# A branch runs into a saddle if it arrives within this angle of its stable direction.
_ALIGNED = 1e-2
# The jump lands on the saddle itself if it comes this near. A `Route` looks for a closest approach
# only beyond half this distance from its origin, so the two cases overlap.
_ON_SADDLE = 2e-5
# A path beside the loop has gone round it if it lands this near the loop's own landing.
_ROUND = 0.3
# If the saddles' `ratio` is within this factor of 1, it decides the side and the stability only at
# distances from the loop that are too small to resolve.
_RESONANT = 2.0


class LoopClosure(NamedTuple):
    """What a closed loop implies. The cycle exists where the gap has the sign of `side`."""

    valid: Array
    homoclinic: Array
    side: Array
    stable: Array
    confirmed: Array


def keeps_populations(
    system: System, args: PyTree, before: Array, after: Array, size: Array
) -> Array:
    """Whether the jump spares every population. Wiping one out lands on an axis, which is
    trivially a saddle's manifold."""
    present = abs(before) > 10 * _ABSENT * size
    lost = present & (after * xp.sign(before) < _ABSENT * size)
    return ~(lost & populations(system, before, args)).any()


def check_closure(
    system: System, args: PyTree, gap: Splitting, size: Array, settings: Settings, active: ArrayLike
) -> LoopClosure:
    """Check that the loop closes from its target back to its source, and find its cycle's side.

    A start at distance d inside the loop returns at `gap + c d**ratio`, where `ratio` is the
    product over the saddles of the contracting rate over the expanding one. The fixed point of that
    map gives the side and the stability. One turn from such a start is then flown as a check, and
    if `ratio` is near 1 that turn decides.
    """
    loop, source, target = gap.loop, gap.source, gap.target
    homoclinic = norm((source.y - target.y) / size) < _SAME_SADDLE
    linked, onward = _link(system, args, gap, size, settings, ~homoclinic & active)
    inside = xp.sign(cross(-loop.arriving, xp.where(homoclinic, loop.leaving, onward)))
    contraction = lambda saddle: -saddle.rates[0] / saddle.rates[1]
    ratio = contraction(target) * xp.where(homoclinic, 1, contraction(source))
    at_saddle = loop.approach == AT_SADDLE
    # Landing on the saddle, a path is as near to its unstable manifold as to its stable one.
    ratio = xp.where(at_saddle, ratio + 1, ratio)
    valid = (homoclinic | linked) & (~at_saddle | (norm((gap.y - target.y) / size) < _ON_SADDLE))

    turn = jump_of_tangent(system, gap.fired, gap.y_before, args)
    keeps_orientation = cross(gap.heading, turn / size) > 0
    side = xp.where((ratio < 1) & keeps_orientation, -inside, inside)
    stable = (ratio > 1) | (norm(turn) == 0)

    gain, returned = _gain_beside(system, args, gap, inside, size, settings, valid & active)
    seen = xp.where(gain > 1, -inside, inside), ratio * abs(gain) < 1
    resonant = (ratio < _RESONANT) & (ratio > 1 / _RESONANT)
    side, stable = choose(returned & resonant, seen, (side, stable))
    return LoopClosure(
        valid, homoclinic, side, stable, returned & (side == seen[0]) & (stable == seen[1])
    )


def _gain_beside(
    system: System,
    args: PyTree,
    gap: Splitting,
    inside: Array,
    size: Array,
    settings: Settings,
    active: Array,
) -> tuple[Array, Array]:
    """The factor by which one turn multiplies a small distance from the loop, and whether the turn
    came back to the same jump.

    For a gap that cancels the change in distance, that turn would be a cycle.
    """
    distance = settings.rtol**0.7
    inward = inside * perpendicular(gap.heading)
    start = gap.y + size * inward * (distance - inside * gap.width)
    leg = routed_leg(system, start, args, Route(1 / size), settings, active)
    offset = (leg.y - gap.y) / size
    returned = fires(leg) & (leg.fired[:-1] == gap.fired).all() & (norm(offset) < _ROUND)
    return (offset * inward).sum() / distance, returned


def _link(
    system: System, args: PyTree, gap: Splitting, size: Array, settings: Settings, active: Array
) -> tuple[Array, Array]:
    """Whether a branch of the target runs into the source, and the direction in which it leaves."""
    source, target, loop = gap.source, gap.target, gap.loop
    radius = settings.rtol**0.4
    route = Route(1 / size, goal=source.y, radius=radius)
    branches = xp.stack([target.directions[1], -target.directions[1]])

    def runs_in(i: Array) -> Array:
        start = departure(target, branches[i], settings)
        leg = routed_leg(system, start, args, route, settings, active)
        inward = (source.y - leg.y_before) / size
        aligned = abs(cross(inward, source.directions[0] / size)) < _ALIGNED * radius
        # Paths beside the loop pass both saddles only if it turns the same way at each.
        same_way = cross(-loop.arriving, branches[i]) * cross(inward * size, loop.leaving) > 0
        return reaches_goal(leg) & aligned & same_way

    works = for_each(runs_in, 2)
    return works.any(), branches[xp.argmax(works)]
