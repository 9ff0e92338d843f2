"""For each command, whether its answer is borne out.

An answer is right or wrong, or unchecked if SciPy cannot tell. One that is not `ok` is unanswered
if SciPy has an answer, and otherwise counts as none. To audit a new command, add it to `JUDGES`.
"""

import numpy as np

from . import flows, free_judges, invasion_judges, long_run, plan_judges, random_paths
from .ask import ask
from .cases import as_toml
from .claims import Wrong, range_in, require, require_close, vector
from .formulas import Model
from .simulator import Simulator, Unresolved

VERDICTS = ("right", "wrong", "unanswered", "none", "unchecked")
LOCAL_KINDS = ("fold", "flip", "neimark-sacker", "transcritical", "pitchfork")
FATES = {}


def size_on(path, start):
    return abs(np.array([start, path.y, *(jump.before for jump in path.jumps)])).max(axis=0)


def path_of(simulator, question):
    return simulator.run(simulator.model.start, 0, question["until"], is_start=True)


def fate_of(simulator):
    """Several commands need it, so it is kept."""
    key = as_toml(simulator.model.tables), str(simulator.model.values), simulator.careful
    if key not in FATES:
        FATES[key] = long_run.fate(simulator)
    return FATES[key]


def judge_simulate(simulator, question, answer):
    path = path_of(simulator, question)
    if answer["status"] != "ok":
        return "unanswered"
    size = size_on(path, simulator.model.start)
    nudged = simulator.run(simulator.model.start * (1 + 1e-9), 0, question["until"], is_start=True)
    if abs((nudged.y - path.y) / size).max() > 1e-6:
        return "unchecked"
    times = [each["time"] for each in answer["impulses"]]
    require(len(times) == len(path.jumps), f"{len(times)} jumps, and SciPy has {len(path.jumps)}")
    require_close(times, [jump.t for jump in path.jumps], 1e-6 * path.t, "the jumps' time")
    require_close(vector(answer["final"]), path.y, 1e-6 * size, "the last state")
    return "right"


def judge_gradient(simulator, question, answer):
    size = size_on(path_of(simulator, question), simulator.model.start)
    if answer["status"] != "ok":
        return "unanswered"
    verdict = "unchecked"
    for name in question["vary"]:
        value = simulator.model.values[name]
        end = lambda step: path_of(simulator.at(**{name: value * (1 + step)}), question).y  # noqa: B023
        rough, fine = ((end(step) - end(-step)) / (2 * step * size) for step in (2e-5, 5e-6))
        tolerance = 1e-4 * (abs(fine).max() + 0.1)
        if abs(rough - fine).max() < tolerance / 3:
            claimed = np.array(answer["slopes"][name]) * value / size
            require_close(claimed, fine, tolerance, f"the scaled derivative in {name}")
            verdict = "right"
    return verdict


def judge_attractor(simulator, question, answer):
    fate = fate_of(simulator)
    if answer["status"] != "ok" or answer["kind"] == "unresolved":
        return "unanswered" if fate else "none"
    if not fate:
        return "unchecked"
    require(answer["kind"] != "chaos", "it is chaos, and SciPy settles")
    state, orbit = vector(answer["state"]), fate.orbit
    if answer["kind"] == "equilibrium":
        require(fate.holds(state), f"it rests at {state}, and SciPy ends at {fate.states[-1]}")
        return "right"
    require(orbit, "it is a cycle, and SciPy comes to rest")
    require(answer["order"] == orbit.path.impulses, f"SciPy has the order {orbit.path.impulses}")
    require_close(answer["period"], orbit.period, 1e-4 * orbit.period, "the period")
    if orbit.path.jumps:
        landings = fate._replace(states=np.array([jump.after for jump in orbit.path.jumps]))
        require(landings.holds(state), f"no jump of SciPy's cycle lands at {state}")
    return "right"


