"""One step of a stochastic differential equation in Itô's sense.

The drift is integrated by Heun's method and the noise by Euler-Maruyama, which has weak order 1. A
population with multiplicative noise is stepped in its logarithm, and so stays positive.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..impulses.schedule import next_date
from ..options import next_to_nothing
from ..switching.surfaces import Surfaces
from ..system import clocks
from .barriers import all_surfaces
from .noise import by_rows, diffusion_of, noise_increment, variances
from .path_state import PathModel, PathState

# A population whose rate would add more than this multiple of itself in one step is not growing in
# proportion to itself, so that step is not taken in its logarithm.
_STEEP = 4.0
# A step ends beyond a switch in time by this fraction of the usual step.
_BEYOND = 1e-3
# The estimated wait for a switch is taken to have at most this relative error.
_ROUGHEST = 0.1


class StepSpan(NamedTuple):
    """The times of a step. `inside` is its last moment before any switch in time, which is its
    `end` if there is none. `dates` holds the next date of each clock."""

    end: Array
    inside: Array
    dates: list[Array]


def cell_end(model: PathModel, path: PathState) -> Array:
    return model.t0 + (path.cell + 1).astype(path.t.dtype) * model.step


def span_from(model: PathModel, path: PathState, args: PyTree, until: Array) -> StepSpan:
    t, system = path.t, model.system
    dates = [next_date(clock, t, args) for clock in clocks(system)]
    end = jnp.minimum(cell_end(model, path), until)
    for date in dates:
        end = jnp.minimum(end, date)
    surfaces = all_surfaces(system, model.collapse_condition(args), path.y, args)
    if not len(surfaces):
        return StepSpan(end, end, dates)
    waits, errors = _waits_for_switches(surfaces, path, end)
    margin = _BEYOND * model.step
    # If a switch is not well located, stop just short of it. The next step locates it far better.
    is_located = errors < margin / 2
    stops = t + waits + jnp.where(is_located, margin, -errors)
    inside = t + waits - jnp.where(is_located, margin, errors)
    return StepSpan(jnp.minimum(end, stops.min()), jnp.clip(inside.min(), t, end), dates)


def _waits_for_switches(surfaces: Surfaces, path: PathState, end: Array) -> tuple[Array, Array]:
    """For each switch, the wait until it flips with the state held fixed, and that wait's error.
    The wait is infinite if the switch does not flip by `end`.

    Each level is approximated by a parabola in time, so a season that opens and closes within the
    step is seen. A switch that flips because the state moves is not located.
    """
    duration = end - path.t
    old, sides = surfaces.nudged(path.t, path.y, jnp.zeros(len(surfaces)))
    levels = lambda t: surfaces.held(t, path.y, sides)[1]
    new, slope = levels(end), jax.jvp(levels, (path.t,), (duration,))[1]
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


class NoisyStep(NamedTuple):
    """One step from `y`. `first` and `last` are the drifts at its start and at its predicted end,
    each times the step's length, and `noise` is the noise's increment. For the states
    `in_logarithms`, all three are changes in the logarithm."""

    y: Array
    in_logarithms: Array
    nonnegative: Array | None
    first: Array
    last: Array
    noise: Array

    def moved(self, change: Array) -> Array:
        # An underflow to zero would pass for an extinction.
        size = jnp.maximum(abs(self.y) * jnp.exp(change), next_to_nothing())
        y = jnp.where(self.in_logarithms, jnp.sign(self.y) * size, self.y + change)
        if self.nonnegative is None:
            return y
        return jnp.where(self.nonnegative & (self.y >= 0), jnp.maximum(y, 0), y)

    def end(self) -> Array:
        return self.moved((self.first + self.last) / 2 + self.noise)

    def unclipped_end(self) -> Array:
        return self._replace(nonnegative=None).end()

    def within(self, share: Array) -> Array:
        """The state after this fraction of the step. The noise's increment is scaled to the
        standard deviation that it has by then."""
        drift = share * (self.first + share * (self.last - self.first) / 2)
        return self.moved(drift + jnp.sqrt(share) * self.noise)


def step_over(
    model: PathModel, path: PathState, args: PyTree, span: StepSpan, scores: Array
) -> NoisyStep:
    """`scores` are the standard normal increments of the Brownian motions."""
    assert model.signs is not None
    system, t, y = model.system, path.t, path.y
    duration, rate = span.end - t, system.velocity(t, y, args)
    in_logarithms = model.signs.in_logarithms & (rate * jnp.sign(y) * duration < _STEEP * abs(y))

    def in_coordinates(t: Array, y: Array, rate: Array) -> tuple[Array, Array]:
        factors = 1 / jnp.where(in_logarithms & (y != 0), y, 1)
        diffusion = by_rows(diffusion_of(system, t, y, args), factors)
        return duration * (
            rate * factors - jnp.where(in_logarithms, variances(diffusion) / 2, 0)
        ), diffusion

    drift, diffusion = in_coordinates(t, y, rate)
    diffusion = jnp.sqrt(duration) * diffusion
    floors = model.signs.nonnegative
    if floors is not None:
        # Clipping mends a step's overshoot. It must not hold a state that the drift takes below 0.
        floors = floors & ~((y == 0) & (rate < 0))
    trial = NoisyStep(y, in_logarithms, floors, drift, drift, noise_increment(diffusion, scores))
    guess = trial.end()
    last, _ = in_coordinates(span.inside, guess, system.velocity(span.inside, guess, args))
    return trial._replace(last=last)
