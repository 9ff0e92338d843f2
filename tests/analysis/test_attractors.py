import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import (
    CULLED,
    LOGISTIC_MAP,
    SADDLE_FLOW,
    cases,
    clock,
    close,
    name,
    quick,
    reference,
)


def logistic(r, y=0.3, **how):
    return ji.find_attractor(LOGISTIC_MAP, jnp.array([0.0, y]), {"r": r}, **how)


@pytest.mark.parametrize("case", quick(cases("fate"), "pei-wang", "xiao-dai"))
def test_every_reference_fate(case):
    model, start, args, expected = reference(case)
    # The multipliers of these are so near 1 that 1,000 impulses do not bring the start there.
    impulses = 20_000 if case.startswith(("pei-wang", "ma/fig1a")) else 1000
    found = ji.find_attractor(model.system, start, args, impulses=impulses)
    if expected["fate"] == "aperiodic":
        assert found.kind == "chaos" and 0 < found.uncertainty_per_impulse < 0.005
        close(found.lyapunov_per_impulse, expected["lyapunov_per_impulse"], atol=0.005)
        close(found.lyapunov_spectrum, [expected["lyapunov_per_time"], 0], atol=0.0015)
    elif expected["fate"].startswith("rests"):
        assert found.kind == "equilibrium"
        close(found.y[-1], [15, 0] if "15" in expected["fate"] else [0, 0], atol=1e-9)
    else:
        assert (found.kind, found.order, found.stable) == ("cycle", len(expected["post"]), True)
        if expected["multiplier"]:
            exponent = np.log(abs(expected["multiplier"])) / len(expected["post"])
            close(found.lyapunov_per_impulse, exponent, rtol=1e-5)


def test_c1_the_spectrum_takes_in_the_jump():
    found = ji.find_attractor(SADDLE_FLOW, jnp.array([1.0, 5.0]), {"h": 2.0}, impulses=200)
    close(found.lyapunov_spectrum, [0, -1], atol=1e-9)


def test_c3_the_exponent_of_full_chaos():
    found = logistic(4.0)
    assert found.kind == "chaos"
    close(found.lyapunov_per_impulse, np.log(2), atol=1e-3)


def test_slow_convergence_is_not_chaos():
    assert [int(logistic(r).order) for r in (2.999, 3.001, 3.83)] == [1, 2, 3]
    with pytest.warns(ji.Doubt, match="had not arrived"):
        assert int(logistic(2.99999).order) == 1
        for r in (1.00001, 3.0, 3.00001, 1 + np.sqrt(6), 3.569945):
            assert logistic(r).kind != "chaos"


def test_an_unstable_cycle_is_a_fate_only_for_a_start_that_lies_on_it():
    found = logistic(3.5, 0.0)
    assert (found.kind, found.stable) == ("cycle", False)
    assert logistic(1.001, 1e-40).kind == "unresolved"


@pytest.mark.slow
def test_an_invariant_circle_is_unresolved():
    delayed = clock(lambda y, r: [r * y[0] * (1 - y[1]), y[0]])
    found = ji.find_attractor(delayed, jnp.array([0, 0.3, 0.3]), 2.05)
    assert found.kind == "unresolved" and name(found) == "ok"
    close(found.lyapunov_per_impulse, 0, atol=1e-3)


@pytest.mark.slow
def test_the_spectrum_of_henon_adds_up_to_its_contraction():
    henon = clock(lambda y, a: [1 - 1.4 * y[0] ** 2 + y[1], 0.3 * y[0]])
    found = ji.find_attractor(henon, jnp.zeros(3))
    assert found.kind == "chaos" and found.lyapunov_spectrum[1] == 0
    close(found.lyapunov_spectrum.sum(), np.log(0.3), atol=1e-9)
    close(found.lyapunov_spectrum[0], 0.4192, atol=4 * float(found.lyapunov_uncertainty[0]))


def test_a_timed_harvest_gives_a_cycle_or_extinction():
    fate = lambda p: ji.find_attractor(CULLED, jnp.array([0.5]), {"T": 2.0, "p": p}, impulses=400)
    assert (fate(0.3).kind, fate(0.8).kind) == ("cycle", "equilibrium")
    close(fate(0.3).lyapunov_spectrum, [(-1 - np.log(0.7)) / 2], atol=1e-9)


def test_escape_is_a_failure():
    found = logistic(4.5, throw=False)
    assert (found.kind, name(found)) == ("unresolved", "blow_up")
