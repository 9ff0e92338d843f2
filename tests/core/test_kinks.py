"""Derivatives where an absent population lies on a kink. Expected values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import answer, close

# Each is `2*x*y` for a small positive y, where x is between 0.4 and 0.8.
UPTAKES = {
    "max": lambda x, y: 2 * x * jnp.maximum(y, 0),
    "clip": lambda x, y: 2 * x * jnp.clip(y, 0.0, 5.0),
    "min": lambda x, y: jnp.minimum(3 * y, 2 * x * y),
    "least": lambda x, y: jnp.min(jnp.array([3 * y, 2 * x * y, 4 * y * x])),
    "nested": lambda x, y: jnp.maximum(jnp.minimum(2 * x * y, 3 * y), 0.1 * y),
    "abs": lambda x, y: jnp.abs(-2 * x * y),
    "shut": lambda x, y: 2 * x * y + jnp.maximum(0, (x - 1) * y),
}


@pytest.mark.parametrize("uptake", UPTAKES.values(), ids=UPTAKES)
def test_the_slope_is_that_of_an_invader_and_values_stay_the_same(uptake):
    system = ji.System(lambda t, y, a: jnp.array([0.0, uptake(*y)]))
    rate = lambda y: system.velocity(0.0, y, None)[1]
    close(jax.jit(jax.grad(rate))(jnp.array([0.5, 0.0])), [0, 1], atol=1e-15)
    points = np.array([[0.5, 0], [0.5, 0.3], [2, -0.3], [0.5, np.nan]])
    expected = jax.jit(jax.vmap(lambda y: uptake(*y)))(points)
    np.testing.assert_array_equal(jax.jit(jax.vmap(rate))(points), expected)


@pytest.mark.slow
def test_the_multiplier_of_an_absent_predator_that_is_kept_from_going_negative(tmp_path):
    (tmp_path / "m.toml").write_text(
        "state = { x = 0.5, y = 0 }\nparameters = { m = 0.2 }\n"
        'equations = { x = "x*(1 - x) - x*y", y = "max(y, 0)*(x - m)" }\n'
        'impulse = [{ when = "x >= 0.8", jump = { x = "x/2", y = "max(0, 0.9*y)" } }]'
    )
    model = ji.load(tmp_path / "m.toml")
    # The period is log(6), over which the prey's integral is log(3).
    exact = lambda m: 0.9 * 3 * 6.0**-m
    cycle = lambda m: ji.find_cycle(model.system, model.start, {"m": m})
    close(cycle(0.2).multipliers[0], exact(0.2), rtol=1e-8)
    rates = np.array([0.1, 0.9])
    close(ji.batch(cycle)(rates).multipliers[:, 0], exact(rates), rtol=1e-8)
    limit = answer("limits", tmp_path / "m.toml", "--set=m=0.9", "--vary=m")["limits"]["m"]
    close(limit["below"]["value"], np.log(2.7) / np.log(6), rtol=1e-8)
