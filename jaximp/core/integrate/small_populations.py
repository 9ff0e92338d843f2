"""Populations that become too small for a flight to follow.

The time that a population takes to recover depends on its relative accuracy. That is lost near
underflow, or sooner if rounding in the field swamps the population's rate, as in `1 - exp(-x)`.
It does no harm while the population stays negligible, but a flight fails if it grows back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg import diagonal
from ..options import epsilon, least_population, next_to_nothing
from .problem import BoundProblem


class SmallPopulations(NamedTuple):
    """Flags for each state. It `is_rounded` if rounding may swamp its rate when it is small, and
    `is_lost` once it has been too small to follow."""

    is_population: Array
    is_rounded: Array
    is_lost: Array


def none_lost(bound: BoundProblem) -> SmallPopulations:
    is_population = bound.state(bound.atols) <= next_to_nothing()
    no = jnp.zeros_like(is_population)
    return SmallPopulations(is_population, no, no)


def check_rounding(
    bound: BoundProblem, old: SmallPopulations, t: Array, y: Array
) -> SmallPopulations:
    """Make each state tiny in turn, and see whether its rate is the one that its slope predicts."""
    tiny = next_to_nothing() ** 0.25
    own = jnp.eye(y.size, dtype=bool)
    linearised = lambda point, change: jax.jvp(lambda y: bound.flow(t, y), (point,), (change,))
    found = jax.vmap(linearised)(jnp.where(own, tiny, y), tiny * own.astype(y.dtype))
    rate, predicted = map(diagonal, found)
    return old._replace(
        is_population=old.is_population & (abs(rate) < tiny**0.5),
        is_rounded=~(abs(rate - predicted) <= epsilon() ** 0.5 * abs(predicted)),
    )


def check_sizes(
    bound: BoundProblem, old: SmallPopulations, y: Array
) -> tuple[SmallPopulations, Array]:
    """The flags at the state `y`, and whether a population that was lost has grown back."""
    least = jnp.maximum(jnp.where(old.is_rounded, bound.atol, 0), least_population())
    is_lost = old.is_lost | (old.is_population & (y != 0) & (abs(y) < least))
    # A pest that is dying out may still grow manyfold between two sprays.
    negligible = jnp.maximum(least / bound.settings.rtol**0.5, next_to_nothing() ** 0.5)
    return old._replace(is_lost=is_lost), (is_lost & (abs(y) > negligible)).any()
