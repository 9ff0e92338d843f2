"""Where each of several starts should step next: by BFGS, or by an Optax optimiser."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.compile.jit import compiled
from ..cycles.find import solve_cycle
from ..cycles.orbits import SearchOptions
from .penalty import Penalty
from .problem import OptimizationProblem, Points, function_values, merge


class Directions(Protocol):
    # Whether a step must lower the merit to be taken.
    searches: bool

    def propose(self, here: Points, gradient: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """A step for each row. Only the rows that have `moved` learn from this call."""
        ...


class BFGS:
    """The BFGS update of an inverse Hessian, for all starts at once.

    Optax's L-BFGS takes half a second to compile. SciPy's SLSQP and trust-constr run one start at a
    time, and take three to nine times as long for fewer digits (see docs/performance.md).
    """

    searches = True

    def __init__(self, here: Points):
        rows, size = here.u.shape
        self.identity = np.tile(np.eye(size), (rows, 1, 1))
        self.inverse = self.identity
        self.informed = np.zeros(rows, bool)
        self.u = here.u
        self.gradient = np.zeros_like(here.u)

    def propose(self, here: Points, gradient: np.ndarray, moved: np.ndarray) -> np.ndarray:
        self._learn(here.u - self.u, gradient - self.gradient, moved)
        self.u, self.gradient = merge(moved, (here.u, gradient), (self.u, self.gradient))
        return -np.einsum("rij,rj->ri", self.inverse, gradient)

    def _learn(self, step: np.ndarray, change: np.ndarray, moved: np.ndarray) -> None:
        curvature = np.sum(step * change, axis=1)
        convex = curvature > 0
        curvature = np.where(convex, curvature, 1)[:, None, None]
        # The first positive curvature scales the initial inverse Hessian.
        scale = curvature / np.where(convex, np.sum(change**2, axis=1), 1)[:, None, None]
        old = merge(self.informed, self.inverse, scale * self.identity)
        turn = self.identity - step[:, :, None] * change[:, None, :] / curvature
        new = turn @ old @ turn.swapaxes(1, 2) + step[:, :, None] * step[:, None, :] / curvature
        self.inverse = merge(moved, merge(convex, new, self.identity), self.inverse)
        self.informed = np.where(moved, convex, self.informed)


class Optax:
    searches = False

    def __init__(
        self, optimizer: Any, problem: OptimizationProblem, penalty: Penalty, here: Points
    ):
        self.optimizer = optimizer
        self.problem = problem
        self.penalty = penalty
        self.fresh = self.state = _begin(optimizer, here.u)

    def propose(self, here: Points, gradient: np.ndarray, moved: np.ndarray) -> np.ndarray:
        point = here.u, here.seed, self.penalty.merit(here.values), gradient
        point = tuple(x.astype(here.u.dtype) for x in point)
        step, state = _update(self.optimizer, self.problem, self.penalty, self.state, point)
        sound = np.isfinite(step).all(axis=1)
        self.state = merge(moved, merge(sound, state, self.fresh), self.state)
        return step


@compiled
def _begin(optimizer: Any, u: PyTree) -> PyTree:
    return jax.vmap(optimizer.init)(u)


@compiled
def _update(
    optimizer: Any, problem: OptimizationProblem, penalty: Penalty, state: PyTree, point: tuple
) -> tuple[PyTree, PyTree]:
    import optax

    formulation = problem.formulation

    def one(penalty: Penalty, state: PyTree, point: tuple) -> tuple[PyTree, PyTree]:
        u, seed, merit, gradient = point

        def value_fn(u: Array) -> Array:
            """For optimisers that bring a line search of their own."""
            varied = problem.low + problem.span * jnp.clip(u, 0, 1)
            posed = problem.posed.starting_at(seed).with_values(
                dict(zip(formulation.names, varied))
            )
            cycle = solve_cycle(posed, formulation.order, SearchOptions())
            values = function_values(formulation, posed, cycle, problem.extras)
            return penalty.merit(values * problem.signs - problem.levels)

        update = optax.with_extra_args_support(optimizer).update
        return update(gradient, state, u, value=merit, grad=gradient, value_fn=value_fn)

    with jax.numpy_dtype_promotion("standard"):
        return jax.vmap(one)(penalty, state, point)
