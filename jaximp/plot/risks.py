"""Random paths: a fan of quantiles, survival, and the expected objective against the risk."""

import numpy as np
from matplotlib.axes import Axes

from ..analysis.risk.find import Fan
from ..analysis.risk.optimum import Policy
from ..analysis.risk.result import Risk
from ..core.records.calendar import Calendar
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
    at = lambda share: found.quantiles[share][:, state]
    for low, high, alpha in ((0.05, 0.95, 0.15), (0.25, 0.75, 0.3)):
        label = f"middle {high - low:.0%}"
        ax.fill_between(times, at(low), at(high), color=BLUE, alpha=alpha, linewidth=0, label=label)
    for i, path in enumerate(found.y[:_DRAWN_PATHS]):
        ax.plot(times, path[:, state], color=colour(i + 1), linewidth=0.6, label=f"path {i + 1}")
    ax.plot(times, at(0.5), color=BLUE, linewidth=1.8, label="median")
    ax.set_ylabel(state_name(names, state))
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
    times = np.linspace(0, found.until, 600)
    share = found.survival(times)
    times = time_axis(ax, calendar)(times)
    # Agresti and Coull's interval, which has a width even where no path has collapsed.
    middle = (share * found.paths + 2) / (found.paths + 4)
    reach = 1.96 * np.sqrt(middle * (1 - middle) / (found.paths + 4))
    edges = np.clip([middle - reach, middle + reach], 0, 1)
    ax.fill_between(times, *edges, color=BLUE, alpha=0.25, linewidth=0, label="95% band")
    ax.plot(times, share, color=BLUE, label=f"{found.paths:,} paths")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel("chance of no collapse so far")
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
