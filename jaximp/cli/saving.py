"""What `fit --save` writes."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaximp as ji

from ..errors import BadInput
from ..model.data.keys import Reading, is_same_file
from ..model.model import changed_values, data_of, files_of, posterior_of, reading_for, source_of
from ..model.saved.held import held_in_fit
from ..model.saved.write import (
    STAMP,
    SavedDraws,
    SavedEnd,
    estimates_tables,
    files_beside,
    save_fit,
)
from .execute import destination
from .report import Report

if TYPE_CHECKING:
    from .job import Job


def _is_saved_fit(path: Path) -> bool:
    if not path.exists():
        return False
    with path.open(errors="replace") as file:
        return file.read(len(STAMP)) == STAMP


def model_file(job: Job, save: str | None, data: str | None, overwrite: bool) -> Path | None:
    """Where to save, checked before any work is done."""
    if (path := destination("--save", save, (".toml",))) is None:
        return None
    if path.resolve() in files_of(job.model):
        raise BadInput(f"--save {save}: the model itself is read from there. Choose another name.")
    records = data_of(job.model) if data is None else Path(data)
    for each in (path, *files_beside(path)):
        if records and is_same_file(each, records):
            raise BadInput(f"--save {save}: the data are read from {each}. Choose another name.")
        if each.exists() and not (overwrite or _is_saved_fit(path)):
            what = "that file" if each == path else str(each)
            raise BadInput(
                f"--save {save}: {what} is no earlier fit. Choose another, or add --overwrite."
            )
    return path


def records_keys(
    job: Job, found: ji.Fit, data: str | None, given: dict[str, Any]
) -> dict[str, Any]:
    """The keys by which a saved fit finds its records again, and reads them as they were read."""
    path: Any = data_of(job.model) if data is None else Path(data)
    keys = {"data": path, **reading_for(job.model, path, Reading(**given))._asdict()}
    origin: Any = found.calendar().origin
    if found.calendar().is_dated:
        return keys | {"origin": origin.isoformat().removesuffix("T00:00:00")}
    return keys if keys["origin"] is None else keys | {"origin": origin}


def _draws(job: Job, found: ji.Fit, doubts: list[str]) -> SavedDraws | None:
    if (posterior := found.posterior) is None:
        return None

    def end(series: str) -> SavedEnd:
        drawn = posterior.ahead(series)["draws"]
        states = {name: drawn[name] for name in job.model.states}
        state = dict(zip(job.model.states, found.end_state(series).tolist()))
        return SavedEnd(series, *posterior.end(series), state, states, posterior.bands(series))

    return SavedDraws(posterior.draws, list(map(end, posterior.series)), posterior.doubts + doubts)


def _doubts_of_normal(path: Path, found: ji.Fit, names: list[str]) -> list[str]:
    """What is amiss if the normal distribution is all that is saved."""
    if found.undetermined:
        return [f"{path} has no uncertainty, since not all is determined."]
    if lopsided := [name for name in names if found.is_lopsided(name)]:
        return [
            f"{path} has a normal distribution for {', '.join(lopsided)}, unlike the lopsided "
            "interval. Errors and risks that are taken from it are rough."
        ]
    return []


def save(job: Job, found: ji.Fit, path: Path, report: Report, records: dict[str, Any]) -> None:
    model = job.model
    own = {k: x for k, x in found.parameters.items() if k in (*model.states, *model.parameters)}
    deviations = {} if found.undetermined else {name: found.standard_errors[name] for name in own}
    if found.posterior is None:
        report.warnings += _doubts_of_normal(path, found, list(own))
    if len(own) < len(found.parameters):
        report.warnings.append(
            f"{path} has the model's own start. Random paths with --pick have that of a series."
            if found.posterior
            else f"{path} has the model's own start, and not that of any series."
        )
    held, doubts = held_in_fit(model, found.parameters, found.posterior is not None)
    report.warnings += doubts
    values = held | changed_values(model) | own
    tables = estimates_tables(
        source_of(model), path, model.states, values, deviations, found.correlation, records
    )
    if posterior_of(model):
        # The draws of the fit that this one extends no longer hold.
        tables["posterior"] = {"draws": ""}
    report.saved += map(str, save_fit(path, tables, _draws(job, found, doubts)))
