"""Pseudo-arclength continuation of any curve G(x) = 0, in coordinates of order one."""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

LONGEST = 0.025
_SHORTEST = 1e-11
_MOST_STEPS = 4000


class Point(NamedTuple):
    """`jacobian` has one more column than rows. `info` is whatever the equations attach."""

    x: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray
    info: Any


Equations = Callable[[np.ndarray], Point | None]


def differenced(function: Callable[[np.ndarray], Any], delta: float = 1e-6) -> Equations:
    """Equations from `function(x) -> (residual, info)`, with a Jacobian by differences.

    The Jacobian only steers Newton's method; the residual decides where it ends.
    """

    def equations(x: np.ndarray) -> Point | None:
        if (here := function(x)) is None:
            return None
        columns = []
        for unit in np.eye(len(x)):
            sides = ((sign, function(x + sign * delta * unit)) for sign in (1, -1))
            sign, there = next((side for side in sides if side[1] is not None), (1, None))
            if there is None:
                return None
            columns.append((there[0] - here[0]) / (sign * delta))
        return Point(x, here[0], np.stack(columns, axis=1), here[1])

    return equations


def correct(
    equations: Equations, x: np.ndarray, normal: Any, tolerance: float, most: int = 8
) -> Point | None:
    """Newton's method within the plane through `x` that is perpendicular to `normal`, if given."""
    previous = np.inf
    for _ in range(most):
        point = equations(x)
        if (
            point is None
            or not np.isfinite(point.jacobian).all()
            or not np.isfinite(point.residual).all()
        ):
            return None
        matrix = point.jacobian if normal is None else np.vstack([point.jacobian, normal])
        try:
            step = np.linalg.solve(
                matrix, -np.pad(point.residual, (0, len(matrix) - len(point.residual)))
            )
        except np.linalg.LinAlgError:
            return point if not point.residual.any() else None
        length = np.abs(step).max()
        # Integration noise, amplified near a singular point, may stop the steps from shrinking.
        stalled = previous / 2 < length <= 100 * tolerance
        if (length <= tolerance or stalled) and np.abs(point.residual).max() <= 100 * tolerance:
            return point
        if length > 2 * previous or length > 1:
            return None
        x, previous = x + step, length
    return None


def tangent(point: Point, toward: np.ndarray) -> np.ndarray:
    """The unit tangent of the curve, on the side of `toward`."""
    rows = np.maximum(np.abs(point.jacobian).max(axis=1, keepdims=True), 1)
    direction = np.linalg.svd(point.jacobian / rows)[2][-1]
    return direction if direction @ toward >= 0 else -direction


def _clipped(x: np.ndarray, direction: np.ndarray, length: float, ranged: int) -> Any:
    """The step and its plane, cut short where one of the last `ranged` entries leaves [0, 1]."""
    normal, hit = direction, False
    for i in range(len(x) - ranged, len(x)):
        room = ((direction[i] > 0) - x[i]) / direction[i] if direction[i] else np.inf
        if room <= length:
            length, normal, hit = max(room, 0), np.eye(len(x))[i], True
    return length, normal, hit


def walk(
    equations: Equations,
    point: Point,
    direction: np.ndarray,
    ranged: int,
    tolerance: float,
    smooth: Callable[[Point, Point], bool],
    length: float = LONGEST / 4,
) -> Generator[tuple[Point, np.ndarray], None, str]:
    """Yield points and tangents along the curve; return why it ended.

    A step is retried shorter unless it bends little and `smooth(old, new)` holds.
    """
    origin, travelled = point.x, 0.0
    for _ in range(_MOST_STEPS):
        step, normal, at_end = _clipped(point.x, direction, length, ranged)
        if at_end and step < _SHORTEST:
            return "range"
        guess = point.x + step * direction
        new = correct(equations, guess, normal, tolerance)
        onward = direction if new is None else tangent(new, direction)
        bend = (
            np.inf
            if new is None
            else max(
                np.linalg.norm(onward - direction),
                np.linalg.norm(new.x - guess) / (step + 1e3 * tolerance),
            )
        )
        if new is None or bend > 0.25 or not _inside(new.x[-ranged:]) or not smooth(point, new):
            if (length := step / 3) < _SHORTEST:
                return "stalled"
            continue
        yield new, onward
        travelled += step
        if at_end:
            return "range"
        if np.abs(new.x).max() > 1e4:
            return "unbounded"
        if travelled > 5 * step and _passes(point.x, new.x, origin):
            return "closed"
        point, direction = new, onward
        length = min(step * (1.6 if bend < 0.1 else 1), LONGEST * max(1, np.abs(new.x).max() / 2))
    return "step_limit"


def _inside(x: np.ndarray) -> bool:
    return bool(np.all(np.abs(x - 0.5) <= 0.5 + 1e-12))


def _passes(start: np.ndarray, end: np.ndarray, x: np.ndarray) -> bool:
    length = np.linalg.norm(end - start)
    return bool(np.linalg.norm(x - start) + np.linalg.norm(x - end) <= 1.005 * length)
