"""The equilibrium or the limit cycle that a start leads to, when no impulse fires in the long run.

The path is followed until it rests or closes, and Newton's method then solves for what it has come
to. This runs on the host, since the two kinds, and cycles with more or fewer peaks, need different
searches.
"""

import dataclasses
from typing import NamedTuple

import jax.core
import numpy as np
from jaxtyping import Array

from ...core import status
from ...core.arguments import as_real
from ...core.compile.host import on_host, transforming
from ...core.compile.jit import compiled
from ...core.impulses.initial_events import initial_events
from ...core.integrate.flight import after
from ...core.poincare import Leg, advance
from ...core.system import clocks
from ..cycles.orbits import FROM_GUESS, SearchOptions
from ..cycles.shooting import NEAR
from ..host_call import call_host
from ..problem import Problem
from ..sections.markers import unmarked
from .orbit import FreeOrbit, gap_to, no_orbit
from .oscillation import oscillation_from
from .rest import (
    ON_THE_FOCUS,
    approached_equilibrium,
    equilibrium_from,
    is_focus,
    is_left_again,
    stable_focus,
)

# Impulses that have not stopped after this many are taken to go on.
MOST_IMPULSES = 2000
# A path that stops this many typical sizes out has drifted away.
_UNBOUNDED = 1e12


class Stop(NamedTuple):
    """Where a path was left. Its `code` is `no_impulse` if it has settled or closed, and `ok` if
    its impulses go on."""

    y: Array
    code: int


def _plain(problem: Problem) -> Problem:
    """The user's own problem, in the one form that its flights are compiled for."""
    system = dataclasses.replace(unmarked(problem.system), scale=None)
    settings = dataclasses.replace(problem.settings, adjoint=None)
    return problem._replace(system=system, settings=settings)


@compiled
def _leg(problem: Problem, t0: Array, longest: Array | None) -> Leg:
    system, y, args, settings = problem
    return advance(system, y, args, t0, settings, extra=[] if longest is None else [after(longest)])


def settle(problem: Problem) -> Stop:
    """Follow the start until its impulses have stopped, and its path rests or closes."""
    system, y, args, _ = plain = _plain(problem)
    t, code = as_real(0), status.OK
    y = initial_events(system, y, args, t).y
    for _ in range(MOST_IMPULSES):
        leg = _leg(plain.starting_at(y), t, None)
        y, t, code = leg.y, leg.time, leg.code
        if code != status.OK:
            break
    has_drifted = code == status.NO_IMPULSE and (abs(y) > _UNBOUNDED * problem.size).any()
    return Stop(y, int(status.BLOW_UP if has_drifted else code))


def first_impulse(problem: Problem, duration: float) -> Leg | None:
    """The first of the user's own impulses to fire within this time, or within a clock's interval
    if that is longer. A path that grazes a threshold counts as firing."""
    system, _, args, _ = plain = _plain(problem)
    if not system.impulses:
        return None
    longest = max([duration, *(float(x.interval(args) + x.dates(args)[0]) for x in clocks(system))])
    leg = _leg(plain, as_real(0), as_real(longest))
    return leg if leg.code != status.OK or leg.fired[:-1].any() else None


class Ending(NamedTuple):
    """The regime that was found from where a path stopped, and whether it had `arrived` there."""

    regime: FreeOrbit | None
    arrived: bool
    stop: Stop


@on_host
def follow_start(problem: Problem) -> Ending:
    stop = settle(problem)
    if stop.code not in (status.NO_IMPULSE, status.STEP_LIMIT):
        return Ending(None, False, stop)
    there = problem.starting_at(stop.y)
    rest, arrived = approached_equilibrium(there)
    if rest:
        return Ending(None if is_left_again(problem, rest) else rest, arrived, stop)
    found = oscillation_from(there)
    if found and found.is_stable:
        return Ending(found, stop.code == status.NO_IMPULSE, stop)
    return Ending(stable_focus(there) or found, False, stop)


def _near_guess(problem: Problem, is_thorough: bool) -> FreeOrbit | None:
    """The regime, stable or not, that the start is close to. Near a focus it may be meant for an
    oscillation round it; if the focus is stable, only a thorough search looks for one."""
    rest = equilibrium_from(problem)
    if rest is None or (gap := gap_to(problem, rest)) > NEAR:
        return oscillation_from(problem, is_guess=True)
    if gap <= ON_THE_FOCUS or not is_focus(rest):
        return rest
    attracts = abs(rest.multipliers).max() < 1 - 1e-9
    found = oscillation_from(problem, is_guess=True) if is_thorough or not attracts else None
    return found or (rest if attracts else None)


@on_host
def _search(problem: Problem, options: SearchOptions) -> FreeOrbit:
    if not (options.active and np.isfinite(problem.y).all()):
        return no_orbit(problem.y)
    settings = dataclasses.replace(problem.settings, adjoint=None)
    problem = problem.with_fixed_scale()._replace(settings=settings)
    fires = lambda x: first_impulse(problem.starting_at(x.orbit.y[-1]), float(x.orbit.times[-1]))
    is_thorough = bool(options.resolve == FROM_GUESS.resolve)
    if options.trust and (found := _near_guess(problem, is_thorough)) and not fires(found):
        return found
    found, _, stop = follow_start(problem)
    if found and not fires(found):
        return found
    has_failed = stop.code not in (status.OK, status.NO_IMPULSE, status.STEP_LIMIT)
    return no_orbit(problem.y, stop.code if has_failed else int(status.NO_CONVERGENCE))


def find_free_orbit(posed: Problem, options: SearchOptions) -> FreeOrbit:
    """The search alone, with no derivatives. Under a transformation it calls back to the host."""
    search = lambda problem: _search(problem, options)
    if not transforming():
        return search(posed)
    with jax.core.eval_context():
        blank = no_orbit(np.zeros(posed.y.shape, posed.y.dtype))  # pyright: ignore[reportArgumentType]
    return call_host(search, blank, posed, ["free", np.array(options).tolist()])
