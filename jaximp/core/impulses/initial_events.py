"""The impulses that fire at the very start: beyond a threshold, or on a date of 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ...errors import doubt
from .. import status
from ..arguments import as_arrays, as_real, prepare_model
from ..compile.closures import frozen
from ..compile.host import xp
from ..compile.jit import compiled
from ..options import epsilon
from ..pointwise import guard_motions, guards
from ..records.driven import during, with_inputs
from ..records.inputs import window
from ..switching.motion import motion
from ..system import AnyImpulse, Impulse, System, allowed, level, thresholds
from .cascade import cascade
from .saltation import jumps_at_start
from .schedule import is_due_at_start, may_start_at_zero, nearest_date

# At the default `rtol`, a flight takes a start within this relative distance of a threshold to lie
# on it; see `BoundProblem.on_guard_tolerance`.
_ON_IT = 1e-13


class InitialEvents(NamedTuple):
    """`y` is the state at the start, after the jumps of the impulses that `fired`.

    `time` equals the start's time in value, but has the derivative of the date of the first timed
    impulse that fired. `y_at_date` equals `y` in value, and its derivative has the further term
    `field * d(time)`. `code` is `OK`, `ZENO` or `BLOW_UP`.
    """

    y: Array
    fired: Array
    y_at_date: Array
    time: Array
    code: Array


def _is_past(impulse: Impulse, value: Array, gradient: Array, y: Array) -> Array:
    """Whether the state is past the threshold by more than rounding."""
    return impulse.direction * value > 16 * epsilon() * abs(gradient * y).sum()


def _may_fire(impulse: AnyImpulse, dates: bool) -> bool:
    return (
        impulse.at_start if isinstance(impulse, Impulse) else dates and may_start_at_zero(impulse)
    )


def _fires(impulse: AnyImpulse, t: Array, y: Array, args: PyTree) -> Array:
    t, y, args = frozen((t, y, args))
    if not isinstance(impulse, Impulse):
        return is_due_at_start(impulse, t, args) & allowed(impulse, t, y, args)
    value, gradient = jax.value_and_grad(lambda y: level(impulse, t, y, args))(y)
    return _is_past(impulse, value, gradient, y) & allowed(impulse, t, y, args)


def is_beyond_threshold(system: System, t: Array, y: Array, args: PyTree) -> Array:
    """Whether the state is past a threshold that does not fire at the start."""
    waiting = [each for each in thresholds(system) if not each.at_start]
    return jnp.asarray([_fires(each, t, y, args) for each in waiting], bool).any()


def may_fire_at_start(system: System, dates: bool) -> bool:
    return any(_may_fire(impulse, dates) for impulse in system.impulses)


def due_at_start(system: System, y: Array, args: PyTree, t0: Array, dates: bool = True) -> Array:
    flags = [_may_fire(each, dates) and _fires(each, t0, y, args) for each in system.impulses]
    return jnp.asarray(flags, bool)


def initial_events(
    system: System, y: Array, args: PyTree, t0: Array, dates: bool = True, cascades: bool = True
) -> InitialEvents:
    """What fires at the start. If `dates` is false, a jump dated 0 is taken to be made already."""
    if may_fire_at_start(system, dates):
        return _initial_events(system, y, args, t0, dates, cascades)
    return InitialEvents(y, xp.zeros(len(system.impulses), bool), y, t0, xp.asarray(status.OK))


@compiled
def _initial_events(
    system: System, y: Array, args: PyTree, t0: Array, dates: bool, cascades: bool
) -> InitialEvents:
    fired = due_at_start(system, y, args, t0, dates)
    end, endless = jumps_at_start(system, fired, t0, y, args), jnp.asarray(False)
    if cascades:
        end, endless = cascade(system, fired, t0, y, end, args)
    time = t0
    for flag, impulse in reversed(list(zip(fired, system.impulses))):
        if not isinstance(impulse, Impulse) and may_start_at_zero(impulse):
            time = jnp.where(flag, nearest_date(impulse, t0, args), time)
    at_date = end if time is t0 else end + (time - t0) * motion(system, t0, end, args)
    code = jnp.where(endless, status.ZENO, status.OK)
    code = jnp.where(fired.any() & ~jnp.isfinite(end).all(), status.BLOW_UP, code)
    return InitialEvents(end, fired, at_date, time, code)


def doubt_start(
    system: System, y: ArrayLike, args: PyTree, t0: ArrayLike = 0.0, check_all: bool = False
) -> None:
    """Warn if the start is on or beyond a threshold that does not fire there. Only impulses with
    `at_start` are checked, unless `check_all` is set."""
    if not any(check_all or each.at_start for each in thresholds(system)):
        return
    _, y, args = prepare_model(system, y, args)
    system = during(with_inputs(system, window(system.inputs, t0, 1)), as_real(t0)).system
    system = as_arrays(system)
    places = [i for i, impulse in enumerate(system.impulses, 1) if isinstance(impulse, Impulse)]
    found = zip(places, thresholds(system), *guards(system, y, args, t0))
    for k, (i, impulse, value, gradient, counts) in enumerate(found):
        if not (counts and (check_all or impulse.at_start)):
            continue
        if _is_past(impulse, value, gradient, y):
            if not impulse.at_start:
                doubt(
                    f"the start is already beyond the threshold of impulse {i}, which fires only "
                    "once the state has come back and crosses it. To fire it at once, add "
                    "at_start = true."
                )
        elif abs(value) <= _ON_IT * abs(gradient * y).sum():
            rate = guard_motions(system, as_real(t0), y, args)[1][k]
            if impulse.at_start or (impulse.direction and impulse.direction * rate >= 0):
                doubt(
                    f"the start lies exactly on the threshold of impulse {i}, and so did not fire "
                    "it. To do so, move the start just short of it, or add the same jump with "
                    "at = [0]."
                )
