"""The present regime: the stable cycle to which the start leads."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import defaults
from ...core.arguments import Parameters, require_float64
from ...core.compile.host import to_host
from ...core.jacobian import follow, with_counters_reset
from ...core.status import SolveError, Status, is_ok, status_name
from ...core.system import clocks
from ...errors import BadInput
from ..attractors.classify import Attractor, run_length
from ..attractors.find import fate_of
from ..attractors.replay import Replay, apparent_order, late_state, replay, run_from
from ..continuation.fixed_points import Family, needs_own_scale
from ..cycles.cycle import Cycle, distance_to_cycle, in_family, seed_of
from ..cycles.find import solve_cycle
from ..cycles.orbits import FROM_GUESS, FROM_START, SearchOptions
from ..cycles.search import cycle_anywhere, prefer_reached
from ..free.regime import posed_for_continuation
from ..problem import Problem
from ..sections.forcing import has_unconditional_clock, least_order
from ..sections.section import on_section, start_on_section

# Enough to see where a start ends up, unless that is very slow.
RUN = run_length(4000, None, defaults.ATTRACTOR_ORDER, defaults.ATTRACTOR_ORDER)
# A start that takes more impulses than this to reach a cycle is left to a longer run.
_BRIEF = 512
# A cycle is the attractor if it passes within this many typical sizes of the run's last state.
_ON_IT = 0.05
# A population is absent from a cycle if it is below this fraction of its typical size.
_ABSENT = 1e-9
# A population below this fraction of its size is too rare for continuation to resolve.
RARE = 1e-4
_WITH_EXTINCTION = FROM_START._replace(extinction=np.True_)


@dataclasses.dataclass(frozen=True)
class Regime:
    """The stable cycle on which a posed problem starts. Its `order` counts any markers too.

    `signs` are those of the populations, and 0 for other states. `size` is the unit in which each
    state is measured. That is at least its `typical` size, unless it has been `rescaled`.
    """

    posed: Problem
    order: int
    size: np.ndarray
    typical: np.ndarray
    signs: np.ndarray

    @property
    def args(self) -> Parameters:
        return self.posed.args

    def family(self, name: str, end: float) -> Family:
        """The cycles as a parameter goes from its present value, at 0, to `end`, at 1."""
        system, _, args, settings = self.posed
        low = np.array([args[name]])
        return Family(system, args, (name,), low, end - low, self.size, settings)

    def moved(self, family: Family, x: np.ndarray) -> "Regime":
        """The regime at a point of one of its families."""
        seed = x[:-1] * family.size
        posed = self.posed._replace(y=seed, args=family.args_at(x))
        return dataclasses.replace(self, posed=posed, size=np.maximum(self.size, abs(seed)))

    def rescaled(self) -> "Regime | None":
        """The regime with each rare population in units of its own size; None if none needs it."""
        system, y, args, settings = self.posed
        is_rare = (self.signs * y > 0) & (abs(y) < RARE * self.size)
        if not is_rare.any():
            return None
        with np.errstate(all="ignore"):
            orbit = follow(system, y, args, self.order, settings)
            start, image = np.array([y, orbit.y[-1]]) / np.maximum(self.size, self.typical)
            is_rare &= needs_own_scale(start, image, orbit.jacobian)
        size = np.where(is_rare, abs(y), self.size)
        return dataclasses.replace(self, size=size) if is_rare.any() else None

    def unit(self, name: str) -> float:
        """A change in the parameter that noticeably changes the model."""
        return float(self.posed.unit(name, np.maximum(self.size, self.typical)))


def regime_of(posed: Problem, cycle: Cycle) -> Regime:
    """The regime of a stable cycle. The problem's start need only be a typical state."""
    if in_family(cycle):
        raise BadInput(
            "Limits need an isolated cycle, but this one has a multiplier 1. If the model "
            "conserves a total, use that to eliminate one state, as in R = 1 - S - I."
        )
    size = np.array(posed.size)
    n = cycle.y.shape[-1]
    size[:n] = np.maximum(size[:n], np.abs(np.asarray(cycle.y)).max(axis=0))
    seed: Any = np.asarray(seed_of(cycle))
    # An absent population may be negative by rounding.
    side = np.sign(np.where(abs(seed) < _ABSENT * size, posed.y, seed))
    signs = np.where(posed.populations, side, 0)
    args = {name: to_host(value) for name, value in posed.args.items()}
    settings = dataclasses.replace(posed.settings, adjoint=None)
    on_it, legs = Problem(posed.system, seed, args, settings), len(cycle.y)
    if posed.system._section.free:
        on_it, legs = posed_for_continuation(on_it, cycle)
    return Regime(on_it, legs, size, size, signs)


