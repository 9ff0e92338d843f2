"""A plan's path, one flight and at most one jump at a time, with the Jacobian of each such leg.

Jumps that coincide are made one after another, and each follows its own date. So each can have its
own values, and where dates meet the derivative is that for the order in which they are listed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core import status
from ...core.chance.path_state import with_integrals
from ...core.compile.closures import frozen
from ...core.compile.host import choose
from ...core.compile.jit import compiled
from ...core.impulses.cascade import most_rounds, triggered
from ...core.impulses.initial_events import due_at_start
from ...core.impulses.schedule import are_due, nearest_date
from ...core.integrate.flight import Guard, GuardKind, after
from ...core.options import next_to_nothing
from ...core.paths.walk import instant
from ...core.poincare import flight_from
from ...core.records.driven import Interval, during
from ...core.switching.motion import motion
from ...core.system import AnyImpulse, Function, Impulse, System, along_flow, jumped
from .problem import PlanModel

# The legs in one call.
LENGTH = 64
# A maximum is where the rate falls below this fraction of the quantity over the horizon. At a state
# of rest the rate itself is mere noise, whose zeros are no maxima.
_LEVEL = 1e-7


class Totals(NamedTuple):
    """What has derivatives: the time, the states and then the integrals, and the discounted
    sums."""

    t: Any
    y: Any
    removed: Any
    impulses: Any

    def packed(self) -> Array:
        return jnp.hstack(self)

    @staticmethod
    def unpacked(z: Array, n: int) -> "Totals":
        return Totals(z[0], z[1 : -n - 1], z[-n - 1 : -1], z[-1])


class Cursor(NamedTuple):
    """A path so far, with its `Totals` packed in `z`.

    `due` counts the jumps that each impulse still has to make at this instant. Those that were due
    at first are `fired`, and the state was then `before`. `since` is when the last flight began.
    `counts` has the firings of each schedule, and `firings` those of all impulses.
    """

    z: Any
    due: Any
    fired: Any
    before: Any
    since: Any
    has_begun: Any
    has_flown: Any
    counts: Any
    firings: Any
    code: Any


class Goal(NamedTuple):
    """Go on until this `time`, with at most so many `firings` in all, and stop with the last of
    them if `ends_with_it`. A `linear` leg is one step of Euler's method to that time, either
    way."""

    time: Any
    firings: Any
    ends_with_it: Any = np.False_
    linear: Any = np.False_


class LegRecord(NamedTuple):
    """The packed totals after a leg, and the quantities that have maxima at the start and at the
    end of its flight. The `jacobian` of these `values` is in the totals before it, and then in the
    vector. `impulse` is -1 if none fired, and `counts` and `firings` are those before it."""

    values: Any
    jacobian: Any
    has_flown: Any
    impulse: Any
    counts: Any
    firings: Any


def blank_cursor(model: PlanModel, integrals: int) -> Cursor:
    n, t0, count = model.ensemble.y.size, model.ensemble.t0, len(model.ensemble.system.impulses)
    due, counts = np.zeros(count, np.int32), np.zeros(len(model.schedules), np.int32)
    z, y = np.append(t0, np.zeros(2 * n + integrals + 1)), np.zeros(n + integrals)
    return Cursor(z, due, due > 0, y, t0, np.False_, np.False_, counts, np.int32(0), status.OK)


def _repeats(impulse: AnyImpulse, t: Array, args: PyTree) -> Any:
    """How often it jumps if it fires at `t`. A repeated date counts twice."""
    has_list = not isinstance(impulse, Impulse) and impulse.at is not None
    return are_due(impulse, t, args).sum() if has_list else 1  # pyright: ignore[reportArgumentType]


def _with_due(system: System, cursor: Cursor, fired: Array, now: Totals, args: PyTree) -> Cursor:
    """The cursor once these impulses have come due."""
    times = [_repeats(each, now.t, args) for each in system.impulses]
    due = jnp.where(fired, jnp.array(times, jnp.int32), 0)
    return cursor._replace(due=due, fired=fired, before=frozen(now.y))


def _date(impulse: AnyImpulse, t: Array, left: Array, args: PyTree) -> Array:
    """The time of an impulse's next jump at the instant `t`, at which it has so many `left`."""
    if isinstance(impulse, Impulse):
        return t
    if impulse.at is None:
        return nearest_date(impulse, t, args)
    due = are_due(impulse, t, args)
    return impulse.dates(args)[
        jnp.argmax(due & (jnp.cumsum(due) == due.sum() - left.astype(int) + 1))
    ]


