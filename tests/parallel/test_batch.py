import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaximp as ji
from experiments.waste import half_dying
from jaximp.core.compile.host import xp
from jaximp.core.compile.jit import compiler_options
from jaximp.core.options import in_blocks
from jaximp.parallel.grouping import morton_order
from jaximp.parallel.rows import device_width, wide_block
from tests.helpers import HARVESTED, REFERENCE, ROOT, cases, close, name, reference, scipy_return


@pytest.mark.parametrize("rows", [0, 1, 65, 5000])
def test_equals_vmap_for_any_number_of_rows(rows):
    function = lambda a, b, scale: {"sum": a["x"] + b.sum() * scale, "sign": (b > 0, 1)}
    inputs = {"x": np.arange(rows) / 2}, np.random.default_rng(0).normal(size=(rows, 3))
    ours, theirs = (f(function)(*inputs, scale=np.ones(rows)) for f in (ji.batch, jax.vmap))
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs)):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        close(np.asarray(a, float), np.asarray(b, float), atol=1e-12)


def test_can_be_differentiated_and_compiled():
    total = lambda k: ji.batch(lambda x: k * x**2)(jnp.arange(4.0)).sum()
    assert jax.jit(jax.grad(total))(2.0) == 14


def test_unequal_rows_are_refused():
    with pytest.raises(ValueError, match="same number of rows"):
        ji.batch(jnp.add)(np.ones(3), np.ones(4))


def test_the_fast_path_agrees_with_scipy_on_random_parameters():
    model, random = ji.load("pei-wang"), np.random.default_rng(11)
    ranges = {
        "theta": (1, 3),
        "lambda": (0, 0.5),
        "h": (0.4, 0.6),
        "p": (0.1, 0.8),
        "q": (0, 20),
        "tau": (0, 0.2),
    }
    args = {key: random.uniform(*bounds, 70) for key, bounds in ranges.items()}
    args["h"][::7], starts = 1.2, random.uniform([0.05, 0.01], [0.35, 2], (70, 2))
    ours = ji.batch(lambda y, a: ji.poincare_map(model.system, y, a, throw=False))(starts, args)
    assert np.array_equal(name(ours) == "no_impulse", args["h"] > 1)
    eaten = lambda x: 2 * x / (1 + 0.6 * x)
    for i in np.flatnonzero(args["h"] < 1):
        theta, crowding, h, p, q, tau = (values[i] for values in args.values())
        field = lambda y, k=theta, c=crowding: [
            y[0] * (1 - y[0]) - eaten(y[0]) * y[1],
            k * y[1] * (eaten(y[0]) - 1 - c * y[1]),
        ]  # noqa: B023
        time, (x, y) = scipy_return(field, lambda y, h=h: y[0] - h, starts[i])
        close([ours.time[i], *ours.y[i]], [time, (1 - p) * x, (1 + q) * y + tau], rtol=1e-8)


@pytest.mark.parametrize("case", cases("p0"))
@pytest.mark.slow
def test_a_sweep_finds_the_cycle_up_to_the_collapse_and_none_beyond(case):
    model, start, args, expected = reference(case)
    offsets = np.concatenate([-np.geomspace(0.7, 1e-6, 150), np.geomspace(1e-8, 0.2, 50)])
    rows = {key: np.full(200, value) for key, value in args.items()} | {
        "p": expected["p_star"] + offsets
    }
    assert np.array_equal(name(CYCLES(np.tile(start, (200, 1)), rows)) == "ok", offsets < 0)


XIAO_DAI = reference("xiao-dai/holling1")[0].system
CYCLES = ji.batch(lambda y, a: ji.find_cycle(XIAO_DAI, y, a, throw=False), unroll=False)


@pytest.mark.slow
def test_four_devices_give_the_same_result():
    script = """
import jax, numpy as np, jaximp as ji
jax.config.update("jax_enable_x64", True)
from tests.helpers import HARVESTED
assert jax.local_device_count() == 4
time = lambda h: ji.poincare_map(HARVESTED, np.array([0.1]), {"h": h, "p": 0.5}, throw=False).time
h = np.linspace(0.2, 1.2, 1003)
sharded, single = ji.batch(time)(h), ji.batch(time, devices=jax.devices()[:1])(h)
np.testing.assert_allclose(sharded, single, rtol=1e-12)
low = h[h < 0.99]
np.testing.assert_allclose(sharded[h < 0.99], np.log(9 * low / (1 - low)), rtol=1e-9)
"""
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=ROOT, check=True)


