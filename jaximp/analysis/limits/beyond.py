"""What the system does just beyond a limit."""

import dataclasses

import numpy as np

from ...core.jacobian import unknowns_of
from ...core.status import is_ok
from ...ranges import range_of
from ..attractors.classify import Attractor
from ..attractors.find import fate_of
from ..continuation.bifurcations import TESTS
from ..sections.section import at_time_zero
from .follow import BranchEnd
from .regime import RUN, cycle_of_fate

# How far beyond the limit to look, in turn: in units of the parameter, or of the limit's own size
# if that is smaller. The nearer the limit, the more slowly a path leaves the cycle.
_DISTANCES = (1e-3, 5e-3, 2.5e-2)
# If the cycle may only have lost its stability, the start is pushed off it by up to this many
# typical sizes.
_PUSH = 1e-3
# A limit this near zero, in units of the parameter, has no size of its own.
_ZERO = 1e-9


def fate_beyond(reached: BranchEnd, unit: float) -> tuple[float, Attractor] | tuple[None, None]:
    """A value just beyond the limit, and where a start on the last cycle ends up there. There is
    none if the limit is at the end of the parameter's range."""
    regime, family, special, *_ = reached
    assert special is not None
    limit = special.bifurcation
    system, seed, _, _ = regime.posed
    if limit.kind in (*TESTS, "transcritical", "pitchfork"):
        seed = special.point.info.y[-1]
        push = _PUSH * np.random.default_rng(0).uniform(0.5, 1, len(seed)) * regime.size
        pushed = unknowns_of(system, len(seed))
        pushed[-1] &= not system._section.phase
        seed = seed + pushed * np.where(regime.signs < 0, -push, push)
    onwards = np.sign(family.span[0]) * (
        min(unit, abs(limit.value)) if abs(limit.value) > _ZERO * unit else unit
    )
    name = family.names[0]
    least, most = range_of(system.ranges, name, float(regime.args[name]))
    found = []
    for distance in _DISTANCES:
        value = limit.value + distance * onwards
        if not least <= value <= most:
            break
        beyond = at_time_zero(regime.posed.starting_at(seed).with_values({name: value}))
        fate = fate_of(beyond, RUN)
        if cycle := cycle_of_fate(beyond, fate):
            # So near a bifurcation the run converges slowly, so the solved cycle's states are used.
            fate = dataclasses.replace(fate, y=np.roll(cycle.y, -1, axis=0))
        if fate.kind != "unresolved" or not is_ok(fate.status):
            return value, fate
        found.append((value, fate))
    return found[0] if found else (None, None)
