"""The problem of a feedback: what may be chosen, and what each jump and each moment earn."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.arguments import as_real, real_names, require_float64
from ...core.chance.noise import diffusion_of
from ...core.compile.jit import traced_once
from ...core.options import Settings
from ...core.pointwise import at_points
from ...core.system import System, allowed, clocks, jumped, level, require_impulses, thresholds
from ...errors import BadInput
from ...ranges import Range, within_range
from ..cycles.measures import Quantity, quantity_function
from ..phase_space import latin_hypercube
from ..problem import Problem, parameters_read
from ..risk.summary import PathSums, Report

_MOST_CHOSEN = 3
_NOT_A_SUM = (
    "A feedback needs an objective that adds up over time: a sum of removed(x), impulses and "
    "total(EXPR), each times any parameters. The varied ones may weigh only the first two."
)


class _Sums(PathSums):
    def mean(self, quantity: Quantity) -> Array:
        raise BadInput(_NOT_A_SUM)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise BadInput(_NOT_A_SUM)


class Control(eqx.Module):
    """What the compiled pieces need. An *action* has a value for each of the `names`, from `low` to
    `high`. `choices` has those that each impulse reads. The objective times `sign` is maximised."""

    system: System
    args: PyTree
    settings: Settings
    objective: Report
    names: tuple[str, ...] = eqx.field(static=True)
    low: Array
    high: Array
    sign: Array
    discount: Array
    choices: tuple[tuple[str, ...], ...] = eqx.field(static=True, default=())

    def reads(self, impulses: np.ndarray) -> np.ndarray:
        """For each index of an impulse, or -1 for none, which entries of an action it reads."""
        table = [[name in own for name in self.names] for own in (*self.choices, ())]
        return np.array(table, bool)[impulses]

    def with_action(self, action: Array, args: PyTree = None) -> PyTree:
        return (args or self.args) | {name: action[i] for i, name in enumerate(self.names)}

    def _gain(
        self, removed: Array, impulses: Any, total: Callable[..., Array], args: PyTree
    ) -> Array:
        # The last state and time have no meaning here, so an objective that reads them gives NaN.
        unknown = jnp.full_like(removed, np.nan)
        count = jnp.asarray(impulses, removed.dtype)
        sums = _Sums(unknown, unknown[0], jnp.asarray(False), count, removed, total)
        return self.sign * jnp.asarray(self.objective(sums, args), removed.dtype).reshape(())

    def constant(self, y: Array, args: PyTree) -> Array:
        """What is earned with no jump and no time."""
        return self._gain(jnp.zeros_like(y), 0, lambda *_: jnp.zeros_like(y[0]), args)

    def reward(self, removed: Array, args: PyTree, impulses: Any = 1) -> Array:
        """That of a jump."""
        nothing = lambda *_: jnp.zeros_like(removed[0])
        return self._gain(removed, impulses, nothing, args) - self.constant(removed, args)

    def income(self, t: Any, y: Array, args: PyTree, duration: Any = 1) -> Array:
        """What is earned in a unit of time."""
        total = lambda quantity, _: duration * quantity_function(quantity, y.size)(t, y, args)
        return self._gain(jnp.zeros_like(y), 0, total, args) - self.constant(y, args)


class Readers(NamedTuple):
    """The parameters that each of the `jumps` reads, that the `guards` of thresholds read, and that
    the `flow`, its noise, the dates or the conditions read; and those of the `objective`."""

    jumps: list[list[str]]
    guards: list[str]
    flow: list[str]
    objective: list[str]


@traced_once
def _readers(control: Control, y: Array) -> Readers:
    system, t = control.system, y[0]

    def flow(args: PyTree) -> PyTree:
        noise = system.noise and diffusion_of(system, t, y, args)
        dates = [(each.dates(args), each.interval(args)) for each in clocks(system)]
        return (
            system.velocity(t, y, args),
            noise,
            dates,
            [allowed(x, t, y, args) for x in system.impulses],
        )

    functions = (
        lambda args: [level(each, t, y, args) for each in thresholds(system)],
        flow,
        lambda args: (control.reward(y, args), control.income(t, y, args)),
    )
    read = lambda function: parameters_read(function, control.args, real_names(control.args))
    jumps = [read(functools.partial(jumped, each, t, y)) for each in system.impulses]
    return Readers(jumps, *map(read, functions))


def _defects(point: Array, control: Control) -> Array:
    """Pairs of numbers that are equal if the objective is a sum."""
    n = (point.size - len(control.names) - 1) // 2
    y, other, factor, args = (
        point[:n],
        point[n : 2 * n],
        point[2 * n],
        control.with_action(point[2 * n + 1 :]),
    )
    reward = lambda removed, count: control.reward(removed, args, count)
    income = lambda args, duration: control.income(factor, y, args, duration)
    both = control._gain(y, 1, lambda f, _: quantity_function(f, n)(factor, y, args), args)
    pairs = [
        (control.constant(y, args), control.constant(y, control.args)),
        (reward(factor * y - other, factor + 2), factor * reward(y, 1) + reward(-other, 2)),
        (income(args, factor), factor * income(control.args, 1)),
        (both - control.constant(y, args), reward(y, 1) + income(args, 1)),
    ]
    return jnp.array(pairs)


def _require_a_sum(control: Control, size: np.ndarray) -> None:
    n, places = len(size), latin_hypercube(32, 2 * len(size) + 1 + len(control.names))
    scaled = (
        np.tile(size, 2) * 10 ** (3 * places[:, : 2 * n] - 2.5),
        10 ** (4 * places[:, [2 * n]] - 2),
    )
    actions = control.low + (control.high - control.low) * places[:, 2 * n + 1 :]
    one, other = np.moveaxis(at_points(_defects, np.hstack([*scaled, actions]), control), -1, 0)
    rounding = 1e-9 * (
        abs(one) + abs(other) + np.nanmax(abs(one), axis=1, initial=0, keepdims=True)
    )
    if np.isnan(one[:, 0]).all() or (abs(one - other) > rounding).any():
        raise BadInput(_NOT_A_SUM)


def pose_control(
    problem: Problem, objective: Report, vary: Mapping[str, Range], discount: float, minimize: bool
) -> tuple[Control, dict[str, Range | None]]:
    """The control, and the parameters of the model's own rule, each with its bounds if it has any.
    They are the varied ones, and those that only a threshold reads."""
    system, y, args, settings = problem
    require_float64(y, "A feedback needs")
    require_impulses(system)
    if y.size > 2:
        raise BadInput(
            f"A feedback needs a grid, and so one or two states; this model has {y.size}. For "
            "more, find the best plan, with optimize --until --each or optimize_path."
        )
    if not (discount is not None and 0 < discount < np.inf):
        raise BadInput(
            "A feedback needs a positive discount rate. Without one its value is unbounded."
        )
    bounds = {name: within_range(system.ranges, name, each) for name, each in vary.items()}
    none, sign = as_real([]), as_real(-1 if minimize else 1)
    control = Control(
        system, args or {}, settings, objective, (), none, none, sign, as_real(discount)
    )
    readers = _readers(control, y)
    of_jumps = [name for own in readers.jumps for name in own]
    for name in bounds:
        if name in readers.flow or name not in of_jumps + readers.guards:
            raise BadInput(
                f"A feedback chooses only what an impulse does, so {name} must be read by a jump "
                "or a threshold, and not by the equations, the noise, a date or only_if."
            )
    names = tuple(name for name in bounds if name in of_jumps)
    if len(names) > _MOST_CHOSEN:
        raise BadInput(f"A feedback chooses at most {_MOST_CHOSEN} parameters. Vary fewer.")
    low, high = np.reshape([bounds[name] for name in names], (-1, 2)).T
    choices = tuple(tuple(name for name in names if name in own) for own in readers.jumps)
    control = dataclasses.replace(control, names=names, low=low, high=high, choices=choices)
    _require_a_sum(control, np.asarray(problem.size))
    others = {*of_jumps, *readers.flow, *readers.objective}
    return control, dict.fromkeys(name for name in readers.guards if name not in others) | bounds
