import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq

import jaximp as ji
from jaximp.analysis.optimize import multistart
from jaximp.analysis.optimize.find import make_search
from jaximp.analysis.optimize.scan import point_above
from jaximp.analysis.problem import examine
from tests.helpers import CULLED, HARVESTED, LOGISTIC_MAP, cases, close, name, quick, reference

START, ARGS = jnp.array([0.3]), {"h": 0.6, "p": 0.4, "cost": 0.05}
BOTH = {"h": (0.05, 0.99), "p": (0.0, 0.99)}

profit = lambda cycle, a: (cycle.removed(0) - a["cost"]) / cycle.period
total = lambda cycle, a: (cycle.removed(0) + cycle.removed(1) - a["cost"]) / cycle.period
lowest = lambda cycle, a: cycle.lowest(0)
safe = lambda cycle, a: cycle.lowest(0) - a["least"]
duration = lambda cycle, a: cycle.period


def exact_profit(v, cost=0.05):
    h, p = v
    return (p * h - cost) / jnp.log((1 - (1 - p) * h) / ((1 - p) * (1 - h)))


def exact_optimum(cost=0.05):
    v = jnp.array([0.7, 0.6])
    for _ in range(8):
        v = v - jnp.linalg.solve(
            jax.hessian(exact_profit)(v, cost), jax.grad(exact_profit)(v, cost)
        )
    return v


def holling(objective=profit, p=0.6, least=0.5, bounds=(0, 1), **keywords):
    model, _, args, _ = reference("xiao-dai/holling1")
    args = args | {"cost": 0.05, "p": p, "least": least}
    return ji.optimize(
        model.system,
        model.start,
        args,
        objective,
        {"p": bounds},
        **{"collapse": False, "throw": False, **keywords},
    )


@pytest.mark.slow
def test_measures_and_their_derivatives():
    # An arc of the circle of radius r over the top, from x = -1 to x = 1.
    jump = lambda t, y, r: jnp.array([-1.0, jnp.sqrt(r**2 - 1)])
    arc = ji.System(
        lambda t, y, r: jnp.array([y[1], -y[0]]), ji.Impulse(lambda t, y, r: y[0] - 1, jump)
    )

    def measures(r):
        cycle = ji.measure(arc, ji.find_cycle(arc, jnp.array([-1.0, 1.0]), r), r)
        return jnp.array([cycle.highest(1), cycle.lowest(1), cycle.mean(1), cycle.removed(0)])

    exact = lambda r: jnp.array([r, jnp.sqrt(r**2 - 1), 1 / jnp.arcsin(1 / r), 2])
    close(jax.jvp(measures, (2.0,), (1.0,)), jax.jvp(exact, (2.0,), (1.0,)), atol=1e-9)


@pytest.mark.parametrize("case", cases("x_max"))
def test_the_highest_value_inside_a_flight(case):
    model, start, args, expected = reference(case)
    cycle = ji.measure(model.system, ji.find_cycle(model.system, start, args), args)
    close(cycle.highest(0), expected["x_max"], atol=2e-8)


@pytest.mark.parametrize(
    "optimizer",
    [None, optax.adam(0.02), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)],
    ids=["default", "adam", "zoom"],
)
def test_h1_with_its_sensitivity(optimizer):
    best = ji.optimize(HARVESTED, START, ARGS, profit, BOTH, optimizer=optimizer)
    # The maximum of the closed form (p h - 0.05)/period, by SciPy's Nelder-Mead.
    close(best.value, 0.206618591051, atol=1e-9)
    close(list(best.parameters.values()), [0.708282, 0.588133], atol=1e-6)
    assert best.kind == "interior" and best.residual < 1e-8 and not best.active
    close(best.sensitivity["cost"], jax.grad(exact_profit, 1)(exact_optimum(), 0.05), rtol=1e-6)
    close(
        list(best.shifts["cost"].values()),
        (exact_optimum(0.05001) - exact_optimum(0.04999)) / 2e-5,
        1e-4,
    )


