"""The `models` command."""

from pathlib import Path

import click

import jaximp as ji

from ...errors import collected_doubts
from ...model.errors import unknown
from ...tables import Table
from ..declare import command
from ..report import Report


@command("models", click.argument("name", required=False), example="pei-wang")
def models(name: str | None) -> Report:
    """List the catalog, or print one model file to copy. An XPPAUT .ode file is printed as TOML."""
    from ...model.schema import CATALOG, catalog_names, read_document
    from ...model.xpp.translate import is_ode_file

    if name is None:
        rows = [(key, read_document(CATALOG / f"{key}.toml")["name"]) for key in catalog_names()]
        listed = [{"name": key, "title": title} for key, title in rows]
        hint = "Copy one with: jaximp models NAME > mine.toml"
        return Report("ok", {"models": listed}, [Table("", (), rows)], text=hint)
    if is_ode_file(Path(name)):
        return _translated(name)
    if name not in catalog_names():
        raise unknown("model", name, catalog_names())
    text = (CATALOG / f"{name}.toml").read_text(encoding="utf-8")
    return Report("ok", {"name": name, "text": text}, text=text)


def _translated(name: str) -> Report:
    from ...model.writing import toml_text
    from ...model.xpp.translate import read_ode

    with collected_doubts() as doubts:
        ji.load(name)
        text = toml_text(read_ode(Path(name).expanduser()))
    return Report("ok", {"name": name, "text": text}, text=text, warnings=doubts)
