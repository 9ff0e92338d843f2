"""How far each parameter can go before the start's stable cycle is lost."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Unpack, overload

import jax.core
import numpy as np
from jaxtyping import ArrayLike, Float

from ...core.arguments import Parameters, named_numbers, real_names
from ...core.compile.host import transforming
from ...core.failure import raise_if_failed, without_derivative
from ...core.options import Options
from ...core.status import SolveError
from ...core.system import System
from ...errors import BadInput, doubt
from ...parallel.progress import track
from ...ranges import Range, check_range
from ..attractors.classify import compile_attractor_ahead
from ..continuation.branch_ends import diagnose_ahead
from ..host_call import call_host, with_slopes
from ..problem import Problem, examine, parameters_used
from ..sections.section import check_impulses, require_periodic
from .limit import Limit, Limits, Wanted, limits_in, no_limits, tightness
from .regime import RUN, Present, find_regime

# For each parameter its range, or None to look as far as seems useful.
Ranges = Mapping[str, Range | None]


@overload
def find_limits(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    vary: str,
    *,
    bounds: Range | None = None,
    order: int | None = None,
    beyond: bool = True,
    throw: bool = True,
    **options: Unpack[Options],
) -> Limits: ...
@overload
def find_limits(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    vary: list[str] | tuple[str, ...] | Ranges | None = None,
    *,
    order: int | None = None,
    beyond: bool = True,
    throw: bool = True,
    **options: Unpack[Options],
) -> dict[str, Limits]: ...
def find_limits(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    vary: str | Sequence[str] | Ranges | None = None,
    *,
    bounds: Range | None = None,
    order: int | None = None,
    beyond: bool = True,
    throw: bool = True,
    **options: Unpack[Options],
) -> Limits | dict[str, Limits]:
    """Follow the start's stable cycle both ways in a parameter, to where it is lost.

    Works under `jit`, `vmap`, `batch`, `grad` and `jacfwd`, by calling back to the host for one
    row after another. It needs float64.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        vary: a name; or several, as a list or as a dict with a range or None for each. By default
            every real number in `args` that the dynamics use.
        bounds: for one name, its range. Without one, the search goes 10 times the parameter's size
            below its value, and 100 times above. It always keeps inside the system's `ranges`.
        order: that of the cycle; by default, whichever the start leads to. It is 0 for an
            equilibrium or an oscillation on which no impulse fires.
        beyond: whether to find what happens just beyond each limit.
        throw: whether having no stable cycle raises. If not, it gives NaN and a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        For one name, its `Limits`. Otherwise a dict of them, which outside a transformation has
        the tightest margin first. A `Doubt` warns where the search stalled.

    Raises:
        SolveError: if no stable cycle is found at the present values, and `throw` is set.
        TypeError, ValueError: as `continue_cycles` does, and if a range lacks the present value.

    >>> model = ji.load("pei-wang")
    >>> limits = ji.find_limits(model.system, model.start, model.parameters, "q")
    >>> limits.below.kind, limits.above.kind, round(float(limits.above.value), 6)
    ('transcritical', 'flip', 13.01591)
    """
    if bounds is not None and not isinstance(vary, str):
        raise BadInput("bounds goes with one name. Give vary as a dict with a range for each.")
    if vary is None and isinstance(args, Mapping):
        vary = parameters_used(examine(system, y, named_numbers(args), options), list(args))
    ranges = ranges_of(args, {vary: bounds} if isinstance(vary, str) else vary)
    problem = examine(system, y, named_numbers(args, *ranges), options)
    check_impulses(system, order)
    # Gradients list the parameters in the order in which they were given.
    problem = problem._replace(args={name: problem.args[name] for name in args})
    if transforming():
        found = _transformed(problem, ranges, order)
    else:
        found = _plain(problem, ranges, order, Wanted(beyond=beyond), throw)
    checked = {name: raise_if_failed(limits, throw) for name, limits in found.items()}
    return checked[vary] if isinstance(vary, str) else checked


def ranges_of(args: Parameters, vary: Sequence[str] | Ranges | None) -> Ranges:
    if not vary:
        raise BadInput("There is no parameter to vary. Give args as a dict of numbers.")
    given = vary if isinstance(vary, Mapping) else dict.fromkeys(vary)
    return {k: None if bounds is None else check_range(k, bounds) for k, bounds in given.items()}


def require_inside(args: Parameters, ranges: Ranges) -> None:
    for name, bounds in ranges.items():
        if bounds and not bounds[0] <= float(args[name]) <= bounds[1]:
            raise BadInput(
                f"The range of {name} must include its present value, {float(args[name]):g}."
            )


def _blank(args: Parameters, ranges: Ranges) -> dict[str, Limits]:
    others = lambda name: [other for other in args if other in real_names(args) and other != name]
    return {name: no_limits(args[name], others(name)) for name in ranges}


def solve_limits(
    problem: Problem, ranges: Ranges, order: int | None
) -> tuple[dict[str, Limits], Present | None]:
    """The search on the host, with failure as data. In a sweep or a batch, values that do not suit
    one row must not stop the others."""
    try:
        require_inside(problem.args, ranges)
        present = find_regime(problem, order)
    except (SolveError, BadInput):
        return _blank(problem.args, ranges), None
    wanted = Wanted(beyond=False)
    return {k: limits_in(present.regime, k, ranges[k], wanted) for k in ranges}, present


def _plain(
    problem: Problem, ranges: Ranges, order: int | None, wanted: Wanted, throw: bool
) -> dict[str, Limits]:
    require_inside(problem.args, ranges)
    if wanted.beyond:
        compile_attractor_ahead(problem, RUN)
    try:
        present = find_regime(problem, order)
    except SolveError:
        if throw:
            raise
        return _blank(problem.args, ranges)
    diagnose_ahead(present.regime.posed)
    names = track(list(ranges), "Limits")
    found = {k: limits_in(present.regime, k, ranges[k], wanted) for k in names}
    doubt_unreached(present)
    doubt_stalls(found)
    return dict(sorted(found.items(), key=lambda item: tightness(item[1])))


def doubt_unreached(present: Present) -> None:
    if not (seen := present.replay()).reached:
        cycle = "a stable cycle from elsewhere" if seen.reached is False else "a stable cycle"
        doubt(f"these are the limits of {cycle}: this start {seen.fate}.")


def doubt_stalls(found: Mapping[str, Limits]) -> None:
    for name, limits in found.items():
        for limit in (limits.below, limits.above):
            if limit.kind == "stalled":
                doubt(
                    f"the cycle could not be followed past {name} = {limit.value:.6g}, for no "
                    "cause that is recognised. Its limit may lie further on."
                )


def _transformed(problem: Problem, ranges: Ranges, order: int | None) -> dict[str, Limits]:
    require_periodic(problem)
    args = problem.args
    search = lambda row: solve_limits(row, ranges, order)[0]
    found = call_host(search, _blank_numbers(args, ranges), problem, ["limits", ranges, order])

    def moving(limit: Limit, name: str) -> Limit:
        value = with_slopes(limit.value, limit.gradient, args, name)
        gradient = without_derivative(limit.gradient, args)
        return dataclasses.replace(limit, value=value, gradient=gradient)

    return {
        name: dataclasses.replace(
            found[name],
            below=moving(found[name].below, name),
            above=moving(found[name].above, name),
            present=args[name],
        )
        for name in ranges
    }


def _blank_numbers(args: Parameters, ranges: Ranges) -> dict[str, Limits]:
    """`_blank` with nothing traced in it."""
    names = real_names(args)
    with jax.core.eval_context():
        return _blank(dict.fromkeys(names, np.float64(0)), ranges)
