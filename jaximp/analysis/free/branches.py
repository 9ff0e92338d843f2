"""The equilibria and the limit cycles over a range of one parameter."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from ...core.status import is_ok
from ...errors import doubt
from ..continuation.arclength import Point, correct
from ..continuation.bifurcations import SpecialPoint
from ..continuation.branch_switching import BranchTracer, seed_places
from ..continuation.fixed_points import Family
from ..cycles.cycle import Cycle, is_equilibrium
from ..cycles.find import solve_cycle
from ..cycles.orbits import FROM_START
from ..equilibria.find import equilibria_in
from ..sections.markers import at_peaks, time_scale
from .ends import flow_over
from .regime import posed_for_continuation
from .search import first_impulse

# The amplitudes, in typical sizes, at which the cycle born at a Hopf point is picked up.
_AMPLITUDES = (2e-2, 8e-3)
# Its critical multiplier must be this far from 1 to tell on which side it lies.
_RESOLVED = 1e-8
# A state takes part in an oscillation if its share of the eigenvector is at least this.
_TAKES_PART = 1e-3
# All equilibria in the box are looked for at this many of the places in the range.
_SEARCHED = 4


def first_regimes(family: Family, y: Array) -> list[tuple[Cycle, float]]:
    """What the start leads to at several values of the parameter, with each value."""
    found = []
    for x in np.array(seed_places(family))[:, None]:
        cycle = solve_cycle(family.problem(y, x), 0, FROM_START)
        found += [(cycle, family.value(x))] if is_ok(cycle.status) else []
    return found


def trace_free(
    family: Family,
    y: Array,
    seeds: list[tuple[Cycle, float]],
    max_order: int,
    advance: Callable[[int], None],
) -> list[BranchTracer]:
    """The tracer of the equilibria, and that of the oscillations if there are any."""
    places = np.array(seed_places(family))[:, None]
    duration = min(time_scale(family.problem(y, x), family.size) for x in places)
    rests = [(cycle.y[0], value) for cycle, value in seeds if is_equilibrium(cycle)]
    for x in places[:_SEARCHED]:
        rests += [(each, family.value(x)) for each in equilibria_in(family.problem(y, x))]
    resting = BranchTracer(flow_over(family, duration), y, 1, advance)
    for state, value in rests:
        resting.trace_from(resting.family.cycle_at(family.coordinates(state, value), 1))
    resting.check()
    swings = [(cycle, value) for cycle, value in seeds if not is_equilibrium(cycle)]
    hopfs = [x for x in resting.specials if x.bifurcation.kind == "hopf"]
    if not (swings or hopfs):
        return [resting]
    swinging = _trace_oscillations(family, y, swings, hopfs, resting, max_order, advance)
    return [resting, swinging]


def _trace_oscillations(
    family: Family,
    y: Array,
    swings: list[tuple[Cycle, float]],
    hopfs: list[SpecialPoint],
    resting: BranchTracer,
    max_order: int,
    advance: Callable[[int], None],
) -> BranchTracer:
    weights = _common_marker(swings, hopfs)
    marked = dataclasses.replace(
        family, system=at_peaks(family.problem(y, np.zeros(1)), weights).system
    )
    firsts = [_on_marker(marked, family, cycle, value, weights) for cycle, value in swings]
    peaks = min((len(x.info.y) for x in firsts if x), default=1)
    tracer = BranchTracer(marked, y, max(1, max_order) * peaks, advance)
    for hopf in hopfs:
        born = [_born_at(marked, hopf.point, weights, size) for size in _AMPLITUDES]
        verdict = dataclasses.replace(hopf.bifurcation, criticality=_criticality(born))
        place = next(i for i, each in enumerate(resting.specials) if each is hopf)
        resting.specials[place] = hopf._replace(bifurcation=verdict)
        firsts.append(first := next(filter(None, born), None))
        if first is None:
            doubt(f"the cycle born at the Hopf point {verdict.value:.6g} could not be followed.")
    for point in filter(None, firsts):
        start = marked.problem(point.info.y[-1], point.x)
        if first_impulse(start, float(point.info.times[-1])) is None:
            tracer.trace_from(point)
    tracer.check()
    # A branch that ends at a Hopf point has found it a second time.
    known = [x.bifurcation.value for x in hopfs]
    is_known = lambda x: (
        x.kind == "hopf" and np.isclose(known, x.value, 0, 1e-6 * family.span[0]).any()
    )
    tracer.specials = [x for x in tracer.specials if not is_known(x.bifurcation)]
    return tracer


def _critical_vector(hopf: Point) -> np.ndarray:
    """The complex eigenvector of the critical pair, in typical sizes."""
    n = len(hopf.residual)
    values, vectors = np.linalg.eig(hopf.jacobian[:, :n] + np.eye(n))
    return vectors[:, np.argmin(np.where(np.imag(values) > 0, abs(abs(values) - 1), np.inf))]


def _common_marker(swings: list[tuple[Cycle, float]], hopfs: list[SpecialPoint]) -> np.ndarray:
    """The weights of the state whose peaks mark every oscillation."""
    if swings and (free := swings[0][0]._free):
        return np.asarray(free.weights)
    shares = abs(_critical_vector(hopfs[0].point))
    return np.eye(len(shares))[np.argmax(shares >= _TAKES_PART * shares.max())]


def _on_marker(
    marked: Family, family: Family, cycle: Cycle, value: float, weights: np.ndarray
) -> Point | None:
    """An oscillation as a point of the marked family."""
    assert cycle._free is not None
    x = family.coordinates(cycle.y[0], value)
    if (first := marked.legs(x, 1, closed=False)) is None:
        return None
    cycle = dataclasses.replace(cycle, y=first.y, _free=cycle._free._replace(weights=weights))
    peaks = posed_for_continuation(family.problem(first.y[0], x), cycle)[1]
    return marked.cycle_at(family.coordinates(first.y[0], value), peaks)


def _born_at(marked: Family, hopf: Point, weights: np.ndarray, amplitude: float) -> Point | None:
    """The cycle of this amplitude beside a Hopf point, from the linear oscillation at its peak."""
    vector = _critical_vector(hopf)
    with np.errstate(all="ignore"):
        direction = np.append(np.real(vector / (vector @ weights)), 0)
        direction /= np.linalg.norm(direction)
    guess = hopf.x + amplitude * direction
    return correct(marked.equations(1), guess, direction, marked.tolerance, 12)


def _criticality(born: list[Point | None]) -> str:
    """By the stability of the small cycles, which must agree."""
    signs = set()
    for point in filter(None, born):
        excess = min(abs(point.info.multipliers) - 1, key=abs)
        signs.add(np.sign(excess) if abs(excess) > _RESOLVED else 0)
    return {(-1,): "supercritical", (1,): "subcritical"}.get(tuple(signs), "degenerate")