def lowered_for_cuda(function):
    with in_blocks(True):
        exported = export.export(
            jax.jit(jax.vmap(function)),
            platforms=["cuda"],
            disabled_checks=[export.DisabledSafetyCheck.custom_call("cuhybrid_eig_real")],
        )
        return exported(jax.ShapeDtypeStruct((128,), float)).mlir_module()


def test_the_map_the_cycle_and_the_gradient_lower_for_cuda_without_a_callback():
    model = ji.load("pei-wang")
    solve = lambda f, q: f(model.system, model.start, model.parameters | {"q": q}, throw=False)
    cycle = lambda q: solve(ji.find_cycle, q)
    functions = (
        lambda q: solve(ji.poincare_map, q).y,
        lambda q: cycle(q).multipliers,
        jax.grad(lambda q: cycle(q).period),
    )
    for function in functions:
        text = re.sub(r"loc\(.*", "", lowered_for_cuda(function))
        assert "stablehlo.while" in text and not re.search("callback|custom_call|xla_cpu", text)


@pytest.mark.parametrize("impulse", ["threshold", "clock"])
@pytest.mark.slow
def test_so_do_those_of_four_states_and_a_simulation(impulse):
    """Their solves and eigenvalues are calls of CUDA's own libraries."""
    field = lambda t, y, p: y * (1 - y - 0.2 * jnp.roll(y, 1))
    jump = lambda t, y, p: (1 - p) * y
    timed = ji.TimedImpulse(lambda p: 2.0, jump)
    system = ji.System(
        field, timed if impulse == "clock" else ji.Impulse(lambda t, y, p: y[0] - 0.6, jump)
    )
    start = jnp.array([0.3, 0.2, 0.4, 0.3])

    def total(p):
        cycle = ji.find_cycle(system, start, p, throw=False)
        path = ji.simulate(system, start, p, 10.0, throw=False)
        leg = ji.poincare_map(system, start, p, throw=False)
        return cycle.y.sum() + path.y.sum() + leg.y.sum(), cycle.multipliers

    text = re.sub(r"loc\(.*", "", lowered_for_cuda(jax.grad(total, has_aux=True)))
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(call.startswith("cu") for call in calls)
    assert not re.search("callback|xla_cpu", text)


def test_raising_needs_the_host_which_the_check_above_would_notice():
    with pytest.raises(Exception, match="callback|backend cpu"):
        lowered_for_cuda(
            lambda h: ji.poincare_map(HARVESTED, jnp.array([0.1]), {"h": h, "p": 0.5}).time
        )


def test_accelerators_get_wide_blocks_and_no_cpu_options():
    assert compiler_options("gpu", True) is compiler_options("tpu", False) is None
    assert wide_block(2**30, 2**14) == 2**15 and wide_block(2**40, 8) == 2**18


def test_padding_on_an_accelerator_less_than_doubles_the_rows():
    for rows in np.random.default_rng(0).integers(256, 2**18, 200):
        assert rows <= device_width(rows, 2**18) < 2 * rows
    assert device_width(10**7, 2**15) == 2**15


def test_shuffled_rows_are_grouped_with_their_like():
    random = np.random.default_rng(0)
    x, y = random.uniform(size=(2, 64 * 256))
    mixed = lambda dies: np.mean(np.ptp(dies.reshape(-1, 64).astype(int), axis=1))
    assert mixed(x[morton_order([x])] > 0.37) < 0.01
    assert mixed((x + y)[morton_order([x, y])] > 0.9) < 0.2
    assert morton_order([np.sort(x)]) is None


def test_the_largest_of_many_numbers_is_nan_if_one_is():
    """XLA's own reductions lose it from 4,096 numbers on."""
    rows = np.ones((4096, 2))
    rows[::2, 0] = np.nan
    for extreme in "max", "min":
        mapped = jax.jit(jax.vmap(lambda row, name=extreme: getattr(xp, name)(row)))
        plain = ji.batch(getattr(jnp, extreme), block=4096)
        for found in mapped(rows), plain(rows):
            np.testing.assert_array_equal(found, rows[:, 0])


@pytest.mark.slow
def test_a_regrouped_sweep_is_right_and_wastes_few_steps():
    """It is also wide enough for XLA to lose a NaN in Newton's method."""
    periods, ratio = half_dying(2050, regroup_from=2048)
    p = np.linspace(0.5, 0.99, 2050)
    known = REFERENCE["xiao-dai/holling2/p=0.6"]["values"]["period"]
    close(np.interp(0.6, p, periods), known, rtol=1e-6)
    collapse = REFERENCE["xiao-dai/holling2"]["values"]["p_star"]
    assert np.isfinite(periods[p < 0.746]).all() and np.isnan(periods[p > collapse]).all()
    assert 1 < ratio < 2
