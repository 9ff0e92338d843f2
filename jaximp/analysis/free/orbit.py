"""One turn of a regime with no impulse, and Newton's method for it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ...core import status
from ...core.jacobian import Orbit, blank_orbit, follow
from ..cycles.cycle import distances, neutral
from ..cycles.shooting import Strategy, blank_run, iterate, state_scales
from ..problem import Problem

# Distances, in typical sizes. Two states this near are the same, and a state this small is absent.
ARRIVED = 1e-7
NEGLIGIBLE = 1e-8


class FreeOrbit(NamedTuple):
    """One turn of `after_one_turn` with these `weights`, which are all zero at an equilibrium."""

    orbit: Orbit
    weights: Any

    @property
    def code(self) -> Array:
        return self.orbit.code

    @property
    def multipliers(self) -> np.ndarray:
        return np.linalg.eigvals(self.orbit.jacobian)

    @property
    def is_stable(self) -> bool:
        return bool(np.all((abs(self.multipliers) < 1) | neutral(self.multipliers)))


def no_orbit(y: Array, code: int = int(status.NO_CONVERGENCE)) -> FreeOrbit:
    orbit = blank_orbit(y, 1, 1)
    return FreeOrbit(orbit._replace(times=orbit.times + 1, code=np.int32(code)), np.zeros_like(y))


def size_at(problem: Problem) -> np.ndarray:
    return np.maximum(problem.size, abs(problem.y))


def gap_to(problem: Problem, found: FreeOrbit) -> float:
    return float(distances(found.orbit.y[-1], problem.y, size_at(problem)))


def fixed_point_near(marked: Problem, legs: int, size: Any) -> Orbit:
    """One attempt at a fixed point of so many legs, from a guess that is already near it."""
    system, y, args, settings = marked
    run = iterate(
        lambda y, active: follow(system, y, args, legs, settings, active),
        blank_run(system, y, legs)._replace(code=np.asarray(status.RUNNING)),
        Strategy(np.int32(0), np.False_, np.True_),  # pyright: ignore[reportArgumentType]
        state_scales(system, y, args, size),
        1.0,
        settings,
    )
    return run.orbit._replace(code=run.code)
