"""Paths at a step that is short enough, with the bias that it leaves.

The bias is found by Richardson extrapolation, from paths that follow the same Brownian motions with
steps 2, 4 and 16 times as long. The order of convergence is measured and not assumed, since a
barrier or a square root in the noise can make it far below 1. The step is cut until the bias is
within the sampling error.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.arguments import as_real
from ...core.options import next_to_nothing
from ...errors import BadInput
from .ensemble import Ensemble, Outcome, run

# The first step is at most these fractions of the model's shortest time scale and of the end time.
# Neither is a round number, so that the steps do not fall in phase with a forcing.
_OF_THE_FASTEST = 0.29
_OF_THE_WHOLE = 0.0147
_MOST_HALVINGS = 9
# The least order of convergence that the extrapolation uses. A lower one is as good as none.
_LEAST_ORDER = 0.05
# The step is not halved if that would take more steps than these: in one path, and in all paths.
_MOST_STEPS = 10**8
_MOST_IN_ALL = 4e10
# With little noise the sampling error is next to nothing, and this relative bias is enough.
_FINE_ENOUGH = 1e-4
# Quantities that were not asked for (failures, impulses and the last state) must also converge, to
# this fraction of their size. Otherwise the step may be far too long.
_ROUGHLY = 0.02
# Fewer collapses than this say too little of their mean time for it to set the step.
_FEWEST_COLLAPSES = 30


class Sample(NamedTuple):
    """The outcomes of many paths at one `step`, which is None without noise.

    `bias` holds the bias of the chance of collapse, and then that of each report's mean.
    `time_bias` is the bias of the mean time to collapse. The sample is `settled` if every bias is
    within its allowance, and has `run_out` if shortening the step did not achieve that. If the
    paths share a finite number of `draws`, `batches` has the batch of each path's.
    """

    outcome: Outcome
    step: float | None
    bias: np.ndarray
    time_bias: float
    settled: bool
    run_out: bool = False
    batches: np.ndarray | None = None
    draws: float = np.inf


def chance_error(events: float, count: float) -> float:
    """The standard error of a frequency, which even with no events is not zero."""
    chance = (events + 1) / (count + 2)
    return float(np.sqrt(chance * (1 - chance) / count))


def _times(outcome: Outcome) -> np.ndarray:
    """The mean time to collapse, linearised by the delta method: a number for each path, whose
    average has the value and the standard error of that ratio estimate."""
    if not (share := outcome.collapsed.mean()):
        return np.full(len(outcome.time), np.nan)
    mean = outcome.time[outcome.collapsed].mean()
    return mean + np.where(outcome.collapsed, outcome.time - mean, 0) / share


def _quantities(outcome: Outcome) -> np.ndarray:
    """A row for each path: whether it collapsed, its reports, whether it failed, its impulses, its
    last state, and its entry of `_times`."""
    others = outcome.failed, outcome.impulses, outcome.y[:, -1]
    columns = np.column_stack([outcome.collapsed, outcome.values, *others])
    return np.column_stack([np.nan_to_num(columns, posinf=0, neginf=0), _times(outcome)])


def _allowances(outcome: Outcome, timed: bool) -> np.ndarray:
    """The bias that the mean of each of the `_quantities` may have."""
    columns, collapses = _quantities(outcome), outcome.collapsed.sum()
    mean, spread, count = columns.mean(axis=0), columns.std(axis=0), len(columns)
    error = np.maximum(spread / np.sqrt(count), _FINE_ENOUGH * abs(mean))
    error[0] = chance_error(collapses, count)
    rough = np.maximum(2 * error, _ROUGHLY * np.hypot(mean, spread))
    # A state that has all but vanished need not agree in its digits.
    vanished = 1e-6 * np.nan_to_num(abs(outcome.y[:, 0])).max() + next_to_nothing() ** 0.5
    rough[-1 - outcome.y.shape[-1] :] += vanished
    allowances = np.where(np.arange(len(mean)) <= outcome.values.shape[1], error, rough)
    leeway = max(2 * spread[-1] / np.sqrt(count), _FINE_ENOUGH * mean[-1])
    allowances[-1] = leeway if timed and collapses >= _FEWEST_COLLAPSES else np.inf
    return allowances


def with_step(ensemble: Ensemble, step: float, substeps: int = 1) -> Ensemble:
    """The ensemble at this step. With `substeps`, the paths take that many such steps as one, along
    the same Brownian motions."""
    return dataclasses.replace(
        ensemble, step=as_real(step * substeps), substeps=np.uint32(substeps)
    )


def first_step(ensemble: Ensemble, rate_scale: float) -> float:
    longest = float(ensemble.settings.max_step_size or np.inf)
    by_pace = _OF_THE_FASTEST / rate_scale if rate_scale else np.inf
    return min(_OF_THE_WHOLE * ensemble.duration, by_pace, longest)


def sample(
    ensemble: Ensemble, paths: int, step: float, refine: bool = True, timed: bool = False
) -> Sample:
    """Run the paths of a surveyed ensemble at this step. With `refine`, the step is shortened until
    the bias is small enough. With `timed`, that includes the bias of the time to collapse."""
    if not isinstance(paths, int | np.integer) or not 2 <= paths < 2**32:
        raise BadInput(f"paths must be a whole number of at least 2, not {paths!r}.")
    found = _sample(ensemble, paths, step, refine, timed)
    return found._replace(
        batches=ensemble.draws.batches(paths), draws=ensemble.draws.count or np.inf
    )


def _sample(ensemble: Ensemble, paths: int, step: float, refine: bool, timed: bool) -> Sample:
    if ensemble.signs is None:
        outcome = run(ensemble, 1 if ensemble.is_certain else paths)
        if ensemble.is_certain:
            outcome = Outcome(*(np.broadcast_to(x, (paths, *x.shape[1:])) for x in outcome))
        return Sample(outcome, None, np.zeros(1 + len(ensemble.reports)), 0.0, True)
    until = ensemble.duration
    if not until / _MOST_STEPS <= step < np.inf:
        raise BadInput(
            f"A step of {step:.3g} is not finite, or takes over {_MOST_STEPS:.0e} to the end. "
            "If the model is stiff, shorten the time, or leave out its fastest states."
        )
    shortest = max(step / 2**_MOST_HALVINGS, until / min(_MOST_STEPS, _MOST_IN_ALL / paths))
    with np.errstate(all="ignore"):
        found = _refined(ensemble, paths, step, shortest if refine else step, timed)
    return found._replace(run_out=refine and not found.settled)


def _refined(ensemble: Ensemble, paths: int, step: float, shortest: float, timed: bool) -> Sample:
    while True:
        outcome = run(with_step(ensemble, step), paths)
        allowances = _allowances(outcome, timed)
        bias = _bias(ensemble, step, outcome, allowances)
        # Any unresolved touch may be a false one, even if the longer steps agree, so each counts in
        # full towards the bias.
        bias[0] += outcome.unresolved.mean()
        # The bias of the time is NaN if no path collapses. Its allowance is then infinite.
        settled = bool(((bias <= allowances) | np.isinf(allowances)).all())
        if settled or step / 2 < shortest:
            return Sample(outcome, step, bias[: 1 + len(ensemble.reports)], bias[-1], settled)
        is_far = (bias > 2 * allowances).any()
        step /= 4 if is_far and step / 4 >= shortest else 2


def _bias(ensemble: Ensemble, step: float, outcome: Outcome, allowances: np.ndarray) -> np.ndarray:
    """The bias in the `_quantities` of an outcome at this step."""

    @functools.cache
    def level(substeps: int) -> np.ndarray:
        longer = with_step(ensemble, step, substeps)
        return _quantities(outcome if substeps == 1 else run(longer, len(outcome.code)))

    # The bias at order 1. The method converges no faster, so this is a lower bound.
    least = abs(np.mean(level(4) - level(1), axis=0)) / 3
    if (least > 4 * allowances).any():
        return least
    # A factor of 2 reveals an error that has levelled off at the longest steps. A factor of 4
    # reveals a low order even when the sampling error is larger.
    return np.max([least, _extrapolated(level, 2), _extrapolated(level, 4)], axis=0)


def _extrapolated(level: Callable[[int], np.ndarray], factor: int) -> np.ndarray:
    """The bias by Richardson extrapolation from three steps, each `factor` times the last. It is 0
    where the two shortest steps do not differ significantly."""
    change, error = _mean_with_margin(level(factor) - level(1))
    shows = abs(change) > error
    if not shows.any():
        return np.zeros_like(change)
    earlier, earlier_error = _mean_with_margin(level(factor**2) - level(factor))
    # The ratio of successive changes, at the fastest convergence that their margins allow.
    ratio = (np.sign(change) * earlier + earlier_error) / (abs(change) - error)
    ratio = np.clip(np.nan_to_num(ratio, nan=factor), factor**_LEAST_ORDER, factor)
    return np.where(shows, abs(change) / (ratio - 1), 0)


def _mean_with_margin(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each column, and twice its standard error."""
    return columns.mean(axis=0), 2 * columns.std(axis=0) / np.sqrt(len(columns))
