"""Barrier crossing in one step of a stochastic path, by the Brownian bridge test.

The barriers are the impulses' thresholds, and the inequalities of the collapse condition.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..integrate.event_detection import carried_across
from ..integrate.flight import Guard
from ..options import epsilon, next_to_nothing
from ..paths.comparisons import comparisons_in
from ..paths.conditions import Condition
from ..poincare import guard_of
from ..switching.surfaces import Surfaces
from ..system import System, thresholds
from .bridge import Gap, Level, extremes, gap, touches
from .noise import diffusion_along, diffusion_of


def barriers(
    system: System, collapse_condition: Condition | None, y: Array, args: PyTree
) -> list[Guard]:
    """The guards of the thresholds, and then those of the collapse condition, as functions of
    absolute time."""
    zero = jnp.zeros((), y.dtype)
    own = [guard_of(each, zero, args) for each in thresholds(system)]
    return own + (collapse_condition.guards(zero, y) if collapse_condition else [])


def all_surfaces(
    system: System, collapse_condition: Condition | None, y: Array, args: PyTree
) -> Surfaces:
    """The switches in the field, in the noise and in the barriers."""
    guards = barriers(system, collapse_condition, y, args)

    def everything(t: Array, y: Array) -> list[Array]:
        levels = [each.value(t, y) for each in guards]
        return [system.velocity(t, y, args), diffusion_of(system, t, y, args), *levels]

    return Surfaces(everything, y)


class StepPlace(NamedTuple):
    """The time and the state after this fraction (`share`) of a step."""

    share: Array
    t: Array
    y: Array


class BarrierStep(NamedTuple):
    """One barrier over one step.

    `held` is its guard function, with each switch held on the side where the step began, and any
    comparisons in it on one scale. `old` and `new` are the distances to its zero at the two ends.
    The path has `touched` that zero, or a switch has `carried` the guard across it by a jump. The
    caller clears `armed` for a barrier that must not fire in this step.
    """

    barrier: Guard
    held: Level
    old: Gap
    new: Gap
    touched: Array
    carried: Array
    armed: ArrayLike = True


def _held(level: Level, t: Array, y: Array) -> Level:
    surfaces = Surfaces(level, y)
    if not len(surfaces):
        return level
    sides = surfaces.nudged(t, y, jnp.zeros(len(surfaces)))[1]
    return lambda t, y: surfaces.held(t, y, sides)[0]


def _balanced(level: Level, diffusion: Level, start: StepPlace, end: StepPlace) -> Level:
    """A guard that is the least or greatest of several comparisons, with each divided by how far it
    can move in this step. It has the same zeros.

    In their own units, a comparison that is far from changing may still have the least value. It
    would then hide how far the step went beyond another, and so falsify the time of the touch.
    """
    parts = lambda t, y: comparisons_in(lambda t, y: level(t, y) >= 0, t, y)
    levels = lambda t, y: parts(t, y).levels
    if jax.eval_shape(levels, start.t, start.y).size == 1:
        return level
    noise, normals = diffusion(start.t, start.y), jax.jacrev(levels, 1)(start.t, start.y)
    variances = jnp.stack([jnp.sum(diffusion_along(noise, normal) ** 2) for normal in normals])
    old, new = levels(start.t, start.y), levels(end.t, end.y)
    moves = jnp.sqrt(variances * (end.t - start.t)) + abs(new - old)
    scales = moves + epsilon() * abs(old) + next_to_nothing()

    def balanced(t: Array, y: Array) -> Array:
        values, _, join = parts(t, y)
        return join(values / scales).reshape(())

    return balanced


def over_step(
    barriers: Sequence[Guard],
    diffusion: Level,
    signed: Array,
    start: StepPlace,
    end: StepPlace,
    uniforms: Array,
) -> list[BarrierStep]:
    """Test each barrier for a crossing in the step from `start` to `end`.

    `signed` marks the states that keep their sign. `uniforms` are the random numbers from which the
    bridge's extreme towards each barrier is drawn.
    """
    held_levels = (_held(barrier.value, start.t, start.y) for barrier in barriers)
    levels = [_balanced(held, diffusion, start, end) for held in held_levels]
    olds = [gap(held, diffusion, start.t, start.y, signed) for held in levels]
    barrier_steps = []
    for barrier, held, old, extreme in zip(barriers, levels, olds, extremes(olds, uniforms)):
        new = gap(held, diffusion, end.t, end.y, signed)
        touched = touches(old, new, barrier.direction, end.t - start.t, extreme)
        carried = jnp.asarray(False)
        if held is not barrier.value:
            carried = carried_across(new.level, barrier.value(end.t, end.y), barrier.direction)
        barrier_steps.append(BarrierStep(barrier, held, old, new, touched, carried))
    return barrier_steps
