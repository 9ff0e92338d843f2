"""A loaded model: its system, start and parameters, by name."""

import dataclasses
import functools
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.chance.distributions import Distribution, standard_error
from ..core.chance.table import doubt_tied
from ..core.display import shown, summary
from ..core.records.calendar import Calendar
from ..core.records.driven import with_inputs, without_records
from ..core.records.ends import RecordsEnd
from ..core.records.inputs import padded
from ..core.records.series import Series
from ..core.records.starts import started
from ..core.system import System, TimedImpulse, time_at
from ..errors import doubt
from ..tables import Table, facts
from .data.columns import columns_of
from .data.keys import Reading, reading_of
from .data.times import Axis, calendar_from, unit_of_time
from .equations import Equations
from .errors import ModelError, brief, located, unknown
from .expressions import constant
from .parser import canonical
from .saved.draws import read_draws
from .saved.table import end_name
from .schema import (
    CHANCES,
    FORMAT,
    Document,
    without_uncertainty,
)
from .uncertainty import correlations, distributions

# The columns of a file of draws that only number its rows.
_INDEX_COLUMNS = "chain", "draw", ""


def _formulas(model: "Model") -> Table:
    document = model._document
    rates = {canonical(name): text for name, text in document["equations"].items()}
    rows = [[name, x, rates[canonical(name)]] for name, x in document["state"].items()]
    rows += [[name, None, f"= {text}"] for name, text in document["define"].items()]
    return Table("", ["", "start", "rate"], rows)


def _impulses(model: "Model") -> Table:
    trigger = lambda table: ", ".join(f"{k} {summary(x)}" for k, x in table.items() if k != "jump")
    return Table(
        "Impulses", (), [[trigger(x), summary(x["jump"])] for x in model._document["impulse"]]
    )


def _forcing_and_chance(model: "Model") -> Table:
    sections = _period_of(model) | _sections(model, "input", "observe") | chances_of(model)
    return facts("", {key: summary(section) for key, section in sections.items()})


@shown("name", "parameters", _formulas, _impulses, _forcing_and_chance)
@dataclasses.dataclass(frozen=True, repr=False)
class Model:
    """What `load` returns.

    Attributes:
        name: the title given in the file, or else the name or path that was loaded.
        system: the flow and its impulses, with the inputs of the model's records.
        states: the names of the state's entries, in order.
        start: the state at the time `t0`, at the model's own parameters.
        t0: 0, unless the model comes from `at_end_of_records`.
        parameters: a dict of values, usable as `args`.
        chances: what is uncertain or random, as keywords for `risk`; see `Chances`.
        prior: the distributions in `[prior]`, as `fit` takes them.
        calendar: how its records write the time.
    """

    _document: Document
    _source: str
    # The one series that drives the model, or a function that reads it from its file on demand.
    _records: Series | Callable[[], Series | None] | None = dataclasses.field(
        default=None, compare=False
    )
    _records_have_ended: bool = False
    # For a forecast: the end of the records, and the name of their series.
    _end: tuple[RecordsEnd, str] | None = None

    def _series(self) -> Series | None:
        return self._records() if callable(self._records) else self._records

    @property
    def name(self) -> str:
        return self._document.get("name", self._source)

    @property
    def system(self) -> System:
        system = equations_of(self).system
        if self._records_have_ended:
            return without_records(system)
        series = self._series()
        return with_inputs(system, {**system.inputs, **series.inputs}) if series else system

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self._document["state"])

    @property
    def start(self) -> Float[Array, " n"]:
        return jax.device_put(self.start_at(self.parameters))

    @property
    def t0(self) -> float:
        return self._end[0].t0 if self._end else 0.0

    def start_at(self, args: Mapping[str, Any]) -> Float[Array, " n"]:
        """The start at the parameters `args`, which may be traced."""
        numbers = [0.0 if isinstance(x, str) else x for x in self._document["state"].values()]
        y: Any = np.array(numbers)
        if not (formulas := start_formulas(self)):
            return y
        return started(y, args, self.states, formulas, padded(self.system.inputs, exactly=True))

    @property
    def calendar(self) -> Calendar:
        if series := self._series():
            return series.calendar
        keys = self._document["records"]
        unit = unit_of_time(keys.get("time_unit"))
        axis = Axis(unit, keys.get("origin"), keys.get("date_order"), takes_records(self))
        found = calendar_from(axis)
        # Numbers in the records may have another unit than the model, which only they can show.
        return Calendar() if axis.unit and data_of(self) and not found.is_dated else found

    @property
    def parameters(self) -> dict[str, float]:
        return self._document["parameters"]

    @property
    def chances(self) -> dict[str, Any]:
        optional = {"start": start_formulas(self), "draws": draws_of(self), "t0": self.t0}
        stated = stated_chances(self)
        if self._end:
            stated["uncertain"] = {
                k: x for k, x in stated["uncertain"].items() if k in self.parameters
            }
        return {k: x for k, x in optional.items() if x} | stated | {"states": self.states}

    @property
    def prior(self) -> dict[str, Distribution]:
        columns = [*self.states, *self._document["define"], "impulse_dates"]
        errors = [f"{kind}_{column}" for kind in ("noise", "size") for column in columns]
        names = [*self.parameters, *self.states, *errors]
        return distributions("prior", self._document["prior"], names, "parameter")

    def standard_error(self, gradient: Mapping[str, Any]) -> float:
        """The standard error of a quantity with this gradient in the parameters, by the delta
        method."""
        stated = stated_chances(self)
        return standard_error(gradient, stated["uncertain"], stated["correlation"])

    def with_values(self, values: Mapping[str, float | str]) -> "Model":
        """A copy with other parameter or start values. It shares compiled code with this one.

        A value given here is no longer uncertain, or random.

        Args:
            values: for each name, a number or a formula of numbers.

        Returns:
            The new model.

        Raises:
            ModelError: if a name is unknown, a value is not a finite number, or the new values make
                a period, an interval or a date invalid.
        """
        document = self._document | {
            key: dict(self._document[key]) for key in ("state", "parameters")
        }
        for given, value in values.items():
            name = spelling(self, given)
            with located(name):
                document["state" if name in self.states else "parameters"][name] = constant(value)
            if name in self.parameters:
                texts = document["typed"]["parameters"] | {name: str(value).strip()}
                document["typed"] = document["typed"] | {"parameters": texts}
            document["changed"] = [*document.get("changed", ()), name]
        document = without_uncertainty(document, map(str.strip, values))
        return checked(dataclasses.replace(self, _document=document))

    def with_records(self, series: Series | None) -> "Model":
        """A copy that is driven by the inputs of this series, or by none. It shares compiled code
        with this one.

        Args:
            series: one of those that `read_data` gives.

        Returns:
            The new model.
        """
        if not isinstance(series, Series | None):
            raise TypeError("with_records takes one jaximp.Series, such as read_data(...)[0].")
        return dataclasses.replace(self, _records=series, _records_have_ended=False)

    def __repr__(self) -> str:
        return f"Model({self.name!r}, states={self.states}, parameters={self.parameters})"


