"""Keller's pseudo-arclength continuation of any curve G(x) = 0, in coordinates of order one.

Each step predicts along the tangent, and corrects by Newton's method in the plane normal to it. The
step's length follows the curvature.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..differences import finite_difference

_LONGEST = 0.025
_SHORTEST = 1e-11
_MOST_STEPS = 4000
# A step is divided by _CUT if it bends more than _SHARP, and multiplied by _GROWTH if it bends less
# than _GENTLE.
_CUT = 3
_GROWTH = 1.6
_SHARP = 0.25
_GENTLE = 0.1
# A curve that gets this far out is unbounded.
_FAR = 1e4
# The step of the forward differences that stand in for a Jacobian.
_DELTA = 1e-6
# If an entry of the Jacobian exceeds this, its SVD is inaccurate, so a bordered system is solved.
_STEEP = 1e6


class Point(NamedTuple):
    """`jacobian` has one more column than rows. `info` is whatever the equations attach."""

    x: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray
    info: Any


# Both return None outside their domain. A `Residual` returns G(x) and its `info`.
Equations = Callable[[np.ndarray], Point | None]
Residual = Callable[[np.ndarray], tuple[np.ndarray, Any] | None]


def with_difference_jacobian(function: Residual) -> Equations:
    """Equations with a Jacobian by differences.

    The Jacobian only steers Newton's method; the residual decides where it ends.
    """

    def slope(x: np.ndarray, residual: np.ndarray, unit: np.ndarray) -> np.ndarray | None:
        for delta in (_DELTA, -_DELTA):
            if (there := function(x + delta * unit)) is not None:
                return finite_difference({0: residual, delta: there[0]})
        return None

    def equations(x: np.ndarray) -> Point | None:
        if (here := function(x)) is None:
            return None
        residual, info = here
        columns = []
        for unit in np.eye(len(x)):
            if (column := slope(x, residual, unit)) is None:
                return None
            columns.append(column)
        return Point(x, residual, np.stack(columns, axis=1), info)

    return equations


def correct(
    equations: Equations, x: np.ndarray, normal: np.ndarray | None, tolerance: float, most: int = 8
) -> Point | None:
    """Newton's method within the plane through `x` that is perpendicular to `normal`, if given."""
    previous = np.inf
    for _ in range(most):
        point = equations(x)
        if point is None or not np.isfinite(np.append(point.jacobian, point.residual)).all():
            return None
        matrix, residual = point.jacobian, point.residual
        if normal is not None:
            matrix = np.vstack([matrix, normal])
            residual = np.append(residual, 0)
        try:
            step = np.linalg.solve(matrix, -residual)
        except np.linalg.LinAlgError:
            return point if not residual.any() else None
        length = np.abs(step).max()
        # Integration noise, amplified near a singular point, may stop the steps from shrinking.
        stalled = previous / 2 < length <= 100 * tolerance
        if (length <= tolerance or stalled) and np.abs(residual).max() <= 100 * tolerance:
            return point
        diverged = length > 2 * previous or length > 1
        if diverged:
            return None
        x = x + step
        previous = length
    return None


def tangent(point: Point, toward: np.ndarray) -> np.ndarray:
    """The unit tangent of the curve, on the side of `toward`."""
    rows = np.maximum(np.abs(point.jacobian).max(axis=1, keepdims=True), 1)
    direction = np.linalg.svd(point.jacobian / rows)[2][-1]
    if rows.max() > _STEEP:
        with contextlib.suppress(np.linalg.LinAlgError):
            direction = np.linalg.solve(np.vstack([point.jacobian, toward]), last_axis(toward))
            direction /= np.linalg.norm(direction)
    return direction if direction @ toward >= 0 else -direction


def last_axis(x: np.ndarray) -> np.ndarray:
    """The direction of the last coordinate, which is a parameter."""
    return np.eye(1, len(x), len(x) - 1)[0]


class PathFollower:
    """The points and tangents along a curve. Once they run out, `end` says why.

    The last `ranged` coordinates stay within [0, 1]. A step is retried shorter unless it bends
    little and `smooth(old, new)` holds. No step exceeds `longest`, a bound that grows in proportion
    once a coordinate is beyond 2. If `turn` is given, the coordinate before the ranged ones is a
    phase with that period.
    """

    def __init__(
        self,
        equations: Equations,
        ranged: int,
        tolerance: float,
        smooth: Callable[[Point, Point], bool],
        longest: float = _LONGEST,
        turn: float | None = None,
    ):
        self.equations = equations
        self.ranged = ranged
        self.tolerance = tolerance
        self.smooth = smooth
        self.longest = longest
        self.turn = turn
        self.end = "step_limit"

    def steps(
        self, point: Point, direction: np.ndarray, length: float = _LONGEST / 4
    ) -> Iterator[tuple[Point, np.ndarray]]:
        origin = point.x
        travelled = 0.0
        for _ in range(_MOST_STEPS):
            step, normal, at_end = self._clipped(point.x, direction, length)
            if at_end and step < _SHORTEST:
                return self._stop("range")
            if (taken := self._try(point, direction, step, normal)) is None:
                if (length := step / _CUT) < _SHORTEST:
                    return self._stop("stalled")
                continue
            new, direction, bend = taken
            yield new, direction
            travelled += step
            size = np.abs(new.x).max()
            if at_end:
                return self._stop("range")
            if size > _FAR:
                return self._stop("unbounded")
            if travelled > 5 * step and _passes(point.x, new.x, self._image(origin, new.x)):
                return self._stop("closed")
            point = new
            length = min(step * (_GROWTH if bend < _GENTLE else 1), self.longest * max(1, size / 2))
        return self._stop("step_limit")

    def _image(self, x: np.ndarray, near: np.ndarray) -> np.ndarray:
        """`x`, with any phase moved by whole turns to be nearest to `near`."""
        if self.turn is None:
            return x
        phase = np.eye(len(x))[-1 - self.ranged]
        return x + phase * self.turn * np.round(phase @ (near - x) / self.turn)

    def _stop(self, reason: str) -> None:
        self.end = reason

    def _clipped(
        self, x: np.ndarray, direction: np.ndarray, length: float
    ) -> tuple[float, np.ndarray, bool]:
        """The step, the normal of its plane, and whether the end of a range cut it short."""
        clipped = length, direction, False
        for i in range(len(x) - self.ranged, len(x)):
            room = ((direction[i] > 0) - x[i]) / direction[i] if direction[i] else np.inf
            if room <= clipped[0]:
                clipped = max(room, 0), np.eye(len(x))[i], True
        return clipped

    def _try(
        self, point: Point, direction: np.ndarray, step: float, normal: np.ndarray
    ) -> tuple[Point, np.ndarray, float] | None:
        """The next point, its tangent and how much the curve bent; None if the step is too long."""
        guess = point.x + step * direction
        if (new := correct(self.equations, guess, normal, self.tolerance)) is None:
            return None
        onward = tangent(new, direction)
        tangent_change = float(np.linalg.norm(onward - direction))
        offset = float(np.linalg.norm(new.x - guess)) / (step + 1e3 * self.tolerance)
        bend = max(tangent_change, offset)
        inside = np.all(np.abs(new.x[len(new.x) - self.ranged :] - 0.5) <= 0.5 + 1e-12)
        return (
            (new, onward, bend) if bend <= _SHARP and inside and self.smooth(point, new) else None
        )


def _passes(start: np.ndarray, end: np.ndarray, x: np.ndarray) -> bool:
    length = np.linalg.norm(end - start)
    return bool(np.linalg.norm(x - start) + np.linalg.norm(x - end) <= 1.005 * length)
