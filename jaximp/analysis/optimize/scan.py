"""A global check of a local optimum: a scan across the bounds in each parameter in turn.

The scan is refined by bisection wherever a tangent rises above the optimum before the next point,
as in branch and bound. So it also finds a peak that is narrower than its spacing.
"""

import jax
import numpy as np

from .problem import OptimizationProblem, Points

_POINTS = 16
_BISECTIONS = 4
# The most points that are followed up in each bisection.
_MOST_REFINED = 8


def _feasible_values(points: Points) -> np.ndarray:
    return np.where(points.is_feasible, points.values[:, 0], -np.inf)


def _has_no_jump(point: Points) -> bool:
    cycle = point.cycle
    return bool(np.allclose(cycle.y, cycle.y_before, rtol=1e-6, atol=1e-9 * abs(cycle.y).max()))


def _on_lines(centre: Points, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points at these places on the line through `centre` along each axis, and those axes."""
    axes = np.repeat(np.eye(len(centre.u)), len(places), axis=0)
    return np.where(axes, np.tile(places, len(centre.u))[:, None], centre.u), axes


def _from_start(problem: OptimizationProblem, centre: Points) -> Points:
    """The regimes that the start leads to on the same lines, from bound to bound. A state of rest,
    such as one without the stock, may be stable all along them, and so hide every other regime."""
    u, _ = _on_lines(centre, np.linspace(0, 1, _POINTS))
    return problem.sample(u, np.asarray(problem.posed.y), trust=False)


def point_above(problem: OptimizationProblem, centre: Points, level: float) -> Points | None:
    """One row with a feasible point whose objective is above `level`, if such a point is found on
    the lines through `centre`."""
    problem = problem.following_invasions()
    spacing = 1 / _POINTS
    u, axes = _on_lines(centre, (np.arange(_POINTS) + 0.5) * spacing)
    points = problem.sample(u, centre.seed)
    for _ in range(_BISECTIONS):
        values = _feasible_values(points)
        slopes = np.nan_to_num(np.sum(points.slopes[:, 0] * axes, axis=1))
        bounds = values + abs(slopes) * spacing
        rows = np.argsort(-bounds)[: min(_MOST_REFINED, np.sum(bounds > level))]
        if values.max() > level or not len(rows):
            break
        spacing /= 2
        old, moves = points.row(rows), spacing * np.sign(slopes[rows, None]) * axes[rows]
        new = problem.sample(np.clip(old.u + moves, 0, 1), old.seed)
        points = jax.tree.map(lambda *parts: np.concatenate(parts), old, new)
        axes = np.tile(axes[rows], (2, 1))
    if _feasible_values(points).max() <= level and _has_no_jump(centre):
        points = _from_start(problem, centre)
    values = _feasible_values(points)
    return points.row(np.argmax(values, keepdims=True)) if values.max() > level else None
