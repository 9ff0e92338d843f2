"""One copy of each search, which runs as NumPy on the host or traces under JAX.

Called plainly, a search is ordinary Python around a model's compiled pieces, so there is nothing
more to compile. Under `jit`, `vmap` or `grad` the same code is traced whole, and needs no host.
Such code uses `xp` for its arrays and the loops below, and masks where it would branch.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import ArrayLike, PyTree

from .sharding import on_each_device

Search = TypeVar("Search", bound=Callable[..., Any])
State = TypeVar("State")

with jax.core.eval_context():
    _OUTSIDE = get_opaque_trace_state()


def transforming() -> bool:
    """Whether this call is inside a JAX transformation, such as `jit`, `vmap` or `grad`."""
    return get_opaque_trace_state() != _OUTSIDE


def _keeping_nan(extreme: Callable[..., Any], x: Any, axis: Any = None, **how: Any) -> Any:
    """From 4,096 numbers on, as under a wide `vmap`, XLA's `max` and `min` on a CPU pass over NaN.
    Error control and the searches rely on it, so it is put back."""
    result = extreme(x, axis, **how)
    if not jnp.issubdtype(result.dtype, jnp.floating):
        return result
    how.pop("initial", None)
    return jnp.where(jnp.any(jnp.isnan(x), axis, **how), np.nan, result)


_TRACED = {name: functools.partial(_keeping_nan, getattr(jnp, name)) for name in ("max", "min")}


class _Arrays:
    def __getattr__(self, name: str) -> Any:
        return (_TRACED.get(name) or getattr(jnp, name)) if transforming() else getattr(np, name)


if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Arrays()


def to_host(tree: State) -> State:
    """The tree with its JAX scalars and vectors as NumPy arrays, on which arithmetic compiles
    nothing. Arrays with more axes stay as they are."""
    is_numbers = lambda x: (
        isinstance(x, jax.Array) and x.ndim <= 1 and isinstance(x.dtype, np.dtype)
    )
    return jax.tree.map(lambda x: np.asarray(x) if is_numbers(x) else x, tree)


def to_jax(tree: State) -> State:
    """A result with JAX arrays, as the public functions return it."""
    return tree if transforming() else jax.device_put(tree)


def on_host(function: Search) -> Search:
    """Marks the entry to a search. Under a transformation it is traced once for each shape."""
    traced = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if transforming():
            return on_each_device(traced, *args)
        # Values that a mask discards may be NaN, and NumPy must not warn of them.
        with np.errstate(all="ignore"):
            return function(*to_host(args))

    return cast(Search, call)


def choose(condition: ArrayLike, yes: PyTree, no: PyTree) -> PyTree:
    """`where` over a tree, for one condition."""
    if not transforming():
        return yes if condition else no
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def unless_idle(active: ArrayLike, work: Callable[[], State], idle: State) -> State:
    """`work()`, whose result counts only if `active`. On the host it is skipped otherwise."""
    return work() if transforming() or active else idle


def while_loop(
    unfinished: Callable[[State], Any], advance: Callable[[State], State], state: State
) -> State:
    if transforming():
        return jax.lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
    return state


def repeat(count: ArrayLike, advance: Callable[[Any, State], State], state: State) -> State:
    """`advance(i, state)` for each `i` below `count`."""
    if transforming():
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), advance, state)
    for i in np.arange(np.asarray(count).item(), dtype=np.int32):
        state = advance(i, state)
    return state


def scan(
    step: Callable[[State, Any], tuple[State, PyTree]], state: State, count: int
) -> tuple[State, PyTree]:
    """`step(state, i)` for each `i` below `count`, with its second results stacked."""
    if count == 1:
        # A loop of one would cost tracing time, and a tangent for each constant that it carries.
        state, result = step(state, np.int32(0))
        return state, jax.tree.map(lambda x: xp.asarray(x)[None], result)
    if transforming():
        return jax.lax.scan(step, state, jnp.arange(count, dtype=jnp.int32))
    results = []
    for i in np.arange(count, dtype=np.int32):
        state, result = step(state, i)
        results.append(result)
    return state, jax.tree.map(lambda *rows: np.array(rows), *results)


def for_each(function: Callable[[Any], PyTree], count: int) -> PyTree:
    """`function(i)` for each `i` below `count`, stacked. It is traced only once."""
    return scan(lambda _, i: (None, function(i)), None, count)[1]


def row(tree: State, index: Any) -> State:
    return jax.tree.map(lambda x: x[index], tree)
