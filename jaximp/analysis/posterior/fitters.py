"""The two ways to a best fit, and the draws that may show a better one.

With errors of observation alone the fit is one of least squares, and with process noise it is the
filter's. Each gives the sampler what it needs, and can go on from a draw.
"""

from typing import NamedTuple

import numpy as np

from ...core.status import is_ok
from ..fit.checks import exact_columns
from ..fit.doubts import Doubts
from ..fit.intervals.refit import BetterFit
from ..fit.intervals.summary import Wanted, summary
from ..fit.misfit import misfit
from ..fit.problem import FitProblem
from ..fit.result import Fit
from ..fit.search import search
from ..fit.settle import Best, negative_log_likelihood, settle
from ..kalman import search as filtering
from ..kalman.summary import information_of
from ..kalman.summary import summary as filter_summary
from .draw import Asked, Estimate, draw
from .likelihood import Likelihood
from .priors import Known
from .result import Posterior

# How often a fit may restart from a better point that a profile likelihood finds, or a draw.
_RESTARTS = 3
# Two fits whose log-likelihoods differ by less than this are as good as each other.
_SAME_FIT = 1e-6
# A draw, or the fit from it, beats a fit if its log-likelihood is greater by this much.
_BEATS = 0.01
# If a draw still beats the fit by this much in the end, a warning says so.
_CLEARLY_BEATS = 0.5
# A negative binomial whose size is this many times its largest count is as good as Poisson.
_POISSON = 30


def _known(found: Fit, problem: FitProblem, low: np.ndarray) -> list[Known]:
    unknowns = problem.unknowns
    bounds = zip(low.tolist(), unknowns.high.tolist())
    return list(
        map(Known, found.parameters.values(), found.intervals.values(), bounds, unknowns.unit)
    )


class LeastSquares(NamedTuple):
    fit: Fit
    doubts: Doubts
    problem: FitProblem
    best: Best
    wanted: Wanted

    @staticmethod
    def of(problem: FitProblem, starts: int, wanted: Wanted) -> "LeastSquares":
        return LeastSquares._from(problem, *search(problem, starts, wanted.will_draw), wanted)

    @staticmethod
    def _from(problem: FitProblem, best: Best, tried: int, wanted: Wanted) -> "LeastSquares":
        ending = lambda best, how: LeastSquares(
            *summary(problem, best, tried, how), problem, best, wanted
        )
        for _ in range(_RESTARTS):
            try:
                return ending(best, wanted)
            except BetterFit as better:
                other = settle(problem, better.values, best.weighting)
            gain = negative_log_likelihood(problem, best) - negative_log_likelihood(problem, other)
            if abs(gain) < _SAME_FIT:
                # The profile's point was better only because a profile allows a time error.
                return ending(best, wanted._replace(may_improve=False))
            best = other if gain > 0 else best
        return ending(best._replace(is_minimum=False), wanted)

    @property
    def is_exact(self) -> bool:
        are_exact = exact_columns(self.problem, self.best.weighting.noise)
        return is_ok(self.fit.status) and bool(are_exact.all())

    def improved_from(self, values: np.ndarray) -> "LeastSquares | None":
        problem, best = self.problem, self.best
        other = settle(problem, values[: len(problem.unknowns.names)], best.weighting)
        gain = negative_log_likelihood(problem, best) - negative_log_likelihood(problem, other)
        return (
            self._from(problem, other, self.fit.starts[1], self.wanted) if gain > _BEATS else None
        )

    def estimate(self) -> Estimate:
        from scipy.linalg import block_diag

        problem, weighting, values = self.problem, self.best.weighting, self.best.estimate.values
        likelihood, found = (
            Likelihood(problem),
            misfit(problem, values, weighting._replace(fisher=True)),
        )
        known, rates = _known(self.fit, problem, problem.unknowns.low), []
        for _, i in likelihood.scales:
            scale, rate = weighting.noise[i], 2 * problem.counts[i]
            if i < len(problem.errors) and problem.errors[i].is_count:
                most = max(np.nanmax(x.values[:, i], initial=1) for x in problem.series)
                scale, rate = min(found.sizes[i], _POISSON * most), 1
            known.append(Known(scale, (scale, scale), (0, np.inf), scale))
            rates.append(rate / scale**2)
        if found.complete:
            likelihood = likelihood.near(np.array([each.estimate for each in known]))
        information = block_diag(found.jacobian.T @ found.jacobian, *rates)
        return Estimate(likelihood, known, np.asarray(information))


class Filtered(NamedTuple):
    fit: Fit
    doubts: Doubts
    search: filtering.Search
    scales: list[Known]
    wanted: Wanted
    is_exact: bool = False

    @staticmethod
    def of(problem: FitProblem, starts: int, wanted: Wanted) -> "Filtered":
        return Filtered._from(filtering.best_fit(problem, starts), starts, wanted)

    @staticmethod
    def _from(found: filtering.Search, tried: int, wanted: Wanted) -> "Filtered":
        fit, scales, doubts = filter_summary(found, tried, wanted)
        own = len(fit.parameters)
        # An interval that reaches the least noise allowed would reach 0.
        known = [
            Known(value, (least * (least > 10 * low), most), (0, np.inf), unit)
            for (value, _, (least, most)), low, unit in zip(
                scales, *(x[own:] for x in (found.surface.low, found.surface.unit))
            )
        ]
        return Filtered(fit, doubts, found, known, wanted)

    def improved_from(self, values: np.ndarray) -> "Filtered | None":
        surface = self.search.surface
        other = filtering.settled(
            self.search._replace(agree=1), np.clip(values, surface.low, surface.high)
        )
        old = self.search.summit
        to_beat = filtering.rank(self.search, old._replace(height=old.height + _BEATS))
        is_better = filtering.rank(other, other.summit) > to_beat
        return self._from(other, self.fit.starts[1], self.wanted) if is_better else None

    def estimate(self) -> Estimate:
        likelihood, surface, summit, _ = self.search
        known = _known(self.fit, likelihood.problem, surface.low) + self.scales
        return Estimate(likelihood, known, information_of(summit))


Fitter = LeastSquares | Filtered


def with_draws(fitter: Fitter, asked: Asked) -> tuple[Fitter, Posterior]:
    """The draws, and the fit once none of them beats it. The assumed priors follow the fit, so the
    draws are taken again if it moves."""
    drawn = draw(fitter.estimate(), asked)
    for _ in range(_RESTARTS):
        is_beaten = not drawn.log_likelihood <= fitter.fit.log_likelihood + _BEATS
        if not is_beaten or (better := fitter.improved_from(drawn.best)) is None:
            break
        fitter, drawn = better, draw(better.estimate(), asked)
    if (gain := drawn.log_likelihood - fitter.fit.log_likelihood) > _CLEARLY_BEATS:
        drawn.posterior.doubts.append(
            f"this is not the best fit: the draws met a log-likelihood greater by {gain:.3g}, from "
            "which the search failed. Trust the draws, or fit again from their medians."
        )
    return fitter, drawn.posterior
