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
from ..options import epsilon, next_to_nothing
from ..switching.motion import motion, switch_count
from ..system import Function, System
from .comparisons import Comparisons, comparisons_in

# Comparisons that change within this many rounding errors of the time count as changing together.
_INSTANT = 1024
# In sliding, a level counts as constant if its rate is below this fraction of the rate that the
# field on one side would give it.
_STILL = 1e-6


def side_of(function: Function, t: Array, y: Array, args: PyTree) -> Array:
    """The sign by which to multiply a condition's levels. It is 1 for a truth value. A number is
    made to start at or below zero at `(t, y)`, so that it comes true when it changes sign."""
    one = jnp.ones((), y.dtype)
    if jax.eval_shape(lambda t, y: jnp.asarray(function(t, y, args)), t, y).dtype == bool:
        return one
    level = comparisons_in(lambda t, y: function(t, y, args), t, y).levels[0]
    return jnp.where(level > 0, -one, one)


class Condition(NamedTuple):
    """A condition `function` on the paths of a system, with the `side` that `side_of` gave. `noisy`
    says that the paths have noise."""

    function: Function
    side: Array
    system: System
    args: PyTree
    noisy: bool = False

    def _parts(self, t: Array, y: Array) -> Comparisons:
        return comparisons_in(lambda t, y: self.function(t, y, self.args), t, y)

    def levels(self, t: Array, y: Array) -> Array:
        return self.side * self._parts(t, y).levels

    def holds(self, t: Array, y: Array, crossed: int | None = None) -> Array:
        """Whether the condition holds at `(t, y)`. `crossed` is the index of a comparison whose
        level has just crossed zero, if there is one."""
        _, strict, join = self._parts(t, y)
        may_slide = not self.noisy and any(strict) and switch_count(self.system, y, self.args) > 0
        if len(strict) == 1 and crossed is not None and not may_slide:
            return jnp.asarray(True)
        if len(strict) == 1 and not strict[0]:
            return self.levels(t, y)[0] >= 0
        has_crossed = np.arange(len(strict)) == crossed
        true = self._each_holds(t, y, strict, has_crossed, may_slide)
        return join(jnp.where(true, 1, -1).astype(y.dtype)).reshape(()) > 0

    def _each_holds(
        self, t: Array, y: Array, strict: np.ndarray, has_crossed: np.ndarray, may_slide: bool
    ) -> Array:
        """Whether each comparison holds an instant later, when all that change together have done
        so."""
        wait = _INSTANT * epsilon() * abs(t)

        def along(velocity: Array) -> tuple[Array, Array]:
            levels, rates = jax.jvp(self.levels, (t + wait, y), (jnp.ones_like(t), velocity))
            return levels, jnp.nan_to_num(rates)

        levels, rates = along(self.system.velocity(t, y, self.args))
        actual = along(motion(self.system, t, y, self.args))[1] if may_slide else rates
        equal = (abs(levels) <= wait * abs(rates)) | (has_crossed & (levels <= 0))
        # With its sides equal, a strict comparison holds if they are about to part.
        true = jnp.where(equal, ~strict | (actual > _STILL * abs(rates)), levels > 0)
        return true | (has_crossed & (not may_slide))

    def guards(self, t0: Array, y: Array) -> list[Guard]:
        """One guard for each comparison, for a flight from `(t0, y)`."""

        def level(i: int, t: Array, y: Array) -> Array:
            levels, strict, _ = self._parts(t0 + t, y)
            # While its sides stay equal, a strict comparison is just short of true.
            short = jnp.where(levels[i] == 0, next_to_nothing(), 0) if strict[i] else 0
            return self.side * levels[i] - short

        counts = lambda i, t, y: self.holds(t0 + t, y, i)
        return [
            Guard(functools.partial(level, i), +1, functools.partial(counts, i))
            for i in range(jax.eval_shape(self.levels, y[0], y).size)
        ]
