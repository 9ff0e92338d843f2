"""One random path: with noise step by step, and without it by the adaptive flight."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import status
from ..compile.host import choose
from ..impulses.initial_events import initial_events
from ..integrate.flight import after
from ..poincare import advance
from ..records.driven import during
from ..system import thresholds
from .noisy import noisy_steps
from .path_state import PathModel, PathState, args_on, arrived
from .streams import JUMP


def _from(model: PathModel, t: Array, is_start: bool = False) -> tuple[PathModel, Array]:
    """The model with the inputs that hold from the time `t`, and the knot at which they change."""
    interval = during(model.system, t, is_start)
    collapse = interval.driven(model.collapse)
    return model._replace(system=interval.system, collapse=collapse), interval.knot


def start_path(model: PathModel, y: Array) -> PathState:
    """The path at its start, after any impulses that fire there."""
    zero, none = jnp.zeros((), y.dtype), jnp.zeros((), jnp.uint32)
    model = _from(model, model.t0, is_start=True)[0]
    path = PathState(
        t=model.t0,
        y=y,
        removed=jnp.zeros(model.n, y.dtype),
        impulses=zero,
        jumps=none,
        drawn=model.random.draw(model.stream, JUMP, none),
        last_jump=model.t0,
        close_jumps=jnp.zeros((), jnp.int32),
        steps=none,
        cell=none,
        midway=jnp.asarray(False),
        unresolved=jnp.asarray(False),
        disarmed=jnp.zeros(len(thresholds(model.system)), bool),
        collapsed=jnp.asarray(False),
        code=jnp.asarray(status.OK),
    )
    first = initial_events(model.system, y, args_on(model, path), model.t0)
    return arrived(model, path._replace(code=first.code), model.t0, y, first.y, first.fired.any())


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


def _onward(whole: PathModel, path: PathState, until: Array) -> PathState:
    """The path a flight or a few steps later, and at most at the next knot of an input."""
    model, knot = _from(whole, path.t)
    move = _flight if model.signs is None else noisy_steps
    if not whole.system.inputs:
        return move(model, path, until)
    path = move(model, path, jnp.minimum(until, knot))
    # The next row of an input may itself make the condition true.
    condition = _from(whole, path.t)[0].collapse_condition(args_on(model, path))
    has_collapsed = condition is not None and condition.holds(path.t, path.y)
    return path._replace(collapsed=path.collapsed | has_collapsed)


def follow(model: PathModel, path: PathState, until: Array) -> PathState:
    """Advance the path to the time `until`, unless it collapses or fails first."""
    going = lambda path: path.alive & (path.t < until)
    return jax.lax.while_loop(going, lambda path: _onward(model, path, until), path)
