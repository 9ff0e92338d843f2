"""The tables of a model file: finding the file, following `extends`, and checking their form."""

import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from .data import keys as records
from .errors import ModelError, brief, located, unknown
from .expressions import CONSTANTS, constant, names_in
from .functions import defined_name, signature
from .parser import canonical, is_name, parse
from .reading import read_tables
from .saved.table import doubt_edited, posterior_table
from .xpp.translate import is_ode_file, read_ode

FORMAT = 1
MAX_NAMES = 2000
MAX_EXTENDS = 16
CATALOG = Path(__file__).parent / "catalog"

CHANCES = ("noise", "uncertain", "correlation", "random")
SECTIONS = ("state", "parameters", "define", "equations", "scale", "range", *CHANCES)
SECTIONS += ("input", "observe", "prior")
_TYPED = ("parameters", "define", "equations")
_TEXTS = ("name", "description")
_KEYS = ("format", "extends", *_TEXTS, "period", *records.KEYS, *SECTIONS, "impulse", "analysis")
_KEYS += ("posterior",)
_TRIGGERS = ("when", "every", "at", "rows")
_FLAGS = ("at_start", "after_jump")
_IMPULSE_KEYS = (*_TRIGGERS, "jump", "only_if", "first", *_FLAGS)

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
    """The file's tables, laid over those of the file that it extends. `children` are the files
    already being read that extend this one."""
    with located(str(path)):
        if path.resolve() in children or len(children) > MAX_EXTENDS:
            raise ModelError(f"extends is circular, or over {MAX_EXTENDS} files long. Shorten it.")
        tables = read_ode(path) if is_ode_file(path) else read_tables(path)
        document = document_of(tables, path, children)
        if "posterior" in tables:
            doubt_edited(document, path)
        return document


def document_of(tables: dict[str, Any], path: Path, children: tuple[Path, ...] = ()) -> Document:
    """The document that a file at `path` with these tables would give."""
    own = _normalise(tables) | {"files": [path.resolve()]}
    own["records"] = records.source_keys(tables, path.parent)
    if "posterior" in tables:
        own["posterior"] = posterior_table(tables["posterior"], path.parent)
    if "extends" not in tables:
        return {"posterior": {}} | own
    with located("extends"):
        parent = find(_text(tables["extends"]), path.parent)
        return _overlay(read_document(parent, (*children, path.resolve())), own)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ModelError(f"expected text in quotes, but found {brief(value)}.")
    return value


def _formula(value: Any) -> str:
    return value if isinstance(value, str) else repr(constant(value))


def _start(value: Any) -> float | str:
    """A number, or the text of a formula that has names in it."""
    is_formula = isinstance(value, str) and names_in(parse(value)) - {*CONSTANTS, "inf", "nan"}
    return value if is_formula else constant(value)


def _range(value: Any) -> list[float]:
    """The ends in "0:1" or [0, 1]. One that is left out, or is inf, is infinite."""
    ends = value.split(":") if isinstance(value, str) else value
    if not isinstance(ends, list) or len(ends) != 2:
        raise ModelError(f'expected a range such as "0:1" or "0:", but found {brief(value)}.')
    low, high = (_end(end, side) for end, side in zip(ends, (-math.inf, math.inf)))
    if not low < high:
        raise ModelError(f"give the lower end first; found {low:g} and {high:g}.")
    return [low, high]


def _end(value: Any, open_end: float) -> float:
    text = str(value).strip().lower().replace("−", "-").replace("∞", "inf")
    if text.lstrip("+-") == "inf":
        return float(text)
    return constant(value) if text else open_end


def _state_of(key: str) -> str:
    """The state in a key such as x, dx/dt or x'."""
    match = re.fullmatch(r"d(.+?)\s*/\s*dt|(.+?)['’′]", key.strip())
    return match[1] or match[2] if match else key


