"""How a result shows itself: as a short table, when printed and in a notebook."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.core
import numpy as np

from ..tables import Table, as_columns, as_html, cell, facts
from .status import is_status, status_name

Result = TypeVar("Result", bound=type)
# A field's name, or a function that gives a further table of the result.
Part = str | Callable[[Any], Table]

_MOST_NUMBERS = 12


def summary(value: Any) -> str:
    """A value in one line, with the shape in place of a large array."""
    if is_status(value):
        value = status_name(value)
    if isinstance(value, Mapping):
        entries = [f"{key} = {summary(each)}" for key, each in list(value.items())[:_MOST_NUMBERS]]
        return ", ".join(entries + ["..."] * (len(value) > _MOST_NUMBERS))
    if not isinstance(value, np.ndarray | jax.Array):
        return cell(value)
    if value.size > _MOST_NUMBERS:
        return " x ".join(map(str, value.shape)) + " values"
    return "; ".join(map(cell, np.asarray(value))) if value.ndim > 1 else cell(value)


def _tables(result: Any, parts: tuple[Part, ...]) -> list[Table]:
    values = {
        part.replace("_", " "): getattr(result, part) for part in parts if isinstance(part, str)
    }
    texts = {name: text for name, value in values.items() if (text := summary(value))}
    tables = [facts(type(result).__name__, texts), *(f(result) for f in parts if callable(f))]
    return [table for table in tables if len(table.rows)]


def shown(*parts: Part) -> Callable[[Result], Result]:
    """Gives a class `str` and a notebook's display, from these parts."""

    def text(result: Any) -> str:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
            return repr(result)
        return "\n\n".join(map(as_columns, _tables(result, parts)))

    def decorate(kind: Result) -> Result:
        methods = {
            "__str__": text,
            "_repr_pretty_": lambda result, printer, cycle: printer.text(text(result)),
            "_repr_html_": lambda result: "".join(map(as_html, _tables(result, parts))),
        }
        for name, method in methods.items():
            setattr(kind, name, method)
        return kind

    return decorate
