"""A planar saddle, and the starts of its manifolds."""

from typing import NamedTuple

from jaxtyping import Array, PyTree

from ...core.autonomy import require_autonomous
from ...core.compile.closures import Selection, frozen
from ...core.compile.host import on_host, xp
from ...core.legs import is_planar
from ...core.linalg import cross, determinant, length
from ...core.options import Settings
from ...core.pointwise import field_forcing, linearised_field
from ...core.switching.motion import has_switches
from ...core.system import System, clocks, require_impulses
from ...errors import BadInput
from ..equilibria.roots import as_root, nearest_root, snapped
from ..problem import Problem


class Saddle(NamedTuple):
    """`rates` and `directions` are those of the stable manifold, then of the unstable."""

    y: Array
    rates: Array
    directions: Array
    valid: Array


def require_planar(problem: Problem, purpose: str, smooth: bool = True) -> None:
    system, y, args, _ = problem
    if not is_planar(system, y):
        found = {1: "1 state", 2: "a timed impulse" if clocks(system) else "after_jump"}.get(
            y.size, f"{y.size} states"
        )
        raise BadInput(
            f"{purpose} needs a planar model: two states, and thresholds only. "
            f"This one has {found}. Continuation of its cycle will show where that ends."
        )
    require_impulses(system)
    require_autonomous(system, y, args, purpose, "Remove t, or use continuation.")
    if smooth and has_switches(system, y, args):
        raise BadInput(
            f"{purpose} needs a field with no switch, since it follows the flow backwards. "
            "Use limits to find where the cycle ends."
        )


@on_host
def saddle_near(system: System, y: Array, args: PyTree, size: Array) -> Saddle:
    """The saddle that Newton's method finds from `y`, differentiable in `args`."""
    y, found = frozen(nearest_root(system, frozen(y), frozen(args), size))
    y = as_root(system, y, args)
    jacobian = linearised_field(system, y, args)[1] * size / size[:, None]
    (a, b), (c, d) = jacobian
    valid = found & (determinant(jacobian) < 0)
    root = xp.sqrt(xp.where(valid, ((a - d) / 2) ** 2 + b * c, 1))
    rates = (a + d) / 2 + xp.stack([-root, root])

    # Either row of the Jacobian gives an eigenvector, and the longer is the more accurate.
    one = xp.stack([b + 0 * rates, rates - a], axis=1)
    other = xp.stack([rates - d, c + 0 * rates], axis=1)
    vectors = xp.where((xp.max(abs(one), axis=1) > xp.max(abs(other), axis=1))[:, None], one, other)
    vectors = snapped(vectors / length(vectors)[:, None], 1)
    downwards = xp.where(vectors[:, 1] == 0, vectors[:, 0], vectors[:, 1]) < 0
    return Saddle(y, rates, size * xp.where(downwards[:, None], -vectors, vectors), valid)


def saddle_sensitivity(system: System, saddle: Saddle, args: PyTree, varied: Selection) -> Array:
    """The Jacobian of the saddle's place in the `varied` parameters."""
    jacobian = linearised_field(system, saddle.y, args)[1]
    forcing = field_forcing(system, saddle.y, args, varied).T
    cramer = xp.stack([cross(forcing, jacobian[:, 1]), cross(jacobian[:, 0], forcing)])
    return -cramer / determinant(jacobian)


def departure(saddle: Saddle, direction: Array, settings: Settings) -> Array:
    """A start on the manifold. Its error, the square of the offset, is well below `rtol`."""
    return saddle.y + max(1e-7, 0.1 * settings.rtol**0.5) * direction
