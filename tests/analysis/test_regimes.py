"""Equilibria and oscillations with no impulse, and states of rest under a clock."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaximp as ji
from tests.helpers import DATA, answer, close, name

QUOTA, YEARLY, BRUSSELATOR, ENRICHMENT, HELD = (
    DATA / "cases" / f"{each}.toml"
    for each in ("quota", "yearly-quota", "brusselator", "enrichment", "held")
)


def radial(t, y, a):
    """Circles at the speed `w`, whose radius grows at the rate `mu + c r^2 - r^4`."""
    square = jnp.sum(y**2)
    return (a["mu"] + a["c"] * square - square**2) * y + a["w"] * jnp.array([-y[1], y[0]])


RADIAL = ji.System(radial)
CIRCLE = jnp.array([1.2, 0.0]), {"mu": 0.5, "c": 1.0, "w": 2.0}


def radius(mu, c):
    return np.sqrt((c + np.sqrt(c**2 + 4 * mu)) / 2)


def expect(limit, kind, value):
    assert (limit["kind"], limit["status"]) == (kind, "ok")
    close(limit["value"], value, 1e-8)


def test_a_stock_under_a_constant_catch_rests():
    found, root = answer("cycle", QUOTA), np.sqrt(0.6)
    assert (found["kind"], found["order"], found["period"]) == ("equilibrium", 0, None)
    assert found["stable"] and found["reached"]
    close([*found["after"]["x"], found["eigenvalues"][0][0]], [50 * (1 + root), -root / 2], 1e-9)


@pytest.mark.parametrize("model", [QUOTA, YEARLY], ids=["flow", "map"])
def test_the_greatest_constant_catch_is_a_fold(model):
    above = answer("limits", model, "--vary", "C")["limits"]["C"]["above"]
    expect(above, "fold", 12.5)
    close(list(above["gradient"].values()), [25, 0.125], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", [QUOTA, YEARLY], ids=["flow", "map"])
def test_the_maximum_sustainable_yield_is_given_as_a_limit(model):
    best = answer("optimize", model, "--maximize", "C + mean(x)/1000", "--vary", "C=0:20")
    assert (best["at_limit"]["kind"], best["at_limit"]["side"]) == ("fold", "below")
    close([best["parameters"]["C"], best["value"]], [12.5, 12.55], 1e-8)
    close([best["sensitivity"][key] for key in "rK"], [25, 0.1255], 1e-4)


def test_a_free_oscillation_and_its_hopf_point():
    found = answer("cycle", BRUSSELATOR)
    assert (found["order"], found["stable"], len(found["multipliers"])) == (0, True, 1)
    close(found["period"], 7.156919921, 1e-9)
    below = answer("limits", BRUSSELATOR, "--vary", "b=0:4")["limits"]["b"]["below"]
    expect(below, "hopf", 2)
    close(below["gradient"]["a"], 2, 1e-7)
    assert below["beyond"]["kind"] == "equilibrium"


def test_an_equilibrium_meets_the_same_hopf_point():
    above = answer("limits", BRUSSELATOR, "--set", "b=1", "--vary", "b=0:4")["limits"]["b"]["above"]
    expect(above, "hopf", 2)
    close(above["gradient"]["a"], 2, 1e-7)


def test_an_oscillation_is_differentiated_and_measured_under_jit():
    y, args = CIRCLE

    def numbers(args):
        cycle = ji.measure(RADIAL, ji.find_cycle(RADIAL, y, args), args)
        return jnp.array([cycle.period, cycle.highest(1), cycle.mean(lambda t, y, a: y[0] ** 2)])

    r, slope = radius(0.5, 1), 1 / np.sqrt(3)
    values, slopes = jax.jit(lambda a: (numbers(a), jax.jacfwd(numbers)(a)))(args)
    close(values, [np.pi, r, r**2 / 2], 1e-8)
    close(slopes["mu"], [0, slope / (2 * r), slope / 2], 1e-7, 1e-8)
    close(slopes["w"], [-np.pi / 2, 0, 0], 1e-7, 1e-8)


@pytest.mark.slow
def test_a_batch_holds_both_kinds_of_regime():
    y, args = CIRCLE
    find = lambda mu: ji.find_cycle(RADIAL, y, args | {"mu": mu})
    found = jax.jit(jax.vmap(find))(jnp.array([-0.5, 0.5]))
    assert np.isnan(found.period[0]) and found.stable.all()
    close(found.eigenvalues[0], [-0.5 + 2j, -0.5 - 2j], 1e-8)
    close(found.y[:, 0], [[0, 0], [radius(0.5, 1), 0]], 1e-8, 1e-9)


@pytest.mark.slow
def test_a_subcritical_hopf_point_leads_to_a_fold_of_cycles():
    diagram = ji.continue_cycles(RADIAL, *CIRCLE, "mu", (-0.6, 0.7))
    fold, hopf = diagram.bifurcations
    assert (fold.kind, hopf.kind, hopf.criticality) == ("fold", "hopf", "subcritical")
    close([fold.value, hopf.value, fold.gradient["c"]], [-0.25, 0, -0.5], 1e-7, 1e-9)
    curve = ji.continue_bifurcation(RADIAL, *CIRCLE, fold, {"mu": (-0.6, 0.7), "c": (0.8, 1.2)})
    close(curve.values["mu"], -(curve.values["c"] ** 2) / 4, 1e-7)


def test_a_small_oscillation_round_a_stable_focus_is_not_taken_for_it():
    # In units of 40, the cycle is well within Newton's reach of the focus.
    wide = ji.System(radial, scale=[40, 40])
    fate = ji.find_attractor(wide, CIRCLE[0], CIRCLE[1] | {"mu": -0.1}, impulses=200)
    assert (fate.kind, int(fate.order)) == ("cycle", 0)
    close(fate.y[-1, 0], radius(-0.1, 1), 1e-7)


@pytest.mark.slow
def test_an_oscillation_that_gains_a_peak_has_no_limit_there():
    def driven(t, y, a):
        """The first state follows cos + k cos 2, which has a second peak from about k = 1/4."""
        u, v = y[1:]
        return jnp.array([20 * (u + a["k"] * (u**2 - v**2) - y[0]), *radial(t, y[1:], a)])

    args = {"k": 0.1, "mu": 1.0, "c": 0.0, "w": 1.0}
    for k in (0.1, 0.9):
        start = ji.System(driven), jnp.ones(3), args | {"k": k}
        limits = ji.find_limits(*start, "k", bounds=(0, 1))
        assert (limits.below.kind, limits.above.kind) == ("range", "range")
        close(ji.find_cycle(*start).period, 2 * np.pi, 1e-8)


@pytest.mark.slow
def test_an_oscillation_ends_where_it_touches_a_threshold():
    cull = ji.Impulse(lambda t, y, a: y[0] - a["h"], lambda t, y, a: y / 2)
    system, (y, args) = ji.System(radial, cull), CIRCLE
    above = ji.find_limits(system, y, args | {"h": 1.5}, "mu", order=0, beyond=False).above
    assert (above.kind, name(above)) == ("grazing", "ok")
    close(above.value, 1.5**4 - 1.5**2, 1e-7)
    close([above.gradient["h"], above.gradient["c"]], [4 * 1.5**3 - 3, -(1.5**2)], 1e-4)


@pytest.mark.slow
def test_an_oscillation_ends_on_a_saddle():
    # On the curve y^2 = x^2 (1 - 2x/3) the last term vanishes, so at m = 0 that curve is a loop.
    energy = lambda x, y: y**2 / 2 - x**2 / 2 + x**3 / 3
    field = lambda t, y, a: jnp.array([y[1], y[0] - y[0] ** 2 + y[1] * (a["m"] - energy(*y))])
    found = ji.find_limits(ji.System(field), jnp.array([1.2, 0]), {"m": -0.1}, "m", beyond=False)
    assert (found.below.kind, found.above.kind, name(found.above)) == ("hopf", "homoclinic", "ok")
    close([found.below.value, found.above.value], [-1 / 6, 0], atol=1e-8)


@pytest.mark.slow
def test_the_best_effort_lies_past_the_hopf_point_and_on_the_crossing():
    # With the predator there the prey rests at 1, so the yield rises until the predator is lost.
    best = answer(
        "optimize", ENRICHMENT, "--maximize", "E*mean(x)", "--vary", "E=0:0.9", warns=None
    )
    close([best["parameters"]["E"], best["value"]], [0.75, 0.75], 1e-7)


@pytest.mark.slow
def test_rest_on_a_switch_is_a_regime_that_outlasts_its_sliding():
    fate = answer("attractor", HELD)
    assert (fate["kind"], fate["stable"], fate["lyapunov_spectrum"][1]) == (
        "equilibrium",
        True,
        None,
    )
    close([*fate["state"].values(), fate["lyapunov_spectrum"][0]], [0.6, 0.3, -0.3], 1e-8)
    limits = answer("limits", HELD, "--vary", "h=0.1:1", "--vary", "E=0.1:1")["limits"]
    expect(limits["h"]["below"], "transcritical", 0.3)
    assert limits["E"]["below"]["kind"] == "range"


@pytest.mark.parametrize(
    "impulses", [[], [ji.Impulse(lambda t, y, a: y[1] - 2, lambda t, y, a: y)]]
)
def test_an_epidemic_ends_at_its_final_size_and_not_elsewhere_on_the_line(impulses):
    field = lambda t, y, a: jnp.array([-2 * y[0] * y[1], (2 * y[0] - 1) * y[1], y[1]])
    fate = ji.find_attractor(ji.System(field, impulses), jnp.array([0.99, 0.01, 0]), impulses=200)
    left = brentq(lambda s: s - 0.99 * np.exp(-2 * (1 - s)), 0, 0.5)
    close(fate.y[-1], [left, 0, 1 - left], atol=1e-8)


def test_a_sweep_follows_an_equilibrium_to_its_fold():
    model = ji.load(QUOTA)
    table = ji.sweep_cycles(model.system, model.start, model.parameters, {"C": [0, 8, 13]})
    assert (table.status == "ok").values.tolist() == [True, True, False]
    close([table.y0[:2], table.eigenvalue[:2]], [[100, 80], [-0.5, -0.3]], 1e-8)


@pytest.mark.parametrize(
    "arguments, cause",
    [((QUOTA, "--order", 2), "has none"), ((YEARLY, "--order", 0), "has a timed one")],
)
def test_an_order_that_the_impulses_rule_out_is_refused(arguments, cause):
    assert cause in answer("cycle", *arguments, code=2)["message"]


@pytest.mark.slow
@pytest.mark.parametrize("damping", [1e-4, 1e-7])
def test_a_weakly_damped_focus_is_no_cycle_and_no_saddle(damping):
    field = lambda t, y, a: y * jnp.array([1 - y[1] - a * y[0], y[0] - 1])
    with pytest.warns(ji.Doubt, match="not seen to settle"):
        found = ji.search_cycle(ji.System(field), jnp.array([2.0, 1.0]), damping)
    assert found.stable and np.isnan(found.period)
    close(found.y[0], [1, 1 - damping], 1e-9)


@pytest.mark.slow
def test_a_path_that_pauses_at_one_saddle_after_another_is_not_at_rest():
    matrix = np.array([np.roll([1, 0.8, 1.3], i) for i in range(3)])
    system = ji.System(lambda t, y, a: y * (1 - matrix @ y))
    assert ji.find_attractor(system, jnp.array([0.5, 0.3, 0.1]), impulses=200).kind == "unresolved"


@pytest.mark.slow
def test_the_unstable_oscillation_between_two_stable_regimes_is_found():
    found = ji.find_all_cycles(RADIAL, CIRCLE[0], CIRCLE[1] | {"mu": -0.16})
    close([each.y[0, 0] for each in found], np.sqrt([0, 0.2, 0.8]), atol=1e-8)
    assert [bool(each.stable) for each in found] == [True, False, True]


def test_a_tiny_multiplier_keeps_its_digits_in_the_plane():
    found = ji.find_cycle(RADIAL, CIRCLE[0], {"mu": 9.0, "c": 0.0, "w": 2.0})
    close(found.multipliers[0], np.exp(-36 * np.pi), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("price", [1, 1e-9])
def test_extinction_does_not_hide_a_harvest_that_works_only_near_a_bound(price):
    # The stock rests where (1 - x)(x - 0.2) = E, so the yield is greatest at x = 0.4 +
    # sqrt(0.84)/3.
    system = ji.System(lambda t, y, a: y * ((1 - y) * (y - 0.2) - a["E"]))
    catch = lambda cycle, args: price * args["E"] * cycle.mean(0)
    best = ji.optimize(
        system, jnp.array([0.9]), {"E": 4.0}, catch, {"E": (0.01, 9)}, collapse=False
    )
    x = 0.4 + np.sqrt(0.84) / 3
    close(best.value, price * x * (1 - x) * (x - 0.2), 1e-8)
