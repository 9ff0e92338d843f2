"""What a sample of paths says, with its errors."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...core import status
from ...core.chance.batches import effective_count, error_of_mean
from ...core.display import shown
from ...core.status import NAMES, Status, as_status, explain
from ...defaults import QUANTILES
from ...tables import Table
from .sample import Sample, chance_error


class Statistic(NamedTuple):
    """A quantity's `mean` over the paths, with its standard `error` and the `bias` that the step
    may have left; its `quantiles`; and its `values`, path by path."""

    mean: float
    error: float
    bias: float
    quantiles: dict[float, float]
    values: Float[np.ndarray, " paths"]


def statistics_table(found: "Risk") -> Table:
    chance = ["collapse", found.probability, found.probability_error, found.bias]
    statistics = {"time to collapse": found.time_to_collapse, **found.reports}
    rows = [[k, *x[:3], *x.quantiles.values()] for k, x in statistics.items() if x]
    header = ["", "mean", "error", "bias", *(f"{share:.0%}" for share in QUANTILES)]
    title = "Over the paths" + (f", at a step of {found.step:.3g}" if found.step else "")
    return Table(title, header, [chance + [None] * len(QUANTILES), *rows])


def rounded_table(found: "Risk") -> Table:
    """The table of statistics, with no more digits than a sample supports."""
    table, digits = statistics_table(found), (5, 2, 1, *[4] * len(QUANTILES))
    rough = lambda x, count: x and float(f"{x:.{count}g}")
    return table._replace(rows=[[name, *map(rough, rest, digits)] for name, *rest in table.rows])


@shown("status", "message", "paths", "failures", "interval", rounded_table)
@dataclasses.dataclass(frozen=True)
class Risk:
    """The outcome of `risk`.

    Attributes:
        status: `ok`, unless the share of failed paths exceeds `probability_error`; then the
            commonest failure. It is `blow_up` if a report is not finite on some path, and
            `no_convergence` if no step that was tried brought the bias within the error.
        message: what that means.
        probability: the share of the paths that collapsed.
        probability_error: its standard error, which is never 0. It includes the error of having
            finitely many draws, as do all errors and the interval.
        interval: its exact 95% interval, widened so that failed paths may count either way. If no
            path collapsed, the upper end is a bound on the chance.
        bias: an estimate of the size of the error that the time step has left in `probability`.
        time_to_collapse: among the paths that collapsed; None if none did.
        reports: a `Statistic` for each. A path that failed counts with its sums until then.
        paths: how many there were.
        failures: for each status, how many paths ended in it.
        step: the length of a step; None without noise, when flights are adaptive.
        until: the end time.
        t0: the time of the start.
        effective_paths: how many independent paths these are worth, if they share draws.
    """

    status: Status
    message: str
    probability: float
    probability_error: float
    interval: tuple[float, float]
    bias: float
    time_to_collapse: Statistic | None
    reports: dict[str, Statistic]
    paths: int
    failures: dict[str, int]
    step: float | None
    until: float
    t0: float = 0.0
    effective_paths: float | None = None

    def survival(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        """The share of the paths that had not collapsed by each of these times."""
        ends = np.sort(self.time_to_collapse.values) if self.time_to_collapse else np.zeros(0)
        return 1 - np.searchsorted(ends, times, side="right") / self.paths


def statistic(values: np.ndarray, bias: float, batches: np.ndarray | None) -> Statistic:
    with np.errstate(all="ignore"):
        error = error_of_mean(values, batches)
        quantiles = dict(zip(QUANTILES, np.quantile(values, QUANTILES).tolist()))
        return Statistic(float(values.mean()), float(error), float(bias), quantiles, values)


def _interval(least: float, most: float, count: float) -> tuple[float, float]:
    """The exact binomial interval of Clopper and Pearson, with from `least` to `most` events.
    For correlated paths the counts are effective ones, after Korn and Graubard (1998)."""
    from scipy.special import betaincinv

    low = betaincinv(least, count - least + 1, 0.025) if least else 0
    high = betaincinv(most + 1, count - most, 0.975) if most < count else 1
    return float(low), float(high)


def failures_of(sample: Sample) -> dict[str, int]:
    codes, counts = np.unique(sample.outcome.code[sample.outcome.failed], return_counts=True)
    return {NAMES[code]: int(count) for code, count in zip(codes, counts)}


def verdict(sample: Sample, tolerable: float) -> tuple[Status, str]:
    """The status of a sample, and its message. It is a failure if more than `tolerable` paths
    failed, a report is not finite, or no step was short enough."""
    failures, outcome = failures_of(sample), sample.outcome
    if sum(failures.values()) > tolerable:
        commonest = max(failures, key=lambda name: failures[name])
        counted = f"{sum(failures.values()):,} of {len(outcome.code):,} paths failed."
        return as_status(NAMES.index(commonest)), f"{counted} {explain(commonest)}"
    if not np.isfinite(outcome.values).all():
        message = "A report is not finite on some path. Check it for a division by zero."
        return as_status(status.BLOW_UP), message
    if sample.run_out:
        return as_status(status.NO_CONVERGENCE), (
            f"Even at a step of {sample.step:.3g} the bias is above the sampling error, so these "
            "figures are only estimates. Give a shorter step. If the noise fades towards a "
            "threshold or the collapse, move that to where the noise is larger."
        )
    return as_status(status.OK), ""


def _effective_paths(sample: Sample) -> float:
    """The number of independent paths that would give the chance of collapse as well as these."""
    collapsed = sample.outcome.collapsed
    if sample.batches is None or collapsed.all() or not collapsed.any():
        return min(len(collapsed), sample.draws)
    # Batches show the correlation of the draws, but the draws themselves give the steadier figure.
    groups = sample.batches, np.arange(len(collapsed)) % sample.draws
    found = min(effective_count(collapsed + 0.0, each) for each in groups)
    return min(found, sample.draws) if sample.step is None else found


def summarise(sample: Sample, names: Sequence[str], until: float, t0: float = 0.0) -> Risk:
    outcome, batches = sample.outcome, sample.batches
    count, events = len(outcome.code), int(outcome.collapsed.sum())
    weight = _effective_paths(sample) / count
    error = chance_error(weight * events, weight * count)
    code, message = verdict(sample, error * count)
    columns = zip(names, outcome.values.T, sample.bias[1:])
    times = outcome.time[outcome.collapsed]
    own = None if batches is None else batches[outcome.collapsed]
    return Risk(
        status=code,
        message=message,
        probability=events / count,
        probability_error=error,
        interval=_interval(
            *(weight * x for x in (events, events + int(outcome.failed.sum()), count))
        ),
        bias=float(sample.bias[0]),
        time_to_collapse=statistic(times, sample.time_bias, own) if events else None,
        reports={name: statistic(values, bias, batches) for name, values, bias in columns},
        paths=count,
        failures=failures_of(sample),
        step=sample.step,
        until=until,
        t0=t0,
        effective_paths=None if batches is None else weight * count,
    )
