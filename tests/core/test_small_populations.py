"""A population that becomes very small is followed rightly, or the answer says that it was lost."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaximp as ji
from tests.helpers import close, name, unchanged

ONE = jnp.array([1.0])


def growth_rate(t, args):
    return args["trend"] * (t - args["turn"]) + args["season"] * jnp.cos(2 * np.pi * t)


def log_size(t, args):
    seasons = args["season"] * np.sin(2 * np.pi * t) / (2 * np.pi)
    return args["trend"] * t * (t / 2 - args["turn"]) + seasons


RECOVERS = ji.Impulse(lambda t, y, a: y[0] - 1e3, unchanged)
DIPPING = ji.System(lambda t, y, a: y * growth_rate(t, a), RECOVERS)


@pytest.mark.parametrize(("trend", "turn", "season"), [(1e-2, 350.0, 0.0), (1e-3, 300.0, 3.0)])
def test_the_recovery_from_a_deep_dip_or_a_long_one(trend, turn, season):
    args = {"trend": trend, "turn": turn, "season": season}
    excess = lambda t: log_size(t, args) - np.log(1e3)
    grid = np.arange(0, 3 * turn, 0.01)
    after = np.argmax(excess(grid) > 0)
    close(
        ji.poincare_map(DIPPING, ONE, args).time,
        brentq(excess, *grid[after - 1 : after + 1]),
        rtol=1e-8,
    )


@pytest.mark.parametrize(
    ("start", "turn"), [(1.0, 370.0), (1.0, 400.0), (1.0, 900.0), (1e-300, 0.0)]
)
def test_a_recovery_from_underflow_fails(start, turn):
    args = {"trend": 1e-2, "turn": turn, "season": 0.0}
    assert name(ji.poincare_map(DIPPING, start * ONE, args, throw=False)) == "underflow"


def test_rounding_in_the_field_loses_a_population_sooner():
    # The rate is that of DIPPING, but 1 - exp(-y) has no digits left below 1e-16.
    field = lambda t, y, a: y * (growth_rate(t, a) + 1) - 1e3 * (1 - jnp.exp(-y / 1e3))
    args = {"trend": 1e-2, "turn": 200.0, "season": 0.0}
    assert name(ji.poincare_map(ji.System(field, RECOVERS), ONE, args, throw=False)) == "underflow"


def test_a_path_that_underflows_over_many_flights_is_doubted():
    # The pest triples between sprays, and each leaves a tenth of it.
    sprayed = ji.System(lambda t, y, a: np.log(3) * y, ji.TimedImpulse(1.0, lambda t, y, a: y / 10))
    close(ji.simulate(sprayed, ONE, None, 500.0).final, [0.3**500], rtol=1e-5)
    with pytest.warns(ji.Doubt, match="a population falls below 5e-277"):
        assert name(ji.simulate(sprayed, ONE, None, 600.0)) == "ok"
