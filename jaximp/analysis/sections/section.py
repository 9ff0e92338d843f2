"""Choosing the Poincaré section on which cycles are sought.

The result is called the posed problem: the user's, with its system restated so that the returns
start at time 0. Under forcing alone, the section is stroboscopic.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.arguments import as_real, check_order
from ...core.autonomy import WrongPeriod, require_autonomous
from ...core.compile.host import transforming, xp
from ...core.compile.jit import compiled
from ...core.impulses.schedule import nearest_date, reference_clock
from ...core.options import options_of
from ...core.paths.simulate import simulate
from ...core.status import is_ok
from ...core.system import Section, System, TimedImpulse, clocks
from ...errors import BadInput
from ..problem import Problem
from .counters import counters_and_modes
from .forcing import (
    common_period,
    first_dates,
    forcing_repeats,
    has_unconditional_clock,
    repeat_lengths,
)
from .frames import Frame, frame_of, in_frame
from .markers import unchanged, unmarked

DECLARE_PERIOD = (
    "If the forcing repeats, declare its period: period = 1 above a file's first section, or "
    "System(..., period=1). Otherwise use simulate."
)
# The phase at time 0. Any whole number would do, but 0 would give that state no typical size.
_FIRST_PHASE = 1.0


def require_periodic(problem: Problem) -> None:
    """Refuse a system that can have no cycle."""
    system, y, args, _ = problem
    if any(clock.at is not None for clock in clocks(system)):
        raise BadInput(
            "A list of dates comes to an end, so there is no cycle to find. Write the impulse "
            "with every and first, or use simulate."
        )
    if system.period is None:
        if not clocks(system):
            require_autonomous(system, y, args, "With no period or clock, a cycle", DECLARE_PERIOD)
    elif not transforming():
        period = repeat_lengths(system, args)[-1:]
        if not forcing_repeats(system, y, args, period)[0]:
            raise WrongPeriod(
                f"period: the equations do not repeat after the time {period[0]:.10g}. Give the "
                "period of their forcing exactly, as a formula such as 2*pi/w if need be."
            )


def _marked(problem: Problem) -> System:
    """The system with its counters and modes noted. If it has impulses and nothing reads the time,
    its declared period is dropped."""
    system, y, args, _ = problem
    if system.period is not None and system.impulses and problem.is_autonomous:
        system = dataclasses.replace(system, period=None)
    section = Section(*counters_and_modes(system, y, args))
    return system if section == Section() else dataclasses.replace(system, _section=section)


def _with_period_marker(system: System) -> System:
    strobe = TimedImpulse(system.period, unchanged)
    section = system._section._replace(strobe=True)
    return dataclasses.replace(system, impulses=(*system.impulses, strobe), _section=section)


def _has_first_dates(system: System) -> bool:
    return any(clock.first is not None for clock in clocks(system))


def _from_anchor(system: System, n: int) -> System:
    return (
        in_frame(Frame(system, reference_clock(system)), n) if _has_first_dates(system) else system
    )


def is_free(system: System, order: int | None = None) -> bool:
    """Whether the regimes of this order are those of an unforced flow, with no impulse."""
    return system.period is None and (order == 0 or not system.impulses)


def check_impulses(system: System, order: int | None) -> None:
    """Refuse an order that the system's impulses rule out."""
    if order is None:
        return
    check_order(order, least=0)
    if order == 0 and clocks(system):
        raise BadInput(
            "Order 0 is a regime with no impulse, but this model has a timed one. Leave the order "
            "out: a state of rest is then found too."
        )
    if order > 1 and is_free(system):
        raise BadInput("The order counts impulses, and this model has none. Leave the order out.")


def _with_no_impulse(problem: Problem) -> Problem:
    system = problem.system
    if system.period is not None and not (system.impulses and problem.is_autonomous):
        return problem._replace(system=stroboscopic(problem)[1])
    # A seed at rest may have states that are zero, and so gives no scale of its own.
    scale = system.scale if transforming() else problem.size
    free = dataclasses.replace(system, period=None, scale=scale, _section=Section(free=True))
    return problem._replace(system=free)


