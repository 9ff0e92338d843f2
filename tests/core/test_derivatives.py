"""Derivatives through events, against closed forms."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import CULLED, HARVESTED, close, name, rises_to

GROWTH = ji.System(lambda t, y, a: a["r"] * y, rises_to("h"))
RELAX = ji.System(lambda t, y, a: a["k"] * (1 - y), rises_to("h"))
AXIS = ji.System(lambda t, y, a: jnp.array([1.0, -8 * y[1] * jnp.cos(3 * y[0])]), rises_to("h"))
REVERSE = diffrax.RecursiveCheckpointAdjoint()
LOG = np.log(2)


def doubling(v, **options):
    return ji.poincare_map(GROWTH, jnp.ones(1), {"r": v[0], "h": v[1]}, **options).time


@pytest.mark.parametrize(
    "mode, adjoint", [(jax.jacfwd, None), (jax.jacrev, None), (jax.jacrev, REVERSE)]
)
def test_d1_tangents_are_controlled_on_an_invariant_axis(mode, adjoint):
    slope = mode(lambda y: ji.poincare_map(AXIS, y, {"h": 5.0}, adjoint=adjoint).y)(jnp.zeros(2))
    close(slope[1, 1], np.exp(-8 * np.sin(15) / 3), rtol=1e-9)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_d2_first_derivatives(mode):
    close(mode(doubling)(jnp.array([0.5, 2.0])), [-4 * LOG, 1], rtol=1e-10)


@pytest.mark.parametrize("mode", [jax.hessian, lambda f: jax.jacrev(jax.grad(f))])
def test_d2_second_derivatives(mode):
    close(mode(doubling)(jnp.array([0.5, 2.0])), [[16 * LOG, -2], [-2, -0.5]], rtol=1e-10)


def test_d3_a_thousand_thresholds():
    time = lambda h: ji.poincare_map(HARVESTED, jnp.array([0.1]), {"h": h, "p": 0.5}).time
    h = np.linspace(0.2, 0.99, 1000)
    close(ji.batch(jax.grad(time))(h), 1 / (h * (1 - h)), rtol=1e-8)


@pytest.mark.slow
def test_d4_a_failed_row_leaves_the_others_their_values_and_gradients():
    fly = lambda h, k=1.0: ji.poincare_map(RELAX, jnp.zeros(1), {"h": h, "k": k}, throw=False)
    h = jnp.array([0.5, 0.9, 1.5])
    rows = jax.vmap(fly)(h)
    assert name(rows).tolist() == ["ok", "ok", "no_impulse"] and np.isnan(rows.time[2])
    close(rows.time[:2], np.log([2, 10]), rtol=1e-10)
    for mode in (jax.grad, jax.jacfwd):
        slopes = jax.vmap(mode(lambda h: fly(h).time))(h)
        close(slopes[:2], [2, 10], rtol=1e-9)
        assert np.isnan(slopes[2])
    total = lambda h, k: jnp.nansum(jax.vmap(lambda h: fly(h, k).time)(h))
    own, shared = jax.grad(total, (0, 1))(h, 1.0)
    close([*own, shared], [2, 10, 0, -np.log(20)], rtol=1e-9)


def test_d5_near_a_tangency_the_derivative_is_large_and_at_one_it_is_not_a_number():
    throw = ji.System(lambda t, y, a: jnp.array([y[1], -1.0]), rises_to("h"))
    time = lambda h: ji.poincare_map(throw, jnp.array([0.0, 1.0]), {"h": h}, throw=False).time
    close(jax.grad(time)(0.4999), 1 / np.sqrt(2e-4), rtol=1e-9)
    assert np.isnan(jax.grad(time)(0.5))
    assert np.isnan(jax.hessian(time)(0.5))


def test_parameters_in_closures_and_in_time_are_differentiated():
    def after(v):
        impulse = ji.Impulse(lambda t, y, a: y[0] - v[1] + t, lambda t, y, a: v[2] * t * y)
        return ji.poincare_map(ji.System(lambda t, y, a: v[0] + 0 * y, impulse), jnp.zeros(1)).y[0]

    exact = lambda v: v[2] * v[0] * (v[1] / (v[0] + 1)) ** 2
    v = jnp.array([2.0, 1.5, 0.7])
    close(jax.grad(after)(v), jax.grad(exact)(v), rtol=1e-11)


def test_successor_of_higher_order_has_a_hessian():
    shift = lambda v: ji.successor(CULLED, v[:1], {"T": v[1], "p": 0.3}, 2)[0]
    step = lambda x, time: 0.7 / (1 + (1 / x - 1) * jnp.exp(-time / 2))
    exact = lambda v: step(step(v[0], v[1]), v[1]) - v[0]
    v = jnp.array([0.2, 2.0])
    close(jax.hessian(shift)(v), jax.hessian(exact)(v), rtol=1e-8)


@pytest.mark.slow
def test_simulate_works_under_transformations():
    def final(v):
        args = {"h": v[0], "p": v[1]}
        return ji.simulate(HARVESTED, jnp.array([0.3]), args, 2.0, samples=3, max_impulses=4).final[
            0
        ]

    logit = lambda x: jnp.log(x / (1 - x))
    exact = lambda v: jax.nn.sigmoid(logit((1 - v[1]) * v[0]) + 2 - logit(v[0]) + logit(0.3))
    v = jnp.array([0.6, 0.4])
    close(jax.jit(jax.vmap(final))(v[None]), [exact(v)], rtol=1e-9)
    close(jax.hessian(final)(v), jax.hessian(exact)(v), rtol=1e-7)


@pytest.mark.slow
def test_the_reverse_adjoint_agrees_with_the_default_rule_in_a_thousand_parameters():
    net = eqx.nn.MLP(2, 2, 30, 2, jnp.tanh, key=jax.random.key(0))
    model = ji.System(
        lambda t, y, net: y * (1 + net(y)),
        ji.Impulse(lambda t, y, a: y[0] - 1, lambda t, y, a: y / 2),
    )

    def gradient(**options):
        def loss(net):
            result = ji.poincare_map(model, jnp.array([0.2, 0.3]), net, **options)
            return result.time + result.y[1]

        return np.concatenate([g.ravel() for g in jax.tree.leaves(eqx.filter_grad(loss)(net))])

    default = gradient()
    assert default.size > 1000
    close(gradient(adjoint=REVERSE), default, atol=1e-8 * np.abs(default).max())
