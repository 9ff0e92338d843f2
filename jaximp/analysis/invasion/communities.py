"""The regimes on the boundary, where some species is absent, and who can invade each."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...core.display import shown
from ...core.status import SolveError, is_ok
from ...parallel.progress import track
from ...ranges import range_of
from ..cycles.cycle import Cycle, is_equilibrium
from ..cycles.find import solve_cycle
from ..cycles.orbits import FROM_GUESS
from ..equilibria.find import equilibria_in
from ..limits.regime import regime_of_start
from ..problem import Problem
from ..sections.forcing import has_unconditional_clock, least_order
from ..sections.section import on_section
from .faces import as_resident, on_face
from .growth import Invader
from .rare import is_same, nudged
from .starts import Run, spread_over
from .structure import Species, sources

# On each face, the starts that are followed, and the guesses for unstable cycles.
_STARTS = 6
_GUESSES = 12
# A species is absent from a regime if it stays below this fraction of its size.
_ABSENT = 1e-8
# A multiplier within this many tolerances of 1 does not tell growth from decline.
_TOLERANCES = 1e3
# Starts this many times further out than the box show any attractor that lies beyond it.
_FURTHER = (30, 1000)
_NOT_LINEAR = (
    "The absent species affect each other however rare they are, as two sexes do, or through a "
    "ratio. So they have no growth rates of their own."
)


@shown("present", "kind", "growth_rates", "invaders")
@dataclasses.dataclass(frozen=True)
class Community:
    """A regime from which some species is absent.

    Attributes:
        present: the names of the states that could be absent, and are not.
        kind: `"cycle"` or `"equilibrium"`; or `"unresolved"` for a path on this face that was not
            seen to settle, as in chaos.
        regime: that regime, or None if it is unresolved.
        growth_rates: for each absent state, its rate of growth when rare. That is the greatest of
            those of its own species, and of the absent species that supply it. It is NaN if it is
            not known, and exactly 0 if its sign is not.
        invaders: the states whose rate is positive.
        note: what was not resolved, if anything.
    """

    present: tuple[str, ...]
    kind: str
    regime: Cycle | None
    growth_rates: dict[str, float]
    note: str = ""

    @property
    def invaders(self) -> tuple[str, ...]:
        return tuple(name for name, rate in self.growth_rates.items() if rate > 0)


class Boundary(NamedTuple):
    """What the search on each face needs."""

    problem: Problem
    species: Species
    names: tuple[str, ...]
    box: np.ndarray

    def states(self, chosen: np.ndarray) -> np.ndarray:
        """The states of the chosen species."""
        return np.asarray(self.species.members[chosen].any(axis=0))

    def named(self, chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(itertools.compress(self.names, self.states(chosen)))


def _faces(species: Species) -> list[np.ndarray]:
    """Each set of species, short of all, that brings in no other. The smallest come first."""
    every = map(np.array, itertools.product([True, False], repeat=len(species.members)))
    closed = [x for x in every if not x.all() and not species.supplies[np.ix_(x, ~x)].any()]
    return sorted(closed, key=np.count_nonzero)


def _attractors(face: Problem, starts: np.ndarray) -> tuple[list[Cycle], str]:
    """The regimes that the starts lead to; and why, if one leads to none."""
    found = []
    for y in starts:
        try:
            found.append(regime_of_start(face.starting_at(y))[1])
        except SolveError as error:
            return found, f"A start there was not resolved. {error}"
    return found, ""


def _others(face: Problem, guesses: np.ndarray) -> Iterator[Cycle]:
    """Regimes of the least order, stable or not, by Newton's method."""
    system = face.system
    if system.impulses or system.period is not None:
        posed = on_section(face)
        order, phase = least_order(posed.system, posed.args) or 1, posed.y[face.y.size :]
        for y in guesses:
            yield solve_cycle(posed.starting_at(np.append(y, phase)), order, FROM_GUESS)
    if not has_unconditional_clock(system) and face.is_autonomous:
        posed = on_section(face, order=0)
        for y in equilibria_in(face):
            yield solve_cycle(posed.starting_at(y), 0, FROM_GUESS)


def _grow_apart(problem: Problem, regime: Cycle, absent: np.ndarray, fastest: float) -> bool:
    """Whether the absent states, all together, grow as the `fastest` of their species does
    alone."""
    try:
        together = Invader(problem, regime, absent, absent)
        if not together.is_linear:
            return False
        growth = together.growth()
    except SolveError:
        return False
    return bool(np.isclose(growth.log_multiplier, fastest * growth.duration, 1e-5, 1e-5))


