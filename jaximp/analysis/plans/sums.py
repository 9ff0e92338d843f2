"""What the objective and the requirements of a plan measure along its path."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...core.paths.comparisons import comparisons_in
from ...core.paths.conditions import side_of
from ...core.system import Function
from ...errors import BadInput
from ..cycles.measures import Quantity, quantity_function
from ..risk.summary import PathSums, Report, weighted


class PlanSums(PathSums):
    """The `PathSums` of a plan, which also has extremes. They count both sides of every jump."""

    def __init__(self, highest: Callable[[Function], Array], *sums: Any):
        super().__init__(*sums)
        self._highest = highest

    def highest(self, quantity: Quantity) -> Float[Array, ""]:
        """The greatest value of a state, or of a function of `(t, y, args)`."""
        return self._highest(quantity_function(quantity, self.y.size))

    def lowest(self, quantity: Quantity) -> Float[Array, ""]:
        """The least value."""
        value = quantity_function(quantity, self.y.size)
        return -self._highest(lambda t, y, args: -value(t, y, args))

    def __getattr__(self, name: str) -> Any:
        if name not in ("period", "multiplier", "margin"):
            raise AttributeError(name)
        raise BadInput(
            f"{name} belongs to a cycle, and a plan has none. Use removed, impulses, total, mean, "
            "lowest, highest or the last state."
        )


class Measured(NamedTuple):
    """The functions whose integrals and whose maxima are asked for, in the order of asking."""

    integrands: list[Function]
    maxima: list[Function]


def measured_by(
    reports: Sequence[Report], y: Array, args: PyTree, rate: Array, t0: Array
) -> Measured:
    found = Measured([], [])

    def integral(quantity: Quantity, discounted: bool) -> Array:
        found.integrands.append(weighted(quantity, y.size, rate if discounted else None, t0))
        return y[0]

    def highest(function: Function) -> Array:
        found.maxima.append(function)
        return y[0]

    for report in reports:
        report(PlanSums(highest, y, y[0], y[0] > 0, y[0], y, integral, args), args)
    return found


class NoCollapse(eqx.Module):
    """The requirement that a `condition` never holds on a path from `y` at the time `t0`."""

    condition: Function
    y: Array
    t0: Array

    def __call__(self, path: PlanSums, args: PyTree) -> Array:
        def level(t: Array, y: Array, args: PyTree) -> Array:
            parts = comparisons_in(lambda t, y: self.condition(t, y, args), t, y)
            return parts.join(side * parts.levels)

        side = side_of(self.condition, jnp.asarray(self.t0), jnp.asarray(self.y), args)
        return -path.highest(level)
