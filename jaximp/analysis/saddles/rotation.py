"""Rotated vector fields: which way a parameter turns a planar field."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ... import defaults
from ...core.arguments import Parameters, as_arrays, as_real, named_numbers, prepare_model
from ...core.autonomy import require_autonomous
from ...core.compile.closures import Selection
from ...core.compile.host import to_jax
from ...core.options import epsilon
from ...core.pointwise import field_forcing, velocities
from ...core.scales import typical_size
from ...core.system import System
from ...errors import BadInput
from ..phase_plane import grid_points
from ..phase_space import Box, make_box, overlaid

# The default box reaches this many typical sizes from the origin.
_REACH = 2


class RotationMap(NamedTuple):
    """The sign of `rotation` on a `grid` over the `box`: 0 within rounding, NaN if undefined."""

    box: np.ndarray
    grid: np.ndarray
    signs: np.ndarray

    @property
    def shares(self) -> dict[str, float]:
        turned = {"anticlockwise": self.signs > 0, "clockwise": self.signs < 0}
        return {way: float(np.mean(where)) for way, where in turned.items()}

    @property
    def sign(self) -> int:
        """The sign that all the non-zero entries share; otherwise 0."""
        return int(np.any(self.signs > 0)) - int(np.any(self.signs < 0))


def _terms(system: System, y: ArrayLike, args: Parameters, vary: str) -> Array:
    """The two products whose difference is the determinant."""
    args = named_numbers(args, vary)
    y = as_real(y)
    if y.shape[-1:] != (2,):
        raise BadInput(f"Rotation needs a planar model, with two states; this has {y.size}.")
    system, args = as_arrays((system, args))
    require_autonomous(System(system.field), y.reshape(-1, 2)[0], args, "Rotation")
    change = field_forcing(system, y, args, Selection.of_keys(args, [vary]))
    return velocities(system, y, args) * change[..., ::-1, 0]


def rotation(
    system: System, y: Float[ArrayLike, "2"], args: Parameters, vary: str
) -> Float[Array, ""]:
    """The determinant of the field and its derivative in a parameter.

    Args:
        system: a flow in two states.
        y: the state.
        args: the parameters.
        vary: the name of the parameter.

    Returns:
        A number that is positive where raising the parameter turns the field anticlockwise.

    Raises:
        ValueError: if there are not two states, the field reads the time, or `args` has no number
            under `vary`.
    """
    terms = _terms(system, y, args, vary)
    return to_jax(terms[..., 0] - terms[..., 1])


def _sample(system: System, box: Box, args: Parameters, vary: str, points: int) -> RotationMap:
    box = np.asarray(box, float)
    if box.shape != (2, 2):
        raise BadInput("Rotation needs a planar model, and a (low, high) for both of its states.")
    grid = grid_points([np.linspace(low, high, points) for low, high in box])
    terms = np.asarray(_terms(system, grid, args, vary))
    value = terms[..., 0] - terms[..., 1]
    typical = np.max(np.abs(terms), initial=0, where=np.isfinite(terms))
    noise = 64 * epsilon() * (np.abs(terms).sum(axis=-1) + epsilon() * typical)
    return RotationMap(box, grid, np.where(np.abs(value) <= noise, 0, np.sign(value)))


def rotation_map(
    system: System, y: ArrayLike, args: Parameters, vary: str, box: Box | None
) -> RotationMap:
    """The signs in `box`. By default it reaches twice each state's typical size from the origin,
    and a population keeps its sign."""
    system, y, args = prepare_model(system, y, args)
    reach = _REACH * np.asarray(typical_size(system, y, args))[:, None]
    near = np.clip(np.asarray(make_box(system, y, args)), -reach, reach)
    return _sample(system, overlaid(near, box), args, vary, defaults.ROTATION_POINTS)


def rotation_sign(
    system: System,
    box: Box,
    args: Parameters,
    vary: str,
    *,
    points: int = defaults.ROTATION_POINTS,
) -> int:
    """Whether a parameter turns the field one way throughout a box.

    Args:
        system: a flow in two states.
        box: a `(low, high)` for each state.
        args: the parameters.
        vary: the name of the parameter.
        points: how many samples to take along each side.

    Returns:
        +1 or -1 if `rotation` has that sign in the box wherever it is not zero; otherwise 0.

    Raises:
        ValueError: if there are not two states, the field reads the time, or `args` has no number
            under `vary`.

    >>> model = ji.load("xiao-dai-holling1")
    >>> ji.rotation_sign(model.system, [(0, 1), (0, 0.1)], model.parameters, "delta")
    -1
    """
    return _sample(system, box, args, vary, points).sign
