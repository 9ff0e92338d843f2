"""Cycles of any order as the zeros of `P^k(y) - y` in states and parameters, on the host."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from ...core import status
from ...core.arguments import as_real, real_names
from ...core.compile.closures import Selection
from ...core.jacobian import follow_with_sensitivities, transverse, with_counters_reset
from ...core.options import Settings
from ...core.system import System
from ..cycles.orbits import drifts
from ..problem import Problem
from ..sections.forcing import in_step
from ..sections.markers import weights_of
from .arclength import Equations, Point, correct, last_axis

MAX_ORDER = 64
# Two states of one solved orbit this near, in typical sizes, are the same.
SAME_STATE = 1e-7
# In typical sizes: a jump, and the flow over one period, are negligible below these.
_NO_JUMP = 1e-6
_NO_DRIFT = 1e-5
# The map's slope in a state counts as 0 below the first of these, and as 1 within the second.
_FLAT = 1e-2
_NEUTRAL = 1e-6
# Near a transcritical point, the slope in a population of size x is within this many times x of 1.
_CURVATURE = 100


def needs_own_scale(x: np.ndarray, image: np.ndarray, jacobian: ArrayLike) -> np.ndarray:
    """Which states of a cycle must be resolved however small they are. `x` and its `image` under
    the map are in typical sizes.

    Such a state returns to its size, so it is not mere rounding error, and the map's slope in it
    lies between 0 and 1. At 0 its size does not matter, and at 1 it is about to pass through zero.
    """
    slopes = np.diagonal(jacobian)
    returns = abs(image - x) < 0.1 * (1 - slopes) * abs(x)
    return returns & (slopes > _FLAT) & (1 - slopes > np.maximum(_CURVATURE * abs(x), _NEUTRAL))


class Legs(NamedTuple):
    """Successive returns. `jacobian` is that of the last (state, time) in the first state and the
    parameters. `reduced` is the map's Jacobian without its trivial direction, so its eigenvalues
    are the multipliers."""

    y: np.ndarray
    y_before: np.ndarray
    times: np.ndarray
    fired: np.ndarray
    slides: np.ndarray
    jacobian: np.ndarray
    reduced: np.ndarray

    @property
    def multipliers(self) -> np.ndarray:
        values = np.linalg.eigvals(self.reduced).astype(complex)
        return values[np.argsort(-np.abs(values), kind="stable")]


@dataclasses.dataclass(frozen=True)
class Family:
    """The cycles of a system as the parameters `names` vary, in scaled coordinates `x`.

    `x` holds the states divided by `size`, then the place of each parameter in its range: 0 at
    `low`, and 1 at `low + span`.
    """

    system: System
    args: dict[str, Any]
    names: tuple[str, ...]
    low: np.ndarray
    span: np.ndarray
    size: np.ndarray
    settings: Settings

    @property
    def n(self) -> int:
        return len(self.size)

    def problem(self, y: Any = None, x: np.ndarray | None = None) -> Problem:
        """The problem from the start `y`, at the parameters of the point `x`. By default the start
        is the typical state, and the parameters are the model's own."""
        args = self.args if x is None else self.args_at(x)
        return Problem(self.system, as_real(self.size) if y is None else y, args, self.settings)

    @property
    def tolerance(self) -> float:
        return self.settings.rtol / 10

    @property
    def is_free(self) -> bool:
        """Whether these are regimes with no impulse, whose legs end at a marker."""
        return bool(self.system._section.marker)

    @property
    def at_rest(self) -> bool:
        """Whether these are equilibria, as fixed points of the flow over a set time."""
        return self.system._section.marker == "return"

    @functools.cached_property
    def varied(self) -> Selection:
        return Selection.of_keys(self.args, self.names)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.low + self.span * x[-len(self.names) :]

    def value(self, x: np.ndarray) -> float:
        return float(self.values(x)[0])

    def args_at(self, x: np.ndarray) -> dict[str, Any]:
        return self.args | {name: np.asarray(v) for name, v in zip(self.names, self.values(x))}

    def coordinates(self, y: ArrayLike, values: float | list[float]) -> np.ndarray:
        return np.concatenate(
            [np.asarray(y) / self.size, (np.atleast_1d(values) - self.low) / self.span]
        )

    @property
    def others(self) -> list[str]:
        """The real parameters that are not varied, in their given order."""
        real = set(real_names(self.args)) - set(self.names)
        return [name for name in self.args if name in real]

    def widened(self, x: np.ndarray) -> tuple["Family", np.ndarray]:
        """The family in which all the `others` vary too, and the point `x` in it. The coordinate of
        each is its unscaled change from its present value."""
        present = np.array([self.args[name] for name in self.others])
        wide = dataclasses.replace(
            self,
            names=(*self.names, *self.others),
            low=np.append(self.low, present),
            span=np.append(self.span, np.ones(len(present))),
        )
        return wide, np.append(x, 0 * present)

    def covering(self, *states: ArrayLike) -> "Family":
        """The family with sizes no less than those of some cycles' states."""
        size = self.size.copy()
        for each in map(np.asarray, states):
            size[: each.shape[-1]] = np.maximum(size[: each.shape[-1]], np.abs(each).max(axis=0))
        return dataclasses.replace(self, size=size)

    def legs(self, x: np.ndarray, count: int, closed: bool = True) -> Legs | None:
        """`count` returns, or None if one fails. If `closed`, it is also None unless all clocks are
        in step at the last."""
        # Rounding must not move a cycle off an invariant plane.
        y: Any = np.where(np.abs(x[: self.n]) < 1e-14, 0, x[: self.n]) * self.size
        args = self.args_at(x)
        with np.errstate(all="ignore"):
            orbit, jacobian = follow_with_sensitivities(
                self.system, y, args, count, self.settings, self.varied
            )
            if orbit.code != status.OK:
                return None
            if closed and not in_step(self.system, args, orbit.fired[-1], orbit.times[-1]):
                return None
            jacobian = np.array(jacobian)
            # In the plane this block comes from Liouville's formula, which keeps relative accuracy.
            jacobian[: self.n, : self.n] = orbit.jacobian
            reduced = transverse(self.system, y, args, orbit.jacobian)
        if not np.isfinite(reduced).all():
            return None
        path = orbit.y, orbit.y_before, orbit.times, orbit.fired, orbit.slides
        return Legs._make((*path, jacobian, reduced))

    def equations(self, order: int) -> Equations:
        scale = np.concatenate([self.size, self.span])

        def successor(x: np.ndarray) -> Point | None:
            if (legs := self.legs(x, order)) is None:
                return None
            jacobian = legs.jacobian[:-1] * scale / self.size[:, None] - np.eye(self.n, len(x))
            return Point(x, legs.y[-1] / self.size - x[: self.n], jacobian, legs)

        return successor

    def cycle_at(self, x: np.ndarray, order: int) -> Point | None:
        """The cycle near `x` at the same value of the one parameter."""
        return correct(self.equations(order), x, last_axis(x), self.tolerance, 20)

    def least_order(self, point: Point) -> int:
        legs = point.info
        repeats = self.apart(legs.y, legs.y[-1]) < SAME_STATE
        repeats &= in_step(self.system, self.args_at(point.x), legs.fired, legs.times)
        return 1 + int(np.argmax(repeats & np.all(legs.fired == legs.fired[-1], axis=1)))

    def is_still(self, point: Point) -> bool:
        """Whether neither the flow nor the jumps move the state by more than a negligible step."""
        legs = point.info
        if np.ptp(np.concatenate([legs.y, legs.y_before]) / self.size, axis=0).max() > _NO_JUMP:
            return False
        y: Any = legs.y[-1]
        moves = drifts(self.system, y, self.args_at(point.x), legs.times[-1])
        return bool(np.abs(moves / self.size).max() < _NO_DRIFT)

    @property
    def whole_turn(self) -> float | None:
        """If the last state is a phase, the length of one period in its coordinate."""
        return 1 / self.size[-1] if self.system._section.phase else None

    def apart(self, states: np.ndarray, y: np.ndarray) -> np.ndarray:
        """How far each of `states` is from `y`, in typical sizes. Counters, and whole periods of
        the phase, are ignored."""
        gaps: Any = np.array(states - y)
        if self.system._section.phase:
            gaps[..., -1] -= np.round(gaps[..., -1])
        return np.abs(with_counters_reset(self.system, gaps) / self.size).max(axis=-1)

    def shown(self, states: np.ndarray) -> np.ndarray:
        """The states of successive returns, arranged as in a `Cycle`: the last comes first, and the
        phase is left out. An oscillation is shown by its highest peak."""
        if self.is_free:
            return states[[np.argmax(states @ weights_of(self.system))]]
        return np.roll(states, 1, axis=-2)[..., : self.n - self.system._section.phase]

    def smooth(self, old: Point, new: Point) -> bool:
        """Whether two neighbours lie on one smooth branch, close enough to hide no bifurcation."""
        a, b = old.info, new.info
        period = a.times[-1]
        move = np.concatenate([self.size, self.span]) * (new.x - old.x)
        change = (a.jacobian[-1] + b.jacobian[-1]) / 2 @ move
        # A cycle that starts to fire at another crossing jumps in period.
        steady = abs(b.times[-1] - period - change) < 2e-3 * period and abs(change) < 0.2 * period
        before, after = np.abs(a.multipliers), np.abs(b.multipliers)
        allowed = 0.1 + 0.4 * np.abs(np.minimum(before, after) - 1)
        # Far outside the unit circle, it is the logarithm that changes gradually.
        low, high = np.log(np.maximum(np.sort([before, after], axis=0), 1))
        gradual = np.all((np.abs(after - before) <= allowed) | ((low > 1) & (high < 1.3 * low)))
        alike = np.array_equal(a.fired, b.fired) and np.array_equal(a.slides, b.slides)
        return bool(steady and gradual and alike)
