"""An initial value problem, with the facts about it that the analyses share."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..core.arguments import as_real, prepare, real_names
from ..core.autonomy import is_autonomous
from ..core.compile.closures import live_variables
from ..core.compile.host import transforming
from ..core.compile.interpret import jaxpr_of
from ..core.compile.jit import traced_once
from ..core.impulses.schedule import may_start_at_zero
from ..core.legs import is_smooth_planar
from ..core.options import Options, Settings
from ..core.scales import parameter_unit, populations, typical_size
from ..core.system import Impulse, System, allowed, jumped, level, time_at


class _Fields(NamedTuple):
    system: System
    y: Array
    args: PyTree
    settings: Settings


class Problem(_Fields):
    """A system with its start `y`, its parameters and the solver's settings, all checked.

    It is a pytree of those four. A fact that depends on their values is worked out when it is first
    asked for, and kept. One that depends only on the form of the equations is kept for all values.
    """

    def starting_at(self, y: Any) -> Self:
        return self._replace(y=as_real(y))

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """The problem with other values of some parameters."""
        return self._replace(args=self.args | {name: as_real(x) for name, x in values.items()})

    def with_fixed_scale(self) -> Self:
        """The problem with its present typical sizes, whatever start it is later given."""
        return self._replace(system=dataclasses.replace(self.system, scale=self.size))

    @property
    def is_autonomous(self) -> bool:
        return is_autonomous(self.system, self.y, self.args)

    @property
    def is_smooth_planar(self) -> bool:
        return is_smooth_planar(self.system, self.y, self.args)

    @property
    def size(self) -> Array:
        """The typical size of each state."""
        return self._kept(typical_size)

    @property
    def populations(self) -> Array:
        """Which states keep their sign under the flow."""
        return self._kept(populations)

    def unit(self, name: str, size: Any = None) -> Array:
        """A change in a parameter that noticeably changes the model, at states of this `size`."""
        size = self.size if size is None else size
        args_at = lambda value: self.with_values({name: value}).args
        with np.errstate(all="ignore"):
            return parameter_unit(self.system, self.y, size, args_at, self.args[name])

    def _kept(self, fact: Callable[[System, Array, PyTree], Array]) -> Array:
        # A traced value must not outlive the loop in which it was first asked for.
        known = {} if transforming() else vars(self)
        if fact.__name__ not in known:
            known[fact.__name__] = fact(self.system, self.y, self.args)
        return known[fact.__name__]

    def all_functions(self) -> PyTree:
        """Every function of the system at the start, so that their trace identifies the model."""
        system, y, args, _ = self
        t = y[0]
        found = [y, system.velocity(t, y, args)]
        for each in system.impulses:
            found.append(jumped(each, t, y, args))
            if isinstance(each, Impulse):
                found += [level(each, t, y, args), allowed(each, t, y, args)]
                found += [each.direction, each.at_start, *[True] * each.after_jump]
                continue
            # Features that a system does not use add nothing, so that older stores still match.
            found.append(each.interval(args))
            found += [each.dates(args)] if may_start_at_zero(each) else []
            found += [allowed(each, t, y, args)] if each.only_if else []
        if system.period is not None:
            found.append(time_at(system.period, args))
        return found


def examine(system: System, y: ArrayLike, args: PyTree, options: Options) -> Problem:
    """The problem that a public function was given."""
    return Problem(*prepare(system, y, args, options))


def parameters_used(problem: Problem, names: Sequence[str]) -> list[str]:
    """Of these keys of `args`, the real numbers that the flow, an impulse or the period reads."""
    real = [name for name in names if name in real_names(problem.args)]
    is_read = dict(zip(real, _are_read(problem, tuple(real))))
    return [name for name in real if is_read[name]]


@traced_once
def _are_read(problem: Problem, names: tuple[str, ...]) -> list[bool]:
    functions = lambda args: problem._replace(args=args).all_functions()
    read = parameters_read(functions, problem.args, names)
    return [name in read for name in names]


def parameters_read(
    function: Callable[[Any], PyTree], args: PyTree, names: Sequence[str]
) -> list[str]:
    """Of these keys of `args`, those on whose arrays the result of `function(args)` depends."""
    arrays, rest = eqx.partition([args[name] for name in names], eqx.is_array_like)
    call = lambda own: function(args | dict(zip(names, eqx.combine(own, rest))))
    jaxpr = jaxpr_of(jax.make_jaxpr(call)(arrays))
    owners = [name for name, tree in zip(names, arrays) for _ in jax.tree.leaves(tree)]
    live, variables = live_variables(jaxpr), jaxpr.invars[len(jaxpr.invars) - len(owners) :]
    return [*dict.fromkeys(name for name, each in zip(owners, variables) if each in live)]
