"""One local minimisation of the sum of squares, by SciPy's trust-region method on the exact
Jacobian."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .misfit import Misfit, Weighting, misfit
from .problem import FitProblem


class Effort(NamedTuple):
    """When a descent stops: its relative `tolerance`, the most `evaluations`, and the `least_gain`
    in the cost that is worth another step."""

    tolerance: float
    evaluations: int
    least_gain: float


ROUGH, FAIR, FINE = Effort(1e-2, 10, 0.3), Effort(1e-6, 60, 1e-4), Effort(1e-14, 200, 1e-16)


class Estimate(NamedTuple):
    """Values of the unknowns, with their misfit. `finished` is false if the descent ran out of
    evaluations."""

    values: np.ndarray
    misfit: Misfit
    finished: bool = True


class _ScaledPoint(NamedTuple):
    """A point as the solver sees it: scaled, and with the rows of the ridge penalty."""

    estimate: Estimate
    residuals: np.ndarray
    jacobian: np.ndarray


class _Converged(Exception):
    """Ends SciPy's loop once the predicted gain is small. SciPy has no absolute test of the
    cost."""


def descend(
    problem: FitProblem,
    values: np.ndarray,
    weighting: Weighting,
    effort: Effort,
    held: int | None = None,
    ridge: float = np.inf,
) -> Estimate:
    """The least misfit near `values`, with the unknown at the index `held`, if any, kept fixed. A
    ridge penalty makes a move of `ridge` units cost as much as a residual of one standard
    deviation."""
    from scipy.optimize import least_squares  # Slow to import, so that waits for the compiler.

    unknowns = problem.unknowns
    free = np.arange(len(values)) != held
    unit = np.maximum(unknowns.unit, abs(values))[free]
    # SciPy's first trust radius is the norm of its start, so the start is shifted to all ones.
    start = np.ones(free.sum())

    @functools.lru_cache(2)
    def at(key: bytes) -> _ScaledPoint:
        move, trial = np.frombuffer(key) - 1, values.copy()
        trial[free] += unit * move
        trial = np.clip(trial, unknowns.low, unknowns.high)
        found = misfit(problem, trial, weighting)
        jacobian = np.vstack([found.jacobian[:, free] * unit, np.eye(len(move)) / ridge])
        return _ScaledPoint(
            Estimate(trial, found), np.append(found.residuals, move / ridge), jacobian
        )

    def jacobian(x: np.ndarray) -> Any:
        """SciPy asks for the Jacobian only at accepted points, so convergence is tested here."""
        trial = at(x.tobytes())
        if _predicted_gain(trial) < effort.least_gain:
            raise _Converged(trial.estimate)
        return trial.jacobian

    if not free.any() or _predicted_gain(at(start.tobytes())) < effort.least_gain:
        return at(start.tobytes()).estimate
    try:
        found = least_squares(
            lambda x: at(x.tobytes()).residuals,
            start,
            jacobian,  # pyright: ignore[reportArgumentType]
            [1 + (edge - values)[free] / unit for edge in (unknowns.low, unknowns.high)],
            x_scale=1.0,
            ftol=effort.tolerance,
            xtol=effort.tolerance / 10,
            gtol=1e-15,
            max_nfev=effort.evaluations,
        )
    except _Converged as converged:
        return converged.args[0]
    return at(found.x.tobytes()).estimate._replace(finished=found.status > 0)


def _predicted_gain(trial: _ScaledPoint) -> float:
    """By how much a step of Gauss-Newton would lower the cost."""
    fall = trial.jacobian @ np.linalg.lstsq(trial.jacobian, trial.residuals)[0]
    return float(fall @ fall)
