"""The manifolds of planar saddles, and where they meet the impulse and phase sets."""

from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...core import status
from ...core.arguments import prepare
from ...core.autonomy import require_periodic
from ...core.compile.closures import frozen
from ...core.compile.jit import compiled
from ...core.failure import nan_unless, raise_if_failed
from ...core.integrate.flight import Guard, fly
from ...core.jacobian import is_planar
from ...core.linalg import cross, determinant, norm, perpendicular
from ...core.options import Options, Settings
from ...core.poincare import apply_jumps, guard_of
from ...core.scales import onto_guard, typical_size
from ...core.status import Status, as_status
from ...core.system import Impulse, System, field_of, jumped, level, thresholds
from ..equilibria.roots import as_root, nearest_root, snapped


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


class Saddle(NamedTuple):
    """`rates` and `directions` are those of the stable manifold, then of the unstable."""

    y: Array
    rates: Array
    directions: Array
    valid: Array


def require_planar(system: System, y: Array, args: PyTree, purpose: str) -> None:
    if not is_planar(system, y):
        found = f"{y.size} state{'s' * (y.size > 1)}" if y.size != 2 else "a timed impulse"
        raise ValueError(
            f"{purpose} needs a planar model: two states, and thresholds only. "
            f"This one has {found}. "
            "Continuation of its cycle will show where that ends."
        )
    require_periodic(system, y, args)


def saddle_near(system: System, y: Array, args: PyTree, size: Array) -> Saddle:
    """The saddle that Newton's method finds from `y`, differentiable in `args`."""
    field = field_of(system, args)
    y, found = frozen(nearest_root(field_of(system, frozen(args)), frozen(y), size))
    y = as_root(field, y)
    jacobian = jax.jacfwd(field)(y) * size / size[:, None]
    (a, b), (c, d) = jacobian
    valid = found & (determinant(jacobian) < 0)
    root = jnp.sqrt(jnp.where(valid, ((a - d) / 2) ** 2 + b * c, 1))
    rates = (a + d) / 2 + jnp.stack([-root, root])

    def eigenvector(rate: Array) -> Array:
        one, other = jnp.stack([b, rate - a]), jnp.stack([rate - d, c])
        vector = jnp.where(norm(one) > norm(other), one, other)
        vector = snapped(vector / jnp.linalg.norm(vector), 1)
        return size * jnp.where(
            jnp.where(vector[1] == 0, vector[0], vector[1]) < 0, -vector, vector
        )

    return Saddle(y, rates, jnp.stack([eigenvector(rate) for rate in rates]), valid)


def departure(saddle: Saddle, direction: Array, settings: Settings) -> Array:
    """A start on the manifold. Its error, the square of the offset, is well below `rtol`."""
    return saddle.y + max(1e-7, 0.1 * settings.rtol**0.5) * direction


def fly_branch(
    system: System, y: Array, args: PyTree, sign: int, guards: Any, settings: Settings, active: Any
) -> Any:
    """A flight with no jump, forwards or (with `sign` -1) backwards in time."""
    field = field_of(system, args)
    return fly(lambda t, y: sign * field(y), guards, y, settings, active=active)


def firing_guards(system: System, args: PyTree, sign: int) -> list[Guard]:
    """The impulses' guards for a flight forwards (1) or backwards (-1); with 0, either way."""
    guards = (guard_of(impulse, jnp.zeros(()), args) for impulse in system.impulses)
    return [guard._replace(direction=sign * guard.direction) for guard in guards]


def _phase_guard(impulse: Impulse, args: PyTree, near: Array, size: Array) -> Guard:
    """The signed distance from the image of the impulse set. The jump need not be invertible."""
    zero, anchor = jnp.zeros((), near.dtype), frozen(onto_guard(impulse, near, args, size))
    guard = jax.value_and_grad(lambda w: level(impulse, zero, w, args))

    def offset(y: Array) -> tuple[Array, Array]:
        def improve(w: Array, _: None) -> Any:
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
    system, y, args, settings = prepare(system, saddle, args, options)
    require_planar(system, y, args, "A saddle's manifold")
    return raise_if_failed(
        _manifold(system, y, args, stable, jnp.sign(side).astype(float), settings), throw
    )


@compiled
def _manifold(
    system: System, y: Array, args: PyTree, stable: bool, side: Array, settings: Settings
) -> Manifold:
    size = typical_size(system, y, args)
    saddle = saddle_near(system, y, args, size)
    direction = side * saddle.directions[0 if stable else 1]
    start, sign = departure(saddle, direction, settings), -1 if stable else 1
    follow = lambda guards: fly_branch(system, start, args, sign, guards, settings, saddle.valid)
    hit = follow(firing_guards(system, args, 0 if stable else 1))
    phase = follow([_phase_guard(impulse, args, y, size) for impulse in thresholds(system)])
    landing = apply_jumps(system, hit.fired, jnp.zeros(()), hit.y, args)
    code = jnp.where(saddle.valid, jnp.minimum(hit.code, phase.code), status.NO_CONVERGENCE)
    return Manifold(
        *nan_unless(saddle.valid, (saddle.y, direction / jnp.linalg.norm(direction)), args),
        *nan_unless(hit.code == status.OK, (hit.y, landing), args),
        nan_unless(phase.code == status.OK, phase.y, args),
        as_status(code),
    )
