"""An objective and its requirements as functions on the unit box of the varied parameters.

The optimiser runs on the host around two compiled pieces, each for a batch of points: one finds
the cycles, and one differentiates the objective on them. Through the shared flight, with Newton's
method on the host, each of the hundreds of points would take several times as long.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ...core import status
from ...core.compile.blocks import map_blocks, map_first
from ...core.compile.closures import Selection
from ...core.compile.jit import compiled
from ...core.jacobian import Orbit, blank_orbit
from ...core.system import real_valued
from ...errors import BadInput
from ..cycles.cycle import Cycle, cycle_from, own_multipliers, seed_of
from ..cycles.find import any_cycle_on
from ..cycles.many import WIDTH, Starts, compiled_orbits, find_orbits
from ..cycles.measures import Measures, NeedsMargin, largest_modulus, measures_of
from ..cycles.orbits import SearchOptions
from ..free.orbit import FreeOrbit, no_orbit
from ..problem import Problem
from ..sections.frames import frame_of
from .margins import Margins, blank_margins
from .present_value import PresentValues

# A function of the cycle's measures and the parameters.
Objective = Callable[[Measures, Any], Any]

# A cycle counts as stable while its largest multiplier stays this far below 1.
STABILITY_MARGIN = 1e-6


class Points(NamedTuple):
    """Rows of points. `values` holds the objective, then each requirement's slack, and `slopes`
    their gradients in `u`. `values` is NaN where there is no cycle."""

    u: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    # The cycle as plain arrays, which are quicker to pass about than a module.
    leaves: list[np.ndarray]

    @property
    def cycle(self) -> Cycle:
        return cycle_from(self.leaves)

    @property
    def seed(self) -> np.ndarray:
        return np.asarray(seed_of(self.cycle))

    @property
    def has_cycle(self) -> PyTree:
        return np.isfinite(self.values).all(axis=-1) & np.isfinite(self.slopes).all(axis=(-2, -1))

    @property
    def is_feasible(self) -> PyTree:
        return self.has_cycle & (self.values[..., 1:] >= 0).all(axis=-1)

    def row(self, index: int | np.ndarray) -> "Points":
        leaves = [leaf[index] for leaf in self.leaves]
        return Points(self.u[index], self.values[index], self.slopes[index], leaves)


def merge(mask: np.ndarray, yes: PyTree, no: PyTree) -> PyTree:
    """Rows of one tree where `mask` holds, and of the other elsewhere."""
    if mask.all() or not mask.any():
        return yes if mask.all() else no
    pick = lambda a, b: np.where(mask.reshape(-1, *[1] * (np.ndim(a) - 1)), a, b)
    return jax.tree.map(pick, yes, no)


class Formulation(NamedTuple):
    """What is optimised, in which parameters, and on what kind of cycle."""

    functions: tuple[Objective, ...]
    names: tuple[str, ...]
    order: int
    stable: bool


class Extras(NamedTuple):
    """What functions may ask besides the cycle: the `start` of a path with its `discount` rate,
    and `margins`. Each is None if it is not needed."""

    start: PyTree = None
    discount: PyTree = None
    margins: Margins | None = None


def function_values(
    formulation: Formulation, posed: Problem, cycle: Cycle, extras: Extras
) -> Array:
    """The objective and each requirement on a cycle; then, if it must be stable, 1 less its largest
    multiplier and `STABILITY_MARGIN`."""
    system, _, args, _ = posed
    measures: Any = measures_of(posed, cycle)
    measures = dataclasses.replace(measures, _margins=extras.margins)
    if extras.discount is not None:
        frame = frame_of(system)
        base = system if frame is None else frame.base
        measures = PresentValues(measures, base, extras.start, extras.discount)
    found = [function(measures, args) for function in formulation.functions]
    values = [jnp.asarray(x, float).reshape(()) for x in real_valued(found, "An objective")]
    if formulation.stable:
        own = own_multipliers(cycle)
        values.append(1 - STABILITY_MARGIN - largest_modulus(own, own))
    return jnp.stack(values)


class OptimizationProblem(NamedTuple):
    """`values = signs * functions - levels`, so that the first is maximised and the rest >= 0.

    `numbers` are the names of the real numbers among the parameters, and `own` selects them. With
    `extinction`, a clock's rest at zero counts as a cycle.
    """

    formulation: Formulation
    posed: Problem
    numbers: tuple[str, ...]
    own: Selection
    low: np.ndarray
    span: np.ndarray
    signs: np.ndarray
    levels: np.ndarray
    extras: Extras
    extinction: bool = False
    # If set, the start from which to look for a stable cycle, where the seed gives an unstable one.
    invaded_from: np.ndarray | None = None

    def _starts(
        self, u: np.ndarray, seeds: ArrayLike, active: ArrayLike, own: Mapping[str, np.ndarray]
    ) -> Starts:
        varied = dict(zip(self.formulation.names, (self.low + self.span * u).T))
        values = {**self.posed.args, **own, **varied}
        numbers = np.empty((len(u), len(self.numbers)), self.low.dtype)
        for i, name in enumerate(self.numbers):
            numbers[:, i] = values[name]
        states = np.empty((len(u), np.shape(seeds)[-1]), self.low.dtype)
        states[:] = seeds
        return Starts(numbers, states, np.full(len(u), active))

    def _search(self, trust: bool) -> tuple[Problem, Selection, int, SearchOptions]:
        options = SearchOptions(trust=np.bool_(trust), extinction=np.bool_(self.extinction))
        return self.posed, self.own, self.formulation.order, options

    def _goal(self) -> tuple[Formulation, Problem, Selection, Extras]:
        return self.formulation, self.posed, self.own, self.extras

    def sample(
        self,
        u: np.ndarray,
        seeds: ArrayLike,
        active: ArrayLike = True,
        trust: bool = True,
        args: Mapping[str, np.ndarray] | None = None,
    ) -> Points:
        """Evaluate rows of points; `args` may give each row its own values of other parameters."""
        found = self._sample(u, seeds, active, trust, args)
        is_unstable = found.has_cycle & (found.values[:, -1] < 0)
        if self.invaded_from is None or not (self.formulation.stable and is_unstable.any()):
            return found
        return merge(
            is_unstable, self._sample(u, self.invaded_from, is_unstable, False, args), found
        )

    def following_invasions(self) -> "OptimizationProblem":
        """Where a species can invade, the cycle without it is unstable, and Newton's method stays
        on it. In this problem, the cycle to which the start leads then takes its place."""
        start = np.asarray(self.posed.y) if self.invaded_from is None else self.invaded_from
        return self._replace(invaded_from=start)

    def _sample(
        self,
        u: np.ndarray,
        seeds: ArrayLike,
        active: ArrayLike,
        trust: bool,
        args: Mapping[str, np.ndarray] | None,
    ) -> Points:

        def evaluate(starts: Starts, count: np.int32) -> PyTree:
            orbits = find_orbits(*self._search(trust), starts, count)
            return _evaluate(*self._goal(), starts.numbers, orbits, count)

        starts = self._starts(u, seeds, active, args or {})
        values, slopes, cycle = map_blocks(evaluate, WIDTH, starts)
        slopes = slopes * self.signs[:, None] * self.span
        return Points(u.astype(self.low.dtype), values * self.signs - self.levels, slopes, cycle)

    def parameters(self, u: np.ndarray) -> dict[str, float]:
        """The varied parameters at a point of the unit box."""
        return dict(zip(self.formulation.names, (self.low + self.span * u).tolist()))

    def place(self, parameters: Mapping[str, Any]) -> np.ndarray:
        """The inverse of `parameters`."""
        return (np.array([parameters[k] for k in self.formulation.names]) - self.low) / self.span

    def units(self, names: list[str], point: Points) -> np.ndarray:
        """For each of these parameters, a change that the model feels at this point."""
        there = self.posed.starting_at(point.seed).with_values(self.parameters(point.u))
        return np.array(list(map(there.unit, names)))

    def compiling(self) -> "OptimizationProblem":
        """Start compiling, and return the problem with a model for each margin that its functions
        use. Tracing them reveals which, since a missing one raises `NeedsMargin`."""
        try:
            self._compile_ahead()
        except NeedsMargin as need:
            if need.name not in self.numbers:
                raise BadInput(
                    f"margin needs a parameter, and there is no {need.name!r}."
                ) from None
            names = (*(self.extras.margins.names if self.extras.margins else ()), need.name)
            extras = self.extras._replace(margins=blank_margins(names, self.numbers))
            return self._replace(extras=extras).compiling()
        return self

    def _compile_ahead(self) -> None:
        system, y, _, _ = self.posed
        starts = self._starts(np.zeros((WIDTH, len(self.low))), y, True, {})
        none = np.int32(0)
        if system._section.free:
            orbit = no_orbit(y)
        else:
            compiled_orbits.ahead(*self._search(True), starts, none)
            orbit = blank_orbit(y, max(self.formulation.order, 1), len(system.impulses))
        orbits = jax.tree.map(lambda x: np.stack([x] * WIDTH), orbit)
        _evaluate.ahead(*self._goal(), starts.numbers, orbits, none)


@compiled
def _evaluate(
    formulation: Formulation,
    posed: Problem,
    own: Selection,
    extras: Extras,
    numbers: PyTree,
    orbits: Orbit | FreeOrbit,
    count: PyTree,
) -> tuple[PyTree, PyTree, list[PyTree]]:
    """The functions on each orbit, their gradients in the varied parameters, and the cycle."""

    def one(point: tuple[Array, Orbit | FreeOrbit]) -> tuple[Array, Array, list[Array]]:
        numbers, orbit = point
        given = own.put(posed.args, numbers)

        def twice(varied: Array) -> tuple[Array, tuple[Array, Cycle]]:
            moved = posed._replace(args=given | dict(zip(formulation.names, varied)))
            cycle = any_cycle_on(moved, orbit)
            values = function_values(formulation, moved, cycle, extras)
            return values, (values, cycle)

        varied = jnp.stack([given[name] for name in formulation.names])
        slopes, (values, cycle) = jax.jacfwd(twice, has_aux=True)(varied)
        return jnp.where(orbit.code == status.OK, values, jnp.nan), slopes, jax.tree.leaves(cycle)

    return map_first(one, count, (numbers, orbits))
