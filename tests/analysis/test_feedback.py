"""The best of all policies, against closed forms and the conditions of smooth pasting."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit, logit

import jaximp as ji
from tests.helpers import HARVESTED, answer, close, command

STOCK = """
state = { x = 0.1 }
parameters = { p = 0.5, h = 0.5, sigma = 0 }
equations = { x = "x*(1 - x)" }
noise = { x = "sigma*x" }
impulse = [{ when = "x >= h", jump = { x = "(1 - p)*x" } }]
"""
PROFIT = "--maximize=removed(x) - 0.05*impulses", "--vary=p=0:1"
grown = lambda x, growth: expit(logit(x) + growth)


@pytest.fixture
def saved(tmp_path):
    def save(text=STOCK):
        (tmp_path / "m.toml").write_text(text)
        return tmp_path / "m.toml"

    return save


def within_its_error(found, value, most):
    assert abs(found["value"] - value) <= found["value_error"] < most


@pytest.mark.parametrize(
    "sigma, value, levels",
    [
        (0, 0.691186133, [0.617742, 0.206579]),
        pytest.param(0.3, 0.693913802, [0.672624, 0.223547], marks=pytest.mark.slow),
    ],
)
def test_the_best_harvest_of_a_logistic_stock(saved, sigma, value, levels):
    found = answer("feedback", saved(), *PROFIT, "--discount=0.2", f"--set=sigma={sigma}")
    within_its_error(found, value, 1e-4)
    assert (
        abs(np.subtract([found["threshold"], found["target"]], levels)).max()
        <= found["level_error"]
        < 0.01
    )
    close(found["simulated"], value, atol=1e-5 + 3 * found["simulated_error"])
    # Here a threshold rule is the best of all.
    close(found["rule_value"], value, atol=1e-3 if sigma else 1e-6)


@pytest.mark.slow
def test_in_two_states_the_feedback_earns_its_value_and_beats_the_rule():
    found = answer("feedback", "xiao-dai-holling1", *PROFIT, "--discount=0.05")
    close(found["simulated"], found["value"], atol=found["value_error"])
    assert found["value_error"] < 2e-3 * found["value"] and found["simulated"] > found["rule_value"]
    # With no predator the prey alone is harvested between two levels, which is an upper bound.
    wait = lambda a, b: np.diff(
        -5 * np.log([a, b]) + 6.25 * np.log([a - 0.2, b - 0.2]) - 1.25 * np.log([1 - a, 1 - b])
    )[0]
    gain = lambda a, b: (
        np.exp(-0.05 * wait(0.6, b)) * (b - a - 0.05) / -np.expm1(-0.05 * wait(a, b))
    )
    bound = -minimize(lambda x: -gain(*x), [0.5, 0.8], bounds=[(0.3, 0.6), (0.65, 0.95)]).fun
    assert 0.8 * bound < found["value"] < bound


@pytest.mark.slow
def test_a_yearly_harvest_keeps_its_dates_and_leaves_a_constant_stock(saved):
    model = saved(STOCK.replace('when = "x >= h"', "every = 0.5"))
    found = answer("feedback", model, "--maximize=removed(x)", PROFIT[1], "--discount=0.04")
    left, factor = 0.41812896, np.exp(-0.02)
    steady = (grown(left, 0.5) - left) * factor / (1 - factor)
    within_its_error(found, factor**4 * (grown(0.1, 2) - left + steady), 1e-4)
    close([found["threshold"], found["target"]], left, atol=found["level_error"])
    assert found["rule_value"] < 0.98 * found["value"]


@pytest.mark.slow
def test_listed_dates_are_kept_and_nothing_comes_after_them(saved):
    model = saved(STOCK.replace('when = "x >= h"', "at = [2.5, 4]"))
    found = answer("feedback", model, "--maximize=removed(x)", PROFIT[1], "--discount=0.1")
    loss = lambda x: np.exp(-0.25) * (x - grown(0.1, 2.5)) - np.exp(-0.4) * grown(x, 1.5)
    within_its_error(
        found, -minimize_scalar(loss, bounds=(0, 0.5), options={"xatol": 1e-9}).fun, 1e-4
    )
    assert found["active"] == ["p <= 1"]


@pytest.mark.slow
def test_a_cost_in_a_state_that_may_be_negative_and_wide_bounds():
    """A store empties at the rate 1. A refill costs 2, and the squared level costs too."""
    refill = ji.Impulse(lambda t, y, a: y[0] - a["s"], lambda t, y, a: y + a["q"], direction=-1)
    cost = lambda path, a: 2 * path.impulses + path.total(lambda t, y, a: y[0] ** 2)
    problem = ji.System(lambda t, y, a: -1 + 0 * y, refill), [0.5], {"s": -1.0, "q": 1.0}
    found = ji.feedback(*problem, cost, {"q": (0, 100)}, 0.3, minimize=True)

    def exact(levels):
        running = lambda x: x**2 / 0.3 - 2 * x / 0.3**2 + 2 / 0.3**3
        until = lambda x, later: (
            running(x) + np.exp(-0.3 * (x - levels[0])) * (later - running(levels[0]))
        )
        refilled = until(levels[1], 2) / -np.expm1(-0.3 * (levels[1] - levels[0]))
        return until(0.5, 2 + refilled)

    best = minimize(exact, [-1, 1], tol=1e-10)
    assert abs(found.value - best.fun) <= found.value_error < 1e-3
    close([found.threshold, found.target], best.x, atol=found.level_error)
    close(found.rule_value, best.fun, rtol=1e-5)
    impulse, action = found.policy([best.x[0] - 0.02])
    assert impulse == 0 and found.policy([0.0]) is None
    close(action["q"], np.ptp(best.x) + 0.02, atol=0.01)


def test_a_policy_that_goes_to_the_edge_of_a_given_box_is_no_answer(saved):
    found = answer("feedback", saved(), *PROFIT, "--discount=0.2", "--box=x=0:0.5", code=1)
    assert found["status"] == "no_convergence" and "edge of the grid at x = 0.5" in found["message"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "rate, objective, words",
    [("x", PROFIT[0], "however far"), ("x*(1 - x)", "--maximize=impulses", "more often")],
)
def test_an_unbounded_value_is_said_to_be(saved, rate, objective, words):
    model = saved(STOCK.replace("x*(1 - x)", rate))
    found = answer("feedback", model, objective, PROFIT[1], "--discount=0.2", code=1)
    assert found["status"] == "not_attained" and words in found["message"]


@pytest.mark.parametrize(
    "objective",
    [
        "removed(x)^2",
        "removed(x)*impulses",
        "x",
        "mean(x)",
        "lowest(x)",
        "p*total(x)",
        "impulses - p",
    ],
)
def test_an_objective_must_add_up_over_time(saved, objective):
    line = "feedback", saved(), f"--maximize={objective}", PROFIT[1], "--discount=0.2"
    assert "adds up over time" in answer(*line, code=2)["message"]


def test_what_has_no_feedback_is_refused(saved):
    refusal = lambda *line: command("feedback", *line, PROFIT[0])[2]
    assert "positive discount" in refusal(saved(), "--discount=0")
    assert "what an impulse does" in refusal(
        saved(), "--discount=1", "--set=sigma=1", "--vary=sigma=0:1"
    )
    assert "Declare its period" in refusal(saved(STOCK.replace("x*(1", "t*x*(1")), "--discount=1")
    with pytest.raises(ValueError, match="one or two states; this model has 3"):
        ji.feedback(
            HARVESTED, [0.1] * 3, {"h": 0.6, "p": 0.4}, lambda path, a: path.impulses, {}, 1
        )


@pytest.mark.slow
def test_a_noisy_state_that_is_held_between_two_thresholds():
    """Between them the cost is x^2/0.1 + 100 + c cosh(k x). Both jumps go to 0, and cost 5."""
    up = ji.Impulse(lambda t, y, a: y[0] - a["a"], lambda t, y, a: y + a["q"], direction=-1)
    down = ji.Impulse(lambda t, y, a: y[0] - a["b"], lambda t, y, a: y - a["w"])
    system = ji.System(lambda t, y, a: 0 * y, up, down, noise=lambda t, y, a: 1 + 0 * y)
    cost = lambda path, a: 5 * path.impulses + path.total(lambda t, y, a: y[0] ** 2)
    problem = system, [0.0], {"a": -3.0, "b": 3.0, "q": 2.0, "w": 2.0}, cost
    found = ji.feedback(*problem, {"q": (0, 10), "w": (0, 10)}, 0.1, minimize=True, paths=512)
    exact = lambda b: 100 + (5 - b**2 / 0.1) / (np.cosh(0.2**0.5 * b) - 1)
    best = minimize_scalar(exact, bounds=(1, 4))
    assert abs(found.value - best.fun) <= found.value_error < 0.02
    close([*map(abs, found.rule.values())], best.x, atol=0.03)
    close(found.rule_value, best.fun, atol=3 * found.rule_error)
    assert found.threshold is None and found.active == []
    assert [*found.policy([-2.6])[1]] == ["q"] and [*found.policy([2.6])[1]] == ["w"]


@pytest.mark.slow
def test_a_state_that_noise_or_a_jump_takes_across_zero_is_no_population(saved):
    """No impulse pays, so the cost is that of the Ornstein-Uhlenbeck process left alone."""
    model = (
        STOCK.replace("x*(1 - x)", "-x").replace("sigma*x", "sigma").replace("(1 - p)*x", "x - p")
    )
    line = "feedback", saved(model), "--minimize=total((x - 1)^2) + 100*impulses", "--discount=1"
    found = answer(*line, "--set=sigma=1", "--paths=512")
    within_its_error(found, 1 - 0.1 + 0.01 / 3 + 1 / 3, 1e-3)
    answer(*line, warns="x is taken for a population")


@pytest.mark.slow
def test_a_better_policy_far_beyond_a_good_one_is_found(saved):
    """The stock grows slowly near 1, and fast beyond. Harvesting below 1 is a local optimum."""
    model = saved(STOCK.replace("x*(1 - x)", "x*((1 - x)^2 + 0.005)*(1 - x/10)"))
    found = answer("feedback", model, *PROFIT, "--discount=0.1")
    slowness = lambda x: 1 / (x * ((1 - x) ** 2 + 0.005) * (1 - x / 10))
    factor = lambda a, b: np.exp(-0.1 * quad(slowness, a, b, points=[1], limit=200)[0])
    gain = lambda a, b: factor(0.1, b) * (b - a - 0.05) / (1 - factor(a, b))
    best = minimize(lambda x: -gain(*x), [7, 8], bounds=[(5, 7.5), (7.7, 9.5)])
    within_its_error(found, -best.fun, 0.1)
    close([found["simulated"], found["rule_value"]], -best.fun, rtol=1e-4)
