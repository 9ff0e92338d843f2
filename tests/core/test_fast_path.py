"""The fast path, the reverse adjoint and other solvers compute the same function."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from jaximp.core.compile.scalarize import on_scalars
from tests.helpers import HARVESTED, close, unchanged

N = 4


def random_operation(random):
    """A function from one vector to another, of JAX's indexing and arithmetic."""
    index = random.integers(-N - 1, N + 2, N)
    place, number = int(random.integers(N)), random.normal()
    matrix = random.normal(size=(N, N)) * (random.random((N, N)) < 0.5)
    mode = str(random.choice(["clip", "fill", "drop"]))
    operations = [
        lambda y: jnp.take(y, index, mode="fill", fill_value=round(number)),
        lambda y: jnp.take(y, index, mode="wrap"),
        lambda y: y.at[index].get(mode=mode, fill_value=number),
        lambda y: y.at[np.unique(index % N)].set(number),
        lambda y: y.at[index].add(y, mode=mode),
        lambda y: y.at[place].multiply(number),
        lambda y: y.at[place].max(y[0]),
        lambda y: jnp.roll(y, place)[::-1],
        lambda y: jnp.pad(y[1:], (place % 2, 1 - place % 2), constant_values=number),
        lambda y: jax.lax.pad(y, number, [(-1, -2, 1)]),
        lambda y: jax.lax.dynamic_update_slice(y, y[:2] * number, (place,)),
        lambda y: y.reshape(2, 2).T.ravel() + jnp.tile(y[::2], 2),
        lambda y: jnp.tanh(matrix @ y),
        lambda y: jnp.outer(y, y).max(axis=0) - jnp.prod(jnp.sin(y)),
        lambda y: jnp.cumsum(y) / N - y.mean(),
        lambda y: jnp.where(y > number, y**2, -y) / (1 + abs(y)),
        lambda y: jnp.sort(y) + jnp.einsum("ij,j->i", matrix, y) / N,
    ]
    return operations[random.integers(len(operations))]


def random_function(seed, depth):
    random = np.random.default_rng(seed)
    operations = [random_operation(random) for _ in range(depth)]

    def function(y):
        for operation in operations:
            y = operation(y) + y / 2
        return y

    return function


def test_the_scalar_rewrite_keeps_random_functions():
    functions = [random_function(seed, 3) for seed in range(30)]
    # JAX has no derivative for this one, so it cannot be in a field.
    functions.append(lambda y: y.at[2].apply(jnp.cos))
    whole = lambda t, y, _: jnp.concatenate([function(y) for function in functions])
    y, one = jnp.asarray(np.random.default_rng(0).normal(size=N)), jnp.ones(())
    rewritten = jax.jit(lambda y, one: jnp.stack(on_scalars(whole, one, list(y), (), one)))
    close(rewritten(y, one), jax.jit(whole)(one, y, ()), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_batch_equals_vmap_on_a_random_field(seed):
    function = random_function(seed + 100, 4)
    system = ji.System(lambda t, y, a: jnp.sin(function(y)), ji.TimedImpulse(0.3, unchanged))
    fly = lambda y: ji.poincare_map(system, y, throw=False).y
    starts = np.random.default_rng(seed).normal(size=(5, N))
    close(ji.batch(fly)(starts), jax.vmap(fly)(starts), atol=1e-7)


@pytest.mark.slow
def test_a_gather_beyond_the_edge_gives_its_fill_value():
    field = lambda t, y, a: y + jnp.take(y, np.array([1, 2, 3]), mode="fill", fill_value=0)
    system = ji.System(field, ji.Impulse(lambda t, y, a: y[2] - 2, unchanged))
    time = lambda y: ji.poincare_map(system, y, throw=False).time
    close(ji.batch(time)(np.array([[1.5, 0.5, 1]])), np.log(2), rtol=1e-9)


def test_batch_takes_and_gives_typed_keys():
    keys = jax.random.split(jax.random.key(0), 200)
    draw = lambda key: (jax.random.normal(key), jax.random.fold_in(key, 1))
    ours, theirs = ji.batch(draw)(keys), jax.vmap(draw)(keys)
    close(ours[0], theirs[0], atol=1e-14)
    assert jnp.all(ours[1] == theirs[1])


@pytest.mark.slow
def test_the_reverse_adjoint_follows_a_rare_population():
    system = ji.System(
        lambda t, y, r: r * y * (1 - y), ji.Impulse(lambda t, y, r: y[0] - 0.5, unchanged)
    )
    how = {"adjoint": diffrax.RecursiveCheckpointAdjoint(), "throw": False}
    time = lambda y, r: ji.poincare_map(system, y, r, **how).time
    in_start, in_rate = jax.grad(time, (0, 1))(jnp.array([1e-20]), 2.0)
    # The time is log((1 - y)/y)/r.
    close([in_start[0], in_rate], [-0.5e20, -np.log(1e20) / 4], rtol=1e-7)


@pytest.mark.parametrize("inner", [diffrax.Tsit5, diffrax.Kvaerno3, diffrax.KenCarp3])
@pytest.mark.slow
def test_a_wrapped_solver(inner):
    how = {"solver": diffrax.HalfSolver(inner()), "rtol": 1e-8}
    time = ji.poincare_map(HARVESTED, jnp.array([0.1]), {"h": 0.5, "p": 0.4}, **how).time
    close(time, np.log(9), rtol=1e-6)
