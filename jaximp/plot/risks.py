"""Random paths: a fan of quantiles, survival, and the expected objective against the risk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..analysis.risk.find import Fan
from ..analysis.risk.optimum import Policy
from ..analysis.risk.result import Risk
from ..core.arguments import state_names
from ..core.records.calendar import Calendar
from ..core.records.series import Series
from ..errors import BadInput
from .style import (
    BLUE,
    GREY,
    RED,
    Names,
    canvas,
    colour,
    label_axes,
    legend,
    plain,
    state_name,
    time_axis,
    with_margin,
)

_DRAWN_PATHS = 3


def _bands(ax: Axes, times: np.ndarray, at: Mapping[float, np.ndarray], shade: str) -> None:
    for low, high, alpha in ((0.05, 0.95, 0.15), (0.25, 0.75, 0.3)):
        label = f"middle {high - low:.0%}"
        ax.fill_between(
            times, at[low], at[high], color=shade, alpha=alpha, linewidth=0, label=label
        )
    ax.plot(times, at[0.5], color=shade, linewidth=1.8, label="median", zorder=2.5)


def fan(
    found: Fan,
    state: int = 0,
    *,
    names: Names = None,
    calendar: Calendar | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One state's median and quantiles over time, with a few of the paths.

    Args:
        found: a result of `ji.simulate_paths`.
        state: the index of the state to draw.
        names: the names of the states.
        calendar: how to write the time; by default as the model counts it.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        IndexError: if there is no such state.
    """
    ax = canvas(ax)
    times = time_axis(ax, calendar)(found.t)
    _bands(ax, times, {share: x[:, state] for share, x in found.quantiles.items()}, BLUE)
    for i, path in enumerate(found.y[:_DRAWN_PATHS]):
        ax.plot(times, path[:, state], color=colour(i + 1), linewidth=0.6, label=f"path {i + 1}")
    ax.set_ylabel(state_name(names, state))
    legend(ax)
    return ax


def forecast(
    found: Fan,
    name: str,
    *,
    names: Names = None,
    past: Any = None,
    records: Series | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A fan that continues the records. A path that has stopped stays where it did.

    Args:
        found: a result of `ji.simulate_paths`, from the end of the records.
        name: that of a state, or one that was given in its `observe`.
        names: the names of the states.
        past: the times and quantiles while the records last, as one of `Posterior.bands`.
        records: the series, for its observations and its calendar.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if the fan has no such name.
    """
    ax, calendar = canvas(ax), records and records.calendar
    at, states = time_axis(ax, calendar), state_names(names, found.y.shape[-1])
    if name not in (*found.observed, *states):
        raise BadInput(f"The fan has no {name!r}. It has: {', '.join([*states, *found.observed])}.")
    if past:
        _bands(ax, at(past[0]), past[1], BLUE)
    if name in states:
        fan(found, states.index(name), names=names, calendar=calendar, ax=ax)
    else:
        _bands(ax, at(found.t), found.observed[name], BLUE)
    if records and name in records.values:
        ax.plot(at(records.times), records.values[name], "ko", markersize=3, label="observed")
    ax.axvline(
        float(at(found.t[0])), color=GREY, linestyle=":", linewidth=1, label="end of the records"
    )
    ax.set_ylabel(plain(name))
    legend(ax)
    return ax


def survival(found: Risk, *, calendar: Calendar | None = None, ax: Axes | None = None) -> Axes:
    """The share of the paths that have not collapsed, over time, with its 95% band.

    Args:
        found: a result of `ji.risk`.
        calendar: how to write the time; by default as the model counts it.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        AttributeError: if `found` is another result.
    """
    ax = canvas(ax)
    times = np.linspace(found.t0, found.until, 600)
    share = found.survival(times)
    times = time_axis(ax, calendar)(times)
    # Agresti and Coull's interval, which has a width even where no path has collapsed.
    count = found.effective_paths or found.paths
    middle = (share * count + 2) / (count + 4)
    reach = 1.96 * np.sqrt(middle * (1 - middle) / (count + 4))
    edges = np.clip([middle - reach, middle + reach], 0, 1)
    ax.fill_between(times, *edges, color=BLUE, alpha=0.25, linewidth=0, label="95% band")
    ax.plot(times, share, color=BLUE, label=f"{found.paths:,} paths")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel("chance of no collapse so far")
    legend(ax)
    return ax


def risk_curve(found: Policy, *, ax: Axes | None = None) -> Axes:
    """The chance of collapse against the first varied parameter, such as a catch, with the risk
    that was accepted and the best policy.

    Args:
        found: a result of `ji.optimize_risk`.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        AttributeError: if `found` is another result.
    """
    ax, scan = canvas(ax), found.scan
    name, values = next(iter(scan.parameters.items()))
    order, best = np.argsort(values), found.parameters[name]
    style = "o-" if len(scan.parameters) == 1 else "o"
    ax.plot(values[order], scan.probability[order], style, color=BLUE, markersize=3, linewidth=0.8)
    ax.axhline(found.accepted, color=GREY, linestyle="--", linewidth=0.9, label="risk accepted")
    ax.plot(
        best, found.probability, "*", color=RED, markersize=13, label=f"{plain(name)} = {best:.3g}"
    )
    label_axes(ax, plain(name), "chance of collapse")
    legend(ax)
    return ax


def yield_against_risk(found: Policy, *, label: str = "objective", ax: Axes | None = None) -> Axes:
    """The expected objective against the chance of collapse, across the bounds and at the optimum.

    Args:
        found: a result of `ji.optimize_risk`.
        label: the objective's name.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        AttributeError: if `found` is another result.
    """
    ax = canvas(ax)
    scan = found.scan
    name, values = next(iter(scan.parameters.items()))
    order, is_curve = np.argsort(values), len(scan.parameters) == 1
    style = "o-" if is_curve else "o"
    how = {"color": BLUE, "markersize": 3, "linewidth": 0.8}
    tried = f"as {plain(name)} rises" if is_curve else "policies tried"
    ax.plot(scan.probability[order], scan.value[order], style, label=tried, **how)
    ax.axvline(found.accepted, color=GREY, linestyle="--", linewidth=0.9, label="risk accepted")
    best = ", ".join(f"{plain(k)} = {x:.3g}" for k, x in found.parameters.items())
    ax.plot(found.probability, found.value, "*", color=RED, markersize=13, label=best)
    ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(found.accepted)), linscale=0.5)
    ax.xaxis.set_major_formatter(lambda x, _: f"{x:g}")
    # Ruinous policies would flatten the rest.
    reach = 4 * np.median(abs(scan.value - found.value))
    ax.set_ylim(
        with_margin(np.clip([*scan.value, found.value], found.value - reach, found.value + reach))
    )
    ax.set_xlim(-0.05 * found.accepted, 1.1)
    label_axes(ax, "chance of collapse", f"expected {plain(label)}")
    legend(ax)
    return ax
