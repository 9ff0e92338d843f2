"""A system as a pure function of a flat list of arrays, and derivative rules over that list."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..system import AnyImpulse, Impulse, System, TimedImpulse, allowed, jumped, level
from .closures import hoist, moved, replace


class Pure(NamedTuple):
    """`system` with `values` as its `args` equals the original with its own."""

    system: System
    values: tuple[Array, ...]
    uses_time: bool


def purify(system: System, y: Array, args: PyTree) -> Pure:
    """Gather what the system reads, from `args` or from closures, so that a rule can see it."""
    values: dict[int, Array] = {}
    timed: list[bool] = []

    def lift(function: Callable[..., Array], *first: AnyImpulse) -> Callable[..., Array]:
        hoisted = hoist(lambda t, y: function(*first, t, y, args), y)
        values.update((id(value), value) for value in hoisted.values)
        places = [list(values).index(id(value)) for value in hoisted.values]
        timed.append(hoisted.uses_time)
        call = hoisted.call
        return lambda t, y, given: call(jnp.asarray(t, y.dtype), y, [given[i] for i in places])

    blank: Any = np.zeros(y.shape, y.dtype)

    def convert(impulse: AnyImpulse) -> AnyImpulse:
        jump = lift(jumped, impulse)
        if isinstance(impulse, Impulse):
            guard = lift(level, impulse)
            only_if = lift(allowed, impulse)
            return Impulse(guard, jump, impulse.direction, only_if, impulse.at_start)
        every = lift(lambda t, y, args: impulse.interval(args))
        return TimedImpulse(lambda given: every(0.0, blank, given), jump)

    pure = System(lift(system.velocity), [convert(impulse) for impulse in system.impulses])
    return Pure(pure, tuple(values.values()), any(timed))


def with_tangent(
    result: PyTree, values: Sequence[Array], context: PyTree, rule: Callable[..., PyTree]
) -> PyTree:
    """`result`, found by iteration, given the derivative that `rule` computes.

    `rule(result, context, rebuild, varied, tangents)` sees only the values being differentiated;
    `rebuild(varied)` is the whole list. Any other array that it reads must come in `context`. It is
    traced only if a derivative is asked for, and is itself differentiable, which gives higher
    orders.
    """

    @jax.custom_jvp
    def attach(result: PyTree, values: tuple[Array, ...], context: PyTree) -> PyTree:
        return result

    def jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        _, values, context = primals
        _, d_values, _ = tangents
        result = attach(*primals)
        where = moved(d_values)
        if not where:
            return result, jax.tree.map(jnp.zeros_like, result)
        rebuild = lambda new: replace(values, where, new)
        varied = [values[i] for i in where]
        return result, rule(result, context, rebuild, varied, [d_values[i] for i in where])

    attach.defjvp(jvp, symbolic_zeros=True)
    return attach(jax.lax.stop_gradient(result), tuple(values), jax.lax.stop_gradient(context))
