"""The best rule of the model's own form, by a search over its simulated paths.

They are the random paths of `risk`, with two more states: what has been earned, and how many more
thresholds may fire.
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
from ...core.system import Impulse, System, allowed, jumped, level, with_functions
from ...ranges import Range
from ..phase_space import latin_hypercube, with_bounds
from ..risk.ensemble import Ensemble, pose, run
from ..risk.policy import PolicyGoal, response_surface_search
from ..risk.sample import first_step, with_step
from ..risk.survey import surveyed
from .problem import Control

# Paths end where the discount is the exponential of minus this: without noise, with it, and in the
# search with noise.
_HORIZON, _NOISY_HORIZON, _SEARCH_HORIZON = 18.0, 11.0, 6.0
# The search takes the step that `risk` tries first. The paths that judge it take this many in one.
_SUBSTEPS = 6
# A policy that looks only once in a step acts late. So its simulation cuts that step into so many.
_LOOKS = 4
# A rule is passed over if it fires this many times as often as the best policy, and so many more.
_OFTENER, _SPARE_FIRINGS = 4, 1000
# Without noise: for each parameter the points of a scan and the members of the population, and the
# most generations.
_SCANNED, _MEMBERS, _GENERATIONS = 256, 16, 60
# With noise: the steps in all paths of an estimate, its fewest paths, and the share of them that
# may fail.
_SEARCH_STEPS, _FEWEST_PATHS, _FAILING = 1.6e6, 100, 1e-2
# The evolution then has this many times fewer paths, and so many generations for each parameter.
# The first surface reaches this fraction of the bounds.
_FEWER, _NOISY_GENERATIONS, _REACH = 32, 5, 0.08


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
        after, left = jumped(impulse, t, y, args), whole[-1] - float(isinstance(impulse, Impulse))
        earned = whole[-2] + weight * control.reward(y - after, args)
        return jnp.hstack([after, earned, jnp.where(left < 0, np.nan, left)])


def _widened(control: Control) -> System:
    part = functools.partial(_Part, control)
    impulses = [
        with_functions(x, functools.partial(part, index=i))
        for i, x in enumerate(control.system.impulses)
    ]
    return System(part("field"), impulses, noise=control.system.noise and part("noise"))


def _earned(path: Any, args: PyTree) -> Array:
    return path.y[-2]


def ruled_ensemble(control: Control, y: np.ndarray, seed: int, longest: float) -> Ensemble:
    """The paths from the start `y` under the model's own rule. Its `step` is 0 without noise, and
    each of its `substeps` is a step of the policy, and at most the `longest`."""
    is_noisy = control.system.noise is not None
    until = (_NOISY_HORIZON if is_noisy else _HORIZON) / float(control.discount)
    options = options_of(control.settings)
    plain = pose(control.system, y, control.args, [until], None, [_earned], seed, None, options)
    if is_noisy:
        plain, rate = surveyed(plain)
        plain = with_step(
            plain, min(first_step(plain, rate) / (_SUBSTEPS * _LOOKS), longest), _LOOKS
        )
    signs = jax.tree.map(lambda x: np.pad(x, (0, 2)), plain.signs)
    start = np.append(y, [0, _SPARE_FIRINGS])
    wider = {"y": start, "states": (*plain.states, "earned", "left"), "signs": signs}
    return dataclasses.replace(plain, system=_widened(control), **wider)


def with_firings(ensemble: Ensemble, firings: float) -> Ensemble:
    """The ensemble for rules to compare with a policy that fires so often."""
    start = np.append(ensemble.y[:-1], _OFTENER * firings + _SPARE_FIRINGS)
    return dataclasses.replace(ensemble, y=start)


def rule_earnings(ensemble: Ensemble, rules: Mapping[str, Any], paths: int) -> np.ndarray:
    """A row for each rule, with what each of the same paths earns, or NaN if it fails."""
    own = {name: np.repeat(values, paths) for name, values in rules.items()}
    outcome = run(ensemble, max(map(len, own.values()), default=paths), own, paths)
    return np.where(outcome.failed, np.nan, outcome.values[:, 0]).reshape(-1, paths)


def best_rule(
    ensemble: Ensemble, bounds: Mapping[str, Range], guess: Mapping[str, float]
) -> dict[str, float]:
    if not bounds:
        return {}
    low, high = np.array([*bounds.values()]).T
    goal = PolicyGoal(tuple(bounds), low, high, 1, _FAILING)
    known = np.array([[each[name] for name in bounds] for each in (guess, ensemble.args)])
    known = np.clip((known - low) / (high - low), 0, 1)
    if ensemble.step:
        place = _with_noise(ensemble, goal, known)
    else:
        place = _evolved(ensemble, goal, known, 1, _GENERATIONS)
    return {name: float(x) for name, x in goal.values_at(place).items()}


def _losses(ensemble: Ensemble, goal: PolicyGoal, places: np.ndarray, paths: int) -> np.ndarray:
    earned = rule_earnings(ensemble, goal.values_at(places), paths).mean(axis=1)
    return np.where(np.isnan(earned), np.inf, -earned)


def _with_noise(ensemble: Ensemble, goal: PolicyGoal, known: np.ndarray) -> np.ndarray:
    """A few paths for each rule show where the best ones lie, and there the response surfaces of
    `optimize_risk` take over. The paths are shorter and coarser than those that will judge the
    rule, and have other random numbers."""
    times, step = ensemble.times * _SEARCH_HORIZON / _NOISY_HORIZON, _SUBSTEPS * ensemble.step
    rough = dataclasses.replace(ensemble, times=times, seed=ensemble.seed ^ np.uint32(2**31))
    rough, dimension = with_step(rough, float(step)), len(goal.names)
    paths = int(max(_SEARCH_STEPS * step / rough.duration / dimension, _FEWEST_PATHS))
    first = _evolved(rough, goal, known, max(paths // _FEWER, 4), _NOISY_GENERATIONS * dimension)
    # A surface cannot follow a jump in the objective, and may then lead away from the best.
    places = np.vstack(
        [known, first, response_surface_search(rough, goal, paths, first, _REACH).place]
    )
    return places[np.argmin(_losses(rough, goal, places, paths))]


def _evolved(
    ensemble: Ensemble, goal: PolicyGoal, known: np.ndarray, paths: int, generations: int
) -> np.ndarray:
    """The best place by SciPy's differential evolution, from the best of a scan and those
    `known`."""
    from scipy.optimize import differential_evolution

    cost = lambda places: _losses(ensemble, goal, places.T, paths)
    dimension, scanned = len(goal.names), _SCANNED if paths == 1 else 3 * _MEMBERS
    tried = np.vstack([known, with_bounds(latin_hypercube(scanned * dimension, dimension))])
    first = tried[np.argsort(cost(tried.T))[: _MEMBERS * dimension]]
    how: Any = {"init": first, "maxiter": generations, "rng": 0, "tol": 1e-8, "polish": False}
    how |= {"vectorized": True, "updating": "deferred"}
    return differential_evolution(cost, [(0, 1)] * dimension, **how).x
