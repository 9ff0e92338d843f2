"""Conditions of several comparisons, to stop or to collapse. Expected values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jaximp as ji
from tests.helpers import answer, close, unchanged

DECAY = ji.System(lambda t, y, a: -a * y)
# Logarithms with no drift.
WANDERING = ji.System(lambda t, y, a: 0.045 * y, noise=lambda t, y, a: 0.3 * y)
UNLIKE = jnp.array([1e6, 1.0])


def in_season(t, y, a):
    return (y[0] <= 5e5) & (t % 1 > 0.2) & ~(t % 1 >= 0.4)


def first_time_in_season(time):
    return np.where(time % 1 < 0.4, np.maximum(time, np.floor(time) + 0.2), np.ceil(time) + 0.2)


@pytest.mark.slow
def test_a_path_stops_only_within_a_window():
    stop = lambda a: ji.simulate(DECAY, UNLIKE[:1], a, 20, samples=1, stop=in_season).time
    rates = np.linspace(0.06, 0.15, 40)
    close([stop(a) for a in rates], first_time_in_season(np.log(2) / rates), rtol=1e-9)


@pytest.mark.slow
def test_the_time_of_a_stop_follows_the_comparison_that_came_last():
    both = lambda t, y, a: jnp.all(y <= UNLIKE * jnp.array([0.5, 0.25]))
    stop = lambda a: ji.simulate(DECAY, UNLIKE, a, 20, samples=1, stop=both, max_impulses=1).time
    close(jax.value_and_grad(stop)(0.1), [np.log(4) / 0.1, -np.log(4) / 0.01], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 40])
def test_comparisons_that_come_true_together(count):
    path = ji.simulate(DECAY, jnp.ones(count), 1.0, 5, stop=lambda t, y, a: jnp.all(y < 0.5))
    close(path.time, np.log(2), rtol=1e-9)


@pytest.mark.slow
def test_a_strict_comparison_is_false_while_its_sides_stay_equal():
    relay = ji.TimedImpulse(3.0, lambda t, y, a: y.at[1].set(1))
    system = ji.System(lambda t, y, a: jnp.array([-1.0, 0.0]), relay)
    stop = lambda t, y, a: (y[1] > 0) & (y[0] < 0)
    times = [ji.simulate(system, jnp.array([0.0, on]), None, 9, stop=stop).time for on in (0, 1)]
    close(times, [3, 0], atol=1e-12)


@pytest.mark.slow
def test_a_guard_that_levels_off_just_short_of_zero_does_not_fire():
    guard = lambda t, y, a: jnp.minimum(5e5 - y[0], 0.1 - t % 1)
    system = ji.System(DECAY.field, ji.Impulse(guard, unchanged))
    rates = np.linspace(0.05, 0.15, 200)
    halved = np.log(2) / rates
    times = [ji.poincare_map(system, UNLIKE[:1], a).time for a in rates]
    close(times, np.where(halved % 1 < 0.1, halved, np.ceil(halved)), rtol=1e-9)


@pytest.mark.slow
def test_a_step_that_ends_within_rounding_of_a_guard_in_time_lands_on_it():
    tick = ji.Impulse(lambda t, y, a: t % 0.7123 - 0.3011, lambda t, y, a: y + 1)
    path = ji.simulate(ji.System(lambda t, y, a: 0 * y, tick), jnp.zeros(1), None, 3, samples=1000)
    close(path.impulse_times, 0.3011 + 0.7123 * np.arange(4), rtol=1e-12)


def halves_within(time, below=0.0):
    """The chance that a stock whose logarithm starts this far down halves in this time."""
    return min(1, 2 * norm.cdf((below - np.log(2)) / (0.3 * np.sqrt(time))))


LATE = quad(lambda z: norm.pdf(z) * halves_within(2, 0.3 * np.sqrt(8) * z), -8, 8, limit=200)[0]


@pytest.mark.parametrize(
    ("collapse", "exact"),
    [
        (lambda t, y, a: (y[0] <= 5e5) & (t >= 8), LATE),
        pytest.param(lambda t, y, a: (y[0] <= 5e5) & (y[1] <= 1e-9), 0, marks=pytest.mark.slow),
        pytest.param(
            lambda t, y, a: jnp.any(y <= UNLIKE / 2),
            1 - (1 - halves_within(10)) ** 2,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda t, y, a: jnp.maximum(y[0] - 5e5, y[1] - 1e-9) <= 0, 0, marks=pytest.mark.slow
        ),
        pytest.param(
            lambda t, y, a: jnp.min(y - UNLIKE / 2) <= 0,
            1 - (1 - halves_within(10)) ** 2,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["late", "and", "or", "max", "min"],
)
def test_under_noise_each_comparison_has_its_own_units(collapse, exact):
    found = ji.risk(WANDERING, UNLIKE, None, 10, collapse, paths=60_000)
    close(found.probability, exact, atol=4 * found.probability_error)


@pytest.mark.slow
@pytest.mark.parametrize("switch", ["t < 50", "clock < 50"])
def test_a_threshold_that_switches_past_a_noisy_state_leaves_it_in_place(tmp_path, switch):
    (tmp_path / "m.toml").write_text(
        'state = { x = 5e5, clock = 0 }\nequations = { x = "0.01*x*(1 - x/1e6)", clock = 1 }\n'
        'noise = { x = "1e-4*x" }\n'
        f'impulse = [{{ when = "x >= if({switch}, 9e5, 5e5)", jump = {{ x = "0.6*x" }} }}]'
    )
    line = "--until=60", "--collapse=x <= 1e5", "--report=removed(x)"
    removed = answer("risk", tmp_path / "m.toml", *line)["reports"]["removed(x)"]
    close(removed["mean"], 0.4e6 / (1 + np.exp(-0.5)), rtol=5e-4)


@pytest.fixture(scope="module")
def fishery(tmp_path_factory):
    """It falls to its escapement h, and slides there while the season is open."""
    path = tmp_path_factory.mktemp("conditions") / "fishery.toml"
    path.write_text(
        'state = { N = 9e5 }\nparameters = { h = 4e5 }\nequations = { N = "0.01*N - F*N" }\n'
        'define = { E = "if(mod(t, 365) >= 200, 0.03, 0)", F = "if(N > h, 0.01 + E, 0)" }'
    )
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition", "time"),
    [
        ("E > 0", 200),
        ("E > 0 and t > 400", 565),
        ("floor(t/365) > 1", 730),
        ("E < 0", None),
        ("max(0, t - 3) > 0", 3),
        ("0 < min(E, t - 400)", 565),
        ("min(max(N, h), 2*h) < h", None),
        ("N < h", None),
        ("N < 2*h", 200 + np.log(9 / 8) / 0.03),
        ("N <= h", 200 + np.log(9 / 4) / 0.03),
    ],
)
def test_a_strict_comparison_needs_its_sides_to_part(fishery, condition, time):
    found = answer("simulate", fishery, "--until=777", "--samples=1", f"--stop={condition}")
    assert found["stopped"] == (time is not None)
    close(found["time"], time or 777, rtol=1e-9)


@pytest.mark.slow
def test_under_noise_a_strict_comparison_waits_for_its_switch():
    late = lambda t, y, a: (y[0] < 5e5) & (jnp.floor(t / 4) > 1)
    found = ji.risk(WANDERING, UNLIKE, None, 10, late, paths=60_000)
    close(found.probability, LATE, atol=4 * found.probability_error)
    assert found.time_to_collapse.values.min() >= 8


@pytest.mark.slow
def test_a_population_that_is_absorbed_at_zero_has_collapsed_however_that_is_written():
    drifting = ji.System(lambda t, y, a: 0 * y, noise=lambda t, y, a: jnp.sqrt(y))
    for gone in (lambda t, y, a: y[0] <= 0, lambda t, y, a: y[0] < 0):
        found = ji.risk(drifting, jnp.ones(1), None, 2, gone)
        # Feller's diffusion is extinct by the time t with the chance exp(-2/t).
        close(found.probability, np.exp(-1), atol=4 * found.probability_error + found.bias)
