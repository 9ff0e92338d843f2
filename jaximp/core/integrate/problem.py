"""The initial value problem as the stepping loop sees it, and its error tolerances.

The tolerance is the usual mixed one, `atol + rtol * abs(y)`, with an `atol` for each entry.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..compile.host import xp
from ..compile.scalarize import hidden_one, on_scalars, operations, stored
from ..linalg import diagonal
from ..options import Settings, epsilon, is_explicit, next_to_nothing
from .components import Components, join, split

Pure = Callable[[Array, Array, Sequence[Array]], PyTree]

# Beyond these, unrolled stages take too long to compile.
_MOST_ENTRIES = 24
_MOST_OPERATIONS = 1000
# A small state's `atol` is scaled down by at most this factor. That brings the default `atol` to
# the rounding error of the largest state.
_SMALLEST_SHARE = 1e-4


@dataclasses.dataclass(frozen=True)
class FlightProblem:
    """Pure functions of the time since the start, the state, and the arrays that they read.

    The integrated vector `z` starts with `size` entries: the `n` states, then any integrals. Their
    tangents follow, which make `copies` of that block in all. `field` is the rate of `z`; the other
    functions see the states alone. The `atol` of `settings` is left to the `Values`.
    """

    field: Pure
    flow: Pure
    guards: Pure
    conditions: Pure
    directions: tuple[int, ...]
    # Which guards bound a mode; see `flight.GuardKind`.
    boundaries: tuple[bool, ...]
    n: int
    size: int
    copies: int
    autonomous: bool
    settings: Settings
    # Indices into `Values.field`. The field's derivative in these values is taken as zero unless
    # the last value, which is the flag `FlightOptions.forced`, is true.
    optional: tuple[int, ...] = ()


class Values(NamedTuple):
    """The arrays that a problem's functions read."""

    field: tuple[Array, ...]
    guards: tuple[Array, ...]
    conditions: tuple[Array, ...]
    # The size of the start time, which sets how finely instants can be told apart.
    epoch: Array
    atol: Array
    # A state beyond these sizes has blown up.
    limits: Array


def _worth_unrolling(problem: FlightProblem, values: Values, z: Array) -> bool:
    settings = problem.settings
    explicit = is_explicit(settings.solver)
    if not (settings.in_blocks and explicit and z.size <= _MOST_ENTRIES):
        return False
    both = lambda t, z: (
        problem.field(t, z, values.field),
        problem.guards(t, z[: problem.n], values.guards),
    )
    read = sum(value.size for value in (*values.field, *values.guards))
    return read + operations(jax.make_jaxpr(both)(z[0], z)) <= _MOST_OPERATIONS


