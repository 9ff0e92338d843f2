"""One descent by SciPy's trust-region least squares, on the exact Jacobian."""

from typing import NamedTuple

import numpy as np

from .misfit import Misfit, Terms, misfit
from .problem import Problem


class Effort(NamedTuple):
    """The relative `tolerance`, and the most evaluations."""

    tolerance: float
    evaluations: int


ROUGH, FAIR, FINE = Effort(1e-3, 12), Effort(1e-6, 60), Effort(1e-14, 200)


class Estimate(NamedTuple):
    values: np.ndarray
    misfit: Misfit


def descend(
    problem: Problem,
    values: np.ndarray,
    terms: Terms,
    effort: Effort,
    held: int | None = None,
    tether: float = np.inf,
) -> Estimate:
    """The least misfit near `values`, of which one may be `held`. A move of `tether` units costs
    as much as one standard deviation."""
    from scipy.optimize import least_squares  # Slow to import, so that waits for the compiler.

    unknowns = problem.unknowns
    free = np.arange(len(values)) != held
    unit = np.maximum(unknowns.unit, abs(values))[free]
    known: dict[bytes, Estimate] = {}

    # The solver's first step is as long as its start, which is therefore put at 1.
    def at(x: np.ndarray) -> Estimate:
        if (key := x.tobytes()) not in known:
            trial = values.copy()
            trial[free] += unit * (x - 1)
            trial = np.clip(trial, unknowns.low, unknowns.high)
            while len(known) > 2:
                del known[max(known, key=lambda key: known[key].misfit.cost)]
            known[key] = Estimate(trial, misfit(problem, trial, terms))
        return known[key]

    start = np.ones(free.sum())
    if not free.any():
        return at(start)
    bounds = [1 + (edge - values)[free] / unit for edge in (unknowns.low, unknowns.high)]
    found = least_squares(
        lambda x: np.append(at(x).misfit.residuals, (x - 1) / tether),
        start,
        lambda x: np.vstack([at(x).misfit.jacobian[:, free] * unit, np.eye(len(x)) / tether]),  # pyright: ignore[reportArgumentType]
        bounds,
        x_scale=1.0,
        ftol=effort.tolerance,
        xtol=effort.tolerance / 10,
        gtol=1e-15,
        max_nfev=effort.evaluations,
    )
    return at(found.x)
