"""One random path: with noise step by step, and without it by the adaptive flight."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import status
from ..compile.host import choose
from ..impulses.initial_events import initial_events
from ..integrate.flight import after
from ..poincare import advance
from ..system import thresholds
from .noisy import noisy_steps
from .path_state import PathModel, PathState, args_on, arrived
from .streams import JUMP


def start_path(model: PathModel, y: Array) -> PathState:
    """The path at time 0, after any impulses that fire there."""
    zero, none = jnp.zeros((), y.dtype), jnp.zeros((), jnp.uint32)
    path = PathState(
        t=zero,
        y=y,
        removed=jnp.zeros(model.n, y.dtype),
        impulses=zero,
        jumps=none,
        drawn=model.random.draw(model.stream, JUMP, none),
        last_jump=zero,
        close_jumps=jnp.zeros((), jnp.int32),
        steps=none,
        cell=none,
        midway=jnp.asarray(False),
        unresolved=jnp.asarray(False),
        disarmed=jnp.zeros(len(thresholds(model.system)), bool),
        collapsed=jnp.asarray(False),
        code=jnp.asarray(status.OK),
    )
    first = initial_events(model.system, y, args_on(model, path), zero)
    return arrived(model, path._replace(code=first.code), zero, y, first.y, first.fired.any())


def _flight(model: PathModel, path: PathState, until: Array) -> PathState:
    args, t = args_on(model, path), path.t
    collapse_condition = model.collapse_condition(args)
    ends = [after(until - t), *(collapse_condition.guards(t, path.y) if collapse_condition else ())]
    going = path.alive & (t < until)
    leg = advance(model.system, path.y, args, t, model.settings, extra=ends, active=going)
    count = len(model.system.impulses)
    fired, ok = leg.fired[:count].any(), leg.code == status.OK
    moved = path._replace(collapsed=leg.fired[count + 1 :].any())
    time = jnp.where(leg.fired[count], jnp.maximum(until, leg.time), leg.time)
    failed = path._replace(t=leg.time, code=leg.code)
    return choose(ok, arrived(model, moved, time, leg.y_before, leg.y, fired), failed)


def follow(model: PathModel, path: PathState, until: Array) -> PathState:
    """Advance the path to the time `until`, unless it collapses or fails first."""
    onward = _flight if model.signs is None else noisy_steps
    going = lambda path: path.alive & (path.t < until)
    return jax.lax.while_loop(going, lambda path: onward(model, path, until), path)
