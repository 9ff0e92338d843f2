"""An equilibrium, as a fixed point of the flow over the model's own time scale."""

import numpy as np

from ...core import status
from ...core.jacobian import follow
from ..cycles.cycle import neutral
from ..cycles.shooting import NEAR
from ..equilibria.find import equilibria_in
from ..problem import Problem
from ..sections.markers import after_one_turn, time_scale
from .orbit import ARRIVED, NEGLIGIBLE, FreeOrbit, fixed_point_near, gap_to, size_at

# A state within this many typical sizes of a focus is at it, and on no oscillation round it.
ON_THE_FOCUS = 1e-5
# The approach to an equilibrium is followed for up to `_APPROACHES` flights, each of this many of
# its slowest time constants.
_DECAY_TIMES = 5
_APPROACHES = 6


def equilibrium_from(problem: Problem) -> FreeOrbit | None:
    """By Newton's method from the start. It keeps any conserved total, and follows sliding."""
    size, weights = size_at(problem), np.zeros_like(problem.y)
    orbit = fixed_point_near(after_one_turn(problem, weights, time_scale(problem, size)), 1, size)
    found = orbit.code == status.OK and np.isfinite(orbit.jacobian).all()
    return FreeOrbit(orbit, weights) if found else None


def is_focus(rest: FreeOrbit) -> bool:
    multipliers = rest.multipliers
    return bool(np.imag(multipliers[np.argmax(abs(multipliers))]) != 0)


def approached_equilibrium(problem: Problem) -> tuple[FreeOrbit | None, bool]:
    """The equilibrium that the path closes in on, and whether it was seen to arrive.

    Newton's method alone will not do. It would leap to the centre of a small oscillation, and on a
    line of equilibria to another point than the one that the path reaches.
    """
    previous, rest = 2 * NEAR, None
    for _ in range(_APPROACHES):
        rest = equilibrium_from(problem)
        if rest is None or (gap := gap_to(problem, rest)) > previous / 2:
            return None, False
        if gap <= ARRIVED:
            return rest, True
        moduli = abs(rest.multipliers)
        if not (decays := (moduli < 1) & ~neutral(moduli)).any():
            return None, False
        wait = _DECAY_TIMES * rest.orbit.times[-1] / -np.log(max(moduli[decays].max(), 1e-3))
        system, y, args, settings = after_one_turn(problem, rest.weights, wait)
        problem, previous = problem.starting_at(follow(system, y, args, 1, settings).y[-1]), gap
    return rest, False


def is_left_again(problem: Problem, rest: FreeOrbit) -> bool:
    """Whether a population of the start is absent from this equilibrium, but can invade it. The
    path has then only paused there, as on a heteroclinic cycle, until that population
    underflowed."""
    is_lost = (problem.y != 0) & (abs(rest.orbit.y[-1]) < NEGLIGIBLE * problem.size)
    growth = np.diagonal(rest.orbit.jacobian)
    return bool((is_lost & problem.populations & (growth > 1) & ~neutral(growth)).any())


def stable_focus(problem: Problem) -> FreeOrbit | None:
    """The nearest to the start. A path may wind towards a focus for longer than can be followed."""
    found = (equilibrium_from(problem.starting_at(y)) for y in equilibria_in(problem))
    least = -NEGLIGIBLE * problem.size
    keeps_signs = lambda x: (x.orbit.y[-1] * np.sign(problem.y) >= least).all()
    usable = (x for x in found if x and x.is_stable and is_focus(x))
    return min(usable, key=lambda x: (not keeps_signs(x), gap_to(problem, x)), default=None)
