"""What a model wants of a data file's columns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..equations import Equations
from ..errors import ModelError, brief
from ..expressions import names_in
from ..parser import canonical
from ..schema import Document


class Columns(NamedTuple):
    """The names that a model looks for in a header.

    `observable` are its states and definitions, and `observe` says how some were measured. `inputs`
    has the kind of each input. `doses` has, for each column whose rows fire an impulse, the
    parameters that the impulse reads; of these the `required` ones have no value of their own.
    `lasting` are the names that are read at other times too. `starts` says whether a start is a
    formula, and `acts_at_zero` whether a dose of 0 would change the state.
    """

    observable: list[str]
    observe: dict[str, dict[str, Any]]
    inputs: dict[str, str]
    doses: dict[str, list[str]]
    required: list[str]
    parameters: list[str]
    lasting: set[str]
    starts: bool
    acts_at_zero: Callable[[str], bool]

    @property
    def deviations(self) -> list[str]:
        named = (each.get("deviation") for each in self.observe.values())
        return [canonical(each) for each in named if isinstance(each, str)]

    @property
    def needed(self) -> list[str]:
        """The columns that a file must have."""
        return list(dict.fromkeys([*self.inputs, *self.doses, *self.required]))

    @property
    def is_driven(self) -> bool:
        """Whether the model takes values from its records."""
        return bool(self.needed) or self.starts


def _acts_at_zero(equations: Equations, args: dict[str, float], dose: str) -> bool:
    """Whether a jump that reads this column would change the state even where the column is 0."""
    if dose not in equations.doses[dose]:
        return False
    y = np.sqrt(2 + np.arange(len(equations.states)))
    own = (each for each in equations.system.impulses if getattr(each, "rows", None) == dose)
    return any((abs(each.jump(1.0, y, args | {dose: 0.0}) - y) > 1e-5).any() for each in own)  # pyright: ignore[reportArgumentType]


def columns_of(document: Document, equations: Equations) -> Columns:
    observable = [*equations.states, *equations.definitions]
    spelled = {canonical(name): name for name in (*observable, *equations.parameters)}
    observe = {spelled[canonical(name)]: how for name, how in document["observe"].items()}
    found = Columns(
        observable=observable,
        observe=observe,
        inputs={spelled[canonical(name)]: kind for name, kind in document["input"].items()},
        doses=equations.doses,
        required=document["columns"],
        parameters=list(equations.parameters),
        lasting=set().union(
            *equations.uses_between_rows().values(), *map(names_in, equations.definitions.values())
        ),
        starts=any(isinstance(value, str) for value in document["state"].values()),
        acts_at_zero=functools.partial(_acts_at_zero, equations, document["parameters"]),
    )
    for name in set(found.deviations) & spelled.keys():
        raise ModelError(f"[observe]: the deviation {brief(name)} is also a name in the model.")
    return found
