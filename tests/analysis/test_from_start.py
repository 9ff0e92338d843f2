"""The best policy that works from the start, and optima that lie on a limit."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import DATA, answer, close, name

pytestmark = pytest.mark.slow

STERILE, WOLBACHIA, CHAIN = (
    DATA / "cases" / f"{x}.toml" for x in ("sterile", "wolbachia", "chain")
)
# A pest with an Allee threshold, killed at the rate u + v. It has equilibria where
# (1 - x)(x - 0.2) = u + v, and so a fold at u + v = 0.16.
PEST = ji.System(lambda t, y, a: y * ((1 - y) * (y - 0.2) - a["u"] - a["v"]))
GONE = [lambda cycle, args: 0.01 - cycle.mean(0)]


def least(model, parameter, *more, **how):
    return answer("optimize", model, "--minimize", parameter[0], "--vary", parameter, *more, **how)


def remove(start, cost, vary):
    problem = PEST, jnp.array([start]), {"u": 0.0, "v": 0.0}, cost, vary
    return ji.optimize(
        *problem, require=GONE, minimize=True, from_start=True, throw=False, collapse=False
    )


def effort(cycle, args):
    return args["u"]


def test_the_least_release_that_removes_a_mosquito():
    best = least(STERILE, "b=0.001:1", "--require", "mean(w) <= 0.01", "--from-start")
    close(best["value"], 0.03057135949, 1e-8)
    assert (best["at_limit"]["kind"], best["at_limit"]["side"], best["reached"]) == (
        "fold",
        "above",
        True,
    )
    assert "approached" in best["message"]


def test_the_least_release_that_spreads_an_infection():
    best = least(WOLBACHIA, "u=0.001:0.1", "--require", "lowest(p) >= 0.9", "--from-start")
    close(best["value"], 0.005584116394, 1e-8)


@pytest.mark.parametrize("more", [("--set", "y=0"), ("--require", "mean(y) <= 1e-9")])
def test_the_least_release_that_keeps_an_invader_out(more):
    best = least(CHAIN, "p=0.1:2", *more)
    close([best["value"], best["at_limit"]["gradient"]["T"]], [0.85, 0.085], 1e-8)
    close(best["sensitivity"]["T"], 0.085, 1e-5)
    assert best["at_limit"]["kind"] == "transcritical" and best["reached"]


@pytest.mark.parametrize("start, kind, value", [(0.9, "fold", 0.16), (0.4, "basin", 0.12)])
def test_a_common_pest_needs_the_fold_and_a_rarer_one_only_its_basin(start, kind, value):
    best = remove(start, effort, {"u": (0, 0.5)})
    assert (name(best), best.at_limit.kind) == ("ok", kind)
    close(best.value, value, 1e-7)


def test_a_pest_that_dies_out_anyway_needs_no_limit():
    best = remove(0.1, effort, {"u": (0, 0.5)})
    assert (name(best), best.at_limit, best.value, best.reached) == ("ok", None, 0, True)


def test_too_little_effort_is_infeasible_though_extinction_is_stable():
    best = remove(0.9, effort, {"u": (0, 0.15)})
    assert name(best) == "infeasible" and "policies tried" in best.message


def test_two_efforts_share_the_work_along_the_fold():
    cost = lambda cycle, args: args["u"] ** 2 + 3 * args["v"] ** 2
    best = remove(0.9, cost, {"u": (0, 0.3), "v": (0, 0.3)})
    assert name(best) == "ok"
    close(best.value, 0.0192, 1e-7)
    close(list(best.parameters.values()), np.array([0.12, 0.04]), atol=1e-5)


def test_the_least_vaccination_when_the_total_is_conserved():
    def field(t, y, a):
        s, i, r = y
        return jnp.array([0.5 * r - 2 * s * i, (2 * s - 1) * i, i - 0.5 * r])

    pulse = ji.TimedImpulse(1.0, lambda t, y, a: y + a["u"] * y[0] * jnp.array([-1.0, 0, 1]))
    problem = (
        ji.System(field, pulse),
        jnp.array([0.9, 0.1, 0]),
        {"u": 0.3},
        effort,
        {"u": (0.01, 0.9)},
    )
    gone = [lambda cycle, args: 1e-9 - cycle.mean(1)]
    best = ji.optimize(*problem, require=gone, minimize=True, from_start=True, collapse=False)
    # Half are immune on average if this many are just after a campaign.
    immune, kept = 0.25 / -np.expm1(-0.5), np.exp(-0.5)
    close(best.value, immune * (1 - kept) / (1 - immune * kept), 1e-7)


def test_the_search_goes_on_past_extinction_to_where_a_requirement_binds():
    cull = ji.TimedImpulse(1.0, lambda t, y, a: (1 - a["u"]) * y)
    problem = ji.System(lambda t, y, a: y * (1 - y), cull), jnp.array([0.5]), {"u": 0.9}, effort
    few = [lambda cycle, args: 0.02 - cycle.mean(0)]
    best = ji.optimize(*problem, {"u": (0.01, 0.98)}, require=few, minimize=True, from_start=True)
    # On the cycle the mean is 1 + log(1 - u).
    close(best.value, -np.expm1(-0.98), 1e-8)
    assert best.at_limit is None
