"""Multistart weighted least squares, with profile-likelihood intervals.

It fits parameters and initial states to observations, and to the dates of the impulses.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import numpy as np
from jaxtyping import ArrayLike, Float

from ... import defaults
from ...core.arguments import Parameters, named_numbers, state_names
from ...core.compile.host import to_host, transforming
from ...core.options import Options
from ...core.paths.series import Series
from ...core.status import SolveError, Status, is_ok
from ...core.system import System
from ...errors import BadInput, doubt
from ...ranges import Range, range_of, within_range
from ..problem import examine
from .checks import exact_columns
from .descent import FAIR, descend
from .doubts import doubts
from .identify import decomposed, degrees_of_freedom, on_bound, significant_jacobian, undetermined
from .misfit import FLOOR
from .problem import DATES, FitProblem, place, pose
from .profile import profile_intervals
from .refit import BetterFit, ProfileCentre
from .result import Fit, Fitted, fitted_points
from .search import search
from .settle import Best, negative_log_likelihood, settle, spacing
from .starts import check_logarithms, with_units_from_data

# How often the fit may restart from a better point that a profile likelihood finds.
_RESTARTS = 3
# Two fits whose log-likelihoods differ by less than this are as good as each other.
_SAME_FIT = 1e-6
# The time error (see `misfit`) while profiling, as a fraction of the time between observations. It
# can only widen an interval.
_PROFILE_TIME_ERROR = 0.02
_UNREACHED = (
    "From no start does the path reach every observation and date. Check the model's values with "
    "simulate, and bound what must stay positive."
)
_STALLED = (
    "The search stalled before it found a minimum. Try better first values, bounds or more starts."
)


def fit(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters | None,
    data: Series | Sequence[Series],
    vary: Sequence[str] | Mapping[str, Range | None],
    *,
    states: tuple[str, ...] | None = None,
    errors: Literal["additive", "log"] | str = "additive",
    starts: int = defaults.STARTS,
    intervals: bool = True,
    throw: bool = True,
    **options: Unpack[Options],
) -> Fit:
    """Estimate parameters and initial states, by least squares with a variance for each column.

    It needs float64, and does not work under `jit`.

    Args:
        system: the flow and its impulses.
        y: the start at time 0; the first guess where it is fitted.
        args: the parameters; the first guesses for those that are fitted.
        data: one `Series` or several, which share the parameters and each have their own start.
        vary: the names of the parameters and states to fit; as a dict, with bounds or None.
        states: the names of the states; by default `y0`, `y1` and so on.
        errors: `"additive"`, or `"log"` if they are in proportion to the values.
        starts: how many first guesses to follow in one round. If the result is in doubt, up to
            three more rounds follow, unless this is 1.
        intervals: whether the 95% intervals profile the likelihood. If not, they are Wald
            intervals, from the standard errors.
        throw: whether finding no best fit raises. If not, the result has a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        The estimates and their uncertainty. A `Doubt` names whatever rests on a bound or is not
        determined, and warns of residuals that do not look like noise.

    Raises:
        SolveError: if no best fit is found, and `throw` is set.
        TypeError, ValueError: if an argument is malformed, there are too few observations, or log
            errors meet an observation that the model cannot make positive.

    >>> decay = ji.System(lambda t, y, a: -a["k"] * y)
    >>> halving = ji.Series(times=[1, 2, 3], values={"y0": [4.0, 2.0, 1.0]})
    >>> found = ji.fit(decay, jnp.array([5.0]), {"k": 1.0}, halving, ["k", "y0"])
    >>> {name: round(value, 6) for name, value in found.parameters.items()}
    {'k': 0.693147, 'y0': 8.0}
    """
    if transforming():
        raise TypeError("fit does not work under jit, vmap or grad. Use simulate(times=...) there.")
    if errors not in ("additive", "log") or starts < 1 or not vary or isinstance(vary, str):
        raise BadInput(
            'fit needs a list of names to vary, starts >= 1, and errors "additive" or "log".'
        )
    listed = [data] if isinstance(data, Series) else list(data)
    if not listed or not all(isinstance(each, Series) for each in listed):
        raise TypeError("data must be a jaximp.Series, or a list of them.")
    asked = vary if isinstance(vary, Mapping) else dict.fromkeys(vary)
    states = state_names(states, np.size(y))
    parameters = [name for name in asked if name not in states]
    given = examine(system, y, named_numbers(args or {}, *parameters), options)
    if len(states) != given.y.size or given.y.dtype != np.float64:
        raise BadInput("fit needs float64, and one name in states for each state.")
    given = given._replace(args=to_host(given.args))
    guesses = given.args | dict(zip(states, given.y))
    ranges = {name: _bounds(system, name, bounds, guesses[name]) for name, bounds in asked.items()}
    # Trials far from the best fit overflow or fail, and are then given a large misfit.
    with np.errstate(all="ignore"):
        problem = pose(given, listed, ranges, states, errors == "log")
        problem = with_units_from_data(problem)
        check_logarithms(problem)
        found, messages = _solve(problem, starts, intervals)
    if throw and not is_ok(found.status):
        raise SolveError(found.message)
    for message in messages:
        doubt(message)
    return found


def _bounds(system: System, name: str, bounds: Sequence[float] | None, guess: Any) -> Range | None:
    """The bounds of one unknown, which may be infinite. By default they are its range."""
    if bounds is not None and len(bounds):
        return within_range(system.ranges, name, bounds, finite=False)
    own = range_of(system.ranges, name, float(guess))
    return own if np.isfinite(own).any() else None


def _solve(problem: FitProblem, starts: int, profiles: bool) -> tuple[Fit, list[str]]:
    """The fit, and the doubts about it."""
    best, tried = search(problem, starts)
    for _ in range(_RESTARTS):
        try:
            return _summary(problem, best, tried, profiles)
        except BetterFit as better:
            other = settle(problem, better.values, best.weighting)
        gain = negative_log_likelihood(problem, best) - negative_log_likelihood(problem, other)
        if abs(gain) < _SAME_FIT:
            # The profile's point was better only because a profile allows a time error.
            return _summary(problem, best, tried, profiles, may_improve=False)
        best = other if gain > 0 else best
    return _summary(problem, best._replace(is_minimum=False), tried, False)


def _failure(problem: FitProblem, best: Best, points: list[Fitted]) -> str:
    """Why the fit failed, or an empty string if it did not."""
    if not best.estimate.misfit.complete:
        return _UNREACHED
    for each in (each for each in points if problem.log and each.column != DATES):
        for time in each.times[each.fitted < FLOOR * each.observed.min()]:
            return (
                f"At the best values found, {place(each.column, each.series, time)} is 0 or "
                "negative in the model, or nearly, and has no logarithm. Try other first values, "
                "leave that observation out, or use additive errors."
            )
    return "" if best.is_minimum else _STALLED


def _summary(
    problem: FitProblem, best: Best, tried: int, profiles: bool, may_improve: bool = True
) -> tuple[Fit, list[str]]:
    """The fit at `best`, and the doubts about it. If `may_improve`, a profile that finds a better
    fit raises `BetterFit`."""
    estimate, weighting = best.estimate, best.weighting
    names, values = problem.unknowns.names, estimate.values
    root = decomposed(significant_jacobian(problem, estimate))[1]
    covariance = root @ root.T
    points = fitted_points(problem, values)
    failure = _failure(problem, best, points)
    unidentifiable = [] if failure else undetermined(problem, estimate, weighting)
    is_unidentifiable = np.isin(
        names, [name for group in unidentifiable for name in group.names]
    ) | bool(failure)
    standard_errors = np.where(is_unidentifiable, np.inf, np.sqrt(np.diag(covariance)))
    correlation = np.where(
        is_unidentifiable | is_unidentifiable[:, None],
        np.nan,
        covariance / np.outer(standard_errors, standard_errors),
    )
    profiles = profiles and not failure and not exact_columns(problem, weighting.noise).all()
    ends, confirmed = _intervals(problem, best, covariance, standard_errors, profiles, may_improve)
    by_name = lambda numbers: dict(zip(names, numbers))
    noise = zip((*problem.columns, DATES), weighting.noise.tolist(), problem.count())
    found = Fit(
        status=Status.no_convergence if failure else Status.ok,
        message=failure,
        parameters=by_name(values.tolist()),
        standard_errors=by_name(standard_errors.tolist()),
        intervals=by_name(map(tuple, ends.tolist())),
        correlation=by_name(map(by_name, np.clip(correlation, -1, 1).tolist())),
        residual_sum=float(sum(each.residuals @ each.residuals for each in points)),
        noise={column: deviation for column, deviation, count in noise if count},
        on_bound=[name for name, rests in zip(names, on_bound(problem, values)) if rests],
        undetermined=unidentifiable,
        points=points,
        starts=(best.agree, tried),
        _problem=problem,
        _covariance=covariance,
    )
    return found, [] if failure else doubts(problem, best, found, confirmed)


def _intervals(
    problem: FitProblem,
    best: Best,
    covariance: np.ndarray,
    standard_errors: np.ndarray,
    profiles: bool,
    may_improve: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each unknown's 95% interval, and whether they are confirmed."""
    from scipy.special import stdtrit

    quantiles = stdtrit(degrees_of_freedom(problem, best.estimate), 0.975)
    values, unknowns = best.estimate.values, problem.unknowns
    reach = quantiles * standard_errors
    ends = np.clip([values - reach, values + reach], unknowns.low, unknowns.high).T
    confirmed = np.ones(ends.shape, bool)
    if profiles:
        weighting = best.weighting._replace(time_error=_PROFILE_TIME_ERROR * spacing(problem))
        floor = descend(problem, values, weighting, FAIR).misfit.cost if may_improve else -np.inf
        is_idle = np.linalg.norm(significant_jacobian(problem, best.estimate), axis=0) == 0
        centre = ProfileCentre(
            best.estimate, covariance * ~is_idle[:, None], weighting, quantiles, floor, {}
        )
        which = np.flatnonzero(np.isfinite(standard_errors) | is_idle).tolist()
        for i, both in profile_intervals(problem, centre, which).items():
            ends[i], confirmed[i] = zip(*both)
    return ends, confirmed
