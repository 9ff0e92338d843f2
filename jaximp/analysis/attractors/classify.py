"""The long-run fate of a start: a cycle, an equilibrium or chaos, with Lyapunov exponents."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...core import status
from ...core.arguments import check_order
from ...core.compile.closures import frozen
from ...core.compile.host import choose, on_host, transforming, unless_idle, xp
from ...core.compile.pure import purify
from ...core.display import shown
from ...core.failure import nan_unless, without_derivative
from ...core.impulses.initial_events import initial_events
from ...core.jacobian import with_counters_reset
from ...core.linalg import norm
from ...core.options import Settings, next_to_nothing, underflows
from ...core.pointwise import linearised_field
from ...core.scales import typical_size
from ...core.shared_flight import compile_ahead
from ...core.status import Label, Status, as_status, label
from ...core.system import System
from ...errors import BadInput
from ..equilibria.roots import nearest_root, spectrum
from ..problem import Problem
from ..sections.forcing import in_step
from ..sections.section import is_free, origin_of, stroboscopic
from .lyapunov import (
    Exponents,
    ReturnRecord,
    average,
    error_of_mean,
    is_chaotic,
    per_unit_time,
    record_returns,
)
from .recurrence import EXACT, Confirmed, best_recurrence, confirm_cycle, is_impulse

KINDS = ("unresolved", "cycle", "equilibrium", "chaos")
_UNRESOLVED, _CYCLE, _EQUILIBRIUM, _CHAOS = range(4)

# Fewer impulses give no averages, and more no longer fit in memory.
_LEAST_IMPULSES = 40
_MOST_IMPULSES = 10**7
# Newton's method is tried from a close return within this distance, or in chaos within the second.
_PROMISING = 0.1
_PROMISING_IN_CHAOS = 1e-4
# A flight that has settled lies within this many typical sizes of its equilibrium.
_SETTLED = 0.1
# The stricter distance near a centre or an undamped focus.
_ON_IT = 1e-6
# A complex eigenvalue whose damping ratio is below this counts as undamped.
_NEUTRAL = 1e-7


@shown("status", "kind", "order", "period", "lyapunov_per_impulse", "uncertainty_per_impulse")
class Attractor(eqx.Module):
    """Where a start ends up. For derivatives, call `find_cycle` from `y[-1]`.

    Attributes:
        kind: `"cycle"`, `"equilibrium"`, `"chaos"` or `"unresolved"`.
        order: the number of impulses in a cycle's minimal period, and otherwise 0. A cycle on
            which none of the impulses fires has order 0 too.
        period: that of a cycle, and otherwise NaN.
        stable: whether it is a cycle or an equilibrium with no positive exponent. A zero exponent
            counts as stable, though other starts may then move away.
        y: the states after the last jumps, latest last; or the equilibrium, repeated. Under
            forcing the run may hold fewer jumps than `keep`, and the first rows are then NaN. If
            the attractor has no jump, these are the states at the start of each period, or with no
            forcing at the peaks of the first state that oscillates.
        lyapunov_per_impulse: the largest exponent of the return map.
        uncertainty_per_impulse: its standard error.
        lyapunov_spectrum: all n exponents per unit time, largest first.
        lyapunov_uncertainty: their standard errors.
        status: `ok` unless a flight failed.
    """

    order: Int[Array, ""]
    period: Float[Array, ""]
    stable: Bool[Array, ""]
    y: Float[Array, "keep n"]
    lyapunov_per_impulse: Float[Array, ""]
    uncertainty_per_impulse: Float[Array, ""]
    lyapunov_spectrum: Float[Array, " n"]
    lyapunov_uncertainty: Float[Array, " n"]
    status: Status
    _kind: Int[Array, ""]
    # Whether the run was still on its way to the cycle or equilibrium when it ended.
    _extrapolated: Bool[Array, ""] = eqx.field(default_factory=lambda: np.False_, kw_only=True)

    @property
    def kind(self) -> Label:
        return label(KINDS, self._kind)


class RunLength(NamedTuple):
    impulses: int
    transient: int
    max_order: int
    keep: int


def after_transient(impulses: int, transient: int | None) -> int:
    return impulses - (impulses // 4 if transient is None else transient)


def run_length(impulses: int, transient: int | None, max_order: int, keep: int) -> RunLength:
    check_order(max_order)
    left = after_transient(impulses, transient)
    if keep < 1 or left > impulses:
        raise BadInput("keep must be at least 1, and transient must not be negative.")
    needed = max(2 * max_order + 2, keep, _LEAST_IMPULSES)
    if left < needed or impulses > _MOST_IMPULSES:
        raise BadInput(
            f"After the transient there must be at least {needed} impulses, and in all at most ten "
            f"million; there are {left:,} of {impulses:,}. Change the number of impulses."
        )
    return RunLength(impulses, impulses - left, max_order, keep)


@on_host
def solve_attractor(problem: Problem, run: RunLength) -> Attractor:
    compile_attractor_ahead(problem, run)
    _, y, args, settings = problem
    system, posed = stroboscopic(problem)
    origin = frozen(origin_of(posed, args))
    flown = purify(system, y, args)
    pure = flown if posed is system else purify(posed, y, args)
    inputs = flown.values, y
    pure = pure._replace(values=frozen(pure.values))
    system, args = flown.system, frozen(flown.values)
    y = initial_events(system, frozen(y), args, xp.zeros((), y.dtype)).y
    typical = typical_size(system, y, args)
    record, stop, code = record_returns(system, y, args, typical, run.impulses, settings)
    underflowed, full_record = underflows(record.y), record
    record = jax.tree.map(lambda x: x[run.transient :], record)
    visited = record.y
    record = record._replace(y=with_counters_reset(system, record.y))
    flying = code == status.OK

    size = xp.maximum(xp.max(xp.abs(record.y), axis=0), 1e-2 * typical)
    mean = average(system, record, args, settings)
    ticks = in_step(pure.system, pure.values, record.fired, record.time - origin)
    recurrence = best_recurrence(record, ticks, run.max_order, size)
    chaotic = flying & is_chaotic(record, mean, size) & (recurrence.distance > EXACT)
    promising = flying & (recurrence.distance < xp.where(chaotic, _PROMISING_IN_CHAOS, _PROMISING))
    cycle = confirm_cycle(pure, record, recurrence, size, run.max_order, settings, promising)

    cyclic = cycle.found & ~cycle.at_rest
    exponents: Exponents = choose(cycle.found, cycle.exponents, mean)
    largest = lambda values: xp.append(values, xp.full(1, np.nan, y.dtype))[0]
    rates, errors = per_unit_time(system, exponents)
    states, per_impulse = visited[-run.keep :], exponents
    if system._section.strobe:
        counted = _counted_returns(system, record, cycle)
        states = _last_counted(visited, counted, run.keep)
        per_impulse = _per_impulse(exponents, counted, cycle)
    kind = xp.select([cyclic, cycle.found, chaotic], [_CYCLE, _EQUILIBRIUM, _CHAOS], _UNRESOLVED)
    moving = Attractor(
        order=xp.where(cyclic, cycle.order, 0),
        period=xp.where(cyclic, cycle.period, xp.nan),
        stable=cycle.found & cycle.stable,
        y=xp.where(cycle.found & cycle.at_rest, cycle.y, states),
        lyapunov_per_impulse=largest(per_impulse.rates),
        uncertainty_per_impulse=largest(per_impulse.errors),
        lyapunov_spectrum=rates,
        lyapunov_uncertainty=errors,
        status=as_status(code),
        _kind=kind.astype(xp.int32),
        _extrapolated=cycle.found & ~cycle.arrived,
    )
    stopped = code == status.NO_IMPULSE
    look = lambda: _equilibrium(system, stop, args, typical, run.keep, settings)
    equilibrium, is_near = unless_idle(stopped, look, (moving, stopped))
    resting = stopped & is_near
    result = choose(resting, equilibrium, moving)
    is_underflow_artefact = (
        underflowed & (result._kind != _CHAOS) & (result._kind != _UNRESOLVED) & ~result.stable
    )
    result = choose(is_underflow_artefact, _unresolved(result), result)
    is_tiny = _has_vanished(full_record, typical)
    vanished = (code == status.BLOW_UP) & is_tiny.any()
    # Where the states themselves underflow, a ratio of two is ragged, and the steps run out.
    vanished |= (code == status.STEP_LIMIT) & is_tiny.all() & underflowed
    look = lambda: _vanishing(full_record, typical, result)
    result = choose(vanished, unless_idle(vanished, look, result), result)
    result = nan_unless(flying | resting | vanished, result, ())
    return without_derivative(result, inputs)


def _last_states(record: ReturnRecord, count: int) -> Array:
    """The states after the last `count` flights that succeeded."""
    return record.y[xp.maximum(xp.sum(record.wait > 0) - xp.arange(count, 0, -1), 0)]


def _has_vanished(record: ReturnRecord, typical: Array) -> Array:
    """Which states are so small that their powers underflow. A ratio of two such powers, or its
    derivative, is then 0/0, so the flight fails though nothing has blown up."""
    last = abs(_last_states(record, 1)[0])
    return (record.wait[0] > 0) & (last > 0) & (last < next_to_nothing() ** 0.25 * typical)


def _vanishing(record: ReturnRecord, typical: Array, like: Attractor) -> Attractor:
    """The fate of a run that failed as some states vanished: extinction, if all of them did."""
    states = _last_states(record, len(like.y))
    extinct = (_has_vanished(record, typical) | (states[-1] == 0)).all()
    blank = _unresolved(dataclasses.replace(like, y=states))
    return dataclasses.replace(
        blank,
        y=xp.where(extinct, 0, states),
        stable=extinct,
        status=as_status(status.OK),
        _kind=xp.where(extinct, _EQUILIBRIUM, _UNRESOLVED).astype(xp.int32),
    )


def _unresolved(fate: Attractor) -> Attractor:
    """The fate with its last states, and no verdict or exponents."""
    blank = jax.tree.map(lambda x: x * xp.nan if eqx.is_inexact_array(x) else x, fate)
    kind = xp.int32(_UNRESOLVED)
    return dataclasses.replace(blank, y=fate.y, order=0 * fate.order, _kind=kind)


def _counted_returns(system: System, record: ReturnRecord, cycle: Confirmed) -> Array:
    """Which returns are impulses, and do not merely mark a period of the forcing. On an attractor
    with no impulse, the periods stand in for them."""
    fired = is_impulse(system, record.fired)
    return fired | ~fired.any() | (cycle.found & (cycle.order == 0))


def _last_counted(states: Array, counted: Array, keep: int) -> Array:
    """The last `keep` of the counted states, after rows of NaN if there are fewer."""
    rows = xp.argsort(counted, stable=True)[-keep:]
    return xp.where(counted[rows, None], states[rows], xp.nan)


def _per_impulse(per_return: Exponents, counted: Array, cycle: Confirmed) -> Exponents:
    """Exponents per counted return. The share of those is exact on a cycle. Otherwise it is a mean
    over the run, whose error adds to that of the exponents."""
    rates, errors, wait = per_return
    counts = counted.astype(wait.dtype)
    is_exact = cycle.found & (cycle.order > 0)
    share = xp.where(is_exact, cycle.order.astype(wait.dtype) * wait / cycle.period, counts.mean())
    share_error = xp.where(is_exact, 0, error_of_mean(counts))
    errors = errors + xp.where(share_error > 0, abs(rates) * share_error / share, 0)
    return Exponents(rates / share, errors / share, wait / share)


def _equilibrium(
    system: System, stop: Array, args: PyTree, typical: Array, keep: int, settings: Settings
) -> tuple[Attractor, Array]:
    """The equilibrium at which a flight that stopped at `stop` rests, and whether there is one."""
    rest, is_root = nearest_root(system, stop, args, typical)
    rates = spectrum(linearised_field(system, rest, args)[1])[::-1]
    real_parts = rates.real
    # A flight also stops on a closed orbit, which may be a small one round a focus or a centre.
    circled = ((rates.imag != 0) & (real_parts > -_NEUTRAL * abs(rates))).any()
    distance = norm((rest - stop) / xp.maximum(typical, xp.abs(rest)))
    is_near = distance < xp.where(circled, _ON_IT, _SETTLED)
    nan = xp.full((), xp.nan, stop.dtype)
    result = Attractor(
        order=xp.int32(0),
        period=nan,
        stable=real_parts[0] <= 0,
        y=xp.tile(rest, (keep, 1)),
        lyapunov_per_impulse=nan,
        uncertainty_per_impulse=nan,
        lyapunov_spectrum=real_parts,
        lyapunov_uncertainty=100 * settings.rtol * xp.abs(real_parts),
        status=as_status(status.OK),
        _kind=xp.int32(_EQUILIBRIUM),
    )
    return result, is_root & is_near


def compile_attractor_ahead(problem: Problem, run: RunLength) -> None:
    """Start compiling what `solve_attractor` needs, while the caller does something else."""
    if not (transforming() or is_free(problem.system)):
        _, y, args, settings = problem
        flown, posed = stroboscopic(problem)
        # Start the slower compilation first, though only a cycle that must be confirmed needs it.
        compile_ahead(posed, y, args, settings)
        record_returns.ahead(flown, y, args, y, run.impulses, settings)
