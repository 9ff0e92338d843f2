"""The jumps that end a flight, and their saltation matrix where several guards fire at once.

A flight's own derivative rule follows the first guard. A small change makes each other one fire a
little earlier or later, and the state flows for that time between the jumps. If the order of firing
then changes the outcome, there is no derivative in any direction that separates their times.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..compile.blocks import in_any_row
from ..compile.closures import frozen, replace
from ..compile.host import choose
from ..compile.pure import purify, with_tangent
from ..derivatives.event_time import at_event, midpoint_step
from ..failure import nan_unless_zero, stop_gradient_unless
from ..integrate.flight import Flight
from ..options import epsilon
from ..switching.filippov import Mode
from ..switching.motion import mode_at, motion, velocity_in
from ..system import AnyImpulse, Impulse, System, allowed, along_flow, jumped, level, thresholds
from .schedule import are_due, may_start_at_zero, nearest_date

# The time, the state, and then the arrays that a purified system reads.
Point = Sequence[Array]
# More jumps than this are made in a loop. Written out, XLA would copy the earlier ones into each
# later one, and its time to compile would grow as the square of their number.
_WRITTEN_OUT = 3


def _in_turn(step: Callable[[int, Array], Array], count: int, y: Array) -> Array:
    """`y = step(i, y)` for each `i` below `count`."""
    if count <= _WRITTEN_OUT:
        return functools.reduce(lambda y, i: step(i, y), range(count), y)
    steps = [functools.partial(step, i) for i in range(count)]
    one = lambda y, i: (jax.lax.switch(i, steps, y), None)
    return jax.lax.scan(one, y, jnp.arange(count, dtype=jnp.int32))[0]


def jumps_in_turn(system: System, fired: Array, t: Array, y: Array, args: PyTree) -> Array:
    """The state after each impulse that `fired`, in the order listed, at one instant."""

    def step(i: int, y: Array) -> Array:
        point = stop_gradient_unless(fired[i], (t, y, args))
        return jnp.where(fired[i], _jump(system, system.impulses[i], *point), y)

    return _in_turn(step, len(system.impulses), y)


def _jump(system: System, impulse: AnyImpulse, t: Array, y: Array, args: PyTree) -> Array:
    """The impulse's jump, made once for each of its dates that is due."""
    if isinstance(impulse, Impulse) or impulse.at is None or len(dates := impulse.dates(args)) < 2:
        return jumped(impulse, t, y, args)
    due = are_due(impulse, t, args)
    velocity = jax.jit(lambda t, y: motion(system, t, y, args))

    def again(y: Array, date: Array) -> Array:
        # `wait` is zero, but makes the derivative of this repeat follow its own date.
        wait = (date - t) - frozen(date - t)
        after = jumped(impulse, t + wait, midpoint_step(velocity, t, y, wait), args)
        return midpoint_step(velocity, t + wait, after, -wait)

    def step(y: Array, date: tuple[Array, Array]) -> tuple[Array, None]:
        work = lambda: jnp.where(date[1], again(y, date[0]), y)
        return jax.lax.cond(in_any_row(date[1]), work, lambda: y), None

    y = jumped(impulse, t, y, args)
    repeats = due & (jnp.arange(len(dates)) > jnp.argmax(due))
    return jax.lax.scan(step, y, (dates, repeats))[0]


def jumps_at_start(system: System, fired: Array, t: Array, y: Array, args: PyTree) -> Array:
    """`jumps_in_turn` at a start, with a derivative that follows each date."""
    velocity = jax.jit(lambda t, y: motion(system, t, y, args))

    def step(i: int, y: Array) -> Array:
        impulse = system.impulses[i]
        start, before, values = stop_gradient_unless(fired[i], (t, y, args))
        if isinstance(impulse, Impulse):
            return jnp.where(fired[i], jumped(impulse, start, before, values), y)
        if not may_start_at_zero(impulse):
            return y
        wait = jnp.where(fired[i], nearest_date(impulse, start, values) - start, 0)
        before = midpoint_step(velocity, start, before, wait)
        after = _jump(system, impulse, start + wait, before, values)
        return jnp.where(fired[i], midpoint_step(velocity, start + wait, after, -wait), y)

    return _in_turn(step, len(system.impulses), y)


