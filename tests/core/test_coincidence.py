"""Guards that fire at one instant. Every expected value is a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import answer, close


@pytest.mark.slow
def test_each_guard_has_its_own_derivative():
    gains = lambda i: ji.Impulse(lambda t, y, a: t - a[i], lambda t, y, a: y.at[i].add(1))
    system = ji.System(lambda t, y, a: -y, gains(0), gains(1))
    final = lambda a: ji.simulate(system, jnp.zeros(2), a, 3.0, samples=1, max_impulses=2).final
    close(jax.jacrev(final)(jnp.ones(2)), np.exp(-2) * np.eye(2), atol=1e-9)


@pytest.mark.slow
def test_and_its_own_second_derivative():
    halves = lambda i: ji.Impulse(lambda t, y, a: y[i] - a[i], lambda t, y, a: y.at[i].set(1.0))
    system = ji.System(lambda t, y, a: y, halves(0), halves(1))
    # Each state ends at e / a.
    total = lambda a: ji.simulate(
        system, jnp.ones(2), a, 1.0, samples=1, max_impulses=2
    ).final.sum()
    close(jax.jacfwd(jax.jacfwd(total))(jnp.full(2, 2.0)), np.e / 4 * np.eye(2), atol=1e-7)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_where_the_order_matters_only_what_parts_the_guards_has_no_derivative(differentiate):
    halve = ji.TimedImpulse(lambda a: a["T"] + a["lag"], lambda t, y, a: y / 2)
    add = ji.TimedImpulse(lambda a: a["T"], lambda t, y, a: y + a["c"])
    system = ji.System(lambda t, y, a: -y, halve, add)
    after = lambda a: ji.poincare_map(system, jnp.ones(1), a).y[0]
    slopes = differentiate(after)({"T": 1.0, "lag": 0.0, "c": 0.3})
    close([slopes["T"], slopes["c"]], [-np.exp(-1) / 2, 1], rtol=1e-8)
    assert np.isnan(slopes["lag"])


@pytest.mark.slow
def test_a_cycle_at_such_a_corner_gets_no_verdict(tmp_path):
    """Whichever of x and y fires first takes the other away from its threshold."""
    (tmp_path / "m.toml").write_text("""
