"""Whether a plan over a finite horizon earns what it claims, and whether one nearby does better."""

import itertools

import numpy as np

from .claims import require, require_close
from .simulator import Simulator

# As fractions of each range.
DISTANCES = (1e-3, 1e-2)
DIRECTIONS = 6


def outcome(simulator, question, plan):
    """The objective and the requirement's margin. The first impulse takes the values of `p` in
    turn."""
    model = simulator.model.at(**{name: x[0] for name, x in plan.items() if len(x)})
    values = itertools.chain(plan["p"], itertools.repeat(model.values["p"]))
    jump = lambda t, y: model.at(p=next(values)).impulses[0].jump(t, y)
    model.impulses[0] = model.impulses[0]._replace(jump=jump)
    path = Simulator(model, simulator.scale, simulator.careful).run(
        model.start, 0, question["until"], is_start=True
    )
    taken = sum(jump.before[0] - jump.after[0] for jump in path.jumps)
    gain = taken - model.values["price"] * path.impulses
    return gain, path.y[0] / model.values["left"] - 1


def neighbours(plan, bounds):
    """Some move one value, and the others all."""
    random = np.random.default_rng(0)
    names = [name for name, values in plan.items() for _ in values]
    low, high = np.reshape([bounds[name] for name in names], (-1, 2)).T
    one = np.eye(len(names))[random.permutation(len(names))[:DIRECTIONS]]
    directions = np.vstack([one, random.uniform(-1, 1, (DIRECTIONS, len(names)))])
    for distance, sign, direction in itertools.product(DISTANCES, (-1, 1), directions):
        moved = np.clip(
            np.hstack([*plan.values()]) + sign * distance * direction * (high - low), low, high
        )
        yield {name: moved[np.array(names, str) == name] for name in plan}


def judge_plan(simulator, question, answer):
    ranges = (each.partition("=") for each in question["vary"])
    bounds = {name: [*map(float, ends.split(":"))] for name, _, ends in ranges}
    if answer["status"] != "ok":
        gentlest = {name: [ends[name == "h"]] for name, ends in bounds.items()}
        return "unanswered" if outcome(simulator, question, gentlest)[1] > 0 else "none"
    plan = {name: np.atleast_1d(values) for name, values in answer["parameters"].items()}
    gain, margin = outcome(simulator, question, plan)
    tolerance = 1e-6 * max(abs(gain), simulator.model.start[0])
    require_close(answer["value"], gain, tolerance, "the objective")
    require(margin > -1e-6, "the plan breaks its requirement")
    for other in neighbours(plan, bounds):
        better, margin = outcome(simulator, question, other)
        require(margin < 0 or better < gain + tolerance, f"{other} earns {better}, and not {gain}")
    return "right"
