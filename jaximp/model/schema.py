"""The tables of a model file: finding the file, following `extends`, and checking their form."""

import re
from pathlib import Path
from typing import Any

from .errors import ModelError, brief, located, unknown
from .expressions import constant
from .parser import canonical, is_name
from .reading import read_tables

FORMAT = 1
MAX_NAMES = 2000
MAX_EXTENDS = 16
CATALOG = Path(__file__).parent / "catalog"

SECTIONS = ("state", "parameters", "define", "equations", "scale")
_TEXTS = ("name", "description")
_KEYS = ("format", "extends", *_TEXTS, *SECTIONS, "impulse", "analysis")
_IMPULSE_KEYS = ("when", "every", "jump", "only_if", "at_start")

Document = dict[str, Any]


def catalog_names() -> list[str]:
    return sorted(path.stem for path in CATALOG.glob("*.toml"))


def find(name: str, folder: Path = Path()) -> Path:
    """The file meant by a catalog name or a path. The catalog comes first."""
    if name in catalog_names():
        return CATALOG / f"{name}.toml"
    try:
        if (path := folder / Path(name).expanduser()).exists():
            return path
    except (OSError, ValueError, RuntimeError):
        pass
    if re.search(r"[./\\]", name):
        raise ModelError(f"{name[:300]}: no such file. Check the path, or see `jaximp models`.")
    raise unknown("model", name, catalog_names())


def read_document(path: Path, children: tuple[Path, ...] = ()) -> Document:
    """The file's tables, laid over those of the file that it extends."""
    with located(str(path)):
        if path.resolve() in children or len(children) > MAX_EXTENDS:
            raise ModelError(f"extends is circular, or over {MAX_EXTENDS} files long. Shorten it.")
        tables = read_tables(path)
        own = _normalise(tables)
        if "extends" not in tables:
            return own
        with located("extends"):
            parent = find(_text(tables["extends"]), path.parent)
            return _overlay(read_document(parent, (*children, path.resolve())), own)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ModelError(f"expected text in quotes, but found {brief(value)}.")
    return value


def _formula(value: Any) -> str:
    return value if isinstance(value, str) else repr(constant(value))


def _table(place: str, table: Any, convert: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ModelError(f"{place}: expected name = value entries, but found {brief(table)}.")
    if len(table) > MAX_NAMES:
        raise ModelError(f"{place}: more than {MAX_NAMES:,} names, the limit for a section.")
    converted, seen = {}, set()
    for name, value in table.items():
        with located(f"{place} {name[:70]}"):
            if not is_name(name):
                raise ModelError(
                    "not a legal name. Start with a letter; use letters, digits and _."
                )
            if canonical(name) in seen:
                raise ModelError("this name is used twice, in two spellings. Remove one.")
            seen.add(canonical(name))
            converted[name] = convert(value)
    return converted


def _tables(tables: Document, key: str) -> list[dict[str, Any]]:
    listed = tables.get(key, [])
    listed = [listed] if isinstance(listed, dict) else listed
    if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
        raise ModelError(f"{key}: write each one as a table under [[{key}]].")
    return listed


def _impulse(table: dict[str, Any]) -> dict[str, Any]:
    for key in table.keys() - set(_IMPULSE_KEYS):
        raise unknown("key", key, _IMPULSE_KEYS)
    if ("when" in table) == ("every" in table):
        raise ModelError('give either when = "x >= h" or every = "T".')
    if "every" in table and table.keys() & {"only_if", "at_start"}:
        raise ModelError("only_if and at_start go with when, not with every. Remove them.")
    if "jump" not in table:
        raise ModelError('jump is missing. Add one, such as jump = { x = "x/2" }.')
    if not isinstance(table.get("at_start", False), bool):
        raise ModelError("at_start: write true or false, without quotes.")
    impulse = {**table, "jump": _table("jump", table["jump"], _formula)}
    for key in table.keys() & {"when", "every", "only_if"}:
        with located(key):
            impulse[key] = _formula(table[key])
    return impulse


def _normalise(tables: Document) -> Document:
    """Numbers as floats and formulas as text, with every section present."""
    if tables.get("format", FORMAT) != FORMAT:
        raise ModelError(f"format: this jaximp reads format {FORMAT} only. Upgrade jaximp.")
    for key in tables.keys() - set(_KEYS):
        raise unknown("key", key, _KEYS)
    document: Document = {"impulse": [], "analysis": _tables(tables, "analysis"), "added": []}
    for key in tables.keys() & set(_TEXTS):
        with located(key):
            document[key] = _text(tables[key])
    for key, convert in zip(SECTIONS, (constant, constant, _formula, _formula, constant)):
        document[key] = _table(f"[{key}]", tables.get(key, {}), convert)
    for number, table in enumerate(_tables(tables, "impulse"), 1):
        with located(f"[[impulse]] {number}"):
            document["impulse"].append(_impulse(table))
    return document


def _overlay(base: Document, own: Document) -> Document:
    merged = {**base, **own, "impulse": own["impulse"] or base["impulse"]}
    for key in SECTIONS:
        spelled = {canonical(name): name for name in base[key]}
        merged[key] = base[key] | {spelled.get(canonical(k), k): v for k, v in own[key].items()}
    # A misspelt override would otherwise pass as a new parameter.
    merged["added"] = [name for name in merged["parameters"] if name not in base["parameters"]]
    return merged
