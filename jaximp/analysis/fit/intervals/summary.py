"""From the best estimate to the answer: its standard errors, its intervals and its reports."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ....core.status import Status
from ....parallel.progress import track
from ..checks import exact_columns
from ..descent import FAIR, descend
from ..doubts import Doubts, doubts_of_model, doubts_of_timing, doubts_of_unknowns
from ..identify import (
    decomposed,
    degrees_of_freedom,
    is_determined,
    on_bound,
    significant_jacobian,
    undetermined,
)
from ..misfit import FLOOR, misfit
from ..problem import DATES, FitProblem
from ..result import Fit, Fitted, fitted_points, likelihood_and_aic
from ..settle import Best, spacing
from .profile import profile_intervals
from .refit import ProfileCentre
from .reports import Expression, Reported, ReportProfile, evaluated, report_interval

# The time error (see `misfit`) while profiling, as a fraction of the time between observations. It
# can only widen an interval.
_PROFILE_TIME_ERROR = 0.02
# A count's mean is negative if it is below this, which allows for the errors of integration.
_NEGATIVE = -1e-6
_UNREACHED = (
    "From no start does the path reach every observation and date. Check the model's values with "
    "simulate, and bound what must stay positive."
)
_STALLED = (
    "The search stalled before it found a minimum. Try better first values, bounds or more starts."
)


class Wanted(NamedTuple):
    """The `reports` to give, and whether intervals are to be `profiles`. If `may_improve`, a
    profile that finds a better fit raises `BetterFit`. `will_draw` says that draws will follow."""

    reports: Mapping[str, Expression]
    profiles: bool
    may_improve: bool = True
    will_draw: bool = False


class _Uncertainty(NamedTuple):
    """For each unknown, and then for each report: its value, its standard error, the ends of its
    95% interval, and whether those are confirmed."""

    values: np.ndarray
    errors: np.ndarray
    ends: np.ndarray
    confirmed: np.ndarray


def _failure(problem: FitProblem, best: Best, points: list[Fitted]) -> str:
    """Why the fit failed, or an empty string if it did not."""
    if not best.estimate.misfit.complete:
        return _UNREACHED
    for each in (each for each in points if each.column != DATES):
        model = problem.errors[problem.columns.index(each.column)]
        lowest = np.where(model.is_count & (each.observed == 0), _NEGATIVE, model.lowest(FLOOR))
        for time in each.times[each.fitted < lowest]:
            place = problem.series[problem.index(each.series)].place(each.column, time)
            return (
                f"At the best values found, {place} is 0 or negative in the model, or nearly, and "
                f"has no {'likelihood' if model.is_count else 'logarithm'}. Try other first "
                "values, leave that observation out, or use additive errors."
            )
    return "" if best.is_minimum else _STALLED


def summary(problem: FitProblem, best: Best, tried: int, wanted: Wanted) -> tuple[Fit, Doubts]:
    """The fit at `best`, and the doubts about it."""
    estimate, weighting = best.estimate, best.weighting
    names, values, count = problem.unknowns.names, estimate.values, len(estimate.values)
    expected = estimate._replace(misfit=misfit(problem, values, weighting._replace(fisher=True)))
    root = decomposed(significant_jacobian(problem, expected))[1]
    covariance = root @ root.T
    points = fitted_points(problem, estimate)
    failure = _failure(problem, best, points)
    groups = [] if failure else undetermined(problem, estimate, weighting)
    is_open = np.isin(names, [name for group in groups for name in group.names]) | bool(failure)
    found = _uncertainty(problem, best, covariance, is_open, wanted, bool(failure))
    spread = np.outer(found.errors[:count], found.errors[:count])
    correlation = np.where(is_open | is_open[:, None], np.nan, covariance / spread)
    by_name = lambda numbers: dict(zip(names, numbers))
    rows = zip(found.values.tolist(), found.errors.tolist(), map(tuple, found.ends.tolist()))
    is_estimated = (problem.counts > 0) & ~problem.has_known_scale
    noise = zip((*problem.columns, DATES), weighting.noise.tolist(), is_estimated)
    sizes = zip(problem.columns, estimate.misfit.sizes, problem.errors)
    log_likelihood, aic = likelihood_and_aic(problem, estimate, points)
    fit = Fit(
        status=Status.no_convergence if failure else Status.ok,
        message=failure,
        parameters=by_name(values.tolist()),
        standard_errors=by_name(found.errors.tolist()),
        intervals=by_name(map(tuple, found.ends.tolist())),
        correlation=by_name(map(by_name, np.clip(correlation, -1, 1).tolist())),
        residual_sum=float(sum(each.residuals @ each.residuals for each in points)),
        noise={column: deviation for column, deviation, kept in noise if kept},
        on_bound=[name for name, rests in zip(names, on_bound(problem, values)) if rests],
        undetermined=groups,
        points=points,
        starts=(best.agree, tried),
        _problem=problem,
        _covariance=covariance,
        reports={name: Reported(*row) for name, row in zip(wanted.reports, list(rows)[count:])},
        log_likelihood=log_likelihood,
        aic=aic,
        dispersion={name: size for name, size, each in sizes if each.kind == "negative-binomial"},
    )
    timing = list(doubts_of_timing(problem, values))
    if failure:
        return fit, Doubts([], timing)
    of_intervals = list(doubts_of_unknowns(fit, found.confirmed))
    return fit, Doubts(of_intervals, timing + doubts_of_model(problem, best, fit, wanted.will_draw))


def _uncertainty(
    problem: FitProblem,
    best: Best,
    covariance: np.ndarray,
    is_open: np.ndarray,
    wanted: Wanted,
    has_failed: bool,
) -> _Uncertainty:
    """`is_open` marks the unknowns that are not determined."""
    from scipy.special import stdtrit

    estimate, unknowns, count = best.estimate, problem.unknowns, len(is_open)
    reports = [evaluated(problem, each, estimate.values) for each in wanted.reports.values()]
    rows = np.vstack([np.column_stack([estimate.values, np.eye(count)]), *reports])
    values, gradients = rows[:, 0], np.nan_to_num(rows[:, 1:], posinf=0, neginf=0)
    jacobian = significant_jacobian(problem, estimate)
    is_set = [
        np.isfinite(x).all() and not has_failed and is_determined(jacobian, x[1:]) for x in reports
    ]
    variances = np.einsum("ij,jk,ik->i", gradients, covariance, gradients)
    errors = np.where(np.array([*~is_open, *is_set]), np.sqrt(np.maximum(variances, 0)), np.inf)
    quantiles = stdtrit(degrees_of_freedom(problem, estimate, gradients), 0.975)
    ends = values[:, None] + np.outer(quantiles * errors, [-1, 1])
    ends[:count] = np.clip(ends[:count].T, unknowns.low, unknowns.high).T
    found = _Uncertainty(values, errors, ends, np.ones(ends.shape, bool))
    if has_failed or not wanted.profiles or exact_columns(problem, best.weighting.noise).all():
        return found
    is_idle = np.linalg.norm(jacobian, axis=0) == 0
    centre = _centre(problem, best, covariance * ~is_idle[:, None], quantiles[:count], wanted)
    which = np.flatnonzero(np.isfinite(errors[:count]) | is_idle).tolist()
    profiles, centre = profile_intervals(problem, centre, which)
    others = [end for both in profiles.values() for end in both]
    for i, expression in track(list(enumerate(wanted.reports.values(), count)), "Reports"):
        if np.isfinite(values[i]):
            # What the data leave open is stepped by the unknowns' units, and bounds may end it.
            scale = covariance if errors[i] < np.inf else np.diag(unknowns.unit**2)
            profile = ReportProfile(problem, centre, expression, quantiles[i], scale)
            profiles[i] = report_interval(profile, others)
    for i, both in profiles.items():
        ends[i], found.confirmed[i], _ = zip(*both)
    return found


def _centre(
    problem: FitProblem, best: Best, covariance: np.ndarray, quantiles: np.ndarray, wanted: Wanted
) -> ProfileCentre:
    weighting = best.weighting._replace(time_error=_PROFILE_TIME_ERROR * spacing(problem))
    floor = -np.inf
    if wanted.may_improve:
        floor = descend(problem, best.estimate.values, weighting, FAIR).misfit.cost
    return ProfileCentre(best.estimate, covariance, weighting, quantiles, floor, {})
