"""The equilibrium or the limit cycle that a start leads to, when no impulse fires in the long run.

The path is followed until it rests or closes, and Newton's method then solves for what it has come
to. This runs on the host, since the two kinds, and cycles with more or fewer peaks, need different
searches.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.core
import numpy as np
from jaxtyping import Array

from ...core import status
from ...core.arguments import as_real
from ...core.compile.host import on_host, transforming
from ...core.compile.jit import compiled
from ...core.impulses.initial_events import initial_events
from ...core.integrate.flight import after
from ...core.jacobian import Orbit, blank_orbit, follow
from ...core.poincare import Leg, advance
from ...core.pointwise import linearised_field, motions
from ...core.system import clocks
from ..cycles.cycle import distances, neutral
from ..cycles.orbits import FROM_GUESS, SearchOptions
from ..cycles.shooting import NEAR, Strategy, blank_run, iterate, state_scales
from ..equilibria.find import equilibria_in
from ..host_call import call_host
from ..problem import Problem
from ..sections.markers import after_one_turn, at_peaks, time_scale, unmarked

# Impulses that have not stopped after this many are taken to go on.
MOST_IMPULSES = 2000
# The most peaks in one period, and the most states whose peaks are tried.
MOST_PEAKS = 64
_MOST_MARKERS = 4
# Distances, in typical sizes. A path this near an equilibrium has arrived.
_ARRIVED = 1e-7
# A guess is for an unstable focus, and not for the oscillation round it, only if it is this near.
_ON_THE_FOCUS = 1e-5
# A state that is absent, or that moves this much more slowly than the others, does not oscillate.
_NEGLIGIBLE = 1e-8
# A peak recurs within this distance: for a guess, and after a long run.
_RECURS_ROUGHLY = 4e-2
_RECURS = 1e-6
# The approach to an equilibrium is followed for up to `_APPROACHES` flights, each of this many of
# its slowest time constants.
_DECAY_TIMES = 5
_APPROACHES = 6
# A path that stops this many typical sizes out has drifted away.
_UNBOUNDED = 1e12


class FreeOrbit(NamedTuple):
    """One turn of `after_one_turn` with these `weights`, which are all zero at an equilibrium."""

    orbit: Orbit
    weights: Any

    @property
    def code(self) -> Array:
        return self.orbit.code

    @property
    def multipliers(self) -> np.ndarray:
        return np.linalg.eigvals(self.orbit.jacobian)

    @property
    def is_stable(self) -> bool:
        return bool(np.all((abs(self.multipliers) < 1) | neutral(self.multipliers)))


class Stop(NamedTuple):
    """Where a path was left. Its `code` is `no_impulse` if it has settled or closed, and `ok` if
    its impulses go on."""

    y: Array
    code: int


def no_orbit(y: Array, code: int = int(status.NO_CONVERGENCE)) -> FreeOrbit:
    orbit = blank_orbit(y, 1, 1)
    return FreeOrbit(orbit._replace(times=orbit.times + 1, code=np.int32(code)), np.zeros_like(y))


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


def _size(problem: Problem) -> np.ndarray:
    return np.maximum(problem.size, abs(problem.y))


def equilibrium_from(problem: Problem) -> FreeOrbit | None:
    """By Newton's method from the start. It keeps any conserved total, and follows sliding."""
    size, weights = _size(problem), np.zeros_like(problem.y)
    orbit = _newton(after_one_turn(problem, weights, time_scale(problem, size)), 1, size)
    found = orbit.code == status.OK and np.isfinite(orbit.jacobian).all()
    return FreeOrbit(orbit, weights) if found else None


def _newton(marked: Problem, legs: int, size: Any) -> Orbit:
    """One attempt at a fixed point of so many legs, from a guess that is already near it."""
    system, y, args, settings = marked
    run = iterate(
        lambda y, active: follow(system, y, args, legs, settings, active),
        blank_run(system, y, legs)._replace(code=np.asarray(status.RUNNING)),
        Strategy(np.int32(0), np.False_, np.True_),  # pyright: ignore[reportArgumentType]
        state_scales(system, y, args, size),
        1.0,
        settings,
    )
    return run.orbit._replace(code=run.code)


def _gap(problem: Problem, found: FreeOrbit) -> float:
    return float(distances(found.orbit.y[-1], problem.y, _size(problem)))


def approached_equilibrium(problem: Problem) -> tuple[FreeOrbit | None, bool]:
    """The equilibrium that the path closes in on, and whether it was seen to arrive.

    Newton's method alone will not do. It would leap to the centre of a small oscillation, and on a
    line of equilibria to another point than the one that the path reaches.
    """
    previous, rest = 2 * NEAR, None
    for _ in range(_APPROACHES):
        if (rest := equilibrium_from(problem)) is None or (
            gap := _gap(problem, rest)
        ) > previous / 2:
            return None, False
        if gap <= _ARRIVED:
            return rest, True
        moduli = abs(rest.multipliers)
        if not (decays := (moduli < 1) & ~neutral(moduli)).any():
            return None, False
        wait = _DECAY_TIMES * rest.orbit.times[-1] / -np.log(max(moduli[decays].max(), 1e-3))
        system, y, args, settings = after_one_turn(problem, rest.weights, wait)
        problem, previous = problem.starting_at(follow(system, y, args, 1, settings).y[-1]), gap
    return rest, False


