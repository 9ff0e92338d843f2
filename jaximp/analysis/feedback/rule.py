"""The best rule of the model's own form, by a search over its simulated paths.

They are the random paths of `risk`, with two more states: what has been earned, and the number of
thresholds that have fired.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.chance.noise import diffusion_of
from ...core.options import options_of
from ...core.pointwise import at_points
from ...core.system import AnyImpulse, Impulse, System, allowed, jumped, level, thresholds
from ...ranges import Range, range_of
from ..phase_space import latin_hypercube
from ..risk.ensemble import Ensemble, pose, run
from ..risk.policy import PolicyGoal, response_surface_search, scan
from ..risk.sample import first_step, with_step
from ..risk.survey import surveyed
from .grid import Grid
from .problem import Control
from .refinement import Domain

# Paths end where the discount is the exponential of minus this: without noise, with it, and in the
# search with noise.
_HORIZON, _NOISY_HORIZON, _SEARCH_HORIZON = 18.0, 11.0, 6.0
# The search takes the step that `risk` tries first. The paths that judge it take this many in one.
_SUBSTEPS = 6
# A policy that looks only once in a step acts late. So its simulation cuts that step into so many.
_LOOKS = 4
# A rule that fires more often than this is passed over.
_MOST_FIRINGS = 5000
# Without noise: for each parameter the points of a scan and the members of the population, and the
# most generations.
_SCANNED, _MEMBERS, _GENERATIONS = 256, 16, 60
# With noise: the paths of an estimate, and the share of them that may fail.
_SEARCH_PATHS, _FAILING = 6000, 1e-3


class _Part(eqx.Module):
    """The function with this `role`, of the system or of the impulse at an `index`, for the two
    more states."""

    control: Control
    role: str = eqx.field(static=True)
    index: int = eqx.field(static=True, default=0)

    def __call__(self, t: Any, whole: Array, args: PyTree) -> Array:
        control, system, y = self.control, self.control.system, whole[:-2]
        weight = jnp.exp(-control.discount * t)
        if self.role == "field":
            income = weight * control.income(t, y, args)
            return jnp.hstack([system.velocity(t, y, args), income, 0 * income])
        if self.role == "noise":
            noise = diffusion_of(system, t, y, args)
            return jnp.pad(noise, [(0, 2)] + [(0, 0)] * (noise.ndim - 1))
        impulse: Any = system.impulses[self.index]
        if self.role != "jump":
            return {"guard": level, "only_if": allowed}[self.role](impulse, t, y, args)
        after, count = jumped(impulse, t, y, args), whole[-1] + float(isinstance(impulse, Impulse))
        earned = whole[-2] + weight * control.reward(y - after, args)
        return jnp.hstack([after, earned, jnp.where(count > _MOST_FIRINGS, np.nan, count)])


def _widened(control: Control) -> System:
    part = functools.partial(_Part, control)

    def widened(index: int, impulse: AnyImpulse) -> AnyImpulse:
        roles = [
            "jump",
            *["guard"] * isinstance(impulse, Impulse),
            *["only_if"] * bool(impulse.only_if),
        ]
        return dataclasses.replace(impulse, **{role: part(role, index) for role in roles})

    impulses = [widened(*each) for each in enumerate(control.system.impulses)]
    return System(part("field"), impulses, noise=control.system.noise and part("noise"))


def _earned(path: Any, args: PyTree) -> Array:
    return path.y[-2]


def ruled_ensemble(control: Control, y: np.ndarray, seed: int) -> Ensemble:
    """The paths from the start `y` under the model's own rule. Its `step` is 0 without noise, and
    each of its `substeps` is a step of the policy."""
    is_noisy = control.system.noise is not None
    until = (_NOISY_HORIZON if is_noisy else _HORIZON) / float(control.discount)
    options = options_of(control.settings)
    plain = pose(control.system, y, control.args, [until], None, [_earned], seed, None, options)
    if is_noisy:
        plain, rate = surveyed(plain)
        plain = with_step(plain, first_step(plain, rate) / (_SUBSTEPS * _LOOKS), _LOOKS)
    signs = jax.tree.map(lambda x: np.pad(x, (0, 2)), plain.signs)
    wider = {"y": np.pad(y, (0, 2)), "states": (*plain.states, "earned", "fired"), "signs": signs}
    return dataclasses.replace(plain, system=_widened(control), **wider)


def rule_earnings(ensemble: Ensemble, rules: Mapping[str, Any], paths: int) -> np.ndarray:
    """A row for each rule, with what each of the same paths earns, or NaN if it fails."""
    own = {name: np.repeat(values, paths) for name, values in rules.items()}
    outcome = run(ensemble, max(map(len, own.values()), default=paths), own, paths)
    return np.where(outcome.failed, np.nan, outcome.values[:, 0]).reshape(-1, paths)


def best_rule(ensemble: Ensemble, bounds: Mapping[str, Range]) -> dict[str, float]:
    if not bounds:
        return {}
    low, high = np.array([*bounds.values()]).T
    goal = PolicyGoal(tuple(bounds), low, high, 1, _FAILING)
    place = _by_regression(ensemble, goal) if ensemble.step else _by_evolution(ensemble, goal)
    return {name: float(x) for name, x in goal.values_at(place).items()}


def _by_regression(ensemble: Ensemble, goal: PolicyGoal) -> np.ndarray:
    """As `optimize_risk` searches. The paths are shorter and coarser than those that will judge the
    rule, and have other random numbers."""
    times, seed = (
        ensemble.times * _SEARCH_HORIZON / _NOISY_HORIZON,
        ensemble.seed ^ np.uint32(2**31),
    )
    rough = with_step(
        dataclasses.replace(ensemble, times=times, seed=seed), _SUBSTEPS * float(ensemble.step)
    )
    place = scan(rough, goal, _SEARCH_PATHS // 2)[1]
    return response_surface_search(rough, goal, _SEARCH_PATHS, place).place


def _by_evolution(ensemble: Ensemble, goal: PolicyGoal) -> np.ndarray:
    """SciPy's differential evolution, from the best of a scan and the model's own values."""
    from scipy.optimize import differential_evolution

    def cost(places: np.ndarray) -> np.ndarray:
        earned = rule_earnings(ensemble, goal.values_at(places.T), 1)[:, 0]
        return np.where(np.isnan(earned), np.inf, -earned)

    dimension = len(goal.names)
    # The best rule often lies on a bound, so some of the scan does too.
    tried = np.clip(1.1 * latin_hypercube(_SCANNED * dimension, dimension) - 0.05, 0, 1)
    own = np.array([ensemble.args[name] for name in goal.names])
    tried[0] = np.clip((own - goal.low) / (goal.high - goal.low), 0, 1)
    first = tried[np.argsort(cost(tried.T))[: _MEMBERS * dimension]]
    how: Any = {"init": first, "maxiter": _GENERATIONS, "rng": 0, "tol": 1e-8, "polish": False}
    return differential_evolution(
        cost, [(0, 1)] * dimension, vectorized=True, updating="deferred", **how
    ).x


def _through(y: Array, control: Control, names: tuple[str, ...]) -> Array:
    """For each threshold and each of these parameters, a Newton step to the value that puts the
    threshold at `y`."""

    def guards(values: Array) -> Array:
        args = control.args | dict(zip(names, values))
        return jnp.stack([level(each, 0 * y[0], y, args) for each in thresholds(control.system)])

    present = jnp.stack([control.args[name] for name in names])
    return present - guards(present)[:, None] / jax.jacfwd(guards)(present)


def rule_bounds(
    control: Control, asked: Mapping[str, Range | None], grid: Grid, domain: Domain
) -> dict[str, Range]:
    """A threshold's parameter that has no bounds gets those which move it across the grid, and
    across twice the typical size of the states."""
    low = np.minimum(grid.low, domain.y - 2 * domain.size)
    high = np.maximum(grid.high, domain.y + 2 * domain.size)
    low, high = np.where(domain.natural, 0, np.column_stack([low, high])).T
    names, found = tuple(name for name, each in asked.items() if each is None), {}
    nodes = Grid(low, high, grid.fine, 2).nodes
    values = at_points(_through, nodes, control, names) if names else []
    for name, column in zip(names, np.transpose(values)):
        least, most = range_of(control.system.ranges, name, control.args[name])
        ends = np.clip(np.append(column[np.isfinite(column)], control.args[name]), least, most)
        found |= {name: (float(ends.min()), float(ends.max()))} if np.ptp(ends) else {}
    return found | {name: each for name, each in asked.items() if each}
