"""The entry point: parse, carry out, print, and turn every failure into a message and exit code."""

import os
import sys
from collections.abc import Sequence

import click

from .commands import commands
from .processes import collect_garbage_rarely
from .report import Report, failure, show


def run() -> None:
    collect_garbage_rarely()
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        code = main(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        code = 1
    # Skip the exit handlers: all is saved by now, and JAX's take a quarter of a second to clear
    # caches.
    sys.stderr.flush()
    os._exit(code)


def main(arguments: Sequence[str]) -> int:
    try:
        report = commands.main(list(arguments) or ["--help"], "jaximp", standalone_mode=False)
        if not isinstance(report, Report):
            # Help or the version has been printed.
            return 0
    except (KeyboardInterrupt, click.Abort):
        report = Report(
            "interrupted",
            message="What was saved is kept. A sweep with --out resumes when run again.",
        )
    except Exception as error:
        report = failure(error)
    show(report, "--json" in arguments)
    return report.code
