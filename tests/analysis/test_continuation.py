import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import LOGISTIC_MAP, QUADRATIC, REFERENCE, clock, close, name, reference

HENON = clock(lambda y, a: [1 - a["a"] * y[0] ** 2 + y[1], a["b"] * y[0]])
DELAYED = clock(lambda y, a: [a["r"] * y[0] * (1 - y[1]), y[0]])
SPIRAL = ji.System(
    lambda t, y, a: jnp.array([-0.1 * y[0] - y[1], y[0] - 0.1 * y[1]]),
    ji.Impulse(lambda t, y, a: y[0] - 1, lambda t, y, a: jnp.array([0.0, a["k"] * y[1] - a["a"]])),
)


def expect(diagram, *points, atol=1e-7):
    assert [(b.kind, b.order) for b in diagram.bifurcations] == [
        (kind, order) for kind, order, _ in points
    ]
    close([b.value for b in diagram.bifurcations], [value for *_, value in points], atol=atol)
    for b in diagram.bifurcations:
        assert name(b) == "ok" and b.bracket[0] <= b.value <= b.bracket[1]


def follow(case, vary, bounds, max_order=1):
    model, start, args, expected = reference(case)
    return ji.continue_cycles(
        model.system, start, args, vary, bounds, max_order=max_order
    ), expected


def test_c2_round_a_fold_and_through_two_flips():
    diagram = ji.continue_cycles(QUADRATIC, jnp.zeros(2), {"c": 0.0}, "c", (-1.3, 0.5), max_order=2)
    expect(diagram, ("flip", 2, -1.25), ("flip", 1, -0.75), ("fold", 1, 0.25))
    first, second = diagram.branches
    y = first.y[:, 0, 1]
    close(y**2 + first.values, y, atol=1e-9)
    clear = np.abs(np.abs(y) - 0.5) > 1e-6
    assert np.array_equal(first.stable[clear], np.abs(y[clear]) < 0.5) and y.max() > 1.7
    assert second.ends == ("range", "flip")


def test_c3_with_the_normal_form_of_a_flip():
    diagram = ji.continue_cycles(
        LOGISTIC_MAP, jnp.array([0, 0.3]), {"r": 2.0}, "r", (0.5, 3.5), max_order=2
    )
    expect(diagram, ("transcritical", 1, 1), ("flip", 1, 3), ("flip", 2, 1 + np.sqrt(6)))
    assert diagram.bifurcations[1].criticality == "supercritical"
    close(diagram.bifurcations[1].coefficient, 9, rtol=1e-5)


@pytest.mark.slow
def test_a_subcritical_flip_and_a_pitchfork():
    cubic = clock(lambda y, a: [a["r"] * y[0] - y[0] ** 3])
    diagram = ji.continue_cycles(cubic, jnp.array([0, 0.3]), {"r": 0.0}, "r", (-1.4, 1.5))
    expect(diagram, ("flip", 1, -1), ("pitchfork", 1, 1))
    assert diagram.bifurcations[0].criticality == "subcritical"


def test_c4_neimark_sacker():
    diagram = ji.continue_cycles(DELAYED, jnp.array([0, 0.3, 0.3]), {"r": 1.5}, "r", (1.1, 2.3))
    expect(diagram, ("neimark-sacker", 1, 2))


@pytest.mark.slow
def test_c5_curves_of_flips_and_folds():
    y, args = jnp.zeros(3), {"a": 0.2, "b": 0.3}
    # The second fixed point goes to infinity as a rises to 0.
    with pytest.warns(ji.Doubt, match=r"could not be followed past a = -\S+e-0"):
        diagram = ji.continue_cycles(HENON, y, args, "a", (-0.5, 1.2))
    expect(diagram, ("fold", 1, -0.49 / 4), ("flip", 1, 3 * 0.49 / 4))
    for point, factor in zip(diagram.bifurcations, (-1 / 4, 3 / 4)):
        curve = ji.continue_bifurcation(HENON, y, args, point, {"a": (-0.5, 1.2), "b": (-0.2, 0.6)})
        close(curve.values["a"], factor * (1 - curve.values["b"]) ** 2, atol=1e-8)
        close(curve.values["b"][[0, -1]], [-0.2, 0.6], atol=1e-12)


