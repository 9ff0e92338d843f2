"""Checks after a search for a cycle: how far to trust one that was found, and why none was."""

import numpy as np

from ...core.compile.host import on_host
from ...core.impulses.cascade import doubt_skipped
from ...core.system import clocks, thresholds
from ...errors import doubt
from ..problem import Problem
from ..sections.forcing import forcing_repeats, least_order, repeat_lengths
from ..sections.section import long_run
from .cycle import Cycle, is_equilibrium, posed_for
from .derivatives import rough_period_error

# A relative error in the period above this would show in the digits printed.
VISIBLE = 1e-7


def doubt_digits(error: float) -> None:
    if error > VISIBLE:
        doubt(
            f"this close to a bifurcation, or at this tolerance, the period may be off by "
            f"{error:.0e} of itself. Check it with a lower rtol."
        )


@on_host
def check_cycle(posed: Problem, cycle: Cycle) -> None:
    """Warn of skipped impulses, missing multipliers, and lost digits in the period."""
    if is_equilibrium(cycle):
        return
    system, _, args, settings = posed = posed_for(posed, cycle)
    base = long_run(system, cycle.y.shape[-1])
    doubt_skipped(base, cycle.times, cycle.y_before, cycle.y, args)
    if np.isnan(np.asarray(cycle.multipliers)).any():
        doubt(
            "two impulses fire at one instant, and their order matters. The map has no derivative "
            "there, so this cycle has no multipliers, and its stability is not known."
        )
        return
    error = rough_period_error(posed, cycle)
    if np.isnan(error):
        doubt("the period has no derivative here, so its digits could not be checked.")
    # A user who loosens `rtol` expects fewer digits, so only an error far above it is reported.
    if error > 1e3 * settings.rtol:
        doubt_digits(error)


@on_host
def out_of_step(posed: Problem, order: int) -> str:
    """Why the clocks and the forcing allow no cycle of this order; empty if they may."""
    system, y, args, _ = posed
    if order == 0 or system._section.free:
        return ""
    if (least := least_order(system, args)) is None:
        return (
            "The clocks and the forcing are out of step: they have no common period of modest "
            "length. Make their intervals simple multiples of each other, or use simulate."
        )
    only_clocks = all(clock.only_if is None for clock in clocks(system)) and not thresholds(system)
    if order < least or (only_clocks and order % least):
        return (
            f"The clocks are back in step only after {least} impulses, and the order counts every "
            f"one: add --order {least} (in Python, order={least})."
        )
    if len(system.impulses) != 1 or not clocks(system) or posed.is_autonomous:
        return ""
    if forcing_repeats(system, y, args, order * repeat_lengths(system, args)[:1])[0]:
        return ""
    return (
        "The impulses are out of step with the forcing in t. Choose an interval or an order "
        "after which that repeats, or use simulate."
    )
