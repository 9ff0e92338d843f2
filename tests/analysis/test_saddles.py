"""Equilibria, manifolds and collapse thresholds."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import CULLED, REFERENCE, cases, close, free_state, name, reference, scipy_return

FLOWS = [
    case for case in REFERENCE if any(key.endswith(".type") for key in REFERENCE[case]["values"])
]
THRESHOLDS = {"p_star": "p", "q1_star": "q1", "beta_star": "beta"}

# x' = x - a^2, y' = -k y. The unstable branch fires at (1, 0), and lands at (b, 1): on the stable
# branch exactly when b = a^2.
LINEAR = ji.System(
    lambda t, y, a: jnp.array([y[0] - a["a"] ** 2, -a["k"] * y[1]]),
    ji.Impulse(lambda t, y, a: y[0] - 1, lambda t, y, a: jnp.array([a["b"] + a["c"] * y[1], 1.0])),
)
LINEAR_ARGS = {"a": 0.5, "k": 2.0, "b": 0.4, "c": 0.1}
TYPICAL = jnp.array([0.5, 1.0])


@pytest.mark.parametrize("case", FLOWS)
def test_every_reference_equilibrium_and_its_kind(case):
    model, start, args, expected = reference(case)
    found = ji.find_equilibria(model.system, start, args)
    labels = [key.removesuffix(".type") for key in expected if key.endswith(".type")]
    for label in labels:
        (match,) = [e for e in found if np.allclose(e.y, expected[label], rtol=0, atol=1e-9)]
        assert match.kind == expected[label + ".type"]
        close(match.eigenvalues, [complex(*z) for z in expected[label + ".eigenvalues"]], atol=1e-9)


@pytest.mark.slow
def test_equilibria_in_three_dimensions_and_in_a_box():
    lorenz = ji.System(
        lambda t, y, r: jnp.array(
            [10 * (y[1] - y[0]), y[0] * (r - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
        )
    )
    found, arm = ji.find_equilibria(lorenz, jnp.ones(3), 28.0), np.sqrt(72)
    close([e.y for e in found], [[-arm, -arm, 27], [0, 0, 0], [arm, arm, 27]], atol=1e-11)
    assert [e.kind for e in found] == ["saddle focus", "saddle", "saddle focus"]
    boxed = lambda r: ji.find_equilibria(lorenz, jnp.ones(3), r, box=[(1, 20), (1, 20), (0, 50)])
    close(jax.grad(lambda r: boxed(r)[0].y[0])(28.0), 4 / 3 / arm, rtol=1e-12)


def test_double_roots_ghosts_and_centers():
    fold = ji.System(lambda t, y, c: (y - 1) ** 2 + c)
    kinds = lambda c: [e.kind for e in ji.find_equilibria(fold, jnp.array([0.3]), c)]
    assert (kinds(0.0), kinds(1e-6), kinds(-1e-6)) == (
        ["degenerate"],
        [],
        ["stable node", "unstable node"],
    )
    volterra = ji.System(lambda t, y, a: y * jnp.array([1 - y[1], y[0] - 1]))
    assert [e.kind for e in ji.find_equilibria(volterra, jnp.array([0.5, 2.0]))] == [
        "saddle",
        "center",
    ]


@pytest.mark.parametrize(
    "case, saddle, stable, key",
    [
        ("xiao-dai/holling1", [1, 0], False, "x_A1"),
        ("xiao-dai/holling1", [0.2, 0], True, "x_B"),
        pytest.param("zhang/flow", [0.46, 0.03], True, "u_B", marks=pytest.mark.slow),
        pytest.param("huang-song/set2", [13.8, 11.5], False, "y_A", marks=pytest.mark.slow),
        pytest.param("ma/h=0.82", [0.5, 0], True, "y_separatrix", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_where_manifolds_meet_the_impulse_and_phase_sets(case, saddle, stable, key):
    model, _, args, expected = reference(case)
    branch = ji.saddle_manifold(model.system, jnp.array(saddle, float), args, stable=stable)
    point = branch.on_phase_set if stable else branch.on_impulse_set
    close(point[free_state(model)], expected[key], atol=1e-8)


@pytest.mark.slow
def test_a_manifold_moves_with_its_saddle():
    # The unstable manifold of (a, a^2) is y = a^2 + a (x - a) + (x - a)^2 / 3.
    field = lambda t, y, a: jnp.array([y[0] - a, -y[1] + y[0] ** 2])
    system = ji.System(field, ji.Impulse(lambda t, y, a: y[0] - 2, lambda t, y, a: y / 2))

    def heights(a):
        branch = ji.saddle_manifold(system, jnp.array([0.3, 0.1]), a)
        return jnp.array([branch.on_impulse_set[1], branch.on_phase_set[1]])

    exact = lambda a: jnp.array([a**2 + a * (x - a) + (x - a) ** 2 / 3 for x in (2, 1)])
    close(jax.jvp(heights, (0.4,), (1.0,)), jax.jvp(exact, (0.4,), (1.0,)), rtol=1e-7)


@pytest.mark.parametrize("case", [case for case in cases(*THRESHOLDS) if not case.startswith("ma")])
def test_every_reference_threshold(case):
    model, start, args, expected = reference(case)
    (key,) = expected.keys() & THRESHOLDS.keys()
    args = args | {THRESHOLDS[key]: model.parameters[THRESHOLDS[key]]}
    found = ji.find_threshold(model.system, start, args, THRESHOLDS[key])
    close(found.value, expected[key], atol=1e-8)
    assert found.kind == ("heteroclinic" if "xiao" in case else "homoclinic")
    assert (found.side, found.stable) == (-1, "zhang" not in case)


@pytest.mark.parametrize("case", cases("dp_star/ddelta", "dbeta_star/ddelta"))
def test_reference_gradients(case):
    model, start, args, expected = reference(case)
    vary = "p" if "xiao" in case else "beta"
    gradient = jax.grad(lambda a: ji.find_threshold(model.system, start, a, vary).value)(args)
    for key in (key for key in expected if "_star/d" in key):
        close(gradient[key.split("/d")[1]], expected[key], rtol=1e-6)
    assert gradient[vary] == 0


@pytest.mark.parametrize("case", cases("p0", "beta0"))
def test_reference_lower_bounds(case):
    model, start, args, expected = reference(case)
    vary = "p" if "xiao" in case else "beta"
    close(
        ji.nullcline_landing(model.system, start, args, vary).value, expected[vary + "0"], atol=1e-8
    )


def test_a_parameter_of_the_flow_can_be_solved_for():
    model, start, args, _ = reference("xiao-dai/holling1")
    # p_star at delta = 0.022 in reference.json.
    found = ji.find_threshold(model.system, start, args | {"p": 0.7580164}, "delta")
    close(found.value, 0.022, atol=5e-5)


@pytest.mark.parametrize("case", cases("p0"))
def test_simulation_to_either_side_shows_the_cycle_and_the_collapse(case):
    model, _, args, expected = reference(case)
    for shift in (-1e-4, 1e-4):
        p = expected["p_star"] + shift
        start = jnp.array([(1 - p) * expected["x_A1"], 0.04])
        underflows = pytest.warns(ji.Doubt, match="a population falls below")
        with underflows if shift > 0 else contextlib.nullcontext():
            path = ji.simulate(model.system, start, args | {"p": p}, 3000.0)
        assert len(path.impulse_times) >= 6 if shift < 0 else np.abs(path.final).max() < 1e-9


@pytest.mark.slow
def test_a_threshold_under_batch_and_hessian():
    find = lambda a: ji.find_threshold(LINEAR, TYPICAL, LINEAR_ARGS | {"a": a}, "b").value
    a = np.linspace(0.2, 0.9, 5)
    close(ji.batch(find, unroll=False, block=8)(a), a**2, atol=1e-9)
    close(jax.hessian(find)(0.5), 2, rtol=1e-7)


@pytest.mark.parametrize(
    "k, c, side, stable", [(2, 0.1, 1, True), (0.5, -0.1, 1, False), (0.5, 0.1, -1, False)]
)
def test_the_side_on_which_the_cycle_exists(k, c, side, stable):
    # A start at distance d from the stable manifold returns at b - a^2 + c (d / 0.75)^k.
    found = ji.find_threshold(LINEAR, TYPICAL, LINEAR_ARGS | {"k": float(k), "c": c}, "b")
    assert (found.kind, found.side, found.stable) == ("homoclinic", side, stable)


@pytest.mark.parametrize(
    "model, vary", [("pei-wang", "q"), ("pei-wang", "p"), ("huang-song-1", "beta")]
)
@pytest.mark.slow
def test_no_connection_is_said_plainly(model, vary):
    model = ji.load(model)
    with pytest.raises(ji.SolveError, match="No saddle connection"):
        ji.find_threshold(model.system, model.start, model.parameters, vary)


@pytest.mark.slow
def test_saddles_with_no_link_back_close_no_loop():
    # The branch from (1, 0) lands on the interior saddle's stable manifold at q1 = .416, but
    # nothing leads back to (1, 0).
    model = ji.load("zhang")
    found = ji.find_threshold(
        model.system, model.start, model.parameters, "q1", bounds=(0.33, 0.6), throw=False
    )
    assert name(found) == "no_convergence" and np.isnan(found.value)


def test_a_model_with_a_clock_is_sent_to_limits():
    with pytest.raises(ValueError, match="find_limits"):
        ji.find_threshold(CULLED, jnp.ones(1), {"T": 1.0, "p": 0.5}, "p")


def test_rotation():
    model, box = ji.load("xiao-dai-holling1"), [(0, 1), (0, 0.2)]
    close(ji.rotation(model.system, [0.5, 0.1], model.parameters, "delta"), -(0.03**2), rtol=1e-12)
    signs = [
        ji.rotation_sign(model.system, box, model.parameters, key) for key in ("delta", "m", "p")
    ]
    assert signs == [-1, 0, 0]


def test_all_cycles_of_pei_wang():
    model, start, args, expected = reference("pei-wang/fig5-caption")
    axis, positive = ji.find_all_cycles(model.system, start, args)
    close(axis.y, [[0.36, 0]], atol=1e-12)
    assert not axis.stable and positive.y[0, 1] > 0.5 and positive.multipliers[0].real < -1
    (double,) = ji.find_all_cycles(model.system, start, args, 2)
    close(np.sort(double.y[:, 1]), expected["post"], atol=1e-8)


def test_all_cycles_finds_one_at_the_edge_of_the_domain_and_takes_no_edge_for_one():
    model, start, args, expected = reference("zhang/q1=0.3128,unstable-cycle")
    (cycle,) = ji.find_all_cycles(model.system, start, args)
    close(cycle.y[0, 0], expected["post"][0], atol=1e-8)
    assert ji.find_all_cycles(model.system, start, args | {"q1": 0.314}) == []


@pytest.mark.slow
def test_all_cycles_splits_a_close_pair_and_skips_a_discontinuity():
    rule = lambda y, c: jnp.where(y < 2, y**2 + c, 0.0)
    jump = lambda t, y, c: jnp.array([0.0, rule(y[1], c)])
    system = ji.System(
        lambda t, y, c: jnp.array([1.0, 0.0]), ji.Impulse(lambda t, y, c: y[0] - 1, jump)
    )
    cycles = ji.find_all_cycles(system, jnp.array([0.0, 0.3]), 0.25 - 1e-8)
    close([cycle.y[0, 1] for cycle in cycles], [0.5 - 1e-4, 0.5 + 1e-4], atol=1e-8)


@pytest.mark.slow
def test_a_connection_beside_a_canard_is_found_by_following_the_cycle():
    rates = lambda v, u, drive: [0.04 * v**2 + 5 * v + 140 - u + drive, 0.02 * (0.2 * v - u)]
    spike = ji.Impulse(lambda t, y, a: y[0] - 30, lambda t, y, a: jnp.array([-65, y[1] + 8]))
    neuron = ji.System(lambda t, y, a: jnp.array(rates(*y, a["I"])), spike)
    found = ji.find_threshold(neuron, jnp.array([-65.0, -13.0]), {"I": 10.0}, "I")
    assert (found.kind, found.side) == ("homoclinic", 1)
    # These paths swing past a stable focus, within a millivolt, and still fire.
    for drive in np.linspace(3.775, 3.797, 23):
        cycle = ji.find_cycle(neuron, jnp.array([-65, -3.3]), {"I": drive})
        time, _ = scipy_return(lambda y, d=drive: rates(*y, d), lambda y: y[0] - 30, cycle.y[0])
        close(cycle.period, time, rtol=1e-7)

    def fires_again(drive):
        path = lambda: scipy_return(lambda y: rates(*y, drive), lambda y: y[0] - 30, [-65, -3.3])
        with contextlib.suppress(IndexError):
            return path()[0] > 0
        return False

    assert [fires_again(float(found.value) + step) for step in (-1e-6, 1e-6)] == [False, True]
