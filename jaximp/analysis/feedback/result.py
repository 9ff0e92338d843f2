"""The result of dynamic programming, and the verdict on it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ...core import status
from ...core.display import shown
from ...core.status import NAMES, Status, explain
from .bellman import WAIT, Solution
from .problem import Control
from .refinement import PRESSES, Search, extrapolated_error, failure_of, pressed_sides, scale_of
from .replay import Policy
from .stages import LOOK, PASS

# A value whose error is more than this fraction of it has not settled.
_UNSETTLED = 0.03
# A policy has no one threshold if a second has this share of its jumps.
_MATTERS = 0.05
_UNBOUNDED = (
    "The value seems to be unbounded: {}. Raise the discount rate, limit the growth, or add a cost "
    "for each impulse."
)


@shown(
    "status",
    "message",
    "value",
    "value_error",
    "simulated",
    "rule_value",
    "rule",
    "threshold",
    "target",
)
@dataclasses.dataclass(frozen=True)
class Feedback:
    """The outcome of `feedback`. Unless `status` is `ok`, its numbers are only rough.

    Attributes:
        status: `ok`; `not_attained` if the value seems unbounded; `no_convergence` if it did not
            settle, the path presses on the box, or the simulation refutes it; or that of a flight.
        message: what that means.
        value: the best present value from the start.
        value_error: an estimate of its error, from the last three grids.
        simulated: what the policy earns in a simulation from the start.
        simulated_error: with noise, the standard error of that.
        rule: the best values that were found for the model's own rule: the varied parameters, and
            those that only a threshold reads.
        rule_value, rule_error: what that rule earns, and with noise an estimate of its error.
        threshold, target: with one state, the level at which the policy comes to act, and that to
            which it then jumps. They are None if it never does, if it acts at several levels, or if
            they change with the time.
        level_error: an estimate of the error of each.
        active: the bounds on which the policy's actions lie, such as `"p <= 1"`.
        axes: the grid's nodes along each state.
        time: that of the decision which the next four describe. With timed impulses it is a date.
        values: the value at each node.
        impulses: the index of the impulse to fire at each node, or -1 to wait.
        actions: each varied parameter there; NaN where no impulse that reads it fires.
        landings: the state after each decision.
        start: the start.
    """

    status: Status
    message: str
    value: float
    value_error: float
    axes: Float[np.ndarray, "n nodes"]
    time: float
    values: Float[np.ndarray, " *nodes"]
    impulses: Int[np.ndarray, " *nodes"]
    actions: dict[str, Float[np.ndarray, " *nodes"]]
    landings: Float[np.ndarray, "*nodes n"]
    start: Float[np.ndarray, " n"]
    active: list[str]
    _policy: Policy
    _reads: tuple[tuple[str, ...], ...]
    simulated: float = np.nan
    simulated_error: float = np.nan
    rule: dict[str, float] = dataclasses.field(default_factory=dict)
    rule_value: float = np.nan
    rule_error: float = np.nan
    threshold: float | None = None
    target: float | None = None
    level_error: float | None = None

    def policy(
        self, y: Float[ArrayLike, " n"], t: float = 0.0, impulse: int | None = None
    ) -> tuple[int, dict[str, float]] | None:
        """What to do in the state `y` at the time `t`: the index of an impulse and its parameters,
        or None to wait. For a timed impulse at one of its dates, give its index as `impulse`. A
        state outside the grid is taken as the nearest one inside."""
        kinds = {stage.impulse for stage in self._policy.stages} - {PASS}
        kind = impulse if impulse in kinds else min(kinds, default=PASS)
        (stage,) = self._policy.places_of(np.array([t]), np.array([kind]))
        chosen, action = self._policy.table.decision(stage, np.asarray(y, float))
        values = dict(zip(self.actions, action.tolist()))
        return (
            None if chosen == WAIT else (int(chosen), {k: values[k] for k in self._reads[chosen]})
        )


def shown_stage(found: Solution) -> int:
    """The stage that a result shows: the loop's first date, or else the first that decides."""
    order = [*range(found.loop, len(found.stages)), *range(found.loop)]
    return min(order, key=lambda i: -min(found.stages[i].impulse, 0))