def confirmed(simulator, claim):
    """A cycle as the commands print it, found again by SciPy; and the size of its states."""
    after = np.transpose(list(claim["after"].values()))
    size = np.maximum(
        abs(np.vstack([after, vector(claim["before"]).T])).max(axis=0), 1e-3 * simulator.model.start
    )
    period = simulator.model.period
    turns = round(claim["period"] / period) if period else claim["order"]
    start = claim["times"][0] + (period or 0)
    y = long_run.on_section(simulator, after[0], start * (1 + 1e-12))
    orbit = long_run.orbit(simulator, y, turns)
    require(orbit, "SciPy finds no return from the cycle")
    largest = max((abs(complex(*each)) for each in claim["multipliers"]), default=0)
    require_close(orbit.path.y, y, 1e-6 * size * max(1, largest), "the state after one period")
    require_close(claim["period"], orbit.period, 1e-5 * orbit.period, "the period")
    require(orbit.path.impulses == claim["order"], f"SciPy has the order {orbit.path.impulses}")
    multiplier = abs(np.linalg.eigvals(long_run.jacobian(simulator, orbit, size))).max()
    require_close(largest, multiplier, 1e-2 * max(1, multiplier), "the largest multiplier")
    if abs(multiplier - 1) > 1e-4:
        require(claim["stable"] == (multiplier < 1), f"SciPy has the multiplier {multiplier}")
    return long_run.Cycle(orbit, multiplier), size


def judge_reached(simulator, cycle, answer):
    """A release without `reached` says no by a warning, and yes by silence."""
    if not (fate := fate_of(simulator)):
        return "unchecked"
    is_warned = any("this start" in each for each in answer.get("warnings", ()))
    claim = answer.get("reached", cycle.multiplier < 1 and not is_warned)
    if claim is None:
        return "unanswered"
    reaches = fate.holds(cycle.orbit.y)
    if reaches and cycle.multiplier > 1:
        return "unchecked"
    require(claim == reaches, f"reached is {claim}, and SciPy ends at {fate.states[-1]}")
    require(reaches or is_warned or cycle.multiplier > 1, "no warning says that it is not reached")
    return "right"


def order_of(fate):
    return fate.orbit.path.impulses if fate and fate.orbit else 0


def has_cycle(simulator):
    """Whether the start ends on a cycle with jumps that move it."""
    fate = fate_of(simulator)
    moves = lambda jump: (abs(jump.after - jump.before) > 1e-5 * fate.size).any()
    return bool(order_of(fate) and any(map(moves, fate.orbit.path.jumps)))


def judge_cycle(simulator, question, answer):
    if answer["status"] != "ok":
        return "unanswered" if has_cycle(simulator) else "none"
    cycle, size = confirmed(simulator, answer)
    value = simulator.model.values.get("p", 0)
    beside = (simulator.at(p=value * (1 + step)) for step in (1e-4, -1e-4) if value)
    sides = [long_run.cycle_near(each, cycle.orbit.y, cycle.orbit.turns, size) for each in beside]
    if sides and all(sides) and answer["period_gradient"]["p"] is not None:
        high, low = (side.orbit.period - cycle.orbit.period for side in sides)
        tolerance = (1e-3 * abs(high - low) + abs(high + low) + 1e-8 * answer["period"]) / 2e-4
        slope = answer["period_gradient"]["p"] * value
        require_close(slope, (high - low) / 2e-4, tolerance, "the period's scaled derivative")
    return judge_reached(simulator, cycle, answer)


def require_printed(value, enclosure, digits, floor, what):
    """Both ends must be within a unit of the value's last printed digit. Near zero the solver's
    error is absolute, and the `floor` takes the place of that unit."""
    unit = 10.0 ** (np.floor(np.log10(abs(value))) + 1 - digits) if value else 0
    require_close(enclosure, [value] * 2, max(unit, floor), f"the enclosure of {what}")


