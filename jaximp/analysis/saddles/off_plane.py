"""Collapse thresholds in any number of states: where the stable cycle runs into a connection."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...core import status
from ...core.arguments import Parameters, as_real, real_names
from ...core.pointwise import jumps
from ...core.status import SolveError, Status, as_status, is_ok
from ...errors import BadInput
from ...ranges import Range
from ..continuation.connections import CONNECTIONS
from ..continuation.fixed_points import Family, Legs
from ..continuation.gradients import with_gradient
from ..limits.follow import BranchEnd
from ..limits.limit import Limits, Wanted, follow_both_ways, limits_in
from ..limits.regime import Regime, find_regime
from ..problem import Problem
from .closure import keeps_populations
from .search import KINDS, Threshold, start_values
from .splitting import CONNECTION


def no_threshold(n: int, args: Parameters, vary: str) -> Threshold:
    nan = np.float64(np.nan)
    fields: dict[str, Any] = dict(  # noqa: C408
        value=nan,
        side=np.int32(0),
        stable=np.False_,
        confirmed=np.False_,
        saddles=np.full((2, n), nan),
        y_before=np.full(n, nan),
        y=np.full(n, nan),
        status=as_status(status.NO_CONVERGENCE),
        _kind=np.int32(0),
        _loop=None,
        _slope=nan,
        _unit=nan,
        _size=np.full(n, nan),
        _goal=CONNECTION,
        _gradient={name: nan for name in real_names(args) if name != vary},
    )
    return Threshold(**fields)


def _regimes(problem: Problem, vary: str, bounds: Range | None) -> Iterator[Regime]:
    """The stable cycles at the parameter's own value and then at other start values, where
    found."""
    ends = as_real(bounds or (-np.inf, np.inf))
    for value in start_values(ends, problem.unit(vary), problem.args[vary]):
        with contextlib.suppress(SolveError):
            yield find_regime(problem.with_values({vary: value})).regime


def _wipes_out(family: Family, legs: Legs, value: float) -> bool:
    """Whether a jump of the last cycle would leave none of some population, at this `value`."""
    system, args = family.system, family.args | {family.names[0]: as_real(value)}
    return not all(
        keeps_populations(system, args, before, after, as_real(family.size))
        for fired, before in zip(legs.fired, legs.y_before)
        for after, has_fired in zip(jumps(system, before, args), fired)
        if has_fired
    )


def _threshold_at(reached: BranchEnd, blank: Threshold) -> Threshold | None:
    _, family, special, *_ = reached
    if special is None or special.bifurcation.kind not in CONNECTIONS:
        return None
    point = with_gradient(family, special)
    link, legs = point._defining_data, special.point.info
    if not is_ok(point.status) or _wipes_out(family, legs, point.value):
        return None
    return dataclasses.replace(
        blank,
        value=as_real(point.value),
        side=np.int32(-np.sign(family.span[0])),
        stable=np.True_,
        confirmed=np.True_,
        saddles=np.stack([link.target if link.leaving is None else link.source, link.target]),
        y_before=legs.y_before[-1],
        y=legs.y[-1],
        status=Status.ok,
        _kind=np.int32(KINDS.index(point.kind)),
        _gradient={name: as_real(slope) for name, slope in (point.gradient or {}).items()},
    )


def follow_to_threshold(problem: Problem, vary: str, bounds: Range | None) -> Threshold:
    """The nearest connection at which the first stable cycle found ends. It runs on the host."""
    blank = no_threshold(problem.y.size, problem.args, vary)
    with np.errstate(all="ignore"):
        if (regime := next(_regimes(problem, vary, bounds), None)) is None:
            return blank
    return _nearest(regime, vary, bounds, blank, problem.args[vary]) or blank


def _nearest(
    regime: Regime, vary: str, bounds: Range | None, blank: Threshold, present: Any
) -> Threshold | None:
    ends_reached = follow_both_ways(regime, vary, bounds, regime.unit(vary))
    found = [each for follower in ends_reached if (each := _threshold_at(follower, blank))]
    return min(found, key=lambda each: abs(each.value - present), default=None)


def connection_ahead(problem: Problem, vary: str, bounds: Range | None) -> Threshold | None:
    """The nearest connection in the range that ends the stable cycle of the present values."""
    low, high = bounds or (-np.inf, np.inf)
    _, y, args, _ = problem
    present = args[vary]
    reach = bounds and (min(low, float(present)), max(high, float(present)))
    try:
        regime = find_regime(problem).regime
        found = _nearest(regime, vary, reach, no_threshold(y.size, args, vary), present)
    except (SolveError, BadInput):
        return None
    return found if found and low <= found.value <= high else None


def what_ends_the_cycle(problem: Problem, vary: str, bounds: Range | None) -> Limits | None:
    """The limits of the stable cycle at the present values, if there is one."""
    if bounds and not bounds[0] <= problem.args[vary] <= bounds[1]:
        bounds = None
    try:
        regime = find_regime(problem).regime
        return limits_in(regime, vary, bounds, Wanted(beyond=False))
    except (SolveError, BadInput):
        return None


def ends_in_words(limits: Limits | None, vary: str) -> str:
    if limits is None:
        return "No stable cycle was found at the present values, whose end could be named instead."
    parts = []
    for side, limit in (("Below", limits.below), ("Above", limits.above)):
        where = f"{vary} = {limit.value:.9g}" if is_ok(limit.status) else f"about {limit.value:.4g}"
        end = f"ends at {where} ({limit.kind})" if limit.found else f"was followed to {where}"
        parts.append(f"{side} the present value, the stable cycle {end}.")
    return " ".join(parts)
