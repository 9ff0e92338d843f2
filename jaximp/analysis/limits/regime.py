"""The present regime: the stable cycle to which the start leads."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ... import defaults
from ...core.arguments import Parameters, as_real, require_float64
from ...core.compile.host import to_host
from ...core.jacobian import with_counters_reset
from ...core.options import Settings
from ...core.scales import parameter_unit, populations, typical_size
from ...core.status import SolveError, is_ok
from ...core.system import System
from ...errors import BadInput
from ..attractors.classify import Attractor, run_length, solve_attractor
from ..attractors.replay import Replay, apparent_order, replay, run_from
from ..continuation.fixed_points import Family
from ..cycles.cycle import Cycle, distance_to_cycle, in_family, seed_of
from ..cycles.find import FROM_GUESS, FROM_START, solve_cycle
from ..cycles.search import cycle_anywhere
from ..sections.forcing import least_order
from ..sections.section import on_section, start_on_section

# Enough to see where a start ends up, unless that is very slow.
RUN = run_length(4000, None, defaults.ATTRACTOR_ORDER, defaults.ATTRACTOR_ORDER)
# A start that takes longer to arrive is left to the compiled run.
_BRIEF = 512
# A cycle is the attractor's own if it passes this near its last state, in typical sizes.
_ON_IT = 0.05
_ABSENT = 1e-9


@dataclasses.dataclass(frozen=True)
class Regime:
    """The stable cycle of this `order` through `seed`, of a posed system.

    `signs` are those of the populations, and 0 for other states.
    """

    system: System
    args: Parameters
    seed: np.ndarray
    order: int
    size: np.ndarray
    signs: np.ndarray
    settings: Settings

    def family(self, name: str, end: float) -> Family:
        """The cycles as a parameter goes from its present value, at 0, to `end`, at 1."""
        low = np.array([self.args[name]])
        return Family(self.system, self.args, (name,), low, end - low, self.size, self.settings)

    def moved(self, family: Family, x: np.ndarray) -> "Regime":
        """The regime at a point of one of its families."""
        seed = x[:-1] * family.size
        size = np.maximum(self.size, abs(seed))
        return dataclasses.replace(self, args=family.args_at(x), seed=seed, size=size)

    def unit(self, name: str) -> float:
        """A change in the parameter that the model feels."""
        seed: Any = self.seed
        at = lambda value: self.args | {name: as_real(value)}
        with np.errstate(all="ignore"):
            return float(parameter_unit(self.system, seed, as_real(self.size), at, self.args[name]))


def regime_of(
    system: System, y: Array, cycle: Cycle, args: Parameters, settings: Settings
) -> Regime:
    """The regime of a posed system's stable cycle. `y` is a typical state."""
    if in_family(cycle):
        raise BadInput(
            "Limits need an isolated cycle, but this one has a multiplier 1. If the model "
            "conserves a total, use that to eliminate one state, as in R = 1 - S - I."
        )
    size = np.array(typical_size(system, y, args))
    n = cycle.y.shape[-1]
    size[:n] = np.maximum(size[:n], np.abs(np.asarray(cycle.y)).max(axis=0))
    seed = np.asarray(seed_of(cycle))
    # An absent population may be negative by rounding.
    side = np.sign(np.where(abs(seed) < _ABSENT * size, y, seed))
    signs = np.where(populations(system, y, args), side, 0)
    args = {name: to_host(value) for name, value in args.items()}
    settings = dataclasses.replace(settings, adjoint=None)
    return Regime(system, args, seed, len(cycle.y), size, signs, settings)


class Present(NamedTuple):
    """The regime, and a function that says whether the start leads to it, which may take long."""

    regime: Regime
    replay: Callable[[], Replay]


def find_regime(
    system: System, y: Array, args: Parameters, order: int | None, settings: Settings
) -> Present:
    """The stable cycle of the start, or failing that one from elsewhere. `order` may be unknown."""
    require_float64(y, "Limits need")
    posed, start = on_section(system, y, args)
    start = start_on_section(posed, start, args, settings)
    least = least_order(posed, args) or 1
    cycle = _of_the_start(posed, start, args, order, least, settings)
    reached = cycle is not None
    if cycle is None and order is None:
        fate = solve_attractor(system, y, args, RUN, settings)
        cycle = cycle_of_fate(system, y, args, fate, settings)
        reached = cycle is not None and not fate._extrapolated
    if cycle is None:
        cycle = cycle_anywhere(posed, start, args, order or least, settings)
    if not _is_stable(cycle):
        raise SolveError(
            "No stable cycle was found at the present values, so there is no regime whose limits "
            "could be found. `attractor` shows where the start ends up; try other values."
        )
    follow = lambda: replay(posed, start, cycle, args, settings, defaults.IMPULSES)
    return Present(
        regime_of(posed, start, cycle, args, settings),
        (lambda: Replay(True)) if reached else follow,
    )


def _is_stable(cycle: Cycle) -> bool:
    return is_ok(cycle.status) and bool(cycle.stable)


def _of_the_start(
    system: System, y: Array, args: Parameters, order: int | None, least: int, settings: Settings
) -> Cycle | None:
    """The cycle at which a short run from the start arrives."""
    run = run_from(system, y, args, settings)
    seen = apparent_order(run)
    for each in [order] if order else dict.fromkeys([least, seen] if seen else []):
        cycle = solve_cycle(system, as_real(run.seed), args, each, settings, FROM_START)
        if _is_stable(cycle) and replay(system, y, cycle, args, settings, _BRIEF).reached:
            return cycle
    return None


def cycle_of_fate(
    system: System, y: Array, args: Parameters, fate: Attractor, settings: Settings
) -> Cycle | None:
    """The stable cycle on which the start `y` was seen to end, if it was."""
    if fate.kind != "cycle" or not (order := int(fate.order)):
        return None
    posed, start = on_section(system, y, args, checked=True)
    size = np.asarray(typical_size(system, y, args))
    # Any of the last states may be the one at the section.
    for state in np.asarray(fate.y)[::-1][:order]:
        seed = as_real(np.append(state, start[y.size :]))
        cycle = solve_cycle(posed, seed, args, order, settings, FROM_GUESS)
        states, last = with_counters_reset(posed, cycle.y), with_counters_reset(posed, fate.y[-1])
        if _is_stable(cycle) and distance_to_cycle(states, last, size) < _ON_IT:
            return cycle
    return None
