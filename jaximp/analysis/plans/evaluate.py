"""A plan's path with its derivatives in the whole plan, by the chain rule over its legs.

The objective jumps whenever a firing moves past the end time. So a smooth problem fixes the number
of firings. If the last comes late, the path goes on to it, and if one more comes early, the path
stops short of it. A step of Euler's method then joins the path to the end time, and two constraints
ask that neither happens.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...core import status
from ...core.compile.jit import compiled
from ...core.records.inputs import values_at
from ..risk.summary import values_of
from .legs import LENGTH, Cursor, Goal, LegRecord, Totals, blank_cursor, is_there, legs
from .problem import PlanModel, PlanProblem
from .sums import PlanSums

_MOST_LEGS = 20_000
# Each flight has this many candidates for a maximum: its start, its end, and its best peak.
_CANDIDATES = 3


class Dual(NamedTuple):
    """Some `values`, and for each its gradient."""

    values: np.ndarray
    slopes: np.ndarray


class Trajectory(NamedTuple):
    """The path of a plan, if its `code` is `OK`.

    `totals` are those at the end. `candidates` has a row for each maximum, with minus infinity
    where a flight has none. `room` is the time from the last firing to the end, and from there to
    the next firing, if that is near. `times` and `impulses` are those of the firings, `counts` are
    their numbers in each schedule, and `cost` is the number of legs.
    """

    code: int
    cost: int
    totals: Dual = Dual(np.zeros(0), np.zeros(0))
    candidates: Dual = totals
    room: Dual = totals
    times: np.ndarray = np.zeros(0)
    impulses: np.ndarray = np.zeros(0)
    counts: np.ndarray = np.zeros(0)

    @property
    def maxima(self) -> Dual:
        best = np.arange(len(self.candidates.values)), self.candidates.values.argmax(axis=1)
        return Dual(self.candidates.values[best], self.candidates.slopes[best])


def _walk(problem: PlanProblem, plan: np.ndarray, goal: Goal, cursor: Cursor, into: list) -> Cursor:
    """The cursor at the goal. The records of its legs are added `into` a list."""
    vector, table = problem.first_vector(plan), problem.table(plan)
    while goal.linear or not is_there(cursor, goal):
        if len(into) * LENGTH > _MOST_LEGS:
            return cursor._replace(code=status.STEP_LIMIT)
        places = np.minimum(cursor.counts[:, None] + np.arange(LENGTH), table.shape[1] - 1)
        window = np.take_along_axis(table, places, axis=1)
        count, cursor, records = legs(problem.model, vector, window, goal, cursor)
        into.append(LegRecord(*(column[:count] for column in records)))
        if goal.linear:
            break
    return cursor


def legs_ahead(problem: PlanProblem) -> None:
    """Start compiling the legs."""
    window, goal = np.zeros((len(problem.scheduled), LENGTH)), Goal(np.float64(0), np.int32(0))
    legs.ahead(
        problem.model,
        problem.low,
        window,
        goal,
        blank_cursor(problem.model, problem.structure.integrals),
    )


def _joined(records: list[LegRecord]) -> LegRecord:
    return LegRecord(*map(np.concatenate, zip(*records)))


def _chained(
    problem: PlanProblem, plan: np.ndarray, legs: LegRecord, before: np.ndarray
) -> np.ndarray:
    """The gradients of all the legs' values, from those of the totals `before` them."""
    size, count = len(before), len(legs.values)
    slopes = np.zeros((*legs.values.shape, len(plan)))
    columns = problem.columns(plan, legs.counts)
    slopes[np.arange(count)[:, None], :, columns] = legs.jacobian[..., size:].swapaxes(1, 2)
    for own, jacobian in zip(slopes, legs.jacobian[..., :size]):
        own += jacobian @ before
        before = own[:size]
    return slopes


def _candidates(legs: LegRecord, slopes: np.ndarray, count: int) -> Dual:
    """For each of `count` maxima, the candidates of the flights from one firing to the next."""
    flights, size = legs.firings[-1] + 1, slopes.shape[-1]
    values = np.full((count, flights, _CANDIDATES), -np.inf)
    gradients, rows = np.zeros((*values.shape, size)), np.arange(count)
    # The states between two jumps of one instant are no part of the path.
    is_real = legs.has_flown | np.isin(np.arange(len(slopes)), [0, len(slopes) - 1])
    for flight in np.unique(legs.firings[is_real]) if count else ():
        own = np.flatnonzero(is_real & (legs.firings == flight))
        heights = legs.values[own, -2 * count :].reshape(-1, count)
        changes = slopes[own, -2 * count :].reshape(-1, count, size)
        # The last leg is one of no length, whose ends would pass for peaks.
        inner = heights[1 : -3 if flight == flights - 1 else -1]
        places = [0, -1, *[1 + inner.argmax(axis=0) for _ in inner[:1]]]
        for i, place in enumerate(places):
            values[:, flight, i], gradients[:, flight, i] = (
                heights[place, rows],
                changes[place, rows],
            )
    width = flights * _CANDIDATES
    return Dual(values.reshape(count, width), gradients.reshape(count, width, size))