class BoundProblem:
    """A problem with its values filled in, which acts on states given as `Components`."""

    def __init__(self, problem: FlightProblem, values: Values, z: Array):
        self.problem = problem
        self.values = values
        self.settings = dataclasses.replace(problem.settings, atol=values.atol)
        self.unrolled = _worth_unrolling(problem, values, z)
        # Under `jit` each is traced once, however many stages call it.
        self.field = jax.jit(self._field)
        self.guards = jax.jit(self._guards)
        self.rates = jax.jit(self._rates)
        self.flow = jax.jit(self._flow)
        size = xp.max(jnp.abs(z[: problem.n]))
        self.atol = self.settings.atol * jnp.where((size > 0) & (size < 1), size, 1)
        self._one = hidden_one(size)
        self.atols = self._atols(z)

    def split(self, z: Array) -> Components:
        return split(z, self.unrolled)

    def state(self, z: Components) -> Array:
        return join(z[: self.problem.n]) if self.unrolled else z[0][: self.problem.n]

    def once(self, flag: Array) -> Array:
        """The flag, worked out once. XLA would repeat its formula for each guard that reads it."""
        return stored(flag.astype(self._one.dtype), self._one) > 0

    def _call(self, function: Pure, t: Array, z: Components, values: Sequence[Array]) -> Components:
        if self.unrolled:
            return on_scalars(function, t, z, values, self._one)
        return tuple(jax.tree.leaves(function(t, z[0], values)))

    def _field(self, t: Array, z: Components) -> Components:
        return self._call(self.problem.field, t, z, self.values.field)

    def _flow(self, t: Array, y: Array) -> Array:
        return join(self._call(self.problem.flow, t, self.split(y), self.values.field))

    def _guards(self, t: Array, z: Components) -> Components:
        y = z[: self.problem.n] if self.unrolled else (self.state(z),)
        return self._call(self.problem.guards, t, y, self.values.guards)

    def _rates(self, t: Array, z: Components, velocity: Components) -> Components:
        return jax.jvp(self._guards, (t, z), (jnp.ones_like(t), velocity))[1]

    def conditions(self, t: Array, z: Components) -> Components:
        return self.problem.conditions(t, self.state(z), self.values.conditions)

    def guard_change(self, t: Array, z: Components, widths: Array) -> Components:
        """How much each guard can change when each state moves by its width."""
        guards = lambda y: self.guards(t, self.split(y))
        jacobian = jax.jacfwd if self.problem.n <= _MOST_ENTRIES else jax.jacrev
        slopes = jacobian(guards)(self.state(z))
        return tuple(jnp.sum(jnp.abs(slope) * widths) for slope in slopes)

    def _atols(self, z: Array) -> Components:
        """The absolute tolerance of each entry, which is almost zero for a population.

        A state whose rate vanishes with it can dip far below `atol` and grow back, and the time
        that takes depends on its relative accuracy. Its tangent in its own start is treated alike.
        So is a state whose rate has no value at zero, as in Gompertz's `y log(K/y)`.
        """
        y = z[: self.problem.n]
        zero = jnp.zeros((), z.dtype)
        integrals = self.problem.size - y.size
        without = jnp.where(jnp.eye(y.size, dtype=bool), 0, y)
        vanishes = ~(abs(diagonal(jax.vmap(lambda y: self.flow(zero, y))(without))) > 0)
        tiled = lambda flags: jnp.tile(jnp.pad(flags, (0, integrals)), self.problem.copies)
        relative = tiled(vanishes) & (z != 0)
        least = next_to_nothing()
        absolute = jnp.where(tiled(np.ones(y.size, bool)), self.atol, self.settings.atol)
        # A state far smaller than the others may be in smaller units, so it gets a smaller `atol`.
        # One as small as their rounding error is taken to be zero, and keeps the usual `atol`.
        share = abs(y) / jnp.minimum(xp.max(abs(y)), 1)
        share = jnp.where(share > 1e4 * epsilon(), jnp.clip(100 * share, _SMALLEST_SHARE, 1), 1)
        absolute *= jnp.pad(share, (0, z.size - y.size), constant_values=1)
        return self.split(jnp.where(relative, 0, absolute) + least)

    def tolerance(self, atols: Components, z: Components, other: Components) -> Components:
        """The error allowed in each entry over a step from `z` to `other`."""
        relative = (self.settings.rtol * jnp.maximum(abs(a), abs(b)) for a, b in zip(z, other))
        return tuple(
            r + jnp.maximum(floor, jnp.minimum(self.atol, 100 * r))
            for r, floor in zip(relative, atols)
        )

    def on_guard_tolerance(self, t: Array, z: Components) -> Components:
        """For each guard, how near zero its value must be for the state to count as lying on it."""
        rounding = 16 * epsilon() + 1e-3 * self.settings.rtol
        spreads = self.guard_change(
            t, z, rounding * jnp.abs(self.state(z)) + self.state(self.atols) / 100
        )
        drifts = self.rates(t, z, tuple(map(jnp.zeros_like, z)))
        return tuple(s + jnp.abs(d) * self.time_resolution(t) / 8 for s, d in zip(spreads, drifts))

    def time_resolution(self, t: Array) -> Array:
        """Times closer than this are the same."""
        return 64 * epsilon() * (self.values.epoch + t)