def on_section(problem: Problem, checked: bool = False, order: int | None = None) -> Problem:
    """The problem as the search for a cycle takes it. Of the `order`, it matters only whether it
    is 0.

    A clock that always fires sets the phase of a cycle. Otherwise, under forcing or a clock with an
    `only_if`, the phase is unknown, and becomes a state. Forcing alone is sampled once a period.
    `checked` skips `require_periodic`, for a system that has already passed it.
    """
    if not checked:
        require_periodic(problem)
    if order == 0 or is_free(problem.system):
        return _with_no_impulse(problem)
    system, y = _marked(problem), problem.y
    if not system.impulses:
        return problem._replace(system=_with_period_marker(system))
    if has_unconditional_clock(system) or (system.period is None and not clocks(system)):
        return problem._replace(system=_from_anchor(system, y.size))
    with_phase = in_frame(Frame(system, phase=True), y.size)
    return problem._replace(system=with_phase, y=xp.append(y, as_real(_FIRST_PHASE)))


def stroboscopic(problem: Problem) -> tuple[System, System]:
    """The system with a return in every period of its forcing, even if no impulse fires: on its
    own time axis, and on that of a search for its cycles."""
    if problem.system._section.marker:
        return problem.system, problem.system
    require_periodic(problem)
    system = _marked(problem)
    if system.period is not None and not has_unconditional_clock(system):
        system = _with_period_marker(system)
    return system, _from_anchor(system, problem.y.size)


def long_run(system: System, n: int) -> System:
    """A posed system on the user's own time axis, once all its clocks have started."""
    frame = frame_of(system)
    base = system if frame is None else frame.base
    return in_frame(Frame(base), n) if _has_first_dates(base) else base


def origin_of(system: System, args: PyTree) -> Array:
    """The user's time at a posed system's time 0."""
    frame = frame_of(system)
    return as_real(0) if frame is None else _origin(frame, args)


_origin = compiled(Frame.origin)


@compiled
def outside_times(frame: Frame, y: Array, times: Array, impulses: Array, args: PyTree) -> Array:
    """The user's times for a cycle's jumps. `times` are measured from the jump that led to `y`."""
    if not frame.phase:
        return times + frame.origin(args)
    turns = jnp.floor(y[-1] + 1e-9)
    times = times + (y[-1] - turns) * common_period(frame.base, args)
    for index, clock in enumerate(frame.base.impulses):
        if isinstance(clock, TimedImpulse):
            # The date must be exact: a flight from just short of it would fire the tick again.
            times = jnp.where(impulses == index, nearest_date(clock, times, args), times)
    return times


def start_on_section(posed: Problem) -> Problem:
    """The problem with its start moved along the user's path from time 0, to the first time at
    which every clock has started and the phase is that of the section. It runs only on the host."""
    system, y, args, settings = posed
    frame = frame_of(system)
    if frame is None or not _has_first_dates(frame.base):
        return posed
    n = y.size - frame.phase
    origin, period = origin_of(system, args), common_period(frame.base, args)
    wait = np.ceil((np.max(first_dates(frame.base, args)) - origin) / period)
    if not np.isfinite(until := origin + wait * period):
        return posed
    options = options_of(settings)
    path = simulate(frame.base, y[:n], args, until, samples=1, throw=False, **options)
    return posed.starting_at(np.append(path.final, y[n:])) if is_ok(path.status) else posed


def at_time_zero(posed: Problem) -> Problem:
    """A problem in the user's states and time whose path from time 0 is that of the posed problem,
    shifted by a whole number of periods. It runs only on the host."""
    system, seed, args, settings = posed
    frame = frame_of(system)
    if system._section.marker:
        return posed._replace(system=unmarked(system))
    if frame is None:
        impulses = system.impulses[: len(system.impulses) - system._section.strobe]
        own = dataclasses.replace(system, impulses=impulses, _section=Section())
        return posed._replace(system=own)
    n, period = seed.size - frame.phase, common_period(frame.base, args)
    t0 = seed[-1] * period if frame.phase else origin_of(system, args)
    running = dataclasses.replace(long_run(system, n), _section=Section())
    options, until = options_of(settings), (np.floor(t0 / period) + 1) * period
    path = simulate(running, seed[:n], args, until, t0=t0, samples=1, throw=False, **options)
    return Problem(running, as_real(path.final), args, settings)