def test_h2_a_timed_harvest():
    best = ji.optimize(CULLED, START, {"T": 2.0, "p": 0.9, "cost": 0.0}, profit, {"p": (0, 1)})
    close(best.value, np.tanh(0.25) / 2, atol=1e-9)
    close(best.parameters["p"], 1 - np.exp(-0.5), atol=1e-6)


def test_the_interval_of_a_timed_impulse_can_be_varied():
    best = ji.optimize(
        CULLED, START, {"T": 2.0, "p": 0.3, "cost": 0.1}, profit, {"p": (0, 1), "T": (0.1, 20)}
    )
    slope = jax.grad(lambda time: (jnp.tanh(time / 8) - 0.1) / time)
    close(best.parameters["T"], brentq(slope, 1, 20, xtol=1e-12), atol=1e-6)


@pytest.mark.slow
def test_h3_an_active_requirement_and_its_shadow_price():
    best = holling(require={"safe": safe})
    # By SciPy's DOP853 at rtol 1e-13: one flight from (0.5, 0.04), where the requirement binds.
    close(best.value, 0.019114835980, atol=1e-9)
    close(best.parameters["p"], 0.427816854, atol=1e-6)
    assert best.kind == "boundary" and list(best.active) == ["safe"]
    looser, tighter = (holling(require={"safe": safe}, least=0.5 + d).value for d in (-1e-4, 1e-4))
    close([best.active["safe"], -best.sensitivity["least"]], (looser - tighter) / 2e-4, rtol=1e-5)


def test_h4_a_supremum_is_not_an_optimum():
    best = ji.optimize(HARVESTED, START, ARGS | {"cost": 0.0}, profit, BOTH, throw=False)
    assert name(best) == "not_attained" and "shrink" in best.message
    close(best.value, 0.25, atol=1e-6)


def test_an_optimum_on_a_bound_has_a_shadow_price():
    best = ji.optimize(HARVESTED, START, ARGS, profit, BOTH | {"p": (0.1, 0.3)})
    point = jnp.array([best.parameters["h"], 0.3])
    assert best.kind == "boundary"
    close([0, best.active["p <= 0.3"]], jax.grad(exact_profit)(point), atol=1e-8)


def test_minimising():
    # The start lies above the best threshold.
    with pytest.warns(ji.Doubt, match="does not lead to the cycle"):
        best = ji.optimize(HARVESTED, START, ARGS, duration, {"h": (0.1, 0.95)}, minimize=True)
    assert best.reached is False
    close(best.parameters["h"], 0.1)
    close(best.value, np.log(0.94 / 0.54), atol=1e-9)


@pytest.mark.slow
def test_an_infeasible_problem_says_so():
    assert name(holling(require={"safe": safe}, least=0.95)) == "infeasible"


@pytest.mark.slow
def test_an_objective_that_grows_towards_the_collapse_is_not_attained():
    best = holling(duration)
    assert name(best) == "not_attained"
    # p_star of xiao-dai/holling1 in reference.json.
    close(best.parameters["p"], 0.7587164, atol=1e-5)


@pytest.mark.slow
def test_the_answer_is_stable_unless_told_otherwise():
    find = lambda **how: ji.optimize(
        LOGISTIC_MAP,
        jnp.array([0, 0.5]),
        {"r": 2.0},
        lambda c, a: c.y[0, 1],
        {"r": (1.5, 3.8)},
        **how,
    )
    best = find()
    assert (best.at_limit.kind, best.at_limit.side) == ("flip", "below")
    close([best.parameters["r"], best.value], [3, 2 / 3], 1e-8)
    assert list(best.active) == ["stable"] and best.cycle.stable
    close(find(stable=False).value, 1 - 1 / 3.8, atol=1e-9)


