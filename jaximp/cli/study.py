"""From a study's [[analysis]] tables to the commands that they stand for."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click

from ..model.errors import ModelError, brief, unknown
from .declare import commands
from .execute import ANALYSES
from .report import Report, failure

RECORD, PAGE = "results.json", "index.html"
_OWN_KEYS = ("command", "title", "model")


class Task(NamedTuple):
    """One analysis: the command `name`, its `flags`, and the line that is `shown` for it.

    `model` and `data` are the files that it reads in place of the study's own, and `writes` has the
    names, in lower case, of those that it should save. `is_saved` says that an earlier task saves
    the model. If the table is malformed, `refusal` says how.
    """

    number: int
    title: str
    name: str = ""
    flags: Sequence[str] = ()
    shown: Sequence[str] = ()
    model: str = ""
    data: Sequence[str] = ()
    writes: frozenset[str] = frozenset()
    is_saved: bool = False
    refusal: Report | None = None

    @property
    def is_independent(self) -> bool:
        """Whether it surely reads nothing that another task writes."""
        return not (self.model or self.data or self.refusal)


def tasks_of(
    tables: Sequence[dict[str, Any]], config: str, folder: Path, overwrite: bool
) -> list[Task]:
    tasks, taken = [], {RECORD, PAGE}
    for number, table in enumerate(tables, 1):
        before = frozenset(taken)
        title = str(table.get("title", "")) or str(table.get("command", "")) or "analysis"
        task = Task(number, title)
        try:
            task = _filled(task, dict(table), config, folder, overwrite, taken)
        except Exception as error:
            task = task._replace(refusal=failure(error))
        is_saved = task.model.lower() in before
        tasks.append(task._replace(writes=frozenset(taken) - before, is_saved=is_saved))
    return tasks


def _filled(
    task: Task,
    table: dict[str, Any],
    config: str,
    folder: Path,
    overwrite: bool,
    taken: set[str],
) -> Task:
    name, _, model = (str(table.pop(key, "")) for key in _OWN_KEYS)
    if not name:
        raise ModelError('command is missing. Add one, such as command = "cycle".')
    if name not in ANALYSES:
        raise unknown("command", name, ANALYSES)
    words = re.findall(r"[a-z0-9]+", task.title.lower())
    stem = "-".join([f"{task.number:02}", *words])[:48].rstrip("-")
    stores, reads = ANALYSES[name].stores, ANALYSES[name].reads
    data = [str(table.pop(reads))] if reads and reads in table else []
    saved = [_file_name(table, "save", "", taken)] if "save" in table and name == "fit" else []
    out = _file_name(table, "out", stem + (".csv" if stores else ".json"), taken)
    plot = _file_name(table, "plot", stem + ".png", taken)
    flags = _arguments(commands.commands[name], table)
    shown = [model or Path(config).name, *data, *flags, *(f"--save={each}" for each in saved)]
    flags += [f"--out={folder / out}", f"--plot={folder / plot}"]
    flags += [f"--save={folder / each}" for each in saved]
    flags += ["--overwrite"] if overwrite and (stores or saved) else []
    return Task(task.number, task.title, name, flags, ["jaximp", name, *shown], model, data)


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
