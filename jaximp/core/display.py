"""How a result shows itself: as a short table, when printed and in a notebook."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import numpy as np

from ..tables import Table, as_columns, as_html, cell, facts
from .compile.closures import is_traced
from .status import NAMES, is_status, status_name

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


def _facts(result: Any, parts: tuple[Part, ...]) -> dict[str, str]:
    values = {part: getattr(result, part) for part in parts if isinstance(part, str)}
    if summary(values.get("status")) in NAMES[1:]:
        # A failed result's truth values mean nothing and cannot be NaN, so they are left out.
        values = {k: x for k, x in values.items() if summary(x) not in ("yes", "no")}
    return {k.replace("_", " "): text for k, x in values.items() if (text := summary(x))}


def _tables(result: Any, parts: tuple[Part, ...]) -> list[Table]:
    tables = [facts(type(result).__name__, _facts(result, parts))]
    tables += [part(result) for part in parts if callable(part)]
    return [table for table in tables if len(table.rows)]


def shown(*parts: Part) -> Callable[[Result], Result]:
    """Gives a class `str` and a notebook's display, from these parts."""

    def text(result: Any) -> str:
        if is_traced(result):
            return repr(result)
        return "\n\n".join(map(as_columns, _tables(result, parts)))

    def line(result: Any) -> str:
        """The one-line `repr`, as seen in a printed list. Equinox's own shows only the shapes."""
        if is_traced(result):
            return eqx.tree_pformat(result)
        listed = "; ".join(f"{name}: {text}" for name, text in _facts(result, parts).items())
        return f"{type(result).__name__}({listed})"

    def decorate(kind: Result) -> Result:
        methods = {
            "__str__": text,
            "_repr_pretty_": lambda result, printer, cycle: printer.text(text(result)),
            "_repr_html_": lambda result: "".join(map(as_html, _tables(result, parts))),
        }
        if issubclass(kind, eqx.Module):
            methods["__repr__"] = line
        for name, method in methods.items():
            setattr(kind, name, method)
        return kind

    return decorate
