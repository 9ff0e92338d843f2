"""Barrier crossing in one step of a stochastic path, by the Brownian bridge test.

The barriers are the impulses' thresholds, and the inequalities of the collapse condition.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..integrate.event_detection import carried_across
from ..integrate.flight import Guard
from ..paths.conditions import Condition
from ..poincare import guard_of
from ..switching.surfaces import Surfaces
from ..system import System, thresholds
from .bridge import Gap, Level, extremes, gap, touches
from .noise import diffusion_of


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

    `held` is its guard function, with each switch held on the side where the step began. `old` and
    `new` are the distances to its zero at the two ends. The path has `touched` that zero, or a
    switch has `carried` the guard across it by a jump. The caller clears `armed` for a barrier that
    must not fire in this step.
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
    levels = [_held(barrier.value, start.t, start.y) for barrier in barriers]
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
