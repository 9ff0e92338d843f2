"""The `models` command."""

from ..model.errors import unknown
from ..model.schema import CATALOG, catalog_names, read_document
from .report import Report, Table


def models(name: str | None) -> Report:
    if name is None:
        rows = [(key, read_document(CATALOG / f"{key}.toml")["name"]) for key in catalog_names()]
        listed = [{"name": key, "title": title} for key, title in rows]
        return Report(
            "ok",
            {"models": listed},
            [Table("", (), rows)],
            text="Copy one with: jaximp models NAME > mine.toml",
        )
    if name not in catalog_names():
        raise unknown("model", name, catalog_names())
    text = (CATALOG / f"{name}.toml").read_text(encoding="utf-8")
    return Report("ok", {"name": name, "text": text}, text=text)