def _next_firing(
    problem: PlanProblem, plan: np.ndarray, cursor: Cursor, before: np.ndarray
) -> tuple[float, np.ndarray]:
    """The time of the next firing and its gradient, if that is within a usual wait of the end."""
    ensemble, ahead = problem.model.ensemble, []
    furthest = ensemble.times[-1] + ensemble.duration / (cursor.firings + 1)
    if cursor.firings >= problem.structure.most_firings:
        return furthest, 0 * before[0]
    end = _walk(problem, plan, Goal(furthest, cursor.firings), cursor, ahead)
    if end.code != status.OK or not end.due.any():
        return furthest, 0 * before[0]
    return end.z[0], _chained(problem, plan, _joined(ahead), before)[-1, 0] if ahead else before[0]


def trajectory(problem: PlanProblem, plan: np.ndarray, firings: int | None = None) -> Trajectory:
    """The path with so many `firings`, or by default with all that come by the end."""
    ensemble, records = problem.model.ensemble, []
    until, most = ensemble.times[-1], np.int32(_MOST_LEGS if firings is None else firings)
    first = blank_cursor(problem.model, problem.structure.integrals)
    cursor = _walk(problem, plan, Goal(until, most), first, records)
    if firings is not None and cursor.firings < firings:
        cursor = _walk(
            problem, plan, Goal(until + ensemble.duration, most, np.True_), cursor, records
        )
    if cursor.code == status.OK and cursor.firings < (firings or 0):
        cursor = cursor._replace(code=status.NO_IMPULSE)
    end = _walk(problem, plan, Goal(until, most, linear=np.True_), cursor, records)
    path, size = _joined(records), len(end.z)
    if end.code != status.OK:
        return Trajectory(int(end.code), len(path.values))
    slopes = _chained(problem, plan, path, np.zeros((size, len(plan))))
    fired = np.flatnonzero(path.impulse >= 0)
    times = path.values[fired, 0]
    last = (times[-1], slopes[fired[-1], 0]) if len(fired) else (ensemble.t0, 0 * plan)
    following = until + ensemble.duration, 0 * plan
    if firings is not None and problem.structure.has_free_times:
        following = _next_firing(problem, plan, cursor, slopes[-2, :size])
    return Trajectory(
        int(status.OK),
        len(path.values),
        Dual(end.z, slopes[-1, :size]),
        _candidates(path, slopes, problem.structure.maxima),
        Dual(np.array([until - last[0], following[0] - until]), np.array([-last[1], following[1]])),
        times,
        path.impulse[fired],
        end.counts,
    )


@compiled
def reported(model: PlanModel, z: Any, maxima: Any, vector: Any) -> tuple[Array, Any]:
    """The objective and the requirements, and their Jacobians in these three arrays."""
    ensemble, n = model.ensemble, model.ensemble.y.size

    def function(z: Array, maxima: Array, vector: Array) -> tuple[Array, Array]:
        end = Totals.unpacked(z, n)
        args = values_at(ensemble.system.inputs, end.t, model.given(vector)[1])
        integrals, heights = iter(end.y[n:]), iter(maxima)
        facts = end.y[:n], end.t, jnp.asarray(False), end.impulses, end.removed
        sums = PlanSums(
            lambda _: next(heights), *facts, lambda *_: next(integrals), args, ensemble.t0
        )
        values = values_of(ensemble.reports, sums, args)
        return values, values

    jacobians, values = jax.jacfwd(function, (0, 1, 2), has_aux=True)(z, maxima, vector)
    return values, jacobians


def functions_at(
    problem: PlanProblem, plan: np.ndarray, path: Trajectory, maxima: np.ndarray
) -> tuple[Dual, np.ndarray]:
    """The objective times its sign and the requirements, if the maxima were these; and their
    derivatives in the maxima."""
    vector = problem.first_vector(plan)
    values, (in_totals, in_maxima, in_vector) = reported(
        problem.model, path.totals.values, maxima, vector
    )
    slopes = in_totals @ path.totals.slopes
    slopes[:, : len(problem.constant)] += in_vector[:, problem.constant]
    signs = np.append(problem.sign, np.ones(len(problem.labels)))[:, None]
    return Dual(signs[:, 0] * values, signs * slopes), signs * in_maxima


def true_functions(problem: PlanProblem, plan: np.ndarray, path: Trajectory) -> Dual:
    """`functions_at` the path's own maxima. They are NaN if it has failed."""
    if path.code != status.OK:
        count = 1 + len(problem.labels)
        return Dual(np.full(count, np.nan), np.zeros((count, len(plan))))
    found, in_maxima = functions_at(problem, plan, path, path.maxima.values)
    return found._replace(slopes=found.slopes + in_maxima @ path.maxima.slopes)