def _peak(system: System, quantity: Function, now: Totals, args: PyTree, span: Array) -> Guard:
    t0, rate = now.t, along_flow(system, quantity)
    t, y, fixed = frozen((now.t, now.y, args))
    size = jnp.nansum(abs(jax.grad(quantity, 1)(t, y, fixed) * y))
    least = _LEVEL * size / span + next_to_nothing()
    return Guard(lambda t, y: least - rate(t0 + t, y, args), +1, kind=GuardKind.SECONDARY)


def _flown(
    model: PlanModel,
    interval: Interval,
    maxima: list[Function],
    goal: Goal,
    cursor: Cursor,
    now: Totals,
    args: PyTree,
) -> tuple[Cursor, Totals, Array]:
    """After the flight to the next impulse, maximum, knot or goal; and whether there was one."""
    ensemble, system, count = model.ensemble, interval.system, len(interval.system.impulses)
    active = ~cursor.due.any() & ~goal.linear & (goal.time - now.t > instant(goal.time))
    end = jnp.minimum(goal.time, interval.knot)
    peaks = [_peak(system, each, now, args, ensemble.times[-1] - ensemble.t0) for each in maxima]
    extra = [after(end - now.t), *peaks]
    flight, t = flight_from(
        system, now.y, args, now.t, ensemble.settings, extra=extra, active=active
    )
    t += frozen(jnp.where(flight.fired[count], jnp.maximum(end - t, 0), 0))
    later = now._replace(t=t, y=flight.y)
    moved = cursor._replace(since=frozen(now.t), has_flown=jnp.asarray(True), code=flight.code)
    moved = _with_due(system, moved, flight.fired[:count], later, args)
    return *choose(active, (moved, later), (cursor, now)), active


def _jumped(
    model: PlanModel, system: System, cursor: Cursor, now: Totals, is_first: Array, args: PyTree
) -> tuple[Cursor, Totals]:
    """After the first jump that is due. Only one that `is_first` at its instant counts as an
    impulse."""
    ensemble, index = model.ensemble, jnp.argmax(cursor.due > 0)
    jumps = [functools.partial(jumped, each, args=args) for each in system.impulses]
    y = jax.lax.switch(index, jumps, now.t, now.y)
    weight = jnp.exp(-ensemble.discount * (now.t - ensemble.t0))
    removed = now.removed + weight * (now.y - y)[: ensemble.y.size]
    later = Totals(now.t, y, removed, now.impulses + jnp.where(is_first, weight, 0))
    is_own = [jnp.isin(index, np.array(each.impulses)) for each in model.schedules]
    cursor = cursor._replace(
        due=cursor.due.at[index].add(-1),
        counts=cursor.counts + jnp.array(is_own, jnp.int32),
        firings=cursor.firings + 1,
    )
    if most_rounds(system):
        fired = triggered(system, cursor.fired, now.t, cursor.before, y, args)
        cursor = choose(cursor.due.any(), cursor, _with_due(system, cursor, fired, later, args))
    return cursor, later


