"""The eigenvalues of equilibria, for models that have no phase portrait."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..analysis.equilibria.find import Equilibrium
from .style import GREY, canvas, label_axes, legend


def draw_eigenvalues(ax: Axes, equilibria: Sequence[Equilibrium]) -> None:
    ax = canvas(ax)
    for each in equilibria:
        where = ", ".join(f"{x:.3g}" for x in each.y.tolist())
        values = np.asarray(each.eigenvalues)
        ax.plot(np.real(values), np.imag(values), "o", label=f"({where}): {each.kind}")
    ax.axvline(0, color=GREY, linewidth=0.7)
    label_axes(ax, "real part of an eigenvalue", "imaginary part")
    legend(ax)
