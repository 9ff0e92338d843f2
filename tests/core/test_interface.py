"""Compilation, precision and input checks."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from jaximp.core.compile.scalarize import on_scalars
from tests.helpers import HARVESTED, close, compilations, name

START, ARGS = jnp.array([0.3]), {"h": 0.6, "p": 0.4}


def test_new_values_cause_no_recompilation():
    rows = ji.batch(lambda p: ji.poincare_map(HARVESTED, START, ARGS | {"p": p}).time)

    def work(h, p, count):
        args, y = {"h": h, "p": p}, np.array([h / 2])
        ji.poincare_map(HARVESTED, y, args)
        ji.find_cycle(HARVESTED, y, args)
        ji.simulate(HARVESTED, y, args, 10 * h)
        rows(np.full(count, p))

    with compilations() as first:
        work(0.6, 0.4, 5)
    with compilations() as second:
        work(0.7, np.float64(0.2), 5000)
    assert first and not second


def test_importing_changes_no_setting_and_float32_says_what_to_add():
    script = """
import jax, jax.numpy as jnp
before = dict(jax.config.values)
import jaximp as ji
system = ji.System(lambda t, y, a: y, ji.Impulse(lambda t, y, a: y[0] - 2, lambda t, y, a: y / 2))
assert all(jax.config.values[key] == value for key, value in before.items())
try:
    ji.poincare_map(system, jnp.ones(1))
except ValueError as error:
    print(error)
print(ji.find_cycle(system, jnp.ones(1), rtol=1e-5, atol=1e-7).period)
"""
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert lines[1].strip() == 'jax.config.update("jax_enable_x64", True)'
    close(float(lines[-1]), np.log(2), rtol=1e-5)


def test_a_failure_raises_with_its_remedy_unless_told_not_to():
    args = ARGS | {"h": 1.5}
    with pytest.raises(ji.SolveError, match="Try another start") as caught:
        ji.poincare_map(HARVESTED, START, args)
    assert (
        caught.value.status
        == name(ji.poincare_map(HARVESTED, START, args, throw=False))
        == "no_impulse"
    )
    with pytest.raises(Exception, match="Try another start"):
        jax.block_until_ready(jax.jit(lambda a: ji.poincare_map(HARVESTED, START, a).time)(args))


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: ji.poincare_map(HARVESTED, 0.3, ARGS), "1-D array"),
        (lambda: ji.poincare_map(HARVESTED, START, ARGS, rtoll=1e-6), "rtoll"),
        (lambda: ji.poincare_map(HARVESTED, START, ARGS, rtol=1e-18), "beyond float64"),
        (lambda: ji.poincare_map(ji.load("ma"), START, ARGS), r"\.system"),
        (lambda: ji.find_cycle(HARVESTED, START, ARGS, -1), "order"),
        (lambda: ji.simulate(HARVESTED, START, ARGS, -1.0), "t1"),
        (lambda: ji.sweep_limits(HARVESTED, START, ARGS, {"h": [0.5]}, "p", order=-1), "order"),
        (lambda: ji.find_attractor(HARVESTED, START, ARGS, keep=0), "keep must"),
        (
            lambda: ji.find_attractor(HARVESTED, START, ARGS, impulses=10**9, transient=10**9 - 99),
            "ten million",
        ),
        (
            lambda: ji.fit(HARVESTED, START, ARGS, ji.Series([1], {"y0": [1]}), {"p": np.ones(2)}),
            "lower end first",
        ),
        (
            lambda: ji.poincare_map(
                ji.System(lambda t, y, a: [1, 2], HARVESTED.impulses), START, ARGS
            ),
            "field returned",
        ),
        (
            lambda: ji.poincare_map(
                ji.System(HARVESTED.field, ji.Impulse(lambda t, y, a: y > 1, lambda t, y, a: y)),
                START,
            ),
            "changes sign",
        ),
        (lambda: ji.TimedImpulse(0, lambda t, y, a: y), "positive"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.parametrize(
    "function",
    [
        lambda t, y, m: y * (1 - m @ y) + jnp.sum(jnp.sin(y * t)),
        lambda t, y, m: jnp.roll(y, 1)[::-1] + jnp.max(y) * jnp.prod(y) + m.T.reshape(-1)[1:7:2],
        lambda t, y, m: (
            jnp.where(y > 0, y**2, jnp.abs(y) ** 0.5).at[1].add(t).at[0].set(t * y[2])
            + y[jnp.array([2, 0, 0])]
        ),
        lambda t, y, m: jnp.einsum("ij,ij,k->k", m, m, y) + jnp.linalg.solve(m, y) + jnp.cumsum(y),
        lambda t, y, m: jax.jacfwd(lambda y: jax.nn.relu(m @ y) * jnp.arange(3.0))(y).sum(0),
    ],
)
def test_the_scalar_form_of_a_field_equals_the_field(function):
    random = np.random.default_rng(3)
    t, y, m = (jnp.asarray(random.normal(size=shape)) for shape in ((), 3, (3, 3)))
    scalars = jax.jit(
        lambda t, y, m: on_scalars(lambda t, y, v: function(t, y, *v), t, tuple(y), (m,), t / t)
    )
    close(scalars(t, y, m), function(t, y, m), rtol=1e-13)
