"""The flow in one mode: on a side of every switch, or sliding along one.

Where the fields on both sides push towards a switching surface, the state slides along it with the
convex combination of the two that is tangent to the surface (Filippov, Differential Equations with
Discontinuous Righthand Sides, 1988).

The function behind the `Surfaces` gives a tuple whose first part holds the rates of the states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..compile.closures import frozen
from ..derivatives.event_time import at_event
from ..options import epsilon
from .surfaces import Surfaces


class Mode(NamedTuple):
    """The side on which each switch is held, and the switch along which the state slides, if any.

    `surface` marks that switch. `above` and `below` hold the sides of all switches just above and
    just below it. Without sliding, `surface` marks none and the two are the same.
    """

    above: Array
    below: Array
    surface: Array

    @property
    def sliding(self) -> Array:
        return self.surface.any()


class Flow(NamedTuple):
    """`result` is the function in this mode. While sliding, `normal_rate` holds the level's rates
    just above and just below the surface, and `field_jump` the difference between the two
    fields."""

    result: PyTree
    levels: Array
    normal_rate: tuple[Array, Array]
    field_jump: Array


def marked(mask: Array, values: Array) -> Array:
    return jnp.sum(jnp.where(mask, values, 0))


def _cancelled(result: Array, term: Array) -> Array:
    """`result`, or exactly zero where it is no more than the rounding error of a `term` in it."""
    return result - jnp.where(abs(result) <= 8 * epsilon() * abs(term), frozen(result), 0)


def level_rates(surfaces: Surfaces, sides: Array, t: Array, y: Array, rates: Array) -> Array:
    """How fast each level changes, if the state has these rates."""
    levels = lambda t, y: surfaces.held(t, y, sides)[1]
    return jax.jvp(levels, (t, y), (jnp.ones_like(t), rates[: y.size]))[1]


def flow_in(surfaces: Surfaces, mode: Mode, t: Array, y: Array, released: bool = False) -> Flow:
    """The flow in this mode; while sliding, the convex combination that keeps the level constant.

    That formula goes on smoothly past the point where sliding ends. If `released`, the field of the
    side that takes over is used there instead.
    """
    above, levels = surfaces.held(t, y, mode.above)
    if not surfaces.on_state:
        return Flow(above, levels, (0 * t, 0 * t), jnp.zeros_like(above[0]))
    below, _ = surfaces.held(t, y, mode.below)
    normal_rate = lambda side: marked(
        mode.surface, level_rates(surfaces, mode.above, t, y, side[0])
    )
    normal_rates = normal_rate(above), normal_rate(below)
    share = jnp.where(mode.sliding, normal_rates[1], 1) / jnp.where(
        mode.sliding, normal_rates[1] - normal_rates[0], 1
    )
    if released:
        share = jnp.where(
            normal_rates[1] > normal_rates[0],
            jnp.clip(share, 0, 1),
            jnp.where(normal_rates[0] > 0, 1.0, 0.0),
        )

    def mix(switched: bool, a: Array, b: Array) -> Array:
        if not switched:
            return a
        mixture = b + share * (a - b)
        # A rate that cancels in sliding must be exactly zero, or its rounding error would cross
        # guards.
        return jnp.where(mode.sliding, _cancelled(mixture, a - b), a)

    return Flow(
        jax.tree.map(mix, surfaces.switched, above, below),
        levels,
        normal_rates,
        above[0] - below[0],
    )


def onto_sliding_surface(surfaces: Surfaces, mode: Mode, t: Array, z: Array, n: int) -> Array:
    """`z`, moved onto the surface on which its first `n` entries slide, if they do.

    A state just off the surface rejoins it at once, having gained a multiple of `field_jump`. So
    this projection removes drift, and its derivative is the saltation matrix for entering sliding.
    """
    if not surfaces.on_state:
        return z
    flow = flow_in(surfaces, mode, t, z[:n])
    gap = marked(mode.surface, surfaces.offsets(flow.levels))
    time = gap / jnp.where(mode.sliding, flow.normal_rate[0] - flow.normal_rate[1], 1)
    return jnp.where(mode.sliding, _cancelled(z - time * flow.field_jump, z), z)


def onto_crossed_surface(
    surfaces: Surfaces, mode: Mode, which: Array, t: Array, z: Array, n: int
) -> tuple[Array, Array]:
    """The same time and state, with the derivatives of the point where the flow meets the surface
    that `which` marks. They are right to second order."""
    rates = jax.jit(lambda t, z: flow_in(surfaces, mode, t, z[:n]).result[0])
    level = lambda t, z: marked(which, surfaces.held(t, z[:n], mode.above)[1])
    return at_event(rates, level, t, z, may_touch=True)
