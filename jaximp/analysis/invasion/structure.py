"""Which states can be absent together, so that the face on which they are zero is invariant.

The equations are probed at points across the face, at several times.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.pointwise import at_points
from ...core.system import Impulse, System, allowed, clocks, jumped, level
from ...errors import BadInput
from ..phase_space import latin_hypercube
from ..problem import Problem
from ..sections.counters import counters_and_modes
from ..sections.forcing import repeat_lengths

_PROBES = 64
# The probes lie within this factor of each state's typical size.
_SPREAD = 100.0
# A rate or a jump is zero if it is below this fraction of its size off the face.
_ZERO = 1e-12
# Rare populations are probed at this fraction of their size.
_RARE = 1e-6


class _Effects(NamedTuple):
    """At each probe: the rates; and for each impulse the state after it, its guard (0 for a clock),
    and whether it would count."""

    rates: Array
    jumps: Array
    levels: Array
    allowed: Array


def _effects(point: Array, system: System, args: PyTree) -> _Effects:
    t, y, impulses = point[0], point[1:], system.impulses
    levels = [level(x, t, y, args) if isinstance(x, Impulse) else 0 * t for x in impulses]
    return _Effects(
        system.velocity(t, y, args),
        jnp.array([jumped(x, t, y, args) for x in impulses], y.dtype).reshape(-1, y.size),
        jnp.array(levels, y.dtype),
        jnp.array([allowed(x, t, y, args) for x in impulses], bool),
    )


def _probe(problem: Problem, factors: Any) -> _Effects:
    """The effects with each state multiplied by its factor."""
    system, y, args, _ = problem
    repeats = system.period is not None or clocks(system)
    longest = np.nanmax(repeat_lengths(system, args)) if repeats else 1.0
    unit = latin_hypercube(_PROBES, y.size + 1)
    states = np.where(y < 0, -1, 1) * problem.size * _SPREAD ** (2 * unit[:, 1:] - 1) * factors
    points: Any = np.column_stack([2 * longest * unit[:, 0], states])
    return at_points(_effects, points, system, args)


def _can_fire(effects: _Effects) -> np.ndarray:
    levels = np.nan_to_num(effects.levels)
    return (levels.min(axis=0) <= 0) & (levels.max(axis=0) >= 0) & effects.allowed.any(axis=0)


def sources(problem: Problem, absent: np.ndarray) -> np.ndarray:
    """A row for the flow, and then one for each impulse: which absent states it raises from
    zero."""
    face, usual = _probe(problem, ~absent), _probe(problem, 1.0)
    typical = np.median(abs(np.nan_to_num(usual.rates)), axis=0)
    by_flow = (abs(face.rates) > _ZERO * typical).any(axis=0)
    by_jumps = (abs(face.jumps) > _ZERO * problem.size).any(axis=0) & _can_fire(face)[:, None]
    return np.vstack([by_flow, by_jumps]) & absent


def staying_absent(problem: Problem, absent: np.ndarray) -> np.ndarray:
    """The largest part of `absent` that stays at zero."""
    while (raised := sources(problem, absent).any(axis=0)).any():
        absent = absent & ~raised
    return absent


def _turns_negative(problem: Problem, absent: np.ndarray) -> np.ndarray:
    """Which of these states the others can push below zero, when all are rare."""
    negative = absent & (problem.y < 0)
    for i in np.flatnonzero(absent):
        rare = np.where(absent, _RARE, 1.0)
        rates = _probe(problem, rare * (np.arange(len(rare)) != i)).rates[:, i]
        effects = _probe(problem, rare)
        after = effects.jumps[:, _can_fire(effects), i]
        # Far from their typical sizes, other states may make no sense, such as a share above 1.
        negative[i] |= np.mean(rates < 0) > 0.9 or bool((np.mean(after < 0, axis=0) > 0.9).any())
    return negative


def listed(names: Sequence[str], chosen: np.ndarray) -> str:
    words = [name for name, is_chosen in zip(names, chosen) if is_chosen]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def require_populations(problem: Problem, absent: np.ndarray, names: Sequence[str]) -> None:
    """Refuse states that are not populations, or do not stay absent together."""
    if (raised := sources(problem, absent)).any():
        source, state = np.argwhere(raised)[0]
        how = f"impulse {source}" if source else "its equation"
        how += " raises it from zero"
        could = staying_absent(problem, np.ones_like(absent))
        if not could[state]:
            raise BadInput(
                f"{names[state]} is not a population that can be absent: {how}, as by an inflow "
                "or a "
                "release. Leave it out, or set that inflow to zero."
            )
        feeders = np.array(
            [could[i] and not _without(problem, could, i)[state] for i in range(len(could))]
        )
        more = feeders & ~absent if (feeders & ~absent).any() else could & ~absent
        raise BadInput(
            f"{names[state]} does not stay absent while {listed(names, more)} can supply it: "
            f"{how}. "
            f"Make {listed(names, more)} absent too."
        )
    if (negative := _turns_negative(problem, absent)).any():
        raise BadInput(
            f"{names[int(np.argmax(negative))]} is not a population: it is negative, or can become "
            "so. Name only states that keep their sign."
        )


def _without(problem: Problem, absent: np.ndarray, state: int) -> np.ndarray:
    """What stays absent once this one state is brought in."""
    return staying_absent(problem, absent & (np.arange(len(absent)) != state))


def section_states(problem: Problem) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The counters and the modes."""
    return counters_and_modes(*problem[:3])


class Species(NamedTuple):
    """`members[s]` marks the states of one species, which supply each other, as the stages of a
    life or of an infection do. `supplies[s, r]` says that bringing in `s` brings in `r`."""

    members: np.ndarray
    supplies: np.ndarray


def _least_part(problem: Problem, absent: np.ndarray) -> np.ndarray:
    """A part of `absent` that stays absent with all else present, and has no smaller such part."""
    smaller = (_without(problem, absent, i) for i in np.flatnonzero(absent).tolist())
    return next((_least_part(problem, part) for part in smaller if part.any()), absent)


def species_of(problem: Problem) -> Species:
    """The least sets of states that can be absent while all others are present. The states that
    those supply, such as the recovered, are grouped by whether they supply each other."""
    n = problem.y.size
    counters, modes = section_states(problem)
    could = staying_absent(problem, ~np.isin(np.arange(n), counters + modes))
    could = left = staying_absent(problem, could & ~_turns_negative(problem, could))
    least = []
    while left.any():
        least.append(_least_part(problem, left))
        left = staying_absent(problem, left & ~least[-1])
    supplied = could & ~np.any(least, axis=0)
    brings = np.array([supplied[i] & supplied & ~_without(problem, could, i) for i in range(n)])
    members = np.unique(np.vstack([*least, (brings & brings.T)[supplied]]), axis=0)[::-1]
    raised = [could & ~staying_absent(problem, could & ~each) for each in members]
    return Species(members, np.array([(members & each).any(axis=1) for each in raised]))
