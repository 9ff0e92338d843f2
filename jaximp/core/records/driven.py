"""A system with inputs, as an ordinary system from one knot to the next.

Only the loops that follow a path through time know of inputs. Each of their legs asks for the
system `during` the present segment, and ends at the next knot at the latest.
"""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from ...errors import doubt
from ..compile.closures import frozen
from ..compile.host import xp
from ..switching.motion import motion
from ..system import AnyImpulse, Function, Impulse, System, TimedImpulse
from .inputs import Inputs, Segment, has_come, segment_at

Reading = Literal["within", "up to knot", "in row"]


class _Driven(eqx.Module):
    """A function of `(t, y, args)` that finds the inputs among its `args`; see `Segment` for the
    ways of `reading` them."""

    function: Function
    segments: dict[str, Segment]
    reading: Reading = eqx.field(static=True)

    def __call__(self, t: Any, y: Array, args: PyTree) -> Any:
        now = {}
        for name, segment in self.segments.items():
            if segment.between:
                read = segment.within if self.reading == "within" else segment.up_to_knot
                now[name] = read(t, args[name])
            elif self.reading == "in row":
                now[name] = segment.in_row(t, args[name])
        return self.function(t, y, args | now)


class _Flow(eqx.Module):
    """A system's whole field as one function, however it was given."""

    system: System

    def __call__(self, t: Any, y: Array, args: PyTree) -> Array:
        return self.system.velocity(t, y, args)


class Interval(NamedTuple):
    """A `system` with no inputs, which stands for a driven one until the time `knot`."""

    system: System
    knot: Any
    segments: dict[str, Segment]

    def driven(self, function: Any) -> Any:
        """The function, if there is one, with the inputs of this interval."""
        return _driven(function, self.segments, "within")


def _driven(function: Any, segments: dict[str, Segment], reading: Reading) -> Any:
    return _Driven(function, segments, reading) if function and segments else function


def follows_rows(impulse: AnyImpulse) -> bool:
    return isinstance(impulse, TimedImpulse) and impulse.rows is not None


def _row_date(segment: Segment | None, t: Any, is_start: bool) -> Array:
    """The time of the next row, or a time in the past if there is none. At the start of a path, a
    row at that very time is the next."""
    past = frozen(-1 - 2 * abs(t))
    if segment is None:
        return xp.asarray(past)[None]
    date = xp.where(segment.continues, segment.knot, past)
    return xp.where(is_start & segment.begins_at(t), segment.start, date)[None]


def _impulse(impulse: Any, segments: dict[str, Segment], t: Any, is_start: bool) -> AnyImpulse:
    reading = "in row" if follows_rows(impulse) else "up to knot"
    keys = ["jump", "only_if", *["guard"] * isinstance(impulse, Impulse)]
    new = {key: _driven(getattr(impulse, key), segments, reading) for key in keys}
    if follows_rows(impulse):
        new |= {"rows": None, "at": _row_date(segments.get(impulse.rows), t, is_start)}
    return dataclasses.replace(impulse, **new)


def during(system: System, t: Any, is_start: bool = False) -> Interval:
    """The system from the time `t` on. Its tables must come from `window` or `padded`."""
    if not has_records(system):
        return Interval(system, np.inf, {})
    segments = {name: segment_at(table, t) for name, table in system.inputs.items() if table}
    plain = dataclasses.replace(
        system,
        field=_driven(_Flow(System(system.field)), segments, "within"),
        impulses=[_impulse(each, segments, t, is_start) for each in system.impulses],
        noise=_driven(system.noise, segments, "within"),
        inputs={},
    )
    knot = functools.reduce(xp.minimum, (each.knot for each in segments.values()), np.inf)
    return Interval(plain, knot, segments)


def past_knots(system: System, since: Array, t: Array, y: Array, args: PyTree) -> Array:
    """The state `y` at the end of a leg from `since` to `t`, with a derivative that follows each
    knot there.

    The leg's own derivative follows one event. If a knot coincides with that, a small change moves
    them apart, and in between the state flows with the input's other value.
    """
    segments = {k: segment_at(x, since) for k, x in system.inputs.items() if x and x.between}
    rate = lambda now: motion(System(system.field), *frozen((t, y, args | now)))
    now = {name: segment.within(t, args[name]) for name, segment in segments.items()}
    old, change = rate(now), 0
    for name, segment in segments.items():
        is_there = has_come(segment.knot, t)
        now = now | {name: xp.where(is_there, segment.after_knot(args[name]), now[name])}
        # The delay is zero, but has the derivative of the knot less that of the leg's end.
        delay, new = xp.where(is_there, segment.knot, t) - t, rate(now)
        change += (delay - frozen(delay)) * xp.where(xp.isfinite(old - new), old - new, 0)
        old = new
    return y + change


def has_records(system: System) -> bool:
    return bool(system.inputs) or any(map(follows_rows, system.impulses))


def with_inputs(system: System, inputs: Inputs) -> System:
    return dataclasses.replace(system, inputs=inputs) if inputs or system.inputs else system


def without_records(system: System) -> System:
    """The system once its records have ended: each input has its parameter's own value, and no row
    is left to fire an impulse."""
    if not has_records(system):
        return system
    impulses = [each for each in system.impulses if not follows_rows(each)]
    return dataclasses.replace(system, impulses=impulses, inputs={})


def doubt_missing(system: System) -> None:
    """Warn of the records that a system expects, and does not have."""
    rows: list[Any] = [each.rows for each in system.impulses if follows_rows(each)]  # pyright: ignore[reportAttributeAccessIssue]
    for name in dict.fromkeys([*system.inputs, *rows]):
        if system.inputs.get(name) is None:
            effect = "its impulse never fires" if name in rows else "it keeps its own value"
            doubt(f"no records of {name} were given, so {effect}.")
