"""Residual diagnostics: the Durbin-Watson and runs tests for autocorrelation, overdispersion,
and outliers."""

import numpy as np

from .identify import column_freedom, decomposed
from .problem import DATES, FitProblem
from .result import Fitted
from .settle import Best, least_noise, spreads

# The significance level of the tests for autocorrelation, for all columns together (Bonferroni).
_LEVEL = 0.05
# The runs test has this share of the level, and the Durbin-Watson test has the rest.
_FOR_RUNS = 0.05
# A correlation of neighbours below this does little harm, however many observations prove it.
_HARMLESS = 0.2
# The significance level of the test for overdispersion, and a ratio of variances that does no harm.
_OVERDISPERSED = 0.01
_HARMLESS_RATIO = 1.2
# A residual of more than this many standard deviations is an outlier.
_OUTLIER = 6
# With log errors, so is an observation more than a thousand times its prediction.
_FAR_ABOVE = 1e3
# A column is fitted exactly if its noise is below both `_ROUNDING` times what the solver resolves
# and `_NEGLIGIBLE` times the column's spread.
_ROUNDING = 1e3
_NEGLIGIBLE = 1e-5


def exact_columns(problem: FitProblem, noise: np.ndarray) -> np.ndarray:
    """The columns that are empty, or whose residuals are so small that they are mostly rounding."""
    limit = np.minimum(_ROUNDING * least_noise(problem), _NEGLIGIBLE * spreads(problem))
    return ((noise <= limit) & ~problem.has_known_scale) | (problem.counts == 0)


def _noisy_columns(problem: FitProblem, best: Best) -> dict[str, int]:
    is_exact = exact_columns(problem, best.weighting.noise)
    return {name: i for i, name in enumerate((*problem.columns, DATES)) if not is_exact[i]}


def autocorrelated_columns(problem: FitProblem, best: Best, points: list[Fitted]) -> list[str]:
    found, columns = best.estimate.misfit, _noisy_columns(problem, best)
    basis = decomposed(found.jacobian)[0]
    series = lambda name: [each.residuals for each in points if each.column == name]
    return [
        name
        for name, i in columns.items()
        if is_autocorrelated(series(name), basis[found.column == i], _LEVEL / len(columns))
    ]


def is_autocorrelated(series: list[np.ndarray], basis: np.ndarray, level: float = _LEVEL) -> bool:
    """Whether either test finds positive autocorrelation in the residuals of one column, which are
    given for each series. `basis` holds their rows of an orthonormal basis of the Jacobian's range.
    The runs test uses only signs, so a few large residuals cannot hide a streak from it."""
    return bool(
        _durbin_watson(series, basis) < (1 - _FOR_RUNS) * level
        or _runs_test(np.concatenate(series) > 0) < _FOR_RUNS * level
    )


def _runs_test(is_above: np.ndarray) -> float:
    """The one-sided p-value of the Wald-Wolfowitz runs test, or 1 if the correlation of
    neighbouring signs is below `_HARMLESS`."""
    from scipy.special import ndtr

    count, changes = len(is_above), np.count_nonzero(np.diff(is_above))
    expected = 2 * is_above.sum() * (1 - is_above.mean())
    if expected <= 1 or 1 - changes / expected <= _HARMLESS:
        return 1.0
    return float(
        ndtr((changes + 0.5 - expected) / np.sqrt(expected * (expected - 1) / (count - 1)))
    )


def _durbin_watson(series: list[np.ndarray], basis: np.ndarray) -> float:
    """The one-sided p-value of the Durbin-Watson test, or 1 if the lag-1 autocorrelation is below
    `_HARMLESS`."""
    residuals = np.concatenate(series)
    # Whether each residual has a next one in its own series.
    linked = np.concatenate([np.arange(len(each), 0, -1) > 1 for each in series])[:-1]
    if not linked.any() or not residuals.any():
        return 1.0
    statistic = np.sum(np.diff(residuals)[linked] ** 2) / (residuals @ residuals)
    correlation = 1 - statistic * len(residuals) / (2 * linked.sum())
    return _chance_below(statistic, linked, basis) if correlation > _HARMLESS else 1.0


def _chance_below(statistic: float, linked: np.ndarray, basis: np.ndarray) -> float:
    """The p-value of the Durbin-Watson statistic, for independent errors with the span of `basis`
    fitted out. It is the chance that a quadratic form is negative, by Pearson's three moments."""
    from scipy import sparse
    from scipy.special import chdtr, chdtrc

    identity = sparse.csr_array(sparse.eye_array(len(basis)))
    differences = (identity[1:] - identity[:-1])[linked]
    form = differences.T @ differences - statistic * identity
    powers = form, form @ form, form @ form @ form
    a, b, c = (basis.T @ (power @ basis) for power in powers)
    # The traces of the first three powers of form (I - basis basis').
    first = powers[0].trace() - np.trace(a)
    second = powers[1].trace() - np.trace(2 * b - a @ a)
    third = powers[2].trace() - np.trace(3 * c - 3 * a @ b + a @ a @ a)
    # With one degree of freedom left, the statistic is the same whatever the errors.
    if second < 1e-9:
        return 1.0
    freedom = min(second**3 / max(third**2, 1e-300), 1e8)
    shift = first * np.sqrt(freedom / second)
    if third > 0:
        return float(chdtr(freedom, max(freedom - shift, 0)))
    return float(chdtrc(freedom, max(freedom + shift, 0)))


def overdispersed_columns(
    problem: FitProblem, best: Best, points: list[Fitted]
) -> dict[str, float]:
    """The columns that scatter more than their known variance allows, by Pearson's chi-squared
    test, each with the ratio of the variances."""
    from scipy.special import chdtrc

    found, ratios = best.estimate.misfit, {}
    freedom = column_freedom(decomposed(found.jacobian)[0], found.column, len(problem.counts))
    for i, (name, model) in enumerate(zip(problem.columns, problem.errors)):
        if model.has_deviations or model.kind == "poisson":
            own = (each for each in points if each.column == name)
            squares = sum(np.sum(_pearson(each, model.is_count) ** 2) for each in own)
            ratio = squares / max(freedom[i], 1)
            if chdtrc(max(freedom[i], 1), squares) < _OVERDISPERSED and ratio > _HARMLESS_RATIO:
                ratios[name] = float(ratio)
    return ratios


def _pearson(points: Fitted, is_count: bool) -> np.ndarray:
    """Pearson's residuals. Means below 1 count as 1, since a single count would else dominate."""
    spread = np.sqrt(np.maximum(points.fitted, 1))
    return (points.observed - points.fitted) / spread if is_count else points.residuals


def outliers(problem: FitProblem, best: Best, points: list[Fitted]) -> list[tuple[Fitted, float]]:
    """Each outlier, as its series of points and its time.

    The spread of a column's residuals is 1.4826 times their median absolute value, which outliers
    do not inflate, or half their standard deviation if that is more. With fewer than 20 residuals
    the spread is not used, and only the test of `_FAR_ABOVE` applies.
    """
    found = []
    logarithms = [name for name, each in zip(problem.columns, problem.errors) if each.kind == "log"]
    for column in _noisy_columns(problem, best):
        own = [each for each in points if each.column == column]
        alike = np.concatenate([each.residuals for each in own])
        spread = max(1.4826 * np.median(abs(alike)), np.std(alike) / 2)
        for each in own:
            far = (abs(each.residuals) > _OUTLIER * spread) & (len(alike) >= 20)
            far |= (each.observed > _FAR_ABOVE * each.fitted) & (column in logarithms)
            found += [(each, float(time)) for time in each.times[far]]
    return found
