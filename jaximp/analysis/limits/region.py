"""The region of two parameters in which the present regime holds."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Unpack

import numpy as np
from jaxtyping import ArrayLike, Float

from ...core.arguments import Parameters, named_numbers
from ...core.display import shown
from ...core.options import Options
from ...core.system import System
from ...errors import BadInput
from ...parallel.progress import progress
from ...ranges import Range, range_of
from ..problem import examine
from .find import Ranges, doubt_unreached, ranges_of, require_inside
from .follow import follow_to_limit
from .limit import Limit, Wanted, follow_both_ways, limit_at, limits_in
from .regime import Regime, find_regime

# Lines across the box, in each direction.
_LINES = 25
# With no range, the box reaches this far past a limit, as a part of the distance to it, and at
# most this many units from the present value.
_ROOM = 0.5
_FURTHEST = 3
_BARE = Wanted(gradient=False, beyond=False)


class Chords(NamedTuple):
    """Intervals of one parameter, from `ends[:, 0]` to `ends[:, 1]`, in which the cycle is stable.
    There is one at each of `places`, the values of the other parameter. `kinds` are the kinds of
    limit at the ends."""

    places: Float[np.ndarray, " lines"]
    ends: Float[np.ndarray, "lines 2"]
    kinds: np.ndarray


@shown("present", "box")
@dataclasses.dataclass(frozen=True)
class SafeRegion:
    """Where in two parameters the present cycle was followed, and stayed stable.

    Attributes:
        present: the value of each parameter.
        box: the range of each that was searched.
        chords: for each, `places` of the other parameter, and there the `ends` of the safe
            stretch and their `kinds`.
    """

    present: dict[str, float]
    box: dict[str, Range]
    chords: dict[str, Chords]


def safe_region(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    vary: Sequence[str] | Ranges,
    *,
    order: int | None = None,
    **options: Unpack[Options],
) -> SafeRegion:
    """The region of two parameters around their present values in which the cycle stays stable.

    In each parameter it follows the line through the present values, and up to 25 more across the
    box, as far as the cycle lasts. It does not work under `jit`.

    Args:
        system, y, args, order, options: as in `find_limits`.
        vary: the two names; or a dict with a range or None for each.

    Returns:
        The stretch of each line that is safe, with the kinds of its ends. A `Doubt` warns unless
        the start leads to that cycle.

    Raises:
        SolveError, TypeError, ValueError: as `find_limits` does, and unless there are two names.
    """
    ranges = ranges_of(args, vary)
    if len(ranges) != 2:
        raise BadInput("A safe region needs two parameters.")
    problem = examine(system, y, named_numbers(args, *ranges), options)
    require_inside(problem.args, ranges)
    present = find_regime(problem, order)
    doubt_unreached(present)
    regime = present.regime
    box = {name: _side_of_box(regime, name, bounds) for name, bounds in ranges.items()}
    chords = {}
    with progress("Safe region", 2 * _LINES) as advance:
        for name, other in (tuple(box), tuple(box)[::-1]):
            found = []
            for chord in _chords(regime, name, other, box):
                advance(1)
                found.append(chord)
            chords[name] = Chords(*map(np.array, zip(*sorted(found))))
    return SafeRegion({name: float(problem.args[name]) for name in box}, box, chords)


def _side_of_box(regime: Regime, name: str, bounds: Range | None) -> Range:
    least, most = range_of(regime.posed.system.ranges, name, float(regime.args[name]))
    low, high = bounds or _around_limits(regime, name)
    return max(low, least), min(high, most)


def _around_limits(regime: Regime, name: str) -> Range:
    limits = limits_in(regime, name, None, _BARE)
    present, most = float(limits.present), _FURTHEST * float(limits.unit)

    def edge(limit: Limit, way: int) -> float:
        distance = (1 + _ROOM) * abs(float(limit.value) - present)
        return present + way * (min(distance, most) if limit.found else float(limits.unit))

    low, high = edge(limits.below, -1), edge(limits.above, 1)
    # A rate's negative values would only waste the picture.
    return max(low, 0) if present > 0 else low, high


def _chords(regime: Regime, name: str, other: str, box: dict[str, Range]) -> Iterator[tuple]:
    """The safe interval of `name` at each value of `other`. Each line is reached by continuation
    from the middle of the one before, so that all are of the same cycle."""
    units = {key: regime.unit(key) for key in box}
    present = float(regime.args[other])
    places = np.linspace(*box[other], _LINES)

    def chord(here: Regime) -> tuple:
        ends_reached = follow_both_ways(here, name, box[name], units[name])
        limits = [limit_at(each, units[name], _BARE) for each in ends_reached]
        return float(here.args[other]), [float(x.value) for x in limits], [x.kind for x in limits]

    def moved(here: Regime, key: str, value: float) -> Regime | None:
        reached = follow_to_limit(here, key, value, units[key])
        arrived = abs(float(reached.regime.args[key]) - value) <= 1e-9 * units[key]
        return reached.regime if arrived and reached.special is None else None

    yield (first := chord(regime))
    for side in (places[places > present], places[places < present][::-1]):
        here, last = regime, first
        for place in side:
            middle = moved(here, name, float(np.mean(last[1]))) or here
            if (here := moved(middle, other, place)) is None:
                break
            yield (last := chord(here))
