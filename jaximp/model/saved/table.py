"""The `[posterior]` table of a saved fit: where its draws are, and where its records end."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from ...errors import doubt
from ..errors import ModelError, brief, located, unknown

_TYPES = {"draws": str, "draws_sha256": str, "bands": str, "warnings": list, "ends": list}
_TYPES |= {"model_sha256": str}
# The parts of a model on which its draws depend. Saved fits hold their digest, so keep this list.
_FITTED = ("state", "parameters", "define", "equations", "impulse", "period", "noise", "input")
_FITTED += ("observe", "prior", "range")
_END_TYPES = {"series": str, "time": int | float, "before": bool, "state": dict}


def _check(table: Any, types: dict[str, Any]) -> None:
    if not isinstance(table, dict):
        raise ModelError(f"expected name = value entries, but found {brief(table)}.")
    for key, value in table.items():
        if key not in types:
            raise unknown("key", key, types)
        if not isinstance(value, types[key]) or "\0" in str(value):
            raise ModelError(f"{key}: {brief(value)} is not what fit --save writes. Fit again.")


def posterior_table(table: Any, folder: Path) -> dict[str, Any]:
    """The checked table, with its paths taken from the model's `folder`. It is empty if it names no
    draws. `fixed` will list the names that have since been given a value."""
    with located("[posterior]"):
        _check(table, _TYPES)
        for end in table.get("ends", ()):
            _check(end, _END_TYPES)
            is_sound = end.keys() == _END_TYPES.keys() and 0 <= end["time"] < float("inf")
            if not (is_sound and all(isinstance(x, int | float) for x in end["state"].values())):
                raise ModelError("ends: this is not what fit --save writes. Fit again.")
    if not table.get("draws"):
        return {}
    files = {k: folder / os.path.expanduser(table[k]) for k in ("draws", "bands") if k in table}
    return {"warnings": [], "ends": [], "fixed": [], **table, **files}


def model_digest(document: dict[str, Any]) -> str:
    """The SHA-256 of what was fitted. Comments, spaces and the order of names do not count."""
    text = json.dumps({key: document.get(key) for key in _FITTED}, sort_keys=True, default=str)
    return hashlib.sha256(text.replace(" ", "").encode()).hexdigest()


def doubt_edited(document: dict[str, Any], path: Path) -> None:
    """Warn if a saved fit, or a file that it extends, has been edited since it was saved."""
    if (digest := document["posterior"].get("model_sha256")) and digest != model_digest(document):
        doubt(
            f"the model has been edited since {path.name} was fitted, and its draws and their "
            "states are still those of the old one. Fit again. To change only the future, use "
            "--set, or a file that extends the fit."
        )


def end_name(state: str, series: str) -> str:
    """The column of a state's values at the end of the records."""
    return f"{state}[end of {series}]" if series else f"{state}[end]"
