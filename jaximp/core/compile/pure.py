"""A system as a pure function of a flat list of arrays, and derivative rules over that list."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..system import AnyImpulse, Impulse, System, allowed, jumped, level, time_at
from .closures import frozen, hoist, is_traced, moved
from .host import to_host, transforming
from .jit import traced_once


class Pure(NamedTuple):
    """`system` with `values` as its `args` equals the original with its own."""

    system: System
    values: PyTree
    uses_time: bool


def purify(system: System, y: Array, args: PyTree) -> Pure:
    """Gather the arrays that the system reads, from `args` or from closures, so that a custom
    derivative rule can take them as arguments.

    On the host no such rule is used, and the system stays as it is.
    """
    if not transforming():
        return Pure(system, args, uses_time(system, y, args))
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

    def lift_time(time: Callable[[PyTree], Array]) -> Callable[[PyTree], Array]:
        lifted = lift(lambda t, y, args: time(args))
        return lambda given: lifted(0.0, blank, given)

    def convert(impulse: AnyImpulse) -> AnyImpulse:
        new: dict[str, Any] = {"jump": lift(jumped, impulse)}
        if impulse.only_if is not None:
            new["only_if"] = lift(allowed, impulse)
        if isinstance(impulse, Impulse):
            return dataclasses.replace(impulse, guard=lift(level, impulse), **new)
        if impulse.at is not None:
            return dataclasses.replace(impulse, at=lift_time(impulse.dates), **new)
        if impulse.first is not None:
            new["first"] = lift_time(impulse.dates)
        return dataclasses.replace(impulse, every=lift_time(impulse.interval), **new)

    period = system.period
    pure = dataclasses.replace(
        system,
        field=lift(system.velocity),
        impulses=list(map(convert, system.impulses)),
        period=None if period is None else lift_time(functools.partial(time_at, period)),
    )
    return Pure(pure, tuple(values.values()), any(timed))


@contextlib.contextmanager
def concretely(system: System, y: Array, args: PyTree, *more: PyTree) -> Iterator[tuple]:
    """Yield the arguments with their derivatives stopped.

    Under a `grad` with no `jit` or `vmap`, they then have concrete values. In that case the `with`
    block leaves the transformation, so that a search inside it runs on the host.
    """
    fixed = frozen((system, y, args, *more))
    plain = transforming() and not is_traced(fixed) and not is_traced(purify(*fixed[:3]).values)
    with jax.core.eval_context() if plain else contextlib.nullcontext():
        yield to_host(fixed) if plain else fixed


@traced_once
def uses_time(system: System, y: Array, args: PyTree) -> bool:
    """Whether the field, a guard or a jump reads `t`."""
    return purify(system, y, args).uses_time


def with_tangent(
    result: PyTree, values: Sequence[Array], context: PyTree, rule: Callable[..., PyTree]
) -> PyTree:
    """`result`, found by iteration, given the derivative that `rule` computes.

    `rule(result, context, values, where, tangents)` gets the places and tangents of the values
    being differentiated. Any other array that it reads must come in `context`. It is traced only if
    a derivative is asked for, and is itself differentiable, which gives higher orders.
    """
    if not transforming():
        return result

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
        return result, rule(result, context, values, where, [d_values[i] for i in where])

    attach.defjvp(jvp, symbolic_zeros=True)
    return attach(jax.lax.stop_gradient(result), tuple(values), jax.lax.stop_gradient(context))