def judge_proof(simulator, question, answer):
    """The two routes share no arithmetic, so each checks the other. SciPy checks both."""
    if answer["status"] != "ok":
        return "unanswered" if has_cycle(simulator) else "none"
    if not (proof := answer["proof"])["proved"]:
        return "unanswered"
    require(proof["stable"] == answer["stable"], "the proof has the other stability")
    require_printed(answer["period"], proof["period"], 8, 0, "the period")
    for (name, values), start in zip(answer["after"].items(), simulator.model.start):
        require_printed(values[0], proof["after"][name], 8, 1e-11 * start, name)
    largest = max((abs(complex(*each)) for each in answer["multipliers"]), default=0)
    require_printed(largest, proof["multiplier"], 7, 1e-9, "the largest multiplier")
    confirmed(simulator, answer)
    return "right"


def judge_limit(simulator, name, first, limit, size, span):
    """The cycle must be stable all the way there, and be lost or lose its stability at it."""
    present, end = simulator.model.values[name], limit["value"]
    way, gap = np.sign(end - present), 1e-4 * span
    if abs(end - present) < 40 * gap:
        return "unchecked"
    values = [*np.linspace(present, end, 6)[1:-1], *(end - way * gap * np.array([8, 1]))]
    cycles = [first]
    for value, cycle in long_run.branch(simulator, name, first, values, size):
        if not cycle:
            require_outlives(
                simulator.at(**{name: value}), cycles[-1], size, abs(value - end) / gap
            )
            return "unchecked"
        require(cycle.multiplier < 1 + 1e-4, f"the cycle is unstable at {name} = {value:.6g}")
        cycles.append(cycle)
    if limit["kind"] == "range":
        return "right"
    last, further = cycles[-1], cycles[-2]
    if limit["kind"] in LOCAL_KINDS and 1 - last.multiplier < 0.7 * (1 - further.multiplier) + 1e-4:
        return "right"
    there = simulator.at(**{name: end + way * gap})
    beyond = long_run.cycle_near(there, last.orbit.y, last.orbit.turns, size)
    require(
        not is_alike(beyond, last, size), f"the cycle outlives its {limit['kind']} at {end:.8g}"
    )
    return "right"


def is_alike(cycle, other, size):
    """Two cycles may share the state at which they are looked at, as where a restocking sets it.
    So their means are compared too."""
    mean = lambda cycle: cycle.orbit.path.integral / cycle.orbit.period
    return (
        cycle
        and cycle.multiplier < 1
        and cycle.orbit.path.impulses == other.orbit.path.impulses
        and abs((cycle.orbit.y - other.orbit.y) / size).max() < 2e-3
        and abs((mean(cycle) - mean(other)) / size).max() < 2e-3
        and abs(cycle.orbit.period / other.orbit.period - 1) < 2e-3
    )


def require_outlives(simulator, cycle, size, gaps_to_limit):
    """Where Newton's method has lost a cycle, well short of its limit, iteration must keep it."""
    if gaps_to_limit > 100:
        later = long_run.orbit(simulator, cycle.orbit.y, 60 * cycle.orbit.turns)
        stays = later and abs((later.path.y - cycle.orbit.y) / size).max() < 0.05
        require(stays, f"the cycle is lost before its limit, by {simulator.model.values}")


def judge_limits(simulator, question, answer):
    if answer["status"] != "ok":
        return "unanswered" if has_cycle(simulator) else "none"
    is_warned = any("start" in each and "cycle" in each for each in answer.get("warnings", ()))
    fate, (name, low, high) = fate_of(simulator), range_in(question)
    if not fate or is_warned:
        return "unchecked"
    first = fate.orbit and long_run.cycle_near(simulator, fate.orbit.y, fate.orbit.turns, fate.size)
    if fate.orbit and not first:
        return "unchecked"

    def verdict(limit):
        if first:
            return judge_limit(simulator, name, first, limit, fate.size, high - low)
        # A state of rest is judged as that of the flow alone, which knows no threshold or switch.
        if simulator.model.switches or limit["kind"] not in ("range", "hopf", *LOCAL_KINDS):
            return "unchecked"
        rest = flows.Regime(fate.states[0], None)
        return free_judges.judge_limit(simulator, name, rest, limit, high - low)

    verdicts = {
        verdict(limit) if limit["status"] == "ok" else "unanswered"
        for limit in (answer["limits"][name][side] for side in ("below", "above"))
    }
    return next(each for each in ("unanswered", "unchecked", "right") if each in verdicts)


