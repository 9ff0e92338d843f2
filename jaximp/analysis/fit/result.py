"""What a fit found, and its path with a band."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...core.display import shown
from ...core.status import Status, is_ok
from ...tables import Table, to_digits
from .identify import Undetermined
from .misfit import date_errors, errors
from .problem import DATES, FitProblem, Records

# Points along a drawn path.
_POINTS = 1200


class Fitted(NamedTuple):
    """One column of one series. A residual is observed less fitted, on the scale of the errors."""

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
    rows = [
        [
            name,
            value,
            to_digits(found.standard_errors[name], 3),
            *(to_digits(x, 5) for x in found.intervals[name]),
        ]
        for name, value in found.parameters.items()
    ]
    title = "Estimates" if is_ok(found.status) else "Last point reached, which is no best fit"
    return Table(title, ["", "value", "standard error", "95% from", "to"], rows)


@shown("status", "message", "residual_sum", "noise", "on_bound", estimates_table)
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
        noise: the standard deviation of each column's errors.
        on_bound: the names that rest on a bound.
        undetermined: each group of `names` that the data cannot fix, with a `message`.
        points: for each `series` and `column`: `times`, `observed`, `fitted` and `residuals`.
        starts: how many starts reached this fit, and how many were tried.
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

    def is_lopsided(self, name: str) -> bool:
        """Whether its interval reaches over twice as far one way as the other, or has no end."""
        shorter, longer = sorted(abs(end - self.parameters[name]) for end in self.intervals[name])
        return longer > 2 * shorter or longer == np.inf

    @np.errstate(all="ignore")
    def band(self, column: str, series: str | None = None) -> Band:
        """The fitted path of an observed column, in the first series unless one is named."""
        problem = self._problem
        index = 0 if series is None else [each.name for each in problem.series].index(series)
        records = problem.series[index]
        times = np.linspace(0, records.times.max(initial=0), _POINTS)
        fine = Records("", times, np.zeros(0), np.zeros(0))
        found = problem.predict(np.array(list(self.parameters.values())), index, fine)
        seen, places = found.seen[:, problem.columns.index(column)], problem.places(index)
        covariance = self._covariance[np.ix_(places, places)]
        variance = np.einsum("ti,ij,tj->t", seen[:, 1:], covariance, seen[:, 1:])
        return Band(times, seen[:, 0], np.sqrt(np.maximum(variance, 0)))


def fitted_points(problem: FitProblem, values: np.ndarray) -> list[Fitted]:
    points = []
    for index, records in enumerate(problem.series):
        found = problem.predict(values, index, records)
        residuals = -errors(problem, records.values, found.seen)[..., 0]
        for i, column in enumerate(problem.columns):
            if (kept := np.isfinite(records.values[:, i])).any():
                numbers = records.values[kept, i], found.seen[kept, i, 0], residuals[kept, i]
                points.append(Fitted(records.name, column, records.times[kept], *numbers))
        if len(dates := records.dates):
            late = date_errors(records, found)[:, 0]
            points.append(Fitted(records.name, DATES, dates, dates, dates + late, -late))
    return points
