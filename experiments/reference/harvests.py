"""The harvests that yield most per unit of time."""

import numpy as np

from .calculus import argmax
from .cycles import find_cycle
from .fates import attracting_cycle

PREY, BOTH = (1, 0), (1, 1)


def yield_of(model, cycle, prices):
    """What a jump adds, such as restocked prey, counts against it."""
    after = model.on_phase_line(cycle.post[0])
    before = (after - model.shift) / model.factor
    return (np.dot(prices, before - after) - model.cost) / cycle.period


def best_harvest(model, prices, parameters):
    (guess,) = attracting_cycle(model)["post"]

    def solve(values):
        trial = model.having(**dict(zip(parameters, values)))
        cycle = find_cycle(trial, guess)
        return yield_of(trial, cycle, prices), cycle

    best = argmax(lambda values: solve(values)[0], np.full(len(parameters), 0.5))
    most, cycle = solve(best)
    where = {f"argmax_{name}": value for name, value in zip(parameters, best)}
    return {"max_yield": most} | where | cycle._asdict()
