"""Floquet multipliers: the eigenvalues of the monodromy matrix, without its trivial one.

The matrix comes from the variational equations, or in the plane from Liouville's formula.
"""

from typing import Unpack

from jaxtyping import Array, Complex, Float, PyTree

from ...core import status
from ...core.compile.host import to_jax, xp
from ...core.compile.jit import compiled
from ...core.failure import nan_unless
from ...core.jacobian import LegMethod, follow, transverse
from ...core.legs import ScaledJacobian, is_smooth_planar, planar_leg, variational_leg
from ...core.linalg import eigenvalues
from ...core.options import Options, Settings
from ...core.system import System
from ...errors import BadInput
from .cycle import Cycle, examine_cycle, is_equilibrium


def multipliers_of(system: System, y: Array, args: PyTree, slope: ScaledJacobian) -> Array:
    return eigenvalues(transverse(system, y, args, slope.matrix) * xp.exp(slope.log_gain))


def floquet_multipliers(
    system: System, cycle: Cycle, args: PyTree = None, **options: Unpack[Options]
) -> Complex[Array, " m"]:
    """A cycle's non-trivial multipliers from the variational equations, in any dimension.

    Their error is absolute, near `rtol`. In the plane, `planar_multiplier` gives an independent
    check.

    Args:
        system: the flow and its impulses.
        cycle: one of its cycles.
        args: the parameters at which the cycle was found.
        options: the solver's keywords; see `Options`.

    Returns:
        The multipliers, largest modulus first; NaN if the cycle cannot be integrated.

    Raises:
        TypeError, ValueError: if an argument is malformed.
    """
    system, y, args, settings = examine_cycle(system, cycle, args, options)
    found = _multipliers(system, y, args, len(cycle.y), settings, variational_leg)
    return to_jax(xp.where(is_equilibrium(cycle), cycle.multipliers, found))


def planar_multiplier(
    system: System, cycle: Cycle, args: PyTree = None, **options: Unpack[Options]
) -> Float[Array, ""]:
    """The multiplier of a planar cycle by the analogue of Poincaré's criterion (Simeonov-Bainov).

    It is the product of a factor for each jump and `exp` of the divergence integrated over the
    period, and keeps its relative accuracy however small it is.

    Args:
        system: a flow in two states, with no timed impulse, forcing, switch or cascade.
        cycle: one of its cycles.
        args: the parameters at which the cycle was found.
        options: the solver's keywords; see `Options`.

    Returns:
        The multiplier; NaN if the cycle cannot be integrated.

    Raises:
        TypeError, ValueError: if an argument is malformed, or the system is not planar.
    """
    system, y, args, settings = examine_cycle(system, cycle, args, options)
    if cycle.y.shape[-1] != 2 or not is_smooth_planar(system, y, args):
        raise BadInput(
            "planar_multiplier needs two states and a threshold that fires, and no timed impulse, "
            "forcing, switch or cascade. Use floquet_multipliers."
        )
    return to_jax(_multipliers(system, y, args, len(cycle.y), settings, planar_leg)[0].real)


@compiled
def _multipliers(
    system: System, y: Array, args: PyTree, order: int, settings: Settings, method: LegMethod
) -> Array:
    orbit = follow(system, y, args, order, settings, method=method)
    multipliers = multipliers_of(system, y, args, orbit.slope)
    return nan_unless(orbit.code == status.OK, multipliers, (y, args))
