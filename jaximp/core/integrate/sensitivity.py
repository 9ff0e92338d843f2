"""Forward sensitivity analysis: the derivative rule of a flight.

The variational equations are integrated beside the state, under the same error control. At the
event, the tangent is corrected for the change in its time, `dt = -(dg/dy . dy) / (dg/dt)`, where
`dg/dt` is the guard's rate along the flow. That is the flow's part of the saltation matrix.

The rule is linear in the incoming tangent, which gives reverse mode. It calls itself, which gives
higher derivatives.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import status
from ..compile.closures import moved, replace
from ..failure import stop_gradient_unless
from .event_loop import FlightEnd, integrate
from .problem import FlightProblem, Values


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(
    problem: FlightProblem, blocks: tuple[Array, ...], values: Values, active: Array
) -> FlightEnd:
    """A differentiable `integrate`. The start comes in blocks, so constant ones cost no tangent."""
    return integrate(problem, jnp.concatenate(blocks), values, active)


def _variational(
    problem: FlightProblem, starts: int, varied: list[int], count: int
) -> FlightProblem:
    """The problem with `count` tangents: `starts` of them in the start, the rest in values."""
    size = problem.size * problem.copies

    def field(t: Array, extended: Array, values: Sequence[Array]) -> Array:
        z, tangents = extended[:size], extended[size:]
        velocity, push = jax.linearize(lambda z: problem.field(t, z, values), z)
        of_values = lambda *new: problem.field(t, z, replace(values, varied, new))
        chosen = [values[i] for i in varied]
        rates = jax.vmap(push)(tangents.reshape(count, size))
        if varied:
            jacobian = jax.jacrev if count - starts > 4 * size else jax.jacfwd
            parts = jacobian(of_values, tuple(range(len(varied))))(*chosen)
            on = lambda i, part: jnp.where(values[-1], part, 0) if i in problem.optional else part
            parts = list(map(on, varied, parts))
            forcing = jnp.concatenate([p.reshape(size, -1).T.astype(z.dtype) for p in parts])
            rates = jnp.concatenate([rates[:starts], rates[starts:] + forcing])
        return jnp.concatenate([velocity, rates.ravel()])

    return dataclasses.replace(problem, field=field, copies=problem.copies * (1 + count))


def _at_fixed_time(
    problem: FlightProblem, primals: tuple, tangents: tuple
) -> tuple[FlightEnd, Array]:
    """The outcome, and the tangent of its state with the time of the event held fixed."""
    blocks, values, active = primals
    d_blocks, d_values, _ = tangents
    started = moved(d_blocks)
    varied = moved(d_values.field)
    incoming = [d_blocks[i] for i in started] + [d_values.field[i].ravel() for i in varied]
    if not incoming:
        outcome = solve(problem, blocks, values, active)
        return outcome, jnp.zeros_like(outcome.z)
    size = problem.size * problem.copies
    count = sum(t.size for t in incoming)
    dtype = blocks[0].dtype
    edges = np.cumsum([0, *(block.size for block in blocks)])
    entries = [j for i in started for j in range(edges[i], edges[i + 1])]
    seeded = np.pad(np.array(entries, np.int32), (0, count - len(entries)), constant_values=-1)
    seeds = (seeded[:, None] == jnp.arange(size, dtype=jnp.int32)).astype(dtype)
    larger = _variational(problem, len(entries), varied, count)
    outcome = solve(larger, (*blocks, seeds.ravel()), values, active)
    ok = outcome.code == status.OK
    sensitivity = jnp.where(ok, outcome.z[size:], 0).reshape(count, size)
    direction = jnp.where(ok, jnp.concatenate([t.astype(dtype) for t in incoming]), 0)
    tangent = jnp.sum(direction[:, None] * sensitivity, axis=0)
    return outcome._replace(z=outcome.z[:size]), tangent


def fired_guard(
    problem: FlightProblem, outcome: FlightEnd, t: Array, z: Array, values: Sequence[Array]
) -> Array:
    """The value of the first guard that fired."""
    guards = jnp.stack(problem.guards(t, z[: problem.n], values))
    return jnp.sum(jnp.where(jnp.arange(len(guards)) == jnp.argmax(outcome.fired), guards, 0))


def _solve_jvp(
    problem: FlightProblem, primals: tuple, tangents: tuple
) -> tuple[FlightEnd, FlightEnd]:
    _, values, _ = primals
    _, d_values, _ = tangents
    outcome, dz = _at_fixed_time(problem, primals, tangents)
    ok = outcome.code == status.OK
    t, z, values = stop_gradient_unless(ok, (outcome.time, outcome.z, values))
    velocity = problem.field(t, z, values.field)

    # The event moves so that its guard stays zero.
    varied = moved(d_values.guards)
    chosen = [values.guards[i] for i in varied]
    guard = lambda t, z, new: fired_guard(
        problem, outcome, t, z, replace(values.guards, varied, new)
    )
    rate = jax.jvp(lambda t, z: guard(t, z, chosen), (t, z), (jnp.ones_like(t), velocity))[1]
    d_chosen = [jnp.where(ok, d_values.guards[i], 0) for i in varied]
    dt = jnp.zeros_like(t)
    # Across a steep spike the correction cancels many digits, which a second pass restores.
    for _ in range(2):
        drift = jax.jvp(guard, (t, z, chosen), (dt, dz, d_chosen))[1]
        delay = -jnp.where(ok, drift, 0) / jnp.where(ok, rate, 1)
        dt = dt + delay
        dz = dz + jnp.where(ok, velocity, 0) * delay
    none: Any = lambda x: np.zeros(x.shape, jax.dtypes.float0)
    return outcome, FlightEnd(dt, dz, none(outcome.fired), none(outcome.code))


solve.defjvp(_solve_jvp, symbolic_zeros=True)
