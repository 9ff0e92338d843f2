"""A box around a model's typical states, and points spread over its phase sets."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..core.arguments import prepare_model
from ..core.compile.closures import frozen
from ..core.compile.host import on_host, xp
from ..core.jacobian import unknowns_of
from ..core.pointwise import jumps
from ..core.scales import onto_guard, populations, typical_size
from ..core.system import System, clocks
from ..errors import BadInput
from .problem import Problem

# A (low, high) for each state. An end that is NaN is inferred.
Box = ArrayLike | Sequence[Sequence[float]]

# The inferred box reaches this many typical sizes from the origin.
_REACH = 100.0


def make_box(
    system: System, y: Array, args: PyTree, box: Box | None = None, size: Array | None = None
) -> Array:
    """Rows of (low, high). What `box` leaves open is inferred; populations keep their sign."""
    reach = _REACH * (typical_size(system, y, args) if size is None else size)
    kept = populations(system, y, args)
    low = xp.where(kept & (y >= 0), 0, -reach)
    high = xp.where(kept & (y < 0), 0, reach)
    return overlaid(frozen(xp.stack([low, high], axis=1)), box)


def overlaid(inferred: ArrayLike, box: Box | None) -> Array:
    """`box`, with the ends that it leaves open taken from `inferred`."""
    inferred = xp.asarray(inferred)
    if box is None:
        return inferred
    given = xp.asarray(box, inferred.dtype)
    if given.shape != inferred.shape:
        raise BadInput(f"box needs one (low, high) for each of the {len(inferred)} states.")
    return xp.where(xp.isnan(given), inferred, given)


def search_box(system: System, y: ArrayLike, args: PyTree, box: Box | None) -> np.ndarray:
    """The box that a search given `box` looks in."""
    return np.asarray(make_box(*prepare_model(system, y, args), box))


def stretch(unit: ArrayLike, box: Array, size: Array) -> Array:
    """Map [0, 1] onto each side of the box: almost evenly where a state is small for its typical
    size, and logarithmically further out."""
    width = box[:, 1] - box[:, 0]
    knee = xp.where(width == 0, size, xp.minimum(size / 4, width))
    low, high = xp.arcsinh(box.T / knee)
    return knee * xp.sinh(low + xp.asarray(unit, size.dtype) * (high - low))


def latin_hypercube(count: int, dimension: int) -> np.ndarray:
    """Points in the unit cube. SciPy has these too, in a module that takes a second to import."""
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(count), (dimension, 1)), axis=1)
    return (ranks.T + 0.5) / count


def with_bounds(places: np.ndarray) -> np.ndarray:
    """The points stretched so that some lie on the cube's faces, where an optimum often does."""
    return np.clip(1.1 * places - 0.05, 0, 1)


def scattered(count: int, box: Array, size: Array) -> Array:
    """Points spread through the box, some of them on the planes where a state is zero."""
    unit = latin_hypercube(count, len(size))
    random = np.random.default_rng(1)
    on_plane = random.random(unit.shape) < random.choice([0, 0, 0.3, 0.7], (count, 1))
    return xp.where(on_plane, xp.clip(0 * size, box[:, 0], box[:, 1]), stretch(unit, box, size))


@on_host
def phase_points(posed: Problem, count: int, box: Box | None = None) -> Array:
    """Starts spread over the phase sets, or with a clock or no impulse over the box. Those nearest
    to the typical size come first. A start is NaN if no point of a threshold was found for it."""
    system, y, args, _ = posed
    size = posed.size
    if system._section.phase:
        given = np.full((y.size - 1, 2), np.nan) if box is None else box
        box = xp.vstack([xp.asarray(given), np.array([1.0, 2.0])])
    points = scattered(count, make_box(system, y, args, box, size), size)
    points = xp.where(unknowns_of(system, y.size), points, y)
    strangeness = abs(xp.log(abs(points) / size + 1e-2)).sum(axis=1)
    points = points[xp.argsort(strangeness, stable=True)]
    if clocks(system) or system._section.free:
        return points
    each = np.arange(count) % len(system.impulses)
    landed = jumps(system, onto_guard(system, each, points, args, size), args)
    return landed[np.arange(count), each]
