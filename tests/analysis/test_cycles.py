import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import (
    CULLED,
    HARVESTED,
    LOGISTIC_MAP,
    QUADRATIC,
    SADDLE_FLOW,
    cases,
    clock,
    close,
    free_state,
    name,
    reference,
)

CYCLES = [case for case in cases("post") if "harvest" not in case]
NEAR_A_SADDLE = (
    *("xiao-dai/holling1/delta=0.022,p=0.758", "xiao-dai/holling3/delta=0.022,p=0.766"),
    *("xiao-dai/ivlev/p=0.743", "xiao-dai/ivlev/p=0.743,generic-start"),
    *("huang-song/set2/delta=0.01", "huang-song/set2/delta=1.0", "zhang/q1=0.3128,unstable-cycle"),
)


@pytest.mark.parametrize("case", CYCLES)
def test_every_reference_cycle_from_its_start(case):
    model, start, args, expected = reference(case, shared=False)
    doubted = pytest.warns(ji.Doubt, match="period may be off")
    with doubted if case in NEAR_A_SADDLE else contextlib.nullcontext():
        cycle = ji.find_cycle(model.system, start, args, len(expected["post"]))
    # These two pass within 2e-5 of a saddle's stable manifold, where the reference's own period
    # is good to 1e-7 only, and an error in the state is multiplied by 1e8 in the period.
    hugs = "huang-song" in case and "delta" in case
    close(np.sort(cycle.y[:, free_state(model)]), np.sort(expected["post"]), atol=1e-8)
    close(cycle.period, expected["period"], rtol=1e-5 if hugs else 1e-7)
    close(cycle.multipliers, [expected["multiplier"]], rtol=1e-3 if hugs else 1e-5)
    close(cycle.multipliers, [expected["multiplier"]], rtol=1e-6, atol=1e-6)
    assert cycle.stable == (abs(expected["multiplier"]) < 1)


@pytest.mark.parametrize("case", ["xiao-dai/ivlev/p=0.6", "huang-song/set2/beta=0.6"])
def test_a_tiny_planar_multiplier_keeps_its_relative_accuracy(case):
    model, start, args, expected = reference(case, shared=False)
    cycle = ji.find_cycle(model.system, start, args)
    close(cycle.multipliers.real, [expected["multiplier"]], rtol=1e-5)


@pytest.mark.slow
def test_the_criterion_and_the_variational_equations_agree_with_the_reference():
    model, start, args, expected = reference("pei-wang/fig5-caption")
    cycle = ji.find_cycle(model.system, start, args, 2)
    close(ji.planar_multiplier(model.system, cycle, args), expected["multiplier"], rtol=1e-7)
    close(ji.floquet_multipliers(model.system, cycle, args), [expected["multiplier"]], rtol=1e-7)
    close(cycle.y, cycle.y_before * jnp.array([0.6, 18.0]), rtol=1e-12)


def test_c1():
    cycle = ji.find_cycle(SADDLE_FLOW, jnp.array([0.5, 7.0]), {"h": 2.0})
    close([cycle.period, cycle.y[0, 1], cycle.multipliers[0].real], [np.log(2), 2, 0.5], rtol=1e-9)


def test_a_guess_near_an_unstable_cycle_gives_that_cycle():
    cycle = ji.find_cycle(QUADRATIC, jnp.array([0.0, 0.8]), {"c": 0.2})
    close(cycle.y[0, 1], (1 + np.sqrt(0.2)) / 2, rtol=1e-9)
    model = ji.load("pei-wang")
    for y in (0.0, 0.01):
        axis = ji.find_cycle(model.system, jnp.array([0.36, y]), model.parameters)
        close(axis.y, [[0.36, 0]], atol=1e-12)
        # (1 + q)/(1 + q*), with the transcritical point q* from reference.json.
        close(axis.multipliers, [5 / 1.6600614876], rtol=1e-8)
        assert not axis.stable


def test_a_lower_order_is_never_passed_off():
    start = jnp.array([0.0, 0.6])
    assert name(ji.find_cycle(LOGISTIC_MAP, start, {"r": 2.9}, 2, throw=False)) == "no_convergence"
    for r in (3.001, 3.3, 3.9):
        roots = np.sort(np.roots([r * r, -r * (r + 1), r + 1]))
        close(np.sort(ji.find_cycle(LOGISTIC_MAP, start, {"r": r}, 2).y[:, 1]), roots, atol=1e-8)


