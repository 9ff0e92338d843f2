"""Whether an answer on a model with no impulse is borne out."""

import numpy as np

from . import flows
from .claims import range_in, require, require_close, vector


def size_of(simulator):
    return 2 * abs(simulator.model.start)


def fate_of(simulator):
    return flows.settle(simulator, simulator.model.start, size_of(simulator))


def claimed(simulator, claim):
    """A regime as the commands print it, found again by SciPy."""
    size, regime = size_of(simulator), flows.Regime(vector(claim["after"])[:, 0], claim["period"])
    found = flows.regime_near(simulator, regime, size)
    require(found, f"SciPy finds no regime at {regime}")
    require_close(regime.y, found.y, 1e-6 * size, "the state")
    rate = flows.leading(simulator, found, size)
    if regime.period is None:
        tolerance = 1e-4 * (abs(rate) + 1e-2 / simulator.scale)
        require_close(claim["eigenvalues"][0][0], rate, tolerance, "the leading eigenvalue")
    else:
        require_close(regime.period, found.period, 1e-6 * found.period, "the period")
        largest = abs(complex(*claim["multipliers"][0]))
        require_close(largest, np.exp(rate * found.period), 1e-3, "the largest multiplier")
    if abs(rate) * simulator.scale > 1e-5:
        require(claim["stable"] == (rate < 0), f"SciPy has the exponent {rate}")
    return found


def judge_reached(simulator, regime, answer):
    if not (fate := fate_of(simulator)):
        return "unchecked"
    if answer["reached"] is None:
        return "unanswered"
    reaches = flows.is_same(simulator, regime, fate, size_of(simulator))
    require(
        answer["reached"] == reaches, f"reached is {answer['reached']}, and SciPy ends at {fate}"
    )
    return "right"


def judge_cycle(simulator, question, answer):
    if answer["status"] != "ok":
        return "unanswered" if fate_of(simulator) else "none"
    return judge_reached(simulator, claimed(simulator, answer), answer)


def judge_attractor(simulator, question, answer):
    fate, size = fate_of(simulator), size_of(simulator)
    if answer["status"] != "ok" or answer["kind"] == "unresolved":
        return "unanswered" if fate else "none"
    if not fate:
        return "unchecked"
    require(answer["kind"] != "chaos", "it is chaos, and SciPy settles")
    regime = flows.Regime(vector(answer["state"]), answer["period"])
    require(flows.is_same(simulator, regime, fate, size), f"it is {regime}, and SciPy has {fate}")
    return "right"


def _is_hopf_point(simulator, regime, size):
    """Whether an equilibrium by this small oscillation has a pair on the imaginary axis."""
    centre = flows.Regime(flows.mean(simulator, regime), None)
    rest = flows.regime_near(simulator, centre, size)
    pairs = [x for x in flows.exponents(simulator, rest, size) if x.imag] if rest else []
    return any(abs(x.real) < 1e-6 * abs(x) for x in pairs)


def judge_limit(simulator, name, first, limit, span):
    """The regime must be stable all the way there, with an exponent that tends to zero at it."""
    present, end, size = simulator.model.values[name], limit["value"], size_of(simulator)
    way, gap = np.sign(end - present), 1e-5 * span
    if abs(end - present) < 400 * gap:
        return "unchecked"
    values = [*np.linspace(present, end, 6)[1:-1], *(end - way * gap * np.array([64, 8, 1]))]
    rates, value, last = [], None, first
    for value, there, last in flows.branch(simulator, name, first, values, size):
        rates.append(flows.leading(there, last, size))
        require(rates[-1] * simulator.scale < 1e-6, f"it is unstable at {name} = {value:.6g}")
    if limit["kind"] == "hopf" and _is_hopf_point(simulator.at(**{name: end}), last, size):
        return "right"
    if value != values[-1]:
        return "unchecked"
    if limit["kind"] not in ("range", "homoclinic", "heteroclinic", "saddle-node"):
        require(rates[-1] > 0.6 * rates[-2], f"no exponent tends to zero at {end:.8g}")
    elif limit["kind"] != "range":
        beyond = simulator.at(**{name: end + way * gap})
        after = flows.settle(beyond, last.y, size)
        require(not (after and after.period), f"an oscillation outlives its {limit['kind']}")
    return "right"


def judge_limits(simulator, question, answer):
    fate, (name, low, high) = fate_of(simulator), range_in(question)
    if answer["status"] != "ok":
        return "unanswered" if fate else "none"
    if not fate or any("start" in each for each in answer.get("warnings", ())):
        return "unchecked"
    verdicts = {
        judge_limit(simulator, name, fate, limit, high - low)
        if limit["status"] == "ok"
        else "unanswered"
        for limit in (answer["limits"][name][side] for side in ("below", "above"))
    }
    return next(each for each in ("unanswered", "unchecked", "right") if each in verdicts)


def _objective(simulator, question, regime):
    model, means = simulator.model, flows.mean(simulator, regime)
    names = {name: i for i, name in enumerate(model.states)} | model.values
    return eval(question["maximize"], names | {"mean": means.item})


def judge_optimize(simulator, question, answer):
    """No regime that the start reaches, across the range, may do better."""
    name, low, high = range_in(question)
    others = (simulator.at(**{name: value}) for value in np.linspace(low, high, 9))
    values = [_objective(at, question, fate) for at in others if (fate := fate_of(at))]
    if answer["status"] != "ok":
        return "unanswered" if values and answer["status"] != "not_attained" else "none"
    # A state that has died out is zero only to the tolerance.
    noise = 1e-8 * size_of(simulator)[0] / simulator.scale
    require(answer["value"] >= max(values, default=0) * (1 - 1e-6) - noise, f"SciPy gets {values}")
    best = simulator.at(**answer["parameters"])
    if answer["at_limit"]:
        # The cycle that is given lies a little inside the limit.
        regime = flows.Regime(vector(answer["cycle"]["after"])[:, 0], answer["cycle"]["period"])
        value = _objective(best, question, regime)
        require_close(answer["value"], value, 3e-2 * value + noise, "the objective")
        return "right"
    value = _objective(best, question, regime := claimed(best, answer["cycle"]))
    require_close(answer["value"], value, 1e-6 * abs(value) + noise, "the objective")
    return judge_reached(best, regime, answer)
