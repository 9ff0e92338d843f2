"""Reverse-mode derivatives of a flight, for fields with very many parameters.

The event is located as usual. A Diffrax adjoint then differentiates a plain solve up to that time,
and the implicit function theorem adds the change in the time itself.
"""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import status
from ..compile.closures import with_derivative_of
from ..compile.host import xp
from ..derivatives.event_time import at_event
from ..failure import stop_gradient_unless
from .components import join
from .event_loop import FlightEnd, integrate
from .problem import BoundProblem, FlightProblem, Values
from .sensitivity import fired_guard
from .solvers import adaptive, terms_for

# The adjoint's checkpoints are laid out for this many steps. A longer solve has NaN derivatives.
_MOST_STEPS = 4096


def solve_with_adjoint(
    problem: FlightProblem, z: Array, values: Values, active: Array
) -> FlightEnd:
    """Locate the event, then differentiate a plain `diffeqsolve` up to its time."""
    outcome = integrate(problem, *jax.lax.stop_gradient((z, values)), active)
    ok = outcome.code == status.OK
    z, values = stop_gradient_unless(ok, (z, values))
    end = _replay(problem, z, values, jnp.where(ok, outcome.time, 0))
    # The values are those of the checked flight; the replay supplies derivatives alone.
    field = lambda t, z: problem.field(t, z, values.field)
    guard = lambda t, z: fired_guard(problem, outcome, t, z, values.guards)
    t, z = at_event(field, guard, outcome.time, with_derivative_of(end, outcome.z), ok)
    return outcome._replace(
        time=with_derivative_of(t, outcome.time), z=with_derivative_of(z, outcome.z)
    )


def _replay(problem: FlightProblem, z: Array, values: Values, time: Array) -> Array:
    """The state at `time`, or NaN. One tangent is integrated beside it, so that the steps are short
    enough for the derivative too."""
    settings = problem.settings
    assert settings.adjoint is not None

    def field(t: PyTree, both: tuple[Array, Array], values: PyTree) -> tuple[Array, Array]:
        z, probe, fixed = jax.lax.stop_gradient((*both, values))
        turn = jax.jvp(lambda z: problem.field(t, z, fixed), (z,), (probe,))[1]
        return problem.field(t, both[0], values), turn

    probe = xp.max(jnp.abs(jax.lax.stop_gradient(z)))
    # Under the flight's own tolerances, a rare population keeps its relative accuracy.
    atol = join(BoundProblem(problem, *jax.lax.stop_gradient((values, z))).atols)
    solver = adaptive(dataclasses.replace(settings, atol=values.atol))
    solution = diffrax.diffeqsolve(
        terms_for(solver, field),
        solver,
        jnp.zeros_like(time),
        time,
        None,
        (z, jnp.where(probe > 0, probe, 1) * jnp.linspace(1, 2, z.size, dtype=z.dtype)),
        values.field,
        stepsize_controller=diffrax.PIDController(
            rtol=settings.rtol, atol=atol, dtmax=settings.max_step_size
        ),
        adjoint=settings.adjoint,
        max_steps=min(settings.max_steps, _MOST_STEPS),
        throw=False,
    )
    factor = jnp.where(solution.result == diffrax.RESULTS.successful, 1, jnp.nan)
    return factor * solution.ys[0][-1]  # pyright: ignore[reportOptionalSubscript]