def apply_jumps(system: System, fired: Array, t: Array, y: Array, args: PyTree) -> Array:
    """`jumps_in_turn` from a point on their guards, with a derivative that follows each guard."""
    end = jumps_in_turn(system, fired, t, y, args)
    if len(system.impulses) < 2:
        return end
    pure = purify(system, y, args)
    rule = functools.partial(_tangent, pure.system)
    return with_tangent(end, (t, y, *pure.values), fired[: len(system.impulses)], rule)


def nan_if_parted(
    system: System, fired: Array, times: Array, before: Array, args: PyTree, result: PyTree
) -> PyTree:
    """`result`, with no derivative in any direction that may separate jumps that coincide. `fired`,
    `times` and the states `before` have a row for each instant."""
    pure = purify(system, before[0], args)

    def rule(zeros: Array, fired: Array, point: Point, where: list[int], tangents: Point) -> Array:
        times, before, *values = frozen(point)
        at_instant = lambda fired, t, y: _parting(pure.system, fired, None, (t, y, *values), where)
        parting = jax.vmap(at_instant)(fired, times, before)
        split = sum(jnp.sum(jnp.where(p, d, 0)) for p, d in zip(parting, tangents))
        return nan_unless_zero(jnp.full_like(zeros, split))

    flat, unflatten = ravel_pytree(result)
    zeros = with_tangent(jnp.zeros_like(flat), (times, before, *pure.values), fired, rule)
    return unflatten(flat + zeros)


def turned_back(system: System, flight: Flight, t: Array, end: Array, args: PyTree) -> Array:
    """Whether the state reached a guard from beyond it, and another impulse's jump turned it back.

    It then leaves the guard in the direction that fires, and may or may not have crossed.
    """
    t, before, end, args = frozen((t, flight.y, end, args))
    found = jnp.asarray(False)
    for i, impulse in enumerate(system.impulses):
        if isinstance(impulse, Impulse) and len(thresholds(system)) > 1:
            guard = functools.partial(level, impulse)
            value, slope = jax.value_and_grad(guard, 1)(t, before, args)
            rounding = epsilon() ** 0.75 * jnp.sum(abs(slope * before))
            on_it = (abs(value) <= rounding) & (abs(guard(t, end, args)) <= rounding)
            rate = lambda y, g=guard, d=impulse.direction: d * along_flow(system, g)(t, y, args)
            turns = (rate(before) < 0) & (rate(end) > 0) & allowed(impulse, t, end, args)
            found |= on_it & turns & ~flight.fired[i]
    return found


def _tangent(
    system: System, _: Array, fired: Array, point: Point, where: list[int], tangents: list[Array]
) -> Array:
    def push(function: Any, point: Point) -> Array:
        moved = lambda *new: function(replace(point, where, new))
        return jax.jvp(moved, [point[i] for i in where], tangents)[1]

    plain = push(lambda p: jumps_in_turn(system, fired, p[0], p[1], p[2:]), point)
    several = jnp.sum(fired) > 1

    def corrected() -> Array:
        t, y, *values = fixed = frozen(point)
        mode = mode_at(system, t, y, values)
        unambiguous = _order_is_immaterial(system, fired, mode, fixed, where)
        usable = several & unambiguous
        as_listed = functools.partial(_one_by_one, system, fired, np.arange(len(fired)), mode)
        apart = lambda p: as_listed(stop_gradient_unless(usable, p))[0]
        parting = _parting(system, fired, mode, fixed, where)
        ambiguous = several & ~unambiguous
        split = sum(jnp.sum(jnp.where(ambiguous & p, d, 0)) for p, d in zip(parting, tangents))
        flag = nan_unless_zero(jnp.asarray(split, plain.dtype))
        return jnp.where(usable, push(apart, point), plain) + flag

    return jax.lax.cond(in_any_row(several), corrected, lambda: plain)


def _level(impulse: AnyImpulse, t: Array, y: Array, values: Point) -> Array:
    """The guard. That of a clock is the time since its nearest date."""
    if isinstance(impulse, Impulse):
        return level(impulse, t, y, values)
    return t - nearest_date(impulse, t, values)


