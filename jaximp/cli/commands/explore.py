"""The `explore` command."""

import importlib.util
from typing import Any

import click

from ...errors import BadInput, collected_doubts
from ..declare import command
from ..flags import FIGURE, MODEL, SOLVER
from ..report import Report

PORT = click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    metavar="N",
    help="The port on 127.0.0.1; by default any free one.",
)


@command("explore", *MODEL[:2], PORT, *SOLVER, *FIGURE, example="xiao-dai-holling1")
def explore(port: int, **flags: Any) -> Report:
    """Serve a live page, with a slider for each parameter. Ctrl-C stops it."""
    if missing := [name for name in ("flask", "plotly") if not importlib.util.find_spec(name)]:
        raise BadInput(f"explore needs more libraries. Run: pip install {' '.join(missing)}")
    from ...core.compile.cache import set_up_process
    from ..explore.server import serve
    from ..explore.views import Explorer
    from ..job import make_job

    set_up_process()
    solver = {key: flags[key] for key in ("rtol", "atol", "solver", "max_steps", "max_step_size")}
    with collected_doubts() as doubts:
        job = make_job(flags)
    serve(lambda: Explorer(job, solver, doubts), port)
    return Report("ok")