state = { x = 0, y = 0 }
equations = { x = "2 - x", y = "2 - y" }
impulse = [
  { when = "x >= 1", jump = { x = "0", y = "y/2" } },
  { when = "y >= 1", jump = { y = "0", x = "x/2" } },
]
""")
    found = answer("cycle", tmp_path / "m.toml", warns=["order matters"])
    close(found["period"], np.log(2), rtol=1e-9)
    assert found["stable"] is None and any("order matters" in w for w in found["warnings"])


def test_two_impulses_on_one_guard_are_one_jump():
    guard = lambda t, y, a: y[0] - 2
    first = ji.Impulse(guard, lambda t, y, a: jnp.array([1.0, 3 * y[1]]))
    second = ji.Impulse(guard, lambda t, y, a: y.at[1].set(y[1] / 4 + 1))
    system = ji.System(lambda t, y, a: y * jnp.array([1.0, -1.0]), first, second)
    cycle = ji.find_cycle(system, jnp.ones(2))
    close([cycle.multipliers[0].real, cycle.y[0, 1]], [3 / 8, 8 / 5], rtol=1e-9)


@pytest.mark.slow
def test_the_order_of_listing_changes_no_answer():
    """Two states grow as exp(t) and exp(2 t) to 2, and are reset to 1, from seeded starts."""
    reset = lambda i: ji.Impulse(lambda t, y, a: y[i] - 2, lambda t, y, a: y.at[i].set(1.0))
    field = lambda t, y, a: y * jnp.array([1.0, 2.0])
    for impulses in ([reset(0), reset(1)], [reset(1), reset(0)]):
        system = ji.System(field, impulses)
        for start in np.random.default_rng(0).uniform(1, 2, (5, 2)):
            exact = 2 ** ((np.log2(start) + np.array([3, 6]) / np.log(2)) % 1)
            close(ji.simulate(system, start, None, 3.0).final, exact, rtol=1e-8)
        cycle = ji.find_cycle(system, jnp.ones(2), order=2)
        close([cycle.period, cycle.multipliers[0].real], [np.log(2), 1], rtol=1e-8)


# x rises at the rate 1 to a moving threshold, which it meets at each tick of the clock. The time of
# that harvest has the multiplier 1/(1 + 0.2 pi), and y has exp(-1)/2.
ON_THE_TICK = """
period = 1
parameters = {{ h = 1, keep = 0.5 }}
state = {{ x = 0, y = 0.3 }}
equations = {{ x = "1", y = "1 - y" }}
impulse = [{}]
"""
HARVEST = '{ when = "x >= h - 0.1*sin(2*pi*t)", jump = { x = "0" } }'
TICK = '{ every = 1, jump = { y = "keep*y" } }'


def on_the_tick(folder, *impulses):
    (folder / "m.toml").write_text(ON_THE_TICK.format(", ".join(impulses)))
    return folder / "m.toml"


@pytest.mark.parametrize("impulses", [(HARVEST, TICK), (TICK, HARVEST)])
def test_a_cycle_ends_on_its_clock_though_a_threshold_is_met_then(tmp_path, impulses):
    model = ji.load(on_the_tick(tmp_path, *impulses))
    cycle = ji.find_cycle(model.system, model.start, model.parameters)
    close(cycle.multipliers, [1 / (1 + 0.2 * np.pi), np.exp(-1) / 2], rtol=1e-8)
    close(ji.period_gradient(model.system, cycle, model.parameters)["h"], 0, atol=1e-9)


def test_an_attractor_with_a_jump_at_the_end_of_a_period_has_its_exponents(tmp_path):
    model = ji.load(on_the_tick(tmp_path, HARVEST))
    fate = ji.find_attractor(model.system, model.start, model.parameters, impulses=2000)
    assert (fate.kind, fate.order) == ("cycle", 1)
    close(fate.lyapunov_spectrum, [-np.log(1 + 0.2 * np.pi), -1], rtol=1e-8)


@pytest.mark.slow
def test_what_is_measured_on_a_cycle_has_no_derivative_that_parts_its_jumps():
    """Two clocks halve two states, and the second one is `late`."""
    halve = lambda i: lambda t, y, a: y.at[i].multiply(0.5)
    first = ji.TimedImpulse(lambda a: a["T"], halve(0))
    second = ji.TimedImpulse(lambda a: a["T"], halve(1), first=lambda a: a["T"] + a["late"])
    system = ji.System(lambda t, y, a: 1 - y, second, first)

    def measured(a):
        cycle = ji.measure(system, ji.find_cycle(system, jnp.ones(2), a), a)
        return jnp.array([cycle.period, cycle.removed(1)])

    slopes = jax.vmap(jax.jacrev(measured))({"T": jnp.array([1.0, 2.0]), "late": jnp.zeros(2)})
    # Each jump removes (1 - e)/(2 - e), where e is exp(-T).
    e = np.exp([-1, -2])
    close(slopes["T"], np.column_stack([[1, 1], e / (2 - e) ** 2]), rtol=1e-8)
    close(slopes["late"][:, 0], [0, 0], atol=1e-9)
    assert np.isnan(slopes["late"][:, 1]).all()


def test_a_parameter_that_cancels_but_for_rounding_does_not_part_the_guards():
    halve = ji.Impulse(lambda t, y, a: y[0] * (3 * a) / a - 6, lambda t, y, a: y / 2)
    add = ji.Impulse(lambda t, y, a: y[0] - 2, lambda t, y, a: y + a)
    system = ji.System(lambda t, y, a: y, halve, add)
    after = lambda a: ji.poincare_map(system, jnp.ones(1), a).y[0]
    close(jax.vmap(jax.jacfwd(after))(jnp.linspace(0.1, 0.9, 17)), np.ones(17), rtol=1e-9)
