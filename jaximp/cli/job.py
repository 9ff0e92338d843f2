"""A model with the command line's values and tolerances, and the syntax of ranges and grids."""

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from ..core.options import SOLVERS, Options, make_settings, solver_named
from ..core.scales import scaled_atol
from ..core.system import System
from ..model.errors import ModelError, brief, located, unknown
from ..model.expressions import constant
from ..model.loading import load, read_data
from ..model.model import Model, after_records, data_of, spelling, takes_records
from ..model.saved.forecast import at_end_of_records, end_of
from ..parallel.grid import check_fits
from ..ranges import Range, check_range, range_of


@dataclasses.dataclass
class FigureOptions:
    """The user's flags for a figure. `states` are indices. A figure that has no choice of states
    leaves `states_were_read` false, which gives a warning."""

    xlim: Range | None = None
    ylim: Range | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    size: tuple[float, float] | None = None
    title: bool = True
    states: tuple[int, ...] = ()
    states_were_read: bool = False

    def states_to_draw(self, default: Iterable[int]) -> Sequence[int]:
        """The user's choice, or else the default."""
        self.states_were_read = True
        return self.states or tuple(default)

    @property
    def box(self) -> np.ndarray:
        """The limits as the box of a phase portrait."""
        return np.array([limits or (np.nan, np.nan) for limits in (self.xlim, self.ylim)])


@dataclasses.dataclass(frozen=True)
class Job:
    """The `model` is that after its records, unless the job comes from `recorded`."""

    model: Model
    options: Options
    figure_options: FigureOptions = dataclasses.field(default_factory=FigureOptions)

    @property
    def problem(self) -> tuple[System, Array, dict[str, float]]:
        """The system, start and parameters: the first three arguments of every analysis."""
        return self.model.system, self.model.start, self.model.parameters

    def named(self, states: ArrayLike | Sequence[float]) -> dict[str, Any]:
        """The states along the last axis, by name."""
        return dict(zip(self.model.states, np.moveaxis(np.asarray(states), -1, 0)))

    def describe(self, box: np.ndarray) -> str:
        sides = zip(self.model.states, box)
        return ", ".join(f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in sides)

    def with_values(self, values: Mapping[str, float]) -> "Job":
        return dataclasses.replace(self, model=self.model.with_values(values))

    def recorded(self, data: str | None = None, pick: str | None = None, **reading: Any) -> "Job":
        """The job with its model driven by the records in the file `data`, or else by its own."""
        is_wanted = takes_records(self.model) or any(
            x is not None for x in (pick, *reading.values())
        )
        if data is None and not (data_of(self.model) and is_wanted):
            given = {"pick": pick, **reading}
            for key in (key for key, value in given.items() if value is not None):
                raise ModelError(f"--{key.replace('_', '-')} needs records. Name a data file.")
            return dataclasses.replace(self, model=self.model.with_records(None))
        series = {each.name: each for each in read_data(data, self.model, **reading)}
        if pick is None and len(series) > 1:
            raise ModelError(
                f"the records hold {len(series)} series. Choose one, as in "
                f"--pick {brief(next(iter(series)))}."
            )
        if pick is not None and pick not in series:
            raise unknown("series", pick, series)
        chosen = next(iter(series.values())) if pick is None else series[pick]
        return dataclasses.replace(self, model=self.model.with_records(chosen))

    def with_horizon(self, until: float | None, ahead: float | None) -> tuple["Job", float | None]:
        """The job and its end time. For a forecast it starts at the end of its records."""
        if ahead is None:
            return self, until
        if until is not None or not 0 < ahead < np.inf:
            raise ModelError(
                "--ahead takes a positive, finite time, and stands in place of --until."
            )
        with located("--ahead"):
            model = at_end_of_records(self.model, **self.options)
        return dataclasses.replace(self, model=model), end_of(model).time + ahead

    def parameter(
        self, flag: str, text: str, need_range: bool = True, states: bool = False
    ) -> tuple[str, Any]:
        """The name and the bounds in NAME=LO:HI. Without `need_range` the bounds may be None, and
        with it they are by default the model's range. With `states` it may be a state's name."""
        name, equals, bounds = text.partition("=")
        with located(f"{flag} {brief(text)}"):
            name = spelling(self.model, name, states=states)
            own = range_of(self.model.system.ranges, name)
            if need_range and not equals and np.isfinite(own).all():
                return name, own
            return name, _range(name, bounds) if equals or need_range else None

    def ranges(self, flag: str, texts: Sequence[str]) -> dict[str, Range]:
        return once_each(flag, (self.parameter(flag, text) for text in texts))

    def state(self, name: str) -> int:
        if (name := spelling(self.model, name)) not in self.model.states:
            raise unknown("state", name, self.model.states)
        return self.model.states.index(name)

    def box(self, texts: Sequence[str]) -> np.ndarray | None:
        box = np.full((len(self.model.states), 2), np.nan)
        for text in texts:
            name, _, bounds = text.partition("=")
            with located(f"--box {brief(text)}"):
                box[self.state(name)] = _range(name, bounds)
        return box if texts else None


