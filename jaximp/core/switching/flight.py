"""The flight along any field: whole if it is smooth, and otherwise in segments."""

import dataclasses
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .. import status
from ..compile.closures import hoist
from ..derivatives.event_time import Closure
from ..derivatives.forward import by_forward_mode
from ..failure import stop_gradient_unless
from ..integrate.flight import (
    Flight,
    FlightFunctions,
    FlightOptions,
    Guard,
    GuardKind,
    fly_smooth,
    hoist_functions,
)
from ..options import Settings
from .segments import Chain, fly_chain
from .surfaces import Surfaces, may_switch


def fly(
    field: Closure,
    guards: Sequence[Guard],
    y: Array,
    settings: Settings,
    *,
    integrand: Closure | None = None,
    active: ArrayLike = True,
    t0: ArrayLike = 0.0,
    limits: ArrayLike = np.inf,
    forced: Array | None = None,
) -> Flight:
    """Fly from `y`, differentiably in it and in all that the functions close over.

    `integrand` is a scalar to integrate along the way. `t0` is the time that the functions add to
    their own. The other keywords are those of `FlightOptions`.
    """
    functions = hoist_functions(field, guards, y, integrand)
    options = FlightOptions(active, (t0,), limits, forced)
    if GuardKind.RECURRING in functions.kinds or _switches(functions, y):
        return _in_segments(functions, guards, y, settings, options)
    return fly_smooth(functions, y, settings, options)


def _surfaces(
    functions: FlightFunctions, y: Array, of_rates: Sequence[Array], of_levels: Sequence[Array]
) -> Surfaces:
    def both(t: Array, y: Array) -> tuple[Array, tuple[Array, ...]]:
        z = jnp.pad(y, (0, functions.size - y.size))
        return functions.rates.call(t, z, of_rates), functions.levels.call(t, y, of_levels)

    return Surfaces(both, y)


def _switches(functions: FlightFunctions, y: Array) -> bool:
    if not (may_switch(functions.rates.jaxpr) or may_switch(functions.levels.jaxpr)):
        return False
    return len(_surfaces(functions, y, functions.rates.values, functions.levels.values)) > 0


def _in_segments(
    functions: FlightFunctions,
    guards: Sequence[Guard],
    y: Array,
    settings: Settings,
    options: FlightOptions,
) -> Flight:
    n, (t0,) = y.size, options.times
    date = lambda guard, t, y: guard.value(t, y) if guard.kind == GuardKind.RECURRING else t
    dates = hoist(lambda t, y: tuple(date(guard, t, y) for guard in guards), y)
    parts = functions.rates, functions.levels, functions.conditions, dates
    autonomous = not any(part.uses_time for part in parts[:3])
    forced = () if options.forced is None else (options.forced,)
    own = y, t0, options.active, options.limits, settings.atol, *forced
    # An array that several parts read has one tangent.
    inputs = {id(x): x for x in itertools.chain(own, *(part.values for part in parts))}
    places = {key: place for place, key in enumerate(inputs)}
    own_places = [places[id(x)] for x in own]
    part_places = [[places[id(x)] for x in part.values] for part in parts]

    def run(given: Sequence[Array]) -> tuple[Array, PyTree]:
        y, t0, active, limits, atol, *forced = (given[i] for i in own_places)
        of_rates, of_levels, of_conditions, of_dates = (
            [given[i] for i in each] for each in part_places
        )
        chain = Chain(
            surfaces=_surfaces(functions, y, of_rates, of_levels),
            conditions=lambda t, y: functions.conditions.call(t, y, of_conditions),
            dates=lambda t, y: dates.call(t, y, of_dates),
            directions=functions.directions,
            kinds=functions.kinds,
            autonomous=autonomous,
            n=n,
            # A loop of unknown length has no checkpoints for an adjoint.
            settings=dataclasses.replace(settings, atol=atol, adjoint=None),
            options=FlightOptions(active, (t0,), limits, *forced),
        )
        flight = fly_chain(chain, jnp.pad(y, (0, functions.size - n)))
        numbers = jnp.hstack([flight.time, flight.integral, flight.y])
        numbers = stop_gradient_unless(flight.code == status.OK, numbers)
        return numbers, (flight.fired, flight.code, flight.slides)

    numbers, flags = by_forward_mode(run)(tuple(map(jnp.asarray, inputs.values())))
    return Flight(numbers[0], numbers[2:], numbers[1], *flags)