def _one_by_one(
    system: System, fired: Array, order: Any, mode: Mode | None, point: Point
) -> tuple[Array, Array]:
    """Each jump at the instant of its own guard, and the state brought back to the time `t`.

    Those instants differ from `t` only in their derivatives, which are right to second order. Also
    returns the value that each guard has when its turn comes, in the given `order`.

    `mode` is that of the field at the point. It is decided again only after a jump, since each
    decision is a large program to compile.
    """
    t, y, *values = point
    velocity = jax.jit(lambda mode, t, y: velocity_in(system, mode, t, y, values))
    levels = [functools.partial(_level, each, values=values) for each in system.impulses]
    jumps = [functools.partial(_jump, system, each, args=values) for each in system.impulses]

    def fire(state: tuple[Array, Any], i: Array) -> tuple[tuple[Array, Any], Array]:
        y, mode = state
        guard = lambda t, y: jax.lax.switch(i, levels, t, y)
        now, start = stop_gradient_unless(fired[i], (t, y))
        met = frozen(guard(now, start))

        then, before = at_event(functools.partial(velocity, mode), guard, now, start, fired[i])
        after = jax.lax.switch(i, jumps, then, before)
        new_mode = mode_at(system, *frozen((then, after, values)))
        after = midpoint_step(functools.partial(velocity, new_mode), then, after, now - then)
        return choose(fired[i], (after, new_mode), state), met

    (end, _), met = jax.lax.scan(fire, (y, mode), jnp.asarray(order, jnp.int32))
    return end, met


def _order_is_immaterial(
    system: System, fired: Array, mode: Mode | None, point: Point, where: list[int]
) -> Array:
    """Whether firing in reverse gives the same state, and the same derivative in a random
    direction; and no jump takes the state off another's guard."""
    t, y, *values = point
    where = sorted({0, 1, *where})
    varied = [point[i] for i in where]
    random = np.random.default_rng(0)
    size = lambda x: jnp.where(x == 0, 1, x)
    probe = [size(x) * random.uniform(0.5, 1.5, x.shape).astype(x.dtype) for x in varied]

    def outcome(order: Array) -> tuple[Array, Array, Array]:
        run = lambda *new: _one_by_one(system, fired, order, mode, replace(point, where, new))
        end, slope, met = jax.jvp(run, varied, probe, has_aux=True)
        return end, slope, met[jnp.argsort(order)]

    listed = np.arange(len(fired), dtype=np.int32)
    ends, slopes, met = jax.lax.map(outcome, np.stack([listed, listed[::-1]]))
    levels = lambda t, y: jnp.stack([_level(each, t, y, values) for each in system.impulses])
    reach = abs(jax.jacrev(levels, 1)(t, y)) @ abs(y)
    same = lambda pair, scale: abs(pair[0] - pair[1]) <= epsilon() ** 0.4 * scale
    scale = abs(y) + abs(ends[0])
    commute = same(ends, scale).all() & same(slopes, scale + abs(slopes[0])).all()
    return commute & (same(met, reach) | ~fired).all()


def _parting(
    system: System, fired: Array, mode: Mode | None, point: Point, where: list[int]
) -> list[Array]:
    """For each entry of the arrays at `where`, whether it moves the guards' instants apart."""
    t, y, *values = point
    levels = lambda t, y, *values: jnp.stack([_level(i, t, y, values) for i in system.impulses])
    along = jnp.ones_like(t), velocity_in(system, mode, t, y, values)
    rates = jax.jvp(lambda t, y: levels(t, y, *values), (t, y), along)[1]
    parting = []
    for i, slopes in zip(where, jax.jacrev(levels, tuple(where))(*point)):
        delays = jnp.moveaxis(slopes, 0, -1) / rates.astype(slopes.dtype)
        first = delays[..., jnp.argmax(fired), None]
        # An entry that cancels out of a guard still leaves a delay of the size of rounding.
        size = jnp.maximum(abs(point[i]), 1)[..., None]
        rounding = epsilon() ** 0.75 * abs(t).astype(slopes.dtype) / size
        differs = abs(delays - first) > epsilon() ** 0.4 * abs(first) + rounding
        parting.append((fired & differs).any(axis=-1))
    return parting
