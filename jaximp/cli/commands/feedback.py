"""The `feedback` command."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import click

import jaximp as ji

from ...errors import BadInput, kept_apart
from ...model.errors import located
from ...tables import Table
from ..declare import analysis
from ..flags import BOX, SEED, SOLVER, count
from ..report import Report, fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..job import Job

# A rule that falls short by more than this fraction is not said to do as well, whatever the errors.
_SHARP = 0.02


@analysis(
    "feedback",
    click.option(
        "--maximize",
        metavar="EXPR",
        help="The objective: a sum of removed(x), impulses and total(EXPR).",
    ),
    click.option("--minimize", metavar="EXPR", help="The objective, if it is a cost."),
    click.option(
        "--vary",
        multiple=True,
        metavar="NAME=LO:HI",
        help="A parameter that each impulse chooses afresh. Repeatable.",
    ),
    click.option(
        "--discount", type=float, required=True, metavar="RATE", help="The discount rate."
    ),
    BOX,
    count("--paths", 10**7, None, "Noisy paths in the simulation; chosen by default.", least=2),
    SEED,
    *SOLVER,
    example='stock.toml --maximize "removed(x) - 0.05*impulses" --vary p=0:1 --discount 0.2',
)
def feedback(job: Job, maximize: str | None, minimize: str | None, **flags: Any) -> Report:
    """Find the best of all policies, for one or two states. It says in which states to act and how
    hard, and what share of that the model's own rule can earn."""
    from ...model.objectives import compile_objective

    if (maximize is None) == (minimize is None):
        raise BadInput(
            'Give --maximize or --minimize, as in --maximize "removed(x) - 0.05*impulses".'
        )
    with located("--maximize" if minimize is None else "--minimize"):
        objective = compile_objective(job.model, maximize or minimize or "", of_path=True)
    flags |= {"vary": job.ranges("--vary", flags["vary"]), "box": job.box(flags["box"])}
    flags |= {
        "seed": flags["seed"] or 0,
        "minimize": minimize is not None,
        "states": job.model.states,
    }
    found = ji.feedback(*job.problem, objective, **flags, throw=False, **job.options)
    data = {
        **fields(found, "value", "value_error", "simulated", "simulated_error"),
        **fields(found, "rule_value", "rule_error", "rule", "active"),
        **(fields(found, "threshold", "target", "level_error") if len(found.axes) == 1 else {}),
        "box": {name: each[[0, -1]] for name, each in zip(job.model.states, found.axes)},
        "cells": found.axes.shape[1] - 1,
    }
    return Report(
        str(ji.status_name(found.status)),
        data,
        _tables(job, found),
        found.message or _in_words(job, found, flags["minimize"]),
        figure=lambda: _figure(job, found),
        csv=lambda: _policy_table(job, found),
    )


def _in_words(job: Job, found: ji.Feedback, is_cost: bool) -> str:
    waiting = [each for each in job.model.system.impulses if isinstance(each, ji.Impulse)]
    rule = "threshold rule" if waiting else "fixed rule"
    words = f"The best possible is {_rounded(found.value, found.value_error)}."
    error = found.value_error + 2 * found.rule_error
    if abs(found.rule_value - found.value) <= min(error, _SHARP * abs(found.value)):
        words += f" A {rule} does as well, within the error."
    elif error > 5 * _SHARP * abs(found.value):
        words += f" The paths are too few to compare a {rule} with that; raise --paths."
    elif found.value > 0 and found.rule_value >= 0:
        verb = "costs" if is_cost else "earns"
        words += (
            f" The best {rule} that was found {verb} {found.rule_value / found.value:.1%} of that."
        )
        if waiting and not any(each.at_start for each in waiting) and found.policy(found.start):
            words += (
                " The best policy acts at once, which a threshold does only with at_start = true."
            )
    if found.active:
        words += f" The best action lies on a bound: {', '.join(found.active)}."
    return words


def _rounded(value: float, error: float) -> str:
    """To the first digit of its error."""
    is_known = 0 < error < math.inf and math.isfinite(value) and value
    digits = (
        math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1 if is_known else 6
    )
    return f"{value:.{min(max(digits, 2), 8)}g}"


def _tables(job: Job, found: ji.Feedback) -> list[Table]:
    is_ok, name = ji.status_name(found.status) == "ok", job.model.states[0]

    def row(title: str, value: float, error: float) -> list[Any]:
        return [
            title,
            _rounded(value, error or found.value_error),
            f"{error:.1g}" if error else None,
        ]

    rows = [row("value", found.value, found.value_error)]
    if not math.isnan(found.simulated):
        rows.append(row("simulated", found.simulated, found.simulated_error))
    if found.threshold is not None and found.target is not None:
        rows.append(row(f"act at {name}", found.threshold, found.level_error or 0))
        rows.append(row(f"and take {name} to", found.target, found.level_error or 0))
    rule = [[key, f"{value:.4g}", None] for key, value in found.rule.items()]
    rule = (
        []
        if math.isnan(found.rule_value)
        else [row("value", found.rule_value, found.rule_error), *rule]
    )
    title = "Best policy" if is_ok else "Last grid, which is no answer"
    return [
        Table(title, ["", "value", "error"], rows),
        Table("Best rule of the model's own form", (), rule),
    ]


def _policy_table(job: Job, found: ji.Feedback) -> Table:
    names = job.model.states
    columns = kept_apart(
        dict(zip(names, zip(*itertools.product(*found.axes.tolist())))),
        {"value": found.values.ravel(), "impulse": found.impulses.ravel() + 1},
        {name: each.ravel() for name, each in found.actions.items()},
        {f"{name}_after": found.landings[..., i].ravel() for i, name in enumerate(names)},
    )
    return Table("", list(columns), list(zip(*columns.values())))


def _figure(job: Job, found: ji.Feedback) -> Figure:
    from ..figures import blank

    figure = blank(11.5, 4.6)
    left, right = figure.subplots(1, 2)
    ji.plot.feedback(found, names=job.model.states, ax=left)
    ji.plot.value_function(found, names=job.model.states, ax=right)
    return figure
