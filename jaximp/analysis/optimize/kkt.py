"""Newton's method on the Karush-Kuhn-Tucker conditions, and the sensitivity of their solution.

It is an active-set method that maximises f(u) on the unit box, subject to g(u) >= 0. Second
derivatives are central differences of exact gradients, which reuses compiled code. Automatic ones
would need variational equations of up to third order.
"""

from typing import NamedTuple

import numpy as np

from ..differences import finite_difference
from .problem import OptimizationProblem, Points

_ITERATIONS = 25
# The longest step, as a fraction of a range.
_LONGEST = 0.05
# Within this distance, and with the same active set, the last KKT matrix is reused.
_NEAR = 1e-4
# A gradient that changes faster than this, on the objective's scale, may have a jump.
_ABRUPT = 100


class KKTPoint(NamedTuple):
    """A point, with the variables that are `free` and whether each requirement `is_active`.

    `scales` are those of the functions there, and `prices` are the Lagrange multipliers of all
    requirements. `blocked` says that a step lost the cycle, or that the KKT matrix is not finite.
    """

    point: Points
    scales: np.ndarray
    free: np.ndarray
    is_active: np.ndarray
    prices: np.ndarray
    lagrangian_gradient: np.ndarray
    residual: float
    converged: bool = False
    blocked: bool = False


def _close(one: KKTPoint, other: KKTPoint) -> bool:
    same = np.array_equal(one.free, other.free) and np.array_equal(one.is_active, other.is_active)
    return same and np.abs(one.point.u - other.point.u).max() < _NEAR


