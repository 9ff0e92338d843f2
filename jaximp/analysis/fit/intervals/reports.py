"""The profile interval of a function of the fitted parameters, such as a yield.

A quadratic penalty draws the function towards a target. The best fit under that penalty is exactly
the best one at the value that the function then has, however far that is from the target. So each
trial is a point of the profile, and the trials step outwards until their height is 1. Steps are
measured in the function's local standard error, which lets it range over many powers of ten.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ....core.compile.closures import Selection
from ....core.compile.jit import compiled
from ....errors import BadInput
from ..identify import on_bound
from ..problem import FitProblem
from .profile import End
from .refit import ProfileCentre, refit

# A function of the parameters.
Expression = Callable[[Any], Any]
# A miss of the target by this fraction of the step, or of one standard error if that is less, costs
# as much as a residual of one standard deviation. A stiffer penalty slows the refits.
_SLACK = 0.03
_TRIALS = 120
# A trial is the end if its height is this near 1, or if the step has shrunk to this.
_CLOSE = 2e-5
# A step is at most `_STRIDE` times the last, and after a trial beyond the end at least `_SHRINK`.
_STRIDE = 3
_SHRINK = 0.2
# The profile is flat if a step raises it by less than `_FLAT`. The function has then reached its
# limit if it changes by less than `_STILL` of its whole change so far, and has none if that whole
# change is `_FURTHEST` times its scale.
_FLAT = 1e-5
_STILL = 1e-7
_FURTHEST = 1e6
# Where the function stops, a slope this many times that at the best fit marks a singularity.
_STEEP = 1e3
# An end is wrong if a point of another profile lies beyond it by this fraction of the interval.
_BEYOND = 0.01


class Reported(NamedTuple):
    """An expression at the best fit. Its `standard_error` is infinite if it is not determined."""

    value: float
    standard_error: float
    interval: tuple[float, float]


class _Point(NamedTuple):
    """A point of the profile: the unknowns' `values`, and the function's `value` and local standard
    `error`. `height` and `sure` are as in `ProfilePoint`."""

    values: np.ndarray
    value: float
    error: float
    height: float
    sure: bool


@compiled
def _value_and_gradient(expression: Expression, args: PyTree, varied: Selection, z: Array) -> Array:
    def value(z: Array) -> Array:
        found = jnp.asarray(expression(varied.put(args, z)), z.dtype)
        if found.size != 1:
            raise BadInput("A report must give one number.")
        return found.reshape(())

    return jnp.append(value(z), jax.jacfwd(value)(z))


def evaluated(problem: FitProblem, expression: Expression, values: np.ndarray) -> np.ndarray:
    """The expression's value, then its derivative in each of the unknowns."""
    model: Any = problem.model
    shared: Any = values[: model.varied.size]
    found = _value_and_gradient(expression, model.args, model.varied, shared)
    return np.pad(found, (0, len(values) - len(shared)))


class ReportProfile(NamedTuple):
    """The profile of one expression. Its interval ends where the misfit has risen by the square of
    the `quantile`. `covariance` gives the local standard errors."""

    problem: FitProblem
    centre: ProfileCentre
    expression: Expression
    quantile: float
    covariance: np.ndarray

    def point(self, values: np.ndarray, height: float = 0.0, sure: bool = True) -> _Point:
        value, *gradient = evaluated(self.problem, self.expression, values)
        largest = np.abs(gradient).max() or 1
        slopes = np.array(gradient) / largest
        error = float(largest * np.sqrt(slopes @ self.covariance @ slopes))
        return _Point(values, value, error, height, sure)

    def trial(self, start: _Point, step: float) -> _Point:
        """The point about `step` standard errors on from `start`."""
        change, slack = step * start.error, _SLACK * min(abs(step), 1) * start.error

        def penalty(values: np.ndarray) -> np.ndarray:
            miss = evaluated(self.problem, self.expression, values)
            miss[0] = miss[0] - start.value - change
            return miss / slack

        drawn = dataclasses.replace(self.problem, penalty=penalty)
        return self.point(*refit(drawn, self.centre, start.values, None, self.quantile))


def report_interval(profile: ReportProfile, others: Sequence[End]) -> list[End]:
    """The lower and the upper end. The `others` are those of the unknowns' own intervals. The
    function's value at each must lie inside, which shows if a plateau or a turn has stopped it."""
    best = profile.point(profile.centre.estimate.values)
    known = [profile.point(each.nearest) for each in others if each.confirmed]
    changes = np.array([abs(each.value - best.value) for each in known])
    scale = changes.max(initial=best.error, where=np.isfinite(changes))
    ends = [_end(profile, best, way, scale) for way in (-1, 1)]
    margin = _BEYOND * np.nan_to_num(ends[1].value - ends[0].value, posinf=0)
    for values, value, *_ in known:
        for i, way in enumerate((-1, 1)):
            if way * (value - ends[i].value) > max(margin, _BEYOND * abs(ends[i].value)):
                ends[i] = End(value, False, values)
    return ends


def _end(profile: ReportProfile, best: _Point, way: int, scale: float) -> End:
    """`scale` is a change in the function that the data are known to allow."""
    inside, step, stride = best, profile.quantile, _STRIDE
    for _ in range(_TRIALS):
        if not 0 < inside.error < np.inf:
            return _limit(profile, best, inside, way)
        trial = profile.trial(inside, way * step)
        gain, whole = trial.height - inside.height, abs(trial.value - best.value)
        if abs(trial.height - 1) < _CLOSE:
            return End(trial.value, trial.sure, trial.values)
        if trial.height > 1:
            if step < _CLOSE:
                return End(inside.value, trial.sure, inside.values)
            step, stride = step * max((1 - inside.height) / gain, _SHRINK), 1
            continue
        if gain < _FLAT and whole > _FURTHEST * scale:
            return End(way * np.inf, True, trial.values)
        if gain < _FLAT and way * (trial.value - inside.value) <= _STILL * whole:
            return _limit(profile, best, trial, way)
        step *= min((1 - trial.height) / gain, stride) if gain > 0 else stride
        inside, stride = trial, min(2 * stride, _STRIDE)
    return End(inside.value, False, inside.values)


def _limit(profile: ReportProfile, best: _Point, last: _Point, way: int) -> End:
    """The end, where the function goes no further although the likelihood would allow it."""
    unknowns, values = profile.problem.unknowns, last.values
    rests = on_bound(profile.problem, values)
    nearer = np.where(values - unknowns.low < unknowns.high - values, unknowns.low, unknowns.high)
    at_bounds = profile.point(np.where(rests, nearer, values))
    if rests.any() and not np.isnan(at_bounds.value):
        return End(at_bounds.value, last.sure, at_bounds.values)
    if not last.error <= _STEEP * best.error:
        return End(way * np.inf, False, values)
    return End(last.value, last.sure, values)