def stated_chances(model: Model) -> dict[str, Any]:
    """The distributions in the model's own tables."""
    document, names = model._document, [*model.parameters, *model.states]
    uncertain = distributions("uncertain", document["uncertain"], names, "parameter or state")
    return {
        "uncertain": uncertain,
        "correlation": correlations(document["correlation"], uncertain),
        "random": distributions("random", document["random"], model.parameters, "parameter"),
    }


def posterior_of(model: Model) -> dict[str, Any]:
    return model._document["posterior"]


def own_records(model: Model) -> Series | None:
    return model._series()


def _draw_column(model: Model, name: str) -> str:
    """The column of the saved draws that holds a parameter, or the start of a state."""
    if name in model.states and model._end:
        return end_name(name, model._end[1])
    is_own = name in model.states and len(posterior_of(model)["ends"]) > 1
    if is_own and (series := own_records(model)):
        return f"{name}[{series.name}]"
    return name


def _is_fixed(model: Model, name: str) -> bool:
    """A start that a later file gives is for time 0, and so leaves a forecast its own."""
    if name in model.states and model._end:
        return name in changed_values(model)
    return canonical(name) in posterior_of(model)["fixed"]


def draws_of(model: Model) -> dict[str, np.ndarray]:
    """The saved draws of the parameters and the start, but for those that have since been fixed."""
    if not (posterior := posterior_of(model)):
        return {}
    saved = {canonical(name): column for name, column in read_draws(posterior).items()}
    columns = {k: canonical(_draw_column(model, k)) for k in (*model.parameters, *model.states)}
    found = {name: saved[column] for name, column in columns.items() if column in saved}
    if not (found or posterior["ends"]):
        raise ModelError(f"no column of {posterior['draws']} names a parameter or a state.")
    if not posterior["ends"] and (unused := saved.keys() - {*columns.values(), *_INDEX_COLUMNS}):
        doubt(f"the draws of {brief(', '.join(sorted(unused)))} name nothing, and are left out.")
    for each in posterior["warnings"]:
        doubt(f"in the fit, {each}")
    kept = {name: column for name, column in found.items() if not _is_fixed(model, name)}
    for name in sorted(found.keys() - kept.keys()):
        doubt_tied(name, found[name], kept)
    return kept


def start_formulas(model: Model) -> dict[str, Any]:
    """For each state whose start is a formula, that function of `args`."""
    return {name: function for name, (function, _) in _compiled_starts(model).items()}


def _compiled_starts(model: Model) -> dict[str, tuple[Any, set[str]]]:
    found = {}
    for name, text in model._document["state"].items():
        if isinstance(text, str):
            with located(f"[state] {name}"):
                found[name] = equations_of(model).of_parameters(text)
    return found


def names_in_start(model: Model) -> set[str]:
    """The names that the formulas of the start depend on, in their canonical form."""
    return set().union(*(names for _, names in _compiled_starts(model).values()))


def names_in_use(model: Model) -> set[str]:
    """The names that the equations, the impulses or the start depend on, likewise."""
    return set().union(*equations_of(model).uses.values(), names_in_start(model))


