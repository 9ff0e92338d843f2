"""The basic reproduction number: the divisor of the birth terms at which the multiplier is 1.

At an equilibrium it is the spectral radius of the next-generation matrix.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import PyTree

from ...core.compile.closures import Selection
from ...core.status import SolveError
from ...errors import BadInput
from .growth import Growth, Invader

# The logarithms of the divisors that are tried in turn, on one side of zero, to bracket R0.
_TRIALS = np.concatenate([1.4 * np.arange(1, 11), 14 * 1.5 ** np.arange(1, 10)])
# A change that is below this many tolerances is none.
_TOLERANCES = 1e3


def _times(args: PyTree, keys: Sequence[str], factor: float) -> PyTree:
    return args | {key: args[key] * factor for key in keys}


def _check_births(invader: Invader, keys: Sequence[str], plain: Growth, named: str) -> None:
    doubled = invader.growth(_times(invader.posed.args, keys, 2))
    noise = _TOLERANCES * invader.posed.settings.rtol
    if abs(np.append(doubled.end - plain.end, doubled.duration / plain.duration - 1)).max() > noise:
        raise BadInput(
            f"The births, {named}, act on the residents too. Name only the terms that make new "
            "individuals of the absent states: in a model file, give them a name in [define]."
        )
    if doubled.log_multiplier < plain.log_multiplier - noise:
        raise BadInput(
            f"More of {named} makes the absent states grow less, so those are no births."
        )


def reproduction_number(
    invader: Invader, keys: Sequence[str], plain: Growth, named: str
) -> tuple[float, np.ndarray]:
    """R0 and its gradient. The births are in proportion to the entries of `args` under `keys`. R0
    is 0 if they have no effect, as when a rare population finds no mates."""
    from scipy.optimize import brentq  # Slow to import.

    args, side = invader.posed.args, 1 if plain.log_multiplier > 0 else -1
    _check_births(invader, keys, plain, named)
    excess = lambda log_r: invader.growth(_times(args, keys, np.exp(-log_r))).log_multiplier
    near = 0.0
    for far in side * _TRIALS:
        if side * (value := excess(far)) <= 0:
            break
        # Further out, the terms of higher order in the trace of invaders would begin to count.
        if side < 0 and far < -20 and np.isclose(value, plain.log_multiplier, 1e-7, 1e-9):
            return 0.0, np.nan * plain.slopes
        near = far
    else:
        if side < 0:
            raise SolveError(f"R0 is below {np.exp(near):.0e}, and too small to find.")
        raise BadInput(f"The absent states grow even without {named}. Name all their births.")
    r0 = float(np.exp(brentq(excess, near, far, xtol=1e-13)))  # pyright: ignore
    varied, divided = Selection.of_all(args), _times(args, keys, 1 / r0)
    slopes = invader.growth(divided).slopes
    is_birth = np.isin(np.arange(varied.size), varied.places_of(Selection.of_keys(args, keys)))
    elasticity = (slopes * varied.take(divided))[is_birth].sum()
    return r0, np.where(is_birth, slopes, r0 * slopes) / elasticity
