"""What one step says about one guard: clear of it, across it, or too close to call."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

# Between two samples a guard's rate may dip by this fraction of its largest, or peak this high.
_DIP = 0.1
_PEAK = 1.25


class Passage(NamedTuple):
    """A guard's value and rate at both ends of a step, and the range of its rate in between.

    `before` is exactly zero while the state rests on the guard.
    """

    before: Array
    after: Array
    rate_before: Array
    rate_after: Array
    lowest_rate: Array
    highest_rate: Array


def armed(value: Array, direction: int) -> Array:
    """Whether a crossing from this side would fire."""
    return value != 0 if direction == 0 else direction * value < 0


def carried_across(before: Array, after: Array, direction: int) -> Array:
    """Whether a guard that a switch changes at once from `before` to `after` fires."""
    return armed(before, direction) & (jnp.sign(before) * after <= 0)


def crossed(p: Passage) -> Array:
    return jnp.where(p.before < 0, p.after >= 0, p.after <= 0)


def steady(p: Passage) -> Array:
    """The guard moves one way."""
    return (p.lowest_rate > _DIP * p.highest_rate) | (p.highest_rate < _DIP * p.lowest_rate)


def reach(p: Passage, h: Array) -> Array:
    """The furthest that the guard can have travelled in the step."""
    return _PEAK * h * jnp.maximum(p.highest_rate, -p.lowest_rate)


def resolved(p: Passage, h: Array) -> Array:
    """The ends of the step tell the whole story: no crossing hides inside it."""
    return steady(p) | (~crossed(p) & (jnp.abs(p.before + p.after) > reach(p, h)))


def may_hide(p: Passage, h: Array) -> Array:
    """A crossing may hide in the step. None does where the state just leaves the guard."""
    leaves_one_way = (p.before == 0) & ((p.lowest_rate >= 0) | (p.highest_rate <= 0))
    return ~(resolved(p, h) | leaves_one_way)


def sinks(p: Passage, direction: int) -> Array:
    """The state leaves the guard on the side from which nothing fires."""
    return (p.before == 0) & (direction * p.rate_before > 0)


def strays(p: Passage) -> Array:
    """The step ends beyond a fence, which it did not cross from inside."""
    return (p.before >= 0) & (p.after > 0)


def uneventful(p: Passage, h: Array, direction: int, fence: bool) -> Array:
    quiet = resolved(p, h) & (p.before != 0) & ~(armed(p.before, direction) & crossed(p))
    return quiet & ~strays(p) if fence else quiet


def heading(p: Passage, direction: int) -> Array:
    """The guard is on its way to fire, or has just done so."""
    return armed(p.before, direction) & steady(p) & ((p.before < 0) == (p.rate_after > 0))


def root_fraction(p: Passage, h: Array) -> Array:
    """Where in the step the cubic through both ends crosses zero."""
    rise = p.after - p.before
    start, end = h * p.rate_before, h * p.rate_after
    square = 3 * rise - 2 * start - end
    cube = start + end - 2 * rise
    x = secant = -p.before / rise
    for _ in range(3):
        value = p.before + x * (start + x * (square + x * cube))
        x = x - value / (start + x * (2 * square + 3 * x * cube))
    return jnp.where((x > 0) & (x < 1), x, jnp.minimum(secant, 0.9))


def tangential(p: Passage, h: Array, margin: Array) -> Array:
    """The guard turns back within `margin` of the zero that it crosses."""
    bend = jnp.abs(p.rate_after - p.rate_before) / jnp.abs(p.rate_after)
    return jnp.abs(p.rate_after) * h < 2 * bend * margin
