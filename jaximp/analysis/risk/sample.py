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

# The first step, as a part of the model's shortest time and of the whole. Neither is round, lest it
# keep time with a forcing.
_OF_THE_FASTEST = 0.29
_OF_THE_WHOLE = 0.0147
_MOST_HALVINGS = 9
# The least order of convergence that is extrapolated. A lower one is as good as none.
_LEAST_ORDER = 0.05
# The step is not halved beyond this many in one path, or in all.
_MOST_STEPS = 10**8
_MOST_IN_ALL = 4e10
# With little noise the sampling error is next to nothing, and this relative bias is enough.
_FINE_ENOUGH = 1e-4
# What was not asked for must be steady too, to this part of its size, or the step may be far out.
_ROUGHLY = 0.02
# Fewer collapses than this say too little of their mean time for it to set the step.
_FEWEST_COLLAPSES = 30


class Sample(NamedTuple):
    """`bias` is that of the chance of collapse, and then of each report's mean. It is `settled` if
    that is within the sampling error, and has `run_out` if no step that was tried made it so.
    `time_bias` is that of the mean time to collapse. Without noise there is no `step`."""

    outcome: Outcome
    step: float | None
    bias: np.ndarray
    time_bias: float
    settled: bool
    run_out: bool = False


def chance_error(events: int, count: int) -> float:
    """The standard error of a frequency, which even with no events is not zero."""
    chance = (events + 1) / (count + 2)
    return float(np.sqrt(chance * (1 - chance) / count))


def _times(outcome: Outcome) -> np.ndarray:
    """A number for each path, whose mean and variance are those of the mean time to collapse."""
    if not (share := outcome.collapsed.mean()):
        return np.full(len(outcome.time), np.nan)
    mean = outcome.time[outcome.collapsed].mean()
    return mean + np.where(outcome.collapsed, outcome.time - mean, 0) / share


def _quantities(outcome: Outcome) -> np.ndarray:
    """For each path: the collapse, the reports, what else must be steady, and last the time."""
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
    """With `substeps`, the paths take that many steps as one."""
    return dataclasses.replace(
        ensemble, step=as_real(step * substeps), substeps=np.uint32(substeps)
    )


def first_step(ensemble: Ensemble, rate_scale: float) -> float:
    longest = float(ensemble.settings.max_step_size or np.inf)
    by_pace = _OF_THE_FASTEST / rate_scale if rate_scale else np.inf
    return min(_OF_THE_WHOLE * float(ensemble.times[-1]), by_pace, longest)


def sample(
    ensemble: Ensemble, paths: int, step: float, refine: bool = True, timed: bool = False
) -> Sample:
    """Paths of a surveyed ensemble at this step, or if `refine`, at a shorter one if need be. If
    `timed`, the time to collapse must be steady too."""
    if not isinstance(paths, int | np.integer) or not 2 <= paths < 2**32:
        raise BadInput(f"paths must be a whole number of at least 2, not {paths!r}.")
    if ensemble.signs is None:
        outcome = run(ensemble, 1 if ensemble.is_certain else paths)
        if ensemble.is_certain:
            outcome = Outcome(*(np.broadcast_to(x, (paths, *x.shape[1:])) for x in outcome))
        return Sample(outcome, None, np.zeros(1 + len(ensemble.reports)), 0.0, True)
    until = float(ensemble.times[-1])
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
        # Any of these touches may be false, however little the longer steps differ.
        bias[0] += outcome.unresolved.mean()
        # The time has no bias to show if no path collapses.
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

    # At order 1, which is that of the method, and so the least that the bias can be.
    least = abs(np.mean(level(4) - level(1), axis=0)) / 3
    if (least > 4 * allowances).any():
        return least
    # Doubling shows an error that has levelled off by the longer step, and quadrupling shows a
    # low order through more noise.
    return np.max([least, _extrapolated(level, 2), _extrapolated(level, 4)], axis=0)


def _extrapolated(level: Callable[[int], np.ndarray], factor: int) -> np.ndarray:
    """The bias from three steps, each `factor` times the last; 0 where no change shows."""
    change, error = _mean_with_margin(level(factor) - level(1))
    shows = abs(change) > error
    if not shows.any():
        return np.zeros_like(change)
    earlier, earlier_error = _mean_with_margin(level(factor**2) - level(factor))
    # The fastest convergence that the paths allow.
    ratio = (np.sign(change) * earlier + earlier_error) / (abs(change) - error)
    ratio = np.clip(np.nan_to_num(ratio, nan=factor), factor**_LEAST_ORDER, factor)
    return np.where(shows, abs(change) / (ratio - 1), 0)


def _mean_with_margin(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their means, and twice the standard errors."""
    return columns.mean(axis=0), 2 * columns.std(axis=0) / np.sqrt(len(columns))
