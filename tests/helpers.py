"""Systems, reference values and independent methods that several test files share."""

import contextlib
import io
import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

import jaximp as ji
from jaximp.cli.main import main

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text())


def cases(*quantities):
    """The names of the reference cases that hold any of these quantities."""
    return [name for name, case in REFERENCE.items() if case["values"].keys() & set(quantities)]


def quick(names, *kept):
    """These cases, marked as slow unless they start with one of `kept`. Each model compiles."""
    slow = lambda name: [] if name.startswith(kept) else [pytest.mark.slow]
    return [pytest.param(name, marks=slow(name)) for name in names]


def reference(name, shared=True):
    """The model, start, parameters and expected values of a reference case.

    If `shared`, the four Xiao-Dai responses are weights in one model, which is compiled once.
    """
    case = REFERENCE[name]
    model = ji.load(case["model"])
    given = {key: float(value) for key, value in case["parameters"].items()}
    if shared and case["model"].startswith("xiao-dai"):
        model = ji.load(DATA / "xiao-dai.toml").with_values({case["model"].split("-")[-1]: 1})
    start = jnp.array(case.get("start", model.start), float)
    return model, start, model.parameters | given, case["values"]


def free_state(model):
    """The index of the state that the threshold does not fix."""
    return 0 if model.name.startswith(("Xiao", "Zhang")) else 1


def name(result):
    return ji.status_name(result.status)


def close(actual, expected, rtol=0.0, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def within_errors(value, exact, error):
    assert abs(value - exact) < 4 * error


def hitting(distance, drift, spread, time):
    """The chance that a Brownian motion with this drift falls by `distance` within the time."""
    tail = lambda sign: norm.cdf((-distance + sign * drift * time) / (spread * np.sqrt(time)))
    return tail(-1) + np.exp(-2 * drift * distance / spread**2) * tail(1)


def unchanged(t, y, args):
    return y


def rises_to(key, jump=unchanged, **options):
    """The impulse that fires when the first state rises to the parameter `key`."""
    return ji.Impulse(lambda t, y, a: y[0] - a[key], jump, **options)


def clock(rule):
    """A map of the other states, applied each time the first state has run from 0 to 1."""
    jump = lambda t, y, a: jnp.array([0.0, *rule(y[1:], a)])
    tick = ji.Impulse(lambda t, y, a: y[0] - 1, jump)
    return ji.System(lambda t, y, a: jnp.eye(len(y))[0], tick)


QUADRATIC = clock(lambda y, a: [y[0] ** 2 + a["c"]])
LOGISTIC_MAP = clock(lambda y, a: [a["r"] * y[0] * (1 - y[0])])
HARVESTED = ji.System(lambda t, y, a: y * (1 - y), rises_to("h", lambda t, y, a: (1 - a["p"]) * y))
CULLED = ji.System(
    lambda t, y, a: 0.5 * y * (1 - y),
    ji.TimedImpulse(lambda a: a["T"], lambda t, y, a: (1 - a["p"]) * y),
)
SADDLE_FLOW = ji.System(
    lambda t, y, a: y * jnp.array([1.0, -1.0]),
    rises_to("h", lambda t, y, a: jnp.array([1.0, y[1] + 1])),
)
SAWTOOTH = ji.System(
    lambda t, y, a: a["r"] * y,
    ji.Impulse(lambda t, y, a: y[0] - a["h"], lambda t, y, a: (1 - a["p"]) * y),
)


def sawtooth(t, r, h, p):
    first, period = np.log(h / 600) / r, -np.log(1 - p) / r
    return np.where(
        t < first, 600 * np.exp(r * t), h * (1 - p) * np.exp(r * ((t - first) % period))
    )


def schaefer(r, K, catches, start=None):
    """The stock at the start of each year and at the end, by solving Riccati's equation."""
    stock = [K if start is None else start]
    for catch in catches:
        rate = np.emath.sqrt(r**2 - 4 * r * catch / K)
        width, turn, excess = rate * K / (2 * r), np.tanh(rate / 2), stock[-1] - K / 2
        stock.append(K / 2 + np.real((excess + width * turn) / (1 + excess * turn / width)))
    return np.array(stock)


def scipy_return(field, guard, y, direction=1, until=1e4):
    """The time and state at which `guard(y)` first crosses zero, by SciPy alone."""
    event = lambda t, y: guard(y)
    event.terminal, event.direction = True, direction
    path = solve_ivp(
        lambda t, y: field(y), (0, until), y, "DOP853", rtol=1e-13, atol=1e-15, events=event
    )
    return path.t_events[0][0], path.y_events[0][0]


@contextlib.contextmanager
def compilations():
    """Collects the name of each function that is lowered for compiling inside the block."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def command(*arguments, warns=()):
    """The exit code, standard output and standard error of the command line, run in this process.

    It must give just the warnings that `warns` expects: a pattern, or a list of them. With None,
    the caller looks at them itself.
    """
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(argument) for argument in arguments])
    if warns is not None:
        check_warnings(re.findall("^warning: (.*)", err.getvalue(), re.MULTILINE), warns)
    return code, out.getvalue(), err.getvalue()


def check_warnings(given, expected):
    patterns = [expected] if isinstance(expected, str) else expected
    unexpected = [text for text in given if not any(re.search(each, text) for each in patterns)]
    assert not unexpected, f"unexpected warnings: {unexpected}"
    missing = [each for each in patterns if not any(re.search(each, text) for text in given)]
    assert not missing, f"missing warnings: {missing}"


def answer(*arguments, code=0, warns=()):
    """What a command prints with --json, which must be one strict JSON object."""
    actual, out, err = command(*arguments, "--json", warns=warns)
    assert actual == code, err
    return json.loads(out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))
