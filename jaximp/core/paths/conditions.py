"""A condition that ends a path: whether it holds, and the levels at which it may come true.

Each comparison is watched by itself, since one level for all would mix their units.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..integrate.flight import Guard
from ..options import epsilon
from ..system import Function, System
from .comparisons import Comparisons, comparisons_in

# Comparisons that change within so many roundings of the time change together.
_INSTANT = 1024


def side_of(function: Function, t: Array, y: Array, args: PyTree) -> Array:
    """A condition that is a number comes true when that changes the sign which it has here."""
    one = jnp.ones((), y.dtype)
    if jax.eval_shape(lambda t, y: jnp.asarray(function(t, y, args)), t, y).dtype == bool:
        return one
    level = comparisons_in(lambda t, y: function(t, y, args), t, y).levels[0]
    return jnp.where(level > 0, -one, one)


class Condition(NamedTuple):
    """A `function` on the paths of a system, with the `side` that `side_of` gave."""

    function: Function
    side: Array
    system: System
    args: PyTree

    def _parts(self, t: Array, y: Array) -> Comparisons:
        return comparisons_in(lambda t, y: self.function(t, y, self.args), t, y)

    def levels(self, t: Array, y: Array) -> Array:
        return self.side * self._parts(t, y).levels

    def count(self, y: Array) -> int:
        return jax.eval_shape(self.levels, y[0], y).size

    def holds(self, t: Array, y: Array, crossed: int | None = None) -> Array:
        """Whether it does here, where one comparison may just have been `crossed`."""
        _, strict, join = self._parts(t, y)
        if len(strict) == 1 and crossed is not None:
            return jnp.asarray(True)
        if len(strict) == 1 and not strict[0]:
            return self.levels(t, y)[0] >= 0
        wait = _INSTANT * epsilon() * abs(t)
        motion = jnp.ones_like(t), self.system.velocity(t, y, self.args)
        levels, rates = jax.jvp(self.levels, (t + wait, y), motion)
        rates = jnp.nan_to_num(rates)
        true = jnp.where(levels == 0, ~strict | (rates > 0), levels + wait * rates > 0)
        true |= np.arange(len(strict)) == crossed
        return join(jnp.where(true, 1, -1).astype(y.dtype)).reshape(()) > 0

    def guards(self, t0: Array, y: Array) -> list[Guard]:
        """For a flight from `(t0, y)`."""
        level = lambda i, t, y: self.levels(t0 + t, y)[i]
        counts = lambda i, t, y: self.holds(t0 + t, y, i)
        return [
            Guard(functools.partial(level, i), +1, functools.partial(counts, i))
            for i in range(self.count(y))
        ]
