"""Fields that switch and slide. Expected values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import close, name, unchanged


def run(system, y, args, until, **how):
    start, args = jnp.array(y, float), jnp.array(args, float)
    return ji.simulate(system, start, args, until, throw=False, **how)


def final_and_slopes(system, y, args, until, samples=1):
    def final(args):
        path = ji.simulate(system, jnp.array(y), args, until, samples=samples, max_impulses=1)
        return path.final, path.final

    slopes, value = jax.jacfwd(final, has_aux=True)(jnp.array(args))
    return value, slopes


def line(t, y, a):
    """x' = 1 or 2, or a logistic stock with a harvest, on either side of a threshold."""
    below = a[1] + a[2] * y * (1 - y)
    return ji.switch(y[0] - a[0], below + a[3] + a[4] * y, below)


LINE = ji.System(line, ji.Impulse(lambda t, y, a: y[0] - 3, unchanged))
# The mass and the friction, in units of a[0] and of time a[1], and a spring that may be a relay.
BLOCK = ji.System(
    lambda t, y, a: (
        jnp.array([y[1], -a[3] * y[0] - ji.switch(y[0], a[4], -a[4])]) / a[1]
        - jnp.array([0, ji.switch(y[1], a[2], -a[2]) * a[0] / a[1]])
    )
)
PAIR = ji.System(lambda t, y, a: ji.switch(y - a[4], a[0], a[1]) + a[2:4] + a[4] * jnp.cos(t))


@pytest.mark.slow
def test_the_time_through_a_switch_has_its_derivative_in_reverse_mode():
    time = lambda a: ji.poincare_map(LINE, jnp.zeros(1), jnp.array([a, 1, 0, 1, 0])).time
    close(jax.value_and_grad(time)(1.0), (2, 0.5), rtol=1e-10)


@pytest.mark.slow
def test_a_second_derivative_through_a_switch():
    # x' = 1 below a and 1 + x above, so T = a + ln(4/(1 + a)).
    time = lambda a: ji.poincare_map(LINE, jnp.zeros(1), jnp.array([a, 1, 0, 0, 1])).time
    close(jax.hessian(time)(1.0), 0.25, rtol=1e-8)


@pytest.mark.slow
def test_a_harvest_above_a_threshold_holds_the_stock_there():
    value, slopes = final_and_slopes(LINE, [0.1], [0.5, 0, 1, 0, -0.8], 10.0, samples=3)
    close(value, [0.5], rtol=1e-12)
    close(slopes, [[1, 0, 0, 0, 0]], atol=1e-10)
    path = run(LINE, [0.1], [0.5, 0, 1, 0, -0.8], 10.0, stop=lambda t, y, a: y[0] >= 0.5)
    close(path.time, np.log(9), rtol=1e-9)


def test_sliding_ends_when_one_side_lets_go():
    system = ji.System(lambda t, y, a: jnp.array([1, y[0] - ji.switch(y[1], 2.0, -2.0)]))
    arrival = 2 - np.sqrt(2)
    path = run(system, [0, 1], [], 4.0, times=[arrival - 1e-6, arrival + 1e-6, 2, 2.001, 4])
    close(path.at_times[:, 1], [np.sqrt(2) * 1e-6, 0, 0, 5e-7, 2], rtol=1e-6, atol=1e-14)
    close(path.final, [4, 2], rtol=1e-10)


@pytest.mark.parametrize(("size", "time"), [(1, 1), (1e6, 1), (1e-6, 1e6), (1e9, 1e-6)])
def test_a_block_with_dry_friction_sticks_in_any_units(size, time):
    path = run(BLOCK, [1.04 * size, 0], [size, time, 0.1, 1, 0], 30.0 * time)
    close(path.final / size, [-0.04, 0], atol=1e-9)
    resting = np.asarray(path.t)[np.flatnonzero(path.y[:, 1])[-1] + 1] / time
    assert 0 <= resting - 5 * np.pi < 0.03


def test_switches_that_pile_up_are_zeno():
    assert name(run(BLOCK, [1, 0], [1, 1, 1, 0, 2], 10.0)) == "zeno"


@pytest.mark.slow
def test_a_flight_that_switches_round_a_closed_orbit_ends():
    system = ji.System(BLOCK.field, ji.Impulse(lambda t, y, a: y[0] - 5, unchanged))
    found = ji.poincare_map(system, jnp.array([1.0, 0]), jnp.array([1.0, 1, 0, 0, 2]), throw=False)
    assert name(found) == "no_impulse"


