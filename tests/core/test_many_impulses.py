"""Systems with many impulses, whose jumps are looped over or merged. Each has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from jaximp.core.impulses.merging import merge_dated
from tests.helpers import close

# Dates, and the factor and the dose of the jump. Their order at one instant changes the outcome.
JUMPS = [([0.0, 2.0], 0.5, 1.0), ([2.0], 2.0, 0.3), ([1.0, 1.0], 0.9, 0.2), ([3.0, 2.0], 0.7, 0.5)]


def dosed(jumps):
    def impulse(dates, factor, dose):
        return ji.TimedImpulse(at=dates, jump=lambda t, y, a: factor * y + a["u"] * dose)

    return ji.System(lambda t, y, a: -a["k"] * y, [impulse(*each) for each in jumps])


def exact(jumps, a, until):
    events = sorted((date, i) for i, (dates, *_) in enumerate(jumps) for date in dates)
    t, x = 0.0, 1.0
    for date, i in (each for each in events if each[0] <= until):
        t, x = date, jumps[i][1] * x * jnp.exp(-a["k"] * (date - t)) + a["u"] * jumps[i][2]
    return x * jnp.exp(-a["k"] * (until - t))


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.slow
def test_jumps_at_one_instant_keep_their_order_and_their_derivative(merged):
    args = {"k": jnp.array(0.3), "u": jnp.array(1.5)}
    system = merge_dated(dosed(JUMPS), args) if merged else dosed(JUMPS)
    assert len(system.impulses) == (1 if merged else 4)
    left = lambda a: ji.simulate(system, jnp.ones(1), a, 4.0, samples=2, max_impulses=5).final[0]
    found, known = (jax.value_and_grad(f)(args) for f in (left, lambda a: exact(JUMPS, a, 4.0)))
    close(jax.tree.leaves(found), jax.tree.leaves(known), rtol=1e-9)


def test_dates_that_nearly_coincide_or_read_a_parameter_are_not_merged():
    args = {"k": jnp.array(0.3), "u": jnp.array(1.5)}
    for dates in [2 + 1e-12], lambda a: a["u"]:
        jumps = [JUMPS[0], (dates, 1.0, 1.0), *JUMPS[2:]]
        assert len(merge_dated(dosed(jumps), args).impulses) == 4


@pytest.mark.slow
def test_a_fit_through_two_dozen_impulses_finds_their_size_and_a_date():
    fixed = [([i + 0.5], 1 - 0.01 * i, 0.1 + 0.02 * i) for i in range(23)]
    truth, times = {"k": 0.3, "u": 1.5, "s": 7.8}, np.arange(1.0, 25)
    data = [exact([*fixed, ([truth["s"]], 1.0, 1.0)], truth, t) for t in times]
    system = dosed([*fixed, (lambda a: a["s"], 1.0, 1.0)])
    guess = {"k": 0.4, "u": 1.0, "s": 7.3}
    found = ji.fit(system, jnp.ones(1), guess, ji.Series(times, {"y0": data}), list(truth))
    close([found.parameters[name] for name in truth], list(truth.values()), rtol=1e-6)
