"""The best fit of a model with process noise: where to start, and which maximum to take."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ...core.chance.noise import diffusion_of, is_silent, variances
from ...core.compile.jit import compiled
from ...core.system import AnyImpulse, System, TimedImpulse, jumped, thresholds
from ...errors import BadInput
from ...parallel.progress import track
from ..fit.problem import FitProblem
from ..fit.settle import spreads
from ..fit.starts import starting_points
from ..posterior.likelihood import MOST_JUMPS, Likelihood
from .maximum import Summit, Surface, climbed
from .moments import Coordinates

# The likelihood is taken at so many points for each start, and the best of those are the starts.
_SCANNED = 64
_WIDTHS = 1, 3
# The errors of a column are first tried between these fractions of its spread, and are never below
# the least. A negative binomial's size is first tried between the others.
_FIRST_NOISE, _LEAST_NOISE = (0.02, 1.0), 1e-4
_FIRST_SIZES, _SIZES = (1.0, 100.0), (1e-2, 1e6)
# Noise is in proportion to a state if it shrinks with it by this factor, within `_ROOM`.
_SMALL, _ROOM = 1e-8, 10
_AS_GOOD = 0.02


class Search(NamedTuple):
    """The `likelihood` with its `surface`, the best `summit`, and how many starts `agree` on it."""

    likelihood: Likelihood
    surface: Surface
    summit: Summit
    agree: int


def _after_each_date(impulse: AnyImpulse, t: Any, y: Any, args: PyTree) -> Any:
    """The jump from `y` on each listed date, or else at `t`."""
    times = t[None]
    if isinstance(impulse, TimedImpulse) and impulse.at is not None:
        times = impulse.dates(args)
    return jax.vmap(lambda t: jumped(impulse, t, y, args))(times)


@compiled
def _may_take_logarithms(system: System, y: Any, args: PyTree) -> list[Any]:
    """For each state: whether its noise is in proportion to it, and no jump from here ends it."""
    t, found = 0 * y[0], []
    variance = lambda y: variances(diffusion_of(system, t, y, args))
    afters = [_after_each_date(impulse, t, y, args) for impulse in system.impulses]
    for i, small in enumerate(np.where(np.eye(y.size), _SMALL, 1)):
        is_fit = (y[i] > 0) & (variance(y)[i] > 0)
        is_fit &= variance(y * small)[i] <= (_ROOM * _SMALL) ** 2 * variance(y)[i]
        for after in afters:
            is_fit &= (after[:, i] != 0).all()
        found.append(is_fit)
    return found


def _coordinates(problem: FitProblem) -> Coordinates:
    """They suit the first guess, except that nothing to be fitted is zero there."""
    model, unknowns = problem.model, problem.unknowns
    guess: Any = np.where(unknowns.guess == 0, unknowns.unit, unknowns.guess)
    args = model.varied.put(model.args, guess[: model.varied.size])
    if is_silent(model.system, problem.series[0].y, args):  # pyright: ignore[reportArgumentType]
        raise BadInput(
            'Process noise needs a model that has some. Add [noise], as in x = "sigma*x", and vary '
            "sigma."
        )
    if problem.counts[-1]:
        raise BadInput("The filter cannot use the dates of impulses. Leave those out of the data.")
    each = [_may_take_logarithms(model.system, records.y, args) for records in problem.series]
    return Coordinates(tuple(np.all(each, axis=0).tolist()), bool(thresholds(model.system)))


def _surface(likelihood: Likelihood) -> Surface:
    problem, spread = likelihood.problem, spreads(likelihood.problem)
    rows = [
        (*_SIZES, 1.0)
        if problem.errors[i].is_count
        else (_LEAST_NOISE * spread[i], np.inf, 0.02 * spread[i])
        for _, i in likelihood.scales
    ]
    own = problem.unknowns.low, problem.unknowns.high, problem.unknowns.unit
    return Surface(likelihood, *map(np.append, own, np.reshape(rows, (-1, 3)).T))


def _scattered(likelihood: Likelihood, count: int) -> np.ndarray:
    problem, random = likelihood.problem, np.random.default_rng(0)
    points = [
        x for width in _WIDTHS for x in starting_points(problem.unknowns, count, width - 1, width)
    ]
    ends: Any = [
        _FIRST_SIZES
        if problem.errors[i].is_count
        else np.multiply(_FIRST_NOISE, spreads(problem)[i])
        for _, i in likelihood.scales
    ]
    low, high = np.log(np.reshape(ends, (-1, 2))).T
    return np.hstack([points, np.exp(random.uniform(low, high, (len(points), len(ends))))])


def is_degenerate(search: Search, summit: Summit) -> bool:
    """Whether the likelihood has no bound here. The start has no process noise, so one that matches
    an observation at time 0 gains without limit as the errors of that column vanish."""
    problem, count = search.likelihood.problem, len(search.likelihood.problem.unknowns.names)
    at_start = np.any([np.isfinite(x.values[x.times == 0]).any(axis=0) for x in problem.series], 0)
    has_vanished = summit.values[count:] < 10 * search.surface.low[count:]
    return any(
        at_start[i] and vanished and not problem.errors[i].is_count
        for (_, i), vanished in zip(search.likelihood.scales, has_vanished)
    )


def rank(search: Search, summit: Summit) -> tuple[bool, float]:
    """The greater, the better."""
    return summit.height > -np.inf and not is_degenerate(search, summit), summit.height


def _with_signs_fixed(search: Search) -> Search:
    """A factor of the noise counts only by its square. Such an unknown is kept from 0 up."""
    surface, values = search.surface, search.summit.values
    mirrored = np.where(np.eye(len(values)), -1, 1)
    beside = values + np.eye(len(values)) * surface.unit / 10
    heights = [surface.log_likelihood(x) for x in (beside, beside * mirrored)]
    is_even = (abs(heights[0] - heights[1]) < 1e-9) & (
        abs(heights[0] - search.summit.height) > 1e-9
    )
    is_even &= (surface.low < 0) & (surface.high >= abs(values))
    summit = search.summit._replace(values=np.where(is_even, abs(values), values))
    return search._replace(
        surface=surface._replace(low=np.where(is_even, 0, surface.low)), summit=summit
    )


def best_fit(problem: FitProblem, starts: int) -> Search:
    likelihood = Likelihood(problem, _coordinates(problem))
    points = _scattered(likelihood, _SCANNED * starts // 2)
    likelihood = likelihood.near(points[0]) if likelihood(points[:1]) > -np.inf else likelihood
    heights = likelihood(points)
    chosen = points[np.argsort(-heights, kind="stable")[:starts]]
    surface = _surface(likelihood)
    summits = [climbed(surface, x, rough=True) for x in track(chosen, "Fitting")]
    search = Search(likelihood, surface, summits[0], 0)
    best = max(summits, key=lambda each: rank(search, each))
    agree = sum(abs(each.height - best.height) < _AS_GOOD for each in summits)
    return settled(search._replace(summit=best, agree=max(agree, 1)), best.values)


def settled(search: Search, values: np.ndarray) -> Search:
    """The search, with the maximum above these values."""
    likelihood = dataclasses.replace(search.likelihood, most_jumps=MOST_JUMPS)
    if (height := float(likelihood(values[None])[0])) > -np.inf:
        likelihood = likelihood.near(values)
    surface = search.surface._replace(log_likelihood=likelihood)
    summit = search.summit._replace(values=values, height=height)
    search = _with_signs_fixed(Search(likelihood, surface, summit, search.agree))
    return search._replace(summit=climbed(search.surface, search.summit.values))