@pytest.mark.parametrize(
    ("start", "args", "expected"),
    [
        ([1, 1], [-3, -1, 0, 0, 0], [-14 / 3, -14 / 3]),  # Across two surfaces at once.
        ([0, 0], [-1, 1, 2, -2, 0], [5, -5]),  # Away from two at once.
        ([1, 2], [-1, 1, 0, -2, 0], [0, -13 / 3]),  # Across one while sliding on the other.
        ([1, 1e-20], [-1, 0, 0, 0, 0], [0, 0]),  # Drained until empty.
        ([0, 0], [1, 0, 0, 0, 0], [0, 0]),  # At rest on the side that the formula gives.
        ([1, 2], [-1, 1, 0, 0, 0], "undecided"),  # Sliding on both.
        ([0, 1], [1, -1, 0, 0, 0], "undecided"),  # Both sides lead away.
        ([0, -9], [0, 0, 0, 0, 1], [np.sin(5), np.sin(5) - 9]),  # A harmless touch.
        ([0, -9], [5, 0, 0, 0, 1], "grazing"),  # A touch from which the far side would carry on.
    ],
)
def test_what_happens_on_the_surfaces(start, args, expected):
    path = run(PAIR, start, args, 5.0)
    if isinstance(expected, str):
        assert name(path) == expected and np.isnan(path.final).all()
    else:
        close(path.final, expected, atol=1e-10)


@pytest.mark.slow
def test_sliding_stays_on_a_curved_surface():
    turn = lambda t, y, a: jnp.array([-y[1], y[0]]) + y * ji.switch(y @ y - 1, -1.0, 1.0)
    path = run(ji.System(turn), [0.5, 0], [], 100.0, samples=3)
    close(path.final, [np.cos(100), np.sin(100)], atol=1e-9)
    close(np.hypot(*path.final), 1, atol=1e-14)


@pytest.mark.slow
def test_a_plain_comparison_of_the_time_is_located_even_on_a_sample_or_another_switch():
    system = ji.System(lambda t, y, a: jnp.where(t < a, 1.0, 0.0))
    value, slopes = final_and_slopes(system, [0.0] * 4, [0.7, 1.0, 1.0, 0.0], 2.0, samples=2)
    close(value, [0.7, 1, 1, 0], atol=1e-12)
    close(slopes, np.eye(4), atol=1e-12)


@pytest.mark.parametrize(("t0", "samples"), [(0, 1000), (0, 1), (1000, 7)])
def test_no_season_is_missed_however_short(t0, samples):
    path = run(SEASONS, [0, 0, 0], [], t0 + 10.0, t0=t0, samples=samples)
    close(path.final, [5, 7, 0.01], rtol=1e-9)


SEASONS = ji.System(
    lambda t, y, a: ji.switch(
        jnp.array([jnp.sin(2 * np.pi * t), 0.7 - (t - 0.3) % 1, 0.001 - jnp.mod(t, 1.0)]), 1.0, 0.0
    )
)


def test_a_plain_comparison_of_the_state_says_that_a_switch_is_needed():
    with pytest.warns(ji.Doubt, match="Write each jump with ji.switch"):
        run(ji.System(lambda t, y, a: jnp.where(y < 1, 1.0, 2.0)), [0], [], 2.0)


def test_a_threshold_that_a_season_lowers_past_the_state_fires():
    guard = lambda t, y, a: y[0] - ji.switch(1 - t, 5.0, 0.5)
    system = ji.System(lambda t, y, a: jnp.ones(1), ji.Impulse(guard, lambda t, y, a: y - 0.1))
    for samples in (1, 2):
        close(run(system, [0], [], 2.0, samples=samples).impulse_times, [1], rtol=1e-12)


def test_a_switch_that_cannot_be_located_is_refused():
    hidden = jax.checkpoint(lambda y: ji.switch(y, 1.0, 2.0))
    with pytest.raises(ValueError, match="Move it outside"):
        run(ji.System(lambda t, y, a: hidden(y)), [1], [], 1.0)
    with pytest.raises(ValueError, match="the limit is 64"):
        run(ji.System(lambda t, y, a: ji.switch(y, 1.0, 2.0)), [1] * 65, [], 1.0)
    with pytest.raises(TypeError, match="changes sign"):
        ji.switch(True, 1, 2)


def test_sliding_ends_under_forcing_at_a_late_time():
    """x slides on 1 until sin(t) = a, and then rises at the rate sin(t) - a until t = pi/2."""
    field = lambda t, y, a: jnp.sin(t) + ji.switch(y[0] - 1, -a, 2.0)
    system = ji.System(field, ji.TimedImpulse(2 * np.pi, unchanged, first=np.pi / 2))
    for turns, a in enumerate(np.random.default_rng(0).uniform(0.3, 0.9, 100), 10**7):
        end = ji.poincare_map(system, jnp.ones(1), a, t0=2 * np.pi * turns - 1).y
        # The time itself is rounded to 1e-8.
        close(end, [1 + np.sqrt(1 - a**2) - a * np.arccos(a)], atol=3e-8)
