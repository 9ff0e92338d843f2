"""A system on another time axis: shifted to a clock's first tick, or with its phase as a state.

In either, a clock has always been running, whatever its first date.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.compile.closures import frozen
from ...core.compile.host import xp
from ...core.system import AnyImpulse, Impulse, System, TimedImpulse, allowed, jumped, level
from .forcing import common_period


class Frame(eqx.Module):
    """A time axis for the system `base`. Time is measured from the first date of the clock with the
    index `reference`, or from 0 if that is None.

    If `phase` is set, the time is instead an extra last state, measured in common periods.
    """

    base: System
    reference: int | None = eqx.field(static=True, default=None)
    phase: bool = eqx.field(static=True, default=False)

    def origin(self, args: PyTree) -> Array:
        clock: Any = None if self.reference is None else self.base.impulses[self.reference]
        return (
            jnp.zeros((), float) if clock is None or clock.first is None else clock.dates(args)[0]
        )

    def outside(self, t: Array, y: Array, args: PyTree) -> tuple[Array, Array]:
        """The time and the state as the base knows them."""
        if self.phase:
            return y[-1] * common_period(self.base, args), y[:-1]
        return t + self.origin(args), y


class _Part(eqx.Module):
    """A function of the base, or of its impulse with this `index`, in a frame."""

    frame: Frame
    index: int = eqx.field(static=True, default=0)

    @property
    def impulse(self) -> Any:
        return self.frame.base.impulses[self.index]


class _Field(_Part):
    def __call__(self, t: Array, y: Array, args: PyTree) -> Array:
        frame = self.frame
        velocity = frame.base.velocity(*frame.outside(t, y, args), args)
        return (
            jnp.append(velocity, 1 / common_period(frame.base, args)) if frame.phase else velocity
        )


class _Jump(_Part):
    def __call__(self, t: Array, y: Array, args: PyTree) -> Array:
        after = jumped(self.impulse, *self.frame.outside(t, y, args), args)
        return jnp.append(after, y[-1]) if self.frame.phase else after


class _OnlyIf(_Part):
    def __call__(self, t: Array, y: Array, args: PyTree) -> Array:
        return allowed(self.impulse, *self.frame.outside(t, y, args), args)


class _FrameGuard(_Part):
    """A threshold's guard; for a clock, a wave with a zero at every tick."""

    def __call__(self, t: Array, y: Array, args: PyTree) -> Array:
        impulse = self.impulse
        t, y = self.frame.outside(t, y, args)
        if isinstance(impulse, Impulse):
            return level(impulse, t, y, args)
        return jnp.sin(np.pi * (t - impulse.dates(args)[0]) / impulse.interval(args))


class _EarlyDate(_Part):
    """A tick of the clock between one and two intervals before the frame's time 0. As a first date,
    it has the clock already running at time 0."""

    def __call__(self, args: PyTree) -> Array:
        every = self.impulse.interval(args)
        date = self.impulse.dates(args)[0] - self.frame.origin(args)
        return date - every * frozen(jnp.floor(date / every) + 2)


def _impulse_in(frame: Frame, index: int) -> AnyImpulse:
    impulse = frame.base.impulses[index]
    jump = _Jump(frame, index)
    only_if = None if impulse.only_if is None else _OnlyIf(frame, index)
    if isinstance(impulse, Impulse):
        return dataclasses.replace(
            impulse, guard=_FrameGuard(frame, index), jump=jump, only_if=only_if
        )
    if frame.phase:
        return Impulse(_FrameGuard(frame, index), jump, 0, only_if)
    first = None if index == frame.reference else _EarlyDate(frame, index)
    return TimedImpulse(impulse.every, jump, first, only_if=only_if)


def in_frame(frame: Frame, n: int) -> System:
    """The base, of `n` states, as it appears in the frame."""
    base = frame.base
    impulses = [_impulse_in(frame, index) for index in range(len(base.impulses))]
    if not frame.phase:
        return dataclasses.replace(base, field=_Field(frame), impulses=impulses)
    scale = xp.append(np.full(n, np.nan) if base.scale is None else base.scale, 1.0)
    section = base._section._replace(phase=True)
    return System(_Field(frame), impulses, scale=scale, ranges=base.ranges, _section=section)


def frame_of(system: System) -> Frame | None:
    return system.field.frame if isinstance(system.field, _Field) else None
