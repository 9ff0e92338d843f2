"""Which mode of a switched field holds at a point: the side of each switch, or sliding along one.

On a switching surface, the signs of the two fields' normal components decide between crossing and
sliding, as in Filippov's convention. Where surfaces meet, each is decided in turn, in Gauss-Seidel
sweeps, until nothing changes. The mode follows from the point alone, so a flight needs no memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..compile.closures import frozen
from ..compile.host import xp
from ..options import epsilon, next_to_nothing
from .filippov import Mode, flow_in
from .surfaces import Surfaces

# Where several surfaces meet, each is decided in turn, up to this many times.
_SWEEPS = 5


class ModeDecision(NamedTuple):
    """The mode, unless `undecided`.

    `crossing` marks a switch, if there is one, whose surface the flow crosses at this very point
    and which the mode still holds on the side that it comes from. `on` marks every switch whose
    surface contains the point, and `along` those that coincide with the one on which it slides.
    """

    mode: Mode
    crossing: Array
    on: Array
    along: Array
    undecided: Array


class _SideChoice(NamedTuple):
    """`side` is the side chosen for each switch on its surface: 1, -1, or 0 to go by the sign of
    its switching function. `surface` marks the one on which the state slides."""

    side: Array
    surface: Array
    conflict: Array


class _Iteration(NamedTuple):
    updates: Array
    unchanged: Array
    choice: _SideChoice


class _LocalSurfaces:
    """The surfaces as they lie around one point."""

    def __init__(self, surfaces: Surfaces, t: Array, y: Array, epoch: Array):
        self.surfaces, self.t, self.y = surfaces, t, y
        levels, sides = surfaces.nudged(t, y, jnp.zeros(len(surfaces), y.dtype))
        point = jnp.append(t, y)
        normals = jax.jacrev(lambda p: surfaces.held(p[0], p[1:], sides)[1])(point)
        self.normals = jnp.where(jnp.isfinite(normals), normals, 0)
        self.timed = (self.normals[:, 1:] == 0).all(axis=1)
        velocity = jnp.append(1, surfaces.held(t, y, sides)[0][0][: y.size])
        self.time_tolerance = self._time_tolerance(epoch)
        self.band = self._band(levels, jnp.where(jnp.isfinite(velocity), velocity, 0))
        self.parallels = _orientations(self.normals) * (~self.timed & ~self.timed[:, None]).astype(
            y.dtype
        )

    def _time_tolerance(self, epoch: Array) -> Array:
        # The rounding error of `t` modulo a period scales with the period, even at t = 0.
        rates = abs(self.normals[:, 0])
        period = xp.max(jnp.where(~self.surfaces.single & (rates > 0), 1 / rates, 0))
        return 64 * epsilon() * (epoch + self.t + period)

    def _band(self, levels: Array, velocity: Array) -> Array:
        """The tolerance within which each switching function counts as zero."""
        uncertainty = self.time_tolerance * abs(velocity)
        uncertainty += epsilon() ** 0.8 * abs(jnp.append(0, self.y))
        rounding = jnp.where(self.surfaces.single, 0, 4 * epsilon() * abs(levels))
        return jnp.sum(abs(self.normals) * uncertainty, axis=1) + rounding + next_to_nothing()

    def levels_and_sides(self, side: Array) -> tuple[Array, Array]:
        """The switching functions' values, and their sides after a nudge towards `side`."""
        return self.surfaces.nudged(self.t, self.y, 2 * side * self.band)

    def on(self, side: Array) -> Array:
        return abs(self.surfaces.offsets(self.levels_and_sides(side)[0])) <= self.band

    def parallel_to(self, mask: Array) -> Array:
        return jnp.sum(jnp.where(mask[:, None], self.parallels, 0), axis=0)

    def mode(self, side: Array, surface: Array) -> Mode:
        parallels = self.parallel_to(surface)
        nudged = lambda way: jnp.where(parallels != 0, way * parallels, side)
        sides = lambda way: self.levels_and_sides(nudged(way))[1]
        return Mode(sides(1), sides(-1), surface)


def _orientations(normals: Array) -> Array:
    """For each pair of normals: 1 if they are parallel, -1 if opposite, and otherwise 0."""
    pivots = jnp.argmax(abs(normals), axis=1)
    own = jnp.take_along_axis(normals, pivots[:, None], axis=1)
    ratios = normals[:, pivots].T / own
    misses = abs(normals[None] - ratios[:, :, None] * normals[:, None])
    parallel = (misses <= epsilon() ** 0.6 * abs(normals[None])).all(axis=2)
    return jnp.where(parallel, jnp.sign(ratios), 0)


