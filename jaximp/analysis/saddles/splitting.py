"""A candidate loop through the jump, and the splitting distance that keeps it from closing.

The unstable manifold is shot forwards through the jump, and the stable manifold backwards. The
signed distance between them, called the gap, is zero at a homoclinic or heteroclinic connection.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ...core import status
from ...core.compile.closures import Selection
from ...core.compile.host import choose, scan, unless_idle, xp
from ...core.compile.jit import compiled
from ...core.legs import Route
from ...core.linalg import cross, length, product
from ...core.options import Settings
from ...core.poincare import Leg
from ...core.pointwise import velocities
from ...core.shared_flight import routed_leg, sensitive_leg
from ...core.system import System, level, thresholds
from .saddle import Saddle, departure, saddle_near, saddle_sensitivity

# A stable manifold that spirals passes the landing point more than once. This many passes are
# tried.
PASSES = 3
# This value of `approach` means that the jump lands on the saddle itself, where the stable manifold
# is replaced by its tangent.
AT_SADDLE = PASSES

# What the landing point should lie on: a stable manifold, the guard's nullcline, or the nullcline
# of the state with a given index.
LandingGoal = str | int
CONNECTION, TANGENCY = "connection", "tangency"


class Loop(NamedTuple):
    """The branch that leaves the saddle `source` along `leaving` fires an impulse. The jump should
    land on the branch that reaches the saddle `target` from the side `arriving`. `approach` says
    which of that branch's passes by the landing point is meant, from 0."""

    source: Array
    leaving: Array
    target: Array
    arriving: Array
    approach: Array


class Splitting(NamedTuple):
    """`width` is positive where the landing point `y` lies left of the stable manifold, whose
    direction there, in typical sizes, is `heading`."""

    width: Array
    valid: Array
    loop: Loop
    y_before: Array
    y: Array
    heading: Array
    fired: Array
    source: Saddle
    target: Saddle


class _Pass(NamedTuple):
    """A point of the stable manifold, and its Jacobian in the varied parameters."""

    y: Array
    valid: Array
    sensitivity: Array | None


def blank_splitting(system: System, loop: Loop) -> Splitting:
    y = loop.source
    no = xp.asarray(False)
    saddle = Saddle(y, y, xp.stack([y, y]), no)
    fired = xp.zeros(len(system.impulses), bool)
    return Splitting(xp.zeros((), y.dtype), no, loop, y, y, y, fired, saddle, saddle)


def fires(leg: Leg) -> Array:
    """Whether a leg along a route ended at an impulse."""
    return (leg.code == status.OK) & ~leg.fired[-1]


def reaches_goal(leg: Leg) -> Array:
    return (leg.code == status.OK) & leg.fired[-1]


def _fly(
    system: System,
    start: Array,
    sensitivity: Array | None,
    args: PyTree,
    route: Route,
    settings: Settings,
    varied: Selection | None,
    active: ArrayLike,
) -> tuple[Leg, Array | None]:
    """A leg along the route. If parameters are `varied`, also how its end moves with them, given
    the `sensitivity` of its start."""
    if varied is None or sensitivity is None:
        return routed_leg(system, start, args, route, settings, active), None
    zero = xp.zeros((), start.dtype)
    leg, _, jacobian = sensitive_leg(system, start, args, zero, settings, varied, active, route)
    return leg, product(jacobian[:2, :2], sensitivity) + jacobian[:2, 3:]


