"""Which states of a noisy model keep their sign, from its drift and noise where each is zero."""

import numpy as np
from jaxtyping import Array, PyTree

from ...core.chance.noise import diffusion_of, variances
from ...core.pointwise import at_points
from ...core.system import System
from .ensemble import Ensemble

# Noise counts as proportional to a state if shrinking the state by the factor `_SMALL` shrinks the
# noise to at most `_ROOM * _SMALL` of what it was.
_SMALL = 1e-8
_ROOM = 1e3
# What vanishes at the usual values is tried again at this many random sets of parameters, up to
# `_DEVIATIONS` from their medians, and at states up to `_DECADES` from their usual sizes.
_TRIALS = 8
_DEVIATIONS = 4
_DECADES = 3


def points_of(times: np.ndarray, states: np.ndarray) -> Array:
    """Points `(t, *y)`, with the times along the first axis and the states along the second. The
    rows of `states` serve for all times, unless they come as one matrix for each."""
    count, size = states.shape[-2:]
    points: PyTree = np.empty((len(times), count, 1 + size))
    points[..., 0], points[..., 1:] = times[:, None], states
    return points


def _rate_and_variance(point: Array, system: System, args: PyTree) -> tuple[Array, Array]:
    t, y = point[0], point[1:]
    return system.velocity(t, y, args), variances(diffusion_of(system, t, y, args))


def _with_each_at(
    share: float, system: System, args: PyTree, times: np.ndarray, states: np.ndarray
) -> list[np.ndarray]:
    """Each state's rate and variance when it alone is multiplied by `share`. Each of the `times`
    has a row in `states`, and in the results."""
    shares = np.where(np.eye(states.shape[1], dtype=bool), share, 1)
    found = at_points(_rate_and_variance, points_of(times, states[:, None] * shares), system, args)
    return [np.diagonal(each, axis1=1, axis2=2) for each in found]


def _vanish_elsewhere(
    ensemble: Ensemble, usual: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each state's rate, and its noise, are zero with it at random values of all else.

    At the usual values two terms may cancel, or a switch may be off. A point at which the equations
    have no value says nothing.
    """
    random = np.random.default_rng(0)
    shape = len(times), usual.size
    found = []
    for trial in range(_TRIALS):
        values = {}
        for draws in (ensemble.uncertain, ensemble.random):
            values |= draws.typical(_DEVIATIONS * random.uniform(-1, 1, len(draws.names)))
        states = usual * 10 ** random.uniform(-_DECADES, _DECADES, shape)
        if trial % 2:
            states *= random.choice([-1, 1], shape)
        found.append(_with_each_at(0, ensemble.system, ensemble.given(values)[1], times, states))
    rates, noises = np.concatenate(found, axis=1)
    vanishes = lambda values: ~(abs(values) > 0).any(axis=0)
    return vanishes(rates), vanishes(noises)


def signs_kept(
    ensemble: Ensemble, args: PyTree, usual: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which states are stepped in logarithms, which are clipped at zero, and the variance of each
    state's noise at its `usual` value at these times."""
    states = np.tile(usual, (len(times), 1))
    (rate, variance), (_, near), (_, far) = (
        _with_each_at(share, ensemble.system, args, times, states) for share in (0, _SMALL, 1)
    )
    never_drifts, never_noisy = _vanish_elsewhere(ensemble, usual, times)
    quiet = never_noisy & (variance == 0).all(axis=0)
    proportional = ((rate == 0) & (near <= (_ROOM * _SMALL) ** 2 * far)).all(axis=0)
    # A state with no noise of its own needs no floor.
    nonnegative = quiet & (rate >= 0).all(axis=0) & (far > 0).any(axis=0)
    return quiet & never_drifts & proportional, nonnegative, far
