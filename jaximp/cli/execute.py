"""Carrying out one analysis, and saving its figure and its result."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import BadInput, collected_doubts
from ..files import as_text, atomic, write_csv, write_json
from ..model.errors import ModelError
from ..parallel.progress import progress
from .report import Report, failure, strict

if TYPE_CHECKING:
    from .job import Job


class Analysis(NamedTuple):
    """A command's handler, and how `execute` treats it.

    `from_start`: the result depends on the model's start, so a start on or beyond a threshold gives
    a warning. A command that reads records gives that itself, once it has them.
    `stores`: the handler writes `--out` itself, as a sweep's store, and takes the path as `out`.
    `reads`: the name of a second positional argument, which is an optional file of records.
    """

    handler: Callable[..., Report]
    from_start: bool
    stores: bool
    reads: str | None


# By the name of the command. `declare.analysis` adds to it.
ANALYSES: dict[str, Analysis] = {}
_EXTEND_IT = ' An .ode file cannot hold a period: put it in a TOML file with extends = "{}".'


def execute(name: str, flags: dict[str, Any]) -> Report:
    from ..core.compile.cache import set_up_process
    from ..model.data.keys import is_same_file
    from ..model.model import data_of
    from .job import FigureOptions, make_job

    set_up_process()
    analysis = ANALYSES[name]
    plot = destination("--plot", flags.pop("plot"), (".png", ".pdf", ".svg"))
    suffixes = (".csv", ".nc") if analysis.stores else (".json", ".csv")
    out = destination("--out", flags.pop("out"), suffixes)
    with collected_doubts() as doubts:
        job = make_job(flags)
    records = data_of(job.model), analysis.reads and flags[analysis.reads]
    if out and any(is_same_file(out, Path(each)) for each in records if each):
        raise BadInput(f"--out {out}: the data are read from there. Choose another name.")
    with progress(f"jaximp {name}", None):
        report = _answer(analysis, job, flags | {"out": out} if analysis.stores else flags)
        report.warnings += doubts
        if not plot and job.figure_options != FigureOptions():
            report.warnings.append("flags for a figure do nothing without --plot FILE.")
        try:
            if out and not analysis.stores:
                _save_result(report, out)
            if plot:
                # A figure's own searches would repeat the answer's warnings, or warn about what is
                # only drawn as background.
                with collected_doubts():
                    _save_figure(report, plot, job)
        except Exception as error:
            # The result is still worth printing.
            problem = failure(error)
            report.status = problem.status
            report.message = f"Not saved: {problem.message}"
    return report


def _answer(analysis: Analysis, job: Job, flags: dict[str, Any]) -> Report:
    from ..core.autonomy import TimeDependent, WrongPeriod
    from ..core.impulses.initial_events import doubt_start
    from ..model.model import place_of_time, source_of
    from ..model.xpp.translate import is_ode_file

    try:
        with collected_doubts() as doubts:
            report = analysis.handler(job, **flags)
            if analysis.from_start:
                doubt_start(*job.problem, check_all=True)
    except TimeDependent as error:
        source = Path(source_of(job.model))
        remedy = _EXTEND_IT.format(source.name) if is_ode_file(source) else ""
        raise ModelError(f"{place_of_time(job.model)}: {error}{remedy}") from None
    except WrongPeriod as error:
        raise ModelError(f"{source_of(job.model)}: {error}") from None
    # Of warnings that differ only in an error estimate such as 3e-05, the last is the best.
    report.warnings += {re.sub(r"\de-\d+", "", each): each for each in doubts}.values()
    is_random = "probability" in report.data or "paths" in report.data or flags.get("of") == "risk"
    if not is_random and (unread := _unread_chances(job, flags, report)):
        is_unfitted = "noise" in unread and "process_noise" in flags
        listed = " and ".join(f"[{key}]" for key in unread)
        report.warnings.append(
            f"this is the model at its plain values, with no draws from {listed}. For those, use "
            "risk or --paths." + " To fit the noise, add --process-noise." * is_unfitted
        )
    if not (is_random or analysis.reads or "until" in report.data):
        report.warnings += _of_records(job, flags)
    return report


def _unread_chances(job: Job, flags: dict[str, Any], report: Report) -> list[str]:
    """The model's sources of chance on which an answer with no random paths has not drawn."""
    from ..model.model import chances_of

    sections, read = chances_of(job.model), {"correlation"}
    read |= {"uncertain"} if "posterior" in sections else set()
    read |= {"posterior"} if report.data.get("draws") or "process_noise" in flags else set()
    read |= {"noise"} if flags.get("process_noise") or "rule_value" in report.data else set()
    return [key for key in sections if key not in read]


def _of_records(job: Job, flags: dict[str, Any]) -> Iterator[str]:
    """The warnings of an analysis that does not follow the records."""
    from ..model.model import data_of, equations_of, names_in_start
    from ..model.parser import canonical

    equations, values = equations_of(job.model), job.model.parameters
    effects = [f"{name} = {values[name]:g}" for name in equations.inputs if data_of(job.model)]
    if effects := effects + [f"no {name}" for name in equations.doses]:
        yield f"this is the model after its records have ended, with {', '.join(effects)}."
    texts = (flags.get(key) or () for key in ("vary", "over"))
    texts = (text for each in texts for text in ([each] if isinstance(each, str) else each))
    varied = {canonical(text.partition("=")[0].strip()) for text in texts}
    for name in sorted(varied & names_in_start(job.model)):
        yield f"the start is a formula of {name}, but here it stays put while {name} varies."


def destination(flag: str, text: str | None, suffixes: tuple[str, ...]) -> Path | None:
    """The path of an output file, checked before any work is done."""
    if text is None:
        return None
    path = Path(text)
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise BadInput(f"{flag} {text}: give a file name that ends in {' or '.join(suffixes)}.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise BadInput(f"{flag} {text}: cannot write in {folder}. Choose another place.")
    return path


def _save_result(report: Report, path: Path) -> None:
    if path.suffix.lower() == ".json":
        write_json(path, report.as_json())
    elif report.csv:
        table = report.csv()
        write_csv(path, table.header, (list(map(as_text, strict(row))) for row in table.rows))
    else:
        report.warnings.append(f"there is no table to write to {path}.")
        return
    report.saved.append(str(path))


def _save_figure(report: Report, path: Path, job: Job) -> None:
    from .figures import save

    if report.figure is None:
        report.warnings.append(f"there is nothing to draw in {path}.")
        return
    with atomic(path) as scratch:
        save(report.figure(), scratch, job)
    if job.figure_options.states and not job.figure_options.states_were_read:
        report.warnings.append("this figure has no choice of states, so --states is left out.")
    report.saved.append(str(path))