def marker_weights(problem: Problem) -> Iterator[np.ndarray]:
    """For each state that may oscillate, in turn, the weights that pick it out."""
    system, y, args, _ = problem
    size, velocity = _size(problem), motions(system, 0.0, y, args)
    # A state that is at its peak just now has no speed, but has an acceleration.
    change = linearised_field(system, y, args)[1] @ velocity * time_scale(problem, size)
    speeds = np.nan_to_num((abs(velocity) + abs(change)) / size)
    is_slow = speeds <= _NEGLIGIBLE * speeds.max()
    if y.size > 1:
        yield from np.eye(y.size, dtype=y.dtype)[np.argsort(is_slow, stable=True)[:_MOST_MARKERS]]


def _recurrence(marked: Problem, most: int, within: float) -> tuple[Array, int] | None:
    """The last of up to `most` peaks, and the lag at which it best recurs: 0 if it does not even
    roughly. It is None if the peaks give out."""
    system, y, args, settings = marked
    # The start may be a peak itself, and an unstable oscillation is soon left.
    peaks, misses = [y], np.zeros(0)
    while len(peaks) <= most and not (misses <= within).any():
        if (orbit := follow(system, y, args, 1, settings)).code != status.OK:
            return None
        y = orbit.y[-1]
        earlier = np.array(peaks[::-1][:MOST_PEAKS])
        misses = distances(earlier, y, np.maximum(marked.size, abs(y)))
        peaks.append(y)
    lag = 1 + int(np.argmax(misses <= max(within, 2 * misses.min())))
    return y, lag if misses.min() <= _RECURS_ROUGHLY else 0


def _closed(marked: Problem, weights: np.ndarray, peaks: int) -> FreeOrbit | None:
    """The oscillation near the start with this many peaks, from its highest."""
    orbit = _newton(marked, peaks, marked.size)
    heights = orbit.y @ weights
    is_absent = abs(heights).max() < _NEGLIGIBLE * marked.size @ weights
    repeats = distances(orbit.y[:-1], orbit.y[-1], _size(marked)) < _ARRIVED
    if orbit.code != status.OK or repeats.any() or (is_absent and marked.populations @ weights):
        return None
    system, y, args, settings = top = marked.starting_at(orbit.y[np.argmax(heights)])
    # Round a weakly damped focus, a tiny circle closes to within the tolerance.
    if (rest := equilibrium_from(top)) and _gap(top, rest) < _least_amplitude(rest):
        return None
    turn = follow(after_one_turn(top, weights, orbit.times[-1]).system, y, args, 1, settings)
    # In the plane, the map between peaks keeps the relative accuracy of a tiny multiplier.
    jacobian = follow(system, y, args, peaks, settings).jacobian
    if turn.code != status.OK or not np.isfinite(jacobian).all():
        return None
    return FreeOrbit(turn._replace(slope=turn.slope._replace(matrix=jacobian)), weights)


def _least_amplitude(rest: FreeOrbit) -> float:
    """How near an oscillation's peak may be to an equilibrium. It can pass very near a saddle."""
    return _ON_THE_FOCUS if _is_focus(rest) or rest.is_stable else _ARRIVED


def _is_focus(rest: FreeOrbit) -> bool:
    multipliers = rest.multipliers
    return bool(np.imag(multipliers[np.argmax(abs(multipliers))]) != 0)


def oscillation_from(problem: Problem, is_guess: bool = False) -> FreeOrbit | None:
    """The limit cycle on which the start lies, or nearly."""
    most, within = (9, _RECURS_ROUGHLY) if is_guess else (2 * MOST_PEAKS, _RECURS)
    tried = 0
    for weights in marker_weights(problem):
        marked = at_peaks(problem, weights)
        if (seen := _recurrence(marked, most, within)) is None:
            continue
        y, lag = seen
        # Near a flip, every other peak agrees long before the neighbours do.
        counts = (count for count in range(lag, 0, -1) if lag % count == 0)
        closed = (_closed(marked.starting_at(y), weights, count) for count in counts)
        found = next(filter(None, closed), None)
        # A search that fails is slow. Another state's peaks may help only if these did close.
        if found or is_guess or not lag or (tried := tried + 1) > 1:
            return found
    return None


class Ending(NamedTuple):
    """The regime that was found from where a path stopped, and whether it had `arrived` there."""

    regime: FreeOrbit | None
    arrived: bool
    stop: Stop


def is_left_again(problem: Problem, rest: FreeOrbit) -> bool:
    """Whether a population of the start is absent from this equilibrium, but can invade it. The
    path has then only paused there, as on a heteroclinic cycle, until that population
    underflowed."""
    is_lost = (problem.y != 0) & (abs(rest.orbit.y[-1]) < _NEGLIGIBLE * problem.size)
    growth = np.diagonal(rest.orbit.jacobian)
    return bool((is_lost & problem.populations & (growth > 1) & ~neutral(growth)).any())


def _stable_equilibrium(problem: Problem) -> FreeOrbit | None:
    """The nearest to the start. A path may wind towards a focus for longer than can be followed."""
    found = (equilibrium_from(problem.starting_at(y)) for y in equilibria_in(problem))
    keeps_signs = lambda x: (
        x.orbit.y[-1] * np.sign(problem.y) >= -_NEGLIGIBLE * problem.size
    ).all()
    usable = (x for x in found if x and x.is_stable and _is_focus(x))
    return min(usable, key=lambda x: (not keeps_signs(x), _gap(problem, x)), default=None)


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
    return Ending(_stable_equilibrium(there) or found, False, stop)


def _near_guess(problem: Problem, is_thorough: bool) -> FreeOrbit | None:
    """The regime, stable or not, that the start is close to. Near a focus it may be meant for an
    oscillation round it; if the focus is stable, only a thorough search looks for one."""
    rest = equilibrium_from(problem)
    if rest is None or (gap := _gap(problem, rest)) > NEAR:
        return oscillation_from(problem, is_guess=True)
    if gap <= _ON_THE_FOCUS or not _is_focus(rest):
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
