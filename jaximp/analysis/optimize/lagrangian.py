"""Climbing from several starts at once: Optax steps on an augmented Lagrangian, with backing
off."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ...core.compile.jit import compiled
from ..cycles.find import Effort
from .problem import Landscape, Sample, merge

# The line search is ours, since a step can land where there is no cycle to evaluate.
_LBFGS = optax.lbfgs(linesearch=None)
_ROUNDS = 10
# Newton's method takes over from this accuracy, relative to each function's scale.
_ROUGH = 1e-4
_LONGEST = 0.25


class Penalty(NamedTuple):
    """For each row: the scale of each function, and the requirements' multipliers and weight."""

    scales: Any
    multipliers: Any
    weight: Any

    def pull(self, values: Any, xp: Any = np) -> Any:
        return xp.maximum(0, self.multipliers - self.weight * (values / self.scales)[..., 1:])

    def merit(self, values: Any, xp: Any = np) -> Any:
        cost = (self.pull(values, xp) ** 2 / (2 * self.weight)).sum(axis=-1)
        return cost - (values / self.scales)[..., 0]

    def gradient(self, sample: Sample) -> np.ndarray:
        """The merit's gradient, less what would push through a bound."""
        weights = np.concatenate([np.ones_like(self.weight), self.pull(sample.values)], axis=-1)
        slope = -np.einsum("rf,rfu->ru", weights / self.scales, sample.slopes)
        return np.where(((sample.u <= 0) & (slope > 0)) | ((sample.u >= 1) & (slope < 0)), 0, slope)


def _on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


@compiled
def _begin(optimizer: Any, u: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), jax.vmap(optimizer.init)(u))


@compiled
def _propose(optimizer: Any, landscape: Any, penalty: Penalty, state: Any, *point: Any) -> Any:
    def one(penalty: Penalty, state: Any, u: Any, seed: Any, merit: Any, gradient: Any) -> Any:
        # For optimisers that bring a line search of their own.
        value_fn = lambda u: penalty.merit(
            landscape.values(jnp.clip(u, 0, 1), seed, Effort())[0], jnp
        )
        update = optax.with_extra_args_support(optimizer).update
        return update(gradient, state, u, value=merit, grad=gradient, value_fn=value_fn)

    with jax.numpy_dtype_promotion("standard"):
        return jax.vmap(one)(penalty, state, *point)


def _descend(
    landscape: Landscape,
    here: Sample,
    penalty: Penalty,
    going: np.ndarray,
    optimizer: Any,
    budget: int,
) -> Sample:
    """Lower the merit of each row until its gradient is small, or no step helps."""
    searching, optimizer = optimizer is None, optimizer or _LBFGS
    fresh = state = _on_host(_begin(optimizer, here.u))
    step, moved = np.zeros_like(here.u), going
    radius = np.full((len(going), 1), _LONGEST)
    for _ in range(budget):
        merit, gradient = penalty.merit(here.values), penalty.gradient(here)
        going = going & (np.abs(gradient).max(axis=1) > _ROUGH) & (radius[:, 0] > 1e-9)
        if not going.any():
            break
        point = (x.astype(here.u.dtype) for x in (here.u, here.seed, merit, gradient))
        update, new = _on_host(
            _propose(optimizer, None if searching else landscape, penalty, state, *point)
        )
        update = np.where((gradient == 0) & np.isin(here.u, (0, 1)), 0, update)
        downhill = (
            np.sum(update * gradient, axis=1) < 0 if searching else np.isfinite(update).all(axis=1)
        )
        state = merge(moved, merge(downhill, new, fresh), state)
        step = merge(moved, merge(downhill, update, -gradient), step)
        length = np.maximum(np.abs(step).max(axis=1, keepdims=True), 1e-300)
        step = step * np.minimum(1, radius / length)
        trial = landscape.sample(np.clip(here.u + step, 0, 1), here.seed, going)
        moved = going & trial.alive & ((penalty.merit(trial.values) < merit) | (not searching))
        here = merge(moved, trial, here)
        radius = merge(moved, np.minimum(2 * radius, _LONGEST), np.minimum(radius, length) / 3)
    return here


def scales_of(sample: Sample) -> np.ndarray:
    """How much each function changes across the box, as the living starts see it."""
    alive = sample.alive
    slopes = np.median(np.abs(sample.slopes[alive]).max(axis=2), axis=0)
    scales = np.maximum(slopes, 0.1 * np.median(np.abs(sample.values[alive]), axis=0))
    return np.where(scales > 0, scales, 1)


def climb(
    landscape: Landscape, here: Sample, optimizer: Any, budget: int
) -> tuple[Sample, Penalty]:
    """Each living row, taken near to a local optimum or as near to feasible as it gets."""
    rows, scales, going = len(here.u), scales_of(here), here.alive
    penalty = Penalty(
        np.tile(scales, (rows, 1)), np.zeros((rows, len(scales) - 1)), np.full((rows, 1), 30.0)
    )
    penalty = Penalty(*(x.astype(here.u.dtype) for x in penalty))
    for _ in range(_ROUNDS):
        here = _descend(landscape, here, penalty, going, optimizer, budget)
        pull = penalty.pull(here.values)
        change = (np.abs(pull - penalty.multipliers) / penalty.weight).max(axis=1, initial=0)
        penalty = merge(going, Penalty(penalty.scales, pull, 4 * penalty.weight), penalty)
        if not (going := going & (change > _ROUGH / 10)).any():
            break
    return here, penalty
