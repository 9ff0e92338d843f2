"""The event rules, on cases with closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import close, name, rises_to, scipy_return, unchanged

UNITS = {"g": 1.0, "t": 1.0, "y": 1.0}
RESCALINGS = [{}] + [{key: factor} for key in UNITS for factor in (1e-9, 1e9)]
rescaled = pytest.mark.parametrize("units", [UNITS | change for change in RESCALINGS], ids=str)


def system(field, *impulses):
    """The system with its guards, time and state in the units that `args` gives."""

    def convert(guard, direction=1, jump=lambda y: y):
        return ji.Impulse(
            lambda t, y, a: a["g"] * guard(y / a["y"], a),
            lambda t, y, a: a["y"] * jump(y / a["y"]),
            direction,
        )

    scaled = lambda t, y, a: jnp.array(field(y / a["y"])) * a["y"] / a["t"]
    return ji.System(scaled, [convert(*impulse) for impulse in impulses])


def fly(model, y, units, **args):
    result = ji.poincare_map(model, jnp.array(y) * units["y"], units | args, throw=False)
    return result, float(result.time) / units["t"]


def run(model, y, units, until):
    return ji.simulate(model, jnp.array(y) * units["y"], units, until * units["t"], throw=False)


level = lambda y, a: y[0] - a["h"]
rotation = lambda y: [y[1], -y[0]]
THROW = system(lambda y: [y[1], -1.0], (level,))
SWING = system(rotation, (level,))
SWING_DOWN = system(rotation, (level, -1))
CUBIC = system(lambda y: [1.0], (lambda y, a: (y[0] - 1) * (y[0] - 2) * (y[0] - 3),))
TWO = system(lambda y: [1.0], (level,), (lambda y, a: y[0] - a["k"],))
RESETS = system(
    lambda y: [1.0, 1.0],
    (lambda y, a: y[0] - 1, 1, lambda y: y * jnp.array([0.0, 1.0])),
    (lambda y, a: y[1] - 1, 1, lambda y: y * jnp.array([1.0, 0.0])),
)
COUNTER = system(lambda y: [y[0], 0.0], (lambda y, a: y[0] - 2, 1, lambda y: y + jnp.arange(2.0)))
BALL = system(lambda y: [y[1], -2.0], (lambda y, a: y[0], -1, lambda y: y * jnp.array([1, -0.5])))
EXPLOSION = system(lambda y: [y[0] ** 2], (lambda y, a: y[0], -1))


@rescaled
def test_e1_a_crossing_just_below_the_top_is_found_and_one_above_is_not(units):
    close(fly(THROW, [0.0, 1.0], units, h=0.4999)[1], 1 - np.sqrt(1 - 2 * 0.4999), atol=1e-10)
    assert name(fly(THROW, [0.0, 1.0], units, h=0.5001)[0]) == "no_impulse"


@rescaled
def test_e2_a_crossing_inside_one_step_counts(units):
    for gap in 10.0 ** -np.arange(1, 8):
        # An error of rtol in the amplitude moves the time by rtol / sqrt(2 gap).
        time = fly(SWING, [0.0, 1.0], units, h=1 - gap)[1]
        close(time, np.arcsin(1 - gap), atol=1e-10 / np.sqrt(2 * gap))


@rescaled
def test_e3_the_first_of_several_roots_fires(units):
    close(fly(CUBIC, [0.0], units)[1], 1, atol=1e-12)


@rescaled
def test_e4_the_earliest_guard_wins_in_either_order(units):
    for index, (h, k) in enumerate([(0.3, 0.7), (0.7, 0.3)]):
        result, time = fly(TWO, [0.0], units, h=h, k=k)
        close(time, 0.3, atol=1e-12)
        assert result.impulse == index


@rescaled
def test_e5_impulses_at_one_instant_all_apply(units):
    close(run(RESETS, [0.0, 0.0], units, 2.5).final / units["y"], [0.5, 0.5], atol=1e-11)


@rescaled
def test_e6_a_start_on_the_guard_does_not_fire(units):
    close(fly(SWING_DOWN, [0.0, 1.0], units, h=0.0)[1], np.pi, atol=1e-9)
    close(fly(SWING, [0.0, 1.0], units, h=0.0)[1], 2 * np.pi, atol=1e-9)


@rescaled
def test_e7_a_jump_that_stays_on_the_guard_fires_once(units):
    path = run(COUNTER, [1.0, 0.0], units, 3.0)
    close(path.impulse_times / units["t"], [np.log(2)], atol=1e-10)
    close(path.final / units["y"], [np.exp(3), 1], rtol=1e-9)


@rescaled
def test_e8_a_bouncing_ball_ends_in_zeno_above_the_floor(units):
    path = run(BALL, [1.0, 0.0], units, 4.0)
    assert name(path) == "zeno"
    impacts = np.asarray(path.impulse_times) / units["t"]
    close(impacts, 3 - 2.0 ** (1 - np.arange(len(impacts))), atol=1e-10)
    close(impacts[-1], 3, atol=1e-6)
    assert np.min(path.y[:, 0]) / units["y"] > -1e-15


@rescaled
def test_e9_a_blow_up_is_found_within_few_steps(units):
    result = ji.poincare_map(EXPLOSION, jnp.array([units["y"]]), units, max_steps=1000, throw=False)
    assert name(result) == "blow_up"


def test_a_ball_over_a_raised_floor_ends_in_zeno_for_any_restitution():
    bounce = ji.Impulse(lambda t, y, e: y[0] - 1, lambda t, y, e: y.at[1].multiply(-e), -1)
    ball = ji.System(lambda t, y, e: jnp.array([y[1], -2.0]), bounce)
    for restitution in (0.1, 0.5, 0.95):
        path = ji.simulate(ball, jnp.array([2.0, 0.0]), restitution, 50.0, throw=False)
        assert name(path) == "zeno"
        close(path.impulse_times[-1], (1 + restitution) / (1 - restitution), rtol=1e-3)
        assert path.y[:, 0].min() > 1 - 1e-12
        fate = ji.find_attractor(ball, jnp.array([2.0, 0.0]), restitution, throw=False)
        assert name(fate) == "zeno"


def test_an_exact_tangency_is_grazing():
    assert name(fly(THROW, [0.0, 1.0], UNITS, h=0.5)[0]) == "grazing"
    assert name(fly(SWING, [0.0, 1.0], UNITS, h=1.0)[0]) == "grazing"


def test_the_first_root_of_random_wiggling_guards():
    wave = lambda x, a: jnp.sin(a[0] * x) + a[1] * x - 1.5
    model = ji.System(
        lambda t, y, a: 1 + 0 * y, ji.Impulse(lambda t, y, a: wave(y[0], a), unchanged)
    )
    shapes = np.random.default_rng(1).uniform([1, 0.05], [40, 0.5], (200, 2))
    times = jax.vmap(lambda a: ji.poincare_map(model, jnp.zeros(1), a).time)(shapes)
    for (pace, slope), time in zip(shapes, np.asarray(times)):
        x = np.linspace(0, time, 100_000)
        values = np.sin(pace * x) + slope * x - 1.5
        assert np.all(values[:-1] < 0) and abs(values[-1]) < 1e-10


def test_only_if_skips_crossings_and_direction_zero_takes_either():
    late = rises_to("h", direction=0, only_if=lambda t, y, a: t > 7)
    swing = ji.System(lambda t, y, a: jnp.array(rotation(y)), late)
    time = ji.poincare_map(swing, jnp.array([0.0, 1.0]), {"h": 0.5}).time
    close(time, 3 * np.pi - np.pi / 6, atol=1e-9)


def test_simultaneous_jumps_apply_in_the_order_listed():
    double, add = (rises_to("h", jump) for jump in (lambda t, y, a: 2 * y, lambda t, y, a: y + 1))
    result = ji.poincare_map(ji.System(lambda t, y, a: y, double, add), jnp.ones(1), {"h": 3.0})
    close(result.y, [7], atol=1e-12)


@pytest.mark.slow
def test_a_start_beyond_the_threshold_fires_only_with_at_start():
    growth = lambda **how: ji.System(
        lambda t, y, a: y * (9 - y), rises_to("h", lambda t, y, a: y / 2, **how)
    )
    y, args = jnp.array([5.0]), {"h": 2.0}
    assert name(ji.poincare_map(growth(), y, args, throw=False)) == "no_impulse"
    eager = growth(at_start=True)
    result = ji.poincare_map(eager, y, args)
    assert (result.time, result.y[0]) == (0, 2.5)
    assert ji.simulate(eager, y, args, 1.0).impulse_times.tolist() == [0]


def test_a_flight_that_lingers_by_a_saddle_goes_on():
    saddle = ji.System(lambda t, y, a: y * jnp.array([1e-3, -1.0]), rises_to("h"))
    close(ji.poincare_map(saddle, jnp.array([1e-9, 1.0]), {"h": 1.0}).time, 1e3 * np.log(1e9), 1e-9)
    on_axis = ji.poincare_map(saddle, jnp.array([0.0, 1.0]), {"h": 1.0}, max_steps=500, throw=False)
    assert name(on_axis) == "no_impulse"


def test_a_flight_creeps_past_a_vanished_equilibrium():
    ghost = ji.System(lambda t, y, a: jnp.array([1e-8 + (y[0] - 1) ** 2]), rises_to("h"))
    close(ji.poincare_map(ghost, jnp.zeros(1), {"h": 2.0}).time, 2e4 * np.arctan(1e4), rtol=1e-5)


def test_a_flight_ends_on_a_line_of_equilibria():
    epidemic = lambda t, y, a: jnp.array([2 * y[1] * y[0] - y[0], -2 * y[1] * y[0], y[0]])
    model, y = ji.System(epidemic, rises_to("h")), jnp.array([0.01, 0.99, 0.0])
    assert name(ji.poincare_map(model, y, {"h": 0.5}, max_steps=500, throw=False)) == "no_impulse"


def test_a_population_far_below_atol_keeps_its_relative_accuracy():
    dip = ji.System(lambda t, y, a: jnp.array([y[0] * y[1], 1.0]), rises_to("h"))
    close(
        ji.poincare_map(dip, jnp.array([0.5, -12.0]), {"h": 1.0}).time,
        12 + np.sqrt(144 + 2 * np.log(2)),
        1e-8,
    )


def test_a_limit_cycle_of_the_flow_never_fires():
    result = ji.poincare_map(SWING, jnp.array([0.0, 1.0]), UNITS | {"h": 2.0}, throw=False)
    assert name(result) == "no_impulse" and np.isnan(result.y).all() and result.impulse == -1


def test_ticks_that_coincide_up_to_rounding_each_fire_once():
    count = lambda every, i: ji.TimedImpulse(every, lambda t, y, a: y.at[i].add(1))
    model = ji.System(lambda t, y, a: 0 * y, count(0.1, 0), count(0.3, 1))
    path = ji.simulate(model, jnp.zeros(2), None, 100.0)
    assert path.final.tolist() == [1000, 333] and len(path.impulse_times) == 1000


def test_a_threshold_in_time_fires_once():
    alarm = ji.Impulse(lambda t, y, a: t - a, lambda t, y, a: y + 1)
    model = ji.System(lambda t, y, a: 0 * y, alarm)
    for moment in (0.7, 1 / 3, 5.0, 9.1):
        assert ji.simulate(model, jnp.zeros(1), moment, 10.0).final == 1


@pytest.mark.parametrize(
    "solver", [diffrax.Tsit5(), diffrax.Ralston(), diffrax.Euler(), diffrax.KenCarp4()]
)
@pytest.mark.slow
def test_any_diffrax_solver_runs(solver):
    growth = ji.System(diffrax.ODETerm(lambda t, y, a: y), rises_to("h"))
    time = ji.poincare_map(growth, jnp.ones(1), {"h": 2.0}, solver=solver, rtol=1e-7).time
    close(time, np.log(2), atol=1e-3 if isinstance(solver, diffrax.Euler) else 1e-6)


def test_an_implicit_solver_takes_a_stiff_model_and_its_derivative():
    stiff = ji.System(
        lambda t, y, a: jnp.array([-1e7 * (y[0] - y[1]), a["r"] * y[1]]), rises_to("h")
    )
    options = {"solver": diffrax.Kvaerno5(), "rtol": 1e-8, "max_steps": 2000}
    time = lambda r: (
        ji.poincare_map(stiff, jnp.array([0.0, 1.0]), {"r": r, "h": 2.0}, **options).time
    )
    value, slope = jax.value_and_grad(time)(1.0)
    close([value, slope], [np.log(2 * (1 + 1e-7)), -np.log(2)], atol=1e-6)


def test_agrees_with_plain_diffeqsolve_on_an_easy_case():
    import optimistix

    term = diffrax.ODETerm(lambda t, y, a: jnp.array([y[0] * (1 - y[1]), y[1] * (y[0] - 1)]))
    event = diffrax.Event(lambda t, y, args, **_: y[0] - 1.5, optimistix.Newton(1e-12, 1e-12))
    control, y = diffrax.PIDController(rtol=1e-12, atol=1e-12), jnp.array([0.5, 0.5])
    with jax.numpy_dtype_promotion("standard"):
        plain = diffrax.diffeqsolve(
            term, diffrax.Dopri8(), 0, 20, None, y, stepsize_controller=control, event=event
        )
    ours = ji.poincare_map(ji.System(term, rises_to("h")), y, {"h": 1.5})
    close([ours.time, *ours.y], [plain.ts[0], *plain.ys[0]], atol=1e-8)


def test_agrees_with_scipy_on_random_food_chains_with_a_curved_guard():
    field = lambda y, a: y * (a["r"] - a["m"] @ y)
    guard = lambda y: y[0] ** 2 + y[1] * y[2] - 0.2
    impulse = ji.Impulse(lambda t, y, a: guard(y), lambda t, y, a: y / (1 + y))
    model, random = ji.System(lambda t, y, a: field(y, a), impulse), np.random.default_rng(7)
    for _ in range(25):
        args = {
            "r": random.uniform(0.8, 1.5, 3),
            "m": np.eye(3) + random.uniform(-0.2, 0.2, (3, 3)),
        }
        y = random.uniform(0.01, 0.2, 3)
        time, before = scipy_return(lambda y, args=args: field(y, args), guard, y)
        ours = ji.poincare_map(model, y, args)
        close([ours.time, *ours.y], [time, *(before / (1 + before))], rtol=1e-9)
