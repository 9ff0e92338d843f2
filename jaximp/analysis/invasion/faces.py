"""A system without some states, and its linearisation in those states.

Which states are absent is data, so that one compiled flight serves every face.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.arguments import as_real
from ...core.compile.closures import frozen
from ...core.pointwise import linearised_field
from ...core.system import AnyImpulse, Impulse, Section, System, allowed, clocks, jumped, level
from ..cycles.cycle import Cycle, is_equilibrium
from ..free.regime import over_unit_time
from ..problem import Problem
from ..sections.forcing import repeat_lengths
from ..sections.markers import time_scale
from .structure import section_states


class _Face(eqx.Module):
    """The states that are `absent` act as zero. They are given a `decay` of their own, so that a
    regime is stable if it is stable among the other states."""

    base: System
    absent: Any
    decay: Any

    def resident(self, z: Array) -> Array:
        return jnp.where(self.absent, 0, z)

    def velocity(self, t: Array, z: Array, args: PyTree) -> Array:
        rates = self.base.velocity(t, self.resident(z), args)
        return jnp.where(self.absent, -self.decay * z, rates)

    def jump(self, impulse: AnyImpulse, t: Array, z: Array, args: PyTree) -> Array:
        return jnp.where(self.absent, 0, jumped(impulse, t, self.resident(z), args))


class _Linearised(eqx.Module):
    """The `invading` states hold the direction of a rare population, and one more state the
    logarithm of its size. So a growth by any factor keeps its relative accuracy. All states are in
    units of `size`.

    The derivative is taken at a `trace` of that population, and not at zero. That makes no
    difference to a smooth model. For births such as `min(F, M)` or `F M / (F + M)`, which have no
    derivative at zero, it gives their true value, by Euler's theorem on homogeneous functions.
    """

    base: System
    absent: Any
    invading: Any
    size: Any
    trace: Any

    def resident(self, z: Array) -> Array:
        return jnp.where(self.absent, 0, z[:-1]) * self.size

    def _with_tangent(self, function: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
        direction = jnp.where(self.invading, z[:-1], 0) * self.size
        point = self.resident(z) + self.trace * direction
        value, tangent = (each / self.size for each in jax.jvp(function, (point,), (direction,)))
        return jnp.where(self.absent, 0, value), jnp.where(self.invading, tangent, 0)

    def velocity(self, t: Array, z: Array, args: PyTree) -> Array:
        rates, change = self._with_tangent(lambda y: self.base.velocity(t, y, args), z)
        direction = jnp.where(self.invading, z[:-1], 0)
        # With a derivative, this would cancel that of the direction, and leave only rounding error.
        growth = frozen(change.sum() / (direction.sum() + jnp.finfo(z.dtype).tiny ** 0.25))
        return jnp.append(rates + change - growth * direction, growth)

    def jump(self, impulse: AnyImpulse, t: Array, z: Array, args: PyTree) -> Array:
        after, direction = self._with_tangent(lambda y: jumped(impulse, t, y, args), z)
        return jnp.append(after + direction, z[-1])


class _Part(eqx.Module):
    """The field, or a function of the impulse with this `index`, on a face."""

    face: _Face | _Linearised
    role: str = eqx.field(static=True)
    index: int = eqx.field(static=True, default=0)

    def __call__(self, t: Array, z: Array, args: PyTree) -> Array:
        if self.role == "field":
            return self.face.velocity(t, z, args)
        impulse: Any = self.face.base.impulses[self.index]
        if self.role == "jump":
            return self.face.jump(impulse, t, z, args)
        return (level if self.role == "guard" else allowed)(impulse, t, self.face.resident(z), args)


def _system(face: _Face | _Linearised, scale: np.ndarray, section: Section) -> System:
    impulses = []
    for index, impulse in enumerate(face.base.impulses):
        roles = [
            "jump",
            *["only_if"] * bool(impulse.only_if),
            *["guard"] * isinstance(impulse, Impulse),
        ]
        impulses.append(dataclasses.replace(impulse, **{k: _Part(face, k, index) for k in roles}))
    return System(
        _Part(face, "field"), impulses, scale=scale, period=face.base.period, _section=section
    )


def _decay(problem: Problem, absent: np.ndarray) -> Array:
    """A rate that is among the model's slower ones, so that it makes nothing stiff. It is no round
    multiple of them, so that it can be told from a resident's eigenvalue."""
    system, y, args, _ = problem
    if system.period is not None or clocks(system):
        return as_real(np.sqrt(0.5) / float(np.max(repeat_lengths(system, args))))
    jacobian = linearised_field(system, as_real(np.where(absent, 0, y)), args)[1]
    rates = abs(np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0)))
    rates = rates[rates > 1e-6 * rates.max()]
    usual = np.median(rates) if len(rates) else 1 / time_scale(problem, np.asarray(problem.size))
    return as_real(np.sqrt(0.5) * float(usual))


def on_face(problem: Problem, absent: np.ndarray) -> Problem:
    """The problem without the absent states."""
    face = _Face(problem.system, absent, _decay(problem, absent))
    system = _system(face, np.asarray(problem.size), Section(*section_states(problem)))
    return problem._replace(system=system).starting_at(np.where(absent, 0, problem.y))


def linearised(
    problem: Problem, absent: np.ndarray, invading: np.ndarray, size: np.ndarray, trace: float
) -> Problem:
    """The problem in units of `size`, with one more state for the growth of the `invading` states
    among the absent."""
    face = _Linearised(problem.system, absent, invading, size, as_real(trace))
    ones = np.ones(len(size) + 1)
    settings = dataclasses.replace(problem.settings, atol=as_real(problem.settings.rtol / 100))
    return Problem(_system(face, ones, Section()), as_real(ones), problem.args, settings)


def as_resident(problem: Problem, absent: np.ndarray, cycle: Cycle) -> Cycle:
    """A regime of `on_face` as the user sees it: absent states are zero, and so are their
    multipliers."""
    y, y_before = (np.where(absent, 0, each) for each in (cycle.y, cycle.y_before))
    cycle = dataclasses.replace(cycle, y=y, y_before=y_before)
    if problem.system.impulses and cycle.order:
        return cycle
    decay = -_decay(problem, absent)
    without = functools.partial(_replaced, int(absent.sum()))
    if cycle._free is not None and is_equilibrium(cycle):
        rates: Any = without(cycle.eigenvalues, decay, -np.inf)
        free = cycle._free._replace(eigenvalues=rates)
        return dataclasses.replace(cycle, multipliers=np.asarray(over_unit_time(rates)), _free=free)
    return dataclasses.replace(
        cycle, multipliers=without(cycle.multipliers, np.exp(decay * cycle.period), 0)
    )


def _replaced(count: int, values: Any, old: Any, new: float) -> np.ndarray:
    """The values without the `count` that are nearest to `old`, and with as many of `new` last."""
    kept = np.delete(values, np.argsort(abs(values - old), stable=True)[:count])
    return np.append(kept, np.full(count, new))
