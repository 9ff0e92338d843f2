"""The `models` command."""

import click

from ...model.errors import unknown
from ..declare import command
from ..report import Report, Table


@command("models", click.argument("name", required=False), example="pei-wang")
def models(name: str | None) -> Report:
    """List the catalog, or print one model file to copy."""
    from ...model.schema import CATALOG, catalog_names, read_document

    if name is None:
        rows = [(key, read_document(CATALOG / f"{key}.toml")["name"]) for key in catalog_names()]
        listed = [{"name": key, "title": title} for key, title in rows]
        hint = "Copy one with: jaximp models NAME > mine.toml"
        return Report("ok", {"models": listed}, [Table("", (), rows)], text=hint)
    if name not in catalog_names():
        raise unknown("model", name, catalog_names())
    text = (CATALOG / f"{name}.toml").read_text(encoding="utf-8")
    return Report("ok", {"name": name, "text": text}, text=text)
