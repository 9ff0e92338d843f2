"""The compiled pieces: when they are compiled, and that the host and a trace agree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import HARVESTED, close, compilations, name, scipy_return

START, ARGS = jnp.array([0.3]), {"h": 0.6, "p": 0.4}


def harvested_period(h, p):
    """The closed form for the logistic equation."""
    return np.log((1 - (1 - p) * h) / ((1 - p) * (1 - h)))


@pytest.mark.slow
def test_new_values_starts_and_tolerances_compile_nothing_in_any_analysis():
    model = ji.load("xiao-dai-holling1")
    profit = lambda cycle, a: (cycle.removed(0) - 0.05) / cycle.period

    def study(m, x, atol):
        problem = model.system, np.array([x, 0.04]), model.parameters | {"m": m}
        cycle = ji.search_cycle(*problem, atol=atol)
        ji.period_gradient(model.system, cycle, problem[2], atol=atol)
        ji.find_equilibria(*problem)
        ji.find_threshold(*problem, "p", atol=atol)
        ji.find_attractor(*problem, atol=atol)
        ji.optimize(*problem, profit, {"p": (0.1, 0.9)}, starts=1, atol=atol)
        ji.sweep_cycles(*problem, {"p": np.linspace(0.2, 0.5, 100) + m / 10}, atol=atol)

    study(0.2, 0.6, 1e-12)
    with compilations() as again:
        study(0.21, 0.65, 1e-13)
    assert not again


@pytest.mark.slow
def test_a_cycle_after_a_threshold_compiles_no_flight():
    model = ji.load("xiao-dai-holling2")
    problem = model.system, model.start, model.parameters
    ji.find_threshold(*problem, "p", max_steps=77_777)
    with compilations() as later:
        ji.period_gradient(
            model.system, ji.find_cycle(*problem, max_steps=77_777), problem[2], max_steps=77_777
        )
    assert not any("flight" in each or "leg" in each for each in later)
    with compilations() as other:
        ji.find_cycle(*problem, max_steps=77_778)
    assert any("flight" in each for each in other)


def test_a_sweep_of_a_function_compiles_once_and_still_sees_what_the_function_reads():
    factor = [1.0]
    time = lambda a: factor[0] * ji.poincare_map(HARVESTED, START, a, throw=False).time
    exact = lambda h: np.log(h * 0.7 / (0.3 * (1 - h)))
    ji.sweep(time, {"p": [0.1, 0.2]}, {"h": 0.6, "p": 0.4})
    with compilations() as again:
        table = ji.sweep(time, {"p": [0.3, 0.4, 0.5]}, {"h": 0.8, "p": 0.4})
    assert not again
    close(table.value, exact(0.8), rtol=1e-9)
    square = lambda a: factor[0] * a["x"] ** 2
    for factor[0] in (1.0, 1 + 1e-15, 3.0):
        assert ji.sweep(square, {"x": [2.0]}).value.item() == 4 * factor[0]


@pytest.mark.parametrize("rows", [3, 300])
@pytest.mark.slow
def test_the_host_and_a_trace_find_the_same_cycles(rows):
    """From 256 rows, `vmap` runs in blocks. A threshold above 1 is never reached."""
    h = np.linspace(0.4, 1.3, rows)
    find = lambda h: ji.find_cycle(HARVESTED, START, ARGS | {"h": h}, throw=False)
    traced, reached = jax.jit(jax.vmap(find))(h), h < 1
    close(traced.period[reached], harvested_period(h[reached], 0.4), rtol=1e-8)
    assert np.array_equal(name(traced), np.where(reached, "ok", "no_impulse"))
    for i in (0, rows // 2, rows - 1):
        assert name(find(h[i])) == name(traced)[i]
        np.testing.assert_allclose(find(h[i]).period, traced.period[i], rtol=1e-9)


@pytest.mark.slow
def test_a_parameter_with_no_derivative_does_not_spoil_the_others():
    """The shared flight has a tangent in every parameter, and sqrt has none at 0."""
    model = ji.load("xiao-dai-holling1")
    field = lambda t, y, a: model.system.velocity(t, y, a) * (1 + jnp.sqrt(a["extra"]))
    system = ji.System(field, model.system.impulses)
    found = ji.find_threshold(system, model.start, model.parameters | {"extra": 0.0}, "p")
    # The manifolds by SciPy, as in experiments/benchmark.py.
    flow = lambda y: np.asarray(model.system.velocity(0.0, jnp.asarray(y), model.parameters))
    tau, q = model.parameters["tau"], model.parameters["q"]
    out = scipy_return(flow, lambda y: y[1] - tau, [1 - 1e-8, 1e-8])[1]
    back = scipy_return(lambda y: -flow(y), lambda y: y[1] - (1 - q) * tau, [0.2 + 1e-8, 3.8e-8])[1]
    close(found.value, 1 - back[0] / out[0], rtol=1e-7)


def ring_of_patches(count):
    patches = range(count)
    lines = [
        "[state]",
        *(f"x{i} = 0.3" for i in patches),
        "[parameters]\nD = 0.1\nh = 0.6\np = 0.4",
        *(f"r{i} = {1 + i % 7 / 20}" for i in patches),
        "[define]",
        'mean = "(' + " + ".join(f"x{i}" for i in patches) + f')/{count}"',
        *(f'flux{i} = "D*(x{(i + 1) % count} - x{i})"' for i in patches),
        "[equations]",
        'x0 = "r0*x0*(1 - x0^2) + flux0 - flux' + f'{count - 1}"',
        *(f'x{i} = "r{i}*x{i}*(1 - x{i}) + flux{i} - flux{i - 1}"' for i in patches[1:]),
        '[[impulse]]\nwhen = "mean >= h"',
        "jump = { " + ", ".join(f'x{i} = "(1 - p)*x{i}"' for i in patches[::2]) + " }",
    ]
    return "\n".join(lines)


@pytest.mark.slow
def test_a_large_model_file_agrees_with_scipy(tmp_path):
    count = 40
    (tmp_path / "ring.toml").write_text(ring_of_patches(count))
    model = ji.load(tmp_path / "ring.toml")

    def scipy_cycle(r3):
        rates = 1 + np.arange(count) % 7 / 20
        rates[3] = r3
        powers = np.where(np.arange(count) == 0, 2, 1)
        field = lambda x: (
            rates * x * (1 - x**powers) + 0.1 * (np.roll(x, 1) - 2 * x + np.roll(x, -1))
        )
        x = np.full(count, 0.3)
        for _ in range(120):
            period, x = scipy_return(field, lambda x: x.mean() - 0.6, x)
            x[::2] *= 0.6
        return period, x

    cycle = ji.find_cycle(model.system, model.start, model.parameters)
    period, state = scipy_cycle(1.15)
    close([cycle.period, *cycle.y[0]], [period, *state], rtol=1e-8)
    slope = (scipy_cycle(1.151)[0] - scipy_cycle(1.149)[0]) / 0.002
    close(ji.period_gradient(model.system, cycle, model.parameters)["r3"], slope, rtol=1e-5)
