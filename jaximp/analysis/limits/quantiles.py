"""A limit, or a collapse threshold, found anew for each of some draws of the other parameters."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Unpack

import numpy as np
from jaxtyping import ArrayLike, Float

from ... import defaults
from ...core.arguments import Parameters, filled_in, named_numbers, state_names
from ...core.chance.table import DrawTable
from ...core.options import Options
from ...core.records.starts import Start, started
from ...core.status import SolveError, is_ok
from ...core.system import System
from ...errors import BadInput, collected_doubts, doubt
from ...parallel.progress import track
from ...ranges import Range, range_of
from ..problem import Problem, examine
from ..saddles.threshold import find_threshold
from .follow import follow_to_limit
from .limit import Limits, Wanted, limit_at, limits_in, search_ends
from .regime import Regime, find_regime

# A draw that has lost the regime at the present value is tried so many margins further back.
_RETREATS = (1, 2, 4, 8)
# A margin counts as at least this part of the parameter's unit.
_LEAST_MARGIN = 0.1
# A population is present in a regime if it is above this fraction of its typical size.
_PRESENT = 1e-6
_SIDES = {"below": -1, "above": 1}


class Spread(NamedTuple):
    """A critical value over some draws.

    Attributes:
        quantiles: those of the value. One is NaN if the draws that were not solved could decide it.
        errors: their standard errors, from having finitely many draws.
        beyond: the share of the solved draws for which the present value is already past it.
        values: that of each draw: infinite if no limit was found that far, and NaN if the draw was
            not solved.
    """

    quantiles: dict[float, float]
    errors: dict[float, float]
    beyond: float
    values: Float[np.ndarray, " draws"]


def _spread(values: np.ndarray, present: float, side: int, what: str) -> Spread:
    solved, shares = values[~np.isnan(values)], np.array(defaults.QUANTILES)
    if lost := len(values) - len(solved):
        doubt(f"{what} was not found for {lost} of {len(values)} draws, which its quantiles lack.")
    if not len(solved):
        return Spread(*[dict.fromkeys(defaults.QUANTILES, np.nan)] * 2, np.nan, values)
    at = lambda x: np.quantile(solved, np.clip(x, 0, 1), method="inverted_cdf")
    reach = np.sqrt(shares * (1 - shares) / len(solved))
    is_open = lost / len(values) > np.minimum(shares, 1 - shares) / 4
    with np.errstate(invalid="ignore"):
        rows = at(shares), (at(shares + reach) - at(shares - reach)) / 2
    quantiles, errors = (
        dict(zip(defaults.QUANTILES, np.where(is_open, np.nan, x).tolist())) for x in rows
    )
    return Spread(quantiles, errors, float(np.mean(side * (present - solved) > 0)), values)


def _drawn(
    problem: Problem, vary: str, draws: Mapping[str, Any], count: int, states: Any, start: Any
) -> Iterator[Problem]:
    """The problem for each of `count` draws. The varied parameter keeps its present value."""
    states = state_names(states, problem.y.size)
    table = DrawTable.of(draws, problem.system.ranges)
    named_numbers(problem.args, *(name for name in table.columns if name not in states))
    if not table.count or count < 2:
        raise BadInput("Quantiles need draws, and a count of at least 2.")
    formulas = {name: x for name, x in (start or {}).items() if name not in table.columns}
    for i in track(range(min(count, table.count)), f"Draws of {vary}"):
        row = {name: column[i] for name, column in table.columns.items() if name != vary}
        y, args = filled_in(problem.y, problem.args, states, row)
        yield problem._replace(y=started(y, args, states, formulas, {}), args=args)


def _kind(regime: Regime) -> tuple:
    """What tells one regime from another, such as a harvest from extinction."""
    posed = regime.posed
    present = (regime.signs != 0) & (abs(posed.y) > _PRESENT * regime.typical)
    return posed.system._section.free, regime.order, tuple(present)


def _trial_values(limits: Limits, ranges: Range) -> list[float]:
    """The present value, and then others ever further from each limit."""
    present, found = float(limits.present), [float(limits.present)]
    for factor in _RETREATS:
        for name, side in _SIDES.items():
            if (limit := getattr(limits, name)).found:
                margin = max(abs(limit.value - present), _LEAST_MARGIN * limits.unit)
                found.append(float(present - side * factor * margin))
    # One that would leave the range goes most of the way to its end.
    inside = [x + (present - x) / 100 if np.isfinite(x) else x for x in ranges]
    return list(dict.fromkeys(np.clip(found, *inside).tolist()))


def _same_regime(
    problem: Problem, vary: str, values: list[float], order: int | None, kind: tuple
) -> Regime | None:
    for value in values:
        try:
            regime = find_regime(problem.with_values({vary: value}), order).regime
        except (SolveError, BadInput):
            continue
        if _kind(regime) == kind:
            return regime
    return None


def _limit(regime: Regime, vary: str, end: float, unit: float, side: int) -> float:
    limit = limit_at(follow_to_limit(regime, vary, end, unit), unit, Wanted(False, False))
    if not is_ok(limit.status):
        return np.nan
    return float(limit.value) if limit.found else side * np.inf


def limit_quantiles(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    vary: str,
    draws: Mapping[str, ArrayLike],
    *,
    count: int = defaults.LIMIT_DRAWS,
    bounds: Range | None = None,
    order: int | None = None,
    states: tuple[str, ...] | None = None,
    start: Start | None = None,
    **options: Unpack[Options],
) -> dict[str, Spread]:
    """The limits of the present regime in one parameter, over draws of the others.

    A draw may have lost that regime already. Its limit is then found from a safer value, since to
    leave it out would err on the unsafe side.

    Args:
        system, y, args, vary, bounds, order, options: as in `find_limits`.
        draws, states, start: as in `Chances`.
        count: how many of the draws to take.

    Returns:
        A `Spread` under `"below"` and `"above"`, for each side that has a limit at `args`.

    Raises:
        SolveError, TypeError, ValueError: as `find_limits` does.
    """
    problem = examine(system, y, named_numbers(args, vary), options)
    regime, present = find_regime(problem, order).regime, float(args[vary])
    own = limits_in(regime, vary, bounds, Wanted(False, False))
    ends = dict(zip(_SIDES, search_ends(regime, vary, bounds, float(own.unit))))
    values = _trial_values(own, bounds or range_of(system.ranges, vary, present))
    found: dict[str, list[float]] = {name: [] for name in _SIDES if getattr(own, name).found}
    order = 0 if regime.posed.system._section.free else order
    with collected_doubts():
        for each in _drawn(problem, vary, draws, count, states, start) if found else ():
            same = _same_regime(each, vary, values, order, _kind(regime))
            for name, limits in found.items():
                way = ends[name], float(own.unit), _SIDES[name]
                limits.append(_limit(same, vary, *way) if same else np.nan)
    return {
        k: _spread(np.array(x), present, _SIDES[k], f"the limit {k} {vary}")
        for k, x in found.items()
    }


def threshold_quantiles(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    vary: str,
    draws: Mapping[str, ArrayLike],
    *,
    count: int = defaults.LIMIT_DRAWS,
    states: tuple[str, ...] | None = None,
    start: Start | None = None,
    **keywords: Any,
) -> Spread:
    """The collapse threshold in one parameter, over draws of the others.

    Args:
        system, y, args, vary, keywords: as in `find_threshold`.
        draws, count, states, start: as in `limit_quantiles`.

    Returns:
        Its quantiles.

    Raises:
        SolveError, TypeError, ValueError: as `find_threshold` does.
    """
    own, values = find_threshold(system, y, args, vary, **keywords), []
    problem = examine(system, y, named_numbers(args, vary), {})
    with collected_doubts():
        for each in _drawn(problem, vary, draws, count, states, start):
            tries = (
                find_threshold(
                    system, each.y, each.args, vary, guess=guess, throw=False, **keywords
                )
                for guess in (own, None)
            )
            same = (x.value for x in tries if is_ok(x.status) and x.side == own.side)
            values.append(float(next(same, np.nan)))
    return _spread(np.array(values), float(args[vary]), -int(own.side), f"the threshold of {vary}")
