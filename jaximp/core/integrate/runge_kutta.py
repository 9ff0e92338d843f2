"""One step of an embedded explicit Runge-Kutta pair, from its Butcher tableau. It also gives the
range of each guard's rate over the stages, for event detection."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from diffrax import ButcherTableau
from jax.typing import DTypeLike
from jaxtyping import Array

from ..compile.scalarize import hidden_one, stored
from .components import Components, shifted

Field = Callable[[Array, Components], Components]
# The rate of change of each guard, from a time, a state and a velocity.
Rates = Callable[[Array, Components, Components], Components]


class StepEstimate(NamedTuple):
    """The end of a step, its error estimate, and the range of each guard's rate along it."""

    z: Components
    velocity: Components
    error: Components
    lowest_rate: Components
    highest_rate: Components


class _Stages(NamedTuple):
    """The stages so far, one in each row, and the point of the last."""

    slopes: Array
    point: Components
    lowest_rate: Components
    highest_rate: Components


def _combine(weights: Iterable[float], stages: list[Components]) -> Components:
    used = [(float(w), stage) for w, stage in zip(weights, stages) if w != 0]
    return tuple(
        functools.reduce(jax.lax.add, (w * stage[i] for w, stage in used))
        for i in range(len(stages[0]))
    )


def _extremes(values: Sequence[Array], one: Array) -> tuple[Array, Array]:
    """The least and the greatest, or NaN if any is. `jnp.minimum` would test for NaN at each value,
    which takes three times the instructions."""
    has_nan = jnp.isnan(stored(functools.reduce(jax.lax.add, values), one))
    least = functools.reduce(lambda a, b: jnp.where(a < b, a, b), values)
    greatest = functools.reduce(lambda a, b: jnp.where(a > b, a, b), values)
    return jnp.where(has_nan, jnp.nan, least), jnp.where(has_nan, jnp.nan, greatest)


def unrolled_step(
    tableau: ButcherTableau,
    field: Field,
    rates: Rates,
    t: Array,
    z: Components,
    velocity: Components,
    h: Array,
) -> StepEstimate:
    """The stages written out, on scalars."""
    # Dividing by a 1 that XLA cannot see keeps it from computing a stage again for each use.
    one = hidden_one(h)
    keep = lambda components: tuple(stored(piece, one) for piece in components)
    stages = [velocity]
    seen = [rates(t, z, velocity)]
    point = z
    for c, row in zip(tableau.c, tableau.a_lower):
        time = t + float(c) * h
        point = keep(shifted(z, h, _combine(row, stages)))
        stages.append(keep(field(time, point)))
        seen.append(rates(time, point, stages[-1]))
    end = stages[-1]
    if not tableau.fsal:
        point = shifted(z, h, _combine(tableau.b_sol, stages))
        end = field(t + h, point)
        seen.append(rates(t + h, point, end))
    error = tuple(h * e for e in _combine(tableau.b_error, stages))
    ranges = [_extremes(guard, one) for guard in zip(*seen)]
    lowest, highest = (tuple(each[i] for each in ranges) for i in (0, 1))
    return StepEstimate(point, end, error, lowest, highest)


def _square_tableau(tableau: ButcherTableau, dtype: DTypeLike) -> tuple[Array, Array, Array]:
    """Rows, nodes and error weights, with a last stage at the end of the step."""
    rows = [np.zeros(0), *tableau.a_lower]
    nodes = [0.0, *tableau.c]
    if not tableau.fsal:
        rows.append(tableau.b_sol)
        nodes.append(1.0)
    pad = lambda row: np.pad(row, (0, len(rows) - len(row)))
    table = lambda values: jnp.asarray(np.array(values).astype(dtype))
    return table([pad(row) for row in rows]), table(nodes), table(pad(tableau.b_error))


def _row_sum(x: Array) -> Array:
    # Over many rows, `sum(axis=0)` would keep XLA from compiling the flight as one CPU kernel.
    return functools.reduce(jax.lax.add, jnp.unstack(x))


def looped_step(
    tableau: ButcherTableau,
    field: Field,
    rates: Rates,
    t: Array,
    z: Components,
    velocity: Components,
    h: Array,
) -> StepEstimate:
    """The stages in a loop, on one vector, so that the field is compiled once."""
    a, c, b_error = _square_tableau(tableau, h.dtype)
    weigh = lambda weights, slopes: h * _row_sum(weights[:, None] * slopes)

    def add_stage(i: Array, stages: _Stages) -> _Stages:
        pick = lambda table: jax.lax.dynamic_index_in_dim(table, i, 0, False)
        time = t + pick(c) * h
        point = (z[0] + weigh(pick(a), stages.slopes),)
        slope = field(time, point)
        seen = rates(time, point, slope)
        return _Stages(
            jax.lax.dynamic_update_index_in_dim(stages.slopes, slope[0], i, 0),
            point,
            tuple(map(jnp.minimum, stages.lowest_rate, seen)),
            tuple(map(jnp.maximum, stages.highest_rate, seen)),
        )

    first = rates(t, z, velocity)
    slopes = jnp.pad(velocity[0][None], ((0, len(c) - 1), (0, 0)))
    end = jax.lax.fori_loop(1, len(c), add_stage, _Stages(slopes, z, first, first))
    error = weigh(b_error, end.slopes)
    return StepEstimate(end.point, (end.slopes[-1],), (error,), end.lowest_rate, end.highest_rate)
