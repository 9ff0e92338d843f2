"""The limits of a regime in one parameter."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ...core import status
from ...core.arguments import as_real
from ...core.compile.host import to_jax, xp
from ...core.display import shown, summary
from ...core.status import Label, Status, as_status, is_ok, label
from ...ranges import Range, range_of
from ...tables import Table
from ..attractors.classify import Attractor
from ..continuation.gradients import with_gradient
from .beyond import fate_beyond
from .follow import BranchEnd, follow_to_limit
from .regime import Regime

KINDS = (
    *("", "range", "fold", "flip", "transcritical", "pitchfork", "neimark-sacker", "grazing"),
    *("homoclinic", "heteroclinic", "repeller", "saddle-node", "sliding", "border"),
    *("vanishes", "unbounded", "stalled", "hopf"),
)
# With no range, the search goes this many units below the present value, and above it.
_REACH = (-10, 100)


@shown("status", "kind", "value", "gradient")
class Limit(eqx.Module):
    """The first point on one side at which the cycle is lost, or loses its stability.

    Attributes:
        kind: that of a `Bifurcation`; `"vanishes"` or `"unbounded"` if the cycle shrinks to nothing
            or outgrows all bounds; `"stalled"` if the cause is not recognised; or `"range"` if no
            limit was found.
        value: that of the parameter. For `"range"`, how far the search went.
        gradient: the derivative of `value` in each other parameter; NaN where there is none.
        status: `no_convergence` if `value` is only an estimate.
        beyond: where a start on the cycle ends up at `value_beyond`, just past the limit. It is
            None for `"range"`, for an estimate, and under a transformation.
    """

    value: Float[Array, ""]
    gradient: dict[str, Float[Array, ""]]
    status: Status
    _kind: Int[Array, ""]
    beyond: Attractor | None = None
    value_beyond: float | None = None

    @property
    def kind(self) -> Label:
        return label(KINDS, self._kind)

    @property
    def found(self) -> Array:
        """Whether the search ended at a limit of any kind but `"range"`, even `"stalled"`."""
        return to_jax(xp.asarray(self._kind) > KINDS.index("range"))


def _sides(found: "Limits") -> Table:
    sides = {"below": found.below, "above": found.above}
    rows = [[name, *map(summary, (x.kind, x.value, x.status))] for name, x in sides.items()]
    return Table("", ["side", "kind", "value", "status"], rows)


@shown("status", "present", "margin", _sides)
class Limits(eqx.Module):
    """How far one parameter can go.

    Attributes:
        below, above: the limit on either side of `present`.
        present: the parameter's present value.
        margin: the distance to the nearest limit found; with none, the least distance searched.
        unit: a change in the parameter that noticeably changes the model; usually its present size.
        status: `no_convergence` if there is no stable cycle at the present values.
    """

    below: Limit
    above: Limit
    present: Float[Array, ""]
    unit: Float[Array, ""]
    status: Status

    @property
    def margin(self) -> Float[Array, ""]:
        low, present, high = map(xp.asarray, (self.below.value, self.present, self.above.value))
        found = map(xp.asarray, (self.below.found, self.above.found))
        return to_jax(nearest(present - low, high - present, *found))


def nearest(down: Array, up: Array, below: Array, above: Array) -> Array:
    """Of the distances `down` and `up`, the lesser at which a limit was found, or with no limit the
    lesser of both. `below` and `above` say on which sides one was found."""
    return xp.where(below == above, xp.where(down < up, down, up), xp.where(below, down, up))


def tightness(limits: Limits) -> float:
    """The margin in units of the parameter, by which parameters are sorted; `inf` with no limit."""
    found = limits.below.found or limits.above.found
    return float(limits.margin) / float(limits.unit) if found else np.inf


def no_limits(present: Array, others: list[str]) -> Limits:
    nan, failed = as_real(np.nan), as_status(status.NO_CONVERGENCE)
    none = Limit(nan, dict.fromkeys(others, nan), failed, xp.asarray(0, np.int32))
    return Limits(none, none, present, nan, failed)


class Wanted(NamedTuple):
    """What to work out besides each limit's kind and value."""

    gradient: bool = True
    beyond: bool = True


def search_ends(regime: Regime, name: str, bounds: Range | None, unit: float) -> list[float]:
    """How far the search goes below and above the parameter's present value."""
    present = float(regime.args[name])
    ends = bounds or [present + reach * unit for reach in _REACH]
    return np.clip(ends, *range_of(regime.posed.system.ranges, name, present)).tolist()


def follow_both_ways(
    regime: Regime, name: str, bounds: Range | None, unit: float
) -> list[BranchEnd]:
    """The ends of the cycle's branch below and above the parameter's present value."""
    ends = search_ends(regime, name, bounds, unit)
    return [follow_to_limit(regime, name, end, unit) for end in ends]


def limits_in(regime: Regime, name: str, bounds: Range | None, wanted: Wanted) -> Limits:
    unit = regime.unit(name)
    below, above = (
        limit_at(each, unit, wanted) for each in follow_both_ways(regime, name, bounds, unit)
    )
    return Limits(below, above, regime.args[name], as_real(unit), Status.ok)


def limit_at(reached: BranchEnd, unit: float, wanted: Wanted) -> Limit:
    regime, family, special, stalled, _ = reached
    gradient = dict.fromkeys(family.others, as_real(np.nan))
    if special is None:
        kind, outcome = ("stalled", Status.no_convergence) if stalled else ("range", Status.ok)
        code = xp.asarray(KINDS.index(kind), np.int32)
        return Limit(regime.args[family.names[0]], gradient, outcome, code)
    point = with_gradient(family, special) if wanted.gradient else special.bifurcation
    gradient |= {name: as_real(slope) for name, slope in (point.gradient or {}).items()}
    looks = wanted.beyond and is_ok(point.status)
    value, fate = fate_beyond(reached, unit) if looks else (None, None)
    code = xp.asarray(KINDS.index(point.kind), np.int32)
    return Limit(as_real(point.value), gradient, point.status, code, fate, value)
