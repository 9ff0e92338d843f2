"""The sections of a model file that say how well its values are known."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ..core.chance.distributions import KINDS, Correlation, Distribution, correlation_matrix
from ..errors import BadInput
from .data.keys import digest_of, for_another_file
from .errors import ModelError, brief, located, unknown
from .expressions import constant_of
from .parser import canonical, parse
from .schema import catalog_names
from .writing import toml_text


def _spelled(name: str, names: Collection[str], kind: str) -> str:
    for known in names:
        if canonical(known) == canonical(name):
            return known
    raise unknown(kind, name, names)


def distributions(
    section: str, texts: Mapping[str, str], names: Collection[str], kind: str
) -> dict[str, Distribution]:
    """The distributions in a section. Each key must be one of `names`, and `kind` says in error
    messages what those are, such as "parameter"."""
    found = {}
    for name, text in texts.items():
        with located(f"[{section}] {name}"):
            found[_spelled(name, names, kind)] = _distribution(text)
    return found


def _distribution(text: str) -> Distribution:
    tree = parse(text)
    if tree.kind != "call" or tree.text not in KINDS or len(tree.operands) != 2:
        forms = ", ".join(f"{kind}({numbers})" for kind, numbers in KINDS.items())
        raise ModelError(f"expected one of {forms}, but found {brief(text)}.")
    first, second = (constant_of(each, text) for each in tree.operands)
    try:
        return Distribution(tree.text, first, second).checked()
    except BadInput as error:
        raise ModelError(str(error)) from None


def correlations(table: Correlation, names: Collection[str]) -> dict[str, dict[str, float]]:
    """The checked `[correlation]` table, with its keys spelt as in the uncertain `names`."""
    found: dict[str, dict[str, float]] = {}
    for first, row in table.items():
        for second, value in row.items():
            with located(f"[correlation] {first}"):
                a, b = (_spelled(name, names, "name in [uncertain]:") for name in (first, second))
                if a == b or abs(value) > 1 or found.get(b, {}).get(a, value) != value:
                    raise ModelError(
                        f"give {second} one value from -1 to 1, for two different names."
                    )
                found.setdefault(a, {})[b] = value
    try:
        correlation_matrix(list(names), found)
    except BadInput as error:
        raise ModelError(f"[correlation]: {error}") from None
    return found


def _seen_from(file: Path, other: Path) -> str:
    return Path(os.path.relpath(other.resolve(), file.resolve().parent)).as_posix()


def estimates_file(
    source: str,
    path: Path,
    states: Collection[str],
    values: Mapping[str, float],
    deviations: Mapping[str, float],
    correlation: Correlation,
    records: Mapping[str, Any],
) -> str:
    """The text of a file at `path` that extends `source` with these values. Those that have a
    standard deviation in `deviations` are given a joint normal distribution. `records` are the keys
    that say where the records are, and how they were read."""
    if source not in catalog_names():
        relative = _seen_from(path, Path(source).expanduser())
        source = f"./{relative}" if relative in catalog_names() else relative
    keys = {key: value for key, value in records.items() if value is not None}
    if digest := "data" in keys and digest_of(keys["data"]):
        keys |= {"data": _seen_from(path, keys["data"]), "data_sha256": digest}
    else:
        keys = for_another_file(keys)
    names = list(deviations)
    pairs = lambda i, a: {b: correlation[a][b] for b in names[i + 1 :]}
    tables = {
        "extends": source,
        **keys,
        "state": {k: x for k, x in values.items() if k in states},
        "parameters": {k: x for k, x in values.items() if k not in states},
        "uncertain": {k: f"normal({values[k]!r}, {x!r})" for k, x in deviations.items()},
        "correlation": {a: pairs(i, a) for i, a in enumerate(names[:-1])},
    }
    return toml_text(tables)
