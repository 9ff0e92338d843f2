"""Why a branch of cycles cannot be followed further."""

import dataclasses

import numpy as np

from ...core.arguments import as_real
from ...core.options import options_of
from ...core.paths.simulate import simulate, simulate_ahead
from ...core.pointwise import velocities
from ...core.status import is_ok
from ...core.system import clocks
from ...errors import collected_doubts
from ..free.ends import hopf_at
from ..problem import Problem
from ..sections.markers import at_peaks
from .arclength import Point
from .bifurcations import SpecialPoint
from .borders import border_at
from .connections import SampledCycle, connection_at
from .equilibria import moving, rest_on_guard, saddle_node
from .fixed_points import Family
from .grazing import grazing_at

# Points along the last cycle.
_SAMPLES = 4000
# An equilibrium may be about to appear where the speed is below this fraction of the greatest.
_CRAWL = 1e-3
# How far back along the branch to take a cycle, in turn, if a simulation leaves the last one.
_FURTHER_BACK = (1e-8, 1e-6)
# A simulation has stayed on the cycle if it ends within this many typical sizes of the last jump.
_ON_THE_CYCLE = 1e-2


def diagnose(family: Family, last: Point, direction: np.ndarray) -> SpecialPoint | None:
    """The bifurcation that ends a branch at its `last` point, if one is recognised."""
    with np.errstate(all="ignore"):
        border = border_at(family, last, direction)
        if border and border.bifurcation.kind == "sliding":
            return border
        if family.is_free:
            return _end_of_oscillation(family, last, direction)
        sampled = _sampled_on_cycle(family, last, direction)
        at_rest = _at_an_equilibrium(family, last, direction, sampled)
        if at_rest and is_ok(at_rest.bifurcation.status):
            return at_rest
        grazing = grazing_at(family, last, sampled.t, sampled.y)
    solved = grazing if grazing and is_ok(grazing.bifurcation.status) else None
    return solved or at_rest or grazing or border


def diagnose_ahead(posed: Problem) -> None:
    """Start compiling what `diagnose` needs, on the core that the flight leaves idle."""
    system, y, args, settings = posed
    if not system._section.free:
        simulate_ahead(system, y, args, options_of(dataclasses.replace(settings, adjoint=None)))


def _end_of_oscillation(family: Family, last: Point, direction: np.ndarray) -> SpecialPoint | None:
    if family.at_rest:
        return None
    if hopf := hopf_at(family, last):
        return hopf
    # With no weights the marker never fires, so nothing interrupts the flow.
    posed = family.problem()
    flow = dataclasses.replace(family, system=at_peaks(posed, 0 * family.size).system)
    t, y, jumps, speed = _sampled(flow, last)
    # The samples must not start or end by a saddle, or that visit would be cut in two.
    y, speed = (np.roll(each, -np.argmax(speed), axis=0) for each in (y, speed))
    found = _at_an_equilibrium(flow, last, direction, SampledCycle(t, y, 0 * jumps, speed))
    # A cycle may pass ever nearer to the saddles on its axes, and never meet them.
    return found if found and is_ok(found.bifurcation.status) else None


def _sampled_on_cycle(family: Family, last: Point, direction: np.ndarray) -> SampledCycle:
    """Samples of the last cycle. So near the end of a branch, a simulation may leave the cycle,
    since its steps differ from those of the search. A cycle further back is then sampled."""
    sampled = _sampled(family, last)
    for distance in _FURTHER_BACK:
        if family.apart(sampled.y[-2], sampled.y[-1]) < _ON_THE_CYCLE:
            break
        if earlier := family.cycle_at(last.x - distance * direction, len(last.info.y)):
            sampled = _sampled(family, earlier)
    return sampled


def _sampled(family: Family, last: Point) -> SampledCycle:
    legs, args = last.info, family.args_at(last.x)
    # Stopping just short of the last jump avoids having to locate a crossing that nearly grazes.
    until = legs.times[-1] * (1 - 1e-9)
    options = options_of(family.settings)
    with collected_doubts():
        path = simulate(
            family.system, legs.y[-1], args, until, samples=_SAMPLES, throw=False, **options
        )
    t = np.append(path.t, legs.times[-1])
    y = np.concatenate([np.asarray(path.y), legs.y_before[-1:]])
    if family.system._section.phase:
        # The return map takes whole periods off the phase, and the simulation does not.
        y[-1, -1] += np.round(y[-2, -1] - y[-1, -1])
    # A jump has two entries at one time, and a cascade more.
    repeated = np.append(False, np.diff(t) == 0)
    jumps = np.cumsum(repeated & ~np.roll(repeated, 1))
    rates = np.asarray(velocities(family.system, as_real(y), args)) / family.size
    return SampledCycle(t, y, jumps, np.linalg.norm(rates[:, moving(family)], axis=1))


def _at_an_equilibrium(
    family: Family, last: Point, direction: np.ndarray, sampled: SampledCycle
) -> SpecialPoint | None:
    """The bifurcation in which the cycle runs into an equilibrium, if there is one. The period then
    grows without bound, which a clock or forcing rules out."""
    system = family.system
    if clocks(system) or system._section.phase:
        return None
    found = None if family.is_free else rest_on_guard(family, last)
    found = found or connection_at(family, last, direction, sampled)
    if found or not sampled.speed.min() < _CRAWL * sampled.speed.max():
        return found
    return saddle_node(family, last, sampled.y[np.argmin(sampled.speed)], sampled.speed.max())
