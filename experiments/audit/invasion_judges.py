"""Whether an invasion, a verdict on permanence, or the least effort that works is borne out.

A growth rate is measured by adding a trace of each absent state, and following the full model.
"""

import itertools
from typing import NamedTuple

import numpy as np

from . import flows, long_run
from .claims import range_in, require, require_close, vector
from .formulas import Model
from .free_judges import size_of
from .simulator import Simulator, Unresolved

TRACE = 1e-13


class Turn(NamedTuple):
    """One period of a regime, or some time at rest, from the state `y` at the time `t`."""

    y: np.ndarray
    t: float
    duration: float


def started_at(simulator, y):
    model = simulator.model
    tables = model.tables | {"state": dict(zip(model.states, y))}
    return Simulator(Model(tables, **model.values), simulator.scale, simulator.careful)


def turn_from(simulator, y):
    """That of the regime on which the path from `y` ends; None if it is not seen to settle."""
    size = size_of(simulator)
    if not simulator.model.impulses:
        regime = flows.settle(simulator, y, size)
        return regime and Turn(regime.y, 0, regime.period or simulator.scale)
    if not (fate := long_run.fate(started_at(simulator, y))):
        return None
    if not fate.orbit:
        regime = flows.regime_near(simulator, flows.Regime(fate.states[0], None), size)
        return regime and Turn(regime.y, 0, simulator.scale)
    # Iteration, unlike Newton's method, keeps an absent state at exactly zero.
    at = fate.orbit
    for _ in range(400):
        at, before = long_run.orbit(simulator, at.path.y, at.turns), at
        if abs((at.y - before.y) / size).max() < 1e-11:
            break
    period = simulator.model.period
    return Turn(at.y, long_run.look_time(simulator) + (period or 0), at.period)


def growth_rate(simulator, turn, invading):
    """Of the states with these indices. The run ends just after the last jump of the turn."""
    size, until = size_of(simulator), turn.t + turn.duration
    count = np.inf if simulator.model.period else long_run.MOST_ORDER
    columns = []
    for i in invading:
        y = turn.y + TRACE * size * (np.arange(len(size)) == i)
        columns.append((simulator.run(y, turn.t, until, count).y / size)[invading] / TRACE)
    return np.log(abs(np.linalg.eigvals(np.transpose(columns))).max()) / turn.duration


def rate_without(simulator, absent):
    start = simulator.model.start.copy()
    start[absent] = 0
    if not (turn := turn_from(simulator, start)):
        raise Unresolved
    return growth_rate(simulator, turn, absent)


def judge_invasion(simulator, question, answer):
    model = simulator.model
    absent = [model.states.index(name) for name in question["absent"].split(",")]
    rate, tolerance = rate_without(simulator, absent), 1e-5 / simulator.scale
    if answer["status"] != "ok":
        return "unanswered"
    require_close(answer["growth_rate"], rate, tolerance, "the growth rate")
    births = question["births"]
    # With no stock nothing is born, and R0 is 0.
    divided = simulator.at(**{births: model.values[births] / (answer["R0"] or 0.01)})
    expected = 0 if answer["R0"] else rate
    require_close(
        rate_without(divided, absent), expected, tolerance, "the rate with births over R0"
    )
    p = model.values["p"]
    high, low = (rate_without(simulator.at(p=p * (1 + step)), absent) for step in (2e-3, -2e-3))
    allowed = (0.01 * abs(high - low) + abs(high + low - 2 * rate) + tolerance) / 4e-3
    require_close(answer["gradient"]["p"] * p, (high - low) / 4e-3, allowed, "its derivative")
    return "right"


def _rates_at(simulator, turn, missing):
    indices = [[simulator.model.states.index(name) for name in each] for each in missing]
    return [growth_rate(simulator, turn, each) for each in indices]


def _check_listed(simulator, species, community):
    """Its regime must close, and have the growth rates that are given."""
    regime, size = community["regime"], size_of(simulator)
    period = simulator.model.period or 0
    turn = Turn(
        vector(regime["after"])[:, 0], period * (1 + 1e-12), regime["period"] or simulator.scale
    )
    end = simulator.run(turn.y, turn.t, turn.t + turn.duration * (1 + 1e-9)).y
    largest = max(abs(complex(*each)) for each in regime["multipliers"]) if regime["period"] else 1
    require_close(end, turn.y, 1e-5 * size * max(1, largest), f"the end of {community['present']}")
    missing = [each for each in species if each[0] not in community["present"]]
    claims = [community["growth_rates"][each[0]] for each in missing]
    require_close(claims, _rates_at(simulator, turn, missing), 1e-4 / simulator.scale, "a rate")


def judge_permanence(simulator, question, answer):
    """The communities that SciPy's start leads to, on each face, are some of those that there
    are."""
    if answer["status"] != "ok":
        return "unanswered"
    species, model = answer["species"], simulator.model
    for community in (each for each in answer["communities"] if each["regime"]):
        _check_listed(simulator, species, community)
    if answer["permanent"] is False:
        rates = (each["growth_rates"].values() for each in answer["communities"] if each["regime"])
        require(any(max(each) < 0 for each in rates), "every community can be invaded")
        return "right"
    verdict = "right"
    for present in itertools.product([False, True], repeat=len(species)):
        names = [name for each in itertools.compress(species, present) for name in each]
        if all(present):
            continue
        if not (turn := turn_from(simulator, model.start * np.isin(model.states, names))):
            verdict = "unchecked"
            continue
        is_gone = dict(zip(model.states, abs(turn.y) < 1e-7 * size_of(simulator)))
        turn = turn._replace(y=np.where(list(is_gone.values()), 0, turn.y))
        if max(_rates_at(simulator, turn, [each for each in species if is_gone[each[0]]])) < 0:
            require(answer["permanent"] is None, f"nothing can invade SciPy's {turn}")
            return "unanswered"
    return verdict if answer["permanent"] else "none"


def works(simulator, question):
    """Whether the start's regime meets the one requirement, `mean(state) <= parameter`."""
    model = simulator.model
    if not (turn := turn_from(simulator, model.start)):
        return None
    means = simulator.run(turn.y, turn.t, turn.t + turn.duration).integral / turn.duration
    names = {name: i for i, name in enumerate(model.states)} | model.values | {"mean": means.item}
    return bool(eval(question["require"][0], names))


def judge_from_start(simulator, question, answer):
    """The least value that works: a little more must work, and nothing tried below it."""
    name, low, high = range_in(question)
    tried = lambda values: [works(simulator.at(**{name: value}), question) for value in values]
    if answer["status"] != "ok":
        return "unanswered" if any(tried(np.linspace(low, high, 5))) else "none"
    least = answer["parameters"][name]
    below = [
        x for x in (*np.linspace(low, least, 5)[:-1], 0.995 * least) if low <= x < 0.999 * least
    ]
    outcomes = tried(below)
    require(not any(outcomes), f"one of {below} works already")
    (above,) = tried([min(1.005 * least, high)])
    require(above is not False, f"{name} = {least:.8g}, or just over, does not work")
    return "right" if above and None not in outcomes[-1:] else "unchecked"