class Present(NamedTuple):
    """The regime, and a function that says whether the start leads to it, which may take long."""

    regime: Regime
    replay: Callable[[], Replay]


def find_regime(problem: Problem, order: int | None = None) -> Present:
    """The stable cycle of the start, or failing that one from elsewhere. `order` may be unknown."""
    require_float64(problem.y, "Limits need")
    posed = start_on_section(on_section(problem, order=order))
    if order == 0 or posed.system._section.free:
        return _present(posed, cycle_anywhere(posed, 0), None)
    least = least_order(posed.system, posed.args) or 1
    cycle, outcome = _of_the_start(posed, order, least), Replay(True)
    if cycle is None and order is None:
        fate = fate_of(problem, RUN)
        cycle, outcome = cycle_of_fate(problem, fate), None if fate._extrapolated else outcome
    if cycle is None:
        cycle, outcome = cycle_anywhere(posed, order or least), None
        if order and is_ok(cycle.status):
            # No long run has yet shown where the start ends.
            cycle, outcome = prefer_reached(posed, cycle)
    if order is None and not _is_stable(cycle) and not clocks(problem.system):
        # The start may live on where no impulse fires. Extinction has no limits worth knowing.
        quiet = on_section(problem, order=0)
        found = solve_cycle(quiet, 0, FROM_START)
        if _is_stable(found) and (abs(found.y) > _ABSENT * problem.size).any():
            return _present(quiet, found, None)
    return _present(posed, cycle, outcome)


def _present(posed: Problem, cycle: Cycle, outcome: Replay | None) -> Present:
    if not _is_stable(cycle):
        raise SolveError(
            "No stable cycle was found at the present values, so there is no regime whose limits "
            "could be found. `attractor` shows where the start ends up; try other values."
        )
    return Present(regime_of(posed, cycle), lambda: outcome or replay(posed, cycle))


def _is_stable(cycle: Cycle) -> bool:
    return is_ok(cycle.status) and bool(cycle.stable)


def regime_of_start(problem: Problem) -> tuple[Problem, Cycle]:
    """The stable regime on which the start ends, of whatever kind, and the problem posed for it.
    Extinction counts. It raises a `SolveError` that says why, if the start is not seen to
    settle."""
    posed = start_on_section(on_section(problem))
    fate = None
    if not posed.system._section.free:
        least = least_order(posed.system, posed.args) or 1
        cycle = _of_the_start(posed, None, least, _WITH_EXTINCTION)
        fate = None if cycle else fate_of(problem, RUN)
        if cycle := cycle or (fate and cycle_of_fate(problem, fate)):
            return posed, cycle
    if not has_unconditional_clock(problem.system):
        posed = start_on_section(on_section(problem, order=0))
    order = least_order(posed.system, posed.args) or 1
    late = posed.starting_at(late_state(posed))
    cycle = solve_cycle(late, order, _WITH_EXTINCTION)
    if _is_stable(cycle) and replay(posed, cycle).reached:
        return posed, cycle
    fate = fate or fate_of(problem, RUN)
    if not is_ok(fate.status):
        raise SolveError(f"Its path fails. {Status[fate.status]}", str(status_name(fate.status)))
    what = "is chaotic" if fate.kind == "chaos" else "was not seen to settle on a cycle or at rest"
    raise SolveError(f"Its path {what}.")


def _of_the_start(
    posed: Problem, order: int | None, least: int, options: SearchOptions = FROM_START
) -> Cycle | None:
    """The cycle at which a short run from the start arrives."""
    run = run_from(posed)
    seen = apparent_order(run)
    for each in [order] if order else dict.fromkeys([least, seen] if seen else []):
        cycle = solve_cycle(posed.starting_at(run.seed), each, options)
        if _is_stable(cycle) and replay(posed, cycle, _BRIEF).reached:
            return cycle
    return None


def cycle_of_fate(problem: Problem, fate: Attractor) -> Cycle | None:
    """The stable cycle on which the start was seen to end, if it was."""
    if fate.kind != "cycle" or not (order := int(fate.order)):
        return None
    posed = on_section(problem, checked=True)
    phase, last = posed.y[problem.y.size :], with_counters_reset(posed.system, fate.y[-1])
    # Any of the last states may be the one at the section.
    for state in np.asarray(fate.y)[::-1][:order]:
        cycle = solve_cycle(posed.starting_at(np.append(state, phase)), order, FROM_GUESS)
        states = with_counters_reset(posed.system, cycle.y)
        if _is_stable(cycle) and distance_to_cycle(states, last, problem.size) < _ON_IT:
            return cycle
    return None
