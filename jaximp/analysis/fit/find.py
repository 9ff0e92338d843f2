"""Multistart maximum likelihood, with profile-likelihood intervals.

It fits parameters and initial states to observations, and to the dates of the impulses.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import numpy as np
from jaxtyping import ArrayLike, Float

from ... import defaults
from ...core.arguments import Parameters, named_numbers, state_names
from ...core.chance.distributions import Distribution
from ...core.compile.host import to_host, transforming
from ...core.options import Options
from ...core.records.series import Series
from ...core.status import SolveError, is_ok
from ...core.system import System
from ...errors import BadInput, doubt
from ...ranges import Range, range_of, within_range
from ..posterior.draw import Asked, check_asked
from ..posterior.fitters import Filtered, LeastSquares, with_draws
from ..posterior.likelihood import Likelihood
from ..posterior.result import Posterior
from ..problem import examine
from .intervals.reports import Expression, evaluated
from .intervals.summary import Wanted
from .pose import pose
from .problem import FitProblem
from .result import Fit
from .starts import check_logarithms, with_units_from_data

_EXACT = "the data are fitted exactly, so there is no noise to draw from, and there are no draws."


def fit(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters | None,
    data: Series | Sequence[Series],
    vary: Sequence[str] | Mapping[str, Range | None],
    *,
    states: tuple[str, ...] | None = None,
    errors: Literal["additive", "log", "poisson", "negative-binomial"] | str = "additive",
    report: Mapping[str, Expression] | None = None,
    starts: int = defaults.STARTS,
    intervals: bool = True,
    process_noise: bool = False,
    draws: int = 0,
    prior: Mapping[str, Distribution] | None = None,
    seed: int = 0,
    throw: bool = True,
    **options: Unpack[Options],
) -> Fit:
    """Estimate parameters and initial states, by maximum likelihood.

    It needs float64, and does not work under `jit`.

    Args:
        system: the flow and its impulses, and any inputs that all series share.
        y: the start at time 0; the first guess where it is fitted.
        args: the parameters; the first guesses for those that are fitted.
        data: one `Series` or several, which share the parameters and each have their own start
            and inputs.
        vary: the names of the parameters and states to fit; as a dict, with bounds or None.
        states: the names of the states; by default `y0`, `y1` and so on.
        errors: `"additive"`, or `"log"` if they are in proportion to the values; each column then
            has its own variance. For counts, `"poisson"` or `"negative-binomial"`. A series'
            `measured` overrides this for single columns.
        report: by name, functions of `args` to estimate as well, such as a yield.
        starts: how many first guesses to follow in one round. If the result is in doubt, up to
            three more rounds follow, unless this is 1. Draws spare most of those.
        intervals: whether the 95% intervals profile the likelihood. If not, they are Wald
            intervals, from the standard errors.
        process_noise: whether the system's noise moves the state between observations. The
            likelihood is then that of an extended Kalman filter.
        draws: how many to take from the posterior. If one beats the best fit, the fit goes on
            from it.
        prior: for the draws, the `Distribution` of any unknowns; see `Posterior` for the names of
            the errors. A wide one is assumed for the others. It does not change the best fit.
        seed: the same one gives the same draws, on any number of cores.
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
    if errors not in defaults.ERRORS or starts < 1 or not vary or isinstance(vary, str):
        kinds = ", ".join(defaults.ERRORS)
        raise BadInput(f"fit needs a list of names to vary, starts >= 1, and errors from {kinds}.")
    if not (isinstance(report := report or {}, Mapping) and all(map(callable, report.values()))):
        raise TypeError("report must be a dict of functions of args, by name.")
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
        problem = pose(given, system, listed, ranges, states, errors, not process_noise)
        for expression in report.values():
            # A mistake in a report should not wait for the end of the search.
            evaluated(problem, expression, problem.unknowns.guess)
        sampling = Asked(draws, seed, prior or {}, report)
        if draws:
            check_asked(sampling, Likelihood(problem))
        wanted = Wanted(report, intervals, will_draw=draws > 0)
        found, messages = _solve(problem, starts, wanted, sampling, process_noise)
    if throw and not is_ok(found.status):
        raise SolveError(found.message)
    for message in messages:
        doubt(message)
    return found


def posterior(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters | None,
    data: Series | Sequence[Series],
    vary: Sequence[str] | Mapping[str, Range | None],
    *,
    draws: int = defaults.DRAWS,
    **keywords: Any,
) -> Posterior:
    """Draw parameters, starts and the noise of the observations from their posterior distribution.

    Args:
        system, y, args, data, vary, draws, keywords: as in `fit`, which also gives the best fit.

    Returns:
        The draws. A `Doubt` says if they have not mixed, or rest on an end of a prior.

    Raises:
        SolveError, TypeError, ValueError: as `fit` does, and if the data are fitted exactly.
    """
    found = fit(system, y, args, data, vary, draws=draws, **keywords)
    if found.posterior is None:
        raise SolveError(found.message or "There are no draws. They need data with some noise.")
    return found.posterior


def _solve(
    problem: FitProblem, starts: int, wanted: Wanted, sampling: Asked, process_noise: bool
) -> tuple[Fit, list[str]]:
    """The fit, and the doubts about it."""
    if process_noise:
        fitter = Filtered.of(problem, starts, wanted)
    else:
        problem = with_units_from_data(problem)
        check_logarithms(problem)
        fitter = LeastSquares.of(problem, starts, wanted)
    if not (sampling.draws and np.isfinite(fitter.fit.log_likelihood)) or fitter.is_exact:
        exact = [_EXACT] * bool(sampling.draws and fitter.is_exact)
        return fitter.fit, fitter.doubts.of_intervals + fitter.doubts.of_model + exact
    fitter, drawn = with_draws(fitter, sampling)
    drawn = dataclasses.replace(drawn, doubts=fitter.doubts.of_model + drawn.doubts)
    found = dataclasses.replace(fitter.fit, posterior=drawn)
    return found, fitter.doubts.of_intervals + drawn.doubts


def _bounds(system: System, name: str, bounds: Sequence[float] | None, guess: Any) -> Range | None:
    """The bounds of one unknown, which may be infinite. By default they are its range."""
    if bounds is not None and len(bounds):
        return within_range(system.ranges, name, bounds, finite=False)
    own = range_of(system.ranges, name, float(guess))
    return own if np.isfinite(own).any() else None
