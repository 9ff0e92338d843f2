"""Paths at a step that is short enough, with the bias that it leaves.

The bias falls at least in proportion to the step, so that of a mean is about a third of its change
from a step four times as long. The step is cut until that is within the sampling error.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...core.arguments import as_real
from ...errors import BadInput
from .ensemble import Ensemble, Outcome, run

# The first step, as a part of the model's shortest time and of the whole. Neither is round, lest it
# keep time with a forcing.
_OF_THE_PACE = 0.29
_OF_THE_WHOLE = 0.0147
_MOST_HALVINGS = 9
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
    that is within the sampling error. `time_bias` is that of the mean time to collapse. Without
    noise there is no `step`."""

    outcome: Outcome
    step: float | None
    bias: np.ndarray
    time_bias: float
    settled: bool


def chance_error(events: int, count: int) -> float:
    """The standard error of a frequency, which even with no events is not zero."""
    chance = (events + 1) / (count + 2)
    return float(np.sqrt(chance * (1 - chance) / count))


class _Means(NamedTuple):
    value: np.ndarray
    allowance: np.ndarray


def _mean_time(outcome: Outcome) -> tuple[float, float]:
    """That to collapse, and the bias that it may have."""
    times = outcome.time[outcome.collapsed]
    if len(times) < _FEWEST_COLLAPSES:
        return (times.mean() if len(times) else np.nan), np.inf
    return times.mean(), max(2 * times.std() / np.sqrt(len(times)), _FINE_ENOUGH * times.mean())


def _means(outcome: Outcome, timed: bool) -> _Means:
    """The chance of collapse, the reports, what else must be steady, and last the time."""
    asked = np.column_stack([outcome.collapsed, outcome.values])
    others = np.column_stack([outcome.failed, outcome.impulses, outcome.y[:, -1]])
    columns = np.nan_to_num(np.hstack([asked, others]), posinf=0, neginf=0)
    mean, spread, count = columns.mean(axis=0), columns.std(axis=0), len(columns)
    error = np.maximum(spread / np.sqrt(count), _FINE_ENOUGH * abs(mean))
    error[0] = chance_error(outcome.collapsed.sum(), count)
    rough = np.maximum(2 * error, _ROUGHLY * np.hypot(mean, spread))
    # A state that has all but vanished need not agree in its digits.
    rough[-outcome.y.shape[-1] :] += 1e-6 * np.nan_to_num(abs(outcome.y[:, 0])).max()
    allowance = np.where(np.arange(len(mean)) < asked.shape[1], error, rough)
    time, leeway = _mean_time(outcome)
    return _Means(np.append(mean, time), np.append(allowance, leeway if timed else np.inf))


def with_step(ensemble: Ensemble, step: float) -> Ensemble:
    return dataclasses.replace(ensemble, step=as_real(step))


def first_step(ensemble: Ensemble, pace: float) -> float:
    longest = float(ensemble.settings.max_step_size or np.inf)
    by_pace = _OF_THE_PACE / pace if pace else np.inf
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
        return _refined(ensemble, paths, step, shortest if refine else step, timed)


def _refined(ensemble: Ensemble, paths: int, step: float, shortest: float, timed: bool) -> Sample:
    means: dict[float, _Means] = {}
    while True:
        if 4 * step not in means:
            means[4 * step] = _means(run(with_step(ensemble, 4 * step), paths), timed)
        outcome = run(with_step(ensemble, step), paths)
        means[step] = fine = _means(outcome, timed)
        bias = abs(fine.value - means[4 * step].value) / 3
        # The time has no bias to show if no path collapses.
        settled = bool(((bias <= fine.allowance) | np.isinf(fine.allowance)).all())
        if settled or step / 2 < shortest:
            return Sample(outcome, step, bias[: 1 + len(ensemble.reports)], bias[-1], settled)
        is_far = (bias > 2 * fine.allowance).any()
        step /= 4 if is_far and step / 4 >= shortest else 2
