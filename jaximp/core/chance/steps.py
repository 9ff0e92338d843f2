"""One step of a noisy path: Heun's rule for the drift, and Euler's for the noise, in Itô's
sense."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..impulses.schedule import next_date
from ..switching.surfaces import Surfaces
from ..system import clocks
from .course import Course, Track
from .noise import by_rows, loading, spread, variances
from .streams import normal
from .watches import all_surfaces

# A population that would grow by more than this logarithm in a step is not growing in proportion.
_STEEP = 4.0
# A step goes this part of its usual length beyond a switch in time.
_BEYOND = 1e-3


class Span(NamedTuple):
    """A step's `end`, and its last moment before any switch in time. `dates` are the clocks'
    next."""

    end: Array
    inside: Array
    dates: list[Array]


def span_from(course: Course, track: Track, args: PyTree, until: Array) -> Span:
    t, system = track.t, course.system
    dates = [next_date(clock, t, args) for clock in clocks(system)]
    end = jnp.minimum(t + course.step, until)
    for date in dates:
        end = jnp.minimum(end, date)
    surfaces = all_surfaces(system, course.peril(args), track.y, args)
    if not len(surfaces):
        return Span(end, end, dates)
    switch = t + (end - t) * _share_until_switch(surfaces, track, end)
    margin = _BEYOND * course.step
    return Span(jnp.minimum(end, switch + margin), jnp.clip(switch - margin, t, end), dates)


def _share_until_switch(surfaces: Surfaces, track: Track, end: Array) -> Array:
    """Of the switches that time alone would throw. Those of the state are left to the noise."""
    old, sides = surfaces.nudged(track.t, track.y, jnp.zeros(len(surfaces)))
    new = surfaces.held(end, track.y, sides)[1]
    surface = jnp.where(surfaces.single, 0, jnp.floor(old) + jnp.where(new > old, 1, 0))
    share = (surface - old) / jnp.where(new == old, jnp.nan, new - old)
    return jnp.min(jnp.where((share >= 0) & (share <= 1), share, 2))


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

    def within(self, share: Array) -> Array:
        """The state after this part of the step, with the spread that the noise has by then."""
        drift = share * (self.first + share * (self.last - self.first) / 2)
        return self.moved(drift + jnp.sqrt(share) * self.shake)


def step_over(course: Course, track: Track, args: PyTree, span: Span, luck: Array) -> Step:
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
    trial = Step(y, logged, course.signs.floored, drift, drift, spread(load, normal(luck)))
    guess = trial.end()
    last, _ = in_coordinates(span.inside, guess, system.velocity(span.inside, guess, args))
    return trial._replace(last=last)
