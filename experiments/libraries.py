"""jaximp's own solvers beside those that could replace them, for the benchmark's `solvers` section.

Each works on the same compiled cycles and exact gradients, so that only the method differs. The
expected values are the SciPy references of the tests.
"""

import functools
import json
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

import jaximp as ji
from jaximp.analysis.optimize.find import make_search
from jaximp.analysis.optimize.multistart import _starts_with_cycles, find_optimum
from jaximp.analysis.problem import examine
from jaximp.analysis.saddles.off_plane import follow_to_threshold
from jaximp.core.arguments import named_numbers

REFERENCE = json.loads((Path(__file__).parent.parent / "tests/data/reference.json").read_text())
# What a point with no cycle is said to cost, since SciPy needs a number.
NO_CYCLE = 1e3
SCIPY_OPTIONS = {"SLSQP": {"ftol": 1e-14}, "trust-constr": {"gtol": 1e-9, "maxiter": 300}}


def profit(cycle, args):
    return (cycle.removed(0) + cycle.removed(1) - args["cost"]) / cycle.period


def harvest_problem(case):
    """The search for a reference optimum, over the whole range of each rate; and that optimum."""
    model, values = ji.load(REFERENCE[case]["model"]), REFERENCE[case]["values"]
    best = {key.removeprefix("argmax_"): x for key, x in values.items() if "argmax" in key}
    args = model.parameters | REFERENCE[case]["parameters"]
    problem = examine(model.system, model.start, named_numbers(args, *best), {})
    search = make_search(problem, profit, dict.fromkeys(best, (0, 1)), ())
    return search, np.array(list(best.values()))


def by_jaximp(search):
    return np.array(list(find_optimum(search).parameters.values()))


def by_scipy(search, method):
    """The best of SciPy's results from the same starts."""
    starts = _starts_with_cycles(search)
    rows = np.flatnonzero(starts.has_cycle)
    return min(
        (descend(search.problem, starts.row(i), method) for i in rows), key=lambda x: x.fun
    ).x


def descend(problem, start, method):
    scale, seeds = abs(start.slopes[0]).max(), [start.seed]

    @functools.cache
    def sample(*u):
        point = problem.sample(np.clip([u], 0, 1), seeds[-1]).row(0)
        if not point.has_cycle:
            return np.full_like(point.values, -NO_CYCLE * scale), np.zeros_like(point.slopes)
        seeds.append(point.seed)
        return point.values, point.slopes

    cost = lambda u: tuple(-part[0] / scale for part in sample(*u))
    stable = NonlinearConstraint(
        lambda u: sample(*u)[0][1:], 0, np.inf, lambda u: sample(*u)[1][1:]
    )
    how = {"bounds": [(0, 1)] * len(start.u), "constraints": stable, "method": method}
    with warnings.catch_warnings(action="ignore"):
        return minimize(cost, start.u, jac=True, options=SCIPY_OPTIONS[method], **how)


def threshold_solvers(case, name):
    """By their labels, two ways to a reference threshold in the parameter `name`; and its value."""
    model = ji.load(REFERENCE[case]["model"])
    args = model.parameters | REFERENCE[case]["parameters"]
    problem = examine(model.system, model.start, named_numbers(args, name), {})
    solvers = {
        "planar manifolds": lambda: ji.find_threshold(model.system, model.start, args, name).value,
        "continuation": lambda: follow_to_threshold(problem, name, None).value,
    }
    return solvers, REFERENCE[case]["values"][f"{name}_star"]
