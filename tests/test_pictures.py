"""Every picture is drawn, and what it shows is checked against a closed form or the references."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import HARVESTED, LOGISTIC_MAP, SADDLE_FLOW, clock, close, hitting, reference

START, ARGS = jnp.array([0.3]), {"h": 0.6, "p": 0.4}
period = lambda h, p: np.log((1 - (1 - p) * h) / ((1 - p) * (1 - h)))
profit = lambda cycle, a: (cycle.removed(0) - 0.05) / cycle.period


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def points(ax, label=None):
    """The finite points of the lines with this label, or of the longest line."""
    lines = [line for line in ax.lines if line.get_label() == label]
    lines = lines if label else [max(ax.lines, key=lambda line: len(line.get_xydata()))]
    xy = np.vstack([line.get_xydata() for line in lines])
    xy = xy[np.isfinite(xy).all(axis=1)]
    assert len(xy)
    return xy.T


def legend(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


def test_there_is_a_test_of_each():
    assert {f"test_{name}" for name in ji.plot.__all__} <= globals().keys()


def test_time_series(ax):
    t, x = points(ji.plot.time_series(ji.simulate(HARVESTED, START, ARGS, 1.0), ax=ax))
    close(x, 1 / (1 + 7 / 3 * np.exp(-t)), rtol=1e-9)


def test_phase_path(ax):
    path = ji.simulate(SADDLE_FLOW, jnp.ones(2), {"h": 2.0}, 0.6)
    x, y = points(ji.plot.phase_path(path, ax=ax), "flow")
    close(x * y, 1, rtol=1e-9)


def test_successor(ax):
    """The map is y -> y/2 + 1."""
    y, shift = points(ji.plot.successor(SADDLE_FLOW, jnp.ones(2), {"h": 2.0}, ax=ax))
    close(shift, 1 - y / 2, atol=1e-8)


def test_cobweb(ax):
    ji.plot.cobweb(SADDLE_FLOW, jnp.ones(2), {"h": 2.0}, steps=3, ax=ax)
    y, image = points(ax, "return map")
    close(image, y / 2 + 1, atol=1e-8)
    close(np.unique(points(ax, "iterates").round(8)), [1.5, 1.75, 1.875], atol=1e-8)


def test_phase_portrait(ax):
    model, start, args, expected = reference("xiao-dai/holling1", shared=False)
    found = ji.find_threshold(model.system, start, args, "p")
    ji.plot.phase_portrait(model.system, start, args | {"p": found.value}, threshold=found, ax=ax)
    close(points(ax, "saddle"), [[0.2, 1], [0, 0]], atol=1e-9)
    close(points(ax, "jump"), [[expected["x_A1"], expected["x_B"]], [0.1, 0.04]], atol=1e-7)
    close(points(ax, "impulse set")[1], 0.1, atol=1e-9)
    close(points(ax, "phase set")[1], 0.04, atol=1e-9)


@pytest.mark.slow
def test_objective(ax):
    problem = HARVESTED, START, ARGS, profit, {"p": (0.1, 0.9)}
    p, value = points(ji.plot.objective(*problem, ji.optimize(*problem), ax=ax))
    close(value, (0.6 * p - 0.05) / period(0.6, p), atol=1e-9)
    close(points(ax, "optimum")[1], value.max(), rtol=1e-4)


@pytest.mark.slow
def test_trade_off(ax):
    levels = np.array([0.45, 0.5])
    safety = lambda cycle, a: cycle.y[0, 0]
    optima = ji.trade_off(HARVESTED, START, ARGS, profit, {"p": (0.1, 0.9)}, safety, levels)
    p = 1 - levels / 0.6
    shown = points(ji.plot.trade_off(levels, optima, ax=ax), "requirement binds")
    close(shown, [levels, (0.6 * p - 0.05) / period(0.6, p)], atol=1e-8)


def test_branches(ax):
    diagram = ji.continue_cycles(LOGISTIC_MAP, jnp.array([0, 0.3]), {"r": 2.0}, "r", (1.5, 3.3))
    r, y = points(ji.plot.branches(diagram, ax=ax), "order 1")
    close(y, 1 - 1 / r, atol=1e-8)
    close([r.max(), *points(ax, "flip")[0]], 3, atol=1e-8)


def test_curves(ax):
    """The map y -> a + b - y^2 flips at a + b = 3/4."""
    problem = (
        clock(lambda y, a: [a["a"] + a["b"] - y[0] ** 2]),
        jnp.array([0, 0.3]),
        {"a": 0.5, "b": 0.0},
    )
    (flip,) = ji.continue_cycles(*problem, "a", (0.4, 1)).bifurcations
    curve = ji.continue_bifurcation(*problem, flip, {"a": (0.4, 1), "b": (-0.1, 0.1)})
    close(points(ji.plot.curves([curve], ax=ax), "flip, order 1").sum(axis=0), 0.75, atol=1e-8)


def test_invasion_graph(ax):
    community = lambda present, **rates: ji.Community(present, "equilibrium", None, rates)
    communities = [community((), x=1, y=-1), community(("x",), y=-0.5)]
    ji.plot.invasion_graph(ji.Permanence(False, "", [], communities, [((), ("x",))]), ax=ax)
    assert {text.get_text() for text in ax.texts} == {"none", "x", ""}
    assert legend(ax) == {"can be invaded", "cannot be invaded"}


def test_a_level_on_a_sweep(ax):
    grid = {"a": [1.0, 2.0], "b": [0.0, 1.0]}
    table = ji.sweep(lambda a: {"R0": a["a"] - 0.5}, grid, {"a": 1.0, "b": 0.0})
    table["status"] = table.R0.dims, np.full((2, 2), "ok")
    ji.plot.sweep(table, "R0", level=1, ax=ax)
    close(ax.collections[-1].get_paths()[0].vertices[:, 0], 1.5, 1e-12)
    assert legend(ax) == {"R0 = 1"}


def test_sweep(ax):
    table = ji.sweep_cycles(HARVESTED, START, ARGS, {"h": [0.5, 0.8, 1.2]})
    h, shown = points(ji.plot.sweep(table, "period", ax=ax))
    close([h, shown], [[0.5, 0.8], period(np.array([0.5, 0.8]), 0.4)], rtol=1e-9)
    assert legend(ax) == {"impulses stop"}


def fates(over):
    start = jnp.array([0, 0.3])
    return ji.sweep_attractors(LOGISTIC_MAP, start, {"r": 2.5}, over, states=("s", "u"))


def test_orbit_diagram(ax):
    r, u = points(ji.plot.orbit_diagram(fates({"r": [3.2, 3.3]}), "u_after", ax=ax))
    # The cycle of order 2.
    close(r**2 * u**2 - r * (r + 1) * u + r + 1, 0, atol=1e-8)


def test_regime_map(ax):
    ji.plot.regime_map(fates({"r": [3.2, 2.5, 3.9], "u": [0.3, 0.4]}), ax=ax)
    names = np.array([text.get_text() for text in ax.get_legend().get_texts()])
    assert names[ax.collections[0].get_array()[0]].tolist() == ["order 1", "order 2", "chaos"]


def test_basins(ax):
    ji.plot.basins(fates({"u": [0.3, 1.5]}), ax=ax)
    assert legend(ax) == {"order 1, period 1", "grows without bound"}


def test_safe_ranges(ax):
    found = ji.find_limits(LOGISTIC_MAP, jnp.array([0, 0.3]), {"r": 2.0}, beyond=False)
    ji.plot.safe_ranges(found, ax=ax)
    close([bar.get_width() for bar in ax.patches], [-50, 50], rtol=1e-7)
    assert [text.get_text() for text in ax.texts] == ["transcritical at 1", "flip at 3"]


@pytest.mark.slow
def test_safe_region(ax):
    system = clock(lambda y, a: [(a["r"] + a["s"]) * y[0] * (1 - y[0])])
    box = {"r": (0, 4), "s": (-0.5, 0.5)}
    region = ji.safe_region(system, jnp.array([0, 0.3]), {"r": 2.0, "s": 0.1}, box)
    ji.plot.safe_region(region, ax=ax)
    close(sum(points(ax, "flip")), 3, atol=1e-8)
    close(sum(points(ax, "transcritical")), 1, atol=1e-8)
    assert legend(ax) == {"safe", "flip", "transcritical", "present"}


@pytest.fixture(scope="module")
def halving():
    decay = ji.System(lambda t, y, a: -a["k"] * y)
    data = ji.Series([1, 2, 3, 4], {"y0": [4.1, 1.9, 1.05, 0.5]})
    return ji.fit(decay, jnp.array([8.0]), {"k": 1.0}, data, ["k"])


def test_fit(ax, halving):
    ji.plot.fit(halving, ax=ax)
    t, y = points(ax, "fitted")
    close(y, 8 * np.exp(-halving.parameters["k"] * t), rtol=1e-8)
    assert legend(ax) == {"observed", "fitted", "95% band"}


def test_residuals(ax, halving):
    ji.plot.residuals(halving, ax=ax)
    close(np.sum(ax.lines[0].get_ydata() ** 2), 3, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the draws of")
def test_draws(ax):
    """The start and the slope of a line are tied as in any regression."""
    times, line = np.arange(1.0, 21), ji.System(lambda t, y, a: 0 * y + a["v"])
    data = ji.Series(times, {"y0": np.random.default_rng(1).normal(size=20)})
    found = ji.posterior(line, jnp.ones(1), {"v": 1.0}, data, ["y0", "v"])
    drawn = points(ji.plot.draws(found, "y0", "v", ax=ax))
    close(np.corrcoef(drawn)[0, 1], -times.mean() / np.sqrt(np.mean(times**2)), atol=0.02)
    ax.clear()
    assert sum(bar.get_height() for bar in ji.plot.draws(found, "v", ax=ax).patches) == 4000


WANDERING = ji.System(lambda t, y, a: 0 * y + a["v"], noise=lambda t, y, a: 1 + 0 * y)
ADRIFT = WANDERING, jnp.array([1.0]), {"v": 0.0}


def sunk(t, y, args):
    return y[0] <= 0


def test_fan(ax):
    ji.plot.fan(ji.simulate_paths(*ADRIFT, 1, samples=10), ax=ax)
    close(points(ax, "median")[1], 1, atol=0.05)
    assert {"middle 90%", "path 1"} < legend(ax)


def test_survival(ax):
    ji.plot.survival(ji.risk(*ADRIFT, 1, sunk), ax=ax)
    close(points(ax, "10,000 paths")[1][[0, -1]], [1, 0.6827], atol=0.02)


def test_forecast(ax):
    """A third of the paths sink, and stay where they did."""
    ahead = ji.simulate_paths(*ADRIFT, 3, t0=2, samples=10, stop=sunk)
    records = ji.Series([1, 2], {"y0": [1.2, 0.9]})
    ji.plot.forecast(ahead, "y0", records=records, ax=ax)
    close(points(ax, "observed"), [[1, 2], [1.2, 0.9]])
    close(points(ax, "median")[0][[0, -1]], [2, 3])
    lowest = min(path.vertices[:, 1].min() for x in ax.collections for path in x.get_paths())
    close(lowest, 0, atol=0.05)
    with pytest.raises(ValueError, match="It has: y0"):
        ji.plot.forecast(ahead, "x", ax=ax)


@pytest.fixture(scope="module")
def thriftiest():
    return ji.optimize_risk(*ADRIFT, lambda path, a: -a["v"], {"v": (-1, 1)}, 1, sunk, 0.3173)


@pytest.mark.slow
def test_risk_curve(ax, thriftiest):
    drift, chance = points(ji.plot.risk_curve(thriftiest, ax=ax))
    close(chance, hitting(1, drift, 1, 1), atol=0.04)


@pytest.mark.slow
def test_yield_against_risk(ax, thriftiest):
    ji.plot.yield_against_risk(thriftiest, ax=ax)
    close(thriftiest.parameters["v"], 0, atol=0.04)
    chance, value = points(ax, "as v rises")
    assert (np.diff(value) < 0).all() and chance[0] > 0.6 > 0.2 > chance[-1]


def test_inputs(ax):
    years = ji.Calendar(1990.0, label="year")
    ji.plot.inputs(ji.Input([0, 1], [3, 5]), "catch", until=4, own=2, calendar=years, ax=ax)
    recorded, later = (line.get_xydata().tolist() for line in ax.lines)
    assert recorded == [[1990, 3], [1991, 5], [1992, 5]] and later == [[1992, 2], [1994, 2]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("year", "catch")
    ji.plot.inputs(ji.Input([1, 6], [3, 5], None), until=4, ax=ax)
    assert ax.lines[-1].get_xydata().tolist() == [[1, 3]]


@pytest.mark.slow
def test_plan(ax):
    """Each harvest but the last leaves the stock whose growth in a year is the greatest."""
    cull = ji.TimedImpulse(1.0, lambda t, y, a: (1 - a["u"]) * y)
    problem = ji.System(lambda t, y, a: y * (1 - y), cull), [0.5], {"u": 0.3}
    best = ji.optimize_path(*problem, lambda path, a: path.removed(0), {"u": (0, 1)}, 4, each=["u"])
    close(
        points(ji.plot.plan(best, "u", ax=ax))[:, 1:],
        [[2, 3, 4], [1 - np.exp(-0.5)] * 2 + [1]],
        rtol=1e-5,
    )


@pytest.fixture(scope="module")
def best_feedback():
    gain = lambda path, a: path.removed(0) - 0.05 * path.impulses
    return ji.feedback(HARVESTED, [0.1], ARGS, gain, {"p": (0, 1)}, 0.2)


@pytest.mark.slow
def test_feedback(ax, best_feedback):
    x, landing = points(ji.plot.feedback(best_feedback, ax=ax), "lands at")
    close([x[0], landing.min(), landing.max()], [0.617742, 0.206579, 0.206579], atol=2e-3)


@pytest.mark.slow
def test_value_function(ax, best_feedback):
    close(
        np.interp(0.1, *points(ji.plot.value_function(best_feedback, ax=ax))), 0.691186, atol=1e-5
    )
