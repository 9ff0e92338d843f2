"""Derivatives where a root or a fractional power has a base of zero. Answers are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import close


def effect(field, start, args):
    end = ji.TimedImpulse(1.0, lambda t, y, a: y)
    return ji.poincare_map(ji.System(field, end), jnp.array([start, 0.0]), args).y[1]


def test_a_power_of_a_state_that_starts_at_zero():
    # The effect is ((1 + c)^(n + 1) - c^(n + 1))/(n + 1).
    field = lambda t, y, n: jnp.array([1, y[0] ** n])
    close(jax.grad(effect, (1, 2))(field, 0.0, 0.7), [1, -1 / 1.7**2], rtol=1e-8)


@pytest.mark.slow
def test_a_root_that_stays_at_zero_for_a_while():
    # The effect is 2/3 sqrt(k) (1 - 0.36)^(3/2).
    field = lambda t, y, k: jnp.array([1, jnp.sqrt(k * jnp.maximum(y[0] - 0.36, 0))])
    close(jax.grad(effect, 2)(field, 0.0, 4.0), 0.8**3 / 6, rtol=1e-7)


def test_a_derivative_that_is_infinite_is_not_made_finite():
    field = lambda t, y, a: jnp.array([0, jnp.sqrt(y[0])])
    system = ji.System(field, ji.TimedImpulse(1.0, lambda t, y, a: y))
    slopes = jax.grad(lambda y: ji.poincare_map(system, y, throw=False).y[1])(jnp.zeros(2))
    assert not np.isfinite(slopes[0])


@pytest.mark.slow
def test_a_hill_exponent_below_one_is_fitted_from_before_the_dose(tmp_path):
    (tmp_path / "m.toml").write_text("""
        state = { c = 0, e = 0 }
        parameters = { n = 1.5, K = 1.5 }
        define = { seen = "(c/K)^n/(1 + (c/K)^n)" }
        equations = { c = "-c", e = "c^n" }
        impulse = [{ at = [1], jump = { c = 4 } }]
    """)
    t = np.linspace(0.5, 5, 19)
    level = np.where(t >= 1, (4 * np.exp(1 - t)) ** 0.7, 0)
    columns = t, np.where(t >= 1, (4**0.7 - level) / 0.7, 0), level / (2**0.7 + level)
    np.savetxt(tmp_path / "d.csv", np.transpose(columns), "%.17g", ",", header="t,e,seen")
    model = ji.load(tmp_path / "m.toml")
    data = ji.read_data(tmp_path / "d.csv", model)
    found = ji.fit(
        model.system, model.start, model.parameters, data, ["n", "K"], states=model.states
    )
    close([found.parameters["n"], found.parameters["K"]], [0.7, 2], rtol=1e-7)


def test_a_tank_that_drains_by_a_square_root_has_its_cycle():
    """The slope is the same for all rows of a batch, and the tangent is not. sqrt(h) falls by
    1/4."""
    refill = ji.TimedImpulse(1.0, lambda t, y, a: y + 1)
    cycle = ji.search_cycle(ji.System(lambda t, y, a: -jnp.sqrt(y) / 2, refill), jnp.ones(1))
    close([cycle.y[0, 0], cycle.multipliers[0].real], [2.125**2, 1.875 / 2.125], rtol=1e-8)
