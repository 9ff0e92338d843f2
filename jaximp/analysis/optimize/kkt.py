"""Newton's method on the optimality conditions, and the sensitivity of their solution.

Second derivatives are central differences of exact gradients. They reuse the compiled batch of
the climb, where automatic ones would compile flights of up to third order.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.arguments import real_names
from ...core.compile.blocks import map_blocks
from .problem import Landscape, Sample


class Stationary(NamedTuple):
    """A point with the variables that are `free`, and the requirements that are `tight`.

    `prices` are the multipliers of all requirements, and `pushes` the Lagrangian's gradient.
    """

    point: Sample
    free: np.ndarray
    tight: np.ndarray
    prices: np.ndarray
    pushes: np.ndarray
    residual: float
    converged: bool
    blocked: bool


def _close(one: Stationary, other: Stationary) -> bool:
    same = np.array_equal(one.free, other.free) and np.array_equal(one.tight, other.tight)
    return same and np.abs(one.point.u - other.point.u).max() < 1e-4


class Conditions:
    """The optimality conditions of one problem, evaluated in batches of `width` rows."""

    def __init__(self, landscape: Landscape, scales: np.ndarray, width: int):
        self.landscape, self.scales, self.width = landscape, scales, width
        self.rtol = landscape.form.settings.rtol
        self.delta = self.rtol ** (1 / 2)

    def sample(self, u: np.ndarray, near: Sample, args: Any = None) -> list[Sample]:
        if not len(u):
            return []
        evaluate = lambda u, args: self.landscape.sample(u, near.seed, args=args)
        found = map_blocks(evaluate, self.width, u, args)
        return [found.row(i) for i in range(len(u))]

    def differences(self, here: Sample, sides: list[Sample], steps: Any) -> tuple[Any, Any]:
        """Derivatives of values and slopes, from pairs of points: one-sided if one is missing."""
        values, slopes = [], []
        for ahead, behind, step in zip(sides[::2], sides[1::2], steps):
            span = step * (int(ahead.alive) + int(behind.alive)) or np.nan
            ahead, behind = (side if side.alive else here for side in (ahead, behind))
            values.append((ahead.values - behind.values) / span)
            slopes.append((ahead.slopes - behind.slopes) / span)
        return np.array(values), np.array(slopes)

    def matrix(
        self, here: Sample, free: np.ndarray, tight: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        """The Jacobian of the scaled conditions in the free variables and the tight multipliers."""
        moves = self.delta * np.eye(len(free))[free]
        sides = self.sample(here.u + np.stack([moves, -moves], axis=1).reshape(-1, len(free)), here)
        curvature = self.differences(here, sides, [self.delta] * len(moves))[1]
        curvature = curvature.reshape(len(moves), len(self.scales), len(free))
        hessian = np.einsum("f,ifj->ij", np.append(1, prices) / self.scales[0], curvature)[:, free]
        normals = (here.slopes / self.scales[:, None])[1:][tight][:, free]
        return np.block(
            [[(hessian + hessian.T) / 2, normals.T], [normals, np.zeros((len(normals),) * 2)]]
        )

    def assess(self, here: Sample, tight: np.ndarray) -> Stationary:
        """The active set that is consistent at this point, starting from a guess at `tight`."""
        slopes, slack = here.slopes / self.scales[:, None], (here.values / self.scales)[1:]
        tight, free = tight | (slack < 0), (here.u > 0) & (here.u < 1)
        prices, pushes = np.zeros(len(tight)), slopes[0]
        for _ in range(2 * (len(tight) + len(free))):
            prices = np.zeros(len(tight))
            prices[tight] = np.linalg.lstsq(slopes[1:][tight][:, free].T, -slopes[0, free])[0]
            pushes = slopes[0] + prices @ slopes[1:]
            inward = ~free & (np.where(here.u <= 0, pushes, -pushes) > 0)
            loose = tight & (prices <= 0) & (slack >= 0)
            if not (inward.any() or loose.any()):
                break
            free, tight = free | inward, tight & ~loose
        residual = float(np.abs(np.concatenate([pushes[free], slack[tight]])).max(initial=0))
        prices = prices * self.scales[0] / self.scales[1:]
        return Stationary(
            here, free, tight, prices, pushes * self.scales[0], residual, False, False
        )

    def polish(self, here: Sample, tight: np.ndarray) -> Stationary:
        """Newton's method from near an optimum. `blocked` says that a step lost the cycle."""
        state, matrix, taken = self.assess(here, tight), np.zeros(0), None
        for _ in range(25):
            here, free, tight = state.point, state.free, state.tight
            # Close by, and with the same active set, the last matrix still serves.
            if not (taken and _close(taken, state)):
                matrix, taken = self.matrix(here, free, tight, state.prices), state
            if not np.isfinite(matrix).all():
                return state._replace(blocked=True)
            errors = np.append(
                state.pushes[free] / self.scales[0], (here.values / self.scales)[1:][tight]
            )
            step = np.zeros_like(here.u)
            step[free] = np.linalg.lstsq(matrix, -errors, rcond=10 * self.rtol**0.75)[0][
                : free.sum()
            ]
            if np.abs(step).max() <= 100 * self.rtol and state.residual <= 1e3 * self.rtol:
                return state._replace(converged=self._is_maximum(matrix, free.sum()))
            step *= min(1, 0.05 / max(np.abs(step).max(), 1e-300))
            (new,) = self.sample(np.clip(here.u + step, 0, 1)[None], here)
            if not new.alive:
                return state._replace(blocked=True)
            state = self.assess(new, tight)
        return state

    def _is_maximum(self, matrix: np.ndarray, free: int) -> bool:
        """At a constrained maximum each tight requirement adds one positive eigenvalue, no more."""
        return bool(np.sum(np.linalg.eigvalsh(matrix) > 100 * self.delta) <= len(matrix) - free)

    def sensitivity(self, state: Stationary) -> dict[str, tuple[float, np.ndarray]]:
        """For each other parameter, the derivative of the optimal value and of the optimal `u`."""
        here, free, tight, args = state.point, state.free, state.tight, self.landscape.args
        names = [name for name in real_names(args) if name not in self.landscape.form.names]
        if not names:
            return {}
        steps = [self.delta * (abs(float(args[name])) or 0.1) for name in names]
        signs = np.kron(np.eye(len(names)), [1, -1])
        shifted = {
            k: (args[k] + step * sign).astype(here.u.dtype)
            for k, step, sign in zip(names, steps, signs)
        }
        sides = self.sample(np.tile(here.u, (2 * len(names), 1)), here, shifted)
        matrix, weights = self.matrix(here, free, tight, state.prices), np.append(1, state.prices)
        inverse, found = np.linalg.pinv(matrix), {}
        for name, values, slopes in zip(names, *self.differences(here, sides, steps)):
            forcing = np.append(
                (weights @ slopes)[free] / self.scales[0], (values / self.scales)[1:][tight]
            )
            move = np.zeros_like(here.u)
            move[free] = -(inverse @ forcing)[: free.sum()]
            found[name] = float(weights @ values), move
        return found
