"""A saddle's manifolds, and the loop of a threshold, as points to draw."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...core.arguments import as_real, prepare_model
from ...core.autonomy import require_autonomous
from ...core.compile.host import to_host
from ...core.options import Options
from ...core.paths.simulate import simulate
from ...core.scales import typical_size
from ...core.status import SolveError
from ...core.system import Impulse, System, allowed, thresholds
from ...errors import BadInput, collected_doubts
from .saddle import Saddle, saddle_near
from .search import Threshold

# In units of `size`: how far a branch is followed, and how far from the saddle it starts.
_LENGTH = 5.0
_OFFSET = 1e-5
_POINTS = 2000
# These settings are accurate enough for a picture.
_ROUGH: Options = {"rtol": 1e-6, "max_steps": 2000}


class _AtUnitSpeed(eqx.Module):
    """The field at nearly constant speed, so that samples spread evenly along a manifold."""

    system: System
    size: Array
    crawl: Array
    sign: Array

    def __call__(self, t: ArrayLike, y: Array, args: PyTree) -> Array:
        velocity = self.system.velocity(t, y, args)
        return self.sign * velocity / jnp.sqrt(jnp.sum((velocity / self.size) ** 2) + self.crawl**2)


class _Switched(eqx.Module):
    """An impulse's `only_if`, which can be turned off without compiling again."""

    impulse: Impulse
    on: ArrayLike

    def __call__(self, t: ArrayLike, y: Array, args: PyTree) -> Array:
        return allowed(self.impulse, t, y, args) & self.on


def _branch(
    system: System, args: PyTree, saddle: Saddle, direction: Array, stable: bool, size: Array
) -> np.ndarray:
    crawl = 1e-2 * abs(saddle.rates).min()
    field = _AtUnitSpeed(system, size, crawl, as_real(-1 if stable else 1))
    switched = lambda each: dataclasses.replace(each, only_if=_Switched(each, np.bool_(not stable)))
    unit = System(field, [switched(impulse) for impulse in thresholds(system)])
    start = saddle.y + _OFFSET * direction
    # A simulation's warnings are about the user's own start and populations. They do not apply to a
    # manifold, which may well begin beyond a threshold or run into an axis.
    with collected_doubts():
        path = simulate(
            unit, start, args, _LENGTH, samples=_POINTS, max_impulses=1, throw=False, **_ROUGH
        )
    end = np.append(path.impulse_times, np.inf)[0]
    return np.asarray(path.y)[: np.searchsorted(np.asarray(path.t), end) + 1]


def manifold_curve(
    system: System,
    saddle: Float[ArrayLike, "2"],
    args: PyTree = None,
    *,
    stable: bool = False,
    side: int = 1,
    size: Float[ArrayLike, "2"] | None = None,
) -> Float[np.ndarray, "points 2"]:
    """Evenly spaced points along one branch of a planar saddle's manifold, good to six digits.

    An unstable branch ends where it fires. It does not work under `jit`.

    Args:
        system: a flow in two states, with its impulses.
        saddle, args, stable, side: as in `saddle_manifold`.
        size: the scale of each state; by default that of the saddle, thresholds and jumps. The
            branch is followed for five times that.

    Returns:
        The points, from the saddle outwards.

    Raises:
        SolveError: if there is no saddle near `saddle`.
        TypeError, ValueError: if an argument is malformed, there are not two states, or the field
            reads the time.

    >>> model = ji.load("xiao-dai-holling1")
    >>> ji.manifold_curve(model.system, [1.0, 0.0], model.parameters)[-1].round(4).tolist()
    [0.874, 0.1]
    """
    system, y, args = prepare_model(system, saddle, args)
    if y.size != 2:
        raise BadInput(f"A manifold's curve needs two states; this model has {y.size}.")
    require_autonomous(System(system.field), y, args, "A saddle's manifold")
    scale = typical_size(system, y, args) if size is None else as_real(size)
    found = saddle_near(system, y, args, scale)
    if not found.valid:
        raise SolveError("No saddle was found near that state. find_equilibria lists them.")
    direction = found.directions[0 if stable else 1]
    return _branch(system, args, found, direction if side > 0 else -direction, stable, scale)


def loop_curves(
    system: System, args: PyTree, found: Threshold, size: ArrayLike
) -> list[np.ndarray]:
    """The pieces of manifold that make up the loop. `args` should hold the threshold's value.

    A threshold that was found by following its cycle has none.
    """
    if found._loop is None:
        return []
    system, scale, args = prepare_model(system, size, args)
    found = to_host(found)
    source, target = (saddle_near(system, y, args, scale) for y in as_real(found.saddles))
    distance = lambda points, y: np.linalg.norm((points - np.asarray(y)) / scale, axis=1)
    up_to = lambda points, y: points[: np.argmin(distance(points, y)) + 1]
    pieces = [_branch(system, args, source, found._loop.leaving, False, scale)]
    if found.kind != "nullcline":
        back = _branch(system, args, target, found._loop.arriving, True, scale)
        pieces.append(up_to(back, found.y))
    if found.kind == "heteroclinic":
        ways = target.directions[1], -target.directions[1]
        links = [_branch(system, args, target, way, False, scale) for way in ways]
        link = min(links, key=lambda points: distance(points, source.y).min())
        pieces.append(up_to(link, source.y))
    return pieces
