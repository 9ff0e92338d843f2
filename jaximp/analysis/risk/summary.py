"""The summary statistics of one sample path, which reports and objectives receive."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...core.system import Function, real_valued
from ...errors import BadInput
from ..cycles.measures import Quantity, quantity_function

# A function of a `PathSums` and the parameters.
Report = Callable[[Any, Any], Any]
_OF_CYCLES = ("period", "multiplier", "lowest", "highest", "margin")


class PathSums:
    """One path, from its start until the end or its collapse.

    With a discount rate, `removed`, `impulses` and `total` are discounted, and `mean` is not.

    Attributes:
        y: its last state.
        time: when it ended.
        collapsed: whether it ended in a collapse.
        impulses: the number of its impulses. Several at one instant count as one.
    """

    def __init__(
        self,
        y: Array,
        time: Array,
        collapsed: Array,
        impulses: Array,
        removed: Array,
        integral: Callable[[Quantity, bool], Array],
        args: PyTree = None,
        t0: Any = 0.0,
    ):
        self.y, self.time, self.collapsed = y, time, collapsed
        self.impulses = self.count = impulses
        self._removed, self._integral, self._args, self._t0 = removed, integral, args, t0

    def removed(self, state: int) -> Float[Array, ""]:
        """The amount of a state that the jumps took."""
        return quantity_function(state, self.y.size)(None, self._removed, None)

    def total(self, quantity: Quantity) -> Float[Array, ""]:
        """The integral of a state, or of a function of `(t, y, args)`."""
        return self._integral(quantity, True)

    def mean(self, quantity: Quantity) -> Float[Array, ""]:
        """The average of a quantity over the time that the path lasted, with no discount. For a
        path that collapses at once, it is the value there."""
        lasted = self.time - self._t0
        average = self._integral(quantity, False) / jnp.where(lasted > 0, lasted, 1)
        last = quantity_function(quantity, self.y.size)(self.time, self.y, self._args)
        return jnp.where(lasted > 0, average, last)

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_CYCLES:
            raise AttributeError(name)
        raise BadInput(
            f"{name} belongs to a cycle, and a random path has none. Use removed, impulses, total, "
            "mean or the last state; for the chance of reaching a level, make that the collapse. "
            "A plan with no risk may also use lowest and highest."
        )


def values_of(reports: Sequence[Report], sums: PathSums, args: PyTree) -> Array:
    found = [
        jnp.asarray(real_valued(report(sums, args), "A report"), sums.y.dtype) for report in reports
    ]
    if any(value.size != 1 for value in found):
        raise BadInput("A report or an objective must give one number for a path.")
    return jnp.asarray([value.reshape(()) for value in found], sums.y.dtype)


def weighted(quantity: Quantity, n: int, rate: Array | None, t0: Array) -> Function:
    """The quantity, discounted to the time `t0` if there is a `rate`."""
    value = quantity_function(quantity, n)
    weight = lambda t: 1 if rate is None else jnp.exp(-rate * (t - t0))
    return lambda t, y, args: weight(t) * value(t, y, args)


def integrands_of(
    reports: Sequence[Report], y: Array, args: PyTree, rate: Array, t0: Array
) -> list[Function]:
    """One integrand for each call that the reports make to `total` or `mean`, in that order."""
    found = []

    def note(quantity: Quantity, discounted: bool) -> Array:
        found.append(weighted(quantity, y.size, rate if discounted else None, t0))
        return y[0]

    sums = lambda: PathSums(y, y[0], y[0] > 0, y[0], y, note, args)
    jax.eval_shape(lambda: values_of(reports, sums(), args))
    return found
