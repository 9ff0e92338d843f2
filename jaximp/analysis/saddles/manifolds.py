"""The manifolds of planar saddles, and where they meet the impulse and phase sets."""

from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...core import status
from ...core.arguments import as_real
from ...core.compile.closures import frozen
from ...core.compile.host import xp
from ...core.compile.jit import compiled
from ...core.display import shown
from ...core.failure import nan_unless, raise_if_failed
from ...core.impulses.saltation import apply_jumps
from ...core.integrate.flight import Guard
from ...core.linalg import cross, norm, perpendicular
from ...core.options import Options
from ...core.poincare import guard_of
from ...core.scales import onto_guard
from ...core.status import Status, as_status
from ...core.switching.flight import fly
from ...core.system import Impulse, System, field_of, jumped, level, thresholds
from ..problem import Problem, examine
from .saddle import departure, require_planar, saddle_near


@shown("status", "saddle", "on_impulse_set", "landing", "on_phase_set")
class Manifold(eqx.Module):
    """One branch of a saddle's manifold. A point that it does not reach is NaN.

    Attributes:
        saddle: the equilibrium.
        direction: the eigenvector along which the branch leaves it.
        on_impulse_set: where an unstable branch first fires, or a stable one first meets a guard.
        landing: where the jump takes that point.
        on_phase_set: where the branch first meets the image of the impulse set.
        status: `ok` if it meets either set.
    """

    saddle: Float[Array, "2"]
    direction: Float[Array, "2"]
    on_impulse_set: Float[Array, "2"]
    landing: Float[Array, "2"]
    on_phase_set: Float[Array, "2"]
    status: Status


def _phase_guard(impulse: Impulse, args: PyTree, anchor: Array, size: Array) -> Guard:
    """The signed distance from the image of the impulse set. The jump need not be invertible.

    The search for the nearest point of the image begins at `anchor`, on the impulse set.
    """
    zero = jnp.zeros((), anchor.dtype)
    guard = jax.value_and_grad(lambda w: level(impulse, zero, w, args))

    def offset(y: Array) -> tuple[Array, Array]:
        def improve(w: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            value, normal = guard(w)
            w = w - value * normal / jnp.sum(normal**2)
            along = perpendicular(normal)
            image, tangent = jax.jvp(
                lambda w: jumped(impulse, zero, w, args) / size, (w,), (along,)
            )
            miss = y / size - image
            w = w + along * jnp.sum(tangent * miss) / jnp.sum(tangent**2)
            return w, (cross(tangent, miss) / jnp.linalg.norm(tangent), norm(miss))

        distances, misses = jax.lax.scan(improve, anchor, length=10)[1]
        return distances[-1], misses[-1]

    return Guard(lambda t, y: offset(y)[0], 0, lambda t, y: offset(y)[1] < 1e-6)


def saddle_manifold(
    system: System,
    saddle: Float[ArrayLike, "2"],
    args: PyTree = None,
    *,
    stable: bool = False,
    side: int = 1,
    throw: bool = True,
    **options: Unpack[Options],
) -> Manifold:
    """Follow one branch of a planar saddle's unstable (or `stable`) manifold.

    Derivatives include the motion of the saddle itself. Works under `jit`, `vmap`, `grad`,
    `jacfwd` and `hessian`.

    Args:
        system: a flow in two states, with thresholds only.
        saddle: the saddle, roughly.
        args: the parameters.
        stable: whether to follow the stable manifold, backwards in time.
        side: with 1 the branch leaves towards larger values of the second state (or, if it runs
            along the first axis, of the first); with -1, the other way.
        throw: whether a failure raises. If not, it gives NaN and a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        Where the branch meets the impulse and phase sets.

    Raises:
        SolveError: if there is no saddle or the branch meets neither set, and `throw` is set.
        TypeError, ValueError: if an argument is malformed, or the system is not planar.

    >>> model = ji.load("xiao-dai-holling1")
    >>> branch = ji.saddle_manifold(model.system, jnp.array([1.0, 0.0]), model.parameters)
    >>> round(float(branch.on_impulse_set[0]), 7)
    0.8739916
    """
    problem = examine(system, saddle, args, options)
    require_planar(problem, "A saddle's manifold")
    return raise_if_failed(_manifold(problem, stable, xp.sign(as_real(side))), throw)


@compiled
def _manifold(problem: Problem, stable: bool, side: Array) -> Manifold:
    system, y, args, settings = problem
    size = problem.size
    saddle = saddle_near(system, y, args, size)
    direction = side * saddle.directions[0 if stable else 1]
    start = departure(saddle, direction, settings)
    field = field_of(system, args)
    directed = lambda t, y: -field(y) if stable else field(y)
    follow = lambda guards: fly(directed, guards, start, settings, active=saddle.valid)
    guards = [guard_of(impulse, jnp.zeros(()), args) for impulse in system.impulses]
    hit = follow([guard._replace(direction=0) if stable else guard for guard in guards])
    count = len(system.impulses)
    anchors = frozen(onto_guard(system, np.arange(count), jnp.tile(y, (count, 1)), args, size))
    phase = follow([_phase_guard(i, args, at, size) for i, at in zip(thresholds(system), anchors)])
    landing = apply_jumps(system, hit.fired, jnp.zeros(()), hit.y, args)
    code = jnp.where(saddle.valid, jnp.minimum(hit.code, phase.code), status.NO_CONVERGENCE)
    return Manifold(
        *nan_unless(saddle.valid, (saddle.y, direction / jnp.linalg.norm(direction)), args),
        *nan_unless(hit.code == status.OK, (hit.y, landing), args),
        nan_unless(phase.code == status.OK, phase.y, args),
        as_status(code),
    )
