"""The flow between two impulses, by DOP853."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from .calculus import jacobian
from .equilibria import sinks

LONGEST = 1e5
AT_REST = 1e-6
RTOL = 1e-13
# Beside a saddle a density falls to 1e-10, and the time it takes to recover depends on its leading
# digits. So the error in a state is relative only.
ATOL = 1e-40


class Flight(NamedTuple):
    time: float
    end: np.ndarray
    divergence: float  # integrated over the flight
    fired: bool  # if not, `end` is the sink at which it came to rest


def stop_at(zero, direction=0):
    event = lambda t, state: zero(state)
    event.terminal, event.direction = True, direction
    return event


def integrate(rates, start, events=(), until=LONGEST, atol=ATOL):
    system = lambda t, state: rates(*state.tolist())
    path = solve_ivp(system, (0, until), start, "DOP853", rtol=RTOL, atol=atol, events=events)
    if not path.success:
        raise ArithmeticError(path.message)
    return path


def first_zero(field, start, zero, direction=0, until=LONGEST):
    """The state at which `zero(state)` first vanishes. A negative `until` flies backwards."""
    path = integrate(field, start, [stop_at(zero, direction)], until)
    if not path.t_events[0].size:
        raise ArithmeticError(f"the orbit from {start} never gets there")
    return path.y[:, -1]


def fly(model, start):
    """To the threshold, or to rest."""

    def rates(x, y, _):
        return *model.field(x, y), jacobian(model.field, x, y).trace()

    fires = stop_at(lambda state: state[model.axis] - model.threshold, model.direction)
    rests = [
        stop_at(lambda state, sink=sink: np.hypot(*(state[:2] - sink)) - AT_REST)
        for sink in sinks(model)
    ]
    path = integrate(rates, [*start, 0.0], [fires, *rests], atol=[ATOL, ATOL, RTOL])
    time, (*end, divergence) = path.t[-1], path.y[:, -1]
    if path.t_events[0].size:
        return Flight(time, np.array(end), divergence, fired=True)
    for sink, arrivals in zip(sinks(model), path.t_events[1:]):
        if arrivals.size:
            return Flight(time, sink, divergence, fired=False)
    raise ArithmeticError(f"the orbit from {start} neither fires nor rests")
