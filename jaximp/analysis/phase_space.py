"""Where a model lives: its scales, a box around it, and points on its impulse and phase sets."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core.compile.closures import frozen
from ..core.compile.jit import compiled
from ..core.system import Impulse, System, jumped, level, thresholds

# The inferred box reaches this many typical sizes from the origin.
_REACH = 100.0


def populations(system: System, y: Array, args: PyTree) -> Array:
    """Which states have a rate that vanishes with them, so that the flow keeps their sign."""
    # Off the start itself, where other states may be zero by chance.
    probe = jnp.where(y == 0, 0.37, y)
    without = jnp.where(jnp.eye(y.size, dtype=bool), 0, probe)
    field = lambda y: system.velocity(jnp.zeros((), y.dtype), y, args)
    return (jnp.diagonal(jax.vmap(field)(without)) == 0) & (field(probe) != 0)


def onto_guard(impulse: Impulse, y: Array, args: PyTree, weights: Any = 1.0) -> Array:
    """A point of the impulse set near `y`, by Newton's method; NaN if none is found."""
    guard = jax.value_and_grad(lambda y: level(impulse, jnp.zeros((), y.dtype), y, args))

    def step(y: Array, _: None) -> tuple[Array, Array]:
        value, normal = guard(y)
        move = -value * weights**2 * normal / jnp.sum((weights * normal) ** 2)
        return y + move, jnp.max(jnp.abs(move))

    y, moves = jax.lax.scan(step, y, length=12)
    return jnp.where(moves[-1] <= 1e-5 * jnp.maximum(moves[0], jnp.max(jnp.abs(y))), y, jnp.nan)


@compiled
def typical_size(system: System, y: Array, args: PyTree) -> Array:
    """A positive scale for each state, from the start, the thresholds and the jumps."""
    system, y, args = frozen((system, y, args))
    size, zero = jnp.abs(y), jnp.zeros((), y.dtype)
    for impulse in system.impulses:
        point = onto_guard(impulse, y, args) if isinstance(impulse, Impulse) else y
        for seen in (point, jumped(impulse, zero, point, args)):
            size = jnp.where(jnp.isfinite(seen), jnp.maximum(size, jnp.abs(seen)), size)
    largest = jnp.max(size)
    return frozen(jnp.where(size > 1e-30 * largest, size, jnp.where(largest > 0, largest, 1)))


def make_box(system: System, y: Array, args: PyTree, box: Any = None) -> Array:
    """Rows of (low, high). Where `box` is None or NaN it is inferred; populations keep their
    sign."""
    size, kept = typical_size(system, y, args), populations(system, y, args)
    low = jnp.where(kept & (y >= 0), 0, -_REACH * size)
    inferred = frozen(jnp.stack([low, jnp.where(kept & (y < 0), 0, _REACH * size)], axis=1))
    if box is None:
        return inferred
    box = jnp.asarray(box, y.dtype)
    if box.shape != inferred.shape:
        raise ValueError(f"box needs one (low, high) for each of the {y.size} states.")
    return jnp.where(jnp.isnan(box), inferred, box)


def stretch(unit: Any, box: Any, size: Any, xp: Any = jnp) -> Any:
    """Map [0, 1] onto each side of the box: evenly within the typical size, and beyond it
    logarithmically."""
    knee = xp.minimum(size / 4, box[:, 1] - box[:, 0])
    low, high = xp.arcsinh(box[:, 0] / knee), xp.arcsinh(box[:, 1] / knee)
    return knee * xp.sinh(low + unit * (high - low))


def latin_hypercube(count: int, dimension: int) -> np.ndarray:
    """Points in the unit cube. SciPy has these too, in a module that takes a second to import."""
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(count), (dimension, 1)), axis=1)
    return (ranks.T + 0.5) / count


def scattered(count: int, box: Array, size: Array) -> Array:
    """Points spread through the box, some of them on the planes where a state is zero."""
    unit, random = latin_hypercube(count, len(size)), np.random.default_rng(1)
    points = stretch(jnp.asarray(unit, size.dtype), box, size)
    on_plane = random.random(unit.shape) < random.choice([0, 0, 0.3, 0.7], (count, 1))
    return jnp.where(on_plane, jnp.clip(0, box[:, 0], box[:, 1]), points)


@compiled
def phase_points(system: System, y: Array, args: PyTree, count: int, box: Any = None) -> Array:
    """Starts spread over the phase sets, nearest to the typical size first; NaN marks a gap."""
    size, zero = typical_size(system, y, args), jnp.zeros((), y.dtype)
    points = scattered(count, make_box(system, y, args, box), size)
    points = points[jnp.argsort(jnp.sum(jnp.abs(jnp.log(jnp.abs(points) / size + 1e-2)), axis=1))]
    impulses = thresholds(system)
    if len(impulses) < len(system.impulses):
        return points
    land = lambda i, y: jumped(i, zero, onto_guard(i, y, args, size), args)
    landed = jnp.stack([jax.vmap(lambda y, i=i: land(i, y))(points) for i in impulses])
    return landed[jnp.arange(count) % len(impulses), jnp.arange(count)]
