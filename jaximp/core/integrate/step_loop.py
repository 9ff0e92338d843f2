"""The inner loop: adaptive steps for as long as no guard needs attention."""

import functools
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..compile.closures import choose
from . import event_detection
from .event_detection import Passage
from .problem import BoundProblem
from .runge_kutta import Pieces, error_order, largest, make_stepper

# Steps between two looks at whether the flow has settled or blown up.
STRETCH = 24


class Point(NamedTuple):
    t: Array
    z: Pieces
    velocity: Pieces
    guards: Pieces


class Trial(NamedTuple):
    """A step of length `h` from `start` to `end`; `error` is 1 at the tolerance."""

    start: Point
    end: Point
    h: Array
    error: Array
    lowest_rate: Pieces
    highest_rate: Pieces


def passages(bound: BoundProblem, trial: Trial) -> list[Passage]:
    start, end = trial.start, trial.end
    rates = (bound.rates(point.t, point.z, point.velocity) for point in (start, end))
    columns = start.guards, end.guards, *rates, trial.lowest_rate, trial.highest_rate
    return [Passage(*guard) for guard in zip(*columns)]


def next_length(bound: BoundProblem, h: Array, error: Array) -> Array:
    """The elementary step size controller; a step that gave NaN is cut most."""
    order = error_order(bound.settings)
    # Three square roots vectorise on a CPU, and `pow` does not.
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(error))) if order == 8 else error ** (1 / order)
    factor = 0.85 / root
    h = h * jnp.where(factor > 0.2, jnp.minimum(factor, 6.0), 0.2)
    return capped(bound, h)


def capped(bound: BoundProblem, h: Array) -> Array:
    most = bound.settings.max_step_size
    return h if most is None else jnp.minimum(h, most)


def first_length(bound: BoundProblem, t: Array, z: Pieces) -> Array:
    """A step in proportion to the time in which the state or its velocity changes."""
    y, velocity = bound.state(z), bound.state(bound.field(t, z))
    turn = jax.jvp(bound.flow, (t, y), (jnp.ones_like(t), velocity))[1]
    size, speed, turning = (jnp.max(jnp.abs(v)) for v in (y, velocity, turn))
    # A state that merely starts near zero is no reason for a tiny step.
    growth = jnp.where(size > 0, jnp.minimum(0.3 * speed / size, 1e3), 0)
    pace = jnp.fmax(turning / speed, growth)
    h = 3 * bound.settings.rtol ** (1 / error_order(bound.settings)) / pace
    return capped(bound, jnp.where((h > 0) & (h < jnp.inf), h, 1e-4))


def step_to_event(
    bound: BoundProblem, start: Point, h: Array, floors: Pieces, onward: Array
) -> tuple[Trial, Array]:
    """Try a step of length `h`, and if `onward` go on until one needs judging.

    Returns that trial and the number of steps. In a batch, a row that waits for the others
    repeats its last trial, which spares a `where` on every carried array.
    """
    step = make_stepper(bound.field, bound.rates, bound.settings, bound.unrolled)

    def attempt(start: Point, h: Array) -> Trial:
        z, velocity, error, low, high = step(start.t, start.z, start.velocity, h)
        allowed = bound.tolerance(floors, start.z, z)
        error = largest([jnp.abs(e) / a for e, a in zip(error, allowed)])
        end = Point(start.t + h, z, velocity, bound.guards(start.t + h, z))
        return Trial(start, end, h, error, low, high)

    def routine(trial: Trial) -> Array:
        pairs = zip(passages(bound, trial), bound.problem.directions)
        quiet = (event_detection.uneventful(p, trial.h, direction) for p, direction in pairs)
        return functools.reduce(jnp.logical_and, quiet, jnp.asarray(True)) | ~(trial.error <= 1)

    def advance(carry: Any) -> Any:
        i, trial, moving, steps = carry
        start = choose(moving & (trial.error <= 1), trial.end, trial.start)
        trial = attempt(start, jnp.where(moving, next_length(bound, trial.h, trial.error), trial.h))
        return i + 1, trial, onward & routine(trial), jnp.where(moving, i + 1, steps)

    def unfinished(carry: Any) -> Array:
        i, _, moving, _ = carry
        return (i == 0) | ((i < STRETCH) & eqxi.unvmap_any(moving))

    blank = Trial(start, start, h, jnp.zeros_like(h), start.guards, start.guards)
    carry = jnp.int32(0), blank, jnp.zeros_like(onward), jnp.int32(1)
    _, trial, _, steps = jax.lax.while_loop(unfinished, advance, carry)
    return trial, steps