def _reconsider(point: _LocalSurfaces, old: _SideChoice, which: Array) -> _SideChoice:
    """The choice for the switch that `which` marks, and any parallel to it, with the choices for
    the other switches held fixed."""
    parallels = point.parallel_to(which)
    group = parallels != 0
    other = old.surface & ~group
    normal = jnp.sum(jnp.where(which[:, None], point.normals, 0), axis=0)

    def normal_rate(way: Array, t: Array) -> Array:
        mode = point.mode(jnp.where(group, way * parallels, old.side), other)
        rates = flow_in(point.surfaces, mode, t, point.y, released=True).result[0]
        return jnp.sum(normal * jnp.append(1, rates[: point.y.size]))

    ways, times = jnp.array([1, -1], point.y.dtype), jnp.append(0, point.time_tolerance) + point.t
    rates, later = jax.vmap(jax.vmap(normal_rate, (0, None)), (None, 0))(ways, times)
    # At the end of sliding one normal component is zero, so ignore its rounding error. Under
    # forcing, most of that comes from the rounding of a late time.
    noise = epsilon() ** 0.7 * jnp.sum(abs(rates)) + jnp.nan_to_num(abs(later - rates))
    above, below = jnp.where(abs(rates) > noise, rates, 0)
    pushes_down, pushes_up = above < 0, below > 0
    slides = pushes_down & pushes_up
    repels = (above > 0) & (below < 0)
    way = pushes_up.astype(parallels.dtype) - pushes_down.astype(parallels.dtype)
    own = old.surface & group
    surface = jnp.where(slides & ~other.any(), jnp.where(own.any(), own, which), other)
    conflict = repels | (slides & other.any())
    return _SideChoice(
        jnp.where(group, way * parallels, old.side),
        surface,
        jnp.where(group, conflict, old.conflict),
    )


def _choose(point: _LocalSurfaces, side: Array) -> tuple[_SideChoice, Array]:
    """The choice for every switch that reads the state, and whether the iteration converged."""
    count = len(point.surfaces)
    none = jnp.zeros(count, bool)
    start = _SideChoice(side, none, none)
    if not point.surfaces.on_state:
        return start, jnp.asarray(True)

    def step(old: _Iteration) -> _Iteration:
        which = jnp.arange(count, dtype=jnp.int32) == old.updates % count
        wanted = (which & point.on(old.choice.side) & ~point.timed).any()
        new = _reconsider(point, old.choice, which)
        new = jax.tree.map(lambda a, b: jnp.where(wanted, a, b), new, old.choice)
        same = (new.side == old.choice.side).all() & (new.surface == old.choice.surface).all()
        return _Iteration(old.updates + 1, jnp.where(same, old.unchanged + 1, 1), new)

    unfinished = lambda state: (state.unchanged < count) & (state.updates < _SWEEPS * count)
    clear = ~(point.on(side) & ~point.timed).any()
    first = _Iteration(jnp.int32(0), jnp.where(clear, jnp.int32(count), jnp.int32(0)), start)
    end = jax.lax.while_loop(unfinished, step, first)
    return end.choice, end.unchanged >= count


def decide(surfaces: Surfaces, t: Array, y: Array, crossed: Array, epoch: Array) -> ModeDecision:
    """The mode at `(t, y)`. Of the surfaces through that point, the flow has `crossed` some
    already. `epoch + t` is the size of the absolute time, which sets its rounding error."""
    point = _LocalSurfaces(surfaces, *frozen((t, y, epoch)))
    onward = jnp.where(point.timed, jnp.sign(point.normals[:, 0]), 0)
    choice, converged = _choose(point, jnp.where(crossed, onward, -onward))
    on = point.on(choice.side)
    along = on & (point.parallel_to(choice.surface) != 0)
    waiting = on & ~crossed & ~along & (choice.side != 0)
    mode = point.mode(jnp.where(waiting & ~point.timed, -choice.side, choice.side), choice.surface)

    # The time goes first, since what the state does may depend on it.
    waiting &= point.timed | ~(waiting & point.timed).any()
    crossing = waiting & (jnp.arange(len(surfaces)) == jnp.argmax(waiting))
    above, below = (surfaces.held(point.t, point.y, sides)[1] for sides in mode[:2])
    nested = (abs(above - below) > point.band).any()
    undecided = ~waiting.any() & (~converged | choice.conflict.any() | nested)
    return frozen(ModeDecision(mode, crossing, on, along, undecided))
