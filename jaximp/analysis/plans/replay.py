"""A plan replayed by `simulate`, which shares none of the search's legs."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.options import options_of
from ...core.paths.simulate import Path, simulate
from ...core.pointwise import at_points
from ...core.records.inputs import values_at
from ...core.status import is_ok
from ...core.system import AnyImpulse, System, allowed, jumped, level, with_functions
from ...errors import collected_doubts
from .evaluate import reported
from .problem import PlanModel, PlanProblem

# A table is filled up to a multiple of this length, so that most plans share one program.
_ROWS = 1024


def _own(model: PlanModel, y: Array, args: PyTree) -> tuple[Array, PyTree]:
    """The user's states, and the parameters with the schedules' present values."""
    now = y[y.size - 2 * len(model.schedules) :]
    return y[: model.ensemble.y.size], args | {
        x.name: now[i] for i, x in enumerate(model.schedules)
    }


class _Part(eqx.Module):
    """The field, or the function with this `role` in the impulse at an `index`, for more states:
    the user's, the integrals, each schedule's present value, and its number of firings."""

    model: PlanModel
    table: Array | None
    role: str = eqx.field(static=True)
    index: int = eqx.field(static=True, default=0)

    def __call__(self, t: Any, whole: Array, args: PyTree) -> Array:
        system, schedules = self.model.ensemble.system, self.model.schedules
        y, args = _own(self.model, whole, args)
        if self.role == "field":
            rates = [each(t, y, args) for each in self.model.measured(y, args).integrands]
            return jnp.hstack([system.velocity(t, y, args), *rates, jnp.zeros(2 * len(schedules))])
        impulse: Any = system.impulses[self.index]
        if self.role != "jump":
            return {"guard": level, "only_if": allowed}[self.role](impulse, t, y, args)
        assert self.table is not None
        count = len(schedules)
        counts = whole[whole.size - count :] + np.array(
            [self.index in x.impulses for x in schedules], float
        )
        values = self.table[
            np.arange(count), jnp.minimum(jnp.round(counts).astype(int), self.table.shape[1] - 1)
        ]
        integrals = whole[y.size : whole.size - 2 * count]
        return jnp.hstack([jumped(impulse, t, y, args), integrals, values, counts])


def _widened(model: PlanModel, table: np.ndarray) -> System:
    system, filled = (
        model.ensemble.system,
        np.pad(table, ((0, 0), (0, -table.shape[1] % _ROWS)), "edge"),
    )

    def widened(index: int, impulse: AnyImpulse) -> AnyImpulse:
        part = lambda role: _Part(model, filled if role == "jump" else None, role, index)  # pyright: ignore[reportArgumentType]
        return with_functions(impulse, part)

    impulses = [widened(*each) for each in enumerate(system.impulses)]
    return System(_Part(model, None, "field"), impulses, inputs=system.inputs)


def _heights(point: Array, model: PlanModel, args: PyTree) -> Array:
    t, (y, args) = point[0], _own(model, point[1:], args)
    args = values_at(model.ensemble.system.inputs, t, args)
    return jnp.stack([each(t, y, args) for each in model.measured(y, args).maxima])


def replay(problem: PlanProblem, plan: np.ndarray, maxima: np.ndarray) -> tuple[Path, np.ndarray]:
    """The simulated path, and on it the objective and the requirements; NaN if it fails. Samples
    can only show that one of the claimed `maxima` is too low."""
    model, ensemble, n = problem.model, problem.model.ensemble, problem.model.ensemble.y.size
    vector, table = problem.first_vector(plan), problem.table(plan)
    integrals = problem.structure.integrals
    y, args = model.given(vector)
    y = np.concatenate([y, np.zeros(integrals), table[:, 0], 0 * table[:, 0]])
    system = _widened(model, table) if len(y) > n else ensemble.system
    how = {"t0": ensemble.t0, "throw": False, **options_of(ensemble.settings)}
    whole = simulate(system, y, args, ensemble.times[-1], **how)
    states = "y", "y_before", "y_after", "final", "at_times"
    path = dataclasses.replace(whole, **{key: getattr(whole, key)[..., :n] for key in states})
    if not is_ok(path.status):
        return path, np.full(1 + len(problem.labels), np.nan)
    weights = np.exp(-ensemble.discount * (path.impulse_times - ensemble.t0))
    impulses = weights[np.diff(path.impulse_times, prepend=-np.inf) > 0].sum()
    removed = weights @ (path.y_before - path.y_after)
    z = np.hstack([ensemble.times[-1], whole.final[: n + integrals], removed, impulses])
    if len(maxima):
        # Of the points at one instant, only the first and the last are on the path.
        gaps = np.diff(whole.t, prepend=-np.inf, append=np.inf) > 0
        points = np.column_stack([whole.t, whole.y])[gaps[:-1] | gaps[1:]]
        maxima = np.maximum(maxima, at_points(_heights, points, model, args).max(axis=0))
    return path, np.asarray(reported(model, z, maxima, vector)[0])


def replay_ahead(problem: PlanProblem) -> None:
    """Compile the replay, by following the guess for a moment."""
    ensemble = problem.model.ensemble
    brief = dataclasses.replace(ensemble, times=ensemble.t0 + np.array([1e-6 * ensemble.duration]))
    problem = dataclasses.replace(problem, model=dataclasses.replace(problem.model, ensemble=brief))
    with collected_doubts():
        replay(problem, problem.plan_of(problem.guess), np.zeros(problem.structure.maxima))
