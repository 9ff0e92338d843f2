"""Declaring a command. A function's docstring is its help."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import click

from .. import __version__
from .execute import ANALYSES, Analysis, execute
from .flags import FIGURE, JSON, MODEL, Flag
from .report import Report

Handler = Callable[..., Report]


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="jaximp")
def commands() -> None:
    """Cycles, collapse thresholds and optimal harvests of ODEs with impulses.

    MODEL is a catalog name or the path of a model file. Exit codes: 0 answered; 1 nothing found,
    or the computation failed; 2 bad input.

    \b
    Example:
      jaximp cycle xiao-dai-holling1
    """


def _declare(
    name: str, handler: Handler, call: Handler, example: str, flags: Sequence[Flag]
) -> None:
    summary = inspect.getdoc(handler) or ""
    for flag in reversed([*flags, JSON]):
        call = flag(call)
    commands.command(
        name,
        short_help=summary.split(". ")[0].rstrip(".") + ".",
        help=f"{summary}\n\n\b\nExample:\n  jaximp {name} {example}",
    )(call)


def command(name: str, *flags: Flag, example: str) -> Callable[[Handler], Handler]:
    """A command whose function takes its flags, and returns a `Report`."""

    def declare(handler: Handler) -> Handler:
        _declare(name, handler, lambda **given: handler(**given), example, flags)
        return handler

    return declare


def analysis(
    name: str,
    *flags: Flag,
    example: str,
    from_start: bool = False,
    stores: bool = False,
    reads: str | None = None,
) -> Callable[[Handler], Handler]:
    """A command on a model, which a study can also run. Its function takes a `Job` and its own
    flags. `from_start`, `stores` and `reads` are those of `Analysis`."""

    def declare(handler: Handler) -> Handler:
        def call(**given: Any) -> Report:
            return execute(name, given)

        ANALYSES[name] = Analysis(handler, from_start, stores, reads)
        _declare(
            name,
            handler,
            call,
            example,
            [*flags, *MODEL, *FIGURE, *([click.argument(reads, required=False)] if reads else [])],
        )
        return handler

    return declare
