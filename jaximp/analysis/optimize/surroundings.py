"""What lies around an optimum: its limits, its collapse thresholds, and whether the start reaches
it."""

import dataclasses

from ...core.options import options_of
from ...core.status import SolveError, is_ok
from ...errors import BadInput, collected_doubts, doubt
from ..attractors.replay import replay, with_outcome
from ..continuation.connections import CONNECTIONS
from ..cycles.verdicts import check_cycle
from ..equilibria.find import find_equilibria
from ..limits.limit import Limits, Wanted, limits_in
from ..saddles.threshold import find_threshold
from ..sections.section import start_on_section
from .multistart import Search
from .optimum import Optimum


def with_replay(search: Search, best: Optimum, where: str | None) -> Optimum:
    """The optimum, with whether the start has `reached` it. Unless `where` is None, it warns if the
    cycle is inaccurate or is not reached. `where` is the prefix of the latter warning."""
    if best.cycle is None or not is_ok(best.status):
        return best
    posed = search.posed.with_values(best.cycle_parameters)
    if where is not None:
        check_cycle(posed, best.cycle)
    outcome = replay(start_on_section(posed), best.cycle)
    return dataclasses.replace(best, cycle=with_outcome(best.cycle, outcome, where))


def limits_around(search: Search, best: Optimum) -> dict[str, Limits]:
    """The limits of a stable optimum in each varied parameter; none on failure or in float32."""
    if best.cycle is None or not best.cycle.stable or search.posed.y.dtype != "float64":
        return {}
    try:
        regime = search.regime(best.cycle_parameters, best.cycle)
        return {k: limits_in(regime, k, None, Wanted(beyond=False)) for k in best.parameters}
    except (SolveError, BadInput) as error:
        doubt(f"the limits around the optimum were not found. {error}")
        return {}


def has_planar_loops(search: Search) -> bool:
    """Whether `find_threshold` can look for loops with a jump, in the plane."""
    section = search.posed.system._section
    return not (section.phase or section.free) and search.posed.is_smooth_planar


def collapse_near(search: Search, best: Optimum) -> tuple[dict[str, float], dict[str, str]]:
    """The thresholds that the cycle would meet, were one parameter moved from the optimum; and
    for each parameter for which none was found, the reason."""
    planar = has_planar_loops(search)
    ahead, unknown = {}, {}
    for (name, present), low in zip(best.parameters.items(), search.problem.low):
        values = _planar_connections(search, best, name) if planar else _connections(best, name)
        # A negative threshold is ignored unless the parameter's lower bound is negative.
        if values := [value for value in values if value >= 0 or low < 0]:
            ahead[name] = min(values, key=lambda value: abs(value - present))
        else:
            unknown[name] = "No saddle connection was found that ends this cycle. See its limits."
    return ahead, unknown


def _connections(best: Optimum, name: str) -> list[float]:
    limits = best.limits.get(name)
    sides = (limits.below, limits.above) if limits else ()
    return [float(x.value) for x in sides if x.kind in CONNECTIONS and is_ok(x.status)]


def _planar_connections(search: Search, best: Optimum, name: str) -> list[float]:
    """The saddle connection that `find_threshold` finds, which may lie beyond the nearest limit."""
    system, y, args, settings = search.posed.with_values(best.parameters)
    with collected_doubts():
        if not any(e.kind == "saddle" for e in find_equilibria(system, y, args)):
            return []
    found = find_threshold(system, y, args, name, throw=False, **options_of(settings))
    on_its_side = (best.parameters[name] - float(found.value)) * float(found.side) > 0
    return [float(found.value)] if on_its_side else []
