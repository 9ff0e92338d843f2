"""One step of a noisy path: Heun's rule for the drift, and Euler's for the noise, in Itô's
sense."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..impulses.schedule import next_date
from ..switching.surfaces import Surfaces
from ..system import clocks
from .course import Course, Track
from .noise import by_rows, loading, spread, variances
from .watches import all_surfaces

# A population that would grow by more than this logarithm in a step is not growing in proportion.
_STEEP = 4.0
# A step goes this part of its usual length beyond a switch in time.
_BEYOND = 1e-3
# The wait for a switch is taken to be wrong by no more than this part of itself.
_ROUGHEST = 0.1


class Span(NamedTuple):
    """A step's `end`, and its last moment before any switch in time. `dates` are the clocks'
    next."""

    end: Array
    inside: Array
    dates: list[Array]


def cell_end(course: Course, track: Track) -> Array:
    return (track.cell + 1).astype(track.t.dtype) * course.step


def span_from(course: Course, track: Track, args: PyTree, until: Array) -> Span:
    t, system = track.t, course.system
    dates = [next_date(clock, t, args) for clock in clocks(system)]
    end = jnp.minimum(cell_end(course, track), until)
    for date in dates:
        end = jnp.minimum(end, date)
    surfaces = all_surfaces(system, course.peril(args), track.y, args)
    if not len(surfaces):
        return Span(end, end, dates)
    waits, errors = _waits_for_switches(surfaces, track, end)
    margin = _BEYOND * course.step
    # From just short of a switch, the next step locates it far better.
    is_located = errors < margin / 2
    stops = t + waits + jnp.where(is_located, margin, -errors)
    inside = t + waits - jnp.where(is_located, margin, errors)
    return Span(jnp.minimum(end, stops.min()), jnp.clip(inside.min(), t, end), dates)


def _waits_for_switches(surfaces: Surfaces, track: Track, end: Array) -> tuple[Array, Array]:
    """How long until time alone throws each switch, if it does by the `end`, and the error in that.

    A parabola stands for each level, so a season that opens and closes within the step is seen.
    The switches of the state are left to the noise.
    """
    duration = end - track.t
    old, sides = surfaces.nudged(track.t, track.y, jnp.zeros(len(surfaces)))
    levels = lambda t: surfaces.held(t, track.y, sides)[1]
    new, slope = levels(end), jax.jvp(levels, (track.t,), (duration,))[1]
    offset = old - jnp.where(surfaces.single, 0, jnp.floor(old) + jnp.where(new > old, 1, 0))
    bend = new - old - slope
    share = _first_root(offset, slope, bend)
    curved = jnp.where(jnp.isfinite(share) & (share > 0), abs(bend / offset) * share**2, 0)
    errors = jnp.where(curved > 0, share * jnp.minimum(curved, _ROUGHEST), 0)
    return jnp.where(share <= 1, duration * share, np.inf), duration * errors


def _first_root(c: Array, b: Array, a: Array) -> Array:
    """The least root of `c + b x + a x^2` from 0 to 1, or infinity."""
    q = -(b + jnp.where(b < 0, -1, 1) * jnp.sqrt(b**2 - 4 * a * c)) / 2
    usable = lambda x: jnp.where((x >= 0) & (x <= 1), x, np.inf)
    return jnp.minimum(usable(c / q), usable(jnp.where(q == 0, np.inf, q / a)))


class Step(NamedTuple):
    """From `y`: what the drift at the start and at the end would each add over the whole step, and
    what the noise adds. For the `logged` states these add to the
    logarithm."""

    y: Array
    logged: Array
    floored: Array | None
    first: Array
    last: Array
    shake: Array

    def moved(self, change: Array) -> Array:
        y = jnp.where(self.logged, self.y * jnp.exp(change), self.y + change)
        if self.floored is None:
            return y
        return jnp.where(self.floored & (self.y >= 0), jnp.maximum(y, 0), y)

    def end(self) -> Array:
        return self.moved((self.first + self.last) / 2 + self.shake)

    def unfloored_end(self) -> Array:
        return self._replace(floored=None).end()

    def within(self, share: Array) -> Array:
        """The state after this part of the step, with the spread that the noise has by then."""
        drift = share * (self.first + share * (self.last - self.first) / 2)
        return self.moved(drift + jnp.sqrt(share) * self.shake)


def step_over(course: Course, track: Track, args: PyTree, span: Span, scores: Array) -> Step:
    """`scores` are the standard normal increments of the Brownian motions."""
    assert course.signs is not None
    system, t, y = course.system, track.t, track.y
    duration, rate = span.end - t, system.velocity(t, y, args)
    logged = course.signs.logged & (rate * y * duration < _STEEP * y**2)

    def in_coordinates(t: Array, y: Array, rate: Array) -> tuple[Array, Array]:
        factors = 1 / jnp.where(logged & (y != 0), y, 1)
        load = by_rows(loading(system, t, y, args), factors)
        return duration * (rate * factors - jnp.where(logged, variances(load) / 2, 0)), load

    drift, load = in_coordinates(t, y, rate)
    load = jnp.sqrt(duration) * load
    trial = Step(y, logged, course.signs.floored, drift, drift, spread(load, scores))
    guess = trial.end()
    last, _ = in_coordinates(span.inside, guess, system.velocity(span.inside, guess, args))
    return trial._replace(last=last)
