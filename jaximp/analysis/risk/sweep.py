"""The risk of collapse at each point of a grid, from the same random numbers."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from ... import defaults
from ...core.arguments import Parameters
from ...core.chance.noise import diffusion_of
from ...core.options import options_of
from ...core.records.driven import during, has_records
from ...core.records.starts import started
from ...core.status import status_name
from ...core.system import Function, System
from ...errors import kept_apart
from ...parallel.grid import Columns, Grid
from ...parallel.identity import fingerprint
from ..cycles.measures import quantity_function
from ..problem import Problem
from ..sweeps import Rows, Study, pose_sweep, run_study, take_rows
from .ensemble import Chances, Ensemble, pose
from .find import doubt_bias
from .result import Risk, summarise
from .sample import first_step, sample
from .summary import PathSums, Report, values_of
from .survey import surveyed

if TYPE_CHECKING:
    from xarray import Dataset


@dataclasses.dataclass
class RiskStudy(Study):
    """A sweep of the risk. `probes` are the few points of the grid that choose the shared step."""

    ensemble: Ensemble
    names: tuple[str, ...]
    paths: int
    step: float | None
    probes: list[dict[str, float]]

    rows: ClassVar[int] = 8

    @functools.cached_property
    def shared_step(self) -> float:
        """The step at which every point starts. Points with the same step see the same noise, but
        unless the user fixed the step, a point whose bias is too large shortens its own."""
        if self.step is not None:
            return self.step
        steps = [first_step(self.ensemble, 0)]
        for ensemble, rate_scale in (surveyed(self.ensemble.at(values)) for values in self.probes):
            if ensemble.signs is not None:
                steps.append(
                    sample(ensemble, self.paths, min(*steps, first_step(ensemble, rate_scale))).step
                    or 0
                )
        return min(steps)

    def __call__(self, columns: Rows, places: np.ndarray) -> Columns:
        rows = [self._at(take_rows(columns, i)) for i in range(len(places))]
        return {key: ((), np.array([row[key] for row in rows])) for key in rows[0]}

    def _at(self, values: Rows) -> dict[str, Any]:
        ensemble, _ = surveyed(self.ensemble.at(values))
        found = sample(ensemble, self.paths, self.shared_step, self.step is None)
        doubt_bias(found)
        return _row(summarise(found, self.names, float(ensemble.times[-1])))


def _row(found: Risk) -> dict[str, Any]:
    own = {
        "status": status_name(found.status),
        "probability": found.probability,
        "probability_error": found.probability_error,
        "probability_low": found.interval[0],
        "probability_high": found.interval[1],
        "bias": found.bias,
        "failed": sum(found.failures.values()),
    }
    reports = [
        # NetCDF allows no slash in a name.
        {
            name.replace("/", " per ") + end: x
            for end, x in (("", each.mean), ("_error", each.error))
        }
        for name, each in found.reports.items()
    ]
    return kept_apart(own, *reports)


def _probes(grid: Grid) -> list[dict[str, float]]:
    """The middle, first and last points of the grid's diagonal."""
    at = lambda share: {k: float(x[round(share * (len(x) - 1))]) for k, x in grid.axes.items()}
    return [at(0.5), at(0), at(1)]


def _traced(ensemble: Ensemble, problem: Problem) -> PyTree:
    """The noise, the collapse, the reports and the records at one point. The problem's fingerprint
    leaves these out, so the store identifies them by the trace of this function."""
    assert ensemble.collapse is not None
    y, args = problem.y, problem.args
    t = y[0]
    integral = lambda quantity, discounted: (
        quantity_function(quantity, y.size)(t, y, args) + discounted
    )
    sums = PathSums(y, t + 1, t > 0, t + 2, y + 3, integral)
    noise = ensemble.system.noise and diffusion_of(ensemble.system, t, y, args)
    return (
        noise,
        jnp.asarray(ensemble.collapse(t, y, args)),
        values_of(ensemble.reports, sums, args),
        started(y, args, ensemble.states, ensemble.start, {}) if ensemble.start else None,
        _with_records(ensemble.system, problem) if has_records(ensemble.system) else None,
    )


def _with_records(system: System, problem: Problem) -> PyTree:
    """The system's functions as its inputs drive them, and the inputs' tables."""
    driven = problem._replace(system=during(system, problem.y[0]).system)
    return driven.all_functions(), system.inputs


def sweep_risk(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    over: Mapping[str, ArrayLike],
    until: float,
    collapse: Function,
    *,
    report: Mapping[str, Report] | None = None,
    paths: int = defaults.PATHS,
    seed: int = 0,
    discount: float | None = None,
    step: float | None = None,
    **keywords: Any,
) -> "Dataset":
    """The risk of collapse at each point of a grid, with common random numbers.

    Args:
        system, y, args, until, collapse, report, paths, seed, discount, step: as in `risk`.
        over: the values of each swept parameter or start, which is then no longer uncertain.
        keywords: the `Chances`, and those of `sweep_cycles`.

    Returns:
        A dataset with `status`, `probability` with its `_error`, `_low` and `_high`, the `bias`,
        the number of paths that `failed`, and each report's mean with its `_error`.

    Raises:
        FileExistsError: if `out` holds another sweep, and `overwrite` is not set.
        TypeError, ValueError: as `risk` and `sweep` do.
    """
    chances: dict[str, Any] = {
        key: keywords.pop(key, None) or {} for key in Chances.__annotations__
    }
    chances["uncertain"] = {k: x for k, x in chances["uncertain"].items() if k not in over}
    template, grid = pose_sweep(system, y, args, over, chances["states"] or None, keywords)
    report, how = report or {}, chances | dict(options_of(template.problem.settings))
    problem = system, y, template.problem.args, [until], collapse, [*report.values()]
    ensemble = pose(*problem, seed, discount, how, list(grid.axes))

    def analysis() -> dict[str, Any]:
        functions = fingerprint(lambda row: _traced(ensemble, template.fill(row)), grid.axes)
        numbers = {"until": until, "paths": paths, "seed": seed, "discount": discount, "step": step}
        stated = {key: x for key, x in chances.items() if key not in ("start", "draws", "t0")}
        # These are left out unless they are set, to match stores from before they existed.
        stated |= {
            k: x for k, x in {"draws": ensemble.draws.digest, "t0": chances["t0"]}.items() if x
        }
        return {"of": "risk", "reports": list(report), **functions, **numbers, **stated}

    study = RiskStudy(template, grid.size, ensemble, tuple(report), paths, step, _probes(grid))
    return run_study(study, grid, analysis, **keywords)
