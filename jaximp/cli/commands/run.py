"""The `run` command: every analysis of a config, each saved on its own, and one page."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import click

import jaximp as ji

from ...errors import collected_doubts
from ...files import atomic, read_json, write_json
from ...model.errors import ModelError
from ...parallel.cores import core_count
from ...parallel.progress import track
from ...tables import Table, shortened
from ..declare import command, commands
from ..execute import execute
from ..flags import OVERWRITE
from ..processes import worker
from ..report import Report, failure, strict
from ..study import PAGE, RECORD, Task, tasks_of

if TYPE_CHECKING:
    from ..page import PageSection


@command(
    "run",
    click.argument("config"),
    click.option(
        "--out", required=True, metavar="FOLDER", help="Where results, figures and index.html go."
    ),
    OVERWRITE,
    click.option(
        "--serial", is_flag=True, help="Use one process, which needs less memory than two."
    ),
    example="configs/pest-control.toml --out results/pest-control",
)
def run(config: str, out: str, overwrite: bool, serial: bool) -> Report:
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
    tasks = tasks_of(tables, config, folder, overwrite)
    sections: list[PageSection] = []
    summary = _save(folder, config, model, sections, len(tasks))
    with _elsewhere(tasks, config, serial) as offers:
        for i, task in enumerate(track(tasks, "Analyses")):
            sections.append(_section(task, offers.get(i), config, folder, sections))
            summary = _save(folder, config, model, sections, len(tasks))
    return summary


@contextlib.contextmanager
def _elsewhere(tasks: list[Task], config: str, serial: bool) -> Iterator[dict[int, Future[Report]]]:
    """Offer tasks to a second process, by their place in the list. This one takes a task back by
    cancelling it. They start from opposite ends, since neighbours tend to share compiled code."""
    offered = [i for i in range(1, len(tasks)) if tasks[i].is_independent]
    if serial or not offered or core_count() < 2:
        yield {}
        return
    queue = ThreadPoolExecutor(1)
    with worker(_carry_out) as carry_out:
        try:
            yield {i: queue.submit(carry_out, tasks[i], config, config) for i in reversed(offered)}
        finally:
            queue.shutdown(wait=False, cancel_futures=True)


def _carry_out(task: Task, source: str, config: str) -> Report:
    """The report, in a form that can pass between processes."""
    from ...model.schema import find

    try:
        files = [source, *(str(find(config).parent / each) for each in task.data)]
        parse = commands.commands[task.name].make_context
        report = execute(
            task.name, parse(f"jaximp {task.name}", [*task.flags, "--", *files]).params
        )
    except Exception as error:
        return _numbered(failure(error), task, config)
    tables = [each._replace(rows=shortened(each)) for each in report.tables]
    return dataclasses.replace(
        report, data=strict(report.data), tables=tables, figure=None, csv=None
    )


def _numbered(report: Report, task: Task, config: str) -> Report:
    message = f"{config}: [[analysis]] {task.number}: {report.message}"
    return dataclasses.replace(report, message=message)


def _source(task: Task, config: str, folder: Path, done: list[PageSection]) -> str:
    """The file of the task's model. One that an earlier analysis saves is looked for in the folder
    of results."""
    from ...model.schema import find

    model = task.model
    if not task.is_saved:
        return str(find(model, find(config).parent)) if model else config
    if not any(file.name.lower() == model.lower() for each in done for file in each.files):
        raise ModelError(f"model: the analysis that should save {model} failed. Mend that first.")
    return str(find(model, folder))


def _section(
    task: Task, offer: Future[Report] | None, config: str, folder: Path, done: list[PageSection]
) -> PageSection:
    from ..page import PageSection

    model = None
    try:
        if task.refusal:
            report = _numbered(task.refusal, task, config)
        elif offer and not offer.cancel():
            report = offer.result()
        else:
            source = _source(task, config, folder, done)
            with collected_doubts():  # The report will have the model's warnings.
                model = ji.load(source) if task.model else None
            report = _carry_out(task, source, config)
    except Exception as error:
        report = _numbered(failure(error), task, config)
    files = list(map(Path, report.saved))
    # Old files that a failed analysis should have replaced are not deleted.
    unsaved = task.writes - {file.name.lower() for file in files}
    if stale := sorted(file.name for file in folder.iterdir() if file.name.lower() in unsaved):
        report.warnings.append(f"from an earlier run, and not this one: {', '.join(stale)}.")
    return PageSection(task.title, list(task.shown), report, files, model)


def _seen_from(folder: Path, config: str) -> str:
    """The config's path relative to the folder, which identifies a study. Its name would not do,
    since two studies may inherit the same one."""
    from ...model.schema import find

    return Path(os.path.relpath(find(config).resolve(), folder.resolve())).as_posix()


def _holds_study(folder: Path, config: str, name: str) -> bool:
    try:
        record = read_json(folder / RECORD)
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
        "page": str(folder / PAGE),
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
    write_json(folder / RECORD, report.as_json())
    with atomic(folder / PAGE) as scratch:
        scratch.write_text(render(model, sections, data["versions"]), encoding="utf-8")
    return report
