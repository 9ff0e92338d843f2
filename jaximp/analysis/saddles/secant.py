"""The secant method for the parameter at which a loop's splitting distance is zero.

SciPy's root finders will not do, since this runs under `jit`, has no bracket, and must back off
where the loop breaks.
"""

from typing import NamedTuple

from jaxtyping import Array, ArrayLike

from ...core.arguments import Parameters
from ...core.compile.host import choose, while_loop, xp
from ...core.options import Settings
from ...core.system import System
from .splitting import LandingGoal, Loop, Splitting, blank_splitting, splitting

_ITERATIONS = 40
# A step goes no further than this many times the size of the parameter.
_REACH = 4
# A step that breaks the loop, or widens the gap, is divided by this.
_CUT = 2.5


class ThresholdProblem(NamedTuple):
    """`chosen` marks the varied parameter, so that one compilation serves for any. `unit` is a
    change in it that the model feels, and `size` is typical of each state."""

    system: System
    args: Parameters
    chosen: Parameters
    bounds: Array
    unit: Array
    size: Array
    box: Array | None
    goal: LandingGoal
    settings: Settings

    def at(self, value: Array) -> Parameters:
        moved = {k: xp.where(flag, value, self.args[k]) for k, flag in self.chosen.items()}
        return self.args | moved


class SecantRoot(NamedTuple):
    """The best value so far, with the gap there and its slope."""

    value: Array
    found: Array
    slope: Array
    gap: Splitting


class _Secant(NamedTuple):
    """The next trial lies `step` from the best."""

    going: Array
    trials: Array
    step: Array
    best: SecantRoot


def close_loop(task: ThresholdProblem, value: Array, loop: Loop, active: ArrayLike) -> SecantRoot:
    """The secant method from `value`, backing off wherever the loop breaks.

    An exact slope would need tangents, which make each flight of a batch several times dearer.
    """
    low, high = task.bounds
    scale = xp.maximum(abs(value), xp.minimum(high - low, task.unit))
    nothing = SecantRoot(
        value, xp.asarray(False), value * xp.nan, blank_splitting(task.system, loop)
    )
    start = _Secant(xp.asarray(active), xp.int32(0), 0 * value, nothing)
    return while_loop(lambda state: state.going, lambda s: _advance(task, scale, s), start).best


def _advance(task: ThresholdProblem, scale: Array, state: _Secant) -> _Secant:
    best, rtol = state.best, task.settings.rtol
    low, high = task.bounds
    value = xp.clip(best.value + state.step, low, high)
    gap, _ = splitting(
        task.system, task.at(value), best.gap.loop, task.size, task.goal, task.settings, state.going
    )
    moved = value - best.value
    # A difference over a tiny step is noise.
    telling = abs(moved) > rtol**0.75 * scale
    slope = xp.where(telling, (gap.width - best.gap.width) / moved, best.slope)
    newton = -gap.width / slope

    # The first two trials only give the first slope.
    probing = state.trials < 2
    narrower = abs(gap.width) <= xp.maximum(abs(best.gap.width), rtol)
    accepted = gap.valid & (probing | narrower)
    closed = (abs(gap.width) <= 10 * rtol) & (abs(newton) <= 1e3 * rtol * scale)
    in_range = (value + newton >= low) & (value + newton <= high)
    transversal = abs(slope) * scale > 1e4 * rtol
    found = accepted & closed & in_range & transversal
    root = SecantRoot(xp.where(found, value + newton, value), found, slope, gap)

    probe = 10 * rtol**0.5 * xp.where(value > (low + high) / 2, -scale, scale)
    reach = _REACH * xp.maximum(scale, abs(value))
    step = xp.where(accepted, xp.clip(newton, -reach, reach), moved / _CUT)
    step = xp.where(state.trials == 0, probe, step)
    stuck = xp.where(probing, ~accepted, moved == 0) | ~xp.isfinite(step)
    going = ~found & ~stuck & (state.trials < _ITERATIONS)
    return _Secant(going, state.trials + 1, step, choose(accepted, root, best))
