"""The parameter values at which a cycle's multiplier passes 1 or -1."""

import numpy as np

from .calculus import integral, jacobian, root
from .cycles import find_cycle
from .fates import attracting_cycle


def semi_trivial(model):
    """The period of the cycle with no predator, and the predator's growth over one flight."""
    speed = lambda x: model.field(x, 0.0)[0]
    invasion_rate = lambda x: jacobian(model.field, x, 0.0)[1, 1]
    ends = model.landing, model.threshold
    period = integral(lambda x: 1 / speed(x), *ends)
    return period, np.exp(integral(lambda x: invasion_rate(x) / speed(x), *ends))


def invasion(model):
    """The predator invades once the jump makes up for its loss in flight."""
    period, growth = semi_trivial(model)
    release = 1 / growth - 1
    return {
        "period": period,
        "multiplier/(1+beta)": growth,
        "beta_star": release,
        "q_star": release,
    }


def flip(model, parameter, order, start, step):
    """Follows the cycle of this order, which attracts at `start`, until its multiplier is -1."""
    at = lambda value: model.having(**{parameter: value})
    post = attracting_cycle(at(start))["post"]
    if len(post) != order:
        raise ArithmeticError(f"the order at {parameter} = {start} is {len(post)}, not {order}")

    def excess(value):
        nonlocal post
        post, _, multiplier = find_cycle(at(value), post[0], order)
        return multiplier + 1

    for value in start + step * np.arange(1, 100):
        if excess(value) < 0:
            return root(excess, value - step, value)
    raise ArithmeticError(f"no flip up to {parameter} = {value}")
