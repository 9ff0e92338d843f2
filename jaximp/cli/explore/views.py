"""From the numbers that the page sends to what it shows. Nothing else is taken from the page."""

import dataclasses
import shlex
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaximp as ji

from ... import defaults
from ...analysis.overview import LongRun, long_run, portrait_in, slider_ranges
from ...core.records.driven import has_records
from ...errors import BadInput, collected_doubts
from ...model.model import chances_of, changed_values, source_of, typed_tables
from ...model.saved.standalone import standalone_text
from ...plot.style import with_margin
from ...ranges import Range, range_of
from ..figures import has_portrait, save, series_and_phase_plane
from ..job import Job
from . import traces
from .verdicts import is_collapse, verdict

_SAMPLES = 1500
_MOST_IMPULSES = 2000
# The periods of the first cycle that the path shows, and the time that it shows if there is none.
_TURNS = 6
_UNTIL = 100.0


class Setting(NamedTuple):
    """The page's controls. The job has its values, and `plane` and `slider` are indices."""

    job: Job
    until: float
    plane: tuple[int, int]
    slider: int


def _numbers(sent: Mapping[str, Any], key: str, count: int) -> list[float]:
    values = sent.get(key)
    is_number = lambda x: type(x) in (int, float) and abs(x) < 1e300
    if not (isinstance(values, list) and len(values) == count and all(map(is_number, values))):
        raise BadInput(f"{key} must be a list of {count} finite numbers.")
    return list(map(float, values))


def _indices(sent: Mapping[str, Any], key: str, count: int, size: int) -> list[int]:
    values = _numbers(sent, key, count)
    if not all(x in range(size) for x in values):
        raise BadInput(f"{key} must hold whole numbers below {size}.")
    return list(map(int, values))