def measured(simulator, text, orbit):
    """An objective, or a requirement's margin, on an orbit."""
    model, path = simulator.model, orbit.path
    taken = sum((jump.before - jump.after for jump in path.jumps), 0 * path.y)
    names = {name: i for i, name in enumerate(model.states)} | model.values
    names |= {"period": orbit.period, "impulses": path.impulses, "removed": taken.item}
    names["mean"] = lambda i: path.integral[i] / orbit.period
    left, _, right = text.partition(" <= ")
    return 1 - eval(left, names) / eval(right, names) if right else eval(text, names)


def judge_optimize(simulator, question, answer):
    name, low, high = range_in(question)
    sign, needs = (1 if "maximize" in question else -1), question.get("require", [])
    gain = lambda at, orbit: (
        sign * measured(at, question.get("maximize") or question["minimize"], orbit)
    )
    slack = lambda at, orbit: min((measured(at, each, orbit) for each in needs), default=1)
    if answer["status"] != "ok":
        # A supremum at which the cycle is lost is an answer too, but not one that is checked.
        is_possible = has_cycle(simulator) and slack(simulator, fate_of(simulator).orbit) > 0
        return "unanswered" if is_possible and answer["status"] != "not_attained" else "none"
    best = simulator.at(**answer["cycle_parameters"])
    cycle, size = confirmed(best, answer["cycle"])
    value, blur = gain(best, cycle.orbit), 0
    if answer["at_limit"]:
        # The cycle is followed nearly to the limit. At a fold a quarter of the last change remains.
        inner, limit = (answer[key][name] for key in ("cycle_parameters", "parameters"))
        close_by = limit + (inner - limit) * np.array([0.25, 0.01])
        gains = [
            gain(best.at(**{name: x}), found.orbit) if found else None
            for x, found in long_run.branch(best, name, cycle, close_by, size)
        ]
        if None in gains:
            return "unchecked"
        value, blur = gains[1], abs(gains[1] - gains[0]) / 2
    tolerance = 1e-5 * abs(value) + (1e-9 * size[0] / cycle.orbit.period if sign > 0 else 0) + blur
    require_close(sign * answer["value"], value, tolerance, "the objective")
    require(slack(best, cycle.orbit) > -1e-5, "the optimum breaks a requirement")
    present = best.model.values[name]
    for end in (x for x in (low, high) if abs(x - present) > 1e-6 * (high - low)):
        values = present + (end - present) * np.array([0.01, 0.2, 0.6, 1])
        for other, found in long_run.branch(best, name, cycle, values, size):
            if (
                not found
                or found.multiplier > 1
                or found.orbit.path.impulses != answer["cycle"]["order"]
            ):
                break
            there = best.at(**{name: other})
            is_better = (
                slack(there, found.orbit) > 0 and gain(there, found.orbit) > value + tolerance
            )
            require(not is_better, f"the same cycle does better at {name} = {other:.6g}")
    return judge_reached(best, cycle, answer)


def sampled(model, question, paths, steps):
    """By name, each quantity's value on each path; and the share of the jumps that were blurred."""
    ends = random_paths.follow(model, question["until"], question["collapse"], paths, steps)
    collapsed = np.isfinite(ends.time)
    removed = {f"removed({name})": taken for name, taken in zip(model.states, ends.removed)}
    found = {"the risk": collapsed, "the time to collapse": ends.time[collapsed], **removed}
    return found, ends.blurred.sum() / max(1, ends.jumps.sum())


