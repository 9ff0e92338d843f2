"""Dates, cascades, requested times and stops. Expected values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import DATA, answer, close, name

CASES = DATA / "cases"
DOSES = ji.System(
    lambda t, y, a: -0.1 * y, ji.TimedImpulse(at=lambda a: a, jump=lambda t, y, a: y + 5)
)
DECAY = ji.System(lambda t, y, a: -y)


def test_doses_on_dates_from_time_zero():
    path = ji.simulate(DOSES, jnp.zeros(1), jnp.array([0.0, 8, 20, 36]), 36.0)
    close(path.impulse_times, [0, 8, 20, 36], atol=1e-12)
    close(path.final, [6.450151515336], rtol=1e-10)


def test_each_date_has_its_derivative_even_at_zero_or_repeated():
    left = lambda a: ji.simulate(DOSES, jnp.zeros(1), a, 40.0, samples=5, max_impulses=4).final[0]
    both = jax.jit(jax.value_and_grad(left))
    for dates in np.array([[0.0, 8, 20, 36], [8, 0, 8, 0], [3, 3, 3, 1]]):
        value, slopes = both(dates)
        each = 5 * np.exp(-0.1 * (40 - dates))
        close(value, each.sum(), rtol=1e-10)
        close(slopes, 0.1 * each, rtol=1e-9)


def test_a_later_start_has_had_its_date_and_the_last_date_is_the_last():
    dates = jnp.array([0.0, 8, 20, 36])
    times = [ji.poincare_map(DOSES, jnp.ones(1), dates, t0=t, throw=False) for t in (0, 8, 36)]
    close([times[0].time, times[1].time], [0, 20], rtol=1e-12)
    assert name(times[2]) != "ok" and np.isnan(times[2].time)


def test_requested_times_have_a_fixed_shape_and_their_derivatives():
    dose = ji.TimedImpulse(lambda a: a[1], lambda t, y, a: y + 1, first=lambda a: a[2])
    system = ji.System(lambda t, y, a: -a[0] * y, dose)

    def states(a, times):
        path = ji.simulate(system, jnp.ones(1), a, 3.0, times=times, samples=4, max_impulses=4)
        return path.at_times[:, 0]

    def exact(a, times):
        since = times[:, None] - (a[2] + a[1] * jnp.arange(5.0))
        return jnp.exp(-a[0] * times) + jnp.where(since >= 0, jnp.exp(-a[0] * since), 0).sum(1)

    given = jnp.array([0.3, 1, 0]), jnp.array([2, 0, 0.5, 2, 1.25, 3])
    whole = lambda f: jax.jit(lambda *x: (f(*x), *jax.jacfwd(f, (0, 1))(*x)))(*given)
    for actual, expected in zip(whole(states), whole(exact)):
        close(actual, expected, atol=1e-10)
    with pytest.raises(ValueError, match="outside the simulation"):
        states(given[0], [3.5])


@pytest.mark.parametrize(
    ("stop", "time"),
    [
        (lambda t, y, a: y[0] <= a, [np.log(2), 0, 5]),
        (lambda t, y, a: y[0] - a, [np.log(2), 5, 5]),
        (lambda t, y, a: (y < a).all() & (t > 1), [1, 1, 5]),
    ],
    ids=["truth", "number", "joined"],
)
def test_a_path_stops_on_a_condition(stop, time):
    for level, end in zip([0.5, 2.0, 0.0], time):
        path = ji.simulate(DECAY, jnp.ones(1), level, 5.0, stop=stop, times=[4.0])
        close([path.time, path.t[-1], path.final[0]], [end, end, np.exp(-end)], rtol=1e-9)
        assert bool(path.stopped) == (end < 5) == bool(np.isnan(path.at_times[0, 0]))


def test_a_monitored_stock_is_cut_on_the_first_date_that_finds_it_high():
    cut = ji.TimedImpulse(lambda a: a[0], lambda t, y, a: y / 2, only_if=lambda t, y, a: y > a[1])
    system = ji.System(lambda t, y, a: y * (1 - y), cut)
    fly = lambda a: ji.poincare_map(system, jnp.array([0.3]), a, throw=False)
    time, slopes = jax.value_and_grad(lambda a: fly(a).time)(jnp.array([0.25, 0.6]))
    # It passes 0.6 at ln 3.5, between the fifth date and the sixth.
    close([time, *slopes], [1.5, 6, 0], atol=1e-12)
    assert name(fly(jnp.array([0.25, 1.1]))) == "no_impulse"


@pytest.mark.slow
def test_a_kick_across_a_threshold_fires_it_or_is_warned_of():
    kick = np.log(3)
    # Each fourth kick fires, and two more follow the last of those.
    left = 0.3 * sum(np.exp(-(20 - n * kick) / 12) for n in (17, 18))
    found = answer("simulate", CASES / "cascade.toml", "--until=20")
    assert [each["impulse"] for each in found["impulses"]].count(1) == 4
    close([found["final"]["b"], left], 0.5630978, atol=5e-8)
    assert "warnings" not in found
    (warning,) = answer("simulate", CASES / "synapse.toml", "--until=20", warns="across")[
        "warnings"
    ]
    assert "threshold of impulse 2" in warning and "after_jump" in warning
    close(answer("cycle", CASES / "cascade.toml", "--order=4")["period"], 4 * kick, rtol=1e-9)


def test_a_cascade_without_end_is_zeno():
    def unit(i):
        jump = lambda t, y, a: jnp.where(jnp.arange(2) == i, 0, y + a)
        return ji.Impulse(lambda t, y, a: y[i] - 1, jump, after_jump=True)

    system = ji.System(lambda t, y, a: jnp.array([1.0, 0]), unit(0), unit(1))
    close(ji.poincare_map(system, jnp.array([0, 0.7]), 0.5).y, [0.5, 0], atol=1e-12)
    assert name(ji.poincare_map(system, jnp.zeros(2), 1.0, throw=False)) == "zeno"
    assert name(ji.simulate(system, jnp.zeros(2), 1.0, 3.0, throw=False)) == "zeno"


def test_the_command_gives_requested_times_and_stops():
    line = "simulate", DATA / "logistic.toml", "--until=9", "--no-impulses", "--set=x=0.1"
    found = answer(*line, "--times=2,1,8", "--stop=x >= 0.5 and t > 1")
    assert found["stopped"] and found["at_times"][2] == {"x": None}
    close(found["time"], np.log(9), rtol=1e-9)
    close([each["x"] for each in found["at_times"][:2]], 1 / (1 + 9 * np.exp([-2, -1])), rtol=1e-9)
    assert "--stop" in answer(*line, "--stop=x", code=2)["message"]
