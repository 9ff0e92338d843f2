"""A tumour grows by Gompertz's law between doses. Its logarithm obeys a linear equation, so there
is one stable cycle for every dose, however few cells it has. Expected values are closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.helpers import DATA, answer, close

TUMOUR = DATA / "cases" / "gompertz.toml"
MULTIPLIER = np.exp(-0.01 * 21)


def before_and_after(dose):
    kill = 0.3 * dose + 0.03 * dose**2
    return 1e12 * np.exp(-kill * np.array([MULTIPLIER, 1]) / (1 - MULTIPLIER))


@pytest.mark.parametrize(("dose", "start"), [(2, 1e9), (14, 1e9), (14, 1), (25, 1e9)])
def test_a_cycle_far_below_the_absolute_tolerance(dose, start):
    found = answer("cycle", TUMOUR, f"--set=d={dose}", f"--set=N={start}")
    close(found["before"]["N"] + found["after"]["N"], before_and_after(dose), rtol=2e-8)
    close(found["multipliers"], [[MULTIPLIER, 0]], rtol=1e-8)


@pytest.mark.slow
def test_such_a_cycle_is_no_equilibrium():
    found = answer("attractor", TUMOUR, "--set=d=20")
    assert found["kind"] == "cycle"
    close(found["state"]["N"], before_and_after(20)[1], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dose", [8, 13])
def test_a_population_that_only_gets_rarer_meets_no_limit(dose):
    found = answer("limits", TUMOUR, "--vary=d=0:14", f"--set=d={dose}")["limits"]["d"]
    assert (found["below"]["kind"], found["above"]["kind"]) == ("range", "range")


@pytest.mark.slow
@pytest.mark.parametrize("most", [1e3, 1e-6])
def test_a_requirement_that_spans_many_orders_of_magnitude(most):
    flags = "--minimize=d", "--vary=d=0:20", "--require=highest(N) <= most", f"--set=most={most}"
    least = brentq(lambda dose: np.log(before_and_after(dose)[0] / most), 0, 20, xtol=1e-12)
    close(answer("optimize", TUMOUR, *flags)["value"], least, rtol=1e-7)


@pytest.mark.slow
def test_a_branch_is_not_said_to_vanish_where_it_becomes_too_rare_to_follow():
    found = answer("continue", TUMOUR, "--vary=d=0:20", warns="could not be followed past")
    (branch,) = found["branches"]
    assert branch["ends"] == ["range", "stalled"]
    close(np.array(branch["multipliers"])[:, 0, 0], MULTIPLIER, rtol=1e-5)


@pytest.mark.slow
def test_nor_is_there_a_limit_where_slow_growth_brings_the_multiplier_near_one():
    found = answer("limits", TUMOUR, "--vary=a=3e-4:0.02")["limits"]["a"]
    assert found["below"]["kind"] == "range"