def _rates(boundary: Boundary, present: np.ndarray, regime: Cycle) -> tuple[dict[str, float], str]:
    problem, species, names, _ = boundary
    absent, own, note = boundary.states(~present), np.full(len(present), -np.inf), ""
    for each in np.flatnonzero(~present):
        try:
            growth = Invader(problem, regime, absent, species.members[each]).growth()
        except SolveError as error:
            own[each], note = np.nan, str(error)
            continue
        is_clear = abs(growth.log_multiplier) > _TOLERANCES * problem.settings.rtol
        own[each] = growth.rate if is_clear else 0.0
    if not note and (~present).sum() > 1 and not _grow_apart(problem, regime, absent, own.max()):
        own[:], note = np.nan, _NOT_LINEAR
    carried = np.where(species.supplies, own[:, None], -np.inf).max(axis=0)
    rates = {i: float(carried[s]) for s, i in np.argwhere(species.members & absent)}
    return {names[i]: rates[i] for i in sorted(rates)}, note


def _peaks(problem: Problem, regime: Cycle, size: np.ndarray) -> np.ndarray:
    """The greatest of each state, in its size. A species may be very rare where a cycle starts."""
    peaks = abs(np.vstack([regime.y, regime.y_before])).max(axis=0) / size
    if is_equilibrium(regime) or not ((peaks > 0) & (peaks <= _ABSENT)).any():
        return peaks
    run = Run(problem, np.asarray(regime.y[0]), float(regime.period))
    run.t, run.y = regime.times[0], regime.y[0]
    return peaks if (seen := run.peaks()) is None else np.maximum(peaks, seen / size)


def _distinct(boundary: Boundary, present: np.ndarray, cycles: Iterable[Cycle]) -> list[Cycle]:
    """Each regime once, of those that hold just the `present` species."""
    box, members = boundary.box, boundary.species.members
    size, regimes = abs(box).max(axis=1), []
    for cycle in (each for each in cycles if is_ok(each.status)):
        states = np.vstack([cycle.y, cycle.y_before]) / size
        is_there = (members & (_peaks(boundary.problem, cycle, size) > _ABSENT)).any(axis=1)
        makes_sense = (states[:, box[:, 0] >= 0] > -_ABSENT).all()
        is_new = not any(is_same(cycle, other, size) for other in regimes)
        if np.array_equal(is_there, present) and makes_sense and is_new:
            regimes.append(cycle)
    return regimes


def _regimes(boundary: Boundary, present: np.ndarray) -> tuple[list[Cycle], str]:
    """Those on one face; and why, if a path there was not resolved."""
    problem, _, names, box = boundary
    absent = boundary.states(~present)
    face = on_face(problem, absent)
    points = np.where(absent, 0, spread_over(problem, box, _GUESSES))
    own = np.where(boundary.states(present) & (problem.y == 0), problem.size, face.y)
    found, why = _attractors(
        face, np.unique(np.vstack([nudged(own), points[: _STARTS - 1]]), axis=0)
    )
    regimes = _distinct(boundary, present, [*found, *_others(face, np.unique(points, axis=0))])
    # An unstable regime divides basins, so there may be another attractor on either side of it.
    beside = [nudged(x.y[0], way) for x in regimes if not x.stable for way in (1, -1)]
    more, trouble = _attractors(face, np.array(beside))
    ranges = np.array([range_of(problem.system.ranges, name) for name in names]).T
    is_species = boundary.states(present)
    for factor in _FURTHER if present.any() else ():
        # So far out the equations may make no sense, and a failure shows nothing.
        more += _attractors(face, np.clip(np.where(is_species, factor, 1) * points[:1], *ranges))[0]
    return _distinct(boundary, present, [*regimes, *more]), why or trouble


def _on_face(boundary: Boundary, present: np.ndarray) -> list[Community]:
    absent, named = boundary.states(~present), boundary.named(present)
    if sources(boundary.problem, absent).any():
        # Several of those present together bring in another, so this is no face.
        return []
    regimes, why = _regimes(boundary, present)
    unknown = dict.fromkeys(boundary.named(~present), np.nan)
    communities = [Community(named, "unresolved", None, unknown, why)] if why else []
    for cycle in regimes:
        regime = as_resident(boundary.problem, absent, cycle)
        kind = "equilibrium" if np.isnan(regime.period) else "cycle"
        communities.append(Community(named, kind, regime, *_rates(boundary, present, regime)))
    return communities


def find_communities(boundary: Boundary) -> list[Community]:
    faces = track(_faces(boundary.species), "Communities")
    return [community for present in faces for community in _on_face(boundary, present)]
