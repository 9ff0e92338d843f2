"""Pseudo-equilibria: points of a switch at which the sliding flow is at rest."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ...core.compile.closures import frozen
from ...core.compile.host import xp
from ...core.compile.jit import compiled
from ...core.linalg import eigenvalues
from ...core.options import epsilon
from ...core.switching.filippov import Flow, Mode, flow_in, marked
from ...core.switching.motion import field_surfaces, switch_count
from ...core.switching.surfaces import Surfaces
from ...core.system import System


def _mode_beside(surfaces: Surfaces, which: Array, y: Array, size: Array) -> Mode:
    """The mode that slides on the marked surface, at its point nearest to `y`."""
    t, none = jnp.zeros((), y.dtype), jnp.zeros(len(surfaces), y.dtype)
    sides = lambda y: surfaces.nudged(t, y, none)[1]
    y = frozen(y)
    offset = lambda z: marked(which, surfaces.offsets(surfaces.held(t, z, sides(y))[1]))
    gap, normal = jax.value_and_grad(offset)(y)
    across = size**2 * normal / jnp.linalg.norm(size * normal)
    foot = y - gap * across / jnp.sum(normal * across)
    beside = epsilon() ** 0.5 * across
    return frozen(Mode(sides(foot + beside), sides(foot - beside), which))


class SlidingBalance(eqx.Module):
    """The equations of a pseudo-equilibrium, as a field in the state and one more unknown: the
    weight of the upper side in Filippov's convex combination of the two fields. At a zero, that
    combination vanishes and the state lies on the surface that `which` marks."""

    system: System
    which: Any
    size: Any

    def __call__(self, t: ArrayLike, z: Array, args: PyTree) -> Array:
        y, share, zero = z[:-1], z[-1], jnp.zeros((), z.dtype)
        surfaces = field_surfaces(self.system, y, args)
        mode = _mode_beside(surfaces, self.which, y, self.size)
        ((above,), levels), ((below,), _) = (surfaces.held(zero, y, side) for side in mode[:2])
        gap = marked(self.which, surfaces.offsets(levels))
        return jnp.append(below + share * (above - below), gap)


def balances(system: System, y: Array, args: PyTree, size: ArrayLike) -> list[System]:
    """A system with a `SlidingBalance` as its field, for each switch of the field."""
    field = System(system.field)
    count = switch_count(field, y, args)
    return [System(SlidingBalance(field, which, size)) for which in np.eye(count, dtype=bool)]


@compiled
def sliding_spectrum(balance: SlidingBalance, y: Array, args: PyTree) -> tuple[Array, Array]:
    """The eigenvalues along the surface, and whether both sides push towards it."""
    surfaces = field_surfaces(balance.system, y, args)
    mode = _mode_beside(surfaces, balance.which, y, balance.size)

    def rates(y: Array) -> tuple[Array, Flow]:
        flow = flow_in(surfaces, mode, jnp.zeros((), y.dtype), y)
        return flow.result[0], flow

    jacobian, flow = jax.jacfwd(rates, has_aux=True)(y)
    # Sliding keeps the surface's level constant, which gives a zero eigenvalue. It is sorted last.
    return eigenvalues(jacobian)[:-1], (flow.normal_rate[0] < 0) & (flow.normal_rate[1] > 0)


def with_share(box: Array, size: Array) -> tuple[Array, Array]:
    """The box and the sizes for a `SlidingBalance`."""
    return xp.vstack([box, np.array([0, 1], box.dtype)]), xp.append(size, np.ones(1, size.dtype))
