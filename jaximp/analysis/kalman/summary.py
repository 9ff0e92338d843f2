"""From the filter's best likelihood to a `Fit`, and the doubts about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...core.status import Status
from ...core.switching.surfaces import Surfaces
from ...parallel.progress import track
from ..fit.checks import is_autocorrelated
from ..fit.doubts import Doubts, doubts_of_unknowns
from ..fit.identify import Undetermined
from ..fit.intervals.reports import Reported, evaluated
from ..fit.intervals.summary import Wanted
from ..fit.result import Fit, Fitted
from ..posterior.paths import Seen
from .maximum import Summit, profile_end
from .search import Search, is_degenerate

# A direction whose curvature is below this, in the summit's basis, is not determined. An unknown
# takes part in it if it moves by this share of the most that any does, each for its size.
_FLAT, _TAKES_PART = 1e-4, 0.02
_ON_BOUND = 1e-6
# The filter is poor if one observation in `_OFTEN` has more than these: a `nonlinearity`, or an
# uncertainty in the `timing` of a jump. So it is if that many counts are below `_FEW`.
_NONLINEAR, _UNTIMED, _FEW, _OFTEN = 0.2, 0.4, 5, 10
_OUTLIER = 4.5
_UNREACHED = (
    "From no start can the filter follow all the observations. Check the model's values with "
    "simulate, and give the noise a larger first value."
)
_STALLED = "The search stalled before it found a maximum. Try better first values, or bounds."
_POOR = "The filter's normal approximation is poor there, and the estimates may be biased."


def information_of(summit: Summit) -> np.ndarray:
    """The observed information, with no negative curvature."""
    rates, axes = np.linalg.eigh(summit.curvature)
    root = np.linalg.solve(summit.basis.T, axes * np.sqrt(np.maximum(rates, 0)))
    return root @ root.T


def _covariance(search: Search, on_bound: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance, and as columns the directions that the data do not determine."""
    rates, axes = np.linalg.eigh(search.summit.curvature)
    # At a bound the likelihood need not curve downwards.
    rates, ways = abs(rates) if on_bound.any() else rates, search.summit.basis @ axes
    is_set = rates > _FLAT
    return (ways[:, is_set] / rates[is_set]) @ ways[:, is_set].T, ways[:, ~is_set]


def _functions(search: Search, wanted: Wanted) -> list[Any]:
    """Each unknown and each report, as a function that gives its value and then its gradient."""
    problem, count = search.likelihood.problem, len(search.summit.values)
    own = len(problem.unknowns.names)
    unknown = lambda i: lambda x: np.append(x[i], np.eye(count)[i])
    report = lambda f: lambda x: np.pad(evaluated(problem, f, x[:own]), (0, count - own))
    return [*map(unknown, range(count)), *map(report, wanted.reports.values())]


def _estimates(
    search: Search, wanted: Wanted, covariance: np.ndarray, flat: np.ndarray
) -> tuple[list[Reported], np.ndarray]:
    """Those of all `_functions`, and for both ends of each interval whether it is confirmed."""
    surface, summit = search.surface, search.summit
    functions, found, confirmed = _functions(search, wanted), [], []
    flat = flat / abs(flat / surface.size(summit.values)[:, None]).max(axis=0)
    for i, function in enumerate(track(functions, "Intervals")):
        value, *gradient = function(summit.values)
        scale = np.linalg.norm(gradient * surface.size(summit.values))
        is_open = not summit.settled or (abs(gradient @ flat) > _TAKES_PART * scale).any()
        error = np.inf if is_open else float(np.sqrt(max(gradient @ covariance @ gradient, 0)))
        bounds = (surface.low[i], surface.high[i]) if i < len(covariance) else (-np.inf, np.inf)
        ends = [(float(np.clip(value + side * 1.96 * error, *bounds)), True) for side in (-1, 1)]
        if wanted.profiles and np.isfinite(error + value):
            ends = [profile_end(surface, summit, function, side) for side in (-1, 1)]
        found.append(Reported(float(value), error, (ends[0][0], ends[1][0])))
        confirmed.append([ends[0][1], ends[1][1]])
    return found, np.array(confirmed)


def _points(search: Search, seen: list[Seen]) -> list[Fitted]:
    """Each observation with its prediction from those before it."""
    problem, points = search.likelihood.problem, []
    for series, (records, each) in enumerate(zip(problem.series, seen)):
        places = np.isfinite(search.likelihood.timeline(series).values)
        for i, (column, model) in enumerate(zip(problem.columns, problem.errors)):
            if (kept := np.isfinite(records.values[:, i])).any():
                fitted, residuals = (
                    x[0, places[:, i], i] for x in (each.predicted, each.innovations)
                )
                fitted = np.exp(fitted) if model.kind == "log" else fitted
                own = records.times[kept], records.values[kept, i], fitted, residuals
                points.append(Fitted(records.name, column, *own))
    return points