def checked(model: Model) -> Model:
    """Return the model, after checking its ranges, period, intervals and dates at its values."""
    system, args = after_records(model).system, model.parameters
    start = dict(zip(model.states, after_records(model).start_at(args).tolist()))
    for name in (name for name, value in start.items() if not np.isfinite(value)):
        raise ModelError(f"[state] {name}: the formula gives {start[name]}. Check its parameters.")
    for name, (low, high) in system.ranges:
        if not low <= (value := (args | start)[name]) <= high:
            doubt(f"{name} = {value:g} lies outside its range, which is {low:g} to {high:g}.")
    if system.period is not None:
        _check_times("period", time_at(system.period, args), zero=False)
    for number, clock in enumerate(system.impulses, 1):
        if not isinstance(clock, TimedImpulse):
            continue
        if clock.every is not None:
            _check_times(f"[[impulse]] {number}: every", clock.interval(args), zero=False)
        if clock.first is not None or clock.at is not None:
            key = "first" if clock.at is None else "at"
            _check_times(f"[[impulse]] {number}: {key}", clock.dates(args), zero=True)
    return model


def _check_times(place: str, times: Array, zero: bool) -> None:
    for time in np.ravel(times):
        if not (0 < time < np.inf or (zero and time == 0)):
            wanted = "finite and not negative" if zero else "positive and finite"
            raise ModelError(f"{place}: must be {wanted}, not {time:g}.")


def _period_of(model: Model) -> dict[str, str]:
    return {"period": model._document["period"]} if "period" in model._document else {}


def _sections(model: Model, *keys: str) -> dict[str, Any]:
    """The sections with these names that are not empty."""
    return {key: model._document[key] for key in keys if model._document[key]}


def chances_of(model: Model) -> dict[str, Any]:
    """The sections on noise, uncertainty and random values that the model has."""
    sections = _sections(model, *CHANCES)
    if posterior := posterior_of(model):
        return sections | {"posterior": {"draws": posterior["draws"].name}}
    return sections


def structure_of(model: Model) -> str:
    """The names, formulas and scales as JSON, without the values of the start and parameters."""
    formulas = {key: model._document[key] for key in ("define", "equations", "impulse", "scale")}
    formulas |= _period_of(model) | _sections(model, "noise", "range", "input")
    return json.dumps({"state": model.states, "parameters": [*model.parameters], **formulas})


def equations_of(model: Model) -> Equations:
    return _compile(structure_of(model))


@functools.lru_cache(maxsize=128)
def _compile(structure: str) -> Equations:
    """Models that differ only in values get the same functions, and so the same compiled code."""
    return Equations(json.loads(structure))


def spelling(model: Model, name: str, *, states: bool = True) -> str:
    """A parameter's or a state's name as the file spells it."""
    known = [*model.parameters, *(model.states if states else ())]
    for other in known:
        if canonical(other) == canonical(name.strip()):
            return other
    raise unknown("parameter or state" if states else "parameter", name, known)


def tables_of(model: Model) -> dict[str, Any]:
    """The deterministic part of the model, as the tables of one file that extends nothing.
    `chances_of` gives the random part."""
    keys = ["state", "parameters", "define", "equations", "impulse"]
    keys += [key for key in ("scale", "input") if model._document[key]]
    head = {"format": FORMAT, "name": model.name, **_period_of(model)}
    return head | {key: model._document[key] for key in keys}


def typed_tables(model: Model) -> dict[str, Any]:
    """The tables that `Equations` takes, with each parameter and formula as it was typed."""
    tables = json.loads(structure_of(model)) | model._document["typed"]
    # The columns of the records are parameters too, though nobody typed them.
    return tables | {"parameters": dict.fromkeys(model.parameters, "0") | tables["parameters"]}


def after_records(model: Model) -> Model:
    """The model once its records have ended; see `without_records`."""
    return dataclasses.replace(model.with_records(None), _records_have_ended=True)


def takes_records(model: Model) -> bool:
    """Whether records may drive the model, and do not only observe it."""
    return columns_of(model._document, equations_of(model)).is_driven


def data_of(model: Model) -> Path | None:
    """The file of records that the model names."""
    return model._document["records"].get("data")


def reading_for(model: Model, path: Path, given: Reading) -> Reading:
    return reading_of(model._document["records"], path, given)


def description_of(model: Model) -> str:
    return model._document.get("description", "")


def analyses_of(model: Model) -> list[dict[str, Any]]:
    return model._document["analysis"]


def place_of_time(model: Model) -> str:
    """The file, and the key of its first formula that reads `t`."""
    places = (place for place, names in equations_of(model).uses.items() if "t" in names)
    return f"{model._source}: {next(places)}"


def source_of(model: Model) -> str:
    return model._source


def files_of(model: Model) -> list[Path]:
    """The model's own file, and the files that it extends."""
    return model._document["files"]


def changed_values(model: Model) -> dict[str, float]:
    """The starts and parameters that `with_values` has set since the model was loaded."""
    values = model._document["state"] | model.parameters
    return {name: values[name] for name in model._document.get("changed", ())}
