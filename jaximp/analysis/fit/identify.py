"""Identifiability, from the singular value decomposition of the Jacobian: the covariance, and the
combinations of unknowns that the data leave open."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .descent import Estimate
from .misfit import Weighting, misfit
from .problem import FitProblem

# With each column of the Jacobian of length 1, a singular value below this is zero.
_SINGULAR = 1e-7
# An unknown takes part in a unit null vector if its component is larger than this.
_TAKES_PART = 1e-4
# A product or sum of unknowns is tested by a move of relative size `_MOVE` that keeps it constant.
# No residual may change by more than `_UNCHANGED` times the effect of one unknown's move alone.
_MOVE = 0.1
_UNCHANGED = 1e-5
# At a minimum, one more step would move the fit by less than this many standard errors.
_STATIONARY = 0.05
# An unknown this near a bound, in its units, rests on it.
_ON_BOUND = 1e-7


class Undetermined(NamedTuple):
    """Unknowns that the data do not determine, with a message that says which combination is."""

    names: tuple[str, ...]
    message: str


def decomposed(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An orthonormal basis of the Jacobian's range, a factor R of the covariance R R', and a basis
    of the null space.

    The null vectors are rows, in units in which each column of the Jacobian has length 1.
    """
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    left, values, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
    kept = values > _SINGULAR
    return left[:, kept], right[kept].T / values[kept] / lengths[:, None], right[~kept]


def significant_jacobian(problem: FitProblem, estimate: Estimate) -> np.ndarray:
    """The Jacobian, with zeros for any column that is only the noise of integration."""
    jacobian = estimate.misfit.jacobian
    unit = np.maximum(problem.unknowns.unit, abs(estimate.values))
    effects = np.linalg.norm(jacobian, axis=0) * unit
    return np.where(effects > 10 * problem.model.settings.rtol * effects.max(), jacobian, 0)


def column_freedom(basis: np.ndarray, column: np.ndarray, count: int) -> np.ndarray:
    """The residual degrees of freedom of each column: its observations less their leverages."""
    return np.bincount(column, 1 - np.sum(basis**2, axis=1), count)


def degrees_of_freedom(
    problem: FitProblem, estimate: Estimate, gradients: np.ndarray
) -> np.ndarray:
    """The degrees of freedom of the variance of each function with these `gradients`, by
    Satterthwaite's approximation. One that depends on a column with few observations has few, since
    that column's noise is poorly known. A known noise has infinitely many."""
    count = len(problem.counts)
    observed = estimate.misfit.column < count
    basis, root, _ = decomposed(estimate.misfit.jacobian[observed])
    column = estimate.misfit.column[observed]
    freedom = np.maximum(column_freedom(basis, column, count), 1)
    freedom[problem.has_known_scale] = np.inf
    # What each column adds to each function's variance.
    parts = np.array([np.bincount(column, pull**2, count) for pull in gradients @ root @ basis.T])
    found = 1 / ((parts / parts.sum(axis=1, keepdims=True)) ** 2 @ (1 / freedom))
    is_all_known = problem.has_known_scale[problem.counts > 0].all()
    return np.where(
        np.isnan(found), np.inf if is_all_known else len(column) - basis.shape[1], found
    )


def is_determined(jacobian: np.ndarray, gradient: np.ndarray) -> bool:
    """Whether the data fix a function with this gradient, as they may fix a product of unknowns
    that they cannot tell apart."""
    lengths = np.linalg.norm(jacobian, axis=0)
    if gradient[lengths == 0].any():
        return False
    scaled = gradient / np.where(lengths > 0, lengths, 1)
    return bool(
        np.linalg.norm(decomposed(jacobian)[2] @ scaled) <= _TAKES_PART * np.linalg.norm(scaled)
    )


def undetermined(
    problem: FitProblem, estimate: Estimate, weighting: Weighting
) -> list[Undetermined]:
    jacobian = significant_jacobian(problem, estimate)
    null = decomposed(jacobian)[2]
    linked = abs(null.T @ null) > _TAKES_PART**2
    for _ in linked:
        linked = linked @ linked
    groups = {tuple(np.flatnonzero(row).tolist()) for row in linked if row.any()}
    return [
        _described(problem, estimate, weighting, jacobian, list(group)) for group in sorted(groups)
    ]


