"""The flags that several commands share."""

from collections.abc import Callable
from typing import Any

import click

from .. import defaults

Flag = Callable[..., Any]


def count(
    name: str, most: int | None, default: int | None, text: str, unit: str = "N", least: int = 1
) -> Flag:
    """A flag that takes a whole number from `least` to `most`."""
    return click.option(
        name,
        type=click.IntRange(least, most),
        default=default,
        show_default=True,
        metavar=unit,
        help=text,
    )


# `main` looks for --json itself, so that an error in the other flags is printed as JSON too.
JSON = click.option(
    "--json", is_flag=True, expose_value=False, help="Print one JSON object instead of tables."
)
OVERWRITE = click.option("--overwrite", is_flag=True, help="Replace the results of another run.")
MODEL = (
    click.argument("model"),
    click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="NAME=VALUE",
        help="A parameter or a start value. Repeatable.",
    ),
    click.option("--plot", metavar="FILE", help="Save a figure (.png, .pdf or .svg)."),
    click.option(
        "--out", metavar="FILE", help="Save the result (.json or .csv; a sweep: .csv or .nc)."
    ),
)
FIGURE = (
    click.option("--xlim", metavar="LO:HI", help="The figure's main horizontal axis."),
    click.option("--ylim", metavar="LO:HI", help="Its main vertical axis."),
    click.option("--xlabel", metavar="TEXT", help="The label of the horizontal axis."),
    click.option("--ylabel", metavar="TEXT", help="The label of the vertical axis."),
    click.option("--size", metavar="WxH", help="The figure's size, in inches."),
    click.option("--no-title", is_flag=True, help="Leave out the figure's title."),
    click.option("--states", metavar="A,B", help="The states to draw."),
)
SOLVER = (
    click.option("--rtol", type=float, help=f"Relative tolerance.  [default: {defaults.RTOL}]"),
    click.option(
        "--atol",
        type=float,
        help=f"Absolute tolerance.  [default: {defaults.ATOL}, scaled to the start]",
    ),
    click.option(
        "--solver",
        metavar="NAME",
        help=f"A Diffrax solver; Kvaerno5 suits stiff models.  [default: {defaults.SOLVER}]",
    ),
    count("--max-steps", 10**9, defaults.MAX_STEPS, "Most steps in a flight."),
    click.option(
        "--max-step-size",
        type=float,
        help="Longest step, for a field or guard with narrow features.",
    ),
)
ORDER = count("--order", 256, defaults.ORDER, "Impulses in one period; 0 if none fires.", "K", 0)
BOX = click.option(
    "--box",
    multiple=True,
    metavar="STATE=LO:HI",
    help="Where to look; inferred by default. Repeatable.",
)
DISCOUNT = click.option(
    "--discount",
    type=float,
    metavar="RATE",
    help="Take removed, impulses and total as present values, from the start.",
)
SEED = click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), metavar="S", help="Random seed.  [default: 0]"
)
AHEAD = click.option(
    "--ahead",
    type=float,
    metavar="T",
    help="In place of --until: forecast so far beyond the records.",
)
LIMIT_DRAWS = count(
    "--draws", 10**6, defaults.LIMIT_DRAWS, "Draws of a saved fit to take for quantiles.", least=0
)
SAMPLING = (
    count(
        "--paths", 10**9, None, f"Random paths; for a risk, {defaults.PATHS:,} or more by default."
    ),
    SEED,
    click.option(
        "--step", type=float, metavar="DT", help="Time step of noisy paths; chosen by default."
    ),
)
READING = (
    click.option("--time-unit", metavar="UNIT", help="The model's unit of time: second to year."),
    click.option("--origin", metavar="T", help="The time or date of the model's start."),
    click.option("--series", metavar="COLUMN", help="The column that names the series, or none."),
    click.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="The decimal mark, if the data do not show it.",
    ),
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"]),
        help="The order of day, month and year, if the data do not show it.",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet to read, if several hold data."),
)
PICK = click.option("--pick", metavar="LABEL", help="The series to follow, if there are several.")