def judge_risk(simulator, question, answer):
    if answer["status"] != "ok":
        return "unanswered"
    model, effort = simulator.model, 4 if simulator.careful else 1
    paths, steps = 3000 * effort**2, 1000 * effort
    found, blurred = sampled(model, question, paths, steps)
    chance = {"mean": answer["probability"], "error": answer["probability_error"]}
    claims = {"the risk": chance | {"bias": answer["bias"]}, **answer["reports"]}
    if min(found["the risk"].sum(), answer["probability"] * answer["paths"]) >= 100:
        claims["the time to collapse"] = answer["time_to_collapse"]
    verdict = "right"
    for name, claim in claims.items():
        mean = found[name].mean()
        error = np.hypot(claim["error"], found[name].std() / np.sqrt(len(found[name])))
        step = question["until"] / steps * (name == "the time to collapse")
        tolerance = 4 * error + claim["bias"] + step + 1e-12 * abs(mean)
        if simulator.careful and abs(claim["mean"] - mean) > tolerance:
            # These paths have a bias too. Where a jump is less than a step's noise, it does not
            # even shrink with the step.
            if blurred > 0.1:
                raise Unresolved
            tolerance += abs(sampled(model, question, paths, steps // 4)[0][name].mean() - mean)
            verdict = "unchecked"
        require_close(claim["mean"], mean, tolerance, name)
    return verdict


JUDGES = {
    "simulate": judge_simulate,
    "gradient": judge_gradient,
    "cycle": judge_cycle,
    "cycle --prove": judge_proof,
    "attractor": judge_attractor,
    "limits": judge_limits,
    "optimize": judge_optimize,
    "optimize --until": plan_judges.judge_plan,
    "risk": judge_risk,
    "cycle, no impulse": free_judges.judge_cycle,
    "attractor, no impulse": free_judges.judge_attractor,
    "limits, no impulse": free_judges.judge_limits,
    "optimize, no impulse": free_judges.judge_optimize,
    "optimize --from-start": invasion_judges.judge_from_start,
    "invasion --absent": invasion_judges.judge_invasion,
    "invasion": invasion_judges.judge_permanence,
}
# These are about the long run, which a list of dates does not have.
OF_THE_LONG_RUN = ("cycle", "cycle --prove", "attractor", "limits", "optimize")


def name_of(tables, question):
    """The key of the question's judge."""
    if flags := question.keys() & {"from-start", "absent", "prove"}:
        return f"{question['command']} --{flags.pop()}"
    if question["command"] == "optimize" and "until" in question:
        return "optimize --until"
    is_free = not tables["impulse"] and question["command"] in OF_THE_LONG_RUN
    return question["command"] + ", no impulse" * is_free


def time_scale(model):
    """That in which the fastest state changes by about itself."""
    y, sides = model.start, [0] * len(model.switches)
    rates = [np.array(model.field(0, share * y, sides)) / (share * y) for share in (0.3, 1, 3)]
    return 1 / (abs(np.array(rates)).max(axis=1).mean() or 1)


def judge(tables, question, ask=ask):
    """The verdict, and for a wrong answer what is wrong with it."""
    command = name_of(tables, question)
    if command in OF_THE_LONG_RUN:
        tables = tables | {"impulse": [each for each in tables["impulse"] if "at" not in each]}
    model = Model(tables)
    fault, answer = "", None
    # An answer is wrong only if a more careful look agrees.
    for careful in (False, True):
        simulator = Simulator(model, time_scale(model), careful)
        try:
            if answer is None:
                order = command in ("cycle", "cycle --prove", "optimize") and order_of(
                    fate_of(simulator)
                )
                answer = ask(tables, question | ({"order": order} if order > 1 else {}))
            return JUDGES[command](simulator, question, answer), answer["status"]
        except Unresolved:
            return "unchecked", ""
        except Wrong as wrong:
            fault = str(wrong)
    return "wrong", fault
