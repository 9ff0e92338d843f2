"""The statement of what has been proved."""

import dataclasses

from flint import arb

from ..model.model import Model, source_of, typed_tables
from .arithmetic.balls import rounded_outwards
from .newton import Enclosure
from .pose import MARKER, Posed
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
        f"In the model {source_of(model)}{_values(model)}, exactly one periodic orbit "
        f"{_section(model, posed, found)} {_box(model, posed, proof)}; "
        f"{_properties(posed, proof)}. {_NOT_CLAIMED}"
    )
    return dataclasses.replace(proof, theorem=theorem)


def _box(model: Model, posed: Posed, proof: Proof) -> str:
    sides = [f"{name} in [{low:g}, {high:g}]" for name, (low, high) in proof.box.items()]
    modes = [model.states[i] for i in posed.modes]
    sides += [f"{name} = {proof.after[name][0]:.0f}" for name in modes]
    counters = " and ".join(model.states[i] for i in posed.counters)
    aside = f", leaving aside the running total {counters}" if counters else ""
    return f"the box {', '.join(sides)}{aside}"


def _properties(posed: Posed, proof: Proof) -> str:
    stability = "orbitally asymptotically stable" if proof.stable else "unstable"
    # A declared period may be a multiple of the true one.
    period = "period" if posed.schedule else "least period"
    return (
        f"it is {stability}, its {period} lies in {list(proof.period or ())}, and the largest "
        f"modulus of its non-trivial multipliers lies in {list(proof.multiplier or ())}"
    )


def _values(model: Model) -> str:
    values = typed_tables(model)["parameters"]
    return " with " * bool(values) + ", ".join(f"{k} = {text}" for k, text in values.items())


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
    first = posed.start.fired[0][0]
    if first == MARKER:
        return (
            f"with no impulse that closes after {count} period{plural} of the forcing has its "
            f"state at {_date(time)} in"
        )
    when = f" at {_date(time)}" if posed.start.is_timed else ""
    return f"of order {count} has its state just after impulse {first}{when} in"
