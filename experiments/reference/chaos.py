"""The Lyapunov exponent of a chaotic return map.

Three decimals take millions of impulses, so the orbits run on a spline through the map.
"""

import numpy as np
from scipy.interpolate import make_interp_spline

from .cycles import return_map

NODES = 300
ORBITS = 2000
TRANSIENT = 500
IMPULSES = 5000


def spline_of_map(model, low, high):
    """From log s to the log of its image, and to the time of flight."""

    def exact(log_s):
        image, time, _ = return_map(model, np.exp(log_s))
        return np.log(image), time

    nodes = np.linspace(np.log(low), np.log(high), NODES)
    spline = make_interp_spline(nodes, [exact(node) for node in nodes], k=7)
    between = (nodes[1:] + nodes[:-1])[::10] / 2
    if np.abs(spline(between) - [exact(point) for point in between]).max() > 1e-8:
        raise ArithmeticError("the spline does not resolve the return map")
    return spline


def lyapunov_exponents(model, visits):
    """Of the attractor on which these visits to the phase line lie."""
    spline = spline_of_map(model, 0.9 * min(visits), 1.1 * max(visits))
    # The exponent is the same in any smooth coordinate, so the slope in log s serves.
    slope = spline.derivative()
    log_s = np.linspace(np.log(min(visits)), np.log(max(visits)), ORBITS)
    for _ in range(TRANSIENT):
        log_s = spline(log_s)[:, 0]
    stretch = elapsed = 0.0
    for _ in range(IMPULSES):
        stretch += np.log(np.abs(slope(log_s)[:, 0])).mean()
        log_s, times = spline(log_s).T
        elapsed += times.mean()
    return {"lyapunov_per_impulse": stretch / IMPULSES, "lyapunov_per_time": stretch / elapsed}
