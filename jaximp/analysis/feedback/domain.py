"""The sides of a feedback's grid that are known beforehand: those given, and a population's
zero."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...core.chance.noise import diffusion_of, variances
from ...core.pointwise import at_points
from ...core.system import jumped
from ...errors import BadInput, doubt
from ..problem import Problem
from .problem import Control

# Jumps are tried from these multiples of the typical state.
_SIZES = 1e-6, 0.1, 1.0, 4.0


class Domain(NamedTuple):
    """The start `y` and its typical `size`. `box` has a row for each state, with NaN where the side
    is to be found. A side is `natural` if it is the zero of a population, which no path passes.
    `landings` are those of the extreme actions from a few typical states."""

    y: np.ndarray
    size: np.ndarray
    box: np.ndarray
    natural: np.ndarray
    landings: np.ndarray


def _near_zero(point: Array, control: Control) -> tuple[Array, Array]:
    """At a state and an action: the variance of each state's noise, and where each impulse
    lands."""
    system, n = control.system, point.size - len(control.names)
    t, y, args = 0 * point[0], point[:n], control.with_action(point[n:])
    noise = variances(diffusion_of(system, t, y, args)) if system.noise else 0 * y
    return noise, jnp.stack([jumped(each, t, y, args) for each in system.impulses])


def _probed(control: Control, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each state: whether its noise vanishes at zero; and where jumps take it, with a row for
    each."""
    n = len(usual)
    states = [*(usual * (1 - np.eye(n))), *(usual * x for x in itertools.product(_SIZES, repeat=n))]
    actions = [*itertools.product(*zip(control.low, control.high))]
    points = np.array([[np.append(y, action) for action in actions] for y in states])
    noise, landings = at_points(_near_zero, points, control)
    landings = landings[n:].reshape(-1, n)
    return ~(np.diagonal(noise[:n, 0]) > 0), np.where(np.isfinite(landings), landings, np.nan)


def domain_of(
    control: Control, problem: Problem, box: ArrayLike | None, names: Sequence[str]
) -> Domain:
    y, size = np.asarray(problem.y), np.asarray(problem.size)
    given = np.full((len(y), 2), np.nan) if box is None else np.asarray(box, float)
    if given.shape != (len(y), 2) or (given[:, 0] >= given[:, 1]).any() or np.isinf(given).any():
        raise BadInput("The box needs a finite lower end and a higher one for each state, or NaN.")
    if (y < given[:, 0]).any() or (y > given[:, 1]).any():
        raise BadInput("The start lies outside the box. Widen the box.")
    usual = np.where(y < 0, -size, size)
    by_noise, landings = _probed(control, usual)
    zeros = (np.asarray(problem.populations) & by_noise)[:, None] & np.column_stack([y >= 0, y < 0])
    assumed = zeros & np.isnan(given)
    for i in np.flatnonzero(assumed.any(axis=1) & (landings * usual < 0).any(axis=0)).tolist():
        doubt(
            f"{names[i]} is taken for a population, so no jump may take it across zero, although "
            "one could. If it may change its sign, give a box that reaches beyond zero; if not, "
            "one that ends there."
        )
    ends = np.where(assumed, 0.0, given)
    return Domain(y, size, ends, zeros & (ends == 0), landings)
