"""The statement of what has been proved."""

import dataclasses

from flint import arb

from ..model.model import Model, chances_of, files_of, source_of, takes_records, typed_tables
from ..model.xpp.translate import is_ode_file
from .arithmetic.balls import rounded_outwards
from .newton import Enclosure
from .pose import Posed
from .result import Proof

_NOT_CLAIMED = (
    "This says nothing of orbits outside that box or of another order, of other parameter values, "
    "or of which starts reach the orbit."
)


def proof_of(model: Model, posed: Posed, found: Enclosure) -> Proof:
    names, turn = [*model.states, "t"], found.turn
    # A counter's first value is 0 by definition, so its total is given, as in a `Cycle`.
    y = [turn.events[-1].point.y[i] if i in posed.counters else x for i, x in enumerate(turn.y)]
    low, high = rounded_outwards(found.multiplier)
    proof = Proof(
        proved=True,
        stable=bool(found.multiplier < 1),
        after=dict(zip(model.states, map(rounded_outwards, y))),
        period=rounded_outwards(turn.period),
        multiplier=(max(low, 0.0), high),
        box={names[i]: side for i, side in sorted(found.box.items())},
    )
    theorem = (
        f"In the model {_model(model, posed)}, exactly one periodic orbit "
        f"{_section(model, posed, found)} {_box(model, posed, proof)}; "
        f"{_properties(model, posed, proof)}. {_NOT_CLAIMED}"
    )
    return dataclasses.replace(proof, theorem=theorem)


def _box(model: Model, posed: Posed, proof: Proof) -> str:
    sides = [f"{name} in [{low:g}, {high:g}]" for name, (low, high) in proof.box.items()]
    modes = [model.states[i] for i in posed.modes]
    sides += [f"{name} = {proof.after[name][0]:.0f}" for name in modes]
    counters = " and ".join(model.states[i] for i in posed.counters)
    aside = f", leaving aside the running total {counters}" if counters else ""
    return f"the box {', '.join(sides)}{aside}"


def _properties(model: Model, posed: Posed, proof: Proof) -> str:
    stability = "orbitally asymptotically stable" if proof.stable else "unstable"
    if modes := " and ".join(model.states[i] for i in posed.modes):
        stability += f" among paths that start with that {modes}"
    # A declared period may be a multiple of the true one.
    period = "period" if posed.schedule else "least period"
    return (
        f"it is {stability}, its {period} lies in {list(proof.period or ())}, and the largest "
        f"modulus of its non-trivial multipliers lies in {list(proof.multiplier or ())}"
    )


def _model(model: Model, posed: Posed) -> str:
    """Its name and values, and each way in which the proof's system differs from the file."""
    values = ", ".join(f"{k} = {text}" for k, text in typed_tables(model)["parameters"].items())
    clocks = posed.schedule.clocks if posed.schedule else ()
    remarks = {
        "as jaximp translates it": any(map(is_ode_file, files_of(model))),
        "with no noise": bool({"noise", "random"} & chances_of(model).keys()),
        "after its records have ended": takes_records(model),
        "with each clock's dates continued into the past": any(each.first for each in clocks),
    }
    name = f"{source_of(model)} with {values}" if values else source_of(model)
    return ", ".join([name, *(text for text, holds in remarks.items() if holds)])


def _date(time: arb) -> str:
    low, high = rounded_outwards(time)
    return f"the date t = {low!r}" if low == high else f"the date in {[low, high]}"


def _section(model: Model, posed: Posed, found: Enclosure) -> str:
    """Which orbits are meant, and where on them the box lies."""
    count, time = len(found.turn.events), found.turn.y[-1]
    plural = "s" * (count > 1)
    if posed.peak is not None:
        name = model.states[posed.peak]
        return f"with no impulse and {count} peak{plural} of {name} in a period has such a peak in"
    if posed.is_marked:
        return (
            f"with no impulse that closes after {count} period{plural} of the forcing has its "
            f"state at {_date(time)} in"
        )
    when = f" at {_date(time)}" if posed.start.is_timed else ""
    first, *others = (str(number) for each in posed.start.fired for number in each)
    if others:
        fired = f"the impulses {', '.join([first, *others])} have fired in turn at one instant"
    else:
        fired = f"impulse {first}" + " has fired alone" * (len(posed.hybrid.impulses) > 1)
    return f"of order {count} has its state just after {fired}{when} in"
