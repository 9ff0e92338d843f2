"""What a fit found, and its path with a band."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...core.display import shown
from ...core.records.calendar import Calendar
from ...core.records.inputs import Inputs, values_along
from ...core.status import Status, is_ok
from ...tables import Table, to_digits
from ..posterior.likelihood import Likelihood
from ..posterior.result import Posterior
from .descent import Estimate
from .identify import Undetermined
from .intervals.reports import Reported
from .likelihood import ErrorModel, log_likelihood
from .misfit import FLOOR, Weighting, date_errors, errors
from .problem import DATES, FitProblem

# Points along a drawn path.
_POINTS = 1200


class Fitted(NamedTuple):
    """One column of one series. A residual is observed less fitted, on the scale of the errors.
    It is in standard deviations if those are known, and for counts it is the deviance residual.
    With process noise, the fitted value is predicted from the observations before it, and the
    residual is in standard deviations of that prediction."""

    series: str
    column: str
    times: Float[np.ndarray, " points"]
    observed: Float[np.ndarray, " points"]
    fitted: Float[np.ndarray, " points"]
    residuals: Float[np.ndarray, " points"]


class Band(NamedTuple):
    """A fitted path, and its standard error at each time."""

    times: Float[np.ndarray, " points"]
    values: Float[np.ndarray, " points"]
    errors: Float[np.ndarray, " points"]


def estimates_table(found: "Fit") -> Table:
    own = [
        (k, (x, found.standard_errors[k], found.intervals[k])) for k, x in found.parameters.items()
    ]
    rows = [
        [name, value, to_digits(error, 3), *(to_digits(x, 5) for x in ends)]
        for name, (value, error, ends) in [*own, *found.reports.items()]
    ]
    title = "Estimates" if is_ok(found.status) else "Last point reached, which is no best fit"
    return Table(title, ["", "value", "standard error", "95% from", "to"], rows)


@shown(
    "status",
    "message",
    "residual_sum",
    "noise",
    "log_likelihood",
    "aic",
    "on_bound",
    estimates_table,
)
@dataclasses.dataclass(frozen=True)
class Fit:
    """The outcome of `fit`. With several series, the start of `x` in series `a` is `"x[a]"`.

    Attributes:
        status: `no_convergence` if no best fit was found. The rest is then the last point reached.
        message: what that means.
        parameters: the estimate of each fitted parameter and start.
        standard_errors: from the Jacobian; infinite for what is not determined.
        intervals: 95% profile-likelihood intervals. An end that the data do not set is the bound.
            They are Wald intervals if `intervals=False`, or if the data are fitted exactly.
        correlation: for each two names, the correlation of their estimates.
        residual_sum: the plain sum of squared residuals, on the scale of the errors.
        noise: the standard deviation of each column's errors, where it is estimated.
        on_bound: the names that rest on a bound.
        undetermined: each group of `names` that the data cannot fix, with a `message`.
        points: for each `series` and `column`: `times`, `observed`, `fitted` and `residuals`.
        starts: how many starts reached this fit, and how many were tried.
        reports: for each report, its `value`, `standard_error` and profile `interval`.
        log_likelihood: with every constant, and with each variance at its most likely value.
        aic: Akaike's criterion, which counts the variances and sizes among the unknowns.
        dispersion: the size k of each column of negative binomial counts, whose variance is
            m + m^2/k at the mean m.
        posterior: the draws, if any were asked for.
    """

    status: Status
    message: str
    parameters: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    correlation: dict[str, dict[str, float]]
    residual_sum: float
    noise: dict[str, float]
    on_bound: list[str]
    undetermined: list[Undetermined]
    points: list[Fitted]
    starts: tuple[int, int]
    _problem: FitProblem = dataclasses.field(repr=False)
    _covariance: np.ndarray = dataclasses.field(repr=False)
    reports: dict[str, Reported] = dataclasses.field(default_factory=dict)
    log_likelihood: float = np.nan
    aic: float = np.nan
    dispersion: dict[str, float] = dataclasses.field(default_factory=dict)
    posterior: Posterior | None = None
    # With process noise: the filter's likelihood, and the values at which it is greatest.
    _filter: tuple[Likelihood, np.ndarray] | None = dataclasses.field(default=None, repr=False)

    @property
    def has_process_noise(self) -> bool:
        """Whether the model's noise was part of the fit."""
        return self._filter is not None

    @property
    def columns(self) -> list[str]:
        """The names of the columns that were fitted."""
        return list(dict.fromkeys(each.column for each in self.points))

    def calendar(self, series: str | None = None) -> Calendar:
        """How the records write the time, in the first series unless one is named."""
        return self._problem.series[self._index(series)].calendar

    def inputs(self, series: str | None = None) -> Inputs:
        """What drove the model, in the first series unless one is named."""
        return self._problem.series[self._index(series)].inputs

    def inputs_at(self, times: np.ndarray, series: str | None = None) -> dict[str, np.ndarray]:
        """The value at these times of each input that has one between its rows."""
        return values_along(self.inputs(series), times, self._problem.model.args | self.parameters)

    def _index(self, series: str | None) -> int:
        return 0 if series is None else [each.name for each in self._problem.series].index(series)

    def is_lopsided(self, name: str) -> bool:
        """Whether its interval reaches over twice as far one way as the other, or has no end."""
        shorter, longer = sorted(abs(end - self.parameters[name]) for end in self.intervals[name])
        return longer > 2 * shorter or longer == np.inf

    @np.errstate(all="ignore")
    def end_state(self, series: str | None = None) -> Float[np.ndarray, " n"]:
        """The state at the end of the records, at the estimates. With process noise it is the
        filter's mean."""
        if self._filter:
            likelihood, values = self._filter
        else:
            # The errors of observation do not move the path, so any scales will do.
            likelihood = Likelihood(self._problem)
            values = np.append(list(self.parameters.values()), np.ones(len(likelihood.scales)))
        return likelihood.end_states(values[None], self._index(series), None)[0]

    @np.errstate(all="ignore")
    def band(self, column: str, series: str | None = None) -> Band:
        """The fitted path of an observed column, in the first series unless one is named. With
        process noise it is the filter's mean and standard deviation, at the estimates."""
        problem, index = self._problem, self._index(series)
        records = problem.series[index]
        times = np.linspace(0, records.times.max(initial=0), _POINTS)
        if self._filter:
            i, (likelihood, values) = problem.columns.index(column), self._filter
            mean, error = (x[0, :, i] for x in likelihood.seen(values[None], index, times)[:2])
            factor = np.exp(mean) if problem.errors[i].kind == "log" else None
            return (
                Band(times, mean, error) if factor is None else Band(times, factor, factor * error)
            )
        fine = records._replace(times=times, dates=np.zeros(0))
        (found,) = problem.predict(np.array(list(self.parameters.values())), [fine])
        seen, places = found.seen[:, problem.columns.index(column)], problem.places[index]
        covariance = self._covariance[np.ix_(places, places)]
        variance = np.einsum("ti,ij,tj->t", seen[:, 1:], covariance, seen[:, 1:])
        return Band(times, seen[:, 0], np.sqrt(np.maximum(variance, 0)))