class Explorer:
    """`solver` has the command's own flags for the solver, and `notes` its warnings."""

    def __init__(self, job: Job, solver: Mapping[str, Any], notes: Sequence[str] = ()):
        self.job, self.solver, self.notes = job, solver, list(notes)
        if chances_of(job.model) or has_records(job.model.system):
            self.notes.append("This is the model with no chance, and after any records have ended.")
        self.ranges = slider_ranges(*job.problem)
        count = len(job.model.states)
        chosen = [*job.figure_options.states, *range(count)]
        plane = [*dict.fromkeys(chosen), 0][:2]
        with collected_doubts():
            run = self._long_run(job)[0]
        until = _TURNS * float(run.cycle.period) if run and run.cycle else _UNTIL
        self.first = Setting(job, float(f"{until:.2g}"), (plane[0], plane[1]), 0)
        # The axes keep what the first view shows, so that they stay still as a slider moves.
        self.extent = np.asarray(job.model.start)[None]
        with collected_doubts():
            self.extent = self._extent(self._path(self.first), None)
        self.view(self.first)

    def description(self) -> dict[str, Any]:
        model, first = self.job.model, self.first
        sliders = [
            {"name": name, "value": value, "range": self.ranges[name]}
            for name, value in model.parameters.items()
        ]
        states = [{"name": k, "value": x} for k, x in self.job.named(model.start).items()]
        controls = {"until": first.until, "plane": first.plane}
        return {"name": model.name, "parameters": sliders, "states": states, **controls}

    def read(self, sent: Any) -> Setting:
        if not isinstance(sent, dict):
            raise BadInput("Expected a JSON object of lists of numbers.")
        model, count = self.job.model, len(self.job.model.states)
        own = model.parameters | self.job.named(model.start)
        given = _numbers(sent, "parameters", len(self.ranges)) + _numbers(sent, "start", count)
        changed = {name: x for name, x in zip(own, given) if x != own[name]}
        for name, value in changed.items():
            low, high = range_of(model.system.ranges, name)
            if not low <= value <= high:
                raise BadInput(f"{name} must lie in its range, which is {low:g} to {high:g}.")
        (until,) = _numbers(sent, "until", 1)
        if not until > 0:
            raise BadInput("The time to show must be positive.")
        across, up = _indices(sent, "plane", 2, count)
        (slider,) = _indices(sent, "slider", 1, max(1, len(self.ranges)))
        with collected_doubts():
            return Setting(self.job.with_values(changed), until, (across, up), slider)

    def _long_run(self, job: Job) -> tuple[LongRun | None, str]:
        """Or why the model has none, as with a list of dates."""
        try:
            return long_run(*job.problem, self.job.model.start, job.options), ""
        except BadInput as error:
            return None, str(error)

    def _path(self, setting: Setting) -> ji.Path:
        how: dict[str, Any] = {"samples": _SAMPLES, "max_impulses": _MOST_IMPULSES, "throw": False}
        return ji.simulate(*setting.job.problem, setting.until, **how, **setting.job.options)

    def _extent(self, path: ji.Path, orbit: ji.Path | None) -> np.ndarray:
        points = np.vstack([self.extent, path.y, *([orbit.y] if orbit else [])])
        points = points[np.isfinite(points).all(axis=1)]
        return np.array([points.min(axis=0), points.max(axis=0)])

    def view(self, setting: Setting) -> dict[str, Any]:
        job, plane = setting.job, list(setting.plane)
        system, _, args = job.problem
        with collected_doubts() as doubts:
            (run, refusal), path = self._long_run(job), self._path(setting)
            cycle = run.cycle if run else None
            orbit = cycle and ji.cycle_path(system, cycle, args, **job.options)
        box = np.array([with_margin(each, 0.12) for each in self._extent(path, orbit).T[plane]])
        box = np.where(np.isnan(job.figure_options.box), box, job.figure_options.box)
        curves = traces.orbits(path, orbit, cycle, plane)
        if plane == [0, 1] and has_portrait(job, system):
            with collected_doubts():
                portrait = portrait_in(*job.problem, box, job.options)
            curves = traces.portrait(portrait, job.model.states) + curves
        if (status := str(ji.status_name(path.status))) != "ok":
            doubts.append(f"The path stops early, with the status {status}.")
        return {
            "verdict": verdict(job, run) if run else refusal,
            "is_stable": bool(run and run.fate.stable and not is_collapse(job, run.fate)),
            "warnings": [*self.notes, *doubts],
            "command": self._command(setting, run),
            "start": job.model.start,
            "series": traces.series(path, job.model.states, plane),
            "plane": curves,
            "box": box,
        }

    def _command(self, setting: Setting, run: LongRun | None) -> str:
        """The command that gives the verdict in full."""
        model, more = setting.job.model, []
        name = "simulate" if run is None else "cycle" if run.is_reached else "attractor"
        if run is None:
            more = ["--until", repr(setting.until)]
        elif run.is_reached and run.fate.order != defaults.ORDER and model.system.impulses:
            more = ["--order", str(int(run.fate.order))]
        typed = typed_tables(model)["parameters"]
        for key, value in changed_values(model).items():
            more += ["--set", f"{key}={typed.get(key, value)}"]
        for key, value in self.solver.items():
            if value is not None and (key, value) != ("max_steps", defaults.MAX_STEPS):
                more += [f"--{key.replace('_', '-')}", str(value)]
        return shlex.join(["jaximp", name, source_of(model), *more])

    def limits_question(self, setting: Setting) -> tuple[Job, str, Range]:
        if not self.ranges:
            raise BadInput("This model has no parameter.")
        name, (low, high) = list(self.ranges.items())[setting.slider]
        value = setting.job.model.parameters[name]
        return setting.job, name, (min(low, value), max(high, value))

    def file(self, setting: Setting) -> str:
        return standalone_text(setting.job.model)

    def figure(self, setting: Setting) -> bytes:
        own, count = setting.job.figure_options, len(setting.job.model.states)
        states = tuple(dict.fromkeys([*setting.plane, *(own.states or range(count))]))
        job = dataclasses.replace(
            setting.job, figure_options=dataclasses.replace(own, states=states)
        )
        with collected_doubts(), tempfile.TemporaryDirectory() as folder:
            run, path = self._long_run(job)[0], self._path(setting)
            cycles = [run.cycle] if run and run.cycle else []
            figure = series_and_phase_plane(job, job.model.system, path, path=path, cycles=cycles)
            save(figure, file := Path(folder) / "figure.png", job)
            return file.read_bytes()
