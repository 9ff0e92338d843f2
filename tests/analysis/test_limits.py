"""How far each parameter can go. Expected values are closed forms, or come from SciPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize

import jaximp as ji
from jaximp.analysis.limits.regime import regime_of
from jaximp.analysis.problem import examine
from tests.helpers import DATA, LOGISTIC_MAP, REFERENCE, answer, clock, close, command, name

CASES = DATA / "cases"
QUOTA = ji.System(
    lambda t, y, a: a["r"] * y * (1 - y), ji.TimedImpulse(2.0, lambda t, y, a: y - a["c"])
)
SPIRAL = ji.System(
    lambda t, y, a: jnp.array([-a["k"] * y[0] - y[1], y[0] - a["k"] * y[1]]),
    ji.Impulse(lambda t, y, a: y[0] - 1, lambda t, y, a: jnp.array([0.0, -a["a"]])),
)


def limits(model, parameter, *more, warns=()):
    return answer("limits", model, f"--vary={parameter}", *more, warns=warns)["limits"][parameter]


def expect(limit, kind, value, **gradient):
    """For a `Limit`, or its JSON."""
    found = limit if isinstance(limit, dict) else vars(limit) | {"kind": limit.kind}
    assert found["kind"] == kind
    close(found["value"], value, rtol=1e-8)
    close([found["gradient"][key] for key in gradient], list(gradient.values()), 1e-6, 1e-9)


@pytest.mark.slow
def test_the_gradient_of_a_connection_to_a_saddle_that_barely_repels():
    known = REFERENCE["huang-song/set2"]["values"]
    above = limits("huang-song-2", "beta")["above"]
    expect(above, "homoclinic", known["beta_star"])
    close(above["gradient"]["delta"], known["dbeta_star/ddelta"], rtol=1e-7)


def test_the_longest_interval_between_vaccinations():
    def longest(p):
        """The mean of the susceptibles on the cycle with no disease reaches its critical value."""

        def excess(T):
            after = (1 - p) * -np.expm1(-0.02 * T) / (1 - (1 - p) * np.exp(-0.02 * T))
            return 1 + (1 - after) * np.expm1(-0.02 * T) / (0.02 * T) - 100.02 / 1800

        return brentq(excess, 1, 3, xtol=1e-15)

    found = limits(CASES / "measles.toml", "T", "--set=T=1.5")
    expect(found["above"], "transcritical", 1.956944505715, p=5.19592398)
    close(longest(0.5), 1.956944505715, rtol=1e-11)
    assert found["above"]["beyond"]["state"]["I"] > 0
    below = found["below"]
    assert (below["kind"], below["value"], below["gradient"]) == ("vanishes", 0, None)


@pytest.mark.slow
def test_a_quota_ends_at_a_fold_under_grad_and_batch():
    find = lambda r: ji.find_limits(QUOTA, jnp.array([0.8]), {"r": r, "c": 0.3}, "c", throw=False)
    found = find(1.0)
    expect(found.above, "fold", np.tanh(0.5), r=0.393223866483)
    assert found.below.kind == "range" and found.below.value < 0
    close(found.margin, np.tanh(0.5) - 0.3, rtol=1e-9)

    value = lambda r: find(r).above.value
    close(jax.grad(value)(1.0), 0.393223866483, rtol=1e-8)
    assert np.isnan(jax.hessian(value)(1.0))
    # At the first rate the quota is already too large.
    rates = np.array([0.5, 0.8, 1.3])
    values, slopes = ji.batch(jax.value_and_grad(value))(rates)
    close(values[1:], np.tanh(rates[1:] / 2), rtol=1e-9)
    close(slopes[1:], 0.5 / np.cosh(rates[1:] / 2) ** 2, rtol=1e-8)
    assert np.isnan([values[0], slopes[0]]).all()

    table = ji.sweep_limits(QUOTA, jnp.array([0.8]), {"r": 1.0, "c": 0.3}, {"r": rates}, "c")
    close(table.above[1:], np.tanh(rates[1:] / 2), rtol=1e-9)
    assert table.above_kind.values.tolist() == ["", "fold", "fold"]
    assert table.status.values.tolist() == ["no_convergence", "ok", "ok"]


def test_an_invasion_below_and_a_flip_above_with_what_lies_beyond():
    found = limits("pei-wang", "q")
    onset = REFERENCE["pei-wang/semi-trivial,h=0.6"]["values"]["q_star"]
    expect(found["below"], "transcritical", onset)
    expect(found["above"], "flip", 13.015909605277, h=-2.0385365)
    # A release would leave no cycle without the enemy, and so no crossing.
    assert found["below"]["gradient"]["tau"] is None
    close(found["below"]["beyond"]["state"]["y"], 0, atol=1e-12)
    assert found["above"]["beyond"]["order"] == 2


@pytest.mark.slow
def test_grazing_with_its_gradient_and_its_curve():
    exact = lambda k: np.sqrt(1 + k**2) * np.exp(k * np.arctan(1 / k))
    problem = SPIRAL, jnp.array([0, -1.5]), {"k": 0.1, "a": 1.5}
    found = ji.find_limits(*problem, "a", bounds=(0.5, 3))
    expect(found.below, "grazing", 1.164262608869, k=1.712778944)
    assert found.below.beyond.kind == "equilibrium"
    assert (found.above.kind, float(found.above.value)) == ("range", 3)
    (point,) = ji.continue_cycles(*problem, "a", (0.8, 3)).bifurcations
    close(point.gradient["k"], 1.712778944, rtol=1e-8)
    curve = ji.continue_bifurcation(*problem, point, {"a": (0.8, 3), "k": (0.05, 0.3)})
    close(curve.values["a"], exact(curve.values["k"]), rtol=1e-8)
    assert curve.ends == ("range", "range")


@pytest.mark.slow
def test_every_parameter_of_one_stock_with_the_tightest_first():
    found = answer("limits", CASES / "allee.toml")["limits"]
    assert list(found)[:2] == ["K", "h"]
    expect(found["p"]["above"], "repeller", 0.75, A=-1 / 80, h=20 / 80**2, r=0, K=0)
    expect(found["K"]["below"], "grazing", 80, h=1)
    expect(found["h"]["below"], "repeller", 20 / 0.6)
    assert found["p"]["above"]["beyond"]["state"] == {"x": 0}
    assert (found["r"]["below"]["kind"], found["r"]["above"]["kind"]) == ("unbounded", "range")
    # From beyond the collapse, too.
    threshold = answer("threshold", CASES / "allee.toml", "--vary=p", "--set=p=0.9")
    expect(threshold, "repeller", 0.75, A=-1 / 80)
    assert threshold["side"] == "below"


@pytest.mark.slow
def test_a_connection_that_ends_only_the_unstable_branch_is_no_limit():
    found = limits(CASES / "leslie.toml", "p", "--set=q=0.6", "--set=p=0.73")
    expect(found["below"], "transcritical", 0.7190137656)
    expect(found["above"], "fold", 0.7472328359)


@pytest.mark.slow
def test_a_heteroclinic_cycle_of_three_states():
    def threshold(k):
        """By bisection on the fate of the unstable manifold of (1, 0, 1), in SciPy."""
        field = lambda t, u: [
            u[0] * ((1 - u[0]) * (u[0] - 0.2) - u[1]),
            u[1] * (u[2] - 0.8),
            k * (u[0] - u[2]),
        ]
        solve = lambda u, until, **how: solve_ivp(
            field, (0, until), u, "DOP853", rtol=1e-12, atol=1e-15, **how
        )
        event = lambda t, u: u[1] - 0.1
        event.terminal = True
        before = solve([1, 1e-9, 1], 500, events=event).y[:, -1]
        fate = lambda p: solve(before * [1 - p, 0.4, 1], 45).y[0, -1] - 0.2
        return brentq(fate, 0.75, 0.76, xtol=1e-14)

    slope = (threshold(2.001) - threshold(1.999)) / 0.002
    close([threshold(2), slope], [0.755562777, 0.00135314], rtol=4e-6)
    expect(limits(CASES / "lagged.toml", "p")["above"], "heteroclinic", threshold(2), k=slope)
    expect(answer("threshold", CASES / "lagged.toml", "--vary=p"), "heteroclinic", threshold(2))
    model = ji.load(CASES / "lagged.toml")
    value = lambda k: ji.find_threshold(model.system, model.start, model.parameters | {"k": k}, "p")
    close(jax.grad(lambda k: value(k).value)(2.0), slope, rtol=1e-6)
    (point,) = answer("continue", CASES / "lagged.toml", "--vary=p=0.7:0.8")["bifurcations"]
    expect(point, "heteroclinic", threshold(2), k=slope)


def test_with_no_connection_threshold_says_what_ends_the_cycle():
    found = answer("threshold", "pei-wang", "--vary=q", code=1)
    assert "13.0159096 (flip)" in found["message"]
    assert found["limits"]["q"]["below"]["kind"] == "transcritical"


@pytest.mark.parametrize(("size", "time"), [(1, 1), (1e6, 1e-3)])
@pytest.mark.slow
def test_a_pair_of_equilibria_appears_in_the_way_in_any_units(size, time):
    start = jnp.array([0.3 * size])
    args = {"H": 0.1 * size, "K": float(size), "r": 1 / time}
    found = ji.find_limits(STEADY_TAKE, start, args, "H", beyond=False)
    expect(found.above, "saddle-node", size / 4, K=1 / 4)


STEADY_TAKE = ji.System(
    lambda t, y, a: a["r"] * (y * (1 - y / a["K"]) - a["H"] * (1 - (2 * y / a["K"] - 1) ** 2) ** 3),
    ji.Impulse(lambda t, y, a: y[0] - 0.8 * a["K"], lambda t, y, a: 0.3 * y),
)


def test_a_torus_bifurcation_and_its_gradient():
    delayed = clock(lambda y, a: [a["r"] * y[0] * (1 - y[1]) - a["s"] * y[0], y[0]])
    found = ji.find_limits(delayed, jnp.array([0, 0.3, 0.3]), {"r": 1.7, "s": 0.1}, "r")
    expect(found.above, "neimark-sacker", 2.1, s=1)
    expect(found.below, "transcritical", 1.1, s=1)


def test_a_doubled_cycle_is_followed_to_where_it_closes_up():
    found = ji.find_limits(LOGISTIC_MAP, jnp.array([0, 0.3]), {"r": 3.2}, "r")
    expect(found.below, "flip", 3)
    expect(found.above, "flip", 1 + np.sqrt(6))
    assert (int(found.below.beyond.order), int(found.above.beyond.order)) == (1, 4)
    chaotic = LOGISTIC_MAP, jnp.array([0, 0.3]), {"r": 3.9}
    assert name(ji.find_limits(*chaotic, "r", throw=False)) == "no_convergence"
    with pytest.raises(ValueError, match="must include its present value"):
        ji.find_limits(*chaotic, "r", bounds=(1, 2))


def test_two_multipliers_that_cross_together_are_not_missed():
    twins = clock(lambda y, a: a["r"] * y * (1 - y))
    found = ji.find_limits(twins, jnp.array([0, 0.3, 0.4]), {"r": 2.5}, "r", bounds=(2, 4))
    expect(found.above, "flip", 3)


@pytest.mark.slow
def test_the_onset_of_sliding_is_no_limit_but_a_long_season_is():
    model = CASES / "closed-season.toml"
    assert answer("limits", model, "--vary=h=0:0.6")["limits"]["h"]["above"]["kind"] == "range"
    expect(limits(model, "s", "--set=h=-1")["above"], "transcritical", 1 / 1.2)
    # With a threshold the stock outlasts any season, even one of the whole year.
    assert limits(model, "s", "--set=h=0.3")["above"]["kind"] == "range"


@pytest.mark.slow
def test_the_range_in_which_a_neuron_locks_to_its_forcing():
    found = limits(CASES / "driven.toml", "I")
    middle, reach = 20 / (1 - np.exp(-2 * np.pi / 5.5)), 1 / np.hypot(1, 5.5)
    expect(found["below"], "fold", middle - 16 * reach, A=-reach)
    expect(found["above"], "fold", middle + 16 * reach, A=reach)


def test_a_margin_keeps_the_best_harvest_from_its_collapse():
    goal = "--maximize=(removed(x) - 0.05)/period", "--vary=p=0:1", "--require=margin(p) >= 0.3"
    found = answer("optimize", "xiao-dai-holling1", *goal)
    collapse = REFERENCE["xiao-dai/holling1"]["values"]["p_star"]
    close([found["parameters"]["p"], collapse - 0.3], 0.458716427, rtol=1e-8)
    assert found["active"] == ["margin(p) >= 0.3"]
    expect(found["limits"]["p"]["above"], "heteroclinic", collapse)


@pytest.mark.slow
def test_a_margin_that_curves_with_another_varied_parameter():
    # The most of c - r/4 with c <= tanh(r/2) - 0.1 is where cosh(r/2)^2 = 2.
    best = ji.optimize(
        QUOTA,
        jnp.array([0.8]),
        {"r": 1.0, "c": 0.3, "price": 0.25},
        lambda cycle, a: a["c"] - a["price"] * a["r"],
        {"c": (0.05, 1), "r": (0.8, 3)},
        require=[lambda cycle, a: cycle.margin("c") - 0.1],
    )
    rate = lambda price: 2 * np.arccosh((2 * price) ** -0.5)
    close([best.parameters["r"], best.parameters["c"]], [rate(0.25), 0.5**0.5 - 0.1], rtol=1e-7)
    close(best.shifts["price"]["r"], (rate(0.2501) - rate(0.2499)) / 2e-4, rtol=1e-3)


def test_the_present_value_from_a_depleted_stock():
    wait = lambda x, h: np.log(h * (1 - x) / (x * (1 - h)))

    def worth(v):
        h, p = v
        return (p * h - 0.05) * np.exp(-0.2 * wait(0.1, h)) / -np.expm1(-0.2 * wait((1 - p) * h, h))

    exact = minimize(lambda v: -worth(v), [0.6, 0.6], method="Nelder-Mead", tol=1e-14)
    close(-exact.fun, 0.691186133004, rtol=1e-11)
    goal = "--maximize=removed(x) - 0.05*impulses", "--vary=h=0.15:0.99", "--vary=p=0:0.99"
    found = answer("optimize", DATA / "logistic.toml", *goal, "--set=x=0.1", "--discount=0.2")
    close(found["value"], 0.691186133004, rtol=1e-9)
    close(list(found["parameters"].values()), [0.617742, 0.665590], atol=1e-6)


@pytest.mark.slow
def test_a_discounted_integral_with_a_transient_on_a_clock():
    culled = ji.System(
        lambda t, y, a: y * (1 - y), ji.TimedImpulse(1.0, lambda t, y, a: (1 - a["p"]) * y)
    )

    def worth(p):
        x, total = 0.05, 0.0
        for year in range(300):
            stock = lambda t, x=x: 1 / (1 + (1 / x - 1) * np.exp(-t))
            standing = quad(lambda t, stock=stock: np.exp(-0.1 * t) * stock(t), 0, 1)[0]
            total += np.exp(-0.1 * year) * (0.2 * standing + np.exp(-0.1) * p * stock(1))
            x = (1 - p) * stock(1)
        return total

    best = ji.optimize(
        culled,
        jnp.array([0.05]),
        {"p": 0.2},
        lambda path, a: path.removed(0) + 0.2 * path.total(0),
        {"p": (0.01, 0.6)},
        discount=0.1,
    )
    exact = brentq(lambda p: worth(p + 1e-5) - worth(p - 1e-5), 0.1, 0.5, xtol=1e-11)
    close([best.value, best.parameters["p"]], [worth(exact), exact], rtol=1e-8)


RATES = {"huang": "beta", "ma": "alpha", "pei": "p", "xiao": "p", "zhang": "q1"}


@pytest.mark.slow
@pytest.mark.parametrize("title", answer("models")["models"], ids=lambda model: model["name"])
# Its cycles come within 1e-4 of a limit, where some lose digits and paths close in slowly.
@pytest.mark.filterwarnings("ignore:.*had not arrived:jaximp.errors.Doubt")
@pytest.mark.filterwarnings("ignore:this close to a bifurcation:jaximp.errors.Doubt")
def test_simulation_to_either_side_of_a_harvest_rate_shows_the_change(title):
    model, rate = ji.load(title["name"]), RATES[title["name"].split("-")[0]]
    problem = model.system, model.start, model.parameters
    found = ji.find_limits(*problem, rate, bounds=(1e-3, 0.999), beyond=False)
    order = int(ji.find_attractor(*problem, impulses=4000).order)

    def gain(value, y):
        rare = int(np.argmin(y / model.start))
        args, start = model.parameters | {rate: value}, jnp.asarray(y).at[rare].set(1e-10)
        path = ji.find_attractor(model.system, start, args, impulses=300, keep=100, throw=False)
        return np.log(path.y[-1, rare] / path.y[-1 - 20 * order, rare])

    for limit, way in ((found.below, -1), (found.above, 1)):
        assert name(limit) == "ok"
        inside, y = float(limit.value) - way * 1e-4, model.start
        for value in inside + (model.parameters[rate] - inside) * np.geomspace(1, 1e-6, 40):
            y = ji.find_cycle(model.system, y, model.parameters | {rate: value}, order).y[0]

        def growth(value, y=y):
            """Of a small push from the cycle, over the later of 4,000 impulses."""
            args = model.parameters | {rate: value}
            start = y * (1 + 1e-7) + 1e-9
            fate = ji.find_attractor(
                model.system, start, args, impulses=4000, keep=3000, throw=False
            )
            if fate.kind == "equilibrium" or name(fate) != "ok":
                return np.inf
            moves = np.abs(fate.y[order:] - fate.y[:-order]) / (np.abs(fate.y[order:]) + 1e-300)
            first, last = moves[:10].max(), moves[-10:].max()
            return 0 if last < 1e-9 else np.inf if last > 1e-2 else last / first

        assert growth(inside) < 1
        outside = float(limit.value) + way * 1e-4
        if limit.kind == "transcritical":
            # A rare population gains from cycle to cycle on one side, and loses on the other.
            assert gain(inside, y) * gain(outside, y) < 0
        elif limit.found:
            assert growth(outside) > 0.99


@pytest.mark.slow
def test_a_slope_that_is_small_only_for_its_units_is_printed(tmp_path):
    (tmp_path / "cells.toml").write_text(
        "state = { x = 8e12 }\nparameters = { r = 1, K = 1e13, T = 2 }\n"
        'equations = { x = "r*x*(1 - x/K)" }\n'
        'impulse = [{ every = "T", jump = { x = "x - 3e12" } }]'
    )
    # The fold is at r = 4/T*atanh(3e12/K).
    slope = -2 * 0.3 / (1 - 0.3**2) / 1e13
    assert f"{slope:.6g}" in command("limits", tmp_path / "cells.toml", "--vary", "r=0.1:2")[1]


MONITORED = ji.System(
    lambda t, y, a: a["r"] * y * (1 - y / a["K"]),
    ji.TimedImpulse(
        lambda a: a["T"], lambda t, y, a: (1 - a["p"]) * y, only_if=lambda t, y, a: y[0] > a["h"]
    ),
)
STOCK = {"r": 0.01, "K": 1e6, "p": 0.3, "h": 6e5, "T": 100.0}


def stock_at_harvest(p):
    return 1e6 * ((1 - p) * np.e - 1) / ((1 - p) * (np.e - 1))


@pytest.mark.slow
def test_the_condition_on_a_clock_is_a_border_and_a_saturated_stock_is_no_limit():
    found = ji.find_limits(MONITORED, jnp.array([9e5]), STOCK, ["h", "T"], beyond=False)
    border = found["h"].above
    assert (border.kind, name(border), found["T"].above.kind) == ("border", "ok", "range")
    close(border.value, stock_at_harvest(0.3), rtol=1e-8)
    close(border.gradient["p"], -1e6 / (0.7**2 * (np.e - 1)), rtol=1e-5)


@pytest.mark.slow
def test_a_harvest_that_lands_on_the_level_of_restocking_is_a_border():
    harvest = ji.Impulse(lambda t, y, a: y[0] - a["h"], lambda t, y, a: (1 - a["p"]) * y)
    refill = lambda t, y, a: y + 0.1
    restock = ji.Impulse(lambda t, y, a: a["l"] - y[0], refill, after_jump=True)
    system = ji.System(lambda t, y, a: y * (1 - y), [harvest, restock])
    values = {"h": 0.8, "p": 0.2, "l": 0.4}
    found = ji.find_limits(system, jnp.array([0.6]), values, {"p": (0.1, 0.9)}, beyond=False)
    expect(found["p"].above, "border", 1 - 0.4 / 0.8, l=-1 / 0.8, h=0.4 / 0.8**2)


@pytest.mark.slow
@pytest.mark.parametrize("has_gradient", [True, False])
def test_a_margin_moves_with_its_limit_even_if_that_has_no_gradient(monkeypatch, has_gradient):
    if not has_gradient:
        unknown = lambda family, *_: np.full(len(family.others), np.nan)
        monkeypatch.setattr("jaximp.analysis.continuation.borders._border_gradient", unknown)
    gain = lambda cycle, a: cycle.removed(0) / cycle.period + 0.01 * cycle.margin("h")
    best = ji.optimize(MONITORED, jnp.array([9e5]), STOCK, gain, {"p": (0.05, 0.4)})
    # That of (p + 1)*stock_at_harvest(p).
    close(best.parameters["p"], 1 - np.sqrt(2 / np.e), atol=1e-5)


ALLEE = ji.System(
    lambda t, y, a: 0.06 * y * (1 - y / 5000) * (y / a["A"] - 1),
    ji.Impulse(lambda t, y, a: y[0] - a["H"], lambda t, y, a: (1 - a["p"]) * y),
)


@pytest.mark.parametrize("height", [2000, 3000, 4000])
@pytest.mark.slow
def test_a_repeller_is_solved_for_on_either_side_of_the_fastest_growth(height):
    args = {"A": 400, "H": height, "p": 0.4}
    limit = ji.find_limits(ALLEE, jnp.array([800.0]), args, "p", beyond=False).above
    assert (limit.kind, name(limit)) == ("repeller", "ok")
    close([limit.value, limit.gradient["A"]], [1 - 400 / height, -1 / height], rtol=1e-8)


@pytest.mark.slow
def test_a_yield_surface_has_every_cycle_that_there_is():
    problem = ALLEE, jnp.array([2500.0]), {"A": 400, "H": 3000, "p": 0.4}
    goal = (
        lambda cycle, a: (cycle.removed(0) - 100) / cycle.period,
        {"p": (0.1, 0.97), "H": (990, 4900)},
    )
    surface = ji.objective_surface(*problem, *goal, ji.optimize(*problem, *goal, collapse=False))
    landing = np.outer(1 - surface.axes["p"], surface.axes["H"])
    assert np.array_equal(np.isfinite(surface.values), landing > 400)


@pytest.mark.slow
@pytest.mark.parametrize(("line", "others"), [(0.3, {}), (0.0, {"unused": 1.0})])
def test_a_line_of_equilibria_is_no_saddle_node(line, others):
    uptake = lambda y: y[0] / (1 + y[0])
    refill = lambda t, y, a: (y + jnp.array([5, line])) / 2
    reactor = ji.System(
        lambda t, y, a: jnp.array([-uptake(y), uptake(y) - a["d"]]) * (y[1] - line),
        ji.Impulse(lambda t, y, a: y[0] - 1.5, refill, -1),
    )
    start, args = jnp.array([2.0, 1.0 + line]), {"d": 0.1} | others
    limit = ji.find_limits(reactor, start, args, "d", beyond=False).above
    assert limit.kind != "saddle-node"
    close(
        limit.value, 1.75 / (1.75 + np.log(3.25 / 1.5)), rtol=1e-8 if name(limit) == "ok" else 1e-4
    )


@pytest.mark.slow
def test_a_slow_extinction_under_forcing_rests_at_zero():
    effort = lambda t, a: ji.switch(90 - t % 365, a["F"], 0.0)
    fishery = ji.System(lambda t, y, a: 0.005 * y * (1 - y / 1e6) - effort(t, a) * y, period=365)
    limit = ji.find_limits(fishery, jnp.array([6e5]), {"F": 0.004}, "F", bounds=(0, 0.03)).above
    close(limit.value, 365 * 0.005 / 90, rtol=1e-7)
    assert limit.beyond.kind == "equilibrium"
    close(limit.beyond.y[-1], 0, atol=1e-6)


def test_a_population_that_is_absent_has_the_sign_of_its_start():
    model = ji.load("pei-wang")
    given = model.system, model.start, model.parameters | {"q": 0.5}
    cycle = ji.find_cycle(*given)
    rounded = dataclasses.replace(cycle, y=np.asarray(cycle.y) - np.array([0, 1e-20]))
    assert rounded.y[0, 1] < 0
    assert regime_of(examine(*given, {}), rounded).signs.tolist() == [1, 1]


def test_a_range_may_end_where_the_cycle_vanishes():
    cull = ji.Impulse(lambda t, y, a: y[0] - 0.8, lambda t, y, a: (1 - a["p"]) * y)
    allee = ji.System(lambda t, y, a: y * (1 - y) * (y / 0.2 - 1), cull)
    found = ji.find_limits(allee, jnp.array([0.5]), {"p": 0.4}, "p", bounds=(0, 0.5), beyond=False)
    assert (found.below.kind, found.below.value) == ("vanishes", 0)
