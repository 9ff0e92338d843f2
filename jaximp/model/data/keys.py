"""What a model file says of its records: where they are, how to read them, and what each column
is for."""

import datetime
import hashlib
import os
from pathlib import Path
from typing import Any, NamedTuple

from ...defaults import COUNTS, ERRORS
from ...errors import doubt
from ..errors import ModelError, brief, located, unknown
from ..expressions import constant

_OVER_GAPS = " over gaps"
INPUTS = tuple(between + gaps for gaps in ("", _OVER_GAPS) for between in ("hold", "linear"))
_MEASUREMENT_KEYS = ("errors", "deviation", "before")


class Reading(NamedTuple):
    """How to read a data file. These are keywords of `read_data`, and keys of a model file."""

    time_unit: str | None = None
    origin: float | str | None = None
    series: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None


# These describe one file, and say nothing of another.
_OF_ONE_FILE = ("data", "data_sha256", "decimal", "date_order", "sheet")
KEYS = ("data", "data_sha256", *Reading._fields)


def input_kind(value: Any) -> str:
    if value not in INPUTS:
        raise unknown("kind of input", str(value), INPUTS)
    return value


def between_rows(kind: str) -> Any:
    """What an input of this kind does between its rows; see `Input`."""
    return kind.removesuffix(_OVER_GAPS)


def bridges_gaps(kind: str) -> bool:
    return kind.endswith(_OVER_GAPS)


def measurement(table: Any) -> dict[str, Any]:
    """One checked entry of `[observe]`. A `deviation` is a column's name, or a number."""
    if not isinstance(table, dict):
        raise ModelError(f'expected a table such as {{ errors = "log" }}, not {brief(table)}.')
    for key in table.keys() - set(_MEASUREMENT_KEYS):
        raise unknown("key", key, _MEASUREMENT_KEYS)
    if table.get("errors", ERRORS[0]) not in ERRORS:
        raise unknown("kind of errors", str(table["errors"]), ERRORS)
    if not isinstance(table.get("before", False), bool):
        raise ModelError("before: write true or false, without quotes.")
    if "deviation" in table and table.get("errors") in COUNTS:
        raise ModelError("the spread of a count follows from its mean. Remove deviation.")
    if not isinstance(deviation := table.get("deviation", ""), str) and constant(deviation) <= 0:
        raise ModelError("deviation: give the name of a column, or a positive number.")
    return table


def source_keys(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The checked keys that say where the records are and how to read them. `data` is relative to
    the model's `folder`."""
    found = {key: tables[key] for key in KEYS if key in tables}
    for key, value in found.items():
        with located(key):
            if key == "origin" and not isinstance(value, str):
                is_date = isinstance(value, datetime.date)
                found[key] = value.isoformat() if is_date else constant(value)
            elif not isinstance(value, str) or "\0" in value:
                raise ModelError(f"expected text in quotes, but found {brief(value)}.")
    if "data" in found:
        found["data"] = folder / os.path.expanduser(found["data"])
    return found


def for_another_file(keys: dict[str, Any]) -> dict[str, Any]:
    """The keys that still hold if another file is read in place of the model's own."""
    return {k: x for k, x in keys.items() if "data" not in keys or k not in _OF_ONE_FILE}


def reading_of(keys: dict[str, Any], path: Path, given: Reading) -> Reading:
    """How to read the file at `path`: as `given`, and otherwise as the model's `keys` say."""
    own = keys if "data" in keys and is_same_file(keys["data"], path) else for_another_file(keys)
    return Reading(*(own.get(k) if x is None else x for k, x in given._asdict().items()))


def is_same_file(one: Path, other: Path) -> bool:
    return os.path.exists(one) and os.path.exists(other) and one.samefile(other)


def digest_of(path: Path) -> str | None:
    """The file's SHA-256, or None if it cannot be read twice. Line ends do not count, since version
    control may change them."""
    try:
        content = path.read_bytes() if path.is_file() else None
    except OSError:
        return None
    return content and hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest() or None


def doubt_changed(keys: dict[str, Any]) -> None:
    """Warn if the records are no longer those to which the model was fitted."""
    if "data" not in keys or "data_sha256" not in keys:
        return
    digest, path = digest_of(keys["data"]), os.path.normpath(keys["data"])
    if digest is None:
        doubt(f"this fit was made to the records in {path}, which are no longer there.")
    elif digest != keys["data_sha256"]:
        doubt(f"the records in {path} have changed since this fit was made to them. Fit again.")