def summary(search: Search, tried: int, wanted: Wanted) -> tuple[Fit, list[Reported], Doubts]:
    """The fit, the estimates of the errors' scales, and the doubts."""
    likelihood, surface, summit, agree = search
    problem, values, count = likelihood.problem, summit.values, len(summit.values)
    names, own = problem.unknowns.names, len(problem.unknowns.names)
    room = np.minimum(values - surface.low, surface.high - values)
    on_bound = room <= _ON_BOUND * surface.size(values)
    covariance, flat = _covariance(search, on_bound)
    estimates, confirmed = _estimates(search, wanted, covariance, flat)
    errors = np.array([each.standard_error for each in estimates[:count]])
    is_open = np.isinf(errors)
    correlation = np.where(
        is_open | is_open[:, None], np.nan, covariance / np.outer(errors, errors)
    )
    open_names = tuple(np.array(likelihood.names)[is_open].tolist()) if summit.settled else ()
    message = f"The data do not determine {', '.join(open_names)}. Vary fewer."
    seen = [likelihood.seen(values[None], i) for i in range(len(problem.series))]
    points = _points(search, seen)
    scales = [(problem.columns[i], problem.errors[i].is_count) for _, i in likelihood.scales]
    scale_of = lambda counts: {
        k: x for (k, y), x in zip(scales, values[own:].tolist()) if y == counts
    }
    by_name = lambda numbers: dict(zip(names, numbers))
    failure = "" if summit.settled else _STALLED if summit.height > -np.inf else _UNREACHED
    fit = Fit(
        status=Status.no_convergence if failure else Status.ok,
        message=failure,
        parameters=by_name(values.tolist()),
        standard_errors=by_name(errors.tolist()),
        intervals=by_name(each.interval for each in estimates),
        correlation=by_name(map(by_name, np.clip(correlation, -1, 1).tolist())),
        residual_sum=float(sum(each.residuals @ each.residuals for each in points)),
        noise=scale_of(False),
        on_bound=[name for name, rests in zip(names, on_bound) if rests],
        undetermined=[Undetermined(open_names, message)] if open_names else [],
        points=points,
        starts=(agree, tried),
        _problem=problem,
        _covariance=covariance[:own, :own],
        reports=dict(zip(wanted.reports, estimates[count:])),
        log_likelihood=summit.height,
        aic=2 * (count - summit.height),
        dispersion=scale_of(True),
        _filter=(likelihood, values),
    )
    if failure:
        return fit, estimates[own:count], Doubts([], [])
    of_intervals = [
        *doubts_of_unknowns(fit, np.delete(confirmed, range(own, count), axis=0)),
        *_doubts_of_errors(search, estimates[own:count]),
    ]
    return fit, estimates[own:count], Doubts(of_intervals, [*_doubts_of_filter(search, fit, seen)])


def _doubts_of_errors(search: Search, scales: list[Reported]) -> Iterator[str]:
    problem = search.likelihood.problem
    least = search.surface.low[len(problem.unknowns.names) :]
    for (_, i), scale, low in zip(search.likelihood.scales, scales, least):
        if scale.interval[0] < 10 * low and not problem.errors[i].is_count:
            yield (
                f"the records cannot tell the errors of {problem.columns[i]} from process noise: "
                f"they may be anything from 0 to {scale.interval[1]:.2g}. If you know them, give "
                "their deviation in [observe]."
            )
    if is_degenerate(search, search.summit):
        yield (
            "this fit matches the first observation exactly, and so its likelihood, AIC and "
            "standard errors mean little. Use the draws, which are not affected."
        )


def _doubts_of_filter(search: Search, found: Fit, seen: list[Seen]) -> Iterator[str]:
    problem = search.likelihood.problem
    bends, timings, is_sparse = (
        np.hstack([getattr(x, k)[0] for x in seen]) for k in ("nonlinearity", "timing", "is_sparse")
    )
    often = lambda flags: _OFTEN * np.sum(flags) >= len(flags)
    share = lambda flags: f"at {np.sum(flags)} of {len(flags)} times"
    if often(flags := bends > _NONLINEAR):
        yield f"{share(flags)} the model is far from linear across the state's spread. {_POOR}"
    if often(flags := timings > _UNTIMED):
        yield f"{share(flags)} the noise, more than the flow, sets the time of a jump. {_POOR}"
    if often(flags := is_sparse > 0):
        yield f"{share(flags)} two thresholds have fired since the observation before. {_POOR}"
    field = lambda t, y: problem.model.system.velocity(t, y, problem.model.args)
    if Surfaces(field, problem.series[0].y).on_state:  # pyright: ignore[reportArgumentType]
        yield "the filter does not see how the noise moves the time of a switch in the equations."
    for column, model in zip(problem.columns, problem.errors):
        own = [each for each in found.points if each.column == column]
        fitted, residuals = (
            np.hstack([getattr(x, k) for x in own]) for k in ("fitted", "residuals")
        )
        if model.is_count and often(flags := fitted < _FEW):
            yield f"{share(flags)} the expected count of {column} is below {_FEW}. {_POOR}"
        if count := np.sum(abs(residuals) > _OUTLIER):
            yield f"{count} of the observations of {column} lie far from their predictions. {_POOR}"
        if is_autocorrelated(
            [x.residuals for x in own], np.zeros((len(residuals), 0)), 0.05 / len(problem.columns)
        ):
            yield (
                f"the errors of prediction of {column} run in streaks. Unless that is chance, the "
                "model or its noise misses something."
            )
