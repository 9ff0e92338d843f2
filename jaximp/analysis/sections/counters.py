"""States that take no part in a cycle's stability: counters, and the modes of a relay."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.compile.closures import hoist
from ...core.compile.jit import traced_once
from ...core.compile.scalarize import operations
from ...core.compile.structure import Entries, entries_of
from ...core.system import System, allowed, jumped, level, thresholds

# A larger model takes too long to trace entry by entry, and is taken to have no counters or modes.
_MOST_STATES = 64
_MOST_OPERATIONS = 5000


def _entries(function: Callable[[Array, Array], PyTree], y: Array) -> Entries | None:
    hoisted = hoist(function, y)
    if operations(hoisted.jaxpr) > _MOST_OPERATIONS:
        return None
    return entries_of(hoisted.call, y, hoisted.values)


def _own_slopes(system: System, y: Array, args: PyTree, state: int) -> np.ndarray:
    """For each jump, the derivative of this state in itself if that is constant, or else NaN."""

    def slopes(t: Array, y: Array) -> Sequence[Array]:
        # The tangent is built from scalars, since those stay in the trace as constants.
        unit = jnp.stack([jnp.full((), i == state, y.dtype) for i in range(y.size)])
        jumps = (lambda y, each=each: jumped(each, t, y, args) for each in system.impulses)
        return [jax.jvp(jump, (y,), (unit,))[1][state] for jump in jumps]

    found = _entries(slopes, y)
    return np.full(len(system.impulses), np.nan) if found is None else found.constant


@traced_once
def counters_and_modes(
    system: System, y: Array, args: PyTree
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The counters and the modes, as the form of the equations shows them.

    Nothing reads a counter, and the flow and the jumps only add to it. The flow leaves a mode
    alone, and a jump only sets, shifts or reflects it.
    """
    n = y.size
    field = _entries(lambda t, y: system.velocity(t, y, args), y) if 1 < n <= _MOST_STATES else None
    if field is None:
        return (), ()
    unread, still = np.asarray(~field.reads[:, :n].any(axis=0)), field.constant == 0
    if not (unread | still).any():
        return (), ()

    def rest(t: Array, y: Array) -> PyTree:
        counts = [allowed(each, t, y, args).astype(y.dtype) for each in system.impulses]
        levels = [level(each, t, y, args) for each in thresholds(system)]
        return [jumped(each, t, y, args) for each in system.impulses], counts, levels

    if (found := _entries(rest, y)) is None:
        return (), ()
    jumps = found.reads[: n * len(system.impulses)].reshape(-1, n, n + 1)
    triggers = found.reads[n * len(system.impulses) :]
    counters, modes = [], []
    for i in map(int, np.flatnonzero(unread | still)):
        slopes = _own_slopes(system, y, args, i)
        is_read = triggers[:, i].any() or np.delete(jumps[:, :, i], i, axis=1).any()
        reads_others = np.delete(jumps[:, i], i, axis=1).any()
        if unread[i] and not is_read and (slopes == 1).all():
            counters.append(i)
        elif still[i] and not reads_others and np.isin(slopes, (-1, 0, 1)).all():
            modes.append(i)
    return tuple(counters), tuple(modes)
