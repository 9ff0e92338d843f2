"""A simulation leg by leg: on to the next jump, sample, requested time or stop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import status
from ..compile.closures import frozen, with_derivative_of
from ..compile.host import choose, xp
from ..compile.jit import compiled
from ..derivatives.event_time import midpoint_step
from ..failure import stop_gradient_unless
from ..impulses.cascade import most_rounds, triggered
from ..impulses.initial_events import initial_events
from ..impulses.saltation import jumps_in_turn
from ..impulses.zeno import are_crowded, were_piling_up
from ..integrate.flight import after
from ..options import Settings, epsilon
from ..poincare import Leg, advance, instant_leg
from ..records.driven import during, past_knots
from ..switching.motion import motion
from ..system import Function, System
from .conditions import Condition, side_of


class Simulation(NamedTuple):
    """What is simulated. `times` are in order, and end with infinity."""

    system: System
    args: PyTree
    settings: Settings
    t0: Array
    t1: Array
    samples: Array
    max_impulses: Array
    times: Array | None
    stop: Function | None


class Cursor(NamedTuple):
    """How far a simulation has got.

    `sample` is the number of the next sample, from 1, and `asked` the index of the next requested
    time. `due` marks a cascade's next jumps. `stop_side` is what `side_of` gave for the stop.
    """

    t: Array
    y: Array
    sample: Array
    asked: Array
    due: Array
    jumps: Array
    # The times of the last jumps (more than can coincide), latest last, and the longest wait
    # between two.
    recent: Array
    longest: Array
    stop_side: Array
    stopped: Array
    code: Array


class LegRecord(NamedTuple):
    """The end of each leg. `impulse` is -1 without a jump. It is a point of the path if `kept`.

    If it is at a time that was `asked` for, `y_asked` is the state there.
    """

    t: Array
    y_before: Array
    y: Array
    impulse: Array
    kept: Array
    asked: Array
    y_asked: Array | None


def _first(fired: Array) -> Array:
    return xp.where(fired.any(), xp.argmax(xp.append(fired, True)), -1).astype(int)


def _from(plan: Simulation, t: Array, is_start: bool = False) -> tuple[Simulation, Array]:
    """The plan with the inputs that hold from the time `t`, and the knot at which they change."""
    interval = during(plan.system, t, is_start)
    return plan._replace(system=interval.system, stop=interval.driven(plan.stop)), interval.knot


def _stop(plan: Simulation, side: Array) -> Condition:
    assert plan.stop is not None
    return Condition(plan.stop, side, plan.system, plan.args)


@compiled
def _at_start(
    plan: Simulation, fired: Array, y: Array, opened: Array
) -> tuple[Array, Array, Array]:
    """At the start: the cascade that is due, the side on which to stop, and whether to at once."""
    due = triggered(plan.system, fired, plan.t0, y, opened, plan.args)
    if plan.stop is None:
        return due, jnp.ones_like(plan.t0), jnp.asarray(False)
    side = side_of(plan.stop, plan.t0, y, plan.args)
    return due, side, _stop(plan, side).holds(plan.t0, opened)


def blank_cursor(system: System, y: Array) -> Cursor:
    """At time 0, before anything has fired."""
    zero = xp.zeros((), y.dtype)
    return Cursor(
        t=zero,
        y=y,
        sample=zero + 1,
        asked=xp.int32(0),
        due=xp.zeros(len(system.impulses), bool),
        jumps=zero,
        recent=xp.full(4 * len(system.impulses) + 4 + most_rounds(system), -np.inf, y.dtype),
        longest=zero,
        stop_side=zero + 1,
        stopped=xp.asarray(False),
        code=xp.asarray(status.RUNNING),
    )


def begin(plan: Simulation, y: Array) -> tuple[Cursor, LegRecord]:
    plan = _from(plan, plan.t0, is_start=True)[0]
    system, t0 = plan.system, plan.t0
    first = initial_events(system, y, plan.args, t0, cascades=False)
    no = xp.asarray(False)
    sample = xp.where(_has_come(plan.t1, t0), plan.samples + 1, 1)
    cursor = blank_cursor(system, first.y)._replace(t=t0, sample=sample)
    if plan.stop is not None or most_rounds(system):
        due, side, stopped = _at_start(plan._replace(times=None), first.fired, y, first.y)
        cursor = cursor._replace(due=due, stop_side=side, stopped=stopped)
    code = xp.where(_is_over(plan, cursor), status.OK, status.RUNNING)
    code = xp.where(first.code == status.OK, code, first.code)
    y_asked = None if plan.times is None else y
    record = LegRecord(first.time, y, first.y_at_date, _first(first.fired), ~no, no, y_asked)
    return (
        cursor._replace(code=xp.where(plan.t1 >= t0, code, status.STEP_LIMIT)),
        jax.tree.map(lambda x: xp.asarray(x)[None], record),
    )


def _time_asked(plan: Simulation, cursor: Cursor) -> Array:
    return xp.full_like(plan.t0, np.inf) if plan.times is None else plan.times[cursor.asked]


def _is_over(plan: Simulation, cursor: Cursor) -> Array:
    asked = _time_asked(plan, cursor)
    ended = cursor.stopped | (cursor.sample > plan.samples)
    return ended & ~cursor.due.any() & ~_has_come(asked, cursor.t)


def instant(time: Array) -> Array:
    """No flight is made over a wait as short as this."""
    return 128 * epsilon() * abs(time)


def _has_come(time: Array, now: Array) -> Array:
    return time - now <= instant(now)


def _piling_up(cursor: Cursor, t0: Array, code: Array) -> Array:
    """Zeno: jumps have crowded together, or were doing so when they became too fine to resolve."""
    recent = cursor.recent
    were_shrinking = were_piling_up(jnp.diff(recent), cursor.longest, cursor.t - recent[-1])
    crowded = are_crowded(recent[-1] - recent[0], cursor.t - t0)
    return crowded | ((code == status.GRAZING) & were_shrinking)


def _with_jump(cursor: Cursor) -> Cursor:
    """The cursor, having noted a jump at its present time."""
    recent = jnp.append(cursor.recent[1:], frozen(cursor.t))
    wait = jnp.where(cursor.jumps > 0, recent[-1] - recent[-2], 0)
    longest = jnp.maximum(cursor.longest, wait)
    return cursor._replace(jumps=cursor.jumps + 1, recent=recent, longest=longest)


def _leg_to_knot(
    plan: Simulation, cursor: Cursor, until: Array, knot: Array, running: Array
) -> Leg:
    """`_next_leg`, which ends at the `knot` if that comes first."""
    is_cut = ~_has_come(until, knot) & jnp.isfinite(knot)
    leg = _next_leg(plan, cursor, until, jnp.where(is_cut, knot, until), running)
    # A leg that ended short of the knot by rounding would be followed by one of no length.
    time = jnp.where(is_cut & leg.fired[-1], jnp.maximum(knot, leg.time), leg.time)
    fired = jnp.append(leg.fired[:-1], leg.fired[-1] & ~is_cut)
    return leg._replace(time=with_derivative_of(leg.time, time), fired=fired)


def _next_leg(plan: Simulation, cursor: Cursor, until: Array, end: Array, running: Array) -> Leg:
    """The next leg on the way to the time `until`, which goes no further than the time `end`. Its
    `fired` ends with any flags for the stop, and one for that time."""
    system, args, t, y = plan.system, plan.args, cursor.t, cursor.y
    stops = [] if plan.stop is None else _stop(plan, cursor.stop_side).guards(t, y)
    extra = [*stops, after(end - t)]
    fly = lambda active: advance(
        system, y, args, t, plan.settings, extra=extra, active=active, cascades=False
    )
    if plan.times is None and not most_rounds(system):
        return fly(running)
    at_once = cursor.due.any() | _has_come(until, t)
    jumped = jumps_in_turn(system, cursor.due, t, y, args) if most_rounds(system) else y
    instant = instant_leg(y, jumped, t, jnp.pad(cursor.due, (0, len(extra))))
    return choose(at_once, instant, fly(running & ~at_once))


def _leg(whole: Simulation, cursor: Cursor) -> tuple[Cursor, LegRecord]:
    plan, knot = _from(whole, cursor.t)
    system, args, count = plan.system, plan.args, len(plan.system.impulses)
    running = cursor.code == status.RUNNING
    next_sample = plan.t1 - (plan.t1 - plan.t0) * (1 - cursor.sample / plan.samples)
    next_asked = _time_asked(plan, cursor)
    sample_first = (cursor.sample <= plan.samples) & _has_come(next_sample, next_asked)
    until = next_sample if plan.times is None else jnp.where(sample_first, next_sample, next_asked)
    goal = jnp.where(jnp.isinf(until), plan.t1, until)
    if whole.system.inputs:
        leg = _leg_to_knot(plan, cursor, goal, knot, running)
    else:
        leg = _next_leg(plan, cursor, goal, goal, running)

    ok = running & (leg.code == status.OK)
    impulse = jnp.where(ok, _first(leg.fired[:count]), -1)
    due = triggered(system, leg.fired, leg.time, leg.y_before, leg.y, args)
    # The state at a time is that after its last jump.
    arrived = (leg.fired[-1] | _has_come(until, leg.time)) & ~due.any()
    sampled = arrived & sample_first
    asked = arrived & _has_come(next_asked, until) & (plan.times is not None)
    stopped = cursor.stopped
    if plan.stop is not None:
        stop = _stop(_from(whole, leg.time)[0], cursor.stop_side)
        stopped |= leg.fired[count:-1].any() | stop.holds(leg.time, leg.y)
    moved = cursor._replace(
        t=leg.time,
        y=leg.y,
        sample=jnp.where(sampled, cursor.sample + 1, cursor.sample),
        asked=cursor.asked + asked.astype(jnp.int32),
        due=due,
        stopped=stopped,
    )
    moved = choose(impulse >= 0, _with_jump(moved), moved)

    code = jnp.where(_is_over(plan, moved), status.OK, status.RUNNING)
    code = jnp.where(moved.jumps > plan.max_impulses, status.STEP_LIMIT, code)
    code = jnp.where(ok, code, leg.code)
    code = jnp.where(_piling_up(frozen(moved), frozen(plan.t0), code), status.ZENO, code)
    kept = ok & (sampled | (impulse >= 0) | (stopped & ~cursor.stopped))
    y_asked = None
    if plan.times is not None:
        # `wait` is about zero, but gives the state the derivative of the requested time, which need
        # not move with whatever ended the leg.
        wait = jnp.where(ok & asked, next_asked, leg.time) - leg.time
        t, y = stop_gradient_unless(ok & asked, (leg.time, leg.y))
        y_asked, is_sound = after_instant(plan, t, y, wait)
        code = jnp.where(is_sound, code, status.TOO_FINE)
        asked &= is_sound
    cursor = choose(ok, moved, cursor)._replace(code=jnp.where(running, code, cursor.code))
    return cursor, LegRecord(leg.time, leg.y_before, leg.y, impulse, kept, ok & asked, y_asked)


@compiled
def after_instant(plan: Simulation, t: Array, y: Array, wait: Array) -> tuple[Array, Array]:
    """The state after a `wait` of up to an `instant`, and whether that is within the tolerance."""
    system = during(plan.system, t).system
    velocity = jax.jit(lambda t, y: motion(system, t, y, plan.args))
    later = midpoint_step(velocity, t, y, wait)
    # Relative to the state, the midpoint rule's error is about the power 3/2 of its difference from
    # Euler's method.
    difference = xp.max(abs(later - y - wait * velocity(t, y)))
    allowed = plan.settings.rtol ** (2 / 3) * xp.max(abs(y)) + 1e3 * plan.settings.atol
    return later, ~(difference > allowed)


@compiled
def walk(plan: Simulation, cursor: Cursor, length: int, traced: bool) -> tuple[Cursor, LegRecord]:
    """The next `length` legs. Those after the end of the simulation do nothing. A `traced` walk may
    be differentiated in the times of an input."""

    def step(old: Cursor, _: None) -> tuple[Cursor, LegRecord]:
        new, record = _leg(plan, old)
        if traced and any(table and table.between for table in plan.system.inputs.values()):
            new = new._replace(y=past_knots(plan.system, old.t, new.t, new.y, plan.args))
        return new, record

    return jax.lax.scan(step, cursor, length=length)


def walk_at_most(plan: Simulation, cursor: Cursor, length: int) -> tuple[Cursor, LegRecord]:
    """`walk`, which spends no time on legs after the end, and has forward derivatives only."""
    leg = jax.jit(lambda cursor: _leg(plan, cursor))

    def step(state: tuple[Array, Cursor, LegRecord]) -> tuple[Array, Cursor, LegRecord]:
        i, cursor, records = state
        cursor, record = leg(cursor)
        put = lambda column, x: jax.lax.dynamic_update_index_in_dim(column, x, i, 0)
        return i + 1, cursor, jax.tree.map(put, records, record)

    like = jax.eval_shape(leg, cursor)[1]
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), like)
    first = jnp.int32(0), cursor, blank._replace(impulse=blank.impulse - 1)
    going = lambda state: (state[0] < length) & (state[1].code == status.RUNNING)
    return jax.lax.while_loop(going, step, first)[1:]
