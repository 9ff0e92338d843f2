"""Which computation gives each key of reference.json."""

from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import NamedTuple

from . import bifurcations, claims, connections, equilibria, fates, harvests
from .models import CATALOG, model_of


class Source(NamedTuple):
    cases: str  # a shell pattern for their names
    keys: tuple
    compute: Callable  # from the model to a dict that holds those keys
    needs_start: bool = False  # if so, `compute` also takes the case's start


def flip(cases, parameter, order, start, step):
    key = f"{parameter}_flip_{order}to{2 * order}"
    compute = lambda model: {key: bifurcations.flip(model, parameter, order, start, step)}
    return Source(cases, (key,), compute)


def harvest(cases, prices, *parameters):
    keys = "max_yield", *(f"argmax_{name}" for name in parameters), *CYCLE
    return Source(cases, keys, lambda model: harvests.best_harvest(model, prices, parameters))


CYCLE = "post", "period", "multiplier"
FATE = "fate", *CYCLE, "lyapunov_per_impulse", "lyapunov_per_time"
INVASION = "period", "multiplier/(1+beta)", "beta_star", "q_star"
EQUILIBRIA = tuple(
    label + suffix
    for model in CATALOG.values()
    for label in model.equilibria()
    for suffix in ("", ".eigenvalues", ".type", ".trace")
)

# The first that fits is taken.
SOURCES = [
    harvest("xiao-dai/harvest/prey*", harvests.PREY, "p"),
    harvest("xiao-dai/harvest/total*", harvests.BOTH, "p", "q"),
    harvest("huang-song/harvest/*", harvests.BOTH, "beta"),
    Source("*/semi-trivial*", INVASION, bifurcations.invasion),
    Source("zhang/*unstable-cycle", CYCLE, connections.zhang_cycle_beside_saddle),
    Source("*", FATE, fates.fate, needs_start=True),
    Source("*", EQUILIBRIA, equilibria.describe),
    Source("xiao-dai/*", ("x_A1", "x_B", "p0", "p_star"), connections.xiao_dai),
    Source("xiao-dai/*", ("dp_star/ddelta", "dp_star/dtau"), connections.xiao_dai_gradient),
    Source("ma/*", ("y_separatrix", "beta_superstable", "beta_crisis"), connections.ma),
    Source("zhang/*", ("u_A", "u_B", "q1_star", "q1_range_theorem_4.2"), connections.zhang),
    Source("zhang/*", ("n*r",), lambda model: {"n*r": model.n * model.r}),
    Source("huang-song/*", ("y_A", "y_B", "beta0", "beta_star"), connections.huang_song),
    Source("huang-song/*", ("dbeta_star/ddelta",), connections.huang_song_gradient),
    Source("huang-song/*", ("x_max", "y_amplitude"), fates.extent),
    Source("huang-song/*", ("hypotheses_hold",), claims.hypotheses),
    Source("huang-song/*", ("uncontrolled_limit",), claims.uncontrolled_limit),
    Source("huang-song/*", ("period_and_amplitude_increase_with_beta",), claims.growth_with_beta),
    flip("ma/*", "beta", 1, start=0.5, step=0.05),
    flip("ma/*", "beta", 2, start=0.85, step=0.02),
    flip("ma/*", "beta", 4, start=0.96, step=0.005),
    flip("zhang/*", "q1", 1, start=0.311, step=0.0001),
    flip("pei-wang/*", "q", 1, start=4, step=1),
    flip("pei-wang/*", "q", 2, start=18, step=1),
    flip("pei-wang/*", "q", 4, start=27, step=0.5),
    flip("pei-wang/*", "tau", 2, start=0.2, step=-0.01),
    flip("pei-wang/*", "tau", 4, start=0.08, step=-0.005),
    flip("pei-wang/*", "tau", 8, start=0.046, step=-0.001),
]


def source_of(name, key):
    """The source of this key in the case of this name, or None."""
    fitting = (each for each in SOURCES if key in each.keys and fnmatchcase(name, each.cases))
    return next(fitting, None)


def recompute(name, case):
    """The case's values, less any that no source gives. Of the stored ones it reads the keys."""
    model, results, values = model_of(case), {}, {}
    for key in case["values"]:
        source = source_of(name, key)
        if source is None:
            continue
        if source not in results:
            start = [case.get("start", model.start)] if source.needs_start else []
            results[source] = source.compute(model, *start)
        if key in results[source]:
            values[key] = results[source][key]
    return values