@pytest.mark.parametrize("case", quick(cases("max_yield"), "xiao-dai"))
def test_every_reference_optimum(case):
    model, start, args, expected = reference(case)
    names = [key.removeprefix("argmax_") for key in expected if key.startswith("argmax_")]
    # In Huang-Song, removed(x) is minus the stock added.
    objective = profit if "prey" in case else total
    args = args | {"least": 0.5}
    best = ji.optimize(
        model.system, start, args, objective, dict.fromkeys(names, (0, 1)), collapse=False
    )
    close(best.value, expected["max_yield"], atol=1e-9)
    close(
        [best.parameters[key] for key in names],
        [expected["argmax_" + key] for key in names],
        atol=1e-6,
    )


@pytest.mark.parametrize("p", [0.05, 0.75])
@pytest.mark.slow
def test_one_start_reaches_the_optimum_and_reports_the_collapse(p):
    best, expected = (
        holling(p=p, starts=1, collapse=True),
        reference("xiao-dai/harvest/prey,cost=0.05")[3],
    )
    close(best.parameters["p"], expected["argmax_p"], atol=1e-6)
    close(best.collapse["p"], reference("xiao-dai/holling1")[3]["p_star"], atol=1e-8)


@pytest.mark.slow
def test_the_trade_off_curve():
    levels = [0.1, 0.4, 0.5]
    free, *held = ji.trade_off(HARVESTED, START, ARGS, profit, BOTH, lowest, levels)
    close(free.value, exact_profit(exact_optimum()), atol=1e-9)
    for level, best in zip(levels[1:], held):
        along = lambda h, level=level: exact_profit((h, 1 - level / h))
        close(best.value, along(brentq(jax.grad(along), level + 0.06, 0.98, xtol=1e-12)), atol=1e-9)


def ridge_and_hill(cycle, args):
    return jnp.maximum(1.05 - 100 * (args["p"] - 0.33) ** 2, 1 - (args["p"] - 0.5) ** 2)


def from_the_hill():
    problem = HARVESTED, jnp.array([0.1]), {"h": 0.5, "p": 0.7}
    return ji.optimize(*problem, ridge_and_hill, {"p": (0.05, 0.95)}, starts=2, collapse=False)


@pytest.mark.slow
def test_scans_that_run_out_are_doubted(monkeypatch):
    monkeypatch.setattr(multistart, "_SCANS", 1)
    with pytest.warns(ji.Doubt, match="a better one still"):
        from_the_hill()


@pytest.mark.slow
def test_a_scan_finds_where_a_species_invades():
    # Beside a culled stock, a species follows a Beverton-Holt map. Its fixed point is births - 1,
    # which is positive only near p = 0.33.
    births = lambda p: 0.5 + jnp.exp(-200 * (p - 0.33) ** 2)
    season = ji.TimedImpulse(1.0, lambda t, y, a: jnp.array([births(a["p"]), 0.7]) * y)
    system = ji.System(lambda t, y, a: y * (jnp.array([0.0, 1.0]) - y), season)
    posed, size = examine(system, jnp.full(2, 0.3), {"p": 0.7}, {}), lambda cycle, a: cycle.y[0, 0]
    problem = make_search(posed, size, {"p": (0, 1)}, ()).problem
    without_it = problem.sample(np.array([[0.7]]), np.array([0.0, 0.3])).row(0)
    better = point_above(problem, without_it, 0.1)
    close(better.values[0, 0], births(better.u[0, 0]) - 1, rtol=1e-8)


@pytest.mark.slow
def test_a_narrow_ridge_beside_a_broad_hill_is_found():
    best = from_the_hill()
    close([best.value, best.parameters["p"]], [1.05, 0.33], rtol=1e-7)


def test_a_problem_with_a_feasible_start_is_not_called_infeasible():
    # The period grows with h. The requirement holds up to h = 0.7 and fails abruptly beyond, where
    # its slope of zero does not lead the search back.
    period, cliff = lambda c, a: c.period, lambda c, a: jnp.where(a["h"] < 0.7, 1e-9, -1e-4)
    how = {"require": [cliff], "throw": False}
    best = ji.optimize(HARVESTED, START, ARGS | {"h": 0.6}, period, {"h": (0.5, 0.9)}, **how)
    assert name(best) == "no_convergence"
