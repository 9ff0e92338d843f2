"""The return map of the phase line, and its periodic points."""

from typing import NamedTuple

import numpy as np

from .flights import fly


class Return(NamedTuple):
    image: float
    time: float
    slope: float


class Cycle(NamedTuple):
    post: list  # the free coordinate after each jump
    period: float
    multiplier: float


def return_map(model, s):
    start = model.on_phase_line(s)
    flight = fly(model, start)
    if not flight.fired:
        raise ArithmeticError(f"the orbit from {start} comes to rest")
    # Liouville's formula: the flux through a thin tube of orbits grows by exp(divergence).
    flux_in, flux_out = (model.field(*state)[model.axis] for state in (start, flight.end))
    slope = model.factor[model.free] * flux_in / flux_out * np.exp(flight.divergence)
    return Return(model.jump(flight.end)[model.free], flight.time, slope)


def iterate(model, s, order):
    """The would-be cycle of this order from s, and the point at which it ends."""
    post, period, multiplier = [], 0.0, 1.0
    for _ in range(order):
        post.append(s)
        s, time, slope = return_map(model, s)
        period, multiplier = period + time, multiplier * slope
    return Cycle(post, period, multiplier), s


def find_cycle(model, s, order=1):
    """By Newton's method, from s."""
    for _ in range(30):
        cycle, image = iterate(model, s, order)
        step = (image - s) / (1 - cycle.multiplier)
        s += step
        # Convergence is quadratic, so a step this small leaves only the integrator's error.
        if abs(step) < 1e-10:
            return iterate(model, s, order)[0]
    raise ArithmeticError(f"no cycle of order {order} near {s}")


def primitive(model, cycle):
    """The cycle gone round just once, from its lowest point."""
    lowest = min(cycle.post)
    rounds = sum(s - lowest < 1e-8 for s in cycle.post)
    return find_cycle(model, lowest, len(cycle.post) // rounds)
