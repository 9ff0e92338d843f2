"""The `rotation` command."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from ...tables import facts, records
from ..declare import analysis
from ..flags import BOX
from ..report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...analysis.saddles.rotation import RotationMap
    from ..job import Job


@analysis(
    "rotation",
    click.option("--vary", required=True, metavar="NAME", help="The parameter."),
    BOX,
    example="xiao-dai-holling1 --vary delta",
)
def rotation(job: Job, vary: str, box: tuple[str, ...]) -> Report:
    """Tell which way a parameter turns a planar field."""
    from ...analysis.saddles.rotation import rotation_map

    name, _ = job.parameter("--vary", vary, need_range=False)
    found = rotation_map(*job.problem, name, job.box(box))
    ways = [way for way, share in found.shares.items() if share]
    turn = "does not turn the field"
    if ways:
        turn = f"turns the field {ways[0] if len(ways) == 1 else 'both ways'}"
    sides = dict(zip(job.model.states, found.box))
    return Report(
        "ok",
        {"sign": found.sign, **found.shares, "box": sides},
        [facts("The box", sides), facts("Share of the box", found.shares)],
        f"In this box, raising {name} {turn}.",
        figure=lambda: _figure(job, found),
        csv=lambda: records([found.shares]),
    )


def _figure(job: Job, found: RotationMap) -> Figure:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    from ...plot.style import ORANGE, PALE, SKY, canvas, label_axes, legend, plain
    from ..figures import blank

    figure = blank()
    ax = canvas(figure.add_subplot())
    colours = {"clockwise": SKY, "not turned": PALE, "anticlockwise": ORANGE}
    palette = ListedColormap(list(colours.values()))
    x, y = found.grid[..., 0], found.grid[..., 1]
    ax.pcolormesh(x, y, found.signs, cmap=palette, vmin=-1.5, vmax=1.5, rasterized=True)
    label_axes(ax, *map(plain, job.model.states))
    legend(ax, [Patch(color=colour, label=label) for label, colour in colours.items()])
    return figure
