"""A study as one self-contained HTML page."""

import base64
import contextlib
import shlex
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from ..errors import collected_doubts
from ..model.errors import ModelError
from ..model.model import Model, chances_of, description_of, draws_of, tables_of
from ..tables import Table, as_html, facts
from .report import Report
from .typeset import typeset

_IMAGES = {".png": "image/png", ".svg": "image/svg+xml"}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem; padding-top: .8rem; border-top: 1px solid #ccc }
a { color: #0063a0 }
img { max-width: 100%; max-height: 34rem }
pre { background: #f4f4f4; padding: .6rem .8rem; white-space: pre-wrap;
  overflow-wrap: anywhere; font-size: .85rem }
.tables { display: flex; flex-wrap: wrap; gap: 1rem 2.5rem; align-items: flex-start;
  overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .88rem; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600; white-space: nowrap }
th, td { text-align: left; padding: .1rem 1rem .1rem 0; border-top: 1px solid #e4e4e4 }
.equations { overflow-x: auto; font-size: 1.1rem }
.equations p { margin: .5rem 0 }
math { math-style: normal }
.failed { border-left: 4px solid #d55e00; padding-left: .8rem }
"""


class PageSection(NamedTuple):
    """One analysis. `model` is None unless the analysis names a model other than the study's."""

    title: str
    command: list[str]
    report: Report
    files: list[Path]
    model: Model | None


def _tables(tables: Sequence[Table]) -> str:
    shown = "".join(as_html(table) for table in tables if len(table.rows))
    return f'<div class="tables">{shown}</div>'


def _chances(model: Model) -> dict[str, Any]:
    """Saved draws take the place of the normal approximation that is kept beside them."""
    chances, drawn = chances_of(model), {}
    with contextlib.suppress(ModelError), collected_doubts():
        drawn = draws_of(model)
    stated = chances.get("uncertain", {})
    return chances | {"uncertain": {k: x for k, x in stated.items() if k not in drawn}}


def _equations(model: Model) -> str:
    parameters = Table("Parameters", list(model.parameters), [list(model.parameters.values())])
    values = [facts("Start", tables_of(model)["state"]), parameters]
    formulas = typeset(tables_of(model) | _chances(model))
    return f'<div class="equations">{formulas}</div>{_tables(values)}'


def _section(number: int, section: PageSection) -> str:
    report = section.report
    parts = [f'<h2 id="a{number}">{number}. {escape(section.title)}</h2>']
    if section.command:
        parts.append(f"<pre>{escape(shlex.join(section.command))}</pre>")
    if section.model:
        summary = f"<summary>{escape(section.model.name)}</summary>"
        parts.append(f"<details>{summary}{_equations(section.model)}</details>")
    if report.code:
        parts.append(
            f'<p class="failed"><b>{escape(report.status)}</b>: {escape(report.message)}</p>'
        )
    elif report.message:
        parts.append(f"<p>{escape(report.message)}</p>")
    parts += [f"<p>Warning: {escape(warning)}</p>" for warning in report.warnings]
    for file in (file for file in section.files if file.suffix.lower() in _IMAGES):
        data = (
            f"data:{_IMAGES[file.suffix.lower()]};base64,"
            f"{base64.b64encode(file.read_bytes()).decode()}"
        )
        parts.append(f'<img alt="{escape(section.title)}" src="{data}">')
    links = ", ".join(
        f'<a href="{quote(file.name)}">{escape(file.name)}</a>' for file in section.files
    )
    return "\n".join([*parts, _tables(report.tables), f"<p>Files: {links}</p>" * bool(links)])


def render(model: Model, sections: Sequence[PageSection], versions: Mapping[str, str]) -> str:
    mark = lambda section: f" ({escape(section.report.status)})" * bool(section.report.code)
    contents = "".join(
        f'<li><a href="#a{i}">{escape(s.title)}</a>{mark(s)}</li>'
        for i, s in enumerate(sections, 1)
    )
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(model.name)}</title><style>{_STYLE}</style></head><body>",
            f"<h1>{escape(model.name)}</h1><p>{escape(description_of(model))}</p>",
            _equations(model),
            f"<ol>{contents}</ol>",
            *(_section(number, section) for number, section in enumerate(sections, 1)),
            "<h2>Versions</h2><p>"
            + escape(", ".join(f"{k} {v}" for k, v in versions.items()))
            + "</p>",
            "</body></html>\n",
        ]
    )