class Levels(NamedTuple):
    threshold: float
    target: float


def levels_of(found: Solution) -> Levels | None:
    """With one state and one decision in the loop: the edge of the stretch in which the
    policy moves the state, and where it takes it from there."""
    kinds = [stage.impulse for stage in found.stages]
    deciding = [i for i in range(found.loop, len(kinds)) if kinds[i] >= LOOK]
    if len(found.grid.low) > 1 or len(deciding) != 1 or len({*kinds} - {PASS}) > 1:
        return None
    (x,), (stage,) = found.grid.axes, deciding
    decisions, visits = found.decisions[stage], found.visits[stage]
    acts = abs(decisions.landing[:, 0] - x) > np.gradient(x) / 2
    edges, flux = np.flatnonzero(np.diff(acts)), visits * acts
    if not len(edges) or flux.sum() < PRESSES:
        return None
    # Each jump belongs to the nearest edge.
    owners = np.searchsorted((edges[1:] + edges[:-1]) / 2, np.arange(len(x)))
    shares = np.bincount(owners, flux) / flux.sum()
    if np.sum(shares > _MATTERS) > 1:
        return None
    edge = edges[shares.argmax()]
    return Levels(
        float(x[edge : edge + 2].mean()), float(decisions.landing[edge + acts[edge + 1], 0])
    )


def level_facts(solutions: list[Solution], is_noisy: bool) -> dict[str, Any]:
    each = [levels_of(found) for found in solutions[-3:]]
    if (last := each[-1]) is None:
        return {}
    (x,), known = solutions[-1].grid.axes, np.array([*filter(None, each)])
    # With noise a level converges only as the square root of the step.
    errors = [extrapolated_error(list(each), 2**0.5 if is_noisy else 2) for each in known.T]
    cell = float(np.interp(last, x, np.gradient(x)).max())
    return last._asdict() | {"level_error": max(errors) + cell}


def active_bounds(control: Control, found: Solution) -> list[str]:
    """The bounds on which a tenth of the path's actions lie."""
    reads = control.reads(np.concatenate([each.impulse for each in found.decisions]))
    weights = np.concatenate(found.visits)[:, None] * reads
    actions = np.concatenate([each.action for each in found.decisions])
    return [
        f"{name} {side} {ends[i]:.10g}"
        for i, name in enumerate(control.names)
        for side, ends in ((">=", control.low), ("<=", control.high))
        if weights[actions[:, i] == ends[i], i].sum() > max(weights[:, i].sum() / 10, PRESSES)
    ]


def verdict(
    search: Search, solutions: list[Solution], error: float, states: tuple[str, ...]
) -> tuple[str, str]:
    """The name of the status before any replay, and its message if that is not `ok`."""
    found, values = solutions[-1], [each.value for each in solutions]
    if code := failure_of(search.control, found):
        advice = "If the equations hold only in some range, give that as the box."
        return NAMES[
            code
        ], f"A flight fails where the best policy goes. {explain(NAMES[code])} {advice}"
    for state, side in zip(*np.nonzero(pressed_sides(search.control, search.domain, found))):
        edge = f"{states[state]} = {(found.grid.low, found.grid.high)[side][state]:.4g}"
        if np.isnan(search.domain.box[state, side]):
            cause = f"however far the grid is widened, the best policy goes to its edge, now {edge}"
            return "not_attained", _UNBOUNDED.format(cause)
        return "no_convergence", (
            f"The best policy goes to the edge of the grid at {edge}, so its value rests on that "
            "edge. Widen the box, or leave that side to be found."
        )
    if error > _UNSETTLED * scale_of(found):
        changes = np.diff(values)
        if len(changes) > 1 and changes[-1] > 1.5 * changes[-2] > 0:
            return "not_attained", _UNBOUNDED.format("it grows as impulses may come more often")
        return NAMES[status.NO_CONVERGENCE], (
            "The value had not settled on the finest grid. Give a tighter box, or find the best "
            "plan instead."
        )
    return "ok", ""
