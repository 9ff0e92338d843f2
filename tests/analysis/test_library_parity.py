"""What the command line and the pictures compute is there for Python too."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import HARVESTED, LOGISTIC_MAP, close, name, reference

START, ARGS = jnp.array([0.3]), {"h": 0.6, "p": 0.4}
profit = lambda cycle, a: (cycle.removed(0) - 0.05) / cycle.period


def exact_period(h, p):
    """Of logistic growth from (1 - p) h to h."""
    return np.log((1 - (1 - p) * h) / ((1 - p) * (1 - h)))


def test_the_wider_search_finds_the_cycle_from_a_start_that_dies_out():
    model, _, args, expected = reference("xiao-dai/holling1/p=0.6")
    dying = jnp.array([0.1, 0.04])
    with pytest.raises(ji.SolveError, match="search_cycle"):
        ji.find_cycle(model.system, dying, args)
    with pytest.warns(ji.Doubt, match="dies out"):
        found = ji.search_cycle(model.system, dying, args)
    assert found.reached is False
    close(found.y[:, 0], expected["post"], atol=1e-8)
    assert name(ji.search_cycle(model.system, dying, args | {"p": 0.8}, throw=False)) != "ok"


def test_the_gradient_and_the_error_of_a_period():
    cycle = ji.find_cycle(HARVESTED, START, ARGS)
    exact = {"h": 1 / 0.4 - 0.6 / 0.64, "p": 1 / 0.6 + 0.6 / 0.64}
    gradient = ji.period_gradient(HARVESTED, cycle, ARGS)
    close([gradient[key] for key in exact], list(exact.values()), rtol=1e-9)
    swing = sum(exact[key] * ARGS[key] for key in exact)
    close(ji.period_error(HARVESTED, cycle, ARGS), 1e-10 * swing / exact_period(0.6, 0.4), 1e-8)


def test_the_gradient_of_a_threshold_and_its_sweep():
    model, start, args, expected = reference("xiao-dai/holling1")
    found = ji.find_threshold(model.system, start, args, "p")
    gradient = ji.threshold_gradient(model.system, found, args, "p")
    close(gradient["tau"], expected["dp_star/dtau"], rtol=1e-6)
    table = ji.sweep_thresholds(model.system, start, args, {"delta": [0, 0.022]}, "p")
    turned = reference("xiao-dai/holling1/delta=0.022")[3]["p_star"]
    close(table.value, [expected["p_star"], turned], atol=1e-8)


def test_a_sweep_of_attractors_over_a_parameter_and_a_start():
    # The logistic map has order 1 below r = 3, and order 2 up to 1 + sqrt(6).
    over = {"r": [2.5, 3.2], "u": [0.2, 0.6]}
    table = ji.sweep_attractors(LOGISTIC_MAP, jnp.zeros(2), {"r": 2.0}, over, states=("s", "u"))
    assert table.order.values.tolist() == [[1, 1], [2, 2]]
    close(table.u_after.sel(r=2.5), 0.6, atol=1e-9)


@pytest.mark.slow
def test_the_yield_curve_and_a_sweep_of_its_optimum(tmp_path):
    vary = {"p": (0.1, 0.9)}
    best = ji.optimize(HARVESTED, START, ARGS, profit, vary)
    curve = ji.objective_surface(HARVESTED, START, ARGS, profit, vary, best)
    p = curve.axes["p"]
    close(curve.values, (0.6 * p - 0.05) / exact_period(0.6, p), atol=1e-9)
    out = tmp_path / "best.nc"
    table = ji.sweep_optima(HARVESTED, START, ARGS, {"h": [0.5, 0.7]}, profit, vary, out=out)
    p, h = np.linspace(0.1, 0.9, 400_001)[:, None], table.h.values
    close(table.value, np.max((p * h - 0.05) / exact_period(h, p), axis=0), atol=1e-9)
    with pytest.raises(FileExistsError, match="analysis"):
        ji.sweep_optima(HARVESTED, START, ARGS, {"h": h}, profit, {"p": (0.2, 0.9)}, out=out)


def test_the_curve_of_a_manifold():
    # The unstable manifold of the origin is y = x^2 / 3.
    field = lambda t, y, a: jnp.array([y[0], -y[1] + y[0] ** 2])
    system = ji.System(field, ji.Impulse(lambda t, y, a: y[0] - 2, lambda t, y, a: y / 2))
    x, y = ji.manifold_curve(system, jnp.array([0.1, 0.5])).T
    close(y, x**2 / 3, atol=1e-5)
    close(x[[0, -1]], [0, 2], atol=1e-4)


def test_the_path_round_a_cycle():
    path = ji.cycle_path(HARVESTED, ji.find_cycle(HARVESTED, START, ARGS), ARGS, turns=2)
    close(path.impulse_times, exact_period(0.6, 0.4) * np.array([1, 2]), rtol=1e-9)
