"""What all pictures share: colours, labels and legends."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ..core.records.calendar import Calendar

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE, RED, GREEN, PINK, ORANGE, SKY, YELLOW = COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442"),
)
GREY, PALE = "#666666", "#e4e4e4"

Names = Sequence[str] | None


def canvas(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(6, 4.4), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: object) -> str:
    """Escape users' text, so that Matplotlib neither typesets it nor hides it from a legend."""
    text = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def state_name(names: Names, index: int) -> str:
    return f"y{index}" if names is None else plain(names[index])


def label_axes(ax: Axes, x: object, y: object) -> None:
    ax.set(xlabel=x, ylabel=y)


def time_axis(ax: Axes, calendar: Calendar | None) -> Callable[[Any], np.ndarray]:
    """Make the horizontal axis the records' own time. The result converts the model's to that."""
    own = calendar or Calendar()
    ax.set_xlabel(plain(own.label))
    if own.is_dated:
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=4))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return lambda times: np.asarray(dates.date2num(own.at(times)))
    if not own.is_plain:
        ax.ticklabel_format(axis="x", useOffset=False)
    return own.at


def legend(ax: Axes, extra: Sequence[Artist] = ()) -> None:
    """One entry for each label, beside the axes so that it hides nothing."""
    handles, labels = ax.get_legend_handles_labels()
    extra = [*ax.__dict__.setdefault("jaximp_legend", []), *extra]
    ax.__dict__["jaximp_legend"] = extra
    entries = {str(patch.get_label()): patch for patch in extra} | dict(zip(labels, handles))
    if entries:
        ax.legend(
            entries.values(),
            entries,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize=8,
        )


def shade(ax: Axes, x: np.ndarray, where: np.ndarray) -> None:
    """Grey bands over the whole height, where there is no result."""
    height = ax.get_xaxis_transform()
    ax.fill_between(x, 0, 1, where.tolist(), color=PALE, step="mid", linewidth=0, transform=height)


def colour(index: int) -> str:
    return COLOURS[index % (len(COLOURS) - 1)]


def with_margin(values: np.ndarray, margin: float = 0.06) -> tuple[float, float]:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    room = margin * (high - low) if high - low > 1e-9 * abs(high) else margin * (abs(high) or 1)
    return low - room, high + room


def most_varying(values: np.ndarray) -> int:
    """Of the states along the last axis, the one that varies most for its size."""
    flat = np.asarray(values).reshape(-1, np.shape(values)[-1])
    flat = flat[np.isfinite(flat).all(axis=1)]
    if not len(flat):
        return 0
    size = np.abs(flat).max(axis=0)
    # Rounding noise about zero is no variation.
    return int(np.argmax(np.ptp(flat, axis=0) / (size + 1e-6 * size.max() + 1e-300)))
