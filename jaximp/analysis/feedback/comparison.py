"""A policy's value beside its simulation and the model's own rule. Either may refute it."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from ... import defaults
from ...core.status import Status
from ...errors import doubt
from ...ranges import Range
from ..risk.ensemble import Ensemble
from ..risk.sample import with_step
from .bellman import WAIT, Solution
from .constants import imitation, rule_bounds
from .refinement import Search, longest_step, scale_of
from .replay import earnings
from .result import Feedback
from .rule import best_rule, rule_earnings, ruled_ensemble, with_firings
from .stages import LOOK, stages_of

# A simulation agrees with the value within its error, this many standard errors, and a fraction:
# with noise for the bias of its step, and without for the end of its path.
_STANDARD_ERRORS, _BIAS, _TRUNCATION = 4, 3e-3, 1e-6
# A noisy simulation's step is at most that of a grid with so many cells, and it takes at least so
# many from one firing to the next.
_CELLS, _STEPS_BETWEEN = 1000, 300
# The second of those shortens the step by at most this factor, since a free impulse fires at every
# look.
_MOST_CUT = 16
# The most steps of one path, and by default of all noisy paths, which are never fewer than these.
_MOST_STEPS, _MOST_IN_ALL, _FEWEST_PATHS = 3e6, 2.5e7, 128
_REFUTED = (
    "A simulation of the policy does not earn what its grid claims. Give a tighter box, or find "
    "the best plan instead."
)
_BEATEN = (
    "The model's own rule earns more than the grid's best policy, so the grid has missed "
    "something. Give a box that holds that rule's path."
)


def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std() / np.sqrt(len(values)))


def _noisy_rule(ensemble: Ensemble, rule: dict[str, float], own: np.ndarray) -> tuple[float, float]:
    """How much more the rule earns than the policy, whose `own` earnings on the same paths are a
    control variate. The error includes the change that twice the step makes."""
    fine, substeps = float(ensemble.step / ensemble.substeps), int(ensemble.substeps)
    (ruled,), (rough,) = (
        rule_earnings(with_step(ensemble, fine, each * substeps), rule, len(own)) for each in (1, 2)
    )
    gain, error = _mean_and_error(ruled - own)
    return gain, error + abs(float(np.nanmean(rough - ruled)))


def _rule(
    ensemble: Ensemble, bounds: Mapping[str, Range], guess: dict[str, float], own: np.ndarray
) -> tuple[dict[str, float], float, float]:
    """The best rule, how much more it earns than the policy's `own` paths, and the error of
    that."""
    if not ensemble.step:
        rule = best_rule(ensemble, bounds, guess)
        return rule, float(rule_earnings(ensemble, rule, 1)[0, 0] - own[0]), 0.0
    gain, error = _noisy_rule(ensemble, guess, own)
    # A noisy search could not improve on a rule that does as well as the policy.
    is_sharp = error <= _STANDARD_ERRORS * _mean_and_error(own)[1] + _BIAS * abs(own.mean())
    if (is_sharp and gain >= -2 * error) or (rule := best_rule(ensemble, bounds, guess)) == guess:
        return guess, gain, error
    return rule, *_noisy_rule(ensemble, rule, own)


def compared(
    found: Feedback,
    search: Search,
    solution: Solution,
    asked: Mapping[str, Range | None],
    paths: int | None,
    seed: int,
) -> Feedback:
    """The result with its simulation and its rule, whose parameters are those `asked`."""
    control, is_noisy = search.control, search.control.system.noise is not None
    each = zip(solution.stages, solution.visits, solution.decisions)
    firings = sum(v @ (x.impulse != WAIT) for stage, v, x in each if stage.impulse == LOOK)
    longest = longest_step(control, solution.grid) / _CELLS
    if firings:
        wait = 1 / float(control.discount * firings)
        longest = np.clip(wait / _STEPS_BETWEEN, longest / _MOST_CUT, longest)
    ensemble = ruled_ensemble(control, found.start, seed, longest)
    until, finest = ensemble.duration, max(stage.wait for stage in solution.stages)
    step = float(ensemble.step / ensemble.substeps) or max(finest, until / _MOST_STEPS)
    usual = int(np.clip(_MOST_IN_ALL * step / until, _FEWEST_PATHS, defaults.FEEDBACK_PATHS))
    stages, paths = stages_of(control, search.timetable, step), (paths or usual) if is_noisy else 1
    own, fired = earnings(control, found._policy, search.domain, stages, until, paths, seed)
    gain, error = _mean_and_error(own - solution.value)

    ensemble = with_firings(ensemble, float(fired.max()))
    bounds = rule_bounds(control, asked, solution.grid, search.domain)
    rule, rule_gain, rule_error = _rule(ensemble, bounds, imitation(control, solution, bounds), own)
    rule_gain += 0 if is_noisy else gain

    room = found.value_error + (_BIAS if is_noisy else _TRUNCATION) * scale_of(solution)
    message = ""
    # A path too long for the grid's own step takes longer ones, and so acts later.
    lateness = 0 if is_noisy else found.value_error * (step / finest - 1)
    if not abs(gain) <= room + lateness + _STANDARD_ERRORS * error:
        message = _REFUTED
    elif rule_gain > room + _STANDARD_ERRORS * rule_error:
        message = _BEATEN
    elif np.isnan(rule_gain):
        doubt("no rule of the model's own form could be simulated, so there is none to compare.")
    elif is_noisy:
        # No rule beats the best policy, so any excess that is left is an error of the estimate.
        rule_gain, rule_error = min(rule_gain, 0), rule_error + found.value_error
    return dataclasses.replace(
        found,
        status=Status.no_convergence if message else Status.ok,
        message=message,
        simulated=found.value + float(control.sign) * gain,
        simulated_error=error,
        rule=rule,
        rule_value=found.value + float(control.sign) * rule_gain,
        rule_error=rule_error,
    )
