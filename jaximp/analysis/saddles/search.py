"""Searching the saddles and their branches for a loop that closes."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...core import status
from ...core.compile.host import choose, for_each, on_host, repeat, row, unless_idle, while_loop, xp
from ...core.display import shown
from ...core.legs import Route
from ...core.linalg import determinant, length
from ...core.pointwise import linearised_field
from ...core.shared_flight import routed_leg
from ...core.status import Label, Status, as_status, code_of, label
from ..equilibria.roots import roots_in
from ..phase_space import make_box
from .closure import LoopClosure, check_closure, keeps_populations
from .saddle import Saddle, departure, saddle_near
from .secant import SecantRoot, ThresholdProblem, close_loop
from .splitting import AT_SADDLE, CONNECTION, PASSES, LandingGoal, Loop, fires

KINDS = ("", "homoclinic", "heteroclinic", "nullcline", "repeller")
_NONE, _HOMOCLINIC, _HETEROCLINIC, _NULLCLINE = np.arange(4, dtype=np.int32)

_SEEDS = 192
MOST_SADDLES = 6
# Where the search starts if the parameter's own value leads nowhere: so many of its units away from
# that value or, if bounds are given, at these fractions of the range.
_OFFSETS = (0.2, -0.2, 0.5, -0.5, 1, -0.9, 2, -2, 5, 20, 100)
_FRACTIONS = (0.5, 0.25, 0.75, 0.02, 0.98, 0.12, 0.88, 0.38, 0.62, 0.06, 0.94)


@shown("status", "kind", "value", "side", "stable", "confirmed", "saddles")
class Threshold(eqx.Module):
    """The value at which a saddle's unstable manifold, after the jump, lands on its goal.

    Attributes:
        value: the value of the varied parameter. No other field has derivatives.
        kind: `"homoclinic"`, `"heteroclinic"`, or with one state `"repeller"`; `"nullcline"` from
            `nullcline_landing`.
        side: +1 if the cycle exists above `value`, and -1 if below; 0 for a nullcline.
        stable: whether that cycle is stable close to the loop.
        confirmed: whether that cycle was flown, and bore out `side` and `stable`.
        saddles: the saddle that the loop leaves, and the one that the jump leads to.
        y_before, y: the ends of the jump.
        status: `no_convergence` if none was found.
    """

    value: Float[Array, ""]
    side: Int[Array, ""]
    stable: Bool[Array, ""]
    confirmed: Bool[Array, ""]
    saddles: Float[Array, "2 n"]
    y_before: Float[Array, " n"]
    y: Float[Array, " n"]
    status: Status
    _kind: Int[Array, ""]
    _loop: Any
    _slope: Array
    _unit: Array
    _size: Array
    _goal: LandingGoal = eqx.field(static=True)
    # Off the plane there is no `Loop`, and the gradient comes with the search.
    _gradient: dict[str, Array] | None = None

    @property
    def kind(self) -> Label:
        return label(KINDS, self._kind)


class _LoopSearch(NamedTuple):
    tried: Array
    best: Threshold


def _found(threshold: Threshold) -> Array:
    return code_of(threshold.status) == status.OK


def _nothing(task: ThresholdProblem) -> Threshold:
    nan = task.size * xp.nan
    return Threshold(
        value=nan[0],
        side=xp.int32(0),
        stable=xp.asarray(False),
        confirmed=xp.asarray(False),
        saddles=xp.stack([nan, nan]),
        y_before=nan,
        y=nan,
        status=as_status(status.NO_CONVERGENCE),
        _kind=xp.asarray(_NONE),
        _loop=Loop(nan, nan, nan, nan, xp.int32(0)),
        _slope=nan[0],
        _unit=task.unit,
        _size=task.size,
        _goal=task.goal,
    )


def saddles_in(task: ThresholdProblem, y: Array, value: Array) -> tuple[Saddle, Array]:
    """The saddles nearest to `y`, and the box searched. Any rows left over are not `valid`."""
    system, size = task.system, task.size
    args = task.at(value)
    box = make_box(system, y, args, task.box, size)
    points, new = roots_in(system, args, box, size, _SEEDS)
    is_saddle = new & (determinant(linearised_field(system, points, args)[1]) < 0)
    nearest = xp.argsort(xp.where(is_saddle, length((points - y) / size), xp.inf), stable=True)
    none = Saddle(y, y, xp.stack([y, y]), xp.asarray(False))

    def one(i: Array) -> Saddle:
        wanted = is_saddle[nearest[i]]
        saddle = unless_idle(
            wanted, lambda: saddle_near(system, points[nearest[i]], args, size), none
        )
        return saddle._replace(valid=saddle.valid & wanted)

    return for_each(one, MOST_SADDLES), box


def candidates(
    task: ThresholdProblem, y: Array, value: Array, active: ArrayLike
) -> tuple[Loop, Array]:
    """The candidate loops, and their number. Each pairs an unstable branch that fires with a stable
    branch. The candidates are the first rows, and the other rows are padding."""
    saddles, _ = saddles_in(task, y, value)
    owner = np.repeat(np.arange(MOST_SADDLES), 2)
    signs = np.tile(np.array([1, -1], y.dtype), MOST_SADDLES)
    branches = row(saddles, owner)
    arriving, leaving = xp.moveaxis(signs[:, None, None] * branches.directions, 1, 0)

    def branch_fires(i: Array) -> Array:
        wanted = branches.valid[i] & active
        start = departure(row(branches, i), leaving[i], task.settings)
        route = Route(1 / task.size)
        fly = lambda: routed_leg(task.system, start, task.at(value), route, task.settings, wanted)
        return unless_idle(wanted, lambda: fires(fly()), wanted)

    firing = for_each(branch_fires, len(owner))
    approach, out, back = np.indices((PASSES + 1, *owner.shape * 2), np.int32).reshape(3, -1)
    possible = firing[out] & branches.valid[back] & ((approach != AT_SADDLE) | (back % 2 == 0))
    if task.goal != CONNECTION:
        possible &= (approach == 0) & (back == out - out % 2)
    loops = Loop(
        branches.y[out], leaving[out], branches.y[back], arriving[back], xp.asarray(approach)
    )
    return row(loops, xp.argsort(~possible, stable=True)), possible.sum(dtype=np.int32)


def _judge(task: ThresholdProblem, root: SecantRoot) -> Threshold:
    """The threshold at a root of the gap, if the loop there is a true one."""
    system, size, gap = task.system, task.size, root.gap
    args = task.at(root.value)
    found = root.found & keeps_populations(system, args, gap.y_before, gap.y, size)
    if task.goal == CONNECTION:
        closure = check_closure(system, args, gap, size, task.settings, found)
        kind = xp.where(closure.homoclinic, _HOMOCLINIC, _HETEROCLINIC)
    else:
        closure = LoopClosure(found, found, 0 * root.value, xp.asarray(False), found)
        kind = xp.asarray(_NULLCLINE)
    threshold = Threshold(
        value=root.value,
        side=(closure.side * xp.sign(root.slope)).astype(np.int32),
        stable=closure.stable,
        confirmed=closure.confirmed,
        saddles=xp.stack([gap.source.y, gap.target.y]),
        y_before=gap.y_before,
        y=gap.y,
        status=as_status(status.OK),
        _kind=kind,
        _loop=gap.loop,
        _slope=root.slope,
        _unit=task.unit,
        _size=size,
        _goal=task.goal,
    )
    return choose(found & closure.valid, threshold, _nothing(task))


@on_host
def follow_loop(task: ThresholdProblem, value: Array, loop: Loop, active: ArrayLike) -> Threshold:
    """The threshold of one loop, from a value near it."""
    root = close_loop(task, xp.clip(value, *task.bounds), loop, active)
    return unless_idle(root.found, lambda: _judge(task, root), _nothing(task))


def start_values(bounds: Array, unit: Array, present: Array) -> Array:
    low, high = bounds
    around = present + unit * np.array(_OFFSETS, present.dtype)
    within = low + (high - low) * np.array(_FRACTIONS, present.dtype)
    return xp.append(xp.clip(present, low, high), xp.where(xp.isfinite(high - low), within, around))


@on_host
def search_loops(task: ThresholdProblem, y: Array, present: Array) -> Threshold:
    """The threshold nearest to the `present` value, from the first start that leads to any."""
    starts = start_values(task.bounds, task.unit, present)
    unfinished = lambda state: (state.tried < len(starts)) & ~_found(state.best)

    def from_start(state: _LoopSearch) -> _LoopSearch:
        value = starts[state.tried]
        loops, count = candidates(task, y, value, unfinished(state))

        def keep_nearer(i: Array, best: Threshold) -> Threshold:
            new = follow_loop(task, value, row(loops, i), i < count)
            further = abs(new.value - present) >= abs(best.value - present)
            return choose(_found(new) & ~further, new, best)

        return _LoopSearch(state.tried + 1, repeat(count, keep_nearer, state.best))

    return while_loop(unfinished, from_start, _LoopSearch(xp.int32(0), _nothing(task))).best
