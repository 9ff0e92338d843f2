"""What a random path follows, and what is noted along it."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import status
from ..options import Settings
from ..paths.conditions import Condition
from ..system import AnyImpulse, Function, Impulse, System, jumped
from .draws import Draws
from .noise import loading
from .streams import JUMP, Stream

# Jumps pile up if so many in a row each wait less than this part of the time so far.
_MOST_HASTY = 64
_HASTY = 1e-9
_MOST_JUMPS = 10_000_000


class Signs(NamedTuple):
    """The states whose rate and noise are both in proportion to them, which take their steps as
    logarithms; and others that the equations keep from falling below zero."""

    logged: Array
    floored: Array | None


class Course(NamedTuple):
    """One path's model. The first `n` states are the user's, and any others are integrals. `side`
    is that of the condition `collapse`. The noise of one `step` is the sum of that in so many
    `substeps`, so that paths with a longer step follow the same Brownian motion."""

    system: System
    n: int
    args: PyTree
    random: Draws
    stream: Stream
    collapse: Function | None
    side: Array
    discount: Array
    settings: Settings
    step: Array
    substeps: Array
    signs: Signs | None

    def peril(self, args: PyTree) -> Condition | None:
        if (collapse := self.collapse) is None:
            return None
        own = lambda t, y, args: collapse(t, y[: self.n], args)
        return Condition(own, self.side, self.system, args, noisy=self.signs is not None)


class Track(NamedTuple):
    """A path so far. `removed` and `impulses` are discounted sums.

    `drawn` are the random values, which hold until the next jump has been made. `asleep` marks the
    thresholds on which the last jump has left the state. Time is cut into cells of one step, and
    the path is in this `cell`: at its start, or `midway` after an event. `unresolved` says that it
    has had a touch of that kind; see `boundary`.
    """

    t: Array
    y: Array
    removed: Array
    impulses: Array
    jumps: Array
    drawn: dict[str, Array]
    last_jump: Array
    hasty: Array
    steps: Array
    cell: Array
    midway: Array
    asleep: Array
    unresolved: Array
    collapsed: Array
    code: Array

    @property
    def alive(self) -> Array:
        return ~self.collapsed & (self.code == status.OK)


def args_on(course: Course, track: Track) -> PyTree:
    return course.args | track.drawn if track.drawn else course.args


def arrived(
    course: Course, track: Track, t: Array, before: Array, after: Array, fired: Array
) -> Track:
    """The track at the time `t`, where a jump is made if `fired`."""
    weight = jnp.where(fired, jnp.exp(-course.discount * t), 0)
    jumps = track.jumps + fired.astype(jnp.uint32)
    hasty = jnp.where(t - track.last_jump <= _HASTY * t, track.hasty + 1, 0)
    code = jnp.where(track.hasty > _MOST_HASTY, status.ZENO, track.code)
    code = jnp.where(jumps > _MOST_JUMPS, status.STEP_LIMIT, code)
    finite, peril = jnp.isfinite(after).all(), course.peril(args_on(course, track))
    return track._replace(
        t=t,
        y=after,
        removed=track.removed + jnp.where(finite, weight * (before - after)[: course.n], 0),
        impulses=track.impulses + weight,
        jumps=jumps,
        drawn=course.random.draw(course.stream, JUMP, jumps),
        last_jump=jnp.where(fired, t, track.last_jump),
        hasty=jnp.where(fired, hasty, track.hasty),
        collapsed=track.collapsed | (peril is not None and peril.holds(t, after)),
        code=jnp.where(finite, code, status.BLOW_UP),
    )


def with_integrals(system: System, n: int, integrands: list[Function]) -> System:
    """The system with one more state for each integrand, which no jump or noise touches."""
    if not integrands:
        return system
    own = lambda function: function and (lambda t, y, args: function(t, y[:n], args))

    def field(t: Array, y: Array, args: PyTree) -> Array:
        more = jnp.stack([integrand(t, y[:n], args) for integrand in integrands])
        return jnp.concatenate([system.velocity(t, y[:n], args), more])

    def noise(t: Array, y: Array, args: PyTree) -> Array:
        load = loading(system, t, y[:n], args)
        return jnp.pad(load, [(0, len(integrands))] + [(0, 0)] * (load.ndim - 1))

    def widened(impulse: AnyImpulse) -> AnyImpulse:
        parts: dict[str, Any] = (
            {"guard": own(impulse.guard)} if isinstance(impulse, Impulse) else {}
        )
        jump = lambda t, y, args: jnp.concatenate([jumped(impulse, t, y[:n], args), y[n:]])
        return dataclasses.replace(impulse, jump=jump, only_if=own(impulse.only_if), **parts)

    return System(field, list(map(widened, system.impulses)), noise=system.noise and noise)
