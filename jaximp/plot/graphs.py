"""The invasion graph."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ..analysis.invasion.permanence import Permanence, in_words
from .style import GREY, ORANGE, PALE, SKY, canvas, legend, plain

_COLOURS = {"can be invaded": SKY, "cannot be invaded": ORANGE, "unresolved": PALE, "all": "white"}


def _fate(found: Permanence, present: tuple[str, ...]) -> str:
    own = [each for each in found.communities if each.present == present]
    if any(all(rate < 0 for rate in each.growth_rates.values()) for each in own):
        return "cannot be invaded"
    return "all" if not own else "can be invaded" if all(x.invaders for x in own) else "unresolved"


def invasion_graph(found: Permanence, *, ax: Axes | None = None) -> Axes:
    """The communities by their number of states, with an arrow for each edge of the graph.

    Args:
        found: a result of `invasion` with no absent states.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = canvas(ax)
    nodes = list(
        dict.fromkeys([*(x.present for x in found.communities), *(new for _, new in found.edges)])
    )
    places: dict[tuple[str, ...], tuple[float, float]] = {}
    for node in nodes:
        peers = [other for other in nodes if len(other) == len(node)]
        places[node] = (peers.index(node) + 0.5) / len(peers), len(node)
        style = {"boxstyle": "round", "facecolor": _COLOURS[_fate(found, node)], "edgecolor": GREY}
        ax.text(*places[node], plain(in_words(node)), ha="center", va="center", bbox=style)
    for old, new in found.edges:
        arrow = {"arrowstyle": "-|>", "color": GREY, "connectionstyle": "arc3,rad=0.15"}
        ends = {"shrinkA": 14, "shrinkB": 14}
        ax.annotate("", places[new], places[old], arrowprops=arrow | ends, zorder=1)
    most = max(map(len, nodes), default=0)
    ax.set(
        xlim=(0, 1),
        ylim=(-0.4, most + 0.4),
        xticks=[],
        yticks=np.arange(most + 1),
        ylabel="states present",
    )
    ax.spines["bottom"].set_visible(False)
    fates = dict.fromkeys(_fate(found, node) for node in nodes if _fate(found, node) != "all")
    legend(ax, [Patch(color=_COLOURS[fate], label=fate) for fate in fates])
    return ax