@pytest.mark.parametrize("k", [0.0, 0.5])
@pytest.mark.slow
def test_c6_a_branch_ends_by_grazing(k):
    # The tangency is at (1, -0.1), which jumps to (0, -a - 0.1 k).
    diagram = ji.continue_cycles(SPIRAL, jnp.array([0.0, -2.0]), {"a": 2.0, "k": k}, "a", (0.8, 3))
    grazing = [b for b in diagram.bifurcations if b.kind == "grazing"]
    # The closed form sqrt(1.01) exp(atan(10)/10).
    close([b.value for b in grazing], [1.164262608869 - 0.1 * k], atol=1e-8)
    assert "grazing" in diagram.branches[0].ends and name(grazing[0]) == "ok"


def test_ma():
    diagram, flips = follow("ma/h=0.82", "beta", (0.1, 1.0), 4)
    expect(diagram, *(("flip", k, flips[f"beta_flip_{k}to{2 * k}"]) for k in (1, 2, 4)))
    diagram, expected = follow("ma/semi-trivial", "beta", (0.0, 0.3))
    expect(diagram, ("transcritical", 1, expected["beta_star"]))


def test_pei_wang_in_q():
    diagram, flips = follow("pei-wang/tau=0.0", "q", (0.1, 30), 4)
    onset = REFERENCE["pei-wang/semi-trivial,h=0.6"]["values"]["q_star"]
    expect(
        diagram,
        ("transcritical", 1, onset),
        *(("flip", k, flips[f"q_flip_{k}to{2 * k}"]) for k in (1, 2, 4)),
    )
    assert sorted(branch.order for branch in diagram.branches) == [1, 1, 2, 4]


def test_pei_wang_in_tau_where_no_flip_leads_from_order_one():
    diagram, flips = follow("pei-wang/q=36", "tau", (0.03, 0.4), 8)
    for k in (2, 4, 8):
        values = [b.value for b in diagram.bifurcations if (b.kind, b.order) == ("flip", k)]
        close(max(values), flips[f"tau_flip_{k}to{2 * k}"], atol=1e-7)


@pytest.mark.slow
def test_zhang_flips_and_then_ends_at_the_homoclinic_cycle():
    diagram, expected = follow("zhang/flow", "q1", (0.2, 0.35))
    expect(diagram, ("flip", 1, expected["q1_flip_1to2"]), ("homoclinic", 1, expected["q1_star"]))
    assert diagram.branches[0].ends == ("range", "homoclinic")


@pytest.mark.slow
def test_a_curve_of_saddle_connections():
    model, start, args, expected = reference("xiao-dai/holling1")
    diagram = ji.continue_cycles(model.system, start, args, "p", (0.3, 0.9))
    expect(diagram, ("heteroclinic", 1, expected["p_star"]))
    ranges = {"p": (0.3, 0.9), "delta": (0, 0.022)}
    curve = ji.continue_bifurcation(model.system, start, args, diagram.bifurcations[0], ranges)
    end = REFERENCE["xiao-dai/holling1/delta=0.022"]["values"]["p_star"]
    close(curve.values["p"][[0, -1]], [expected["p_star"], end], atol=1e-8)


def test_a_curve_of_transcritical_points():
    model, start, args, _ = reference("pei-wang/tau=0.0")
    (point,) = ji.continue_cycles(model.system, start, args, "q", (0.1, 3)).bifurcations
    curve = ji.continue_bifurcation(
        model.system, start, args, point, {"q": (0.1, 3), "h": (0.2, 0.6)}
    )
    close(
        curve.values["q"][0],
        REFERENCE["pei-wang/semi-trivial,h=0.2"]["values"]["q_star"],
        atol=1e-7,
    )


def test_an_empty_range_is_reported():
    with pytest.raises(ji.SolveError, match="No cycle"):
        ji.continue_cycles(QUADRATIC, jnp.zeros(2), {"c": 1.0}, "c", (0.5, 2.0))


def test_two_multipliers_that_cross_together_are_found_and_doubted():
    twins = clock(lambda y, a: a["r"] * y * (1 - y))
    with pytest.warns(ji.Doubt, match="2 multipliers cross the unit circle together near 3,"):
        found = ji.continue_cycles(twins, jnp.array([0, 0.3, 0.4]), {"r": 2.5}, "r", (2.2, 3.4))
    (flip,) = found.bifurcations
    assert (flip.kind, name(flip)) == ("flip", "ok")
    close(flip.value, 3, rtol=1e-9)
