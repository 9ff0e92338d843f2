"""Kinds of model unlike the catalog's: conserved totals, mixed units, spikes and stiffness."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaximp as ji
from tests.helpers import answer, clock, close, command, name, rises_to


def by_iteration(field, jump, every, y):
    """The stable cycle of a timed model, by SciPy alone."""
    for _ in range(150):
        y = jump(
            solve_ivp(lambda t, y: field(y), (0, every), y, "DOP853", rtol=1e-12, atol=1e-14).y[
                :, -1
            ]
        )
    return np.array(y)


@pytest.mark.slow
def test_a_conserved_total_is_kept():
    field = lambda y: [
        0.3 * y[2] - 2 * y[0] * y[1],
        (2 * y[0] - 0.6) * y[1],
        0.6 * y[1] - 0.3 * y[2],
    ]
    vaccinate = lambda y, p: [(1 - p) * y[0], y[1], y[2] + p * y[0]]
    system = ji.System(
        lambda t, y, p: field(y), ji.TimedImpulse(5.0, lambda t, y, p: vaccinate(y, p))
    )
    start = jnp.array([0.9, 0.1, 0.0])
    exact = lambda p: by_iteration(field, lambda y: vaccinate(y, p), 5, start)
    for p in (0.1, 0.5):
        cycle = ji.find_cycle(system, start, p)
        close(cycle.y[0], exact(p), atol=1e-9)
        assert cycle.stable
    slope = jax.jacfwd(lambda p: ji.find_cycle(system, start, p).y[0])(0.3)
    close(slope, (exact(0.3001) - exact(0.2999)) / 2e-4, atol=1e-7)


@pytest.mark.slow
def test_a_total_that_holds_a_parameter_leaves_no_derivative_in_it(tmp_path):
    (file := tmp_path / "loop.toml").write_text(
        "state = {N = 9, P = 0.5}\nparameters = {q = 2, g = 0.1, h = 3, p = 0.5}\n"
        'equations = {N = "-q*g*N*P", P = "g*N*P"}\n'
        'impulse = [{when = "P >= h", jump = {P = "(1 - p)*P", N = "N + q*p*P"}}]'
    )

    def exact(a):
        """N + qP is conserved, so P is logistic."""
        most, low = 0.5 + 9 / a["q"], (1 - a["p"]) * a["h"]
        return jnp.log(a["h"] * (most - low) / (low * (most - a["h"]))) / (a["g"] * a["q"] * most)

    model = ji.load(file)
    period = lambda a: ji.find_cycle(model.system, model.start, a).period
    known = jax.grad(exact)(model.parameters)
    printed = answer("cycle", file, warns="one of a family")["period_gradient"]
    for found in printed, *(way(period)(model.parameters) for way in (jax.grad, jax.jacfwd)):
        close([found[k] for k in "ghp"], [known[k] for k in "ghp"], rtol=1e-7)
        assert found["q"] is None or np.isnan(found["q"])
    code, _, err = command("optimize", file, "--minimize=period - 0.3*q", "--vary=q=1:2.8")
    assert code == 1 and "eliminate" in err


@pytest.mark.slow
def test_a_total_that_is_not_linear_leaves_no_derivative_in_the_equations():
    centre = ji.System(lambda t, y, a: y * jnp.array([a["a"] - y[1], y[0] - a["c"]]))
    args = {"a": 1.0, "c": 1.0}
    cycle = ji.find_cycle(centre, jnp.array([0.5, 0.7]), args)
    assert np.isnan(list(ji.period_gradient(centre, cycle, args).values())).all()


def test_a_small_state_beside_a_huge_one_keeps_its_digits():
    field = lambda y, k: [y[0] * (1 - y[0] / k), 0.3 * y[1] * (y[0] / k - y[1])]
    system = ji.System(
        lambda t, y, k: field(y, k), ji.TimedImpulse(4.0, lambda t, y, k: y * jnp.array([0.8, 0.9]))
    )
    exact = by_iteration(lambda y: field(y, 1), lambda y: y * [0.8, 0.9], 4, [0.5, 0.5])
    for k in (1, 1e9, 1e-9):
        close(ji.find_cycle(system, jnp.array([k / 2, 0.02]), k).y[0], exact * [k, 1], rtol=1e-8)


def test_order_two_is_told_from_order_one_in_a_tiny_state():
    tiny = clock(lambda y, r: [r * y[0] * (1 - y[0] / 1e-11)])
    cycle = ji.find_cycle(tiny, jnp.array([0.0, 3e-12]), 3.3, 2)
    close(np.sort(cycle.y[:, 1]), 1e-11 * np.sort(np.roots([3.3**2, -3.3 * 4.3, 4.3])), rtol=1e-8)


def test_whole_numbers_do_not_overflow():
    system = ji.System(lambda t, y, a: y * a["K"] ** a["n"] / 1e24, rises_to("h"))
    close(ji.poincare_map(system, jnp.ones(1), {"K": 1000, "n": 8, "h": 2}).time, np.log(2), 1e-10)


def test_a_spike_too_steep_for_the_time_to_resolve():
    # v' = exp(v) reaches h at exp(-v) - exp(-h).
    spike = ji.System(lambda t, y, a: jnp.exp(y), rises_to("h"))
    time = lambda v: ji.poincare_map(spike, v[None], {"h": 45.0}).time
    close(jax.jvp(time, (jnp.zeros(()),), (1.0,)), [1, -1], rtol=1e-8)


def test_a_slow_drift_under_a_stiff_state_is_not_rest():
    system = ji.System(
        lambda t, y, a: jnp.array([1e8 * (y[1] - y[0]), 1e-3 * (2 - y[1])]), rises_to("h")
    )
    assert (
        name(ji.poincare_map(system, jnp.array([0.0, 1.0]), {"h": 1.5}, throw=False))
        == "step_limit"
    )


@pytest.mark.slow
def test_many_impulses_close_together_are_not_zeno():
    fire = lambda i: ji.Impulse(lambda t, y, a: y[i] - 1, lambda t, y, a: y.at[i].set(0))
    neurons = ji.System(lambda t, y, a: 1.5 - y, [fire(i) for i in range(6)])
    assert len(ji.simulate(neurons, jnp.linspace(0, 1e-7, 6), None, 40.0).impulse_times) == 6 * 36


def test_a_gradient_that_does_not_exist_is_not_zero(tmp_path):
    text = (
        '[state]\nx = 0.3\n[parameters]\nd = 0\n[equations]\nx = "x - '
        'sqrt(d)"\n[impulse]\nwhen = "x >= 1"\njump = { x = 0.5 }'
    )
    (tmp_path / "root.toml").write_text(text)
    result = answer("cycle", tmp_path / "root.toml", warns="no derivative")
    assert result["period_gradient"] == {"d": None} and "no derivative" in result["warnings"][0]


@pytest.mark.slow
def test_three_multipliers_have_second_derivatives():
    system = ji.System(
        lambda t, y, k: -k * jnp.arange(1.0, 4) * y, ji.TimedImpulse(1.0, lambda t, y, k: y + 1)
    )
    largest = lambda k: ji.find_cycle(system, jnp.ones(3), k).multipliers[0].real
    close(jax.jacfwd(jax.jacfwd(largest))(0.7), np.exp(-0.7), rtol=1e-8)
