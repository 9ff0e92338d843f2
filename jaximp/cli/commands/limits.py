"""The `limits` command."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ... import defaults
from ...tables import Table, to_digits
from ..declare import analysis
from ..flags import LIMIT_DRAWS, SOLVER, count
from ..report import Report, gradient_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..job import Job

_SIDES = ("below", "above")
# With more parameters, the gradients are too many to print.
_MOST_WITH_GRADIENTS = 2


@analysis(
    "limits",
    click.option(
        "--vary",
        multiple=True,
        metavar="NAME[=LO:HI]",
        help="A parameter, and how far to look. Repeatable.  [default: all]",
    ),
    count(
        "--order",
        64,
        None,
        "Impulses in one period.  [default: those of the start's cycle]",
        "K",
        0,
    ),
    LIMIT_DRAWS,
    *SOLVER,
    example="pei-wang --vary q",
    from_start=True,
)
def limits(job: Job, vary: tuple[str, ...], order: int | None, draws: int) -> Report:
    """Find how far each parameter can go before the stable cycle is lost."""
    from ..job import once_each

    ranges = once_each("--vary", (job.parameter("--vary", text, False) for text in vary))
    found = ji.find_limits(*job.problem, ranges or None, order=order, **job.options)
    table = limits_table(job, found)
    tables = [table]
    if len(found) <= _MOST_WITH_GRADIENTS:
        gradients = {f"{k} {side}": _gradient(job, x) for k, side, x in _each(found)}
        tables.append(gradient_table(gradients, job.model.parameters))
    data: dict[str, Any] = {"limits": limits_data(job, found)}
    if drawn := read_draws(job, draws if ranges else 0):
        spreads = {}
        for name, bounds in ranges.items():
            how = {"bounds": bounds, "order": order, **drawn, **job.options}
            for side, each in ji.limit_quantiles(*job.problem, name, **how).items():
                data["limits"][name][side] |= spread_data(each)
                data["draws"], spreads[f"{name} {side}"] = len(each.values), each
        tables.insert(1, spread_table(spreads))
    return Report(
        "ok",
        data,
        tables,
        "Where the stable regime is first lost, on either side of each present value.",
        figure=lambda: _figure(job, found, ranges, order),
        csv=lambda: table,
    )


def read_draws(job: Job, count: int) -> dict[str, Any]:
    """The keywords for quantiles over the draws of a saved fit; empty if there are to be none."""
    chances = job.model.chances if count else {}
    given = {key: chances[key] for key in ("draws", "states", "start") if key in chances}
    return given | {"count": count} if "draws" in given else {}


def spread_data(found: ji.Spread) -> dict[str, Any]:
    return {"quantiles": found.quantiles, "quantile_errors": found.errors, "passed": found.beyond}


def spread_table(spreads: Mapping[str, ji.Spread]) -> Table:
    rows = []
    for name, each in spreads.items():
        passed = f"{each.beyond:.1%}" if each.beyond >= 0 else "-"
        rows.append([name, *(to_digits(x, 4) for x in each.quantiles.values()), passed])
        rows.append(["  error", *(to_digits(x, 1) for x in each.errors.values()), None])
    count = max((len(each.values) for each in spreads.values()), default=0)
    header = ["", *(f"{share:.0%}" for share in defaults.QUANTILES), "already passed"]
    return Table(f"Over {count:,} draws", header, rows)


def _each(found: Mapping[str, ji.Limits]) -> list[tuple[str, str, ji.Limit]]:
    return [(name, side, getattr(found[name], side)) for name in found for side in _SIDES]


def _is_solved(limit: ji.Limit) -> bool:
    return bool(limit.found) and ji.status_name(limit.status) == "ok"


def _gradient(job: Job, limit: ji.Limit) -> dict[str, float] | None:
    slopes = {k: float(limit.gradient[k]) for k in job.model.parameters if k in limit.gradient}
    return slopes if _is_solved(limit) else None


def is_uncertain(job: Job) -> bool:
    from ...model.model import chances_of

    return "uncertain" in chances_of(job.model)


def _standard_error(job: Job, limit: ji.Limit) -> float:
    return job.model.standard_error(limit.gradient) if _is_solved(limit) else math.nan


def limits_data(job: Job, found: Mapping[str, ji.Limits]) -> dict[str, Any]:
    data: dict[str, Any] = {k: {"present": x.present, "margin": x.margin} for k, x in found.items()}
    for name, side, limit in _each(found):
        data[name][side] = {
            "kind": limit.kind,
            "value": limit.value,
            "gradient": _gradient(job, limit),
            "status": ji.status_name(limit.status),
            "beyond": _beyond_data(job, limit),
        }
        if is_uncertain(job):
            data[name][side]["standard_error"] = _standard_error(job, limit)
    return data


def _beyond_data(job: Job, limit: ji.Limit) -> dict[str, Any] | None:
    if (fate := limit.beyond) is None:
        return None
    return {
        "value": limit.value_beyond,
        "status": ji.status_name(fate.status),
        "kind": fate.kind,
        "order": int(fate.order) if fate.kind == "cycle" else None,
        "period": fate.period,
        "state": job.named(fate.y.tolist()[-1]),
    }


def _beyond_in_words(job: Job, limit: ji.Limit) -> str:
    if not limit.found:
        return "none found this far"
    if (data := _beyond_data(job, limit)) is None:
        return ""
    if data["status"] != "ok":
        return "no more impulses" if data["status"] == "no_impulse" else data["status"]
    state = data["state"]
    size = max(map(abs, state.values()))
    where = ", ".join(f"{k} = {x if abs(x) > 1e-12 * size else 0:.4g}" for k, x in state.items())
    where = f" at {where}" if len(state) <= 4 else ""
    cycle = f"a cycle of order {data['order']}{where}" if data["order"] else "an oscillation"
    words = {"cycle": cycle, "equilibrium": f"rest{where}"}
    return words.get(data["kind"]) or data["kind"]


def limits_table(job: Job, found: Mapping[str, ji.Limits]) -> Table:
    rows = []
    for name, side, limit in _each(found):
        estimate = limit.found and not _is_solved(limit)
        kind = f"{limit.kind} (estimate)" if estimate else limit.kind
        value = float(f"{limit.value:.4g}") if estimate else float(limit.value)
        error = [float(f"{_standard_error(job, limit):.2g}")] if is_uncertain(job) else []
        beyond = _beyond_in_words(job, limit)
        rows.append([name, found[name].present, side, kind, value, *error, beyond])
    more = ["standard error"] if is_uncertain(job) else []
    return Table("Limits", ["parameter", "now", "side", "kind", "value", *more, "beyond"], rows)


def _figure(job: Job, found: Mapping[str, ji.Limits], ranges: dict, order: int | None) -> Figure:
    from ..figures import PLANE, blank

    height = 1.4 + 0.42 * len(found)
    if len(ranges) != 2:
        figure = blank(9.5, height)
        ji.plot.safe_ranges(found, ax=figure.add_subplot())
        return figure
    figure = blank(9.5, height + 4.8)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height - 0.4, 4.8])[:, 0]
    ji.plot.safe_ranges(found, ax=top.add_subplot())
    region = ji.safe_region(*job.problem, ranges, order=order, **job.options)
    ji.plot.safe_region(region, ax=bottom.add_subplot()).set_gid(PLANE)
    return figure
