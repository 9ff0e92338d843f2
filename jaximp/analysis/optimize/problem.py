"""An objective and its requirements as functions on the unit box of the varied parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...core.compile.jit import compiled
from ...core.options import Settings
from ...core.system import System
from ..cycles.cycle import Cycle, cycle_from
from ..cycles.find import Effort, solve_cycle
from ..cycles.measures import measures_of

Objective = Callable[[Any, Any], Any]

# A cycle counts as stable while its largest multiplier stays this far below 1.
_STABILITY_MARGIN = 1e-6


class Sample(NamedTuple):
    """Rows of points. `values` holds the objective, then each requirement's slack; NaN if no
    cycle."""

    u: Any
    values: Any
    slopes: Any
    # The cycle as plain arrays, which are quicker to pass about than a module.
    leaves: list[Any]

    @property
    def cycle(self) -> Cycle:
        return cycle_from(self.leaves)

    @property
    def seed(self) -> np.ndarray:
        return self.leaves[0][..., 0, :]

    @property
    def alive(self) -> np.ndarray:
        return np.isfinite(self.values).all(axis=-1) & np.isfinite(self.slopes).all(axis=(-2, -1))

    def row(self, index: Any) -> "Sample":
        return jax.tree.map(lambda x: x[index], self)


def merge(mask: Any, yes: Any, no: Any) -> Any:
    """Rows of one tree where `mask` holds, and of the other elsewhere."""
    if mask.all() or not mask.any():
        return yes if mask.all() else no
    pick = lambda a, b: np.where(mask.reshape(-1, *[1] * (np.ndim(a) - 1)), a, b)
    return jax.tree.map(pick, yes, no)


@dataclasses.dataclass(frozen=True)
class Form:
    """What must be the same for compiled code to be reused."""

    functions: tuple[Objective, ...]
    names: tuple[str, ...]
    order: int
    stable: bool
    settings: Settings


class Landscape(NamedTuple):
    """`values = signs * functions - levels`, so that the first is maximised and the rest >= 0."""

    form: Form
    system: System
    args: dict[str, Any]
    low: np.ndarray
    span: np.ndarray
    signs: np.ndarray
    levels: np.ndarray

    def values(self, u: Array, seed: Array, effort: Effort) -> tuple[Array, Cycle]:
        form, point = self.form, self.low + self.span * u
        args = self.args | {name: point[i] for i, name in enumerate(form.names)}
        cycle = solve_cycle(self.system, seed, args, form.order, form.settings, effort)
        measures = measures_of(self.system, cycle, args, form.settings)
        values = [jnp.asarray(f(measures, args), float).reshape(()) for f in form.functions]
        values += [1 - _STABILITY_MARGIN - measures.multiplier] * form.stable
        return jnp.stack(values) * self.signs - self.levels, cycle

    def sample(
        self, u: Any, seeds: Any, active: Any = True, trust: bool = True, args: Any = None
    ) -> Sample:
        """Evaluate rows of points; `args` may give each row its own values of other parameters."""
        real, rows = self.low.dtype, len(u)
        own = {
            k: v
            for k, v in self.args.items()
            if isinstance(v, np.ndarray) and v.dtype == real and not v.ndim
        } | (args or {})
        # One array in, since each argument of a call costs about as much as a flight.
        columns = (active, trust, *own.values())
        table = np.empty((rows, u.shape[1] + np.shape(seeds)[-1] + len(columns)), real)
        table[:, : u.shape[1]], table[:, u.shape[1] : -len(columns)] = u, seeds
        for i, column in enumerate(columns):
            table[:, i - len(columns)] = column
        rest = self._replace(args={k: v for k, v in self.args.items() if k not in own})
        return Sample(
            table[:, : u.shape[1]], *jax.tree.map(np.asarray, _evaluate(rest, tuple(own), table))
        )


@compiled
def _evaluate(landscape: Landscape, names: tuple[str, ...], table: Any) -> Any:
    def one(row: Array) -> Any:
        u, seed, flags, own = jnp.split(
            row, [len(landscape.low), len(row) - len(names) - 2, len(row) - len(names)]
        )
        here = landscape._replace(args=landscape.args | dict(zip(names, own)))

        def twice(u: Array) -> Any:
            values, cycle = here.values(u, seed, Effort(trust=flags[1] > 0, active=flags[0] > 0))
            return values, (jnp.where(jnp.isnan(cycle.period), jnp.nan, values), cycle)

        slopes, (values, cycle) = jax.jacfwd(twice, has_aux=True)(u)
        return values, slopes, jax.tree.leaves(cycle)

    return jax.vmap(one)(table)
