"""Impulses that fire because another's jump has carried the state across their threshold."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...errors import doubt
from ..compile.blocks import in_any_row
from ..compile.closures import frozen
from ..options import epsilon
from ..pointwise import at_points
from ..records.driven import during, with_inputs
from ..records.inputs import padded
from ..system import AnyImpulse, Impulse, System, allowed, level, thresholds
from .saltation import jumps_in_turn

# A cascade may have this many rounds, and one more for each impulse.
_SPARE_ROUNDS = 32


def _follows_jumps(impulse: AnyImpulse) -> bool:
    return isinstance(impulse, Impulse) and impulse.after_jump


def most_rounds(system: System) -> int:
    """The most rounds that a cascade may have, which is 0 if no impulse has `after_jump`."""
    return _SPARE_ROUNDS + len(system.impulses) if any(map(_follows_jumps, system.impulses)) else 0


def _carried(impulse: AnyImpulse, t: Array, before: Array, after: Array, args: PyTree) -> Array:
    """Whether a jump took the state from short of the threshold onto it or beyond."""
    if not isinstance(impulse, Impulse):
        return jnp.asarray(False)
    guard = jax.value_and_grad(lambda y: level(impulse, t, y, args))
    (old, slope), (new, _) = guard(before), guard(after)
    rounding = epsilon() ** 0.75 * jnp.sum(abs(slope) * (abs(before) + abs(after)))
    way = impulse.direction or -jnp.sign(old)
    return (way * old < -rounding) & (way * new >= -rounding) & allowed(impulse, t, after, args)


def triggered(
    system: System, fired: Array, t: Array, before: Array, after: Array, args: PyTree
) -> Array:
    """The impulses that fire next, after the jumps of those that `fired`."""
    point = frozen((t, before, after, args))
    flags = [_follows_jumps(each) and _carried(each, *point) for each in system.impulses]
    return jnp.asarray(flags, bool) & ~fired[: len(flags)]


def cascade(
    system: System, fired: Array, t: Array, before: Array, after: Array, args: PyTree
) -> tuple[Array, Array]:
    """The state at the end of the cascade that follows the impulses that `fired`, and whether the
    cascade was still going after `most_rounds`."""
    if not most_rounds(system):
        return after, jnp.asarray(False)

    def fire(y: Array, due: Array) -> tuple[Array, Array]:
        new = jumps_in_turn(system, due, t, y, args)
        return new, triggered(system, due, t, y, new, args)

    def one_round(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        return jax.lax.cond(in_any_row(state[1].any()), fire, lambda *same: same, *state), None

    first = after, triggered(system, fired, t, before, after, args)
    (y, due), _ = jax.lax.scan(one_round, first, length=most_rounds(system))
    return y, due.any()


def _skipped(jump: Array, system: System, args: PyTree) -> Array:
    t, (before, after) = jump[0], jump[1:].reshape(2, -1)
    flags = [_carried(each, t, before, after, args) for each in during(system, t).system.impulses]
    return jnp.stack(flags) & ~np.array(list(map(_follows_jumps, system.impulses)))


def doubt_skipped(system: System, times: Array, before: Array, after: Array, args: PyTree) -> None:
    """Warn if one of these jumps carried the state across a threshold that did not fire."""
    if len(system.impulses) < 2 or not len(times) or all(map(_follows_jumps, thresholds(system))):
        return
    jumps: PyTree = np.column_stack([times, before, after])
    system = with_inputs(system, padded(system.inputs))
    skipped = np.asarray(at_points(_skipped, jumps, system, args))
    for index in np.flatnonzero(skipped.any(axis=0)):
        doubt(
            f"at time {times[np.argmax(skipped[:, index])]:.8g} a jump carried the state across "
            f"the threshold of impulse {index + 1}, which did not fire. If it should, add "
            "after_jump = true."
        )