def splitting(
    system: System,
    args: PyTree,
    loop: Loop,
    size: Array,
    goal: LandingGoal,
    settings: Settings,
    active: ArrayLike,
    varied: Selection | None = None,
) -> tuple[Splitting, Array | None]:
    """The signed distance from the landing point to its goal.

    With it comes its gradient in the `varied` parameters, which holds where the distance is zero.
    """
    source = saddle_near(system, loop.source, args, size)
    target = saddle_near(system, loop.target, args, size)
    along = lambda way, hint: xp.where((way * hint / size**2).sum() < 0, -way, way)
    leaving = along(source.directions[1], loop.leaving)
    arriving = along(target.directions[0], loop.arriving)
    sensitivity = lambda saddle: varied and saddle_sensitivity(system, saddle, args, varied)

    active = source.valid & target.valid & active
    start = departure(source, leaving, settings)
    leg, landing = _fly(
        system, start, sensitivity(source), args, Route(1 / size), settings, varied, active
    )
    valid = fires(leg)
    fired = leg.fired[:-1]
    if goal == CONNECTION:
        at_saddle = loop.approach == AT_SADDLE
        start = xp.where(at_saddle, target.y, departure(target, arriving, settings))
        passes = xp.where(at_saddle, 0, loop.approach + 1)
        first = _Pass(start, valid, sensitivity(target))
        nearest = _closest(system, args, first, leg.y, passes, size, settings, varied)
        valid = nearest.valid
        flow = xp.where(at_saddle, -arriving, velocities(system, nearest.y, args)) / size
        heading = flow / length(flow)
        across = lambda offset: cross(heading, offset / size)
        width = across(leg.y - nearest.y)
        gradient = None
        if landing is not None and nearest.sensitivity is not None:
            gradient = across((landing - nearest.sensitivity).T)
    else:
        heading = 0 * size
        rate_scale = source.rates[1] - source.rates[0]
        width, gradient = _off_nullcline(
            system, leg.y, landing, args, varied, fired, goal, size, rate_scale
        )
    loop = Loop(source.y, leaving, target.y, arriving, loop.approach)
    valid &= xp.isfinite(width)
    return Splitting(
        width, valid, loop, leg.y_before, leg.y, heading, fired, source, target
    ), gradient


def _closest(
    system: System,
    args: PyTree,
    start: _Pass,
    goal: Array,
    passes: Array,
    size: Array,
    settings: Settings,
    varied: Selection | None,
) -> _Pass:
    """Follow the flow backwards from `start` through `passes` local minima of the distance from
    `goal`.

    An impulse on the way would keep the loop from reaching the saddle, and so rules it out.
    """
    route = Route(1 / size, sign=-1.0, goal=goal, nearest=True, origin=start.y)

    def one_pass(old: _Pass, i: Array) -> tuple[_Pass, None]:
        wanted = old.valid & (i < passes)

        def fly() -> _Pass:
            leg, sensitivity = _fly(
                system, old.y, old.sensitivity, args, route, settings, varied, wanted
            )
            return _Pass(leg.y_before, reaches_goal(leg), sensitivity)

        return choose(wanted, unless_idle(wanted, fly, old), old), None

    return scan(one_pass, start, PASSES)[0]


@compiled
def _off_nullcline(
    system: System,
    y: Array,
    sensitivity: Array | None,
    args: PyTree,
    varied: Selection | None,
    fired: Array,
    goal: LandingGoal,
    size: Array,
    rate_scale: Array,
) -> tuple[Array, Array | None]:
    """How fast the goal's state, or the guard that fired, changes at `y`; and its gradient."""
    zero = jnp.zeros((), y.dtype)

    def width(y: Array, args: PyTree) -> Array:
        levels = lambda y: jnp.stack([level(each, zero, y, args) for each in thresholds(system)])
        if goal == TANGENCY:
            normal = jax.jacfwd(levels)(y)[jnp.argmax(fired)]
        else:
            normal = jnp.eye(2, dtype=y.dtype)[goal]
        return jnp.sum(normal * system.velocity(zero, y, args)) / (
            length(normal * size) * rate_scale
        )

    if varied is None or sensitivity is None:
        return width(y, args), None
    at = lambda y, values: width(y, varied.put(args, values))
    in_state, in_values = jax.jacfwd(at, (0, 1))(y, varied.take(args))
    return width(y, args), product(sensitivity.T, in_state) + in_values
