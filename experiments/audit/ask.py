"""Putting a question to jaximp. No other part of the audit touches it."""

import contextlib
import functools
import io
import json
import signal
import tempfile
import tomllib
import warnings
from pathlib import Path

import numpy as np

from .cases import as_toml

# A command that takes more than this many seconds of processor time has not answered. By the wall
# clock, the verdict would depend on what else the machine is doing.
PATIENCE = 300
# Under forcing, a flight in which nothing fires goes on to its last step, and a search tries dozens
# of them. A flight on a cycle of these models takes far fewer steps than this.
MAX_STEPS = 2000
# As many as `limits` follows, so that the two share a compiled run. The judge follows fewer still.
IMPULSES = 4000
# As many as the judge follows. The work grows as their power 3/2, since the step must shrink too.
PATHS = 3000


def flags_of(question, has_impulses):
    listed = lambda value: value if isinstance(value, list) else [value]
    flags = {key: value for key, value in question.items() if key != "command"}
    if question["command"] in ("cycle", "attractor", "limits", "optimize") and has_impulses:
        flags = {"max-steps": MAX_STEPS} | flags
    if question["command"] == "attractor":
        flags = {"impulses": IMPULSES} | flags
    if question["command"] == "risk":
        flags = {"paths": PATHS} | flags
    if "absent" in question:
        flags = {"starts": 0} | flags
    pairs = ((key, each) for key, value in flags.items() for each in listed(value))
    return [f"--{key}" if each is True else f"--{key}={each}" for key, each in pairs]


def by_command(path, question):
    from jaximp.cli.main import main

    out = io.StringIO()
    flags = flags_of(question, "impulse" in tomllib.loads(path.read_text()))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(io.StringIO()):
        main([question["command"], str(path), *flags, "--json"])
    return json.loads(out.getvalue() or '{"status": "interrupted"}')


@functools.cache
def differentiated():
    import equinox as eqx
    import jax

    import jaximp as ji

    def final(varied, system, y, args, until):
        how = {"samples": 1, "max_impulses": 400, "throw": False}
        path = ji.simulate(system, y, args | varied, until, **how)
        return path.final, path.status

    return eqx.filter_jit(jax.jacfwd(final, has_aux=True))


def gradient(path, question):
    """That of the last state, by differentiating `simulate`."""
    import jaximp as ji
    from jaximp.core.compile.cache import set_up_process

    set_up_process()
    model = ji.load(path)
    args = {name: np.asarray(value) for name, value in model.parameters.items()}
    varied = {name: args[name] for name in question["vary"]}
    with warnings.catch_warnings(action="ignore"):
        problem = model.system, model.start, args, np.asarray(question["until"])
        slopes, status = differentiated()(varied, *problem)
    slopes = {name: np.asarray(slope).tolist() for name, slope in slopes.items()}
    is_finite = np.isfinite(list(slopes.values())).all()
    return {"status": str(ji.status_name(status)) if is_finite else "not finite", "slopes": slopes}


def ask(tables, question):
    """The answer, as the command prints it with --json."""
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.toml"
        path.write_text(as_toml(tables))
        signal.setitimer(signal.ITIMER_PROF, PATIENCE)
        try:
            return (gradient if question["command"] == "gradient" else by_command)(path, question)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