def _table(place: str, table: Any, convert: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ModelError(f"{place}: expected name = value entries, but found {brief(table)}.")
    if len(table) > MAX_NAMES:
        raise ModelError(f"{place}: more than {MAX_NAMES:,} names, the limit for a section.")
    converted, seen = {}, set()
    for name, value in table.items():
        with located(f"{place} {name[:70]}"):
            name = _state_of(name) if place == "[equations]" else name
            if not (is_name(name) or (place == "[define]" and signature(name))):
                raise ModelError(
                    "not a legal name. Start with a letter; use letters, digits and _."
                )
            if defined_name(name) in seen:
                raise ModelError("this name is used twice, in two spellings. Remove one.")
            seen.add(defined_name(name))
            converted[name] = convert(value)
    return converted


def _tables(tables: Document, key: str) -> list[dict[str, Any]]:
    listed = tables.get(key, [])
    listed = [listed] if isinstance(listed, dict) else listed
    if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
        raise ModelError(f"{key}: write each one as a table under [[{key}]].")
    return listed


def _impulse(table: dict[str, Any], formula: Callable[[Any], str] = _formula) -> dict[str, Any]:
    for key in table.keys() - set(_IMPULSE_KEYS):
        raise unknown("key", key, _IMPULSE_KEYS)
    if len(table.keys() & set(_TRIGGERS)) != 1:
        raise ModelError('give either when = "x >= h", every = "T", at = [2, 5] or rows = "dose".')
    if "rows" in table and not (isinstance(table["rows"], str) and is_name(table["rows"])):
        raise ModelError('rows: give the name of a column, as in rows = "dose".')
    if "first" in table and "every" not in table:
        raise ModelError("first: goes with every. Remove it.")
    for key in table.keys() & set(_FLAGS):
        if "when" not in table:
            remedy = "For a jump at time 0, make 0 a date." if key == "at_start" else "Remove it."
            raise ModelError(f"{key}: goes with when, not with dates. {remedy}")
        if not isinstance(table[key], bool):
            raise ModelError(f"{key}: write true or false, without quotes.")
    if "jump" not in table:
        raise ModelError('jump is missing. Add one, such as jump = { x = "x/2" }.')
    impulse = {**table, "jump": _table("jump", table["jump"], formula)}
    for key in table.keys() & {"when", "every", "first", "only_if", "at"}:
        with located(key):
            impulse[key] = _dates(table[key]) if key == "at" else formula(table[key])
    return impulse


def _dates(value: Any) -> list[str]:
    dates = value if isinstance(value, list) else [value]
    if not 0 < len(dates) <= MAX_NAMES:
        raise ModelError(f"give from 1 to {MAX_NAMES:,} dates, as in at = [2, 5].")
    return list(map(_formula, dates))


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
    if "period" in tables:
        with located("period"):
            document["period"] = _formula(tables["period"])
    row = lambda table: _table("with", table, constant)
    converters = _start, constant, _formula, _formula, constant, _range
    converters += _formula, _text, row, _text
    converters += records.input_kind, records.measurement, _text
    for key, convert in zip(SECTIONS, converters):
        document[key] = _table(f"[{key}]", tables.get(key, {}), convert)
    for number, table in enumerate(_tables(tables, "impulse"), 1):
        with located(f"[[impulse]] {number}"):
            document["impulse"].append(_impulse(table))
    return document | {"typed": _typed(tables)}


def _typed(tables: Document) -> Document:
    """The parameters and formulas that these checked tables give, with no number rounded."""
    typed: Document = {key: _table(f"[{key}]", tables.get(key, {}), str) for key in _TYPED}
    if "period" in tables:
        typed["period"] = str(tables["period"])
    if impulses := _tables(tables, "impulse"):
        typed["impulse"] = [_impulse(table, str) for table in impulses]
    return typed


def _overlaid_section(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """`base` updated with `own`. An overridden name keeps its position and spelling in `base`, but
    an overridden function takes its argument names from `own`."""
    entries = {defined_name(key): (key, value) for key, value in base.items()}
    for key, value in own.items():
        old = entries.get(defined_name(key), (key,))[0]
        entries[defined_name(key)] = old if is_name(old) and is_name(key) else key, value
    return dict(entries.values())


def with_row_columns(document: Document) -> Document:
    """The document, with a parameter for each undeclared name that an impulse with `rows` reads.
    Those are listed as its `columns`."""
    declared = {defined_name(k) for key in ("state", "parameters", "define") for k in document[key]}
    names = set()
    for number, table in enumerate(document["impulse"], 1):
        if "rows" in table:
            texts = [table["rows"], table.get("only_if", "0"), *table["jump"].values()]
            with located(f"[[impulse]] {number}"):
                names.update(*(names_in(parse(text)) for text in texts))
    columns = sorted(names - declared - {"t", *CONSTANTS})
    parameters = document["parameters"] | dict.fromkeys(columns, 0.0)
    return document | {"parameters": parameters, "columns": columns}


def without_uncertainty(document: Document, names: Iterable[str]) -> Document:
    """The document with these names no longer uncertain, or random."""
    fixed = set(map(canonical, names))
    others = lambda table: {k: v for k, v in table.items() if canonical(k) not in fixed}
    correlation = {name: others(row) for name, row in others(document["correlation"]).items()}
    known = {key: others(document[key]) for key in ("uncertain", "random")}
    if posterior := document["posterior"]:
        known["posterior"] = posterior | {"fixed": sorted({*posterior["fixed"], *fixed})}
    return document | known | {"correlation": correlation}


def _overlay(base: Document, own: Document) -> Document:
    # A name with a new value or distribution loses its inherited distribution and correlations.
    base = without_uncertainty(
        base, [*own["state"], *own["parameters"], *own["uncertain"], *own["random"]]
    )
    merged = {**base, **own, "impulse": own["impulse"] or base["impulse"]}
    merged["files"] = own["files"] + base["files"]
    kept = (
        records.for_another_file(base["records"]) if "data" in own["records"] else base["records"]
    )
    merged["records"] = kept | own["records"]
    for key in SECTIONS:
        merged[key] = _overlaid_section(base[key], own[key])
    merged["typed"] = base["typed"] | own["typed"]
    for key in _TYPED:
        merged["typed"][key] = _overlaid_section(base["typed"][key], own["typed"][key])
    # `load` checks that these are used, or a misspelt override would pass as a new parameter.
    merged["added"] = [name for name in merged["parameters"] if name not in base["parameters"]]
    return merged
