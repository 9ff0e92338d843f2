"""Tables for people, as aligned text or as HTML."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

_MOST_ROWS = 40


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


def records(rows: Sequence[dict[str, Any]], title: str = "") -> Table:
    """A table with a column for each key."""
    return Table(title, list(rows[0]) if rows else (), [list(row.values()) for row in rows])


def facts(title: str, entries: dict[str, Any]) -> Table:
    """A table with a row for each key."""
    return Table(title, (), list(entries.items()))


def cell(value: Any) -> str:
    """A value for people, with no more digits than the default tolerances support."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return ", ".join(map(cell, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, complex):
        return f"{value.real:.7g}{value.imag:+.7g}i" if value.imag else cell(value.real)
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value + 0.0:.8g}"
    return "" if value is None else str(value)


def to_digits(value: float, digits: int) -> str:
    return f"{value:.{digits}g}" if math.isfinite(value) else "-"


def shortened(table: Table) -> list[list[str]]:
    """The cells of a table, without the middle of a long one."""
    rows: Iterable[Sequence[Any]] = table.rows
    if len(table.rows) > _MOST_ROWS:
        rows = [*table.rows[:6], ["..."] * len(table.rows[0]), *table.rows[-6:]]
    return [[cell(value) for value in row] for row in rows]


def as_columns(table: Table) -> str:
    """Aligned text. Unlike a box drawn to the terminal's width, it never cuts a number short."""
    rows = [list(table.header)] * bool(table.header) + shortened(table)
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join([table.title] * bool(table.title) + list(lines))


def as_html(table: Table) -> str:
    row = lambda tag, cells: "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)
    rows = [row("th", table.header)] if table.header else []
    rows += [row("td", cells) for cells in shortened(table)]
    body = "".join(f"<tr>{each}</tr>" for each in rows)
    return f"<table><caption>{escape(table.title)}</caption>{body}</table>"
