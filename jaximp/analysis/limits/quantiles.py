"""A limit, or a collapse threshold, found anew for each of some draws of the other parameters."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Unpack

import numpy as np
from jaxtyping import ArrayLike, Float

from ... import defaults
from ...core.arguments import Parameters, filled_in, named_numbers, state_names
from ...core.chance.table import DrawTable
from ...core.options import Options, take_options
from ...core.records.starts import Start, started
from ...core.status import SolveError, is_ok
from ...core.system import System
from ...errors import BadInput, collected_doubts, doubt
from ...parallel.progress import track
from ...ranges import Range, range_of
from ..problem import Problem, examine
from ..saddles.derivatives import threshold_gradient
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
        beyond: the share of the solved draws for which the present value is already past it. If
            the varied parameter is drawn too, each draw has its own present value.
        values: that of each draw: infinite if no limit was found that far, and NaN if the draw was
            not solved.
    """

    quantiles: dict[float, float]
    errors: dict[float, float]
    beyond: float
    values: Float[np.ndarray, " draws"]


def _quantiles(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Hazen's quantiles, of values that may be infinite."""
    ordered, places = np.sort(values), np.clip(shares * len(values) - 0.5, 0, len(values) - 1)
    between = np.interp(places, np.arange(len(values)), ordered)
    return np.where(np.isfinite(between), between, ordered[np.round(places).astype(int)])


def _spread(values: np.ndarray, total: int, present: np.ndarray, side: int, what: str) -> Spread:
    """`values` are those of a systematic sample, in its order, from `total` draws. `present` is the
    varied parameter in each of them."""
    solved, shares = values[~np.isnan(values)], np.array(defaults.QUANTILES)
    if lost := len(values) - len(solved):
        doubt(f"{what} was not found for {lost} of {len(values)} draws, which its quantiles lack.")
    if len(solved) < 2:
        blank = dict.fromkeys(defaults.QUANTILES, np.nan)
        return Spread(blank, blank, np.nan, values)
    with np.errstate(invalid="ignore"):
        found = _quantiles(solved, shares)
        # The variance of the share below a quantile, by successive differences (Wolter 1984).
        changes = np.sum(np.diff(solved[:, None] <= found, axis=0), axis=0)
        reach = np.sqrt(changes / (2 * len(solved) ** 2) + shares * (1 - shares) / total)
        errors = (_quantiles(solved, shares + reach) - _quantiles(solved, shares - reach)) / 2
    if np.isinf(found).any():
        doubt(
            f"for {np.isinf(solved).sum()} draws, {what} lies beyond the search, if there is one."
        )
    is_open = lost / len(values) > np.minimum(shares, 1 - shares) / 4
    by_share = lambda x: dict(zip(defaults.QUANTILES, np.where(is_open, np.nan, x).tolist()))
    beyond = float(np.mean(side * (present - values)[~np.isnan(values)] > 0))
    return Spread(by_share(found), by_share(errors), beyond, values)


def _chosen(table: DrawTable, count: int, args: Parameters, gradient: Mapping[str, Any]) -> Any:
    """The rows of a systematic sample, in the order that the `gradient` predicts for their values.
    It is as fair as a random one, and far steadier if the prediction is any good."""
    guess = np.zeros(table.count)
    for name in sorted(table.columns.keys() & gradient.keys()):
        own, column = float(args[name]), np.asarray(table.columns[name])
        # Ridges are straighter in logarithms.
        change = own * np.log(column / own) if (column * own > 0).all() else column - own
        guess += np.nan_to_num(float(gradient[name]) * change)
    count = min(count, table.count)
    places = (np.arange(count) + 0.5) * table.count / count
    return np.argsort(guess, kind="stable")[places.astype(int)]


class _Draws(NamedTuple):
    """A `table` of draws, how many are `taken`, and what else makes a problem of each."""

    table: DrawTable
    taken: int
    states: tuple[str, ...]
    formulas: Start

    @staticmethod
    def of(problem: Problem, draws: Any, count: int, states: Any, start: Start | None) -> "_Draws":
        states = state_names(states, problem.y.size)
        table = DrawTable.of(draws, problem.system.ranges)
        named_numbers(problem.args, *(name for name in table.columns if name not in states))
        if not table.count or count < 2:
            raise BadInput("Quantiles need draws, and a count of at least 2.")
        formulas = {name: x for name, x in (start or {}).items() if name not in table.columns}
        return _Draws(table, count, states, formulas)

    def rows(self, problem: Problem, gradient: Any) -> np.ndarray:
        return _chosen(self.table, self.taken, problem.args, gradient)

    def present(self, problem: Problem, vary: str, rows: np.ndarray) -> np.ndarray:
        column = self.table.columns.get(vary, np.full(self.table.count, problem.args[vary]))
        return np.asarray(column)[rows]

    def problems(self, problem: Problem, vary: str, rows: np.ndarray) -> Iterator[Problem]:
        """The varied parameter keeps its plain value, from which each search sets out."""
        for i in track(rows, f"Draws of {vary}"):
            row = {name: column[i] for name, column in self.table.columns.items() if name != vary}
            y, args = filled_in(problem.y, problem.args, self.states, row)
            yield problem._replace(y=started(y, args, self.states, self.formulas, {}), args=args)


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
    low, high = [x + (present - x) / 100 if np.isfinite(x) else x for x in ranges]
    return list(dict.fromkeys(np.clip(found, low, high).tolist()))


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


def _limit(regime: Regime | None, vary: str, end: float, unit: float, side: int) -> float:
    if regime is None:
        return np.nan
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
    drawn = _Draws.of(problem, draws, count, states, start)
    regime, present = find_regime(problem, order).regime, float(args[vary])
    own = limits_in(regime, vary, bounds, Wanted(beyond=False))
    if not (limits := {name: x for name in _SIDES if (x := getattr(own, name)).found}):
        return {}
    ends = dict(zip(_SIDES, search_ends(regime, vary, bounds, float(own.unit))))
    values = _trial_values(own, bounds or range_of(system.ranges, vary, present))
    nearest = min(limits.values(), key=lambda limit: abs(limit.value - present))
    order, rows = 0 if regime.posed.system._section.free else order, []
    chosen = drawn.rows(problem, nearest.gradient)
    with collected_doubts():
        for each in drawn.problems(problem, vary, chosen):
            same = _same_regime(each, vary, values, order, _kind(regime))
            rows.append([_limit(same, vary, ends[k], float(own.unit), _SIDES[k]) for k in limits])
    presents = drawn.present(problem, vary, chosen)
    return {
        name: _spread(x, drawn.table.count, presents, _SIDES[name], f"the limit {name} {vary}")
        for name, x in zip(limits, np.transpose(rows))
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
    problem = examine(system, y, named_numbers(args, vary), {})
    drawn = _Draws.of(problem, draws, count, states, start)
    own, values = find_threshold(system, y, args, vary, **keywords), []
    gradient = threshold_gradient(system, own, args, vary, **take_options(dict(keywords)))
    chosen = drawn.rows(problem, gradient)
    with collected_doubts():
        for each in drawn.problems(problem, vary, chosen):
            search = functools.partial(find_threshold, system, each.y, each.args, vary, **keywords)
            tries = (search(guess=guess, throw=False) for guess in (own, None))
            same = (x.value for x in tries if is_ok(x.status) and x.side == own.side)
            values.append(float(next(same, np.nan)))
    present, what = drawn.present(problem, vary, chosen), f"the threshold of {vary}"
    return _spread(np.array(values), drawn.table.count, present, -int(own.side), what)
