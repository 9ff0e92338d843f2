"""The `sweep` command."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.attractors.classify import make_run
from ..analysis.saddles.manifolds import require_planar
from ..analysis.sweeps import AttractorStudy, CycleStudy, OptimumStudy, Study, ThresholdStudy
from ..core.options import make_settings, options_of
from ..core.status import explain
from ..model.errors import ModelError, brief
from ..model.model import spelling, tables_of
from ..model.schema import located
from ..parallel.grid import Grid
from ..parallel.sweep import run_sweep
from .job import Job, grid_values, once_each
from .optima import read_goal, search_for
from .orbits import require_periodic
from .report import Report, Table, drawn, facts

# The flags that each kind of sweep reads, with their defaults.
_FLAGS: dict[str, dict[str, Any]] = {
    "cycle": {"order": 1},
    "attractor": {"impulses": None, "transient": None, "max_order": 32, "keep": 64},
    "threshold": {"vary": ()},
    "optimum": {
        "vary": (),
        "maximize": None,
        "minimize": None,
        "require": (),
        "starts": 8,
        "allow_unstable": False,
        "order": 1,
    },
}


def _axis(job: Job, text: str) -> tuple[str, np.ndarray]:
    name, equals, values = text.partition("=")
    with located(f"--over {brief(text)}"):
        if not equals:
            raise ModelError("expected NAME=LO:HI:N, as in p=0:1:100.")
        return spelling(job.model, name), grid_values(values)


def make_study(job: Job, of: str, grid: Grid, **flags: Any) -> Study:
    flags = _FLAGS[of] | flags
    system, y, args, _ = job.prepared
    common = system, np.asarray(y), args, job.model.states, job.options, grid.size
    varied = [job.parameter("--vary", text, need_range=False) for text in flags.get("vary", ())]
    for name in grid.axes.keys() & dict(varied).keys():
        raise ValueError(
            f"{name} is both swept with --over and solved for with --vary. Choose one."
        )
    if of == "cycle":
        return CycleStudy(*common, flags["order"])
    if of == "attractor":
        return AttractorStudy(*common, make_run(flags.pop("impulses") or 1000, **flags))
    if of == "optimum":
        return OptimumStudy(*common, search_for(job, read_goal(job, **flags)))
    if len(varied) != 1:
        raise ValueError("A sweep of thresholds needs one --vary, the parameter to solve for.")
    require_planar(system, y, args, "A collapse threshold")
    return ThresholdStudy(*common, *varied[0])


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask. In the jaximp checkout, run: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError):
        raise ValueError(
            f"No Dask scheduler answers at {brief(address)}. Start one with `dask scheduler`."
        ) from None
    with client:
        yield client.get_executor(pure=False)


def _request(job: Job, of: str, flags: dict[str, Any]) -> dict[str, Any]:
    """All that decides the results, in a form that later releases can compare."""
    options: Any = options_of(make_settings(job.options))
    settings = {key: options[key] for key in ("rtol", "atol", "max_steps", "max_step_size")}
    settings["solver"] = type(options["solver"]).__name__
    tables = tables_of(job.model)
    return {
        "model": tables | {"order of states": job.model.states},
        "settings": settings,
        "analysis": {"of": of, **flags},
    }


def sweep_command(
    job: Job,
    of: str,
    over: tuple[str, ...],
    out: Path | None,
    scheduler: str | None,
    chunk: int | None,
    overwrite: bool,
    **flags: Any,
) -> Report:
    require_periodic(job, f"a sweep of the {of}")
    defaults = {key: value for each in _FLAGS.values() for key, value in each.items()}
    for key in (key for key in flags.keys() - _FLAGS[of].keys() if flags[key] != defaults[key]):
        raise ValueError(f"--{key.replace('_', '-')} does not apply to --of {of}. Leave it out.")
    flags = {key: flags[key] for key in _FLAGS[of]}
    grid = Grid(once_each("--over", (_axis(job, text) for text in over)))
    study = make_study(job, of, grid, **flags)
    with _cluster(scheduler) as executor:
        how = {"out": out, "overwrite": overwrite, "executor": executor, "chunk": chunk}
        table = run_sweep(study, study.rows, grid, lambda: _request(job, of, flags), **how)
    report = _summarise(table, grid, of)
    report.data["out"], report.saved = out and str(out), [str(out)] * bool(out)
    if len(grid.axes) <= 2 and report.status == "ok":
        report.figure = drawn("sweep_figure", job, table, of)
    return report


def _summarise(table: Any, grid: Grid, of: str) -> Report:
    result = lambda name: table[name + "_result" * (name in grid.axes)].values
    count = lambda values: dict(zip(*(x.tolist() for x in np.unique(values, return_counts=True))))
    statuses, solved = count(result("status")), result("status") == "ok"
    data = {"of": of, "points": grid.size, "counts": statuses} | (
        {} if of == "cycle" else {"kinds": count(result("kind")[solved])}
    )
    scalars = [
        name
        for name, values in table.items()
        if values.shape == grid.shape and values.dtype.kind == "f"
    ]
    finite = {name: table[name].values[np.isfinite(table[name].values)] for name in scalars}
    data["ranges"] = {
        name: [values.min(), values.max()] for name, values in finite.items() if values.size
    }
    ranges = Table(
        "", ["", "lowest", "highest"], [[name, *ends] for name, ends in data["ranges"].items()]
    )
    tables = [facts("Status", statuses), facts("Kind", data.get("kinds", {})), ranges]
    if solved.any():
        return Report("ok", data, tables, f"{grid.size:,} points.")
    status = max(statuses, key=lambda name: statuses[name])
    return Report(
        status, data, tables, f"None of the {grid.size:,} points has a result. {explain(status)}"
    )