def _described(
    problem: FitProblem,
    estimate: Estimate,
    weighting: Weighting,
    jacobian: np.ndarray,
    group: list[int],
) -> Undetermined:
    names = tuple(problem.unknowns.names[i] for i in group)
    if len(group) == 1:
        message = f"At this value {names[0]} has no effect on the data, and is not determined."
        return Undetermined(names, message)
    listed = f"{', '.join(names[:-1])} and {names[-1]}"
    lengths = np.linalg.norm(jacobian[:, group], axis=0)
    _, values, right = np.linalg.svd(jacobian[:, group] / lengths, full_matrices=False)
    fixed = right[values > _SINGULAR] * lengths
    for product in (True, False):
        powers = _simple(fixed * estimate.values[group] if product else fixed)
        if powers is not None and _holds(problem, estimate, weighting, group, powers, product):
            forms = " and ".join(_written(names, row, product) for row in powers)
            noun = ("product" if product else "sum") + "s" * (len(powers) > 1)
            verb = "are" if len(powers) > 1 else "is"
            message = f"Of {listed}, only the {noun} {forms} {verb} determined. Fix one of them."
            return Undetermined(names, message)
    return Undetermined(names, f"Only a combination of {listed} is determined. Fix one of them.")


def _simple(rows: np.ndarray) -> list[list[Fraction]] | None:
    """The rows in reduced echelon form, if their entries are then simple fractions."""
    pivots: list[int] = []
    scaled = rows / np.maximum(abs(rows).max(axis=0), 1e-300)
    for i in range(rows.shape[1]):
        if np.linalg.matrix_rank(scaled[:, [*pivots, i]], _TAKES_PART) > len(pivots):
            pivots.append(i)
    if len(pivots) != len(rows):
        return None
    reduced = np.linalg.solve(rows[:, pivots], rows)
    fractions = [[Fraction(x).limit_denominator(4) for x in row] for row in reduced]
    return fractions if np.allclose(np.array(fractions, float), reduced, 0, _TAKES_PART) else None


def _holds(
    problem: FitProblem,
    estimate: Estimate,
    weighting: Weighting,
    group: list[int],
    powers: list[list[Fraction]],
    product: bool,
) -> bool:
    """Whether a finite move that keeps these products, or sums, leaves the residuals alone."""
    way = np.linalg.svd(np.array(powers, float))[2][-1]
    moved, own = estimate.values.copy(), estimate.values[group]
    moved[group] = own * np.exp(_MOVE * way) if product else own + _MOVE * way * abs(own).max()
    change = misfit(problem, moved, weighting).residuals - estimate.misfit.residuals
    alone = abs(estimate.misfit.jacobian * (moved - estimate.values)).max()
    return bool(abs(change).max() < _UNCHANGED * alone)


def _written(names: tuple[str, ...], row: list[Fraction], product: bool) -> str:
    text = ""
    for name, number in zip(names, row):
        if not number:
            continue
        size = abs(number)
        if product:
            power = "" if size == 1 else f"^{size}" if size.denominator == 1 else f"^({size})"
            text += f"{'*' if number > 0 else '/'}{name}{power}"
        else:
            text += f" {'+' if number > 0 else '-'} {'' if size == 1 else f'{size}*'}{name}"
    return text.removeprefix("*").removeprefix(" + ")


def on_bound(problem: FitProblem, values: np.ndarray) -> np.ndarray:
    unknowns = problem.unknowns
    room = np.minimum(values - unknowns.low, unknowns.high - values)
    return room <= _ON_BOUND * unknowns.unit


def is_stationary(problem: FitProblem, estimate: Estimate) -> bool:
    """Whether a Gauss-Newton step would hardly move the estimate. An unknown on a bound is left out
    only if the gradient pushes it outwards."""
    unknowns, values, residuals = problem.unknowns, estimate.values, estimate.misfit.residuals
    jacobian = significant_jacobian(problem, estimate)
    inwards = np.where(values - unknowns.low < unknowns.high - values, 1, -1)
    is_held = on_bound(problem, values) & (inwards * (residuals @ jacobian) >= 0)
    gain = decomposed(jacobian[:, ~is_held])[0].T @ residuals
    return bool(np.linalg.norm(gain) < _STATIONARY)
