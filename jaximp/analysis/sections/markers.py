"""Poincaré sections for a flow on which no impulse fires.

A marker is an impulse that changes nothing. It takes the place of the system's own, so that the
return map, and all that stands on it, serves for equilibria and limit cycles too.
"""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ...core.arguments import as_real
from ...core.pointwise import linearised_field
from ...core.system import Impulse, Section, System
from ..problem import Problem

# A peak ends a turn of known length only if it comes within this fraction of that length.
_DUE = 1e-4
# The rates are also looked at this many typical sizes away, since at a fold they vanish.
_ASIDE = 0.1


def unchanged(t: Array, y: Array, args: PyTree) -> Array:
    return y


class _Peak(eqx.Module):
    """The rate of the states with these `weights`, which falls through zero at a peak. With no
    weights, there is no peak."""

    base: System
    weights: Any

    def __call__(self, t: Array, y: Array, args: PyTree) -> Array:
        rate = jnp.sum(self.weights * self.base.velocity(t, y, args))
        return jnp.where(jnp.any(self.weights != 0), rate, -1)


class _Return(_Peak):
    """As `_Peak`, but with no weights it falls through zero at the time `duration`."""

    duration: Any

    def __call__(self, t: Array, y: Array, args: PyTree) -> Array:
        return jnp.where(
            jnp.any(self.weights != 0), super().__call__(t, y, args), self.duration - t
        )


class _IsDue(eqx.Module):
    duration: Any

    def __call__(self, t: Array, y: Array, args: PyTree) -> Array:
        return t > (1 - _DUE) * self.duration


def unmarked(system: System) -> System:
    """The user's own system, with its impulses."""
    marker: Any = system.impulses[0] if system._section.marker else None
    base = system if marker is None else marker.guard.base
    return dataclasses.replace(base, scale=system.scale, _section=Section())


def weights_of(system: System) -> np.ndarray:
    marker: Any = system.impulses[0]
    return marker.guard.weights


def _base(system: System) -> System:
    return dataclasses.replace(unmarked(system), scale=None)


def _with_marker(problem: Problem, marker: Impulse, kind: Literal["peak", "return"]) -> Problem:
    system, y, _, _ = problem
    # With a scale in every case, all uses share their compiled code.
    scale = np.full(y.size, np.nan) if system.scale is None else system.scale
    section = Section(strobe=True, marker=kind)
    marked = System(system.field, marker, scale=scale, ranges=system.ranges, _section=section)
    return problem._replace(system=marked)


def at_peaks(problem: Problem, weights: ArrayLike) -> Problem:
    """The flow with a return at each peak of the state that `weights` picks out."""
    guard = _Peak(_base(problem.system), as_real(weights))
    return _with_marker(problem, Impulse(guard, unchanged, -1), "peak")


def after_one_turn(problem: Problem, weights: ArrayLike, duration: ArrayLike) -> Problem:
    """The flow with a single return: at the peak that comes after about this `duration`, or with no
    weights at exactly that time. The fixed points of the second map are the equilibria."""
    duration = as_real(duration)
    guard = _Return(_base(problem.system), as_real(weights), duration)
    return _with_marker(problem, Impulse(guard, unchanged, -1, _IsDue(duration)), "return")


def time_scale(problem: Problem, size: np.ndarray) -> float:
    """The shortest time constant near the start. Failing that, it is the time in which the state
    changes by about its size."""
    system, y, args, _ = problem
    points: Any = np.array([y, y + _ASIDE * np.where(y < 0, -size, size), (1 - _ASIDE) * y])
    rates, jacobians = linearised_field(system, points, args)
    finite = lambda x: np.where(np.isfinite(x), x, 0)
    fastest = abs(np.linalg.eigvals(finite(jacobians))).max() or abs(finite(rates) / size).max()
    return 1 / (float(fastest) or 1)
