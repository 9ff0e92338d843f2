"""A system as a pure function of a flat list of arrays, and derivative rules over that list."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..system import Impulse, System, TimedImpulse, allowed, jumped, level
from .closures import hoist, moved, replace
from .jit import compiled


class Pure(NamedTuple):
    """`system` with `values` as its `args` equals the original with its own."""

    system: System
    values: tuple[Array, ...]
    uses_time: bool


def purify(system: System, y: Array, args: PyTree) -> Pure:
    """Gather what the system reads, from `args` or from closures, so that a rule can see it."""
    values: dict[int, Array] = {}
    timed: list[bool] = []

    def lift(function: Callable[..., Array], *first: Any) -> Callable[..., Array]:
        hoisted = hoist(lambda t, y: function(*first, t, y, args), y)
        values.update((id(value), value) for value in hoisted.values)
        places = [list(values).index(id(value)) for value in hoisted.values]
        timed.append(hoisted.uses_time)
        call = hoisted.call
        return lambda t, y, given: call(jnp.asarray(t, y.dtype), y, [given[i] for i in places])

    def convert(impulse: Any, blank: Any = np.zeros(y.shape, y.dtype)) -> Any:  # noqa: B008
        jump = lift(jumped, impulse)
        if isinstance(impulse, Impulse):
            guard, only_if = lift(level, impulse), lift(allowed, impulse)
            return Impulse(guard, jump, impulse.direction, only_if, impulse.at_start)
        every = lift(lambda t, y, args: impulse.interval(args))
        return TimedImpulse(lambda given: every(0.0, blank, given), jump)

    pure = System(lift(system.velocity), [convert(impulse) for impulse in system.impulses])
    return Pure(pure, tuple(values.values()), any(timed))


@compiled
def uses_time(system: System, y: Array, args: PyTree) -> bool:
    """Whether the field, a guard or a jump reads `t`. Compiled, so that it is traced only once."""
    return purify(system, y, args).uses_time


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

    def jvp(primals: Any, tangents: Any) -> Any:
        result, values, where = attach(*primals), primals[1], moved(tangents[1])
        if not where:
            return result, jax.tree.map(jnp.zeros_like, result)
        varied, changes = ([each[i] for i in where] for each in (values, tangents[1]))
        return result, rule(
            result, primals[2], lambda new: replace(values, where, new), varied, changes
        )

    attach.defjvp(jvp, symbolic_zeros=True)
    return attach(jax.lax.stop_gradient(result), tuple(values), jax.lax.stop_gradient(context))