def _leg(
    model: PlanModel, goal: Goal, cursor: Cursor, vector: Array
) -> tuple[Array, tuple[Cursor, Array, Array]]:
    """The `values` of a `LegRecord`; the cursor; whether it has flown, and which impulse fired."""
    (start, args), n, is_start = model.given(vector), model.ensemble.y.size, ~cursor.has_begun
    integrands, maxima = model.measured(start, args)
    now = Totals.unpacked(cursor.z, n)
    now = now._replace(y=jnp.where(is_start, jnp.pad(start, (0, len(integrands))), now.y))
    # Jumps that are still due belong to the inputs of the flight that led to them.
    since = jnp.where(cursor.due.any(), cursor.since, frozen(now.t))
    whole = with_integrals(model.ensemble.system, n, integrands)
    interval = during(whole, since, is_start | (cursor.due.any() & ~cursor.has_flown))
    system = interval.system
    maxima = [interval.driven(lambda t, y, a, f=f: f(t, y[:n], a)) for f in maxima]
    heights = lambda now: [each(now.t, now.y, args) for each in maxima]

    opening = _with_due(system, cursor, due_at_start(system, now.y, args, now.t), now, args)
    cursor = choose(is_start, opening, cursor)._replace(has_begun=jnp.asarray(True))
    first = heights(now)
    cursor, now, has_flown = _flown(model, interval, maxima, goal, cursor, now, args)

    fires = cursor.due.any() & (cursor.firings < goal.firings) & ~goal.linear
    index = jnp.argmax(jnp.append(fires & (cursor.due > 0), True))
    dates = [_date(each, now.t, left, args) for each, left in zip(system.impulses, cursor.due)]
    time = jnp.stack([*dates, jnp.where(goal.linear, goal.time, now.t)])[index]
    now = now._replace(t=time, y=now.y + (time - now.t) * motion(system, now.t, now.y, args, True))
    last = heights(now)
    if system.impulses:
        later = _jumped(model, system, cursor, now, has_flown | is_start, args)
        cursor, now = choose(fires, later, (cursor, now))
    impulse = jnp.where(fires, index, -1).astype(jnp.int32)
    return jnp.hstack([now.packed(), *first, *last]), (cursor, has_flown, impulse)


def is_there(cursor: Cursor, goal: Goal) -> Array:
    is_waiting, is_full = cursor.due.any(), cursor.firings >= goal.firings
    has_come = (goal.time - cursor.z[0] <= instant(goal.time)) & ~is_waiting
    is_over = has_come | (is_full & (is_waiting | goal.ends_with_it))
    return (cursor.code != status.OK) | (cursor.has_begun & is_over)


@compiled
def legs(
    model: PlanModel, vector: Any, table: Any, goal: Goal, cursor: Cursor
) -> tuple[Array, Cursor, LegRecord]:
    """How many of the next `LENGTH` legs lead to the goal, the cursor after them, and their
    records. The `table` has a row for each schedule, with its values from the present one on."""
    size, rows = cursor.z.size, np.arange(len(table))

    @jax.jit
    def leg(old: Cursor) -> tuple[Cursor, LegRecord]:
        def function(point: Array) -> Any:
            values, more = _leg(model, goal, old._replace(z=point[:size]), point[size:])
            return values, (values, *more)

        own = vector.at[model.scheduled].set(table[rows, old.counts - cursor.counts])
        jacobian, found = jax.jacfwd(function, has_aux=True)(jnp.append(old.z, own))
        values, new, has_flown, impulse = found
        code = jnp.where(jnp.isfinite(values).all(), new.code, status.BLOW_UP).astype(jnp.int32)
        record = LegRecord(values, jacobian, has_flown, impulse, old.counts, old.firings)
        return new._replace(z=values[:size], code=code), record

    def step(so_far: tuple[Array, Cursor, LegRecord]) -> tuple[Array, Cursor, LegRecord]:
        i, old, records = so_far
        new, record = leg(old)
        return i + 1, new, jax.tree.map(lambda column, x: column.at[i].set(x), records, record)

    def goes_on(so_far: tuple[Array, Cursor, LegRecord]) -> Array:
        i, old, _ = so_far
        return jnp.where(goal.linear, i == 0, (i < LENGTH) & ~is_there(old, goal))

    blank = jax.tree.map(
        lambda x: jnp.zeros((LENGTH, *x.shape), x.dtype), leg.eval_shape(cursor)[1]
    )
    return jax.lax.while_loop(goes_on, step, (jnp.int32(0), cursor, blank))
