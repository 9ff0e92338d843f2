"""Detecting that a flight in many segments will never end.

Either the segments pile up in finite time, which is Zeno behaviour, or the state comes to rest or
goes round for ever. The last is found by Brent's cycle detection.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .. import status
from ..compile.host import choose, xp
from ..impulses.zeno import are_crowded
from ..options import Settings

# A segment takes about this many steps, which turns `max_steps` into a limit on segments.
_STEPS_IN_A_SEGMENT = 10
# The first verdict on piling up or on rest comes after this many segments.
_FIRST_CHECK = 64
# The flight has come back if it is within `_TOLERANCES` times `rtol` of its reference point, after
# having left it by more than `_AWAY`. Both distances are relative.
_TOLERANCES = 100
_AWAY = 1e-3


class SegmentCount(NamedTuple):
    """The `segments` so far. Each time their number doubles, the flight takes `(t, y)` as a new
    reference point. `away` is each state's greatest distance from that point since then."""

    segments: Array
    t: Array
    y: Array
    away: Array


def first_count(t: Array, y: Array) -> SegmentCount:
    return SegmentCount(jnp.int32(0), t, y, jnp.zeros_like(y))


def count_segment(
    old: SegmentCount, t: Array, y: Array, epoch: Array, autonomous: bool, settings: Settings
) -> tuple[SegmentCount, Array]:
    """The count after a segment that ended at `(t, y)`, and `RUNNING` unless the flight has
    stalled. The flight began at the time `epoch`."""
    segments = old.segments + 1
    doubled = (segments & old.segments) == 0
    due = doubled & (segments >= _FIRST_CHECK)
    moved = abs(y - old.y)
    away = jnp.maximum(old.away, moved)
    tolerance = _TOLERANCES * settings.rtol
    closed = (moved <= tolerance * (abs(y) + away)).all() & (away > _AWAY * abs(y)).any()
    faded = abs(y) <= jnp.minimum(abs(old.y) / 2, settings.atol * xp.max(abs(y)))
    at_rest = due & ((away <= tolerance * abs(y)) | faded).all()

    code = status.RUNNING
    code = jnp.where(segments >= settings.max_steps // _STEPS_IN_A_SEGMENT, status.STEP_LIMIT, code)
    code = jnp.where((closed | at_rest) & autonomous, status.NO_IMPULSE, code)
    code = jnp.where(due & are_crowded(t - old.t, epoch + t), status.ZENO, code)
    renewed = SegmentCount(segments, t, y, jnp.zeros_like(y))
    return choose(doubled, renewed, old._replace(segments=segments, away=away)), code
