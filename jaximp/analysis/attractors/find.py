"""Where a start ends up, whether its impulses go on or not."""

import dataclasses
from typing import Unpack

import jax.core
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from ... import defaults
from ...core import status
from ...core.compile.host import on_host, transforming
from ...core.failure import raise_if_failed, without_derivative
from ...core.impulses.initial_events import doubt_start
from ...core.options import Options
from ...core.status import as_status, code_of, is_ok
from ...core.system import System
from ...errors import doubt
from ..free.orbit import FreeOrbit
from ..free.oscillation import marker_weights
from ..free.regime import free_cycle_on
from ..free.rest import approached_equilibrium, is_left_again
from ..free.search import settle
from ..host_call import call_host
from ..problem import Problem, examine
from ..sections.markers import at_peaks
from ..sections.section import is_free, on_section, require_periodic
from .classify import KINDS, Attractor, RunLength, run_length, solve_attractor

# An exponent below this fraction of the largest is zero.
_NEUTRAL = 1e-7


def find_attractor(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree = None,
    *,
    impulses: int = defaults.IMPULSES,
    transient: int | None = None,
    max_order: int = defaults.ATTRACTOR_ORDER,
    keep: int = defaults.KEEP,
    throw: bool = True,
    **options: Unpack[Options],
) -> Attractor:
    """Iterate the return map from `y`, and say where it ends up. Works under `jit` and `batch`.

    A cycle is confirmed by Newton's method. Chaos needs an exponent that is clearly positive.
    What is neither, such as slow convergence or an invariant circle, is `"unresolved"`. So is a
    run that loses a population to underflow where it should come back; its exponents are NaN.

    If no impulse fires in the long run, the peaks of a state take their place, and a cycle has
    order 0. Under a transformation, a system with no impulse calls back to the host. One whose
    impulses stop then has the status `no_impulse`, unless it rests at an equilibrium of a smooth
    field.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        impulses: how many to follow, the transient included.
        transient: how many to leave out of the averages; by default a quarter.
        max_order: the highest order of cycle to look for.
        keep: how many of the last states to return.
        throw: whether a failed flight raises. If not, it gives NaN and a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        The kind of attractor, its last states and its exponents. A `Doubt` warns if the run
        ended before it had arrived.

    Raises:
        SolveError: if a flight fails other than by coming to rest, and `throw` is set.
        TypeError, ValueError: as `find_cycle` does, and if too few impulses follow the transient.

    >>> model = ji.load("pei-wang")
    >>> fate = ji.find_attractor(model.system, model.start, model.parameters | {"q": 36.0})
    >>> fate.kind, int(fate.order)
    ('cycle', 10)
    """
    problem = examine(system, y, args, options)
    run = run_length(impulses, transient, max_order, keep)
    if not transforming():
        doubt_start(problem.system, problem.y, problem.args)
    fate = fate_of(problem, run)
    if not transforming() and fate._extrapolated:
        doubt(
            f"after {impulses:,} impulses the start was closing in on this {fate.kind}, but had "
            "not arrived. Follow more impulses to be sure that it does."
        )
    return raise_if_failed(fate, throw)


def fate_of(problem: Problem, run: RunLength) -> Attractor:
    if not is_free(problem.system):
        fate = solve_attractor(problem, run)
        return fate if transforming() or not needs_free_search(fate) else _again(problem, run, fate)
    require_periodic(problem)
    if not transforming():
        return free_fate(problem, run)
    with jax.core.eval_context():
        blank = _no_fate(np.zeros(problem.y.shape, problem.y.dtype), run, status.OK)
    fate = call_host(lambda row: free_fate(row, run), blank, problem, ["attractor", run])
    return without_derivative(fate, (problem.y, problem.args))


def needs_free_search(fate: Attractor) -> np.ndarray:
    """Whether the impulses stopped (in each of a batch), and the path came to no isolated
    equilibrium."""
    rates = abs(np.asarray(fate.lyapunov_spectrum))
    is_neutral = rates.min(axis=-1) <= _NEUTRAL * rates.max(axis=-1)
    has_stopped = (fate.kind == "equilibrium") & np.isnan(fate.lyapunov_per_impulse)
    return (np.asarray(code_of(fate.status)) == status.NO_IMPULSE) | (has_stopped & is_neutral)


def _again(problem: Problem, run: RunLength, fate: Attractor) -> Attractor:
    """The fate of the free search, or the first `fate` if that finds nothing."""
    found = free_fate(problem, run) if problem.is_autonomous else fate
    return found if is_ok(found.status) and found.kind != "unresolved" else fate


def _no_fate(y: np.ndarray, run: RunLength, code: int | np.integer) -> Attractor:
    """An unresolved run that stopped at `y`, or one that failed."""
    nan, unknown = np.full((), np.nan, y.dtype), np.full_like(y, np.nan)
    states = np.tile(y if code == status.OK else unknown, (run.keep, 1))
    fields = np.int32(0), nan, np.False_, states, nan, nan, unknown, unknown
    return Attractor(*fields, as_status(code), np.int32(KINDS.index("unresolved")))  # pyright: ignore[reportArgumentType]


def _at_rest(posed: Problem, rest: FreeOrbit, arrived: bool, run: RunLength) -> Attractor:
    cycle = free_cycle_on(posed, rest)
    rates = cycle.eigenvalues.real
    return dataclasses.replace(
        _no_fate(np.asarray(cycle.y[0]), run, status.OK),
        stable=cycle.stable,
        lyapunov_spectrum=rates,
        lyapunov_uncertainty=100 * posed.settings.rtol * abs(rates),
        _kind=np.int32(KINDS.index("equilibrium")),
        _extrapolated=np.bool_(not arrived),
    )


@on_host
def free_fate(problem: Problem, run: RunLength) -> Attractor:
    """The fate of a start whose impulses stop, if it has any."""
    posed = on_section(problem, checked=True, order=0)
    y, code = settle(posed)
    if code not in (status.NO_IMPULSE, status.STEP_LIMIT):
        return _no_fate(np.asarray(y), run, code)
    start, posed = posed, posed.starting_at(y)
    rest, arrived = approached_equilibrium(posed)
    if rest and is_left_again(start, rest):
        return _no_fate(np.asarray(y), run, status.OK)
    if rest:
        return _at_rest(posed, rest, arrived, run)
    for weights in marker_weights(posed):
        fate = solve_attractor(at_peaks(posed, weights), run)
        if is_ok(fate.status) and fate.kind != "equilibrium":
            return dataclasses.replace(fate, order=np.int32(0))
    return _no_fate(np.asarray(y), run, status.OK if code == status.NO_IMPULSE else code)
