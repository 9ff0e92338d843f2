"""What cannot be honoured is refused or doubted, and never dropped."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import HARVESTED, answer, close, name, unchanged

ONE = jnp.array([1.0])
DECAY = ji.System(lambda t, y, k: -k * y)
DOSED = ji.System(lambda t, y, a: -a[0] * y, ji.TimedImpulse(lambda a: a[1], lambda t, y, a: y + 1))
LEVELS = jnp.array([0.0, 1.0, 0.0])


@pytest.mark.parametrize("rate, t0, spacing", [(1e4, 1.7e9, 2e-5), (1e6, 1.7e9, 5e-7)])
def test_close_times_at_a_late_origin(rate, t0, spacing):
    times = t0 + spacing * np.arange(1, 4)
    path = ji.simulate(DECAY, ONE, rate, times[-1], t0=t0, times=times)
    close(path.at_times[:, 0], np.exp(-rate * (times - t0)), rtol=1e-9)
    close(path.final, path.at_times[-1], rtol=1e-12)
    assert (path.t[0], path.time) == (t0, times[-1])


@pytest.mark.slow
def test_months_of_a_calendar_year_in_float32():
    with jax.enable_x64(False):
        times = (2020 + np.arange(1, 13) / 12).astype(np.float32)
        how = {"t0": 2020.0, "times": times, "rtol": 1e-5, "atol": 1e-7}
        path = ji.simulate(DECAY, jnp.ones(1), 10.0, 2021.0, **how)
    close(path.at_times[:, 0], np.exp(-10 * (times.astype(float) - 2020)), rtol=1e-3)


def test_what_a_late_clock_cannot_resolve_fails():
    late = lambda args, until, **how: ji.simulate(
        DOSED, ONE, jnp.array(args, float), 1.7e9 + until, t0=1.7e9, throw=False, **how
    )
    with pytest.warns(ji.Doubt, match="nearer origin"):
        assert name(late([1, 1e-5], 1e-3)) == "too_fine"
        assert name(late([1e4, 7], 1, times=[1.7e9 + 2e-5])) == "too_fine"
        assert name(late([1e4, 7], 2e-5)) == "too_fine"
        # A slow flow hardly moves in such a wait.
        wait = (1.7e9 + 2e-5) - 1.7e9
        close(late([1, 7], 2e-5).final, np.exp(-wait), rtol=1e-12)


@pytest.mark.slow
def test_the_end_of_a_path_of_no_length_moves_with_the_field():
    final = lambda t0, t1: ji.simulate(DECAY, ONE, 3.0, t1, t0=t0, samples=2, max_impulses=1).final
    close(jax.jacfwd(final, (0, 1))(2.0, 2.0), [[3], [-3]], rtol=1e-12)
    close(jax.jacfwd(final, (0, 1))(2.0, 2.5), np.exp(-1.5) * np.array([[3], [-3]]), rtol=1e-9)


def in_a_loop(t, a):
    count = lambda total, date: (total + jnp.where(t > date, 1, 0), None)
    return LEVELS[jax.lax.scan(count, 0, a)[0]]


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t, a: LEVELS[jnp.searchsorted(a, t)],
        lambda t, a: LEVELS[(1 + (t - a[0]) / (a[1] - a[0])).astype(int)],
        lambda t, a: LEVELS[jnp.argmin(abs(jnp.append(a, 3) - t))],
        lambda t, a: jnp.interp(t, jnp.repeat(a, 2), jnp.array([0.0, 1, 1, 0])),
        in_a_loop,
        lambda t, a: jnp.interp(t, a, jnp.ones(2), left=0.0, right=0.0),
        lambda t, a: jax.lax.sort_key_val(jnp.append(a, t), LEVELS)[1][1],
    ],
    ids=["searchsorted", "astype", "argmin", "a repeated knot", "in a loop", "ends", "sorted"],
)
@pytest.mark.parametrize("place", ["field", "guard"])
def test_a_jump_that_is_hidden_in_a_lookup_is_doubted_every_time(pulse, place):
    field = lambda t, y, a: (pulse(t, a) if place == "field" else 1) + 0 * y
    guard = lambda t, y, a: y[0] - 5 - (pulse(t, a) if place == "guard" else 0)
    system = ji.System(field, ji.Impulse(guard, lambda t, y, a: y))
    final = lambda a: ji.simulate(system, ONE, a, 3.0, samples=1, max_impulses=1).final[0]
    for _ in range(2):
        with pytest.warns(ji.Doubt, match="ji.switch"):
            jax.eval_shape(lambda a: final(a), jnp.array([1.0, 2.0]))


@pytest.mark.parametrize("knots, doubted", [([0.0, 1, 2, 3], False), ([0.0, 1, 1, 3], True)])
def test_a_table_is_doubted_only_for_a_repeated_knot(knots, doubted):
    system = ji.System(lambda t, y, a: jnp.interp(t, a, jnp.arange(4.0)) + 0 * y)
    with pytest.warns(ji.Doubt, match="repeated knot") if doubted else contextlib.nullcontext():
        ji.scaled_atol(system, ONE, jnp.array(knots))


@pytest.mark.parametrize(
    "call",
    [
        lambda: ji.simulate(ji.System(lambda t, y, a: (1j - 0.1) * y), ONE, None, np.pi),
        lambda: ji.simulate(DECAY, ONE, 0.1 - 1j, np.pi),
        lambda: ji.simulate(DECAY, jnp.array([1j]), 0.1, np.pi),
        lambda: ji.simulate(DECAY, [1j], 0.1, np.pi),
        lambda: ji.poincare_map(HARVESTED, ONE / 4, {"h": 0.6, "p": 0.5j}),
        lambda: ji.poincare_map(HARVESTED, ONE / 4, {"h": 0.6j, "p": 0.5}),
        lambda: ji.sweep(lambda row: row["x"], {"x": [1j]}),
        lambda: ji.Series([1.0], {"x": np.array([1j])}),
    ],
)
def test_a_complex_number_is_refused(call):
    with jax.numpy_dtype_promotion("standard"), pytest.raises(ValueError, match="is complex"):
        call()


@pytest.mark.parametrize(
    "impulse", ['when = "t >= 0"', 'when = "t >= 0", at_start = true', 'when = "x >= 0.1 + 0.2"']
)
def test_a_threshold_on_which_the_start_lies_is_not_passed_in_silence(tmp_path, impulse):
    model = tmp_path / "m.toml"
    model.write_text(
        f"state.x = 0.3\nequations.x = 1\nimpulse = [{{ {impulse}, jump = {{ x = 0 }} }}]"
    )
    found = answer("simulate", model, "--until=0.1", warns="exactly on the threshold of impulse 1")
    assert not found["impulses"]


def test_a_table_that_goes_on_from_its_ends_is_not_doubted():
    table = lambda t: jnp.interp(t, jnp.arange(3.0), jnp.array([0.0, 1, 0]), left=0.0, right=0.0)
    path = ji.simulate(ji.System(lambda t, y, a: table(t) + 0 * y), ONE, None, 3.0, samples=3)
    close(path.final, [2], rtol=1e-8)


def test_whole_times_with_more_digits_than_a_float_are_refused():
    t0 = 1_700_000_000_000_000_000
    with pytest.raises(ValueError, match="nearer origin"):
        ji.simulate(DECAY, ONE, 1e-3, t0 + 1024, t0=t0, times=np.array([t0 + 100]))


def test_a_start_on_a_threshold_with_at_start_is_doubted_in_python():
    harvest = ji.Impulse(HARVESTED.impulses[0].guard, HARVESTED.impulses[0].jump, at_start=True)
    system, args = ji.System(HARVESTED.field, harvest), {"h": 0.6, "p": 0.5}
    with pytest.warns(ji.Doubt, match="exactly on the threshold"):
        assert not len(ji.simulate(system, jnp.array([0.6]), args, 0.1).impulse_times)
    assert len(ji.simulate(system, jnp.array([0.61]), args, 0.1).impulse_times) == 1


def test_a_jump_at_the_start_that_has_no_value_fails():
    system = ji.System(DECAY.field, ji.TimedImpulse(at=[0.0], jump=lambda t, y, a: jnp.log(-y)))
    assert name(ji.poincare_map(system, ONE, 1.0, throw=False)) == "blow_up"
    assert name(ji.simulate(system, ONE, 1.0, 0.0, throw=False)) == "blow_up"


def test_a_closed_orbit_is_followed_until_a_condition_on_the_time_holds():
    late = ji.Impulse(lambda t, y, a: y[0] - 0.5, unchanged, only_if=lambda t, y, a: t > 1000)
    spring = ji.System(lambda t, y, a: jnp.array([y[1], -y[0]]), late)
    close(ji.poincare_map(spring, jnp.array([0.0, 1.0])).time, np.pi / 6 + 320 * np.pi, rtol=1e-8)


def low(t, y, args):
    return y[0] <= 0.1


def seen_by(function):
    return ji.Series(np.arange(1.0, 4), {"c": np.ones(3)}, observe={"c": function})


def value(*_):
    return 1.0


STOCK = HARVESTED, 0.3 * ONE, {"h": 0.5, "p": 0.5}
RANGE = {"p": (0.1, 0.9)}
DRAWN = {"uncertain": {"p": ("uniform", 0.4, 0.6)}}
FORCED = ji.System(lambda t, y, a: jnp.array([1.0, a["p"] * jnp.cos(t)]))
TWO_WAYS = [seen_by(lambda t, y, a: y[0]), seen_by(lambda t, y, a: 2 * y[0])]
UNHONOURED = {
    "whole number": lambda: ji.simulate(*STOCK, 10, samples=2.5),
    "bounds goes with one name": lambda: ji.find_limits(*STOCK, ["p"], bounds=(0.1, 0.9)),
    "names 'q'": lambda: ji.risk(*STOCK, 1, low, **DRAWN, correlation={"p": {"q": 0.9}}),
    '"objective" is taken': lambda: ji.optimize_risk(
        *STOCK, value, RANGE, 1, low, 0.1, require={"objective": value}
    ),
    '"safety" is taken': lambda: ji.trade_off(
        *STOCK, value, RANGE, value, [0.1], require={"safety": value}
    ),
    "uses the time": lambda: ji.rotation(FORCED, jnp.ones(2), {"p": 1.0}, "p"),
    "different functions": lambda: ji.fit(*STOCK, TWO_WAYS, ["p"]),
}


@pytest.mark.parametrize("message", UNHONOURED)
def test_an_argument_that_would_be_dropped_is_refused(message):
    with pytest.raises(ValueError, match=message):
        UNHONOURED[message]()


def test_series_may_each_bring_their_own_copy_of_one_function():
    decay, times = ji.System(lambda t, y, a: -a["k"] * y), np.arange(1.0, 4)
    series = lambda: ji.Series(
        times, {"c": 2 * np.exp(-times)}, observe={"c": lambda t, y, a: 2 * y[0]}
    )
    found = ji.fit(decay, ONE, {"k": 0.8}, [series(), series()], ["k"])
    close(found.parameters["k"], 1, rtol=1e-8)


def test_a_dict_is_refused_as_a_state():
    with pytest.raises(TypeError, match="1-D array, not a dict"):
        ji.simulate(DECAY, {"x": 1.0}, 1.0, 1.0)
