"""Inputs and impulses at their rows, against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import close, compilations, hitting, within_errors

ONE = jnp.array([1.0])
ARGS = {"k": 0.3, "u": 0.5, "dose": 0.0}


def leak(t, y, a):
    return a["u"] - a["k"] * y


def add_dose(t, y, a):
    return y + a["dose"]


DOSING = ji.TimedImpulse(rows="dose", jump=add_dose)


def tank(times, values, between="hold", doses=((), ())):
    inputs = {"u": ji.Input(times, values, between), "dose": ji.Input(*doses, None)}
    return ji.System(leak, DOSING, inputs=inputs)


def exact(until, times, values, between="hold", doses=((), ()), k=0.3, own=0.5):
    """The tank's content from 1, as the sum of what each row has added."""
    edges = jnp.append(jnp.asarray(times, float), 2 * times[-1] - times[-2])
    values = jnp.asarray(values, float)
    slopes = jnp.diff(values, append=values[-1:]) / jnp.diff(edges) * float(between == "linear")
    a, b = jnp.minimum(edges[:-1], until), jnp.minimum(edges[1:], until)
    primitive = lambda t: jnp.exp(k * (t - until)) * (values + slopes * (t - a - 1 / k)) / k
    later = own * -jnp.expm1(-k * (until - b[-1])) / k
    dates, sizes = (jnp.asarray(each, float) for each in doses)
    given = jnp.sum(jnp.where(dates <= until, sizes * jnp.exp(k * (dates - until)), 0))
    return jnp.exp(-k * until) + jnp.sum(primitive(b) - primitive(a)) + later + given


def random_table(seed, rows):
    random = np.random.default_rng(seed)
    times = np.append(0, np.cumsum(random.uniform(0.01, 1, rows - 1)))
    dates = np.unique([*times[::3], *random.uniform(0, times[-1], 3)])
    return times, random.normal(size=rows), (dates, random.uniform(size=len(dates)))


@pytest.mark.parametrize("between", ["hold", "linear"])
@pytest.mark.parametrize("seed", range(4))
def test_a_path_follows_its_tables_and_then_the_parameters_own_value(between, seed):
    times, values, doses = random_table(seed, 5 + 9 * seed)
    asked = [*times, *doses[0], times[-1] + 3]
    path = ji.simulate(tank(times, values, between, doses), ONE, ARGS, asked[-1], times=asked)
    close(path.at_times[:, 0], [exact(t, times, values, between, doses) for t in asked], 0, 1e-9)
    close(path.impulse_times, doses[0], 1e-14)
    close((path.y_after - path.y_before)[:, 0], doses[1], 1e-12)


def test_a_long_table_compiles_nothing_new_and_misses_no_row():
    final = lambda t, u, doses: ji.simulate(tank(t, u, doses=doses), ONE, ARGS, t[-1]).final[0]
    final(*random_table(0, 10))
    times, values, doses = random_table(1, 10_000)
    with compilations() as seen:
        path = ji.simulate(tank(times, values, doses=doses), ONE, ARGS, times[-1])
    assert not seen and len(path.impulse_times) == len(doses[0])
    close(path.final[0], exact(times[-1], times, values, doses=doses), 0, 1e-9)


