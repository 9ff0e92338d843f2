"""The `run` command: every analysis of a config, each saved on its own, and one page."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ...errors import collected_doubts
from ...files import atomic, read_json, write_json
from ...model.errors import ModelError, brief, unknown
from ...parallel.progress import track
from ...tables import Table
from ..declare import command, commands
from ..execute import ANALYSES, execute
from ..flags import OVERWRITE
from ..report import Report, failure

if TYPE_CHECKING:
    from ..page import PageSection

_OWN_KEYS = ("command", "title", "model")
_RECORD = "results.json"


@command(
    "run",
    click.argument("config"),
    click.option(
        "--out", required=True, metavar="FOLDER", help="Where results, figures and index.html go."
    ),
    OVERWRITE,
    example="configs/pest-control.toml --out results/pest-control",
)
def run(config: str, out: str, overwrite: bool) -> Report:
    """Carry out every [[analysis]] in a file, and write one HTML page."""
    from ...core.compile.cache import set_up_process
    from ...model.model import analyses_of

    set_up_process()
    with collected_doubts():
        model = ji.load(config)
    folder = Path(out)
    if not (tables := analyses_of(model)):
        raise ModelError(
            f'{config}: there is no [[analysis]]. Add one, with a key such as command = "cycle".'
        )
    occupied = folder.is_dir() and any(folder.iterdir())
    if occupied and not (overwrite or _holds_study(folder, config, model.name)):
        raise FileExistsError(
            f"{folder} holds other files or another study. Choose a new folder, or add --overwrite."
        )
    sections: list[PageSection] = []
    taken = {_RECORD, "index.html"}
    summary = _save(folder, config, model, sections, len(tables))
    for number, table in enumerate(track(tables, "Analyses"), 1):
        before = set(taken)
        section = _section(config, number, table, folder, overwrite, taken, sections)
        sections.append(_noting_stale(section, folder, taken - before))
        summary = _save(folder, config, model, sections, len(tables))
    return summary


def _arguments(command: click.Command, table: dict[str, Any]) -> list[str]:
    """The flags that a table stands for."""
    options = {
        flag.removeprefix("--"): option
        for option in command.params
        if isinstance(option, click.Option)
        for flag in option.opts
    }
    # Workers send back objects that are unpickled, so only the user may name a cluster.
    known = [key for key in options if key not in ("scheduler", "json")]
    arguments = []
    for key, value in table.items():
        if (flag := key.replace("_", "-")) not in known:
            raise unknown("key", key, [*_OWN_KEYS, *known])
        arguments += _spelt_out(key, flag, options[flag], value)
    return arguments


def _spelt_out(key: str, flag: str, option: click.Option, value: object) -> list[str]:
    if option.is_flag:
        if not isinstance(value, bool):
            raise ModelError(f"{key}: expected true or false.")
        return [f"--{flag}"] if value else []
    if isinstance(value, bool):
        raise ModelError(f"{key}: expected a value, not true or false.")
    if isinstance(value, dict):
        value = [f"{name}={item}" for name, item in value.items()]
    items = value if isinstance(value, list) else [value]
    if len(items) > 1 and not option.multiple:
        raise ModelError(f"{key}: expected one value, not a list.")
    return [f"--{flag}={item}" for item in items]


def _file_name(table: dict[str, Any], key: str, default: str, taken: set[str]) -> str:
    name = str(table.pop(key, default))
    if not re.fullmatch(r"\w[\w .=+-]*", name) or name.lower() in taken:
        raise ModelError(
            f"{key}: {brief(name)} must be a plain file name, not used elsewhere in the study."
        )
    taken.add(name.lower())
    return name


def _source(model: str, config: str, folder: Path, taken: set[str], done: list[PageSection]) -> str:
    """The file that an analysis's `model` key names. A model that an earlier analysis saves is
    looked for in the folder of results."""
    from ...model.schema import find

    if model.lower() not in taken:
        return str(find(model, find(config).parent)) if model else config
    if not any(file.name.lower() == model.lower() for each in done for file in each.files):
        raise ModelError(f"model: the analysis that should save {model} failed. Mend that first.")
    return str(find(model, folder))


def _noting_stale(section: PageSection, folder: Path, names: set[str]) -> PageSection:
    """Warn of old files that a failed analysis should have replaced. They are not deleted."""
    unsaved = names - {file.name.lower() for file in section.files}
    if stale := sorted(file.name for file in folder.iterdir() if file.name.lower() in unsaved):
        section.report.warnings.append(
            f"from an earlier run, and not this one: {', '.join(stale)}."
        )
    return section


def _section(
    config: str,
    number: int,
    table: dict[str, Any],
    folder: Path,
    overwrite: bool,
    taken: set[str],
    done: list[PageSection],
) -> PageSection:
    from ...model.schema import find
    from ..page import PageSection

    table = dict(table)
    name, title, model = (str(table.pop(key, "")) for key in _OWN_KEYS)
    words = re.findall(r"[a-z0-9]+", (title or name).lower())
    stem = "-".join([f"{number:02}", *words])[:48].rstrip("-")
    section = PageSection(title or name or "analysis", [], Report("ok"), [], None)
    try:
        if not name:
            raise ModelError('command is missing. Add one, such as command = "cycle".')
        if name not in ANALYSES:
            raise unknown("command", name, ANALYSES)
        stores, reads = ANALYSES[name].stores, ANALYSES[name].reads
        home = find(config).parent
        source = _source(model, config, folder, taken, done)
        inputs = [str(table.pop(reads))] if reads and reads in table else []
        saved = [_file_name(table, "save", "", taken)] if "save" in table and name == "fit" else []
        out = _file_name(table, "out", stem + (".csv" if stores else ".json"), taken)
        plot = _file_name(table, "plot", stem + ".png", taken)
        arguments = _arguments(commands.commands[name], table)
        shown = [model or Path(config).name, *inputs, *arguments, *(f"--save={x}" for x in saved)]
        section = section._replace(command=["jaximp", name, *shown])
        arguments += [f"--out={folder / out}", f"--plot={folder / plot}"]
        arguments += [f"--save={folder / each}" for each in saved]
        arguments += ["--overwrite"] if overwrite and (stores or saved) else []
        arguments += ["--", source, *(str(home / each) for each in inputs)]
        context = commands.commands[name].make_context(f"jaximp {name}", arguments)
        report = execute(name, context.params)
        with collected_doubts():  # The report already has the model's warnings.
            section = section._replace(model=ji.load(source) if model else None)
    except Exception as error:
        report = failure(error)
        report.message = f"{config}: [[analysis]] {number}: {report.message}"
    return section._replace(report=report, files=[Path(file) for file in report.saved])


def _seen_from(folder: Path, config: str) -> str:
    """The config's path relative to the folder, which identifies a study. Its name would not do,
    since two studies may inherit the same one."""
    from ...model.schema import find

    return Path(os.path.relpath(find(config).resolve(), folder.resolve())).as_posix()


def _holds_study(folder: Path, config: str, name: str) -> bool:
    try:
        record = read_json(folder / _RECORD)
        if "config" in record:
            return record["config"] == _seen_from(folder, config)
        # The first release recorded the file's name only in the commands that it ran on it.
        named = {each["command"][2] for each in record["analyses"] if each["command"]}
        return record["name"] == name and (Path(config).name in named or not named)
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _save(
    folder: Path, config: str, model: ji.Model, sections: list[PageSection], total: int
) -> Report:
    """Write the page and the record as they stand, so that an interruption loses nothing."""
    from ...parallel.store import versions
    from ..page import render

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
        "config": _seen_from(folder, config),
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
        warnings=[each for section in failed for each in section.warnings],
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
