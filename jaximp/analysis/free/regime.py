"""An equilibrium or a limit cycle as a `Cycle`, and whether a start reaches it."""

import dataclasses

import numpy as np
from jaxtyping import Array, PyTree

from ...core import status
from ...core.compile.closures import frozen
from ...core.compile.host import xp
from ...core.failure import nan_unless
from ...core.jacobian import follow
from ...core.linalg import eigenvalues
from ...core.pointwise import linearised_field
from ...core.system import System
from ..cycles.cycle import Cycle, FreeRegime, distances, is_equilibrium
from ..cycles.orbits import cycle_on
from ..problem import Problem
from ..sections.markers import after_one_turn, at_peaks
from .orbit import FreeOrbit
from .oscillation import MOST_PEAKS
from .search import MOST_IMPULSES, follow_start

# Over one time scale, a multiplier below this is that across a switch on which the state slides.
_ACROSS = 1e-6
# Two regimes whose states and periods agree this closely are the same.
_SAME = 1e-5


def eigenvalues_at_rest(
    system: System, y: Array, args: PyTree, multipliers: Array, duration: Array, slides: Array
) -> Array:
    """Largest real part first. Where the state `slides` on a switch, the field's Jacobian does not
    apply, and they come from the `multipliers` over this `duration`."""
    across = abs(frozen(multipliers)) < _ACROSS
    logs = xp.log(xp.where(across, 1, multipliers)) / xp.asarray(duration, multipliers.dtype)
    smooth = eigenvalues(linearised_field(system, y, args)[1])
    values = xp.where(slides > 0, xp.where(across, -np.inf, logs), smooth)
    fixed = frozen(values)
    return values[xp.lexsort((-fixed.imag, -fixed.real))]


def over_unit_time(rates: Array) -> Array:
    """The multipliers that go with these eigenvalues."""
    across = xp.isinf(rates.real)
    return xp.where(across, 0, xp.exp(xp.where(across, 0, rates)))


def free_cycle_on(posed: Problem, found: FreeOrbit) -> Cycle:
    """The cycle of a free orbit, with its derivatives."""
    orbit, weights = found
    duration = frozen(orbit.times[-1])
    turn = after_one_turn(posed, weights, duration)
    ok, rests = orbit.code == status.OK, ~xp.any(weights != 0)
    with np.errstate(all="ignore"):
        cycle = cycle_on(turn, orbit)
        given = cycle.y[0], posed.args, cycle.multipliers, duration, orbit.slides[0]
        rates = nan_unless(ok & rests, eigenvalues_at_rest(turn.system, *given), ())
        # An oscillation's map forgets a shift along the flow, up to the error of integration.
        across_flow = xp.where(np.arange(posed.y.size) < posed.y.size - 1, cycle.multipliers, 0)
        multipliers = xp.where(rests, over_unit_time(xp.where(rests, rates, 0)), across_flow)
    return dataclasses.replace(
        cycle,
        period=xp.where(rests, np.nan, cycle.period),
        multipliers=multipliers,
        _free=FreeRegime(weights, duration, rates),
    )


def posed_for_continuation(posed: Problem, cycle: Cycle) -> tuple[Problem, int]:
    """The problem whose map holds a whole branch through this regime, and its legs in one turn."""
    assert cycle._free is not None
    weights, duration, _ = cycle._free
    on_it = posed.starting_at(np.asarray(cycle.y)[0])
    if is_equilibrium(cycle):
        return after_one_turn(on_it, weights, duration), 1
    marked = at_peaks(on_it, weights)
    return marked, count_peaks(marked, float(duration))


def count_peaks(marked: Problem, period: float) -> int:
    """Those in one turn of an oscillation that starts at one."""
    system, y, args, settings = marked
    time, peaks = 0.0, 0
    while time < (1 - _SAME) * period and peaks < MOST_PEAKS:
        leg = follow(system, y, args, 1, settings)
        y, time, peaks = leg.y[-1], time + float(leg.times[-1]), peaks + 1
    return peaks


def _is_same(posed: Problem, found: FreeOrbit, cycle: Cycle) -> bool:
    assert cycle._free is not None
    if found.weights.any() == bool(is_equilibrium(cycle)):
        return False
    y, period = found.orbit.y[-1], found.orbit.times[-1]
    own = np.asarray(cycle.y)[0]
    is_near = lambda y: distances(y, own, np.maximum(posed.size, abs(own))) <= _SAME
    if is_equilibrium(cycle) or abs(period / float(cycle.period) - 1) > _SAME:
        return bool(is_equilibrium(cycle) and is_near(y))
    # The cycle's own peak may be of another state, or one of two that are equally high.
    system, _, args, settings = at_peaks(posed, cycle._free.weights)
    peaks = follow(system, y, args, posed_for_continuation(posed, cycle)[1], settings).y
    return bool(is_near(peaks).any())


def reaches(posed: Problem, cycle: Cycle) -> tuple[bool | None, str, Array | None]:
    """The fields of a `Replay`, for a regime with no impulse."""
    found, arrived, stop = follow_start(posed)
    if stop.code in (status.BLOW_UP, status.ZENO):
        return False, f"does not lead to this regime. It ends ({status.NAMES[stop.code]})", None
    if stop.code == status.OK:
        return None, f"was not seen to lead to this regime: {MOST_IMPULSES:,} impulses fired", None
    if found is None or not arrived:
        return None, "was not seen to settle, here or elsewhere. `attractor` shows more", None
    if _is_same(posed, found, cycle):
        return True, "", None
    where = "on an oscillation" if found.weights.any() else "at rest"
    fate = f"does not lead to this regime, but settles elsewhere, {where}"
    return False, fate if cycle.stable else "", found.orbit.y[-1]