def once_each(flag: str, pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for name, value in pairs:
        if name in found:
            raise ModelError(f"{flag} names {name} twice. Give it once.")
        found[name] = value
    return found


def _range(name: str, text: str) -> Range:
    if text.count(":") != 1:
        raise ModelError(f"expected a range, as in {name}=0:1.")
    low, high = map(constant, text.split(":"))
    return check_range(name, (low, high))


def grid_values(text: str) -> np.ndarray:
    """The values meant by LO:HI:N, LO:HI:N:log or A,B,C."""
    if ":" not in text:
        return np.array([constant(item) for item in text.split(",")])
    low, high, *rest = text.split(":")
    if not rest or rest[1:] not in ([], ["log"]):
        raise ModelError("expected LO:HI:N, LO:HI:N:log or a list such as 0.1,0.2,0.5.")
    low, high, count = map(constant, (low, high, rest[0]))
    if count < 1 or not count.is_integer():
        raise ModelError(
            f"the number of points must be a whole number of at least 1, not {count:g}."
        )
    if rest[1:] and not low * high > 0:
        raise ModelError("a logarithmic grid needs both ends on one side of zero.")
    check_fits(int(count))
    return (np.geomspace if rest[1:] else np.linspace)(low, high, int(count))


def make_job(flags: dict[str, Any]) -> Job:
    """Build the job from the flags that analyses share, and remove those from `flags`."""
    model = after_records(load(flags.pop("model")))
    for text in flags.pop("settings"):
        name, equals, value = text.partition("=")
        with located(f"--set {brief(text)}"):
            if not equals:
                raise ModelError("expected NAME=VALUE, as in p=0.5.")
            model = model.with_values({name: value})
    given = {key: flags.pop(key, None) for key in Options.__annotations__}
    options: Any = {key: value for key, value in given.items() if value is not None}
    if "solver" in options:
        by_name = {name.lower(): name for name in SOLVERS}
        if options["solver"].lower() not in by_name:
            raise unknown("solver", options["solver"], SOLVERS)
        options["solver"] = solver_named(by_name[options["solver"].lower()])
    options.setdefault("atol", scaled_atol(model.system, model.start, model.parameters))
    make_settings(options)
    return Job(model, options, _figure_options(Job(model, options), flags))


def _size(text: str) -> tuple[float, float]:
    sides = [constant(side) for side in re.split("[x×]", text.lower())]
    if len(sides) != 2 or not all(2 <= side <= 40 for side in sides):
        raise ModelError("expected a width and a height of 2 to 40 inches, as in 6.5x4.")
    return sides[0], sides[1]


def _figure_options(job: Job, flags: dict[str, Any]) -> FigureOptions:
    readers = {
        "xlim": lambda text: _range("--xlim", text),
        "ylim": lambda text: _range("--ylim", text),
        "xlabel": str,
        "ylabel": str,
        "size": _size,
        "states": lambda text: tuple(dict.fromkeys(map(job.state, text.split(",")))),
    }
    given = {}
    for key, read in readers.items():
        if (text := flags.pop(key)) is not None:
            with located(f"--{key} {brief(text)}"):
                given[key] = read(text)
    return FigureOptions(**given, title=not flags.pop("no_title"))
