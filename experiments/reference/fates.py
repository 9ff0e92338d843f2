"""Where an orbit ends up: at rest, on a cycle, or on neither."""

import numpy as np

from .chaos import lyapunov_exponents
from .cycles import find_cycle, primitive
from .flights import first_zero, fly

MOST_IMPULSES = 1500
HIGHEST_ORDER = 16
RECURRENCE = 1e-5


def stable_cycle_at_end(model, visits):
    """The stable cycle that the last visits to the phase line repeat, or None."""
    for order in range(1, min(HIGHEST_ORDER + 1, len(visits))):
        if abs(visits[-1] - visits[-1 - order]) < RECURRENCE:
            cycle = find_cycle(model, visits[-1], order)
            return primitive(model, cycle) if abs(cycle.multiplier) < 1 else None
    return None


def fate(model, state):
    visits = []
    for _ in range(MOST_IMPULSES):
        flight = fly(model, state)
        if not flight.fired:
            return {"fate": "rests at ({:g}, {:g})".format(*flight.end)}
        state = model.jump(flight.end)
        visits.append(state[model.free])
        if cycle := stable_cycle_at_end(model, visits):
            return describe(model, cycle)
    exponents = lyapunov_exponents(model, visits[MOST_IMPULSES // 2 :])
    return {"fate": "aperiodic" if exponents["lyapunov_per_time"] > 0 else "unsettled"} | exponents


def attracting_cycle(model):
    """The cycle on which the model's own start settles, as `fate` describes it."""
    found = fate(model, model.start)
    if "post" not in found:
        raise ArithmeticError(f"no cycle attracts the start of {model}: {found['fate']}")
    return found


def describe(model, cycle):
    order, state = len(cycle.post), model.on_phase_line(cycle.post[0])
    # A multiplier may underflow to 0.
    with np.errstate(divide="ignore"):
        stretch = np.log(abs(cycle.multiplier))
    return cycle._asdict() | {
        "fate": "semi-trivial" if abs(state[1]) < 1e-12 else f"order-{order}",
        "lyapunov_per_impulse": stretch / order,
        "lyapunov_per_time": stretch / cycle.period,
    }


def extent(model):
    """Of a Huang-Song cycle, on which y only rises, and x has at most one peak."""
    (y,) = attracting_cycle(model)["post"]
    start = model.on_phase_line(y)
    speed = lambda state: model.field(*state)[0]
    peak = first_zero(model.field, start, speed) if speed(start) > 0 else start
    return {"x_max": peak[0], "y_amplitude": fly(model, start).end[1] - y}
