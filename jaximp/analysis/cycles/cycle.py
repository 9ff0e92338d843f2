"""A periodic orbit, and how to tell whether two are the same."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from ...core.compile.host import to_host, xp
from ...core.display import shown
from ...core.options import Options, epsilon
from ...core.status import Status, as_status
from ...core.system import System
from ..problem import Problem, examine
from ..sections.markers import after_one_turn
from ..sections.section import on_section


class FreeRegime(NamedTuple):
    """What a regime with no impulse must remember: the `weights` and `duration` that
    `after_one_turn` takes, and at rest its `eigenvalues`. Under forcing, none of them is used."""

    weights: Array
    duration: Array
    eigenvalues: Array


@shown("status", "period", "stable", "reached", "multipliers", "times", "y_before", "y")
class Cycle(eqx.Module):
    """A periodic orbit with `order` impulses.

    A regime with no impulse has order 0, and one row of states. That is the equilibrium, or for an
    oscillation the state at the highest peak of the first state that oscillates.

    Attributes:
        y: the state after each jump. The cycle starts at `y[0]`. With forcing and no impulse, it
            is the state once in each period. A counter restarts from zero just after `y[0]`.
        y_before: the state before that same jump.
        times: when each jump happens; `times[0]` is 0, unless forcing or a first date sets it.
        impulses: the index of each jump's impulse, or -1 if the system has none.
        period: the time for the whole cycle; NaN for an equilibrium of order 0.
        multipliers: the non-trivial Floquet multipliers, largest modulus first:
            n - 1 of them, or n with a timed impulse or forcing. That of a counter or a mode is 0.
            An unforced regime of order 0 has n too. The last of an oscillation's is 0, and those of
            an equilibrium are over one unit of time.
        eigenvalues: for such an equilibrium, those of the Jacobian, largest real part first.
            Otherwise they are NaN.
        stable: whether all multipliers lie inside the unit circle, apart from the 1 of a conserved
            quantity. Where the map has no derivative, the multipliers are NaN and this is false.
        status: how the search ended.
        reached: whether the start ends on this cycle, or None if that is not known. `search_cycle`
            and `optimize` follow the start to find out; `find_cycle` does not.
    """

    y: Float[Array, "order n"]
    y_before: Float[Array, "order n"]
    times: Float[Array, " order"]
    impulses: Int[Array, " order"]
    period: Float[Array, ""]
    multipliers: Complex[Array, " m"]
    stable: Bool[Array, ""]
    status: Status
    # The phase at the start, in common periods, if the search had it as one more unknown.
    _phase: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    _free: FreeRegime | None = eqx.field(default=None, kw_only=True)
    # 1 or 0, or -1 if it is not known. With None, cycles would differ in their pytree structure.
    _reached: Int[Array, ""] = eqx.field(default_factory=lambda: np.int32(-1), kw_only=True)

    @property
    def order(self) -> int:
        return self.y.shape[-2] if self._free is None else 0

    @property
    def eigenvalues(self) -> Complex[Array, " n"]:
        return self.y[..., 0, :] * (np.nan + 0j) if self._free is None else self._free.eigenvalues

    @property
    def reached(self) -> bool | None:
        codes = np.unique(np.asarray(self._reached))
        return bool(codes[0]) if len(codes) == 1 and codes[0] >= 0 else None


def cycle_from(leaves: list[Any]) -> Cycle:
    """The inverse of `jax.tree.leaves`."""
    *fields, code = leaves[:8]
    more = leaves[8:-1]
    phase, free = (None, FreeRegime(*more)) if len(more) > 1 else (next(iter(more), None), None)
    return Cycle(*fields, status=as_status(code), _phase=phase, _free=free, _reached=leaves[-1])


def turn_of(cycle: Cycle) -> float:
    """Its period, or at rest the model's time scale."""
    return float(cycle._free.duration if cycle._free and is_equilibrium(cycle) else cycle.period)


def is_equilibrium(cycle: Cycle) -> Any:
    """Whether the cycle (or each of a batch) is an equilibrium of order 0."""
    return np.False_ if cycle._free is None else ~xp.isnan(cycle._free.eigenvalues[..., 0].real)


def own_multipliers(cycle: Cycle) -> Any:
    """The multipliers; at an equilibrium over the model's own time scale, so that their distance
    from 1 does not depend on the unit of time."""
    if cycle._free is None:
        return cycle.multipliers
    _, duration, eigenvalues = cycle._free
    is_finite = xp.isfinite(eigenvalues)
    exponents = xp.where(is_finite, eigenvalues, 0) * duration[..., None].astype(eigenvalues.dtype)
    return xp.where(is_finite, xp.exp(exponents), cycle.multipliers)


def first_state(cycle: Cycle) -> Array:
    return xp.asarray(cycle.y)[0]


def seed_of(cycle: Cycle) -> Array:
    """The first state of a cycle (or of each of a batch), as a state of the posed problem."""
    y = xp.asarray(cycle.y)[..., 0, :]
    return (
        y if cycle._phase is None else xp.concatenate([y, xp.asarray(cycle._phase)[..., None]], -1)
    )


def examine_cycle(system: System, cycle: Cycle, args: PyTree, options: Options) -> Problem:
    """The posed problem that starts on a cycle already found."""
    problem = examine(system, first_state(cycle), args, options)
    posed = on_section(problem, checked=True, order=cycle.order)
    return posed_for(posed, cycle).starting_at(seed_of(cycle))


def posed_for(posed: Problem, cycle: Cycle) -> Problem:
    """The posed problem whose legs go round this cycle."""
    if cycle._free is None or not posed.system._section.free:
        return posed
    return after_one_turn(posed, cycle._free.weights, cycle._free.duration)


def neutral(multipliers: Any) -> Any:
    """Which multipliers are 1, as that of a conserved quantity is."""
    return abs(multipliers - 1) < epsilon() ** 0.56


def in_family(cycle: Cycle) -> np.ndarray:
    """Whether the cycle (or each of a batch) is one of a continuum, as with a conserved total."""
    return np.any(neutral(np.asarray(own_multipliers(to_host(cycle)))), axis=-1)


def distances(states: Any, y: Any, scale: Any) -> Any:
    """How far each of `states` is from `y`: the largest difference in an entry, over its scale."""
    difference = abs(states - y)
    # Equal entries are at distance zero, even if their scale is zero.
    return xp.max(difference / (scale + (difference == 0).astype(difference.dtype)), axis=-1)


def distance_to_cycle(states: Any, y: Any, scale: Any) -> Any:
    """How far `y` is from the nearest of a cycle's `states`. Where it is small, the cycle through
    `y` is that same cycle, whichever of its jumps comes first."""
    return xp.min(distances(states, y[..., None, :], scale), axis=-1)
