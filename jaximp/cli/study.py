"""The `run` command: every analysis of a config, each saved on its own, and one page."""

import json
import re
from pathlib import Path
from typing import Any

import click

from ..model.errors import ModelError, brief, unknown
from ..model.model import analyses_of, load
from ..model.schema import find
from ..parallel.progress import progress
from ..parallel.store import atomic, versions
from .dispatch import HANDLERS, execute, write_json
from .flags import commands
from .page import Section, render
from .report import Report, Table, failure

_OWN_KEYS = ("command", "title", "model")
_RECORD = "results.json"


def _arguments(command: click.Command, table: dict[str, Any]) -> list[str]:
    """The flags that a table stands for."""
    options = {
        flag[2:]: option
        for option in command.params
        for flag in option.opts
        if flag.startswith("--")
    }
    # Workers send back objects that are unpickled, so only the user may name a cluster.
    known = [key for key in options if key not in ("scheduler", "json")]
    arguments = []
    for key, value in table.items():
        if (flag := key.replace("_", "-")) not in known:
            raise unknown("key", key, [*_OWN_KEYS, *known])
        if isinstance(value, bool) != getattr(options[flag], "is_flag", False):
            raise ModelError(
                f"{key}: expected {'a value, not ' * isinstance(value, bool)}true or false."
            )
        items = [f"{k}={v}" for k, v in value.items()] if isinstance(value, dict) else value
        items = items if isinstance(items, list) else [items]
        if len(items) > 1 and not options[flag].multiple:
            raise ModelError(f"{key}: expected one value, not a list.")
        arguments += (
            [f"--{flag}"] * value
            if isinstance(value, bool)
            else [f"--{flag}={item}" for item in items]
        )
    return arguments


def _file_name(table: dict[str, Any], key: str, default: str, taken: set[str]) -> str:
    name = str(table.pop(key, default))
    if not re.fullmatch(r"\w[\w .=+-]*", name) or name.lower() in taken:
        raise ModelError(
            f"{key}: {brief(name)} must be a plain file name, not used elsewhere in the study."
        )
    taken.add(name.lower())
    return name


def _section(
    config: str, number: int, table: dict[str, Any], folder: Path, overwrite: bool, taken: set[str]
) -> Section:
    table = dict(table)
    name, title, model = (str(table.pop(key, "")) for key in _OWN_KEYS)
    stem = "-".join([f"{number:02}", *re.findall(r"[a-z0-9]+", (title or name).lower())])[
        :48
    ].rstrip("-")
    section = Section(title or name or "analysis", [], Report("ok"), [], None)
    try:
        if name not in HANDLERS:
            raise (
                unknown("command", name, HANDLERS)
                if name
                else ModelError('command is missing. Add one, such as command = "cycle".')
            )
        command, source = (
            commands.commands[name],
            str(find(model, find(config).parent)) if model else config,
        )
        out = _file_name(table, "out", stem + (".csv" if name == "sweep" else ".json"), taken)
        plot = _file_name(table, "plot", stem + ".png", taken)
        arguments = _arguments(command, table)
        section = section._replace(command=["jaximp", name, model or Path(config).name, *arguments])
        arguments += [f"--out={folder / out}", f"--plot={folder / plot}"] + ["--overwrite"] * (
            overwrite and name == "sweep"
        )
        flags = command.make_context(f"jaximp {name}", [*arguments, "--", source]).params
        del flags["as_json"]
        report = execute(name, flags)
        section = section._replace(model=load(source) if model else None)
    except Exception as error:
        report = failure(error)
        report.message = f"{config}: [[analysis]] {number}: {report.message}"
    return section._replace(report=report, files=[Path(file) for file in report.saved])


def run_study(config: str, out: str, overwrite: bool) -> Report:
    model, folder = load(config), Path(out)
    if not (tables := analyses_of(model)):
        raise ModelError(
            f'{config}: there is no [[analysis]]. Add one, with a key such as command = "cycle".'
        )
    if (
        folder.is_dir()
        and any(folder.iterdir())
        and not (overwrite or _holds_study(folder, model.name))
    ):
        raise FileExistsError(
            f"{folder} holds other files. Choose another folder, or add --overwrite."
        )
    folder.mkdir(parents=True, exist_ok=True)
    sections: list[Section] = []
    taken, summary = {_RECORD, "index.html"}, _save(folder, model, sections, len(tables))
    with progress("Analyses", len(tables)) as advance:
        for number, table in enumerate(tables, 1):
            sections.append(_section(config, number, table, folder, overwrite, taken))
            summary = _save(folder, model, sections, len(tables))
            advance(1)
    return summary


def _holds_study(folder: Path, name: str) -> bool:
    try:
        return json.loads((folder / _RECORD).read_text(encoding="utf-8"))["name"] == name
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _save(folder: Path, model: Any, sections: list[Section], total: int) -> Report:
    """Write the page and the record as they stand, so that an interruption loses nothing."""
    failed = [section.report for section in sections if section.report.code]
    entry = lambda s: {
        "title": s.title,
        "command": s.command,
        "files": [f.name for f in s.files],
        "status": s.report.status,
        "result": s.report.as_json(),
    }
    data = {
        "name": model.name,
        "analyses": list(map(entry, sections)),
        "page": str(folder / "index.html"),
        "versions": versions(),
    }
    rows = [[i, section.title, section.report.status] for i, section in enumerate(sections, 1)]
    report = Report(
        "ok" if len(sections) == total else "interrupted",
        data,
        [Table("", (), rows)],
        saved=[data["page"]],
    )
    if failed:
        report.status = max(failed, key=lambda each: each.code).status
        report.message = "\n".join(
            [f"{len(failed)} of {total} analyses failed.", *(each.message for each in failed)]
        )
    write_json(folder / _RECORD, report.as_json())
    with atomic(folder / "index.html") as scratch:
        scratch.write_text(render(model, sections, data["versions"]), encoding="utf-8")
    return report
