"""The greatest value of a smooth likelihood, its curvature, and profile intervals.

The filter's likelihood is no sum of squares, so SciPy's SLSQP takes the place of Gauss-Newton. The
derivatives are finite differences, since one batch gives them all, and with no program of their
own. Steps are measured in standard errors, which makes every problem look alike to the solver.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The steps of the differences, in standard errors: for a gradient, and for the curvature.
_SLOPE_STEP, _CURVE_STEP = 1e-3, 0.03
# The first unit of a step, and the greatest, as fractions of an unknown's size.
_FIRST_UNIT, _WIDEST_UNIT = 0.03, 0.3
# The log-likelihood that the solver sees where the path fails, relative to its start.
_FAILED = -1e6
_ROUNDS = 8
# At a maximum, one more round gains less than this in the log-likelihood.
_SETTLED = 1e-7
# Half of the 95% point of chi-squared with one degree of freedom.
_DROP = 1.920729410347062
# An interval has no end if it reaches this many times an unknown's size.
_FURTHEST = 1e3


class Surface(NamedTuple):
    """A `log_likelihood` of rows of values, their bounds, and the `unit` of each."""

    log_likelihood: Callable[[np.ndarray], np.ndarray]
    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray

    def size(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(abs(values), self.unit)


class Summit(NamedTuple):
    """A local maximum, if it has `settled`. The columns of `basis` are steps of about one standard
    error, and `curvature` is the observed information in that basis."""

    values: np.ndarray
    height: float
    basis: np.ndarray
    curvature: np.ndarray
    settled: bool


def _height_and_slope(surface: Surface, values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The log-likelihood, and then its gradient in the basis. Beside a failure it is one-sided."""
    steps = _SLOPE_STEP * basis.T
    found = surface.log_likelihood(values + np.vstack([0 * values, steps, -steps]))
    changes = np.array(np.split(found[1:] - found[0], 2)) * [[1], [-1]]
    is_known = np.isfinite(changes)
    slope = np.where(is_known, changes, 0).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
    return np.append(found[0], slope / _SLOPE_STEP)


def _curvature(surface: Surface, values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Minus the Hessian in the basis. Where a path fails, the basis is taken to be right."""
    rows, columns = np.triu_indices(len(values))
    a, b = _CURVE_STEP * basis.T[rows], _CURVE_STEP * basis.T[columns]
    corners = np.split(surface.log_likelihood(values + np.vstack([a + b, -a - b, a - b, b - a])), 4)
    found = np.zeros_like(basis)
    found[rows, columns] = found[columns, rows] = corners[2] + corners[3] - corners[0] - corners[1]
    return np.where(np.isfinite(found), found / (2 * _CURVE_STEP) ** 2, np.eye(len(values)))


def _rescaled(surface: Surface, values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """A basis in which the curvature is about 1, unless that would make a step too wide."""
    rates, axes = np.linalg.eigh(_curvature(surface, values, basis))
    relative = basis / (_WIDEST_UNIT * surface.size(values))[:, None]
    rates, axes = np.linalg.eigh(axes * abs(rates) @ axes.T + relative.T @ relative)
    return basis @ axes / np.sqrt(rates)


def _solved(
    surface: Surface, start: np.ndarray, basis: np.ndarray, cost: Any, needs: list[Any], **how: Any
) -> tuple[np.ndarray, bool]:
    """The least `cost` within the bounds, where no function in `needs` is negative. Each takes the
    values, and gives a number and then its gradient in the basis."""
    from scipy.optimize import minimize

    at = lambda x: np.clip(start + basis @ x, surface.low, surface.high)
    remembered = lambda function: functools.lru_cache(2)(
        lambda key: function(at(np.frombuffer(key)))
    )

    def parts(function: Any) -> dict[str, Any]:
        whole = remembered(function)
        return {"fun": lambda x: whole(x.tobytes())[0], "jac": lambda x: whole(x.tobytes())[1:] + 0}

    lengths = np.tile(np.linalg.norm(basis, axis=1), 2)
    room = np.append(start - surface.low, surface.high - start) / lengths
    sides, finite = np.vstack([basis, -basis]) / lengths[:, None], np.isfinite(room)
    inside = {"fun": lambda x: room[finite] + sides[finite] @ x, "jac": lambda x: sides[finite]}
    constraints = [each | {"type": "ineq"} for each in [inside, *map(parts, needs)]]
    found = minimize(
        x0=0 * start, method="SLSQP", constraints=constraints, options=how, **parts(cost)
    )
    return at(found.x), bool(found.success)


def _rise_above(surface: Surface, basis: np.ndarray, level: float) -> Any:
    def rise(values: np.ndarray) -> np.ndarray:
        found = _height_and_slope(surface, values, basis)
        return np.append(max(found[0] - level, _FAILED), found[1:])

    return rise


def climbed(surface: Surface, values: np.ndarray, rough: bool = False) -> Summit:
    """The local maximum above these values. A `rough` one is good enough to compare with others."""
    basis = np.diag(_FIRST_UNIT * surface.size(values))
    height, gain = float(surface.log_likelihood(values[None])[0]), np.inf
    enough = 1e-2 if rough else _SETTLED
    for _ in range(_ROUNDS):
        if not gain > enough or height == -np.inf:
            break
        basis = _rescaled(surface, values, basis)
        rise = _rise_above(surface, basis, height)
        new, _ = _solved(
            surface, values, basis, lambda x, f=rise: -f(x), [], maxiter=25, ftol=enough / 1e3
        )
        if (gain := float(surface.log_likelihood(new[None])[0]) - height) > 0:
            values, height = new, height + gain
    curvature = np.eye(len(values)) if rough else _curvature(surface, values, basis)
    return Summit(values, height, basis, curvature, not gain > enough and height > -np.inf)


def profile_end(
    surface: Surface, summit: Summit, function: Callable[[np.ndarray], np.ndarray], side: int
) -> tuple[float, bool]:
    """The furthest that a function goes to one side while the likelihood stays within the 95% drop,
    and whether that is confirmed. `function` gives its value and then its gradient."""
    reach = _FURTHEST * surface.size(summit.values)
    low, high = summit.values - reach, summit.values + reach
    near = surface._replace(low=np.maximum(surface.low, low), high=np.minimum(surface.high, high))
    values, basis, level = summit.values, summit.basis, summit.height - _DROP
    for _ in range(_ROUNDS):
        first = function(values)
        unit = -side * (np.linalg.norm(first[1:] @ basis) or 1.0)

        def cost(x: np.ndarray, basis: Any = basis, first: Any = first, unit: Any = unit) -> Any:
            found = function(x)
            return np.append(found[0] - first[0], found[1:] @ basis) / unit

        rise = _rise_above(near, basis, level)
        new, is_solved = _solved(near, values, basis, cost, [rise], maxiter=25, ftol=1e-7)
        if rise(new)[0] > -1e-4:
            values = new
            if np.any(abs(values - summit.values) > 0.99 * reach):
                return side * np.inf, True
            if is_solved:
                return float(function(values)[0]), True
            basis = _rescaled(near, values, basis)
        else:
            basis = basis / 3
    return float(function(values)[0]), False