def test_a_very_short_row_is_not_stepped_over():
    times, values = [0, 50, 50 + 1e-7, 60], [0, 1e7, 0, 0]
    close(ji.simulate(tank(times, values), ONE, ARGS, 55).final[0], exact(55, times, values), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("between", ["hold", "linear"])
def test_gradients_in_the_values_the_times_and_the_parameters(between):
    # Rows coincide with samples and with a dose, and the records end before the path does.
    lists = [1, 2.5, 1.73], [0.3, 0.5, 0.2, 0.9], [2.5, 0.61], [0.4, 0.7]
    point, until = (*map(np.array, lists), 0.3, 0.5), 5.0

    def simulated(times, values, dates, sizes, k, own):
        system = tank(jnp.append(0.0, times), values, between, (dates, sizes))
        return ji.simulate(system, ONE, ARGS | {"k": k, "u": own}, until, max_impulses=9).final[0]

    def closed(times, values, dates, sizes, k, own):
        times, order = jnp.append(0.0, times), np.array([0, 1, 3, 2])
        return exact(until, times[order], values[order], between, (dates, sizes), k, own)

    for found, wanted in zip(*(jax.grad(f, range(6))(*point) for f in (simulated, closed))):
        close(found, wanted, 1e-7, 1e-9)


@pytest.mark.slow
def test_a_batch_of_tables():
    times, _, doses = random_table(6, 8)
    rows = np.random.default_rng(0).normal(size=(300, 8))
    final = lambda u: ji.simulate(tank(times, u, doses=doses), ONE, ARGS, 5, samples=1).final[0]
    close(ji.batch(final)(rows), jax.vmap(lambda u: exact(5, times, u, doses=doses))(rows), 0, 1e-8)


@pytest.mark.slow
def test_traced_rows_are_sorted_and_a_repeated_one_fails():
    def final(dates):
        system = tank([0, 1], [1, 2], doses=(dates, [1, 2, 4]))
        return ji.simulate(system, ONE, ARGS, 3, max_impulses=4, throw=False).final[0]

    found = jax.vmap(final)(jnp.array([[5, 2.5, 1], [1, 2, 1]]))
    close(found[0], exact(3, [0, 1], [1, 2], doses=([2.5, 1], [2, 4])), 1e-9)
    assert np.isnan(found[1])


def test_a_constant_that_ends_before_the_path_gets_a_warning():
    with pytest.warns(ji.Doubt, match="u is 2 throughout.*0.5 from time 2"):
        ji.simulate(tank([0, 1], [2, 2]), ONE, ARGS, 3)


def test_a_clock_at_a_rows_time_reads_that_row():
    catches = ji.Input(0.1 * np.arange(8), 2.0 ** np.arange(8))
    removal = ji.TimedImpulse(0.1, lambda t, y, a: y - a["u"], first=0.0)
    system = ji.System(lambda t, y, a: 0 * y, removal, inputs={"u": catches})
    path = ji.simulate(system, ONE, ARGS, 0.95)
    close((path.y_before - path.y_after)[:, 0], [*2.0 ** np.arange(8), 0.5, 0.5], 1e-12)


def quota():
    """y' = 1, and at the level u back to 0. At time 2 that level falls from 5 to 1.5, past y."""
    reset = ji.Impulse(lambda t, y, a: y[0] - a["u"], lambda t, y, a: 0 * y)
    return ji.System(
        lambda t, y, a: 1 + 0 * y, reset, inputs={"u": ji.Input([0, 2, 4], [5, 1.5, 3])}
    )


def test_a_threshold_that_an_input_moves_across_the_state_fires():
    path = ji.simulate(quota(), ONE, ARGS | {"u": 2.75}, 7)
    close(path.impulse_times, [2, 3.5, 6.25], 1e-10)


def test_a_condition_that_the_next_row_makes_true_stops_the_path():
    system, low = tank([0, 2, 4], [1, -1, 1]), lambda t, y, a: a["u"] <= 0
    close(ji.simulate(system, ONE, ARGS, 7, stop=low).time, 2, 1e-12)


def test_a_row_whose_condition_fails_is_passed_over():
    big = dataclasses.replace(DOSING, only_if=lambda t, y, a: a["dose"] > 1)
    doses = ji.Input([0, 1, 2, 3], [0.5, 2, 0.5, 3], None)
    system = ji.System(lambda t, y, a: 0 * y, big, inputs={"dose": doses})
    path = ji.simulate(system, ONE, ARGS, 4)
    assert path.impulse_times.tolist() == [1, 3] and path.final[0] == 6


def test_a_regime_is_that_after_the_records():
    system = tank([0, 1], [9, 9], doses=([1], [9]))
    found = ji.search_cycle(system, ONE, ARGS)
    close(found.y[0], 0.5 / 0.3, 1e-9)
    close(ji.cycle_path(system, found, ARGS).y, 0.5 / 0.3, 1e-8)


@pytest.mark.slow
def test_a_risk_under_records_with_a_start_that_is_drawn_with_its_parameter():
    # From y = k, the total taken by time 4 is 1 + 2 + 0.5 * 2 + 0.25 = 4.25.
    inputs = {"u": ji.Input([0, 1], [1, 2]), "dose": ji.Input([3], [-0.25], None)}
    system = ji.System(lambda t, y, a: -a["u"] + 0 * y, DOSING, inputs=inputs)
    chances = {"uncertain": {"k": ("uniform", 4, 5)}, "start": {"y0": lambda a: a["k"]}}
    report = {"taken": lambda path, a: path.total(lambda t, y, a: a["u"])}
    found = ji.risk(system, ONE, ARGS, 4, lambda t, y, a: y[0] <= 0, report=report, **chances)
    within_errors(found.probability, 0.25, found.probability_error)
    close(found.reports["taken"].quantiles[0.95], 4, 1e-9)


@pytest.mark.slow
def test_noise_that_only_the_records_switch_on():
    # The variances add up to 1, so this is a Brownian motion in another time.
    inputs = {"u": ji.Input([0, 1, 1.25], [0.6, 1.6, 0])}
    system = ji.System(lambda t, y, a: 0 * y, noise=lambda t, y, a: a["u"] + 0 * y, inputs=inputs)
    found = ji.risk(system, ONE, {"u": 0.0}, 3, lambda t, y, a: y[0] <= 0)
    within_errors(found.probability, hitting(1, 0, 1, 1), found.probability_error)


@pytest.mark.slow
def test_a_noisy_path_meets_a_threshold_that_an_input_moves():
    system = dataclasses.replace(quota(), noise=lambda t, y, a: 1e-4 + 0 * y)
    report = {"jumps": lambda path, a: path.impulses, "last": lambda path, a: path.y[0]}
    found = ji.risk(
        system, ONE, {"u": 2.75}, 7, lambda t, y, a: y[0] <= -1, report=report, paths=200
    )
    close([each.mean for each in found.reports.values()], [3, 0.75], 0, 2e-3)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([1, 0, 1], [1, 1, 1], "two rows at the time 1"),
        ([0, 1, 2], [1, np.nan, 1], "value at index 1"),
        ([0, 1], [1], "one value for each"),
        ([1, 2], [1, 2], "begins at time 1"),
    ],
)
def test_a_table_that_cannot_drive_the_path_is_refused(times, values, message):
    with pytest.raises(ValueError, match=message):
        ji.simulate(tank(times, values), ONE, ARGS, 3)


def test_the_return_map_says_that_it_leaves_the_records_out():
    with pytest.warns(ji.Doubt, match="after the records have ended"):
        close(ji.poincare_map(quota(), ONE, ARGS | {"u": 2.75}).time, 1.75, 1e-10)


def test_records_that_are_expected_and_missing_get_a_warning():
    with pytest.warns(ji.Doubt, match="no records of dose"):
        ji.simulate(ji.System(leak, DOSING), ONE, ARGS, 1)
