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
from ...core.system import AnyImpulse, Impulse, Section, System, allowed, jumped, level
from ..cycles.cycle import Cycle, is_equilibrium
from ..free.regime import over_unit_time
from ..problem import Problem
from ..sections.markers import time_scale
from .structure import section_states


class _Face(eqx.Module):
    """The states that are `absent` act as zero. They are given a `decay` of their own, so that a
    regime is stable if it is stable among the other states."""

    base: System
    absent: Any
    decay: Any

    def resident(self, z: Array) -> Array:
        return jnp.where(self.absent, 0, z[: self.absent.size])

    def velocity(self, t: Array, z: Array, args: PyTree) -> Array:
        rates = self.base.velocity(t, self.resident(z), args)
        return jnp.where(self.absent, -self.decay * z, rates)

    def jump(self, impulse: AnyImpulse, t: Array, z: Array, args: PyTree) -> Array:
        return jnp.where(self.absent, 0, jumped(impulse, t, self.resident(z), args))


class _Linearised(_Face):
    """The `invading` states hold the direction of a vanishingly rare population, and one more state
    the logarithm of its size. So a growth by any factor keeps its relative accuracy."""

    invading: Any
    size: Any

    def _with_tangent(self, function: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
        direction = jnp.where(self.invading, z[:-1], 0)
        value, tangent = jax.jvp(function, (self.resident(z),), (direction,))
        return jnp.where(self.absent, 0, value), jnp.where(self.invading, tangent, 0)

    def velocity(self, t: Array, z: Array, args: PyTree) -> Array:
        rates, change = self._with_tangent(lambda y: self.base.velocity(t, y, args), z)
        direction = jnp.where(self.invading, z[:-1], 0)
        total = jnp.sum(direction / self.size) + jnp.finfo(z.dtype).tiny ** 0.25
        growth = jnp.sum(change / self.size) / total
        return jnp.append(rates + change - growth * direction, growth)

    def jump(self, impulse: AnyImpulse, t: Array, z: Array, args: PyTree) -> Array:
        after, direction = self._with_tangent(lambda y: jumped(impulse, t, y, args), z)
        return jnp.append(after + direction, z[-1])


class _Part(eqx.Module):
    """The field, or a function of the impulse with this `index`, on a face."""

    face: _Face
    role: str = eqx.field(static=True)
    index: int = eqx.field(static=True, default=0)

    def __call__(self, t: Array, z: Array, args: PyTree) -> Array:
        if self.role == "field":
            return self.face.velocity(t, z, args)
        impulse: Any = self.face.base.impulses[self.index]
        if self.role == "jump":
            return self.face.jump(impulse, t, z, args)
        return (level if self.role == "guard" else allowed)(impulse, t, self.face.resident(z), args)


def _system(face: _Face, scale: np.ndarray, section: Section) -> System:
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


def _decay(problem: Problem) -> Array:
    # No eigenvalue of a resident is likely to equal an irrational part of the fastest rate.
    return as_real(np.sqrt(0.5) / time_scale(problem, np.asarray(problem.size)))


def with_fixed_scale(problem: Problem) -> Problem:
    """The problem with its present typical sizes, whatever start it is later given."""
    return problem._replace(system=dataclasses.replace(problem.system, scale=problem.size))


def on_face(problem: Problem, absent: np.ndarray) -> Problem:
    """The problem without the absent states."""
    face = _Face(problem.system, absent, _decay(problem))
    system = _system(face, np.asarray(problem.size), Section(*section_states(problem)))
    return problem._replace(system=system).starting_at(np.where(absent, 0, problem.y))


def linearised(problem: Problem, absent: np.ndarray, invading: np.ndarray) -> Problem:
    """The problem with one more state, for the growth of the `invading` ones among the absent."""
    size = np.asarray(problem.size)
    face = _Linearised(problem.system, absent, as_real(0), invading, size)
    system = _system(face, np.append(size, 1), Section())
    return problem._replace(system=system).starting_at(np.append(problem.y, 0))


def as_resident(problem: Problem, absent: np.ndarray, cycle: Cycle) -> Cycle:
    """A regime of `on_face` as the user sees it: absent states are zero, and so are their
    multipliers."""
    y, y_before = (np.where(absent, 0, each) for each in (cycle.y, cycle.y_before))
    cycle = dataclasses.replace(cycle, y=y, y_before=y_before)
    if problem.system.impulses and cycle.order:
        return cycle
    decay = -_decay(problem)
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
