"""A loop over very many rows, in which finished rows do not wait for the slowest.

Under `vmap` every row runs a loop's body until all are done. Here each turn gathers a block of
unfinished rows, advances those, and scatters them back. That is known as stream compaction.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

# Fewer rows would make blocks too narrow to fill an accelerator, where a waiting row costs nothing.
REGROUP_FROM = 2**16
_BLOCKS = 8


class Loop(NamedTuple):
    """One row's loop: `begin(*args)`, then `advance(state, *args)` while `is_running(state)`, and
    last `end(state)`."""

    begin: Callable[..., PyTree]
    is_running: Callable[[PyTree], Array]
    advance: Callable[..., PyTree]
    end: Callable[[PyTree], PyTree]


def regrouped(loop: Loop, batched: PyTree, rows: int, *args: PyTree) -> PyTree:
    """The loop's result for each row. `batched` marks the arguments that have rows."""
    axes = jax.tree.map(lambda flag: 0 if flag else None, batched)
    own, shared = eqx.partition(args, batched)
    running = jax.vmap(loop.is_running)

    def advance_block(carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        states, cursor = carry
        # Blocks are taken in turn, so that like rows stay together, and at the same stage.
        ahead = jnp.nonzero(jnp.roll(running(states), -cursor), size=rows // _BLOCKS, fill_value=-1)
        places = ahead[0].astype(cursor.dtype)
        chosen = jnp.where(places < 0, rows, (places + cursor) % rows)
        block, given = jax.tree.map(lambda x: x.at[chosen].get(mode="clip"), (states, own))
        new = jax.vmap(loop.advance, (0, *axes))(block, *eqx.combine(given, shared))
        put = lambda old, new: old.at[chosen].set(new, mode="drop")
        return jax.tree.map(put, states, new), (chosen[-1] + 1) % rows

    first = jax.vmap(loop.begin, axes)(*args), jnp.int32(0)
    last, _ = jax.lax.while_loop(lambda carry: running(carry[0]).any(), advance_block, first)
    return jax.vmap(loop.end)(last)