def _differences(here: Points, sides: Points, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Central differences of values and gradients; one-sided where a neighbour has no cycle."""

    def derivatives(centre: np.ndarray, rows: np.ndarray) -> np.ndarray:
        known = [row if has_cycle else None for row, has_cycle in zip(rows, sides.has_cycle)]
        pairs = zip(steps, known[::2], known[1::2])
        return np.array([finite_difference({0: centre, h: up, -h: down}) for h, up, down in pairs])

    return derivatives(here.values, sides.values), derivatives(here.slopes, sides.slopes)


def _pairs(count: int) -> np.ndarray:
    """For each of `count` variables, a row that raises it by one and a row that lowers it."""
    return np.kron(np.eye(count), [[1], [-1]])


class KKTConditions:
    """The optimality conditions of one problem, whose functions have these `scales`."""

    def __init__(self, problem: OptimizationProblem, scales: np.ndarray):
        self.problem = problem
        self.scales = scales
        self.rtol = problem.posed.settings.rtol
        self.delta = self.rtol ** (1 / 2)

    def _scales_at(self, here: Points) -> np.ndarray:
        """A requirement may change by orders of magnitude across the box. On its overall scale, it
        would seem to be met wherever it is small, so it is judged by its size and slope here."""
        local = np.maximum(abs(here.values), abs(here.slopes).max(axis=1))
        scales = np.minimum(np.where(local > 0, local, np.inf), self.scales)
        return np.append(self.scales[0], scales[1:])

    def _sides(self, state: KKTPoint) -> Points:
        """The points a short step up and down in each free variable."""
        here, free = state.point, state.free
        moves = self.delta * _pairs(int(free.sum())) @ np.eye(len(free))[free]
        return self.problem.sample(here.u + moves, here.seed)

    def _matrix(self, state: KKTPoint) -> np.ndarray:
        """The KKT matrix: the Jacobian of the conditions in the free variables and active
        multipliers."""
        here, free = state.point, state.free
        hessian = np.zeros((0, 0))
        if count := int(free.sum()):
            sides = self._sides(state)
            curvature = _differences(here, sides, np.full(count, self.delta))[1]
            weights = np.append(1, state.prices) / state.scales[0]
            hessian = np.einsum("f,ifj->ij", weights, curvature)[:, free]
        normals = (here.slopes / state.scales[:, None])[1:][state.is_active][:, free]
        zeros = np.zeros((len(normals), len(normals)))
        return np.block([[(hessian + hessian.T) / 2, normals.T], [normals, zeros]])

    def _residual(
        self, state: KKTPoint, lagrangian_gradient: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """The scaled KKT residual: the Lagrangian's gradient, and then the active constraints."""
        return np.append(
            lagrangian_gradient[state.free] / state.scales[0],
            (values / state.scales)[1:][state.is_active],
        )

    def assess(self, here: Points, is_active: np.ndarray) -> KKTPoint:
        """The active set that is consistent at this point, starting from a guess at `is_active`."""
        scales = self._scales_at(here)
        slopes = here.slopes / scales[:, None]
        slack = (here.values / scales)[1:]
        is_active = is_active | (slack < 0)
        free = (here.u > 0) & (here.u < 1)
        prices = np.zeros(len(is_active))
        lagrangian_gradient = slopes[0]
        for _ in range(2 * (len(is_active) + len(free))):
            prices = np.zeros(len(is_active))
            prices[is_active] = np.linalg.lstsq(slopes[1:][is_active][:, free].T, -slopes[0, free])[
                0
            ]
            lagrangian_gradient = slopes[0] + prices @ slopes[1:]
            inward = ~free & (np.where(here.u <= 0, lagrangian_gradient, -lagrangian_gradient) > 0)
            loose = is_active & (prices <= 0) & (slack >= 0)
            if not (inward.any() or loose.any()):
                break
            free = free | inward
            is_active = is_active & ~loose
        residual = float(
            np.abs(np.concatenate([lagrangian_gradient[free], slack[is_active]])).max(initial=0)
        )
        prices = prices * scales[0] / scales[1:]
        return KKTPoint(
            here, scales, free, is_active, prices, lagrangian_gradient * scales[0], residual
        )

    def newton(self, start: KKTPoint) -> KKTPoint:
        """Newton's method from near an optimum."""
        state = linearised_at = start
        matrix = self._matrix(state)
        for _ in range(_ITERATIONS):
            here, free = state.point, state.free
            if not _close(linearised_at, state):
                linearised_at = state
                matrix = self._matrix(state)
            if not np.isfinite(matrix).all():
                return state._replace(blocked=True)
            errors = self._residual(linearised_at, state.lagrangian_gradient, here.values)
            step = np.zeros_like(here.u)
            step[free] = np.linalg.lstsq(matrix, -errors, 10 * self.rtol**0.75)[0][: free.sum()]
            length = np.abs(step).max()
            if length <= 100 * self.rtol and state.residual <= 1e3 * self.rtol:
                is_maximum = self._is_maximum(matrix, int(free.sum()))
                return state._replace(converged=is_maximum and not self._is_at_a_jump(state))
            u = np.clip(here.u + step * min(1, _LONGEST / max(length, 1e-300)), 0, 1)
            new = self.problem.sample(u[None], here.seed).row(0)
            if not new.has_cycle:
                return state._replace(blocked=True)
            state = self.assess(new, state.is_active)
        return state

    def _is_maximum(self, matrix: np.ndarray, free: int) -> bool:
        """The inertia test: a maximum has at most one positive eigenvalue per active constraint."""
        return bool(np.sum(np.linalg.eigvalsh(matrix) > 100 * self.delta) <= len(matrix) - free)

    def _is_at_a_jump(self, state: KKTPoint) -> bool:
        """Whether the point lies at a discontinuity, where the gradient is not that of the values.

        A search that climbs towards a discontinuity of the return map ends within rounding of it.
        The value may then be from one side and the gradient from the other, where it may well be
        zero. This shows as a difference of values that matches a neighbour's gradient, and not the
        point's own. The test is skipped if a requirement is active, since that can hold the optimum
        at a fold, whose infinite slope would look the same.
        """
        here, count = state.point, int(state.free.sum())
        if state.is_active.any() or not count:
            return False
        sides = self._sides(state)
        moves = sides.u - here.u
        own, theirs = moves @ here.slopes[0], np.sum(moves * sides.slopes[:, 0], axis=1)
        gap = abs(theirs - own)
        keeps_their_slope = abs(sides.values[:, 0] - here.values[0] - theirs) < gap / 4
        return bool((keeps_their_slope & (gap > _ABRUPT * self.delta**2 * self.scales[0])).any())

    def sensitivity(self, state: KKTPoint) -> dict[str, tuple[float, np.ndarray]]:
        """For each other parameter, the derivative of the optimal value and of the optimal `u`, by
        the envelope theorem and the implicit function theorem."""
        here, problem = state.point, self.problem
        names = [name for name in problem.numbers if name not in problem.formulation.names]
        if not names:
            return {}
        present = np.array([problem.posed.args[name] for name in names])
        steps = self.delta * problem.units(names, here)
        shifted = dict(zip(names, (present + steps * _pairs(len(names))).T))
        sides = problem.sample(np.tile(here.u, (2 * len(names), 1)), here.seed, args=shifted)
        weights = np.append(1, state.prices)
        inverse = np.linalg.pinv(self._matrix(state))
        found = {}
        for name, values, slopes in zip(names, *_differences(here, sides, steps)):
            right_side = self._residual(state, weights @ slopes, values)
            move = np.zeros_like(here.u)
            move[state.free] = -(inverse @ right_side)[: state.free.sum()]
            found[name] = float(weights @ values), move
        return found
