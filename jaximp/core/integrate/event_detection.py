"""Event detection: whether a guard crossed zero in one step, or may have done so unseen.

A change of sign between the ends of a step misses a guard that goes over and comes back. So the
guard's rate is sampled at every Runge-Kutta stage. If it keeps one sign, the guard is monotone.
Otherwise the largest rate bounds how far the guard can have moved, as a Lipschitz constant would.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

# Between two samples, a guard's rate is assumed to dip by at most `_DIP` times its largest sampled
# value, and to peak at no more than `_PEAK` times that value.
_DIP = 0.1
_PEAK = 1.25


class GuardStep(NamedTuple):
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
    """Whether a guard fires when a switch makes its value jump from `before` to `after`."""
    return armed(before, direction) & (jnp.sign(before) * after <= 0)


def crossed(p: GuardStep) -> Array:
    return jnp.where(p.before < 0, p.after >= 0, p.after <= 0)


def is_monotone(p: GuardStep) -> Array:
    """Whether the guard moves one way throughout the step."""
    return (p.lowest_rate > _DIP * p.highest_rate) | (p.highest_rate < _DIP * p.lowest_rate)


def travel_bound(p: GuardStep, h: Array) -> Array:
    """The furthest that the guard can have travelled in the step."""
    return _PEAK * h * jnp.maximum(p.highest_rate, -p.lowest_rate)


def is_resolved(p: GuardStep, h: Array) -> Array:
    """Whether the ends of the step show every crossing, so that none is hidden inside it."""
    return is_monotone(p) | (~crossed(p) & (jnp.abs(p.before + p.after) > travel_bound(p, h)))


def may_hide(p: GuardStep, h: Array) -> Array:
    """Whether a crossing may be hidden in the step. A step that starts on the guard and moves
    steadily away from it hides none."""
    leaves_one_way = (p.before == 0) & ((p.lowest_rate >= 0) | (p.highest_rate <= 0))
    return ~(is_resolved(p, h) | leaves_one_way)


def leaves_disarmed(p: GuardStep, direction: int) -> Array:
    """Whether the state leaves the guard on the side from which nothing fires."""
    return (p.before == 0) & (direction * p.rate_before > 0)


def ends_outside(p: GuardStep) -> Array:
    """Whether the step ends beyond the boundary of a mode, without having crossed it from
    inside."""
    return (p.before >= 0) & (p.after > 0)


def is_uneventful(p: GuardStep, h: Array, direction: int, boundary: bool) -> Array:
    quiet = is_resolved(p, h) & (p.before != 0) & ~(armed(p.before, direction) & crossed(p))
    return quiet & ~ends_outside(p) if boundary else quiet


def is_approaching(p: GuardStep, direction: int) -> Array:
    """Whether the guard is moving towards a zero that would fire, or has just passed one."""
    return armed(p.before, direction) & is_monotone(p) & ((p.before < 0) == (p.rate_after > 0))


def hermite_root(p: GuardStep, h: Array) -> Array:
    """The fraction of the step at which the guard's cubic Hermite interpolant is zero, by Newton's
    method. If that ends outside the step, the secant's root is used, up to 0.9."""
    rise = p.after - p.before
    start, end = h * p.rate_before, h * p.rate_after
    square = 3 * rise - 2 * start - end
    cube = start + end - 2 * rise
    x = secant = -p.before / rise
    for _ in range(3):
        value = p.before + x * (start + x * (square + x * cube))
        x = x - value / (start + x * (2 * square + 3 * x * cube))
    return jnp.where((x > 0) & (x < 1), x, jnp.minimum(secant, 0.9))


def is_tangential(p: GuardStep, h: Array, margin: Array) -> Array:
    """Whether the guard turns back within `margin` of the zero that it crosses."""
    bend = jnp.abs(p.rate_after - p.rate_before) / jnp.abs(p.rate_after)
    return jnp.abs(p.rate_after) * h < 2 * bend * margin
