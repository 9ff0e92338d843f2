"""A function of the fitted parameters, such as a yield, with its standard error and interval.

The standard error is by the delta method. For the profile, the function's value becomes one more
unknown, which a quadratic penalty ties to the function. A fit under that penalty is exactly the
best one at the value that the function then has, however loose the tie.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ....core.compile.closures import Selection
from ....core.compile.jit import compiled
from ....errors import BadInput
from ..problem import FitProblem, Unknowns
from .profile import End, interval_end
from .refit import BetterFit, ProfileCentre

# A function of the parameters.
Expression = Callable[[Any], Any]
# A gap of this many standard errors between the function and its unknown costs as much as a
# residual of one standard deviation. A tighter tie slows the refits where the function is curved.
_TIE = 0.03


class Reported(NamedTuple):
    """An expression at the best fit. Its `standard_error` is infinite if it is not determined."""

    value: float
    standard_error: float
    interval: tuple[float, float]


@compiled
def _value_and_gradient(expression: Expression, args: PyTree, varied: Selection, z: Array) -> Array:
    def value(z: Array) -> Array:
        found = jnp.asarray(expression(varied.put(args, z)), z.dtype)
        if found.size != 1:
            raise BadInput("A report must give one number.")
        return found.reshape(())

    return jnp.append(value(z), jax.jacfwd(value)(z))


def evaluated(problem: FitProblem, expression: Expression, values: np.ndarray) -> np.ndarray:
    """The expression's value, then its derivative in each of the unknowns."""
    model: Any = problem.model
    shared: Any = values[: model.varied.size]
    found = _value_and_gradient(expression, model.args, model.varied, shared)
    return np.pad(found, (0, len(values) - len(shared)))


def report_interval(
    problem: FitProblem, centre: ProfileCentre, expression: Expression, quantile: float
) -> list[End]:
    """The lower and the upper end of the expression's profile interval."""
    best = centre.estimate.values
    value, *gradient = evaluated(problem, expression, best)
    shared = centre.covariance @ gradient
    error = np.sqrt(shared @ gradient)

    def penalty(values: np.ndarray) -> np.ndarray:
        gap = evaluated(problem, expression, values)
        gap[[0, -1]] -= values[-1], 1
        return gap / (_TIE * error)

    names, *numbers = problem.unknowns
    more = value, -np.inf, np.inf, error
    unknowns = Unknowns((*names, "report"), *map(np.append, numbers, more))
    tied = dataclasses.replace(problem, unknowns=unknowns, penalty=penalty)
    wider = centre._replace(
        estimate=centre.estimate._replace(values=np.append(best, value)),
        covariance=np.block([[centre.covariance, shared[:, None]], [shared, error**2]]),
        quantiles=np.append(centre.quantiles, quantile),
    )
    try:
        ends = [interval_end(tied, wider, len(best), way) for way in (-1, 1)]
    except BetterFit as better:
        raise BetterFit(better.values[:-1]) from None
    return [_read_off(end, evaluated(problem, expression, end.nearest)[0], value) for end in ends]


def _read_off(end: End, reached: float, centre: float) -> End:
    """An end of the tied unknown as one of the function, which had `reached` this value in the last
    trial."""
    asked = end.nearest[-1]
    has_followed = abs(reached - centre) > abs(asked - centre) / 2
    if has_followed:
        return end._replace(value=reached + (end.value - asked))
    # The function went no further, since it has a limit or the unknowns have bounds.
    return end._replace(value=reached)
