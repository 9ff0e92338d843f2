"""The invasion of one resident regime by the states that are absent from it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...core import status
from ...core.arguments import as_real, factor_key
from ...core.compile.closures import Selection
from ...core.compile.host import on_host
from ...core.display import shown
from ...core.status import SolveError, Status, as_status
from ...errors import BadInput, doubt
from ..cycles.cycle import (
    Cycle,
    distance_to_cycle,
    in_family,
    own_multipliers,
    turn_of,
)
from ..limits.regime import regime_of_start
from ..phase_space import Box
from ..problem import Problem, parameters_used
from .faces import as_resident, on_face
from .growth import Invader, per_turn, sizes_with
from .reproduction import reproduction_number
from .starts import Starts, box_of, count_extinctions, stretch_for
from .structure import listed, require_populations, sources

# A small relative change in a parameter or a state.
_NUDGE = 1e-3
# Two regimes are the same if their states agree to this part of their sizes.
_SAME = 1e-7


@shown("status", "multiplier", "growth_rate", "R0", "gradient")
class Invasion(eqx.Module):
    """What some states do when they are rare.

    Attributes:
        resident: the regime without them, as a `Cycle` whose `stable` and `multipliers` are those
            among the other states. It is None under a transformation, and on failure.
        multiplier: the factor by which they grow in the resident's period; if that is an
            equilibrium of order 0, in one unit of time. Below 1, they die out once rare.
        growth_rate: the logarithm of that factor, per unit of time.
        R0: the divisor of their births at which the multiplier is 1; NaN if no births were named.
        gradient, multiplier_gradient, R0_gradient: trees like `args`, with the derivatives of the
            growth rate and of those two. They are NaN in a parameter that would bring the states
            in.
        direction: the mix of the absent states that grows at that rate, and zero for the others.
        starts: how many were `tried` in a `box`, `died_out`, or were `unresolved`; or None.
        status: `no_convergence` if no resident regime was found, as in chaos.
    """

    resident: Cycle | None
    multiplier: Float[Array, ""]
    growth_rate: Float[Array, ""]
    R0: Float[Array, ""]
    gradient: PyTree
    multiplier_gradient: PyTree
    R0_gradient: PyTree
    direction: Float[Array, " n"]
    starts: Starts | None
    status: Status
    # Whether the resident is the same for all nearby starts, as it is not with a conserved total.
    _is_isolated: Any = np.True_


class Question(NamedTuple):
    """`absent` marks states, `names` are those of all states, and `births` those of the terms."""

    absent: np.ndarray
    names: tuple[str, ...]
    births: tuple[str, ...]


def _like_args(args: PyTree, slopes: Any) -> PyTree:
    return eqx.filter(Selection.of_all(args).put(args, slopes), eqx.is_inexact_array)


def no_invasion(y: Any, args: PyTree, code: int = int(status.NO_CONVERGENCE)) -> Invasion:
    nan = as_real(np.nan)
    unknown = _like_args(args, np.full(Selection.of_all(args).size, np.nan))
    return Invasion(None, nan, nan, nan, unknown, unknown, unknown, nan * y, None, as_status(code))


def _with_factors(problem: Problem, births: tuple[str, ...]) -> tuple[Problem, list[str]]:
    """The problem with an entry of `args` for each birth term, and the keys of those entries."""
    args = problem.args
    if not births:
        return problem, []
    if args is not None and not isinstance(args, dict):
        raise BadInput("To name the births, give args as a dict.")
    args = args or {}
    keys = [name if name in args else factor_key(name) for name in births]
    problem = problem._replace(args={key: as_real(1) for key in keys} | args)
    used = parameters_used(problem, keys)
    for name in (name for name, key in zip(births, keys) if key not in used):
        raise BadInput(
            f"The equations and jumps read no number or definition named {name!r}. Name the one "
            "that multiplies the births."
        )
    return problem, keys


def _brings_in(problem: Problem, absent: np.ndarray) -> np.ndarray:
    """For each real parameter, whether a change in it would raise an absent state from zero."""
    varied = Selection.of_all(problem.args)
    values = np.asarray(varied.take(problem.args))
    steps = _NUDGE * np.where(values == 0, 1, values) * np.linspace(1, 2, len(values))
    moved = lambda step: problem._replace(args=varied.put(problem.args, values + step))
    if not sources(moved(steps), absent).any():
        return np.zeros(len(steps), bool)
    return np.array([sources(moved(step), absent).any() for step in np.diag(steps)])


def nudged(y: Any, way: int = 1) -> np.ndarray:
    """A state nearby, in no special direction, with the same states at zero."""
    return y * (
        1
        + way
        * _NUDGE
        * np.random.default_rng(0).uniform(0.5, 1, len(y))
        * (-1) ** np.arange(len(y))
    )


def resident_of(problem: Problem, absent: np.ndarray) -> Cycle:
    """The regime on which the start ends without the absent states. A start that lies on an
    unstable regime is nudged off it."""
    face = on_face(problem, absent)
    try:
        regime = regime_of_start(face)[1]
    except SolveError:
        regime = regime_of_start(face.starting_at(nudged(face.y)))[1]
    return as_resident(problem, absent, regime)


@on_host
def solve_invasion(given: Problem, question: Question) -> Invasion:
    absent, names, births = question
    given = given.with_fixed_scale()
    require_populations(given, absent, names)
    try:
        resident = resident_of(given, absent)
    except SolveError as error:
        raise SolveError(
            f"No resident regime was found from the start without {listed(names, absent)}. {error}",
            error.status,
        ) from None
    problem, keys = _with_factors(given, births)
    invader = Invader(problem, resident, absent, absent)
    growth = invader.growth()
    multiplier, multiplier_slopes = per_turn(growth, resident)
    r0, r0_slopes = np.nan, np.nan * growth.slopes
    if keys:
        r0, r0_slopes = reproduction_number(invader, keys, growth, " and ".join(births))
    is_lost = _brings_in(problem, absent)

    def tree(slopes: np.ndarray) -> PyTree:
        found = _like_args(problem.args, np.where(is_lost, np.nan, slopes))
        return found if not keys else given.args and {key: found[key] for key in given.args}

    direction = np.zeros_like(given.y)
    direction[absent] = growth.direction
    numbers = map(as_real, (float(multiplier), float(growth.rate), float(r0)))
    gradients = map(tree, (growth.rate_slopes, multiplier_slopes, r0_slopes))
    isolated = np.bool_(not in_family(resident))
    return Invasion(resident, *numbers, *gradients, direction, None, Status.ok, isolated)  # pyright: ignore[reportCallIssue]


def is_same(one: Cycle, other: Cycle, size: np.ndarray) -> bool:
    return one.order == other.order and bool(distance_to_cycle(one.y, other.y[0], size) < _SAME)


def slowest_contraction(resident: Cycle) -> float:
    moduli = abs(np.asarray(own_multipliers(resident)))
    return float(np.log(moduli[moduli < 1 - 1e-8].max(initial=1e-3))) / turn_of(resident)


@on_host
def with_starts(
    problem: Problem, question: Question, found: Invasion, count: int, box: Box | None
) -> Invasion:
    """The result with the fate of this many starts, and with warnings of what limits its
    meaning."""
    absent, names, births = question
    problem = problem.with_fixed_scale()
    resident = found.resident
    assert resident is not None
    if in_family(resident):
        doubt(
            "the resident is one of a family, as when a total is conserved. It keeps the total "
            "that "
            f"the start has without {listed(names, absent)}; another start gives another answer."
        )
    if found.R0 == 0:
        doubt(f"R0 is 0, since {' and '.join(births)} adds nothing while those states are rare.")
    if not count:
        return found

    def keeps_out(y: np.ndarray) -> bool | None:
        try:
            other = resident_of(problem.starting_at(y), absent)
            if is_same(other, resident, size):
                return bool(found.growth_rate < 0)
            return Invader(problem, other, absent, absent).growth().rate < 0
        except SolveError:
            return None

    size = sizes_with(problem, resident)
    stretch = stretch_for(
        [float(found.growth_rate), slowest_contraction(resident)], turn_of(resident)
    )
    starts = count_extinctions(
        problem, absent, box_of(problem, size, box, names), count, stretch, keeps_out
    )
    if found.growth_rate < 0 and (left := starts.tried - starts.died_out - starts.unresolved):
        doubt(
            f"{listed(names, absent)} cannot invade, but did not die out from {left} of {count} "
            "starts at which they were common. Keeping them out is not enough to remove them."
        )
    return dataclasses.replace(found, starts=starts)
