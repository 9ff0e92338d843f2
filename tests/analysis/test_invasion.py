"""The growth of rare populations, their reproduction number, and permanence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import DATA, answer, close

SEIR, CHAIN, RIVALS, ENRICHMENT = (
    DATA / "cases" / f"{each}.toml" for each in ("seir", "chain", "rivals", "enrichment")
)
QUICK = "--starts", 0
# Three competitors, with a row of `A` for each.
COMPETITION = ji.System(lambda t, y, a: y * (1 - a["A"] @ y))


def mean_susceptible(p, mu=0.1):
    """On the cycle with no disease."""
    return 1 - p * -np.expm1(-mu) / (mu * (1 - (1 - p) * np.exp(-mu)))


def test_the_reproduction_number_under_seasons_and_pulses():
    found = answer("invasion", SEIR, "--absent", "E,I", "--births", "inc", "--starts", 8)
    close([found["multiplier"], found["R0"]], [0.5279642721, 0.8869872878], 1e-8)
    close(
        [found["growth_rate"], found["R0_gradient"]["b0"]],
        [np.log(0.5279642721), 0.8869872878 / 30],
        1e-7,
    )
    assert (found["starts"]["tried"], found["starts"]["died_out"]) == (8, 8)


def test_a_parameter_may_name_the_births():
    close(
        answer("invasion", SEIR, "--absent", "E,I", "--births", "b0", *QUICK)["R0"],
        0.8869872878,
        1e-8,
    )


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_the_reproduction_number_is_differentiated(wrap):
    field = lambda t, y, a: jnp.array(
        [0.1 - (a["b"] * y[1] + 0.1) * y[0], (a["b"] * y[0] - 2) * y[1]]
    )
    system = ji.System(field, ji.TimedImpulse(1.0, lambda t, y, a: y * jnp.array([1 - a["p"], 1])))
    r0 = lambda p: ji.invasion(system, jnp.array([0.5, 0.1]), {"b": 6.0, "p": p}, 1, "b").R0
    slope = 3 * (mean_susceptible(0.2 + 1e-6) - mean_susceptible(0.2 - 1e-6)) / 2e-6
    close(wrap(jax.value_and_grad(r0))(0.2), [3 * mean_susceptible(0.2), slope], 1e-7)


def test_at_an_equilibrium_it_is_that_of_the_next_generation_matrix():
    found = answer("invasion", ENRICHMENT, "--absent", "y", "--births", "e", *QUICK)
    eaten = 3.8 / 4.8
    close([found["growth_rate"], found["R0"]], [eaten - 0.5, eaten / 0.5], 1e-8)
    close([found["multiplier"], found["gradient"]["K"]], [np.exp(eaten - 0.5), 0.95 / 4.8**2], 1e-8)
    assert [x[0] for x in found["resident"]["eigenvalues"]] == [pytest.approx(-0.95), None]


def test_a_released_predator_keeps_its_prey_out():
    found = answer("invasion", CHAIN, "--absent", "y", *QUICK)
    close([found["multiplier"], found["gradient"]["p"]], [np.exp(-1.5), -1], 1e-8)


@pytest.mark.parametrize("rate", [-900, 900])
def test_a_growth_beyond_any_float_keeps_its_rate(rate):
    system = ji.System(lambda t, y, a: a * y * (1 - y), ji.TimedImpulse(1.0, lambda t, y, a: y / 2))
    found = ji.invasion(system, jnp.array([0.5]), float(rate), absent=0, starts=0)
    close([found.growth_rate, found.gradient], [rate - np.log(2), 1], 1e-9)


@pytest.mark.slow
def test_on_a_threshold_cycle_the_period_moves_too():
    # On the harvest cycle the prey's mean is its integral, log((1 - low)/(1 - h)), over the period.
    def rate(h):
        low = 0.6 * h
        return jnp.log((1 - low) / (1 - h)) / jnp.log(h * (1 - low) / (low * (1 - h))) - 0.3

    field = lambda t, y, a: y * jnp.array([1 - y[0] - y[1], y[0] - 0.3])
    harvest = ji.Impulse(
        lambda t, y, a: y[0] - a["h"], lambda t, y, a: y * jnp.array([0.6, 1]) + a["tau"]
    )
    found = ji.invasion(
        ji.System(field, harvest), jnp.array([0.3, 0.1]), {"h": 0.7, "tau": 0.0}, 1, starts=0
    )
    close([found.growth_rate, found.gradient["h"]], jax.value_and_grad(rate)(0.7), 1e-8)
    # A release would leave no regime without the predator.
    assert np.isnan(found.gradient["tau"])


def test_a_pest_that_cannot_invade_may_yet_not_die_out():
    allee = ji.System(lambda t, y, a: y * (1 - y) * (y - 0.25))
    with pytest.warns(ji.Doubt, match="did not die out from 12 of 16"):
        found = ji.invasion(allee, jnp.array([0.5]), None, 0, starts=16, box=[(0, 1)])
    assert found.starts[:3] == (16, 4, 0)


def test_a_sweep_gives_the_reproduction_number(tmp_path):
    flags = "--absent", "y", "--births", "e", "--over", "d=0.4,0.9", "--over", "E=0,0.5"
    answer(
        "sweep",
        ENRICHMENT,
        "--of",
        "invasion",
        *flags,
        "--out",
        tmp_path / "r.nc",
        "--plot",
        tmp_path / "r.png",
    )
    close(ji.open_sweep(tmp_path / "r.nc").R0, np.outer([1 / 0.4, 1 / 0.9], [4 / 5, 2 / 3]), 1e-8)


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ((SEIR, "--absent", "I"), "Make E absent too"),
        ((SEIR, "--absent", "S"), "S is not a population that can be absent"),
        ((CHAIN, "--absent", "z"), "impulse 1 raises it from zero"),
        ((SEIR, "--absent", "R"), "--absent"),
        ((SEIR, "--births", "inc"), "--absent E,I"),
        ((SEIR, "--absent", "E,I", "--births", "ink"), "inc"),
        ((SEIR, "--absent", "E,I", "--births", "gam"), "no births"),
        ((SEIR, "--absent", "E,I", "--births", "p"), "act on the residents"),
    ],
)
def test_a_question_that_makes_no_sense_is_refused(arguments, cause):
    assert cause in answer("invasion", *arguments, code=2)["message"]


def test_states_that_change_their_sign_are_no_populations():
    spring = ji.System(lambda t, y, a: jnp.array([y[1], -y[0] - y[1]]))
    with pytest.raises(ValueError, match="y1 is not a population"):
        ji.invasion(spring, jnp.ones(2), None, [0, 1])


def test_two_rivals_persist_until_the_harvest_keeps_one_out():
    found = answer("invasion", RIVALS)
    rates = {tuple(each["present"]): each["growth_rates"] for each in found["communities"]}
    assert found["permanent"] is True and rates.keys() == {(), ("x",), ("y",)}
    close([rates["y",]["x"], rates["x",]["y"]], [0.243325056, 0.542669978], 1e-8)
    edge = -np.expm1(-0.6)
    verdicts = [
        answer("invasion", RIVALS, f"--set=p={edge + x}")["permanent"] for x in (-1e-4, 1e-4)
    ]
    assert verdicts == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize(
    "alpha, beta, permanent, reason",
    [
        (0.5, 0.5, True, "theorem"),
        (0.5, 1.7, None, "has a cycle"),
        (1.5, 1.5, False, "nothing can"),
    ],
)
def test_three_competitors(alpha, beta, permanent, reason):
    matrix = np.array([np.roll([1, alpha, beta], i) for i in range(3)])
    found = ji.invasion(COMPETITION, jnp.array([0.2, 0.3, 0.4]), {"A": matrix})
    assert found.permanent is permanent and reason in found.message
    pairs = [each for each in found.communities if len(each.present) == 2]
    # Where both coefficients are alike, each pair has an equilibrium, stable or not.
    assert len(pairs) == 3 * (alpha == beta)
    for each in pairs:
        close(list(each.growth_rates.values()), (1 - alpha) / (1 + alpha), 1e-8)


@pytest.mark.slow
def test_a_chaotic_boundary_settles_nothing():
    jump = lambda t, y, a: y * jnp.exp(jnp.array([3 * (1 - y[0]) - y[1], y[0] - 0.5 - y[1]]))
    ricker = ji.System(lambda t, y, a: 0 * y, ji.TimedImpulse(1.0, jump))
    found = ji.invasion(ricker, jnp.array([0.4, 0.1]))
    assert found.permanent is None and "chaotic" in found.message
    with pytest.raises(ji.SolveError, match="chaotic"):
        ji.invasion(ricker, jnp.array([0.4, 0.1]), None, 1)


@pytest.mark.slow
def test_mutualists_that_outgrow_all_bounds_are_not_called_permanent():
    found = ji.invasion(COMPETITION, jnp.array([0.2, 0.3]), {"A": np.array([[1.0, -2], [-2, 1]])})
    assert found.permanent is None and "no bound" in found.message


@pytest.mark.slow
@pytest.mark.parametrize(
    "births, rate",
    [(jnp.minimum, -0.3), (lambda f, m: 8 * f * m / (f + m + 1e-30), 3.1)],
    ids=["min", "harmonic"],
)
def test_births_that_need_two_sexes(births, rate):
    # At the rate g, each sex is the births over g + its death rate. So 8 = 2 g + 1.8 in the second.
    system = ji.System(lambda t, y, a: births(*y) - jnp.array([0.3, 1.5]) * y - y * y.sum())
    close(ji.invasion(system, jnp.ones(2), None, [0, 1], starts=0).growth_rate, rate, 1e-7)


@pytest.mark.slow
def test_a_conserved_total_leaves_the_derivatives_in_the_parameters():
    def field(t, y, a):
        s, i, r = y
        return jnp.array(
            [
                a["w"] * r - (0.002 * i + a["v"]) * s,
                (0.002 * s - 1) * i,
                i + a["v"] * s - a["w"] * r,
            ]
        )

    # The resident has the share w/(w + v) of its 900 people susceptible.
    rate = lambda y, a: ji.invasion(ji.System(field), y, a, 1).growth_rate
    in_start, slopes = jax.grad(rate, (0, 1))(jnp.array([900.0, 100, 0]), {"w": 0.5, "v": 0.1})
    close([slopes["w"], slopes["v"]], [0.5, -2.5], 1e-7)
    assert np.isnan(in_start).all()


@pytest.mark.slow
def test_a_total_that_holds_a_parameter_leaves_no_derivative_of_invasion_in_it():
    def field(t, y, a):
        flow = y[0] - a["k"] * y[1]
        return jnp.array([-a["q"] * flow, flow, (y[0] - 1) * y[2]])

    # The first state rests at k (4 + q)/(k + q).
    rate = lambda a: ji.invasion(ji.System(field), jnp.array([4.0, 1, 0.1]), a, 2).growth_rate
    slopes = jax.grad(rate)({"k": 1.0, "q": 2.0})
    close(slopes["k"], 4 / 3, 1e-7)
    assert np.isnan(slopes["q"])


@pytest.mark.slow
def test_an_outbreak_far_beyond_the_start_is_a_community_too():
    def budworm(t, z, a):
        x, y = z
        return jnp.array(
            [0.4 * x * (1 - x / 300) - x**2 / (1 + x**2) - 0.01 * x * y, y * (1 - y - 0.01 * x)]
        )

    found = ji.invasion(ji.System(budworm), jnp.array([0.2, 0.1]))
    stocks = np.sort(np.roots([-0.4 / 300, 0.4, -0.4 / 300 - 1, 0.4]))
    rates = [each.growth_rates["y1"] for each in found.communities if each.present == ("y0",)]
    close(sorted(rates, reverse=True), 1 - 0.01 * stocks, 1e-8)
    assert found.permanent is False


@pytest.mark.slow
def test_head_counts_in_millions_and_a_row_with_no_births():
    def field(t, y, a):
        births, season = a["b"] * y[0] * y[1], 1 + 0.8 * jnp.cos(2 * jnp.pi * t / 365)
        return jnp.array([1e6 * season - births - 0.1 * y[0], births - 0.12 * y[1]])

    system = ji.System(field, period=365)
    r0 = lambda b: ji.invasion(system, jnp.array([1e7, 0]), {"b": b}, 1, "b").R0
    close(jax.vmap(r0)(jnp.array([0, 1e-8])), [0, 1 / 1.2], 1e-8)


@pytest.mark.slow
def test_stages_that_are_linked_only_through_their_food_are_one_species():
    def field(t, z, a):
        x, young, old = z
        return jnp.array([x * (1 - x - old), 3 * x * old - 2 * young, young - old - old**2])

    found = ji.invasion(ji.System(field), jnp.array([0.5, 0.1, 0.1]))
    assert found.species == [("y0",), ("y1", "y2")] and found.permanent is True
    close(found.communities[-1].growth_rates["y2"], (np.sqrt(13) - 3) / 2, 1e-8)
