"""A loaded model: its system, start and parameters, by name."""

import dataclasses
import functools
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.chance.distributions import standard_error
from ..core.display import shown, summary
from ..core.system import System, TimedImpulse, time_at
from ..errors import doubt
from ..tables import Table, facts
from .equations import Equations
from .errors import ModelError, located, unknown
from .expressions import constant
from .parser import canonical
from .schema import CHANCES, FORMAT, Document, find, read_document, without_uncertainty
from .uncertainty import correlations, distributions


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
    sections = _period_of(model) | chances_of(model)
    return facts("", {key: summary(section) for key, section in sections.items()})


@shown("name", "parameters", _formulas, _impulses, _forcing_and_chance)
@dataclasses.dataclass(frozen=True, repr=False)
class Model:
    """What `load` returns.

    Attributes:
        name: the title given in the file, or else the name or path that was loaded.
        system: the flow and its impulses.
        states: the names of the state's entries, in order.
        start: the state at time 0.
        parameters: a dict of values, usable as `args`.
        chances: what is uncertain or random, as keywords for `risk`; see `Chances`.
    """

    _document: Document
    _source: str

    @property
    def name(self) -> str:
        return self._document.get("name", self._source)

    @property
    def system(self) -> System:
        return equations_of(self).system

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self._document["state"])

    @property
    def start(self) -> Float[Array, " n"]:
        return jax.device_put(np.array(list(self._document["state"].values())))

    @property
    def parameters(self) -> dict[str, float]:
        return self._document["parameters"]

    @property
    def chances(self) -> dict[str, Any]:
        document, names = self._document, [*self.parameters, *self.states]
        uncertain = distributions("uncertain", document["uncertain"], names, "parameter or state")
        return {
            "uncertain": uncertain,
            "correlation": correlations(document["correlation"], uncertain),
            "random": distributions("random", document["random"], self.parameters, "parameter"),
            "states": self.states,
        }

    def standard_error(self, gradient: Mapping[str, Any]) -> float:
        """The standard error of a quantity with this gradient in the parameters, by the delta
        method."""
        return standard_error(gradient, self.chances["uncertain"], self.chances["correlation"])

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
            document["changed"] = [*document.get("changed", ()), name]
        return _checked(Model(without_uncertainty(document, map(str.strip, values)), self._source))

    def __repr__(self) -> str:
        return f"Model({self.name!r}, states={self.states}, parameters={self.parameters})"


def load(name_or_path: str | os.PathLike[str]) -> Model:
    """Read a model from the catalog or from a file.

    Args:
        name_or_path: a name that `jaximp models` lists, or the path of a model file.

    Returns:
        The model's system, start and parameters.

    Raises:
        ModelError: for any mistake, with the file, the key and the remedy.

    >>> ji.load("pei-wang").states
    ('x', 'y')
    """
    source = os.fspath(name_or_path)
    model = Model(read_document(find(source)), source)
    with located(source):
        _check_added(model)
        for name in model.chances["uncertain"].keys() & model.chances["random"]:
            raise ModelError(f"{name} is in both [uncertain] and [random]. Choose one.")
        return _checked(model)


def _checked(model: Model) -> Model:
    """Return the model, after checking its ranges, period, intervals and dates at its values."""
    system, args = model.system, model.parameters
    for name, (low, high) in system.ranges:
        if not low <= (value := (args | model._document["state"])[name]) <= high:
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


def _check_added(model: Model) -> None:
    """A parameter that an extending file adds and never uses is taken for a misspelt override."""
    document = model._document
    used = set().union(*equations_of(model).uses.values())
    used |= set(re.findall(r"\w+", canonical(str([document["analysis"], document["define"]]))))
    for name in document["added"]:
        if canonical(name) not in used:
            others = [other for other in model.parameters if other not in document["added"]]
            raise ModelError(f"[parameters]: nothing uses this {unknown('name', name, others)}")


def _period_of(model: Model) -> dict[str, str]:
    return {"period": model._document["period"]} if "period" in model._document else {}


def _sections(model: Model, *keys: str) -> dict[str, Any]:
    """The sections with these names that are not empty."""
    return {key: model._document[key] for key in keys if model._document[key]}


def chances_of(model: Model) -> dict[str, Any]:
    """The sections on noise, uncertainty and random values that the model has."""
    return _sections(model, *CHANCES)


def structure_of(model: Model) -> str:
    """The names, formulas and scales as JSON, without the values of the start and parameters."""
    formulas = {key: model._document[key] for key in ("define", "equations", "impulse", "scale")}
    formulas |= _period_of(model) | _sections(model, "noise", "range")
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
    keys += ["scale"] if model._document["scale"] else []
    head = {"format": FORMAT, "name": model.name, **_period_of(model)}
    return head | {key: model._document[key] for key in keys}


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
