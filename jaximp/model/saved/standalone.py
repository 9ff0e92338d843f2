"""A model at its present values, as one file that needs no other."""

from typing import Any

from ..model import Model, chances_of, description_of, tables_of, typed_tables
from ..writing import toml_text


def standalone_text(model: Model) -> str:
    """It has the model's formulas, ranges and chances, but not its records or a fit's draws."""
    tables, typed = tables_of(model), typed_tables(model)
    tables["parameters"] = {
        name: _shortest(value, typed["parameters"][name])
        for name, value in model.parameters.items()
    }
    tables["range"] = {name: f"{low!r}:{high!r}" for name, (low, high) in model.system.ranges}
    tables |= {key: each for key, each in chances_of(model).items() if key != "posterior"}
    if description := description_of(model):
        tables["description"] = description
    return toml_text(tables)


def _shortest(value: float, text: str) -> Any:
    """The number, unless it was typed as a formula or with more digits than it has."""
    return value if text in (repr(value), f"{value:.0f}") else text
