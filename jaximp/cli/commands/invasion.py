"""The `invasion` command."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ... import defaults
from ...errors import BadInput
from ...model.errors import brief, located, unknown
from ...tables import Table, facts, records
from ..declare import analysis
from ..flags import BOX, SOLVER, count
from ..report import Report, fields, gradient_table
from .cycle import cycle_tables, regime_data

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..job import Job

INVADERS = (
    click.option("--absent", multiple=True, metavar="A,B", help="The states that are rare."),
    click.option(
        "--births",
        multiple=True,
        metavar="NAME",
        help="For R0: the name in [define], or the parameter, that multiplies their births.",
    ),
)


@analysis(
    "invasion",
    *INVADERS,
    count("--starts", 10**5, defaults.INVASION_STARTS, "Starts to follow across the box.", least=0),
    BOX,
    *SOLVER,
    example="pei-wang --absent y",
)
def invasion(
    job: Job, absent: tuple[str, ...], births: tuple[str, ...], starts: int, box: tuple[str, ...]
) -> Report:
    """Find whether a pest or a disease dies out, its R0, or whether all species persist."""
    how: dict[str, Any] = {"states": job.model.states, "box": job.box(box), **job.options}
    if not (absent or births):
        return _permanence(job, ji.invasion(*job.problem, **how))
    question = read_invaders(job, absent, births)
    found = ji.invasion(*job.problem, **question, starts=starts, **how)
    return _invasion(job, found, question["absent"])


def read_invaders(job: Job, absent: tuple[str, ...], births: tuple[str, ...]) -> dict[str, Any]:
    """The flags, as keywords of `ji.invasion`."""
    if not absent:
        raise BadInput("Name the states that are rare, as in --absent E,I.")
    split = lambda texts: [name.strip() for text in texts for name in text.split(",")]
    with located("--absent"):
        states = sorted(set(map(job.state, split(absent))))
    return {"absent": states, "births": [_birth_term(job, name) for name in split(births)]}


def _birth_term(job: Job, name: str) -> str:
    from ...model.model import equations_of
    from ...model.parser import canonical

    known = {canonical(k): k for k in (*equations_of(job.model).definitions, *job.model.parameters)}
    with located(f"--births {brief(name)}"):
        if canonical(name) not in known:
            raise unknown("parameter or name in [define]:", name, known.values())
    return known[canonical(name)]


def _invasion(job: Job, found: ji.Invasion, absent: list[int]) -> Report:
    assert found.resident is not None
    has_r0 = not math.isnan(found.R0)
    slopes = lambda tree: {name: float(tree[name]) for name in job.model.parameters}
    numbers = fields(found, "multiplier", "growth_rate", "R0")
    data = {
        "absent": [job.model.states[i] for i in absent],
        "resident": regime_data(job, found.resident),
        **numbers,
        "gradient": slopes(found.gradient),
        "multiplier_gradient": slopes(found.multiplier_gradient),
        "R0_gradient": slopes(found.R0_gradient) if has_r0 else None,
        "starts": _starts_data(job, found),
    }
    per = "unit of time" if math.isnan(found.resident.period) else "period"
    rows = {f"multiplier per {per}": found.multiplier, "growth rate": found.growth_rate}
    resident, *states = cycle_tables(job, found.resident)
    gradients = {"growth rate": data["gradient"], "R0": data["R0_gradient"]}
    tables = [
        facts("When rare", rows | ({"R0": found.R0} if has_r0 else {})),
        resident._replace(title=f"Resident: {resident.title.lower()}"),
        *states,
        gradient_table(gradients, job.model.parameters),
    ]
    return Report(
        "ok",
        data,
        tables,
        _in_words(job, found, data["absent"]),
        figure=lambda: _figure(job, found, absent),
        csv=lambda: records([numbers]),
    )


def _starts_data(job: Job, found: ji.Invasion) -> dict[str, Any]:
    if found.starts is None:
        return {"tried": 0, "died_out": 0, "unresolved": 0, "box": None}
    return found.starts._asdict() | {"box": dict(zip(job.model.states, found.starts.box))}


def _in_words(job: Job, found: ji.Invasion, absent: list[str]) -> str:
    verdict = "can" if found.growth_rate > 0 else "cannot"
    text = f"When rare, {', '.join(absent)} {verdict} invade."
    if (starts := found.starts) is None:
        return text
    unresolved = f", and {starts.unresolved} were not resolved" * bool(starts.unresolved)
    return (
        f"{text} Of {starts.tried} starts with {job.describe(starts.box)}, {starts.died_out} died "
        f"out{unresolved}. That is evidence, and no proof for other starts."
    )


def _figure(job: Job, found: ji.Invasion, absent: list[int]) -> Figure:
    from ...analysis.invasion.path import invasion_path
    from ..figures import blank, stack

    path = invasion_path(*job.problem, found, job.options)
    residents = [i for i in range(len(job.model.states)) if i not in absent]
    figure = blank(8, 5.2)
    *upper, lower = stack(figure, 1 + bool(residents))
    for ax, states in zip((lower, *upper), (absent, residents)):
        ji.plot.time_series(path, states=states, names=job.model.states, ax=ax).label_outer()
    lower.set_yscale("log")
    return figure


def _permanence(job: Job, found: ji.Permanence) -> Report:
    from ...analysis.invasion.permanence import in_words

    communities = [
        {
            **fields(each, "present", "kind", "growth_rates", "invaders", "note"),
            "regime": each.regime and regime_data(job, each.regime),
        }
        for each in found.communities
    ]
    data = {**fields(found, "permanent", "species", "edges"), "communities": communities}
    names = [name for name in job.model.states if any(name in each for each in found.species)]
    rows = [
        [in_words(each.present), _kind(each), *map(each.growth_rates.get, names)]
        for each in found.communities
    ]
    table = Table("Growth rates when rare", ["present", "regime", *names], rows)
    figure = lambda: _graph(found)
    return Report("ok", data, [table], found.message, figure=figure, csv=lambda: table)


def _kind(community: ji.Community) -> str:
    if community.regime is None:
        return community.kind
    return community.kind if community.regime.stable else f"unstable {community.kind}"


def _graph(found: ji.Permanence) -> Figure:
    from ..figures import blank

    figure = blank()
    ji.plot.invasion_graph(found, ax=figure.add_subplot())
    return figure
