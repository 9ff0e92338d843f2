"""A candidate loop through the jump, and the gap that keeps it from closing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...core import status
from ...core.compile.closures import choose
from ...core.integrate.flight import Guard
from ...core.jacobian import jump_turn
from ...core.linalg import cross, norm
from ...core.options import Settings
from ...core.poincare import advance
from ...core.scales import populations
from ...core.system import System, field_of, level, thresholds
from .manifolds import Saddle, departure, firing_guards, fly_branch, saddle_near

# A stable manifold that winds comes close to the landing point more than once.
PASSES = 3
# The goals, besides the index of a state whose nullcline is wanted.
CONNECTION, TANGENCY = "connection", "tangency"


class Loop(NamedTuple):
    """The branch that leaves `source` along `leaving` fires. It should land on the branch that
    reaches `target` from the side `arriving`, on that branch's `approach`-th pass."""

    source: Array
    leaving: Array
    target: Array
    arriving: Array
    approach: Array


class Gap(NamedTuple):
    """`width` is positive where the landing point `y` lies left of the stable manifold."""

    width: Array
    valid: Array
    loop: Loop
    y_before: Array
    y: Array
    fired: Array
    source: Saddle
    target: Saddle


class Closure(NamedTuple):
    """What a closed loop implies. The cycle exists where the gap has the sign of `side`."""

    valid: Array
    homoclinic: Array
    side: Array
    stable: Array


def _along(direction: Array, hint: Array, size: Array) -> Array:
    return jnp.where(jnp.sum(direction * hint / size**2) < 0, -direction, direction)


def _escape(size: Array) -> Guard:
    """Ends a branch that runs far away, where it often turns stiff and would use up every step."""
    return Guard(lambda t, y: jnp.sum((y / size) ** 2) - 1e6, +1)


def splitting(
    system: System,
    args: PyTree,
    loop: Loop,
    size: Array,
    goal: Any,
    settings: Settings,
    active: Any,
) -> Gap:
    """The signed distance from the landing point to its goal, differentiable in `args`."""
    field, zero = field_of(system, args), jnp.zeros((), size.dtype)
    source, target = (saddle_near(system, y, args, size) for y in (loop.source, loop.target))
    leaving = _along(source.directions[1], loop.leaving, size)
    arriving = _along(target.directions[0], loop.arriving, size)
    active = active & source.valid & target.valid
    start = departure(source, leaving, settings)
    leg = advance(system, start, args, zero, settings, extra=[_escape(size)], active=active)
    valid, leg = (leg.code == status.OK) & ~leg.fired[-1], leg._replace(fired=leg.fired[:-1])
    if goal == CONNECTION:
        start = departure(target, arriving, settings)
        point, valid = _closest(system, args, start, leg.y, loop.approach, size, settings, valid)
        flow = field(point) / size
        width = cross(flow, (leg.y - point) / size) / jnp.linalg.norm(flow)
    else:
        normal = (
            jnp.eye(2, dtype=size.dtype)[goal] if goal != TANGENCY else _normal(system, leg, args)
        )
        pace = jnp.linalg.norm(normal * size) * (source.rates[1] - source.rates[0])
        width = jnp.sum(normal * field(leg.y)) / pace
    loop = Loop(source.y, leaving, target.y, arriving, loop.approach)
    return Gap(
        width, valid & jnp.isfinite(width), loop, leg.y_before, leg.y, leg.fired, source, target
    )


def _normal(system: System, leg: Any, args: PyTree) -> Array:
    """The gradient of the guard that fired."""
    guards = lambda y: jnp.stack([level(impulse, 0.0, y, args) for impulse in thresholds(system)])
    return jax.jacfwd(guards)(leg.y)[jnp.argmax(leg.fired)]


def _closest(
    system: System,
    args: PyTree,
    start: Array,
    goal: Array,
    approach: Array,
    size: Array,
    settings: Settings,
    active: Array,
) -> tuple[Array, Array]:
    """Backwards from `start` to a local minimum of the distance from `goal`.

    An impulse on the way would keep the loop from reaching the saddle, and so spoils it.
    """
    field = field_of(system, args)
    receding = lambda t, y: jnp.sum((goal - y) * field(y) / size**2)
    # Beside the saddle the field is mostly noise.
    nearest = Guard(receding, +1, lambda t, y: norm((y - start) / size) > 1e-5)
    guards = [nearest, _escape(size), *firing_guards(system, args, -1)]

    def one_pass(carry: Any, i: Array) -> Any:
        y, valid = carry
        flight = fly_branch(system, y, args, -1, guards, settings, valid & (i <= approach))
        return choose(
            i <= approach, (flight.y, (flight.code == status.OK) & flight.fired[0]), carry
        ), None

    return jax.lax.scan(one_pass, (start, active), jnp.arange(PASSES, dtype=jnp.int32))[0]


def keeps_populations(system: System, args: PyTree, gap: Gap, size: Array) -> Array:
    """Whether the jump spares every population. Wiping one out lands on an axis, which is
    trivially a saddle's manifold."""
    present = jnp.abs(gap.y_before) > 1e-6 * size
    lost = present & (gap.y * jnp.sign(gap.y_before) < 1e-7 * size)
    return ~jnp.any(lost & populations(system, gap.y_before, args))


def examine(
    system: System, args: PyTree, gap: Gap, size: Array, settings: Settings, active: Any
) -> Closure:
    """Check that the loop closes from its target back to its source, and find its cycle's side.

    A start at distance d inside the loop returns at `gap + c d**ratio`, where `ratio` multiplies
    up each saddle's contraction over expansion. Its fixed point gives the side and the stability.
    """
    loop, source, target = gap.loop, gap.source, gap.target
    homoclinic = norm((source.y - target.y) / size) < 1e-6
    linked, onward = _link(system, args, gap, size, settings, active & ~homoclinic)
    inside = jnp.sign(cross(-loop.arriving, jnp.where(homoclinic, loop.leaving, onward)))
    ratio = (
        -target.rates[0]
        / target.rates[1]
        * jnp.where(homoclinic, 1, -source.rates[0] / source.rates[1])
    )
    turn = jump_turn(system, gap.fired, gap.y_before, args)[1]
    preserves = cross(field_of(system, args)(gap.y), turn) > 0
    side = jnp.where((ratio < 1) & preserves, -inside, inside)
    return Closure(homoclinic | linked, homoclinic, side, (ratio > 1) | (norm(turn) == 0))


def _link(
    system: System, args: PyTree, gap: Gap, size: Array, settings: Settings, active: Array
) -> tuple[Array, Array]:
    """Whether a branch of the target runs into the source, and the direction in which it leaves."""
    source, target, loop = gap.source, gap.target, gap.loop
    radius = settings.rtol**0.4
    arrival = Guard(lambda t, y: jnp.linalg.norm((y - source.y) / size) - radius, -1)
    guards = [arrival, _escape(size), *firing_guards(system, args, +1)]

    def runs_in(onward: Array) -> Array:
        flight = fly_branch(
            system, departure(target, onward, settings), args, 1, guards, settings, active
        )
        inward = (source.y - flight.y) / size
        aligned = jnp.abs(cross(inward, source.directions[0] / size)) < 1e-2 * radius
        # Paths beside the loop pass both saddles only if it turns the same way at each.
        same_way = cross(-loop.arriving, onward) * cross(inward * size, loop.leaving) > 0
        return (flight.code == status.OK) & flight.fired[0] & aligned & same_way

    branches = jnp.stack([target.directions[1], -target.directions[1]])
    works = jax.lax.map(runs_in, branches)
    return jnp.any(works), branches[jnp.argmax(works)]
