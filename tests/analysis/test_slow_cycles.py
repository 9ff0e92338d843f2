"""Cycles with a multiplier very near 1. Expected values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import close

DOSED = ji.System(lambda t, y, a: -a["k"] * y, ji.TimedImpulse(1.0, lambda t, y, a: y + a["c"]))


@jax.jit
@jax.grad
def peak_per_dose(c, k):
    start = jnp.array([-1.0]) / jnp.expm1(-k)
    return ji.find_cycle(DOSED, start, {"k": k, "c": c}).y[0, 0]


@pytest.mark.parametrize("k", [1e-2, 1e-5, 1e-6])
def test_the_derivative_of_a_dose_that_hardly_decays(k):
    close(peak_per_dose(1.0, k), -1 / np.expm1(-k), rtol=1e-7)


def test_a_model_with_no_parameters_still_has_an_error_in_its_period():
    # The jump lands so near the threshold that an error in either is large beside the wait.
    cull = ji.Impulse(lambda t, y, a: y[0] - 1, lambda t, y, a: 0.999 * y)
    system = ji.System(lambda t, y, a: y, cull)
    with pytest.warns(ji.Doubt, match="period may be off"):
        cycle = ji.find_cycle(system, jnp.array([0.5]))
    close(ji.period_error(system, cycle, rtol=1e-10), 2e-10 / -np.log(0.999), rtol=1e-6)