def fitted_points(problem: FitProblem, estimate: Estimate) -> list[Fitted]:
    points, plain = [], Weighting(np.ones(len(problem.counts)), floor=FLOOR)
    for records, found in zip(problem.series, problem.predict(estimate.values)):
        residuals = -errors(problem, records, found.seen, plain, estimate.misfit.sizes)[..., 0]
        for i, column in enumerate(problem.columns):
            if (kept := np.isfinite(records.values[:, i])).any():
                numbers = records.values[kept, i], found.seen[kept, i, 0], residuals[kept, i]
                points.append(Fitted(records.name, column, records.times[kept], *numbers))
        if len(dates := records.dates):
            late = date_errors(records, found)[:, 0]
            points.append(Fitted(records.name, DATES, dates, dates, dates + late, -late))
    return points


def likelihood_and_aic(
    problem: FitProblem, estimate: Estimate, points: list[Fitted]
) -> tuple[float, float]:
    total, unknowns = 0.0, len(problem.unknowns.names)
    models = *problem.errors, ErrorModel("additive", False, None, 0)
    deviations = np.concatenate([x.deviations for x in problem.series])
    present = np.isfinite(np.concatenate([x.values for x in problem.series]))
    for i, (name, model) in enumerate(zip((*problem.columns, DATES), models)):
        if own := [each for each in points if each.column == name]:
            observed = np.concatenate([each.observed for each in own])
            known = deviations[present[:, i], i] if model.has_deviations else np.ones(len(observed))
            squares = float(sum(each.residuals @ each.residuals for each in own))
            size = estimate.misfit.sizes[i] if model.is_count else np.inf
            total += log_likelihood(model, observed, known, squares, size)
            unknowns += model.kind == "negative-binomial" or not model.has_known_scale
    return total, 2 * (unknowns - total)
