"""Equilibria whose kind rounding could hide. Expected values are closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from jaximp.analysis.phase_space import search_box
from jaximp.errors import Doubt
from tests.helpers import close

QUOTA = ji.System(lambda t, y, a: y * (1 - y / a["K"]) - a["H"])


@pytest.mark.parametrize("size", [1e-6, 1.0, 3e3, 1e6])
@pytest.mark.parametrize("start", [0.5, 0.8])
def test_a_quota_at_the_greatest_yield_has_one_double_root_and_just_below_it_two(size, start):
    find = lambda share: ji.find_equilibria(
        QUOTA, jnp.array([start * size]), {"K": size, "H": share * size / 4}
    )
    (double,) = find(1)
    assert double.kind == "degenerate"
    close(double.y, size / 2, rtol=1e-6)
    pair = find(1 - 1e-10)
    assert [each.kind for each in pair] == ["unstable node", "stable node"]
    close([each.y[0] for each in pair], size * (0.5 + np.array([-5e-6, 5e-6])), rtol=1e-9)


def test_a_triple_root_is_listed_once():
    toggle = ji.System(lambda t, y, a: 2e-6 / (1 + (y[::-1] / 1e-6) ** 2) - y)
    (found,) = ji.find_equilibria(toggle, jnp.array([1e-6, 2e-6]))
    assert found.kind == "degenerate"
    close(found.y, 1e-6, rtol=1e-4)


def test_a_slow_eigenvalue_beside_a_fast_one_is_not_zero():
    binding = ji.System(lambda t, y, a: jnp.array([1e-9, 2e-9]) - 1e9 * y[0] * y[1] - 1e-4 * y)
    found = ji.find_equilibria(binding, jnp.full(2, 1e-6))
    assert [each.kind for each in found] == ["saddle", "stable node"]
    close(found[1].eigenvalues[1], -1e-4, rtol=1e-6)


@pytest.mark.slow
def test_of_a_continuum_the_points_nearest_to_the_start_are_listed():
    exchange = ji.System(lambda t, y, a: jnp.array([-1.0, 1.0]) * (0.3 * y[0] - 0.7 * y[1]))
    with pytest.warns(Doubt, match="degenerate"):
        found = ji.find_equilibria(exchange, jnp.array([7.0, 3.0]))
    assert {each.kind for each in found} == {"degenerate"}
    close([each.y for each in found], np.tile([7, 3], (len(found), 1)), rtol=0.5)


@pytest.mark.slow
def test_a_box_with_more_equilibria_than_the_seeds_can_find_is_doubted():
    pendulum = ji.System(lambda t, y, a: jnp.array([y[1], 0.5 - jnp.sin(y[0]) - 0.1 * y[1]]))
    with pytest.warns(Doubt, match="probably missed"):
        ji.find_equilibria(pendulum, jnp.array([0.1, 0.0]), box=[(-100, 100), (-1, 1)])


def test_a_population_that_starts_on_its_nullcline_keeps_its_sign():
    volterra = ji.System(lambda t, y, a: y * jnp.array([1 - y[1], y[0] - 0.5]))
    close(search_box(volterra, jnp.array([0.5, 1.0]), None, None)[:, 0], 0)


def test_a_box_may_fix_one_state():
    system = ji.System(lambda t, y, a: jnp.array([jnp.sin(y[0]), -y[1]]))
    found = ji.find_equilibria(system, jnp.ones(2), box=[(1, 10), (0, 0)])
    close([each.y[0] for each in found], np.pi * np.arange(1, 4), rtol=1e-12)


@pytest.mark.slow
def test_a_list_of_pseudo_equilibria_that_is_cut_short_is_doubted():
    system = ji.System(lambda t, y, a: jnp.array([jnp.sin(y[0]), ji.switch(y[1], -1.0, 1.0)]))
    with pytest.warns(Doubt, match="only the first 8 pseudo-equilibria"):
        found = ji.find_equilibria(system, jnp.array([20.0, 1.0]), box=[(1, 40), (-1, 1)])
    close([each.y[0] for each in found], np.pi * np.arange(1, 9), rtol=1e-9)
