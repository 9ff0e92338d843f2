"""One random path: with noise step by step, and without it by the adaptive flight."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import status
from ..compile.host import choose
from ..impulses.opening import opening
from ..integrate.flight import after
from ..poincare import advance
from ..system import thresholds
from .course import Course, Track, args_on, arrived
from .noisy import noisy_stretch
from .streams import JUMP


def set_out(course: Course, y: Array) -> Track:
    """At time 0, after whatever fires there."""
    zero, none = jnp.zeros((), y.dtype), jnp.zeros((), jnp.uint32)
    track = Track(
        t=zero,
        y=y,
        removed=jnp.zeros(course.n, y.dtype),
        impulses=zero,
        jumps=none,
        drawn=course.random.draw(course.stream, JUMP, none),
        last_jump=zero,
        hasty=jnp.zeros((), jnp.int32),
        steps=none,
        cell=none,
        midway=jnp.asarray(False),
        unresolved=jnp.asarray(False),
        asleep=jnp.zeros(len(thresholds(course.system)), bool),
        collapsed=jnp.asarray(False),
        code=jnp.asarray(status.OK),
    )
    first = opening(course.system, y, args_on(course, track), zero)
    track = track._replace(code=jnp.where(first.endless, status.ZENO, track.code))
    return arrived(course, track, zero, y, first.y, first.fired.any())


def _flight(course: Course, track: Track, until: Array) -> Track:
    args, t = args_on(course, track), track.t
    peril = course.peril(args)
    ends = [after(until - t), *(peril.guards(t, track.y) if peril else ())]
    going = track.alive & (t < until)
    leg = advance(course.system, track.y, args, t, course.settings, extra=ends, active=going)
    count = len(course.system.impulses)
    fired, ok = leg.fired[:count].any(), leg.code == status.OK
    moved = track._replace(collapsed=leg.fired[count + 1 :].any())
    time = jnp.where(leg.fired[count], jnp.maximum(until, leg.time), leg.time)
    failed = track._replace(t=leg.time, code=leg.code)
    return choose(ok, arrived(course, moved, time, leg.y_before, leg.y, fired), failed)


def follow(course: Course, track: Track, until: Array) -> Track:
    """On to the time `until`, unless the path collapses or fails first."""
    onward = _flight if course.signs is None else noisy_stretch
    going = lambda track: track.alive & (track.t < until)
    return jax.lax.while_loop(going, lambda track: onward(course, track, until), track)
