"""What an attempt at a proof gives."""

import dataclasses
from collections.abc import Mapping
from decimal import Decimal

from ..core.display import shown
from ..tables import Table

Interval = tuple[float, float]


class NotProved(Exception):
    """A step of the argument cannot be verified. The message says which."""


class Undecided(NotProved):
    """A shorter step may settle it."""


class TooWide(NotProved):
    """More digits may settle it."""


def enclosures(proof: "Proof") -> Table:
    """Every digit is shown, since rounding would move a bound inwards."""
    named = [(f"{name} after", ends) for name, ends in proof.after.items()]
    named += [("period", proof.period), ("multiplier", proof.multiplier)]
    rows = [[name, *map(repr, ends)] for name, ends in named if ends]
    return Table("Enclosures", ["", "from", "to"], rows)


@shown("proved", "stable", "reason", "theorem", enclosures)
@dataclasses.dataclass(frozen=True)
class Proof:
    """What `prove_cycle` returns. Each interval is a pair of floats, rounded outwards.

    Attributes:
        proved: whether the theorem holds. False never means that there is no cycle.
        stable: whether the cycle is proved stable or unstable; None if nothing is proved.
        reason: why nothing is proved, or else None.
        after: for each state, an enclosure of its value just after the cycle's first jump.
        period: an enclosure of the period.
        multiplier: an enclosure of the largest modulus of a non-trivial multiplier.
        box: the exact sides of the box in which the cycle is the only one of its order. It has a
            side `t` for the time if that is unknown, and none for a counter or a mode.
        theorem: the statement, with what it does not claim.
    """

    proved: bool
    stable: bool | None = None
    reason: str | None = None
    after: Mapping[str, Interval] = dataclasses.field(default_factory=dict)
    period: Interval | None = None
    multiplier: Interval | None = None
    box: Mapping[str, tuple[Decimal, Decimal]] = dataclasses.field(default_factory=dict)
    theorem: str | None = None