def test_an_equilibrium_is_never_passed_off():
    extinct = ji.find_cycle(CULLED, jnp.array([0.4]), {"T": 2.0, "p": 0.8}, throw=False)
    assert name(extinct) == "no_convergence" and np.isnan(extinct.period)
    spiral = ji.System(
        lambda t, y, a: jnp.array([-0.1 * y[0] - y[1], y[0] - 0.1 * y[1]]),
        ji.Impulse(lambda t, y, a: y[0], lambda t, y, a: y / 2),
    )
    assert name(ji.find_cycle(spiral, jnp.ones(2), throw=False)) != "ok"
    bounce = ji.Impulse(lambda t, y, a: y[0], lambda t, y, a: y * jnp.array([1, -0.5]), -1)
    ball = ji.System(lambda t, y, a: jnp.array([y[1], -2.0]), bounce)
    assert name(ji.find_cycle(ball, jnp.array([1.0, 0.0]), throw=False)) != "ok"


def test_a_timed_cycle_has_n_multipliers_and_a_derivative_in_its_interval():
    find = lambda time: ji.find_cycle(CULLED, jnp.array([0.05]), {"T": time, "p": 0.3})
    exact = lambda time: (0.7 - jnp.exp(-time / 2)) / (1 - jnp.exp(-time / 2))
    close(find(2.0).multipliers, [np.exp(-1) / 0.7], rtol=1e-9)
    close(
        jax.value_and_grad(lambda time: find(time).y[0, 0])(2.0),
        jax.value_and_grad(exact)(2.0),
        1e-9,
    )


def test_forcing_must_share_the_period_of_the_clock():
    forced = ji.System(
        lambda t, y, w: jnp.cos(w * t) - y, ji.TimedImpulse(1.0, lambda t, y, w: y + 1)
    )
    w = 2 * np.pi
    close(ji.find_cycle(forced, jnp.ones(1), w).y, [[1 / (1 + w * w) + 1 / (1 - np.exp(-1))]], 1e-9)
    assert name(ji.find_cycle(forced, jnp.ones(1), 2.0, throw=False)) == "no_convergence"
    with pytest.raises(ValueError, match="autonomous"):
        ji.find_cycle(
            ji.System(forced.field, ji.Impulse(lambda t, y, w: y[0], lambda t, y, w: y)),
            jnp.ones(1),
            w,
        )


@pytest.mark.slow
def test_gradient_and_hessian_of_the_period():
    period = lambda v: ji.find_cycle(HARVESTED, jnp.array([0.3]), {"h": v[0], "p": v[1]}).period
    exact = lambda v: jnp.log((1 - (1 - v[1]) * v[0]) / ((1 - v[1]) * (1 - v[0])))
    v = jnp.array([0.6, 0.4])
    close(jax.grad(period)(v), jax.grad(exact)(v), rtol=1e-9)
    close(jax.hessian(period)(v), jax.hessian(exact)(v), rtol=1e-8)


@pytest.mark.slow
def test_a_planar_cycle_has_second_derivatives_in_a_parameter_of_a_closure():
    def measures(k):
        system = ji.System(lambda t, y, a: y * jnp.array([1.0, -k]), SADDLE_FLOW.impulses)
        cycle = ji.find_cycle(system, jnp.ones(2), {"h": 2.0})
        return jnp.array([cycle.y[0, 1], cycle.multipliers[0].real])

    exact = lambda k: jnp.array([1 / (1 - 2**-k), 2**-k])
    close(jax.hessian(measures)(1.3), jax.hessian(exact)(1.3), rtol=1e-8)


@pytest.mark.slow
def test_complex_multipliers_and_their_derivative():
    delayed = clock(lambda y, r: [r * y[0] * (1 - y[1]), y[0]])
    find = lambda r: ji.find_cycle(delayed, jnp.array([0.0, 0.4, 0.4]), r).multipliers
    close(find(1.8), np.roots([1, -1, 0.8]), rtol=1e-9)
    close(jax.grad(lambda r: jnp.abs(find(r)[0]))(1.8), 0.5 / np.sqrt(0.8), rtol=1e-9)


@pytest.mark.slow
def test_rows_without_a_cycle_leave_a_shared_gradient_alone():
    def total(c):
        fixed = lambda shift: ji.find_cycle(QUADRATIC, jnp.zeros(2), {"c": c + shift}, throw=False)
        return jnp.nansum(jax.vmap(fixed)(jnp.array([0.0, 1.0])).y[:, 0, 1])

    close(jax.grad(total)(0.2), 1 / np.sqrt(0.2), rtol=1e-9)
