"""Draws from a posterior: of one unknown, and of two together."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ..analysis.posterior.result import Posterior
from ..errors import BadInput
from .style import BLUE, GREY, canvas, plain

_BINS = 40
# An axis is logarithmic if the draws are positive, and span more than this factor.
_WIDE = 8


def _column(found: Posterior, name: str) -> np.ndarray:
    if name not in found.draws:
        raise BadInput(f"There are no draws of {name!r}. There are: {', '.join(found.draws)}.")
    return found.draws[name]


def _scaled(ax: Axes, side: str, name: str, values: np.ndarray) -> bool:
    """Label one axis, and say whether it is logarithmic."""
    finite = values[np.isfinite(values)]
    is_wide = bool(len(finite)) and 0 < _WIDE * finite.min() < finite.max()
    ax.set(**{f"{side}label": plain(name), f"{side}scale": "log" if is_wide else "linear"})
    axis = getattr(ax, f"{side}axis")
    if is_wide:
        axis.set_major_locator(
            LogLocator(subs=(1, 3) if finite.max() < 300 * finite.min() else (1,))
        )
        axis.set_major_formatter(lambda x, _: f"{x:g}")
        axis.set_minor_formatter(NullFormatter())
    else:
        ax.locator_params(axis=side, nbins=3)  # pyright: ignore[reportArgumentType]
    return is_wide


def draws(found: Posterior, x: str, y: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The joint draws of two unknowns or reports; or a histogram of one, with its median and its
    middle 90%.

    Args:
        found: a result of `ji.posterior`.
        x, y: their names.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if there are no draws of such a name.
    """
    ax, values = canvas(ax), _column(found, x)
    is_wide = _scaled(ax, "x", x, values)
    if y is not None:
        _scaled(ax, "y", y, others := _column(found, y))
        how = {"markersize": 1.6, "markeredgewidth": 0, "alpha": 0.35, "rasterized": True}
        ax.plot(values, others, "o", color=BLUE, **how)
        return ax
    if len(values := values[np.isfinite(values)]):
        edges = np.histogram_bin_edges(np.log(values) if is_wide else values, _BINS)
        ax.hist(values, (np.exp(edges) if is_wide else edges).tolist(), color=BLUE, alpha=0.6)
    for share in (0.05, 0.5, 0.95):
        style = "-" if share == 0.5 else ":"
        ax.axvline(found.quantiles[x][share], color=GREY, linestyle=style, linewidth=0.9)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    return ax
