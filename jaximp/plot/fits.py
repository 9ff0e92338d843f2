"""A fit: the data over the fitted path with its band, and the residuals."""

import numpy as np
from matplotlib.axes import Axes

from ..analysis.fit.problem import DATES
from ..analysis.fit.result import Fit, Fitted
from ..errors import BadInput
from .style import GREY, canvas, colour, legend, plain, time_axis

# The band reaches this many standard errors to either side, which holds 95%.
_WIDTH = 1.96
# More series than this get no legend.
_MOST_NAMED = 8


def _points_of(found: Fit, column: str | None) -> list[Fitted]:
    points = [each for each in found.points if each.column == (column or found.points[0].column)]
    if not points:
        raise BadInput(f"The fit has no column {column!r}. It has: {', '.join(found.columns)}.")
    return points


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, shade: str, label: str) -> None:
    size = 4 if len(x) < 300 else 1.5
    ax.plot(x, y, "o", color=shade, markersize=size, markeredgewidth=0, label=label, zorder=3)


def fit(found: Fit, column: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The observations over the fitted path, with its 95% band, which is that of the draws if
    there are any. For the column of impulse dates, the number of impulses so far against time.

    Args:
        found: a result of `ji.fit`.
        column: the name of the column to draw; by default the first.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if the fit has no such column.
    """
    ax = canvas(ax)
    points = _points_of(found, column)
    for i, each in enumerate(points):
        name = plain(each.series) or "observed"
        shade, at = colour(i), time_axis(ax, found.calendar(each.series))
        if each.column == DATES:
            counts = np.arange(1, len(each.times) + 1)
            _dots(ax, at(each.observed), counts, shade, name)
            ax.step(
                at([0, *each.fitted]), np.append(0, counts), where="post", color=shade, linewidth=1
            )
            continue
        times, values, errors = found.band(each.column, each.series)
        times = at(times)
        _dots(ax, at(each.times), each.observed, "black" if len(points) == 1 else shade, name)
        ax.plot(times, values, color=shade, linewidth=1.2, label="fitted" * (len(points) == 1))
        edges, label = (values - _WIDTH * errors, values + _WIDTH * errors), "95% band"
        if found.posterior:
            times, quantiles = found.posterior.bands(each.series)[each.column]
            times, edges, label = at(times), (quantiles[0.025], quantiles[0.975]), "95% of draws"
        ax.fill_between(times, *edges, color=shade, alpha=0.25, linewidth=0, label=label * (not i))
    ax.set_ylabel("impulses so far" if points[0].column == DATES else plain(points[0].column))
    if len(points) <= _MOST_NAMED:
        legend(ax)
    return ax


def residuals(found: Fit, column: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A column's residuals against time, in units of the standard deviation of its noise. Those of
    counts are deviance residuals. With process noise they are the errors of prediction.

    Args:
        found, column, ax: as in `fit`.

    Returns:
        The axes.

    Raises:
        ValueError: if the fit has no such column.
    """
    ax = canvas(ax)
    points = _points_of(found, column)
    for i, each in enumerate(points):
        shade = "black" if len(points) == 1 else colour(i)
        times = time_axis(ax, found.calendar(each.series))(each.times)
        noise = 1 if found.has_process_noise else found.noise.get(each.column, 1)
        _dots(ax, times, each.residuals / noise, shade, "")
    ax.axhline(0, color=GREY, linewidth=0.7)
    ax.set_ylabel("innovation\n/ deviation" if found.has_process_noise else "residual\n/ noise")
    return ax
