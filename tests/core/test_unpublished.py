"""What rests on an unpublished part of XLA, Equinox or Diffrax still takes effect.

Each would fail in silence, with right answers that come more slowly.
"""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import jaximp as ji
from jaximp.core.compile import jit
from jaximp.core.compile.blocks import in_any_row
from jaximp.core.compile.scalarize import hidden_one, stored
from jaximp.core.integrate.solvers import adaptive, chosen_solver
from jaximp.core.options import is_explicit, make_settings
from tests.helpers import HARVESTED, close

START = np.array([0.1])


def compiled_flight(system):
    time = lambda y: ji.poincare_map(system, y, {"h": 0.5, "p": 0.4}, throw=False).time
    return jax.jit(time).lower(START).compile()


def is_one_kernel(flight):
    """XLA marks some small inner loops by itself, so this looks for the call of our own kernel."""
    lines = flight.as_text().splitlines()
    return any(re.search(r" call\(.*to_apply=%?kernel.*xla_cpu_small_call", x) for x in lines)


def test_a_flight_is_one_kernel_and_is_right_without_that(monkeypatch):
    flight = compiled_flight(HARVESTED)
    assert is_one_kernel(flight)
    close(flight(START), np.log(9), rtol=1e-9)

    monkeypatch.setenv("JAXIMP_ONE_KERNEL", "0")
    # Another system, since JAX remembers the trace of this one.
    flight = compiled_flight(ji.System(lambda t, y, a: y - y * y, HARVESTED.impulses))
    assert not is_one_kernel(flight)
    close(flight(START), np.log(9), rtol=1e-9)


@pytest.mark.slow
def test_a_block_of_ten_states_is_one_kernel_and_its_rows_may_come_to_rest():
    rates = 1 + np.arange(10) / 10
    harvest = ji.Impulse(lambda t, y, h: y[0] - h, lambda t, y, h: y / 2)
    system = ji.System(lambda t, y, h: rates * y * (1 - y), harvest)
    fly = lambda h: ji.poincare_map(system, np.full(10, 0.1), h, throw=False)
    h = np.linspace(0.2, 1.25, 256)
    flight = jax.jit(jax.vmap(fly)).lower(h).compile()
    assert is_one_kernel(flight)
    found, is_reached = flight(h), h < 1
    assert set(np.asarray(ji.status_name(found.status))[~is_reached]) == {"no_impulse"}
    times = np.log(9 * h[is_reached] / (1 - h[is_reached]))
    close(found.y[is_reached], 0.5 / (1 + 9 * np.exp(-np.outer(times, rates))), rtol=1e-8)


def test_xla_cannot_see_through_a_stored_value():
    twice = jax.jit(lambda x: 2 * stored(x + 1, hidden_one(x))).lower(1.0).compile()
    assert " divide(" in twice.as_text() and twice(1.0) == 4


def test_the_slow_passes_on_loops_are_turned_off():
    advance = lambda state: (state[0] + 1, jnp.sin(state[1]))
    once = jax.jit(lambda x: jax.lax.while_loop(lambda state: state[0] < 1, advance, (0, x)))
    has_loop = lambda options: " while(" in once.lower(1.0).compile(options).as_text()
    assert has_loop(jit.compiler_options("cpu", thorough=False)) and not has_loop(None)


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    known = jit.compiler_options("cpu", thorough=True)
    assert jit._WIDE_VECTORS.items() <= known.items()
    monkeypatch.setitem(jit._WIDE_VECTORS, "xla_cpu_no_such_option", True)
    assert jit.compiler_options("cpu", thorough=True) == known


def test_a_branch_that_no_row_needs_stays_a_branch_under_vmap():
    rare = lambda x: jax.lax.cond(in_any_row(x > 0), jnp.sin, jnp.cos, x)
    assert "cond[" in str(jax.make_jaxpr(jax.vmap(rare))(np.zeros(3)))


def test_the_default_solver_is_stepped_from_its_tableau():
    assert is_explicit(chosen_solver(make_settings({})))


def test_an_implicit_stage_that_has_converged_stops_after_one_iteration():
    finder = adaptive(make_settings({"solver": diffrax.Kvaerno5()})).root_finder
    plain = diffrax.VeryChord(finder.rtol, finder.atol, finder.norm)
    solve = lambda finder: optimistix.root_find(lambda y, _: y - 1, finder, jnp.array(1 + 1e-15))
    assert solve(finder).stats["num_steps"] == 1 < solve(plain).stats["num_steps"]
